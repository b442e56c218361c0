"""The standard normal distribution, for compiled loops."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lossbayes.numerics._compiled.elementary import exp, fit_polynomial, log_near, polynomial
from lossbayes.numerics._compiled.jit import inline, kernel, routine
from lossbayes.numerics._compiled.vectors import interleaved
from lossbayes.numerics._types import Floats

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# Beyond this score a tail probability is no longer a normal floating-point number.
LAST_SCORE = 37.5

_TAIL_BEND = 5.0
_TAIL_STRETCH = 2 * (LAST_SCORE + _TAIL_BEND) / LAST_SCORE
# The quantile is a polynomial in a bent depth, -log(4p(1 - p)), down to p = 1e-13.
_LAST_DEPTH = 29.0
_DEPTH_BEND = 9.0
_DEPTH_STRETCH = 2 * (_LAST_DEPTH + _DEPTH_BEND) / _LAST_DEPTH
_FAR_PROBABILITY = math.exp(-_LAST_DEPTH) / 4


def unbend(t: Floats, bend: float, stretch: float) -> Floats:
    """Invert t = stretch * y / (y + bend) - 1, the map that all our polynomials are fitted in."""
    return bend * (t + 1) / (stretch - 1 - t)


def _scaled_tail(t: Floats) -> Floats:
    score = unbend(t, _TAIL_BEND, _TAIL_STRETCH)
    return 0.5 * special.erfcx(score / math.sqrt(2)) * (score + _TAIL_BEND)


def _score_by_root_depth(t: Floats) -> Floats:
    depth = unbend(t, _DEPTH_BEND, _DEPTH_STRETCH)
    tail = np.exp(-depth) / (2 + 2 * np.sqrt(-np.expm1(-depth)))
    return -special.ndtri(tail) / np.sqrt(depth)


_TAIL = tuple(fit_polynomial(_scaled_tail, 20).tolist())
_QUANTILE = tuple(fit_polynomial(_score_by_root_depth, 24).tolist())


@inline
def density(z: float) -> float:
    return exp(-0.5 * z * z - LOG_SQRT_2PI)


@inline
def cdf(z: float) -> float:
    size = abs(z)
    inverse = 1.0 / (size + _TAIL_BEND)
    t = (_TAIL_STRETCH - 1.0) - _TAIL_STRETCH * _TAIL_BEND * inverse
    tail = exp(-0.5 * size * size) * inverse * polynomial(t, _TAIL)
    tail = 0.0 if size > LAST_SCORE else tail
    return 1.0 - tail if z > 0.0 else tail


@routine
def log_two_tails(z: float) -> float:
    """log P(|Z| > z) for any z >= 0."""
    if z < 30.0:
        return math.log(math.erfc(z / math.sqrt(2.0)))
    series = term = 1.0
    for k in range(1, 9):
        term *= -(2 * k - 1) / (z * z)
        series += term
    return math.log(2.0 * series / z) - 0.5 * z * z - LOG_SQRT_2PI


@routine
def score_of_two_tails(log_tails: float) -> float:
    """Invert `log_two_tails` by Newton's method, which descends on a concave function."""
    z = math.sqrt(max(-2.0 * log_tails, 0.0))
    if z > 1e4:  # The step's slope cancels here, and the expansion is already exact.
        return math.sqrt(z * z - 2.0 * (math.log(0.5 * z) + LOG_SQRT_2PI))
    for _ in range(50):
        value = log_two_tails(z)
        step = (value - log_tails) * 0.5 * math.exp(value + 0.5 * z * z + LOG_SQRT_2PI)
        z = max(z + step, 0.0)
        if not abs(step) > 1e-9 * z:
            break
    return z


@routine
@interleaved
def fill_quantiles(p: Floats, z: Floats) -> None:
    """Write the normal scores of `p` into `z`, a different array."""
    far = 0
    for i in range(len(z)):
        centred, product = 2.0 * p[i] - 1.0, p[i] * (1.0 - p[i])
        z[i] = log_near(4.0 * product, -centred * centred)
        far |= not product > _FAR_PROBABILITY
    # Two short loops keep the processor busier than one long one.
    for i in range(len(z)):
        depth = abs(z[i])
        t = (_DEPTH_STRETCH - 1.0) - _DEPTH_STRETCH * _DEPTH_BEND / (depth + _DEPTH_BEND)
        z[i] = math.copysign(math.sqrt(depth) * polynomial(t, _QUANTILE), p[i] - 0.5)
    if far:
        for i in range(len(z)):
            if not p[i] * (1.0 - p[i]) > _FAR_PROBABILITY:
                tail = min(p[i], 1.0 - p[i])
                size = math.inf if tail <= 0.0 else score_of_two_tails(math.log(2.0 * tail))
                z[i] = math.copysign(size, p[i] - 0.5)


@kernel
def scores(p: Floats) -> Floats:
    """Normal scores of a contiguous array of probabilities."""
    z = np.empty_like(p)
    fill_quantiles(p.reshape(-1), z.reshape(-1))
    return z


@inline
def inside_unit(p: float) -> float:
    """Keep a probability off 0 and 1, where only rounding can have put it."""
    p = 1e-300 if p < 1e-300 else p
    return 1.0 - 2.0**-53 if p > 1.0 - 2.0**-53 else p


@routine
@interleaved
def fill_probabilities(z: Floats, p: Floats) -> None:
    for i in range(len(z)):
        p[i] = inside_unit(cdf(z[i]))


@kernel
def probabilities(z: Floats) -> Floats:
    """Invert `scores`; the results lie strictly inside (0, 1)."""
    p = np.empty_like(z)
    fill_probabilities(z.reshape(-1), p.reshape(-1))
    return p
