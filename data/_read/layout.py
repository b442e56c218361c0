"""Find the table in a grid: its header and body, without titles, units and footnotes."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._names import LOSS, RATIO, UNIT, vocabulary, words
from lossbayes.data._numbers import CURRENCY, is_missing, normalise, parse_number
from lossbayes.data._read.grid import Grid
from lossbayes.data._read.text import is_value
from lossbayes.data._wording import counted, listing, option, quote

_MAX_TITLE_ROWS = 50
_FOOTNOTE = re.compile(r"(sources?|notes?|quelle)\b|[*※]|# |出典|出所|注|\(?\d+ rows", re.I)
_YEAR = re.compile(r"(19|20)\d\d")
_CAPTION = re.compile(r"(sources?|notes?|quelle|出典|出所|注) ?[:：]", re.I)
_UNIT_WORDS = UNIT | vocabulary(
    "000 000s yyyy mm dd year years date text unit units count number ratio amount 年 件 kg"
)


@dataclass(frozen=True)
class Layout:
    """A table by column, and the line of the file that each row came from.

    A column is text, with '' for an empty cell, unless its values have been read already.
    """

    columns: dict[str, pd.Series]
    lines: NDArray[np.integer]
    positions: list[int] = field(default_factory=list)  # of the columns in the file
    marks: frozenset[str] = frozenset()  # the decimal marks of the columns already read


def find_table(grid: Grid, notes: list[str]) -> Layout:
    """Return the table in a grid, and note each row that is not part of it."""
    if not grid.rows:
        raise ValueError("it is empty")

    def skip(index: int, what: str) -> None:
        text = quote(", ".join(_filled(grid.rows[index])), 100)
        notes.append(f"Skipped {grid.place(grid.lines[index])}, {what}: {text}.")

    header, start = _find_header(grid)
    for index in range(start if header is None else header):
        skip(index, "above the table")
    if header is None:
        notes.append("There is no header, so the columns are named 'column 1', 'column 2', ...")
        names = [""] * len(grid.rows[start])
    else:
        names = _column_names(grid, header)
        if any(map(is_value, names)):
            notes.append(f"Took {grid.place(grid.lines[header])} as the header: {listing(names)}.")
        below = grid.rows[start] if start < len(grid.rows) else []
        if len(below) > 1 and _is_rule(below):
            skip(start, "a row of dashes under the header")
            start += 1
        elif _is_units(below):
            skip(start, "a row of units (values are not rescaled)")
            start += 1
        if start < len(grid.rows) and _is_tags(grid.rows[start], grid.rows[start + 1 : start + 21]):
            skip(start, "a row of tags or second names under the header")
            start += 1

    end = _find_end(grid, start)
    body = []
    for index in range(start, end):
        row = grid.rows[index]
        if header is not None and row == grid.rows[header] and not any(map(is_value, row)):
            skip(index, "the header again")
        elif row[0].startswith("# ") and not any(row[1:]):
            skip(index, "a comment")
        else:
            body.append(index)
    for index in range(end, len(grid.rows)):
        skip(index, "below the table")
    if not body:
        raise ValueError("it has a header but no rows of data")
    rows, lines = [grid.rows[i] for i in body], [grid.lines[i] for i in body]
    if gaps := sorted(grid.after_gap.intersection(lines[1:])):
        notes.append(f"Skipped empty rows above {listing(map(grid.place, gaps), 5)}.")
    _check_widths(grid, names, rows, lines, header is not None)

    columns, positions = {}, []
    for position, cells in enumerate(itertools.zip_longest(*rows, fillvalue="")):
        name = names[position] if position < len(names) else ""
        if name or any(cells):
            name = name or f"column {position + 1}"
            while name in columns:
                name += "_"
            columns[name] = pd.Series(cells, dtype=object)
            positions.append(position)
    return Layout(columns, np.array(lines), positions)


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell]


def _is_labels(row: list[str]) -> bool:
    """Tell whether a row is all text. 'NA' may name a region, but not beside a row's only label."""
    cells = _filled(row)
    if any(is_value(cell) for cell in cells):
        return False
    missing = sum(map(is_missing, cells))
    return missing == 0 or len(cells) - missing > 1 or cells[1:] == ["NA"] or cells[0] == "NA"


def _is_units(row: list[str]) -> bool:
    def is_unit(cell: str) -> bool:
        cell = normalise(cell)
        rest = re.sub(rf"{CURRENCY}|%", " ", cell)
        return bool(re.fullmatch(r"[(\[].*[)\]]", cell)) or _UNIT_WORDS.issuperset(words(rest))

    cells = [cell for cell in row if not is_missing(cell)]
    return bool(cells) and not any(map(is_value, cells)) and all(map(is_unit, cells))


def _is_tags(row: list[str], below: list[list[str]]) -> bool:
    """Recognise '#date,#value', or words over the years and every other column of numbers."""
    cells = _filled(row)
    if len(cells) > 1 and all(re.match(r"#[a-z]", cell) for cell in cells):
        return True
    under = [_filled([each[i] for each in below if i < len(each)]) for i in range(len(row))]
    numeric = [i for i, texts in enumerate(under) if 2 * sum(map(is_value, texts)) > len(texts)]
    texts = [row[i] for i in numeric]
    worded = not any(is_missing(text) or re.search(r"\d", text) for text in texts)
    # 'tbc' twice is a row of data that is not yet known.
    return numeric[:1] == [0] and len(set(texts)) > 1 and worded and _is_labels(row)


def _is_rule(row: list[str]) -> bool:
    return all(re.fullmatch(r"[-–—=_]+", cell) for cell in _filled(row))


def _is_numbered_header(row: list[str], below: list[list[str]]) -> bool:
    """Recognise a header with numbers for names: 'line,2021,2022', 'year,1,2,3' or '0,1,2'."""
    values = [cell for cell in row if is_value(cell)]
    if not below or len(set(values)) < len(values) or not all(map(str.isdecimal, values)):
        return False
    under = [[each[i] for each in below if i < len(each) and each[i]] for i in range(len(row))]
    if _YEAR.fullmatch(row[0]) and under[0] and all(map(_YEAR.fullmatch, under[0])):
        return False
    if any(
        not is_missing(cell) and not is_value(cell) and cells and all(map(is_value, cells))
        for cell, cells in zip(row, under, strict=True)
    ):
        return True
    numbers = [int(cell) for cell in values]
    if len(numbers) < 2 or {b - a for a, b in itertools.pairwise(numbers)} not in ({1}, {-1}):
        return False
    data = [c for cell, cells in zip(row, under, strict=True) if cell in values for c in cells]
    if _YEAR.fullmatch(values[0]):
        return not all(map(_YEAR.fullmatch, data))
    return numbers[0] <= 1 and sum(not cell.isdecimal() for cell in data) > len(data) / 2


def _repeats_periods(row: list[str], above: list[str]) -> bool:
    """Recognise '2021,2022,2021,2022' under a few names, each of which spans a run of periods."""
    values = [cell for cell in row if is_value(cell)]
    run = list(dict.fromkeys(values))
    if len(run) < 2 or not all(map(str.isdecimal, run)) or (runs := len(values) // len(run)) < 2:
        return False
    steps = {int(b) - int(a) for a, b in itertools.pairwise(run)}
    is_spanned = len(set(_filled(above))) <= runs + len(row) - len(values)
    return values == run * runs and steps in ({1}, {-1}) and is_spanned


def _find_header(grid: Grid) -> tuple[int | None, int]:
    """Return the index of the header, if there is one, and of the first row after it."""
    rows = grid.rows[: _MAX_TITLE_ROWS + 20]
    sizes = Counter(len(_filled(row)) for row in rows if not _is_labels(row))
    width = max(sizes, key=lambda size: (sizes[size], size), default=1)
    header: int | None = None
    first_data: int | None = None
    for index, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        cells = _filled(row)
        lone = len(cells) == 1 and width > 1 and (bool(row[0]) or width > 2)
        if lone or cells[0].endswith(":") or (cells[0].startswith("# ") and len(cells) < width):
            continue
        if _is_labels(row):
            if header is None and first_data is not None and not _starts_block(grid, index):
                fuller = len(cells) > len(_filled(rows[first_data]))
                header = index if fuller else None
            elif header is None or _is_better_header(grid, index, header):
                header = index
            continue
        if header == index - 1 and _repeats_periods(row, rows[index - 1]):
            return index, index + 1
        unheaded = header is None or len(_filled(rows[header])) < len(cells) - 1
        if unheaded and len(cells) >= width and _is_numbered_header(row, rows[index + 1 :]):
            return index, index + 1
        first_data = index if first_data is None else first_data
        # 'Exported, 2024-01-31' may stand above a header; a longer row with values is data.
        if len(cells) >= max(3, width) or is_value(cells[0]):
            break
    if header is not None:
        return header, header + 1
    return (0, 1) if first_data is None else (None, first_data)


def _starts_block(grid: Grid, index: int) -> bool:
    return grid.lines[index] in grid.after_gap


def _is_better_header(grid: Grid, index: int, earlier: int) -> bool:
    """Tell whether a later row of text is the header, rather than units or faulty data."""
    new, old = _filled(grid.rows[index]), _filled(grid.rows[earlier])
    if new == old or (index == earlier + 1 and len(old) > 1 and _is_units(grid.rows[index])):
        return False
    if len(new) != len(old):
        # A header may leave a column unnamed, but then its data follow at once.
        return len(new) > len(old) and (
            index == earlier + 1
            or _starts_block(grid, index)
            or len(old) == 2 == len(new) - 1
            or len(new) > len(old) + 1
        )
    if _starts_block(grid, index):
        # Export details may hold dates and years; other numbers are the earlier header's data.
        between = [cell for row in grid.rows[earlier:index] for cell in row]
        return not any(parse_number(c) and not _YEAR.fullmatch(c) for c in between)
    is_title = len(old) == 1 and (
        (LOSS | RATIO).issuperset(words(new[0]) or [""])
        or (len(old[0].split()) > 2 and not re.search(r"\d", new[0]))
    )
    return index == earlier + 1 and (is_title or len(set(old)) < len(set(new)))


def _column_names(grid: Grid, header: int) -> list[str]:
    """Return the header's names; a row of group names above tells equal ones apart."""
    names = [" ".join(cell.split()) for cell in grid.rows[header]]
    counts = Counter(_filled(names))
    if header and max(counts.values()) > 1 and len(_filled(grid.rows[header - 1])) > 1:
        above = grid.rows[header - 1] + [""] * len(names)
        groups: Iterator[str] = itertools.accumulate(above, lambda last, cell: cell or last)
        names = [
            f"{group} {name}".strip() if counts[name] > 1 else name
            for name, group in zip(names, groups, strict=False)
        ]
    for name, count in Counter(_filled(names)).items():
        if count > 1:
            positions = listing(i for i, other in enumerate(names, 1) if other == name)
            raise ValueError(
                f"{grid.place(grid.lines[header])}: columns {positions} are all named "
                f"{quote(name)}; give each its own name"
            )
    return names


def _find_end(grid: Grid, start: int) -> int:
    """Return the index after the last row of data."""
    rows = grid.rows
    if start >= len(rows):
        return start
    end = len(rows)
    while end > start + 1 and (
        not any(map(is_value, rows[end - 1])) or _CAPTION.match(_filled(rows[end - 1])[0])
    ):
        end -= 1
    wide = len(_filled(rows[start])) > 1
    for index in range(end, len(rows)):
        cells = _filled(rows[index])
        if is_missing(cells[0]):
            continue
        lone = all(len(_filled(row)) == 1 for row in rows[index:])
        odd_shape = wide and (len(rows[index]) == 1 or len(cells[0].split()) > 4)
        is_phrase = len(cells[0].split()) > 1 and not cells[0][0].isdigit()
        set_apart = _starts_block(grid, index) and (is_phrase or not cells[0].isascii())
        if _FOOTNOTE.match(cells[0]) or (lone and (odd_shape or set_apart)):
            return index
    return len(rows)


def _check_widths(
    grid: Grid, names: list[str], rows: list[list[str]], lines: list[int], headed: bool
) -> None:
    """Refuse rows with too few or too many fields: their values may be in the wrong columns."""
    named = max((i for i, name in enumerate(names, 1) if name), default=len(names))
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    for row, line in zip(rows, lines, strict=True):
        if len(row) in (len(names), named) or (len(row) == usual > named and not any(row[named:])):
            continue
        advice = (
            f"put quotes round any value that holds {grid.delimiter!r}"
            if len(row) > named
            else "give every row all its fields, even empty ones"
        )
        raise ValueError(
            f"line {line} has {counted(len(row), 'field')} but the "
            f"{'header' if headed else 'first row'} has {named}: "
            f"{quote((grid.delimiter or '').join(row))}; {advice}, or if {grid.delimiter!r} is "
            f"not the delimiter, give it as in {option('delimiter', ';')}"
        )
