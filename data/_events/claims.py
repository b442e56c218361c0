"""What a loss run says of each claim: its limit, whether it is open, and its event."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import cell_place, numeric_column
from lossbayes.data._columns.rows import spell_value
from lossbayes.data._events.dates import holds_dates
from lossbayes.data._events.record import EventLog
from lossbayes.data._names import CLOSED, OPEN, mentions, vocabulary, words
from lossbayes.data._wording import counted, quote
from lossbayes.numerics._types import Bools, Floats, Ints

_YES = vocabulary("true t yes y x ja oui si sí 1")
_NO = vocabulary("false f no n nein non 0")


def read_limits(log: pd.DataFrame, label: Any, amounts: Floats, kept: Bools) -> Floats:
    """Each row's limit. A blank is no limit."""
    limits = np.nan_to_num(numeric_column(log, label), nan=np.inf)
    # Parts that add up to the limit may miss it in the last digit.
    limits = np.where(np.isclose(amounts, limits, rtol=1e-9, atol=0), amounts, limits)
    if (above := np.flatnonzero(kept & (amounts > limits))).size:
        row = int(above[0])
        raise ValueError(
            f"{cell_place(log, label, row)}: the loss {amounts[row]:,.10g} is above its limit of "
            f"{limits[row]:,.10g} ({counted(above.size, 'such row')} in all); correct one of "
            "them, or leave the limit blank if there is none"
        )
    return limits


def read_open(log: pd.DataFrame, label: Any) -> Bools:
    """Mark the open claims: by a word, a yes, a reserve, or a closing date that is blank."""
    column = log[label]
    if holds_dates(column):
        return column.isna().to_numpy()
    codes, distinct = pd.factorize(column)
    # A yes in a column named 'closed' means the opposite.
    flipped = mentions(label, CLOSED - {"paid"}) and not mentions(label, OPEN)
    if column.dtype.kind in "iuf":
        return ((column.fillna(0) != 0) != flipped).to_numpy()
    marks = []
    for code, value in enumerate(distinct):
        word = "".join(words(spell_value(value))[:1])
        if word not in OPEN | CLOSED | _YES | _NO:
            raise ValueError(
                f"{cell_place(log, label, int(np.argmax(codes == code)))}: {quote(value)} does "
                "not say whether the claim is open; write open or closed, or true or false"
            )
        marks.append(word in OPEN or word in (_NO if flipped else _YES))
    return np.array([*marks, flipped])[codes]


def read_events(codes: Ints, years: Ints) -> Ints:
    """Number the events from their labels' codes. A row with no label is an event of its own."""
    codes = np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)
    # An event may run over New Year. If labels come back later than that, each year has its own.
    by_label = pd.Series(years).groupby(codes)
    spans = (by_label.max() - by_label.min()).to_numpy()
    if spans.max() > 1 or spans.mean() > 0.25:
        codes = codes * (years.max() + 1) + years
    return pd.factorize(codes)[0]


def joined_events(log: EventLog, events: Ints) -> EventLog:
    """Add the rows of one event and cell, and put all of an event's rows in its first year."""
    if events.max(initial=-1) + 1 == len(events):
        return log
    groups = pd.factorize(events * len(log.names) + log.codes)[0]
    first = np.unique(groups, return_index=True)[1]

    def each(values: Any, how: str) -> Any:
        return pd.Series(values).groupby(groups).agg(how).to_numpy()

    amounts = each(log.amounts, "sum")
    years = pd.Series(log.years).groupby(events).transform("min").to_numpy()
    changes = {"amounts": amounts, "years": years[first]}
    if events.max() + 1 < len(first):
        changes["events"] = events[first]
    if log.limits is not None:
        stopped = each(log.amounts >= log.limits, "any")
        changes["limits"] = np.where(stopped, amounts, each(log.limits, "sum"))
    if log.is_open is not None:
        changes["is_open"] = each(log.is_open, "any")
    if log.row_thresholds is not None:
        changes["row_thresholds"] = each(log.row_thresholds, "min")
    if log.times is not None and log.delays is not None:
        changes["times"] = each(log.times, "min")
        changes["delays"] = each(log.times + log.delays, "min") - changes["times"]
    return replace(log.take(first), **changes)
