"""Layers on every event and on the total, reduced to one payout for each."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import pandas as pd

from lossbayes.data._names import name_key
from lossbayes.data._wording import listing
from lossbayes.numerics._compound.payout import WHOLE, Payout
from lossbayes.numerics._layer import Layer
from lossbayes.risk._compound.law import Law
from lossbayes.risk._covers import Cover

# As a place in `Cover.each`: all those hazards, or cells, that have no layer of their own there.
EVERY = -1
LAYERS_NOTE = (
    "The last two columns are chances over the whole horizon. A layer on each event counts as "
    "reached, or exhausted, if any one event does so."
)
NO_INTERVAL = (
    "What is ceded by layers on each event and on the total together has no interval for its VaR. "
    "Ask for ceded(each=...) and net(each=...).ceded(total=...) apart."
)


@dataclass(frozen=True)
class Payouts:
    """The total is `total` of the sum of each event's payout.

    With `kept`, what one cover pays on its events and on the total of what they leave is added
    up first: `kept` is what they leave, and `on_kept` what is paid on its sum.
    """

    each: Mapping[int, Payout]
    total: Payout = WHOLE
    kept: Mapping[int, Payout] | None = None
    on_kept: Payout = WHOLE

    @classmethod
    def of(cls, covers: Sequence[Cover], each: Mapping[int, Payout] | None = None) -> Payouts:
        """Apply covers in turn, to losses that are whole or that `each` has capped."""
        found, summed = cls({EVERY: WHOLE, **(each or {})}), False
        for cover in covers:
            if cover.each and summed:
                raise ValueError(
                    "a layer on each event cannot follow one on the total; give each= first"
                )
            summed |= cover.total is not None
            before = found.each
            if cover.each:
                found = replace(found, each=_through(before, cover.each, cover.ceded))
            if cover.total is not None and cover.each and cover.ceded:
                kept = _through(before, cover.each, False)
                found = replace(found, kept=kept, on_kept=WHOLE.then(cover.total, True))
            elif cover.total is not None:
                found = replace(found, total=found.total.then(cover.total, cover.ceded))
        return found


def _through(
    payouts: Mapping[int, Payout], layers: Mapping[int, Layer], ceded: bool
) -> dict[int, Payout]:
    none = Layer(share=0)
    return {
        k: payouts.get(k, payouts[EVERY]).then(layers.get(k, layers.get(EVERY, none)), ceded)
        for k in {*payouts, *layers}
    }


def checked_cover(each: Any, total: Any, ceded: bool, names: Sequence[Any]) -> Cover:
    """The arguments of `net` or `ceded`, with hazards or cells by their places among `names`."""
    from lossbayes.data._margins.table import OTHER_COLUMNS

    given = each if isinstance(each, Mapping) else {OTHER_COLUMNS: each}
    layers = {}
    exact = {str(name): k for k, name in enumerate(names)} if isinstance(each, Mapping) else {}
    loose = {name_key(name): k for name, k in exact.items()}
    for key, layer in given.items():
        k = EVERY if key == OTHER_COLUMNS else exact.get(str(key), loose.get(name_key(str(key))))
        if k is None:
            raise ValueError(f"each names {key!r}, which is not one of {listing(names)}")
        layers[k] = layer
    return Cover.checked(layers, total, ceded, names if isinstance(each, Mapping) else None)


def layer_table(
    covers: Sequence[Cover], names: Sequence[Any], law: Callable[[Sequence[Cover]], Law]
) -> pd.DataFrame:
    """Each layer's terms, its expected recovery, and its chances of being reached and exhausted.

    `law` gives the total under any covers. A layer on events is reached if any one reaches it.
    """
    rows, labels = [], []
    for done, cover in enumerate(covers):
        for k, layer in cover.layers:
            before = list(covers[:done])
            if k is None and cover.each:
                before.append(Cover(cover.each, None, False))

            def paid(part: Layer, k: int | None = k, before: Any = before, on: Any = cover) -> Law:
                if k is None:
                    return law([*before, Cover({}, part, True)])
                others = dict.fromkeys(on.each, Layer(share=0))
                return law([*before, Cover(others | {k: part}, None, True)])

            end, exhausted = layer.attachment + layer.limit, 0.0
            if end < math.inf:
                exhausted = 1 - paid(Layer(end * (1 - 1e-11))).zero_probability
            reached = 1 - paid(Layer(layer.attachment)).zero_probability
            rows.append([*astuple(layer), paid(layer).mean, reached, min(exhausted, reached)])
            labels.append("total" if k is None else "each event" if k == EVERY else names[k])
    columns = ["attachment", "limit", "share", "expected_recovery", "reached", "exhausted"]
    return pd.DataFrame(rows, pd.Index(labels, name="on"), columns)
