"""The years of an event log, and how much of each it covers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lossbayes.data._columns.choice import cell_place
from lossbayes.data._columns.oasis import ord_columns
from lossbayes.data._events.dates import days_in_years
from lossbayes.data._events.dating import find_periods
from lossbayes.data._events.fiscal import PER_YEAR
from lossbayes.data._events.periods import SURPRISING_COUNT, Periods, bounding_day
from lossbayes.data._periods import parse_label
from lossbayes.data._wording import counted, option, quote
from lossbayes.numerics._events.thin import thin_years
from lossbayes.numerics._types import Floats, Ints

# The chance of refusing a sound log for its first or last years.
_FALSE_REFUSAL = 1e-4
# In years. A log with no given span gets a warning below _SHORT, and is refused below _SHORTEST.
_SHORT, _SHORTEST = 0.9, 0.05
# A trend moves a part year's share of events a little; a season moves it by more than this.
_SEASONAL_GAP = 0.15


class Years(NamedTuple):
    """`places` holds each event's year, or -1 for one before the start or after the end.

    `reports` holds the fields `times`, `delays` and `as_of` of the record, if there are any.
    """

    labels: list[str]
    exposures: Floats
    places: Ints
    columns: list[Any]
    span: str
    dated: bool
    warnings: list[str]
    notes: list[str]
    reports: dict[str, Any]


def find_years(
    log: pd.DataFrame, columns: list[Any], start: Any, end: Any, reported: Any = None
) -> Years:
    """Date the events as finely as the log allows, so that a part of a year counts as that."""
    periods, cuts = _dated(log, columns, start, end)
    reports: dict[str, Any] = {}
    notes: list[str] = []
    if reported is not None:
        reports, latest, runs_on = _reports(log, reported, periods)
        notes.append(f"Claims are taken as reported up to {latest}, by {quote(reported)}.")
        if end is None and runs_on:
            periods, cuts = _dated(log, columns, start, end := latest)
    index, positions = periods.index, periods.positions
    inside = (positions >= 0) & (positions < len(index))
    if not inside.any():
        raise ValueError("no event lies between start and end")
    positions = np.where(inside, positions, 0)
    # The warnings of calendar periods are of part periods, which do no harm here.
    warnings = periods.guesses + ([] if isinstance(index, pd.PeriodIndex) else periods.warnings)
    if reports:
        warnings += _lone_reports(log, reported, reports["times"] + reports["delays"], inside)
    if isinstance(index, pd.PeriodIndex):
        labels, exposures, span = _calendar(index, positions[inside], start is None, end is None)
        exposures = _seasonal(index, positions[inside], exposures, notes)
        places = np.asarray(index.year - index.year[0])[positions]
    else:
        per_year = _per_year(periods, columns[0])
        labels, span = list(map(str, index[::per_year])), f"{index[0]} to {index[-1]}"
        exposures = np.bincount(np.arange(len(index)) // per_year) / per_year
        places = positions // per_year
    if any(cuts):
        exposures[0] -= cuts[0]
        exposures[-1] -= cuts[1]
        span = f"{start or labels[0]} to {end or labels[-1]}"
        if exposures.min() <= 0:
            raise ValueError(f"there is no time from {span}; check start and end")
    if exposures.sum() < _SHORT and (start is None or end is None):
        warnings.append(_short_span(columns[0], span, exposures.sum(), positions[inside]))
    if reports:
        # A log that is known to end later than its last report was still open to reports then.
        reports["as_of"] = max(reports["as_of"], _edges(periods, columns[0])[-1] - cuts[1])
        origin = _edges(periods, columns[0])[0]
        origin = np.floor(origin) if isinstance(index, pd.PeriodIndex) else origin
        reports |= {name: reports[name] - origin for name in ("times", "as_of")}
    places, dated = np.where(inside, places, -1), periods.unit == "day"
    years = Years(labels, exposures, places, columns, span, dated, warnings, notes, reports)
    _check_ends(log, years, start is None, end is None and not reports)
    return years


def _lone_reports(log: pd.DataFrame, label: Any, times: Floats, inside: Any) -> list[str]:
    """Warn of stray last reports: the last one sets how long all claims have had to come in."""
    rows = np.flatnonzero(inside)
    rows = rows[np.argsort(-times[rows])[:14]]
    last = times[rows]
    for count in (1, 2, 3) if len(rows) == 14 else ():
        gap, pace = last[count - 1] - last[count], (last[count] - last[count + 10]) / 10
        if gap > max(20 * pace, 0.25):
            return [
                f"{cell_place(log, label, int(rows[count - 1]))}: this report comes {gap:.1f} "
                "years after the one before it. All claims are taken to have had that long to "
                "come in, so if the date is wrong, the risk is understated."
            ]
    return []


def _per_year(periods: Periods, label: Any) -> int:
    if periods.unit == "period" and 1900 <= periods.index[0] <= periods.index[-1] <= 2100:
        return 1
    if periods.unit not in PER_YEAR:
        raise ValueError(
            f"column {quote(label)} holds {periods.unit} numbers, whose length in years "
            f"is not known; name a column of dates or years with {option('date', 'NAME')}"
        )
    return PER_YEAR[periods.unit]


def _edges(periods: Periods, label: Any) -> Floats:
    """The start of each period and the end of the last, in years."""
    index = periods.index
    if isinstance(index, pd.PeriodIndex):
        after = index[-1].asfreq("D", how="end").ordinal + 1
        return days_in_years(np.append(index.asfreq("D", how="start").asi8, after))
    per_year, first = _per_year(periods, label), parse_label(str(index[0]))
    ordinal = index[0] if first is None or index.dtype.kind == "i" else first.ordinal(per_year)
    return (ordinal + np.arange(len(index) + 1)) / per_year


def _reports(log: pd.DataFrame, label: Any, periods: Periods) -> tuple[dict[str, Any], str, bool]:
    """Return the record's fields, the last report, and whether events run on up to it."""
    own = _finest(log, [label], None, None)
    edges, report_edges = _edges(periods, label), _edges(own, label)
    inside = (periods.positions >= 0) & (periods.positions < len(periods.index))
    at = np.where(inside, periods.positions, 0)
    if (early := np.flatnonzero(inside & (report_edges[own.positions + 1] <= edges[at]))).size:
        row = int(early[0])
        raise ValueError(
            f"{cell_place(log, label, row)}: the report in {own.index[own.positions[row]]} is "
            f"before its event in {periods.index[at[row]]} "
            f"({counted(early.size, 'such row')} in all); correct one of the dates"
        )
    times = (edges[at] + edges[at + 1]) / 2
    ends = (report_edges[own.positions] + report_edges[own.positions + 1]) / 2
    delays = np.maximum(ends - times, 0)
    row = int(ends.argmax())
    others = inside & (ends < ends[row])
    if others.any() and ends[row] - ends[others].max() > max(2, delays[others].max()):
        raise ValueError(
            f"{cell_place(log, label, row)}: the report in {own.index[-1]} is years after all "
            "the others, which would hide the claims not yet reported; correct the date"
        )
    # The last months are silent if their events are not reported yet, or if the log ends before.
    silence = report_edges[-1] - edges[-1]
    expected = np.maximum(silence - delays[inside], 0).sum() / (edges[-1] - edges[0])
    fields = {"times": times, "delays": delays, "as_of": float(report_edges[-1])}
    return fields, str(own.index[-1]), bool(silence > 0 and expected < 2 * SURPRISING_COUNT)


def _dated(
    log: pd.DataFrame, columns: list[Any], start: Any, end: Any
) -> tuple[Periods, tuple[float, float]]:
    """Also return the parts of the first and last year that a log dated by year leaves out."""
    try:
        return _finest(log, columns, start, end), (0, 0)
    except ValueError:
        if start is None and end is None:
            raise
        periods = _finest(log, columns, None, None)
        if periods.unit != "year" or periods.index.dtype.kind != "i" or periods.index[0] < 1000:
            raise
    first = None if start is None else bounding_day(start, "start")
    last = None if end is None else bounding_day(end, "end")
    cuts = (
        0 if first is None else float(days_in_years(first.ordinal) % 1),
        0 if last is None else float(-days_in_years(last.ordinal + 1) % 1),
    )
    return _finest(log, columns, first and first.year, last and last.year), cuts


def _short_span(label: Any, span: str, length: float, positions: Ints) -> str:
    """Return the warning for a log that seems to cover less than a year, or refuse it."""
    advice = "Give the time that it covers with start and end (--start, --end)."
    if length < _SHORTEST or len(np.unique(positions)) < 3:
        raise ValueError(
            f"the dates in column {quote(label)} run only from {span}, which does not show how "
            f"long the log was kept. {advice}"
        )
    return (
        f"The log seems to cover only {span}, so a year is taken to have {1 / length:.3g} times "
        f"its events. That is too many if they are a whole year's, or a season's. {advice}"
    )


def _seasonal(
    index: pd.PeriodIndex, positions: Ints, exposures: Floats, notes: list[str]
) -> Floats:
    """Where events have a season, a part of a year counts for its share of a year's events."""
    partial = [k for k in (0, -1) if exposures[k] < 1]
    if len(exposures) < 2 or not partial:
        return exposures
    # Events on one day may have one cause, so each day counts once.
    at = np.unique(positions) if index.freqstr == "D" else positions
    days = (index.asfreq("D", how="start").asi8 + index.asfreq("D", how="end").asi8) // 2
    times = days_in_years(days[at]) - index.year[0]
    # Only whole turns of the calendar show how a year's events are spread.
    begin, turns = 1 - exposures[0], np.floor(exposures.sum())
    phases = times[times < begin + turns] % 1
    counts = {0: np.sum(phases >= begin), -1: np.sum(phases < exposures[-1])}
    shares, chance = exposures.copy(), 1.0
    for k in partial:
        shares[k] = (counts[k] + exposures[k]) / (len(phases) + 1)
        shares[k] = 1 if counts[k] == len(phases) else shares[k]
        below = special.bdtr(counts[k], len(phases), exposures[k])
        chance = min(chance, below, special.bdtrc(counts[k] - 1, len(phases), exposures[k]))
    if chance > _FALSE_REFUSAL or np.abs(shares - exposures).max() < _SEASONAL_GAP:
        return exposures
    notes.append("The events have a season, so a part of a year counts for its share of them.")
    return shares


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


def _finest(log: pd.DataFrame, columns: list[Any], start: Any, end: Any) -> Periods:
    if columns == [ord_columns(log).get("period")]:
        return replace(find_periods(log, columns, "year", start, end), unit="year")
    for unit in ("day", "month", "quarter"):
        try:
            return find_periods(log, columns, unit, start, end)
        except ValueError:
            continue
    return find_periods(log, columns, "year", start, end)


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
        low = starts[0] if low - starts[0] < SURPRISING_COUNT * wait else low - margin
    if open_end:
        high = ends[-1] if ends[-1] - high < SURPRISING_COUNT * wait else high + margin
    exposures = (np.minimum(ends, high) - np.maximum(starts, low) + 1) / (ends - starts + 1)
    span = " to ".join(str(pd.Period(ordinal=int(day), freq="D")) for day in (low, high))
    return list(map(str, years)), exposures, span
