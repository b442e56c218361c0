"""From the table in a file to the vine's loss cells, for `vine` and `inspect` alike."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lossbayes._cli.options import names

if TYPE_CHECKING:
    import pandas as pd

    from lossbayes.data._columns.choice import ColumnChoice

# Rarer losses say almost nothing of dependence, and chains then mix very slowly.
_LEAST_SHARE_OF_LOSSES = 0.1
_FEWEST_LONGER_PERIODS = 20


def loss_cells(
    table: pd.DataFrame, columns: list[str] | None, log: dict[str, Any], months: bool = False
) -> tuple[pd.DataFrame, ColumnChoice]:
    """Return a table with one row a period, and which of its columns are the cells.

    `log` holds the arguments of `sum_events` that were given. `months` says that other options
    count on a row being a month.
    """
    from lossbayes.data._columns.cells import choose_cells
    from lossbayes.data._events.columns import is_event_log
    from lossbayes.data._names import name_key
    from lossbayes.data._tables import as_frame

    table, cells = as_frame(table), names(columns, table.columns)
    named = bool(cells) and set(map(name_key, cells or ())) <= set(map(name_key, table.columns))
    log = log | {key: names(log[key], table.columns) for key in ("cell", "amount") if key in log}
    if name_key(log.get("valued", "")) == "none":
        log = log | {"valued": False}
    if "date" in log:
        log = log | {"date": names([log["date"]], table.columns)}
    if log or (not named and is_event_log(table)):
        table = _sum_log(table, log, months)
    return table, choose_cells(table, cells)


def _sum_log(log: pd.DataFrame, options: dict[str, Any], months: bool) -> pd.DataFrame:
    """Sum by month, or by a longer period if none was asked for and months are mostly empty."""
    from lossbayes.data._events.sums import sum_log

    table = sum_log(log, **options).table
    if "period" in options or months or table.attrs["period"] != "month":
        return table
    for period in ("quarter", "year"):
        if (table != 0).mean().min() >= _LEAST_SHARE_OF_LOSSES:
            break
        try:
            longer = sum_log(log, **options, period=period).table
        except ValueError:  # months that are only numbered make no quarters
            break
        if len(longer) < _FEWEST_LONGER_PERIODS:
            break
        note = f"Some cell seldom has a loss, so rows are {period}s; --period chooses otherwise."
        table = longer
        table.attrs["notes"] = [*table.attrs["notes"], note]
    return table
