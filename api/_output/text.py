"""A digest as text. A wide table continues below itself, so that no number is ever cut."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

from rich.cells import cell_len, chop_cells
from rich.text import Text

from lossbayes._output.digest import Digest, Table
from lossbayes._output.format import (
    Column,
    basis_line,
    capital_line,
    digits_of,
    explain_interval,
    format_headline,
    format_interval,
    format_table,
    printable,
)
from lossbayes._output.provenance import Provenance

_GAP = 2
# Prose is hard to read in longer lines, however wide the terminal.
_PROSE_WIDTH = 100
# The lines of a short answer, less a few for the files that a command wrote; and the lines of those
# that long notes on the input must leave to the first table.
_SHORT, _FIRST_TABLE = 46, 16
_MORE = "For all tables and assumptions, add --details, --report, --json or --csv."


def headline(digest: Digest) -> str:
    """Return the headline figure with its name."""
    name = printable(digest.headline)
    figure = f"{format_headline(digest)} {printable(digest.unit)}".strip()
    return name if digest.value is None else f"{name}: {figure}"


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
    prose, digits = min(width, _PROSE_WIDTH), digits_of(digest)
    lines = [*_opening(digest, prose), *_warnings(digest, prose)]
    for table in sorted(digest.tables, key=lambda table: table.detail):
        if details or not table.detail:
            lines += [Text(), *_table(table, width, digits)]
    lines += [*_findings(digest, prose), *_convergence(digest, prose)]
    lines += _bullets("Input", provenance.notes, prose)
    lines += _bullets("Assumptions", digest.assumptions, prose)
    if not details and (hidden := [table.title for table in digest.tables if table.detail]):
        more = f"In the report, CSV and JSON: {'; '.join(hidden)}."
        lines += [Text(), *_paragraph(more, prose, "dim")]
    return Text("\n").join(lines)


def render_short(digest: Digest, provenance: Provenance, width: int = 80) -> Text:
    """The headline, the warnings, the main tables and the input, in `_SHORT` lines and warnings."""
    prose, digits = min(width, _PROSE_WIDTH), digits_of(digest)
    opening, findings = _opening(digest, prose), _findings(digest, prose)
    more = [Text(), *_paragraph(_MORE, prose, "dim")]
    convergence = _convergence(digest, prose)
    room = _SHORT - sum(map(len, (opening, findings, convergence, more)))
    notes = _short_notes(provenance.notes, prose, room - _FIRST_TABLE)
    room, tables = room - len(notes), list[Text]()
    first = next((table for table in digest.tables if not table.detail), None)
    for table in digest.tables:
        if table is first or table.main:
            lines = _short_table(table, width, digits, room - len(tables))
            tables += lines if table is first or len(tables) + len(lines) <= room else []
    parts = opening, _warnings(digest, prose), tables, findings, convergence, notes, more
    return Text("\n").join(line for part in parts for line in part)


def _short_notes(notes: Sequence[str], width: int, room: int) -> list[Text]:
    for count in range(len(notes), -1, -1):
        left = [f"And {len(notes) - count} more, with --details."] * (count < len(notes))
        if len(lines := _bullets("Input", [*notes[:count], *left], width)) <= room:
            break
    return lines


def _short_table(table: Table, width: int, digits: int, room: int) -> list[Text]:
    """Where it is too long it loses its note, and then its last rows."""
    count = len(table.frame)
    for rows in count, *range(min(count, _SHORT), 0, -1):
        if len(lines := [Text(), *_table(table, width, digits)]) <= room:
            break
        note = f"The first {rows} of {count:,} rows." * (rows < count)
        table = replace(table, rows=table.frame.iloc[:rows], note=note)
    return lines


def _opening(digest: Digest, width: int) -> list[Text]:
    lines = _paragraph(
        digest.title + f" (as of {digest.as_of})" * bool(digest.as_of), width, "bold"
    )
    lines += [Text(), *_paragraph(headline(digest), width, "bold cyan")]
    beside = basis_line(digest), capital_line(digest), format_interval(digest)
    for text, style in *((text, "cyan") for text in beside), (explain_interval(digest), "dim"):
        lines += _paragraph(text, width, style) if text else []
    return lines


def _warnings(digest: Digest, width: int) -> list[Text]:
    return [x for text in digest.warnings for x in _paragraph(text, width, "yellow", "Warning: ")]


def _findings(digest: Digest, width: int) -> list[Text]:
    return _bullets("Findings", digest.findings, width)


def _convergence(digest: Digest, width: int) -> list[Text]:
    return [Text(), *_paragraph(digest.convergence, width, "")] if digest.convergence else []


def _bullets(title: str, items: Sequence[str], width: int) -> list[Text]:
    lines = [line for item in items for line in _paragraph(item, width, "", "- ")]
    return [Text(), Text(title, "bold"), *lines] if items else []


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


def _table(table: Table, width: int, digits: int) -> Iterator[Text]:
    yield from _paragraph(table.title, width, "bold")
    columns = format_table(table.shown, digits)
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

    # Use the narrowest width that needs no more blocks, so that the blocks are about equally wide.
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
