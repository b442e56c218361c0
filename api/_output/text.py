"""A digest as text. A wide table continues below itself, so that no number is ever cut."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import zip_longest

from rich.cells import cell_len, chop_cells
from rich.text import Text

from lossbayes._output.digest import Digest, Table
from lossbayes._output.format import (
    Column,
    basis_line,
    explain_interval,
    format_interval,
    format_table,
    format_value,
    printable,
)
from lossbayes._output.provenance import Provenance

_GAP = 2
# Prose is hard to read in longer lines, however wide the terminal.
_PROSE_WIDTH = 100


def headline(digest: Digest) -> str:
    """Return the headline figure with its name."""
    name = printable(digest.headline)
    return name if digest.value is None else f"{name}: {format_value(digest.value)}"


def one_line(digest: Digest) -> str:
    """Return the headline figure with its interval and its number of warnings."""
    count = len(digest.warnings)
    warnings = f"{count} warning{'s' * (count > 1)}" if count else ""
    beside = "; ".join(filter(None, [format_interval(digest), warnings]))
    line = headline(digest) + (f" ({beside})" if beside else "")
    return f"{line}. {printable(digest.convergence)}" if digest.convergence else line


def render_text(
    digest: Digest, provenance: Provenance, width: int = 80, details: bool = False
) -> Text:
    """Lay out a digest, with its long tables only if `details`. Nothing is read as markup."""
    prose = min(width, _PROSE_WIDTH)
    lines = _paragraph(digest.title, prose, "bold")
    lines += [Text(), *_paragraph(headline(digest), prose, "bold cyan")]
    beside = (basis_line(digest), "cyan"), (format_interval(digest), "cyan")
    for text, style in *beside, (explain_interval(digest), "dim"):
        if text:
            lines += _paragraph(text, prose, style)
    for warning in digest.warnings:
        lines += _paragraph(warning, prose, "yellow", "Warning: ")
    for table in sorted(digest.tables, key=lambda table: table.detail):
        if details or not table.detail:
            lines += [Text(), *_table(table, width)]
    if digest.convergence:
        lines += [Text(), *_paragraph(digest.convergence, prose, "")]
    for title, items in ("Input", provenance.notes), ("Assumptions", digest.assumptions):
        if items:
            lines += [Text(), Text(title, "bold")]
            for item in items:
                lines += _paragraph(item, prose, "", "- ")
    if not details and (hidden := [table.title for table in digest.tables if table.detail]):
        more = f"With --details, and in the report, CSV and JSON: {'; '.join(hidden)}."
        lines += [Text(), *_paragraph(more, prose, "dim")]
    return Text("\n").join(lines)


def _paragraph(text: str, width: int, style: str, lead: str = "") -> list[Text]:
    lines = _wrap(printable(text), max(width - len(lead), 20))
    return [Text((" " * len(lead) if i else lead) + line, style) for i, line in enumerate(lines)]


def _wrap(text: str, width: int) -> list[str]:
    """Wrap at spaces, by width on screen: Japanese characters take two places."""
    if cell_len(text) <= width:
        return [text]
    lines: list[str] = []
    for word in text.split():
        if lines and cell_len(lines[-1]) + 1 + cell_len(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines += chop_cells(word, width)
    return lines or [""]


def _table(table: Table, width: int) -> Iterator[Text]:
    yield from _paragraph(table.title, width, "bold")
    columns = format_table(table.shown)
    if table.frame.empty:
        yield Text("(none)", "dim")
    else:
        for number, block in enumerate(_blocks(columns, width)):
            if number:
                yield Text()
            yield from _block(block)
    if table.note:
        yield from _paragraph(table.note, min(width, _PROSE_WIDTH), "dim")


def _blocks(columns: Sequence[Column], width: int) -> list[list[tuple[Column, int]]]:
    """Share the columns among blocks that fit, each starting with the labels of the rows."""
    for wrapped in (False, True):
        sized = [(column, _width(column, width, wrapped)) for column in columns]
        if _span(sized) <= width:
            return [sized]
    count = max(1, sum(column.is_label for column in columns))
    labels, rest = sized[:count], sized[count:]

    def fill(room: int) -> list[list[tuple[Column, int]]]:
        blocks = [[*labels, *rest[:1]]]
        for item in rest[1:]:
            if _span([*blocks[-1], item]) > room:
                blocks.append([*labels])
            blocks[-1].append(item)
        return blocks

    # The least room that needs no further block evens them out.
    fewest = len(fill(width))
    return next(blocks for room in range(width + 1) if len(blocks := fill(room)) == fewest)


def _span(sized: Sequence[tuple[Column, int]]) -> int:
    return sum(size + _GAP for _, size in sized) - _GAP


def _width(column: Column, width: int, wrapped: bool) -> int:
    """Return a column's width. Where `wrapped`, its name and its text may take several lines."""
    cells = max(map(cell_len, column.cells))
    if not wrapped:
        return max(cells, cell_len(column.name), 1)
    limit = max(width * 2 // 5, 24)
    name = min(max(map(cell_len, column.name.split()), default=1), limit)
    return max(cells if column.numeric else min(cells, limit), name, 2)


def _block(block: Sequence[tuple[Column, int]]) -> Iterator[Text]:
    def line(cells: Sequence[str], style: str = "") -> Text:
        padded = []
        for cell, (column, size) in zip(cells, block, strict=True):
            padding = " " * (size - cell_len(cell))
            padded.append(padding + cell if column.numeric else cell + padding)
        return Text((" " * _GAP).join(padded).rstrip(), style)

    names = [_wrap(column.name, size)[::-1] for column, size in block]
    for cells in reversed(list(zip_longest(*names, fillvalue=""))):
        yield line(cells, "cyan")
    yield line(["-" * size for _, size in block], "dim")
    for row in range(len(block[0][0].cells)):
        wrapped = [_wrap(column.cells[row], size) for column, size in block]
        for cells in zip_longest(*wrapped, fillvalue=""):
            yield line(cells)
