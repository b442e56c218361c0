"""The Laplace transform of a present value at many frequencies, by one FFT.

The log of the transform is the integral of (exp(-s y) - 1) / y against y nu(dy), where nu counts
events by their discounted size y. For one hazard, y nu(dy) is uniform between the loss at the
horizon and the loss today. The kernel is smooth, so it is interpolated on an even grid, and the
integral becomes a Fourier sum. The cost is linear in the hazards plus n log n in the frequencies.

Everything is measured against `top`, the largest total of interest. An event well above `top`
only matters by being absent, so it enters as a loss of probability.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft

from lossbayes.numerics._hazards.process import Complexes, Hazards, annuity, log1p
from lossbayes.numerics._types import Floats, Ints

# The series repeats after PERIOD tops. Damping shrinks each repeat by exp(-32), and magnifies
# rounding by exp(8) at most.
PERIOD = 4
DAMPING = 8.0
_REACH = 1.25
_OVERSAMPLING = 8

# Row i holds the coefficients, in powers of t, of the Lagrange polynomial of node STENCIL[i].
STENCIL = np.arange(-5, 7)
LAGRANGE = np.array(
    [
        polynomial.polyfromroots(np.delete(STENCIL, i)) / np.prod(node - np.delete(STENCIL, i))
        for i, node in enumerate(STENCIL.astype(float))
    ]
)
_CELL_MEANS = LAGRANGE / np.arange(1, len(STENCIL) + 1)
_WHOLE_CELL = _CELL_MEANS.sum(axis=1)
_MARGIN = -int(STENCIL[0])


def frequencies(terms: int) -> Complexes:
    """The arguments s of the transform, times `top`."""
    return DAMPING + 2j * np.pi / PERIOD * np.arange(terms)


def laplace_transform(hazards: Hazards, top: float, terms: int) -> Complexes:
    """E exp(-s X), over outcomes with no event far above `top`."""
    if hazards.shapes is None:
        return np.exp(fixed_rate_exponent(hazards, top, terms))
    total = np.zeros(terms, complex)
    for k in range(len(hazards)):
        total -= hazards.shapes[k] * log_rate_shrinkage(hazards, k, top, terms)
    return np.exp(total)


def log_rate_shrinkage(hazards: Hazards, k: int, top: float, terms: int) -> Complexes:
    """ln(1 - psi / beta) for hazard `k`, whose rate is gamma distributed."""
    assert hazards.shapes is not None
    z = -fixed_rate_exponent(hazards.select([k]), top, terms) / hazards.shapes[k]
    return log1p(z)


def fixed_rate_exponent(hazards: Hazards, top: float, terms: int) -> Complexes:
    """The log of the transform with each rate at its mean."""
    reach, force = _REACH * top, hazards.force
    weights, lost = _empty_weights(terms), 0.0
    # Parts that fit the processor's cache keep the cost linear in the hazards.
    length = max(2**13, terms)
    for start in range(0, len(hazards), length):
        part = hazards.select(slice(start, start + length))
        if force == 0:
            too_large = np.where(part.losses > reach, hazards.horizon, 0.0)
        else:
            too_large = np.clip(np.log(part.losses) - math.log(reach), 0, hazards.decay) / force
        high = np.minimum(part.losses, reach) / top
        low = np.minimum(part.last_losses, reach) / top
        mass = part.rates * high * annuity(force, np.maximum(hazards.horizon - too_large, 0))
        _spread(weights, low, high, mass, terms)
        lost += np.sum(part.rates * too_large)
    return _kernel_sum(weights, terms) - lost


def atoms_transform(values: Floats, probabilities: Floats, top: float, terms: int) -> Complexes:
    """The transform of point masses, leaving out those far above `top`."""
    near = values <= _REACH * top
    at, weights = values[near] / top, _empty_weights(terms)
    _spread(weights, at, at, probabilities[near] * at, terms)
    return _kernel_sum(weights, terms) + probabilities[near].sum()


def _cells_per_top(terms: int) -> int:
    return _OVERSAMPLING * terms // PERIOD


def _empty_weights(terms: int) -> Floats:
    return np.zeros(int(_REACH * _cells_per_top(terms)) + len(STENCIL) + 1)


@cache
def _grid_constants(terms: int) -> tuple[Floats, Floats, Complexes, Complexes]:
    nodes = np.arange(len(_empty_weights(terms))) - _MARGIN
    step = frequencies(terms) / _cells_per_top(terms)
    damping = np.exp(-step[0].real * nodes[:-1])
    return 1 / np.where(nodes == 0, np.inf, nodes), damping, step, np.expm1(-step)


def _kernel_sum(weights: Floats, terms: int) -> Complexes:
    """Sum (exp(-s y) - 1) / y over the grid, with these weights."""
    reciprocals, damping, step, decrement = _grid_constants(terms)
    counts = weights * reciprocals
    # Summation by parts takes out the factor exp(-s h) - 1, so that nothing cancels at small s.
    grid = np.zeros(_OVERSAMPLING * terms)
    grid[-_MARGIN:] = -np.cumsum(counts[:_MARGIN]) * damping[:_MARGIN]
    grid[: len(damping) - _MARGIN] = np.cumsum(counts[:_MARGIN:-1])[::-1] * damping[_MARGIN:]
    return decrement * fft.rfft(grid)[:terms] - step * weights[_MARGIN]


def _spread(weights: Floats, low: Floats, high: Floats, mass: Floats, terms: int) -> None:
    """Add grid weights that integrate smooth functions as masses spread from `low` to `high` do."""
    low, high, mass = (values * _cells_per_top(terms) for values in (low, high, mass))
    first, last = np.ceil(low).astype(np.int64), high.astype(np.int64)
    # An interval lies within one cell, or is a head, whole cells from `first` on, and a tail.
    inside = first > last
    density = mass / np.where(high > low, high - low, 1.0)
    tail_mass = np.where(inside | (high == low), mass, density * (high - last))
    _add_pieces(weights, last, np.where(inside, low - last, 0.0), high - last, tail_mass)
    head = np.flatnonzero(~inside & (low < first))
    length = first[head] - low[head]
    _add_pieces(weights, first[head] - 1, 1 - length, np.ones(len(head)), density[head] * length)

    whole = first < last
    if whole.any():
        steps = np.bincount(last[whole], density[whole])
        steps -= np.bincount(first[whole], density[whole], len(steps))
        spread = np.convolve(np.cumsum(steps[:0:-1])[::-1], _WHOLE_CELL)
        weights[: len(spread)] += spread


def _add_pieces(weights: Floats, cell: Ints, left: Floats, right: Floats, mass: Floats) -> None:
    """Add masses that are each spread over a part of one cell."""
    if not len(cell):
        return
    moments = np.empty((len(STENCIL), len(cell)))
    moments[0] = left_power = mass
    # The mean of t**p is a sum of products of the ends' powers, in which nothing cancels.
    for power in range(1, len(STENCIL)):
        left_power = left_power * left
        moments[power] = moments[power - 1] * right + left_power
    shares = np.einsum("ip,pc->ic", _CELL_MEANS, moments)
    np.add.at(weights, (cell + np.arange(len(STENCIL))[:, None]).ravel(), shares.ravel())
