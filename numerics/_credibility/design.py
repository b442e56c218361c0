"""The scale on which a panel is modelled, and the panel on that scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._types import Bools, Floats, Ints

TRANSFORMS = ("cube-root", "none")


def normal_density(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Transform:
    """The cube root, which goes on as a straight line above `knot`. With no knot, the identity.

    The root takes out the skew of loss ratios. The line keeps an error far beyond the data from
    being cubed. A root of zero or less is a ratio of zero.
    """

    knot: float | None

    @classmethod
    def choose(cls, name: str, ratios: Floats) -> Transform:
        if check_choice(name, "transform", TRANSFORMS) == "none":
            return cls(None)
        if not (ratios > 0).any():
            raise ValueError("no ratio is above zero; for such values, give transform='none'")
        return cls(3 * float(np.quantile(ratios[ratios > 0], 0.9)))

    @property
    def name(self) -> str:
        return TRANSFORMS[self.knot is None]

    def forward(self, x: ArrayLike) -> Floats:
        x = np.asarray(x, float)
        if self.knot is None:
            return x
        beyond = np.maximum(x - self.knot, 0) / (3 * self.knot ** (2 / 3))
        return np.cbrt(np.clip(x, 0, self.knot)) + beyond

    def backward(self, y: ArrayLike) -> Floats:
        y = np.asarray(y, float)
        if self.knot is None:
            return y
        bend = self.knot ** (1 / 3)
        root = np.clip(y, 0, bend)
        return root * root * root + 3 * bend**2 * np.maximum(y - bend, 0)

    def slope(self, y: float) -> float:
        """The derivative of `backward` at `y`."""
        return 1.0 if self.knot is None else 3 * min(y, self.knot ** (1 / 3)) ** 2

    def excess(self, x: float, mean: Floats, sd: Floats) -> Floats:
        """E max(ratio - x, 0) for x >= 0, where the ratio is normal on this scale."""
        low = float(self.forward(x))
        bend = low if self.knot is None else max(self.knot ** (1 / 3), low)
        z = (bend - mean) / sd
        above, density = special.ndtr(-z), normal_density(z)
        straight = self.slope(bend) * sd * (density - z * above)
        if bend == low:
            return straight
        z = (low - mean) / sd
        first = normal_density(z)
        # The moments of the normal between `low` and `bend`, each from the two before.
        m0 = special.ndtr(-z) - above
        m1 = mean * m0 + sd * (first - density)
        m2 = mean * m1 + sd * (sd * m0 + low * first - bend * density)
        m3 = mean * m2 + sd * (2 * sd * m1 + low**2 * first - bend**2 * density)
        return np.maximum(m3 - x * m0, 0) + (bend**3 - x) * above + straight


class Data(NamedTuple):
    """A panel as the model sees it."""

    # Series x periods, on the model's scale; NaN where there is none.
    values: Floats
    # Where a value says only that the true one is zero or less.
    censored: Bools
    group: Ints
    # log(series' usual volume / panel's median), and log(period's volume / series' usual volume).
    size: Floats
    growth: Floats


def autoregression(carry: float, periods: int) -> Floats:
    """The matrix that turns independent news into a stationary autoregressive path."""
    lags = np.subtract.outer(np.arange(periods), np.arange(periods))
    matrix = np.where(lags >= 0, carry ** np.abs(lags), 0.0)
    matrix[:, 0] /= math.sqrt(1 - carry * carry)
    return matrix


def news_of(paths: Floats, carry: Floats | float) -> Floats:
    """Undo `autoregression`, along the last axis."""
    news = paths.copy()
    news[..., :1] *= np.sqrt(1 - carry * carry)
    news[..., 1:] -= carry * paths[..., :-1]
    return news


def correlate(news: Floats, correlation: Floats | float, power: float) -> Floats:
    """Multiply groups x periods by a power of the groups' correlation matrix."""
    groups = news.shape[-2]
    mean = news.sum(axis=-2, keepdims=True) / groups
    together = 1 + (groups - 1) * correlation
    return (1 - correlation) ** power * (news - mean) + together**power * mean
