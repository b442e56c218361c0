"""Split delimited text into a grid of cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from lossbayes.data._dates import parse_date
from lossbayes.data._numbers import is_missing, parse_number
from lossbayes.data._read.grid import MAX_ROWS, Grid, check_size
from lossbayes.data._wording import option, quote

_DELIMITERS = "\t;|,"  # the least likely to be part of a value comes first
_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "none": ""}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_SAMPLE_ROWS = 60


def split_text(text: str, delimiter: str | None, decimal: str | None) -> Grid:
    """Split text by the given delimiter, the one it declares, or the one that fits it."""
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"it is neither text nor a workbook (line {line} has a null byte); "
            "save it as CSV or .xlsx"
        )
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    check_size(text.count("\n"), MAX_ROWS, "rows")
    if _is_markup(text):
        raise ValueError("it holds HTML, XML, JSON or PDF; save it as CSV or .xlsx")
    if re.match(r"\s*```", text):
        text = re.sub(r"(?m)^```.*$", "", text)
    if declared := _SEP_LINE.match(text):
        text = text[declared.end() :]
        delimiter = delimiter or declared[1]
    if delimiter is None:
        delimiter = _detect_delimiter(text, decimal)
    delimiter = _NAMED.get(delimiter.lower(), delimiter)
    if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
        raise ValueError(
            f"delimiter must be one character or one of tab, space and none, got {delimiter!r}"
        )
    grid = Grid(delimiter)
    for line, cells in _records(text, delimiter):
        grid.add(line, cells)
    return grid


def _is_markup(text: str) -> bool:
    """Recognise HTML, XML, JSON and PDF. A table may still have a tag in one of its names."""
    if re.match(r"\s*(<[?!]|<(html|table)\b|\{\s*\"|\[\s*[\[{]|%PDF)", text, re.IGNORECASE):
        return True
    lines = [line for line in text[:5000].split("\n") if line.strip()]
    tagged = sum(bool(re.match(r"\s*<(?!NA>)/?[a-zA-Z]", line)) for line in lines)
    return 2 * tagged > len(lines)


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's trimmed cells with the line on which it starts."""
    if '"' in text and delimiter != " ":  # the csv module refuses spaces after a closing quote
        text = re.sub(rf'" +(?={re.escape(delimiter or chr(0))}|\n|\Z)', '"', text)
    lines = map(str.strip, io.StringIO(text)) if delimiter == " " else io.StringIO(text)
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} cannot be split into fields ({error}); look for an unmatched quote"
        ) from None


def _sample(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Return the first rows, up to any that the delimiter cannot split."""
    rows: list[tuple[int, list[str]]] = []
    try:
        filled = (record for record in _records(text[:200_000], delimiter) if any(record[1]))
        rows.extend(itertools.islice(filled, _SAMPLE_ROWS))
    except ValueError:
        pass
    return rows


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a date."""
    return parse_number(cell) is not None or bool(parse_date(cell))


def _fit(rows: list[list[str]]) -> tuple[bool, int, int]:
    """Score a split: is there a header, how much text forms values, how many rows agree."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return False, -1, 0
    width, agreeing = widths.most_common(1)[0]
    headed = agreeing > len(rows) / 4 and any(
        len(row) > 1 and len(row) >= width - 1 and not all(is_value(c) or not c for c in row)
        for row in rows
    )
    return headed, sum(len(cell) for row in rows for cell in row if is_value(cell)), agreeing


def _detect_delimiter(text: str, decimal: str | None) -> str:
    fits = {each: _fit([row for _, row in _sample(text, each)]) for each in _DELIMITERS}
    best = max(fits, key=fits.__getitem__)
    if fits[best][1] < 0:
        return _other_delimiter(text)
    return "" if best == "," and _is_one_column(text, decimal) else best


def _other_delimiter(text: str) -> str:
    """Choose for text that no usual delimiter splits."""
    for each in _DELIMITERS:
        # Quotes round a delimiter, or a broken quote that hides the rows, still show it.
        if re.search(rf'{re.escape(each)}"|^"[^"\n]*{re.escape(each)}', text[:2000], re.MULTILINE):
            return each
    rows = _sample(text, " ")
    if len(rows) < 2 or len({len(row) for _, row in rows}) > 1 or len(rows[0][1]) == 1:
        return ""
    if not all(is_value(cell) or is_missing(cell) for _, row in rows[1:] for cell in row[1:]):
        return ""
    if all(parse_number(" ".join(row)) for _, row in rows[1:]):
        raise _one_or_several(rows[1][0], " ".join(rows[1][1]), "space")
    return " "


def _one_or_several(line: int, text: str, delimiter: str) -> ValueError:
    return ValueError(
        f"line {line}: {quote(text)} may be one number or several; give "
        f"{option('delimiter', 'none')} for one column or {option('delimiter', delimiter)} for "
        "several"
    )


def _is_one_column(text: str, decimal: str | None) -> bool:
    """Tell whether the commas lie inside numbers, as in a column of 0,528 or 1,234."""
    lines = [(line, row[0]) for line, row in _sample(text, "")]
    first = next((i for i, (_, cell) in enumerate(lines) if parse_number(cell)), None)
    if first is None:
        return False
    body = [(line, cell) for line, cell in lines[first:] if not is_missing(cell)]
    with_commas = [(line, cell) for line, cell in body if "," in cell]
    header = lines[first - 1][1] if first else None
    if header is not None and "," not in header:
        return 2 * sum(parse_number(cell) is not None for _, cell in body) > len(body)
    if not all(parse_number(cell) for _, cell in body):
        return False
    if header is not None and "," in header.replace(", ", ""):
        return False
    if not with_commas or decimal == ",":
        return True
    raise _one_or_several(*with_commas[0], ",")
