"""Find the rows of a table that total or average its other rows."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from lossbayes.data._names import TOTAL
from lossbayes.data._numbers import normalise
from lossbayes.data._wording import listing, quote

_WORD = "|".join(
    [*sorted(TOTAL), "sub-total", "average", "avg", "mean", "median", "overall", "平均"]
)
_BARE_LABEL = re.compile(
    rf"\W*(?:(?:grand |weighted |総)?(?:{_WORD})(?: général| general)?|all(?: years)?|合 +計|計"
    r"|gesamtsumme|gesamtergebnis|insgesamt)\W*"
)
_LABEL = re.compile(rf"\W*(?:{_WORD})\b.*|.*\b(?:{_WORD})\W*|.*計")
_ROUNDING = 1e-3


def find_totals(
    columns: dict[str, NDArray[np.object_]], place: Callable[[int], str], notes: list[str]
) -> list[int]:
    """Return the positions of totals rows. A label alone is not enough: 'Total' may be a name."""
    cells = list(columns.values())
    size = len(cells[0])
    labels = dict(sorted(_labels(cells)))
    totals: dict[int, str] = {}
    if labels:
        numbers = np.column_stack([_floats(column) for column in cells])
        texts = [sum(isinstance(value, str) for value in column) for column in cells]
        doubtful, since = [], 0
        running = np.vstack([np.zeros(len(cells)), np.nancumsum(numbers, axis=0)])
        least = np.fmin.accumulate(numbers)
        removed = np.zeros(len(cells))
        for row, (position, label, bare) in labels.items():
            if any(isinstance(column[row], dt.datetime) for column in cells) and not bare:
                continue
            first = all(column[row] is None for column in cells[:position])
            among_values = texts[position] <= len(labels) and texts[position] < size
            at_edge = row == 0 or all(later in labels for later in range(row, size))
            sums = [running[row] - removed] if row - len(totals) > 1 else []
            if row - since > 1 or (since and row > since):
                sums.append(running[row] - running[since])
            agreeing = max((_agree(numbers[row], s, _ROUNDING).sum() for s in sums), default=0)
            # A hazard called 'Total loss' may cost the sum of the others, but it is rarer than any.
            against = 0 if bare else np.sum((numbers[row] > 0) & (numbers[row] < least[row - 1]))
            if (
                (first and among_values)
                or agreeing > against
                or (bare and at_edge and _stands_alone(cells, position, row))
            ):
                totals[row] = quote(label)
                removed += np.nan_to_num(numbers[row])
                since = row + 1
            elif bare:
                doubtful.append(f"{place(row)} ({quote(label)})")
        if doubtful:
            notes.append(
                f"Kept {listing(doubtful, 3)} as data: labelled as a total, but not the sum of "
                "the rows above. Remove any that is a total."
            )
    if not totals and size > 2:
        verdict = _unlabelled_total(cells)
        if verdict:
            totals[size - 1] = "the sum of the rows above"
        elif verdict is None:
            notes.append(
                f"Kept {place(size - 1)} as data, though it equals the sum of the rows above. "
                "Remove it if it is a total."
            )
    if totals:
        found = listing((f"{place(row)} ({label})" for row, label in totals.items()), 5)
        notes.append(f"Left out as totals: {found}.")
    return list(totals)


def _labels(cells: list[NDArray[np.object_]]) -> Iterator[tuple[int, tuple[int, str, bool]]]:
    """Yield each row that has a word like 'total': the column, the text, and if that is all."""
    for position, column in enumerate(cells):
        bare = {}
        for value in set(column):
            if isinstance(value, str) and len(value) < 80:
                text = normalise(value).casefold()
                if _BARE_LABEL.fullmatch(text) or _LABEL.fullmatch(text):
                    bare[value] = bool(_BARE_LABEL.fullmatch(text))
        if bare:
            for row, value in enumerate(column):
                if value in bare:
                    yield row, (position, value, bare[value])


def _floats(column: NDArray[np.object_]) -> NDArray[np.float64]:
    values = np.array([value if isinstance(value, float) else np.nan for value in column])
    return np.where(np.isfinite(values), values, np.nan)


def _agree(
    values: NDArray[np.float64], sums: NDArray[np.float64], tolerance: float
) -> NDArray[np.bool_]:
    return (values != 0) & (np.abs(values - sums) <= tolerance * np.abs(values))


def _stands_alone(cells: list[NDArray[np.object_]], position: int, row: int) -> bool:
    """Tell whether a label is used once, in a row that has no date of its own."""
    dated = any(isinstance(column[row], dt.datetime) for column in cells)
    return not dated and np.count_nonzero(cells[position] == cells[position][row]) == 1


def _unlabelled_total(cells: list[NDArray[np.object_]]) -> bool | None:
    """Tell whether the last row is the sum of the others; None if that may be chance."""
    if any(isinstance(column[-1], str | dt.datetime) for column in cells):
        return False
    filled = [_floats(column) for column in cells if column[-1] is not None]
    if not filled:
        return False
    numbers = np.column_stack(filled)
    last, sums = numbers[-1], np.nansum(numbers[:-1], axis=0)
    addends = np.count_nonzero(np.nan_to_num(numbers[:-1]), axis=0)
    if cells[0][-1] is None and None not in cells[0][:-1]:  # it has no year or name
        return bool((_agree(last, sums, _ROUNDING) & (addends > 1)).any())
    exact = _agree(last, sums, 1e-9)
    if not (exact | ((last == 0) & (sums == 0))).all() or not (addends > 1).any():
        return False
    # Round numbers add up by chance: 100, 200, 300, 400, 1000.
    digits = sum(len(f"{abs(value):.10g}".replace(".", "").strip("0")) for value in last)
    convincing = addends[exact].sum() >= 4 and digits >= 4
    return True if convincing else None
