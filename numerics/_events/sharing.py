"""Events that strike several cells: how a loss is split, and what layers make of its parts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._compound.payout import Payout
from lossbayes.numerics._types import Floats

# A loss is paid by one of several payouts, each with its probability.
Mixture = tuple[tuple[float, Payout], ...]
_MOST_PAYOUTS = 8


class Sharing(NamedTuple):
    """The model fits sources of events. Each is one cell's own events, but the last is shared.

    `cells` has the cell of each of the others. A shared event is split by a row of `splits`, whose
    columns are the cells, with the row's probability in `chances`.
    """

    cells: tuple[int, ...]
    splits: Floats
    chances: Floats


def added(payouts: Sequence[Payout], weights: Floats) -> Payout:
    knots = np.unique(np.concatenate([payout.knots for payout in payouts]))
    slopes = weights @ np.array([payout.slope(knots) for payout in payouts])
    return _payout(knots, slopes)


def of_share(payout: Payout, share: float) -> Payout:
    """The payout on a cell's share of a loss, as a function of the whole loss."""
    return Payout(tuple(knot / share for knot in payout.knots), payout.slopes).times(share)


def pro_rata(parts: Sequence[Payout], before: Payout, after: Payout) -> list[Payout]:
    """The parts of `before`, changed in proportion so that they add up to `after`.

    The proportions are exact at the knots of all, and far beyond them.
    """
    knots = np.unique(np.concatenate([payout.knots for payout in (*parts, after)]))
    heights = np.array([part(knots) for part in parts]) * after(knots)
    heights /= np.maximum(before(knots), 1e-300)
    # Between knots a part must not fall, so only the shares of each rise are kept.
    rises = np.column_stack([np.diff(heights).clip(0), [part.slopes[-1] for part in parts]])
    slopes = rises / np.maximum(rises.sum(axis=0), 1e-300) * after.slope(knots)
    return [_payout(knots, each) for each in slopes]


def mixed(payouts: Sequence[Payout], chances: Floats, large: float) -> Mixture:
    """A few payouts with the mean of all: each averages some that pay alike on a `large` loss."""
    weights: dict[Payout, float] = {}
    for payout, chance in zip(payouts, chances, strict=True):
        weights[payout] = weights.get(payout, 0.0) + float(chance)
    nothing = [(weights.pop(payout), payout) for payout in list(weights) if not any(payout.slopes)]
    order = sorted(weights, key=lambda payout: float(payout(np.array(large))))
    found = []
    for places in np.array_split(np.arange(len(order)), min(len(order), _MOST_PAYOUTS) or 1):
        if len(places):
            own = np.array([weights[order[k]] for k in places])
            found.append((float(own.sum()), added([order[k] for k in places], own / own.sum())))
    return tuple(found or nothing)


def _payout(knots: Floats, slopes: Floats) -> Payout:
    # Shares that add up to one do so only to rounding, which must not make payouts differ.
    knots, slopes = (np.array([float(f"{x:.13g}") for x in each]) for each in (knots, slopes))
    apart = np.diff(knots, append=np.inf) > 0
    knots, slopes = knots[apart], slopes[apart]
    bends = np.diff(slopes, prepend=-1) != 0
    return Payout(tuple(knots[bends].tolist()), tuple(slopes[bends].tolist()))
