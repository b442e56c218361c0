"""The result of fitting the vine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._result import DEFAULT_LEVELS, Result
from lossbayes._vine.posterior import VinePosterior
from lossbayes._vine.record import VineRecord
from lossbayes._vine.selection import inclusion_table, jump_table, model_table
from lossbayes.data._margins.table import match_cell
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.numerics._checks import (
    as_levels,
    check_choice,
    check_count,
    check_levels,
    headline_level,
    one_level,
)
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._vine.predictive import binned_quantiles, simulate_losses
from lossbayes.risk._vine.tables import VineRisk
from lossbayes.risk._vine.warnings import (
    bin_warnings,
    data_warnings,
    jump_warnings,
    level_warnings,
    margin_warnings,
    misfit_warnings,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest

_MOST_PERIODS = 1000


def check_periods(periods: int) -> int:
    if check_count(periods, "periods") > _MOST_PERIODS:
        raise ValueError(
            f"periods is limited to {_MOST_PERIODS:,}, got {periods:,}; sum the rows first"
        )
    return int(periods)


class VineFit(Result):
    """Several cells of losses and their dependence. `fit_vine` makes one.

    Risk figures come from one posterior predictive simulation, seeded by the fit, so they agree
    with each other and stay the same after saving and loading.
    """

    _kind = "vine"

    def __init__(self, posterior: VinePosterior, model: Any = None) -> None:
        self._posterior, self._model = posterior, model
        self._fitted = posterior.record
        # How this machine ran the fit, for `refit`; it is not saved.
        self._running: dict[str, Any] = {}

    @classmethod
    def _from_sample(cls, idata: Any, record: VineRecord, model: Any) -> Self:
        return cls(VinePosterior.from_sample(idata, record), model)

    def __getstate__(self) -> dict[str, Any]:
        # Both can be made again, and are large.
        return {
            name: value for name, value in vars(self).items() if name not in ("_risk", "_one_row")
        } | {"_model": None}

    @property
    def idata(self) -> Any:
        """The ArviZ data. A pair's `rho` is NaN in the draws where the pair is independent."""
        return self._posterior.idata

    @property
    def model(self) -> Any:
        """The `pymc.Model`; see `lossbayes.models.vine_model`."""
        if self._model is None:
            from lossbayes.models._vine.model import vine_model

            fitted = self._fitted
            self._model = vine_model(fitted.table, **fitted.model_arguments, **fitted.own_priors())
        return self._model

    @property
    def cells(self) -> list[str]:
        """The cells, in their order along the vine."""
        return self._fitted.table.names

    @property
    def partial(self) -> bool:
        """Whether sampling was interrupted."""
        return self._fitted.partial

    @property
    def notes(self) -> tuple[str, ...]:
        """Which columns were used, and what was assumed in reading them."""
        return tuple(self._provenance.notes)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit at any level. `risk` adds those that depend on the level."""
        return (
            *self._posterior.sampling_warnings,
            *self._fitted.doubts,
            *data_warnings(self._fitted.table),
            *margin_warnings(self._fitted.table, self._mean_cdf),
        )

    @property
    def bins(self) -> pd.DataFrame:
        """Each bin's edges, mean loss, observed count and posterior mean probability."""
        return self._posterior.bin_table()

    def summary(
        self,
        var_names: Any = None,
        truth: Mapping[str, Any] | None = None,
        model: int | str | None = None,
    ) -> pd.DataFrame:
        """Summarise the parameters; the columns are those of `lossbayes.diagnostics.summary`.

        Parameters
        ----------
        var_names : str or list of str, optional
            By default all but the bins, which are ``"bin_cdf"``.
        truth : mapping, optional
            True values, for the divergence ratio.
        model : int or "best", optional
            After selection, use only the draws of this model. Otherwise each pair's row
            describes the draws that include the pair.
        """
        return self._posterior.summary(var_names, truth, model)

    @property
    def inclusion(self) -> pd.DataFrame:
        """After selection, each pair's probability of being dependent, with its error."""
        return inclusion_table(self._posterior.flags(), self._posterior.pairs)

    def models(self, most: int | None = 20) -> pd.DataFrame:
        """After selection, the most probable models by number; None lists all that were visited."""
        most = None if most is None else check_count(most, "most")
        return model_table(self._posterior.flags(), self._posterior.pairs, most)

    @property
    def best_model(self) -> int:
        """After selection, the number of the most probable model."""
        return int(self.models(1).index[0])

    @property
    def jumps(self) -> pd.DataFrame:
        """After selection, the acceptance rates of births and deaths."""
        self._posterior.flags()
        return jump_table(self.idata["sample_stats"])

    def refit(self, model: int | str | None = "best", **changes: Any) -> VineFit:
        """Fit the same rows again; after selection, with the best model held fixed.

        Parameters
        ----------
        model : int, "best" or None
            The number of the model to hold fixed; None goes on selecting, as is needed to add
            draws to the average over models.
        **changes
            Arguments of `fit_vine` to change, such as ``margins="estimated"`` or more `draws`.
        """
        from lossbayes._vine.refit import refit

        return refit(self, model, changes)

    def over(self, periods: int) -> VineFit:
        """Return this fit with every risk figure for a sum of rows, such as 12 months.

        The periods are taken as independent given the parameters, whose uncertainty they share.
        """
        record = replace(self._fitted, periods=check_periods(periods))
        summed = VineFit(VinePosterior(self.idata, record), self._model)
        summed._running = self._running
        summed._record(self._provenance)
        return summed

    def simulate(self, size: int = 100_000, random_seed: Seed = None) -> pd.DataFrame:
        """Draw new rows of losses, each from a posterior draw of its own choosing."""
        rng, draws = np.random.default_rng(random_seed), self._posterior.draws
        counts = rng.multinomial(check_count(size, "size"), np.full(len(draws), 1 / len(draws)))
        losses = simulate_losses(
            draws, counts, binned_quantiles(self._fitted.table), rng, self._fitted.periods
        )
        places = [self.cells.index(str(label)) for label in self._fitted.columns]
        return pd.DataFrame(
            losses[np.ix_(rng.permutation(size), places)], columns=self._fitted.columns
        )

    @cached_property
    def _risk(self) -> VineRisk:
        table, periods, seed = self._fitted.table, self._fitted.periods, self._fitted.run["seed"]
        quantiles = binned_quantiles(table)
        return VineRisk(self._posterior.draws, quantiles, self.cells, periods, seed, table.margins)

    def _place(self, cell: Any) -> int | None:
        return None if cell is None else self.cells.index(match_cell(cell, self.cells, "cell"))

    def _measure(self, which: int, level: ArrayLike, cell: Any) -> Any:
        levels = check_levels(level)
        values = self._risk.joint.measures(self._place(cell), levels.ravel())[0][:, which]
        return values.reshape(levels.shape) if levels.ndim else float(values[0])

    def value_at_risk(self, level: ArrayLike = 0.99, cell: Any = None) -> Any:
        """Return the loss of the row total, or of one cell, exceeded with chance ``1 - level``."""
        value = self._measure(0, level, cell)
        warn_of(self._doubts(as_levels(level), cell))
        return value

    def tail_value_at_risk(self, level: ArrayLike = 0.99, cell: Any = None) -> Any:
        """Return the mean of the worst ``1 - level`` of the row total, or of one cell."""
        value = self._measure(1, level, cell)
        warn_of(self._doubts(as_levels(level), cell))
        return value

    def mean(self, cell: Any = None) -> float:
        """Return the predictive mean of the row total, or of one cell."""
        warn_of([*self.warnings, *bin_warnings(self._fitted.table, self._mean_cdf, 0.5)])
        means, place = self._risk.joint.means, self._place(cell)
        return float(means.sum() if place is None else means[place])

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS) -> pd.DataFrame:
        """Return the VaR and TVaR of each cell and of the total, with Monte Carlo errors.

        Beside them stand the total if the cells were independent, and the plain sum of the cells.
        """
        chosen = as_levels(levels)
        warn_of(self._doubts(chosen))
        return self._risk.table(np.array(chosen))

    def allocation(self, level: float = 0.99) -> pd.DataFrame:
        """Share the total's TVaR among the cells by Euler's rule.

        A cell's ``tvar`` is its mean loss in the total's worst outcomes. ``diversification`` is
        what that falls short of its TVaR alone. The last row is the sum of the others.
        """
        warn_of(self._doubts([one_level(level)]))
        return self._risk.allocation(one_level(level))

    def parametric_margins(self) -> pd.DataFrame:
        """Return the lognormal and gamma parameters behind `sensitivity`."""
        from lossbayes._vine.sensitivity import margin_table

        return margin_table(self._fitted.table)

    def sensitivity(
        self,
        levels: ArrayLike = DEFAULT_LEVELS,
        bins: Sequence[Any] = (100, 50),
        families: Sequence[str] = ("lognormal", "gamma"),
        **changes: Any,
    ) -> pd.DataFrame:
        """Return the total's risk under other bins, and under parametric margins.

        Parameters
        ----------
        levels : float or sequence of float
        bins : sequence
            Each is a value of `fit_vine`'s `bins`, and takes a new fit.
        families : sequence of {"lognormal", "gamma"}
            Each is fitted by maximum likelihood, moments and least squares, and held at those
            values under this fit's copula. Zeros stay an atom at their observed share.
        **changes
            Passed to `refit`.
        """
        from lossbayes._vine.sensitivity import sensitivity

        table, doubts = sensitivity(self, as_levels(levels), bins, families, changes)
        warn_of(doubts)
        return table

    def compute_log_likelihood(self, tolerance: float = 0.02) -> Any:
        """Add each row's log-probability, with the latents integrated out, to `idata`; return it.

        ``az.loo`` and ``az.compare`` are then valid between fits that share rows and bins.
        `tolerance` bounds the standard error of the integration for each row. That of the sum
        over rows is the attribute ``standard_error`` of the new variable.
        """
        return self._posterior.add_log_likelihood(tolerance)

    def posterior_predictive(self, draws: int = 200, random_seed: Seed = None) -> Any:
        """Return posterior draws, each with a replicate ``loss`` of the table, as ArviZ data."""
        from lossbayes._vine.replicates import posterior_predictive

        return posterior_predictive(self._posterior, draws, random_seed)

    def prior_predictive(self, draws: int = 200, random_seed: Seed = None) -> Any:
        """Return prior draws, each with a replicate ``loss`` of the table, as ArviZ data."""
        from lossbayes._vine.replicates import prior_predictive

        return prior_predictive(self.model, self._posterior, draws, random_seed)

    def plot(self, kind: str = "risk", level: float = 0.99) -> Figure:
        """Plot the fit.

        Parameters
        ----------
        kind : str
            "risk": the total's chance of exceeding each loss, over the data's. "margins": the same
            for each cell. "allocation". "vine": the pairs, shaded by inclusion after selection and
            by rho otherwise. "models": the chains' path through the models. "trace", "density"
            and "autocorrelation": of rho and nu.
        level : float
            The level of the VaR that is marked, or of the allocation.
        """
        from lossbayes._vine.digest import plots

        available = plots(self, one_level(level))
        if kind == "models":
            self._posterior.flags()
        return available[check_choice(kind, "kind", available)].draw()

    @cached_property
    def _mean_cdf(self) -> np.ndarray:
        return self._posterior.draws.cdf.mean(axis=0)

    @cached_property
    def _one_row(self) -> VineFit:
        return self.over(1)

    def _doubts(self, levels: Sequence[float], cell: Any = None) -> list[str]:
        table, periods = self._fitted.table, self._fitted.periods
        outcomes = self._risk.joint.of(self._place(cell))
        one_row = self if periods == 1 else self._one_row
        return [
            *self.warnings,
            *level_warnings(table, levels, periods),
            *jump_warnings("the total" if cell is None else str(cell), outcomes, levels),
            *bin_warnings(table, self._mean_cdf, headline_level(levels)),
            *misfit_warnings(table, levels, one_row._measure(0, levels, None)),
        ]

    def _digest(self, levels: Sequence[float]) -> Digest:
        from lossbayes._vine.digest import digest

        return digest(self, levels)

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups, values = self._fitted.to_saved()
        return groups_of(self.idata) | groups, values

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        idata = make_idata({name: group for name, group in groups.items() if name != "binning"})
        return cls(VinePosterior(idata, VineRecord.from_saved(groups["binning"], values)))
