"""Series of a panel that are not what they seem: totals of others, and volumes in other units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.ratios import describe_key
from lossbayes.data._read.totals import names_a_total
from lossbayes.data._wording import listing, quote
from lossbayes.numerics._types import Bools, Floats, Ints

_ROUNDING = 0.01
# Next period's volume is doubtful if it is above or below the latest by this factor.
_FAR_FOR_ALL, _FAR_FOR_ONE = 5, 100


def find_total_series(
    keys: Sequence[Any], groups: Sequence[str], ratios: Floats, volumes: Floats | None
) -> tuple[Bools, list[str], list[str]]:
    """Mark the series that sum up others. Also return notes and warnings."""
    parts = pd.DataFrame([key if isinstance(key, tuple) else (key,) for key in keys])
    labelled = parts.map(lambda part: names_a_total(str(part))).any(axis=1).to_numpy()
    weights = np.where(np.isnan(ratios), 0, 1 if volumes is None else np.nan_to_num(volumes))
    proven = np.zeros(len(keys), bool)
    # A grand total shows only once the subtotals are gone.
    for _ in range(2):
        for i, pool in list(_candidates(parts, groups, weights, labelled, proven)):
            others = pool[(pool != i) & ~proven[pool] & ~labelled[pool]]
            proven[i] |= _sums_up(ratios, weights, i, others, volumes is not None)

    def named(which: Bools) -> str:
        return listing((quote(describe_key(keys[i])) for i in np.flatnonzero(which).tolist()), 4)

    notes = [f"Left out {named(proven)}, as totals of other series."] if proven.any() else []
    # With every series so labelled, the label is the name of the measure.
    if not (doubtful := labelled & ~proven).any() or labelled.all():
        return proven, notes, []
    warning = (
        f"Left out {named(doubtful)} for its name, though it is not the sum of the other series. "
        "If it is a series of its own, give it another name."
    )
    return proven | doubtful, notes, [warning]


def _candidates(
    parts: pd.DataFrame, groups: Sequence[str], weights: Floats, labelled: Bools, gone: Bools
) -> Iterator[tuple[int, Ints]]:
    """Each series that may be a total, with those that it may be the total of."""
    sizes = np.where(gone, 0, weights.sum(axis=1))
    pools = [np.arange(len(sizes))]
    for labels in (pd.Series(groups), *(parts[c] for c in parts if parts.shape[1] > 1)):
        pools += [p for p in labels.groupby(labels, sort=False).indices.values() if len(p) > 2]
    for pool in pools:
        yield from ((i, pool) for i in {pool[sizes[pool].argmax()], *pool[labelled[pool]][:20]})
    # A subtotal follows its parts or leads them.
    for order in (pools[0], pools[0][::-1]):
        before = np.append(0, np.cumsum(sizes[order]))
        starts = np.searchsorted(before, before[:-1] - (1 + 1e-3) * sizes[order])
        near = np.isclose(before[:-1] - before[starts], sizes[order], rtol=1e-3)
        for k in np.flatnonzero(near & (starts < pools[0] - 1)):
            yield order[k], order[starts[k] : k]


def _sums_up(ratios: Floats, weights: Floats, i: int, others: Ints, has_volume: bool) -> bool:
    """Whether a series has the others' total volume and their mean ratio in every period."""
    total = weights[others].sum(axis=0)
    seen = (weights[i] > 0) & (total > 0)
    if len(others) < 2 or seen.sum() < (2 if has_volume else 5):
        return False
    if has_volume and not np.allclose(weights[i, seen], total[seen], rtol=_ROUNDING, atol=0):
        return False
    values, shares = np.nan_to_num(ratios[others][:, seen]), weights[others][:, seen] / total[seen]
    mean = (shares * values).sum(axis=0)
    # Series that all lie close together are near their mean by nature.
    spread = np.sqrt((shares * (values - mean) ** 2).sum(axis=0)).mean()
    slack = np.minimum(_ROUNDING * np.abs(mean), spread / (3 if has_volume else 20))
    return bool(spread > 0 and (np.abs(ratios[i, seen] - mean) <= slack).all())


def in_past_units(coming: Floats, latest: Floats, keys: Sequence[Any]) -> tuple[Floats, list[str]]:
    """Compare next period's volumes with the latest, since they set each series' variance."""
    both = (coming > 0) & (latest > 0)
    if not both.any():
        return coming, []
    growth = np.where(both, coming, np.nan) / np.where(both, latest, np.nan)
    usual, past = float(np.nanmedian(growth)), float(latest[coming > 0][both[coming > 0]].sum())
    if 1 / _FAR_FOR_ALL < usual < _FAR_FOR_ALL:
        if not (far := (growth > _FAR_FOR_ONE) & (coming > 0.2 * coming.sum())).any():
            return coming, []
        named = listing((describe_key(keys[i]) for i in np.flatnonzero(far).tolist()), 3)
        return coming, [
            f"Next period's volume is over {_FAR_FOR_ONE} times the latest for {named}. "
            "Check its unit."
        ]
    if any(abs(coming.sum() / whole - 1) < 0.02 for whole in (1, 100)):
        return coming * past / coming.sum(), [
            f"Next period's volumes add up to {coming.sum():.3g}, so they are taken as shares of "
            f"the latest total, {past:,.6g}. If the total will change, give the volumes themselves."
        ]
    return coming, [
        f"Next period's volumes are about {usual:.3g} times the latest, which makes each series "
        f"{'more' if usual < 1 else 'less'} volatile. Give them in the unit of the past volumes."
    ]
