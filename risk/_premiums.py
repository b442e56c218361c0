"""What each layer is worth: its pure premium, and the range in which the true one lies.

The pure premium P is the yearly premium at which all premiums are worth the recoveries:
P = E[recovery] / (the yearly premiums that are due + E[the reinstatement premiums at P = 1]).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats
from lossbayes.risk._covers import Cover
from lossbayes.risk._pool import without_noise
from lossbayes.risk._predictive import Predictive

_PROBABILITY = 0.9
_DRAWS, _VALUES, _REPEATS = 200, 3_000_000, (100, 4000)
# Beyond this, as with thousands of events an outcome, a premium has no interval.
_MOST_VALUES = 30_000_000
# With layers on more parts than this, one simulation by part serves them all.
_FEW = 4


def layer_rows(predictive: Predictive) -> Iterator[dict[str, float]]:
    """The figures of each layer in turn, with its premium."""
    figures = predictive.layer_figures()
    for before, cover in predictive.each_cover():
        payments = _Payments(before, cover)
        for part, layer in cover.layers:
            yield _with_premium(next(figures), payments, part, layer)


class _Payments:
    """Simulates what layers would pay, on the outcomes of some posterior draws."""

    def __init__(self, before: Predictive, cover: Cover) -> None:
        self.before, self.cover = before, cover
        self.repeats = int(np.clip(_VALUES / before.cost / _DRAWS, *_REPEATS))
        plain = all(isinstance(x, Layer) and not x._is_treaty for x in cover.each.values())
        self._together = plain and len(cover.each) > _FEW and min(cover.each) >= 0
        self._by_part: Floats | None = None

    def of(self, part: int | None, layer: Layer) -> Floats:
        """Draws x repeats."""
        rng = np.random.default_rng([self.before.seed, 6])
        if self._together and part is not None:
            if self._by_part is None:
                paying = self.before.after(Cover(self.cover.each, None, True))
                self._by_part = paying.outcomes(_DRAWS, self.repeats, rng)
            return self._by_part[:, part].reshape(_DRAWS, -1)
        paying = self.before.paying(layer, part, self.cover)
        return paying.totals(_DRAWS, self.repeats, rng).reshape(_DRAWS, -1)


def _with_premium(
    figures: Mapping[str, float], payments: _Payments, part: int | None, layer: Layer
) -> dict[str, float]:
    before, free = payments.before, replace(layer, premium=0)
    due = 1.0 if part is None else before.basis.premiums
    recovery, unit, charged = figures["expected_recovery"], 0.0, 0.0
    if any(layer._rates) and layer.share and layer.limit:
        # What is ceded falls in proportion to the premium, by the reinstatements that are paid.
        unit = layer.share * layer.limit / max(layer._rates) / 2
        priced, unpriced = (
            before.paying(replace(layer, premium=x), part, payments.cover).law().mean
            for x in (unit, 0)
        )
        # A model's own figure is of what is ceded, which is less the reinstatement premiums.
        charged = (unpriced - priced) / unit
        recovery += layer.premium * charged
    premium = lower = upper = recovery / (due + charged)
    if before.has_interval and 0 < premium < math.inf:
        lower = upper = math.nan
        affordable = before.cost * _DRAWS * payments.repeats <= _MOST_VALUES
        if affordable and before.can_repeat and (paid := payments.of(part, free)).any():
            cost = (
                (paid - payments.of(part, replace(layer, premium=unit))) / unit
                if unit
                else 0 * paid
            )
            lower, upper = _interval(paid * (recovery / paid.mean()), due + cost.mean(axis=1))
    found = {**figures, "expected_recovery": recovery, "pure_premium": premium}
    found |= {"premium_lower": lower, "premium_upper": upper}
    if layer.reinstatements is not None:
        beyond = replace(free, reinstatements=None, reinstatement_rates=1.0, share=1.0)
        beyond = replace(beyond, aggregate_deductible=layer._yearly[-1][1] * (1 - 1e-11))
        found["runs_out"] = 1 - before.paying(beyond, part, payments.cover).law().zero_probability
    return found


def _interval(paid: Floats, due: Floats) -> Floats:
    """On the scale of square roots, where a rare payment's noise is about the same in all draws."""
    roots = np.sqrt(paid.mean(axis=1) / due)
    first, second = (np.sqrt(half.mean(axis=1) / due) for half in np.array_split(paid, 2, axis=1))
    return without_noise(roots, np.var(first - second) / 4, _PROBABILITY) ** 2
