"""Find the rows of a log that belong to one claim or one event."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.evidence import (
    find_versions,
    keep_one,
    label_columns,
    names_an_event,
)
from lossbayes.data._columns.relations import successive
from lossbayes.data._columns.rows import spell_value
from lossbayes.data._events.dates import holds_dates
from lossbayes.data._numbers import is_missing
from lossbayes.data._wording import quote
from lossbayes.numerics._types import Floats, Ints

# In years, the longest that one event lasts.
_WINDOW = 15 / 365
_CHANCE = 0.01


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


def label_codes(column: pd.Series) -> Ints:
    """Number a column's labels, with -1 for a blank. 'a7' and 'A7 ' are one."""
    codes, distinct = pd.factorize(column)
    if column.dtype.kind != "O":
        return codes
    merged, keys = pd.factorize(distinct.astype(str).str.strip().str.casefold())
    short = np.flatnonzero(keys.str.len() < 9)
    blank = [k for k, key in zip(short, keys[short].tolist(), strict=True) if is_missing(key)]
    return np.append(np.where(np.isin(merged, blank), -1, merged), -1)[codes]


def event_codes(column: pd.Series) -> Ints:
    """Number the labels of events. One that most rows share, such as 0, stands for no event."""
    codes = label_codes(column)
    sizes = np.bincount(codes + 1)[1:]
    if sizes.size > 2 and sizes.max() > max(3 * np.sort(sizes)[-2], len(column) / 3):
        return np.where(codes == sizes.argmax(), -1, codes)
    return codes


class Identifier(NamedTuple):
    """A column whose labels come again only at the same time, as those of claims or events do."""

    label: Any
    codes: Ints
    same_day: bool


def find_identifiers(log: pd.DataFrame, candidates: list[Any], times: Floats) -> list[Identifier]:
    """Return the identifiers that some rows share, those with the most labels first."""
    found = []
    shares = pd.Series(times).value_counts(normalize=True).to_numpy()
    for label in candidates:
        column = log[label]
        if column.dtype.kind not in "Oiuf" or holds_dates(column) or column.dropna().is_unique:
            continue
        named = names_an_event(label) or names.ends_in(label, names.IDENTIFIER)
        money = names.mentions(label, names.LOSS | names.EXPOSURE)
        if not named and column.dtype.kind != "O" and (money or (column.dropna() % 1).any()):
            continue
        codes = event_codes(column)
        before = successive(codes, times)[0]
        by_label = pd.Series(times[codes >= 0]).groupby(codes[codes >= 0])
        spans = (by_label.max() - by_label.min()).fillna(0)[by_label.size() > 1]
        if not before.size or (spans < _WINDOW).mean() < 0.9:
            continue
        # The name of a day or a week goes with the time, and repeats no more than chance has it.
        steps = np.diff(np.unique(times[np.isfinite(times)]))
        bins = steps.sum() / max(spans[spans < _WINDOW].max(), steps.min(initial=1)) + 1
        expected = len(log) + bins * np.expm1(-len(log) / bins)
        of_time = codes.min() >= 0 and pd.Series(codes).groupby(times).nunique().max() == 1
        follows = of_time and len(before) < 2 * expected + 3
        by_chance = np.sum(shares**2) ** len(before) > _CHANCE
        if names_an_event(label) or not (follows or by_chance):
            found.append(Identifier(label, codes, bool((spans == 0).mean() > 0.9)))
    return sorted(found, key=lambda each: -len(np.unique(each.codes)))


def question_repeats(
    log: pd.DataFrame, dates: list[Any], cells: list[Any], unused: list[Any], amounts: Floats
) -> tuple[Any, str] | None:
    """Return a column by which each event comes several times, and a warning of it.

    The log is refused if the values prove a double count.
    """
    labels = sorted(label_columns(log, unused), key=lambda label: -log[label].nunique())
    named = [label for label in labels if names_an_event(label)]
    for event in [*([label] for label in named or labels[:1]), []] if labels else ():
        others = [label for label in labels if label not in event]
        if not others or not (
            versions := find_versions(log, dates + cells + event, others, amounts)
        ):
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
            return (
                versions.label,
                f"Every row counts, though each event comes {keep_one(versions)}.",
            )
    return None
