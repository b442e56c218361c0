"""The vine's risk and allocation tables, from one fixed simulation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from lossbayes.data._margins.binning import Binning
from lossbayes.numerics._margins.binned import BinnedDistribution
from lossbayes.numerics._margins.pareto import ParetoDistribution
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._simulated import BATCHES, Estimate, Measures, Outcomes
from lossbayes.risk._vine.controls import ScenarioControl, TailControl
from lossbayes.risk._vine.intervals import VarByDraw
from lossbayes.risk._vine.predictive import Predictive

TOTAL, INDEPENDENT, SUM = "total", "total if independent", "sum of cells"

_OUTCOMES = 1_000_000
_FEWEST_OUTCOMES = 40_000
_ROWS = 12_000_000
_LOSSES = 50_000_000


def measure_columns(measures: Measures) -> dict[str, Floats]:
    """The columns of a risk table."""
    return {
        name + suffix: figure.ravel()
        for name, estimate in measures._asdict().items()
        for suffix, figure in (("", estimate.value), ("_mcse", estimate.error))
    }


def _stacked(estimates: Sequence[Estimate], axis: int) -> Estimate:
    return Estimate(*(np.stack(each, axis) for each in zip(*estimates, strict=True)))


def _summed(estimate: Estimate) -> Estimate:
    return Estimate(estimate.value.sum(axis=0), estimate.by_batch.sum(axis=0))


class VineRisk:
    """Simulates on first use, so that every figure of a fit comes from the same outcomes."""

    def __init__(self, predictive: Predictive, binnings: Sequence[Binning], seed: int) -> None:
        self.predictive, self._binnings, self._seed = predictive, binnings, seed
        self.names = [binning.name for binning in binnings]
        most = min(_OUTCOMES, _LOSSES // len(binnings))
        size = int(np.clip(_ROWS // predictive.periods, _FEWEST_OUTCOMES, most))
        self.size = size // BATCHES * BATCHES
        self.total_name = TOTAL if TOTAL not in self.names else "total of all cells"
        self.by_draw = VarByDraw(predictive, seed)

    def _controls(self, counts: Ints) -> dict[int, TailControl | ScenarioControl]:
        controls: dict[int, TailControl | ScenarioControl] = {}
        for k, (cell, binning) in enumerate(
            zip(self.predictive.cells, self._binnings, strict=True)
        ):
            if isinstance(cell, ParetoDistribution):
                controls[k] = TailControl(cell, counts, self.predictive.periods)
            elif isinstance(cell, BinnedDistribution) and binning.scenarios:
                controls[k] = ScenarioControl(cell, binning, counts, self.predictive.periods)
        return controls

    def _simulate(self, independent: bool) -> Outcomes:
        """Share the outcomes evenly among the draws."""
        rng, draws = np.random.default_rng([self._seed, independent]), len(self.predictive.draws)
        ends, each = np.arange(draws + 1) * self.size // draws, self.size // BATCHES
        counts = np.array([np.diff(ends.clip(k * each, (k + 1) * each)) for k in range(BATCHES)])
        controls, losses = self._controls(counts), np.empty((BATCHES, each, len(self.names)))
        for batch in range(BATCHES):

            def watch(rows: Floats, batch: int = batch) -> None:
                for cell, control in controls.items():
                    control.see(batch, rows[:, cell])

            losses[batch] = self.predictive.simulate(counts[batch], rng, independent, watch)
        return Outcomes(losses.reshape(self.size, -1), controls=controls)

    @cached_property
    def joint(self) -> Outcomes:
        return self._simulate(independent=False)

    @cached_property
    def independent(self) -> Outcomes:
        return self._simulate(independent=True)

    def table(self, levels: Floats) -> pd.DataFrame:
        """Mean, VaR and TVaR with errors, by level: each cell, the total, and two yardsticks."""
        by_cell = [self.joint.measures(cell, levels) for cell in range(len(self.names))]
        totals = [each.measures(None, levels) for each in (self.joint, self.independent)]
        summed = [_summed(_stacked(each, 0)) for each in zip(*by_cell, strict=True)]
        measures = Measures(
            *(_stacked(each, 1) for each in zip(*by_cell, *totals, summed, strict=True))
        )
        # The three totals have one mean, whatever the noise in their simulations.
        of_cells = self.joint.means
        means = _stacked([*map(Estimate, *of_cells), *[_summed(of_cells)] * 3], 0)
        index = pd.MultiIndex.from_product(
            [levels, [*self.names, self.total_name, INDEPENDENT, SUM]], names=["level", "cell"]
        )
        columns = {
            "mean": np.tile(means.value, len(levels)),
            **measure_columns(measures),
            "mean_mcse": np.tile(means.error, len(levels)),
        }
        return pd.DataFrame(columns, index)

    def allocation(self, level: float) -> pd.DataFrame:
        """Each cell's Euler share of the total's TVaR, beside its TVaR alone."""
        of_cells, cells = self.joint.shares(level), range(len(self.names))
        shares = _stacked([*map(Estimate, *of_cells), _summed(of_cells)], 0)
        alone = np.array([self.joint.measures(k, np.array([level])).tvar.value[0] for k in cells])
        alone = np.r_[alone, alone.sum()]
        with np.errstate(invalid="ignore", divide="ignore"):
            columns = {
                "tvar": shares.value,
                "tvar_mcse": shares.error,
                "share": shares.value / shares.value[-1],
                "tvar_alone": alone,
                "diversification": alone - shares.value,
            }
        return pd.DataFrame(columns, pd.Index([*self.names, self.total_name], name="cell"))

    def deciding_cells(self, cell: int | None, level: float) -> list[int]:
        """The cells that most often hold the largest loss when the total reaches its VaR."""
        if cell is not None:
            return [cell]
        joint = self.joint
        beyond = joint.losses[joint.total >= joint.measures(None, np.array([level])).var.value[0]]
        counts = np.bincount((beyond - np.median(joint.losses[::1000], axis=0)).argmax(axis=1))
        return np.flatnonzero(counts >= counts.max() / 2).tolist()
