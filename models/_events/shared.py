"""A log in which one event has rows in several cells, as a log of whole events."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lossbayes.data._events.log import FEWEST_EVENTS
from lossbayes.data._events.record import EventLog
from lossbayes.numerics._events.sharing import Sharing
from lossbayes.numerics._types import Bools, Floats

SHARED = "shared events"
_MOST_SPLITS = 48


def whole_events(log: EventLog) -> tuple[EventLog, Sharing | None]:
    """The shared events become a cell of their own, with the sums of their rows as losses."""
    if log.events is None:
        return log, None
    shared, cells = _shared_rows(log), len(log.names)
    lone = [k for k in range(cells) if np.any(~shared & (log.codes == k)) or k not in log.codes]
    source = np.full(cells, len(lone))
    source[lone] = np.arange(len(lone))
    _, first, event = np.unique(log.events, return_index=True, return_inverse=True)
    table = np.zeros((len(first), cells))
    np.add.at(table, (event, log.codes), log.amounts)
    splits, chances = _splits(
        table[shared[first]] * log.factors[log.years[first[shared[first]]], None]
    )
    shares = chances @ splits
    struck = np.unique(log.codes[shared])

    def by_source(values: Any, combine: Any) -> Any:
        if values is None:
            return None
        return np.concatenate([values[..., lone], combine(values[..., struck])[..., None]], axis=-1)

    def least(values: Floats) -> Any:
        return values.min(axis=-1)

    amounts, stopped = table.sum(axis=1), np.bincount(event, log.censored) > 0
    changes: dict[str, Any] = {"events": None, "is_open": stopped, "limits": None}
    if log.row_thresholds is not None:
        changes["row_thresholds"] = np.full(len(first), np.inf)
        np.minimum.at(changes["row_thresholds"], event, log.row_thresholds)
    if log.volumes is not None and log.next_volumes is not None:
        relative = by_source(log.volumes / log.next_volumes, lambda x: x @ shares[struck])
        changes |= {"volumes": relative, "next_volumes": np.ones(len(lone) + 1)}
    name = SHARED + "*" * (SHARED in log.names)
    # A scenario for a cell with no events of its own is of a shared event, in the usual split.
    scenarios = tuple(
        each if (k := log.names.index(each.cell)) in lone
        else replace(each, cell=name, loss=each.loss / shares[k])
        for each in log.scenarios
    )  # fmt: skip
    whole = replace(
        log.take(first),
        names=[*(log.names[k] for k in lone), name],
        amounts=amounts,
        codes=np.where(shared[first], len(lone), source[log.codes[first]]),
        thresholds=by_source(log.thresholds, least),
        year_thresholds=by_source(log.year_thresholds, least),
        caps=by_source(log.caps, lambda x: x.sum(axis=-1)),
        scenarios=scenarios,
        **changes,
    )
    return whole, Sharing(tuple(lone), splits, chances)


def _shared_rows(log: EventLog) -> Bools:
    """The rows of events in several cells, and those that are too few to be fitted apart."""
    assert log.events is not None
    shared = np.bincount(log.events)[log.events] > 1

    def too_few(rows: Bools) -> bool:
        final = np.unique(log.amounts[rows & ~log.censored])
        return len(np.unique(log.events[rows])) < FEWEST_EVENTS or len(final) < 3  # type: ignore[index]

    struck = np.unique(log.codes[shared])
    for k in struck:
        shared |= (log.codes == k) & too_few(~shared & (log.codes == k))
    return np.isin(log.codes, struck) if too_few(shared) else shared


def _splits(table: Floats) -> tuple[Floats, Floats]:
    """The log's own splits. Larger events make the risk, so they count for more, up to a point."""
    totals = table.sum(axis=1)
    splits, weights = table / totals[:, None], np.minimum(totals, np.sort(totals)[-5:][0])
    chances = weights / weights.sum()
    if len(splits) <= _MOST_SPLITS:
        return splits, chances
    # Averaging like splits keeps each cell's mean share.
    order = np.lexsort((splits.max(axis=1), splits.argmax(axis=1)))
    groups = np.empty(len(order), int)
    groups[order] = (np.cumsum(chances[order]) - chances[order] / 2) * _MOST_SPLITS
    members = (groups == np.unique(groups)[:, None]) * chances
    return members @ splits / members.sum(axis=1)[:, None], members.sum(axis=1)
