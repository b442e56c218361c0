"""Events under treaties, or under layers that are fixed in money while the losses grow.

What is left of an event then depends on the year's other events or on its own date, so the total
is simulated. The gross total's exact law weights the outcomes, which takes out most of the noise.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lossbayes.numerics._checks import check_memory
from lossbayes.numerics._compound.payout import Payout
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._basis import Basis
from lossbayes.risk._covered import covered
from lossbayes.risk._covers import EVERY, Cover
from lossbayes.risk._history import History
from lossbayes.risk._law import Law
from lossbayes.risk._pool import Pool, pool_shape
from lossbayes.risk._predictive import Predictive, Shares
from lossbayes.risk._simulated import (
    BATCHES,
    ExcessControl,
    Outcomes,
    SampleLaw,
    quantiles,
    tail_weights,
)

_EVENTS, _OUTCOMES = 5e6, (4000, 10**6)
# Each stratum of gross totals holds at least so many outcomes.
_STRATUM = 20


class _Losses(NamedTuple):
    """By event, or by a cell's part in one. `worth` takes a loss at today's prices to its value."""

    outcome: Ints
    part: Ints
    loss: Floats
    worth: Floats
    time: Floats
    # The same number for the parts of one event, if any has several.
    event: Ints | None
    # By outcome, the value of the events that are not listed.
    rest: Floats


def needs_simulation(covers: Sequence[Cover], basis: Basis) -> bool:
    layers = [layer for cover in covers for part, layer in cover.layers if part is not None]
    return any(x._is_treaty or (basis.inflation and not x.indexed) for x in layers)


@dataclass(frozen=True, eq=False)
class Treaties(Predictive):
    """`plain` is the gross predictive of hazards or of events."""

    plain: Any
    covers: tuple[Cover, ...]

    @property
    def seed(self) -> int:  # type: ignore[override]
        return self.plain.seed

    @property
    def parts(self) -> Sequence[Hashable]:
        return self.plain.parts

    @property
    def index(self) -> pd.Index:
        return self.plain.index

    @property
    def basis(self) -> Basis:
        return self.plain.basis

    @property
    def cost(self) -> float:
        return 3 * self.plain.cost

    @property
    def has_interval(self) -> bool:
        return self.plain.has_interval

    @property
    def history(self) -> History | None:
        return self.plain.history

    @property
    def like_history(self) -> Predictive:
        return self.plain.like_history

    def under(self, covers: Sequence[Cover]) -> Self:
        return self.plain.with_covers(covers)

    def _kept(self, cover: Cover) -> Cover:
        return self.plain.under([c._replace(each={}) for c in self.covers if c.total])._kept(cover)

    def outcomes(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        size, parts = draws * repeats, len(self.parts)
        events = self._events(draws, repeats, rng, by_part=True)
        places = events.outcome * parts + events.part
        return np.bincount(places, self._left(events)[0], size * parts).reshape(size, parts)

    def totals(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        return self._left(self._events(draws, repeats, rng, by_part=False))[1]

    def _events(self, draws: int, repeats: int, rng: np.random.Generator, by_part: bool) -> _Losses:
        """Unless they are wanted by part, the events that reach no layer are added up at once."""
        size, count, floor = draws * repeats, 0, -1.0 if by_part else self._floor
        check_memory(3 * self.plain.count * size, f"{size:,} outcomes")
        blocks: list[list[Any]] = [[np.zeros(0, kind) for kind in (int, int, *[float] * 3, int)]]
        rest = np.zeros(size)
        for block in self.plain.events(draws, repeats, rng):
            loss = block._replace(factor=1.0).worth(self.plain.payouts.each)
            large = (loss > floor) | (block.event is not None)
            own = np.flatnonzero(large)
            rest += np.bincount(block.outcome, np.where(large, 0, loss * block.factor), size)
            numbers = count + np.arange(len(own)) if block.event is None else -1 - block.event
            fields = (block.outcome, block.hazard, loss, block.factor, block.time)
            blocks.append([*(np.broadcast_to(x, len(loss))[own] for x in fields), numbers])
            count += len(own)
        outcome, part, loss, worth, time, numbers = map(np.concatenate, zip(*blocks, strict=True))
        least = numbers.min(initial=0)
        return _Losses(outcome, part, loss, worth, time, numbers - least if least else None, rest)

    @property
    def _floor(self) -> float:
        """No loss up to this reaches a layer, however far prices rise."""
        layers = [x for cover in self.covers for part, x in cover.layers if part is not None]
        growth = math.log1p(max(self.basis.inflation, 0))
        shrunk = math.exp(-growth * (self.basis.years or 1)) if growth else 1.0
        return min(x.attachment * (1 if x.indexed else shrunk) for x in layers)

    def _left(self, events: _Losses) -> tuple[Floats, Floats]:
        """After all the layers: what each event adds to its outcome, and the outcomes' totals."""
        loss, value, rest = events.loss, events.loss * events.worth, events.rest
        for cover in self.covers:
            paid = self._paid(events._replace(loss=loss), cover) if cover.each else 0 * loss
            if cover.each:
                loss, value = loss - paid, (loss - paid) * events.worth
            recovered, share = paid * events.worth, np.zeros(len(rest))
            if cover.total is not None:
                total = np.bincount(events.outcome, value, len(rest)) + rest
                share = cover.total.ceded(total) / np.where(total > 0, total, 1)
                own = share[events.outcome]
                value, recovered = value * (1 - own), recovered + value * own
            rest = rest * (share if cover.ceded else 1 - share)
            if cover.ceded:
                loss, value = paid, recovered
        return value, np.bincount(events.outcome, value, len(rest)) + rest

    def _paid(self, events: _Losses, cover: Cover) -> Floats:
        """The events of a year share what a treaty cedes, in proportion to their losses in it."""
        paid, named = np.zeros(len(events.loss)), [k for k in cover.each if k != EVERY]
        for part, tower in cover.each.items():
            whole = events.loss
            if named:
                whole = whole * (
                    ~np.isin(events.part, named) if part == EVERY else events.part == part
                )
            if events.event is not None:
                whole = np.bincount(events.event, whole)[events.event] * (whole > 0)
            for layer in tower._layers:
                growth = 1.0 if layer.indexed else 1 + self.basis.inflation
                grown = whole if growth == 1 else whole * growth**events.time
                own = np.flatnonzero(grown > layer.attachment)
                # Of each loss, the share that lies in the layer.
                inside, loss = layer._inside(grown[own]) / grown[own], events.loss[own]
                if not layer._is_treaty:
                    paid[own] += layer.share * inside * loss
                    continue
                year = events.time[own].astype(int)
                years = events.outcome[own] * (year.max(initial=0) + 1) + year
                if years.max(initial=0) > _EVENTS:
                    years = np.unique(years, return_inverse=True)[1]
                sums = np.bincount(years, inside * grown[own] * (loss / whole[own]))
                paid[own] += layer._ceded_share(sums[years]) * inside * loss
        return np.minimum(paid, events.loss)

    @cached_property
    def _size(self) -> int:
        return int(np.clip(_EVENTS / max(self.plain.count, 1), *_OUTCOMES)) // BATCHES * BATCHES

    def _simulated(self, by_part: bool) -> _Losses:
        """The same at each call, and too large to keep."""
        return self._events(self._size, 1, np.random.default_rng([self.seed, 7]), by_part)

    @cached_property
    def sample(self) -> Outcomes:
        events, law = self._simulated(by_part=False), self.plain.law()
        values = events.loss * events.worth
        gross = np.bincount(events.outcome, values, self._size) + events.rest
        tails = np.r_[np.arange(0.95, 0.1, -0.05), np.geomspace(0.1, _STRATUM / self._size, 30)]
        edges = np.unique(quantiles(gross, 1 - tails)) * (1 + 1e-9)
        strata = np.searchsorted(edges, gross)
        # The grids' bounds on their errors are cautious, and need only beat the simulation's.
        beyond = np.bincount(strata, minlength=len(edges) + 1)[:0:-1].cumsum()[::-1].clip(_STRATUM)
        aims, below = 2 ** np.floor(np.log2(beyond) / 2) / self._size, np.zeros(len(edges))
        for aim in np.unique(aims):
            below[aims == aim] = law.cdf(edges[aims == aim], aim)[0]
        chances = np.maximum(np.diff(below, prepend=0, append=1), 1e-300)
        weights = (chances / np.maximum(np.bincount(strata, minlength=len(chances)), 1))[strata]
        worst = gross[events.outcome] >= edges[-1] * (1 - 1e-8)
        by_part = np.bincount(events.part[worst], values[worst], len(self.parts)) + 1e-300
        slope = float(by_part @ self._far_slopes / by_part.sum())
        control = ExcessControl(law, gross, weights, edges[-1], slope)
        return Outcomes(self._left(events)[1][:, None], weights, {0: control} if slope else {})

    @property
    def _far_slopes(self) -> Floats:
        """How much of a huge loss of each part passes the layers."""
        places, ones = np.arange(len(self.parts)), np.ones(len(self.parts))
        huge = _Losses(places, places, 1e100 * ones, ones, 0 * ones, None, 0 * ones)
        return (self._left(huge)[0] / 1e100).round(12)

    def law(self, part: int | None = None) -> Law:
        return self._law if part is None or len(self.parts) == 1 else self._part_law(part)

    @cached_property
    def _law(self) -> Law:
        """What one treaty cedes in a year is a function of one compound total, and so is exact."""
        *before, last = self.covers
        paying = [(k, x) for k, x in last.layers if x.share]
        one_year = (self.basis.years or 1) <= 1 and self.basis.discount == self.basis.inflation == 0
        if last.ceded and len(paying) == 1 and last.total is None and one_year:
            (part, layer), earlier = paying[0], self.under(before)
            if not isinstance(earlier, Treaties) and part is not None:
                inside = earlier.paying(Layer(layer.attachment, layer.limit), part, last).law()
                return covered(inside, Payout.of(layer._yearly))
        return SampleLaw(self.sample)

    def _part_law(self, part: int) -> Law:
        events = self._simulated(by_part=True)
        own = np.bincount(events.outcome, self._left(events)[0] * (events.part == part), self._size)
        unbounded = self._far_slopes[part] and math.isinf(self.plain.law(part).mean)
        return SampleLaw(
            replace(
                self.sample,
                losses=own[:, None],
                controls=self.sample.controls if unbounded else {},
                _known={},
            )
        )

    def shares(self, level: float) -> Shares:
        events, sample, law = self._simulated(by_part=True), self.sample, self.law()
        left = self._left(events)[0]
        assert sample.weights is not None
        found = []
        for weights, whole in (
            (sample.weights, law.mean),
            (tail_weights(sample.total, level, sample.weights), law.tvar(np.array([level]))[0][0]),
        ):
            parts = np.bincount(events.part, left * weights[events.outcome], len(self.parts))
            if math.isinf(whole):
                unbounded = np.isinf(self.plain.shares(level).mean) & (self._far_slopes > 0)
                found.append(np.where(unbounded, np.inf, parts))
            else:
                found.append(parts * whole / (parts.sum() or 1))
        return Shares(found[0], found[1])

    def interval(self, levels: Floats, probability: float, part: int | None = None) -> Floats:
        if not self.has_interval:
            return np.tile(self.law(part).var(levels)[0], (2, 1))
        return super().interval(levels, probability, part)

    def _interval_pool(self, part: int | None) -> Pool:
        return self._total_pool if part is None else self.pool

    @cached_property
    def _total_pool(self) -> Pool:
        draws, repeats = pool_shape(self.cost)
        losses = self.totals(draws, repeats, np.random.default_rng([self.seed, 0]))
        return Pool.thinned(losses.reshape(draws, repeats, 1), self.seed)

    def _repeats(self, part: int | None) -> float:
        return pool_shape(self.cost)[1] if self.has_interval else math.inf

    def _figures_of(self, layer: Layer, part: int | None, cover: Cover) -> dict[str, float]:
        of_part = self._figures_by_payment if part is not None else super()._figures_of
        return of_part(layer, part, cover)
