"""The average over families of the next loss ratio, gross or after stop losses."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lossbayes.numerics._compound.payout import Payout
from lossbayes.numerics._types import Floats
from lossbayes.risk._basis import NEXT_PERIOD, Basis
from lossbayes.risk._covers import Cover, payout_of
from lossbayes.risk._history import History
from lossbayes.risk._law import Law
from lossbayes.risk._predictive import Predictive, Shares
from lossbayes.risk._ratio.answers import AVERAGE, Answers


@dataclass(frozen=True, eq=False)
class Outlook(Predictive):
    """Its one part is the series itself. `cap` limits the gross ratio, in means and TVaRs."""

    answers: Answers
    name: str
    cap: float = math.inf
    covers: tuple[Cover, ...] = ()

    seed, part_name = 0, "series"

    @property
    def parts(self) -> Sequence[Hashable]:
        return [self.name]

    @property
    def basis(self) -> Basis:
        return Basis(True, None, 0.0, span=NEXT_PERIOD)

    @property
    def can_repeat(self) -> bool:
        families: Any = self.answers.average.families
        return all(not family.is_simulated or family.source for family in families)

    def under(self, covers: Sequence[Cover]) -> Self:
        return replace(self, covers=tuple(covers))

    @cached_property
    def payout(self) -> Payout:
        return payout_of(self.covers, None)

    @property
    def history(self) -> History:
        x = self.answers.x
        return History(range(1, x.size + 1), x, "value", "Try families='all'.")

    @property
    def needs_cap(self) -> bool:
        """Whether the mean rests on a tail that is known only from draws, which cannot judge it."""
        answer = self.answers[AVERAGE]
        if not self.payout.bounded:
            return math.isnan(answer._whole_mean)
        return bool(self.payout.below) and math.isnan(answer._mean_below_zero(math.inf))

    def law(self, part: int | None = None) -> Law:
        return self.answers.law(AVERAGE, self.cap, self.payout)

    def outcomes(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        answer = self.answers[AVERAGE]
        gross = answer.rvs(draws, rng) if repeats == 1 else answer._by_draw(draws, repeats, rng)
        return self.payout(np.ravel(gross))[:, None]

    @property
    def has_interval(self) -> bool:
        return not self.answers.why_no_interval

    def interval(self, levels: Floats, probability: float, part: int | None = None) -> Floats:
        return self.payout(np.transpose([self.answers.interval(p, probability) for p in levels]))

    def _repeats(self, part: int | None) -> float:
        return math.inf

    def shares(self, level: float) -> Shares:
        return Shares(self.law().means, self.law().tvar(np.array([level]))[0])

    def cover(self, each: Any, total: Any, ceded: bool) -> Cover:
        side = "ceded" if ceded else "net"
        if each is not None:
            raise ValueError(
                "a loss ratio has one figure a year, so there is nothing for `each` to apply to: "
                f"give the layer as `total`, as in {side}(total=layer)"
            )
        if total is None:
            raise ValueError(f"{side} needs a layer, as in {side}(total=Layer(0.8, 0.4))")
        return Cover.checked({}, total, ceded, None)

    def recoveries(self) -> list[Any]:
        """What each layer pays."""
        each = ((before, cover, x) for before, cover in self.each_cover() for _, x in cover.layers)
        return [before.paying(layer, None, cover) for before, cover, layer in each]
