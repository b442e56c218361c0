"""How many sweeps to make for each draw, so that a thousand draws are enough whatever the data."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from lossbayes.numerics._types import Floats

# The largest of many autocorrelation times, estimated from so short a run, is about this much too
# high.
_NOISE = 2.5
# The mean of n draws of a flag with variance V and autocorrelation time T has variance V T / n.
# With V T under this number, chains of a thousand draws agree on that mean to within 0.1.
_FLAG_VARIANCE = 0.2
_FEWEST_WATCHED = 40
_WATCHED = 280


def _autocorrelation_time(series: Floats) -> Floats:
    """For each column, Geyer's sum over pairs of lags while they stay positive."""
    centred = series - series.mean(axis=0)
    variance = (centred**2).sum(axis=0) + 1e-300
    lags = 2 * (len(series) // 20)
    correlations = np.array(
        [(centred[k:] * centred[: len(centred) - k]).sum(axis=0) for k in range(lags)]
    )
    pairs = np.minimum.accumulate((correlations[::2] + correlations[1::2]) / variance)
    return 2 * np.maximum(pairs, 0).sum(axis=0) - 1


@dataclass
class Thinning:
    """Tuning makes one sweep a draw, and its last draws settle the number for good."""

    least: float
    most: int
    # The autocorrelation time, in draws, that the slowest parameter may have.
    time: float = 3.0
    # If false, draws take turns to make one sweep more, and the number is their mean.
    whole: bool = True
    settled: float | None = None
    owed: float = 0.0
    watched: int = 0
    parameters: deque[Floats] = field(default_factory=lambda: deque(maxlen=_WATCHED))
    flags: deque[np.ndarray] = field(default_factory=lambda: deque(maxlen=_WATCHED))

    def watch(self, parameters: Floats, flags: np.ndarray | None = None) -> None:
        if self.settled is None:
            self.watched += 1
            self.parameters.append(parameters)
            if flags is not None:
                self.flags.append(flags)

    def sweeps(self, tune: bool) -> int:
        if self.settled is None and not tune:
            needed = math.ceil(self._needed()) if self.whole else self._needed()
            self.settled = min(max(needed, self.least), self.most)
            self.parameters.clear()
            self.flags.clear()
        sweeps, self.owed = divmod(self.owed + (self.settled or 1), 1)
        return int(sweeps)

    def _needed(self) -> float:
        # The first quarter holds the chain's fall toward the posterior, or toward its model.
        start = max(0, len(self.parameters) - self.watched + self.watched // 4)
        if len(self.parameters) - start < _FEWEST_WATCHED:
            return 1
        needed = (
            _autocorrelation_time(np.array(self.parameters)[start:]).max(initial=0) - _NOISE
        ) / self.time
        if self.flags:
            flags = np.array(self.flags, dtype=float)[start:]
            needed = max(
                needed, (_autocorrelation_time(flags) * flags.var(axis=0)).max() / _FLAG_VARIANCE
            )
        return needed
