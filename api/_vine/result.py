"""The result of fitting the vine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._batch.forks import side_by_side
from lossbayes._core.figures import part_also_named
from lossbayes._core.result import ModelResult, Saved
from lossbayes._output.digest import Plot
from lossbayes._output.provenance import Provenance
from lossbayes._result import DEFAULT_LEVELS
from lossbayes._vine import stress
from lossbayes._vine.assessment import Assessment
from lossbayes._vine.dependence import family_table
from lossbayes._vine.inference import Inferred, infer_again
from lossbayes._vine.posterior import VinePosterior
from lossbayes._vine.record import VineRecord
from lossbayes._vine.selection import inclusion_table, jump_table, model_table
from lossbayes._vine.what_if import Condition, WhatIf
from lossbayes.data._margins.binning import BinsLike
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.models._margins.binned import LIKELIHOODS
from lossbayes.numerics._checks import (
    as_levels,
    check_count,
    check_probability,
    headline_level,
    one_level,
)
from lossbayes.numerics._types import Floats, Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._covers import Cover
from lossbayes.risk._law import Law
from lossbayes.risk._simulated import SampleLaw
from lossbayes.risk._tables import released_first

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest

_MOST_PERIODS = 1000


def check_periods(periods: int) -> int:
    if check_count(periods, "periods") > _MOST_PERIODS:
        raise ValueError(
            f"periods is limited to {_MOST_PERIODS:,}, got {periods:,}; sum the rows first"
        )
    return int(periods)


@part_also_named("cell")
class VineFit(ModelResult):
    """Several cells of losses and their dependence. `fit_vine` makes one.

    Risk figures come from one posterior predictive simulation, seeded by the fit, so they agree
    with each other and stay the same after saving and loading. Its `risk` and `allocation` have a
    row for each cell, and then the total. In `idata`, a pair's `rho` is NaN in the draws where
    the pair is independent.
    """

    _kind, _total_row, _likelihoods = "vine", True, LIKELIHOODS
    _reviewer = "lossbayes._vine.review:VineReview"
    _predictive: Assessment

    def __init__(self, posterior: VinePosterior, running: Mapping[str, Any] | None = None) -> None:
        self._predictive = Assessment(posterior)
        # How this machine ran the fit, for `refit`; it is not saved.
        self._running = running or {}

    @classmethod
    def _from_inference(cls, inferred: Inferred) -> Self:
        fit = cls(inferred.posterior, inferred.running)
        fit._record(Provenance(notes=inferred.notes))
        return fit

    @property
    def _posterior(self) -> VinePosterior:
        return self._predictive.posterior

    @property
    def _fitted(self) -> VineRecord:
        return self._predictive.record

    @property
    def cells(self) -> list[str]:
        """The cells, in their order along the vine."""
        return self._fitted.table.names

    @property
    def partial(self) -> bool:
        """Whether sampling was interrupted."""
        return self._fitted.partial

    @property
    def bins(self) -> pd.DataFrame:
        """Each bin's edges, mean loss, observed count and posterior mean probability.

        Of the bins that are ``in_tail``, only the total probability counts.
        """
        return self._posterior.bin_table()

    def summary(  # type: ignore[override]
        self,
        var_names: str | Sequence[str] | float | None = None,
        truth: Mapping[str, ArrayLike] | None = None,
        model: int | Literal["best"] | None = None,
        *,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Summarise the parameters or, given a level, the risk of each cell and of the total.

        The parameters' columns are those of `lossbayes.diagnostics.summary`.

        Parameters
        ----------
        var_names : str or list of str, optional
            By default all but the bins, which are ``"bin_cdf"``.
        truth : mapping, optional
            True values, for the divergence ratio.
        model : int or "best", optional
            After selection, use only the draws of this model. Otherwise each pair's row
            describes the draws that include the pair.
        level : float, optional
            The confidence level. It may also stand first, as in ``summary(0.995)``.
        """
        if isinstance(var_names, float):
            level = var_names
        if level is not None:
            return super().summary(level)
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
        return jump_table(self._posterior.statistics)

    def refit(self, model: int | Literal["best"] | None = "best", **changes: Any) -> VineFit:
        """Fit the same rows again; after selection, with the best model held fixed.

        Parameters
        ----------
        model : int, "best" or None
            The number of the model to hold fixed; None goes on selecting, as is needed to add
            draws to the average over models.
        **changes
            Arguments of `fit_vine` to change, such as ``margins="estimated"`` or more `draws`,
            and ``data`` for other rows.
        """
        self._refuse_edits("refit")
        fit = self._refit(model, changes)
        warn_of(fit._fit_warnings)
        return fit

    def _refit(self, model: int | str | None, changes: Mapping[str, Any]) -> VineFit:
        fit = self._from_inference(infer_again(self._posterior, self._running, model, changes))
        if not changes.keys() & {"data", "table"}:
            fit._record(Provenance(self._provenance.source, self.notes))
        what_if = self._fitted.what_if.moved(self.cells, fit.cells)
        return fit._changed(what_if, self._fitted.periods)

    @property
    def _plain(self) -> VineFit:
        return self._seen_as(self._predictive.one_row)

    @property
    def _conditions(self) -> dict[Any, tuple[Any, Any]]:
        return {self.cells[k]: ends for k, ends in self._fitted.what_if.conditions.items()}

    def _viewed(self, plain: VineFit) -> VineFit:
        conditions = WhatIf(self._fitted.what_if.conditions).moved(self.cells, plain.cells)
        return plain._changed(conditions, self._fitted.periods)

    def over(self, periods: int) -> VineFit:
        """Return this fit with every risk figure for a sum of rows, such as 12 months.

        Parameters
        ----------
        periods : int
            The rows in the sum. They are taken as independent given the parameters, whose
            uncertainty they share. On a sum it multiplies: ``over(3).over(4)`` is ``over(12)``.
        """
        rows = check_periods(check_count(periods, "periods") * self._fitted.periods)
        return self._changed(self._fitted.what_if, rows)

    def _changed(self, what_if: WhatIf, periods: int) -> VineFit:
        fit = self._seen_as(self._predictive.seen_as(what_if, periods))
        if conditional := fit._predictive.conditional:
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
        return self._changed(
            self._fitted.what_if.given(conditions, self.cells), self._fitted.periods
        )

    @property
    def condition_probability(self) -> float:
        """The chance that a row meets the conditions of `given`; 0 for a value that is no atom."""
        if (conditional := self._predictive.conditional) is None:
            return 1.0
        return float(stress.probability(conditional, self._predictive.risk.joint).value)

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
        warn_of(self._predictive.warnings_at([level]))
        return self._predictive.risk.reverse_stress(level, check_probability(probability))

    def simulate(
        self, size: int = 100_000, random_seed: Seed = None, by_part: bool = True
    ) -> Floats | pd.DataFrame:
        """Draw new rows of losses, each from a posterior draw of its own choosing.

        Parameters
        ----------
        size : int
            The number of rows.
        random_seed : int or numpy.random.Generator, optional
            Makes them repeatable. With one seed, net and ceded add up to gross in every row.
        by_part : bool
            Return a DataFrame with the columns of the table. Otherwise, the rows' totals.
        """
        losses: Any = super().simulate(size, random_seed, by_part)
        columns = self._fitted.columns
        return losses[list(map(str, columns))].set_axis(columns, axis=1) if by_part else losses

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

        self._refuse_edits("sensitivity")

        def refit(other: BinsLike) -> Assessment:
            # The cells keep their tails, so that only the bins differ.
            tails = dict.fromkeys(self._fitted.margins.tail_names, "pareto")
            kept = {"progressbar": False, "tail": {"*": None, **tails}}
            return self._refit(None, {**kept, **changes, "bins": other})._predictive

        table, found = sensitivity(self._predictive, refit, as_levels(levels), bins, families)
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

    def plot(self, kind: str = "risk", level: float = 0.99) -> Figure:
        """Plot the fit.

        Parameters
        ----------
        kind : str
            "exceedance" or "risk": the total's chance of exceeding each loss, over the data's.
            "history": the rows' totals beside the forecast. "margins": the exceedance of
            each cell. "tail": each Pareto tail, over the losses that it was fitted to.
            "allocation". "vine": the pairs, shaded by inclusion after selection and by rho
            otherwise, with their likeliest families. "dependence": how often two cells are both
            large, in the data and in the fit. "models": the chains' path through the models.
            "trace", "density" and "autocorrelation": of rho and nu.
        level : float
            The level of the VaR that is marked, or of the allocation.
        """
        if kind == "models":
            self._posterior.flags()
        if kind == "tail" and not self._fitted.margins.tail_names:
            raise ValueError("no cell of this fit has a tail; fit with tail='pareto'")
        return super().plot("exceedance" if kind == "risk" else kind, level)

    def _make_model(self) -> pm.Model:
        from lossbayes.models._vine.model import build_model

        self._fitted.own_priors()
        return build_model(self._fitted.margins, self._fitted.model_arguments)

    def _make_idata(self) -> Any:
        return self._posterior.idata

    def _needed_draws(self) -> xr.Dataset:
        return self._posterior.needed

    def _from_draws(self, groups: Mapping[str, xr.Dataset]) -> Self:
        posterior = groups["posterior"].drop_vars(["latent_score", "latent"], errors="ignore")
        run = self._fitted.run | {name + "s": posterior.sizes[name] for name in ("chain", "draw")}
        record = replace(self._fitted, run=run, partial=False, own_draws=True)
        idata = make_idata({**groups, "posterior": posterior})
        return type(self)(VinePosterior.from_sample(idata, record), self._running)

    def _prior_terms(self) -> list[Any]:
        # The latents are integrated out of the likelihood.
        return [term for term in super()._prior_terms() if term.name != "latent_score"]

    def _draws_for_prior(self) -> Any:
        """A parameter that a draw does not use adds a constant, whatever its value."""
        posterior = self._posterior.dataset
        unused = {"rho": 0.0, "nu": float(posterior["nu"].median().fillna(5))}
        return posterior.fillna(unused)

    def _risk(self, levels: Sequence[float]) -> pd.DataFrame:
        return self._predictive.risk.table(np.array(levels))

    def _allocation(self, level: float) -> pd.DataFrame:
        return released_first(super()._allocation(level))

    @property
    def _fit_warnings(self) -> Sequence[str]:
        return [*self._predictive.warnings, *self._cover_warnings(self._predictive.covers)]

    def _cover_warnings(self, covers: Sequence[Cover]) -> list[str]:
        rows = self._fitted.periods
        unknown = (x for c in covers if not c.rows_a_year for _, x in c.layers if x._is_treaty)
        message = (
            f"The table does not say how long a row is, so the treaty takes all {rows} rows as one "
            "year. If they are several years, it pays too little."
        )
        return [*[message] * (rows > 1 and any(unknown)), *super()._cover_warnings(covers)]

    def _level_warnings(self, levels: Sequence[float], place: int | None, tail: bool) -> list[str]:
        return self._predictive.warnings_at(levels, place)

    def _interval_warnings(self, level: float, place: int | None) -> list[str]:
        return [*self._figure_warnings([level], place), *super()._interval_warnings(level, place)]

    def _mean_warnings(self, place: int | None) -> list[str]:
        return self._predictive.warnings_of_mean(place)

    def _others(self) -> dict[str, Law]:
        *earlier, _ = self._predictive.stages.items()
        stages = {name: stage.law() for name, stage in earlier}
        return stages or {"if independent": SampleLaw(self._predictive.risk.independent)}

    def _plots(self, level: float) -> dict[str, Plot]:
        from lossbayes._vine.digest import plots

        return super()._plots(level) | plots(self._predictive, level)

    def _model_digest(self, levels: Sequence[float]) -> Digest:
        from lossbayes._vine.digest import digest

        level, by_draw = headline_level(levels), self._predictive.risk.by_draw

        def checks() -> Any:
            self._figure_warnings(levels)
            return self.layers if self._predictive.covers else None

        # The interval has a simulation of its own, which another core can run meanwhile.
        layers, by_draw.outcomes = side_by_side([checks, by_draw.simulated], bool(by_draw.outcomes))
        return digest(
            self._predictive,
            levels,
            lambda: self._allocation(level).loc[:, :"diversification"],
            layers,
            self._warnings_at(levels),
            self._report_plots(level, "density", "autocorrelation"),
        )

    def _model_to_saved(self) -> Saved:
        groups, values = self._fitted.to_saved()
        return groups_of(self.idata) | groups, values

    @classmethod
    def _model_from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        idata = make_idata({name: group for name, group in groups.items() if name != "binning"})
        return cls(VinePosterior(idata, VineRecord.from_saved(groups["binning"], values)))
