"""What is left of a loss, or paid for it, after any number of layers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lossbayes.numerics._layer import Layer, Stretch, Tower
from lossbayes.numerics._types import Floats

# Layers that meet, as 0.1 + 0.2 meets 0.3, can miss each other by this much in rounding.
_ROUNDING = 1e-13


def product(a: Any, b: Any) -> Any:
    """Multiply, with zero times infinity as zero."""
    with np.errstate(invalid="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


@dataclass(frozen=True)
class Payout:
    """A function that rises from zero, with one slope from each knot on. By default, the loss.

    It never falls. So its quantiles are those of the loss, mapped, and its mean is a sum over its
    stretches.
    """

    knots: tuple[float, ...] = (0.0,)
    slopes: tuple[float, ...] = (1.0,)
    # The slope below zero. No layer pays on a gain, so it is zero once anything is ceded.
    below: float = 1.0

    @cached_property
    def heights(self) -> Floats:
        """The payout at each knot."""
        return np.append(0.0, np.cumsum(np.diff(self.knots) * self.slopes[:-1]))

    @property
    def bounded(self) -> bool:
        return self.slopes[-1] == 0

    @property
    def rising(self) -> Iterator[tuple[float, float, float]]:
        """The start, end and slope of each stretch that is not flat."""
        stretches = zip(self.knots, (*self.knots[1:], math.inf), self.slopes, strict=True)
        return (stretch for stretch in stretches if stretch[2])

    def __call__(self, loss: Any) -> Floats:
        if self == WHOLE:
            return loss
        at = self._stretch(loss)
        slopes = np.where(np.less(loss, 0), self.below, np.take(self.slopes, at))
        return self.heights[at] + product(slopes, loss - np.take(self.knots, at))

    def slope(self, loss: Any) -> Floats:
        """The slope just above each loss."""
        return np.take(self.slopes, self._stretch(loss))

    def inverse(self, paid: Any) -> Floats:
        """The largest loss whose payout is at most `paid`; infinite if none pays more."""
        at = (np.searchsorted(self.heights * (1 - _ROUNDING), paid, side="right") - 1).clip(0)
        slopes = np.take(self.slopes, at)
        beyond = np.maximum(paid - self.heights[at], 0) / np.where(slopes, slopes, 1)
        losses = np.where(slopes > 0, np.take(self.knots, at) + beyond, np.inf)
        return np.where(np.less(paid, 0), paid / self.below if self.below else -np.inf, losses)

    @classmethod
    def of(cls, stretches: list[Stretch]) -> Payout:
        """What is ceded in these stretches of a loss."""
        return cls()._through(stretches, ceded=True)

    def then(self, layer: Layer | Tower, ceded: bool) -> Payout:
        """What a layer on this payout pays, or leaves."""
        return self._through(layer._stretches, ceded)

    def _through(self, stretches: list[Stretch], ceded: bool) -> Payout:
        starts, ends, shares = np.transpose(stretches)
        starts, ends = self.inverse(starts), self.inverse(ends)
        knots = np.unique([x for x in (*self.knots, *starts, *ends) if x < math.inf])
        paid = ((knots[:, None] >= starts) & (knots[:, None] < ends)) @ shares
        slopes = self.slope(knots) * (paid if ceded else 1 - paid)
        bends = np.diff(slopes, prepend=-1) != 0
        below = 0.0 if ceded else self.below
        return Payout(tuple(knots[bends].tolist()), tuple(slopes[bends].tolist()), below)

    def times(self, factor: float) -> Payout:
        return Payout(self.knots, tuple(factor * slope for slope in self.slopes), self.below)

    def areas(self, gross: Callable[[Floats], Floats], edges: Floats) -> Floats:
        """Turn the areas under a loss's survival function into those under the payout's.

        An area lies between two `edges`, which start at zero. The last reaches to infinity.
        """
        if self == WHOLE:
            return gross(edges)
        losses = self.inverse(edges)
        cuts = np.union1d(losses[losses < np.inf], self.knots)
        parts = product(gross(cuts), self.slope(cuts))
        sums = np.concatenate([np.zeros_like(parts[..., :1]), np.cumsum(parts, axis=-1)], axis=-1)
        return np.diff(sums[..., np.append(np.searchsorted(cuts, losses), len(cuts))], axis=-1)

    def _stretch(self, loss: Any) -> Any:
        return (np.searchsorted(self.knots, loss, side="right") - 1).clip(0)


WHOLE = Payout()
