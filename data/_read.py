"""Read a table from a text file, a workbook or standard input."""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd


def read_table(
    source: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a table; ``"-"`` is standard input."""
    if str(source).lower().endswith(".xlsx"):
        table = pd.read_excel(source, sheet_name=sheet or 0)
    else:
        table = pd.read_csv(
            sys.stdin if source == "-" else source,
            sep=delimiter,
            engine="python",
            encoding=encoding,
            decimal=decimal or ".",
        )
    table.attrs["notes"] = []
    return table
