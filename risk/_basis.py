"""What an amount is an amount of. Only results on one basis can be added or compared."""

from __future__ import annotations

import math
from typing import NamedTuple

from lossbayes.numerics._checks import percent

YEARS = {"day": 1 / 365, "week": 1 / 52, "month": 1 / 12, "quarter": 1 / 4, "year": 1.0}

# That of a series of ratios, which is a year at most.
NEXT_PERIOD = "the next period"


class Basis(NamedTuple):
    """A field is None where the model does not know it."""

    is_ratio: bool | None = None
    years: float | None = None
    discount: float | None = None
    # The yearly growth of losses, and of the layers that are indexed.
    inflation: float = 0.0
    # What the amount is over, where the years are not known.
    span: str = "one period"

    @property
    def over(self) -> str:
        """Such as "over one year", or "over all future years, discounted at 4%"."""
        named = {years: f"one {name}" for name, years in YEARS.items()} | {
            math.inf: "all future years"
        }
        span = self.span if self.years is None else named.get(self.years, f"{self.years:.4g} years")
        return f"over {span}" + (
            f", discounted at {percent(self.discount)}" if self.discount else ""
        )

    def __str__(self) -> str:
        return f"{'a ratio' if self.is_ratio else 'an amount'} {self.over}"

    @property
    def premiums(self) -> float:
        """What a premium of one, paid at the start of each year, is worth now."""
        years, growth = self.years or 1.0, (1 + self.inflation) / (1 + (self.discount or 0))
        if years <= 1 or growth == 1:
            return max(years, 1.0)
        return (1 - growth**years) / (1 - growth)

    def difference(self, other: Basis) -> str:
        """How to bring two results to one basis; nothing if they may be on one."""
        if None not in (self.is_ratio, other.is_ratio) and self.is_ratio != other.is_ratio:
            return "turn the ratio into money with scaled(premium)"
        for one, long in (self, other), (other, self):
            if one.span == NEXT_PERIOD and not one.years and (long.years or 0) > 1:
                return "give the longer one horizon=1 and discount=0"
        if self.years and other.years and not math.isclose(self.years, other.years, rel_tol=1e-9):
            return "give both one horizon, with horizon= or, for a vine, over(periods)"
        if None not in (self.discount, other.discount) and self.discount != other.discount:
            return "give both one discount, such as discount=0"
        return ""
