"""Ways to the present value that share nothing with the library's."""

import itertools
import math

import mpmath
import numpy as np
from numpy.polynomial import chebyshev
from scipy import integrate, optimize, special

FORCE = math.log(1.04)


def dickman_by_mpmath(theta, x):
    """One hazard's CDF for x up to 2, from the delay equation solved once."""
    theta, x = mpmath.mpf(theta), mpmath.mpf(x)
    start = mpmath.exp(-mpmath.euler * theta) / mpmath.gamma(theta + 1) * x**theta
    if x <= 1:
        return float(start)
    z = (x - 1) / x
    lost = theta * z ** (theta + 1) / (theta + 1) * mpmath.hyp2f1(1, theta + 1, theta + 2, z)
    return float(start * (1 - lost))


def dickman_by_steps(theta, last):
    """Points up to `last` and one hazard's CDF there, marching the delay equation unit by unit."""
    edges = np.concatenate([[0], 2.0 ** np.arange(-45, -2), np.linspace(0.25, 1, 7)])
    nodes = chebyshev.chebpts2(16)
    running = chebyshev.chebvander(nodes, 16) @ chebyshev.chebint(
        np.linalg.inv(chebyshev.chebvander(nodes, 15)), lbnd=-1
    )
    half = np.diff(edges)[:, None] / 2
    t = edges[:-1, None] + half * (nodes + 1)
    values = [math.exp(-np.euler_gamma * theta) / math.gamma(theta + 1) * t**theta]
    for n in range(1, last):
        ratio = 1 + t / n
        panels = half * ((theta / n * values[-1] * ratio ** (-theta - 1)) @ running.T)
        before = np.cumsum(panels[:, -1]) - panels[:, -1]
        values.append(ratio**theta * (values[-1][-1, -1] - before[:, None] - panels))
    return np.concatenate([n + t.ravel() for n in range(last)]), np.ravel(values)


class CosineSeries:
    """The CDF on [0, upper] from a long cosine series of the closed-form transform."""

    def __init__(self, rates, losses, upper, terms, horizon=math.inf, shapes=None, force=FORCE):
        self.upper, self.u = upper, np.pi / upper * np.arange(1, terms)
        logs = 0
        for k, (rate, loss) in enumerate(zip(rates, losses, strict=True)):
            psi = self._bracket(loss)
            if horizon < math.inf:
                psi -= self._bracket(loss * math.exp(-force * horizon))
            psi *= rate / force
            logs += psi if shapes is None else -shapes[k] * np.log(1 - psi / shapes[k])
        self.weights = 2 / upper * np.exp(logs).real / self.u

    def _bracket(self, loss):
        sine, cosine = special.sici(loss * self.u)
        return cosine - np.euler_gamma - np.log(loss * self.u) + 1j * sine

    def cdf(self, x):
        return x / self.upper + np.sum(self.weights * np.sin(self.u * x))

    def ppf(self, level):
        return optimize.brentq(lambda x: self.cdf(x) - level, 0, self.upper, rtol=1e-12)

    def tvar(self, level):
        x = self.ppf(level)
        area = np.sum(self.weights * (np.cos(self.u * x) - np.cos(self.u * self.upper)) / self.u)
        excess = (self.upper - x) ** 2 / (2 * self.upper) - area
        return x + excess / (1 - level)


def up_to_two_events(chances, decay, x):
    """One unit hazard's CDF below three events' worth, given the chances of 0, 1 and 2."""
    low = math.exp(-decay)

    def one(y):
        return min(1.0, max(0.0, 1 + math.log(y) / decay)) if y > 0 else 0.0

    kinks = [-math.log(y) / decay for y in (x - low, x - 1) if low < y < 1]
    second = np.vectorize(lambda t: one(x - math.exp(-decay * t)))
    pieces = itertools.pairwise(sorted([0, *kinks, 1]))
    two = sum(integrate.fixed_quad(second, start, end, n=20)[0] for start, end in pieces)
    return chances[0] + chances[1] * one(x) + chances[2] * two


def simulate(rates, losses, force, horizon, size, seed, shapes=None):
    """Each hazard's discounted losses on `size` paths: Poisson counts at uniform times."""
    rng = np.random.default_rng(seed)
    horizon = min(horizon, 25 / force) if force > 0 else horizon
    parts = []
    for k, (rate, loss) in enumerate(zip(rates, losses, strict=True)):
        drawn = rate if shapes is None else rng.gamma(shapes[k], rate / shapes[k], size)
        path = np.repeat(np.arange(size), rng.poisson(drawn * horizon, size))
        worth = np.exp(-force * rng.uniform(0, horizon, len(path)))
        parts.append(loss * np.bincount(path, worth, size))
    return np.transpose(parts)
