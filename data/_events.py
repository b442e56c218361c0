"""Sum a log of events into periods by cell."""

from __future__ import annotations

from typing import Any

import pandas as pd


def is_event_log(table: pd.DataFrame) -> bool:
    """Tell whether a table has one row an event."""
    return {"date", "cell"} <= set(table.columns)


def sum_events(
    log: pd.DataFrame,
    *,
    date: Any = None,
    cell: Any = None,
    amount: Any = None,
    period: str = "month",
    start: Any = None,
    end: Any = None,
) -> pd.DataFrame:
    """Sum events into periods by cell."""
    when = pd.to_datetime(log[date or "date"]).dt.to_period(period[0].upper())
    table = log.groupby([when, cell or "cell"])[amount or "loss"].sum().unstack(fill_value=0.0)
    table = table.reindex(pd.period_range(start or when.min(), end or when.max()), fill_value=0.0)
    table.attrs["notes"] = []
    return table
