"""Fast maps between normal scores, t scores with nu degrees of freedom, and those with nu + 1.

On each scale, sqrt(k) x is close to a normal score, where k is 1, nu or nu + 1. So every map is
nearly linear, and is written y = x P(t), where t bends k x² into [-1, 1]. P's coefficients are
themselves polynomials in nu, one for each octave, so a new nu costs under a microsecond.

A value beyond seven standard deviations is looked up alone in a second table; strong dependence
between wide bins makes many. Beyond 24, and at any nu below 1, it takes the exact route.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numba import types
from scipy import special

from lossbayes.numerics._compiled.deferred import deferred
from lossbayes.numerics._compiled.elementary import fit_polynomial, fused, polynomial
from lossbayes.numerics._compiled.jit import inline, routine
from lossbayes.numerics._compiled.normal import unbend
from lossbayes.numerics._compiled.sums import total_of
from lossbayes.numerics._compiled.tuples import leading
from lossbayes.numerics._compiled.vectors import interleaved
from lossbayes.numerics._pairs.family import CONDITIONAL, NORMAL, VARIABLE
from lossbayes.numerics._pairs.student_exact import normal_score, normal_score_slopes, t_score
from lossbayes.numerics._types import Floats

LARGEST_NU = 1e6
# The t's scales: nu degrees of freedom for the variables, and one more for h.
NU, NEXT_NU = VARIABLE, CONDITIONAL

_TERMS = 20
# Derivatives take one more.
_SLOPE_TERMS = _TERMS + 1
_NU_TERMS = 12
_OCTAVES = 20
_REACH = 50.0
_BEND = 16.0
_STRETCH = 2 * (_REACH + _BEND) / _REACH
# The second table is in log(k x²), up to where SciPy's functions would underflow.
_FAR_TERMS = 26
_FAR_REACH = 600.0
_FAR_SPAN = math.log(_FAR_REACH / _REACH)
# What `prepare_map` fills: three polynomials, and room for two from the second table.
MAP_POLYNOMIALS = 5


def _to_t(square: Floats, nu: Floats) -> Floats:
    """From a squared normal score to nu times the squared t score."""
    tails = special.erfc(np.sqrt(square / 2))
    rest = special.betainccinv(0.5, nu / 2, tails)
    # Whichever of the two complements is small holds the digits.
    far = -np.log(special.betaincinv(nu / 2, 0.5, tails))
    return nu * np.where(rest > 0.5, far, -np.log1p(-np.minimum(rest, 0.5)))


def _to_normal(square: Floats, nu: Floats) -> Floats:
    far = special.betainc(nu / 2, 0.5, np.exp(-square / nu))
    near = special.betaincc(0.5, nu / 2, -np.expm1(-square / nu))
    return 2 * special.erfcinv(np.where(square > 0.7 * nu, far, near)) ** 2


def _ratios(square: Floats, nu: Floats) -> Floats:
    """What each map multiplies sqrt(k) x by; the last two axes are its source and target."""
    ratios = np.ones((*np.broadcast_shapes(square.shape, nu.shape), 3, 3))
    for source in range(3):
        normal = square if source == NORMAL else _to_normal(square, nu + (source - NU))
        for target in {NORMAL, NU, NEXT_NU} - {source}:
            image = normal if target == NORMAL else _to_t(normal, nu + (target - NU))
            ratios[..., source, target] = np.sqrt(image / square)
    return ratios


def _tabulate(square_at: Callable[[Floats], Floats], terms: int) -> Floats:
    """Coefficients by source, target, octave, power of the place in the octave, and power of t."""

    def in_nu(place: Floats) -> Floats:
        nu = 2.0 ** (np.arange(_OCTAVES) + (place[:, None] + 1) / 2)
        in_t = fit_polynomial(lambda t: _ratios(square_at(t)[:, None, None], nu), terms)
        return in_t.swapaxes(0, 1)

    return np.ascontiguousarray(fit_polynomial(in_nu, _NU_TERMS).transpose(3, 4, 2, 0, 1))


_TABLE = _tabulate(lambda t: unbend(t, _BEND, _STRETCH), _TERMS)
_FAR_TABLE = _tabulate(lambda t: _REACH * np.exp(_FAR_SPAN * (t + 1) / 2), _FAR_TERMS)


@routine
def _factor(scale: int, nu: float) -> float:
    return 1.0 if scale == NORMAL else nu + (scale - NU)


@routine
def _rate(scale: int, nu: float) -> float:
    """The derivative of log k in nu."""
    return (scale != NORMAL) / _factor(scale, nu)


@routine
def _fix_nu(
    table: Floats, source: int, target: int, nu: float, value: Floats, by_nu: Floats
) -> None:
    """Write the polynomial in t that gives y / x, and its derivative in nu at a fixed t."""
    octaves = math.log2(max(nu, 1.0))
    octave = min(int(octaves), _OCTAVES - 1)
    place, own = 2.0 * (octaves - octave) - 1.0, table[source, target, octave]
    scale = math.sqrt(_factor(source, nu) / _factor(target, nu))
    for k in range(own.shape[1]):
        total = slope = 0.0
        for power in range(_NU_TERMS - 1, -1, -1):
            total, slope = fused(total, place, own[power, k]), fused(slope, place, total)
        value[k], by_nu[k] = scale * total, slope * (scale * 2.0 / (math.log(2.0) * nu))


@routine
def prepare_map(source: int, target: int, nu: float, terms: Floats) -> None:
    """Fill the rows of `terms` with three polynomials in t: y / x, dy / dx and (dy / dnu) / x."""
    value, by_x, by_nu = terms[0], terms[1], terms[2]
    _fix_nu(_TABLE, source, target, nu, value, by_nu)
    value[_TERMS] = by_nu[_TERMS] = 0.0
    # The far polynomials are made when first needed.
    terms[3, 0] = math.nan
    source_rate, target_rate = _rate(source, nu), _rate(target, nu)
    for k in range(_SLOPE_TERMS):
        # The derivative of P in log(k x²) is P'(t) (t + 1)(stretch - 1 - t) / stretch.
        bent = (_STRETCH - 2.0) * k * value[k]
        bent += (_STRETCH - 1.0) * (k + 1) * value[k + 1] if k < _TERMS else 0.0
        bent -= (k - 1) * value[k - 1] if k else 0.0
        by_x[k] = value[k] + 2.0 * bent / _STRETCH
        by_nu[k] += 0.5 * (source_rate * by_x[k] - target_rate * value[k])


@routine
def _reach(nu: float) -> float:
    return _REACH if nu >= 1.0 else -1.0


@inline
def _bend(x: float, factor: float, reach: float) -> tuple[float, bool]:
    """The polynomials' argument t, and whether x lies beyond their reach."""
    shifted = fused(x, x, _BEND / factor)
    return (_STRETCH - 1.0) - _STRETCH * _BEND / factor / shifted, shifted > (
        reach + _BEND
    ) / factor


@routine
def _in_far_table(source: int, nu: float, x: float) -> bool:
    return nu >= 1.0 and _factor(source, nu) * x * x <= _FAR_REACH


@routine
def _look_up_far(
    source: int, target: int, nu: float, terms: Floats, x: float
) -> tuple[float, float, float]:
    """y, dy / dx and dy / dnu, from the second table."""
    if math.isnan(terms[3, 0]):
        _fix_nu(_FAR_TABLE, source, target, nu, terms[3], terms[4])
    t = 2.0 / _FAR_SPAN * math.log(_factor(source, nu) * x * x / _REACH) - 1.0
    value = by_t = by_nu = 0.0
    for k in range(_FAR_TERMS - 1, -1, -1):
        value, by_t = fused(value, t, terms[3, k]), fused(by_t, t, value)
        by_nu = fused(by_nu, t, terms[4, k])
    by_x = value + 4.0 / _FAR_SPAN * by_t
    by_nu += 0.5 * (_rate(source, nu) * by_x - _rate(target, nu) * value)
    return x * value, by_x, x * by_nu


@routine
def _exact_image(source: int, target: int, nu: float, x: float) -> float:
    z = x if source == NORMAL else normal_score(x, _factor(source, nu))
    return z if target == NORMAL else t_score(z, _factor(target, nu))


@routine
def _exact_slopes(source: int, target: int, nu: float, x: float, y: float) -> tuple[float, float]:
    z, slope, shift = x, 1.0, 0.0
    if source != NORMAL:
        z = normal_score(x, _factor(source, nu))
        slope, shift = normal_score_slopes(x, z, _factor(source, nu))
    if target == NORMAL:
        return slope, shift
    back_slope, back_shift = normal_score_slopes(y, z, _factor(target, nu))
    return slope / back_slope, (shift - back_shift) / back_slope


# Few jobs take the exact route, so the others do not wait for it to compile.
_call_exact_image = deferred(__name__, "image", [_exact_image], types.float64)
_call_exact_slopes = deferred(__name__, "slopes", [_exact_slopes], types.UniTuple(types.float64, 2))


@routine
def _far_image(source: int, target: int, nu: float, terms: Floats, x: float) -> float:
    if _in_far_table(source, nu, x):
        return _look_up_far(source, target, nu, terms, x)[0]
    return _call_exact_image(0, (source, target, nu, x))


@inline
@interleaved
def apply_map(source: int, target: int, nu: float, terms: Floats, x: Floats, y: Floats) -> None:
    """Write the image of `x` into `y`."""
    factor, reach = _factor(source, nu), _reach(nu)
    value = leading(terms[0], _TERMS)
    far = 0
    for i in range(len(x)):
        t, beyond = _bend(x[i], factor, reach)
        y[i] = x[i] * polynomial(t, value)
        far |= beyond
    if far:
        for i in range(len(x)):
            if _bend(x[i], factor, reach)[1]:
                y[i] = _far_image(source, target, nu, terms, x[i])


@routine
def _far_slopes(
    source: int, target: int, nu: float, terms: Floats, x: float, y: float
) -> tuple[float, float]:
    if _in_far_table(source, nu, x):
        return _look_up_far(source, target, nu, terms, x)[1:]
    return _call_exact_slopes(0, (source, target, nu, x, y))


@inline
@interleaved
def map_vjp(
    source: int, target: int, nu: float, terms: Floats, x: Floats, y: Floats, dx: Floats, dy: Floats
) -> float:
    """Add the gradient in x to `dx`, and return the gradient in nu. This overwrites `dy`."""
    factor, reach = _factor(source, nu), _reach(nu)
    by_x, by_nu = leading(terms[1], _SLOPE_TERMS), leading(terms[2], _SLOPE_TERMS)
    far = 0
    for i in range(len(x)):
        t, beyond = _bend(x[i], factor, reach)
        slope, shift = polynomial(t, by_x), x[i] * polynomial(t, by_nu)
        dx[i] = fused(dy[i], 0.0 if beyond else slope, dx[i])
        dy[i] *= 1.0 if beyond else shift
        far |= beyond
    if far:
        for i in range(len(x)):
            if _bend(x[i], factor, reach)[1]:
                slope, shift = _far_slopes(source, target, nu, terms, x[i], y[i])
                dx[i] += dy[i] * slope
                dy[i] *= shift
    return total_of(dy)
