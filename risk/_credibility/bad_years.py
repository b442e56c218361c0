"""Bad years that one series has had too often for chance, and so may have again.

The errors of all series share one tail. A series that is calm but for a few very bad years fits it
best as a calm series with bad luck, so its forecast would leave those years out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._types import Floats, Ints

# A year can be bad only if the model gives it less than this chance.
_RARE = 0.05
# Bad years count in full if the chance of so many is below _SURE, and not at all above _CHANCE. The
# ramp between keeps another seed from switching them on or off.
_SURE, _CHANCE = 0.005, 0.02
# A worst year this many times as far out as the next is taken as a mistake, unless the next is
# itself very rare.
_MISTAKE = 5
# The standard deviation of a bad year's size, over its mean.
VARIATION = 1 / 3
_SILVER = math.sqrt(2) - 1


class BadYears(NamedTuple):
    """A series' bad periods, and what they add to its forecast."""

    periods: Ints
    # By draw: the chance that next period is bad.
    chances: Floats
    # The mean size, in scales above the series' centre.
    score: float


def find_bad_years(scores: Floats, nu: float, draws: int) -> dict[int, BadYears]:
    """Find them from series x periods of `scores`, which are t variables under the model."""
    found = {}
    for i in np.flatnonzero((scores > special.stdtrit(nu, 1 - _RARE)).sum(axis=1) > 1).tolist():
        order = np.argsort(-scores[i])[: np.isfinite(scores[i]).sum()]
        first, second = scores[i, order[:2]]
        if first > _MISTAKE * second and special.stdtr(nu, -second) > _SURE:
            order = order[1:]
        count = len(order)
        tails, ranks = special.stdtr(nu, -scores[i, order]), np.arange(1, count + 1)
        # The chance that at least k of the periods are as bad as the k-th worst.
        by_luck = special.betainc(ranks, count + 1 - ranks, tails)
        by_luck[(ranks == 1) | (tails > _RARE)] = 1
        k = int(by_luck.argmin()) + 1
        belief = math.log(_CHANCE / max(by_luck[k - 1], _SURE)) / math.log(_CHANCE / _SURE)
        if belief > 0:
            # The worst year may be a mistake. So only k - 1 years count toward the chance, and the
            # worst's size is capped at twice the next one's.
            even = (0.5 + _SILVER * np.arange(draws)) % 1
            chances = belief * special.betaincinv(k - 1, count + 1 - k, even)
            worst = scores[i, order[:k]]
            found[i] = BadYears(np.sort(order[:k]), chances, np.minimum(worst, 2 * worst[1]).mean())
    return found
