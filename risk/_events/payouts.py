"""What caps and layers make of each source's events, and of each cell's part in them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lossbayes.numerics._compound.payout import WHOLE, Payout
from lossbayes.numerics._events.sharing import Mixture, Sharing, added, mixed, of_share, pro_rata
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats
from lossbayes.risk._compound.layers import Payouts
from lossbayes.risk._covers import EVERY, Cover


def payouts_of(covers: Sequence[Cover], caps: Floats, sharing: Sharing | None) -> Payouts:
    """By cell, and also by `split_key` for a cell's part of a shared event.

    A layer that names no cell is on the whole of a shared event, and its cells share what it pays.
    """
    capped = {k: WHOLE.then(Layer(cap), False) for k, cap in enumerate(caps) if cap < math.inf}
    payouts = Payouts.of(covers, capped)
    if sharing is None:
        return payouts
    each, kept = dict(payouts.each), dict(payouts.kept or {})
    for row, split in enumerate(sharing.splits):
        cells = np.flatnonzero(split).tolist()
        parts = left = [of_share(capped.get(k, WHOLE), split[k]) for k in cells]
        for cover in covers:
            if cover.each:
                parts, left = (_through(parts, cells, cover, c) for c in (cover.ceded, False))
        for k, paid, unpaid in zip(cells, parts, left, strict=True):
            key = split_key(sharing, row, k)
            # A simulated event comes with the cell's own loss, and not the whole.
            each[key], kept[key] = of_share(paid, 1 / split[k]), of_share(unpaid, 1 / split[k])
    return replace(payouts, each=each, kept=payouts.kept and kept)


def split_key(sharing: Sharing, row: int, cell: int) -> int:
    return sharing.splits.shape[1] * (1 + row) + cell


def mixtures(
    each: Mapping[int, Payout],
    sources: int,
    sharing: Sharing | None,
    part: int | None,
    large: float,
) -> dict[int, Mixture]:
    """The payouts of each source that adds to the total, or to one cell."""
    cells = range(sources) if sharing is None else sharing.cells
    found: dict[int, Mixture] = {
        source: ((1.0, each.get(k, each[EVERY])),)
        for source, k in enumerate(cells)
        if part in (None, k)
    }
    if sharing is not None and (part is None or sharing.splits[:, part].any()):
        whole = []
        for row, split in enumerate(sharing.splits):
            struck = [k for k in np.flatnonzero(split).tolist() if part in (None, k)]
            paid = [of_share(each[split_key(sharing, row, k)], split[k]) for k in struck]
            whole.append(added(paid, np.ones(len(paid))) if paid else WHOLE.times(0.0))
        found[sources - 1] = mixed(whole, sharing.chances, large)
    return found


def _through(parts: list[Payout], cells: list[int], cover: Cover, ceded: bool) -> list[Payout]:
    if cover.each.keys() == {EVERY}:
        whole = added(parts, np.ones(len(parts)))
        return pro_rata(parts, whole, whole.then(cover.each[EVERY], ceded))
    layers = (cover.each.get(k, cover.each.get(EVERY, Layer(share=0))) for k in cells)
    return [part.then(layer, ceded) for part, layer in zip(parts, layers, strict=True)]
