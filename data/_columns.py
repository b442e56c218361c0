"""Find the columns of a table that hold losses or ratios."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class ColumnChoice:
    """The columns used, and why each other one was left out."""

    used: list[Any]
    left_out: dict[Any, str]

    def describe(self) -> list[str]:
        """Return the choice as sentences."""
        return [f"Columns used: {', '.join(map(str, self.used))}."]


def find_column(table: pd.DataFrame, name: Hashable) -> Any:
    """Return the label of a column, matched in any letter case."""
    for label in table.columns:
        if str(label).casefold() == str(name).casefold():
            return label
    raise ValueError(f"there is no column {name!r}")


def numeric_column(table: pd.DataFrame, name: Hashable) -> np.ndarray:
    """Return a column as floats."""
    return table[find_column(table, name)].to_numpy(dtype=float)


def choose_columns(
    table: pd.DataFrame, columns: Any = None, *, kind: str = "losses", exclude: Iterable[Any] = ()
) -> ColumnChoice:
    """Choose the columns to model."""
    if columns is None:
        columns = [c for c in table.select_dtypes("number") if c != "year" and c not in exclude]
    used = [find_column(table, c) for c in ([columns] if isinstance(columns, str) else columns)]
    return ColumnChoice(used, {c: "not chosen" for c in table.columns if c not in used})
