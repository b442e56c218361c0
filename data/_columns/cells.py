"""Which columns of a table are the vine's loss cells."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.account import Account
from lossbayes.data._columns.choice import ColumnChoice, choose_columns, numeric_column
from lossbayes.data._columns.evidence import names_an_event, score_warnings
from lossbayes.data._columns.roles import Role
from lossbayes.data._columns.rows import check_periods
from lossbayes.data._events.columns import ONE_CELL_ADVICE, is_event_log
from lossbayes.data._periods import first_period_column, is_period
from lossbayes.data._tables import add_warnings
from lossbayes.data._wording import quote


def choose_cells(frame: pd.DataFrame, columns: Any) -> ColumnChoice:
    """Return the loss columns: those named, or else all that can be.

    Warnings about the choice are added to the frame's `attrs`, from which a fit takes them.
    """
    choice = _choose(frame, columns)
    if "cells" not in frame.attrs:  # the sums of a log were checked as they were made
        account = _account(frame, choice, guessed=columns is None)
        reasons = choice.left_out | {c: account.left_out.get(c, "") for c in choice.used}
        left_out = {c: reasons[c] for c in frame.columns if c not in account.used}
        choice = ColumnChoice(account.used, left_out)
        add_warnings(frame, account.warnings)
    if columns is None and len(choice.used) < 2 and (choice.left_out or "cells" in frame.attrs):
        raise ValueError(
            f"the vine needs at least two columns of losses. {' '.join(choice.describe())} "
            f"{ONE_CELL_ADVICE}"
        )
    return choice


def _account(frame: pd.DataFrame, choice: ColumnChoice, guessed: bool) -> Account:
    account = Account(frame, choice.used)
    account.warnings += check_periods(frame, choice.used)
    losses = {label: numeric_column(frame, label) for label in choice.used}
    period = first_period_column(frame[list(choice.left_out)])
    # A claim's own number says better than its date which rows are valuations of one loss.
    claims = [c for c in choice.left_out if names_an_event(c) and not frame[c].dropna().is_unique]
    account.review(losses, claims[:1] or (period[:1] if period else ()), choice.used)
    if not guessed:
        return account
    advice = "Name the cells with columns=[...] (--columns)."
    account.review_parts(losses, advice, may_drop=True)
    account.warnings += [f"{warning} {advice}" for warning in score_warnings(losses)]
    for label, values in losses.items():
        if np.isfinite(values).all() and all(map(is_period, np.unique(values))):
            account.question(
                label, f"Column {quote(label)} is fitted as losses, but looks like years. {advice}"
            )
    for label, reason in choice.left_out.items():
        if reason is Role.NAMED_TOTAL:
            account.question(
                label,
                f"Column {quote(label)} is left out for its name alone: it is not the sum of the "
                f"cells, so they may not be all the losses. {advice}",
            )
    return account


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
    return choice
