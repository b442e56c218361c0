"""The total of future events, averaged over sets of parameters.

All the events of one outcome share one set: not knowing a parameter does not average out. So each
set has its own compound total, and it is the totals that are averaged. Cells are independent.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._compound.grid import Grid, log1p
from lossbayes.numerics._compound.panels import Panels, panel_points, refined_edges
from lossbayes.numerics._compound.payout import Payout, product
from lossbayes.numerics._events.families import FAMILIES, PARETO, Pareto
from lossbayes.numerics._events.likelihood import Cell
from lossbayes.numerics._events.posterior import Draws
from lossbayes.numerics._hazards.process import Complexes, annuity
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._compound.law import GridLaw
from lossbayes.risk._compound.paths import Events, blocks, years_that_count

TOLERANCE = 3e-3
_NODES = 8
_MANY_EVENTS = 30
# Sizes are followed to this power of two times the largest seen: with a mean, and without.
_REACH = (40, 100)


class Timing(NamedTuple):
    """The horizon in years, and the force of the discount, which is zero or more."""

    horizon: float
    force: float

    @property
    def annuity(self) -> float:
        return float(annuity(self.force, self.horizon))

    @property
    def years(self) -> float:
        """How many independent years the swings of the rate average over."""
        return self.annuity**2 / float(annuity(2 * self.force, self.horizon))


def survival(cell: Cell, draws: Draws, x: Floats) -> Floats:
    """Each draw's chance that an event exceeds each of these amounts."""
    chances, at = np.empty((len(draws.family), x.size)), np.maximum(x.ravel(), cell.threshold)
    for family in np.unique(draws.family).tolist():
        rows = draws.family == family
        sizes = cell.family(family, draws.scale[rows], draws.shape[rows])
        with np.errstate(over="ignore"):
            chances[rows] = np.exp(sizes.log_survival(at))
    return chances.reshape(-1, *x.shape)


def draw_sizes(threshold: float, draws: Draws, rows: Ints, logs: Floats) -> Floats:
    """The size that has each of these log survivals, under the draw in `rows`."""
    sizes, families = np.empty(len(rows)), draws.family[rows]
    for k, family in enumerate(FAMILIES):
        own = rows[families == k]
        with np.errstate(over="ignore"):
            fitted = family(threshold, draws.scale[own], draws.shape[own])
            sizes[families == k] = fitted.size_at(logs[families == k])
    return sizes


def draw_rates(draws: Draws, rows: Ints, years: Floats | float, rng: np.random.Generator) -> Floats:
    """The mean rate over so many years, whose own rates vary by the dispersion."""
    shapes = years / np.maximum(draws.dispersion[rows], 1e-9) ** 2
    return draws.rate[rows] * rng.gamma(shapes, 1 / shapes)


def draw_events(
    cells: Sequence[Cell],
    chosen: Sequence[tuple[Draws, Ints]],
    timing: Timing,
    rng: np.random.Generator,
) -> Iterator[Events]:
    """The events of outcomes that each have one row of each cell's draws."""
    span = float(years_that_count(timing.force, timing.horizon))
    for k, (cell, (draws, rows)) in enumerate(zip(cells, chosen, strict=True)):
        for outcome in blocks(rng.poisson(draw_rates(draws, rows, timing.years, rng) * span)):
            size = len(outcome)
            sizes = draw_sizes(
                cell.threshold, draws, rows[outcome], -rng.standard_exponential(size)
            )
            factors = np.exp(-timing.force * span * rng.random(size)) if timing.force else 1.0
            yield Events(outcome, np.full(size, k), sizes, np.broadcast_to(factors, size))


class CellTotals:
    """One cell's compound total under each of its `draws`."""

    def __init__(
        self, cell: Cell, draws: Draws, payout: Payout, timing: Timing, no_mean: bool
    ) -> None:
        self.cell, self.draws, self.payout, self.timing = cell, draws, payout, timing
        self.no_mean = no_mean
        self._sums: dict[Grid, Complexes] = {}

    @cached_property
    def _panels(self) -> list[tuple[Ints, Panels]]:
        """The draws in parts that fit the processor's cache, each with its survival functions."""
        cell, draws = self.cell, self.draws
        top = math.log2(max([cell.losses.max(), *cell.scenarios[:, 0]]) / cell.median_excess)
        powers = np.arange(-14, top + _REACH[self.no_mean])
        edges = np.append([0, cell.threshold], cell.threshold + cell.median_excess * 2.0**powers)
        some = draws.take(np.argsort(draws.shape)[:: 1 + len(draws.shape) // 24])
        edges = refined_edges(partial(survival, cell, some), np.unique(edges), _NODES, 1e-4)
        parts = np.array_split(np.arange(len(draws.rate)), 1 + len(draws.rate) // 64)
        values = (survival(cell, draws.take(rows), panel_points(edges, _NODES)) for rows in parts)
        # With a shape near 1, much of the mean lies beyond any panel.
        beyond, far = np.zeros(len(draws.rate)), (draws.family == PARETO) & ~draws.no_mean
        beyond[far] = Pareto(cell.threshold, draws.scale[far], draws.shape[far]).excess(edges[-1])
        each = zip(parts, values, strict=True)
        return [(rows, Panels(edges, v, beyond[rows])) for rows, v in each]

    @cached_property
    def means(self) -> Floats:
        if self.no_mean and not self.payout.bounded:
            return np.full(len(self.draws.rate), np.inf)
        areas = [self.payout.areas(panels.areas, np.zeros(1))[:, 0] for _, panels in self._panels]
        return np.concatenate(areas) * self.draws.rate * self.timing.annuity

    @cached_property
    def zero_probabilities(self) -> Floats:
        least = self.payout.inverse(np.zeros(1))
        paying = survival(self.cell, self.draws, least)[:, 0] if least[0] < np.inf else 0.0
        counts = product(self.draws.rate * paying, self.timing.horizon)
        shapes = self.timing.years / np.maximum(self.draws.dispersion, 1e-9) ** 2
        return np.exp(-shapes * np.log1p(counts / shapes))

    def logs(self, grid: Grid) -> Iterator[tuple[Ints, Complexes]]:
        """The log transform of each draw's total, in parts."""
        timing, draws = self.timing, self.draws

        def counts(on: Grid, rows: Ints, panels: Panels) -> Floats:
            areas = self.payout.areas(panels.areas, on.edges(timing.force * timing.horizon))
            return on.discounted(areas, timing.force, timing.horizon)[0] * draws.rate[rows, None]

        for rows, panels in self._panels:
            logs = grid.exponent(counts(grid, rows, panels))
            if np.median(draws.rate) * timing.annuity > _MANY_EVENTS:
                logs += grid.sharpening(counts(grid.magnified, rows, panels))
            varies = draws.dispersion[rows] > 0
            shapes = timing.years / draws.dispersion[rows][varies, None] ** 2
            logs[varies] = -shapes * log1p(logs[varies] * (-1 / shapes))
            yield rows, logs

    @cached_property
    def weights(self) -> Floats:
        """Batches x families x draws."""
        draws = self.draws
        weights = np.zeros((draws.batch.max() + 1, len(FAMILIES), len(draws.rate)))
        weights[draws.batch, draws.family, np.arange(len(draws.rate))] = draws.weight
        return weights

    def complements(self, grid: Grid) -> Complexes:
        """Batches x families: the weighted sum of the transforms less one."""
        if grid not in self._sums:
            flat = self.weights.reshape(-1, self.weights.shape[-1])
            sums = np.zeros((len(flat), 2 * grid.size + 2))
            for rows, logs in self.logs(grid):
                used = flat[:, rows].any(axis=1)
                # With many events, the transform is all but zero at most frequencies.
                transforms = np.exp(logs, out=np.zeros_like(logs), where=logs.real > -30)
                sums[used] += flat[used][:, rows] @ (transforms - 1).view(float)
            self._sums[grid] = sums.view(complex).reshape(*self.weights.shape[:2], -1)
        return self._sums[grid]


class Part(NamedTuple):
    """A cell's totals, with the probability of each family."""

    totals: CellTotals
    probabilities: Floats

    def average(self, sums: np.ndarray) -> np.ndarray:
        """From weighted sums by batch and family, each batch's estimate of the mean."""
        sums = np.einsum("bf...,f->b...", sums, self.probabilities)
        shares, whole = self.totals.weights.sum(axis=2) @ self.probabilities, sums.sum(axis=0)
        return whole + len(sums) * (sums - np.multiply.outer(shares, whole))

    @property
    def means(self) -> Floats:
        totals = self.totals
        if np.isinf(totals.means).any():
            return np.full(len(totals.weights), np.inf)
        return self.average(totals.weights @ totals.means)


class EventsLaw(GridLaw):
    """The sum of the `parts`. Laws with one `scale` and `unit` share their grids."""

    sizes = tuple(2**power for power in range(9, 16))
    damping = 14.0

    def __init__(self, parts: Sequence[Part], scale: float, unit: float) -> None:
        super().__init__(TOLERANCE)
        self.parts, self._grid_terms = parts, (scale, unit)

    @property
    def _scale(self) -> float:
        return self._grid_terms[0]

    @property
    def _unit(self) -> float:
        return self._grid_terms[1]

    @cached_property
    def means(self) -> Floats:
        return np.array([part.means.mean() for part in self.parts])

    @property
    def mean(self) -> float:
        return float(self.means.sum())

    @cached_property
    def zero_probability(self) -> float:
        each = (p.average(p.totals.weights @ (1 - p.totals.zero_probabilities)) for p in self.parts)
        return math.prod(max(1 - float(chances.mean()), 0.0) for chances in each)

    def parts_below(self, level: float) -> Floats:
        if not self._at(level):
            return np.zeros(len(self.parts))
        _, _, chances, amounts = self._joint(level)
        # The grid's own quantile keeps the parts true to the probability that they stand for.
        reached = np.maximum.accumulate(np.cumsum(chances))
        return np.array([np.interp(level, reached, np.cumsum(each)) for each in amounts])

    def parts_at(self, level: float) -> Floats:
        """Each cell's mean loss in the outcomes whose total is at a quantile."""
        if not self._at(level):
            return np.zeros(len(self.parts))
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
        at = self._at(level)
        grid = next(self._checked(np.array([at]), self.sizes[0]))[0].fine.grid
        grid = max((g for g in self._curves if g.width == grid.width), key=lambda g: g.size)
        own = np.array([p.average(p.totals.complements(grid)).mean(axis=0) for p in self.parts])

        def chances(complement: Complexes) -> Floats:
            return -np.diff(grid.survival(complement), prepend=1.0)

        amounts = []
        for k in range(len(own)):
            others = chances(np.prod(1 + np.delete(own, k, axis=0), axis=0) - 1)
            weighed = chances(own[k]) * np.arange(grid.size) * grid.step
            both = np.fft.rfft(others, 2 * grid.size) * np.fft.rfft(weighed, 2 * grid.size)
            amounts.append(np.fft.irfft(both)[: grid.size])
        return at, at / grid.step, chances(np.prod(1 + own, axis=0) - 1), np.array(amounts)

    def _on_grid(self, grid: Grid) -> tuple[Floats, Floats]:
        transform = math.prod(1 + p.average(p.totals.complements(grid)) for p in self.parts)
        return grid.survival(np.asarray(transform) - 1), np.sum([p.means for p in self.parts], 0)
