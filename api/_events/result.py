"""The fit of an event log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lossbayes._core.result import ModelResult, Saved
from lossbayes._events import tables
from lossbayes._output.digest import Plot
from lossbayes._result import DEFAULT_LEVELS
from lossbayes.models._events.prepare import given_priors, with_own_priors
from lossbayes.numerics._checks import check_count, headline_level, one_level
from lossbayes.numerics._events.families import FAMILY_NAMES
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._covers import Cover
from lossbayes.risk._events.checks import bend_warnings, index_warnings, log_warnings
from lossbayes.risk._events.past import trend_table
from lossbayes.risk._events.predictive import Predictive
from lossbayes.risk._law import Law

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData
    from lossbayes.models._priors import Prior


class EventsFit(ModelResult):
    """The distribution of the total of future events. `fit_events` makes one.

    Its figures hold process, parameter and model risk, and are computed when asked for.
    """

    _kind, _likelihoods = "events", ("scenarios", "delays")
    _reviewer = "lossbayes._events.review:EventsReview"
    _predictive: Predictive

    def __init__(
        self,
        predictive: Predictive,
        warnings: Sequence[str],
        priors: Mapping[str, Any],
        sampled: Mapping[str, xr.Dataset] | None = None,
    ) -> None:
        # A prior that was not saved is None.
        self._predictive, self._warnings, self._priors = predictive, tuple(warnings), dict(priors)
        # The ArviZ groups, if a sampler made them from the PyMC model.
        self._sampled = sampled

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_priors": dict.fromkeys(self._priors)}

    @property
    def cells(self) -> list[str]:
        """The cells' names."""
        return list(self._predictive.log.names)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit, or its figures at the default levels."""
        rough = super()._level_warnings(DEFAULT_LEVELS, None, True)
        return (*super().warnings, *rough, *bend_warnings(self._predictive, [0.99], None, False))

    @property
    def model_probabilities(self) -> pd.Series:
        """Each family's posterior probability. With several cells, by cell and family."""
        return self.evidence["probability"]

    @property
    def evidence(self) -> pd.DataFrame:
        """Each family's probability, log marginal likelihood and maximum-likelihood parameters."""
        return tables.family_table(self._predictive)

    @property
    def trends(self) -> pd.DataFrame:
        """How the rate and the size move, with 90% intervals.

        ``drift`` is the yearly growth: 0.05 is 5%. ``next_year`` is next year's level over the
        log's average. The size is the median excess over the threshold, after any inflation.
        """
        if not self._predictive.design.trend:
            raise ValueError("this fit has no trend; fit it again with trend='auto'")
        return trend_table(self._predictive.design, self._predictive.fitted.values)

    def compute_log_likelihood(self) -> ArvizData:
        """Add the group that ``az.loo`` and ``az.compare`` need to `idata`, and return `idata`.

        Its one variable has an entry for each loss, and for each year's count in each cell.
        """
        from lossbayes._core.draws import add_group
        from lossbayes._events.draws import by_observation
        from lossbayes.diagnostics._arviz import groups_of

        terms = groups_of(super().compute_log_likelihood())["log_likelihood"]
        return add_group(
            self.idata, "log_likelihood", by_observation(self._predictive.design, terms)
        )

    def risk_sources(self, level: float = 0.99) -> pd.DataFrame:
        """Return what process, parameter and model risk each add to the gross VaR.

        Each row starts from the observed mean, goes by way of one family, and sums to the VaR.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        return tables.sources_table(self._predictive.gross, one_level(level))

    def plot(self, kind: str = "exceedance", level: float = 0.99) -> Figure:
        """Plot the total, or the fit to the log.

        Parameters
        ----------
        kind : {"exceedance", "history", "trend", "sizes", "counts", "allocation"}
            The chance that the total exceeds each amount, past years beside the forecast, the
            paths of the rate and the size, the families over the losses, the yearly counts in
            their predictive range, or each cell's share.
        level : float
            The level of the VaR that is marked, or shared out.
        """
        return super().plot(kind, level)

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

        settings = Settings(draws, tune, chains, cores, progressbar)
        if priors:
            self._refuse_edits("sampling with other priors")
        model = self._model_with(priors) if priors else self.model
        predictive = self._predictive.gross
        if priors:
            design = with_own_priors(predictive.design, self._priors | given_priors(priors))
            predictive = predictive.drawn(replace(predictive.fitted, design=design))
        idata, warnings = sample_model(predictive, model, settings, random_seed)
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
        return posterior_predictive(self._predictive.gross, self.idata, size, random_seed)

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
        return prior_predictive(self._predictive.gross, self.model, size, random_seed)

    def _model_with(self, priors: Mapping[str, Prior] | None) -> pm.Model:
        from lossbayes.models._events.model import build_model

        chosen = self._priors | given_priors(priors)
        if lost := [name for name, prior in chosen.items() if prior is None]:
            raise ValueError(
                f"your prior for {', '.join(lost)} is not kept in a saved fit; give it again to "
                "sample(priors=...) or lb.models.events_model"
            )
        design = self._predictive.design
        return build_model(with_own_priors(design, chosen) if priors else design, chosen)

    def _make_model(self) -> pm.Model:
        return self._model_with(None)

    def _make_idata(self) -> ArvizData:
        from lossbayes._events.draws import posterior_data

        return posterior_data(self._predictive.fitted, self._sampled)

    def _needed_draws(self) -> xr.Dataset:
        from lossbayes._events.draws import dataset

        fitted = self._predictive.fitted
        return dataset(fitted.design, fitted.values, fitted.chains)

    def _from_draws(self, groups: Mapping[str, xr.Dataset]) -> Self:
        from lossbayes._events.draws import drawn_from, mixing_warnings

        old = self._predictive
        rng = np.random.default_rng(old.seed)
        fitted = drawn_from(old.design, groups["posterior"], old.fitted.families, rng)
        stale = set(log_warnings(old.fitted))
        said = [text for text in self._warnings if text not in stale]
        said += [*mixing_warnings(groups, list(old.design.variables)), *log_warnings(fitted)]
        return type(self)(old.drawn(fitted), said, self._priors, groups)

    def _level_warnings(self, levels: Sequence[float], place: int | None, tail: bool) -> list[str]:
        bend = bend_warnings(self._predictive, levels, place, tail)
        return [*super()._level_warnings(levels, place, tail), *bend]

    def _mean_warnings(self, place: int | None) -> list[str]:
        return bend_warnings(self._predictive, (), place, False)

    def _risk(self, levels: Sequence[float]) -> pd.DataFrame:
        common = super()._risk(levels).drop(columns=["var", "tvar"])
        return tables.risk_table(self._law(), np.array(levels)).join(common)

    def _summary(self, level: float) -> pd.DataFrame:
        return tables.summary_table(self._predictive, level)

    @property
    def _fit_warnings(self) -> list[str]:
        return list(
            dict.fromkeys([*self._warnings, *self._cover_warnings(self._predictive.covers)])
        )

    def _cover_warnings(self, covers: Sequence[Cover]) -> list[str]:
        on_events = any(k is not None and x.indexed for each in covers for k, x in each.layers)
        return index_warnings(self._predictive.log, self._predictive.horizon) if on_events else []

    def _others(self) -> dict[str, Law]:
        predictive = self._predictive
        family = int(predictive.fitted.probabilities.sum(axis=0).argmax())
        name = f"{FAMILY_NAMES[family]} plug-in"
        return super()._others() or {name: predictive.summed(family, plug_in=True)}

    def _plots(self, level: float) -> dict[str, Plot]:
        def draw(name: str) -> Figure:
            from lossbayes._events import plots

            return getattr(plots, name)(self._predictive)

        sizes = "The share of events that exceed each loss: the log, and each family's fit."
        counts = "The events of each year, and the range in which the fit expects 90% of years."
        trend = "The rate and the median loss of each year, their fitted paths, and next year's."
        return super()._plots(level) | {
            "trend": Plot(trend, lambda: draw("plot_trend")),
            "sizes": Plot(sizes, lambda: draw("plot_sizes")),
            "counts": Plot(counts, lambda: draw("plot_counts")),
        }

    def _model_digest(self, levels: Sequence[float]) -> Digest:
        from lossbayes._events.digest import digest

        level, predictive = headline_level(levels), self._predictive
        return digest(
            predictive,
            tables.risk_table(self._law(), np.array(levels)),
            self.layers if predictive.covers else None,
            self._warnings_at(levels),
            list(self._priors),
            (lambda: self._allocation(level)) if len(self.parts) > 1 else None,
            self._report_plots(level, *["trend"] * (not predictive.design.trend)),
        )

    def _model_to_saved(self) -> Saved:
        from lossbayes._events.saved import to_saved
        from lossbayes.diagnostics._arviz import groups_of

        groups, values = to_saved(self._predictive, groups_of(self.idata)["posterior"])
        values |= {"warnings": list(self._warnings), "priors": list(self._priors)}
        return groups, values | {"sampled": self._sampled is not None}

    @classmethod
    def _model_from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        from lossbayes._events.saved import from_saved

        sampled = {"posterior": groups["posterior"]} if values.get("sampled") else None
        priors = dict.fromkeys(values["priors"])
        return cls(from_saved(groups, values), values["warnings"], priors, sampled)
