"""Fast maps between normal scores and t scores, for any degrees of freedom.

Both maps are nearly linear. Each is written y = x P(t), where t bends k x² into [-1, 1]; k is 1
on the way to t scores and nu on the way back. P's coefficients are themselves polynomials in nu,
one for each octave, so a new nu costs under a microsecond. The rare value beyond seven standard
deviations, and any nu below 1, takes the exact route.
"""

from __future__ import annotations

import math

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple
from scipy import special

from lossbayes.numerics._checks import Floats
from lossbayes.numerics._elementary import fit_polynomial, polynomial
from lossbayes.numerics._jit import routine, summing_routine
from lossbayes.numerics._normal import unbend
from lossbayes.numerics._student_exact import normal_score, normal_score_slopes, t_score

LARGEST_NU = 1e6
TERMS = 20
TO_T, TO_NORMAL = 0, 1

_NU_TERMS = 14
_OCTAVES = 20
_REACH = 50.0
_BEND = 16.0
_STRETCH = 2 * (_REACH + _BEND) / _REACH


def _t_ratio(y: Floats, nu: Floats) -> Floats:
    tails = special.erfc(np.sqrt(y / 2))
    rest = special.betainccinv(0.5, nu / 2, tails)
    # Whichever of the two complements is small holds the digits.
    far = -np.log(special.betaincinv(nu / 2, 0.5, tails))
    return np.sqrt(np.where(rest > 0.5, far, -np.log1p(-np.minimum(rest, 0.5))) * nu / y)


def _normal_ratio(y: Floats, nu: Floats) -> Floats:
    far = special.betainc(nu / 2, 0.5, np.exp(-y / nu))
    near = special.betaincc(0.5, nu / 2, -np.expm1(-y / nu))
    return np.sqrt(2 / y) * special.erfcinv(np.where(y > 0.7 * nu, far, near))


def _tabulate() -> Floats:
    """Coefficients by direction, octave, power of the place in the octave, and power of t."""

    def in_nu(place: Floats) -> Floats:
        nu = 2.0 ** (np.arange(_OCTAVES) + (place[:, None] + 1) / 2)

        def in_t(t: Floats) -> Floats:
            y = unbend(t, _BEND, _STRETCH)[:, None, None]
            return np.stack([_t_ratio(y, nu), _normal_ratio(y, nu)], axis=-1)

        return fit_polynomial(in_t, TERMS).transpose(1, 0, 2, 3)

    return np.ascontiguousarray(fit_polynomial(in_nu, _NU_TERMS).transpose(3, 2, 0, 1))


_TABLE = _tabulate()


@routine
def prepare_map(direction: int, nu: float, terms: Floats) -> None:
    """Fill the three rows of `terms` with P and its derivatives in t and in nu."""
    value, by_t, by_nu = terms[0], terms[1], terms[2]
    octaves = math.log2(max(nu, 1.0))
    octave = min(int(octaves), _OCTAVES - 1)
    place = 2.0 * (octaves - octave) - 1.0
    for k in range(TERMS):
        value[k] = by_nu[k] = by_t[k] = 0.0
    for power in range(_NU_TERMS - 1, -1, -1):
        for k in range(TERMS):
            by_nu[k] = by_nu[k] * place + value[k]
            value[k] = value[k] * place + _TABLE[direction, octave, power, k]
    exponent = -0.5 if direction == TO_T else 0.5
    scale = math.sqrt(nu) if direction == TO_NORMAL else 1.0 / math.sqrt(nu)
    for k in range(TERMS):
        by_nu[k] = scale / nu * (by_nu[k] * 2.0 / math.log(2.0) + exponent * value[k])
        value[k] *= scale
    for k in range(1, TERMS):
        by_t[k - 1] = k * value[k]


@routine
def _extent(direction: int, nu: float) -> tuple[float, float]:
    """The factor k, and the largest k x² that the polynomial covers."""
    return (1.0 if direction == TO_T else nu), (_REACH if nu >= 1.0 else -1.0)


@routine
def apply_map(direction: int, nu: float, terms: Floats, x: Floats, y: Floats) -> None:
    """Write the image of `x` into `y`."""
    factor, reach = _extent(direction, nu)
    value = to_fixed_tuple(terms[0], TERMS)
    far = 0
    for i in range(len(x)):
        square = factor * x[i] * x[i]
        t = (_STRETCH - 1.0) - _STRETCH * _BEND / (square + _BEND)
        y[i] = x[i] * polynomial(t, value)
        far += square > reach
    if far:
        for i in range(len(x)):
            if factor * x[i] * x[i] > reach:
                y[i] = t_score(x[i], nu) if direction == TO_T else normal_score(x[i], nu)


@summing_routine
def pull_map(
    direction: int, nu: float, terms: Floats, x: Floats, y: Floats, dx: Floats, dy: Floats
) -> float:
    """Add the gradient `dy`, pulled back, to `dx`; return the gradient in nu."""
    factor, reach = _extent(direction, nu)
    factor_by_nu = 0.0 if direction == TO_T else 1.0
    value = to_fixed_tuple(terms[0], TERMS)
    by_t = to_fixed_tuple(terms[1], TERMS)
    by_nu = to_fixed_tuple(terms[2], TERMS)
    total = 0.0
    far = 0
    for i in range(len(x)):
        square = factor * x[i] * x[i]
        inverse = 1.0 / (square + _BEND)
        t = (_STRETCH - 1.0) - _STRETCH * _BEND * inverse
        bent = polynomial(t, by_t) * (_STRETCH * _BEND) * (inverse * x[i]) ** 2
        weight = 0.0 if square > reach else dy[i]
        dx[i] += weight * (polynomial(t, value) + 2.0 * factor * bent)
        total += weight * x[i] * (polynomial(t, by_nu) + factor_by_nu * bent)
        far += square > reach
    if far:
        for i in range(len(x)):
            if factor * x[i] * x[i] > reach:
                if direction == TO_T:
                    slope, shift = normal_score_slopes(y[i], x[i], nu)
                    slope, shift = 1.0 / slope, -shift / slope
                else:
                    slope, shift = normal_score_slopes(x[i], y[i], nu)
                dx[i] += dy[i] * slope
                total += dy[i] * shift
    return total
