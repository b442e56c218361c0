"""Read a table from a text file, a workbook or standard input."""

from __future__ import annotations

import datetime as dt
import os
import sys
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._dates import DATE_ORDERS
from lossbayes.data._read.encoding import decode
from lossbayes.data._read.grid import MAX_BYTES, Grid, check_size
from lossbayes.data._read.layout import find_table
from lossbayes.data._read.text import split_text
from lossbayes.data._read.totals import find_totals
from lossbayes.data._read.values import read_values
from lossbayes.data._read.workbook import is_workbook, read_workbook
from lossbayes.data._wording import quote

Source = str | os.PathLike[str] | IO[bytes] | IO[str]
_MAX_NOTES = 30


def read_table(
    source: Source,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or Excel file as people save it.

    Encoding, delimiter, decimal mark and date order come from evidence in the file. Titles,
    footnotes, empty rows and totals rows are left out. The options are needed only where a
    file can be read in two ways, and the error then names the one to give.

    Parameters
    ----------
    source : path or open file
        ``"-"`` is standard input.
    sheet : str or int, optional
        A sheet's name, or its position counted from 0. Needed if several hold numbers.
    encoding : str, optional
        Such as ``"cp1252"`` or ``"shift_jis"``. A byte-order mark overrides it.
    delimiter : str, optional
        One character, ``"tab"``, ``"space"``, or ``"none"`` for a single column.
    decimal : {".", ","}, optional
        The decimal mark; the other one then separates thousands.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read dates such as 01/02/2024.

    Returns
    -------
    pandas.DataFrame
        Columns of numbers, dates or text. Stray text among numbers is kept, and is an error
        once that column is used. ``attrs["notes"]`` lists what was skipped or assumed.

    Raises
    ------
    ValueError
        If the file is ambiguous, malformed, or over 100 MB, 2 million rows, 2,000 columns or
        20 million cells.

    Examples
    --------
    >>> import io
    >>> read_table(io.StringIO("year;ratio\\n2023;52,8%\\n2024;61,0%"))["ratio"].tolist()
    [0.528, 0.61]
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if date_order not in (None, *DATE_ORDERS):
        raise ValueError(f"date_order must be 'dmy', 'mdy' or 'ymd', got {date_order!r}")
    notes: list[str] = []
    try:
        content = _content(source)
        if isinstance(content, bytes) and is_workbook(content):
            grid = read_workbook(content, sheet, notes)
        elif sheet is not None:
            raise ValueError(f"it is text and not a workbook, so it has no sheet {sheet!r}")
        else:
            text = content if isinstance(content, str) else decode(content, encoding, notes)
            grid = split_text(text, delimiter, decimal)
        return _table(grid, decimal, date_order, notes)
    except ValueError as error:
        raise ValueError(f"cannot read {_name(source)}: {error}") from None


def _name(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if os.fspath(source) == "-" else os.fspath(source)
    return str(getattr(source, "name", "the table"))


def _content(source: Source) -> bytes | str:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise TypeError(f"source must be a path or an open file, got {type(source).__name__}")
        content = source.read(MAX_BYTES + 1)
    elif os.fspath(source) == "-":
        content = getattr(sys.stdin, "buffer", sys.stdin).read(MAX_BYTES + 1)
    else:
        path = Path(source).expanduser()
        check_size(path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)  # a pipe reports no size
    check_size(len(content), MAX_BYTES, "bytes")
    return content


def _table(
    grid: Grid, decimal: str | None, date_order: str | None, notes: list[str]
) -> pd.DataFrame:
    layout = find_table(grid, notes)
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"Skipped {len(notes) - _MAX_NOTES:,} more such rows."]
    columns = read_values(layout, grid, decimal, date_order, notes)
    totals = find_totals(columns, lambda row: grid.place(layout.lines[row]), notes)
    lines = np.delete(layout.lines, totals).tolist()
    if not lines:
        raise ValueError("it has totals but no rows of data")
    if grid.uncomputed and (uncomputed := grid.uncomputed.keys() & lines):
        raise ValueError(
            f"cell {grid.uncomputed[min(uncomputed)]} is a formula with no stored result; open "
            "the workbook in Excel or LibreOffice and save it again"
        )
    series, strays = {}, {}
    for name, column in columns.items():
        values = np.delete(column, totals)
        series[name] = _series(values)
        if series[name].dtype == object and (row := _first_stray(values)) is not None:
            strays[name] = [values[row], grid.place(lines[row])]
            notes.append(
                f"Column {quote(name)} has text among its values, first {quote(values[row])} "
                f"on {strays[name][1]}."
            )
    table = pd.DataFrame(series)
    table.attrs["notes"] = notes
    if strays:
        table.attrs["strays"] = strays  # lets a later error point into the file
    return table


def _series(values: NDArray[np.object_]) -> pd.Series:
    kinds: set[Any] = set(map(type, values)) - {type(None)}
    if kinds <= {float}:
        numbers = values.astype(float)
        whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
        return pd.Series(numbers.astype(np.int64) if whole else numbers)
    if kinds == {dt.datetime}:
        return pd.Series(values, dtype="datetime64[us]")
    return pd.Series(values.tolist(), dtype=None if kinds == {str} else object)


def _first_stray(values: NDArray[np.object_]) -> int | None:
    if not any(isinstance(value, float | dt.datetime) for value in values):
        return None
    return next((row for row, value in enumerate(values) if isinstance(value, str)), None)
