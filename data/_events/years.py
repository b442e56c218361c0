"""The years of an event log, and how much of each it covers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import cell_place
from lossbayes.data._events.dating import find_periods
from lossbayes.data._events.fiscal import PER_YEAR
from lossbayes.data._events.periods import Periods
from lossbayes.data._wording import counted, option, quote
from lossbayes.numerics._events.thin import thin_years
from lossbayes.numerics._types import Floats, Ints

# A stretch in which this many events are expected stays empty by chance one time in twenty.
_SURPRISING_COUNT = 3.0
# The chance of refusing a sound log for its first or last years.
_FALSE_REFUSAL = 1e-4


class Years(NamedTuple):
    """`places` holds each event's year, or -1 for one before the start or after the end."""

    labels: list[str]
    exposures: Floats
    places: Ints
    columns: list[Any]
    span: str
    dated: bool
    warnings: list[str]


def find_years(log: pd.DataFrame, date: Any, start: Any, end: Any) -> Years:
    """Date the events as finely as the log allows, so that a part of a year counts as that."""
    columns, periods = _finest(log, date, start, end)
    index, positions = periods.index, periods.positions
    inside = (positions >= 0) & (positions < len(index))
    if not inside.any():
        raise ValueError("no event lies between start and end")
    positions = np.where(inside, positions, 0)
    if isinstance(index, pd.PeriodIndex):
        labels, exposures, span = _calendar(index, positions[inside], start is None, end is None)
        places = np.asarray(index.year - index.year[0])[positions]
    else:
        per_year = {"month": 12, "quarter": 4, "year": 1, **PER_YEAR}.get(periods.unit)
        if per_year is None:
            raise ValueError(
                f"column {quote(columns[0])} holds {periods.unit} numbers, whose length in years "
                f"is not known; name a column of dates or years with {option('date', 'NAME')}"
            )
        labels, span = list(map(str, index[::per_year])), f"{index[0]} to {index[-1]}"
        exposures = np.bincount(np.arange(len(index)) // per_year) / per_year
        places = positions // per_year
    # The warnings of calendar periods are of part periods, which do no harm here.
    warnings = periods.guesses + ([] if isinstance(index, pd.PeriodIndex) else periods.warnings)
    places = np.where(inside, places, -1)
    years = Years(labels, exposures, places, columns, span, periods.unit == "day", warnings)
    _check_ends(log, years, start is None, end is None)
    return years


def _check_ends(log: pd.DataFrame, years: Years, open_start: bool, open_end: bool) -> None:
    """One mistyped date would stretch the log over years that it does not cover."""
    counts = np.bincount(years.places[years.places >= 0], minlength=len(years.labels))
    for thin in thin_years(counts, years.exposures, _FALSE_REFUSAL):
        early, late = open_start and thin.first == 0, open_end and thin.last == len(counts) - 1
        if (early or late) and thin.events < thin.expected / 20:
            row = int(np.argmax(years.places == (thin.first if early else thin.last)))
            raise ValueError(
                f"{cell_place(log, years.columns[0], row)}: this date stretches the log, which "
                f"has only {counted(thin.events, 'event')} {thin.span(years.labels)}, where its "
                f"other years suggest {thin.expected:,.0f}; correct the date, or give the "
                f"{'start' if early else 'end'} of the time that the log covers"
            )


def _finest(log: pd.DataFrame, date: Any, start: Any, end: Any) -> tuple[list[Any], Periods]:
    for unit in ("day", "month", "quarter"):
        try:
            return find_periods(log, date, unit, start, end)
        except ValueError:
            continue
    return find_periods(log, date, "year", start, end)


def _calendar(
    index: pd.PeriodIndex, positions: Ints, open_start: bool, open_end: bool
) -> tuple[list[str], Floats, str]:
    """An end that was not given is that of the year, unless the silence until then is too long."""
    first, last = index[0].asfreq("D", how="start"), index[-1].asfreq("D", how="end")
    years = pd.period_range(first, last, freq="Y")
    starts, ends = (years.asfreq("D", how=how).asi8 for how in ("start", "end"))
    low, high = first.ordinal, last.ordinal
    # Many events on few days may be stamped with the day of a report, so each day counts once.
    arrivals = len(np.unique(positions)) if index.freqstr == "D" else len(positions)
    wait = (high - low + 1) / max(arrivals - 1, 1)
    # The log surely began before its first event, by about the usual wait for one.
    margin = max(round(wait - (high - low + 1) / len(index)), 0)
    if open_start:
        low = starts[0] if low - starts[0] < _SURPRISING_COUNT * wait else low - margin
    if open_end:
        high = ends[-1] if ends[-1] - high < _SURPRISING_COUNT * wait else high + margin
    exposures = (np.minimum(ends, high) - np.maximum(starts, low) + 1) / (ends - starts + 1)
    span = " to ".join(str(pd.Period(ordinal=int(day), freq="D")) for day in (low, high))
    return list(map(str, years)), exposures, span
