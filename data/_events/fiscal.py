"""Periods that are not the calendar's: fiscal years and their parts, and half-years."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import cell_place
from lossbayes.data._columns.rows import spell_value
from lossbayes.data._dates import parse_span
from lossbayes.data._events.periods import Periods, check_span, refuse_missing
from lossbayes.data._names import YEAR, ends_in
from lossbayes.data._periods import parse_label, spell_period
from lossbayes.data._wording import option, quote
from lossbayes.numerics._types import Ints

PER_YEAR = {"month": 12, "quarter": 4, "half-year": 2, "year": 1}
_UNITS = {count: unit for unit, count in PER_YEAR.items()}


class Labelled(NamedTuple):
    """Each event's period, counted from the year 0, and how such a period is written."""

    ordinals: Ints
    per_year: int
    style: str


def read_labels(log: pd.DataFrame, label: Hashable, always: bool) -> Labelled | None:
    """Read a column such as 2007-08 or 2024H1. Unless `always`, leave the calendar's periods."""
    column = log[label]
    if column.dtype.kind != "O" or not any(parse_label(str(v)) for v in column.iloc[:50]):
        return None
    codes, distinct = pd.factorize(column)
    texts = [spell_value(value) for value in distinct]
    labels = [parse_label(text) for text in texts]
    found = [each for each in labels if each]
    if 2 * len(found) <= len(labels) or all(
        text.isdecimal() for text, each in zip(texts, labels, strict=True) if each
    ):
        return None
    # 2007-08 alone is August; beside 2008-09 and 2009-10 it is a year.
    split = all("{next}" in each.style for each in found)
    is_fiscal = split and (len(found) > 1 or ends_in(label, YEAR))
    calendar = all(parse_span(text) for text, each in zip(texts, labels, strict=True) if each)
    if calendar and not is_fiscal and (split or not always):
        return None
    refuse_missing(log, label, codes < 0, "period")
    first = found[0]
    for code, each in enumerate(labels):
        # FY2008 may be 2007-08 or 2008-09, so the two forms cannot be mixed.
        if not each or (each.per_year, "{next}" in each.style) != (
            first.per_year,
            "{next}" in first.style,
        ):
            like = spell_period(first.ordinal(first.per_year), first.per_year, first.style)
            raise ValueError(
                f"{cell_place(log, label, int(np.argmax(codes == code)))}: {quote(texts[code])} "
                f"is not a {_UNITS[first.per_year]} like {quote(like)}"
            )
    ordinals = np.array([each.ordinal(first.per_year) for each in found])
    return Labelled(ordinals[codes], first.per_year, first.style)


def _own_or_longer(unit: str, own: int) -> int:
    """Return the rows to a year. The default, months, gives way to what the log has."""
    if unit != "month" and PER_YEAR.get(unit, 365) > own:
        raise ValueError(
            f"the log gives only the {_UNITS[own]} of an event, so it cannot be summed by {unit}; "
            f"give {option('period', _UNITS[own])}"
        )
    return min(PER_YEAR[unit], own)


def labelled_periods(
    ordinals: Ints, own: int, style: str, unit: str, start: Any, end: Any
) -> Periods:
    """Put events into their own periods, `own` to a year, or into longer ones."""
    per_year = _own_or_longer(unit, own)
    unit, width = _UNITS[per_year], own // per_year
    first = int(ordinals.min()) if start is None else _bound(start, "start", own, style)
    last = int(ordinals.max()) if end is None else _bound(end, "end", own, style)
    check_span(first, last, unit, " to ".join(spell_period(k, own, style) for k in (first, last)))
    rows = range(first // width, last // width + 1)
    index = pd.Index([spell_period(k, per_year, style) for k in rows], name=unit)
    inside = (ordinals >= first) & (ordinals <= last)
    busy = len(np.unique(ordinals[inside])) > 0.8 * (last - first + 1)
    warnings = [
        f"The {which} {unit}, {index[row]}, looks incomplete: the events {name} in "
        f"{spell_period(edge, own, style)}. A part of a {unit} understates losses; set {name}."
        for which, name, row, edge, gap in (
            ("first", "start", 0, first, first % width),
            ("last", "end", -1, last, (last + 1) % width),
        )
        if gap and busy
    ]
    return Periods(index, np.where(inside, ordinals // width - rows[0], -1), unit, warnings)


def _bound(value: Any, name: str, own: int, style: str) -> int:
    """Return the first period of `start` or the last of `end`."""
    text = spell_value(value)
    if text.isdecimal():
        year, part, per_year = int(text), 0, 1
    elif found := parse_label(text):
        year, part, per_year, _ = found
    else:
        raise ValueError(f"{name} must be like {spell_period(2024, 1, style)}, got {value!r}")
    if name == "start":
        return year * own + part * own // per_year
    return year * own - (-(part + 1) * own // per_year) - 1


def anchored_periods(
    log: pd.DataFrame, label: Hashable, unit: str, start: Any, end: Any
) -> Periods | None:
    """Keep pandas' years and fiscal quarters as they are; None for any other column."""
    column = log[label]
    if isinstance(column.iloc[0], pd.Period):
        column = column.infer_objects()
    if not isinstance(column.dtype, pd.PeriodDtype):
        return None
    own = pd.PeriodIndex(column)
    kind, _, month = own.freqstr.partition("-")
    if kind not in ("Y", "Q") or own.freqstr == "Q-DEC":
        return None
    refuse_missing(log, label, column.isna(), "date")
    per_year = _own_or_longer(unit, 1 if kind == "Y" else 4)
    if per_year == 2:
        raise ValueError(f"pandas has no half-years; give {option('period', 'quarter')}")
    frequency = f"{'Y' if per_year == 1 else 'Q'}-{month}"
    periods, bounds = own.asfreq(frequency), []
    for name, given, default in (("start", start, periods.min()), ("end", end, periods.max())):
        try:
            whole = f"Y-{month}" if str(given).isdecimal() else own.freqstr
            period = default if given is None else pd.Period(str(given), whole)
        except ValueError:
            raise ValueError(f"{name} must be like {default}, got {given!r}") from None
        bounds.append(period.asfreq(frequency, how=name))
    first, last = bounds
    check_span(first.ordinal, last.ordinal, _UNITS[per_year], f"{first} to {last}")
    index = pd.period_range(first, last, name=_UNITS[per_year])
    return Periods(index, periods.asi8 - first.ordinal, _UNITS[per_year], [])
