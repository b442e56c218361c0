"""The vine's risk tables, from one fixed simulation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from lossbayes.data._margins.binning import Binning
from lossbayes.numerics._types import Floats
from lossbayes.risk._simulated import BATCHES, Estimate, Measures, Outcomes, SampleLaw, quantiles
from lossbayes.risk._vine.conditional import Conditional
from lossbayes.risk._vine.intervals import VarByDraw
from lossbayes.risk._vine.predictive import Predictive
from lossbayes.risk._vine.simulation import GrossRows, Simulation, simulate

TOTAL, INDEPENDENT, SUM = "total", "total if independent", "sum of cells"

# The full simulation has a million outcomes, or fewer if they would pass so many rows or losses.
_OUTCOMES, _FEWEST_OUTCOMES, _ROWS, _LOSSES = 1_000_000, 40_000, 12_000_000, 50_000_000
# A simulation that is sized to its need starts with so many outcomes for each draw, or for each
# outcome's worth of rows in the table. The second keeps its error small beside the interval.
_PER_DRAW, _PER_SEEN = 30, 150
# It then grows until the VaR at this level is within this relative error.
_FAR_LEVEL, _FAR_ERROR = 0.999, 0.03


def _stacked(estimates: Sequence[Estimate], axis: int) -> Estimate:
    return Estimate(*(np.stack(each, axis) for each in zip(*estimates, strict=True)))


class VineRisk:
    """Simulates on first use, so that every figure of a fit comes from the same outcomes.

    Unless `sized`, the simulation is the full one. `gross` is the risk before the layers, whose
    rows then serve here too. A test of the figure takes only the share `effort` of the outcomes.
    """

    def __init__(
        self,
        predictive: Predictive,
        binnings: Sequence[Binning],
        seed: int,
        sized: bool = False,
        gross: VineRisk | None = None,
        effort: float = 1,
    ) -> None:
        self.predictive, self._binnings, self._seed = predictive, binnings, seed
        self._sized, self._gross, self._effort = sized, gross, effort
        self.names = [binning.name for binning in binnings]
        most = min(_OUTCOMES, _LOSSES // len(binnings))
        self._full = int(np.clip(_ROWS // predictive.periods, _FEWEST_OUTCOMES, most))
        self.total_name = TOTAL if TOTAL not in self.names else "total of all cells"

    def _run(
        self, predictive: Predictive, size: float, stream: int
    ) -> tuple[GrossRows, Simulation]:
        # Where it can, every draw gets as many outcomes as any other.
        step = math.lcm(len(predictive.draws), BATCHES)
        size = math.ceil(size / step) * step if step < size < self._full else size
        whole = int(min(size, self._full)) // BATCHES * BATCHES
        rows = GrossRows(predictive, whole, [self._seed, stream])
        return rows, simulate(predictive, self._binnings, rows)

    @property
    def _first_size(self) -> float:
        predictive = self.predictive
        # A condition leaves few effective outcomes, and a scenario can put a jump at any level.
        stated = any(binning.scenarios for binning in self._binnings)
        if not self._sized or stated or isinstance(predictive, Conditional):
            return self._full
        seen = max(binning.counts.sum() for binning in self._binnings) / predictive.periods
        size = max(_PER_DRAW * max(len(predictive.draws), 4000), _PER_SEEN * seen)
        return min(size, self._full) * self._effort

    @cached_property
    def _simulated(self) -> tuple[GrossRows, Simulation]:
        predictive = self.predictive
        if self._gross is not None:
            rows = self._gross._simulated[0]
            return rows, simulate(predictive, self._binnings, rows)
        rows, first = self._run(predictive, size := self._first_size, 0)
        if size >= self._full or self._effort < 1:
            return rows, first
        error = SampleLaw(first.outcomes).var(np.array([_FAR_LEVEL]))[1][0]
        if error <= _FAR_ERROR:
            return rows, first
        return self._run(predictive, 1.5 * size * (error / _FAR_ERROR) ** 2, 0)

    @property
    def size(self) -> int:
        return self._simulated[0].size

    @property
    def joint(self) -> Outcomes:
        return self._simulated[1].outcomes

    @cached_property
    def independent(self) -> Outcomes:
        return self._run(self.predictive.independent(), self.size, 1)[1].outcomes

    @cached_property
    def by_draw(self) -> VarByDraw:
        return VarByDraw(self.predictive, self._seed, self._first_size / self._full)

    def layer_figures(self) -> Iterator[dict[str, float]]:
        layers = self._simulated[1].layers
        for (paid, reached, exhausted), errors in zip(layers.value, layers.error, strict=True):
            yield {
                "expected_recovery": paid,
                "recovery_mcse": errors[0],
                "reached": reached,
                "exhausted": exhausted,
            }

    def reverse_stress(self, level: float, probability: float) -> pd.DataFrame:
        """Each cell's losses in the outcomes whose total is at its VaR."""
        near = self.joint.near_var(level)
        losses = np.column_stack([near.losses, near.total]).T
        if self._sized and (total := np.average(near.total, None, near.weights)):
            # Fewer outcomes take a wider band about the VaR, whose mean lies a little above it.
            losses = losses * (SampleLaw(self.joint).at(level) / total)
        ends = np.array([0.5, 0.5 - probability / 2, 0.5 + probability / 2])
        median, lower, upper = quantiles(losses, ends, near.weights)
        mean = np.average(losses, 1, near.weights)
        columns = {"mean": mean, "median": median, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index([*self.names, self.total_name], name="cell"))

    def table(self, levels: Floats) -> pd.DataFrame:
        """Mean, VaR and TVaR with errors, by level: each cell, the total, and two yardsticks."""
        by_cell = [self.joint.measures(cell, levels) for cell in range(len(self.names))]
        totals = [each.measures(None, levels) for each in (self.joint, self.independent)]
        summed = [_stacked(each, 0).summed() for each in zip(*by_cell, strict=True)]
        measures = Measures(
            *(_stacked(each, 1) for each in zip(*by_cell, *totals, summed, strict=True))
        )
        of_cells, predictive = self.joint.means, self.predictive
        mean = if_independent = of_cells.summed()
        # Otherwise the three totals have one mean, whatever the noise in their simulations.
        if isinstance(predictive, Conditional) or any(
            cell is None for cell, _ in self.predictive.layers
        ):
            if_independent = self.independent.means.summed()
        means = _stacked([*map(Estimate, *of_cells), mean, if_independent, mean], 0)
        index = pd.MultiIndex.from_product(
            [levels, [*self.names, self.total_name, INDEPENDENT, SUM]], names=["level", "cell"]
        )
        columns = {
            "mean": np.tile(means.value, len(levels)),
            **{name: column.ravel() for name, column in measures.risk._asdict().items()},
            "mean_mcse": np.tile(means.error, len(levels)),
        }
        return pd.DataFrame(columns, index)

    def deciding_cells(self, cell: int | None, level: float) -> list[int]:
        """The cells that most often hold the largest loss when the total reaches its VaR."""
        if cell is not None:
            return [cell]
        joint = self.joint
        beyond = joint.total >= joint.measures(None, np.array([level])).var.value[0]
        largest = (joint.losses[beyond] - np.median(joint.losses[::1000], axis=0)).argmax(axis=1)
        counts = np.bincount(largest, None if joint.weights is None else joint.weights[beyond])
        return np.flatnonzero(counts >= counts.max() / 2).tolist()
