"""Find the date, cell and amount columns of an event log."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.choice import measures
from lossbayes.data._dates import parse_date, parse_span
from lossbayes.data._names import ends_in, mentions, vocabulary, words
from lossbayes.data._wording import listing, option, quote

_OCCURRENCE = vocabulary(
    "occurrence occurred begin start loss event accident incident 発生日 事故日"
)
_ADJUSTED = vocabulary("adjusted real indexed trended")
# Words that tell versions of one amount apart, where other words would tell cells apart.
_VERSIONS = _ADJUSTED | vocabulary(
    "unadjusted nominal cpi inflation gross net total original recovery recoveries recovered "
    "reserve outstanding claim event of value"
)
_SAMPLE_ROWS = 50


def _holds_dates(column: pd.Series) -> bool:
    sample = column.dropna().iloc[:_SAMPLE_ROWS]
    dated = sum(
        hasattr(value, "year")
        or (isinstance(value, str) and bool(parse_date(value) or parse_span(value)))
        for value in sample
    )
    return 2 * dated > len(sample)


def date_columns(log: pd.DataFrame) -> list[Any]:
    """Return the best candidates for the date: real dates if any, else period numbers."""
    dated = [c for c in log.columns if _holds_dates(log[c]) or names.names_a_date(c)]
    if not dated:
        return [c for c in log.columns if ends_in(c, names.PERIOD) and "per" not in words(c)]
    return (
        [label for label in dated if mentions(label, _OCCURRENCE)]
        or [label for label in dated if len(words(label)) == 1 and names.names_a_date(label)]
        or dated
    )


def cell_columns(log: pd.DataFrame, taken: list[Any]) -> list[Any]:
    """Return the best candidates for the cell: by name, else text whose values recur."""
    named, recurring = [], []
    for label in log.columns:
        column = log[label].dropna()
        if label in taken or column.empty or _holds_dates(column):
            continue
        recurs = 2 * column.nunique() <= len(column)
        core = [word for word in words(label) if word not in ("id", "code", "no", "name")]
        is_named = not names.CELL.isdisjoint(core[-1:])
        if column.dtype.kind in "iuf":
            codes = (column % 1 == 0).all() and (core == ["cell"] or (recurs and column.min() > 0))
            if is_named and codes:
                named.append(label)
        elif 2 * pd.to_numeric(column, errors="coerce").count() <= len(column) or core == ["cell"]:
            if is_named:
                named.append(label)
            elif recurs and column.nunique() > 1:
                recurring.append(label)
    return [label for label in named if "cell" in words(label)] or named or recurring


def amount_columns(log: pd.DataFrame, taken: list[Any]) -> list[Any]:
    """Return the best candidates for the amount; one adjusted for inflation comes first."""
    found = list(measures(log, "losses", taken)[0])
    found = [label for label in found if mentions(label, names.LOSS)] or found
    return [label for label in found if mentions(label, _ADJUSTED)] or found


def only(candidates: list[Any], role: str, log: pd.DataFrame) -> Any:
    """Return the one candidate for a role, or ask which column has it."""
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise ValueError(
            f"the {role} of an event could be in any of {listing(map(quote, candidates))}; "
            f"choose one, such as {option(role, candidates[0])}"
        )
    raise ValueError(
        f"found no column for the {role} of an event among {listing(map(quote, log.columns))}; "
        f"name it with {option(role, 'NAME')}"
    )


def with_dates_as_column(log: pd.DataFrame) -> pd.DataFrame:
    """Move an index of dates into the columns."""
    if isinstance(log.index, pd.DatetimeIndex | pd.PeriodIndex):
        name = log.index.name or "date"
        if name not in log.columns:
            return log.rename_axis(name).reset_index()
    return log


def is_event_log(table: pd.DataFrame) -> bool:
    """Tell whether a table has one row an event (date, cell, amount), not one column a cell."""
    if table.empty or table.columns.has_duplicates:
        return False
    table = with_dates_as_column(table)
    dates = date_columns(table)
    cells = cell_columns(table, dates)
    if not dates or not cells:
        return False
    exposed = any(mentions(label, names.EXPOSURE | names.RATIO) for label in table.columns)
    if exposed and not any(_holds_dates(table[label]) for label in dates):
        return False  # yearly accounts by segment
    found = list(measures(table, "losses", dates + cells)[0])
    amounts = [label for label in found if mentions(label, names.LOSS)]
    if len(found) <= 1:
        return bool(found)
    if not amounts or not all(set(words(c)) <= names.LOSS | _VERSIONS for c in amounts):
        return False
    if len(amounts) == len(found):
        return True
    # Other numbers may be details of an event, or more cells of a table by date and segment.
    is_panel = len(table) == table[dates[0]].nunique() * table[cells[0]].nunique()
    is_cell = any(words(label) in (["damage"], ["damages"]) for label in amounts)
    return mentions(cells[0], names.CELL) and not is_panel and not is_cell
