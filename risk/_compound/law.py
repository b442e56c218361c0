"""Probabilities, quantiles and tail means of a total, each on a grid that suits it."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lossbayes.numerics._compound.curve import Checked, Curve, sampling_error
from lossbayes.numerics._compound.grid import Grid
from lossbayes.numerics._hazards.inversion import Estimate
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._law import Law

# A band is the range of totals that one width of grid serves. It ends at this share of the width.
REACH = 0.9
_SEARCH_SIZE = 256
_MOST_CACHED = 2**22


class GridLaw(Law):
    """Doubles the size of a grid until the figure on it is within the tolerance."""

    sizes: tuple[int, ...] = tuple(2**power for power in range(12, 21))
    damping = 18.0
    # Each band is this many doublings wide. Where grids are costly, wide bands need fewer.
    octaves = 2

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self._curves: dict[Grid, Curve] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_curves": {}}

    @abstractmethod
    def _on_grid(self, grid: Grid) -> tuple[Floats, Floats]:
        """The mean survival in each cell, and the total's mean, each by batch of draws."""

    @property
    @abstractmethod
    def _scale(self) -> float:
        """A total of a likely size, at which searches start."""

    @property
    @abstractmethod
    def _unit(self) -> float:
        """The amount whose multiples may have a probability of their own; zero if none."""

    def _floor(self, step: float) -> float:
        """A total that is all but certainly exceeded, on a grid with this step."""
        return 0.0

    def _hidden(self, step: float) -> float:
        """The width of the steps in the true CDF that are too close together for the grids."""
        return min(self._unit, step) if self._unit < 16 * step else 0.0

    def cdf(self, x: Floats, tolerance: float | None = None) -> Estimate:
        """P(X <= x), and absolute errors."""
        values = np.where(x < 0, 0.0, np.where(x < 1e250, self.zero_probability, 1.0))
        errors, aim = np.zeros(len(x)), tolerance or self.tolerance / 100

        def figure(checked: Checked, rows: Ints) -> tuple[Floats, Floats, Any]:
            nodes = checked.fine.nodes[0]
            error, noise = (np.interp(x[rows], nodes, e) for e in (checked.errors, checked.noise))
            return 1 - checked.fine.survival(x[rows]), error + noise, error <= aim

        if self.zero_probability < 1:
            self._refine(x, (x > 1e-250) & (x < 1e250), figure, values, errors)
        tidy, ascending = values.clip(0, 1), np.argsort(x)
        tidy[ascending] = np.maximum.accumulate(tidy[ascending])
        return tidy, errors + np.abs(tidy - values)

    def pdf(self, x: Floats) -> Estimate:
        """The density, and its errors relative to the larger of itself and 1 / x."""
        values, errors = np.zeros((2, len(x)))

        def figure(checked: Checked, rows: Ints) -> tuple[Floats, Floats, Any]:
            value, error = checked.with_error(lambda curve: curve.density(x[rows]))
            error *= x[rows] / np.maximum(1, value * x[rows])
            return value.clip(0), error, error <= self.tolerance

        if self.zero_probability < 1:
            self._refine(x, (x > 1e-250) & (x < 1e250), figure, values, errors)
        return values, errors

    def quantile(self, levels: Floats) -> Estimate:
        """The least x with P(X <= x) >= level, and relative errors."""
        positive = levels > self.zero_probability
        values, errors = np.where(positive & (levels == 1), np.inf, 0.0), np.zeros(len(levels))
        wanted = positive & (levels < 1)
        values[wanted] = self.rough_quantile(levels[wanted])
        errors[wanted & (values == 0)] = 1.0

        def figure(checked: Checked, rows: Ints) -> tuple[Floats, Floats, Any]:
            at, error, whole = checked.quantile(1 - levels[rows])
            return at, whole / at, error <= self.tolerance * at

        # Each grid's answer chooses the band of the next.
        self._refine(values, wanted & (values > 0), figure, values, errors)
        return values, errors

    def rough_sf(self, x: Floats) -> Floats:
        return 1 - self.cdf(x, math.inf)[0]

    def rough_quantile(self, levels: Floats) -> Floats:
        """Search the bands on small grids. Each level takes its own way, whatever the others."""
        tails, found = 1 - levels, np.zeros(len(levels))
        bands = self._band(np.full(len(levels), self._scale / 2))
        rows, rose = np.arange(len(levels)), np.zeros(len(levels), bool)
        while len(rows):
            band = int(bands[rows[0]])
            here, rest = rows[bands[rows] == band], rows[bands[rows] != band]
            curve = self._curve(self._grid(band, _SEARCH_SIZE))
            cells = np.searchsorted(-np.minimum.accumulate(curve.cells), -tails[here])
            share = (cells + 0.5) / _SEARCH_SIZE
            found[here] = share * curve.grid.width
            up = (share > REACH) & (curve.grid.width < 1e245)
            down = (share < 1 / 16) & ~rose[here] & (curve.grid.width > 1e-245)
            bands[here] += (2 * up - 4 * down) // self.octaves
            rose[here] |= up
            rows = np.concatenate([rest, here[up | down]])
        return np.where(found > 1e-245, found, 0.0)

    def area(self, low: float, high: float, beside: float = 0.0) -> tuple[float, float]:
        if self.zero_probability == 1 or low >= high:
            return 0.0, 0.0
        # One grid serves both ends where it can, and their errors then mostly cancel.
        on_high = high if high < math.inf else low or self._scale / 2
        on_low = on_high if not low or low > on_high / 16 else low
        for size in self.sizes:
            last = self._limited(high, size, on_high)
            if math.isinf(last[0, 0]):
                return math.inf, 0.0
            first = self._limited(low, size, on_low)
            fine, middle, coarse = (last - first).mean(axis=1)
            error = 3 * max(abs(fine - middle), abs(middle - coarse) / 4)
            if error <= 0.8 * self.tolerance * (fine + beside):
                break
        rounding = 1e-14 * last[0].mean()
        return max(fine, 0.0), error + rounding + float(sampling_error(last[0] - first[0]))

    def _limited(self, x: float, size: int, on: float) -> Floats:
        """Grids x batches: the mean of the total limited to x, on the grids that serve `on`."""
        curves = next(self._checked(np.array([on]), size))[0].curves
        return np.array([c.means if x == math.inf else c.batch_limited(x) for c in curves])

    def _refine(
        self,
        x: Floats,
        wanted: Any,
        figure: Callable[[Checked, Ints], tuple[Floats, Floats, Any]],
        values: Floats,
        errors: Floats,
    ) -> None:
        """Fill in `values` and `errors` from ever finer grids, until `figure` accepts them."""
        pending = wanted.copy()
        for size in self.sizes:
            if not len(rows := np.flatnonzero(pending)):
                return
            for checked, own in list(self._checked(x[rows], size)):
                here = rows[own]
                values[here], errors[here], done = figure(checked, here)
                pending[here] = ~done

    def _checked(self, x: Floats, size: int) -> Iterator[tuple[Checked, Ints]]:
        """The curves of this size that serve these totals, each with the places of its own."""
        bands = self._band(x)
        starts, narrowing = np.zeros(len(x)), np.ones(len(x), bool)
        # A total of very many events is far from zero, and a narrow grid can start just below it.
        while narrowing.any():
            band = int(bands[narrowing].max())
            here, grid = narrowing & (bands == band), self._grid(band - 1, size // 4)
            start = math.floor(self._floor(grid.step) / grid.step) * grid.step
            fits = here & (x - start < REACH * grid.width) & (x > start + grid.width / 64)
            fits &= start > 0
            bands[fits], starts[fits], narrowing[here & ~fits] = band - 1, start, False
        for band, start in np.unique([bands, starts], axis=1).T.tolist():
            curves = [self._curve(self._grid(int(band), size // k, start)) for k in (1, 2, 4)]
            checked = Checked(curves, self._hidden(curves[0].grid.step))
            yield checked, np.flatnonzero((bands == band) & (starts == start))

    def _band(self, x: Floats) -> Ints:
        return np.ceil(np.log2(x / (REACH * self._anchor)) / self.octaves).astype(np.int64)

    @property
    def _anchor(self) -> float:
        """The width of one band. Where there are atoms, it puts them on the grids' points."""
        if not self._unit:
            return self._scale
        return self._unit * 2.0 ** round(math.log2(self._scale / self._unit))

    def _grid(self, band: int, size: int, start: float = 0.0) -> Grid:
        step = math.ldexp(self._anchor / size, self.octaves * band)
        return Grid(step, size, round(start / step), self.damping)

    def _curve(self, grid: Grid) -> Curve:
        if grid not in self._curves:
            while sum(each.size for each in self._curves) > _MOST_CACHED:
                del self._curves[next(iter(self._curves))]
            self._curves[grid] = Curve(grid, *self._on_grid(grid), self._unit)
        return self._curves[grid]
