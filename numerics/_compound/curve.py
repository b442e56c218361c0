"""A total's survival function on one grid, and its errors as coarser grids show them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import ndimage

from lossbayes.numerics._compound.grid import Grid
from lossbayes.numerics._types import Floats

# A total that misses an atom only by rounding counts as on it.
_BELOW = 1e-12
# If an error falls as sqrt(step), it is 2.4 times the change seen on halving the step.
_SAFETY = 3.0
STANDARD_ERRORS = 2.5


class Curve:
    """The mean survival in each cell of a grid, and the total's mean, each by batch of draws.

    Multiples of `unit`, if it is not zero, may have a probability of their own.
    """

    def __init__(self, grid: Grid, batches: Floats, means: Floats, unit: float) -> None:
        self.grid, self.batches, self.means, self.unit = grid, batches, means, unit
        self.cells, self.mean = batches.mean(axis=0), float(means.mean())
        self.edges = (grid.start + np.arange(grid.size + 1)) * grid.step

    @cached_property
    def nodes(self) -> tuple[Floats, Floats]:
        """Totals, and the chance of exceeding each. It is linear between them."""
        grid, cells = self.grid, self.cells
        x = self.edges[:-1] + grid.step / 2
        if self.unit < 4 * grid.step:
            return x, cells
        stride = min(round(self.unit / grid.step), 2**60)
        at = np.arange(-grid.start % stride, grid.size - 1, stride)
        at = at[at > 1]
        # The cells either side of an atom say where the curve meets it.
        left, right = (3 * cells[at - 1] - cells[at - 2]) / 2, (3 * cells[at] - cells[at + 1]) / 2
        places = np.column_stack([self.edges[at] * (1 - f * _BELOW) for f in (2, 1)]).ravel()
        heights = np.column_stack([left, right]).ravel()
        return np.insert(x, at.repeat(2), places), np.insert(cells, at.repeat(2), heights)

    def survival(self, x: Floats) -> Floats:
        return np.interp(x, *self.nodes)

    def density(self, x: Floats) -> Floats:
        return np.interp(x, self.edges[1:-1], -np.diff(self.cells) / self.grid.step)

    def limited(self, x: Floats, cells: Floats | None = None) -> Floats:
        """E min(total, x)."""
        cells = self.cells if cells is None else cells
        sums = np.append(0.0, np.cumsum(cells)) * self.grid.step + self.edges[0]
        return np.interp(x, self.edges, sums) + np.minimum(x - self.edges[0], 0)

    def batch_limited(self, x: float) -> Floats:
        return np.array([self.limited(np.array(x), cells) for cells in self.batches])


class Checked:
    """A curve with the two that have twice and four times its step.

    `hidden` is the width of steps that the true curve may have, and that the grids smooth away.
    """

    def __init__(self, curves: list[Curve], hidden: float) -> None:
        self.curves, self.fine, self._hidden = curves, curves[0], hidden

    def with_error(self, figure: Callable[[Curve], Floats]) -> tuple[Floats, Floats]:
        """A figure on the fine grid, and an estimate of its absolute error."""
        fine, middle, coarse = map(figure, self.curves)
        # Two grids can agree by chance, and three seldom do.
        return fine, _SAFETY * np.maximum(np.abs(fine - middle), np.abs(middle - coarse) / 4)

    @cached_property
    def errors(self) -> Floats:
        """The grid's error of the survival function, at each node."""
        fine, grid = self.fine, self.fine.grid
        x, chances = fine.nodes
        errors = ndimage.maximum_filter1d(self.with_error(lambda c: c.survival(x))[1], 9)
        growth = np.exp(grid.damping / 2 * (x - fine.edges[0]) / grid.width)
        errors += 4e-16 * growth * np.abs(chances).mean() + np.abs(chances) / math.exp(grid.damping)
        return errors + np.abs(fine.density(x)) * self._hidden

    @cached_property
    def noise(self) -> Floats:
        """The error that comes from the number of draws, at each node."""
        return np.interp(
            self.fine.nodes[0], self.fine.edges[:-1], sampling_error(self.fine.batches)
        )

    def quantile(self, tails: Floats) -> tuple[Floats, Floats, Floats]:
        """Totals that are exceeded with these chances, the grid's error, and the whole error."""
        x, chances = self.fine.nodes
        at = _crossing(x, np.minimum.accumulate(chances), tails)

        def distance(errors: Floats) -> Floats:
            # The true curve never rises, so the nearest certain point on each side bounds it.
            high = _crossing(x, np.minimum.accumulate(chances + errors), tails)
            low = _crossing(x, np.maximum.accumulate((chances - errors)[::-1])[::-1], tails)
            unknown = (high >= x[-1]) | (low <= x[0])
            return np.where(unknown, at, np.maximum(high - at, at - low))

        error = distance(self.errors)
        whole = distance(self.errors + self.noise) if len(self.fine.batches) > 1 else error
        if unit := self.fine.unit:
            nearest = np.rint(at / unit) * unit
            at = np.where(np.abs(nearest - at) < 3 * _BELOW * at, nearest, at)
        return at, error, whole


def sampling_error(batches: Floats) -> Floats:
    """A likely bound on the error of the mean over the first axis."""
    if len(batches) == 1:
        return np.zeros(batches.shape[1:])
    return STANDARD_ERRORS * batches.std(axis=0, ddof=1) / math.sqrt(len(batches))


def _crossing(x: Floats, falling: Floats, tails: Floats) -> Floats:
    """Where a curve that never rises first comes down to each chance."""
    after = np.searchsorted(-falling, -tails).clip(1, len(x) - 1)
    drop = np.maximum(falling[after - 1] - falling[after], 1e-300)
    part = (np.clip(falling[after - 1] - tails, 0, drop)) / drop
    return np.where(part < 1, x[after - 1] + part * (x[after] - x[after - 1]), x[after])
