"""One column of losses as ordered bins."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lossbayes.data._margins.scenarios import Scenario
from lossbayes.numerics._types import Floats, Ints

BinsLike = Literal["auto"] | int | ArrayLike

MISSING = -1
MOST_BINS = 5000
_MOST_ATOMS = 40
_BODY_BINS = 20
_ROWS_IN_BODY_BIN = 3
_ROWS_IN_TOP_BIN = 5


@dataclass(frozen=True, eq=False)
class Binning:
    """The ordered bins of one cell.

    A loss at position v in (0, 1) of bin h is lower[h] + (upper[h] - lower[h]) v ** power[h].
    A bin with equal edges is an atom. Power 1 is uniform; other powers keep the bin's mean.
    """

    name: str
    lower: Floats
    upper: Floats
    power: Floats
    counts: Ints
    scenarios: tuple[Scenario, ...] = ()

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def means(self) -> Floats:
        return self.lower + (self.upper - self.lower) / (1 + self.power)

    @property
    def regions(self) -> Ints:
        """For each bin, how many of the scenarios' losses it reaches."""
        return np.searchsorted([s.loss for s in self.scenarios], self.lower, side="right")

    def locate(self, losses: Floats) -> Ints:
        """The bin of each loss."""
        return _locate(self.lower, losses)


def _locate(lower: Floats, losses: Floats) -> Ints:
    return np.where(np.isnan(losses), MISSING, np.searchsorted(lower, losses, side="right") - 1)


def make_binning(
    name: str, losses: Floats, bins: Any, scenarios: Sequence[Scenario] = ()
) -> Binning:
    """Bin a column by "auto", a number of equal widths, or edges. NaN is a missing value."""
    seen = losses[~np.isnan(losses)]
    if len(seen) == 0:
        raise ValueError(f"column {name!r} is empty")
    if seen.min() == seen.max() and not scenarios:
        raise ValueError(
            f"column {name!r} is constant (every value is {seen[0]:g}), so it has no risk to "
            "estimate; leave it out, or give it a scenario"
        )
    uniform = not isinstance(bins, str | numbers.Integral)
    if uniform:
        edges = _check_edges(name, bins, seen)
        intervals = list(pairwise(edges))
    elif bins == "auto" or (not isinstance(bins, str) and seen.min() == seen.max()):
        intervals = _automatic_bins(seen)
    elif isinstance(bins, numbers.Integral) and 2 <= int(bins) <= MOST_BINS:
        intervals = list(pairwise(np.linspace(seen.min(), seen.max(), int(bins) + 1)))
    else:
        raise ValueError(
            f"bins for column {name!r} must be 'auto', a whole number from 2 to {MOST_BINS}, "
            f"or edges, got {bins!r}"
        )
    ordered = tuple(sorted(scenarios, key=lambda scenario: scenario.loss))
    lower, upper = np.array(_with_scenarios(name, intervals, ordered), dtype=float).T.copy()
    codes = _locate(lower, seen)
    counts = np.bincount(codes, minlength=len(lower))
    power = np.ones(len(lower))
    if not uniform:
        below = np.bincount(codes, seen - lower[codes], len(lower))
        above = np.bincount(codes, upper[codes] - seen, len(lower))
        spread = above + below > 0
        power[spread] = above[spread] / np.maximum(below[spread], 1e-30 * above[spread])
    return Binning(name, lower, upper, power, counts, ordered)


def _check_edges(name: str, bins: Any, seen: Floats) -> Floats:
    try:
        edges = np.asarray(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or not 3 <= len(edges) <= MOST_BINS + 1:
        raise ValueError(
            f"bins for column {name!r} must be 'auto', a whole number, or from 3 to "
            f"{MOST_BINS + 1} edges, got {bins!r:.60}"
        )
    if not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
        raise ValueError(
            f"the bin edges for column {name!r} must be finite and strictly increasing"
        )
    outside = seen[(seen < edges[0]) | (seen > edges[-1])]
    if len(outside):
        raise ValueError(
            f"column {name!r} has {len(outside)} of its values outside the bin edges "
            f"{edges[0]:g} to {edges[-1]:g}, such as {outside[0]:g}"
        )
    return edges


def _automatic_bins(seen: Floats) -> list[tuple[float, float]]:
    values, counts = np.unique(seen, return_counts=True)
    nonzero = values != 0
    if len(values) <= _MOST_ATOMS and 2 * nonzero.sum() <= counts[nonzero].sum():
        return [(value, value) for value in values]
    # Zero, and any value as common as a deductible or a policy limit, is an atom.
    atom = ~nonzero | (counts >= max(5, counts[nonzero].sum() / _BODY_BINS))
    starts = np.flatnonzero(atom | np.r_[True, atom[:-1]])
    ranks = np.cumsum(np.where(atom, 0, counts))
    cuts = np.searchsorted(ranks, _rank_cuts(int(ranks[-1]))) + 1
    intervals: list[tuple[float, float]] = []
    for start, stop in pairwise([*starts, len(values)]):
        inner = np.unique(cuts[(cuts > start) & (cuts < stop)])
        middles = values[inner - 1] + (values[inner] - values[inner - 1]) / 2
        # Neighbouring floats have no midpoint.
        middles = np.where(middles > values[inner - 1], middles, values[inner])
        intervals += pairwise([values[start], *middles, values[stop - 1]])
    return intervals


def _rank_cuts(rows: int) -> list[int]:
    """Equal counts in the body; toward the top, each bin takes a quarter of the rows left."""
    body = max(_ROWS_IN_BODY_BIN, -(-rows // _BODY_BINS))
    # A copula that fits poorly pulls hardest on the smallest, highest bins.
    least = min(max(rows // 25, 2), _ROWS_IN_TOP_BIN)
    cuts, left = [], rows
    while left >= 2 * least:
        left -= max(least, min(body, left // 4))
        cuts.append(rows - left)
    return cuts


def _with_scenarios(
    name: str, intervals: list[tuple[float, float]], scenarios: tuple[Scenario, ...]
) -> list[tuple[float, float]]:
    """Give each scenario's loss a bin edge, or an atom where no bin reaches it."""
    for smaller, larger in pairwise(scenarios):
        if smaller.loss == larger.loss or smaller.period >= larger.period:
            raise ValueError(
                f"the scenarios for {name!r} conflict: each counts its loss or more, so "
                f"{larger.loss:g} must be both larger and rarer than {smaller.loss:g}"
            )
    for scenario in scenarios:
        loss = scenario.loss
        if loss <= intervals[0][0]:
            raise ValueError(
                f"the scenario for {name!r} has a loss of {loss:g}, which every value of the "
                "column reaches; is it in the data's units?"
            )
        index = max(k for k, (low, _) in enumerate(intervals) if low <= loss)
        low, high = intervals[index]
        if loss > low:
            intervals[index : index + 1] = [(low, min(high, loss)), (loss, max(high, loss))]
    return intervals
