"""Split a long, regular text file quickly.

Its first and last lines show the layout, as a short file would. If a scan proves all the lines
between to be of one shape, pandas splits them. Any other file is left to the general reader.
"""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._names import IDENTIFIER, ends_in, names_a_date
from lossbayes.data._read.grid import MAX_CELLS, MAX_ROWS, Grid, check_size
from lossbayes.data._read.layout import Layout, find_table
from lossbayes.data._read.text import split_text
from lossbayes.data._read.values import MAYBE_GROUPED, PLAIN

_END_LINES = 200
_CHUNK_BYTES = 1 << 20
# Before version 3.1, pandas rounds a number of over 15 digits as Python does only if asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_QUOTE, _NEWLINE = b'"\n'


@dataclass
class _Fields:
    """What a scan finds in each column."""

    filled: NDArray[np.bool_]
    has_point: NDArray[np.bool_]
    leading_zero: NDArray[np.bool_]
    long: NDArray[np.bool_]  # more digits than a float holds


def split_plain(
    data: bytes, delimiter: str | None, decimal: str | None, notes: list[str]
) -> tuple[Grid, Layout] | None:
    """Return the layout of UTF-8 text, with plain numbers already read; None if it is irregular."""
    count = data.count(b"\n")
    if count < 4 * _END_LINES or any(odd in data for odd in (b"\0", b"\x1a")):
        return None
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        return None
    check_size(count, MAX_ROWS, "rows")
    starts, own_notes = _line_starts(data, count), list[str]()
    resumed = count - _END_LINES + 1
    try:
        ends = data[: starts[_END_LINES + 1]] + data[starts[resumed] :]
        grid = split_text(ends.decode(), delimiter, decimal)
        grid.insert_lines(_END_LINES, resumed - _END_LINES - 1)
        sample = find_table(grid, own_notes)
    except ValueError:
        return None
    first, last = int(sample.lines[0]), int(sample.lines[-1])
    unbroken = [*range(first, _END_LINES + 1), *range(resumed, last + 1)]
    mark = grid.delimiter or " "
    if first > _END_LINES or last < resumed or sample.lines.tolist() != unbroken:
        return None
    if mark == " " or not mark.isascii():
        return None
    start, end = starts[first], starts.get(last + 1, len(data))
    width, rows = len(grid.rows[grid.lines.index(first)]), last - first + 1
    check_size(rows * width, MAX_CELLS, "cells")
    fields = _scan(data, start, end, ord(mark), width)
    if fields is None or np.delete(fields.filled, sample.positions).any():
        return None

    numeric, marks = _plain_columns(sample, fields, mark == "," and b'"' not in data, decimal)
    file = io.BytesIO(data)

    def read(wanted: list[int], floats: list[int], types: dict[int, type]) -> pd.DataFrame:
        file.seek(start)
        return pd.read_csv(
            file,
            sep=mark,
            header=None,
            names=range(width),
            usecols=wanted,
            nrows=rows,
            dtype=dict.fromkeys(floats, float) | types,
            keep_default_na=False,
            na_values=dict.fromkeys(floats, ("",)),
            skipinitialspace=True,
            **(_EXACT if fields.long[floats].any() else {}),
        )

    columns = _read_columns(read, sample.positions, numeric)
    named = {name: columns[k] for name, k in zip(sample.columns, sample.positions, strict=True)}
    if any(len(column) != rows for column in named.values()) or _has_other_rows(named):
        return None
    notes += own_notes
    return grid, Layout(named, np.arange(first, last + 1, dtype=np.int32), marks=marks)


def _read_columns(
    read: Callable[..., pd.DataFrame], positions: list[int], numeric: list[int]
) -> dict[int, pd.Series]:
    """Read the numeric columns as floats where they allow it, and all others as text."""
    texts = [position for position in positions if position not in numeric]
    # pandas is several times quicker when it finds for itself that a column is text.
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        try:
            columns = dict(read(positions, numeric, {}).items())
        except ValueError:  # some number is not plain after all
            columns = dict(read(texts, [], {}).items()) if texts else {}
            for position in numeric:
                with contextlib.suppress(ValueError):
                    columns[position] = read([position], [position], {})[position]
    again = [k for k in texts if pd.api.types.infer_dtype(columns[k]) != "string"]
    if again := again + [position for position in numeric if position not in columns]:
        columns |= dict(read(again, [], dict.fromkeys(again, str)).items())
    return columns


def _line_starts(data: bytes, count: int) -> dict[int, int]:
    """Return where each of the first and last lines starts, by its number from 1."""
    starts, position = {}, 0
    for line in range(1, _END_LINES + 2):
        starts[line], position = position, data.index(b"\n", position) + 1
    position = len(data)
    for line in range(count + 1, count - _END_LINES, -1):
        position = data.rindex(b"\n", 0, position)
        starts[line] = position + 1
    return starts


def _scan(data: bytes, start: int, end: int, mark: int, width: int) -> _Fields | None:
    """Check that each line has `width` fields, and quotes only round whole fields."""
    found = _Fields(*np.zeros((4, width), bool))
    while start < end:
        stop = data.find(b"\n", min(start + _CHUNK_BYTES, end - 1), end) + 1 or end
        chunk = data[start:stop].removesuffix(b"\n") + b"\n"
        start = stop
        if not chunk.isascii() and "\ufeff".encode() in chunk:
            return None
        codes = np.frombuffer(chunk.replace(b"\r", b""), np.uint8)
        newlines = codes == _NEWLINE
        breaks = newlines | (codes == mark)
        if b'"' in chunk:
            quotes = codes == _QUOTE
            at, edge = np.flatnonzero(quotes), breaks | quotes
            if len(at) % 2 or not (edge[at[::2] - 1].all() and edge[at[1::2] + 1].all()):
                return None
            breaks &= ~np.logical_xor.accumulate(quotes)
        ends = np.flatnonzero(breaks)
        if len(ends) != width * np.count_nonzero(newlines):
            return None
        if not newlines[ends[width - 1 :: width]].all():
            return None
        begins = np.concatenate([[0], ends[:-1] + 1])
        found.has_point[np.searchsorted(ends, np.flatnonzero(codes == ord("."))) % width] = True
        begins += codes[begins] == _QUOTE
        lengths = ends - begins
        zero = (codes[begins] <= ord("0")) & (lengths > 1)  # spaces and signs count too
        found.filled |= _in_any_row(lengths > 0, width)
        found.leading_zero |= _in_any_row(zero, width)
        found.long |= _in_any_row(lengths > 15, width)
    return found


def _in_any_row(flags: NDArray[np.bool_], width: int) -> list[bool]:
    return [bool(flags[position::width].any()) for position in range(width)]


def _plain_columns(
    sample: Layout, fields: _Fields, commas_only_split: bool, decimal: str | None
) -> tuple[list[int], frozenset[str]]:
    """Return the columns whose numbers have one reading, and the decimal marks that they show."""
    numeric, marks = [], set()
    for (name, column), position in zip(sample.columns.items(), sample.positions, strict=True):
        texts = [text for text in column if text]
        plain = [text for text in texts if PLAIN.fullmatch(text)]
        if 2 * len(plain) <= len(texts) or names_a_date(name):
            continue
        if ends_in(name, IDENTIFIER) and (fields.leading_zero | fields.long)[position]:
            continue
        shows_point = any(re.search(r"\.\d+$", t) and not MAYBE_GROUPED.fullmatch(t) for t in plain)
        settled = decimal == "." or (decimal is None and (shows_point or commas_only_split))
        if settled or not fields.has_point[position]:
            numeric.append(position)
            marks |= {"."} if shows_point else set()
    return numeric, frozenset(marks)


def _has_other_rows(columns: dict[str, pd.Series]) -> bool:
    """Look for rows that the general reader would skip: empty ones, comments, the header again."""

    def blank(column: pd.Series) -> Any:
        return column.isna() if column.dtype.kind == "f" else column.str.strip() == ""

    (name, first), *others = columns.items()
    # Each such row starts with nothing, a space, a # or the first name.
    suspects = first.isna() if first.dtype.kind == "f" else (first < "$") | (first == name)
    rows = np.flatnonzero(suspects)
    if not rows.size:
        return False
    if first.dtype.kind != "f" and first.iloc[rows].str.match(rf"\s*(# |{re.escape(name)}$)").any():
        return True
    empty = [blank(column.iloc[rows]) for column in (first, *(column for _, column in others))]
    return bool(np.logical_and.reduce(empty).any())
