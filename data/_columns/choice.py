"""Find the columns of a table that hold losses or ratios."""

from __future__ import annotations

import decimal
import difflib
import numbers
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._columns.roles import (
    Role,
    not_a_measure,
    other_measures,
    terms_among,
    totals_among,
)
from lossbayes.data._names import LOSS, RATIO, are_years, ends_in, name_key
from lossbayes.data._numbers import is_missing, parse_number
from lossbayes.data._tables import spread_sample
from lossbayes.data._wording import counted, listing, option, quote

_QUANTITY = re.compile(
    r"\W{0,3}\d[\d.,]* ?(k|m|mn|mm|mio|bn|thousand|million|billion|[千万億]円?|百万円?)\W{0,2}"
    r"|#(DIV/0!|REF!|VALUE!|NUM!|NAME\?|#+)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class ColumnChoice:
    """The columns used, and why each other one was left out."""

    used: list[Any]
    left_out: dict[Any, str]

    def describe(self) -> list[str]:
        """Return the choice as sentences."""
        sentences = [f"Columns used: {', '.join(map(str, self.used))}."]
        if self.left_out:
            sentences.append(f"Columns left out: {self._reasons()}.")
        return sentences

    def _reasons(self) -> str:
        by_reason: dict[str, list[Any]] = {}
        for label, reason in self.left_out.items():
            by_reason.setdefault(reason, []).append(label)
        return "; ".join(f"{listing(labels)} ({reason})" for reason, labels in by_reason.items())


def find_column(table: pd.DataFrame, name: Hashable) -> Any:
    """Return the label of a column, matched in any letter case."""
    labels = list(table.columns)
    found = [label for label in labels if label == name] or [
        label for label in labels if name_key(label) == name_key(name)
    ]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"{len(found)} columns are named {quote(name)}; give each its own name")
    keys = {name_key(label): label for label in labels}
    close = difflib.get_close_matches(name_key(name), keys, n=1)
    hint = f" (did you mean {quote(keys[close[0]])}?)" if close else ""
    raise ValueError(
        f"there is no column {quote(name)}{hint}; the columns are {listing(map(quote, labels), 30)}"
    )


def cell_place(table: pd.DataFrame, label: Hashable, position: int) -> str:
    """Name a cell by column and row, and by its line in the file where that is known."""
    place = f"column {quote(label)}, row {position + 1}"
    value = table[label].iloc[position]
    text, line = table.attrs.get("strays", {}).get(label, (None, None))
    if isinstance(value, str) and value == text:
        return f"{place} ({line} of the file)"
    if not table.index.equals(pd.RangeIndex(len(table))):
        return f"{place} (index {table.index[position]})"
    return place


def _to_floats(column: pd.Series) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return the values as floats, and which of them are neither numbers nor missing."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan, copy=True), np.zeros(len(column), bool)
    values = column.to_numpy(object)
    floats, bad = np.full(len(values), np.nan), np.zeros(len(values), bool)
    present = np.flatnonzero(column.notna())
    # Among real numbers, '61.2' is text for a reason: read_table found it unlike the others.
    all_text = all(isinstance(value, str) for value in values[present])
    for row in present:
        value = values[row]
        if isinstance(value, str):
            if all_text and re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", value):
                floats[row] = float(value)
            else:
                bad[row] = not is_missing(value)
        elif isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool):
            floats[row] = float(value)
        else:
            bad[row] = True
    return floats, bad


def numeric_column(table: pd.DataFrame, name: Hashable) -> NDArray[np.float64]:
    """Return a column as floats, with NaN for missing values. Text and infinities are errors."""
    label = find_column(table, name)
    floats, bad = _to_floats(table[label])
    bad |= np.isinf(floats)
    if not bad.any():
        return floats
    row = int(bad.argmax())
    value = table[label].iloc[row]
    problem = "is not a number"
    if np.isinf(floats[row]):
        problem = "is not a finite number"
    elif isinstance(value, str) and parse_number(value):
        problem = "is text; its decimal mark, currency or percent sign may differ from the rest"
    others = f" ({counted(int(bad.sum()) - 1, 'more such value')} below)" if bad.sum() > 1 else ""
    raise ValueError(f"{cell_place(table, label, row)}: {quote(value)} {problem}{others}")


def _not_numeric(label: Hashable, column: pd.Series) -> str | None:
    """Say what a column holds, unless it is numbers, with or without stray text."""
    present = column.dropna() if column.hasnans else column
    present = present if len(present) < 20_000 else spread_sample(present, 100)
    if present.empty:
        return Role.EMPTY
    kind = pd.api.types.infer_dtype(present)
    if kind in ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta", "time"):
        return Role.DATES
    if kind == "boolean":
        return Role.BOOLEAN
    if column.dtype.kind in "iuf":
        return None
    counts = present.astype(str).value_counts()
    counts = counts[[not is_missing(text) for text in counts.index]]
    if counts.empty:
        return Role.EMPTY
    numeric = np.array([bool(parse_number(t) or _QUANTITY.fullmatch(t)) for t in counts.index])
    found = int(counts[numeric].sum())
    if not found:
        return (
            Role.DATES if any(hasattr(value, "year") for value in present.iloc[:20]) else Role.TEXT
        )
    if (
        3 * found >= counts.sum()
        or 3 * numeric.sum() >= len(counts)
        or ends_in(label, LOSS | RATIO)
    ):
        return None
    return f"text, but for {counted(found, 'number')}"


def holds(table: pd.DataFrame, label: Hashable) -> str:
    """Say in a word or two what a column holds."""
    column = spread_sample(table[label], 20)
    column = column if column.notna().any() else table[label].dropna()[:20]
    if reason := _not_numeric(label, column):
        return reason
    values = _to_floats(table[label].iloc[:2000])[0]
    return not_a_measure(label, values, list(table.columns)) or "other numbers"


def measures(
    table: pd.DataFrame, kind: str, exclude: Iterable[Any] = ()
) -> tuple[dict[Any, NDArray[np.float64]], dict[Any, str]]:
    """Split columns into those that may hold losses or ratios, and the rest with reasons."""
    if table.columns.has_duplicates:
        find_column(table, table.columns[table.columns.duplicated()][0])
    left_out = dict.fromkeys(exclude, "used for something else")
    found = {}
    for label in table.columns:
        if label in left_out:
            continue
        reason = _not_numeric(label, table[label])
        if reason is None:
            floats = _to_floats(table[label])[0]
            if label not in table.attrs.get("cells", ()):  # sums of events, whatever their name
                reason = not_a_measure(label, floats, list(table.columns))
            if reason is None:
                found[label] = floats
                continue
        left_out[label] = reason
    if "cells" not in table.attrs:
        left_out |= other_measures(list(found), kind)
        left_out |= terms_among({k: v for k, v in found.items() if k not in left_out})
    left_out |= totals_among({k: v for k, v in found.items() if k not in left_out})
    return {label: values for label, values in found.items() if label not in left_out}, left_out


def as_labels(table: pd.DataFrame, names: Any) -> list[Any]:
    """Return the labels of one named column or several."""
    one = isinstance(names, str) or not isinstance(names, Iterable)
    if one or (isinstance(names, tuple) and names in list(table.columns)):
        names = [names]
    return [find_column(table, name) for name in names]


def choose_columns(table: pd.DataFrame, columns: Any = None) -> ColumnChoice:
    """Choose the loss columns: those named, or else all numeric ones that can be losses.

    One is left out only on strong evidence of a period, identifier, count, premium or total.
    """
    if len(table) == 0:
        raise ValueError("the table has no rows")
    if columns is None:
        found, reasons = measures(table, "losses")
        used = list(found)
        if are_years(used):
            raise ValueError(
                f"the columns {listing(used, 3)} are years, but a row must be a period and a "
                "column a cell; transpose the table, or name the columns to use"
            )
    else:
        used, reasons = as_labels(table, columns), {}
        if not used:
            raise ValueError("columns is empty; name at least one")
        if repeated := [label for label in used if used.count(label) > 1]:
            raise ValueError(f"column {quote(repeated[0])} is chosen twice")
    choice = ColumnChoice(
        used, {c: reasons.get(c, "not chosen") for c in table.columns if c not in used}
    )
    if not used:
        advice = "name the ones to use"
        if table.shape[1] == 1:
            advice += (
                f", or if the file was not split, give one like {option('delimiter', 'space')}"
            )
        raise ValueError(f"found no column of losses among {choice._reasons()}; {advice}")
    for label in used:
        numeric_column(table, label)
    return choice
