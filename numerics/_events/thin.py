"""Years with too few events for chance, as when a log does not cover them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._events.priors import default_priors
from lossbayes.numerics._types import Floats, Ints

# A year is thin below this share of the usual rate.
_THIN = 0.25
_DISPERSIONS = np.geomspace(0.01, 5, 60)
# The last year may be unfinished if its rate is below _FALL times that of the _RECENT years before
# it, and so low a count has a chance below _UNFINISHED.
_FALL, _RECENT, _UNFINISHED = 0.75, 6, 0.025


class Thin(NamedTuple):
    """A run of years by its places, with its events and those that the other years suggest."""

    first: int
    last: int
    events: int
    expected: float

    def span(self, labels: list[str]) -> str:
        first, last = labels[self.first], labels[self.last]
        return f"in {first}" if first == last else f"from {first} to {last}"


def thin_years(counts: Ints, exposures: Floats, alarm: float) -> list[Thin]:
    """`alarm` bounds the chance of finding any in a log that the model describes."""
    # The rate in the year of the median event is not lowered by any number of empty years.
    usual = np.median(np.repeat(counts / exposures, counts))
    thin = counts < _THIN * usual * exposures
    found = []
    for first, end in np.flatnonzero(np.diff(thin, prepend=False, append=False)).reshape(-1, 2):
        count, time = int(counts[first:end].sum()), float(exposures[first:end].sum())
        others, times = np.delete(counts, np.s_[first:end]), np.delete(exposures, np.s_[first:end])
        if _chance(count, time, others, times) * len(counts) < alarm:
            found.append(Thin(int(first), int(end) - 1, count, time * others.sum() / times.sum()))
    return found


def _chance(count: int, time: float, others: Ints, times: Floats) -> float:
    """The chance that at most `count` events fall in `time`, at the other years' dispersion."""
    shapes = _DISPERSIONS[:, None] ** -2

    def rising(n: Any, years: Any) -> Any:
        return special.gammaln(n + shapes * years) - special.gammaln(shapes * years)

    # Given their sum, negative binomial counts are Dirichlet-multinomial, whatever the rate.
    logs = rising(others, times).sum(axis=1) - rising(others.sum(), times.sum())[:, 0]
    logs += default_priors(1.0, 1.0)["dispersion"].log_density(_DISPERSIONS) + np.log(_DISPERSIONS)
    total, inside = count + others.sum(), np.arange(count + 1)
    ways = -np.log(total + 1) - special.betaln(inside + 1, total - inside + 1)
    splits = rising(inside, time) + rising(total - inside, times.sum())
    chances = np.exp(ways + splits - rising(total, time + times.sum())).sum(axis=1)
    return float(special.softmax(logs) @ chances)


def ends_thin(counts: Ints, exposures: Floats) -> bool:
    """Whether the last year falls so far below the few before it that it may be unfinished."""
    others, times = counts[-1 - _RECENT : -1], exposures[-1 - _RECENT : -1]
    if not others.any():
        return False
    # A steady decline is no such fall, so the year before counts as well as the average.
    if counts[-1] / exposures[-1] > _FALL * min(
        others.sum() / times.sum(), 1.1 * others[-1] / times[-1]
    ):
        return False
    return _chance(int(counts[-1]), float(exposures[-1]), others, times) < _UNFINISHED
