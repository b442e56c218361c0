"""Decide how a log is dated: by dates, labels, numbers, or a year beside a month."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.choice import as_labels, find_column, numeric_column
from lossbayes.data._columns.oasis import ord_columns, simulated_periods
from lossbayes.data._events.columns import only
from lossbayes.data._events.dates import (
    choose_date,
    date_columns,
    holds_dates,
    parts_of_year,
    year_columns,
)
from lossbayes.data._events.fiscal import (
    PER_YEAR,
    anchored_periods,
    labelled_periods,
    read_labels,
)
from lossbayes.data._events.periods import (
    FREQUENCIES,
    Periods,
    calendar_periods,
    holds_period_numbers,
    numbered_periods,
    refuse_missing,
)
from lossbayes.data._names import ends_in, mentions, name_key, vocabulary, words
from lossbayes.data._wording import listing, option, quote


def dating_columns(
    log: pd.DataFrame, date: Any, period: Hashable, later: Sequence[Any] = ()
) -> tuple[list[Any], list[str]]:
    """Return the columns that date the events, and any warning. Those in `later` do not."""
    unit, warnings = str(period).lower(), list[str]()
    standard = ord_columns(log).get("period")
    if unit not in FREQUENCIES and unit not in PER_YEAR:
        labels = [_period_column(log, period)]
    elif date is not None:
        labels = as_labels(log, date)
    elif standard is not None and unit in ("month", "year"):
        labels = [standard]
    else:
        labels, warnings = _detect(log.drop(columns=later) if later else log, unit)
    if not 1 <= len(labels) <= 2:
        raise ValueError("date must be one column, or a year's and a month's")
    alone = len(labels) == 1 and labels != [standard]
    return _with_year(log, labels[0]) if alone else labels, warnings


def find_periods(
    log: pd.DataFrame, labels: list[Any], period: Hashable, start: Any, end: Any
) -> Periods:
    """Put the events into periods, by the columns that date them."""
    unit, warnings = str(period).lower(), list[str]()
    by_column = unit not in FREQUENCIES and unit not in PER_YEAR
    if labels == [ord_columns(log).get("period")]:
        unit = "month" if unit == "year" else unit
        count, warnings = simulated_periods(log)
        start = 1 if start is None else start
        if end is None and count and count >= numeric_column(log, labels[0]).max():
            end = count
    unit = "month" if by_column else unit
    if len(labels) == 2:
        periods = _joined(log, labels, unit, start, end)
    else:
        periods = _single(log, labels[0], unit, by_column, start, end)
    periods.guesses.extend(warnings)
    return periods


def _period_column(log: pd.DataFrame, period: Hashable) -> Any:
    try:
        return find_column(log, period)
    except ValueError:
        raise ValueError(
            f"period must be one of {listing(FREQUENCIES)} or a column of periods, got {period!r}"
        ) from None


def _detect(log: pd.DataFrame, unit: str) -> tuple[list[Any], list[str]]:
    candidates = date_columns(log)
    if unit == "year":
        candidates = [c for c in candidates if name_key(c) == unit] or candidates
    if not any(holds_dates(log[c]) for c in candidates):
        parts = {
            label: found[1]
            for label, column in log.items()
            if (label in candidates or column.dtype.kind == "O")
            and (found := parts_of_year(label, column))
        }
        finest = [label for label, count in parts.items() if count == max(parts.values())]
        if len(finest) == 1 and len(years := year_columns(log, finest[0])) == 1:
            return (years if unit == "year" else [years[0], finest[0]]), []
    candidates, warnings = choose_date(log, candidates)
    return [only(candidates, "date", log)], warnings


def _with_year(log: pd.DataFrame, label: Any) -> list[Any]:
    """Add the year to a column of months or quarters, where it tells some of them apart."""
    found = parts_of_year(label, log[label])
    years = year_columns(log, label) if found else []
    if not found or not years:
        return [label]
    year = log[years[0]]
    if log[label].dtype.kind != "O":
        pairs = pd.DataFrame({"part": found[0], "year": year}).drop_duplicates()
        pairs = pairs.sort_values(
            ["part", "year"], key=lambda c: c.astype(str) if c.dtype.kind == "O" else c
        )
        # Periods 1 to 12 may run on from one year to the next.
        running = pairs["part"].is_unique and pairs["year"].is_monotonic_increasing
        if year.nunique() == 1 or (running and not mentions(label, vocabulary("month quarter"))):
            return [label]
    return [years[0], label]


def _joined(log: pd.DataFrame, labels: list[Any], unit: str, start: Any, end: Any) -> Periods:
    """Put a year and a month, quarter or half together."""
    year, part = labels
    found = parts_of_year(part, log[part])
    if found is None:
        raise ValueError(
            f"column {quote(part)} does not hold months, quarters or halves; give the year first"
        )
    refuse_missing(log, part, found[0].isna(), "date")
    parts, per_year = found[0].to_numpy(np.int64), found[1]
    if log[year].dtype.kind in "iuf":
        numbered = numbered_periods(log, year, None, None)
        years = numbered.positions + numbered.index[0]
        fiscal = mentions(year, vocabulary("fy fiscal financial 年度"))
        style = "FY{year}" if fiscal else "{year}"
    elif labelled := read_labels(log, year, always=True):
        years, style = labelled.ordinals // labelled.per_year, labelled.style
    else:
        raise ValueError(f"column {quote(year)} does not hold years")
    if style != "{year}" or per_year == 2 or not 1800 <= years.min() <= years.max() <= 2200:
        periods = labelled_periods(years * per_year + parts, per_year, style, unit, start, end)
        if per_year == 12 and style != "{year}" and periods.unit != "year":
            periods.warnings.append(
                f"The months of {quote(part)} are put in order from 1 to 12 within each "
                f"{quote(year)}. If that year starts in another month, its first and last may "
                "gain months that the log does not cover; give dates instead."
            )
        return periods

    days = ((years - 1970) * 12 + parts * (12 // per_year)).astype("M8[M]").astype("M8[s]")
    own = "month" if per_year == 12 else "quarter"
    if unit in ("day", "week"):
        day = [label for label in log.columns if words(label)[-1:] in (["day"], ["日"])]
        if per_year != 12 or len(day) != 1:
            raise ValueError(
                f"the log gives only the {own} of an event; give {option('period', own)}"
            )
        offsets = numeric_column(log, day[0]) - 1
        refuse_missing(log, day[0], np.isnan(offsets), "date")
        days = days + offsets.astype("m8[D]")
    unit = own if unit == "month" else unit
    return calendar_periods(pd.DataFrame({part: days}, log.index), part, unit, start, end)


def _single(
    log: pd.DataFrame, label: Any, unit: str, by_column: bool, start: Any, end: Any
) -> Periods:
    column = log[label]
    if periods := anchored_periods(log, label, unit, start, end):
        return periods
    if labelled := read_labels(log, label, always=by_column):
        return labelled_periods(*labelled, unit, start, end)
    if not holds_period_numbers(label, column) and (not by_column or holds_dates(column)):
        return calendar_periods(log, label, unit, start, end)
    periods = numbered_periods(log, label, start, end)
    if unit not in ("month", periods.unit) and not (unit == "year" and periods.index[0] > 1800):
        raise ValueError(
            f"column {quote(label)} holds {periods.unit} numbers, not dates, so it cannot be "
            f"summed by {unit}; give {option('period', label)}"
        )
    if not ends_in(label, names.YEAR) and label != ord_columns(log).get("period"):
        periods.guesses.extend(_pooled_years(log, label))
    return periods


def _pooled_years(log: pd.DataFrame, label: Any) -> list[str]:
    """Warn where the weeks or months of several years go into one row."""
    numbers = pd.to_numeric(log[label], errors="coerce")
    if numbers.max() > 366:
        return []
    years = {c: log[c].dt.year for c in log.columns if log[c].dtype.kind == "M"}
    for other, values in (years | {c: log[c] for c in year_columns(log, label)}).items():
        if (values.groupby(numbers.to_numpy()).nunique() > 1).mean() > 0.25:
            return [
                f"Each number in {quote(label)} is one row, though by {quote(other)} it comes in "
                "several years. Their losses are added together; give a column of dates instead."
            ]
    return []
