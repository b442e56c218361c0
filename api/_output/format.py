"""Tables and numbers as people read them, alike in the terminal, notebooks and the report."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest

MISSING = "-"
# Significant digits: the most that are shown, and the fewest.
_DIGITS, _FEWEST_DIGITS = 4, 2
_ERROR = "_mcse"
# The columns whose names hold one of these words are as rough as the headline.
_AMOUNTS = ("var", "tvar", "capital", "diversification")
# Outside this range a number is written with an exponent.
_SMALL, _LARGE = 1e-4, 1e15
# Control characters would move a terminal's cursor, and direction marks reverse what follows.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


@dataclass(frozen=True)
class Grid:
    """A table as plain columns. The first `labels` of them name the rows."""

    header: list[str]
    columns: list[list[Any]]
    labels: int

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*self.columns, strict=True))


@dataclass(frozen=True)
class Column:
    """A column ready to show."""

    name: str
    cells: list[str]
    numeric: bool
    is_label: bool


def flatten(frame: pd.DataFrame) -> Grid:
    """Turn a frame's index into leading columns, unless it only counts the rows."""
    index = frame.index
    counts_rows = isinstance(index, pd.RangeIndex) and index.name is None and index.start == 0
    levels = [] if counts_rows else [index.get_level_values(i) for i in range(index.nlevels)]
    header = ["" if level.name is None else str(level.name) for level in levels]
    for name in frame.columns:
        header.append(" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name))
    columns = [*levels, *(column for _, column in frame.items())]
    return Grid(header, [[_native(v) for v in column.tolist()] for column in columns], len(levels))


def _native(value: Any) -> Any:
    return value.item() if isinstance(value, np.number | np.bool_) else value


def is_missing(value: Any) -> bool:
    """Tell whether a cell is empty."""
    nan = isinstance(value, float) and math.isnan(value)
    return nan or value is None or value is pd.NA or value is pd.NaT


def supported_digits(value: float | None, error: float | None) -> int:
    """The significant digits of a figure, down to the place of its error's first digit."""
    if not (value and error and math.isfinite(value) and math.isfinite(error)):
        return _DIGITS
    return min(max(_place(value) - _place(error) + 1, _FEWEST_DIGITS), _DIGITS)


def digits_of(digest: Digest) -> int:
    """Those of the headline, which also serve the figures that have no error of their own."""
    return supported_digits(digest.value, digest.error)


def format_table(frame: pd.DataFrame, digits: int = _DIGITS) -> list[Column]:
    """Format each column of a frame, its index first. A column `x_mcse` sets the digits of `x`."""
    grid = flatten(frame)
    by_name, columns = dict(zip(grid.header, grid.columns, strict=True)), []
    for place, (name, values) in enumerate(zip(grid.header, grid.columns, strict=True)):
        is_label = place < grid.labels
        numeric = not is_label and all(_is_number(v) or is_missing(v) for v in values)
        errors = by_name.get(name + _ERROR, [None])
        if not numeric:
            cells = [format_value(value, exact=is_label) for value in values]
        elif all(map(_is_number, errors)):
            pairs = zip(values, errors, strict=True)
            cells = [_format_numbers([v], supported_digits(v, error))[0] for v, error in pairs]
        elif name == "relative_change":
            cells = [MISSING if is_missing(value) else f"{value:+z.1%}" for value in values]
        elif name.endswith(_ERROR):
            cells = [_format_numbers([value], _FEWEST_DIGITS)[0] for value in values]
        else:
            # Columns such as R-hat and a probability say most in their last digits.
            is_end = name in ("lower", "upper") and "var" in by_name
            is_amount = is_end or any(word in name.split("_") for word in _AMOUNTS)
            cells = _format_numbers(values, digits if is_amount else _DIGITS)
        columns.append(Column(printable(name), cells, numeric, is_label))
    return columns


def printable(text: object) -> str:
    """Return text on one line, with nothing in it that a terminal would act on."""
    return _CONTROL.sub(" ", str(text))


def format_value(value: Any, *, exact: bool = False, digits: int = _DIGITS) -> str:
    """Format any one value. Settings and labels are `exact`; figures are rounded."""
    value = _native(value)
    if is_missing(value):
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if _is_number(value):
        if exact:
            return str(value) if isinstance(value, int) else f"{value:.12g}"
        return _format_numbers([value], digits)[0]
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, Mapping):
        return "; ".join(
            f"{printable(k)}: {format_value(v, exact=exact)}" for k, v in value.items()
        )
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(format_value(item, exact=exact) for item in value) or MISSING
    return printable(value)


def format_within(value: float, error: float) -> str:
    return format_value(value, digits=supported_digits(value, error))


def format_headline(digest: Digest) -> str:
    return format_value(digest.value, digits=digits_of(digest))


def capital_line(digest: Digest) -> str:
    if digest.capital is None or not math.isfinite(digest.capital):
        return ""
    capital = format_within(digest.capital, digest.error)
    return f"Capital above the mean of {format_value(digest.mean)}: {capital}"


def basis_line(digest: Digest) -> str:
    """Say what the headline is an amount of, unless it says so itself."""
    said = not digest.basis or digest.basis.partition(" over ")[2] in digest.headline
    return "" if said else f"It is {digest.basis}."


def format_interval(digest: Digest) -> str:
    """Return the headline's interval, or nothing where it has none or is a single point."""
    if digest.interval is None or digest.interval[0] == digest.interval[1]:
        return ""
    for digits in digits_of(digest), _DIGITS, 12:
        low, high = (format_value(end, digits=digits) for end in digest.interval)
        if low != high:
            break
    return f"{INTERVAL_PROBABILITY:.0%} interval: {low} to {high}"


def explain_interval(digest: Digest) -> str:
    """Say in plain words what the headline's interval is."""
    if digest.interval_note or digest.interval is None:
        return digest.interval_note
    low, high = digest.interval
    chance = f"{INTERVAL_PROBABILITY:.0%} probability, given the model"
    if low == high:
        return f"The true VaR is exactly {format_value(low)} with at least {chance}."
    return (
        f"The true VaR lies in this range with {chance}. The headline is the predictive VaR, "
        "which allows for this uncertainty and need not be the centre of the range."
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _format_numbers(values: Sequence[Any], digits: int = _DIGITS) -> list[str]:
    """Give a column one number of decimals where that suits all of it, so that it lines up."""
    finite = [v for v in values if not is_missing(v) and math.isfinite(v)]
    sizes = [abs(v) for v in finite if _SMALL <= abs(v) < _LARGE]
    shared: int | None = 0
    if sizes and any(v != round(v) for v in finite):
        most = _decimals(max(sizes), digits)
        shared = max(most, _decimals(min(sizes), max(digits - 1, _FEWEST_DIGITS)))
        short = all(x < 1 and math.isclose(x, round(x, 8), rel_tol=1e-12) for x in sizes)
        if short and digits == _DIGITS:
            # Levels and other given figures are shown as they were given.
            shared = max(len(f"{size:.8f}".rstrip("0")) - 2 for size in sizes)
        elif shared > most + 2 or (digits < _DIGITS and shared > most):
            shared = None
    # Years and small counts take no separator.
    grouped = any(isinstance(v, float) or abs(v) >= 10_000 for v in finite)
    return [_format_number(value, shared, digits, "," if grouped else "") for value in values]


def _place(size: float) -> int:
    """That of the first digit: 0 for ones, 1 for tens."""
    return math.floor(math.log10(abs(size)))


def _decimals(size: float, digits: int) -> int:
    return max(0, digits - 1 - _place(size))


def _format_number(value: Any, decimals: int | None, digits: int, separator: str) -> str:
    if is_missing(value):
        return MISSING
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if isinstance(value, int):
        return f"{value:{separator}d}"
    if value and not _SMALL <= abs(value) < _LARGE:
        return f"{value:.2e}"
    if decimals is None:
        decimals = _decimals(abs(value), digits) if value else 0
    # A whole number is a count or a given amount, such as a layer's limit, and keeps its digits.
    if value != round(value) and abs(value) >= 10**digits:
        value = round(value, digits - 1 - _place(value))
    return f"{value:z{separator}.{decimals}f}"
