"""Sum a log of events into periods by cell."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import as_labels, find_column, name_key, numeric_column
from lossbayes.data._events.columns import (
    amount_columns,
    cell_columns,
    date_columns,
    only,
    with_dates_as_column,
)
from lossbayes.data._events.periods import (
    FREQUENCIES,
    Periods,
    calendar_periods,
    holds_period_numbers,
    numbered_periods,
    refuse_missing,
)
from lossbayes.data._numbers import is_missing
from lossbayes.data._read.grid import MAX_CELLS, MAX_COLUMNS
from lossbayes.data._tables import TableLike, as_records
from lossbayes.data._wording import counted, listing, option, quote


def sum_events(
    log: TableLike,
    *,
    date: Hashable | None = None,
    cell: Hashable | list[Hashable] | None = None,
    amount: Hashable | None = None,
    period: Hashable = "month",
    start: Any = None,
    end: Any = None,
) -> pd.DataFrame:
    """Sum a log with one row an event into one row a period and one column a cell.

    Parameters
    ----------
    log : pandas.DataFrame
        The events. A missing date, cell or amount is an error.
    date, cell, amount : label, optional
        The columns to use, found from names and content if not given. Several columns as
        `cell`, such as business line and event type, give one cell for each combination.
    period : {"day", "week", "month", "quarter", "year"} or label
        The calendar period (weeks start on Monday), or a column of period numbers. A log
        that has years or period numbers and no dates is summed by those.
    start, end : date, str or int, optional
        The time that the log covers, both included, such as ``"2015"`` or ``"2024-06-30"``.
        By default, from the period of the first event to that of the last.

    Returns
    -------
    pandas.DataFrame
        Sums, with 0 where a cell had no event. ``attrs["notes"]`` names the columns used and
        anything assumed, ``attrs["warnings"]`` repeats the notes that cast doubt on the sums,
        and ``attrs["period"]`` names the length of a row.

    Examples
    --------
    >>> log = pd.DataFrame(
    ...     {"date": ["2024-01-05", "2024-03-09"], "cell": ["fraud", "fraud"], "loss": [5, 7]}
    ... )
    >>> sum_events(log)["fraud"].tolist()
    [5.0, 0.0, 7.0]
    """
    log = as_records(log)
    if log.empty:
        raise ValueError("the log has no events")
    if log.columns.has_duplicates:
        find_column(log, log.columns[log.columns.duplicated()][0])
    notes = list(log.attrs.get("notes", ()))
    log = with_dates_as_column(log)
    date, periods = _periods(log, date, period, start, end)
    taken = [date] if amount is None else [date, find_column(log, amount)]
    by = [only(cell_columns(log, taken), "cell", log)] if cell is None else as_labels(log, cell)
    amount = only(amount_columns(log, taken + by), "amount", log) if amount is None else taken[1]
    if not by or len({date, amount, *by}) < len(by) + 2:
        raise ValueError("date, cell and amount must be different columns")
    amounts = numeric_column(log, amount)
    refuse_missing(log, amount, np.isnan(amounts), "amount")

    remarks: list[str] = []
    codes, cells = _cells(log, by, remarks)
    size = len(periods.index)
    if len(cells) > MAX_COLUMNS or size * len(cells) > MAX_CELLS:
        raise ValueError(
            f"{counted(len(cells), 'cell')} from {listing(map(quote, by))} over "
            f"{counted(size, periods.unit)} are too many; name a column of broader classes with "
            f"{option('cell', 'NAME')}"
        )
    inside = (periods.positions >= 0) & (periods.positions < size)
    if not inside.any():
        raise ValueError("no event lies between start and end")
    sums = np.zeros((size, len(cells)))
    np.add.at(sums, (periods.positions[inside], codes[inside]), amounts[inside])

    notes.append(
        f"Summed {counted(int(inside.sum()), 'event')} into {counted(size, periods.unit)} "
        f"({periods.index[0]} to {periods.index[-1]}) and {counted(len(cells), 'cell')}: dates "
        f"from {quote(date)}, cells from {listing(map(quote, by))}, amounts from {quote(amount)}. "
        f"A {periods.unit} with no event in a cell counts as a loss of 0."
    )
    if unused := [label for label in log.columns if label not in (date, amount, *by)]:
        notes.append(f"Columns of the log not used: {listing(unused)}.")
    if not inside.all():
        notes.append(
            f"Left out {counted(int((~inside).sum()), 'event')} before start or after end."
        )
    if negative := int((amounts[inside] < 0).sum()):
        notes.append(f"Netted {counted(negative, 'negative amount')} against the other losses.")
    if repeated := int(log[inside].astype(str).duplicated().sum()):
        notes.append(f"Counted {counted(repeated, 'row')} that repeat an earlier row exactly.")
    doubts = periods.doubts + _long_silence(periods, periods.positions[inside])
    table = pd.DataFrame(sums, index=periods.index, columns=cells)
    table.attrs.update(
        notes=notes + remarks + doubts, warnings=doubts, period=periods.unit, cells=cells
    )
    return table


def _periods(
    log: pd.DataFrame, date: Hashable | None, period: Hashable, start: Any, end: Any
) -> tuple[Any, Periods]:
    """Return the column that dates the events, and their periods."""
    unit = str(period).lower()
    if unit not in FREQUENCIES:
        try:
            label = find_column(log, period)
        except ValueError:
            raise ValueError(
                f"period must be one of {listing(FREQUENCIES)} or a column of period numbers, "
                f"got {period!r}"
            ) from None
        return label, numbered_periods(log, label, start, end)
    if date is None:
        candidates = date_columns(log)
        if unit == "year":
            candidates = [c for c in candidates if name_key(c) == unit] or candidates
        date = only(candidates, "date", log)
    label = find_column(log, date)
    if not holds_period_numbers(log[label]):
        return label, calendar_periods(log, label, unit, start, end)
    periods = numbered_periods(log, label, start, end)
    if unit not in ("month", periods.unit) and not (unit == "year" and periods.index[0] > 1800):
        raise ValueError(
            f"column {quote(label)} holds {periods.unit} numbers, not dates, so it cannot be "
            f"summed by {unit}; give {option('period', label)}"
        )
    return label, periods


def _cells(log: pd.DataFrame, labels: list[Any], notes: list[str]) -> tuple[Any, list[str]]:
    """Return each event's cell as a position, and the names. 'Fraud' and 'fraud ' are one."""
    parts = []
    for label in labels:
        codes, distinct = pd.factorize(log[label].astype(object))
        texts = [
            str(int(value))
            if isinstance(value, float) and value.is_integer()
            else str(value).strip()
            for value in distinct
        ]
        # NA may be North America, and Unknown a class of its own.
        blank = [is_missing(text) and text != "NA" and text.lower() != "unknown" for text in texts]
        refuse_missing(log, label, np.array([*blank, True])[codes], "cell")
        spellings: dict[str, str] = {}
        merged = [spellings.setdefault(name_key(text).rstrip("."), text) for text in texts]
        if changed := [
            f"{quote(a)} as {quote(b)}" for a, b in zip(texts, merged, strict=True) if a != b
        ]:
            notes.append(f"Read the cell {listing(changed, 5)}.")
        parts.append(np.array(merged, object)[codes])
    joined = [" / ".join(row) for row in zip(*parts, strict=True)]
    cells = sorted(set(joined), key=_natural_order)
    return pd.Index(cells).get_indexer(joined), cells


def _natural_order(name: str) -> list[Any]:
    parts = re.split(r"([0-9]+)", name_key(name))
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def _long_silence(periods: Periods, positions: Any) -> list[str]:
    """Point out a run of empty periods too long for chance, as after a mistyped year."""
    size = len(periods.index)
    active = np.concatenate([[-1], np.unique(positions), [size]])
    runs = np.diff(active) - 1
    longest, at = int(runs.max()), int(runs.argmax())
    busy = len(active) - 2
    quiet_share = 1 - busy / (size - longest + 1)
    if longest < max(3, size / 10) or busy * quiet_share**longest > 1e-3:
        return []
    return [
        f"There is no event in the {counted(longest, periods.unit)} from "
        f"{periods.index[active[at] + 1]} to {periods.index[active[at + 1] - 1]}. They count as "
        "free of loss; if the log does not cover them, correct its dates or set start and end."
    ]
