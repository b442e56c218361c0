"""Reasons to doubt the bins of a margin."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lossbayes.data._margins.binning import Binning
from lossbayes.data._margins.table import BinnedTable
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Floats

# A margin is doubted where it is off both by more than chance and by enough to matter.
_MARGIN_SURPRISE, _MARGIN_ERROR = 0.01, 0.2
_LEAST_SHARE_MISSING = 0.02


class Body(NamedTuple):
    """A cell's bins below its tail and its scenarios: their fitted shares, and their losses."""

    binning: Binning
    shares: Floats
    losses: Floats


def bodies(table: BinnedTable, cdf: Floats, sizes: Sequence[int]) -> list[Body]:
    found = []
    for binning, fitted, losses, most in zip(
        table.binnings, cdf, table.losses.T, sizes, strict=True
    ):
        size, codes = min(int((binning.regions == 0).sum()), most), binning.locate(losses)
        seen = losses[(codes >= 0) & (codes < size)]
        if size > 1 and len(seen) > 1:
            found.append(Body(binning, np.diff(fitted[:size], prepend=0) / fitted[size - 1], seen))
    return found


def moved_means(cells: Sequence[Body], level: float) -> Iterator[str]:
    """Cells whose figures owe more to the choice of bins than to their losses."""
    for binning, shares, seen in cells:
        means = binning.means[: len(shares)]
        gap = abs(shares @ means - seen.mean())
        beyond = (shares * np.maximum(means - seen.max(), 0))[
            binning.counts[: len(shares)] == 0
        ].sum()
        if gap > max(_MARGIN_ERROR * np.abs(seen).mean(), 2 * seen.std() / np.sqrt(len(seen))):
            yield (
                f"The fitted mean of {binning.name} is {shares @ means:,.4g}, but its losses "
                f"average {seen.mean():,.4g}. Bins that are wide or reach far past the losses, or "
                "their prior, have moved it; compare with bins='auto'."
            )
        elif beyond / (1 - level) > _MARGIN_ERROR * np.ptp(seen):
            yield (
                f"Empty bins above the largest loss of {binning.name} add about "
                f"{beyond / (1 - level):,.3g} to its {percent(level)} TVaR, from the prior alone. "
                "Lower the top edge, or state such losses as scenarios."
            )


def departures(cells: Sequence[Body], method: str) -> Iterator[str]:
    """Cells whose fitted bins lie further from the observed shares than chance explains."""
    found = []
    for binning, shares, losses in cells:
        seen = len(losses) - binning.counts.cumsum()[: len(shares) - 1]
        count, chances = len(losses), np.clip(1 - shares.cumsum()[:-1], 0, 1)
        means = count * chances
        odds = np.minimum(
            special.bdtr(seen, count, chances), special.bdtrc(seen - 1, count, chances)
        )
        odds[np.abs(means - seen) <= _MARGIN_ERROR * seen] = 1
        if odds.min() < _MARGIN_SURPRISE:
            at = int(odds.argmin())
            found.append((odds[at], binning.name, means[at], binning.lower[at + 1], seen[at]))
    if found:
        _, name, expected, edge, count = min(found)
        others = ", ".join(other for _, other, *_ in found if other != name)
        yield (
            f"The fitted margin of {name} departs from its data: it expects {expected:,.0f} losses "
            f"of {edge:,.6g} or more, and there are {count:,}. "
            + (f"The same goes for {others}. " if others else "")
            + (
                "The prior, or a copula that fits poorly, has pulled it; compare with "
                "margins='separate'."
                if method == "estimated"
                else "Its prior has pulled it; compare with the default."
            )
        )


def uneven_gaps(table: BinnedTable) -> Iterator[str]:
    """Cells whose values are missing more often where the other cells are high, or low."""
    missing = np.isnan(table.losses)
    gapped = np.flatnonzero(missing.mean(axis=0) >= _LEAST_SHARE_MISSING)
    if not len(gapped):
        return
    from scipy import stats

    ranks = stats.rankdata(table.losses, axis=0, nan_policy="omit") / (1 + (~missing).sum(axis=0))
    for cell in gapped:
        others = np.delete(ranks, cell, axis=1)
        known = ~np.isnan(others).all(axis=1)
        level, gaps = np.nanmean(others[known], axis=1), missing[known, cell]
        if gaps.all() or not gaps.any():
            continue
        if stats.mannwhitneyu(level[gaps], level[~gaps]).pvalue < _MARGIN_SURPRISE / len(gapped):
            side = "high" if level[gaps].mean() > level[~gaps].mean() else "low"
            yield (
                f"Values of {table.names[cell]} are missing mostly where the other cells are "
                f"{side}, so those that remain may be a biased sample of it. Its margin rests on "
                "them alone; margins='estimated' corrects for that through the dependence."
            )
