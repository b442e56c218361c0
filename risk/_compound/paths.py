"""Totals simulated event by event, and their law where no grid can give it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._compound.payout import WHOLE, Payout
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._compound.layers import Payouts
from lossbayes.risk._covered import covered
from lossbayes.risk._covers import EVERY
from lossbayes.risk._law import Figures, Law, Risk, relative, tail_value
from lossbayes.risk._simulated import BATCHES, Outcomes, SampleLaw, tail_weights

BLOCK = 2**20
# Events whose discount factor is below exp(-_LAST_DECAY) are left out.
_LAST_DECAY = 18.0
_MOST_EVENTS, _FEWEST_OUTCOMES, _MOST_OUTCOMES = 2e7, 2000, 10**6


class Events(NamedTuple):
    """Simulated events: the outcome and hazard of each, its loss, and its discount factor."""

    outcome: Ints
    hazard: Ints
    loss: Floats
    factor: Floats
    # If all these events have one payout, its key. It may be finer than their hazard.
    key: int | None = None
    # Years from now.
    time: Floats | None = None
    # The parts of an event that strikes several hazards have one number, which no other has.
    event: Ints | None = None

    def worth(self, payouts: Mapping[int, Payout]) -> Floats:
        if self.key is not None:
            return payouts.get(self.key, payouts[EVERY])(self.loss) * self.factor
        paid = np.array(payouts[EVERY](self.loss))
        for k, payout in payouts.items():
            if k != EVERY:
                paid[self.hazard == k] = payout(self.loss[self.hazard == k])
        return paid * self.factor


# Yields the events of so many outcomes, in blocks.
Source = Callable[[int, np.random.Generator], Iterator[Events]]


def years_that_count(force: Any, horizon: float) -> Floats:
    """The horizon, or the time after which the discount leaves nothing of an event."""
    return np.minimum(horizon, _LAST_DECAY / np.maximum(force, 1e-300))


def blocks(counts: Ints) -> Iterator[Ints]:
    """Repeat each place by its count, in parts of a size that memory holds."""
    ends = np.cumsum(counts)
    for start in range(0, int(ends[-1]) if len(ends) else 0, BLOCK):
        first, last = np.searchsorted(ends, [start, start + BLOCK - 1], side="right")
        within = np.diff(np.minimum(ends[first : last + 1], start + BLOCK), prepend=start)
        yield np.repeat(np.arange(first, first + len(within)), within)


def sums(events: Iterator[Events], payouts: Payouts, size: int) -> tuple[Floats, Floats]:
    """Each outcome's sum of what its events pay, and of what they leave for a layer on the sum."""
    paid, kept = np.zeros((2, size))
    for block in events:
        paid += np.bincount(block.outcome, block.worth(payouts.each), size)
        if payouts.kept is not None:
            kept += np.bincount(block.outcome, block.worth(payouts.kept), size)
    return paid, kept


def totals(events: Iterator[Events], payouts: Payouts, size: int) -> Floats:
    paid, kept = sums(events, payouts, size)
    return payouts.total(paid + payouts.on_kept(kept))


def by_part(events: Iterator[Events], payouts: Payouts, size: int, parts: int) -> Floats:
    """Outcomes x parts. The parts share a layer on the total in proportion to their losses."""
    paid = np.zeros(size * parts)
    kept = None if payouts.kept is None else np.zeros(size * parts)
    for block in events:
        places = block.outcome * parts + block.hazard
        np.add.at(paid, places, block.worth(payouts.each))
        if kept is not None and payouts.kept is not None:
            np.add.at(kept, places, block.worth(payouts.kept))

    def shared(losses: Floats, payout: Payout) -> Floats:
        total = losses.reshape(size, parts).sum(axis=1, keepdims=True)
        return losses.reshape(size, parts) * (payout(total) / np.where(total > 0, total, 1))

    if kept is not None:
        paid += shared(kept, payouts.on_kept).ravel()
    return shared(paid, payouts.total)


def after_layers(
    summed: Callable[[Mapping[int, Payout]], Law],
    payouts: Payouts,
    source: Source,
    count: float,
    seed: int,
    exact: bool = True,
) -> Law:
    """The law of the total. `summed` gives that of the sum of any payouts of the events.

    Unless it is `exact`, it only tells which figures are infinite.
    """
    if payouts.kept is None and exact:
        return covered(summed(payouts.each), payouts.total)
    terms = [summed(payouts.each)]
    if payouts.kept is not None:
        terms.append(covered(summed(payouts.kept), payouts.on_kept))
    return SimulatedLaw(source, payouts, terms, count, seed, exact and payouts.total == WHOLE)


class SimulatedLaw(SampleLaw):
    """A total that no grid can give, such as what one cover pays on each event and on their sum.

    It is a payout of the sum of dependent `terms`, whose means add up to its own if it is `exact`.
    `count` is the events in an outcome.
    """

    def __init__(
        self,
        source: Source,
        payouts: Payouts,
        terms: Sequence[Law],
        count: float,
        seed: int,
        exact: bool,
    ) -> None:
        if count * _FEWEST_OUTCOMES > 20 * _MOST_EVENTS:
            raise ValueError(
                f"this total has to be simulated, and {count:,.0f} events an outcome are too many "
                "for that; shorten the horizon or, for what two layers pay, ask for "
                "ceded(each=...) and net(each=...).ceded(total=...) apart"
            )
        self._source, self._payouts, self._terms, self._seed = source, payouts, terms, seed
        size = min(max(_MOST_EVENTS / max(count, 1), _FEWEST_OUTCOMES), _MOST_OUTCOMES)
        self.size, self._exact, self._part = int(size) // BATCHES * BATCHES, exact, None

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        return sums(self._events(), self._payouts, self.size)

    @cached_property
    def outcomes(self) -> Outcomes:  # type: ignore[override]
        paid, kept = self._sums
        return Outcomes(self._payouts.total(paid + self._payouts.on_kept(kept))[:, None])

    def _events(self) -> Iterator[Events]:
        return self._source(self.size, np.random.default_rng(self._seed))

    @property
    def _unbounded(self) -> bool:
        return not self._payouts.total.bounded and math.isinf(sum(t.mean for t in self._terms))

    @cached_property
    def mean(self) -> float:
        if self._exact or self._unbounded:
            return sum(term.mean for term in self._terms)
        return float(self._values.mean())

    @cached_property
    def means(self) -> Floats:
        if self._exact or self._unbounded:
            return np.sum([term.means for term in self._terms], axis=0)
        return self._shared(np.full(self.size, 1 / self.size))

    def cumulants(self, order: int, unit: float = 1.0) -> Floats:
        found = super().cumulants(order, unit)
        if not self._payouts.total.bounded:
            found[np.isinf([term.cumulants(order) for term in self._terms]).any(axis=0)] = np.inf
        return found

    def risk(self, levels: Floats) -> Risk:
        return Law.risk(self, levels)

    def tail_mean(self, levels: Floats, quantiles: Figures) -> Figures:
        if self._unbounded:
            return np.full(len(levels), np.inf), np.zeros(len(levels))
        values, errors = np.zeros((2, len(levels)))
        for k, (level, at) in enumerate(zip(levels, quantiles[0], strict=True)):
            excess, limited = np.maximum(self._values - at, 0), np.minimum(self._values, at)
            if self._exact and excess.std() > limited.std():
                # A heavy tail is missed by most samples, and the exact mean makes up for that.
                excess = self.mean - limited
            values[k] = tail_value(at, max(excess.mean(), 0), level)
            errors[k] = excess.std() / math.sqrt(self.size) / (1 - level)
        return values, np.where(self.size * (1 - levels) < 10, 1.0, relative(errors, values))

    def tail_contributions(self, level: float) -> tuple[Floats, float]:
        if self._unbounded:
            return np.where(np.isinf(self.means), np.inf, np.nan), 0.0
        parts = self._shared(tail_weights(self._values, level))
        return parts / (parts.sum() or 1) * self.risk(np.array([level])).tvar[0], 0.0

    def _shared(self, weights: Floats) -> Floats:
        """Each part's share of a weighted sum of the outcomes."""
        payouts, (paid, kept) = self._payouts, self._sums
        on_kept = payouts.on_kept(kept)
        weights = weights * self._values / np.maximum(paid + on_kept, 1e-300)
        ratio, parts = on_kept / np.maximum(kept, 1e-300), np.zeros(len(self._terms[0].means))
        for block in self._events():
            worth = block.worth(payouts.each)
            if payouts.kept is not None:
                worth += ratio[block.outcome] * block.worth(payouts.kept)
            parts += np.bincount(block.hazard, weights[block.outcome] * worth, len(parts))
        return parts
