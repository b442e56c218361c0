"""What the hazards and the events share: a total that is a sum of single events."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats
from lossbayes.risk._compound.layers import Payouts
from lossbayes.risk._compound.paths import Events, by_part, totals
from lossbayes.risk._compound.treaties import Treaties, needs_simulation
from lossbayes.risk._covers import Cover
from lossbayes.risk._law import Law
from lossbayes.risk._pool import Pool, pool_shape
from lossbayes.risk._predictive import Predictive, Shares


class TrueVaRs(Protocol):
    """The posterior of the true VaR, before any layer on the total."""

    def interval(self, level: float, probability: float) -> tuple[float, float]: ...

    def rough_interval(self, level: float, probability: float) -> tuple[float, float]: ...


class CompoundPredictive(Predictive):
    """A layer on a part is on each of its events."""

    @property
    @abstractmethod
    def payouts(self) -> Payouts: ...

    @property
    @abstractmethod
    def count(self) -> float:
        """The mean number of events in a simulated outcome."""

    @abstractmethod
    def events(self, draws: int, repeats: int, rng: np.random.Generator) -> Iterator[Events]:
        """The gross events of the outcomes that `outcomes` describes."""

    @abstractmethod
    def exact_law(self, part: int | None) -> Law:
        """The total after all the layers, or one part before any layer on the total."""

    @abstractmethod
    def true_var(self, part: int | None) -> TrueVaRs | None:
        """None where it has to be simulated."""

    def outcomes(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        events = self.events(draws, repeats, rng)
        return by_part(events, self.payouts, draws * repeats, len(self.parts))

    def totals(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        return totals(self.events(draws, repeats, rng), self.payouts, draws * repeats)

    def law(self, part: int | None = None) -> Law:
        if len(self.parts) == 1:
            part = None
        return super().law(part) if self._shares_a_layer(part) else self.exact_law(part)

    def _shares_a_layer(self, part: int | None) -> bool:
        return part is not None and any(cover.total is not None for cover in self.covers)

    @cached_property
    def _total_pool(self) -> Pool:
        """The simulated totals without their parts, of which there may be thousands."""
        draws, repeats = pool_shape(self.cost)
        losses = self.totals(draws, repeats, np.random.default_rng([self.seed, 0]))
        return Pool.thinned(losses.reshape(draws, repeats, 1), self.seed)

    def _exact_var(self, part: int | None) -> TrueVaRs | None:
        simulated = self._shares_a_layer(part) or self.payouts.kept is not None
        return None if simulated else self.true_var(part)

    def interval(
        self, levels: Floats, probability: float, part: int | None = None, rough: bool = False
    ) -> Floats:
        if (exact := self._exact_var(part)) is None:
            pool = self._total_pool if part is None else self.pool
            return pool.interval(levels, probability, part)
        ends = exact.rough_interval if rough else exact.interval
        return self.payouts.total(np.transpose([ends(level, probability) for level in levels]))

    def rough_interval(self, levels: Floats, probability: float, part: int | None) -> Floats:
        return self.interval(levels, probability, part, rough=True)

    def _repeats(self, part: int | None) -> float:
        parts = 1 if part is None else len(self.parts)
        return math.inf if self._exact_var(part) else pool_shape(max(self.cost, parts))[1]

    def shares(self, level: float) -> Shares:
        return Shares(self.law().means, self.law().tail_contributions(level)[0])

    def _figures_of(self, layer: Layer, part: int | None, cover: Cover) -> dict[str, float]:
        of_part = self._figures_by_payment if part is not None else super()._figures_of
        return of_part(layer, part, cover)

    def with_covers(self, covers: Sequence[Cover]) -> Any:
        if needs_simulation(covers, self.basis):
            return Treaties(self.gross, tuple(covers))
        return self.under(covers)

    @property
    def cost(self) -> float:
        return self.count + 1

    def _kept(self, cover: Cover) -> Cover:
        covers: Sequence[Cover] = (*self.covers, cover)
        Payouts.of(covers)  # an order of layers that has no meaning fails here
        return cover
