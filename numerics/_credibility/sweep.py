"""One sweep of the credibility model's Gibbs sampler.

Given the errors' weights the model is normal. So the levels and deviations are integrated out
while all else is updated, and are drawn afresh at the end.
"""

from __future__ import annotations

import math

import numpy as np

from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._credibility.design import Data
from lossbayes.numerics._credibility.errors import stretch_weights, update_errors, update_widths
from lossbayes.numerics._credibility.filtering import (
    draw_paths,
    filter_sums,
    group_sums,
    log_likelihood,
    residuals,
)
from lossbayes.numerics._credibility.parameters import (
    BETWEEN,
    CARRY,
    LASTING,
    NU,
    POWER,
    SPREAD,
    WITHIN,
)
from lossbayes.numerics._credibility.scales import level_sd, scale_offset, update_scales
from lossbayes.numerics._credibility.shocks import update_shocks
from lossbayes.numerics._credibility.state import (
    JOINT_MOVES,
    Moves,
    State,
    accepts,
    move_row,
    prior_gain,
)
from lossbayes.numerics._types import Bools, Floats

# The parameters that joint moves change. Move k steps the k-th, and carries the later ones along.
JOINT = (NU, POWER, LASTING, CARRY, WITHIN, BETWEEN)


@kernel
def _copy(source: Floats, out: Floats) -> None:
    # Numba takes seconds to compile an assignment of one array to another.
    for i in range(source.shape[0]):
        for t in range(source.shape[1]):
            out[i, t] = source[i, t]


@kernel
def _volume_factors(growth: Floats, power: float, out: Floats) -> None:
    for i in range(growth.shape[0]):
        for t in range(growth.shape[1]):
            out[i, t] = math.exp(-power * growth[i, t]) if growth[i, t] else 1.0


@kernel
def _divide(top: Floats, bottom: Floats, out: Floats) -> None:
    for i in range(top.shape[0]):
        for t in range(top.shape[1]):
            out[i, t] = top[i, t] / bottom[i, t]


@kernel
def _joint_moves(
    rng: np.random.Generator,
    data: Data,
    state: State,
    moves: Moves,
    residual: Floats,
    by_volume: Floats,
    regular: Bools,
    weights: Floats,
    sums: Floats,
    fit: Floats,
    rate: float,
) -> None:
    """Move the parameters that trade off against each other, along directions found in tuning."""
    parameters, log_scale = state.parameters, state.log_scale
    new, new_sums = np.zeros(parameters.shape), np.zeros(sums.shape)
    new_fit, new_scale = np.zeros(fit.size), np.zeros(fit.size)
    spare, noise = np.ones(weights.shape), np.zeros(weights.shape)
    spare_volume, spread = np.zeros(weights.shape), parameters[SPREAD, 0]
    for k in range(JOINT_MOVES):
        if not moves.free[JOINT[k]]:
            continue
        _copy(parameters, new)
        length, gain = moves.steps[k] * rng.standard_normal(), 0.0
        for row in JOINT:
            if moves.free[row] and moves.directions[k, row] != 0:
                gain += prior_gain(moves, parameters, row, length * moves.directions[k, row])
                move_row(new, row, length * moves.directions[k, row])
        new_weights, new_volume = weights, by_volume
        if new[NU, 0] != parameters[NU, 0]:
            gain += stretch_weights(regular, weights, parameters[NU, 0], new[NU, 0], spare)
            new_weights = spare
        tilt = (new[POWER, 0] - parameters[POWER, 0]) / 2
        if tilt != 0:
            _volume_factors(data.growth, new[POWER, 0], spare_volume)
            new_volume = spare_volume
        _divide(new_volume, new_weights, noise)
        filter_sums(residual, noise, new[LASTING, 0], new[CARRY, 0], new_sums)
        rise = math.log(new[WITHIN, 0] / parameters[WITHIN, 0])
        for i in range(fit.size):
            new_scale[i], shift = log_scale[i] + rise, tilt * data.size[i]
            if spread == 0:
                new_scale[i] -= shift
            elif shift != 0:
                gain -= shift * (scale_offset(data, state, i) + shift / 2) / spread**2
            new_fit[i] = log_likelihood(
                new_sums, i, new_scale[i], new[BETWEEN, data.group[i]] * state.width[i]
            )
            gain += new_fit[i] - fit[i]
        if accepts(rng, gain, moves.steps, k, rate):
            _copy(new, parameters)
            _copy(new_sums, sums)
            _copy(new_weights, weights)
            _copy(new_volume, by_volume)
            for i in range(fit.size):
                log_scale[i], fit[i] = new_scale[i], new_fit[i]


@kernel
def sweep(
    rng: np.random.Generator, data: Data, state: State, moves: Moves, rate: float, times: int
) -> None:
    """Update all of `state` in place, several times. Step sizes adapt at `rate`."""
    parameters, shape = state.parameters, data.values.shape
    values, residual, noise = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    weights, by_volume = np.ones(shape), np.zeros(shape)
    sums, fit = np.zeros((shape[0], 5)), np.zeros(shape[0])
    regular = np.zeros(shape, np.bool_)
    _copy(data.values, values)
    _volume_factors(data.growth, parameters[POWER, 0], by_volume)
    for _ in range(times):
        update_errors(rng, data, state, moves, by_volume, values, regular, weights, rate)
        update_widths(rng, data, state, values)
        _divide(by_volume, weights, noise)
        a, b = group_sums(data, state, values, noise)
        update_shocks(rng, state, moves, a, b, rate)
        residuals(data, state, values, residual)
        filter_sums(residual, noise, parameters[LASTING, 0], parameters[CARRY, 0], sums)
        for i in range(fit.size):
            fit[i] = log_likelihood(sums, i, state.log_scale[i], level_sd(data, state, i))
        _joint_moves(
            rng, data, state, moves, residual, by_volume, regular, weights, sums, fit, rate
        )
        update_scales(rng, data, state, moves, sums, fit, rate)
        _divide(by_volume, weights, noise)
        draw_paths(rng, data, state, residual, noise, sums)
