"""A filtered Fourier series for one range of totals, with a local estimate of its error."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import fft, special

from lossbayes.numerics._hazards.process import Complexes
from lossbayes.numerics._hazards.transform import DAMPING, LAGRANGE, PERIOD, STENCIL, frequencies
from lossbayes.numerics._types import Floats

# What a series can stand for: the density, integrated this many times.
DENSITY, CDF, INTEGRAL = 0, 1, 2

# The grid points in one wave of the coarser series. Errors are pooled over blocks of this size.
_BLOCK = 16
# Halving the terms changes the series by a third of its error at a jump, and by all of it at a
# kink, which is the worst that an integral can have.
_SAFETY = {DENSITY: 4.0, CDF: 4.0, INTEGRAL: 1.5}
_ROUNDING = 16 * np.finfo(float).eps
# The series repeats, and damping leaves this much of the next period at most.
_ALIASING = 2 * (PERIOD + 1) * np.exp(-DAMPING * PERIOD)


def _filter(terms: int) -> Floats:
    """A smooth step down, which keeps the error of a kink within a few waves of the kink."""
    return special.erfc(11 * (np.arange(terms) / terms - 0.5)) / 2


@cache
def _multipliers(terms: int, order: int) -> Complexes:
    """What turns a transform into a series, and into that less the series of half its length."""
    fine = _filter(terms)
    change = fine - np.pad(_filter(terms // 2), (0, terms // 2))
    return np.array([fine, change]) / frequencies(terms) ** order


@cache
def _undamping(terms: int) -> Floats:
    return np.exp(DAMPING / terms * np.arange(terms + 2 * _BLOCK))


class Series:
    """The inverse of a transform on [0, 1], in units of the transform's `top`.

    `grain` is the spacing of a lattice that the totals may lie on. `sharpness` is their mean over
    their spread, which sets how far the transform's phase turns, and so its rounding.
    """

    def __init__(self, transform: Complexes, order: int, grain: float, sharpness: float) -> None:
        terms = len(transform)
        coefficients, growth = transform * _multipliers(terms, order), _undamping(terms)
        values, changes = fft.irfft(coefficients, PERIOD * terms)[:, : len(growth)] * (
            terms * growth
        )
        rounding = (1 + sharpness) * np.abs(coefficients[0]).sum() * growth + 100 * np.abs(values)
        errors = _SAFETY[order] * np.abs(changes) + _ROUNDING * rounding + _ALIASING
        if order == CDF and 0 < grain * terms < 4 * PERIOD:
            errors += grain * terms * np.abs(np.gradient(values))
        blocks = np.concatenate(
            [[0], np.maximum.reduceat(errors, range(0, len(errors), _BLOCK)), [0]]
        )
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
