"""The VaR that each posterior draw implies. Their spread is how well the true VaR is known.

Every draw is run on the same random numbers, so that simulation noise does not widen the spread.
Most of those numbers would go to small losses, so a large pool of them is thinned first: all that
give the largest losses are kept, and ever fewer of the rest, with weights to match.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lossbayes.numerics._types import Floats
from lossbayes.risk._simulated import quantiles
from lossbayes.risk._vine.predictive import Predictive, Weighted

# The pool's outcomes, within these bounds, hold about this many losses of single cells and rows.
_POOL, _POOL_LOSSES = (4_000, 400_000), 12_000_000
# So many of the pool's largest outcomes are all kept. Fewer serve for sums of many periods, whose
# draws differ by much more than the noise.
_KEPT_WHOLE = (100, 600)
_DRAWS = (100, 300)
_MOST_CELLS_KEPT = 12
# With less than the full effort: its least share, and the least pool.
_LEAST_SHARE, _FEWEST_SIZED = 0.2, 60_000


class VarByDraw:
    """Simulates on first use, and then serves any level. `share` is that of the full effort."""

    def __init__(self, predictive: Predictive, seed: int, share: float = 1) -> None:
        self._predictive, self._seed = predictive, seed
        size = predictive.periods * len(predictive.cells)
        full, share = np.clip(_POOL_LOSSES // size, *_POOL), max(share, _LEAST_SHARE)
        self.pool = int(max(full * share, min(full, _FEWEST_SIZED)))
        self._kept_whole = int(max(min(full // 200, _KEPT_WHOLE[1]) * share, _KEPT_WHOLE[0]))
        self._draw_count = int(np.clip(full // 100, *_DRAWS))
        self.outcomes: dict[int | None, Weighted] = {}

    @cached_property
    def _draws(self) -> list[int]:
        return self._predictive.representative_draws(self._draw_count).tolist()

    def interval(self, cell: int | None, levels: Floats, probability: float) -> Floats:
        """The low and the high end (2 x levels), for one cell or for the total."""
        if cell is not None and self._predictive.is_one_plain_row:
            draws = np.arange(len(self._predictive.draws))
            margin = self._predictive.cells[cell]
            var = np.array([margin.quantiles(np.full(len(draws), p), draws) for p in levels])
        else:
            losses, weights = self._by_draw(cell)
            var = quantiles(losses, levels, weights)
        # Hazen's rule keeps the range's stated probability, however few the draws.
        return np.quantile(var, [0.5 - probability / 2, 0.5 + probability / 2], 1, method="hazen")

    def simulated(self) -> dict[int | None, Weighted]:
        """The outcomes of the total, and of any cells that came with them."""
        self._by_draw(None)
        return self.outcomes

    def _by_draw(self, cell: int | None) -> Weighted:
        """Draws x outcomes."""
        if cell not in self.outcomes:
            (numbers, common), cells = self._common, len(self._predictive.cells)
            # A plot asks for every cell in turn, so a few cells are all kept from one run.
            few = cells <= _MOST_CELLS_KEPT and not self._predictive.is_one_plain_row
            kept = [None, *range(cells)] if few else [cell]
            weights, *values = np.empty((1 + len(kept), len(self._draws), len(numbers)))
            for row, draw in enumerate(self._draws):
                (_, own), losses = self._run(numbers, draw)
                weights[row] = common if own is None else common * own + 1e-300
                for k, each in zip(kept, values, strict=True):
                    each[row] = losses.sum(axis=1) if k is None else losses[:, k]
            self.outcomes |= {
                k: Weighted(each, weights) for k, each in zip(kept, values, strict=True)
            }
        return self.outcomes[cell]

    def _numbers(self, place: slice) -> Weighted:
        rng = np.random.default_rng([self._seed, 3, place.start])
        return self._predictive.numbers(place.stop - place.start, rng)

    def _run(self, numbers: Floats, draw: int) -> tuple[Weighted, Floats]:
        """The rows' dependent uniforms, and the outcomes."""
        predictive = self._predictive
        uniforms = predictive.uniforms(numbers, draw)
        rows = predictive.rows(uniforms.values, np.full(len(numbers), draw))
        return uniforms, predictive.outcomes(rows)

    @cached_property
    def _common(self) -> tuple[Floats, Floats]:
        """The random numbers that are kept (outcomes x periods x cells), and their weights."""
        blocks = list(self._predictive.blocks(self.pool))
        total, extreme, weights = np.ones((3, self.pool))
        for place in blocks:
            numbers, own = self._numbers(place)
            (uniforms, _), losses = self._run(numbers, self._draws[len(self._draws) // 2])
            total[place], extreme[place] = losses.sum(axis=1), uniforms.max(axis=(1, 2))
            weights[place] = 1 if own is None else own
        # An extreme in a cell that is small under this draw may decide the total under another.
        rarity = np.minimum(*(np.argsort(np.argsort(-each)) for each in (total, extreme)))
        order = np.argsort(rarity, kind="stable")
        # Without weights, the chance of being kept falls as one over the rank.
        above = np.maximum(weights[order].cumsum(), self._kept_whole * weights.mean())
        chances = np.minimum(1, self._kept_whole * weights[order] / above)
        taken = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0
        weights[order] *= taken / np.maximum(chances, 1e-300)
        kept = [self._numbers(place).values[weights[place] > 0] for place in blocks]
        return np.concatenate(kept), weights[weights > 0]
