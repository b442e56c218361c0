"""Rare, large losses at their exact frequency, however seldom a simulation meets them.

A million outcomes hold a one-in-2,400 loss 417 ± 20 times, and may miss a rarer one altogether. In
a heavy tail, one outcome can move the mean. What such losses add is known in closed form for each
draw, so the simulation's shortfall from that serves as a control variate.
"""

from __future__ import annotations

import numpy as np

from lossbayes.data._margins.binning import Binning
from lossbayes.numerics._margins.binned import BinnedDistribution
from lossbayes.numerics._margins.pareto import ParetoDistribution
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._simulated import BATCHES

# The share of outcomes in which a cell's row is large enough to be remembered.
_REMEMBERED = 0.02


class RowControl:
    """Remembers a cell's rows above `floor`. `counts` are the outcomes, batches x draws."""

    def __init__(self, floor: float, counts: Ints, periods: int) -> None:
        self.floor, self._counts, self._periods = floor, counts, periods
        self._large = [np.empty(0)] * BATCHES

    def see(self, batch: int, rows: Floats) -> None:
        self._large[batch] = np.r_[self._large[batch], rows[rows >= self.floor]]

    def _per_outcome(self, by_draw: Floats) -> Floats:
        """By batch, the expected sum over an outcome's rows. It may be infinite."""
        sums = [(counts[counts > 0] * by_draw[counts > 0]).sum() for counts in self._counts]
        return self._periods * np.array(sums) / self._counts.sum(axis=1)

    def _shortfall(self, by_draw: Floats, seen: list[float]) -> Floats:
        return self._per_outcome(by_draw) - np.array(seen) / self._counts.sum(axis=1)


class TailControl(RowControl):
    """A Pareto tail's excess over a retention. What is left to simulate is then bounded."""

    def __init__(self, cell: ParetoDistribution, counts: Ints, periods: int) -> None:
        draws = np.arange(counts.shape[1])
        self._cell = cell
        self._median, high = (
            float(np.median(cell.quantiles(np.full(len(draws), level), draws)))
            for level in (0.5, 1 - _REMEMBERED / periods)
        )
        super().__init__(max(high, cell.threshold), counts, periods)

    def _missed(self, retention: float) -> Floats:
        seen = [np.maximum(rows - retention, 0).sum() for rows in self._large]
        return self._shortfall(self._cell.stop_loss(retention), seen)

    def missed_in_mean(self, mean: float) -> Floats:
        return self._missed(self.floor)

    def missed_in_excess(self, var: float, level: float, median: float) -> Floats:
        # Beside typical other rows, one of this size takes the sum to its VaR.
        return self._missed(max(self.floor, var - median + self._median))


class ScenarioControl(RowControl):
    """The number of rows that reach each scenario's loss, in a cell with no tail."""

    def __init__(
        self, cell: BinnedDistribution, binning: Binning, counts: Ints, periods: int
    ) -> None:
        self._losses = np.array([scenario.loss for scenario in binning.scenarios])
        last_bins = np.searchsorted(binning.lower, self._losses) - 1
        self._chances = 1 - cell.cdf[:, last_bins].T
        super().__init__(self._losses[0], counts, periods)

    def _missed(self, threshold: float, counted: Floats | float) -> Floats:
        # Roughly what reaching each loss adds to the excess over the threshold.
        smaller = np.maximum(np.r_[-np.inf, self._losses[:-1]], threshold)
        gains = np.maximum(self._losses - smaller, 0) * counted
        seen = [(gains * (rows[:, None] >= self._losses)).sum() for rows in self._large]
        return self._shortfall(np.einsum("s,sd->d", gains, self._chances), seen)

    def missed_in_mean(self, mean: float) -> Floats:
        return self._missed(mean, 1.0)

    def missed_in_excess(self, var: float, level: float, median: float) -> Floats:
        # Where a scenario may fill the tail alone, further hits move the VaR and not the excess.
        chance = np.array([self._per_outcome(each).mean() for each in self._chances])
        return self._missed(
            var, chance + 4 * np.sqrt(chance.clip(0) / self._counts.sum()) < 1 - level
        )
