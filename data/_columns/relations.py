"""How the values of one column stand to those of another, whatever their names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lossbayes.numerics._types import Bools, Floats, Ints

# A pattern is taken as real if it comes by chance less often than this.
CHANCE = 1e-4
FEWEST_ROWS = 8


def is_serial(values: Floats) -> bool:
    """Tell whether whole numbers lie as close together as serial numbers do, and no losses."""
    distinct = np.unique(values[:20_000])
    if len(distinct) < FEWEST_ROWS or distinct[0] < 100:
        return False
    width = distinct[-1] - distinct[0] + 1
    if distinct[0] < 1000:
        return bool(width == len(distinct))
    return bool(width < 2 * len(distinct) or width < 0.05 * distinct[0])


def may_be_serial(values: Floats) -> bool:
    """Tell whether values are distinct whole numbers of one length, spread evenly as no loss is."""
    values = np.sort(values)
    if len(values) < 20 or not values[0] >= 1000 or (values % 1).any() or not np.diff(values).all():
        return False
    shares = (values - values[0]) / np.ptp(values)
    distance = np.abs(shares - np.linspace(0, 1, len(values))).max()
    one_length = len(f"{values[0]:.0f}") == len(f"{values[-1]:.0f}")
    return bool(one_length and values[-1] > 5 * values[0] and distance < 1.6 / len(values) ** 0.5)


def is_term(values: Floats) -> bool:
    """Tell whether values are a few round amounts, as the limits or deductibles of policies are."""
    known = values[np.isfinite(values)][:20_000]
    if len(known) < FEWEST_ROWS or known.min() <= 0 or known.max() < 5:
        return False
    distinct = np.unique(known)
    # Small counts and rounded ratios also have few values, but those follow on closely.
    if distinct[-1] < 1000 and len(distinct) > 1 and np.median(distinct[1:] / distinct[:-1]) < 1.5:
        return False
    digits = distinct / 10 ** np.floor(np.log10(distinct) - 1)
    return 3 * len(distinct) <= len(known) and np.allclose(digits, digits.round())


class Bound(NamedTuple):
    """One column is never above another."""

    ties: int  # the rows in which they are equal and positive
    chance: float  # that it would hold as well if the rows were shuffled
    near: bool  # their ratio varies little beside the amounts
    presses: bool  # the lower often comes close to the upper

    @property
    def close(self) -> bool:
        return self.near or self.presses


def find_bound(lower: Floats, upper: Floats) -> Bound | None:
    """Return None unless `lower` is at most `upper` in all but one row in fifty."""
    known = np.isfinite(lower) & np.isfinite(upper)
    ranked, rows = np.sort(upper[known]), known & (lower > 0)
    lower, upper = lower[rows], upper[rows]
    faults = lower > upper
    if len(lower) < 3 or faults.sum() > len(lower) // 50:
        return None
    shuffled = float(np.searchsorted(ranked, lower).sum() / len(ranked))
    chance = special.pdtr(faults.sum(), shuffled) if faults.sum() < shuffled / 10 else 1
    if not faults.any():
        # The exact chance: from the largest down, each lower value must draw an unused upper value
        # that is at least as large.
        drawn = np.arange(len(lower))
        large = len(ranked) - np.searchsorted(ranked, np.sort(lower)[::-1])
        chance = np.exp(np.log((large - drawn) / (len(ranked) - drawn)).sum())
    gaps = np.log(upper[~faults] / lower[~faults])
    near = gaps.std() < 0.2 * np.log(upper[~faults]).std()
    presses = np.quantile(gaps, 0.1) < 0.3 * gaps.std()
    return Bound(int(np.sum(gaps == 0)), float(chance), bool(near), bool(presses))


def _sampled(columns: Mapping[Any, Floats], size: int) -> Floats:
    """About `size` evenly spaced rows, or all of fewer, with 0 for a blank."""
    step = len(next(iter(columns.values()))) // size + 1
    table = np.column_stack([values[::step] for values in columns.values()])
    return np.nan_to_num(table, posinf=0, neginf=0)


def seldom_above(columns: Mapping[Any, Floats]) -> dict[Any, list[Any]]:
    """For each column, the others that seldom exceed it. This is a quick first sieve."""
    labels, table = list(columns), _sampled(columns, 60)
    under = ((table > table[:, [k]]).mean(axis=0) < 0.15 for k in range(len(labels)))
    return {
        labels[k]: [labels[j] for j in np.flatnonzero(marks) if j != k]
        for k, marks in enumerate(under)
    }


def likely_parts(columns: Mapping[Any, Floats]) -> dict[Any, list[Any]]:
    """For each column that may add up some others, return those. The caller checks the sum."""
    found = {}
    for label, under in seldom_above(columns).items():
        if 2 <= len(under) <= min(len(columns[label]) - 3, 60):
            table = _sampled({c: columns[c] for c in (label, *under)}, 500)
            weights = np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=None)[0]
            found[label] = [c for c, weight in zip(under, weights, strict=True) if weight > 0.2]
    return found


def separation(codes: Ints, values: Floats) -> tuple[float, float]:
    """The share of the ranks' variance that the labels explain, and its p-value.

    This is the Kruskal-Wallis test.
    """
    known: Bools = (codes >= 0) & np.isfinite(values)
    codes, ranks = codes[known], pd.Series(values[known]).rank().to_numpy()
    sizes = np.bincount(codes)
    if np.count_nonzero(sizes) < 2 or not ranks.std():
        return 0.0, 1.0
    sums = np.bincount(codes, ranks - ranks.mean())[sizes > 0]
    share = float(np.sum(sums**2 / sizes[sizes > 0]) / (len(ranks) * ranks.var()))
    return share, float(special.chdtrc(len(sums) - 1, share * (len(ranks) - 1)))


def numbered(table: pd.DataFrame, labels: list[Any]) -> Ints:
    """Number the distinct rows of some columns. A blank is a value like any other."""
    codes = np.zeros(len(table), np.int64)
    for label in labels:
        own, distinct = pd.factorize(table[label], use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def successive(keys: Ints, times: Floats) -> tuple[Ints, Ints]:
    """Pair each row with the next in time that has its key. A negative key has no other row."""
    order = np.lexsort([times, keys])
    same = (np.diff(keys[order]) == 0) & (keys[order][1:] >= 0)
    return order[:-1][same], order[1:][same]


def are_revisions(before: Floats, after: Floats) -> bool:
    """Tell new estimates of amounts, which stay near or rise, from further parts of them."""
    both = (before > 0) & (after > 0)
    if both.sum() < 3:
        return False
    steps = np.log(after[both] / before[both])
    # Two unrelated amounts differ by about one standard deviation.
    move = np.median(np.abs(steps)) / max(np.log(np.append(before[both], after[both])).std(), 1e-9)
    rising = np.mean(steps >= 0)
    return bool(move < 0.2 or (move < 0.4 and rising > 0.6) or (len(steps) > 14 and rising > 0.85))
