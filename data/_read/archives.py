"""Unpack a compressed file, within the limit on size."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import PurePosixPath

from lossbayes.data._read.grid import MAX_BYTES, Refusal, check_size, refusing_damage
from lossbayes.data._wording import listing, option, quote

ZIP = b"PK\x03\x04"
_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_TABLES = {".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet"}
# A workbook is a zip archive too, and has one of these.
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "content.xml"}


def unpack(
    data: bytes, sheet: str | int | None, notes: list[str]
) -> tuple[bytes, str | int | None]:
    """Return the file inside an archive, and `sheet` unless it served to choose that file."""
    with refusing_damage("it is a damaged archive or workbook, or is protected by a password"):
        for signature, opener in _STREAMS.items():
            if re.match(signature, data):
                with opener(io.BytesIO(data)) as file:  # type: ignore[operator]
                    return _limited(file.read(MAX_BYTES + 1)), sheet
        if not data.startswith(ZIP):
            return data, sheet
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if _WORKBOOK_PARTS.intersection(archive.namelist()):
                return data, sheet
            name, sheet = _choose_file(archive.namelist(), sheet)
            notes.append(f"Read {quote(name)} from the archive.")
            with archive.open(name) as file:
                return _limited(file.read(MAX_BYTES + 1)), sheet


def _limited(data: bytes) -> bytes:
    check_size(len(data), MAX_BYTES, "bytes when unpacked")
    return data


def _choose_file(names: list[str], sheet: str | int | None) -> tuple[str, str | int | None]:
    # macOS adds a hidden file for each real one.
    names = [n for n in names if not n.endswith("/") and not PurePosixPath(n).name.startswith(".")]
    if named := [name for name in names if sheet in (name, PurePosixPath(name).name)]:
        return named[0], None
    tables = [name for name in names if PurePosixPath(name).suffix.lower() in _TABLES] or names
    if not tables:
        raise Refusal("the archive is empty")
    if len(tables) > 1:
        raise Refusal(
            f"the archive holds several files ({listing(map(quote, tables))}); choose one, such "
            f"as {option('sheet', tables[0])}"
        )
    return tables[0], sheet
