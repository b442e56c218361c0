"""Put the periods of a panel in the order of time, with room for any that are missing."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.rows import spell_value
from lossbayes.data._dates import full_year
from lossbayes.data._periods import parse_label
from lossbayes.data._wording import listing, quote
from lossbayes.numerics._types import Ints

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LAST_YEAR = 2200
# Dates that are whole months apart are never closer than this, in days.
_SHORTEST_MONTH = 28


def place_periods(labels: Sequence[Any]) -> tuple[Ints, list[str]]:
    """Return each label's place on an even grid of periods, and the names of the grid's places."""
    codes, distinct = pd.factorize(pd.Series(list(labels), dtype=object))
    names = [_spell(label) for label in distinct]
    times = _times(list(distinct), names)
    steps = np.diff(np.unique(times))
    places = (times - times.min()) // (np.gcd.reduce(steps) if steps.size else 1)
    if places.max() > 3 * len(distinct) + 10:
        order = np.argsort(times)
        k = int(np.diff(times[order]).argmax())
        raise ValueError(
            f"the periods are not evenly spaced: they jump from {names[order[k]]} to "
            f"{names[order[k + 1]]}. Correct that period, or number the periods 1, 2, 3, ... and "
            "name that column with period= (--period)"
        )
    grid = [f"(gap {place})" for place in range(places.max() + 1)]
    for place, name in zip(places, names, strict=True):
        grid[place] = name
    return places[codes], grid


def _spell(label: Any) -> str:
    return "-".join(map(spell_value, label)) if isinstance(label, tuple) else spell_value(label)


def _times(labels: list[Any], names: list[str]) -> Ints:
    """Whole numbers that are as far apart as the periods are."""
    if all(isinstance(label, pd.Period) for label in labels):
        return np.array([label.ordinal for label in labels])
    if all(hasattr(label, "toordinal") for label in labels):
        return _from_dates(pd.DatetimeIndex(labels))
    if all(re.fullmatch(r"-?\d+\.?\d*", name) for name in names):
        numbers = np.array(names, float)
        if (numbers % 1).any():
            return np.unique(numbers, return_inverse=True)[1]
        whole = numbers.astype(np.int64)
        for unit in (10, 100):  # 20231 is a quarter, and 202301 a month
            if ((whole // unit >= 1800) & (whole // unit <= _LAST_YEAR)).all():
                return _within_years(whole // unit, whole % unit)
        return _from_text(names) if whole.min() > 10**7 else _past_century(whole)
    parsed = [label for label in map(parse_label, names) if label]
    if len(parsed) == len(names) and len({label.per_year for label in parsed}) == 1:
        return np.array([label.ordinal(label.per_year) for label in parsed])
    return _from_text(names)


def _past_century(years: Ints) -> Ints:
    """Years of two digits: 98, 99, 00, 01."""
    if years.min() == 0 and years.max() == 99 and np.diff(np.unique(years)).max() > 30:
        return np.array([full_year(f"{year:02}") for year in years])
    return years


def _from_dates(dates: pd.DatetimeIndex) -> Ints:
    days = np.array([date.toordinal() for date in dates])
    if np.diff(np.unique(days)).min(initial=_SHORTEST_MONTH) < _SHORTEST_MONTH:
        return days
    return np.array(12 * dates.year + dates.month, np.int64)


def _within_years(years: Ints, parts: Ints) -> Ints:
    """Halves, quarters or months. A year has as many as the largest suggests."""
    if (parts % 100 == (years + 1) % 100).all():  # a financial year, as 2007-08
        return years
    return years * next((n for n in (2, 4, 12) if parts.max() <= n), parts.max()) + parts


def _from_text(names: list[str]) -> Ints:
    if all(re.fullmatch(r"\d{4}([-/]\d\d?[-/]\d\d?|\d{4})", name) for name in names):
        return _from_dates(pd.DatetimeIndex(names))
    found = []
    for name in names:
        numbers = [int(digits) for digits in re.findall(r"\d+", name)]
        numbers += [k for k, month in enumerate(_MONTHS, 1) if month in name.lower()]
        # The year leads, wherever it is written.
        found.append(sorted(numbers, key=lambda number: not 1800 <= number <= _LAST_YEAR))
    if {len(numbers) for numbers in found} == {1}:
        return _past_century(np.array(found)[:, 0])
    if {len(numbers) for numbers in found} == {2}:
        first, second = np.array(found).T
        if first.min() < 1800 and _part_leads(first, second, names):
            first, second = second, first
        return _within_years(_past_century(first), second)
    raise ValueError(
        f"the periods {listing(map(quote, names), 4)} cannot be put in the order of time; give "
        "years, dates or numbers, and name their column with period= (--period)"
    )


def _part_leads(first: Ints, second: Ints, names: list[str]) -> bool:
    """Tell 03/19 from 19/03, where the year is not written in full."""
    if any(month in name.lower() for name in names for month in _MONTHS):
        return False
    if any(re.search("[Qq]", name[:2]) for name in names):
        return True
    may_be_part = [bool(x.min() >= 1 and x.max() <= 12) for x in (first, second)]
    if sum(may_be_part) == 1:
        return may_be_part[0]
    # Tables are mostly written in the order of time, forward or back.
    steps = [np.diff(1000 * year + part) for year, part in ((first, second), (second, first))]
    in_order = [bool((each > 0).all() or (each < 0).all()) for each in steps]
    return in_order[1] and not in_order[0]
