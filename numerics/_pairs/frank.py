"""The Frank pair copula, which is symmetric, with weaker tails than the Gaussian's.

With E(t) = 1 - exp(-theta t) and D = exp(-theta v) E(u) + exp(-theta u) E(1 - u),

    logit h(u | v) = theta (u - v) + log(E(u) / E(1 - u))
    c(u, v) = theta E(1) exp(-theta (u + v)) / D².
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from lossbayes.numerics._compiled.elementary import exp, log
from lossbayes.numerics._compiled.jit import inline, kernel
from lossbayes.numerics._pairs.formulas import Slopes, from_formulas
from lossbayes.numerics._pairs.kendall import look_up, tabulate
from lossbayes.numerics._pairs.logit import (
    MAP,
    Point,
    beyond,
    held,
    log_expm1,
    one_minus_exp,
    softplus,
)
from lossbayes.numerics._types import Floats

# tau / theta in powers of theta², for where the closed form cancels.
_ORDERS = np.arange(1, 17)
_SERIES = -8 * special.zeta(2 * _ORDERS) / ((2 * _ORDERS + 1) * (-4 * np.pi**2) ** _ORDERS)


def _odds_of_tau(theta: Floats) -> Floats:
    tau = theta * polynomial.polyval(np.minimum(theta, 2) ** 2, _SERIES)
    rest = 4 / theta * (1 - special.spence(np.exp(-theta)) / theta)
    return np.where(theta < 2, tau, 1 - rest) / np.where(theta < 2, 1 - tau, rest)


_PARAMETERS = tabulate(_odds_of_tau)


@kernel
def from_tau(tau: float) -> tuple[float, float]:
    return look_up(_PARAMETERS, tau)


@inline
def h(a: Point, b: Point, theta: float) -> Slopes:
    below, above = one_minus_exp(theta * a.u), one_minus_exp(theta * a.rest)
    return Slopes(
        theta * (a.u - b.u) + log(below / above) + beyond(a.value) - beyond(-a.value),
        theta * (1.0 / below + 1.0 / above - 1.0) * a.u * a.rest,
        -theta * b.u * b.rest,
        a.u / below - a.rest / above + a.rest - b.u,
    )


@inline
def inverse_h(w: Point, b: Point, theta: float) -> float:
    """theta u and theta (1 - u) are the softplus of `low` and of `high`."""
    shifted, most = w.value + theta * b.u, log_expm1(theta)[0]
    low, high = most - softplus(theta - shifted)[0], most - softplus(shifted)[0]
    return log(softplus(held(low))[0] / softplus(held(high))[0]) + beyond(-high) - beyond(-low)


@inline
def log_density(a: Point, b: Point, theta: float) -> Slopes:
    below, above = one_minus_exp(theta * a.u), one_minus_exp(theta * a.rest)
    whole, distance = one_minus_exp(theta), theta * abs(a.u - b.u)
    # D's two exponentials, each divided by the larger.
    of_below, of_above = (1.0, exp(-distance)) if a.u > b.u else (exp(-distance), 1.0)
    d = of_below * below + of_above * above
    d_by_theta = of_below * (a.u - (a.u + b.u) * below) + of_above * (a.rest - above)
    inverse = 2.0 / d
    return Slopes(
        log(theta * whole) - distance - 2.0 * log(d),
        theta * (inverse * of_above * one_minus_exp(theta * b.u) - 1.0) * a.u * a.rest,
        theta * (inverse * of_below * below - 1.0) * b.u * b.rest,
        (1.0 / theta + 1.0 / whole - 1.0) - a.u - b.u - inverse * d_by_theta,
    )


FAMILY = from_formulas(
    __name__, map=MAP, from_tau=from_tau, h=h, inverse_h=inverse_h, log_density=log_density
)
