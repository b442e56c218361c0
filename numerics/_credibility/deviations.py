"""The deviations that a fit does not keep, drawn again from what it does keep."""

from __future__ import annotations

import math

import numpy as np

from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._credibility.design import Data
from lossbayes.numerics._credibility.errors import update_errors
from lossbayes.numerics._credibility.filtering import draw_deviation, residuals
from lossbayes.numerics._credibility.parameters import COLLECTIVE, NAMES, POWER
from lossbayes.numerics._credibility.state import Moves, State
from lossbayes.numerics._types import Bools, Floats

# Gibbs rounds for each draw. They start from the errors' weights of the draw before.
ROUNDS = 5


@kernel
def _rounds(
    rng: np.random.Generator,
    data: Data,
    state: State,
    moves: Moves,
    values: Floats,
    regular: Bools,
    weights: Floats,
    rounds: int,
) -> None:
    parameters, (series, periods) = state.parameters, values.shape
    residual, noise = np.zeros(values.shape), np.zeros(values.shape)
    by_volume, work = np.zeros(values.shape), np.zeros((2, periods))
    for i in range(series):
        for t in range(periods):
            by_volume[i, t] = math.exp(-parameters[POWER, 0] * data.growth[i, t])
    for k in range(rounds):
        if k:
            update_errors(rng, data, state, moves, by_volume, values, regular, weights, 0.0)
        residuals(data, state, values, residual)
        for i in range(series):
            for t in range(periods):
                noise[i, t] = by_volume[i, t] / weights[i, t]
            offset = state.level[i] - parameters[COLLECTIVE, data.group[i]]
            draw_deviation(rng, state, i, residual, offset, noise, work, periods - 1)


class EarlierDeviations:
    """Draws the deviations before the last period, for one posterior draw after another."""

    def __init__(self, data: Data, rng: np.random.Generator) -> None:
        self._data, self._rng, shape = data, rng, data.values.shape
        self._errors = data.values.copy(), np.zeros(shape, np.bool_), np.ones(shape)
        none = np.zeros((0, 0))
        self._moves = Moves(np.zeros(len(NAMES), np.bool_), none, none, np.zeros(0), none, none)
        # The first draw has no weights to start from.
        self._rounds = 20 * ROUNDS

    def fill(self, state: State) -> None:
        """Draw `state.deviation` in place, given its last column and the rest of the state."""
        _rounds(self._rng, self._data, state, self._moves, *self._errors, self._rounds)
        self._rounds = ROUNDS
