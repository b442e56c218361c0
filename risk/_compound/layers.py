"""Layers on every event and on the total, reduced to one payout for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from lossbayes.numerics._compound.payout import WHOLE, Payout
from lossbayes.numerics._layer import Layer, Tower
from lossbayes.risk._covers import EVERY, Cover

LAYERS_NOTE = (
    "A layer on each event counts as reached, or exhausted, if any one event in the whole horizon "
    "does so. Its pure premium is for a year."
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

    def times(self, factor: float) -> Payouts:
        """With each event's payout multiplied."""
        each, kept = (
            {k: payout.times(factor) for k, payout in (payouts or {}).items()}
            for payouts in (self.each, self.kept)
        )
        return self if factor == 1 else replace(self, each=each, kept=kept or None)


def _through(
    payouts: Mapping[int, Payout], layers: Mapping[int, Layer | Tower], ceded: bool
) -> dict[int, Payout]:
    none = Layer(share=0)
    return {
        k: payouts.get(k, payouts[EVERY]).then(layers.get(k, layers.get(EVERY, none)), ceded)
        for k in {*payouts, *layers}
    }
