"""What a result has to say, in one form for the terminal, JSON, notebooks, CSV and the report."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The probability of the interval that stands beside every headline.
INTERVAL_PROBABILITY = 0.9


@dataclass(frozen=True)
class Table:
    """A titled table. `key` names it in JSON and in CSV file names."""

    key: str
    title: str
    frame: pd.DataFrame
    note: str = ""
    # Too long for a terminal or a committee: printed only with --details, and folded
    # away in the report.
    detail: bool = False
    # Clearer names for columns whose released names must stay in JSON and CSV.
    headings: Mapping[str, str] = field(default_factory=dict)

    @property
    def shown(self) -> pd.DataFrame:
        """The frame as people read it."""
        return self.frame.rename(columns=self.headings) if self.headings else self.frame


@dataclass(frozen=True)
class Plot:
    """A captioned figure, drawn only when something shows it."""

    caption: str
    draw: Callable[[], Figure]


@dataclass(frozen=True)
class Digest:
    """The headline figure, its interval and warnings, and what stands behind it."""

    title: str
    # The figure's name, such as "99% value at risk of the total", and its value.
    headline: str
    value: float | None
    warnings: Sequence[str]
    tables: Sequence[Table]
    assumptions: Sequence[str]
    plots: Sequence[Plot] = ()
    # Plain JSON values: the seed, the arguments, the size of the data.
    settings: Mapping[str, Any] = field(default_factory=dict)
    # The 90% interval of the true VaR behind the headline.
    interval: tuple[float, float] | None = None
    # Replaces the usual sentence on what the interval is, as when nothing is uncertain.
    interval_note: str = ""
    # One line on the chains, such as "The chains converged: ...".
    convergence: str = ""
    # What the headline is, such as "an amount over one year".
    basis: str = ""
