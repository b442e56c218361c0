"""Find events that a log holds more than once."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.evidence import (
    find_versions,
    keep_one,
    label_columns,
    names_an_event,
)
from lossbayes.data._columns.rows import spell_value
from lossbayes.data._wording import quote
from lossbayes.numerics._types import Floats

_MOST_ROWS = 20_000


def count_identical(log: pd.DataFrame, amounts: Floats) -> int:
    """Count the rows that repeat an earlier row exactly."""
    # Comparing whole rows is slow, so first rule out those with numbers of their own.
    hashes = pd.util.hash_array(amounts)
    for _, column in log.items():
        if column.dtype.kind in "iuM":
            hashes *= np.uint64(1_000_003)
            hashes += (
                column.array.asi8.view(np.uint64)
                if column.dtype.kind == "M"
                else column.to_numpy().astype(np.uint64)
            )
    ordered = np.sort(hashes)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    return (
        int(log[pd.Index(hashes).isin(shared)].astype(str).duplicated().sum()) if shared.size else 0
    )


def cell_warnings(log: pd.DataFrame, dates: list[Any], cell: Any, amounts: Floats) -> list[str]:
    """Warn if a column that was guessed to name the cells gives versions, such as gross and net."""
    head = slice(_MOST_ROWS)
    versions = find_versions(log.iloc[head], dates, [cell], amounts[head])
    if versions is None or not versions.suspect:
        return []
    return [f"The cells are taken from {quote(cell)}, but each date comes {keep_one(versions)}."]


def repeat_warnings(
    log: pd.DataFrame, dates: list[Any], cells: list[Any], unused: list[Any], amounts: Floats
) -> list[str]:
    """Warn of events that come several times; refuse them if the values prove a double count."""
    if not unused:
        return []
    if len(log) > _MOST_ROWS:
        # Take whole dates, so that the rows of one event stay together.
        rows = np.flatnonzero(pd.factorize(log[dates[0]])[0] % (len(log) // _MOST_ROWS + 1) == 0)
        log, amounts = log.iloc[rows], amounts[rows]
    labels = sorted(label_columns(log, unused), key=lambda label: -log[label].nunique())
    named = [label for label in labels if names_an_event(label)]
    for event in [*([label] for label in named or labels[:1]), []]:
        others = [label for label in labels if label not in event]
        if not (versions := find_versions(log, dates + cells + event, others, amounts)):
            continue
        if versions.summary is not None:
            raise ValueError(
                f"the rows whose {quote(versions.label)} is {spell_value(versions.summary)} are "
                f"the sum or mean of the others. Each event comes {keep_one(versions)}"
            )
        # Two crossed columns may be region and product; an identifier goes with one date.
        identified = bool(event) and (
            event[0] in named or log.groupby(event)[dates[0]].nunique().mean() < 1.5
        )
        if identified or versions.suspect:
            return [f"All rows are added, though each event comes {keep_one(versions)}."]
    for label in named:
        # An event of a catalogue comes in many simulated years, and now and then twice in one.
        simulated = log[dates[0]].dtype.kind in "iuf" and log[dates[0]].min() < 1800
        repeated = log.duplicated([label, *cells, *(dates if simulated else ())])
        if repeated.mean() > (0.2 if simulated else 0):
            first = spell_value(log[label][repeated].iloc[0])
            return [
                f"The same {quote(label)}, such as {first}, stands on several rows of one cell. "
                "All are added, which is right for parts of a loss but not for new estimates of it."
            ]
    return []
