"""Read a sheet of an Excel workbook, old (.xls) or new (.xlsx)."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

from lossbayes.data._read.grid import Grid
from lossbayes.data._read.sheets import cell_text, choose_sheet, format_unit, sheet_grid

# Built-in date formats of East Asian and Thai Excel, which openpyxl takes for plain numbers.
_ASIAN_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}
_LAST_DAY = 2_958_465  # 31 December 9999
# "Strict Open XML" differs from the usual form, for our purposes, only in these names.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")


def read_xlsx(
    data: bytes, archive: zipfile.ZipFile, sheet: str | int | None, notes: list[str]
) -> Grid:
    """Read an .xlsx file, given also as an open archive."""
    import openpyxl

    parts = [name for name in archive.namelist() if re.search(r"workbook[^/]*\.xml$", name)]
    settings = b"".join(map(archive.read, parts))
    stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    if _STRICT.search(settings):
        data = _from_strict(archive)

    def opened(**options: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, **options))

    def cells_of(book: Any, name: str) -> Any:
        book[name].reset_dimensions()  # some programs record a wrong size, which would cut rows
        return book[name].iter_rows()

    formulas: dict[tuple[int, int], str] = {}
    with opened() as book:
        epoch = book.epoch
        visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
        name = choose_sheet(visible, lambda n: _texts(cells_of(book, n), epoch, {}), sheet, notes)
        grid = sheet_grid(_texts(cells_of(book, name), epoch, formulas))
    if formulas:
        with opened(data_only=True) as book:
            grid = _with_results(cells_of(book, name), epoch, formulas, stale)
    grid.from_1904 = epoch.year == 1904
    return grid


def _from_strict(archive: zipfile.ZipFile) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as target:
        for name in archive.namelist():
            usual = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name))
            target.writestr(name, usual)
    return file.getvalue()


def _xlsx_text(cell: Any, epoch: Any) -> str:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return cell_text(value)
    try:
        number_format, code = cell.number_format, cell.style_array.numFmtId
    except IndexError:  # the workbook has no such style
        return cell_text(value)
    if code in _ASIAN_DATES and number_format == "General" and 1 <= value <= _LAST_DAY:
        from openpyxl.utils.datetime import from_excel

        return cell_text(from_excel(value, epoch))
    return cell_text(value, format_unit(number_format or ""))


def _texts(
    rows: Iterable[Sequence[Any]], epoch: Any, formulas: dict[tuple[int, int], str]
) -> Iterator[list[str]]:
    """Yield each row as text, and record where its formulas are."""
    for row in rows:
        formulas.update({(c.row, c.column): c.coordinate for c in row if c.data_type == "f"})
        yield [_xlsx_text(cell, epoch) for cell in row]


def _with_results(
    rows: Iterable[Sequence[Any]], epoch: Any, formulas: dict[tuple[int, int], str], stale: bool
) -> Grid:
    """Read the results stored with formulas, and mark the formulas that have none."""
    texts = [
        [None if c.value is None and c.data_type != "str" else _xlsx_text(c, epoch) for c in row]
        for row in rows
    ]
    results = {(row, column): texts[row - 1][column - 1] for row, column in formulas}
    # Some programs that cannot calculate store 0 for every formula.
    placeholders = stale and set(results.values()) <= {None, "", "0"}
    uncomputed: dict[int, str] = {}
    for (row, column), result in results.items():
        if result is None or (placeholders and result == "0"):
            texts[row - 1][column - 1] = "#N/A"
            uncomputed.setdefault(row, formulas[row, column])
    grid = sheet_grid([text or "" for text in row] for row in texts)
    grid.uncomputed = uncomputed
    return grid


def read_xls(data: bytes, sheet: str | int | None, notes: list[str]) -> Grid:
    """Read an Excel 97 file."""
    import xlrd.compdoc

    _check_sectors(xlrd.compdoc.CompDoc(data, logfile=io.StringIO()))
    book = xlrd.open_workbook(
        file_contents=data, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
    )

    def text_of(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            if not 0 <= cell.value <= _LAST_DAY - 1462:
                return "#VALUE!"
            return cell_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype != xlrd.XL_CELL_NUMBER:
            return cell_text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return cell_text(cell.value, format_unit(getattr(style, "format_str", None) or ""))

    def rows_of(name: str) -> Iterator[list[str]]:
        return ([text_of(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())

    visible = {each.name: each.visibility == 0 for each in book.sheets()}
    name = choose_sheet(visible, rows_of, sheet, notes)
    grid = sheet_grid(rows_of(name))
    grid.from_1904 = book.datemode == 1
    # This format stores empty text for a formula that was never calculated.
    rows = list(book.sheet_by_name(name).get_rows())
    numeric = {k for row in rows for k, c in enumerate(row) if c.ctype == xlrd.XL_CELL_NUMBER}
    for line, row in enumerate(rows, 1):
        for k, cell in enumerate(row):
            if k in numeric and cell.ctype == xlrd.XL_CELL_TEXT and cell.value == "":
                grid.empty_results.setdefault(line, f"{xlrd.colname(k)}{line}")
    return grid


def _check_sectors(document: Any) -> None:
    """Stop at a chain of short sectors that loops, which xlrd would follow for ever."""
    for entry in document.dirlist:
        if entry.etype == 2 and entry.tot_size < document.min_size_std_stream:
            sector, seen = entry.first_SID, set()
            while 0 <= sector < len(document.SSAT):
                if sector in seen:
                    raise ValueError("the sectors loop")
                seen.add(sector)
                sector = document.SSAT[sector]
