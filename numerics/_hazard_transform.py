"""The Laplace transform of a present value at many frequencies, by one FFT.

The log of the transform is the integral of (exp(-s y) - 1) / y against y nu(dy), where nu counts
strikes by their discounted size y. For one hazard, y nu(dy) is uniform between the loss at the
horizon and the loss today. The kernel is smooth, so it is interpolated on an even grid, and the
integral becomes a Fourier sum. The cost is linear in the hazards plus n log n in the frequencies.

Everything is measured against `top`, the largest total of interest. A strike well above `top`
only matters by being absent, so it enters as a loss of probability.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft

from lossbayes.numerics._checks import Floats
from lossbayes.numerics._hazards import Complexes, Hazards, annuity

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
_WHOLE_CELL = LAGRANGE @ (1 / np.arange(1, len(STENCIL) + 1))
_MARGIN = -int(STENCIL[0])


def frequencies(terms: int) -> Complexes:
    """The arguments s of the transform, times `top`."""
    return DAMPING + 2j * np.pi / PERIOD * np.arange(terms)


def laplace_transform(hazards: Hazards, top: float, terms: int) -> Complexes:
    """E exp(-s X), over outcomes with no strike far above `top`."""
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
    # NumPy's complex log1p loses the digits of a small argument.
    return np.log1p(z.real * (2 + z.real) + z.imag**2) / 2 + 1j * np.arctan2(z.imag, 1 + z.real)


def fixed_rate_exponent(hazards: Hazards, top: float, terms: int) -> Complexes:
    """The log of the transform with each rate at its mean."""
    reach = _REACH * top
    if hazards.force == 0:
        too_large = np.where(hazards.losses > reach, hazards.horizon, 0.0)
    else:
        excess = np.log(hazards.losses) - math.log(reach)
        too_large = np.clip(excess, 0, hazards.decay) / hazards.force
    years = np.maximum(hazards.horizon - too_large, 0)
    high = np.minimum(hazards.losses, reach) / top
    low = np.minimum(hazards.last_losses, reach) / top
    mass = hazards.rates * high * annuity(hazards.force, years)
    return _kernel_sum(low, high, mass, terms) - np.sum(hazards.rates * too_large)


def atoms_transform(values: Floats, probabilities: Floats, top: float, terms: int) -> Complexes:
    """The transform of point masses, leaving out those far above `top`."""
    near = values <= _REACH * top
    at, weights = values[near] / top, probabilities[near]
    return _kernel_sum(at, at, weights * at, terms) + weights.sum()


def _kernel_sum(low: Floats, high: Floats, mass: Floats, terms: int) -> Complexes:
    """Integrate (exp(-s y) - 1) / y against masses spread evenly from `low` to `high`."""
    size = _OVERSAMPLING * terms
    per_top = size // PERIOD
    weights = _spread(low * per_top, high * per_top, mass * per_top)
    nodes = np.arange(len(weights)) - _MARGIN
    counts = weights / np.where(nodes == 0, np.inf, nodes)
    # Summation by parts takes out the factor exp(-s h) - 1, so that nothing cancels at small s.
    tails = np.concatenate([-np.cumsum(counts[:_MARGIN]), np.cumsum(counts[:_MARGIN:-1])[::-1]])
    tails *= np.exp(-DAMPING / per_top * nodes[:-1])
    grid = np.zeros(size)
    grid[nodes[:-1]] = tails
    step = frequencies(terms) / per_top
    return np.expm1(-step) * fft.rfft(grid)[:terms] - step * weights[_MARGIN]


def _spread(low: Floats, high: Floats, mass: Floats) -> Floats:
    """Weights on the whole numbers that integrate smooth functions as the given masses do."""
    first, last = low.astype(np.int64), high.astype(np.int64)
    cells = int(last.max(initial=0)) + 1
    wide = last > first
    density = mass[wide] / (high - low)[wide]
    start, end = low - first, high - last

    # Each interval is a piece of its last cell and, if wide, of its first, and whole cells.
    last_mass = mass.copy()
    last_mass[wide] = density * end[wide]
    pieces = [(last, np.where(wide, 0.0, start), end, last_mass)]
    if low.any():
        pieces.append(
            (first[wide], start[wide], np.ones(len(density)), density * (1 - start[wide]))
        )
    cell, left, right, piece_mass = (np.concatenate(part) for part in zip(*pieces, strict=True))
    begin = first[wide] + (1 if low.any() else 0)
    whole = last[wide] > begin
    steps = np.bincount(last[wide][whole], density[whole], cells + 1).astype(float)
    steps -= np.bincount(begin[whole], density[whole], cells + 1)
    weights = np.convolve(np.cumsum(steps[:0:-1])[::-1], _WHOLE_CELL)

    used = np.zeros(cells, bool)
    used[cell] = True
    occupied = np.flatnonzero(used)
    slot = np.searchsorted(occupied, cell)
    moments = np.empty((len(STENCIL), len(occupied)))
    left_power, power_sum = piece_mass, piece_mass
    for power in range(len(STENCIL)):
        moments[power] = np.bincount(slot, power_sum, len(occupied)) / (power + 1)
        left_power = left_power * left
        power_sum = power_sum * right + left_power
    for offset, row in enumerate(np.einsum("ip,pc->ic", LAGRANGE, moments)):
        weights[occupied + offset] += row
    return weights
