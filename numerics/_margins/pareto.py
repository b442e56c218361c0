"""A cell's loss with a generalised Pareto tail, whose parameters vary by draw."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from lossbayes.numerics._margins.binned import BinnedDistribution
from lossbayes.numerics._tails.far import TINY_SHAPE, Bent, GeneralisedPareto, bend_at
from lossbayes.numerics._types import Floats, Ints


class Piece(NamedTuple):
    """Losses from `start` to `end`, as a truncated generalised Pareto. Arrays are by draw."""

    start: float
    end: float
    # The chances that the cell's loss reaches `start` and `end`.
    at_start: Floats
    at_end: Floats
    shape: Floats
    scale: Floats
    # Only the last piece, which has no end, may bend.
    bend: Floats | None = None

    def law(self, draws: Ints | slice = slice(None)) -> GeneralisedPareto | Bent:
        near = GeneralisedPareto(self.start, self.shape[draws], self.scale[draws])
        return near if self.bend is None else Bent(near, self.bend[draws])

    def chance(self, loss: float) -> Floats:
        """The chance that the cell's loss exceeds an amount within the piece."""
        law = self.law()
        if self.end == math.inf:
            return self.at_start * np.exp(law.log_survival(loss))
        passed = np.expm1(law.log_survival(loss)) / np.expm1(law.log_survival(self.end))
        return self.at_start - (self.at_start - self.at_end) * passed

    def losses(self, chances: Floats, draws: Ints) -> Floats:
        """Invert `chance`."""
        at_end, law = self.at_end[draws], self.law(draws)
        left = (chances - at_end) / (self.at_start[draws] - at_end)
        beyond = np.exp(law.log_survival(self.end)) if self.end < math.inf else 0.0
        return np.minimum(law.size_at(np.log(beyond + left * (1 - beyond))), self.end)

    def integral(self, low: float, high: float) -> Floats:
        """The integral of `chance` between two amounts within the piece."""
        law = self.law()
        area = law.layer_mean(low, high)
        if self.end == math.inf:
            return self.at_start * area
        log_beyond, width = law.log_survival(self.end), high - low
        within = (area - np.exp(log_beyond) * width) / -np.expm1(log_beyond)
        return self.at_end * width + (self.at_start - self.at_end) * within


class ParetoDistribution:
    """Bins up to a threshold, and a generalised Pareto tail above it.

    `knots` are the threshold and then each scenario's loss, with the chance of reaching each.
    The tail passes through them all. Past the `largest` loss seen, where no data say how it gets
    from one to the next, it takes a straight line on log scales.
    """

    def __init__(
        self,
        body: BinnedDistribution,
        knots: Sequence[tuple[float, Floats]],
        shape: Floats,
        scale: Floats,
        largest: float,
        infinite_mean: bool,
    ) -> None:
        self.body, self.threshold, self._largest = body, knots[0][0], largest
        self.infinite_mean = infinite_mean and body.cap == math.inf
        self._shape, self._scale = np.where(shape == 0, TINY_SHAPE, shape), scale
        self._pieces: list[Piece] = []
        ends = [*knots[1:], (math.inf, np.zeros(len(scale)))]
        for (start, at_start), (end, at_end) in zip(knots, ends, strict=True):
            # A scenario may lie past the end of a light tail, and still has losses beyond it.
            growth = self._shape if start <= largest else np.maximum(self._shape, 0)
            own_scale = np.maximum(scale + growth * (start - self.threshold), 1e-9 * scale)
            piece = Piece(start, end, at_start, at_end, self._shape, own_scale)
            if start < largest < end < math.inf:
                chance = piece.chance(largest)
                self._pieces.append(piece._replace(end=largest, at_end=chance))
                piece = piece._replace(start=largest, at_start=chance)
            self._pieces.append(self._straight(piece) if largest < end < math.inf else piece)

    @property
    def has_bend(self) -> bool:
        return self._pieces[-1].bend is not None

    def bent(self, place: Floats | float) -> Self:
        """The same, with each draw's bend at a place in its range, past every loss and scenario."""
        last, other = self._pieces[-1], copy.copy(self)
        # A tail that starts at a scenario has no excess to measure by, but it has a scale.
        reach = max(self._largest, last.start)
        farthest = reach if reach > self.threshold else self.threshold + self._scale
        bend = bend_at(place, self.threshold, farthest) * np.ones(len(self._scale))
        other._pieces = [*self._pieces[:-1], last._replace(bend=bend)]
        return other

    def _straight(self, piece: Piece) -> Piece:
        """The power law through a piece's two ends."""
        distance = piece.start - self.threshold + self._scale
        fall = np.log((piece.at_start + 1e-300) / (piece.at_end + 1e-300))
        shape = np.log1p((piece.end - piece.start) / distance) / np.maximum(fall, 1e-6)
        return piece._replace(shape=shape, scale=shape * distance)

    def quantiles(self, uniforms: Floats, draws: Ints) -> Floats:
        """The loss at each uniform, under the draw beside it."""
        losses, chances = self.body.quantiles(uniforms, draws), 1 - uniforms
        rows = np.flatnonzero(chances <= self._pieces[0].at_start[draws])
        for piece in self._pieces:
            inside = chances[rows] > piece.at_end[draws[rows]]
            chosen, rows = rows[inside], rows[~inside]
            losses[chosen] = piece.losses(chances[chosen], draws[chosen])
        return np.minimum(losses, self.body.cap, out=losses)

    def chance_above(self, loss: float) -> Floats:
        """Each draw's chance of exceeding an amount between the threshold and the cap."""
        return next(piece for piece in self._pieces if loss <= piece.end).chance(loss)

    def stop_loss(self, retention: float, end: float = math.inf) -> Floats:
        """Each draw's expected loss in the layer from `retention`, in the tail, up to `end`."""
        infinite = self.infinite_mean and end == math.inf
        total = np.full(len(self._scale), math.inf if infinite else 0.0)
        for piece in self._pieces:
            low, high = max(piece.start, retention), min(piece.end, self.body.cap, end)
            if low < high:
                total += piece.integral(low, high)
        return total
