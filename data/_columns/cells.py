"""Which columns of a table are the vine's loss cells."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lossbayes.data._columns.choice import ColumnChoice, choose_columns
from lossbayes.data._columns.roles import Role
from lossbayes.data._events.columns import is_event_log


def choose_cells(frame: pd.DataFrame, columns: Any) -> ColumnChoice:
    """The loss columns: those named, or else all that can be."""
    if frame.columns.has_duplicates:
        raise ValueError(
            f"two columns are both named {frame.columns[frame.columns.duplicated()][0]!r}"
        )
    if columns is not None:
        return choose_columns(frame, columns)
    if is_event_log(frame):
        raise ValueError(
            "the table looks like a log with one row an event; sum it into periods with "
            "lb.sum_events(table), or name its cells with columns=[...]"
        )
    choice = choose_columns(frame)
    # Files have their columns of names and remarks; in a frame, text may be a cell gone wrong.
    doubtful = (Role.EMPTY,) if "notes" in frame.attrs else (Role.EMPTY, Role.TEXT)
    for label, reason in choice.left_out.items():
        if reason in doubtful:
            raise ValueError(
                f"column {label!r} {'is empty' if reason == Role.EMPTY else 'holds text'}; "
                "mend it, or name the cells with columns=[...] (--columns)"
            )
    if len(choice.used) < 2 and choice.left_out:
        raise ValueError(
            f"the vine needs at least two columns of losses. {' '.join(choice.describe())}"
        )
    return choice
