"""A prediction in other units, such as a ratio times its premium."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from lossbayes.numerics._compound.payout import Payout
from lossbayes.numerics._types import Floats
from lossbayes.risk._basis import Basis
from lossbayes.risk._covered import covered
from lossbayes.risk._covers import Cover
from lossbayes.risk._history import History
from lossbayes.risk._law import Law
from lossbayes.risk._predictive import Predictive, Shares


def scaled_law(law: Law, factor: float) -> Law:
    return covered(law, Payout(slopes=(factor,), below=factor))


@dataclass(frozen=True, eq=False)
class Scaled(Predictive):
    """`source` is gross. Layers are taken back to its units, for its own engine to apply."""

    source: Predictive
    factor: float
    covers: tuple[Cover, ...] = ()

    @classmethod
    def of(cls, predictive: Predictive, factor: float) -> Scaled:
        gross = cls(predictive.gross, factor)
        covers = tuple(cover.times(factor, gross._factors) for cover in predictive.covers)
        return replace(gross, covers=covers)

    @cached_property
    def _factors(self) -> Floats:
        return self.factor * self.source.weights

    def unscaled(self, covers: Sequence[Cover]) -> list[Cover]:
        each = 1 / np.where(self._factors > 0, self._factors, self.factor)
        return [cover.times(1 / self.factor, each) for cover in covers]

    @cached_property
    def inner(self) -> Predictive:
        return self.source.with_covers(self.unscaled(self.covers))

    @property
    def seed(self) -> int:  # type: ignore[override]
        return self.source.seed

    @property
    def parts(self) -> Sequence[Hashable]:
        return self.source.parts

    @property
    def index(self) -> pd.Index:
        return self.source.index

    @property
    def basis(self) -> Basis:
        return self.source.basis._replace(is_ratio=False)

    @property
    def cost(self) -> float:
        return self.inner.cost

    @property
    def has_interval(self) -> bool:
        return self.source.has_interval

    @property
    def can_repeat(self) -> bool:
        return self.source.can_repeat

    @property
    def history(self) -> History | None:
        past = self.source.history
        return past and past._replace(values=past.values * self.factor)

    @cached_property
    def like_history(self) -> Predictive:
        one = self.source.like_history
        return self.gross if one is self.source else Scaled(one, self.factor)

    def place(self, part: Hashable, argument: str = "part") -> int:
        return self.source.place(part, argument)

    def cover(self, each: Any, total: Any, ceded: bool) -> Cover:
        return self.inner.cover(each, total, ceded)

    def under(self, covers: Sequence[Cover]) -> Self:
        return replace(self, covers=tuple(covers))

    def outcomes(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        return self.factor * self.inner.outcomes(draws, repeats, rng)

    def totals(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        return self.factor * self.inner.totals(draws, repeats, rng)

    def _factor(self, part: int | None) -> float:
        return self.factor if part is None else float(self._factors[part])

    def law(self, part: int | None = None) -> Law:
        return scaled_law(self.inner.law(part), self._factor(part))

    def interval(self, levels: Floats, probability: float, part: int | None = None) -> Floats:
        return self._factor(part) * self.inner.interval(levels, probability, part)

    def rough_interval(self, levels: Floats, probability: float, part: int | None) -> Floats:
        return self._factor(part) * self.inner.rough_interval(levels, probability, part)

    def interval_warnings(self, level: float, part: int | None) -> list[str]:
        return self.inner.interval_warnings(level, part)

    def shares(self, level: float) -> Shares:
        found: Any = (x if x is None else self.factor * x for x in self.inner.shares(level))
        return Shares(*found)

    def layer_figures(self) -> Iterator[dict[str, float]]:
        layers = (each for cover in self.covers for each in cover.layers)
        for (part, _), figures in zip(layers, self.inner.layer_figures(), strict=True):
            factor = self._factor(part if part is None or part >= 0 else None)
            yield {name: x * factor if "recovery" in name else x for name, x in figures.items()}
