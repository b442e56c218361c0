"""A filtered Fourier series for one range of totals, with a local estimate of its error."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import fft, special

from lossbayes.numerics._checks import Floats
from lossbayes.numerics._hazard_transform import DAMPING, LAGRANGE, PERIOD, STENCIL, frequencies
from lossbayes.numerics._hazards import Complexes

# What a series can stand for: the density, integrated this many times.
DENSITY, CDF, INTEGRAL = 0, 1, 2

# Grid points in one wave of the coarser series: errors are pooled over so many.
_BLOCK = 16
# At a jump, the worst case, halving the terms changes the series by a third of its error.
_SAFETY = 4.0
_ROUNDING = 16 * np.finfo(float).eps


@cache
def _filter(terms: int) -> Floats:
    """A smooth step down, which keeps the error of a kink within a few waves of the kink."""
    return special.erfc(11 * (np.arange(terms) / terms - 0.5)) / 2


class Series:
    """The inverse of a transform on [0, 1], in units of the transform's `top`.

    `grain` is the spacing of a lattice that the totals may lie on.
    """

    def __init__(self, transform: Complexes, order: int, grain: float) -> None:
        terms = len(transform)
        coefficients = transform / frequencies(terms) ** order
        fine = coefficients * _filter(terms)
        change = fine.copy()
        change[: terms // 2] -= coefficients[: terms // 2] * _filter(terms // 2)

        points = terms + 2 * _BLOCK
        growth = terms * np.exp(DAMPING / terms * np.arange(points))
        values, changes = fft.irfft([fine, change], PERIOD * terms)[:, :points] * growth
        errors = _SAFETY * np.abs(changes)
        errors += _ROUNDING * (growth / terms * np.abs(fine).sum() + 100 * np.abs(values))
        if order == CDF and 0 < grain * terms < 4 * PERIOD:
            errors += grain * terms * np.abs(np.gradient(values))
        blocks = np.pad(errors.reshape(-1, _BLOCK).max(axis=1), 1)
        self._errors = np.maximum(blocks[1:-1], np.maximum(blocks[:-2], blocks[2:]))
        self._values = values
        self.terms = terms

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """Values and estimated errors, for `x` from about 1/8 to 1."""
        position = x * self.terms
        cell = position.astype(np.int64)
        powers = np.einsum("ni,ip->np", self._values[cell[:, None] + STENCIL], LAGRANGE)
        values = np.einsum("np,np->n", powers, np.vander(position - cell, len(STENCIL), True))
        return values, self._errors[cell // _BLOCK]
