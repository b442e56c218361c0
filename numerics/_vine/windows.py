"""Runs of neighbouring cells in a truncated vine.

Neighbouring cells of a D-vine form a D-vine of their own, and no term of the density spans more
than `trees` + 1 cells. So a local change can be weighed on a short window, however long the vine.
"""

from __future__ import annotations

import numpy as np

from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import BinnedLikelihood, RowGroup, VineParameters
from lossbayes.numerics._vine.program import MARGINAL, TRUNCATED
from lossbayes.numerics._vine.structure import count_pairs


class Window:
    """The cells from `start` up to `stop`, as far as the vine goes.

    Positions are measured marginally, but for the cells in `truncated`.
    """

    def __init__(
        self, bins: Ints, trees: int, start: int, stop: int, truncated: range = range(0)
    ) -> None:
        cells = bins.shape[1]
        start, stop = max(start, 0), min(stop, cells)
        self.cells = slice(start, stop)
        self._pairs = np.concatenate(
            [
                count_pairs(cells, gap) - (cells - gap) + np.arange(start, stop - gap)
                for gap in range(1, min(trees, stop - start - 1) + 1)
            ]
        )
        measures = tuple(TRUNCATED if c in truncated else MARGINAL for c in range(start, stop))
        self.likelihood = BinnedLikelihood(bins[:, self.cells], [RowGroup(slice(None), measures)])

    def parameters(self, at: VineParameters) -> VineParameters:
        """The window's part of the whole vine's parameters."""
        by_pair = {
            name: value[self._pairs]
            for name, value in at._asdict().items()
            if name != "cdf" and value is not None and len(value) == len(at.rho)
        }
        return at._replace(cdf=at.cdf[self.cells], **by_pair)

    def positions(self, whole: Floats) -> Floats:
        return whole[:, self.cells].copy()
