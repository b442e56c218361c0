"""The fit of an event log."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lossbayes._events import tables
from lossbayes._result import DEFAULT_LEVELS, Result
from lossbayes.numerics._checks import (
    as_levels,
    check_choice,
    check_count,
    check_levels,
    check_probability,
    one_level,
    percent,
)
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats, Seed, Values
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._compound.layers import NO_INTERVAL, checked_cover, layer_table
from lossbayes.risk._events.checks import index_warnings
from lossbayes.risk._events.predictive import Predictive

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData
    from lossbayes.models._priors import Prior

# A relative numerical error above this gives a warning.
_ROUGH = {"var": 0.05, "tvar": 0.1}


class EventsFit(Result):
    """The distribution of the total of future events. `fit_events` makes one.

    Its figures hold process, parameter and model risk, and are computed when asked for.
    """

    _kind = "events"

    def __init__(
        self, predictive: Predictive, warnings: Sequence[str], priors: Mapping[str, Any]
    ) -> None:
        # A prior that was not saved is None.
        self._predictive, self._warnings, self._priors = predictive, tuple(warnings), dict(priors)

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: value for name, value in vars(self).items() if name not in ("model", "idata")
        }
        return state | {"_priors": dict.fromkeys(self._priors)}

    @property
    def cells(self) -> list[str]:
        """The cells' names."""
        return list(self._predictive.log.names)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit, or its figures at the default levels."""
        return (*self._warnings, *_rough(self._risk(DEFAULT_LEVELS)))

    @property
    def model_probabilities(self) -> pd.Series:
        """Each family's posterior probability. With several cells, by cell and family."""
        return self.evidence["probability"]

    @property
    def evidence(self) -> pd.DataFrame:
        """Each family's probability, log marginal likelihood and maximum-likelihood parameters."""
        return tables.family_table(self._predictive)

    def value_at_risk(self, level: ArrayLike = 0.99) -> Values:
        """Return the total that is exceeded with probability at most ``1 - level``.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        """
        levels = check_levels(level)
        values, errors = self._predictive.law.quantile(levels.ravel())
        warn_of(_rough(pd.DataFrame({"var_error": errors}, levels.ravel())))
        return values.reshape(levels.shape) if levels.ndim else float(values[0])

    def tail_value_at_risk(self, level: ArrayLike = 0.99) -> Values:
        """Return the mean of the worst ``1 - level`` of outcomes. It is infinite if the mean is.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        """
        levels = check_levels(level)
        risk = tables.risk_table(self._predictive.law, levels.ravel())
        warn_of(_rough(risk[["tvar_error"]]))
        values = risk["tvar"].to_numpy()
        return values.reshape(levels.shape) if levels.ndim else float(values[0])

    def mean(self) -> float:
        """Return the mean total. With no cap it is infinite, if the log allows a tail so heavy."""
        return self._predictive.law.mean

    def var_interval(self, level: float = 0.99, probability: float = 0.9) -> tuple[float, float]:
        """Return the range in which the true value at risk lies, given the model.

        Each draw of the family and the parameters implies a VaR, and this is the central range
        of those. `value_at_risk` need not be its centre.

        Parameters
        ----------
        level : float
            The confidence level of the VaR.
        probability : float
            The posterior probability that the true VaR lies in the range.

        Returns
        -------
        low, high : float
        """
        if self._predictive.payouts.kept:
            raise ValueError(NO_INTERVAL)
        return self._predictive.interval(one_level(level), check_probability(probability))

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS) -> pd.DataFrame:
        """Tabulate VaR and TVaR by level, each with its estimated relative numerical error.

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        """
        warn_of(_rough(frame := self._risk(levels)))
        return frame

    def summary(self, level: float = 0.99) -> pd.DataFrame:
        """Tabulate the events, the yearly rate, and the mean, VaR and TVaR, by cell and in total.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        warn_of(_rough(self._risk(level)))
        return tables.summary_table(self._predictive, one_level(level))

    def allocation(self, level: float = 0.99) -> pd.DataFrame:
        """Tabulate each cell's part of the mean, the TVaR and the VaR, by Euler's rule.

        Its part of the VaR is its mean in the outcomes whose total is at the VaR.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        warn_of(_rough(self._risk(level)))
        return tables.allocation_table(self._predictive, one_level(level))

    def risk_sources(self, level: float = 0.99) -> pd.DataFrame:
        """Return what process, parameter and model risk each add to the gross VaR.

        Each row starts from the observed mean, goes by way of one family, and sums to the VaR.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        return tables.sources_table(self._predictive.under(()), one_level(level))

    def simulate(self, size: int = 100_000, random_seed: Seed = None) -> Floats:
        """Return independent totals. The events of each share one draw of the parameters.

        Parameters
        ----------
        size : int
            How many outcomes to draw.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        rng = np.random.default_rng(random_seed)
        return self._predictive.simulate(check_count(size, "size"), rng)

    def net(
        self, each: Layer | Mapping[str, Layer] | None = None, total: Layer | None = None
    ) -> EventsFit:
        """Return the total net of cover: what is left after the layers have paid.

        Parameters
        ----------
        each : Layer or dict of Layer, optional
            A layer on the loss of every event, before discounting. A dict is by cell. Its
            amounts grow with the fit's `inflation`, as under an index clause.
        total : Layer, optional
            A layer on the sum of what `each` leaves, over the whole horizon.

        Returns
        -------
        EventsFit
            Its `risk_sources`, `model` and ArviZ data still describe the gross losses.
        """
        return self._covered(each, total, ceded=False)

    def ceded(
        self, each: Layer | Mapping[str, Layer] | None = None, total: Layer | None = None
    ) -> EventsFit:
        """Return the total of what the layers pay.

        Parameters
        ----------
        each, total : Layer, optional
            As in `net`. With both, the VaR and TVaR are simulated, and so less exact.

        Returns
        -------
        EventsFit
        """
        return self._covered(each, total, ceded=True)

    @property
    def layers(self) -> pd.DataFrame:
        """Each layer's terms, expected recovery, and chances of being reached and exhausted."""
        predictive = self._predictive
        if not predictive.covers:
            raise ValueError("this fit has no layer; add one with net(...) or ceded(...)")
        return layer_table(predictive.covers, self.cells, lambda c: predictive.under(c).law)

    def plot(
        self,
        kind: Literal["exceedance", "sizes", "counts", "allocation"] = "exceedance",
        level: float = 0.99,
    ) -> Figure:
        """Plot the total, or the fit to the log.

        Parameters
        ----------
        kind : {"exceedance", "sizes", "counts", "allocation"}
            The chance that the total exceeds each amount, the families over the losses, the
            yearly counts in their predictive range, or each cell's share.
        level : float
            The level of the VaR that is marked, or shared out.
        """
        from lossbayes._events.plots import PLOTS

        return PLOTS[check_choice(kind, "kind", PLOTS)](self._predictive, one_level(level))

    @cached_property
    def model(self) -> pm.Model:
        """The same model in PyMC; see `lossbayes.models.events_model`."""
        return self._model_with(None)

    @cached_property
    def idata(self) -> ArvizData:
        """Independent posterior draws, as ArviZ data. A shape is NaN in other families' draws."""
        from lossbayes._events.draws import posterior_data

        return posterior_data(self._predictive)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        *,
        priors: Mapping[str, Prior] | None = None,
    ) -> ArvizData:
        """Sample the PyMC model by MCMC. The fit's own figures need none, and do not change.

        Parameters
        ----------
        draws, tune, chains, cores, random_seed, progressbar
            As in `pymc.sample`.
        priors : dict, optional
            As in `lossbayes.models.events_model`, and so they may also tie cells together.

        Returns
        -------
        ArviZ data
            With the pointwise log-likelihood, and the groups of `posterior_predictive`.
        """
        from lossbayes._events.draws import sample_model
        from lossbayes._sampling import Settings

        settings, model = (
            Settings(draws, tune, chains, cores, progressbar),
            self._model_with(priors),
        )
        idata, warnings = sample_model(self._predictive.under(()), model, settings, random_seed)
        warn_of(warnings)
        return idata

    def posterior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Return posterior draws, each with a replicate of the log and a future ``total``.

        Parameters
        ----------
        draws : int
            How many draws to make.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        from lossbayes._events.draws import posterior_predictive

        size = check_count(draws, "draws")
        return posterior_predictive(self._predictive.under(()), size, random_seed)

    def prior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Return prior draws, each with a replicate of the log and a future ``total``.

        The default priors of the rate and the scale are wide, but centred on the log. Scenarios
        count as data, and have no part here.

        Parameters
        ----------
        draws : int
            How many draws to make.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        from lossbayes._events.draws import prior_predictive

        size = check_count(draws, "draws")
        return prior_predictive(self._predictive.under(()), self.model, size, random_seed)

    def _model_with(self, priors: Mapping[str, Prior] | None) -> pm.Model:
        from lossbayes.models._events.model import build_model

        chosen = {**self._priors, **(priors or {})}
        if lost := [name for name, prior in chosen.items() if prior is None]:
            raise ValueError(
                f"your prior for {', '.join(lost)} is not kept in a saved fit; give it again to "
                "sample(priors=...) or lb.models.events_model"
            )
        return build_model(self._predictive.log, chosen)

    def _covered(self, each: Any, total: Any, ceded: bool) -> EventsFit:
        covers = (*self._predictive.covers, checked_cover(each, total, ceded, self.cells))
        predictive = self._predictive.under(covers)
        _ = predictive.payouts  # an order of layers that has no meaning fails here
        doubts = [] if each is None else index_warnings(predictive.log, predictive.horizon)
        warn_of(doubts := [text for text in doubts if text not in self._warnings])
        fit = EventsFit(predictive, (*self._warnings, *doubts), self._priors)
        fit._record(self._provenance)
        return fit

    def _risk(self, levels: ArrayLike) -> pd.DataFrame:
        return tables.risk_table(self._predictive.law, np.array(as_levels(levels)))

    def _digest(self, levels: Sequence[float]) -> Digest:
        from lossbayes._events.digest import digest

        risk = self._risk(levels)
        layers = self.layers if self._predictive.covers else None
        warnings = [*self._warnings, *_rough(risk)]
        return digest(self._predictive, risk, layers, warnings, list(self._priors), self.plot)

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        from lossbayes._events.saved import to_saved

        groups, values = to_saved(self._predictive)
        return groups, values | {"warnings": list(self._warnings), "priors": list(self._priors)}

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        from lossbayes._events.saved import from_saved

        return cls(from_saved(groups, values), values["warnings"], dict.fromkeys(values["priors"]))


def _rough(risk: pd.DataFrame) -> list[str]:
    """Warn of the worst numerical error of each measure, if it is large."""
    messages = []
    for name, words in (("var", "VaR"), ("tvar", "TVaR")):
        errors = risk.get(f"{name}_error")
        if errors is not None and (worst := errors.max()) > _ROUGH[name]:
            size = f"{worst:.0%}" if worst < math.inf else "its whole size"
            messages.append(
                f"The {percent(errors.idxmax())} {words} has a numerical error of up to {size}. "
                "Fit again with more draws, or ask for a lower level."
            )
    return messages
