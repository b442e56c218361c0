"""What a result has to say, in one form for the terminal, JSON, notebooks, CSV and the report."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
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
    # A costly table comes as a function, which runs only if the table is shown.
    rows: pd.DataFrame | Callable[[], pd.DataFrame]
    note: str = ""
    # Too long or too technical for a committee, and so folded away in the report.
    detail: bool = False
    # Clearer names for columns whose released names must stay in JSON and CSV.
    headings: Mapping[str, str] = field(default_factory=dict)
    # A command's short answer has the first table, and any that are marked so.
    main: bool = False

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self.rows() if callable(self.rows) else self.rows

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
    # How far the computation of `value` may be off. It sets the digits that people are shown.
    error: float = 0.0
    # The mean of the amount whose VaR is the headline, if that is finite.
    mean: float | None = None
    # What the result comes to, in plain words.
    findings: Sequence[str] = ()
    # The user's words for the unit of the amounts, and for the date of the figures.
    unit: str = ""
    as_of: str = ""

    @property
    def capital(self) -> float | None:
        return None if self.mean is None or self.value is None else self.value - self.mean

    def labelled(self, title: Any, unit: Any, as_of: Any) -> Digest:
        """With the labels that the user gave to a report."""
        if isinstance(as_of, datetime.date):
            as_of = f"{as_of:%Y-%m-%d}"
        for name, text in ("title", title), ("unit", unit), ("as_of", as_of):
            if not isinstance(text, str | None):
                kinds = "text or a date" if name == "as_of" else "text"
                raise TypeError(f"{name} must be {kinds}, got {text!r:.60}")
        return replace(self, title=title or self.title, unit=unit or "", as_of=as_of or "")
