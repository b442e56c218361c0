"""Undiscounted totals of losses that are all multiples of one unit, exactly, by FFT."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from lossbayes.numerics._hazards.process import Complexes, Hazards
from lossbayes.numerics._types import Floats

_NEGLIGIBLE = 1e-17
_MOST_POINTS = 2**22
# Uncertain rates cost one pass over the lattice a hazard.
_MOST_WORK = 2**25


def common_unit(losses: Floats) -> float:
    """The largest decimal of which every loss is a multiple, or zero if there is none."""
    largest = math.floor(math.log10(losses.max()))
    for digits in range(-largest, min(13 - largest, 300)):
        scaled = losses * 10.0**digits
        whole = np.rint(scaled)
        if np.all(np.abs(scaled - whole) <= 1e-15 * scaled):
            return float(np.gcd.reduce(whole.astype(np.int64))) / 10.0**digits
    return 0.0


@dataclass(frozen=True, eq=False)
class Lattice:
    """The discrete Fourier transform of the probabilities of `size` multiples of `unit`."""

    unit: float
    size: int
    transform: Complexes

    @classmethod
    def of(cls, hazards: Hazards) -> Lattice | None:
        """The lattice of these hazards, or None if they have none of a workable size."""
        unit = common_unit(hazards.losses)
        points = max(_upper_bound(hazards), hazards.losses.max()) / unit + 2 if unit else math.inf
        passes = 1 if hazards.shapes is None else len(hazards)
        if points > min(_MOST_POINTS, _MOST_WORK / passes):
            return None
        size = fft.next_fast_len(int(points), real=True)
        steps = np.rint(hazards.losses / unit).astype(np.int64)
        if hazards.shapes is None:
            logs = fft.rfft(np.bincount(steps, hazards.rates * hazards.horizon, size))
            return cls(unit, size, np.exp(logs - logs[0]))
        logs = sum(
            hazards.select(k).mix(hazards.horizon * _turns(step, size))
            for k, step in enumerate(steps)
        )
        return cls(unit, size, np.exp(logs))

    def given_event(self, hazards: Hazards, k: int) -> Lattice:
        """The lattice once the gamma shape of hazard `k` has risen by one."""
        assert hazards.shapes is not None
        scale = hazards.rates[k] / hazards.shapes[k] * hazards.horizon
        turns = _turns(round(hazards.losses[k] / self.unit), self.size)
        return replace(self, transform=self.transform / (1 - scale * turns))

    def atoms(self) -> tuple[Floats, Floats]:
        """The totals that can occur, and their probabilities."""
        probabilities = fft.irfft(self.transform, self.size)
        # Totals that cannot occur hold only rounding, as large upwards as downwards.
        present = np.flatnonzero(probabilities > 2 * max(-probabilities.min(), 0.0))
        # Dividing 3 by 10 gives the nearest float to 0.3, where multiplying by 0.1 does not.
        inverse = round(1 / self.unit)
        decimal = inverse and 1 / inverse == self.unit
        values = present / inverse if decimal else present * self.unit
        return values.astype(np.float64), probabilities[present]


def _turns(step: int, size: int) -> Complexes:
    """The transform of an event of `step` units, less one."""
    half_angle = np.pi / size * ((step * np.arange(size // 2 + 1) + size // 2) % size - size // 2)
    return -2 * np.sin(half_angle) ** 2 - 1j * np.sin(2 * half_angle)


def _upper_bound(hazards: Hazards) -> float:
    """Chernoff's bound on the total that is exceeded with negligible probability."""
    bounds = []
    for tilt in np.geomspace(1e-6, 50, 48) / hazards.losses.max():
        exponents = hazards.horizon * np.expm1(tilt * hazards.losses)
        if hazards.shapes is None or np.all(hazards.rates * exponents < hazards.shapes):
            bounds.append((hazards.mix(exponents).sum() - math.log(_NEGLIGIBLE)) / tilt)
    return min(bounds, default=math.inf)
