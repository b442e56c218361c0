"""Where each cell's Pareto tail begins, and where its losses end."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from lossbayes.data._margins.binning import Binning
from lossbayes.data._margins.table import BinnedTable, by_column
from lossbayes.numerics._tails.amounts import first_in_tail
from lossbayes.numerics._types import Floats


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


def find_tail(cell: int, binning: Binning, losses: Floats, censored: bool) -> Tail | None:
    """Start at the bin that leaves about m^(2/3) of the m nonzero losses in the tail.

    With too little to fit, the tail starts at the first scenario beyond the losses, if any.
    """
    seen, counts = losses[~np.isnan(losses)], binning.counts.copy()
    zeros = binning.locate(seen[seen == 0])
    np.subtract.at(counts, zeros, 1)
    at_limit = int((seen == seen.max()).sum()) if censored else 0
    lowest = int(zeros.max(initial=-1)) + 1
    first = first_in_tail(counts, binning.lower == binning.upper, lowest, at_limit)
    if first is None:
        above = binning.counts[::-1].cumsum()[::-1]
        if not len(beyond := np.flatnonzero((above == 0) & (binning.regions > 0))):
            return None
        first, censored = int(beyond[0]), False
    return Tail(cell, first, _threshold(binning, first), censored)


def _threshold(binning: Binning, first: int) -> float:
    edge, previous = binning.lower[first], binning.upper[first - 1]
    if first == 0 or binning.regions[first] > binning.regions[first - 1]:
        return float(edge)
    return 0.0 if previous == 0 else float(previous + (edge - previous) / 2)
