"""Read one sheet of an Excel workbook into a grid of cells."""

from __future__ import annotations

import datetime as dt
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

from lossbayes.data._numbers import parse_number
from lossbayes.data._read.grid import MAX_ROWS, MAX_UNPACKED_BYTES, Grid, check_size
from lossbayes.data._wording import listing, option, quote

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DAMAGED = "it is damaged, protected by a password or not an Excel workbook; save it as .xlsx"
_SAMPLE_ROWS = 200


def is_workbook(data: bytes) -> bool:
    """Recognise a workbook by its content, whatever the file is called."""
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_workbook(data: bytes, sheet: str | int | None, notes: list[str]) -> Grid:
    """Return the given sheet, or the only one that holds numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
        try:
            grid = (_read_xlsx if data.startswith(_ZIP) else _read_xls)(data, sheet, notes)
        except (zipfile.BadZipFile, zlib.error, LookupError, SyntaxError, EOFError, OSError):
            raise ValueError(_DAMAGED) from None
    width = max(map(len, grid.rows), default=0)
    for row in grid.rows:
        row += [""] * (width - len(row))
    return grid


def _text(value: Any) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        # With an exponent, a number reads the same under either decimal mark.
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    if isinstance(value, dt.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()


def _grid(rows: Iterable[Sequence[Any]]) -> Grid:
    grid = Grid()
    for line, row in enumerate(rows, 1):
        check_size(line, MAX_ROWS, "rows")
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        grid.add(line, cells)
    return grid


def _choose_sheet(
    visible: dict[str, bool],
    rows_of: Callable[[str], Iterable[Sequence[Any]]],
    sheet: str | int | None,
    notes: list[str],
) -> str:
    names = list(visible)
    if sheet is None:
        shown = [name for name in names if visible[name]] or names
        found = [name for name in shown if _has_numbers(rows_of(name))] or shown[:1]
        if len(found) > 1:
            raise ValueError(
                f"several sheets hold numbers ({listing(map(quote, found))}); choose one, "
                f"such as {option('sheet', found[0])}"
            )
    elif isinstance(sheet, str):
        found = [name for name in names if name.strip().casefold() == sheet.strip().casefold()]
    else:
        found = names[sheet : sheet + 1] if sheet >= 0 else []
    if not found:
        raise ValueError(f"there is no sheet {sheet!r}; it has {listing(map(quote, names))}")
    name = sheet if isinstance(sheet, str) and sheet in names else found[0]
    if len(names) > 1:
        others = listing(quote(other) for other in names if other != name)
        notes.append(f"Read the sheet {quote(name)}, and not {others}.")
    return name


def _has_numbers(rows: Iterable[Sequence[Any]]) -> bool:
    """A cover sheet may hold one number, such as a year; a table holds them in several rows."""
    found = 0
    for _, row in zip(range(_SAMPLE_ROWS), rows, strict=False):
        found += any(text.startswith("=") or parse_number(text) for text in map(_text, row))
        if found > 1:
            return True
    return False


def _read_xlsx(data: bytes, sheet: str | int | None, notes: list[str]) -> Grid:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_size(unpacked, MAX_UNPACKED_BYTES, "bytes when unpacked")
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))

    def rows_of(book: Any, name: str, values_only: bool = True) -> Any:
        book[name].reset_dimensions()  # some programs record a wrong size, which would cut rows
        return book[name].iter_rows(values_only=values_only)

    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as book:
        visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
        name = _choose_sheet(visible, lambda name: rows_of(book, name), sheet, notes)
        formulas: dict[tuple[int, int], str] = {}
        grid = _grid(_note_formulas(rows_of(book, name, False), formulas))
    if formulas:
        with closing(
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        ) as book:
            grid = _with_results(rows_of(book, name, False), formulas, stale)
    return grid


def _note_formulas(
    rows: Iterable[Sequence[Any]], formulas: dict[tuple[int, int], str]
) -> Iterator[list[Any]]:
    for row in rows:
        formulas.update({(c.row, c.column): c.coordinate for c in row if c.data_type == "f"})
        yield [cell.value for cell in row]


def _with_results(
    rows: Iterable[Sequence[Any]], formulas: dict[tuple[int, int], str], stale: bool
) -> Grid:
    """Read the results stored with formulas, and mark the formulas that have none."""
    values = [
        ["" if cell.value is None and cell.data_type == "str" else cell.value for cell in row]
        for row in rows
    ]
    results = {(row, column): values[row - 1][column - 1] for row, column in formulas}
    # Some programs that cannot calculate store 0 for every formula.
    placeholders = stale and not any(results.values())
    uncomputed: dict[int, str] = {}
    for (row, column), result in results.items():
        if result is None or (placeholders and result == 0):
            values[row - 1][column - 1] = "#N/A"
            uncomputed.setdefault(row, formulas[row, column])
    grid = _grid(values)
    grid.uncomputed = uncomputed
    return grid


def _read_xls(data: bytes, sheet: str | int | None, notes: list[str]) -> Grid:
    import struct

    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error):
        raise ValueError(_DAMAGED) from None

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows_of(name: str) -> Iterator[list[Any]]:
        return ([value_of(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())

    visible = {each.name: each.visibility == 0 for each in book.sheets()}
    return _grid(rows_of(_choose_sheet(visible, rows_of, sheet, notes)))
