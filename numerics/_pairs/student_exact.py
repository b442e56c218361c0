"""Student's t in logarithms, one value at a time: slow, but right at any depth of the tail.

A value x with nu degrees of freedom is held as its t score, sign(x) sqrt(log1p(x² / nu)).
"""

from __future__ import annotations

import math

from lossbayes.numerics._compiled.jit import routine
from lossbayes.numerics._compiled.normal import LOG_SQRT_2PI, log_two_tails, score_of_two_tails


@routine
def log_constant(nu: float) -> float:
    """log K, where x / sqrt(nu) has the density K (1 + a²)^(-(nu + 1) / 2)."""
    return math.lgamma(0.5 * (nu + 1.0)) - math.lgamma(0.5 * nu) - 0.5 * math.log(math.pi)


@routine
def log_constant_slope(nu: float) -> float:
    return 0.5 * (_digamma(0.5 * (nu + 1.0)) - _digamma(0.5 * nu))


@routine
def _digamma(x: float) -> float:
    shift = 0.0
    while x < 20.0:
        shift -= 1.0 / x
        x += 1.0
    y = 1.0 / (x * x)
    return shift + math.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))


@routine
def _beta_fraction(a: float, b: float, x: float) -> float:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's method."""
    upper = 1.0
    lower = value = 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    for k in range(1, 2000):
        even = k * (b - k) * x / ((a + 2 * k - 1.0) * (a + 2 * k))
        odd = -(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1.0))
        change = 1.0
        for term in (even, odd):
            lower = 1.0 / (1.0 + term * lower)
            upper = 1.0 + term / upper
            change *= lower * upper
        value *= change
        if not abs(change - 1.0) > 1e-15:
            break
    return value


@routine
def _log_two_tails(s: float, nu: float) -> float:
    half = 0.5 * nu
    rest = -math.expm1(-s * s)
    log_front = log_constant(nu) - half * s * s + 0.5 * math.log(rest)
    if rest > 1.5 / (half + 2.5):
        return log_front + math.log(_beta_fraction(half, 0.5, 1.0 - rest) / half)
    return math.log1p(-2.0 * math.exp(log_front) * _beta_fraction(0.5, half, rest))


@routine
def _log_density(s: float, nu: float) -> float:
    square = s * s + 1e-300
    return log_constant(nu) - 0.5 * nu * square + 0.5 * math.log(-square / math.expm1(-square))


@routine
def normal_score(s: float, nu: float) -> float:
    """The normal score with the same tail probability as the t score s."""
    return math.copysign(score_of_two_tails(_log_two_tails(abs(s), nu)), s)


@routine
def t_score(z: float, nu: float) -> float:
    """Invert `normal_score` by Newton's method."""
    target = log_two_tails(abs(z))
    s = math.sqrt(-2.0 * target / nu)
    for _ in range(60):
        value = _log_two_tails(s, nu)
        slope = nu * s if s > 1e3 else 2.0 * math.exp(_log_density(s, nu) - value)
        step = (value - target) / slope
        s = max(s + step, 0.0)
        if not abs(step) > 1e-9 * s:
            break
    return math.copysign(s, z)


@routine
def normal_score_slopes(s: float, z: float, nu: float) -> tuple[float, float]:
    """The derivatives of z = normal_score(s, nu) in s and in nu."""
    log_normal = -0.5 * z * z - LOG_SQRT_2PI
    step = 1e-5 * nu
    change = (_log_two_tails(abs(s), nu + step) - _log_two_tails(abs(s), nu - step)) / (2 * step)
    mills = 0.5 * math.exp(log_two_tails(abs(z)) - log_normal)
    return math.exp(_log_density(s, nu) - log_normal), -math.copysign(mills, s) * change
