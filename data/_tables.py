"""The one way in for any table."""

from __future__ import annotations

from typing import Any

import pandas as pd


def as_frame(table: Any) -> pd.DataFrame:
    """A DataFrame from a DataFrame, a mapping of columns, or a 2-D array (cells 1, 2, ...)."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, str) or hasattr(table, "__fspath__"):
        raise TypeError("table must hold the losses; to read a file, pass lb.read_table(path)")
    if hasattr(table, "to_pandas"):
        return pd.DataFrame(table.to_pandas())
    try:
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise ValueError(f"table must be rows x cells: {error}") from None
    if isinstance(frame.columns, pd.RangeIndex):
        frame.columns = [str(number + 1) for number in frame.columns]
    return frame
