"""Weigh the noisiest rows at several positions in their bins, and average the weights.

Held fixed, the positions in wide bins tie the parameters down, and most of that comes from a few
rows: those with a rare loss. Each of them gets copies at evenly spaced positions. The mean of their
weights still has the row's probability as its mean, so the posterior stays exact.
"""

from __future__ import annotations

import numpy as np

from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import (
    BinnedLikelihood,
    ParameterGradient,
    RowGroup,
    VineParameters,
)

# Positions for each noisy row, its own included. A prime, so that every cell gets them all.
POSITIONS = 5


class ReplicatedLikelihood(BinnedLikelihood):
    """A noisy row's position stands for all its copies, until `settle` chooses one of them."""

    def __init__(self, bins: Ints, groups: list[RowGroup], noisy: Ints) -> None:
        super().__init__(bins, groups)
        self._noisy, self._last_extended = noisy, np.empty((0, bins.shape[1]))
        self._copies = self.take(np.tile(noisy, POSITIONS))
        self._whole = self.take(np.r_[np.arange(len(bins)), np.tile(noisy, POSITIONS - 1)])
        # For each position and noisy row, its row in `_whole`.
        further = len(bins) + np.arange((POSITIONS - 1) * len(noisy))
        self._places = np.r_[noisy, further].reshape(POSITIONS, -1)
        strides = 1 + np.arange(bins.shape[1]) % (POSITIONS - 1)
        self._shifts = np.arange(1, POSITIONS)[:, None, None] * strides % POSITIONS / POSITIONS

    def log_weights(self, positions: Floats, at: VineParameters) -> Floats:
        return self._averaged(self._whole.log_weights(self._extended(positions), at))

    def gradient(self, positions: Floats, at: VineParameters) -> tuple[Floats, ParameterGradient]:
        extended, shares = self._extended(positions), np.ones(len(self._whole.bins))
        logs = self._logs_of_copies(extended, at)
        with np.errstate(invalid="ignore"):
            shares[self._places] = np.exp(logs - _log_means(logs)) / POSITIONS
        rows, gradient = self._whole.weighted_gradient(extended, at, shares)
        return self._averaged(rows), gradient

    def settle(self, positions: Floats, at: VineParameters, seed: int) -> Floats:
        extended = self._extended(positions).copy()
        logs = self._logs_of_copies(extended, at)
        chosen = (logs + np.random.default_rng(seed).gumbel(size=logs.shape)).argmax(axis=0)
        extended[self._noisy] = extended[np.choose(chosen, self._places)]
        return extended[: len(positions)]

    def _extended(self, positions: Floats) -> Floats:
        """The positions and then their copies. The last result is kept, and must not be changed."""
        if not np.array_equal(positions, self._last_extended[: len(positions)]):
            further = positions[self._noisy] + self._shifts
            further = np.maximum(further - (further >= 1), 1e-300)
            self._last_extended = np.concatenate([positions, *further])
        return self._last_extended

    def _logs_of_copies(self, extended: Floats, at: VineParameters) -> Floats:
        logs = self._copies.log_weights(extended[self._places.ravel()], at)
        return logs.reshape(self._places.shape)

    def _averaged(self, rows: Floats) -> Floats:
        rows[self._noisy] = _log_means(rows[self._places])
        return rows[: len(self.bins)]


def _log_means(logs: Floats) -> Floats:
    top = np.maximum(logs.max(axis=0), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top).mean(axis=0))
