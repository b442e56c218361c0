"""Find the cell and amount columns of an event log."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.account import Account, is_named_part
from lossbayes.data._columns.choice import measures, numeric_column
from lossbayes.data._columns.evidence import amount_warnings, is_score, looks_like_money
from lossbayes.data._columns.oasis import ord_columns
from lossbayes.data._columns.relations import find_bound
from lossbayes.data._events.dates import date_columns, holds_dates, parts_of_year
from lossbayes.data._names import mentions, vocabulary, words
from lossbayes.data._tables import as_records, spread_sample
from lossbayes.data._wording import listing, option, quote
from lossbayes.numerics._types import Floats

ONE_CELL_ADVICE = (
    "For one column of losses, use fit_events (lossbayes events) if a row is an event, or "
    "fit_loss_ratio (lossbayes ratio --column NAME) if it is a period's total."
)
_PLAIN = vocabulary("loss losses amount")
_WHOLE = vocabulary("gross net total")
_GROSS = vocabulary("gross")
_ADJUSTED = vocabulary("adjusted real indexed trended")
# Words that tell versions of one amount apart, where other words would tell cells apart.
_VERSIONS = _ADJUSTED | vocabulary(
    "unadjusted nominal cpi inflation gross net total original recovery recoveries recovered "
    "reserve outstanding claim event of value"
)


def cell_columns(log: pd.DataFrame, taken: list[Any]) -> list[Any]:
    """Return the best candidates for the cell: by name, else text whose values recur."""
    if standard := ord_columns(log):
        return [standard["summaryid"]]
    named, recurring = [], []
    for label in log.columns:
        column = spread_sample(log[label], 5000).dropna()
        if label in taken or column.empty or holds_dates(column):
            continue
        if column.dtype.kind == "O" and len(column) > 2 and _are_months(label, column):
            continue
        recurs = 2 * column.nunique() <= len(column)
        core = [word for word in words(label) if word not in ("id", "code", "no", "name")]
        is_named = not names.CELL.isdisjoint(core[-1:])
        if column.dtype.kind in "iuf":
            codes = (column % 1 == 0).all() and (core == ["cell"] or (recurs and column.min() > 0))
            if is_named and codes:
                named.append(label)
        elif _is_text(spread_sample(column, 200)) or core == ["cell"]:
            if is_named:
                named.append(label)
            elif recurs and column.nunique() > 1:
                recurring.append(label)
    return [label for label in named if "cell" in words(label)] or named or recurring


def _is_text(column: pd.Series) -> bool:
    return 2 * pd.to_numeric(column, errors="coerce").count() <= len(column)


def _are_months(label: Any, column: pd.Series) -> bool:
    return not mentions(label, names.CELL) and parts_of_year(label, column) is not None


def choose_amount(account: Account, cells: list[Any], times: Callable[[], Floats]) -> Any:
    """Return the column of losses, and account for the other columns of numbers.

    `times` gives the time of each event in years.
    """
    log = account.table
    if standard := ord_columns(log):
        return standard.get("loss", standard.get("meanloss"))
    found, reasons = measures(log, "losses", [*account.used, *cells])
    if any(map(looks_like_money, found.values())):
        found = {label: values for label, values in found.items() if not is_score(values)}
    # A few values that come again and again are codes or terms of policies, and no losses.
    varied = {label: values for label, values in found.items() if not _recurs(values)}
    if any(mentions(label, names.LOSS) for label in varied):
        found = varied
    named = [label for label in found if mentions(label, names.LOSS)] or list(varied) or list(found)
    named = [label for label in named if mentions(label, _ADJUSTED)] or named
    totals = {c: why for c, why in reasons.items() if why.startswith("the total of")}
    # A loss that is kept in parts is their total, unless one column is plainly the loss.
    plain = len(named) == 1 and set(words(named[0])) <= _PLAIN | _ADJUSTED
    if totals and not plain and not any("net" in words(label) for label in named):
        sums = {label: numeric_column(log, label) for label in totals}
        named = [max(sums, key=lambda label: np.nansum(sums[label]))]
        account.notes.append(f"Column {quote(named[0])} is {totals[named[0]]}.")
        found |= sums
    elif totals:
        found |= {label: numeric_column(log, label) for label in totals}
        named, totals = named + list(totals) * (len(named) > 1), {}
    parts = {
        part: whole
        for part, whole in permutations(found, 2)
        if whole in named
        and (totals or (is_named_part(part, whole) and not mentions(whole, _GROSS)))
        and find_bound(found[part], found[whole])
    }
    named = [label for label in named if label not in parts] or named
    # Adding versions of one amount would count it twice.
    if len(named) > 1 and not any(mentions(label, _WHOLE) for label in named):
        first = " ".join(f"--amount {shlex.quote(str(label))}" for label in named)
        raise ValueError(
            f"{_choices(named, 'amount')}; or if they are parts of one loss, add them with "
            f"amount={named!r} ({first})"
        )
    chosen = only(named, "amount", log)
    values = found.pop(chosen)
    years = np.floor(times()) if found else None
    for label, other in list(found.items()):
        if parts.get(label) == chosen:
            account.leave_out(label, f"a part of {chosen}")
        elif _is_indexed(values, other, years):
            account.leave_out(label, f"{chosen} at earlier prices")
    others = {label: other for label, other in found.items() if label not in account.left_out}
    advice = f"{option('amount', chosen)}, or give a list of parts to add (repeat --amount)"
    account.warnings += amount_warnings(chosen, values, others, advice)
    return chosen


def _recurs(values: Floats) -> bool:
    positive = values[:5000][values[:5000] > 0]
    return 3 * len(np.unique(positive)) <= min(len(positive), 60) and len(positive) > 0.9 * len(
        values[:5000]
    )


def _is_indexed(adjusted: Floats, nominal: Floats, times: Any) -> bool:
    """Tell whether one amount is another at later prices: their ratio falls steadily with time."""
    both = (adjusted > 0) & (nominal > 0)
    ratios = pd.Series(adjusted[both] / nominal[both]).groupby(times[both]).median()
    if ratios.empty or ratios.min() < 0.95:
        return False
    falls = ratios.to_numpy() <= 1.05 * ratios.cummin().to_numpy()
    same = np.allclose(adjusted[both], nominal[both], 1e-3)
    return bool(same or (np.mean(falls) > 0.95 and ratios.iloc[0] > 1.005 * ratios.iloc[-1]))


def only(candidates: list[Any], role: str, log: pd.DataFrame) -> Any:
    """Return the one candidate for a role, or ask which column has it."""
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise ValueError(_choices(candidates, role))
    advice = f". {ONE_CELL_ADVICE[:-1]}" if role == "cell" else ""
    raise ValueError(
        f"found no column for the {role} of an event among {listing(map(quote, log.columns))}; "
        f"name it with {option(role, 'NAME')}{advice}"
    )


def _choices(candidates: list[Any], role: str) -> str:
    return (
        f"the {role} of an event could be in any of {listing(map(quote, candidates))}; "
        f"choose with {' or '.join(option(role, label) for label in candidates[:3])}"
    )


def is_event_log(table: pd.DataFrame) -> bool:
    """Tell whether a table has one row an event (date, cell, amount), not one column a cell."""
    if table.empty or table.columns.has_duplicates:
        return False
    table = as_records(table)
    if "period" in ord_columns(table):
        return True
    dates = date_columns(table)
    cells = cell_columns(table, dates)
    if not dates or not cells:
        return False
    exposed = any(mentions(label, names.EXPOSURE | names.RATIO) for label in table.columns)
    if exposed and not any(holds_dates(table[label]) for label in dates):
        return False  # yearly accounts by segment
    found = measures(table, "losses", dates + cells)[0]
    if any(map(looks_like_money, found.values())):
        found = {c: v for c, v in found.items() if not (is_score(v) and np.nanmin(v) > 0)}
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
