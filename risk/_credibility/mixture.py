"""One series' predictive distribution, as a mixture of normals over draws and error weights.

Nothing is simulated, so the only noise in its figures is that of the draws.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.interpolate import RegularGridInterpolator

from lossbayes.numerics._credibility.design import Transform, normal_density
from lossbayes.numerics._types import Floats

_GOLDEN = (math.sqrt(5) - 1) / 2


def error_nodes(nu: Floats, count: int) -> tuple[Floats, Floats]:
    """Draws x nodes: the factors on a normal's variance that make it a t, and their weights.

    The nodes are even quantiles of a gamma that favours the large factors, which make the tail.
    Each draw shifts them, so that together the draws leave no gap.
    """
    if np.isinf(nu).all():
        return np.ones((nu.size, 1)), np.full((nu.size, 1), 1 / nu.size)
    half = nu[:, None] / 2
    shape = np.maximum(half - 1, half / 2)
    shifts = (0.5 + _GOLDEN * np.arange(nu.size)[:, None]) % 1
    gammas = special.gammaincinv(shape, (np.arange(count) + shifts) / count)
    weights = np.exp(
        (half - shape) * np.log(gammas) + special.gammaln(shape) - special.gammaln(half)
    )
    return half / gammas, weights / weights.sum()


def _solve(mean: Floats, sd: Floats, weights: Floats, level: float) -> float:
    """A quantile of a mixture of normals: Newton's method on normal scores, kept in a bracket."""
    target, side = float(special.ndtri(level)), -1 if level > 0.5 else 1
    each = mean + target * sd
    low, high, y = float(each.min()), float(each.max()), float(weights @ each)
    unit = float(np.median(sd[:: 1 + sd.size // 101]))
    for _ in range(200):
        z = (y - mean) / sd
        # From the nearer end, where the chance keeps its digits.
        score = side * float(special.ndtri(weights @ special.ndtr(side * z)))
        low, high = (y, high) if score < target else (low, y)
        density = float(weights @ (normal_density(z) / sd))
        step = math.inf
        if density > 0 and math.isfinite(score):
            step = (
                (target - score) * math.exp(-score * score / 2) / math.sqrt(2 * math.pi) / density
            )
        if abs(step) < 1e-5 * unit:
            return y + step
        y = y + step if low < y + step < high else (low + high) / 2
    return y


@lru_cache(maxsize=32)
def standard_quantiles(level: float) -> RegularGridInterpolator:
    """The asinh of the quantile of cos(a) x normal + sin(a) x t, by the angle a and by 1 / nu."""
    angles, inverses = np.linspace(0, math.pi / 2, 31), np.linspace(0, 1, 21)
    table = np.full((angles.size, inverses.size), special.ndtri(level))
    for k, inverse in enumerate(inverses[1:], 1):
        # The trapezoid rule in the log of the gamma weight.
        logs = np.linspace(-50 * inverse - 7 * inverse**0.5, 4 * inverse**0.4, 120)
        weights = special.softmax((logs - np.exp(logs)) / (2 * inverse))
        for j, angle in enumerate(angles):
            sd = np.sqrt(math.cos(angle) ** 2 + math.sin(angle) ** 2 * np.exp(-logs))
            table[j, k] = _solve(np.zeros(1), sd, weights, level)
    return RegularGridInterpolator((angles, inverses), np.arcsinh(table))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normals on the model's scale."""

    mean: Floats
    sd: Floats
    weights: Floats
    transform: Transform

    def sf(self, x: ArrayLike) -> Floats:
        """The chance of a ratio above `x`."""
        y = self.transform.forward(x)[..., None]
        chance = special.ndtr((self.mean - y) / self.sd) @ self.weights
        return chance if self.transform.knot is None else np.where(np.less(x, 0), 1.0, chance)

    def log_density(self, x: float) -> float:
        """NaN at zero or less where zero has a chance of its own, and so no density."""
        if self.transform.knot is not None and x <= 0:
            return math.nan
        y = float(self.transform.forward(x))
        logs = -(((y - self.mean) / self.sd) ** 2) / 2
        total = special.logsumexp(logs, b=self.weights / self.sd)
        return float(total) - math.log(math.sqrt(2 * math.pi) * self.transform.slope(y))

    def _quantile(self, level: float) -> float:
        return float(self.transform.backward(_solve(self.mean, self.sd, self.weights, level)))

    def _excess(self, x: float) -> float:
        if x == math.inf:
            return 0.0
        return float(self.weights @ self.transform.excess(x, self.mean, self.sd))

    def _mean_between(self, low: float, high: float) -> float:
        """The mean of the part of the ratio between two values."""
        return self._excess(low) - self._excess(high) if high > low else 0.0

    def _mean_below_zero(self, cap: float) -> float:
        if self.transform.knot is not None:
            return 0.0
        return float(self.weights @ self.mean) - self._excess(0)
