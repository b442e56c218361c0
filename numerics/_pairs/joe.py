"""The Joe pair copula, whose dependence lies still more in the upper tail than the Gumbel's.

Its parameter here is k = theta - 1, which keeps its digits near independence. With
x = -log(1 - u), y = -log(1 - v), p = -log(exp(theta x) - 1) and
S = 1 - (1 - exp(-theta x))(1 - exp(-theta y)),

    -log h(u | v) = (k softplus(p + theta y) + softplus(p)) / theta
    log c(u, v) = (1 / theta - 2) log S - k (x + y) + log(k + S).
"""

from __future__ import annotations

from scipy import special

from lossbayes.numerics._compiled.elementary import exp, log
from lossbayes.numerics._compiled.jit import inline, kernel
from lossbayes.numerics._pairs.formulas import Newton, Slopes, from_formulas
from lossbayes.numerics._pairs.kendall import look_up, tabulate
from lossbayes.numerics._pairs.logit import MAP, Point, beyond, held, log_expm1, softplus
from lossbayes.numerics._types import Floats


def _odds_of_tau(k: Floats) -> Floats:
    rest = 2 * (special.digamma(1 + 2 / (1 + k)) - special.digamma(2)) / (1 - k)
    return (1 - rest) / rest


_PARAMETERS = tabulate(_odds_of_tau)


@kernel
def from_tau(tau: float) -> tuple[float, float]:
    return look_up(_PARAMETERS, tau)


@inline
def _minus_log_h(p: float, y: float, k: float) -> Slopes:
    """Here the derivatives are in p, in y, and in k at a fixed p."""
    share = 1.0 / (1.0 + k)
    high, high_slope = softplus(p + (1.0 + k) * y)
    low, low_slope = softplus(p)
    return Slopes(
        share * (k * high + low),
        share * (k * high_slope + low_slope),
        k * high_slope,
        share * (share * (high - low) + k * high_slope * y),
    )


@inline
def h(a: Point, b: Point, k: float) -> Slopes:
    theta, x, y = 1.0 + k, a.minus_log_rest, b.minus_log_rest
    minus_p, p_slope = log_expm1(theta * x)
    p = beyond(-a.value) - minus_p
    held_back = beyond(-(p + theta * y))
    q = _minus_log_h(p + held_back, y, k)
    minus_logit, slope = log_expm1(q.value)
    by_theta_x = slope * q.by_a * p_slope
    return Slopes(
        held_back - minus_logit,
        by_theta_x * theta * a.u,
        -slope * q.by_b * b.u,
        by_theta_x * x - slope * q.by_parameter,
    )


# -log h is convex in p, so Newton's method descends to the root from an upper bound.
@inline
def _start(w: Point, b: Point, k: float) -> float:
    by_both = log_expm1(w.minus_log)[0]
    by_first = log_expm1(w.minus_log * (1.0 + 1.0 / k))[0] - (1.0 + k) * b.minus_log_rest
    return by_both if by_both < by_first else by_first


@inline
def _step(w: Point, b: Point, k: float, p: float) -> tuple[float, float]:
    q = _minus_log_h(p, b.minus_log_rest, k)
    step = (q.value - w.minus_log) / q.by_a
    return p - step, abs(step)


@inline
def _finish(w: Point, b: Point, k: float, p: float) -> float:
    p -= beyond(w.value)
    return log_expm1(softplus(held(-p))[0] * (1.0 / (1.0 + k)))[0] - beyond(p)


@inline
def log_density(a: Point, b: Point, k: float) -> Slopes:
    theta, x, y = 1.0 + k, a.minus_log_rest, b.minus_log_rest
    minus_p, p_slope = log_expm1(theta * x)
    soft, soft_slope = softplus(minus_p - theta * y)
    log_s = soft - theta * x
    s = exp(log_s)
    inverse = 1.0 / (k + s)
    by_log_s = 1.0 / theta - 2.0 + s * inverse
    by_theta_x, by_theta_y = by_log_s * (soft_slope * p_slope - 1.0), -by_log_s * soft_slope
    return Slopes(
        (1.0 / theta - 2.0) * log_s - k * (x + y) + log(k + s),
        (theta * by_theta_x - k) * a.u,
        (theta * by_theta_y - k) * b.u,
        x * (by_theta_x - 1.0) + y * (by_theta_y - 1.0) + inverse - log_s * (1.0 / theta**2),
    )


FAMILY = from_formulas(
    __name__,
    map=MAP,
    from_tau=from_tau,
    h=h,
    inverse_h=Newton(_start, _step, _finish),
    log_density=log_density,
)
