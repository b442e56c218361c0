"""A grid of totals: discounted losses are spread onto it, and summed by FFT.

A loss is shared between the two nearest points so that its mean is kept. A loss beyond the grid
is put at its end, which changes nothing within it, so no tail is too heavy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from lossbayes.numerics._hazards.process import Complexes, annuity
from lossbayes.numerics._types import Floats

_MAGNIFICATION = 32


@dataclass(frozen=True)
class Grid:
    """`size` cells of width `step`, for totals from `start` steps on.

    The FFT has twice the length. What wraps around is damped by exp(-`damping`), and rounding
    grows by the root of that.
    """

    step: float
    size: int
    start: int = 0
    damping: float = 18.0

    @property
    def width(self) -> float:
        return self.step * self.size

    def edges(self, decay: float) -> Floats:
        """Edges for undiscounted losses. With a discount, larger losses can end up on the grid."""
        edges = np.arange(self.size + 1, dtype=np.float64) * self.step
        if not decay:
            return edges
        reach = math.log1p(2 * min(decay, 60.0))
        logs = np.expm1(np.linspace(0, reach, 1 + math.ceil(reach * self.size / 4))[1:]) / 2
        return np.append(edges, self.width * np.exp(np.maximum(logs, 1e-9)))

    def discounted(self, areas: Floats, force: float, horizon: float) -> tuple[Floats, Floats]:
        """From the `areas` of a loss at `edges`, the events that exceed each cell, and their mean.

        Both are for a rate of one a year, and the losses are discounted.
        """
        size, decay = self.size, force * horizon
        mean = areas.sum(axis=-1) * annuity(force, horizon)
        if decay < 1e-9:
            return areas[..., :size] * (horizon / self.step), mean
        edges = self.edges(decay)
        widths = np.diff(edges)
        heights = areas[..., :-1] / widths
        # An event of size z is worth over y for log(z / y) / force years, up to the horizon. So
        # the integrals of S(z) and of S(z) / z, from y to y exp(decay), give the area up to y.
        y = edges[1 : size + 1]
        far = np.minimum(y * math.exp(min(decay, 60.0)), edges[-1])
        cell = (np.searchsorted(edges, far, side="right") - 1).clip(max=len(widths) - 1)
        per_log = heights[..., 1:] * np.log1p(widths[1:] / edges[1:-1])
        after = np.cumsum(per_log[..., ::-1], axis=-1)[..., ::-1]
        logs = after[..., :size] - after[..., cell - 1]
        logs += heights[..., cell] * np.log(far / edges[cell])
        before = np.cumsum(areas[..., :-1], axis=-1)
        inside = before[..., cell - 1] - before[..., :size]
        inside += heights[..., cell] * (far - edges[cell])
        late = (y * logs - math.exp(-decay) * inside) / force
        counts = np.diff(late, prepend=0.0, axis=-1) + areas[..., :size] * annuity(force, horizon)
        return counts / self.step, mean

    def exponent(self, counts: Floats) -> Complexes:
        """The log of the transform of a Poisson total, from the events that exceed each cell."""
        return -self._decrement * fft.rfft(counts * self._tilt, 2 * self.size)

    @cached_property
    def magnified(self) -> Grid:
        """The first few cells, each cut into many."""
        return Grid(self.step / _MAGNIFICATION, 4 * _MAGNIFICATION)

    def sharpening(self, magnified_counts: Floats) -> Complexes:
        """What to add to `exponent` to take out the variance that sharing small losses adds.

        With very many events that is the main error. A little is left, or the total would ripple.
        """
        offsets = 0.5 - (np.arange(self.magnified.size) % _MAGNIFICATION + 0.5) / _MAGNIFICATION
        added = 2 / _MAGNIFICATION * magnified_counts @ offsets
        second_difference = self._decrement**2 / (1 - self._decrement)
        return np.multiply.outer(np.maximum(added - 1.5, 0), -second_difference / 2)

    def complement(self, logs: Complexes) -> Complexes:
        """exp(z) - 1 for a log transform z, without losing the digits of a small value."""
        return np.expm1(logs + self.start * self._arguments if self.start else logs)

    def survival(self, complement: Complexes) -> Floats:
        """The mean chance that the total exceeds the amounts within each cell."""
        tilted = fft.irfft(complement / -self._decrement, 2 * self.size)
        return tilted[..., : self.size] / self._tilt

    @cached_property
    def _arguments(self) -> Complexes:
        return (self.damping + 2j * np.pi * np.arange(self.size + 1, dtype=complex)) / (
            2 * self.size
        )

    @cached_property
    def _decrement(self) -> Complexes:
        return -np.expm1(-self._arguments)

    @cached_property
    def _tilt(self) -> Floats:
        return np.exp(-self.damping / (2 * self.size) * np.arange(self.size))
