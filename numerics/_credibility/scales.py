"""Gibbs updates of the series' scales, and of the spread of scales and levels within a group."""

from __future__ import annotations

import math

import numpy as np

from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._credibility.design import Data
from lossbayes.numerics._credibility.filtering import COUNT, log_likelihood
from lossbayes.numerics._credibility.parameters import BETWEEN, LEVEL_NU, POWER, SPREAD, WITHIN
from lossbayes.numerics._credibility.state import (
    ALL_BETWEEN_MOVE,
    SPREAD_MOVE,
    STRETCH_MOVE,
    Moves,
    State,
    accepts,
    group_gain,
    group_prior,
    is_tabulated,
    move_row,
    prior_gain,
)
from lossbayes.numerics._types import Floats

_REPEATS = 3


@kernel
def scale_offset(data: Data, state: State, i: int) -> float:
    """How far a series' log scale is from what its group and size suggest."""
    within, power = state.parameters[WITHIN, data.group[i]], state.parameters[POWER, 0]
    return state.log_scale[i] - math.log(within) + power / 2 * data.size[i]


@kernel
def level_sd(data: Data, state: State, i: int) -> float:
    return state.parameters[BETWEEN, data.group[i]] * state.width[i]


@kernel
def _move_widths(
    rng: np.random.Generator, data: Data, state: State, sums: Floats, fit: Floats
) -> None:
    """Long steps, between "its level is far out" and "its deviation has lasted"."""
    nu = state.parameters[LEVEL_NU, 0]
    for i in range(fit.size):
        change = 3 * rng.random() - 1.5
        factor = math.exp(change)
        then = log_likelihood(sums, i, state.log_scale[i], factor * level_sd(data, state, i))
        gain = then - fit[i] - nu * (change + (factor**-2 - 1) / (2 * state.width[i] ** 2))
        if gain > 0 or math.exp(gain) > rng.random():
            state.width[i], fit[i] = state.width[i] * factor, then


@kernel
def _update_series(
    rng: np.random.Generator,
    data: Data,
    state: State,
    moves: Moves,
    sums: Floats,
    fit: Floats,
    rate: float,
) -> None:
    """Each scale in turn, and then `within` and `spread` given the scales."""
    parameters, log_scale, series = state.parameters, state.log_scale, fit.size
    spread, offsets, trial = parameters[SPREAD, 0], np.zeros(series), np.zeros(series)
    for i in range(series):
        offset, between = scale_offset(data, state, i), level_sd(data, state, i)
        step = 2.4 / math.sqrt(spread**-2 + 1.8 * sums[i, COUNT])
        for _ in range(_REPEATS):
            # Steps of nearly one length mix faster than normal ones.
            change = 2 * rng.random() - 1
            change = step * (math.copysign(0.55, change) + 0.7 * change)
            then = log_likelihood(sums, i, log_scale[i] + change, between)
            gain = then - fit[i] - change * (offset + change / 2) / spread**2
            if gain > 0 or math.exp(gain) > rng.random():
                log_scale[i], offset, fit[i] = log_scale[i] + change, offset + change, then
        offsets[i] = offset
    if moves.free[SPREAD]:
        squares = 0.0
        for i in range(series):
            squares += offsets[i] ** 2
        for _ in range(_REPEATS):
            change = moves.steps[SPREAD_MOVE] * rng.standard_normal()
            gain = -series * change - squares / 2 * math.expm1(-2 * change) / spread**2
            gain += prior_gain(moves, parameters, SPREAD, change)
            if accepts(rng, gain, moves.steps, SPREAD_MOVE, rate):
                move_row(parameters, SPREAD, change)
                spread = parameters[SPREAD, 0]
        # Short series say little of their scales, which must then move with their spread.
        change = moves.steps[STRETCH_MOVE] * rng.standard_normal()
        gain, stretch = prior_gain(moves, parameters, SPREAD, change), math.expm1(change)
        for i in range(series):
            between = level_sd(data, state, i)
            trial[i] = log_likelihood(sums, i, log_scale[i] + stretch * offsets[i], between)
            gain += trial[i] - fit[i]
        if accepts(rng, gain, moves.steps, STRETCH_MOVE, rate):
            move_row(parameters, SPREAD, change)
            spread = parameters[SPREAD, 0]
            for i in range(series):
                log_scale[i] += stretch * offsets[i]
                offsets[i], fit[i] = offsets[i] * (1 + stretch), trial[i]
    if moves.free[WITHIN]:
        counts, totals = np.zeros(parameters.shape[1]), np.zeros(parameters.shape[1])
        for i in range(series):
            counts[data.group[i]] += spread**-2
            totals[data.group[i]] += offsets[i] / spread**2
        for g in range(counts.size):
            if is_tabulated(moves, WITHIN):
                change = (totals[g] + rng.standard_normal() * counts[g] ** 0.5) / counts[g]
                if group_gain(moves, parameters, WITHIN, g, change) > math.log(rng.random()):
                    parameters[WITHIN, g] *= math.exp(change)
                continue
            mean, variance = group_prior(moves.priors, parameters, WITHIN, g)
            precision = counts[g] + 1 / variance
            change = (totals[g] + (mean - math.log(parameters[WITHIN, g])) / variance) / precision
            parameters[WITHIN, g] *= math.exp(change + rng.standard_normal() / precision**0.5)


@kernel
def _move_groups(
    rng: np.random.Generator,
    data: Data,
    state: State,
    moves: Moves,
    sums: Floats,
    fit: Floats,
    row: int,
    together: bool,
    rate: float,
) -> None:
    """Change `between`, or `within` and the scales with it: in each group, or in all together."""
    parameters, log_scale = state.parameters, state.log_scale
    groups, trial = parameters.shape[1], np.zeros(fit.size)
    changes, gains = np.zeros(groups), np.zeros(groups)
    common = moves.steps[ALL_BETWEEN_MOVE] * rng.standard_normal()
    for g in range(groups):
        changes[g] = common if together else moves.group_steps[row, g] * rng.standard_normal()
    total = prior_gain(moves, parameters, row, common)
    for i in range(fit.size):
        g = data.group[i]
        scale, between = log_scale[i], level_sd(data, state, i)
        if row == WITHIN:
            scale += changes[g]
        else:
            between *= math.exp(changes[g])
        trial[i] = log_likelihood(sums, i, scale, between)
        gains[g] += trial[i] - fit[i]
        total += trial[i] - fit[i]
    accepted = together and accepts(rng, total, moves.steps, ALL_BETWEEN_MOVE, rate)
    for g in range(groups):
        if not together:
            gain = gains[g] + group_gain(moves, parameters, row, g, changes[g])
            accepted = accepts(rng, gain, moves.group_steps[row], g, rate)
        changes[g] *= accepted
        parameters[row, g] *= math.exp(changes[g])
    for i in range(fit.size):
        if changes[data.group[i]] != 0:
            fit[i] = trial[i]
            log_scale[i] += changes[data.group[i]] * (row == WITHIN)


@kernel
def update_scales(
    rng: np.random.Generator,
    data: Data,
    state: State,
    moves: Moves,
    sums: Floats,
    fit: Floats,
    rate: float,
) -> None:
    """`sums` are from `filter_sums`, and `fit` holds each series' log-likelihood."""
    if state.parameters[LEVEL_NU, 0] < math.inf:
        _move_widths(rng, data, state, sums, fit)
    if state.parameters[SPREAD, 0] > 0:
        _update_series(rng, data, state, moves, sums, fit, rate)
    for row, together in ((WITHIN, False), (BETWEEN, False), (BETWEEN, True)):
        if moves.free[row]:
            _move_groups(rng, data, state, moves, sums, fit, row, together, rate)
