"""Put the events of a log into periods."""

from __future__ import annotations

import datetime as dt
import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._columns.choice import cell_place, numeric_column
from lossbayes.data._dates import (
    date_of_number,
    fitting_orders,
    parse_date,
    parse_span,
    settle_order,
)
from lossbayes.data._names import YEAR, ends_in, words
from lossbayes.data._wording import counted, option, quote

FREQUENCIES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
MAX_PERIODS = 100_000
# A stretch in which this many events are expected stays empty by chance one time in twenty.
_SURPRISING_COUNT = 3.0


@dataclass(frozen=True)
class Periods:
    """The periods of a table, and the position of each event among them."""

    index: pd.Index
    positions: NDArray[np.int64]  # outside the index for events before `start` or after `end`
    unit: str
    doubts: list[str]


def refuse_missing(log: pd.DataFrame, label: Hashable, missing: Any, role: str) -> None:
    """Stop at events that lack a date, cell or amount, since dropping them understates risk."""
    rows = np.flatnonzero(missing)
    if rows.size:
        raise ValueError(
            f"{cell_place(log, label, int(rows[0]))}: the {role} is missing "
            f"({counted(rows.size, 'such row')} in all); fill it in or remove the event"
        )


def holds_period_numbers(column: pd.Series) -> bool:
    """Tell 1, 2, 3 and years from dates, which may be numbers too: 20240131, 202401, 45322."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return False
    values = pd.to_numeric(column, errors="coerce")
    return 2 * int((values.abs() < 10_000).sum()) > column.count()


def _check_span(first: int, last: int, unit: str, ends: str) -> None:
    if first > last:
        raise ValueError(f"there is no {unit} from {ends}; check start and end")
    if last - first >= MAX_PERIODS:
        raise ValueError(
            f"from {ends} is over the limit of {MAX_PERIODS:,} periods; look for a mistyped "
            "date, or choose a longer period"
        )


def numbered_periods(log: pd.DataFrame, label: Hashable, start: Any, end: Any) -> Periods:
    """Use a column of whole numbers, such as years, as the periods."""
    values = numeric_column(log, label)
    refuse_missing(log, label, np.isnan(values), "period")
    if (broken := np.flatnonzero(values % 1)).size:
        raise ValueError(
            f"{cell_place(log, label, int(broken[0]))}: {values[broken[0]]:g} is not a whole "
            "period number"
        )
    bounds = []
    for name, given, default in (("start", start, values.min()), ("end", end, values.max())):
        if given is not None and not str(given).removeprefix("-").isdecimal():
            raise ValueError(f"{name} must be a number as in column {quote(label)}, got {given!r}")
        bounds.append(int(default if given is None else given))
    first, last = bounds
    named = [unit for unit in FREQUENCIES if words(label)[-1:] == [unit]]
    unit = "year" if ends_in(label, YEAR) else next(iter(named), "period")
    _check_span(first, last, unit, f"{first} to {last}")
    index = pd.RangeIndex(first, last + 1, name=str(label))
    return Periods(index, values.astype(np.int64) - first, unit, [])


def _moment(value: Any) -> tuple[dt.datetime, str] | None:
    """Read anything but a date in text: its first instant, and the length of time it names."""
    if isinstance(value, pd.Period):
        unit = {code: unit for unit, code in FREQUENCIES.items()}.get(value.freqstr[0], "day")
        return value.start_time.to_pydatetime(), unit
    if isinstance(value, dt.date | np.datetime64):
        day = pd.Timestamp(value)
        return dt.datetime(day.year, day.month, day.day), "day"
    if isinstance(value, str) and not value.strip().isdecimal():
        return parse_span(value)
    if isinstance(value, str | numbers.Real) and np.isfinite(number := float(value)):
        if date := date_of_number(number):
            return date, "day"
        digits = f"{number:.0f}" if number % 1 == 0 else ""
        return parse_span(f"{digits[:4]}-{digits[4:]}" if len(digits) == 6 else digits)
    return None


def _event_days(log: pd.DataFrame, label: Hashable, unit: str) -> pd.PeriodIndex:
    column = log[label]
    refuse_missing(log, label, column.isna(), "date")
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column).tz_localize(None).to_period("D")
    codes, distinct = pd.factorize(column.astype(object))

    def place(value: Any) -> str:
        return cell_place(log, label, int(np.argmax(codes == list(distinct).index(value))))

    texts = {v: found for v in distinct if isinstance(v, str) and (found := parse_date(v))}
    try:
        order = settle_order(texts, fitting_orders(texts), place)
    except ValueError as error:
        raise ValueError(f"{error} to read_table, or convert the column to dates") from None
    units, days = list(FREQUENCIES), []
    for value in distinct:
        moment = (texts[value][order], "day") if order in texts.get(value, ()) else _moment(value)
        if moment is None:
            raise ValueError(f"{place(value)}: {quote(value)} is not a date")
        if units.index(moment[1]) > units.index(unit):
            raise ValueError(
                f"{place(value)}: {quote(value)} is a whole {moment[1]}, so it cannot be put in "
                f"a {unit}; give {option('period', moment[1])}"
            )
        days.append(pd.Period(moment[0], "D"))
    return pd.PeriodIndex(days)[codes]


def _bound(value: Any, name: str) -> pd.Period:
    """Return the first day of `start` or the last day of `end`: end='2024' is 31 December."""
    readings = set(parse_date(value).values()) if isinstance(value, str) else set()
    moment = (readings.pop(), "day") if len(readings) == 1 else _moment(value)
    if moment is None:
        raise ValueError(f"{name} must be like 2024-01-31, 2024-01, 2024Q1 or 2024, got {value!r}")
    return pd.Period(moment[0], FREQUENCIES[moment[1]]).asfreq("D", how=name)


def calendar_periods(
    log: pd.DataFrame, label: Hashable, unit: str, start: Any, end: Any
) -> Periods:
    """Put dates into calendar days, weeks, months, quarters or years."""
    days, frequency = _event_days(log, label, unit), FREQUENCIES[unit]
    first_day = days.min() if start is None else _bound(start, "start")
    last_day = days.max() if end is None else _bound(end, "end")
    first, last = first_day.asfreq(frequency), last_day.asfreq(frequency)
    _check_span(first.ordinal, last.ordinal, unit, f"{first_day} to {last_day}")
    inside = (days >= first_day) & (days <= last_day)
    positions = np.where(inside, days.asfreq(frequency).asi8 - first.ordinal, -1)

    doubts = []
    distinct = days[inside].unique()
    rate = (len(distinct) - 1) / (last_day.ordinal - first_day.ordinal + 1)
    for name, given, day, period in (
        ("start", start, first_day, first),
        ("end", end, last_day, last),
    ):
        gap = abs(day.ordinal - period.asfreq("D", how=name).ordinal)
        length = period.asfreq("D", how="end").ordinal - period.asfreq("D", how="start").ordinal + 1
        # A weekend at the edge of a week or month is no sign of missing days.
        surprising = gap * rate > _SURPRISING_COUNT and gap > max(3, length / 10)
        if surprising if given is None else gap > 0:
            doubts.append(
                f"The {'first' if name == 'start' else 'last'} {unit}, {period}, "
                f"{'looks' if given is None else 'is'} incomplete: the events {name} on {day}, "
                f"which leaves {gap} of its {length} days empty. A part of a {unit} understates "
                f"losses; leave it out with {option(name, _inner_day(period, name))}."
            )
    return Periods(pd.period_range(first, last, name=unit), positions, unit, doubts)


def _inner_day(period: pd.Period, name: str) -> str:
    """Return the value of `start` or `end` that just leaves a period out."""
    return str((period + (1 if name == "start" else -1)).asfreq("D", how=name))
