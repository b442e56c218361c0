"""The t pair copula, on blocks of rows: density, h, inverse h, and the gradient of each.

With a = T_nu⁻¹(u) / sqrt(nu) and b likewise for v, h(u | v) is the t probability, at nu + 1
degrees of freedom, of w = (a - rho b) / sqrt((1 + b²)(1 - rho²)).

These overflow in the tails, so each is held as its t score, sign(a) sqrt(log1p(a²)), in one row of
`x`. The next two hold its sine and cosine, a / sqrt(1 + a²) and 1 / sqrt(1 + a²). `dx` holds the
gradient for each row of `x`; pulling a row's gradient back uses that row up as scratch space.
"""

from __future__ import annotations

import math

from lossbayes.numerics._compiled.elementary import exp, fused, log1p, split_exp
from lossbayes.numerics._compiled.jit import inline, routine
from lossbayes.numerics._compiled.sums import total_of
from lossbayes.numerics._pairs.student_exact import log_constant, log_constant_slope
from lossbayes.numerics._types import Floats

T_ROWS = 3
# Past this, log1p(w²) is 2 log|w| to the last digit, and the excess is added in logarithms.
_LARGEST_LOG = 100.0
# Makes 0 / 0 come out as its limit.
_TINY = 1e-150


@routine
def fill_angle(x: Floats, a: int) -> None:
    """Write the sine and the cosine below a score. The first cosine is zero if any is too small."""
    score, sine, cosine = x[a], x[a + 1], x[a + 2]
    far = 0
    for i in range(len(score)):
        signed, square = score[i], score[i] * score[i]
        power, small = split_exp(-0.5 * square)
        cosine[i] = value = fused(power, small, power)
        sine[i] = math.copysign(
            math.sqrt(fused(power, small, power - 1.0) * (-1.0 - value)), signed
        )
        far |= square > _LARGEST_LOG
    if far:
        cosine[0] = 0.0


@inline
def _capped_exp(power: float) -> tuple[float, float]:
    capped = _LARGEST_LOG if power > _LARGEST_LOG else power
    return exp(capped), power - capped


@inline
def _cosine_ratio(x: Floats, a: int, b: int, i: int, far: bool) -> tuple[float, float]:
    """cos b / cos a, capped; and the logarithm of what the cap took off."""
    if far:
        return _capped_exp(0.5 * (x[a, i] - x[b, i]) * (x[a, i] + x[b, i]))
    return x[b + 2, i] / x[a + 2, i], 0.0


@inline
def _secant_product(x: Floats, w: int, b: int, i: int, far: bool) -> tuple[float, float, float]:
    """1 / (cos w cos b), capped; the logarithm of what the cap took off; and cos w."""
    if far:
        growth, excess = _capped_exp(0.5 * (x[w, i] ** 2 + x[b, i] ** 2))
        return growth, excess, exp(-0.5 * x[w, i] ** 2)
    return 1.0 / (x[w + 2, i] * x[b + 2, i]), 0.0, x[w + 2, i]


@inline
def _is_far(x: Floats, a: int, b: int) -> bool:
    return x[a + 2, 0] * x[b + 2, 0] == 0.0


@inline
def _score(value: float, log_excess: float, far: bool) -> float:
    square = log1p(value * value)
    return math.copysign(math.sqrt(square + 2.0 * log_excess if far else square), value)


@inline
def _score_slope(value: float, score: float) -> float:
    return (abs(value) + _TINY) / ((1.0 + value * value) * (abs(score) + _TINY))


@inline
def _score_by_sine(score: float, sine: float) -> float:
    return (abs(score) + _TINY) / (abs(sine) + _TINY)


@inline
def _condition(x: Floats, w: int, a: int, b: int, rho: float, far: bool) -> None:
    out, sine_a, sine_b = x[w], x[a + 1], x[b + 1]
    scale = 1.0 / math.sqrt((1.0 - rho) * (1.0 + rho))
    for i in range(len(out)):
        growth, excess = _cosine_ratio(x, a, b, i, far)
        out[i] = _score(scale * fused(sine_a[i], growth, -rho * sine_b[i]), excess, far)


@inline
def _pull_condition(x: Floats, dx: Floats, w: int, a: int, b: int, rho: float, far: bool) -> None:
    out, score_a, sine_a, score_b, sine_b = x[w], x[a], x[a + 1], x[b], x[b + 1]
    d_out, d_a, d_b = dx[w], dx[a], dx[b]
    scale = 1.0 / math.sqrt((1.0 - rho) * (1.0 + rho))
    for i in range(len(out)):
        growth, _ = _cosine_ratio(x, a, b, i, far)
        value = scale * fused(sine_a[i], growth, -rho * sine_b[i])
        weight = d_out[i] * _score_slope(value, out[i]) * scale
        sine_b_slope = (1.0 - sine_b[i] * sine_b[i]) * _score_by_sine(score_b[i], sine_b[i])
        d_a[i] += weight * growth * _score_by_sine(score_a[i], sine_a[i])
        d_b[i] -= weight * (score_b[i] * sine_a[i] * growth + rho * sine_b_slope)
        d_out[i] = weight * (value * (rho * scale) - sine_b[i])


@inline
def _uncondition(x: Floats, a: int, w: int, b: int, rho: float, far: bool) -> None:
    out, sine_w, sine_b = x[a], x[w + 1], x[b + 1]
    spread = math.sqrt((1.0 - rho) * (1.0 + rho))
    for i in range(len(out)):
        growth, excess, cosine_w = _secant_product(x, w, b, i, far)
        out[i] = _score(growth * (spread * sine_w[i] + rho * sine_b[i] * cosine_w), excess, far)


@inline
def _pull_uncondition(x: Floats, dx: Floats, a: int, w: int, b: int, rho: float, far: bool) -> None:
    out, score_w, sine_w, score_b, sine_b = x[a], x[w], x[w + 1], x[b], x[b + 1]
    d_out, d_w, d_b = dx[a], dx[w], dx[b]
    spread = math.sqrt((1.0 - rho) * (1.0 + rho))
    for i in range(len(out)):
        growth, _, cosine_w = _secant_product(x, w, b, i, far)
        direction = spread * sine_w[i] + rho * sine_b[i] * cosine_w
        weight = d_out[i] * _score_slope(growth * direction, out[i]) * growth
        sine_b_slope = (1.0 - sine_b[i] * sine_b[i]) * _score_by_sine(score_b[i], sine_b[i])
        d_w[i] += weight * spread * _score_by_sine(score_w[i], sine_w[i])
        d_b[i] += weight * (score_b[i] * direction + rho * cosine_w * sine_b_slope)
        d_out[i] = weight * (sine_b[i] * cosine_w - rho / spread * sine_w[i])


# Each loop is compiled twice: given a flag that varies, it would take both routes for every row.
@routine
def condition(x: Floats, w: int, a: int, b: int, rho: float) -> None:
    """h: write w, given a and b."""
    if _is_far(x, a, b):
        _condition(x, w, a, b, rho, True)
    else:
        _condition(x, w, a, b, rho, False)


@routine
def pull_condition(x: Floats, dx: Floats, w: int, a: int, b: int, rho: float) -> float:
    """Pull w's gradient back to a and b; return the gradient in rho."""
    if _is_far(x, a, b):
        _pull_condition(x, dx, w, a, b, rho, True)
    else:
        _pull_condition(x, dx, w, a, b, rho, False)
    return total_of(dx[w])


@routine
def uncondition(x: Floats, a: int, w: int, b: int, rho: float) -> None:
    """Inverse h: write a, given w and b."""
    if _is_far(x, w, b):
        _uncondition(x, a, w, b, rho, True)
    else:
        _uncondition(x, a, w, b, rho, False)


@routine
def pull_uncondition(x: Floats, dx: Floats, a: int, w: int, b: int, rho: float) -> float:
    """Pull a's gradient back to w and b; return the gradient in rho."""
    if _is_far(x, w, b):
        _pull_uncondition(x, dx, a, w, b, rho, True)
    else:
        _pull_uncondition(x, dx, a, w, b, rho, False)
    return total_of(dx[a])


@routine
def density_constants(nu: float) -> tuple[float, float]:
    """The part of the log-density that depends on nu alone, and its derivative."""
    return (
        log_constant(nu + 1.0) - log_constant(nu),
        log_constant_slope(nu + 1.0) - log_constant_slope(nu),
    )


@routine
def add_log_density(
    x: Floats, total: Floats, a: int, b: int, w: int, rho: float, nu: float, constant: float
) -> None:
    """Add log c(u, v) to `total`, given a, b and w."""
    score_a, score_b, score_w = x[a], x[b], x[w]
    constant -= 0.5 * math.log((1.0 - rho) * (1.0 + rho))
    for i in range(len(total)):
        squares = fused(nu + 1.0, score_a[i] ** 2, -(score_b[i] ** 2))
        total[i] += fused(0.5, fused(-(nu + 2.0), score_w[i] ** 2, squares), constant)


@routine
def pull_log_density(
    x: Floats,
    dx: Floats,
    weights: Floats,
    scratch: Floats,
    a: int,
    b: int,
    w: int,
    rho: float,
    nu: float,
    slope: float,
) -> tuple[float, float]:
    """Add the weighted log-density's gradient to `dx`; return its own terms in rho and nu."""
    score_a, score_b, score_w = x[a], x[b], x[w]
    d_a, d_b, d_w = dx[a], dx[b], dx[w]
    for i in range(len(weights)):
        d_a[i] += weights[i] * (nu + 1.0) * score_a[i]
        d_b[i] -= weights[i] * score_b[i]
        d_w[i] -= weights[i] * (nu + 2.0) * score_w[i]
        scratch[i] = weights[i] * (score_a[i] ** 2 - score_w[i] ** 2)
    weight = total_of(weights)
    return weight * rho / ((1.0 - rho) * (1.0 + rho)), 0.5 * total_of(scratch) + weight * slope
