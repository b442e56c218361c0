"""The posterior of the true VaR, from the totals that draws of the parameters imply."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lossbayes.numerics._compound.grid import Grid
from lossbayes.numerics._hazards.process import Complexes
from lossbayes.numerics._types import Floats
from lossbayes.risk._compound.law import REACH, GridLaw

_DAMPING = 10.0


class DrawnVaR:
    """Ranks all draws by a coarse VaR, and solves for the VaR of the draw at the wanted rank.

    `logs` gives each draw's log transform on a grid, and `known` the law of one draw.
    """

    def __init__(
        self,
        logs: Callable[[Grid], Complexes],
        known: Callable[[int], GridLaw],
        zero_probabilities: Floats,
        scale: float,
        events: float,
    ) -> None:
        self._logs, self._known, self._zero, self._scale = logs, known, zero_probabilities, scale
        # A grid blurs each event, so that many events need a finer one.
        self._size = 2 ** min(max(math.ceil(math.log2(events + 1)) + 1, 9), 11)
        self._blurred = events > 1000
        self._survivals: dict[int, Floats] = {}

    def interval(self, level: float, probability: float) -> tuple[float, float]:
        """The central range that holds the VaR at `level` with this probability."""
        low, high = sorted(self._quantile(level, (1 + s * probability) / 2) for s in (-1, 1))
        return low, high

    def rough_interval(self, level: float, probability: float) -> tuple[float, float]:
        """The same for a picture: from the coarse VaRs alone, unless many events blur those."""
        ends = (self._quantile(level, (1 + s * probability) / 2, self._blurred) for s in (-1, 1))
        low, high = sorted(ends)
        return low, high

    def _quantile(self, level: float, share: float, solve: bool = True) -> float:
        rank = min(int(share * len(self._zero)), len(self._zero) - 1)
        if np.sum(self._zero >= level) > rank:
            return 0.0
        band, rose = 0, False
        while True:
            coarse = self._coarse(band, level)
            draw = int(np.argsort(coarse, kind="stable")[rank])
            if coarse[draw] > REACH and band < 200:
                band, rose = band + 1, True
            elif coarse[draw] < REACH / 4 and not rose and band > -200:
                band -= 1
            elif not solve:
                return math.ldexp(float(coarse[draw]) * self._scale, 2 * band)
            else:
                return self._known(draw).at(level)

    def _coarse(self, band: int, level: float) -> Floats:
        """Each draw's VaR as a share of the grid's width."""
        if band not in self._survivals:
            grid = Grid(math.ldexp(self._scale / self._size, 2 * band), self._size, 0, _DAMPING)
            survival = grid.survival(grid.complement(self._logs(grid)))
            self._survivals[band] = np.minimum.accumulate(survival, axis=1)
        survival, tail = self._survivals[band], 1 - level
        rows, after = np.arange(len(survival)), np.sum(survival > tail, axis=1)
        high, low = (survival[rows, (after + k).clip(0, self._size - 1)] for k in (-1, 0))
        part = np.clip(high - tail, 0, high - low) / np.maximum(high - low, 1e-300)
        return np.where(self._zero >= level, -1.0, (after - 0.5 + part) / self._size)
