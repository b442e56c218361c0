"""What is left of a loss, or paid for it, after any number of layers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats


def product(a: Any, b: Any) -> Any:
    """Multiply, with zero times infinity as zero."""
    with np.errstate(invalid="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


@dataclass(frozen=True)
class Payout:
    """A function that rises from zero, with one slope from each knot on. By default, the loss."""

    knots: tuple[float, ...] = (0.0,)
    slopes: tuple[float, ...] = (1.0,)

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
        if len(self.knots) == 1:
            return loss if self.slopes[0] == 1 else product(self.slopes[0], loss)
        at = self._stretch(loss)
        beyond = loss - np.take(self.knots, at)
        return self.heights[at] + product(np.take(self.slopes, at), beyond)

    def slope(self, loss: Any) -> Floats:
        """The slope just above each loss."""
        return np.take(self.slopes, self._stretch(loss))

    def inverse(self, paid: Any) -> Floats:
        """The largest loss whose payout is at most `paid`; infinite if none pays more."""
        at = (np.searchsorted(self.heights * (1 - 1e-14), paid, side="right") - 1).clip(0)
        slopes = np.take(self.slopes, at)
        beyond = np.maximum(paid - self.heights[at], 0) / np.where(slopes, slopes, 1)
        return np.where(slopes > 0, np.take(self.knots, at) + beyond, np.inf)

    def then(self, layer: Layer, ceded: bool) -> Payout:
        """What a layer on this payout pays, or leaves."""
        start, end = self.inverse(np.array([layer.attachment, layer.attachment + layer.limit]))
        knots = np.unique([x for x in (*self.knots, start, end) if x < math.inf])
        paid = layer.share * ((knots >= start) & (knots < end))
        slopes = self.slope(knots) * (paid if ceded else 1 - paid)
        bends = np.diff(slopes, prepend=-1) != 0
        return Payout(tuple(knots[bends].tolist()), tuple(slopes[bends].tolist()))

    def times(self, factor: float) -> Payout:
        return Payout(self.knots, tuple(factor * slope for slope in self.slopes))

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
