"""Put the events of a log into periods."""

from __future__ import annotations

import datetime as dt
import numbers
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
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
from lossbayes.data._names import YEAR, ends_in, names_a_date, words
from lossbayes.data._numbers import is_missing
from lossbayes.data._tables import spread_sample
from lossbayes.data._wording import counted, option, quote

FREQUENCIES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
MAX_PERIODS = 100_000
MAX_SIMULATED_YEARS = 1_000_000
# A stretch in which this many events are expected stays empty by chance one time in twenty.
SURPRISING_COUNT = 3.0
_UNDATED = (
    f", or give {option('missing_date', 'keep')} to spread such events over the log's time, or "
    f"{option('missing_date', 'drop')} to leave them out"
)


@dataclass(frozen=True)
class Periods:
    """The periods of a table, and the position of each event among them."""

    index: pd.Index
    positions: NDArray[np.int64]  # outside the index for events before `start` or after `end`
    unit: str
    warnings: list[str]  # about the time that the log covers
    guesses: list[str] = field(default_factory=list)  # warnings about how events are dated


def refuse_missing(
    log: pd.DataFrame, label: Hashable, missing: Any, role: str, advice: str = ""
) -> None:
    """Stop at events that lack a date, cell or amount, since dropping them understates risk."""
    rows = np.flatnonzero(missing)
    if rows.size:
        advice = _UNDATED if role in ("date", "period") else advice
        raise ValueError(
            f"{cell_place(log, label, int(rows[0]))}: the {role} is missing "
            f"({counted(rows.size, 'such row')} in all); fill it in or remove the event{advice}"
        )


def holds_period_numbers(label: Hashable, column: pd.Series) -> bool:
    """Tell 1, 2, 3 and years from dates, which may be numbers too: 20240131, 202401, 45322."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return False
    sample = spread_sample(column).dropna()
    values = pd.to_numeric(sample.astype(object), errors="coerce").dropna()
    if 2 * int((values.abs() < 10_000).sum()) > len(sample):
        return True
    if 2 * len(values) <= len(sample) or names_a_date(label):
        return False
    # Simulated years run past 10,000, through the numbers that a spreadsheet uses for days.
    dates = [_moment(value) for value in values.unique()]
    if values.min() < 10_000 or 2 * dates.count(None) > len(dates):
        return True
    days = {(date[0].month, date[0].day) for date in dates if date}
    return ends_in(label, YEAR) and values.max() < 100_000 and len(days) > 1


def check_span(first: int, last: int, unit: str, ends: str, limit: int = MAX_PERIODS) -> None:
    """Refuse a span with no period, or with too many."""
    if first > last:
        raise ValueError(f"there is no {unit} from {ends}; check start and end")
    if last - first >= limit:
        raise ValueError(
            f"from {ends} is over the limit of {limit:,} periods; look for a mistyped "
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
    # A catalogue's years are numbered from 1, and a year loss table omits those with no loss.
    simulated = not 1800 <= first <= last <= 2200 and (unit == "year" or first == 1)
    check_span(
        first, last, unit, f"{first} to {last}", MAX_SIMULATED_YEARS if simulated else MAX_PERIODS
    )
    index = pd.RangeIndex(first, last + 1, name=str(label))
    warnings = []
    is_whole = (start is not None or first == 1) and (end is not None or last % 50 == 0)
    if simulated and last - first > 300 and not is_whole:
        warnings.append(
            f"The rows run from {unit} {first:,} to {last:,}. If the simulation had more, those "
            f"with no loss are missing; give its length, as with {option('start', 1)} and "
            f"{option('end', _next_round(last))}."
        )
    return Periods(index, values.astype(np.int64) - first, unit, warnings)


def _next_round(number: int) -> int:
    step = 10 ** max(len(str(number)) - 2, 0) * 5
    return int(-(-number // step) * step)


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


def event_days(log: pd.DataFrame, label: Hashable, unit: str) -> tuple[Any, pd.PeriodIndex]:
    """Return the distinct days, and each event's position among them."""
    column = log[label]
    refuse_missing(log, label, column.isna(), "date")
    if column.dtype.kind == "M":
        ordinals = column.dt.tz_localize(None).to_numpy().astype("M8[D]").view(np.int64)
        codes, distinct = pd.factorize(ordinals, size_hint=4096)
        return codes, pd.PeriodIndex.from_ordinals(distinct, freq="D")
    codes, distinct = pd.factorize(column.astype(object))

    def place(value: Any) -> str:
        return cell_place(log, label, int(np.argmax(codes == list(distinct).index(value))))

    texts = {v: found for v in distinct if isinstance(v, str) and (found := parse_date(v))}
    try:
        order = settle_order(texts, fitting_orders(texts), place)
    except ValueError as error:
        raise ValueError(f"{error} to read_table, or convert the column to dates") from None
    _refuse_days_without_year(label, distinct, place)
    units, days = list(FREQUENCIES), []
    for value in distinct:
        moment = (texts[value][order], "day") if order in texts.get(value, ()) else _moment(value)
        if moment is None:
            advice = f"; fill it in{_UNDATED}" if is_missing(str(value)) else ""
            raise ValueError(f"{place(value)}: {quote(value)} is not a date{advice}")
        if units.index(moment[1]) > units.index(unit):
            raise ValueError(
                f"{place(value)}: {quote(value)} is a whole {moment[1]}, so it cannot be put in "
                f"a {unit}; give {option('period', moment[1])}"
            )
        days.append(pd.Period(moment[0], "D"))
    return codes, pd.PeriodIndex(days)


def _refuse_days_without_year(label: Hashable, values: Any, place: Callable[[Any], str]) -> None:
    """Jan-24 is a month where such numbers follow on as years do, or the header says so."""
    short = {
        value: int(found[1])
        for value in values
        if isinstance(value, str) and (found := re.fullmatch(r"\D{3,11}[-/ ](\d\d)", value))
    }
    numbers = sorted(set(short.values()))
    if not short or "month" in words(label) or numbers[0] == 0 or numbers[-1] > 31:
        return
    if len(numbers) > 27 or (np.diff(numbers) > 2).any():
        value = next(iter(short))
        raise ValueError(
            f"{place(value)}: the number in {quote(value)} may be a day or a year; write each "
            "year with four digits"
        )


def bounding_day(value: Any, name: str) -> pd.Period:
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
    if unit not in FREQUENCIES:
        raise ValueError(f"dates cannot be summed by {unit}; give {option('period', 'quarter')}")
    (codes, days), frequency = event_days(log, label, unit), FREQUENCIES[unit]
    first_day = days.min() if start is None else bounding_day(start, "start")
    last_day = days.max() if end is None else bounding_day(end, "end")
    first, last = first_day.asfreq(frequency), last_day.asfreq(frequency)
    check_span(first.ordinal, last.ordinal, unit, f"{first_day} to {last_day}")
    inside = (days >= first_day) & (days <= last_day)
    positions = np.where(inside, days.asfreq(frequency).asi8 - first.ordinal, -1)[codes]

    warnings = []
    distinct = days[inside].unique()
    rate = (len(distinct) - 1) / (last_day.ordinal - first_day.ordinal + 1)
    for name, given, day, period in (
        ("start", start, first_day, first),
        ("end", end, last_day, last),
    ):
        gap = abs(day.ordinal - period.asfreq("D", how=name).ordinal)
        length = period.asfreq("D", how="end").ordinal - period.asfreq("D", how="start").ordinal + 1
        # A weekend at the edge of a week or month is no sign of missing days.
        surprising = gap * rate > SURPRISING_COUNT and gap > max(3, length / 10)
        if surprising if given is None else gap > 0:
            warnings.append(
                f"The {'first' if name == 'start' else 'last'} {unit}, {period}, "
                f"{'looks' if given is None else 'is'} incomplete: the events {name} on {day}, "
                f"which leaves {gap} of its {length} days empty. A part of a {unit} understates "
                f"losses; leave it out with {option(name, _inner_day(period, name))}."
            )
    return Periods(pd.period_range(first, last, name=unit), positions, unit, warnings)


def _inner_day(period: pd.Period, name: str) -> str:
    """Return the value of `start` or `end` that just leaves a period out."""
    return str((period + (1 if name == "start" else -1)).asfreq("D", how=name))
