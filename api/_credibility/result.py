"""The fit of a panel of loss ratios."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._core.figures import part_also_named
from lossbayes._core.result import ModelResult, Saved
from lossbayes._credibility import checks, tables
from lossbayes._credibility.digest import credibility_digest
from lossbayes._credibility.posterior import Posterior
from lossbayes._output.digest import Plot
from lossbayes.diagnostics._arviz import groups_of
from lossbayes.numerics._checks import as_levels, check_count, check_memory, headline_level, percent
from lossbayes.numerics._types import Floats, Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._covers import Cover, covers_from_saved, covers_to_saved
from lossbayes.risk._credibility.portfolio import PortfolioRisk
from lossbayes.risk._tables import layer_table, released_first

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData


@part_also_named("series")
class CredibilityFit(ModelResult):
    """Next period's loss ratio of each series and of their portfolio. `fit_credibility` makes one.

    The portfolio's ratio is the mean of the series' ratios, weighted by next period's volumes.
    With `part`, a figure is of that series' own ratio. In `allocation` and `simulate`, a part is
    what a series adds to the portfolio's ratio. After layers, all are shares of the gross volume.
    """

    _kind, _total_row = "credibility", True
    _reviewer = "lossbayes._credibility.review:CredibilityReview"
    _predictive: PortfolioRisk

    def __init__(self, posterior: Posterior, covers: Sequence[Cover] = ()) -> None:
        self._posterior, self._panel, seed = (
            posterior,
            posterior.panel,
            posterior.run["random_seed"],
        )
        self._predictive = PortfolioRisk(posterior.forecast, posterior.index, covers, seed)
        self._amount = f"{posterior.panel.name} of the portfolio"

    @property
    def partial(self) -> bool:
        """Whether Ctrl-C ended the sampling early."""
        return bool(self._posterior.draws.attrs.get("partial"))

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
        frames = {
            p: tables.by_series(self._posterior, self._predictive, p) for p in as_levels(level)
        }
        for each, frame in frames.items():
            warn_of(checks.series_warnings(self._panel, frame, each))
        return pd.concat(frames, names=["level"]) if np.ndim(level) else next(iter(frames.values()))

    def simulate(  # type: ignore[override]
        self,
        size: int = 100_000,
        random_seed: Seed = None,
        by_series: bool = False,
        *,
        by_part: bool = False,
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
        by_part : bool
            Return those ratios times their weights, so that each row adds up to the outcome.
        """
        if by_part or not by_series:
            return super().simulate(size, random_seed, by_part)
        check_memory(check_count(size, "size") * len(self.parts), f"{size:,} outcomes")
        simulation = self._predictive.simulation(size, 1, np.random.default_rng(random_seed))
        ratios = [simulation.series(i) for i in range(len(self.parts))]
        return pd.DataFrame(np.transpose(ratios), columns=self._posterior.index)

    def plot(self, kind: str = "shrinkage", level: float = 0.99) -> Figure:
        """Plot the series or the portfolio.

        Parameters
        ----------
        kind : {"shrinkage", "var", "exceedance", "history", "allocation"}
            Each series' long-run mean beside its own past mean; its VaR beside its VaR alone; the
            portfolio's chances of exceedance; its past ratios, at next period's weights, beside
            its forecast; or each series' share.
        level : float
            The level of the VaR that is marked.
        """
        return super().plot("exceedance" if kind == "tail" else kind, level)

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

    def compute_log_likelihood(self) -> ArvizData:
        """Add the group that ``az.loo`` and ``az.compare`` need to `idata`, and return `idata`.

        Each ratio's own deviation is integrated out, without which LOO would be too high. The
        likelihood is of the transformed ratios, so compare only fits with the same `transform`.
        """
        from lossbayes._core.draws import add_group
        from lossbayes._credibility.latents import pointwise_likelihood

        found = pointwise_likelihood(groups_of(self.idata), self._posterior.forecast)
        return add_group(self.idata, "log_likelihood", found)

    def _prior_terms(self) -> list[Any]:
        from lossbayes.models._credibility.model import EFFECTS

        # The effects' distributions are the model's structure, and no prior can replace them.
        terms = [*self.model.basic_RVs, *self.model.potentials]
        return [term for term in terms if term.name not in (*EFFECTS, "y")]

    def _make_model(self) -> pm.Model:
        return self._posterior.model

    def _make_idata(self) -> ArvizData:
        return self._posterior.idata

    def _needed_draws(self) -> xr.Dataset:
        from lossbayes.numerics._credibility.parameters import NAMES

        draws, effects = self._posterior.draws, ("level", "scale", "last_deviation", "period_shock")
        return draws[[name for name in (*NAMES, *effects) if name in draws]]

    def _observed(self) -> xr.Dataset:
        return groups_of(self._posterior.sampled)["observed_data"]

    def _from_draws(self, groups: Mapping[str, xr.Dataset]) -> Self:
        posterior = self._posterior.with_draws(groups["posterior"], groups.get("sample_stats"))
        return type(self)(posterior, self._predictive.covers)

    def _allocation(self, level: float) -> pd.DataFrame:
        return released_first(super()._allocation(level))

    def _layer_table(self) -> pd.DataFrame:
        return layer_table(self._predictive, self._panel.labels)

    @property
    def _fit_warnings(self) -> list[str]:
        posterior = self._posterior
        return [
            *posterior.sampling_warnings,
            *posterior.convergence_warnings,
            *checks.fit_warnings(posterior.forecast),
            *self._cover_warnings(self._predictive.covers),
        ]

    def _cover_warnings(self, covers: Sequence[Cover]) -> list[str]:
        return checks.layer_warnings(self._panel, covers)

    def _level_warnings(self, levels: Sequence[float], place: int | None, tail: bool) -> list[str]:
        return checks.level_warnings(self._predictive, levels) if place is None else []

    def _interval_warnings(self, level: float, place: int | None) -> list[str]:
        return self._level_warnings([level], place, False)

    def _plots(self, level: float) -> dict[str, Plot]:
        def draw(name: str) -> Figure:
            from lossbayes._credibility import plots

            return getattr(plots, name)(self._posterior, self._predictive, level)

        means = "Each series' long-run mean with credibility, beside its own past mean."
        var = f"Each series' {percent(level)} VaR, beside its VaR when fitted alone."
        return super()._plots(level) | {
            "shrinkage": Plot(means, lambda: draw("plot_shrinkage")),
            "var": Plot(var, lambda: draw("plot_var")),
        }

    def _model_digest(self, levels: Sequence[float]) -> Digest:
        level, risk = headline_level(levels), self._predictive
        series = tables.by_series(self._posterior, risk, level)
        return credibility_digest(
            self._posterior,
            risk,
            levels,
            series,
            [*self._warnings_at(levels), *checks.series_warnings(self._panel, series, level)],
            self._allocation(level).loc[:, :"var"],
            self.layers if risk.covers else None,
            self._report_plots(level),
        )

    def _model_to_saved(self) -> Saved:
        groups, values = self._posterior.to_saved()
        return groups, values | {"covers": covers_to_saved(self._predictive.covers)}

    @classmethod
    def _model_from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        return cls(Posterior.from_saved(groups, values), covers_from_saved(values["covers"]))
