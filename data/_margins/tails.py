"""Where each cell's Pareto tail begins, and where its losses end."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from lossbayes.data._margins.binning import Binning
from lossbayes.data._margins.table import BinnedTable, by_column
from lossbayes.numerics._types import Floats

_FEWEST_IN_TAIL = 5
# So many equal losses are no accident of rounding.
_MANY_TIES = 5
# The significant digits of a loss that was not rounded, where there is none to compare with.
_USUAL_DIGITS = 4


class Tail(NamedTuple):
    """A cell's bins from `first_bin` on count as one, in which losses are generalised Pareto."""

    cell: int
    first_bin: int
    threshold: float
    # Whether the largest loss is a limit, so that the losses there were that much or more.
    censored: bool


def check_caps(table: BinnedTable, cap: Any) -> list[float | None]:
    """Each cell's largest possible loss, if the user gave one."""
    caps = by_column(cap, table.names, "cap", None)
    for binning, losses, given in zip(table.binnings, table.losses.T, caps, strict=True):
        if given is None:
            continue
        if isinstance(given, bool) or not isinstance(given, numbers.Real) or math.isnan(given):
            raise ValueError(f"cap for column {binning.name!r} must be a number, got {given!r:.60}")
        stated = binning.scenarios[-1].loss if binning.scenarios else -math.inf
        for what, largest in (("largest loss", np.nanmax(losses)), ("scenario", stated)):
            if largest > given:
                raise ValueError(
                    f"cap for column {binning.name!r} is {given:,.10g}, below its {what} of "
                    f"{largest:,.10g}; a cap is the largest loss that is possible"
                )
    return [None if given is None else float(given) for given in caps]


def find_limit(losses: Floats) -> float | None:
    """The largest loss, if so many rows have exactly that amount that it must be a limit."""
    values, counts = np.unique(losses[~np.isnan(losses)], return_counts=True)
    below = values[:-1][values[:-1] != 0]
    ties, ties_below = counts[-1], counts[:-1][values[:-1] != 0][-3:].max(initial=0)
    # Rounding ties the next values too, and rows drawn twice are no rounder than the others.
    usual = np.median([*map(_digits, below[-9:])]) if len(below) else _USUAL_DIGITS
    fewest = 2 if _digits(values[-1]) + 2 <= usual else 4
    is_limit = ties >= _MANY_TIES or ties >= max(fewest, 2 * ties_below)
    return float(values[-1]) if is_limit else None


def _digits(value: float) -> int:
    return len(f"{abs(value):.9e}".partition("e")[0].replace(".", "").rstrip("0"))


def find_tail(cell: int, binning: Binning, losses: Floats, censored: bool) -> Tail | None:
    """Start at the bin that leaves about m^(2/3) of the m nonzero losses in the tail.

    With too little to fit, the tail starts at the first scenario beyond the losses, if any.
    """
    seen, counts = losses[~np.isnan(losses)], binning.counts
    nonzero = int(np.count_nonzero(seen))
    wanted: float = max(min(nonzero, _FEWEST_IN_TAIL), nonzero ** (2 / 3))
    above = counts[::-1].cumsum()[::-1]
    # No smooth tail describes the zeros, or a deductible or sub-limit that many rows share.
    common = (binning.lower == binning.upper) & (counts >= max(_MANY_TIES, wanted / 2))
    common[binning.locate(seen[seen == 0][:1])] = True
    starts = np.arange(np.flatnonzero(common).max(initial=-1) + 1, len(binning))
    # A tail needs as many losses below a limit as at it.
    starts = starts[above[starts] >= (2 * (seen == seen.max()).sum() if censored else 1)]
    if len(starts):
        first = int(starts[np.abs(np.log(above[starts] / wanted)).argmin()])
    elif len(beyond := np.flatnonzero((above == 0) & (binning.regions > 0))):
        first, censored = int(beyond[0]), False
    else:
        return None
    return Tail(cell, first, _threshold(binning, first), censored)


def _threshold(binning: Binning, first: int) -> float:
    edge, previous = binning.lower[first], binning.upper[first - 1]
    if first == 0 or binning.regions[first] > binning.regions[first - 1]:
        return float(edge)
    return 0.0 if previous == 0 else float(previous + (edge - previous) / 2)
