"""Reading the amounts of large losses: policy limits, heaps, and where the tail starts."""

from __future__ import annotations

import math

import numpy as np

from lossbayes.numerics._types import Bools, Floats, Ints

_FEWEST_IN_TAIL = 5
# This many equal losses are unlikely to be a coincidence.
_MANY_TIES = 5
# The significant digits of a loss that was not rounded, where there is none to compare with.
_USUAL_DIGITS = 4
# A heap's neighbours are the nearest amounts with at least this share of its count.
_LIKE_HEAP = 0.25
# The coarsest rounding is to powers of ten.
_WIDEST_STEP = math.log(10)


def find_limit(losses: Floats) -> float | None:
    """The largest loss, if so many have exactly that amount that it must be a policy limit."""
    values, counts = np.unique(losses[~np.isnan(losses)], return_counts=True)
    below, ties_below = (each[:-1][values[:-1] != 0] for each in (values, counts))
    # Rounding ties the next amounts too, and rows drawn twice are no rounder than the others.
    usual = np.median([*map(_digits, below[-9:])]) if len(below) else _USUAL_DIGITS
    fewest = 2 if _digits(values[-1]) + 2 <= usual else 4
    stands_out = counts[-1] >= max(fewest, 2 * ties_below[-3:].max(initial=0))
    # Rounded amounts thin out toward the top, whereas losses pile up at a limit.
    piles_up = counts[-1] >= max(_MANY_TIES, ties_below[-1:].sum())
    return float(values[-1]) if stands_out or piles_up else None


def _digits(value: float) -> int:
    return len(f"{abs(value):.9e}".partition("e")[0].replace(".", "").rstrip("0"))


def spread_heaps(losses: Floats, floor: float = 0.0) -> Floats:
    """The losses, with each heap of equal amounts spread evenly over the range it stands for.

    On a log scale, the range reaches halfway to the next heap of like size on each side. Losses
    at or above `floor` stay there or above. The largest amount may be a limit, so it does not
    move, and none passes it. Nor do losses move that are missing, not positive or below `floor`.
    """
    spread = np.array(losses, dtype=float)
    values, counts = np.unique(spread[spread > 0], return_counts=True)
    logs, lowest = np.log(values), math.log(floor) if floor > 0 else -math.inf
    for k in np.flatnonzero((counts[:-1] > 1) & (values[:-1] >= floor)):
        steps = logs[counts >= _LIKE_HEAP * counts[k]] - logs[k]
        down, up = -steps[steps < 0].max(initial=-np.inf), steps[steps > 0].min(initial=np.inf)
        # A side with no like heap in reach mirrors the other. A lone heap is a true amount.
        near = [step for step in (down, up) if step <= _WIDEST_STEP * (1 + 1e-9)]
        if not near:
            near = [min(logs[k + 1] - logs[k], _WIDEST_STEP)]
        low = max(logs[k] - near[0] / 2, lowest)
        high = logs[k] + min(near[-1], logs[-1] - logs[k]) / 2
        places = (np.arange(counts[k]) + 0.5) / counts[k]
        spread[losses == values[k]] = np.exp(low + (high - low) * places)
    return spread


def first_in_tail(counts: Ints, is_amount: Bools, lowest: int = 0, at_limit: int = 0) -> int | None:
    """Of ordered groups of losses, the one that leaves about m^(2/3) of all m in the tail.

    `is_amount` marks the groups that are one amount. The tail starts no lower than group `lowest`.
    `at_limit` losses are at a policy limit. None if there is too little to fit a tail to.
    """
    total = int(counts.sum())
    wanted = max(min(total, _FEWEST_IN_TAIL), total ** (2 / 3))
    above = counts[::-1].cumsum()[::-1]
    # No smooth tail describes a deductible or a sub-limit that many losses share.
    common = is_amount & (counts >= max(_MANY_TIES, wanted / 2))
    starts = np.arange(max(lowest, int(np.flatnonzero(common).max(initial=-1)) + 1), len(counts))
    # A tail needs as many losses below a limit as at it.
    starts = starts[above[starts] >= max(2 * at_limit, 1)]
    return int(starts[np.abs(np.log(above[starts] / wanted)).argmin()]) if len(starts) else None
