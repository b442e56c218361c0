"""The VaR that each posterior draw implies. Their spread is how well the true VaR is known.

Every draw is run on the same random numbers, so that simulation noise does not widen the spread.
Most of those numbers would go to small losses, so a large pool of them is thinned first: all that
give the largest losses are kept, and ever fewer of the rest, with weights to match.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._types import Floats
from lossbayes.risk._simulated import quantiles
from lossbayes.risk._vine.predictive import Predictive

# The pool's outcomes, within these bounds, hold about this many losses of single cells and rows.
_POOL, _POOL_LOSSES = (4_000, 400_000), 12_000_000
# So many of the pool's largest outcomes are all kept. Fewer serve for sums of many periods, whose
# draws differ by much more than the noise.
_KEPT_WHOLE = (100, 600)
_DRAWS = (100, 300)


class VarByDraw:
    """Simulates on first use, and then serves any level."""

    def __init__(self, predictive: Predictive, seed: int) -> None:
        self._predictive, self._seed = predictive, seed
        size = predictive.periods * len(predictive.cells)
        self.pool = int(np.clip(_POOL_LOSSES // size, *_POOL))
        self._kept_whole = int(np.clip(self.pool // 200, *_KEPT_WHOLE))
        count = min(int(np.clip(self.pool // 100, *_DRAWS)), len(predictive.draws))
        self._draws = np.linspace(0, len(predictive.draws) - 1, count).astype(int).tolist()
        self._outcomes: dict[int | None, Floats] = {}

    def interval(self, cell: int | None, levels: Floats, probability: float) -> Floats:
        """The low and the high end (2 x levels), for one cell or for the total."""
        if cell is not None and self._predictive.periods == 1:
            draws = np.arange(len(self._predictive.draws))
            margin = self._predictive.cells[cell]
            var = np.array([margin.quantiles(np.full(len(draws), p), draws) for p in levels])
        else:
            numbers, weights = self._common
            if cell not in self._outcomes:
                losses = (self._run(numbers, draw)[1] for draw in self._draws)
                self._outcomes[cell] = np.array(
                    [each.sum(axis=1) if cell is None else each[:, cell].copy() for each in losses]
                )
            var = quantiles(self._outcomes[cell], levels, weights)
        # Hazen's rule keeps the range's stated probability, however few the draws.
        return np.quantile(var, [0.5 - probability / 2, 0.5 + probability / 2], 1, method="hazen")

    def _numbers(self, place: slice) -> Floats:
        rng, predictive = np.random.default_rng([self._seed, 3, place.start]), self._predictive
        return open_uniforms(
            rng, (place.stop - place.start, predictive.periods, len(predictive.cells))
        )

    def _run(self, numbers: Floats, draw: int) -> tuple[Floats, Floats]:
        """The rows' dependent uniforms, and the outcomes."""
        predictive = self._predictive
        uniforms = predictive.copula(draw).inverse_rosenblatt(numbers.reshape(-1, numbers.shape[2]))
        return uniforms, predictive.outcomes(
            predictive.rows(uniforms, np.full(len(uniforms), draw))
        )

    @cached_property
    def _common(self) -> tuple[Floats, Floats]:
        """The random numbers that are kept (outcomes x periods x cells), and their weights."""
        blocks = list(self._predictive.blocks(self.pool))
        total, rarity = np.empty((2, self.pool))
        for place in blocks:
            uniforms, losses = self._run(self._numbers(place), self._draws[len(self._draws) // 2])
            uniforms = uniforms.reshape(len(losses), -1)
            total[place] = losses.sum(axis=1)
            rarity[place] = 1 - uniforms.max(axis=1) ** uniforms.shape[1]
        # An extreme in a cell that is small under this draw may decide the total under another.
        rarity = np.minimum(rarity, (np.argsort(np.argsort(-total)) + 0.5) / self.pool)
        chances = np.minimum(1, self._kept_whole / np.arange(1, self.pool + 1))
        taken = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0
        weights = np.zeros(self.pool)
        weights[np.argsort(rarity)] = taken / chances
        numbers = [self._numbers(place)[weights[place] > 0] for place in blocks]
        return np.concatenate(numbers), weights[weights > 0]
