"""Read one sheet of a workbook into a grid of cells."""

from __future__ import annotations

import io
import warnings
import zipfile

from lossbayes.data._read.archives import ZIP
from lossbayes.data._read.excel import read_xls, read_xlsx
from lossbayes.data._read.grid import (
    MAX_UNPACKED_BYTES,
    Grid,
    Refusal,
    check_size,
    refusing_damage,
)
from lossbayes.data._read.ods import read_ods

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_DAMAGED = "it is damaged, protected by a password or not a workbook; save it as .xlsx"


def is_workbook(data: bytes) -> bool:
    """Recognise a workbook by its content, whatever the file is called."""
    return data.startswith((ZIP, _COMPOUND_FILE))


def read_workbook(data: bytes, sheet: str | int | None, notes: list[str]) -> Grid:
    """Return the given sheet, or the only one that holds numbers."""
    with warnings.catch_warnings(), refusing_damage(_DAMAGED):
        warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
        if not data.startswith(ZIP):
            return read_xls(data, sheet, notes)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            check_size(unpacked, MAX_UNPACKED_BYTES, "bytes when unpacked")
            if "content.xml" in archive.namelist():
                return read_ods(archive, sheet, notes)
            if "xl/workbook.bin" in archive.namelist():
                raise Refusal("it is a binary workbook (.xlsb); save it as .xlsx")
            return read_xlsx(data, archive, sheet, notes)
