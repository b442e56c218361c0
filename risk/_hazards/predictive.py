"""The present value of some hazards, and of each of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from lossbayes.numerics._types import Floats
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._basis import Basis
from lossbayes.risk._compound.layers import Payouts
from lossbayes.risk._compound.paths import Events
from lossbayes.risk._compound.predictive import CompoundPredictive, TrueVaRs
from lossbayes.risk._covered import CoveredLaw
from lossbayes.risk._covers import Cover
from lossbayes.risk._hazards.interval import TrueVaR, VaryingTrueVaR
from lossbayes.risk._hazards.law import PresentValueLaw
from lossbayes.risk._hazards.terms import Terms
from lossbayes.risk._hazards.varying import VaryingLaw
from lossbayes.risk._law import Law
from lossbayes.risk._predictive import Shares

# Totals are drawn from their quantiles, not event by event, if an outcome has over _MANY_EVENTS
# events and the whole simulation over _MOST_EVENTS.
_MANY_EVENTS, _MOST_EVENTS = 500, 5e7


class HazardsPredictive(CompoundPredictive):
    """Each law is kept once made, with the series or the grids that it has worked out."""

    part_name = "hazard"

    def __init__(self, terms: Terms, tolerance: float) -> None:
        self.terms, self.tolerance, self.covers = terms, tolerance, terms.covers
        self.seed = terms.seed
        self._laws: dict[int | None, Law] = {}
        self._true_vars: dict[int | None, TrueVaRs] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.terms, self.tolerance)

    @cached_property
    def parts(self) -> Sequence[Hashable]:
        return self.terms.table.names.tolist()

    @property
    def index(self) -> pd.Index:
        return self.terms.table.names

    def under(self, covers: Sequence[Cover]) -> Self:
        return type(self)(replace(self.terms, covers=tuple(covers)), self.tolerance)

    def _kept(self, cover: Cover) -> Cover:
        replace(self.terms, covers=(cover,))  # refuses a layer that the table cannot bear
        return super()._kept(cover)

    @cached_property
    def plug_in(self) -> Self:
        """With each rate at count / years, and nothing uncertain."""
        terms = replace(self.terms, prior=None, drawn=None)
        return type(self)(terms, self.tolerance) if self.has_interval else self

    @property
    def has_interval(self) -> bool:
        return self.terms.prior is not None or self.terms.drawn is not None

    @cached_property
    def payouts(self) -> Payouts:
        """By the places of all the hazards, as `events` has them."""
        return self.terms.payouts

    @property
    def basis(self) -> Basis:
        terms = self.terms
        forces = np.array([terms.force]) if terms.drawn is None else terms.drawn.force
        discount = (
            terms.discount if terms.drawn is None else float(np.expm1(forces).mean().round(8))
        )
        return Basis(False, terms.horizon, discount)

    @property
    def count(self) -> float:
        return self.gross.terms.count

    def events(self, draws: int, repeats: int, rng: np.random.Generator) -> Iterator[Events]:
        terms = self.gross.terms
        places, order = np.flatnonzero(terms.active), np.arange(draws * repeats)
        if terms.drawn is not None:
            # The draws come in their own order.
            order = order.reshape(draws, repeats)[rng.permutation(draws)].ravel()
        for block in terms.events(repeats, draws, rng) if len(places) else ():
            if terms.growth != 1 and block.time is not None:
                block = block._replace(
                    factor=block.factor * terms.growth, time=terms.horizon - block.time
                )
            yield block._replace(outcome=order[block.outcome], hazard=places[block.hazard])

    def totals(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        most = _MOST_EVENTS // max(self.count, 1)
        many = self.count > _MANY_EVENTS and draws > most
        if not many or repeats > 1 or self.terms.drawn is not None or self.payouts.kept:
            return super().totals(draws, repeats, rng)
        if any(cover.each for cover in self.covers):
            warn_of(
                [
                    "So many events are not simulated one by one, so these outcomes do not pair "
                    f"with the gross ones. For that, ask for at most {most:,.0f}."
                ]
            )
        return self.law().draw(draws, rng)

    def exact_law(self, part: int | None) -> Law:
        if part not in self._laws:
            self._laws[part] = replace(self.terms, alone=part).law(self.tolerance)
        return self._laws[part]

    def true_var(self, part: int | None) -> TrueVaRs | None:
        if self.terms.drawn is not None:
            return None
        if part not in self._true_vars:
            law = self.exact_law(part)
            law = law.gross if isinstance(law, CoveredLaw) else law
            if law.zero_probability == 1:
                return None
            if isinstance(law, PresentValueLaw):
                self._true_vars[part] = TrueVaR(law.hazards, law.tolerance)
            elif isinstance(law, VaryingLaw):
                self._true_vars[part] = VaryingTrueVaR(law)
        return self._true_vars.get(part)

    def interval(
        self, levels: Floats, probability: float, part: int | None = None, rough: bool = False
    ) -> Floats:
        if not self.has_interval:
            return np.tile(self.law(part).quantile(levels)[0], (2, 1))
        return super().interval(levels, probability, part, rough)

    def _repeats(self, part: int | None) -> float:
        return super()._repeats(part) if self.has_interval else np.inf

    def shares(self, level: float) -> Shares:
        """The law leaves out the hazards that cost nothing."""
        found = np.zeros((2, len(self.parts)))
        found[:, self.terms.active] = self.law().means, self.contributions(level)[0]
        return Shares(*found)

    def contributions(self, level: float) -> tuple[Floats, float]:
        known = vars(self).setdefault("_contributions", {})
        if level not in known:
            known[level] = self.law().tail_contributions(level)
        return known[level]
