"""The Gumbel pair copula, which is dependent in the upper tail.

Its parameter here is k = theta - 1, which keeps its digits near independence. With x = -log u,
y = -log v, A = (x^theta + y^theta)^(1 / theta) and d = log(A / y),

    -log h(u | v) = A - y + k d
    log c(u, v) = x + y - A + k log(x y) + (1 - 2 theta) log A + log(A + k).
"""

from __future__ import annotations

from lossbayes.numerics._compiled.elementary import exp, log
from lossbayes.numerics._compiled.jit import inline, kernel
from lossbayes.numerics._pairs.formulas import Newton, Slopes, from_formulas
from lossbayes.numerics._pairs.logit import (
    MAP,
    Point,
    beyond,
    held,
    log_expm1,
    one_minus_exp,
    softplus,
)


@kernel
def from_tau(tau: float) -> tuple[float, float]:
    return tau / (1.0 - tau), 1.0 / (1.0 - tau) ** 2


@inline
def _log_log(p: Point) -> tuple[float, float]:
    """log(-log u), and its derivative in the logit."""
    return log(p.minus_log) - beyond(p.value), -p.rest / p.minus_log


@inline
def _d(gap: float, k: float) -> tuple[float, float, float]:
    """From log(x / y): d, and its derivatives in that and in k."""
    soft, slope = softplus(held((1.0 + k) * gap))
    d = soft * (1.0 / (1.0 + k))
    return d, slope, (slope * gap - d) * (1.0 / (1.0 + k))


@inline
def h(a: Point, b: Point, k: float) -> Slopes:
    (log_x, x_slope), (log_y, y_slope) = _log_log(a), _log_log(b)
    d, d_by_gap, d_by_k = _d(log_x - log_y, k)
    norm = exp(log_y + d)
    excess = norm * one_minus_exp(d)
    minus_logit, slope = log_expm1(excess + k * d)
    return Slopes(
        beyond((1.0 + k) * (log_y - log_x)) - minus_logit,
        -slope * (norm + k) * d_by_gap * x_slope,
        slope * ((norm + k) * d_by_gap - excess) * y_slope,
        -slope * ((norm + k) * d_by_k + d),
    )


# -log h is convex in d, so Newton's method descends to the root from an upper bound.
@inline
def _start(w: Point, b: Point, k: float) -> float:
    linear = w.minus_log / (b.minus_log + k)
    exponential = softplus(log(w.minus_log) - _log_log(b)[0])[0]
    return linear if linear < exponential else exponential


@inline
def _step(w: Point, b: Point, k: float, d: float) -> tuple[float, float]:
    norm = exp(_log_log(b)[0] + d)
    step = (norm * one_minus_exp(d) + k * d - w.minus_log) / (norm + k)
    return d - step, abs(step) / (d if d < 1.0 else 1.0)


@inline
def _finish(w: Point, b: Point, k: float, d: float) -> float:
    gap = (log_expm1((1.0 + k) * d)[0] - beyond(w.value)) * (1.0 / (1.0 + k))
    log_x = _log_log(b)[0] + gap
    return beyond(-log_x) - log_expm1(exp(held(log_x)))[0]


@inline
def log_density(a: Point, b: Point, k: float) -> Slopes:
    (log_x, x_slope), (log_y, y_slope) = _log_log(a), _log_log(b)
    d, d_by_gap, d_by_k = _d(log_x - log_y, k)
    x, y, log_norm = a.minus_log, b.minus_log, log_y + d
    norm = exp(log_norm)
    inverse = 1.0 / (norm + k)
    by_log_norm = norm * inverse - norm - (1.0 + 2.0 * k)
    return Slopes(
        x + y - norm + k * (log_x + log_y) - (1.0 + 2.0 * k) * log_norm + log(norm + k),
        (x + k + by_log_norm * d_by_gap) * x_slope,
        (y + k + by_log_norm * (1.0 - d_by_gap)) * y_slope,
        log_x + log_y - 2.0 * log_norm + inverse + by_log_norm * d_by_k,
    )


FAMILY = from_formulas(
    __name__,
    map=MAP,
    from_tau=from_tau,
    h=h,
    inverse_h=Newton(_start, _step, _finish),
    log_density=log_density,
)
