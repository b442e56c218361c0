"""The Clayton pair copula, which is dependent in the lower tail.

With x = -log u, y = -log v and s = log(exp(theta x) - 1) - theta y,

    -log h(u | v) = (1 + 1 / theta) softplus(s)
    log c(u, v) = log(1 + theta) + (1 + theta) x - theta y - (2 + 1 / theta) softplus(s).
"""

from __future__ import annotations

from lossbayes.numerics._compiled.elementary import exp, log1p
from lossbayes.numerics._compiled.jit import inline, kernel
from lossbayes.numerics._pairs.formulas import Slopes, from_formulas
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
    return 2.0 * tau / (1.0 - tau), 2.0 / (1.0 - tau) ** 2


@inline
def _s(a: Point, b: Point, theta: float) -> Slopes:
    value, slope = log_expm1(theta * a.minus_log)
    return Slopes(
        value - beyond(a.value) - theta * b.minus_log,
        -theta * slope * a.rest,
        theta * b.rest,
        slope * a.minus_log - b.minus_log,
    )


@inline
def _softplus_of_s(a: Point, b: Point, theta: float) -> tuple[float, float, float]:
    """softplus(s), its derivative in s, and what was added to s to keep exp(s) from underflowing.

    exp(s) is exp(gap) (1 - exp(-theta x)), so s itself need not be found.
    """
    gap = theta * (a.minus_log - b.minus_log) - beyond(a.value)
    x, y = theta * a.minus_log, theta * b.minus_log
    small = exp(held(-abs(gap))) * one_minus_exp(y if gap > 0.0 else x)
    share = (one_minus_exp(x) if gap > 0.0 else small) / (1.0 + small)
    return (gap if gap > 0.0 else 0.0) + log1p(small), share, beyond(-gap)


@inline
def h(a: Point, b: Point, theta: float) -> Slopes:
    s, power = _s(a, b, theta), 1.0 + 1.0 / theta
    soft, soft_slope, held_back = _softplus_of_s(a, b, theta)
    minus_logit, slope = log_expm1(power * soft)
    by_s = -slope * power * soft_slope
    return Slopes(
        held_back - minus_logit,
        by_s * s.by_a,
        by_s * s.by_b,
        by_s * s.by_parameter + slope * soft * (1.0 / theta**2),
    )


@inline
def inverse_h(w: Point, b: Point, theta: float) -> float:
    s = log_expm1(theta / (1.0 + theta) * w.minus_log)[0] - beyond(w.value)
    shifted = s + theta * b.minus_log
    return beyond(-shifted) - log_expm1(softplus(held(shifted))[0] * (1.0 / theta))[0]


@inline
def log_density(a: Point, b: Point, theta: float) -> Slopes:
    s, power, x, y = _s(a, b, theta), 2.0 + 1.0 / theta, a.minus_log, b.minus_log
    soft, soft_slope, _ = _softplus_of_s(a, b, theta)
    by_s = -power * soft_slope
    return Slopes(
        log1p(theta) + (1.0 + theta) * x - theta * y - power * soft,
        by_s * s.by_a - (1.0 + theta) * a.rest,
        by_s * s.by_b + theta * b.rest,
        by_s * s.by_parameter + 1.0 / (1.0 + theta) + x - y + soft * (1.0 / theta**2),
    )


FAMILY = from_formulas(
    __name__, map=MAP, from_tau=from_tau, h=h, inverse_h=inverse_h, log_density=log_density
)
