"""The result of fitting the vine."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._output.provenance import Provenance
from lossbayes._result import DEFAULT_LEVELS, Result
from lossbayes._vine import stress
from lossbayes._vine.assessment import Assessment
from lossbayes._vine.dependence import family_table
from lossbayes._vine.inference import Inferred, infer_again
from lossbayes._vine.posterior import VinePosterior
from lossbayes._vine.record import VineRecord
from lossbayes._vine.selection import inclusion_table, jump_table, model_table
from lossbayes._vine.what_if import Condition
from lossbayes.data._margins.binning import BinsLike
from lossbayes.data._margins.table import ByColumn, match_cell
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.numerics._checks import (
    as_levels,
    check_choice,
    check_count,
    check_levels,
    check_probability,
    one_level,
)
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats, Seed
from lossbayes.numerics._warnings import warn_of

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest

PlotKind = Literal[
    "risk",
    "margins",
    "tail",
    "allocation",
    "vine",
    "dependence",
    "models",
    "trace",
    "density",
    "autocorrelation",
]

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

    def __init__(self, posterior: VinePosterior, running: Mapping[str, Any] | None = None) -> None:
        self._posterior, self._fitted = posterior, posterior.record
        # How this machine ran the fit, for `refit`; it is not saved.
        self._running = running or {}

    @classmethod
    def _from_inference(cls, inferred: Inferred) -> Self:
        fit = cls(inferred.posterior, inferred.running)
        fit._record(Provenance(notes=inferred.notes))
        return fit

    def __getstate__(self) -> dict[str, Any]:
        # Both can be made again, and are large.
        return {name: x for name, x in vars(self).items() if name not in ("_assessment", "model")}

    @cached_property
    def _assessment(self) -> Assessment:
        return Assessment(self._posterior)

    @property
    def idata(self) -> Any:
        """The ArviZ data. A pair's `rho` is NaN in the draws where the pair is independent."""
        return self._posterior.idata

    @cached_property
    def model(self) -> pm.Model:
        """The `pymc.Model`; see `lossbayes.models.vine_model`."""
        from lossbayes.models._vine.model import build_model

        self._fitted.own_priors()
        return build_model(self._fitted.margins, self._fitted.model_arguments)

    @property
    def cells(self) -> list[str]:
        """The cells, in their order along the vine."""
        return self._fitted.table.names

    @property
    def partial(self) -> bool:
        """Whether sampling was interrupted."""
        return self._fitted.partial

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit at any level. `risk` adds those that depend on the level."""
        return self._assessment.warnings

    @property
    def bins(self) -> pd.DataFrame:
        """Each bin's edges, mean loss, observed count and posterior mean probability.

        Of the bins that are ``in_tail``, only the total probability counts.
        """
        return self._posterior.bin_table()

    def summary(
        self,
        var_names: str | Sequence[str] | None = None,
        truth: Mapping[str, ArrayLike] | None = None,
        model: int | Literal["best"] | None = None,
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

    @property
    def family_probabilities(self) -> pd.DataFrame:
        """Each pair's probability of being of each candidate family; a row adds up to 1.

        Where pairs can be independent, that is the last column.
        """
        return family_table(self._fitted, self._posterior.draws, self._posterior.pairs)

    def models(self, most: int | None = 20) -> pd.DataFrame:
        """After selection, the most probable models by number.

        Parameters
        ----------
        most : int or None
            How many to list; None lists all that were visited.
        """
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

    def refit(self, model: int | Literal["best"] | None = "best", **changes: Any) -> VineFit:
        """Fit the same rows again; after selection, with the best model held fixed.

        Parameters
        ----------
        model : int, "best" or None
            The number of the model to hold fixed; None goes on selecting, as is needed to add
            draws to the average over models.
        **changes
            Arguments of `fit_vine` to change, such as ``margins="estimated"`` or more `draws`.
        """
        fit = self._refit(model, changes)
        warn_of(fit.warnings)
        return fit

    def _refit(self, model: int | str | None, changes: Mapping[str, Any]) -> VineFit:
        fit = self._from_inference(infer_again(self._posterior, self._running, model, changes))
        fit._record(Provenance(self._provenance.source, self.notes))
        what_if = self._fitted.what_if.moved(self.cells, fit.cells)
        return fit._changed(periods=self._fitted.periods, what_if=what_if)

    def over(self, periods: int) -> VineFit:
        """Return this fit with every risk figure for a sum of rows, such as 12 months.

        Parameters
        ----------
        periods : int
            The rows in the sum. They are taken as independent given the parameters, whose
            uncertainty they share.
        """
        return self._changed(periods=check_periods(periods))

    def _changed(self, **changes: Any) -> VineFit:
        fit = VineFit(VinePosterior(self.idata, replace(self._fitted, **changes)), self._running)
        fit._record(self._provenance)
        if conditional := fit._assessment.conditional:
            stress.check_possible(fit._fitted, conditional)
        return fit

    def given(self, conditions: Mapping[Any, Condition]) -> VineFit:
        """Return this fit with every risk figure conditional on some cells' losses: a stress test.

        Each posterior draw counts by how likely it makes the condition. With `over`, the condition
        holds in one of the rows, and the others are ordinary. It is always on gross losses.

        Parameters
        ----------
        conditions : dict
            By cell, a value or a range ``(low, high)``. A range holds both its ends, and is open
            where one is None.

        Examples
        --------
        >>> import lossbayes as lb
        >>> fit = lb.fit_vine(lb.example("thesis"), random_seed=1, progressbar=False)
        >>> fit.given({"cell1": (9, None)}).mean("cell2") > fit.mean("cell2")
        True
        """
        return self._changed(what_if=self._fitted.what_if.given(conditions, self.cells))

    @property
    def condition_probability(self) -> float:
        """The chance that a row meets the conditions of `given`; 0 for a value that is no atom."""
        if (conditional := self._assessment.conditional) is None:
            return 1.0
        return float(stress.probability(conditional, self._assessment.risk.joint).value)

    def net(self, each: ByColumn[Layer | None] = None, total: Layer | None = None) -> VineFit:
        """Return this fit with every risk figure for what is left after insurance.

        Parameters
        ----------
        each : Layer, or a dict of them by cell, optional
            Applies to a cell's loss in each row.
        total : Layer, optional
            Applies next, to the sum over cells and over the rows of `over`. The cells share what
            it pays in proportion to their losses.
        """
        return self._changed(what_if=self._fitted.what_if.covered(each, total, False, self.cells))

    def ceded(self, each: ByColumn[Layer | None] = None, total: Layer | None = None) -> VineFit:
        """Return this fit with every risk figure for what insurance pays.

        Parameters
        ----------
        each, total : optional
            As in `net`. With the same layers, net and ceded add up to gross in every outcome.
        """
        return self._changed(what_if=self._fitted.what_if.covered(each, total, True, self.cells))

    @property
    def layers(self) -> pd.DataFrame:
        """Each layer's terms, expected recovery, and chances of being reached and exhausted."""
        if not self._fitted.what_if.covers:
            raise ValueError("this fit has no layer; add one with net(...) or ceded(...)")
        return self._assessment.risk.layer_table()

    def reverse_stress(self, level: float = 0.99, probability: float = 0.9) -> pd.DataFrame:
        """Return what each cell loses when the total is at its VaR.

        Parameters
        ----------
        level : float
            The confidence level of the VaR.
        probability : float
            How often the cell's loss then lies between ``lower`` and ``upper``.

        Returns
        -------
        pandas.DataFrame
            ``mean``, ``median``, ``lower`` and ``upper``, by cell. The means add up to the total's.
        """
        level = one_level(level)
        warn_of(self._assessment.warnings_at([level]))
        return self._assessment.risk.reverse_stress(level, check_probability(probability))

    def simulate(self, size: int = 100_000, random_seed: Seed = None) -> pd.DataFrame:
        """Draw new rows of losses, each from a posterior draw of its own choosing.

        Parameters
        ----------
        size : int
            The number of rows.
        random_seed : int or numpy.random.Generator, optional
            Makes them repeatable.
        """
        rng = np.random.default_rng(random_seed)
        losses = self._posterior.predictive.sample(check_count(size, "size"), rng)
        places = [self.cells.index(str(label)) for label in self._fitted.columns]
        return pd.DataFrame(losses[:, places], columns=self._fitted.columns)

    def _place(self, cell: Hashable | None) -> int | None:
        return None if cell is None else self.cells.index(match_cell(cell, self.cells, "cell"))

    def _measure(self, name: str, level: ArrayLike, cell: Hashable | None) -> float | Floats:
        levels = check_levels(level)
        measures = self._assessment.risk.joint.measures(self._place(cell), levels.ravel())
        values = getattr(measures, name).value
        return values.reshape(levels.shape).copy() if levels.ndim else float(values[0])

    def value_at_risk(
        self, level: ArrayLike = 0.99, cell: Hashable | None = None
    ) -> float | Floats:
        """Return the loss that is exceeded with chance ``1 - level``.

        Parameters
        ----------
        level : float or array_like
            One confidence level, or several.
        cell : str, optional
            One cell; by default the row total.
        """
        value = self._measure("var", level, cell)
        warn_of(self._assessment.warnings_at(as_levels(level), self._place(cell)))
        return value

    def tail_value_at_risk(
        self, level: ArrayLike = 0.99, cell: Hashable | None = None
    ) -> float | Floats:
        """Return the mean of the worst ``1 - level`` of the losses.

        Parameters
        ----------
        level, cell
            As in `value_at_risk`.
        """
        value = self._measure("tvar", level, cell)
        warn_of(self._assessment.warnings_at(as_levels(level), self._place(cell)))
        return value

    def var_interval(
        self, level: float = 0.99, probability: float = 0.9, cell: Hashable | None = None
    ) -> tuple[float, float]:
        """Return the range in which the true value at risk lies, given the model.

        Each posterior draw implies a VaR, and this is the central range of those. The predictive
        VaR allows for the same uncertainty, and need not be the centre of the range.

        Parameters
        ----------
        level : float
            The confidence level of the VaR.
        probability : float
            The posterior probability that the true VaR lies in the range.
        cell : str, optional
            One cell; by default the row total.

        Returns
        -------
        low, high : float
        """
        level, place, assessment = one_level(level), self._place(cell), self._assessment
        ends = assessment.risk.by_draw.interval(
            place, np.array([level]), check_probability(probability)
        )
        warn_of(
            [*assessment.warnings_at([level], place), *assessment.interval_warnings(level, place)]
        )
        return float(ends[0, 0]), float(ends[1, 0])

    def mean(self, cell: Hashable | None = None) -> float:
        """Return the predictive mean.

        Parameters
        ----------
        cell : str, optional
            One cell; by default the row total.
        """
        warn_of([*self.warnings, *self._assessment.mean_warnings(0.5)])
        means, place = self._assessment.risk.joint.means.value, self._place(cell)
        return float(means.sum() if place is None else means[place])

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS) -> pd.DataFrame:
        """Return the mean, VaR and TVaR of each cell and of the total, with Monte Carlo errors.

        Beside them stand the total if the cells were independent, and the plain sum of the cells.

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        """
        chosen = as_levels(levels)
        warn_of(self._assessment.warnings_at(chosen))
        return self._assessment.risk.table(np.array(chosen))

    def allocation(self, level: float = 0.99) -> pd.DataFrame:
        """Share the total's TVaR among the cells by Euler's rule.

        A cell's ``tvar`` is its mean loss in the total's worst outcomes. ``diversification`` is
        what that falls short of its TVaR alone. The last row is the sum of the others.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        warn_of(self._assessment.warnings_at([one_level(level)]))
        return self._assessment.risk.allocation(one_level(level))

    def parametric_margins(self) -> pd.DataFrame:
        """Return the lognormal and gamma parameters behind `sensitivity`."""
        from lossbayes._vine.studies.sensitivity import margin_table

        return margin_table(self._fitted.table)

    def sensitivity(
        self,
        levels: ArrayLike = DEFAULT_LEVELS,
        bins: Sequence[BinsLike] = (100, 50),
        families: Sequence[Literal["lognormal", "gamma"]] = ("lognormal", "gamma"),
        **changes: Any,
    ) -> pd.DataFrame:
        """Return the total's risk under other bins, and under parametric margins.

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        bins : sequence
            Each is a value of `fit_vine`'s `bins`, and takes a new fit.
        families : sequence of {"lognormal", "gamma"}
            Each is fitted by maximum likelihood, moments and least squares, and held at those
            values under this fit's copula. Zeros stay an atom at their observed share.
        **changes
            Passed to `refit`.
        """
        from lossbayes._vine.studies.sensitivity import sensitivity

        def refit(other: BinsLike) -> Assessment:
            # The cells keep their tails, so that only the bins differ.
            tails = dict.fromkeys(self._fitted.margins.tail_names, "pareto")
            kept = {"progressbar": False, "tail": {"*": None, **tails}}
            return self._refit(None, {**kept, **changes, "bins": other})._assessment

        table, found = sensitivity(self._assessment, refit, as_levels(levels), bins, families)
        warn_of(found)
        return table

    def compute_log_likelihood(self, tolerance: float = 0.02) -> Any:
        """Add each row's log-probability, with the latents integrated out, to `idata`; return it.

        ``az.loo`` and ``az.compare`` are then valid between fits that share rows and bins.

        Parameters
        ----------
        tolerance : float
            Bounds the standard error of the integration for each row. That of the sum over rows
            is the attribute ``standard_error`` of the new variable.
        """
        return self._posterior.add_log_likelihood(tolerance)

    def posterior_predictive(self, draws: int = 200, random_seed: Seed = None) -> Any:
        """Return posterior draws, each with a replicate ``loss`` of the table, as ArviZ data.

        Parameters
        ----------
        draws : int
            The number of replicates.
        random_seed : int or numpy.random.Generator, optional
            Makes them repeatable.
        """
        from lossbayes._vine.studies.replicates import posterior_predictive

        return posterior_predictive(self._posterior, draws, random_seed)

    def prior_predictive(self, draws: int = 200, random_seed: Seed = None) -> Any:
        """Return prior draws, each with a replicate ``loss`` of the table, as ArviZ data.

        Parameters
        ----------
        draws : int
            The number of replicates.
        random_seed : int or numpy.random.Generator, optional
            Makes them repeatable.
        """
        from lossbayes._vine.studies.replicates import prior_predictive

        return prior_predictive(self.model, self._posterior, draws, random_seed)

    def plot(self, kind: PlotKind = "risk", level: float = 0.99) -> Figure:
        """Plot the fit.

        Parameters
        ----------
        kind : str
            "risk": the total's chance of exceeding each loss, over the data's. "margins": the same
            for each cell. "tail": each Pareto tail, over the losses that it was fitted to.
            "allocation". "vine": the pairs, shaded by inclusion after selection and by rho
            otherwise, with their likeliest families. "dependence": how often two cells are both
            large, in the data and in the fit. "models": the chains' path through the models.
            "trace", "density" and "autocorrelation": of rho and nu.
        level : float
            The level of the VaR that is marked, or of the allocation.
        """
        from lossbayes._vine.digest import plots

        available = plots(self._assessment, one_level(level))
        if kind == "models":
            self._posterior.flags()
        if kind == "tail" and kind not in available:
            raise ValueError("no cell of this fit has a tail; fit with tail='pareto'")
        return available[check_choice(kind, "kind", available)].draw()

    def _digest(self, levels: Sequence[float]) -> Digest:
        from lossbayes._vine.digest import digest

        return digest(self._assessment, levels)

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups, values = self._fitted.to_saved()
        return groups_of(self.idata) | groups, values

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        idata = make_idata({name: group for name, group in groups.items() if name != "binning"})
        return cls(VinePosterior(idata, VineRecord.from_saved(groups["binning"], values)))
