"""Turn columns of text into numbers and dates, by conventions that the table itself shows."""

from __future__ import annotations

import datetime as dt
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._dates import (
    DATE_ORDERS,
    Readings,
    date_of_number,
    fitting_orders,
    parse_date,
    settle_order,
)
from lossbayes.data._names import CELL, IDENTIFIER, LOSS, ends_in, mentions, names_a_date
from lossbayes.data._numbers import (
    DASHES,
    POINT_CURRENCIES,
    Number,
    is_missing,
    normalise,
    parse_number,
    parse_scaled,
)
from lossbayes.data._read.grid import Grid
from lossbayes.data._read.layout import Layout
from lossbayes.data._read.sheets import as_shown
from lossbayes.data._tables import spread_sample
from lossbayes.data._wording import counted, listing, option, quote

PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?")
MAYBE_GROUPED = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d(:\d\d)?")
_LONG = 20_000  # rows, past which a sample may show what a column holds


class _Column:
    """A column's distinct texts, sorted by what they can be."""

    def __init__(self, name: str, cells: pd.Series, layout: Layout, grid: Grid) -> None:
        self.name, self.layout, self.grid = name, layout, grid
        codes, distinct = pd.factorize(cells)
        self.codes = codes.astype(np.min_scalar_type(len(distinct)))
        self.texts = [text.strip() for text in distinct.tolist()]
        self.counts: Counter[str] = Counter()
        for text, count in zip(self.texts, np.bincount(codes).tolist(), strict=True):
            self.counts[text] += count
        self.plain: dict[str, float] = {}  # as Python writes them, and so read quickly
        self.numbers: dict[str, Number] = {}
        self.scaled: dict[str, tuple[Number, str]] = {}
        self.dates: dict[str, Readings] = {}
        self.missing: list[str] = []
        self.marks: Counter[str] = Counter()  # texts that fit one decimal mark only
        for text in self.counts:
            self._sort(text)
        if not self._suffixes_are_scales():
            self.scaled = {}
        self.numbers |= {text: number for text, (number, _) in self.scaled.items()}
        self.marks.update(m for n in self.numbers.values() if len(n.values) == 1 for m in n.values)
        present = len(cells) - self.count(self.missing)
        values = sum(map(self.count, (self.plain, self.numbers, self.dates)))
        self.is_text = 2 * values < present or self._is_codes()
        if self.is_text:
            self.plain, self.numbers, self.dates, self.marks = {}, {}, {}, Counter()

    def _sort(self, text: str) -> None:
        if (plain := PLAIN.fullmatch(text)) and not MAYBE_GROUPED.fullmatch(text):
            self.plain[text] = float(text)
            if plain[1] and not plain[2]:
                self.marks["."] += 1
        elif readings := parse_date(text):
            self.dates[text] = readings
        elif is_missing(text):
            self.missing.append(text)
        elif number := parse_number(text):
            self.numbers[text] = number
        elif scaled := parse_scaled(text):
            self.scaled[text] = scaled

    def _suffixes_are_scales(self) -> bool:
        """Tell 1.4M from a depth of 1.4m, a lag of 12M or the class 2B."""
        if not self.scaled or ends_in(self.name, IDENTIFIER | CELL):
            return False
        numbers, suffixes = zip(*self.scaled.values(), strict=True)
        if mentions(self.name, LOSS) or any(number.unit for number in numbers):
            return True
        if not {"m", "mm", "M", "b", "B"}.issuperset(suffixes) or {"M", "B"} <= set(suffixes):
            return True
        return suffixes[0].isupper() and any(re.search("[.,]", text) for text in self.scaled)

    def _is_codes(self) -> bool:
        """Codes such as 007, or too long for a float, would run together as numbers."""
        return ends_in(self.name, IDENTIFIER) and any(
            text.isdigit() and (len(text) > 15 or (text[0] == "0" and len(text) > 1))
            for text in self.plain
        )

    def count(self, texts: Any) -> int:
        return sum(self.counts[text] for text in texts)

    def place(self, text: str) -> str:
        line = self.layout.lines[np.argmax(self.codes == self.texts.index(text))]
        return f"{self.grid.place(line)}, column {quote(self.name)}"

    def series(self, values: dict[str, Any]) -> pd.Series:
        """Return the column, with each text replaced by its value if it has one."""
        shown = as_shown if self.grid.delimiter is None else str
        each = (values[text] if text in values else shown(text) for text in self.texts)
        distinct = typed_series(np.fromiter(each, object, len(self.texts)))
        return pd.Series(distinct.array.take(self.codes), dtype=distinct.dtype, copy=False)


def read_values(
    layout: Layout, grid: Grid, decimal: str | None, date_order: str | None, notes: list[str]
) -> pd.DataFrame:
    """Return the columns as numbers, dates or text. Text among values stays as it stands.

    ``attrs["currencies"]`` gives each column's currency, if they are not all the same.
    """
    result = {name: _read_at_once(cells) for name, cells in layout.columns.items()}
    columns = [
        _Column(name, cells, layout, grid)
        for name, cells in layout.columns.items()
        if result[name] is None
    ]
    marks = {*layout.marks, *(mark for column in columns for mark in column.marks)}
    orders = {column.name: fitting_orders(column.dates) for column in columns if column.dates}
    shared = [order for order in DATE_ORDERS if all(order in each for each in orders.values())]
    currencies = {}
    for column in columns:
        values: dict[str, Any] = {"": None}
        if not column.is_text:
            values |= _missing(column, notes)
            numbers, unit = _numbers(column, decimal or _decimal_mark(column, marks, notes), notes)
            values |= numbers
            if unit not in ("", "%"):
                currencies[column.name] = unit
            if column.dates:
                order = date_order or settle_order(
                    column.dates, shared or orders[column.name], column.place
                )
                values |= _dates(column, order, notes)
            if names_a_date(column.name):
                values |= _numbers_as_dates(column, values, notes)
        result[column.name] = column.series(values)
    table = pd.DataFrame(result, copy=False)
    if len(set(currencies.values())) > 1:
        table.attrs["currencies"] = currencies
    return table


def typed_series(values: NDArray[np.object_]) -> pd.Series:
    """Give floats, datetimes, text and None the narrowest type that holds them all."""
    kinds: set[Any] = set(map(type, values)) - {type(None)}
    if kinds <= {float}:
        return pd.Series(values.astype(float))
    if kinds == {dt.datetime}:
        return pd.Series(values, dtype="datetime64[us]")
    return pd.Series(values.tolist(), dtype=None if kinds == {str} else object)


def _read_at_once(cells: pd.Series) -> pd.Series | None:
    """Read a column without a look at each value, if it is typed, or is long and uniform."""
    if cells.dtype.kind != "O" or isinstance(cells.dtype, pd.PeriodDtype):
        return cells
    if len(cells) < _LONG:
        return None
    sample = [text.strip() for text in spread_sample(cells, 400) if not is_missing(text)]
    if 2 * len(set(sample)) <= max(len(sample), 100):
        return None  # few distinct texts, which are quick to read one by one
    if not any(parse_number(text) or parse_date(text) or parse_scaled(text) for text in sample):
        cells = cells.str.strip().infer_objects()
        return cells.mask(blank) if (blank := cells == "").any() else cells
    if stamp := _TIMESTAMP.fullmatch(sample[0]):
        form = f"%Y-%m-%d{stamp[1]}%H:%M{':%S' if stamp[2] else ''}"
        moments = pd.to_datetime(cells, format=form, errors="coerce", cache=False)
        if (cells[moments.isna()] == "").all():
            return moments.astype("datetime64[us]")
    return None


def _missing(column: _Column, notes: list[str]) -> dict[str, None]:
    if spelled := [text for text in column.missing if text]:
        count = column.count(spelled)
        dash = any(normalise(text) in DASHES for text in spelled)
        notes.append(
            f"Column {quote(column.name)}: read {listing(map(quote, spelled))} as missing "
            f"({counted(count, 'value')}){'; where a dash means no loss, write 0' * dash}."
        )
    return dict.fromkeys(column.missing)


def _decimal_mark(column: _Column, table_marks: set[str], notes: list[str]) -> str:
    """Return the mark that the column shows, or else the rest of the file; otherwise ask."""
    ambiguous = [text for text, number in column.numbers.items() if number.ambiguous]
    mark, witnesses = column.marks.most_common(1)[0] if column.marks else (None, 0)
    if witnesses >= len(ambiguous):
        return mark or "."
    text, delimiter = ambiguous[0], column.grid.delimiter
    number = column.numbers[text]
    commas = any("," in normalise(each) for each in ambiguous)
    points = any("." in normalise(each) for each in ambiguous)
    ordinary = delimiter in (",", "") and not commas
    if ordinary and (mark == "." or "," not in table_marks):
        return "."
    if mark is None and not ordinary and len(table_marks) == 1:
        (mark,) = table_marks
    elif not points and not table_marks:
        # Beside 800, or after a dollar sign, 1,234 is a whole number.
        whole = len(ambiguous) < len(column.plain) + len(column.numbers)
        if number.unit in POINT_CURRENCIES or (delimiter == "," and whole):
            mark = "."
    if mark is None:
        raise ValueError(
            f"{column.place(text)}: {quote(text)} can be read in two ways, and no other number "
            f"settles it; give {option('decimal', '.')} for {number.values['.']:g} or "
            f"{option('decimal', ',')} for {number.values[',']:g}"
        )
    # The evidence is thin, and could be one mistyped value, so show the reading.
    notes.append(f"Column {quote(column.name)}: read {quote(text)} as {number.values[mark]:g}.")
    return mark


def _numbers(column: _Column, mark: str, notes: list[str]) -> tuple[dict[str, float], str]:
    """Return the numbers that fit the mark and the column's unit, and that unit."""
    values = {t: v for t, v in column.plain.items() if mark == "." or "." not in t or "e" in t}
    numbers = {text: each for text, each in column.numbers.items() if mark in each.values}
    units = Counter(number.unit for number in numbers.values() if number.unit)
    unit = units.most_common(1)[0][0] if units else ""
    if len(units) > 1:
        notes.append(f"Column {quote(column.name)} mixes units: {listing(units)}.")
    values |= {text: each.values[mark] for text, each in numbers.items() if each.unit in ("", unit)}
    if unit == "%":
        percents = {text for text, number in numbers.items() if number.unit == "%"}
        largest = max(abs(values[text]) for text in percents)
        # Beside 52.8%, 0.6 is a fraction, but 61.2 has probably lost its sign.
        limit = max(10 * largest, 1)
        values = {t: v for t, v in values.items() if t in percents or abs(v) <= limit}
        notes.append(f"Column {quote(column.name)}: read percents as fractions (50% is 0.5).")
    return _without_lost_scales(column, values, notes), unit


def _without_lost_scales(
    column: _Column, values: dict[str, float], notes: list[str]
) -> dict[str, float]:
    """Beside 1.2M, 800000 is in ones, but 1.5 may be in millions: the rarer form stays text."""
    scaled = {text: abs(values[text]) for text in column.scaled if values.get(text)}
    if not scaled:
        return values
    bare = {t: abs(v) for t, v in values.items() if v and t not in column.scaled}
    if bare and np.median(list(bare.values())) < min(scaled.values()) / 1000:
        rarer = min(scaled, bare, key=column.count)
        values = {text: value for text, value in values.items() if text not in rarer}
    if text := next((text for text in scaled if text in values), None):
        notes.append(f"Column {quote(column.name)}: read {quote(text)} as {values[text]:,.12g}.")
    return values


def _dates(column: _Column, order: str, notes: list[str]) -> dict[str, Any]:
    dates = {text: readings[order] for text, readings in column.dates.items() if order in readings}
    for text, date in dates.items():
        if len(set(column.dates[text].values())) > 1 or str(date.year) not in normalise(text):
            notes.append(f"Column {quote(column.name)}: read {quote(text)} as {date:%Y-%m-%d}.")
            break
    return dates


def _numbers_as_dates(column: _Column, values: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    numbers = {text: value for text, value in values.items() if isinstance(value, float)}
    dates = {
        text: date
        for text, value in numbers.items()
        if (date := date_of_number(value, column.grid.from_1904))
    }
    if 2 * len(dates) <= len(numbers):
        return {}
    if serial := next((text for text in dates if numbers[text] < 1e6), None):
        notes.append(
            f"Column {quote(column.name)}: read spreadsheet day numbers as dates "
            f"({numbers[serial]:g} is {dates[serial]:%Y-%m-%d})."
        )
    return {text: dates.get(text, text) for text in numbers}
