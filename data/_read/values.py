"""Turn columns of text into numbers and dates, by conventions that the table itself shows."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossbayes.data._dates import (
    DATE_ORDERS,
    Readings,
    date_of_number,
    fitting_orders,
    parse_date,
    settle_order,
)
from lossbayes.data._names import IDENTIFIER, ends_in, names_a_date
from lossbayes.data._numbers import (
    DASHES,
    POINT_CURRENCIES,
    Number,
    is_missing,
    normalise,
    parse_number,
)
from lossbayes.data._read.grid import Grid
from lossbayes.data._read.layout import Layout
from lossbayes.data._wording import counted, listing, option, quote

_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?")
_MAYBE_GROUPED = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")


@dataclass
class _Column:
    """A column's distinct texts, sorted by what they can be."""

    name: str
    cells: tuple[str, ...]
    layout: Layout
    grid: Grid
    plain: dict[str, float] = field(default_factory=dict)  # as Python writes them: read quickly
    numbers: dict[str, Number] = field(default_factory=dict)
    dates: dict[str, Readings] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    marks: Counter[str] = field(default_factory=Counter)  # texts that fit one decimal mark only

    def __post_init__(self) -> None:
        counts = Counter(self.cells)
        for text in counts:
            if (plain := _PLAIN.fullmatch(text)) and not _MAYBE_GROUPED.fullmatch(text):
                self.plain[text] = float(text)
                if plain[1] and not plain[2]:
                    self.marks["."] += 1
            elif is_missing(text):
                self.missing.append(text)
            elif readings := parse_date(text):
                self.dates[text] = readings
            elif number := parse_number(text):
                self.numbers[text] = number
                if len(number.values) == 1:
                    self.marks.update(number.values.keys())
        present = len(self.cells) - sum(counts[text] for text in self.missing)
        values = sum(counts[t] for texts in (self.plain, self.numbers, self.dates) for t in texts)
        self.is_text = 2 * values < present or self._is_codes()
        if self.is_text:
            self.plain, self.numbers, self.dates, self.marks = {}, {}, {}, Counter()

    def _is_codes(self) -> bool:
        """Codes such as 007, or too long for a float, would run together as numbers."""
        return ends_in(self.name, IDENTIFIER) and any(
            text.isdigit() and (len(text) > 15 or (text[0] == "0" and len(text) > 1))
            for text in self.plain
        )

    def place(self, text: str) -> str:
        line = self.layout.lines[self.cells.index(text)]
        return f"{self.grid.place(line)}, column {quote(self.name)}"


def read_values(
    layout: Layout, grid: Grid, decimal: str | None, date_order: str | None, notes: list[str]
) -> dict[str, NDArray[np.object_]]:
    """Return each column as floats, datetimes, None for missing, and any text as it stands."""
    columns = [_Column(name, cells, layout, grid) for name, cells in layout.columns.items()]
    marks = {mark for column in columns for mark in column.marks}
    orders = {column.name: fitting_orders(column.dates) for column in columns if column.dates}
    shared = [order for order in DATE_ORDERS if all(order in each for each in orders.values())]
    result = {}
    for column in columns:
        values: dict[str, Any] = {"": None}
        if not column.is_text:
            values |= _missing(column, notes)
            values |= _numbers(column, decimal or _decimal_mark(column, marks, notes), notes)
            if column.dates:
                order = date_order or settle_order(
                    column.dates, shared or orders[column.name], column.place
                )
                values |= _dates(column, order, notes)
            if names_a_date(column.name):
                values |= _numbers_as_dates(column.name, values, notes)
        result[column.name] = np.fromiter(
            (values.get(text, text) for text in column.cells), object, len(column.cells)
        )
    return result


def _missing(column: _Column, notes: list[str]) -> dict[str, None]:
    if spelled := [text for text in column.missing if text]:
        count = sum(map(column.cells.count, spelled))
        dash = any(normalise(text) in DASHES for text in spelled)
        notes.append(
            f"Column {quote(column.name)}: read {listing(map(quote, spelled))} as missing "
            f"({counted(count, 'value')}){'; where a dash means no loss, write 0' * dash}."
        )
    return dict.fromkeys(column.missing)


def _decimal_mark(column: _Column, table_marks: set[str], notes: list[str]) -> str:
    """Return the mark that the column shows, or else the rest of the file; otherwise ask."""
    doubtful = [text for text, number in column.numbers.items() if number.ambiguous]
    mark, witnesses = column.marks.most_common(1)[0] if column.marks else (None, 0)
    if witnesses >= len(doubtful):
        return mark or "."
    text, delimiter = doubtful[0], column.grid.delimiter
    number = column.numbers[text]
    commas = any("," in normalise(each) for each in doubtful)
    points = any("." in normalise(each) for each in doubtful)
    ordinary = delimiter in (",", "") and not commas
    if ordinary and (mark == "." or "," not in table_marks):
        return "."
    if mark is None and not ordinary and len(table_marks) == 1:
        (mark,) = table_marks
    elif not points and not table_marks:
        # Beside 800, or after a dollar sign, 1,234 is a whole number.
        whole = len(doubtful) < len(column.plain) + len(column.numbers)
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


def _numbers(column: _Column, mark: str, notes: list[str]) -> dict[str, float]:
    """Return the numbers that fit the mark and the column's unit; the rest stay text."""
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
    return values


def _dates(column: _Column, order: str, notes: list[str]) -> dict[str, Any]:
    dates = {text: readings[order] for text, readings in column.dates.items() if order in readings}
    for text, date in dates.items():
        if len(set(column.dates[text].values())) > 1 or str(date.year) not in normalise(text):
            notes.append(f"Column {quote(column.name)}: read {quote(text)} as {date:%Y-%m-%d}.")
            break
    return dates


def _numbers_as_dates(name: str, values: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    numbers = {text: value for text, value in values.items() if isinstance(value, float)}
    dates = {text: date for text, value in numbers.items() if (date := date_of_number(value))}
    if 2 * len(dates) <= len(numbers):
        return {}
    if serial := next((text for text in dates if numbers[text] < 1e6), None):
        notes.append(
            f"Column {quote(name)}: read spreadsheet day numbers as dates "
            f"({numbers[serial]:g} is {dates[serial]:%Y-%m-%d})."
        )
    return {text: dates.get(text, text) for text in numbers}
