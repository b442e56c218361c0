"""The t pair copula, on blocks of rows: density, h, inverse h, and the gradient of each.

With a = T_nu⁻¹(u) / sqrt(nu) and b likewise for v, h(u | v) is the t probability, at nu + 1
degrees of freedom, of w = (a - rho b) / sqrt((1 + b²)(1 - rho²)).

These overflow in the tails, so each is held as its t score, sign(a) sqrt(log1p(a²)). The two
registers after a score hold its sine and cosine, a / sqrt(1 + a²) and 1 / sqrt(1 + a²).
"""

from __future__ import annotations

import math

from lossbayes.numerics._compiled.elementary import exp, fused, log1p, split_exp
from lossbayes.numerics._compiled.jit import inline, kernel, routine
from lossbayes.numerics._compiled.operation import (
    TOTAL,
    Differentiable,
    Operation,
    PairParameters,
)
from lossbayes.numerics._compiled.sums import total_of
from lossbayes.numerics._compiled.vectors import interleaved
from lossbayes.numerics._pairs import student
from lossbayes.numerics._pairs.family import NORMAL, Family
from lossbayes.numerics._pairs.student_exact import log_constant, log_constant_slope
from lossbayes.numerics._types import Floats

# Past this, log1p(w²) is 2 log|w| to the last digit, and the excess is added in logarithms.
_LARGEST_LOG = 100.0
# Makes 0 / 0 come out as its limit.
_TINY = 1e-150
# The memo's first row flags each of the nine maps that is ready, then holds the density's
# constant and its derivative in nu. The maps' polynomials fill the other rows.
_CONSTANT, _CONSTANT_SLOPE = 9, 10


@inline
@interleaved
def _fill_angle(x: Floats, a: int) -> None:
    """Write a score's sine and cosine. A first cosine of zero marks a block with a far value."""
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
@interleaved
def _h(x: Floats, w: int, a: int, b: int, rho: float, far: bool) -> None:
    out, sine_a, sine_b = x[w], x[a + 1], x[b + 1]
    scale = 1.0 / math.sqrt((1.0 - rho) * (1.0 + rho))
    for i in range(len(out)):
        growth, excess = _cosine_ratio(x, a, b, i, far)
        out[i] = _score(scale * fused(sine_a[i], growth, -rho * sine_b[i]), excess, far)


@inline
@interleaved
def _h_vjp(x: Floats, dx: Floats, w: int, a: int, b: int, rho: float, far: bool) -> None:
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
@interleaved
def _inverse_h(x: Floats, a: int, w: int, b: int, rho: float, far: bool) -> None:
    out, sine_w, sine_b = x[a], x[w + 1], x[b + 1]
    spread = math.sqrt((1.0 - rho) * (1.0 + rho))
    for i in range(len(out)):
        growth, excess, cosine_w = _secant_product(x, w, b, i, far)
        out[i] = _score(growth * (spread * sine_w[i] + rho * sine_b[i] * cosine_w), excess, far)


@inline
@interleaved
def _inverse_h_vjp(x: Floats, dx: Floats, a: int, w: int, b: int, rho: float, far: bool) -> None:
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


@inline
def _memo_rows(op: Operation) -> slice:
    first = 1 + student.MAP_POLYNOMIALS * (3 * op.source + op.target)
    return slice(first, first + student.MAP_POLYNOMIALS)


@routine
def map_scores(op: Operation, x: Floats, pair: PairParameters) -> None:
    terms, flag = pair.memo[_memo_rows(op)], 3 * op.source + op.target
    if not pair.memo[0, flag]:
        pair.memo[0, flag] = 1.0
        student.prepare_map(op.source, op.target, pair.nu, terms)
    student.apply_map(op.source, op.target, pair.nu, terms, x[op.a], x[op.out])
    if op.target != NORMAL:
        _fill_angle(x, op.out)


@routine
def map_vjp(op: Operation, x: Floats, dx: Floats, pair: PairParameters) -> tuple[float, float]:
    terms = pair.memo[_memo_rows(op)]
    return 0.0, student.map_vjp(
        op.source, op.target, pair.nu, terms, x[op.a], x[op.out], dx[op.a], dx[op.out]
    )


# Each loop below is inlined twice, with `far` a constant. If `far` could vary, the vectorised loop
# would compute both routes for every row.
@routine
def h(op: Operation, x: Floats, pair: PairParameters) -> None:
    if _is_far(x, op.a, op.b):
        _h(x, op.out, op.a, op.b, pair.rho, True)
    else:
        _h(x, op.out, op.a, op.b, pair.rho, False)


@routine
def h_vjp(op: Operation, x: Floats, dx: Floats, pair: PairParameters) -> tuple[float, float]:
    if _is_far(x, op.a, op.b):
        _h_vjp(x, dx, op.out, op.a, op.b, pair.rho, True)
    else:
        _h_vjp(x, dx, op.out, op.a, op.b, pair.rho, False)
    # The loop left each row's gradient in rho there.
    return total_of(dx[op.out]), 0.0


@routine
def inverse_h(op: Operation, x: Floats, pair: PairParameters) -> None:
    if _is_far(x, op.a, op.b):
        _inverse_h(x, op.out, op.a, op.b, pair.rho, True)
    else:
        _inverse_h(x, op.out, op.a, op.b, pair.rho, False)


@routine
def inverse_h_vjp(
    op: Operation, x: Floats, dx: Floats, pair: PairParameters
) -> tuple[float, float]:
    if _is_far(x, op.a, op.b):
        _inverse_h_vjp(x, dx, op.out, op.a, op.b, pair.rho, True)
    else:
        _inverse_h_vjp(x, dx, op.out, op.a, op.b, pair.rho, False)
    return total_of(dx[op.out]), 0.0


@routine
def log_density(op: Operation, x: Floats, pair: PairParameters) -> None:
    rho, nu, memo = pair
    if memo[0, _CONSTANT] == 0.0:
        memo[0, _CONSTANT] = log_constant(nu + 1.0) - log_constant(nu)
    total, score_a, score_b, score_w = x[TOTAL], x[op.a], x[op.b], x[op.c]
    constant = memo[0, _CONSTANT] - 0.5 * math.log((1.0 - rho) * (1.0 + rho))
    for i in range(len(total)):
        squares = fused(nu + 1.0, score_a[i] ** 2, -(score_b[i] ** 2))
        total[i] += fused(0.5, fused(-(nu + 2.0), score_w[i] ** 2, squares), constant)


@routine
def log_density_vjp(
    op: Operation, x: Floats, dx: Floats, pair: PairParameters
) -> tuple[float, float]:
    rho, nu, memo = pair
    if memo[0, _CONSTANT_SLOPE] == 0.0:
        memo[0, _CONSTANT_SLOPE] = log_constant_slope(nu + 1.0) - log_constant_slope(nu)
    score_a, score_b, score_w = x[op.a], x[op.b], x[op.c]
    weights, d_a, d_b, d_w, by_nu = dx[TOTAL], dx[op.a], dx[op.b], dx[op.c], dx[op.out]
    for i in range(len(weights)):
        d_a[i] += weights[i] * (nu + 1.0) * score_a[i]
        d_b[i] -= weights[i] * score_b[i]
        d_w[i] -= weights[i] * (nu + 2.0) * score_w[i]
        by_nu[i] = weights[i] * (score_a[i] ** 2 - score_w[i] ** 2)
    weight = total_of(weights)
    d_rho = weight * rho / ((1.0 - rho) * (1.0 + rho))
    return d_rho, 0.5 * total_of(by_nu) + weight * memo[0, _CONSTANT_SLOPE]


@kernel
def from_tau(tau: float) -> tuple[float, float]:
    """The t's own parameter is rho."""
    return math.sin(0.5 * math.pi * tau), 0.5 * math.pi * math.cos(0.5 * math.pi * tau)


FAMILY = Family(
    map=Differentiable(map_scores, map_vjp),
    h=Differentiable(h, h_vjp),
    inverse_h=Differentiable(inverse_h, inverse_h_vjp),
    log_density=Differentiable(log_density, log_density_vjp),
    from_tau=from_tau,
    has_nu=True,
    density_reads_h=True,
)
