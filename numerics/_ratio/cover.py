"""A chain of layers, as one function of the gross loss ratio."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats

# Layers that meet, as 0.1 + 0.2 meets 0.3, can miss each other by this much in rounding.
_ROUNDING = 1e-13


class Step(NamedTuple):
    """A layer, and which side of it is kept."""

    layer: Layer
    side: Literal["net", "ceded"]

    def slope(self, inside: bool) -> float:
        """The part of a further loss that is kept, inside the layer or outside it."""
        paid = self.layer.share if inside else 0.0
        return 1 - paid if self.side == "net" else paid

    def threshold(self, y: float) -> float:
        """The loss above which the step leaves more than `y`, which is zero or more."""
        attachment, limit, slope = self.layer.attachment, self.layer.limit, self.slope(True)
        start = attachment if self.side == "net" else 0.0
        end = start + (slope * limit if slope else 0.0)
        if y < start:
            return y
        if y < end:
            return attachment + (y - start) / slope
        return attachment + limit + y - end if self.side == "net" and y < math.inf else math.inf


class Piece(NamedTuple):
    """A range of the gross ratio in which the outcome rises in a straight line."""

    start: float
    end: float
    slope: float


@dataclass(frozen=True)
class Programme:
    """Steps that each apply to what the one before left.

    The outcome is zero at zero, never falls as the gross ratio rises, and is linear in pieces.
    So its quantiles are those of the gross ratio, mapped, and its mean is a sum over the pieces.
    """

    steps: tuple[Step, ...] = ()

    def then(self, step: Step) -> Programme:
        return Programme((*self.steps, step))

    def stages(self) -> Iterator[tuple[Programme, Step]]:
        """Each step, with the cover that comes before it."""
        return ((Programme(self.steps[:i]), step) for i, step in enumerate(self.steps))

    @property
    def name(self) -> str:
        """What the outcome is called. A bare "net" could be taken for net of the mean."""
        if self.steps[-1].side == "ceded":
            return "ceded"
        ceded = any(step.side == "ceded" for step in self.steps)
        return "ceded, net of cover" if ceded else "net of cover"

    def threshold(self, y: float, or_equal: bool = False) -> float:
        """The gross ratio above which the outcome exceeds `y`, or at least equals it."""
        for step in reversed(self.steps):
            y = step.threshold(y * (1 - _ROUNDING if or_equal else 1 + _ROUNDING))
        return y

    @cached_property
    def pieces(self) -> list[Piece]:
        """The ranges in which the outcome rises, in order. It is flat elsewhere."""
        spans = [
            (before.threshold(layer.attachment), before.threshold(layer.attachment + layer.limit))
            for before, (layer, _) in self.stages()
        ]
        edges = sorted({-math.inf, 0.0, math.inf, *(edge for span in spans for edge in span)})
        pieces = []
        for start, end in pairwise(edges):
            inside = (low <= start < high for low, high in spans)
            if slope := math.prod(map(Step.slope, self.steps, inside)):
                pieces.append(Piece(start, end, slope))
        return pieces

    @property
    def top(self) -> float:
        """The gross ratio above which the outcome no longer rises."""
        return self.pieces[-1].end if self.pieces else 0.0

    def rises_at(self, gross: float) -> bool:
        return any(start <= gross <= end for start, end, _ in self.pieces)

    def __call__(self, gross: ArrayLike) -> Floats:
        values = np.asarray(gross, float)
        # A heavy tail can overflow, and a layer would then take infinity from infinity.
        unbounded = (values == math.inf) & (self.top == math.inf)
        values = np.minimum(values, np.finfo(float).max)
        for layer, side in self.steps:
            values = layer.net(values) if side == "net" else layer.ceded(values)
        return np.where(unbounded, math.inf, values)
