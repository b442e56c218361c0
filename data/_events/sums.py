"""Sum a log of events into periods by cell."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import as_labels, find_column, numeric_column
from lossbayes.data._columns.evidence import currency_warnings, unused_spreads
from lossbayes.data._columns.oasis import one_estimate
from lossbayes.data._columns.rows import spell_value
from lossbayes.data._events.columns import cell_columns, choose_amount, only
from lossbayes.data._events.dating import find_periods
from lossbayes.data._events.periods import Periods, refuse_missing
from lossbayes.data._events.repeats import cell_warnings, count_identical, repeat_warnings
from lossbayes.data._names import mentions, name_key, spelling_key
from lossbayes.data._numbers import is_missing
from lossbayes.data._read.grid import MAX_CELLS, MAX_COLUMNS
from lossbayes.data._tables import TableLike, add_warnings, as_records, table_warnings
from lossbayes.data._wording import counted, listing, option, quote
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._warnings import warn_of

MissingAmount: TypeAlias = Literal["error", "zero", "drop"]
Bound: TypeAlias = dt.date | pd.Period | str | int | None


class Sums(NamedTuple):
    """A summed log, and those of its warnings that put the sums themselves in doubt."""

    table: pd.DataFrame
    warnings: list[str]


def sum_events(
    log: TableLike,
    *,
    date: Hashable | list[Hashable] | None = None,
    cell: Hashable | list[Hashable] | None = None,
    amount: Hashable | None = None,
    period: Hashable = "month",
    start: Bound = None,
    end: Bound = None,
    missing_amount: MissingAmount = "error",
) -> pd.DataFrame:
    """Sum a log with one row an event into one row a period and one column a cell.

    Parameters
    ----------
    log : table
        The events, from pandas, polars or Arrow. A missing date or cell is an error.
    date : label or list of two labels, optional
        The column that dates an event, or a year's and a month's. Found if not given.
    cell : label or list of labels, optional
        The column that names an event's cell. Several, such as business line and event type,
        give one cell for each combination. Found if not given.
    amount : label, optional
        The column of losses. Found if not given.
    period : {"day", "week", "month", "quarter", "year"} or label
        The calendar period (weeks start on Monday), or a column of periods. A log that has no
        dates, but years, fiscal years, half-years or period numbers, is summed by those.
    start, end : date, str or int, optional
        The time that the log covers, both included, such as ``"2015"`` or ``"2024-06-30"``.
        By default, from the period of the first event to that of the last.
    missing_amount : {"error", "zero", "drop"}
        What to do with events that have no amount. "zero" says that they cost nothing; "drop"
        leaves them out as unknown, with a warning.

    Returns
    -------
    pandas.DataFrame
        Sums, with 0 where a cell had no event. ``attrs["notes"]`` names the columns used and
        anything assumed, ``attrs["warnings"]`` repeats the notes that cast doubt on the sums,
        and ``attrs["period"]`` names the length of a row.

    Warns
    -----
    RiskWarning
        If a column was chosen for its name alone, or an unused one could change the meaning.

    Examples
    --------
    >>> log = pd.DataFrame(
    ...     {"date": ["2024-01-05", "2024-03-09"], "cell": ["fraud", "fraud"], "loss": [5, 7]}
    ... )
    >>> sum_events(log)["fraud"].tolist()
    [5.0, 0.0, 7.0]
    """
    sums = sum_log(log, date, cell, amount, period, start, end, missing_amount)
    warn_of(sums.warnings)
    return sums.table


def sum_log(
    log: TableLike,
    date: Any = None,
    cell: Any = None,
    amount: Hashable | None = None,
    period: Hashable = "month",
    start: Bound = None,
    end: Bound = None,
    missing_amount: str = "error",
) -> Sums:
    """Do the work of `sum_events`, and raise no warning."""
    if missing_amount not in get_args(MissingAmount):
        raise ValueError(f"missing_amount must be error, zero or drop, got {missing_amount!r}")
    log = as_records(log)
    if log.empty:
        raise ValueError("the log has no events")
    if log.columns.has_duplicates:
        find_column(log, log.columns[log.columns.duplicated()][0])
    notes, remarks = list(log.attrs.get("notes", ())), list[str]()
    log, warnings = one_estimate(log)
    dates, periods = find_periods(log, date, period, start, end)
    taken = dates if amount is None else [*dates, find_column(log, amount)]
    by = [only(cell_columns(log, taken), "cell", log)] if cell is None else as_labels(log, cell)
    if amount is None:
        amount, guessed = choose_amount(log, taken + by, periods.positions)
        warnings += guessed
    else:
        amount = taken[-1]
    if not by or len({*dates, amount, *by}) < len(dates) + len(by) + 1:
        raise ValueError("date, cell and amount must be different columns")

    amounts = read_amounts(log, amount, missing_amount, remarks, warnings)
    positions, size = periods.positions, len(periods.index)
    if not (known := ~np.isnan(amounts)).all():
        log, amounts, positions = log[known], amounts[known], positions[known]
    codes, cells = read_cells(log, by, remarks)
    if len(cells) > MAX_COLUMNS or size * len(cells) > MAX_CELLS:
        raise ValueError(
            f"{counted(len(cells), 'cell')} from {listing(map(quote, by))} over "
            f"{counted(size, periods.unit)} are too many; name a column of broader classes with "
            f"{option('cell', 'NAME')}"
        )
    inside = (positions >= 0) & (positions < size)
    if not inside.any():
        raise ValueError("no event lies between start and end")
    if not inside.all():
        log, amounts, positions, codes = (
            log[inside],
            amounts[inside],
            positions[inside],
            codes[inside],
        )
    sums = np.bincount(positions * len(cells) + codes, amounts, size * len(cells))

    notes.append(
        f"Summed {counted(len(log), 'event')} into {counted(size, periods.unit)} "
        f"({periods.index[0]} to {periods.index[-1]}) and {counted(len(cells), 'cell')}: dates "
        f"from {' and '.join(map(quote, dates))}, cells from {listing(map(quote, by))}, amounts "
        f"from {quote(amount)}. A {periods.unit} with no event in a cell counts as a loss of 0."
    )
    if unused := [label for label in log.columns if label not in (*dates, amount, *by)]:
        notes.append(f"Columns of the log not used: {listing(unused)}.")
    if not inside.all():
        notes.append(
            f"Left out {counted(int((~inside).sum()), 'event')} before start or after end."
        )
    if negative := int((amounts < 0).sum()):
        notes.append(f"Netted {counted(negative, 'negative amount')} against the other losses.")
    if repeated := count_identical(log, amounts):
        notes.append(f"Counted {counted(repeated, 'row')} that repeat an earlier row exactly.")
    warnings += currency_warnings(log, [amount])
    warnings += repeat_warnings(log, dates, by, unused, amounts)
    if cell is None and not mentions(by[0], frozenset({"cell", "summary"})):
        warnings += cell_warnings(log, dates, by[0], amounts)
    if spreads := unused_spreads(log, unused):
        warnings.append(
            f"The spread in {listing(map(quote, spreads))} is not used. Each event costs exactly "
            f"its {quote(amount)}, so the tail is too thin."
        )

    table = pd.DataFrame(sums.reshape(size, -1), index=periods.index, columns=cells)
    table.attrs.update(notes=notes + remarks, warnings=[], period=periods.unit, cells=cells)
    warnings = [*table_warnings(log), *periods.guesses, *warnings]
    add_warnings(table, [*warnings, *periods.warnings, *_long_silence(periods, positions)])
    return Sums(table, warnings)


def read_amounts(
    log: pd.DataFrame, label: Hashable, missing_amount: str, notes: list[str], warnings: list[str]
) -> Floats:
    """Return the amounts, with NaN for events that are to be left out."""
    amounts = numeric_column(log, label)
    missing = np.isnan(amounts)
    if missing_amount == "error":
        advice = (
            f", or give {option('missing_amount', 'zero')} if such events cost nothing, or "
            f"{option('missing_amount', 'drop')} to leave them out"
        )
        refuse_missing(log, label, missing, "amount", advice)
    elif missing.all():
        raise ValueError(f"no event has an amount in column {quote(label)}")
    elif missing.any():
        events = (
            f"{counted(int(missing.sum()), 'event')} with no amount ({missing.mean():.1%} of all)"
        )
        if missing_amount == "zero":
            amounts[missing] = 0
            notes.append(f"Took as free of loss {events}.")
        else:
            warnings.append(f"Left out {events}. The sums are too low by whatever those cost.")
    return amounts


def read_cells(log: pd.DataFrame, labels: list[Any], notes: list[str]) -> tuple[Ints, list[str]]:
    """Return each event's cell as a position, and the names. 'Fraud' and 'fraud ' are one."""
    codes, joined = np.zeros(0, np.int64), list[str]()
    for label in labels:
        own, distinct = pd.factorize(log[label])
        texts = [spell_value(value) for value in distinct.tolist()]
        # NA may be North America, and Unknown a class of its own.
        blank = [is_missing(text) and text != "NA" and text.lower() != "unknown" for text in texts]
        refuse_missing(log, label, np.array([*blank, True])[own], "cell")
        spellings: dict[str, str] = {}
        merged = [spellings.setdefault(spelling_key(text), text) for text in texts]
        if changed := [
            f"{quote(a)} as {quote(b)}" for a, b in zip(texts, merged, strict=True) if a != b
        ]:
            notes.append(f"Read the cell {listing(changed, 5)}.")
        if joined:
            codes, pairs = pd.factorize(codes * len(merged) + own)
            joined = [f"{joined[k // len(merged)]} / {merged[k % len(merged)]}" for k in pairs]
        else:
            codes, joined = own, merged
    cells = sorted(set(joined), key=_natural_order)
    return pd.Index(cells).get_indexer(joined)[codes], cells


def _natural_order(name: str) -> list[Any]:
    parts = re.split(r"([0-9]+)", name_key(name))
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def _long_silence(periods: Periods, positions: Any) -> list[str]:
    """Point out a run of empty periods too long for chance, as after a mistyped year."""
    size = len(periods.index)
    active = np.concatenate([[-1], np.flatnonzero(np.bincount(positions)), [size]])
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
