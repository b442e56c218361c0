"""The total of future events, averaged over sets of parameters.

All the events of one outcome share one set: not knowing a parameter does not average out. So each
set has its own compound total, and it is the totals that are averaged.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._compound.curve import STANDARD_ERRORS
from lossbayes.numerics._compound.grid import Grid
from lossbayes.numerics._compound.panels import Panels, panel_points, refined_edges
from lossbayes.numerics._compound.payout import product
from lossbayes.numerics._events.severity import Severity
from lossbayes.numerics._events.sharing import Mixture
from lossbayes.numerics._hazards.process import Complexes, log1p
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._compound.law import GridLaw
from lossbayes.risk._events.outlook import Stream

TOLERANCE = 3e-3
_NODES = 8
_MANY_EVENTS = 30
# Sizes are followed to this power of two times the largest seen: with a mean, and without.
_REACH = (40, 100)
_BENT_REACH = 20
# The most complex numbers that a memo holds.
_MOST_KEPT = 20_000_000
Memo = dict[Grid, list[tuple[Ints, Complexes]]]


class Sizes:
    """A stream's survival functions, ready to be integrated under any payout."""

    def __init__(self, stream: Stream, severity: Severity, no_mean: bool) -> None:
        self.stream, self.draws, self.severity, self.no_mean = (
            stream,
            stream.draws,
            severity,
            no_mean,
        )

    @cached_property
    def panels(self) -> list[tuple[Ints, Panels]]:
        """The draws in parts that fit the processor's cache, each with its survival functions."""
        severity, draws = self.severity, self.draws
        reach = _BENT_REACH if draws.bent.all() else _REACH[self.no_mean]
        top = math.log2(severity.largest / severity.typical) + reach
        if draws.bent.any():
            top = max(top, math.log2(draws.bend[draws.bent].max() / severity.typical) + 14)
        above = severity.splice + severity.typical * 2.0 ** np.arange(
            -14 + 11 * severity.has_body, top
        )
        edges = np.unique(np.concatenate([[0], severity.knots, above]))
        some = draws.take(np.argsort(draws.shape)[:: 1 + len(draws.shape) // 24])
        # The kinks at the bends lie apart in every draw, and are too slight to be worth a panel.
        some = some._replace(bend=None)
        edges = refined_edges(partial(severity.survival, some), edges, _NODES, 1e-4)
        values = severity.survival(draws, panel_points(edges, _NODES))
        # With a shape near 1, much of the mean lies beyond any panel.
        beyond = severity.mean_beyond(draws, edges[-1])
        parts = np.array_split(np.arange(len(draws.rate)), 1 + len(draws.rate) // 64)
        return [(rows, Panels(edges, values[rows], beyond[rows])) for rows in parts]


class StreamTotals:
    """A stream's compound total under each of its draws."""

    def __init__(self, sizes: Sizes, payouts: Mixture) -> None:
        self.sizes, (self.cell, period, self.draws) = sizes, sizes.stream
        self.timing = period.timing
        self.payouts = [(chance, payout.times(period.factor)) for chance, payout in payouts]

    @cached_property
    def means(self) -> Floats:
        if self.sizes.no_mean and not all(payout.bounded for _, payout in self.payouts):
            return np.full(len(self.draws.rate), np.inf)
        areas = [self._areas(panels, np.zeros(1))[:, 0] for _, panels in self.sizes.panels]
        return np.concatenate(areas) * self.draws.rate * self.timing.annuity

    @cached_property
    def zero_probabilities(self) -> Floats:
        paying = np.zeros(len(self.draws.rate))
        for chance, payout in self.payouts:
            if (least := payout.inverse(np.zeros(1)))[0] < np.inf:
                paying += chance * self.sizes.severity.survival(self.draws, least)[:, 0]
        counts = product(self.draws.rate * paying, self.timing.horizon)
        shapes = self.timing.years / np.maximum(self.draws.dispersion, 1e-9) ** 2
        return np.exp(-shapes * np.log1p(counts / shapes))

    def logs(self, grid: Grid) -> Iterator[tuple[Ints, Complexes]]:
        """The log transform of each draw's total, in parts."""
        timing, draws = self.timing, self.draws
        many = np.median(draws.rate) * timing.annuity > _MANY_EVENTS
        for rows, panels in self.sizes.panels:
            logs = grid.exponent(self._counts(grid, rows, panels))
            if many:
                logs += grid.sharpening(self._counts(grid.magnified, rows, panels))
            varies = draws.dispersion[rows] > 0
            shapes = timing.years / draws.dispersion[rows][varies, None] ** 2
            logs[varies] = -shapes * log1p(logs[varies] * (-1 / shapes))
            yield rows, logs

    def slopes(self, grid: Grid) -> Iterator[Complexes]:
        """In the same parts: the transform of x f(x) over that of f(x), the total's density."""
        for rows, panels in self.sizes.panels:
            counts = self._counts(grid, rows, panels)
            # Each point's losses times their amount, summed from the far end of the grid.
            amounts = -np.diff(counts, axis=1) * np.arange(1, grid.size) * grid.step
            beyond = np.pad(np.cumsum(amounts[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
            spread = self.draws.dispersion[rows, None] ** 2 / self.timing.years
            yield (grid.exponent(beyond) + beyond[:, :1]) / (1 - spread * grid.exponent(counts))

    def _areas(self, panels: Panels, edges: Floats) -> Floats:
        (chance, payout), *others = self.payouts
        areas = payout.areas(panels.areas, edges)
        if chance == 1:
            return areas
        return sum((c * p.areas(panels.areas, edges) for c, p in others), chance * areas)

    def _counts(self, grid: Grid, rows: Ints, panels: Panels) -> Floats:
        """The events that are expected to exceed each cell of the grid."""
        horizon, force = self.timing
        areas = self._areas(panels, grid.edges(force * horizon))
        return grid.discounted(areas, force, horizon)[0] * self.draws.rate[rows, None]


class Totals:
    """The sum of some streams, whose draws go together row by row.

    `kinds` sorts the draws into sets that can be weighed anew, such as their families. `memo`
    keeps each draw's transforms, for totals that differ from this one only in their weights.
    """

    def __init__(
        self, streams: Sequence[StreamTotals], kinds: Ints, count: int, memo: Memo | None = None
    ) -> None:
        self.streams, draws, self._memo = streams, streams[0].draws, memo
        # Batches x kinds x draws.
        self.weights = np.zeros((draws.batch.max() + 1, count, len(kinds)))
        self.weights[draws.batch, kinds, np.arange(len(kinds))] = draws.weight
        self._sums: dict[Grid, Complexes] = {}

    @cached_property
    def means(self) -> dict[int, Floats]:
        """Each cell's, by draw."""
        means: dict[int, Floats] = {}
        for stream in self.streams:
            means[stream.cell] = means.get(stream.cell, 0.0) + stream.means
        return means

    @cached_property
    def zero_probabilities(self) -> Floats:
        return np.prod([stream.zero_probabilities for stream in self.streams], axis=0)

    def logs(self, grid: Grid) -> Iterator[tuple[Ints, Complexes]]:
        for parts in zip(*(stream.logs(grid) for stream in self.streams), strict=True):
            yield parts[0][0], sum((logs for _, logs in parts[1:]), parts[0][1])

    def complements(self, grid: Grid) -> Complexes:
        """Batches x kinds: the weighted sum of the transforms less one."""
        if grid not in self._sums:
            flat = self.weights.reshape(-1, self.weights.shape[-1])
            sums = np.zeros((len(flat), 2 * grid.size + 2))
            for rows, complements in self._by_draw(grid):
                used = flat[:, rows].any(axis=1)
                sums[used] += flat[used][:, rows] @ complements.view(float)
            self._sums[grid] = sums.view(complex).reshape(*self.weights.shape[:2], -1)
        return self._sums[grid]

    def _by_draw(self, grid: Grid) -> Iterable[tuple[Ints, Complexes]]:
        # With many events, the transform is all but zero at most frequencies.
        found = (
            (rows, np.exp(logs, out=np.zeros_like(logs), where=logs.real > -30) - 1)
            for rows, logs in self.logs(grid)
        )
        if (memo := self._memo) is None:
            return found
        if self.weights.shape[-1] * sum(each.size for each in {*memo, grid}) <= _MOST_KEPT:
            memo[grid] = memo.get(grid) or list(found)
        return memo.get(grid, found)


class Part(NamedTuple):
    """Totals that are independent of those of any other part, with each kind's probability."""

    totals: Totals
    probabilities: Floats

    def average(self, sums: np.ndarray) -> np.ndarray:
        """From weighted sums by batch and kind, each batch's estimate of the mean."""
        sums = np.einsum("bf...,f->b...", sums, self.probabilities)
        shares, whole = self.totals.weights.sum(axis=2) @ self.probabilities, sums.sum(axis=0)
        return whole + len(sums) * (sums - np.multiply.outer(shares, whole))

    @property
    def means(self) -> list[Floats]:
        """Each cell's, by batch."""
        weights = self.totals.weights
        return [
            np.full(len(weights), np.inf) if np.isinf(each).any() else self.average(weights @ each)
            for each in self.totals.means.values()
        ]

    def amounts(self, grid: Grid, chances: Floats) -> list[Floats]:
        """At each point of the grid, each cell's mean loss times the point's chance."""
        totals = self.totals
        if len(totals.means) == 1:
            return [chances * np.arange(grid.size) * grid.step]
        weights = self.probabilities @ totals.weights.sum(axis=0)
        sums = {cell: np.zeros(grid.size + 1, complex) for cell in totals.means}
        slopes = [stream.slopes(grid) for stream in totals.streams]
        for rows, logs in totals.logs(grid):
            transforms = weights[rows, None] * np.exp(logs)
            for stream, own in zip(totals.streams, slopes, strict=True):
                sums[stream.cell] += np.sum(transforms * next(own), axis=0)
        return [-np.diff(grid.survival(each), prepend=0.0) for each in sums.values()]


class EventsLaw(GridLaw):
    """The sum of the `parts`. Laws with one `scale` and `unit` share their grids.

    Where events are shared, `splitting` has each cell's share of each source, in the source's row.
    """

    sizes = tuple(2**power for power in range(9, 16))
    standard_errors = STANDARD_ERRORS
    damping = 14.0

    def __init__(
        self, parts: Sequence[Part], scale: float, unit: float, splitting: Floats | None = None
    ) -> None:
        super().__init__(TOLERANCE)
        self.parts, self._grid_terms, self._splitting = parts, (scale, unit), splitting

    @property
    def _scale(self) -> float:
        return self._grid_terms[0]

    @property
    def _unit(self) -> float:
        return self._grid_terms[1]

    @cached_property
    def means(self) -> Floats:
        return self._by_cell(np.array([m.mean() for part in self.parts for m in part.means]))

    @property
    def mean(self) -> float:
        return float(self.means.sum())

    @cached_property
    def zero_probability(self) -> float:
        each = (p.average(p.totals.weights @ (1 - p.totals.zero_probabilities)) for p in self.parts)
        return math.prod(max(1 - float(chances.mean()), 0.0) for chances in each)

    def parts_below(self, level: float) -> Floats:
        if not self.at(level):
            return np.zeros(len(self.means))
        _, _, chances, amounts = self._joint(level)
        # The grid's own quantile keeps the parts true to the probability that they stand for.
        reached = np.maximum.accumulate(np.cumsum(chances))
        return np.array([np.interp(level, reached, np.cumsum(each)) for each in amounts])

    def parts_at(self, level: float) -> Floats:
        """Each cell's mean loss in the outcomes whose total is at a quantile."""
        if not self.at(level):
            return np.zeros(len(self.means))
        at, place, _, amounts = self._joint(level)
        near = amounts[:, max(int(place) - 1, 0) : int(place) + 3].sum(axis=1).clip(1e-300)
        return at * near / near.sum()

    def tail_contributions(self, level: float) -> tuple[Floats, float]:
        levels = np.array([level])
        parts = (self.means - self.parts_below(level)).clip(0) / (1 - level)
        if not 0 < parts.sum() < math.inf:
            return parts, 0.0
        ratio = self.tail_mean(levels, self.quantile(levels))[0][0] / parts.sum()
        return parts * ratio, abs(ratio - 1)

    def _joint(self, level: float) -> tuple[float, float, Floats, Floats]:
        """A quantile and its place on a grid, each point's chance, and each cell's mean there."""
        at = self.at(level)
        grid = next(self._checked(np.array([at]), self.sizes[0]))[0].fine.grid
        grid = max((g for g in self._curves if g.width == grid.width), key=lambda g: g.size)
        own = np.array([p.average(p.totals.complements(grid)).mean(axis=0) for p in self.parts])

        def chances(complement: Complexes) -> Floats:
            return -np.diff(grid.survival(complement), prepend=1.0)

        amounts = []
        for k, part in enumerate(self.parts):
            others = chances(np.prod(1 + np.delete(own, k, axis=0), axis=0) - 1)
            for weighed in part.amounts(grid, chances(own[k])):
                both = np.fft.rfft(others, 2 * grid.size) * np.fft.rfft(weighed, 2 * grid.size)
                amounts.append(np.fft.irfft(both)[: grid.size])
        return (
            at,
            at / grid.step,
            chances(np.prod(1 + own, axis=0) - 1),
            self._by_cell(np.array(amounts)),
        )

    def _by_cell(self, by_source: Floats) -> Floats:
        if self._splitting is None:
            return by_source
        return np.asarray(product(self._splitting.T, by_source.T[..., None, :]).sum(axis=-1).T)

    def _on_grid(self, grid: Grid) -> tuple[Floats, Floats]:
        transform = math.prod(1 + p.average(p.totals.complements(grid)) for p in self.parts)
        means = np.sum([each for part in self.parts for each in part.means], axis=0)
        return grid.survival(np.asarray(transform) - 1), means
