"""Losses that are given as three estimates: the least, the most likely and the greatest."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import find_column, numeric_column
from lossbayes.data._columns.evidence import is_score, spaced
from lossbayes.data._wording import listing, quote

_LOW = r"\b(min\w*|low\w*|least|smallest|best case|optimistic|from)\b|最小|最低|下限"
_HIGH = r"\b(max\w*|high\w*|upper|greatest|largest|worst|pessimistic|to)\b|最大|最高|上限"
_LIKELY = r"\b(likely|likeliest|mode|modal|ml|typical|probable|base|central)\b|最頻"
_MEAN = r"\b(mean|average|avg|expected)\b|平均"
# Points of a distribution that the loss can pass, and so not its ends.
_PERCENTILE = r"\b([pq] ?\d\d?|\d\d? ?(th|percent|pct)|percentile|quantile|ci|median)\b"
_WAY_ON = "--losses LEAST,LIKELY,GREATEST"


def _says(label: Any, words: str) -> bool:
    return bool(re.search(words, spaced(label)))


def named_range(table: pd.DataFrame, losses: str | None) -> list[Any] | None:
    """The three columns that `losses` names, if it is a list."""
    if losses is None or "," not in losses or losses in map(str, table.columns):
        return None
    if len(names := losses.split(",")) != 3:
        raise ValueError(f"--losses takes one column, or three as in {_WAY_ON}; got {losses!r}")
    return [find_column(table, name.strip()) for name in names]


def find_range(table: pd.DataFrame, free: Sequence[Any]) -> list[Any] | None:
    """Find columns named as the two ends of a loss, and the one that lies between them."""
    free = [c for c in free if not _says(c, _PERCENTILE)]
    lows, highs = ([c for c in free if _says(c, words)] for words in (_LOW, _HIGH))
    middles = [c for c in free if c not in lows + highs]
    found = [
        [low, middle, high]
        for low in lows
        for high in highs
        for middle in middles
        # One slip in the table must lead to its own error, not to another reading.
        if low != high and _share_in_order(table, low, middle, high) > 0.5
    ]
    found = [each for each in found if _says(each[1], _LIKELY)] or found
    if len(found) > 1:
        raise ValueError(
            f"the loss may have several ranges, such as {listing(map(quote, found[0]))} or "
            f"{listing(map(quote, found[1]))}; add up its parts, and name one with {_WAY_ON}"
        )
    return found[0] if found else None


def _share_in_order(table: pd.DataFrame, *labels: Any) -> float:
    low, middle, high = table[list(labels)].dropna().to_numpy(float).T
    if not (low < high).any() or is_score(middle):
        return 0.0
    return float(np.mean((low <= middle) & (middle <= high)))


def pert_losses(table: pd.DataFrame, labels: Sequence[Any], rows: Sequence[str]) -> list[Any]:
    """A beta distribution for each row, with its shapes adding to 6; or a number, if no range."""
    from scipy import stats

    losses = []
    columns = (numeric_column(table, label) for label in labels)
    for row, low, middle, high in zip(rows, *columns, strict=True):
        if (np.isnan(low) and np.isnan(high)) or low == middle == high:
            losses.append(middle)
            continue
        is_mean = _says(labels[1], _MEAN)
        if not 0 <= low <= middle <= high or (is_mean and middle in (low, high)):
            raise ValueError(
                f"{listing(map(quote, labels))} must rise from zero or more, but {row} has "
                f"{low:,.10g}, {middle:,.10g} and {high:,.10g}; correct that row"
            )
        place = (middle - low) / (high - low)
        shape = 6 * place if is_mean else 1 + 4 * place
        losses.append(stats.beta(shape, 6 - shape, low, high - low))
    return losses


def describe_range(labels: Sequence[Any]) -> str:
    low, middle, high = map(quote, labels)
    centre = "mean" if _says(labels[1], _MEAN) else "most likely value"
    return (
        f"Each loss has a PERT distribution from {low} to {high}, with {middle} as its {centre}. "
        "No loss passes those ends."
    )


def range_warnings(
    table: pd.DataFrame, loss: Any, unused: Iterable[Any], is_frequency: Callable[[Any], bool]
) -> list[str]:
    """Warn where unused columns seem to give a range of the loss or of the rate."""
    numeric = [c for c in unused if table[c].dtype.kind in "iuf"]
    warnings = []
    if ends := [c for c in numeric if is_frequency(c) and _says(c, f"{_LOW}|{_HIGH}")]:
        warnings.append(
            f"The range of the rate in {listing(map(quote, ends))} is not used: rates are taken as "
            "known. Give the mean rate, not the most likely one."
        )
    if loss is None or table[loss].dtype.kind not in "iuf":
        return warnings
    numeric = [c for c in numeric if not is_frequency(c)]
    above = [c for c in numeric if _share_in_order(table, loss, loss, c) == 1]
    ends = [c for c in above if _says(c, _PERCENTILE) or (_says(c, _HIGH) and _says(loss, _LIKELY))]
    for low, high in permutations(numeric[:12], 2):
        # A count or a score is below any loss, but a range's lower end is of the loss's order.
        near = (table[low] >= table[loss] / 100).mean() > 0.5 or _says(low, _LOW)
        if not ends and high in above and near and _share_in_order(table, low, loss, high) == 1:
            ends = [low, high]
    if ends:
        warnings.append(
            f"Each event costs exactly {quote(loss)}, and the range in {listing(map(quote, ends))} "
            f"is not used, so the tail may be far too thin. If no loss can pass its ends, give "
            f"{_WAY_ON}; if they are percentiles, give a standard deviation with --loss-sd."
        )
    return warnings
