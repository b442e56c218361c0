"""The fit of a panel of loss ratios."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._credibility import checks, tables
from lossbayes._credibility.digest import credibility_digest
from lossbayes._credibility.posterior import Posterior
from lossbayes._result import DEFAULT_LEVELS, Result
from lossbayes.data._columns.ratios import plain_key
from lossbayes.numerics._checks import (
    as_levels,
    check_choice,
    check_count,
    check_levels,
    check_probability,
    headline_level,
    one_level,
    whole_seed,
)
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats, Seed, Values
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._covers import Cover, covers_from_saved, covers_to_saved
from lossbayes.risk._credibility.portfolio import PortfolioRisk
from lossbayes.risk._credibility.simulation import Simulation

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData

Each = Layer | Mapping[Any, Layer] | None


class CredibilityFit(Result):
    """Next period's loss ratio of each series and of their portfolio. `fit_credibility` makes one.

    The portfolio's ratio is the mean of the series' ratios, weighted by next period's volumes.
    Risk measures are the portfolio's, unless a `series` is named.
    """

    _kind = "credibility"

    def __init__(self, posterior: Posterior, covers: Sequence[Cover] = ()) -> None:
        self._posterior, self._panel = posterior, posterior.panel
        self._risk = PortfolioRisk(posterior.forecast, covers, posterior.run["random_seed"])

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit."""
        posterior = self._posterior
        return (
            *posterior.sampling_warnings,
            *posterior.convergence_warnings,
            *checks.fit_warnings(posterior.forecast),
            *checks.layer_warnings(self._panel, self._risk.covers),
        )

    @property
    def partial(self) -> bool:
        """Whether Ctrl-C ended the sampling early."""
        return bool(self._posterior.draws.attrs.get("partial"))

    @property
    def idata(self) -> ArvizData:
        """The posterior draws, on the model's scale. Of the deviations it keeps only the last."""
        return self._posterior.idata

    @property
    def model(self) -> pm.Model:
        """The `pymc.Model`; see `lossbayes.models.credibility_model`."""
        return self._posterior.model

    def _place(self, series: Hashable) -> int:
        panel, key = self._panel, plain_key(series)
        for names in (panel.keys, panel.labels):
            if key in names:
                return names.index(key)
        raise ValueError(f"there is no series {series!r}; they have names like {panel.keys[0]!r}")

    def _measure(self, which: int, level: ArrayLike, series: Hashable) -> Values:
        levels = check_levels(level)
        flat = levels.ravel().tolist()
        if series is None:
            values = self._risk.measures(flat)[which].value
        else:
            i = self._place(series)
            values = np.array([self._risk.series_measures(i, each)[which] for each in flat])
        return values.reshape(levels.shape).copy() if levels.ndim else float(values[0])

    def value_at_risk(self, level: ArrayLike = 0.99, series: Hashable = None) -> Values:
        """Return the loss ratio that is exceeded with probability ``1 - level``.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        series : optional
            A label from the index of `summary`. By default, the portfolio.
        """
        if series is None:
            warn_of(checks.level_warnings(self._risk, as_levels(level)))
        return self._measure(0, level, series)

    def tail_value_at_risk(self, level: ArrayLike = 0.99, series: Hashable = None) -> Values:
        """Return the mean of the worst ``1 - level`` of outcomes.

        Parameters
        ----------
        level, series
            As in `value_at_risk`.
        """
        if series is None:
            warn_of(checks.level_warnings(self._risk, as_levels(level)))
        return self._measure(1, level, series)

    def mean(self, series: Hashable = None) -> float:
        """Return the mean loss ratio. For a series, that is its credibility premium.

        Parameters
        ----------
        series : optional
            As in `value_at_risk`.
        """
        return self._risk.mean if series is None else self._risk.series_mean(self._place(series))

    def var_interval(
        self, level: float = 0.99, probability: float = 0.9, series: Hashable = None
    ) -> tuple[float, float]:
        """Return the range in which the true value at risk lies, given the model.

        Each posterior draw implies a VaR, and this is the central range of those.

        Parameters
        ----------
        level : float
            The confidence level of the VaR.
        probability : float
            The posterior probability that the true VaR lies in the range.
        series : optional
            As in `value_at_risk`.

        Returns
        -------
        low, high : float
        """
        level, i = one_level(level), None if series is None else self._place(series)
        if series is None:
            warn_of(checks.level_warnings(self._risk, [level]))
        low, high = self._risk.interval(level, check_probability(probability), i).tolist()
        return low, high

    def summary(self, level: ArrayLike = 0.99) -> pd.DataFrame:
        """Return each series' forecast, beside its VaR when it is fitted alone.

        Parameters
        ----------
        level : float or sequence of float
            With several, the index gains a level.

        Returns
        -------
        pandas.DataFrame
            ``n`` counts a series' ratios, and ``observed`` is their mean, weighted by volume.
            ``weight`` is its share of the portfolio. ``credibility`` is the weight of its own
            ratios in its long-run level. ``mean``, ``var`` and ``tvar`` are next period's, and the
            true VaR lies between ``var_lower`` and ``var_upper`` with 90% probability.
            ``var_alone`` is from `fit_loss_ratio`, gross of any cover, and NaN for a series that
            is too short or constant.
        """
        frames = {p: tables.by_series(self._posterior, self._risk, p) for p in as_levels(level)}
        for each, frame in frames.items():
            warn_of(checks.series_warnings(self._panel, frame, each))
        return pd.concat(frames, names=["level"]) if np.ndim(level) else next(iter(frames.values()))

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS) -> pd.DataFrame:
        """Return the portfolio's mean, VaR and TVaR, with their Monte Carlo errors (``_mcse``).

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        """
        warn_of(checks.level_warnings(self._risk, as_levels(levels)))
        return tables.by_level(self._risk, as_levels(levels))

    def allocation(self, level: float = 0.99) -> pd.DataFrame:
        """Share the portfolio's TVaR and VaR among the series by Euler's rule.

        Figures are parts of the portfolio's ratio, and the last row is the sum of the others. A
        series' ``tvar`` is its mean part in the portfolio's worst outcomes, and ``var`` its mean
        part in those near the VaR. ``tvar_alone`` is its weight times its own TVaR, and
        ``diversification`` is what ``tvar`` falls short of that.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        warn_of(checks.level_warnings(self._risk, [one_level(level)]))
        return tables.allocation(self._posterior, self._risk, one_level(level))

    def simulate(
        self, size: int = 100_000, random_seed: Seed = None, by_series: bool = False
    ) -> Floats | pd.DataFrame:
        """Return independent draws of the portfolio's next loss ratio.

        Parameters
        ----------
        size : int
            How many outcomes to draw.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        by_series : bool
            Return the ratios behind those outcomes, as a DataFrame with a column for each series.
        """
        forecast, seed = self._posterior.forecast, whole_seed(random_seed)
        rows = np.random.default_rng([seed, 9]).integers(
            forecast.size, size=check_count(size, "size")
        )
        simulation = Simulation(forecast, self._risk.covers, rows, 1, seed)
        if not by_series:
            return simulation.total
        ratios = [simulation.series(i) for i in range(len(self._panel.keys))]
        return pd.DataFrame(np.transpose(ratios), columns=self._posterior.index)

    def net(self, each: Each = None, total: Layer | None = None) -> CredibilityFit:
        """Return the loss ratios net of cover, as shares of the gross volume. It needs no refit.

        Parameters
        ----------
        each : Layer or dict, optional
            A stop loss on each series' ratio, or a dict of them by series. It pays first.
        total : Layer, optional
            A stop loss on the portfolio's ratio, whose payment the series share pro rata.
        """
        return self._covered(each, total, ceded=False)

    def ceded(self, each: Each = None, total: Layer | None = None) -> CredibilityFit:
        """Return what the layers pay, as shares of the gross volume.

        Parameters
        ----------
        each, total
            As in `net`.
        """
        return self._covered(each, total, ceded=True)

    def _covered(self, each: Each, total: Layer | None, ceded: bool) -> CredibilityFit:
        layers: dict[int, Any]
        if isinstance(each, Mapping):
            layers = {self._place(series): layer for series, layer in each.items()}
            cover = Cover.checked(layers, total, ceded, self._panel.keys)
        else:
            layers = dict.fromkeys(range(len(self._panel.keys)), each)
            cover = Cover.checked(layers, total, ceded, None)
        warn_of(checks.layer_warnings(self._panel, [cover]))
        covered = CredibilityFit(self._posterior, (*self._risk.covers, cover))
        covered._record(self._provenance)
        return covered

    @property
    def layers(self) -> pd.DataFrame:
        """Each layer's terms, expected recovery, and chances of being reached and exhausted.

        A recovery is a share of the volume of what the layer is on.
        """
        if not self._risk.covers:
            raise ValueError("this fit has no layer; add one with net(...) or ceded(...)")
        return tables.layers(self._risk)

    def plot(
        self,
        kind: Literal["shrinkage", "var", "tail", "history"] = "shrinkage",
        level: float = 0.99,
    ) -> Figure:
        """Plot the series or the portfolio.

        Parameters
        ----------
        kind : {"shrinkage", "var", "tail", "history"}
            Each series' long-run mean beside its own past mean; its VaR beside its VaR alone; the
            portfolio's chances of exceedance; or its past ratios beside its forecast.
        level : float
            The level of the VaR that is marked.
        """
        from lossbayes._credibility.plots import PLOTS

        draw = PLOTS[check_choice(kind, "kind", PLOTS)]
        return draw(self._posterior, self._risk, one_level(level))

    def posterior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Return posterior draws, each with a replicate ``x`` of the past ratios, as ArviZ data.

        A replicate keeps the draw's levels, scales and shocks, and has new deviations and errors.

        Parameters
        ----------
        draws : int
            How many draws to make.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        from lossbayes._credibility.draws import posterior_replicates

        return posterior_replicates(self._posterior, check_count(draws, "draws"), random_seed)

    def prior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Return prior draws, each with a replicate ``x`` of the past ratios, as ArviZ data.

        Parameters
        ----------
        draws, random_seed
            As in `posterior_predictive`.
        """
        from lossbayes._credibility.draws import prior_replicates

        return prior_replicates(self._posterior, check_count(draws, "draws"), random_seed)

    def _digest(self, levels: Sequence[float]) -> Digest:
        level = headline_level(levels)
        series = tables.by_series(self._posterior, self._risk, level)
        warnings = [
            *self.warnings,
            *checks.level_warnings(self._risk, levels),
            *checks.series_warnings(self._panel, series, level),
        ]
        return credibility_digest(self._posterior, self._risk, levels, series, warnings, self.plot)

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups, values = self._posterior.to_saved()
        return groups, values | {"covers": covers_to_saved(self._risk.covers)}

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        return cls(Posterior.from_saved(groups, values), covers_from_saved(values["covers"]))
