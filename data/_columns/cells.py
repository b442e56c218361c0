"""Which columns of a table are the vine's loss cells."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import ColumnChoice, choose_columns, numeric_column
from lossbayes.data._columns.evidence import (
    currency_warnings,
    find_versions,
    keep_one,
    label_columns,
    score_warnings,
)
from lossbayes.data._columns.roles import Role
from lossbayes.data._columns.rows import check_periods
from lossbayes.data._events.columns import is_event_log
from lossbayes.data._periods import first_period_column, is_period
from lossbayes.data._tables import add_warnings
from lossbayes.data._wording import quote


def choose_cells(frame: pd.DataFrame, columns: Any) -> ColumnChoice:
    """Return the loss columns: those named, or else all that can be.

    Warnings about the choice are added to the frame's `attrs`, from which a fit takes them.
    """
    choice = _choose(frame, columns)
    if "cells" not in frame.attrs:  # the sums of a log were checked as they were made
        add_warnings(frame, _warnings(frame, choice, guessed=columns is None))
    return choice


def _warnings(frame: pd.DataFrame, choice: ColumnChoice, guessed: bool) -> list[str]:
    warnings = check_periods(frame, choice.used) + currency_warnings(frame, choice.used)
    losses = {label: numeric_column(frame, label) for label in choice.used}
    if period := first_period_column(frame[list(choice.left_out)]):
        others = label_columns(frame, (label for label in choice.left_out if label != period[0]))
        total = np.nansum(list(losses.values()), axis=0)
        if (versions := find_versions(frame, [period[0]], others, total)) and versions.suspect:
            warnings.append(f"Every row is fitted, though each period comes {keep_one(versions)}.")
    if not guessed:
        return warnings
    advice = "Name the cells with columns=[...] (--columns)."
    warnings += [f"{warning} {advice}" for warning in score_warnings(losses)]
    for label, values in losses.items():
        if np.isfinite(values).all() and all(map(is_period, np.unique(values))):
            warnings.append(
                f"Column {quote(label)} is fitted as losses, but looks like years. {advice}"
            )
    for label, reason in choice.left_out.items():
        if reason is Role.NAMED_TOTAL:
            warnings.append(
                f"Column {quote(label)} is left out for its name alone: it is not the sum of the "
                f"cells, so they may not be all the losses. {advice}"
            )
    return warnings


def _choose(frame: pd.DataFrame, columns: Any) -> ColumnChoice:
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
    suspect = (Role.EMPTY,) if "notes" in frame.attrs else (Role.EMPTY, Role.TEXT)
    for label, reason in choice.left_out.items():
        if reason in suspect:
            raise ValueError(
                f"column {label!r} {'is empty' if reason == Role.EMPTY else 'holds text'}; "
                "mend it, or name the cells with columns=[...] (--columns)"
            )
    if len(choice.used) < 2 and choice.left_out:
        raise ValueError(
            f"the vine needs at least two columns of losses. {' '.join(choice.describe())}"
        )
    return choice
