"""The cells of a file as text, and the limits on their number."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000


class Refusal(ValueError):
    """A fault of a file that has been put into words for the user."""


@contextmanager
def refusing_damage(message: str) -> Iterator[None]:
    """Turn any failure of another library's parser into a refusal; damage can cause any."""
    try:
        yield
    except (Refusal, ImportError):
        raise
    except Exception as error:
        raise Refusal(message) from error


def check_size(count: int, limit: int, unit: str) -> None:
    """Refuse input past a limit."""
    if count > limit:
        raise Refusal(
            f"it is over the limit of {limit:,} {unit}; keep only the rows and columns you "
            "need, or load it with pandas and pass the DataFrame"
        )


@dataclass
class Grid:
    """The rows of a file that are not empty, each with its place in the file."""

    delimiter: str | None = None  # None for a worksheet, "" for a single column of text
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    after_gap: set[int] = field(default_factory=set)  # lines that follow an empty row
    uncomputed: dict[int, str] = field(default_factory=dict)  # line: a formula with no value
    empty_results: dict[int, str] = field(default_factory=dict)  # line: a formula that gave ''
    from_1904: bool = False  # the workbook counts days from 1904, not from 1900
    noun: str = "sheet row"  # what the lines of a file that is not text are called
    _cells: int = 0
    _gap: bool = False

    def add(self, line: int, cells: list[str]) -> None:
        """Append a row of trimmed cells."""
        if not any(cells):
            self._gap = True
            return
        if self._gap:
            self.after_gap.add(line)
            self._gap = False
        self.rows.append(cells)
        self.lines.append(line)
        self._cells += len(cells)
        check_size(len(cells), MAX_COLUMNS, "columns")
        check_size(len(self.rows), MAX_ROWS, "rows")
        check_size(self._cells, MAX_CELLS, "cells")

    def pad(self) -> None:
        """Give every row the width of the widest."""
        width = max(map(len, self.rows), default=0)
        check_size(width * len(self.rows), MAX_CELLS, "cells")
        for row in self.rows:
            row += [""] * (width - len(row))

    def insert_lines(self, after: int, count: int) -> None:
        """Renumber the lines, to allow for some that were passed over."""
        self.lines = [line + count * (line > after) for line in self.lines]
        self.after_gap = {line + count * (line > after) for line in self.after_gap}

    def place(self, line: int) -> str:
        """Name a line as the user's editor or spreadsheet does."""
        return f"{self.noun} {line}" if self.delimiter is None else f"line {line}"
