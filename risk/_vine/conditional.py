"""The predictive distribution given that some cells lie in given ranges.

The cells are drawn one by one, outward from one that has a condition, each within its range and
given those before it. An outcome's weight is the product of the ranges' conditional chances, so its
mean under a draw is that draw's probability of the condition. Nothing is filtered out.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._margins.pareto import ParetoDistribution
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import BinnedLikelihood, RowGroup
from lossbayes.numerics._vine.kernel import evaluate
from lossbayes.numerics._vine.program import TRUNCATED, TRUNCATED_ABOVE
from lossbayes.risk._vine.predictive import ROWS_AT_ONCE, CellDistribution, Predictive, Weighted

_LAST_UNIFORM = 1 - 2.0**-53
# A smaller chance, taken from 1, has too few digits left.
_LEAST_CHANCE = 1e-14
# An exact value that is no atom stands for a range of this relative width.
_WIDTH = 1e-4
_ENOUGH_CHANCE, _WIDEST = 1e-11, 0.1
# In this share of outcomes one number u has 1 - u raised to this power. That reaches far enough
# into a Pareto tail to keep the variance of a mean finite.
_STRETCHED, _POWER = 0.3, 6.0
_PILOT_DRAWS, _PILOT_OUTCOMES, _PILOT_ROUNDS = 8, 500, 6
_MOST_STARTS = 3
_RARE = 1e-4
_FEWEST_EFFECTIVE = 200
_DRAW_PILOT_OUTCOMES = 64
_POOL_PER_ROW, _POOL = 4, (200_000, 4_000_000)


class Range(NamedTuple):
    """A cell's loss lies between these, or at either."""

    low: float
    high: float


def _chance_below(cell: CellDistribution, loss: float, size: int, or_equal: bool) -> Floats:
    """For each draw; below a tail, by bisection on the quantiles."""
    if math.isinf(loss):
        return np.full(size, float(loss > 0))
    if isinstance(cell, ParetoDistribution) and cell.threshold < loss < cell.body.cap:
        return 1 - cell.chance_above(loss)
    low, high, draws = np.zeros(size), np.ones(size), np.arange(size)
    for _ in range(54):
        middle = (low + high) / 2
        losses = cell.quantiles(np.minimum(middle, _LAST_UNIFORM), draws)
        below = losses <= loss if or_equal else losses < loss
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.where(high == 1, 1, low)


class Box(NamedTuple):
    """The uniforms at which a cell meets its condition, by draw."""

    low: Floats
    high: Floats
    # Whether the condition is an exact value that has a density, and no probability of its own.
    is_point: bool

    @classmethod
    def of(cls, cell: CellDistribution, bounds: Range, draws: int) -> Box:
        def between(low: float, high: float) -> tuple[Floats, Floats]:
            ends = _chance_below(cell, low, draws, False), _chance_below(cell, high, draws, True)
            return ends[0], np.where(ends[1] - ends[0] < _LEAST_CHANCE, *ends)

        low, high = between(*bounds)
        if bounds.low < bounds.high or (high - low).mean() > 1e-11:
            return cls(low, high, False)
        spread = np.ptp(cell.quantiles(np.array([0.001, 0.999]), np.zeros(2, np.int64)))
        width = _WIDTH * (min(abs(bounds.low), abs(bounds.low) / 100 + spread) or spread)
        if isinstance(cell, ParetoDistribution) and cell.threshold < bounds.low < cell.body.cap:
            # Far in a tail, so narrow a range would hold too little chance to compute with.
            share = _ENOUGH_CHANCE / max(cell.chance_above(bounds.low).mean(), 1e-300)
            width = max(width, min(share, _WIDEST) * (bounds.low - cell.threshold))
        return cls(*between(bounds.low - width, bounds.low + width), True)

    @property
    def chances(self) -> Floats:
        return self.high - self.low


def effective_size(weights: Floats) -> float:
    """How many equal weights would carry as much information."""
    largest = weights.max(initial=0)
    return (
        float((weights / largest).sum() ** 2 / ((weights / largest) ** 2).sum()) if largest else 0.0
    )


def _likelihood(bins: Ints, order: Sequence[int]) -> BinnedLikelihood:
    """A cell with no condition is a missing value, whose bin has no lower edge."""
    measures = tuple(np.where(bins[0] < 0, TRUNCATED_ABOVE, TRUNCATED).tolist())
    return BinnedLikelihood(bins, [RowGroup(slice(None), measures, tuple(order))])


class Resampled(NamedTuple):
    """Draws picked from many more for making a condition likely."""

    # Which of the many each is, and the weight that undoes its being favoured.
    sources: Ints
    weights: Floats


def resample(
    cells: Sequence[CellDistribution], conditions: Mapping[int, Range], many: int, count: int
) -> Resampled:
    chances = [Box.of(cells[k], bounds, many).chances for k, bounds in conditions.items()]
    # Dependent cells meet their conditions together more often than the product says.
    favour = np.prod(chances, axis=0) ** (len(conditions) ** -0.5)
    sources = _spread_by(favour, count)
    return Resampled(sources, favour.mean() / favour[sources])


class _Route(NamedTuple):
    """The order of the cells, and how far each one's normal score is moved toward the condition."""

    likelihood: BinnedLikelihood
    shift: Floats

    def moved(self, numbers: Floats) -> tuple[Floats, Floats]:
        """The numbers after the shift, and the weights that undo it."""
        cells = np.flatnonzero(self.shift)
        scores, shift, moved = special.ndtri(numbers[:, cells]), self.shift[cells], numbers.copy()
        moved[:, cells] = special.ndtr(scores + shift).clip(1e-300, _LAST_UNIFORM)
        return moved, np.exp(-(shift * (scores + shift / 2)).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Conditional(Predictive):
    """The conditions hold, by cell, in the first row of each outcome."""

    conditions: Mapping[int, Range] = field(default_factory=dict)
    resampled: Resampled | None = None

    @property
    def is_one_plain_row(self) -> bool:
        return False

    def is_unbounded(self, cell: int) -> bool:
        bounded = cell in self.conditions and self.conditions[cell].high < math.inf
        return self.periods > 1 or not bounded

    @cached_property
    def boxes(self) -> dict[int, Box]:
        size = len(self.draws)
        return {k: Box.of(self.cells[k], bounds, size) for k, bounds in self.conditions.items()}

    @cached_property
    def _edges(self) -> Floats:
        """Draws x cells x the two ends."""
        edges = np.tile([0.0, 1.0], (len(self.draws), len(self.cells), 1))
        for cell, box in self.boxes.items():
            edges[:, cell] = np.transpose([box.low, box.high])
        return edges

    @cached_property
    def _represented(self) -> Floats:
        return np.ones(len(self.draws)) if self.resampled is None else self.resampled.weights

    @property
    def is_rare(self) -> bool:
        is_point = any(box.is_point for box in self.boxes.values())
        return bool(self.draw_weights.mean() < _RARE and not is_point)

    @property
    def effective_draws(self) -> float:
        """How many equally likely draws would carry as much information, given the condition."""
        if self.resampled is None:
            return effective_size(self.draw_weights)
        return effective_size(np.bincount(self.resampled.sources, self.draw_weights))

    @cached_property
    def _apart(self) -> Floats:
        """Each draw's probability of the condition, if the cells were independent."""
        return np.diff(self._edges)[..., 0].prod(axis=1) * self._represented

    def _first_row(self, likelihood: BinnedLikelihood, numbers: Floats, draw: int) -> Weighted:
        if not self._apart[draw]:
            return Weighted(numbers, np.zeros(len(numbers)))
        (low, high), numbers = self._edges[draw].T, np.ascontiguousarray(numbers)
        at = self.draws[draw]._replace(cdf=np.column_stack([low, high, np.ones(len(low))]))
        (program,) = likelihood.programs(at, with_outputs=True)
        logs, positions = evaluate(*program, numbers, at.rho, at.nu, likelihood.bins, at.cdf)
        # Unlike clip, these also replace the NaN of a row that has no chance.
        uniforms = np.fmin(np.fmax(low + positions * (high - low), 1e-300), _LAST_UNIFORM)
        return Weighted(uniforms, np.fmax(np.exp(logs), 0) * self._represented[draw])

    @cached_property
    def _route(self) -> _Route:
        """Try starting from the rarest conditions, in both directions, and keep the best."""
        cells = len(self.cells)
        bins = np.full((ROWS_AT_ONCE, cells), -1)
        bins[:, list(self.conditions)] = 1
        rarest = sorted(self.boxes, key=lambda cell: self.boxes[cell].chances.mean())
        orders = []
        for start in rarest[:_MOST_STARTS]:
            left, right = range(start - 1, -1, -1), range(start + 1, cells)
            orders += [(start, *right, *left), (start, *left, *right)]
        if len(self.conditions) == 1:
            return _Route(_likelihood(bins, orders[0]), np.zeros(cells))
        tried = [self._steered(bins, order) for order in dict.fromkeys(orders)]
        return max(tried, key=lambda each: each[0])[1]

    def _steered(self, bins: Ints, order: Sequence[int]) -> tuple[float, _Route]:
        """Move the cells before the last condition toward where the weights are large."""
        route = _Route(_likelihood(bins, order), np.zeros(len(order)))
        steered = list(order[: max(map(order.index, self.conditions))])
        rng, best = np.random.default_rng(0), (0.0, route)
        draws = _spread_by(self._apart, _PILOT_DRAWS)
        for _ in range(_PILOT_ROUNDS):
            numbers, weights = route.moved(
                open_uniforms(rng, (len(draws) * _PILOT_OUTCOMES, len(order)))
            )
            parts = zip(np.split(numbers, len(draws)), draws, strict=True)
            found = weights.reshape(len(draws), -1) * [
                self._first_row(route.likelihood, *part).factors for part in parts
            ]
            if not found.any():
                break
            found = (found / np.maximum(found.sum(axis=1, keepdims=True), 1e-300)).ravel()
            best = max(best, (effective_size(found), route), key=lambda each: each[0])
            # A few weights would point the way badly, so flatten them until there are enough.
            for _ in range(12):
                found = found if effective_size(found) >= _FEWEST_EFFECTIVE else np.sqrt(found)
            shift = np.zeros(len(order))
            shift[steered] = np.average(special.ndtri(numbers[:, steered]), 0, found)
            route = route._replace(shift=np.where(np.abs(shift) > 0.15, shift, 0))
        return best

    @cached_property
    def draw_weights(self) -> Floats:
        """Each draw's probability of the condition; a rough one if several cells have one."""
        if len(self.conditions) == 1:
            return self._apart
        rng = np.random.default_rng(0)
        numbers, weights = self._route.moved(
            open_uniforms(rng, (_DRAW_PILOT_OUTCOMES, len(self.cells)))
        )
        found = (
            self._first_row(self._route.likelihood, numbers, draw)
            for draw in range(len(self.draws))
        )
        return np.array([np.mean(weights * each.factors) for each in found])

    def allocate(self, counts: Ints) -> tuple[Ints, Floats]:
        """Most outcomes go to the draws that make the condition likely, and some to every draw."""
        used = np.flatnonzero(counts)
        shares = counts[used] * (self.draw_weights[used] + 1e-300)
        spare = counts.sum() - len(used)
        ends = np.round(spare * shares.cumsum() / shares.sum()).astype(np.int64)
        taken = np.zeros_like(counts)
        taken[used] = 1 + np.diff(ends, prepend=0)
        return taken, counts / np.maximum(taken, 1)

    def numbers(self, outcomes: int, rng: np.random.Generator) -> Weighted:
        numbers = open_uniforms(rng, (outcomes, self.periods * len(self.cells)))
        chosen = np.flatnonzero(rng.random(outcomes) < _STRETCHED)
        places = chosen, rng.integers(numbers.shape[1], size=len(chosen))
        numbers[places] = np.minimum(1 - numbers[places] ** _POWER, _LAST_UNIFORM)
        stretched = ((1 - numbers) ** (1 / _POWER - 1)).mean(axis=1) / _POWER
        numbers = np.maximum(numbers, 1e-300).reshape(outcomes, self.periods, -1)
        numbers[:, 0], weights = self._route.moved(numbers[:, 0])
        return Weighted(numbers, weights / (1 - _STRETCHED + _STRETCHED * stretched))

    def uniforms(self, numbers: Floats, draw: int) -> Weighted:
        first, weights = self._first_row(self._route.likelihood, numbers[:, 0], draw)
        rest = numbers[:, 1:]
        if self.periods > 1:
            rest = super().uniforms(rest, draw).values
        return Weighted(np.concatenate([first[:, None], rest], axis=1), weights)

    def rows(self, uniforms: Floats, draws: Ints) -> Floats:
        rows = super().rows(uniforms, draws)
        for cell, bounds in self.conditions.items():
            rows[:, 0, cell] = rows[:, 0, cell].clip(*bounds)
        return rows

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        """Resampled by weight from a larger simulation, so some outcomes repeat."""
        pool = max(int(np.clip(_POOL_PER_ROW * size, *_POOL)) // self.periods, size)
        pooled = self.simulate(np.full(len(self.draws), -(-pool // len(self.draws))), rng)
        return pooled.values[rng.permutation(_spread_by(pooled.factors, size, rng.random()))]

    def representative_draws(self, count: int) -> Ints:
        return _spread_by(self.draw_weights, count)


def _spread_by(weights: Floats, count: int, start: float = 0.5) -> Ints:
    """Systematic resampling."""
    sums = weights.cumsum()
    return np.searchsorted(sums, (np.arange(count) + start) / count * sums[-1], side="right").clip(
        max=len(sums) - 1
    )
