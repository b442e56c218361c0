"""Rare, large losses at their exact frequency, however seldom a simulation meets them.

100,000 outcomes hold a one-in-2,400 loss 42 ± 6 times, and may miss a rarer one altogether. In
a heavy tail, one outcome can move the mean. What such losses add is known in closed form for each
draw, so the simulation's shortfall from that serves as a control variate.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from lossbayes.data._margins.binning import Binning
from lossbayes.numerics._margins.binned import BinnedDistribution
from lossbayes.numerics._margins.pareto import ParetoDistribution
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._covers import EVERY
from lossbayes.risk._simulated import BATCHES
from lossbayes.risk._vine.predictive import CellDistribution, Predictive

# What one row of each of some gross losses does to a figure.
Effect = Callable[[Floats], Floats]

# The share of outcomes in which a cell's row is large enough to be remembered.
_REMEMBERED = 0.02
# Where a tail is divided, in multiples of the distance from the median row to the floor.
_STEPS = np.r_[0, np.geomspace(0.1, 1e4, 30), np.geomspace(1e5, 1e15, 6)]


def _identity(losses: Floats) -> Floats:
    return losses


@dataclass(frozen=True, eq=False)
class RowControl(ABC):
    """Remembers a cell's rows from `floor` up.

    `counts` are the outcomes, batches x draws. `typical` is the cell's median row. `passed_on`
    gives the outcome, less a constant, at each loss of one row while the others are typical.
    """

    counts: Ints
    periods: int
    floor: float
    typical: float
    passed_on: Effect = _identity
    large: list[Floats] = field(default_factory=lambda: [np.empty(0)] * BATCHES)

    def see(self, batch: int, rows: Floats) -> None:
        self.large[batch] = np.r_[self.large[batch], rows[rows >= self.floor]]

    @abstractmethod
    def missed(self, effect: Effect) -> Floats:
        """By batch, what the simulation lacks of the mean effect of the large rows."""

    def missed_in_mean(self, mean: float) -> Floats:
        return self.missed(self.passed_on)

    def missed_in_excess(self, var: float, level: float, median: float) -> Floats:
        # Beside typical other rows, one that passes on so much takes the sum to its VaR.
        enough = var - median + self.passed_on(np.array([self.typical]))[0]
        return self.missed(lambda losses: np.maximum(self.passed_on(losses) - enough, 0))

    def _per_outcome(self, by_draw: Floats) -> Floats:
        """By batch, the expected sum over an outcome's rows. It may be infinite."""
        sums = [(counts[counts > 0] * by_draw[counts > 0]).sum() for counts in self.counts]
        return self.periods * np.array(sums) / self.counts.sum(axis=1)

    def _shortfall(self, by_draw: Floats, seen: Sequence[Any]) -> Floats:
        return self._per_outcome(by_draw) - np.array(seen) / self.counts.sum(axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class TailControl(RowControl):
    """A Pareto tail, in thin layers. What is left to simulate is then bounded.

    `kinks` are the losses at which a cover begins or ends.
    """

    cell: ParetoDistribution
    kinks: Sequence[float] = ()

    @cached_property
    def _knots(self) -> Floats:
        step = self.floor - self.typical or abs(self.floor) or 1.0
        knots = np.unique(np.r_[self.floor + step * _STEPS, self.kinks])
        return knots[(knots >= self.floor) & np.isfinite(knots)]

    @cached_property
    def _shortfalls(self) -> Floats:
        """Layers x batches. The last layer has no end."""
        return np.array(
            [
                self._shortfall(
                    self.cell.stop_loss(low, high),
                    [(rows.clip(low, high) - low).sum() for rows in self.large],
                )
                for low, high in pairwise([*self._knots, math.inf])
            ]
        )

    def missed(self, effect: Effect) -> Floats:
        ends = np.r_[self._knots, 2 * abs(self._knots[-1]) + 1]
        # Rounding error must not count as a slope, since the last layer may be infinite.
        slopes = (np.diff(effect(ends)) / np.diff(ends)).round(12)
        return np.einsum("k,kb->b", slopes[slopes != 0], self._shortfalls[slopes != 0])


@dataclass(frozen=True, eq=False, kw_only=True)
class ScenarioControl(RowControl):
    """The number of rows that reach each scenario's loss, in a cell with no tail."""

    losses: Floats
    # Scenarios x draws.
    chances: Floats

    def missed(self, effect: Effect, counted: Floats | float = 1.0) -> Floats:
        # Roughly what reaching each loss adds to the effect.
        steps = np.r_[min(self.typical, self.floor), self.losses]
        gains = np.diff(effect(steps)) * counted
        seen = [(gains * (rows[:, None] >= self.losses)).sum() for rows in self.large]
        return self._shortfall(np.einsum("s,sd->d", gains, self.chances), seen)

    def missed_in_excess(self, var: float, level: float, median: float) -> Floats:
        # Where a scenario may fill the tail alone, further hits move the VaR and not the excess.
        chance = np.array([self._per_outcome(each).mean() for each in self.chances])
        inside = chance + 4 * np.sqrt(chance.clip(0) / self.counts.sum()) < 1 - level
        return self.missed(self._above(var), inside)

    def missed_in_mean(self, mean: float) -> Floats:
        return self.missed(self._above(mean) if self.passed_on is _identity else self.passed_on)

    def _above(self, threshold: float) -> Effect:
        def excess(losses: Floats) -> Floats:
            return np.r_[0, np.maximum(self.passed_on(losses[1:]) - threshold, 0)]

        return excess


class InfiniteMean:
    """Stands for a control in a cell whose mean is infinite."""

    def missed_in_mean(self, mean: float) -> Floats:
        return np.full(BATCHES, math.inf)

    def missed_in_excess(self, var: float, level: float, median: float) -> Floats:
        return self.missed_in_mean(var)


def typical_row(predictive: Predictive) -> Floats:
    return np.array([_middle_draw(cell, 0.5, len(predictive.draws)) for cell in predictive.cells])


def _middle_draw(cell: CellDistribution, level: float, draws: int) -> float:
    return float(np.median(cell.quantiles(np.full(draws, level), np.arange(draws))))


def one_large_row(typical: Floats, periods: int, cell: int, losses: Floats) -> Floats:
    """Outcomes x rows x cells, all typical but one cell's first row."""
    rows = np.tile(typical, (len(losses), periods, 1))
    rows[:, 0, cell] = losses
    return rows


def make_controls(
    predictive: Predictive, binnings: Sequence[Binning], counts: Ints
) -> dict[int, RowControl]:
    """By cell, for each that has a tail or scenarios."""
    controls: dict[int, RowControl] = {}
    typical, periods = typical_row(predictive), predictive.periods
    for k, (cell, binning) in enumerate(zip(predictive.cells, binnings, strict=True)):

        def covered(losses: Floats, k: int = k) -> Floats:
            return predictive.outcomes(one_large_row(typical, periods, k, losses)).sum(axis=1)

        shared = {
            "counts": counts,
            "periods": periods,
            "typical": typical[k],
            "passed_on": covered if predictive.covers else _identity,
        }
        if isinstance(cell, ParetoDistribution):
            floor = max(
                _middle_draw(cell, 1 - _REMEMBERED / periods, counts.shape[1]), cell.threshold
            )
            layers = [layer for at, layer in predictive.layers if at in (k, None, EVERY)]
            kinks = [
                end for each in layers for end in (each.attachment, each.attachment + each.limit)
            ]
            controls[k] = TailControl(**shared, floor=floor, cell=cell, kinks=kinks)
        elif isinstance(cell, BinnedDistribution) and binning.scenarios:
            losses = np.array([scenario.loss for scenario in binning.scenarios])
            chances = 1 - cell.cdf[:, np.searchsorted(binning.lower, losses) - 1].T
            controls[k] = ScenarioControl(**shared, floor=losses[0], losses=losses, chances=chances)
    return controls
