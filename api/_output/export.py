"""A digest for other programs: strict JSON, and CSV files for a spreadsheet."""

from __future__ import annotations

import csv
import datetime
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest
from lossbayes._output.files import replacing
from lossbayes._output.format import explain_interval, flatten, format_interval, is_missing
from lossbayes._output.provenance import Provenance

JSON_VERSION = 1

# A spreadsheet runs such text as a formula, or turns it into a number, a date or a truth value.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NOT_KEPT_AS_TEXT = re.compile(
    r"\s*[=+\-@＝＋－＠]|[\t\r\n']"
    r"|\s*([($¥€£]?[\d.][\d\s.,:/e+\-]*[%)]?|true|false)\s*$"
    rf"|(\d+[ \-/])?{_MONTH}[ \-/]?\d+$|\d+[ \-/]{_MONTH}$",
    re.IGNORECASE,
)


def plain(value: Any) -> Any:
    """Return the nearest value that `json` can write, one level deep."""
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.generic | np.ndarray | pd.Index | pd.Series):
        return value.tolist()
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, Mapping):
        return dict(value)
    return str(value)


def render_json(digest: Digest, provenance: Provenance) -> str:
    """Return strict JSON: NaN is null, and infinities are "Infinity" and "-Infinity"."""
    tables = {}
    for table in digest.tables:
        grid = flatten(table.frame)
        names = _distinct(grid.header)
        tables[table.key] = [dict(zip(names, row, strict=True)) for row in grid.rows]
    interval = None
    if digest.interval is not None:
        interval = {
            "low": digest.interval[0],
            "high": digest.interval[1],
            "probability": INTERVAL_PROBABILITY,
            "meaning": explain_interval(digest),
        }
    document = {
        "format": JSON_VERSION,
        "title": digest.title,
        "headline": digest.headline,
        "value": digest.value,
        "basis": digest.basis or None,
        "error": digest.error,
        "mean": digest.mean,
        "capital": digest.capital,
        "unit": digest.unit or None,
        "as_of": digest.as_of or None,
        "interval": interval,
        "findings": list(digest.findings),
        "warnings": list(digest.warnings),
        "convergence": digest.convergence or None,
        "tables": tables,
        "assumptions": list(digest.assumptions),
        "settings": digest.settings,
        "source": provenance.source or None,
        "notes": list(provenance.notes),
        "versions": provenance.versions,
    }
    return json.dumps(_strict(document), indent=2, allow_nan=False)


def _distinct(names: Sequence[str]) -> list[str]:
    """Number repeated names, as when a user's cell is called "cell", so that none is lost."""
    result: list[str] = []
    for name in names:
        candidate, number = name or "name", 1
        while candidate in result:
            number += 1
            candidate = f"{name or 'name'}_{number}"
        result.append(candidate)
    return result


def _strict(value: Any) -> Any:
    if isinstance(value, float):
        if math.isinf(value):
            return "Infinity" if value > 0 else "-Infinity"
        return None if math.isnan(value) else value
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return _strict(plain(value))


def csv_paths(digest: Digest, folder: Path) -> list[Path]:
    """Return the files that `write_csv` writes: one for each table, and then the notes."""
    keys = [*(table.key for table in digest.tables), "notes"]
    return [folder / f"{key}.csv" for key in _distinct([re.sub(r"\W+", "_", k) for k in keys])]


def write_csv(digest: Digest, provenance: Provenance, folder: Path) -> list[Path]:
    """Write every table at full precision, with the warnings and assumptions beside them."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = csv_paths(digest, folder)
    for table, path in zip(digest.tables, paths[:-1], strict=True):
        grid = flatten(table.frame)
        _write_rows([grid.header, *grid.rows], path)
    notes = {
        "warning": digest.warnings,
        "finding": digest.findings,
        "assumption": digest.assumptions,
        "input": provenance.notes,
        "interval": [format_interval(digest), explain_interval(digest)],
        "convergence": [digest.convergence],
    }
    rows = [(kind, text) for kind, texts in notes.items() for text in texts if text]
    _write_rows([("kind", "text"), *rows], paths[-1])
    return paths


def _write_rows(rows: Iterable[Sequence[Any]], path: Path) -> None:
    # Without the byte-order mark, Excel reads UTF-8 in the local code page.
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        # Quoted text stays in one cell where the local separator is a semicolon, too.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_csv_cell(value) for value in row] for row in rows)


def _csv_cell(value: Any) -> Any:
    if is_missing(value):
        return ""
    if isinstance(value, int | float | datetime.date):
        return value
    text = str(value)
    return f"'{text}" if _NOT_KEPT_AS_TEXT.match(text) else text
