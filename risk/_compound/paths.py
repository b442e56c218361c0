"""Totals simulated event by event, and their law where no grid can give it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from lossbayes.numerics._compound.payout import Payout
from lossbayes.numerics._hazards.inversion import Estimate
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._compound.law import Distribution, Law
from lossbayes.risk._compound.layers import EVERY, Payouts
from lossbayes.risk._simulated import BATCHES, Outcomes

BLOCK = 2**20
# Events whose discount factor is below exp(-_LAST_DECAY) are left out.
_LAST_DECAY = 18.0
_MOST_EVENTS, _FEWEST_OUTCOMES, _MOST_OUTCOMES = 2e7, 2000, 10**6
_STANDARD_ERRORS = 3


class Events(NamedTuple):
    """Simulated events: the outcome and hazard of each, its loss, and its discount factor."""

    outcome: Ints
    hazard: Ints
    loss: Floats
    factor: Floats

    def worth(self, payouts: Mapping[int, Payout]) -> Floats:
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


class SimulatedLaw:
    """What one cover pays on each event and on the total: a sum of two dependent totals.

    `parts` are the laws of those two, which give the mean. `count` is the events in an outcome.
    """

    def __init__(
        self, source: Source, payouts: Payouts, parts: tuple[Law, Law], count: float, seed: int
    ) -> None:
        if count * _FEWEST_OUTCOMES > 20 * _MOST_EVENTS:
            raise ValueError(
                "what is ceded by each= and total= together has to be simulated, and there are "
                "too many events for that; ask for ceded(each=...) and "
                "net(each=...).ceded(total=...) apart"
            )
        self._source, self._payouts, self._parts, self._seed = source, payouts, parts, seed
        size = min(max(_MOST_EVENTS / max(count, 1), _FEWEST_OUTCOMES), _MOST_OUTCOMES)
        self.size = int(size) // BATCHES * BATCHES
        self.tolerance = 0.05

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        return sums(self._events(), self._payouts, self.size)

    @cached_property
    def _outcomes(self) -> Outcomes:
        paid, kept = self._sums
        return Outcomes(self._payouts.total(paid + self._payouts.on_kept(kept))[:, None])

    def _events(self) -> Iterator[Events]:
        return self._source(self.size, np.random.default_rng(self._seed))

    @property
    def _exact(self) -> bool:
        return self._payouts.total == Payout()

    @property
    def _unbounded(self) -> bool:
        return not self._payouts.total.bounded and math.isinf(sum(p.mean for p in self._parts))

    @property
    def mean(self) -> float:
        if self._exact or self._unbounded:
            return sum(part.mean for part in self._parts)
        return float(self._outcomes.total.mean())

    @property
    def means(self) -> Floats:
        if self._exact or self._unbounded:
            return self._parts[0].means + self._parts[1].means
        return self._shared(np.full(self.size, 1 / self.size))

    @property
    def zero_probability(self) -> float:
        return float(np.mean(self._outcomes.total == 0))

    def cumulants(self, order: int, unit: float = 1.0) -> Floats:
        from scipy import stats

        values, found = self._outcomes.total / unit, np.full(order, np.nan)
        found[:4] = [self.mean / unit, *(stats.kstat(values, n) for n in (2, 3, 4))][:order]
        if not self._payouts.total.bounded:
            found[
                np.isinf([cast(Distribution, part).cumulants(order) for part in self._parts]).any(
                    axis=0
                )
            ] = np.inf
        return found

    def cdf(self, x: Floats, tolerance: float | None = None) -> Estimate:
        values = np.searchsorted(np.sort(self._outcomes.total), x, side="right") / self.size
        return values, _STANDARD_ERRORS * np.sqrt(values * (1 - values) / self.size)

    def pdf(self, x: Floats) -> Estimate:
        raise ValueError("a layer on the total gives it atoms, and no density; use cdf")

    def quantile(self, levels: Floats) -> Estimate:
        ordered = np.append(np.sort(self._outcomes.total), np.inf)
        spread = _STANDARD_ERRORS * np.sqrt(levels * (1 - levels) / self.size)
        ranks = np.ceil((levels + np.outer([-1, 0, 1], spread)) * self.size * (1 - 1e-14)) - 1
        low, at, high = ordered[ranks.clip(0, self.size).astype(int)]
        return at, np.minimum(np.maximum(high - at, at - low) / np.maximum(at, 1e-300), 1.0)

    def tail_mean(self, levels: Floats, quantiles: Estimate) -> Estimate:
        if self._unbounded:
            return np.full(len(levels), np.inf), np.zeros(len(levels))
        total, at = self._outcomes.total, quantiles[0]
        excesses = [np.maximum(total - x, 0) for x in at]
        if self._exact:
            # A heavy tail is missed by most samples, and the exact mean makes up for that.
            limited = [np.minimum(total, x) for x in at]
            heavy = [e.std() > c.std() for e, c in zip(excesses, limited, strict=True)]
            both = zip(excesses, limited, heavy, strict=True)
            excesses = [self.mean - c if is_heavy else e for e, c, is_heavy in both]
        values = at + np.array([each.mean() for each in excesses]).clip(0) / (1 - levels)
        errors = np.array([each.std() for each in excesses]) / math.sqrt(self.size) / (1 - levels)
        errors = _STANDARD_ERRORS * errors / np.where(values > 0, values, np.inf)
        return values, np.where(self.size * (1 - levels) < 10, 1.0, errors)

    def tail_contributions(self, level: float) -> tuple[Floats, float]:
        if self._unbounded:
            return np.where(np.isinf(self.means), np.inf, np.nan), 0.0
        levels, total = np.array([level]), self._outcomes.total
        quantiles = self.quantile(levels)
        weights, tied = (total > quantiles[0]) / self.size, total == quantiles[0]
        weights[tied] = (1 - level - weights.sum()) / tied.sum()
        parts = self._shared(weights)
        return parts / (parts.sum() or 1) * self.tail_mean(levels, quantiles)[0][0], 0.0

    def simulate(self, size: int, rng: np.random.Generator) -> Floats:
        return totals(self._source(size, rng), self._payouts, size)

    def _shared(self, weights: Floats) -> Floats:
        """Each hazard's part of a weighted sum of the outcomes."""
        payouts, (paid, kept) = self._payouts, self._sums
        assert payouts.kept is not None
        on_kept = payouts.on_kept(kept)
        weights = weights * self._outcomes.total / np.maximum(paid + on_kept, 1e-300)
        ratio, parts = on_kept / np.maximum(kept, 1e-300), np.zeros(len(self._parts[0].means))
        for block in self._events():
            worth = block.worth(payouts.each) + ratio[block.outcome] * block.worth(payouts.kept)
            parts += np.bincount(block.hazard, weights[block.outcome] * worth, len(parts))
        return parts
