"""The present value of losses that occur as Poisson processes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lossbayes._hazards.distribution import PresentValueDistribution
from lossbayes._hazards.saved import terms_from_saved, terms_to_saved
from lossbayes._output.digest import INTERVAL_PROBABILITY
from lossbayes._result import DEFAULT_LEVELS, Result
from lossbayes.numerics._checks import (
    as_levels,
    check_choice,
    check_count,
    check_probability,
    headline_level,
    one_level,
)
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._compound.covered import CoveredLaw
from lossbayes.risk._compound.law import shares_of
from lossbayes.risk._compound.layers import NO_INTERVAL, checked_cover, layer_table
from lossbayes.risk._hazards.interval import TrueVaR, VaryingTrueVaR
from lossbayes.risk._hazards.law import PresentValueLaw
from lossbayes.risk._hazards.terms import Terms
from lossbayes.risk._hazards.varying import VaryingLaw

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData
    from lossbayes.models._priors import Prior


class PresentValue(PresentValueDistribution, Result):
    """The distribution of discounted future losses, as `present_value` returns it.

    Figures are computed when asked for. One that misses the tolerance gives a `RiskWarning`.
    """

    _kind = "present_value"
    # What the command saw in the columns that it left out.
    _column_warnings: tuple[str, ...] = ()

    @cached_property
    def plug_in(self) -> PresentValue:
        """The result with each rate fixed at count / years; with known rates, this result."""
        terms = self._terms
        if terms.prior is None:
            return self
        return PresentValue(replace(terms, prior=None), self._tolerance)

    @property
    def numerical_error(self) -> float:
        """The largest estimated relative error of VaR and TVaR at the default levels."""
        return float(self._risk(DEFAULT_LEVELS)["numerical_error"].max())

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the input, or the figures at the default levels."""
        return tuple(self._warnings_at(self._risk(DEFAULT_LEVELS)))

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS) -> pd.DataFrame:
        """Tabulate VaR and TVaR by level, with their estimated relative numerical error.

        With uncertain rates, the plug-in figures stand beside the predictive ones.

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        """
        frame = self._risk(levels)
        warn_of(self._numerical_warnings(frame))
        return frame

    def var_interval(self, level: float = 0.99, probability: float = 0.9) -> tuple[float, float]:
        """Return the range in which the true value at risk lies, given the model.

        Each draw of the rates implies a VaR, and this is the central range of those. With known
        rates nothing is uncertain, and both ends are the VaR. With one hazard the ends are exact;
        with several they come from fixed draws, and are good to a few percent of the range.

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
        level, probability = one_level(level), check_probability(probability)
        if self._terms.prior is None or not self._terms.active.any():
            var = float(self.value_at_risk(level))
            return var, var
        if self._true_var is None:
            raise ValueError(NO_INTERVAL)
        return self._interval(level, probability)

    def _interval(self, level: float, probability: float) -> tuple[float, float]:
        assert self._true_var is not None
        ends = self._terms.payouts.total(np.array(self._true_var.interval(level, probability)))
        return float(ends[0]), float(ends[1])

    @cached_property
    def _true_var(self) -> TrueVaR | VaryingTrueVaR | None:
        """That of the total before any layer on it."""
        law = self._law.gross if isinstance(self._law, CoveredLaw) else self._law
        if self._terms.prior is None or not self._terms.active.any():
            return None
        if isinstance(law, PresentValueLaw):
            return TrueVaR(law.hazards, law.tolerance)
        return VaryingTrueVaR(law) if isinstance(law, VaryingLaw) else None

    def net(
        self, each: Layer | Mapping[Any, Layer] | None = None, total: Layer | None = None
    ) -> PresentValue:
        """Return the present value net of cover: what is left after the layers have paid.

        Parameters
        ----------
        each : Layer or dict of Layer, optional
            A layer on the loss of every event, before discounting. A dict is by hazard.
        total : Layer, optional
            A layer on the present value of what `each` leaves, over the whole horizon.

        Returns
        -------
        PresentValue
            Its `model` and its ArviZ data still describe the gross losses.
        """
        return self._covered(each, total, ceded=False)

    def ceded(
        self, each: Layer | Mapping[Any, Layer] | None = None, total: Layer | None = None
    ) -> PresentValue:
        """Return the present value of what the layers pay.

        Parameters
        ----------
        each, total : Layer, optional
            As in `net`. With both, the VaR and TVaR are simulated, and so less exact.

        Returns
        -------
        PresentValue
        """
        return self._covered(each, total, ceded=True)

    @property
    def layers(self) -> pd.DataFrame:
        """Each layer's terms, expected recovery, and chances of being reached and exhausted."""
        terms = self._terms
        if not terms.covers:
            raise ValueError("this result has no layer; add one with net(...) or ceded(...)")
        return layer_table(
            terms.covers,
            terms.table.names,
            lambda covers: replace(terms, covers=tuple(covers)).law(self._tolerance),
        )

    def _covered(self, each: Any, total: Any, ceded: bool) -> PresentValue:
        terms = self._terms
        cover = checked_cover(each, total, ceded, terms.table.names)
        result = PresentValue(replace(terms, covers=(*terms.covers, cover)), self._tolerance)
        result._column_warnings = self._column_warnings
        result._record(self._provenance)
        return result

    def summary(self) -> pd.DataFrame:
        """Tabulate the mean, spread, shape, chance of no loss and 99% VaR and TVaR.

        With uncertain rates there are two rows, predictive and plug-in.
        """
        warn_of(self._numerical_warnings(self._risk(0.99)))
        frame = self._moments()
        for column in ("var", "tvar", "numerical_error"):
            name = column if column == "numerical_error" else f"{column}_99"
            frame[name] = [pv._risk(0.99)[column].iloc[0] for pv in self._variants().values()]
        return frame

    def allocation(self, level: float = 0.99) -> pd.DataFrame:
        """Tabulate each hazard's rate, loss, and part of the mean and of the TVaR.

        The part of the TVaR is Euler's: the hazard's mean over the worst ``1 - level`` of
        outcomes. The parts add up to the total.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        frame, messages = self._allocation(one_level(level))
        warn_of(messages)
        return frame

    def plot(
        self, kind: Literal["density", "exceedance", "allocation"] = "density", level: float = 0.99
    ) -> Figure:
        """Plot the distribution, or the hazards' shares of it.

        Parameters
        ----------
        kind : {"density", "exceedance", "allocation"}
            The density in total and by hazard, the exceedance curve, or each hazard's share.
        level : float
            The level of the VaR that is marked, or of the TVaR that is shared out.
        """
        from lossbayes._hazards import plots

        check_choice(kind, "kind", ("density", "exceedance", "allocation"))
        level = one_level(level)
        if kind == "allocation":
            return plots.plot_allocation(self._allocation(level)[0], level)
        variants = {name: pv._terms for name, pv in self._variants().items()}
        var = float(self._law.quantile(np.array([level]))[0][0])
        if kind == "exceedance":
            return plots.plot_exceedance(variants, level, var, self._true_var)
        return plots.plot_density(variants, level, var)

    @cached_property
    def model(self) -> pm.Model:
        """The same hazards as a PyMC model; see `lossbayes.models.present_value_model`."""
        from lossbayes.models._hazards.model import build_model

        terms = self._terms
        return build_model(terms.table, terms.discount, terms.horizon, terms.prior)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        *,
        rate_prior: Prior = None,
        loss_prior: Prior = None,
        discount_prior: Prior = None,
    ) -> ArvizData:
        """Sample the PyMC model, with your own priors if you give any.

        Parameters
        ----------
        draws, tune, chains, cores, random_seed, progressbar
            As in `pymc.sample`.
        rate_prior, loss_prior, discount_prior : callable or unnamed distribution, optional
            As in `lossbayes.models.present_value_model`.

        Returns
        -------
        ArviZ data
            Its `posterior_predictive` group holds a `present_value` for each draw, and
            replicated `counts` if there are counts.
        """
        from lossbayes._hazards.draws import exact_draws, sample_model
        from lossbayes._sampling import Settings

        settings = Settings(draws, tune, chains, cores, progressbar)
        priors = (rate_prior, loss_prior, discount_prior)
        if self._terms.prior is None and all(prior is None for prior in priors):
            return exact_draws(self._gross, "posterior", chains, draws, random_seed)
        idata, warnings = sample_model(self._gross, priors, settings, random_seed)
        warn_of(warnings)
        return idata

    def prior_predictive(
        self,
        draws: int = 1000,
        random_seed: Seed = None,
        *,
        rate_prior: Prior = None,
        loss_prior: Prior = None,
        discount_prior: Prior = None,
    ) -> ArvizData:
        """Draw parameters from their priors, then counts and present values, as ArviZ data.

        Jeffreys' prior is improper, and cannot be drawn from.

        Parameters
        ----------
        draws : int
            How many draws to make.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        rate_prior, loss_prior, discount_prior : callable or unnamed distribution, optional
            As in `sample`.
        """
        from lossbayes._hazards.draws import prior_predictive

        priors = (rate_prior, loss_prior, discount_prior)
        return prior_predictive(self._gross, priors, check_count(draws, "draws"), random_seed)

    def posterior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Draw rates from their exact posterior, then counts and present values, as ArviZ data.

        Parameters
        ----------
        draws : int
            How many draws to make.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        from lossbayes._hazards.draws import exact_draws

        return exact_draws(self._gross, "posterior", 1, check_count(draws, "draws"), random_seed)

    def __getstate__(self) -> dict[str, Any]:
        # A PyMC model does not pickle, and is rebuilt when asked for.
        return {name: value for name, value in vars(self).items() if name != "model"}

    @property
    def _gross(self) -> Terms:
        return replace(self._terms, covers=())

    def _variants(self) -> dict[str, PresentValue]:
        if self.plug_in is self:
            return {"total": self}
        return {"predictive": self, "plug-in": self.plug_in}

    def _moments(self) -> pd.DataFrame:
        rows = [
            (pv.mean(), pv.std(), pv.skewness(), pv.excess_kurtosis(), pv.zero_probability)
            for pv in self._variants().values()
        ]
        columns = ["mean", "sd", "skewness", "excess_kurtosis", "zero_probability"]
        return pd.DataFrame(rows, pd.Index(self._variants(), name="distribution"), columns)

    def _risk(self, levels: ArrayLike) -> pd.DataFrame:
        at = np.array(as_levels(levels))
        columns: dict[str, Any] = {}
        errors = []
        for prefix, pv in zip(("", "plug_in_"), self._variants().values(), strict=False):
            quantiles = pv._law.quantile(at)
            tail = pv._law.tail_mean(at, quantiles)
            columns |= {f"{prefix}var": quantiles[0], f"{prefix}tvar": tail[0]}
            errors += [quantiles[1], tail[1]]
        columns["numerical_error"] = np.max(errors, axis=0)
        return pd.DataFrame(columns, pd.Index(at, name="level"))

    def _warnings_at(self, risk: pd.DataFrame) -> list[str]:
        return [*self._column_warnings, *self._terms.warnings(), *self._numerical_warnings(risk)]

    def _numerical_warnings(self, risk: pd.DataFrame) -> list[str]:
        errors = risk["numerical_error"].to_numpy()
        return self._missed("VaR or TVaR at the level", risk.index.to_numpy(), errors)

    def _allocation(self, level: float) -> tuple[pd.DataFrame, list[str]]:
        terms = self._terms
        parts, error = self._law.tail_contributions(level)
        frame = pd.DataFrame({"rate": terms.rates, "loss": terms.table.losses}, terms.table.names)
        for name, values in (("mean", self._law.means), ("tvar", parts)):
            column = np.zeros(len(frame))
            column[terms.active] = values
            frame[name], frame[f"{name}_share"] = column, shares_of(column)
        # Shares need fewer digits than the total that they divide.
        messages = self._missed("TVaR shares at the level", [level], np.array([error]), 100)
        return frame, messages

    def _digest(self, levels: Sequence[float]) -> Digest:
        from lossbayes._hazards.digest import digest

        level, risk = headline_level(levels), self._risk(levels)
        shares, share_warnings = self._allocation(level)
        var = float(risk.loc[level, "var"])
        interval = None if self._terms.payouts.kept and self._terms.prior else (var, var)
        if self._true_var:
            interval = self._interval(level, INTERVAL_PROBABILITY)
        layers = None
        if self._terms.covers:
            gross = PresentValue(self._gross, self._tolerance)._risk(levels)
            risk.insert(2, "gross_var", gross["var"])
            risk.insert(3, "gross_tvar", gross["tvar"])
            layers = self.layers
        return digest(
            self._terms,
            level,
            risk=risk,
            interval=interval,
            layers=layers,
            moments=self._moments(),
            shares=shares,
            warnings=[*self._warnings_at(risk), *share_warnings],
            plot=self.plot,
            tolerance=self._law.tolerance,
        )

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups, values = terms_to_saved(self._terms)
        values |= {"tolerance": self._tolerance, "column_warnings": list(self._column_warnings)}
        return groups, values

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        result = cls(terms_from_saved(groups, values), values["tolerance"])
        result._column_warnings = tuple(values.get("column_warnings", ()))
        return result
