"""What all kinds of workbook share: cells as text, and the choice of a sheet."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

from lossbayes.data._numbers import ANY_CURRENCY, CURRENCY, normalise, parse_number
from lossbayes.data._read.grid import MAX_ROWS, Grid, Refusal, check_size
from lossbayes.data._wording import listing, option, quote

_SAMPLE_ROWS = 200


def cell_text(value: Any, unit: str = "") -> str:
    """Write a stored value with no loss of digits, and with the % or currency that it shows."""
    if isinstance(value, dt.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    if isinstance(value, int) or (value.is_integer() and abs(value) < 1e15):
        text = str(int(value))
    else:
        # With an exponent, a number reads the same under either decimal mark.
        text = repr(value) if "e" in repr(value) or not math.isfinite(value) else f"{value!r}e0"
    if not unit or not 1e-9 < abs(value) < 1e15:
        return text
    return f"{Decimal(repr(value)).scaleb(2):f}e0%" if unit == "%" else unit + text


def as_shown(text: str) -> str:
    """Take away the exponent that `cell_text` added."""
    return re.sub(r"^(\D{0,5}[\d.]+)e0(%?)$", r"\1\2", text)


def currency_sign(symbol: str) -> str:
    """Return a currency's symbol in a form that is read back as one."""
    symbol = normalise(symbol)
    return symbol if not symbol or re.fullmatch(CURRENCY, symbol) else ANY_CURRENCY


@lru_cache(maxsize=256)
def format_unit(number_format: str) -> str:
    """Return the % or the currency that an Excel number format shows, or ''."""
    first = number_format.partition(";")[0]
    if symbol := re.search(r"\[\$([^\]-]+)", first):
        return currency_sign(symbol[1])
    first = re.sub(r"\[[^\]]*\]|[_*].", "", first)
    # A % in quotes or after a backslash is only shown; it does not multiply by 100.
    if "%" in re.sub(r'"[^"]*"|\\.', "", first):
        return "%"
    sign = re.search(CURRENCY, normalise(re.sub(r'\\(.)|"', r"\1", first)))
    return sign[0] if sign else ""


def sheet_grid(rows: Iterable[Sequence[str]]) -> Grid:
    """Collect rows of text, and pad them to one width."""
    grid = Grid()
    for line, row in enumerate(rows, 1):
        check_size(line, MAX_ROWS, "rows")
        cells = list(row)
        while cells and not cells[-1]:
            cells.pop()
        grid.add(line, cells)
    grid.pad()
    return grid


def choose_sheet(
    visible: dict[str, bool],
    rows_of: Callable[[str], Iterable[Sequence[str]]],
    sheet: str | int | None,
    notes: list[str],
) -> str:
    """Return the name of the given sheet, or of the only visible one that holds numbers."""
    names = list(visible)
    if not names:
        raise Refusal("it is damaged, or has no worksheet")
    if sheet is None:
        shown = [name for name in names if visible[name]] or names
        found = [name for name in shown if _has_numbers(rows_of(name))] or shown[:1]
        if len(found) > 1:
            raise Refusal(
                f"several sheets hold numbers ({listing(map(quote, found))}); choose one, "
                f"such as {option('sheet', found[0])}"
            )
    elif isinstance(sheet, str):
        found = [name for name in names if name.strip().casefold() == sheet.strip().casefold()]
    else:
        found = names[sheet : sheet + 1] if sheet >= 0 else []
    if not found:
        raise Refusal(f"there is no sheet {sheet!r}; it has {listing(map(quote, names))}")
    name = sheet if isinstance(sheet, str) and sheet in names else found[0]
    if len(names) > 1:
        others = listing(quote(other) for other in names if other != name)
        notes.append(f"Read the sheet {quote(name)}, and not {others}.")
    return name


def _has_numbers(rows: Iterable[Sequence[str]]) -> bool:
    """A cover sheet may hold one number, such as a year; a table holds them in several rows."""
    found = 0
    for _, row in zip(range(_SAMPLE_ROWS), rows, strict=False):
        found += any(text.startswith("=") or parse_number(text) for text in row)
        if found > 1:
            return True
    return False
