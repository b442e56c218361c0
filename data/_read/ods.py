"""Read a sheet of an OpenDocument spreadsheet.

The libraries that read this format drop each cell's percent or currency, which is evidence here.
"""

from __future__ import annotations

import datetime as dt
import itertools
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

from lossbayes.data._read.grid import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Grid, check_size
from lossbayes.data._read.sheets import cell_text, choose_sheet, currency_sign, sheet_grid

_OFFICE, _TABLE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style")
)
# A formula's error may be stored as the number 0. It is shown in the writer's language, as #DIV/0!,
# #¡VALOR! or Fehler:502.
_ERROR = re.compile(r"#\W?[^\W\d_].{0,20}|[^\W\d_]+\.? ?[:：] ?5\d\d")


@dataclass
class _Sheet:
    """Rows of text, each with the number of times that it repeats."""

    visible: bool
    runs: list[tuple[list[str], int]] = field(default_factory=list)
    uncomputed: dict[int, str] = field(default_factory=dict)
    size: int = 0

    def rows(self) -> Iterator[list[str]]:
        # A sheet ends with one empty row, repeated a million times.
        filled = max((k for k, (row, _) in enumerate(self.runs, 1) if row), default=0)
        check_size(sum(count for _, count in self.runs[:filled]), MAX_ROWS, "rows")
        check_size(sum(len(row) * count for row, count in self.runs), MAX_CELLS, "cells")
        for row, count in self.runs[:filled]:
            yield from itertools.repeat(row, count)


def read_ods(archive: zipfile.ZipFile, sheet: str | int | None, notes: list[str]) -> Grid:
    """Read an .ods file, given as an open archive."""
    sheets: dict[str, _Sheet] = {}
    hidden_styles, current, from_1904 = set(), _Sheet(False), False
    with archive.open("content.xml") as file:
        for event, element in ElementTree.iterparse(file, ("start", "end")):
            if event == "start":
                if element.tag == f"{_TABLE}table":
                    current = _Sheet(element.get(f"{_TABLE}style-name") not in hidden_styles)
                    sheets[element.get(f"{_TABLE}name", f"Sheet{len(sheets) + 1}")] = current
            elif element.tag == f"{_TABLE}table-row":
                _add_row(current, element)
                element.clear()
            elif element.tag == f"{_STYLE}style":
                if any(part.get(f"{_TABLE}display") == "false" for part in element):
                    hidden_styles.add(element.get(f"{_STYLE}name"))
            elif element.tag == f"{_TABLE}null-date":
                from_1904 = element.get(f"{_TABLE}date-value", "").startswith("1904")
    visible = {name: each.visible for name, each in sheets.items()}
    chosen = sheets[choose_sheet(visible, lambda name: sheets[name].rows(), sheet, notes)]
    grid = sheet_grid(chosen.rows())
    grid.uncomputed, grid.from_1904 = chosen.uncomputed, from_1904
    return grid


def _add_row(sheet: _Sheet, row: ElementTree.Element) -> None:
    cells: list[str] = []
    width = 0
    for cell in row:
        text, count = _text(cell), _repeats(cell, "columns")
        if cell.get(f"{_TABLE}formula") and not len(cell) and not cell.get(f"{_OFFICE}value-type"):
            text = "#N/A"
            sheet.uncomputed.setdefault(sheet.size + 1, f"{width + 1} of row {sheet.size + 1}")
        if text:
            check_size(width + count, MAX_COLUMNS, "columns")
            cells += [""] * (width - len(cells)) + [text] * count
        width += count
    sheet.runs.append((cells, _repeats(row, "rows")))
    sheet.size += sheet.runs[-1][1]


def _repeats(element: ElementTree.Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}-repeated", 1)), 1)


def _text(cell: ElementTree.Element) -> str:
    shown = "\n".join(map(_paragraph, cell.findall(f"{_TEXT}p"))).strip()
    kind = cell.get(f"{_OFFICE}value-type")
    marked = any(name.endswith("}value-type") and v == "error" for name, v in cell.attrib.items())
    if marked or _ERROR.fullmatch(shown):
        return shown or "#VALUE!"
    if kind in ("float", "percentage", "currency"):
        unit = "%" if kind == "percentage" else currency_sign(cell.get(f"{_OFFICE}currency", ""))
        return cell_text(float(cell.attrib[f"{_OFFICE}value"]), unit)
    if kind == "date":
        moment = dt.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"])
        return cell_text(moment.replace(tzinfo=None))
    if kind == "boolean":
        return str(cell.get(f"{_OFFICE}boolean-value") == "true")
    return shown or cell.get(f"{_OFFICE}string-value", "").strip()


def _paragraph(element: ElementTree.Element) -> str:
    if element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break"):
        return " "
    return (element.text or "") + "".join(_paragraph(part) + (part.tail or "") for part in element)
