"""The likelihood of each ratio, with its own deviation integrated out.

Each ratio has a deviation to itself, which fits it closely. Given that, leaving the ratio out
changes the posterior too much for importance sampling, and LOO comes out too high.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from lossbayes.numerics._credibility.design import Data, autoregression
from lossbayes.numerics._types import Floats

_NODES = 24


def _widenings(nu: float) -> tuple[Floats, Floats]:
    """Factors on a normal's variance that make it a t, and their weights: the trapezoid rule."""
    if math.isinf(nu):
        return np.ones(1), np.ones(1)
    logs = np.linspace(max(-50 / nu - 7 / nu**0.5, -18), 4 / nu**0.4, _NODES)
    return np.exp(-logs), special.softmax(nu / 2 * (logs - np.exp(logs)))


def log_likelihood(data: Data, at: Mapping[str, Floats], news: Floats) -> Floats:
    """Each ratio's log-likelihood, given one draw of everything but its own deviation."""
    lasting, carry, nu, stray = (float(at[name]) for name in ("lasting", "carry", "nu", "stray"))
    seen, periods, scale = ~np.isnan(data.values), data.values.shape[1], at["scale"][:, None]
    # A deviation is normal given its neighbours, of which those at the ends have only one.
    paths = np.pad(news @ autoregression(carry, periods).T, ((0, 0), (1, 1)))
    precision = np.pad(np.full(periods - 2, 1 + carry**2), 1, constant_values=1)
    expected = carry * (paths[:, :-2] + paths[:, 2:]) / precision
    centre = at["level"][:, None] + at["period_shock"][data.group] + lasting**0.5 * scale * expected
    own = np.broadcast_to(scale**2 * lasting / precision, seen.shape)[seen, None]
    error = (scale**2 * (1 - lasting) * np.exp(-at["power"] * data.growth))[seen, None]
    factors, weights = _widenings(nu)
    if stray:
        wild, shares = _widenings(1.0)
        factors, weights = np.r_[factors, wild], np.r_[(1 - stray) * weights, stray * shares]
    sd = np.sqrt(own + error * factors)
    z, censored = (data.values - centre)[seen, None] / sd, data.censored[seen]
    logs = -z * z / 2 - np.log(sd * math.sqrt(2 * math.pi))
    logs[censored] = special.log_ndtr(z[censored])
    top = logs.max(axis=1)
    return top + np.log(np.exp(logs - top[:, None]) @ weights)
