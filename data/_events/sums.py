"""Sum a log of events into periods by cell."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lossbayes.data._columns.evidence import unused_spreads
from lossbayes.data._columns.rows import spell_value
from lossbayes.data._events.columns import only
from lossbayes.data._events.dating import find_periods
from lossbayes.data._events.periods import Periods, refuse_missing
from lossbayes.data._events.questions import question_lateness
from lossbayes.data._events.repeats import count_identical
from lossbayes.data._events.run import LossRun, MissingAmount, MissingDate
from lossbayes.data._names import name_key, spelling_key
from lossbayes.data._numbers import is_missing
from lossbayes.data._read.grid import MAX_CELLS, MAX_COLUMNS
from lossbayes.data._tables import TableLike, add_warnings, table_warnings
from lossbayes.data._wording import counted, listing, option, quote
from lossbayes.numerics._types import Bools, Ints
from lossbayes.numerics._warnings import warn_of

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
    amount: Hashable | list[Hashable] | None = None,
    period: Hashable = "month",
    start: Bound = None,
    end: Bound = None,
    missing_amount: MissingAmount = "error",
    missing_date: MissingDate = "error",
    valued: Hashable | None = None,
) -> pd.DataFrame:
    """Sum a log with one row an event into one row a period and one column a cell.

    Parameters
    ----------
    log : table
        The events, from pandas, polars or Arrow. A missing cell is an error.
    date : label or list of two labels, optional
        The column that dates an event, or a year's and a month's. Found if not given.
    cell : label or list of labels, optional
        The column that names an event's cell. Several, such as business line and event type,
        give one cell for each combination. Found if not given.
    amount : label or list of labels, optional
        The column of losses, or several parts to add. Found if not given.
    period : {"day", "week", "month", "quarter", "year"} or label
        The calendar period (weeks start on Monday), or a column of periods. A log that has no
        dates, but years, fiscal years, half-years or period numbers, is summed by those.
    start, end : date, str or int, optional
        The time that the log covers, both included, such as ``"2015"`` or ``"2024-06-30"``.
        By default, from the period of the first event to that of the last.
    missing_amount : {"error", "zero", "drop"}
        What to do with events that have no amount. "zero" says that they cost nothing; "drop"
        leaves them out as unknown, with a warning.
    missing_date : {"error", "keep", "drop"}
        What to do with events that have no date. "keep" spreads them over the log's time, in step
        with the other events; "drop" leaves them out, with a warning.
    valued : label or False, optional
        In a loss run with several valuations of a claim, the column of their dates. Only each
        claim's latest counts. Found if not given; with False, every row counts.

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

    Notes
    -----
    - Of several columns of dates, the one named for the occurrence or the beginning is used. The
      start of a policy and a date of valuation are passed over.
    - The cell is the column named "cell", "type", "line", "peril" or the like, or else the text
      column whose values recur. It is never a status, or another label that follows the date.
    - Of several losses, the one adjusted for inflation is used. A score, such as 1 to 5, is passed
      over. If two columns fit a role equally, as gross and net loss do, the error asks for one.
    - Besides dates, a log may hold months (2024-01, Jan-24, 202401), quarters (2024Q1, with
      ``period="quarter"``), half-years (2024H1, 1H24), or a year beside a month, quarter or half.
    - Fiscal years and their parts (2007-08, FY24, Q3 FY24) keep their labels, and ``start=2007``
      then means 2007-08.
    - For the simulated years of a year loss table, give ``start=1`` and `end`, since a year with no
      loss has no row. There may be a million of those, or 100,000 other periods.
    - There is a warning if the first or the last period looks incomplete: at the log's usual rate,
      its empty part would hold more than three days with events. There is one too for a run of
      empty periods that is too long for chance, as after a mistyped year.

    Examples
    --------
    >>> log = pd.DataFrame(
    ...     {"date": ["2024-01-05", "2024-03-09"], "cell": ["fraud", "fraud"], "loss": [5, 7]}
    ... )
    >>> sum_events(log)["fraud"].tolist()
    [5.0, 0.0, 7.0]
    """
    sums = sum_log(
        log, date, cell, amount, period, start, end, missing_amount, missing_date, valued
    )
    warn_of(sums.warnings)
    return sums.table


def sum_log(
    log: TableLike,
    date: Any = None,
    cell: Any = None,
    amount: Any = None,
    period: Hashable = "month",
    start: Bound = None,
    end: Bound = None,
    missing_amount: str = "error",
    missing_date: str = "error",
    valued: Any = None,
) -> Sums:
    """Do the work of `sum_events`, and raise no warning."""
    run = LossRun(log, date, period, cell, amount, valued, missing_amount, missing_date)
    log, account = run.log, run.account
    periods = find_periods(log, run.dates, period, start, end)
    by = [only(run.cells, "cell", log)] if run.guessed or not run.cells else run.cells
    codes, cells = read_cells(log, by, run.kept, account.notes)
    positions, size = periods.positions, len(periods.index)
    if len(cells) > MAX_COLUMNS or size * len(cells) > MAX_CELLS:
        raise ValueError(
            f"{counted(len(cells), 'cell')} from {listing(map(quote, by))} over "
            f"{counted(size, periods.unit)} are too many; name a column of broader classes with "
            f"{option('cell', 'NAME')}"
        )
    outside = run.kept & ((positions < 0) | (positions >= size))
    run.kept &= ~outside
    if not run.kept.any():
        raise ValueError("no event lies between start and end")
    amounts, kept = run.amounts, run.kept
    if not kept.all():
        log, amounts, positions, codes = log[kept], amounts[kept], positions[kept], codes[kept]
    sums = np.bincount(positions * len(cells) + codes, amounts, size * len(cells))

    if not run.review(by):
        run.question_parts(by)
    question_lateness(run, can_allow=False)
    for label in unused_spreads(log, account.undecided):
        account.question(
            label,
            f"The spread in {quote(label)} is not used. Each event costs exactly its "
            f"{quote(run.amount[0])}, so the tail is too thin.",
        )
    notes = [
        *log.attrs.get("notes", ()),
        f"Summed {counted(len(log), 'event')} into {counted(size, periods.unit)} "
        f"({periods.index[0]} to {periods.index[-1]}) and {counted(len(cells), 'cell')}: "
        f"{run.sources(by)}. A {periods.unit} with no event in a cell counts as a loss of 0.",
        *account.describe_unused(),
    ]
    if outside.any():
        notes.append(f"Left out {counted(int(outside.sum()), 'event')} before start or after end.")
    if negative := int((amounts < 0).sum()):
        notes.append(f"Netted {counted(negative, 'negative amount')} against the other losses.")
    if repeated := count_identical(log, amounts):
        notes.append(f"Counted {counted(repeated, 'row')} that repeat an earlier row exactly.")

    table = pd.DataFrame(sums.reshape(size, -1), index=periods.index, columns=cells)
    table.attrs.update(notes=notes + account.notes, warnings=[], period=periods.unit, cells=cells)
    warnings = [*table_warnings(log), *run.guesses, *periods.guesses, *account.warnings]
    add_warnings(table, [*warnings, *periods.warnings, *_long_silence(periods, positions)])
    return Sums(table, warnings)


def read_cells(
    log: pd.DataFrame, labels: list[Any], kept: Bools, notes: list[str]
) -> tuple[Ints, list[str]]:
    """Return each event's cell as a position, and the names. 'Fraud' and 'fraud ' are one."""
    codes, joined = np.zeros(0, np.int64), list[str]()
    for label in labels:
        # A row that does not count takes the cell of one that does.
        rows = slice(None) if kept.all() else np.where(kept, np.arange(len(log)), kept.argmax())
        own, distinct = pd.factorize(log[label].iloc[rows])
        texts = [spell_value(value) for value in distinct.tolist()]
        # NA may be North America, and Unknown a class of its own.
        blank = [is_missing(text) and text != "NA" and text.lower() != "unknown" for text in texts]
        refuse_missing(log, label, np.array([*blank, True])[own] & kept, "cell")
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
