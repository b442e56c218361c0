"""Read a table from a file of any format, or from standard input."""

from __future__ import annotations

import datetime as dt
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Literal, TypeAlias

import numpy as np
import pandas as pd

from lossbayes.data._columns.oasis import repeated_events
from lossbayes.data._columns.rows import matching_rows
from lossbayes.data._dates import DATE_ORDERS
from lossbayes.data._read.archives import unpack
from lossbayes.data._read.encoding import decode
from lossbayes.data._read.grid import MAX_BYTES, Grid, check_size
from lossbayes.data._read.layout import Layout, find_table
from lossbayes.data._read.parquet import is_parquet, read_parquet
from lossbayes.data._read.plain import split_plain
from lossbayes.data._read.text import split_text
from lossbayes.data._read.totals import find_totals
from lossbayes.data._read.values import read_values, typed_series
from lossbayes.data._read.workbook import is_workbook, read_workbook
from lossbayes.data._wording import quote

Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str]
_MAX_NOTES = 30
_LONG_TEXT = 200_000  # bytes, past which the quick way of splitting is tried


def read_table(
    source: Source,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    where: Mapping[str, object] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, ODS or Parquet file as people save it, compressed or not.

    Encoding, delimiter, decimal mark and date order come from evidence in the file. Titles,
    footnotes, empty rows and totals rows are left out. The options are needed only where a
    file can be read in two ways, and the error then names the one to give.

    Parameters
    ----------
    source : path or open file
        ``"-"`` is standard input.
    sheet : str or int, optional
        A sheet's name, or its position counted from 0. Needed if several hold numbers. For a
        zip archive of several tables, the name of a file in it.
    encoding : str, optional
        Such as ``"cp1252"`` or ``"shift_jis"``. A byte-order mark overrides it.
    delimiter : str, optional
        One character, ``"tab"``, ``"space"``, or ``"none"`` for a single column.
    decimal : {".", ","}, optional
        The decimal mark; the other one then separates thousands.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read dates such as 01/02/2024.
    where : dict, optional
        Keep only the rows with these values, such as ``{"currency": "EUR"}``. A list stands
        for any of its values.

    Returns
    -------
    pandas.DataFrame
        Columns of numbers, dates or text. Stray text among numbers is kept, and is an error
        once that column is used. ``attrs["notes"]`` lists what was skipped or assumed, and
        ``attrs["warnings"]`` repeats the notes that cast doubt on any figure from the table.

    Raises
    ------
    ValueError
        If the file is ambiguous, malformed, or over 100 MB, 2 million rows, 2,000 columns or
        20 million cells. A workbook may unpack to 500 MB. Load a larger table with pandas.

    Notes
    -----
    - The delimiter is a comma, a semicolon, a tab, a bar, runs of spaces, or the one that Excel's
      ``sep=`` line names.
    - With no header, columns are named ``column 1``, ``column 2`` and so on. A row of group names
      above the header is joined to it where names would otherwise repeat.
    - In a comma-separated or one-column file, 1.234 has a decimal point unless other numbers there
      have decimal commas. 1,234 is a whole number after a dollar, pound or yen sign, or beside
      whole numbers in a comma-separated file.
    - 1.4m and 12M may be metres or months, so they count as millions only with a currency or under
      a header such as "loss". The accounting format's ``$ -`` is 0.
    - 01.02.2024, with points, is 1 February. Two-digit years run from 1969 to 2068. A time is taken
      as written, and its zone is ignored.
    - A workbook gives the results stored with its formulas. If one was never calculated, open the
      workbook and save it again.
    - A cell's number format counts as the same text would in a CSV file. So a yen among dollars, or
      a bare 61.2 among percents, is an error once that column is used.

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
    if where is not None and not isinstance(where, Mapping):
        raise TypeError(f"where must be a dict of columns and values, got {where!r}")
    notes: list[str] = []
    try:
        grid, layout = _split(source, sheet, encoding, delimiter, decimal, notes)
        if len(notes) > _MAX_NOTES:
            notes[_MAX_NOTES:] = [f"Skipped {len(notes) - _MAX_NOTES:,} more such rows."]
        return _table(grid, layout, decimal, date_order, where or {}, notes)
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


def _split(
    source: Source,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    notes: list[str],
) -> tuple[Grid, Layout]:
    """Recognise the format by the content, and find the table's cells."""
    content = _content(source)
    if isinstance(content, bytes):
        content, sheet = unpack(content, sheet, notes)
        if is_workbook(content):
            grid = read_workbook(content, sheet, notes)
            return grid, find_table(grid, notes)
    if sheet is not None:
        raise ValueError(f"it is not a workbook, so it has no sheet {sheet!r}")
    if isinstance(content, bytes):
        if is_parquet(content):
            return Grid(noun="row"), read_parquet(content)
        if encoding or not content.isascii() or b"\0" in content:
            content = decode(content, encoding, notes)
    if len(content) > _LONG_TEXT:
        content = content if isinstance(content, bytes) else content.removeprefix("\ufeff").encode()
        if found := split_plain(content, delimiter, decimal, notes):
            return found
    grid = split_text(content if isinstance(content, str) else content.decode(), delimiter, decimal)
    return grid, find_table(grid, notes)


def _table(
    grid: Grid,
    layout: Layout,
    decimal: str | None,
    date_order: str | None,
    where: Mapping[str, object],
    notes: list[str],
) -> pd.DataFrame:
    warnings: list[str] = []
    table = read_values(layout, grid, decimal, date_order, notes)
    attrs, lines = dict(table.attrs), layout.lines
    kept = np.ones(len(table), bool)
    kept[find_totals(table, lambda row: grid.place(layout.lines[row]), notes, warnings)] = False
    if not kept.any():
        raise ValueError("it has totals but no rows of data")
    if where:
        kept[kept] = matching_rows(table[kept], where, notes)
    if not kept.all():
        table, lines = table[kept].reset_index(drop=True), lines[kept]
        # A column of a few years and many summary rows passed for text.
        for name, cells in layout.columns.items():
            if 2 * kept.sum() < len(kept) and not where and _is_text(table[name]):
                rest = Layout({name: cells[kept]}, lines)
                table[name] = read_values(rest, grid, decimal, date_order, notes)[name]
    _check_formulas(grid, lines, warnings)

    strays = {}
    table = pd.DataFrame({name: _narrowed(column) for name, column in table.items()}, copy=False)
    for name, column in table.items():
        if (row := _first_stray(column)) is not None:
            strays[name] = [column[row], grid.place(lines[row])]
            notes.append(
                f"Column {quote(name)} has text among its values, first {quote(column[row])} "
                f"on {strays[name][1]}."
            )
    table.attrs = attrs | {"notes": notes + warnings, "warnings": warnings}
    if repeats := repeated_events(table):
        table.attrs["repeats"] = repeats  # `present_value` sees only the columns that it is given
    if strays:
        table.attrs["strays"] = strays  # lets a later error point into the file
    return table.copy(deep=False)  # pandas 2 has cached the columns without these attrs


def _check_formulas(grid: Grid, lines: np.ndarray, warnings: list[str]) -> None:
    advice = "open the workbook in Excel or LibreOffice and save it again"
    if grid.uncomputed and (found := grid.uncomputed.keys() & lines.tolist()):
        cell = grid.uncomputed[min(found)]
        raise ValueError(f"cell {cell} is a formula with no stored result; {advice}")
    if grid.empty_results and (found := grid.empty_results.keys() & lines.tolist()):
        warnings.append(
            f"Cell {grid.empty_results[min(found)]} holds empty text, and is read as missing. If "
            f"it is a formula that was never calculated, {advice}."
        )


def _is_text(column: pd.Series) -> bool:
    return bool(pd.api.types.infer_dtype(column) == "string")


def _narrowed(column: pd.Series) -> pd.Series:
    """Give a column the type that its values allow, now that the totals' labels are gone."""
    if column.dtype == object and not _is_text(column):
        column = typed_series(column.to_numpy())
    if column.dtype.kind == "f":
        values = column.to_numpy()
        if (values == np.round(values)).all() and np.abs(values).max() < 2**53:
            return column.astype(np.int64)
    return column


def _first_stray(column: pd.Series) -> int | None:
    if column.dtype != object or _is_text(column):
        return None
    if not any(isinstance(value, float | dt.datetime) for value in column):
        return None
    return next((row for row, value in enumerate(column) if isinstance(value, str)), None)
