"""Find the rows of a table that sum up its other rows: totals, averages and the like.

A row goes in silence only if its values prove what it is, or if its label, such as Total, stands
where a year or a number belongs. Any other verdict that could be wrong comes with a warning.
"""

from __future__ import annotations

import datetime as dt
import re
from collections import Counter
from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._names import IDENTIFIER, PERIOD, TOTAL, ends_in, mentions
from lossbayes.data._numbers import normalise
from lossbayes.data._periods import first_period_column
from lossbayes.data._wording import listing, quote
from lossbayes.numerics._types import Floats

_WORDS = [*sorted(TOTAL), "sub-total", "average", "avg", "mean", "median", "overall", "平均"]
_WORD = "|".join(_WORDS)
_BARE_LABEL = re.compile(
    rf"\W*(?:(?:grand |weighted |総)?(?:{_WORD})(?: général| general)?|all(?: years)?|合 +計|計"
    r"|gesamtsumme|gesamtergebnis|insgesamt)\W*"
)
_LABEL = re.compile(rf"\W*(?:{_WORD})\b.*|.*\b(?:{_WORD})\W*|.*計")
# Every label holds one of these, and looking for them is far quicker than matching.
_HINTS = [w for w in (*_WORDS, "all", "計") if not any(v != w and v in w for v in _WORDS)]
_ROUNDING = 1e-3
_MOST_SUMMARY_ROWS = 12
_MOST_WORK = 20_000_000  # rows compared, over all labels


class _Match(Enum):
    """How a value relates to the values above it."""

    SUM = auto()
    MEAN = auto()  # plain, or weighted by another column
    DEVIATION = auto()
    OTHER = auto()  # the median, an extreme or the count, which any row may equal by chance
    INSIDE = auto()  # no statistic, but within their range
    BELOW = auto()
    ABOVE = auto()


_STRONG = {_Match.SUM, _Match.MEAN, _Match.DEVIATION}


class _Label(NamedTuple):
    column: int
    text: str
    bare: bool  # 'Total', as against 'Total loss'


class _Rows:
    """A table's rows, with its columns sorted into measures and those that name a row."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table, self.size = table, len(table)
        self.period = first_period_column(table)

    @cached_property
    def _numeric(self) -> dict[str, Floats]:
        columns = ((str(name), _floats(column)) for name, column in self.table.items())
        return {name: values for name, values in columns if values is not None}

    @cached_property
    def keys(self) -> list[str]:
        """The numeric columns that hold periods or identifiers."""
        keys = [
            name
            for name, values in self._numeric.items()
            if (self.period and name == self.period[0]) or _is_key(name, values)
        ]
        return keys if len(keys) < len(self._numeric) else []

    @cached_property
    def numbers(self) -> Floats:
        """The measures, as rows x columns."""
        columns = [values for name, values in self._numeric.items() if name not in self.keys]
        return np.column_stack(columns) if columns else np.empty((self.size, 0))

    @cached_property
    def dated(self) -> NDArray[np.bool_]:
        dated = np.zeros(self.size, bool)
        for _, column in self.table.items():
            if column.dtype.kind == "M":
                dated |= column.notna().to_numpy()
            elif column.dtype == object:
                dated |= np.array([isinstance(value, dt.datetime) for value in column])
        return dated

    def has_key(self, row: int) -> bool:
        return any(np.isfinite(self._numeric[name][row]) for name in self.keys)

    def texts(self, row: int) -> list[str]:
        return [value for value in self.table.iloc[row] if isinstance(value, str)]


class _Verdicts:
    """The rows to leave out, each with its label, and those that are in doubt."""

    def __init__(self) -> None:
        self.totals: dict[int, str] = {}
        self.unproven: list[int] = []  # left out, though the values do not prove it
        self.doubtful: dict[int, str] = {}  # kept, and why it may be a total


def names_a_total(text: str) -> bool:
    """Tell 'Total' and 'Grand total' from 'Total Insurance Ltd'."""
    return bool(_BARE_LABEL.fullmatch(normalise(text).casefold()))


def find_totals(
    table: pd.DataFrame, place: Callable[[int], str], notes: list[str], warnings: list[str]
) -> list[int]:
    """Return the positions of the rows that sum up others."""
    rows, verdicts = _Rows(table), _Verdicts()
    labels = dict(sorted(_labels(table)))
    _judge_last_rows(rows, labels, verdicts)
    if labels:
        _judge_labelled(rows, labels, verdicts)
    totals = dict(sorted(verdicts.totals.items()))

    def named(chosen: dict[int, str], most: int) -> str:
        return listing((f"{place(row)} ({label})" for row, label in chosen.items()), most)

    if totals:
        notes.append(f"Left out as totals: {named(totals, 5)}.")
    if unproven := {row: totals[row] for row in verdicts.unproven if row in totals}:
        warnings.append(
            f"Left out {named(unproven, 3)} for its label, though its values are not the sum or "
            "mean of the other rows. If it is data, give it another label."
        )
    if kept := {row: why for row, why in verdicts.doubtful.items() if row not in totals}:
        warnings.append(f"Kept {named(kept, 3)} as data. Remove any row that is a total.")
    return list(totals)


def _judge_last_rows(rows: _Rows, labels: dict[int, _Label], verdicts: _Verdicts) -> None:
    """Look for summaries at the foot of the table by their values, whatever they are called."""
    count = 0
    while count < min(_MOST_SUMMARY_ROWS, rows.size - 2) and _may_sum_up(
        rows, rows.size - 1 - count
    ):
        count += 1
    for start in range(rows.size - count, rows.size):
        last = range(start, rows.size)
        if rows.period is None and (start in labels or (len(last) > 1 and rows.size > 100_000)):
            continue
        above = np.delete(
            rows.numbers[:start], [r for r in labels if r < start and labels[r].bare], 0
        )
        if len(above) < 2:
            continue
        matches = [_compare(rows.numbers[row], above) for row in last]
        if rows.period is not None:
            # These rows have no period, so one telling value is enough.
            proven = [bool(_STRONG.intersection(each)) for each in matches]
            if any(proven):
                for row, each, strong in zip(last, matches, proven, strict=True):
                    if strong or (each and set(each) == {_Match.OTHER}):
                        verdicts.totals[row] = _describe(rows, row)
                return
        elif all(each and set(each) <= {*_STRONG, _Match.OTHER} for each in matches):
            chance = np.prod(
                [_chance(rows.numbers[r], above, m) for r, m in zip(last, matches, strict=True)]
            )
            if chance < 1.01e-4:
                verdicts.totals |= {row: _describe(rows, row) for row in last}
                return
            if set(matches[0]) == {_Match.SUM} or (chance < 0.02 and rows.texts(start)):
                verdicts.doubtful[start] = "it equals the sum or mean of the rows above"
        elif len(last) == 1 and _Match.SUM in matches[0] and _lacks_name(rows, start):
            verdicts.totals[start] = _describe(rows, start)


def _may_sum_up(rows: _Rows, row: int) -> bool:
    """Tell whether a row lacks what the other rows have: a period, or a label that recurs."""
    table = rows.table
    if rows.period is not None:
        name, strays = rows.period
        if not strays[row] and pd.notna(table[name].iloc[row]):
            return False
    elif not rows.texts(row):
        return row == rows.size - 1 and not rows.has_key(row)
    return all(
        (column == column.iloc[row]).sum() == 1
        for _, column in table.items()
        if isinstance(column.iloc[row], str)
    )


def _lacks_name(rows: _Rows, row: int) -> bool:
    first = rows.table.iloc[:, 0]
    return bool(pd.isna(first.iloc[row]) and first.iloc[:row].notna().all())


def _describe(rows: _Rows, row: int) -> str:
    texts = rows.texts(row)
    return quote(texts[0]) if texts else "the sum of the rows above"


def _judge_labelled(rows: _Rows, labels: dict[int, _Label], verdicts: _Verdicts) -> None:
    """Weigh each row that has a word like 'total', which may also be part of a name."""
    labels = {row: label for row, label in labels.items() if label.bare or not rows.dated[row]}
    uses = Counter(label.text for label in labels.values())
    is_data = np.ones(rows.size, bool)
    is_data[list(verdicts.totals)] = False
    for text in [text for text, count in uses.items() if count > 1][:20]:
        own = [row for row, label in labels.items() if label.text == text]
        rest = np.delete(rows.numbers, [*labels, *verdicts.totals], axis=0)
        if len(rest) and _Match.SUM in _compare(np.nansum(rows.numbers[own], axis=0), rest):
            verdicts.totals |= dict.fromkeys(own, quote(text))
    proven = set(verdicts.totals)
    among_values = {
        position: _is_among_values(rows.table.iloc[:, position], len(labels))
        for position in {label.column for label in labels.values()}
    }
    foot = rows.size
    while foot - 1 in labels or foot - 1 in proven:
        foot -= 1

    since, reach = 0, _MOST_WORK // max(len(labels), 1)
    for row, label in labels.items():
        if row not in proven:
            blocks = [slice(since, row)] if row - since > (0 if since else 1) else []
            blocks += [slice(0, row)] if since else [slice(1, foot)] if row == 0 else []
            options = (
                _compare(rows.numbers[row], rows.numbers[block][is_data[block]])
                for block in blocks
                if (block.stop - block.start <= reach or row >= foot) and is_data[block].any()
            )
            matches = max(options, key=lambda m: sum(map(_STRONG.__contains__, m)), default=[])
            if among_values[label.column] and rows.table.iloc[row, : label.column].isna().all():
                verdicts.totals[row] = quote(label.text)
            elif label.bare:
                alone = uses[label.text] == 1
                _judge_bare(rows, row, label, matches, alone, row == 0 or row >= foot, verdicts)
            else:
                _judge_phrase(rows, row, label, matches, row >= foot or len(labels) > 1, verdicts)
        if row in verdicts.totals:
            is_data[row], since = False, row + 1

    # A label that recurs, such as Total beside Partial, may add up here and there by chance.
    left_out = Counter(labels[row].text for row in verdicts.totals if row in labels)
    for row, label in labels.items():
        if 2 * left_out[label.text] < uses[label.text] and row in verdicts.totals:
            del verdicts.totals[row]
            verdicts.doubtful[row] = f"{quote(label.text)}, and the sum of the rows above"


def _judge_bare(
    rows: _Rows,
    row: int,
    label: _Label,
    matches: list[_Match],
    alone: bool,
    at_edge: bool,
    verdicts: _Verdicts,
) -> None:
    if _Match.SUM in matches or (alone and _STRONG.intersection(matches)):
        verdicts.totals[row] = quote(label.text)
    elif alone and at_edge and not rows.dated[row]:
        verdicts.totals[row] = quote(label.text)
        if np.isfinite(rows.numbers[row]).any() and set(matches) != {_Match.OTHER}:
            verdicts.unproven.append(row)
    elif alone and not rows.dated[row]:
        verdicts.doubtful[row] = f"{quote(label.text)}, but not the sum of the rows above"


def _judge_phrase(
    rows: _Rows, row: int, label: _Label, matches: list[_Match], expected: bool, verdicts: _Verdicts
) -> None:
    """Judge a label such as 'Motor total'. `expected` says that a total could stand there."""
    # A hazard called 'Total loss' may cost the sum of the others, but it is rarer than any.
    if not _STRONG.intersection(matches) or _Match.BELOW in matches:
        return
    whole, adds_up = set(matches) <= _STRONG, _Match.SUM in matches
    fits = expected and not rows.has_key(row)
    if whole and (fits or (adds_up and (expected or mentions(label.text, TOTAL)))):
        verdicts.totals[row] = quote(label.text)
    elif adds_up and fits and _Match.ABOVE not in matches:
        verdicts.totals[row] = quote(label.text)
        verdicts.unproven.append(row)
    else:
        verdicts.doubtful[row] = f"{quote(label.text)}, in part the sum or mean of the rows above"


def _labels(table: pd.DataFrame) -> Iterator[tuple[int, _Label]]:
    """Yield each row that has a word like 'total'."""
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind != "O":
            continue
        bare = {}
        for text in _hinted(column):
            plain = normalise(text).casefold()
            if len(text) < 80 and (_BARE_LABEL.fullmatch(plain) or _LABEL.fullmatch(plain)):
                bare[text] = bool(_BARE_LABEL.fullmatch(plain))
        if bare:
            found = np.flatnonzero(column.isin(list(bare)))
            for row, text in zip(found.tolist(), column.iloc[found], strict=True):
                yield row, _Label(position, text, bare[text])


def _hinted(column: pd.Series) -> set[str]:
    """Return the texts that may be labels, and few others."""
    found: set[str] = set()
    values = pd.Series(column.unique()) if column.iloc[:1000].nunique() < 500 else column
    if getattr(values.dtype, "storage", None) == "pyarrow":
        values = values[values.str.contains("|".join([*_HINTS, "[^ -~]"]), case=False, na=False)]
    for start in range(0, len(values), 10_000):
        texts = [v for v in values.iloc[start : start + 10_000].tolist() if type(v) is str]
        joined = normalise("\n".join(texts)).casefold()
        if any(hint in joined for hint in _HINTS):
            found.update(texts)
    return found


def _is_among_values(column: pd.Series, labels: int) -> bool:
    """Tell whether a column holds numbers or dates, but for the labels of totals."""
    if column.dtype != object:
        return False
    texts = sum(isinstance(value, str) for value in column)
    return (
        texts <= labels + _MOST_SUMMARY_ROWS * (2 * texts < column.count())
        and texts < column.count()
    )


def _floats(column: pd.Series) -> Floats | None:
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float)
    elif column.dtype == object:
        values = np.array([value if isinstance(value, float) else np.nan for value in column])
    else:
        return None
    usable = np.abs(values) < 1e100
    return np.where(usable, values, np.nan) if usable.any() else None


def _is_key(name: str, values: Floats) -> bool:
    values = values[np.isfinite(values)]
    if (values % 1 != 0).any():
        return False
    return ends_in(name, IDENTIFIER | PERIOD) or (
        len(values) > 2 and bool((np.diff(values) == 1).all())
    )


def _last_digit(value: float, others: Floats) -> float:
    """Return the size of the last digit that a column shows."""
    shown = np.append(others[:50], value)
    return 10.0 ** -next((k for k in range(9) if (np.round(shown, k) == shown).all()), 9)


def _compare(row: Floats, above: Floats) -> list[_Match]:
    """Say how each value of a row relates to its column, but for blanks and zeros under zeros."""
    matches = []
    for position, value in enumerate(row):
        known = np.isfinite(above[:, position])
        others = above[known, position]
        if not np.isfinite(value) or not others.size or not (value or others.any()):
            continue
        slack = min(0.6 * _last_digit(value, others), 0.02 * abs(value)) + 1e-9 * abs(value)
        least, greatest = others.min(), others.max()
        several = np.count_nonzero(others) > 1 or len(above) == 1
        match: _Match | None
        if value and several and abs(value - others.sum()) <= _ROUNDING * abs(value):
            match = _Match.SUM
        elif not value or least == greatest:
            match = _Match.OTHER if least <= value <= greatest else None
        elif _near(value, _means(others, above[known], position), slack):
            match = _Match.MEAN
        elif _near(value, [others.std(), others.std(ddof=1), others.var(ddof=1)], slack):
            match = _Match.DEVIATION
        else:
            usual = [least, greatest, np.median(others), greatest - least, len(others)]
            match = _Match.OTHER if _near(value, usual, slack) else None
        if match is None:
            match = (
                _Match.BELOW
                if value < least
                else _Match.ABOVE
                if value > greatest
                else _Match.INSIDE
            )
        matches.append(match)
    return matches


def _means(values: Floats, block: Floats, position: int) -> list[float]:
    weights = np.nan_to_num(np.delete(block, position, axis=1)[:, :12])
    weights = weights[:, (weights >= 0).all(axis=0) & weights.any(axis=0)]
    return [values.mean(), *(values @ weights / weights.sum(axis=0))]


def _near(value: float, statistics: list[float], slack: float) -> bool:
    return any(abs(value - statistic) <= slack for statistic in statistics)


def _chance(row: Floats, above: Floats, matches: list[_Match]) -> float:
    """Roughly, the probability that a row of data would match as well as this one does."""
    telling = (
        np.isfinite(row)
        & np.isfinite(above).any(axis=0)
        & ((row != 0) | (np.nan_to_num(above) != 0).any(axis=0))
    )
    chance, addends = 1.0, 0
    for value, column, match in zip(row[telling], above.T[telling], matches, strict=True):
        others = column[np.isfinite(column)]
        addends += int(np.count_nonzero(others))
        if match is _Match.SUM:
            # Round numbers add up by chance: 100, 200, 300, 400, 1000.
            digits = len(f"{abs(value):.10g}".replace(".", "").strip("0"))
            chance *= max(10.0**-digits, abs(value - others.sum()) / abs(value) * 10)
        elif match in _STRONG:
            chance *= min(1.0, max(_last_digit(value, others) / others.std(), 1e-6))
    return chance if addends >= 4 else max(chance, 0.01)
