"""What a fitted model says of the future: a total, its parts, and any layers on them.

A model must give `outcomes` and `under`. Every figure then has a default, from simulation, and an
exact engine overrides those that it can compute better.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from lossbayes.data._names import name_key
from lossbayes.data._wording import listing
from lossbayes.numerics._checks import percent
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats
from lossbayes.risk._basis import Basis
from lossbayes.risk._covers import EVERY, Cover
from lossbayes.risk._history import History
from lossbayes.risk._law import Law
from lossbayes.risk._pool import Pool, pool_shape
from lossbayes.risk._simulated import Outcomes, SampleLaw

_FEWEST_BEYOND = 5


class Shares(NamedTuple):
    """What each part adds to the total's figures, by Euler's rule."""

    mean: Floats
    tvar: Floats
    var: Floats | None = None
    # Each part's TVaR by itself.
    alone: Floats | None = None
    # The errors of the parts of the TVaR, and last that of their sum.
    errors: Floats | None = None


class Predictive(ABC):
    """A part is given by its place among `parts`, and None stands for the total."""

    covers: tuple[Cover, ...]
    seed: int
    # What the tables call a part.
    part_name: ClassVar[str] = "part"

    @property
    @abstractmethod
    def parts(self) -> Sequence[Hashable]: ...

    @abstractmethod
    def under(self, covers: Sequence[Cover]) -> Self:
        """The same model with these layers in place of its own."""

    @abstractmethod
    def outcomes(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        """(draws x repeats) x parts, after the layers. A row adds up to the total.

        Each run of `repeats` rows shares one posterior draw. The losses before the layers must not
        depend on the layers, so that with one seed net and ceded add up to gross.
        """

    def totals(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        """The sums of `outcomes`."""
        return self.outcomes(draws, repeats, rng).sum(axis=1)

    @property
    def basis(self) -> Basis:
        return Basis()

    @property
    def cost(self) -> float:
        """About how many values the simulation of one total takes."""
        return len(self.parts)

    @property
    def can_repeat(self) -> bool:
        """Whether `outcomes` can give several outcomes of one draw."""
        return True

    @property
    def weights(self) -> Floats:
        """What each part's own amount counts for in the total."""
        return np.ones(len(self.parts))

    def with_covers(self, covers: Sequence[Cover]) -> Any:
        """As `under`, but the result may be of another class, if the layers need that."""
        return self.under(covers)

    def after(self, cover: Cover) -> Predictive:
        return self.with_covers([*self.covers, cover])

    def paying(self, layer: Layer, part: int | None, cover: Cover) -> Predictive:
        """What one layer would pay, in the place of one of those of `cover`."""
        if part is None:
            kept = self.after(cover._replace(total=None, ceded=False)) if cover.each else self
            return kept.after(Cover({}, layer, True))
        others = dict.fromkeys(cover.each if EVERY in cover.each else (), Layer(share=0))
        return self.after(cover._replace(each={**others, part: layer}, total=None, ceded=True))

    def each_cover(self) -> Iterator[tuple[Predictive, Cover]]:
        """Each cover, with what reaches it."""
        for done, cover in enumerate(self.covers):
            yield self.with_covers(self.covers[:done]) if done else self.gross, cover

    @property
    def history(self) -> History | None:
        """The past periods that the gross total can be set beside."""
        return None

    @cached_property
    def gross(self) -> Self:
        return self.under(()) if self.covers else self

    @property
    def like_history(self) -> Predictive:
        """The forecast of one period such as those of `history`."""
        return self.gross

    @cached_property
    def pool(self) -> Pool:
        """The one simulation behind the default figures."""
        draws, repeats = pool_shape(max(self.cost, len(self.parts)))
        losses = self.outcomes(draws, repeats, np.random.default_rng([self.seed, 0]))
        return Pool.thinned(losses.reshape(draws, repeats, -1), self.seed)

    @cached_property
    def sample(self) -> Outcomes:
        return self.pool.outcomes

    def law(self, part: int | None = None) -> Law:
        return SampleLaw(self.sample, part)

    @property
    def has_interval(self) -> bool:
        """Whether a band of the true VaR can be drawn, and would have any width."""
        return True

    def interval(self, levels: Floats, probability: float, part: int | None = None) -> Floats:
        """2 x levels: the central range of the VaRs that the posterior draws imply."""
        return (self._interval_pool(part) or self.pool).interval(levels, probability, part)

    def _interval_pool(self, part: int | None) -> Pool | None:
        """The outcomes behind `interval`, if they are of this kind."""
        return None

    def rough_interval(self, levels: Floats, probability: float, part: int | None) -> Floats:
        """The same, as finely as a plot can show."""
        return self.interval(levels, probability, part)

    def interval_warnings(self, level: float, part: int | None) -> list[str]:
        repeats = self._repeats(part)
        pool = self._interval_pool(part) if repeats < math.inf else None
        if repeats * (1 - level) >= _FEWEST_BEYOND and not (pool and pool.is_noisy(level, part)):
            return []
        return [
            f"The interval of the {percent(level)} VaR is rough: it comes from {repeats:,.0f} "
            "simulated outcomes of each draw, and too few lie beyond that level."
        ]

    def _repeats(self, part: int | None) -> float:
        """How many outcomes of each draw `interval` simulates; infinite if it is exact."""
        return self.pool.weights.sum()

    def shares(self, level: float) -> Shares:
        found, places = self.sample.shares(level), range(len(self.parts))
        alone = np.concatenate([self.law(k).risk(np.array([level])).tvar for k in places])
        errors = np.append(found.error, found.summed().error)
        return Shares(self.sample.means.value, found.value, None, alone, errors)

    def layer_figures(self) -> Iterator[dict[str, float]]:
        """For each layer in turn: its mean payment, and its chances of being used, and used up."""
        for before, cover in self.each_cover():
            kept = (
                before.after(Cover(cover.each, None, False, cover.rows_a_year))
                if cover.each and cover.total
                else before
            )
            for part, layer in cover.layers:
                yield (kept if part is None else before)._figures_of(layer, part, cover)

    def _figures_by_payment(self, layer: Layer, part: int | None, cover: Cover) -> dict[str, float]:
        """A layer that sees many losses is reached, or exhausted, if any one of them does so."""

        def chance_above(loss: float) -> float:
            above = Layer(loss, indexed=layer.indexed)
            return 1 - self.paying(above, part, cover).law().zero_probability

        end, reached = layer.attachment + layer.limit, chance_above(layer.attachment)
        return {
            "expected_recovery": self.paying(layer, part, cover).law().mean,
            "reached": reached,
            "exhausted": min(chance_above(end * (1 - 1e-11)), reached) if end < math.inf else 0.0,
        }

    def _figures_of(self, layer: Layer, part: int | None, cover: Cover) -> dict[str, float]:
        """Those of one more layer, which belongs to `cover`."""
        if part == EVERY or layer._is_treaty:
            return self._figures_by_payment(layer, part, cover)
        law, end = self.law(part), layer.attachment + layer.limit
        reached, exhausted = law.sf(np.array([layer.attachment, end * (1 - 1e-11)]))[0]
        return {
            "expected_recovery": layer.share and layer.share * law.area(layer.attachment, end)[0],
            "reached": reached,
            "exhausted": min(exhausted, reached) if end < math.inf else 0.0,
        }

    @property
    def index(self) -> pd.Index:
        """The parts, as the rows of a table."""
        return pd.Index(self.parts, name=self.part_name)

    @property
    def total_name(self) -> str:
        name = "total"
        while name in self.parts:
            name = f"grand {name}"
        return name

    def place(self, part: Hashable, argument: str = "part") -> int:
        """The place of the part that a user's name means, in any letter case."""
        for spelled in (str, lambda name: name_key(str(name))):
            if (name := spelled(part)) in (names := [spelled(each) for each in self.parts]):
                return names.index(name)
        raise ValueError(
            f"{argument} names {part!r}, which is not one of {listing(map(str, self.parts))}"
        )

    def cover(self, each: Any, total: Any, ceded: bool) -> Cover:
        """Check the arguments of `net` or `ceded`. In a dict, "*" is every part not named."""
        if not isinstance(each, Mapping):
            return self._kept(Cover.checked({EVERY: each}, total, ceded, None))
        layers = {EVERY if k == "*" else self.place(k, "each"): x for k, x in each.items()}
        if EVERY in layers and None in layers.values():
            layers = dict.fromkeys(range(len(self.parts)), layers.pop(EVERY)) | layers
        return self._kept(Cover.checked(layers, total, ceded, self.parts))

    def _kept(self, cover: Cover) -> Cover:
        """The form in which this model holds a cover."""
        return cover.spread(len(self.parts))
