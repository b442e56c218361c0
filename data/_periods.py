"""Labels of periods that are not calendar dates, and columns that hold periods."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._dates import ERAS, full_year, month_number, parse_date, parse_span
from lossbayes.data._names import PERIOD, TOTAL, YEAR, ends_in, mentions, vocabulary
from lossbayes.data._numbers import is_missing, normalise

_YEAR = re.compile(
    r"(?P<prefix>[A-Z]{1,2}Y|YOA|[GW]J)? ?'?(?P<year>(?:18|19|20|21)?\d\d)"
    r"(?: ?(?P<mark>[-/_]) ?(?P<next>\d{4}|\d\d))?(?P<suffix>年度?)?"
)
_ERA_YEAR = re.compile(rf"({'|'.join(ERAS)}) ?(\d\d?|元)年度?")
_PARTS = {
    2: r"(?:H[YJ]?|S) ?([12])|([12])\.? ?(?:H[YJ]?|S)|([上下])半?期",
    4: r"[QTK] ?([1-4])|([1-4])\.? ?[QT]|第([1-4])四半期",
}
_SEVERAL_PERIODS = TOTAL | vocabulary("prior earlier before average avg mean")
_SAMPLE = 40
# The days from one period's date to the next. A period may be dated by its last working day.
_DAYS = {"day": (1, 1), "week": (7, 7), "month": (26, 35), "quarter": (86, 96), "year": (360, 370)}
_COUNTING = (["1", "2", "3"], ["1.0", "2.0", "3.0"])


class PeriodLabel(NamedTuple):
    """A year, or a half or quarter of one. The year may be a fiscal year."""

    year: int
    part: int  # counted from 0
    per_year: int
    style: str  # spells the year, from the fields `year` and `next`

    def ordinal(self, per_year: int) -> int:
        """Number the period that holds this one's start, with `per_year` periods to a year."""
        return self.year * per_year + self.part * per_year // self.per_year


def spell_period(ordinal: int, per_year: int, style: str) -> str:
    """Write the period with some ordinal, such as 2007-08 or FY2024 H1."""
    year, part = divmod(ordinal, per_year)
    text = style.format(year=year, next=f"{(year + 1) % 100:02}")
    if per_year == 1:
        return text
    letter = {2: "H", 4: "Q", 12: "M"}[per_year]
    return f"{text}{'' if text.isdigit() else ' '}{letter}{part + 1}"


def parse_part(text: str) -> tuple[int, int] | None:
    """Read H2, Q3 or a month's name: its place in the year from 0, and the parts to a year."""
    text = normalise(text).upper()
    for per_year, pattern in _PARTS.items():
        if found := re.fullmatch(pattern, text):
            digit = "".join(filter(None, found.groups())).translate(str.maketrans("上下", "12"))
            return int(digit) - 1, per_year
    name = re.fullmatch(r"([^\W\d]{3,10})\.?|(\d\d?)月", text)
    month = month_number(name[1] or name[2]) if name else 0
    return (month - 1, 12) if 1 <= month <= 12 else None


def parse_label(text: str) -> PeriodLabel | None:
    """Read 2007-08, FY24, 2024年度, 2024H1, 1H24 or Q3 FY2024."""
    text = normalise(text).upper()
    if len(text) > 24:
        return None
    for rest, (part, per_year) in _splits(text):
        if era := _ERA_YEAR.fullmatch(rest):
            year = ERAS[era[1]] + int(era[2].replace("元", "1"))
            return PeriodLabel(year, part, per_year, "{year}年度")
        found = _YEAR.fullmatch(rest)
        if not found or (len(rest) == 2 and per_year == 1):
            continue
        year, style = full_year(found["year"]), (found["prefix"] or "") + "{year}"
        if found["next"]:
            if not str(year + 1).endswith(found["next"]):
                continue
            style += found["mark"] + "{next}"
        return PeriodLabel(year, part, per_year, style + "年度" * (found["suffix"] == "年度"))
    return None


def _splits(text: str) -> Iterator[tuple[str, tuple[int, int]]]:
    """Yield each way to split a label into its year and a part of that year."""
    yield text, (0, 1)
    for pattern in _PARTS.values():
        for form in (
            rf"(?P<part>{pattern})[-/ ]*(?P<year>.+)",
            rf"(?P<year>.+?)[-/ ]*(?P<part>{pattern})",
        ):
            if (found := re.fullmatch(form, text)) and (part := parse_part(found["part"])):
                yield found["year"], part


def is_period(value: Any) -> bool:
    """Tell whether a value is a date, or names a year or a part of one."""
    if isinstance(value, str):
        text = normalise(value)
        if text.isdecimal():
            return is_period(int(text[:9]))
        return bool(parse_date(text) or parse_span(text) or parse_label(text))
    if isinstance(value, int | float | np.integer | np.floating):
        return bool(1900 <= value <= 2100 and float(value).is_integer())
    return hasattr(value, "year")


def non_periods(name: Hashable, column: pd.Series) -> NDArray[np.bool_] | None:
    """Mark the labels that are not periods in a column of periods; None for any other column.

    A column holds periods if most of its first values are periods, or the first three. Under a
    name such as `year`, so are whole numbers and labels of one pattern, such as Y1, Y2.
    """
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return np.zeros(len(column), bool)
    sample = column.iloc[: 10 * _SAMPLE].dropna().iloc[:_SAMPLE].tolist()
    shapes = Counter(shape for shape in map(_shape, sample) if "9" in shape)
    named = ends_in(name, PERIOD)
    own_style = named and shapes and 2 * sum(map(is_period, sample)) <= len(sample)
    usual = shapes.most_common(1)[0][0] if own_style else None

    # Rows numbered 1, 2, 3 are periods too, where words stand among the numbers.
    counted = column.dtype.kind == "O" and list(map(str, sample[:3])) in _COUNTING

    def fits(value: Any) -> bool:
        part = named and isinstance(value, str) and parse_part(value) is not None
        numbered = counted and "9" in _shape(value)
        return part or numbered or _shape(value) == usual or is_period(value)

    found = [fits(value) for value in sample]
    if 2 * sum(found) <= len(found) and found[:3] != [True] * 3:
        return None
    if column.dtype.kind in "iuf":
        return np.zeros(len(column), bool) if all(found) else None
    strays = [
        value
        for value in column.dropna().unique()
        if isinstance(value, str) and not (is_missing(value) or fits(value) or _is_marked(value))
    ]
    return column.isin(strays).to_numpy()


def first_period_column(table: pd.DataFrame) -> tuple[Any, NDArray[np.bool_]] | None:
    """Return the first column of periods, and which of its labels are not periods."""
    for label, column in table.items():
        if (strays := non_periods(label, column)) is not None:
            return label, strays
    return None


def row_period(columns: pd.DataFrame) -> str:
    """What a row is, such as "month", if a column or the index runs through periods one by one."""
    for name, column in [*columns.items(), (columns.index.name, columns.index.to_series())]:
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        if len(column) < 3 or column.isna().any():
            continue
        if column.dtype.kind == "M":
            days = column.sort_values().diff().dt.days.iloc[1:]
            for period, (least, most) in _DAYS.items():
                if days.between(least, most).all():
                    return period
        counts_years = column.dtype.kind in "iu" and mentions(name, YEAR)
        if counts_years and (np.diff(np.sort(column)) == 1).all():
            return "year"
    return ""


def _shape(value: Any) -> str:
    text = f"{value:.15g}" if isinstance(value, float) else normalise(str(value))
    return re.sub(r"\d+", "9", text) if not re.fullmatch(r"\d*\.\d+", text) else "x"


def _is_marked(text: str) -> bool:
    """Recognise one period with a remark, as in 2023* or 2023 (est.), or a mistyped date."""
    if re.fullmatch(r"\d+([-/.])\d+\1\d+", text):
        return True
    found = re.fullmatch(r"(.*?\d\d)([^\d&+]+|\W+\d\W*)", normalise(text))
    return bool(found and is_period(found[1]) and not mentions(found[2], _SEVERAL_PERIODS))
