"""How strongly a pair's two variables depend on each other, overall and in the upper tail."""

from __future__ import annotations

import numpy as np
from scipy import special

from lossbayes.numerics._pairs.registry import NAMES
from lossbayes.numerics._types import Floats, Ints


def kendall_tau(rho: Floats) -> Floats:
    return 2 / np.pi * np.arcsin(rho)


def _joe_exponent(tau: Floats) -> Floats:
    """One over Joe's parameter. The grid steps over 1/2, where the formula is 0 / 0."""
    a = np.linspace(1, 0, 2000)
    return np.interp(
        tau, 1 + 2 * a / (2 * a - 1) * (special.digamma(2) - special.digamma(2 * a + 1)), a
    )


def upper_tail_dependence(rho: Floats, nu: Floats, families: Ints) -> Floats:
    """The limit of P(V > u | U > u) as u nears 1. The arguments broadcast."""
    rho, nu, families = np.broadcast_arrays(rho, nu, families)
    result, is_t = np.zeros(rho.shape), families == NAMES.index("t")
    r, freedom = rho[is_t], nu[is_t] + 1
    result[is_t] = 2 * special.stdtr(freedom, -np.sqrt(freedom * (1 - r) / (1 + r)))
    for name, of_tau in {
        "gumbel": lambda tau: 2 - 2 ** (1 - tau),
        "joe": lambda tau: 2 - 2 ** _joe_exponent(tau),
        "survival_clayton": lambda tau: 2 ** ((tau - 1) / (2 * tau)),
    }.items():
        # With a negative rho, the heavy corner is one where a variable is small.
        chosen = (families == NAMES.index(name)) & (rho > 0)
        result[chosen] = of_tau(kendall_tau(rho[chosen]))
    return result
