"""Conditions and covers on a fit: checking them, saving them, and saying what they are."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

from lossbayes.data._margins.table import match_cell
from lossbayes.risk._covers import EVERY, Cover, covers_from_saved, covers_to_saved, in_words
from lossbayes.risk._vine.conditional import Range

Condition: TypeAlias = float | tuple[float | None, float | None]


@dataclass(frozen=True)
class WhatIf:
    """Conditions on gross losses, and covers in their order. A cell is its place in the vine."""

    conditions: Mapping[int, Range] = field(default_factory=dict)
    covers: tuple[Cover, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.conditions or self.covers)

    def given(self, conditions: Mapping[Any, Condition], names: Sequence[str]) -> Self:
        if not isinstance(conditions, Mapping) or not conditions:
            raise ValueError(
                "give the conditions by cell, as in given({'fire': (1e6, None), 'theft': 0}); "
                f"got {conditions!r:.60}"
            )
        joined = dict(self.conditions)
        for key, condition in conditions.items():
            name = match_cell(key, names, "given")
            new, cell = _as_range(condition, name), names.index(name)
            old = joined.get(cell, new)
            joined[cell] = both = Range(max(old.low, new.low), min(old.high, new.high))
            if both.low > both.high:
                stated = " and ".join(describe(name, each) for each in (old, new))
                raise ValueError(f"the conditions {stated} cannot both hold")
        return replace(self, conditions=joined)

    def phrase(self, names: Sequence[str]) -> str:
        """What follows a figure's name, such as ', net of cover, given fire >= 5'."""
        given = f", given {self.conditions_in_words(names)}" if self.conditions else ""
        return in_words(self.covers) + given

    def conditions_in_words(self, names: Sequence[str]) -> str:
        return " and ".join(describe(names[k], bounds) for k, bounds in self.conditions.items())

    def moved(self, old: Sequence[str], new: Sequence[str]) -> Self:
        """The same for a vine whose cells stand in another order."""

        def by_new_place(by_old: Mapping[int, Any], argument: str) -> dict[int, Any]:
            return {
                k if k == EVERY else new.index(match_cell(old[k], new, argument)): x
                for k, x in by_old.items()
            }

        covers = tuple(c._replace(each=by_new_place(c.each, "each")) for c in self.covers)
        return replace(self, conditions=by_new_place(self.conditions, "given"), covers=covers)

    def to_saved(self) -> dict[str, Any]:
        return {
            "conditions": [[cell, *bounds] for cell, bounds in self.conditions.items()],
            "covers": covers_to_saved(self.covers),
        }

    @classmethod
    def from_saved(cls, values: Mapping[str, Any]) -> Self:
        conditions = {cell: Range(low, high) for cell, low, high in values["conditions"]}
        return cls(conditions, covers_from_saved(values["covers"]))


def _as_range(condition: Any, name: str) -> Range:
    is_pair = isinstance(condition, tuple | list) and len(condition) == 2
    low, high = condition if is_pair else (condition, condition)
    ends = (-math.inf if low is None else low, math.inf if high is None else high)
    if not all(isinstance(x, numbers.Real) and not math.isnan(x) for x in ends) or (
        not is_pair and not math.isfinite(ends[0])
    ):
        raise ValueError(
            f"the condition on {name!r} must be a number, or a range (low, high) with None at an "
            f"open end; got {condition!r:.60}"
        )
    if ends[0] > ends[1]:
        raise ValueError(f"the range for {name!r} is empty: {low:,.10g} is above {high:,.10g}")
    return Range(*map(float, ends))


def describe(name: Hashable, bounds: Range) -> str:
    low, high = (f"{end:,.10g}" for end in bounds)
    if bounds.low == bounds.high:
        return f"{name} = {low}"
    if math.isinf(bounds.high):
        return f"{name} of any size" if math.isinf(bounds.low) else f"{name} >= {low}"
    return f"{name} <= {high}" if math.isinf(bounds.low) else f"{name} from {low} to {high}"
