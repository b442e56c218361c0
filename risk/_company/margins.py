"""One result's outcomes for each of some posterior draws, in order and true to its own law."""

from __future__ import annotations

import numpy as np
from scipy import special

from lossbayes.numerics._types import Floats
from lossbayes.risk._law import Law
from lossbayes.risk._predictive import Predictive

# The values that one result may simulate, and the fewest outcomes of each draw.
_VALUES, _FEWEST = 20_000_000, 250
# The levels at which simulated outcomes are brought to the exact law.
_LEVELS = special.expit(np.linspace(-4.5, 8.5, 27))


def ordered_outcomes(
    part: Predictive, draws: int, repeats: int, rng: np.random.Generator
) -> Floats:
    """Draws x repeats, each row rising. A costly result fills its rows from fewer outcomes."""
    if not part.can_repeat:
        return np.sort(part.totals(draws * repeats, 1, rng).reshape(draws, repeats))
    own = int(np.clip(_VALUES / part.cost / draws, _FEWEST, repeats))
    values = np.sort(part.totals(draws, own, rng).reshape(draws, own))
    values = _on_law(values, part.law())
    if own == repeats:
        return values
    # Between two outcomes the quantile is taken as straight, in the logit of the level.
    known, wanted = (special.logit((np.arange(n) + 0.5) / n) for n in (own, repeats))
    wide = np.array([np.interp(wanted, known, row) for row in values])
    return _on_law(np.sort(wide * (1 + 1e-9 * (wanted - known[-1]).clip(0))), part.law())


def _on_law(values: Floats, law: Law) -> Floats:
    """Move the values, in their order, so that together they have the law's own quantiles.

    That takes out most of the noise of the simulation, and of having few draws.
    """
    pooled = np.sort(values, None)
    levels = _LEVELS[(1 - _LEVELS) * pooled.size >= 20]
    ranks = (levels * pooled.size).astype(int)
    seen = pooled[ranks]
    # An atom is where it should be already.
    exact = np.where(seen == pooled[ranks + 5], seen, law.var(levels)[0])
    exact = np.maximum.accumulate(exact)
    if pooled[0] >= 0:
        seen, exact = np.append(0, seen), np.append(0, exact.clip(0))
    moved = np.interp(values, seen, exact) + np.minimum(values - seen[0], 0)
    moved += np.maximum(values - seen[-1], 0) * (exact[-1] / seen[-1] if seen[-1] > 0 else 1)
    return np.minimum(moved, law.ceiling)
