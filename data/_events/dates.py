"""Choose the columns that date the events of a log."""

from __future__ import annotations

import contextlib
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._dates import date_of_number, parse_date, parse_span
from lossbayes.data._events.periods import event_days, holds_period_numbers
from lossbayes.data._names import ends_in, mentions, vocabulary, words
from lossbayes.data._periods import parse_label, parse_part
from lossbayes.data._tables import spread_sample
from lossbayes.data._wording import listing, option, quote
from lossbayes.numerics._types import Floats

_OCCURRENCE = vocabulary("occurrence occurred loss event accident incident dol doi 発生日 事故日")
_START = vocabulary("begin start")
_PARTS = {
    12: vocabulary("month monat mois 月"),
    4: vocabulary("quarter qtr quartal 四半期"),
    2: vocabulary("half"),
}
_SAMPLE_ROWS = 50
# An event is over, or reported, within about this many days; a policy runs for longer.
_SHORT_DAYS = 45


def holds_dates(column: pd.Series) -> bool:
    """Tell whether most of a column's first values are dates, or periods written as text."""
    if column.dtype.kind in "iuf":
        return False
    sample = column.iloc[:_SAMPLE_ROWS].dropna()
    sample = sample if len(sample) else column.dropna().iloc[:_SAMPLE_ROWS]
    return 2 * sum(map(_is_date, sample.tolist())) > len(sample)


def _is_date(value: Any) -> bool:
    return hasattr(value, "year") or (isinstance(value, str) and _spells_a_date(value))


@lru_cache(4096)
def _spells_a_date(text: str) -> bool:
    return bool(parse_date(text) or parse_span(text) or parse_label(text))


def date_columns(log: pd.DataFrame) -> list[Any]:
    """Return the columns that could date an event: dates if any, else numbers of periods."""
    return (
        [c for c in log.columns if holds_dates(log[c]) or names.names_a_date(c)]
        or [c for c in log.columns if ends_in(c, names.PERIOD) and "per" not in words(c)]
        or [c for c in log.columns if _holds_years(log[c]) and not mentions(c, names.LOSS)]
    )


def choose_date(log: pd.DataFrame, candidates: list[Any]) -> tuple[list[Any], list[str]]:
    """Narrow down several columns of dates, and warn if the values do not bear the choice out."""
    if len(candidates) > 1 and not any(
        holds_dates(log[c]) or names.names_a_date(c) for c in candidates
    ):
        named = [c for c in candidates if mentions(c, _OCCURRENCE)]
        times = {c: in_years(spread_sample(log[c])) for c in candidates}
        first = len(named) == 1 and not any((times[c] < times[named[0]]).any() for c in candidates)
        return named if first and all(
            map(_holds_years, (log[c] for c in candidates))
        ) else candidates, []
    days = {c: _days(spread_sample(log[c])) for c in candidates}
    named = [c for c in candidates if mentions(c, _OCCURRENCE)]
    plain = [c for c in candidates if len(words(c)) == 1 and names.names_a_date(c)]
    pool = named or plain or candidates
    if len(pool) > 1:
        pool = [c for c in pool if mentions(c, _START) and _starts_events(c, pool, days)] or pool
    if len(pool) != 1:
        return [c for c in pool if not mentions(c, _START) and _comes_first(c, days)] or pool, []
    (chosen,) = pool
    # An event comes before its end, its report and its payment.
    rivals = [c for c in candidates if c != chosen and not _never_before(days[c], days[chosen])]
    if mentions(chosen, _START) and not _is_plain_start(chosen):
        rivals = [c for c in candidates if c != chosen]
    if not mentions(chosen, _OCCURRENCE):
        rivals += [
            c
            for c in log.columns
            if c not in candidates and mentions(c, _OCCURRENCE) and ends_in(c, names.YEAR)
            if _differs_in_year(log[c], log[chosen])
        ]
    if not rivals:
        return pool, []
    return pool, [
        f"The events are dated by {quote(chosen)} for its name alone; "
        f"{listing(map(quote, rivals), 3)} would date some otherwise. Confirm or change it with "
        f"{option('date', chosen)}."
    ]


def _comes_first(label: Any, days: dict[Any, Any]) -> bool:
    """Tell whether all other dates are later, and are a few on which the log was drawn up."""
    own = days[label]
    count = len(np.unique(own[np.isfinite(own)]))
    return all(
        not (other < own).any() and 3 * len(np.unique(other[np.isfinite(other)])) < count
        for c, other in days.items()
        if c != label
    )


def days_in_years(days: Any) -> Floats:
    """Turn days since 1970 into years with their fraction: 2 July 2021 is 2021.5."""
    years = np.asarray(days).astype("M8[D]").astype("M8[Y]")
    first, following = (
        (years + np.timedelta64(k, "Y")).astype("M8[D]").astype(np.int64) for k in (0, 1)
    )
    return 1970 + years.astype(np.int64) + (days - first) / (following - first)


def in_years(column: pd.Series) -> Floats:
    """Return the start of each date or period in years, or NaN. Plain numbers stay as they are."""
    if column.dtype.kind in "iuf" and holds_period_numbers(column.name, column):
        return column.to_numpy(float)
    codes, distinct = pd.factorize(column)
    values = pd.Series(distinct)
    days = _days(values)
    if values.dtype.kind == "O":
        # Some days may fit either order of day and month, which the whole column settles.
        with contextlib.suppress(ValueError):
            own, found = event_days(values[np.isfinite(days)].to_frame("date"), "date", "year")
            days[np.isfinite(days)] = found.asi8[own]
    known = np.isfinite(days)
    times = np.full(len(days) + 1, np.nan)
    times[:-1][known] = days_in_years(days[known].astype(np.int64))
    for k in np.flatnonzero(~known).tolist():
        if label := parse_label(str(values[k])):
            times[k] = label.year + label.part / label.per_year
    return times[codes]


def _days(column: pd.Series) -> Any:
    """Return the start of each date or period as a number of days; NaN where it is unreadable."""
    if column.dtype.kind == "M":
        days = column.dt.tz_localize(None).to_numpy().astype("M8[D]")
        return np.where(np.isnat(days), np.nan, days.astype(np.int64))

    def day(value: Any) -> float:
        if isinstance(value, str):
            span = parse_span(value)
            value = span[0] if span else next(iter(parse_date(value).values()), None)
        elif isinstance(value, int | float):
            value = date_of_number(value)
        value = getattr(value, "start_time", value)
        return (
            value.toordinal() - 719_163
            if pd.notna(value) and hasattr(value, "toordinal")
            else np.nan
        )

    return np.array([day(value) for value in column.tolist()], float)


def _never_before(other: Any, chosen: Any) -> bool:
    """Tell whether one column of days is no earlier than another, or is just its month or year."""
    known = np.isfinite(other) & np.isfinite(chosen)
    other, chosen = other[known], chosen[known]
    if np.count_nonzero(other < chosen) <= 0.02 * len(other):
        return True
    dates = chosen.astype(np.int64).astype("M8[D]")
    months = dates.astype("M8[M]").astype(np.int64)
    starts = ((months // k * k).astype("M8[M]").astype("M8[D]") for k in (1, 3, 12))
    return any((start.astype(np.int64) == other).all() for start in starts)


def _is_plain_start(label: Any) -> bool:
    """Tell 'Begin Date' and 'event start' from the start of something else, such as a policy."""
    return set(words(label)) <= _START | names.DATE | _OCCURRENCE | {"time", "of"}


def _starts_events(start: Any, candidates: list[Any], days: dict[Any, Any]) -> bool:
    """Tell the start of an event from that of a policy, which has a term and claims within it."""
    others = [label for label in candidates if label != start]
    ends = [c for c in others if set(words(start)) ^ set(words(c)) <= _START | {"end"}]
    for other in others:
        gaps = days[other] - days[start]
        if not np.isfinite(gaps).any():
            continue
        if other in ends and _is_plain_start(start):  # a drought may last for months
            if (np.abs(gaps - 365) <= 1).mean() > 0.8:
                return False
        elif np.nanmedian(gaps) > _SHORT_DAYS or (
            ends and other not in ends and (days[other] < days[ends[0]]).mean() > 0.5
        ):
            return False
    return True


def _differs_in_year(years: pd.Series, dates: pd.Series) -> bool:
    return dates.dtype.kind == "M" and _holds_years(years) and bool((years < dates.dt.year).any())


def _holds_years(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf" or not 1900 <= column.min() <= column.max() <= 2100:
        return False
    return not (column.dropna() % 1).any()


def parts_of_year(label: Any, column: pd.Series) -> tuple[pd.Series, int] | None:
    """Read months, quarters or halves with no year: their places from 0, and how many a year."""
    if column.dtype.kind in "iuf":
        if not 1 <= column.min() <= column.max() <= 12 or (column.dropna() % 1).any():
            return None
        named = [count for count, wanted in _PARTS.items() if mentions(label, wanted)]
        if not named and (ends_in(label, names.YEAR) or mentions(label, vocabulary("day week 週"))):
            return None
        per_year = named[0] if named else min(n for n in _PARTS if n >= column.max())
        return (column - 1, per_year) if column.max() <= per_year else None
    first = column.iloc[0]
    if not isinstance(first, str) or parse_part(first) is None:
        return None
    parts = {text: parse_part(str(text)) for text in column.dropna().unique()}
    counts = {part[1] if part else 0 for part in parts.values()}
    if len(counts) > 1:
        return None
    return column.map({text: part[0] for text, part in parts.items() if part}), counts.pop()


def year_columns(log: pd.DataFrame, part: Any) -> list[Any]:
    """Return the columns that could give the year of a column of months, the likeliest first."""
    at = list(log.columns).index(part)
    found = []
    for position, (label, column) in enumerate(log.items()):
        named = ends_in(label, names.YEAR)
        if column.dtype.kind in "iuf":
            is_year = named or (_holds_years(column) and not mentions(label, names.LOSS))
        else:
            first = parse_label(str(column.iloc[0]))
            is_year = first is not None and first.per_year == 1
        if is_year and label != part and (named or abs(position - at) == 1):
            # 'loss year' goes with 'loss month'; failing that, the column before it does.
            found.append((words(label)[:-1] != words(part)[:-1], abs(position - at + 0.1), label))
    return [label for *_, label in sorted(found, key=lambda each: each[:2])]
