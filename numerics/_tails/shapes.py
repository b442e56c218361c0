"""The prior on the shapes of several cells' tails, which lets them learn from each other."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy  # It loads its statistics, which takes a second, only when they are used.

from lossbayes.numerics._types import Floats

_RANGE, _STRENGTH, _SHARING, _TRIALS = (-0.5, 2.5), 18.0, 0.9, 100
# At its 99th percentile, a lognormal has the local shape 0.375 sigma - 0.127.
_SLOPE, _INTERCEPT, _MEANS = 0.375, -0.127, (0.1, 0.9)
# The spread is averaged with _USUAL_SPREAD, which counts as _USUAL_COUNT losses.
_USUAL_SPREAD, _USUAL_COUNT = 1.5, 4


class SharedShapes(NamedTuple):
    """Taken by itself, each cell's shape is Beta(a, b) between `low` and `high`.

    With the chance `sharing`, a cell's beta is updated by the successes in so many `trials`, which
    all cells share. Their number is beta-binomial, so each cell's own prior is unchanged (Pitt,
    Chatfield and Walker, 2002). The rest stand alone, so one heavy tail among light ones can.
    """

    a: float
    b: float
    low: float
    high: float
    sharing: float
    trials: int

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def sd(self) -> float:
        return float(scipy.stats.beta.std(self.a, self.b) * self.span)

    def components(self) -> tuple[Floats, Floats, Floats]:
        """For each number of successes: its log chance, and the beta that it leads to."""
        successes = np.arange(self.trials + 1, dtype=float)
        chances = scipy.stats.betabinom.logpmf(successes, self.trials, self.a, self.b)
        return chances, self.a + successes, self.b + self.trials - successes

    def log_densities(self, shapes: Floats) -> Floats:
        """The log density of one cell's shape given the successes, as successes x shapes."""
        _, first, second = self.components()
        density = scipy.stats.beta.pdf
        shared = density(shapes, first[:, None], second[:, None], self.low, self.span)
        alone = density(shapes, self.a, self.b, self.low, self.span)
        return np.log(self.sharing * shared + (1 - self.sharing) * alone)


def default_shapes(cells: Iterable[Floats]) -> SharedShapes:
    """Centred on the shape of a lognormal that is as spread out as the cells' losses are.

    The spread is the standard deviation of the log of what each positive loss has above the
    smallest, so that a deductible or a reporting threshold does not hide it.
    """
    spreads, counts = [_USUAL_SPREAD], [_USUAL_COUNT]
    for losses in cells:
        least = losses[losses > 0].min(initial=np.inf)
        # Amounts that differ only by rounding error are the same amount.
        logs = np.log(losses[losses > least * (1 + 1e-6)] - least)
        if len(logs) > 1:
            spreads.append(logs.std(ddof=1))
            counts.append(len(logs) - 1)
    mean = float(np.clip(_INTERCEPT + _SLOPE * np.average(spreads, weights=counts), *_MEANS))
    low, high = _RANGE
    a = _STRENGTH * (mean - low) / (high - low)
    return SharedShapes(a, _STRENGTH - a, low, high, _SHARING, _TRIALS)


# It has no density at 1, so means are finite with no bend.
SHAPES_OF_0_2 = SharedShapes(2.6, 2.4, -0.5, 1.0, 0.8, 12)
