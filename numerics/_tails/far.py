"""The generalised Pareto, and the bend that gives any tail a finite mean.

Real losses can follow a shape of 1 or more for as far as the data go, but they end somewhere. So
beyond a bend, which lies past every loss seen, the shape is at most `FAR_SHAPE`. No data bear on
the bend: it leaves the likelihood alone, and its posterior is its prior.

Arguments broadcast. They are arrays, or tensors if `xp` is `pytensor.tensor`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from lossbayes.numerics._types import Floats

# Below 0.5, so that the variance is finite too, and simulated means have honest errors.
FAR_SHAPE = 0.4
# The bend's excess over the threshold is between these multiples of the largest excess, and is
# uniform in its logarithm.
BEND_RANGE = (1.0, 100.0)
# A figure rests on the bend if moving the bend from one end of its range to the other would move
# the figure by this factor.
RESTS_ON_BEND = 1.25
# Stands in for a shape of zero, where the formulas divide by it.
TINY_SHAPE = 1e-12


class Sizes(Protocol):
    """A law of losses."""

    def log_survival(self, x: Any) -> Any: ...

    def log_density(self, x: Any) -> Any: ...

    def size_at(self, log_survival: Any) -> Any: ...


class GeneralisedPareto(NamedTuple):
    """P(loss > x) = (1 + shape (x - threshold) / scale)^(-1 / shape). The shape is not zero."""

    threshold: Any
    shape: Any
    scale: Any
    xp: Any = np

    def log_survival(self, x: Any) -> Any:
        """Minus infinity past the end of a light tail."""
        growth = self.xp.maximum(self.shape * (x - self.threshold) / self.scale, -1)
        with np.errstate(divide="ignore"):
            return -self.xp.log1p(growth) / self.shape

    def log_density(self, x: Any) -> Any:
        return (1 + self.shape) * self.log_survival(x) - self.xp.log(self.scale)

    def size_at(self, log_survival: Any) -> Any:
        return self.threshold + self.scale / self.shape * self.xp.expm1(-self.shape * log_survival)

    def layer_mean(self, low: Any, high: Any = math.inf) -> Floats:
        """The integral of the survival function from `low` to `high`. For arrays only."""
        first, last, rate = -self.log_survival(low), -self.log_survival(high), 1 - self.shape
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            span = last - first
            unbounded = np.where(rate > 0, np.divide(1, rate), np.inf)
            area = np.where(np.isinf(last), unbounded, span * special.exprel(-rate * span))
            return np.where(np.isinf(first), 0, self.scale * np.exp(-rate * first) * area)


class Bent:
    """The law `near` up to the amount `bend`, and a generalised Pareto beyond it.

    The density has no jump. The far shape is that of `near` at the bend, or `FAR_SHAPE` if that is
    less, so a light Pareto tail is unchanged. The bend is finite: for none, use `near` itself.
    """

    def __init__(self, near: Sizes, bend: Any, xp: Any = np) -> None:
        self.near, self.bend, self.xp = near, bend, xp
        self.log_reached = near.log_survival(bend)
        if isinstance(near, GeneralisedPareto):
            shape = near.shape
            scale = xp.maximum(near.scale + shape * (bend - near.threshold), 1e-9 * near.scale)
        else:
            # A Pareto's scale is survival over density, and its shape is the slope of that.
            scale, later = (
                xp.exp(near.log_survival(x) - near.log_density(x)) for x in (bend, 2 * bend)
            )
            shape = xp.maximum((later - scale) / bend, TINY_SHAPE)
        self.far = GeneralisedPareto(bend, xp.minimum(shape, FAR_SHAPE), scale, xp)

    def log_survival(self, x: Any) -> Any:
        below, beyond = self.xp.minimum(x, self.bend), self.xp.maximum(x, self.bend)
        return self.near.log_survival(below) + self.far.log_survival(beyond)

    def log_density(self, x: Any) -> Any:
        below, beyond = self.xp.minimum(x, self.bend), self.xp.maximum(x, self.bend)
        far = self.log_reached + self.far.log_density(beyond)
        return self.xp.where(x > self.bend, far, self.near.log_density(below))

    def size_at(self, log_survival: Any) -> Any:
        near = self.near.size_at(self.xp.maximum(log_survival, self.log_reached))
        far = self.far.size_at(self.xp.minimum(log_survival - self.log_reached, 0))
        return self.xp.where(log_survival < self.log_reached, far, near)

    def mean_beyond(self, x: Any) -> Any:
        """E max(loss - max(x, bend), 0)."""
        x, far = self.xp.maximum(x, self.bend), self.far
        mean_excess = (far.scale + far.shape * (x - self.bend)) / (1 - far.shape)
        return self.xp.exp(self.log_survival(x)) * self.xp.maximum(mean_excess, 0)

    def layer_mean(self, low: Any, high: Any = math.inf) -> Floats:
        """The integral of the survival function, where `near` has a `layer_mean` too."""
        near: Any = self.near
        below = near.layer_mean(np.minimum(low, self.bend), np.minimum(high, self.bend))
        return below + np.exp(self.log_reached) * self.far.layer_mean(
            np.maximum(low, self.bend), np.maximum(high, self.bend)
        )


def bend_at(place: Any, threshold: Any, largest: Any) -> Any:
    """The bend at a `place` from 0 to 1 in its range. The place has a uniform prior.

    `largest` is the largest loss seen, or stated in a scenario.
    """
    least, most = BEND_RANGE
    return threshold + (largest - threshold) * least * (most / least) ** place


def bend_in_words() -> str:
    """The assumption, as a result states it."""
    return (
        f"Beyond a bend at {BEND_RANGE[0]:g} to {BEND_RANGE[1]:g} times the largest loss (both "
        f"measured from the tail's threshold), the tail's shape is at most {FAR_SHAPE:g}. That "
        "keeps means and TVaRs finite, and no data can confirm it."
    )
