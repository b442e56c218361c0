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
_DIGITS = 4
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


def format_table(frame: pd.DataFrame) -> list[Column]:
    """Format each column of a frame, its index first."""
    grid = flatten(frame)
    columns = []
    for place, (name, values) in enumerate(zip(grid.header, grid.columns, strict=True)):
        is_label = place < grid.labels
        numeric = not is_label and all(_is_number(v) or is_missing(v) for v in values)
        if numeric:
            cells = _format_numbers(values)
        else:
            cells = [format_value(value, exact=is_label) for value in values]
        columns.append(Column(printable(name), cells, numeric, is_label))
    return columns


def printable(text: object) -> str:
    """Return text on one line, with nothing in it that a terminal would act on."""
    return _CONTROL.sub(" ", str(text))


def format_value(value: Any, *, exact: bool = False) -> str:
    """Format any one value. Settings and labels are `exact`; figures are rounded."""
    value = _native(value)
    if is_missing(value):
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if _is_number(value):
        if exact:
            return str(value) if isinstance(value, int) else f"{value:.12g}"
        return _format_numbers([value])[0]
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, Mapping):
        return "; ".join(
            f"{printable(k)}: {format_value(v, exact=exact)}" for k, v in value.items()
        )
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(format_value(item, exact=exact) for item in value) or MISSING
    return printable(value)


def basis_line(digest: Digest) -> str:
    """Say what the headline is an amount of, unless it says so itself."""
    said = not digest.basis or digest.basis.partition(" over ")[2] in digest.headline
    return "" if said else f"It is {digest.basis}."


def format_interval(digest: Digest) -> str:
    """Return the headline's interval, or nothing where it has none or is a single point."""
    if digest.interval is None or digest.interval[0] == digest.interval[1]:
        return ""
    low, high = map(format_value, digest.interval)
    if low == high:
        low, high = (f"{end:,.12g}" for end in digest.interval)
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


def _format_numbers(values: Sequence[Any]) -> list[str]:
    """Give a column one number of decimals where that suits all of it, so that it lines up."""
    finite = [v for v in values if not is_missing(v) and math.isfinite(v)]
    sizes = [abs(v) for v in finite if _SMALL <= abs(v) < _LARGE]
    shared: int | None = 0
    if sizes and any(v != round(v) for v in finite):
        most = _decimals(max(sizes), _DIGITS)
        shared = max(most, _decimals(min(sizes), _DIGITS - 1))
        if all(size < 1 and math.isclose(size, round(size, 8), rel_tol=1e-12) for size in sizes):
            # Levels and other given figures are shown as they were given.
            shared = max(len(f"{size:.8f}".rstrip("0")) - 2 for size in sizes)
        elif shared > most + 2:
            shared = None
    # Years and small counts take no separator.
    grouped = any(isinstance(v, float) or abs(v) >= 10_000 for v in finite)
    return [_format_number(value, shared, "," if grouped else "") for value in values]


def _decimals(size: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(size)))


def _format_number(value: Any, decimals: int | None, separator: str) -> str:
    if is_missing(value):
        return MISSING
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if isinstance(value, int):
        return f"{value:{separator}d}"
    if value and not _SMALL <= abs(value) < _LARGE:
        return f"{value:.2e}"
    if decimals is None:
        decimals = _decimals(abs(value), _DIGITS) if value else 0
    return f"{value:z{separator}.{decimals}f}"
