"""Gibbs updates of the t errors: a t error is a normal one whose precision has a gamma weight."""

from __future__ import annotations

import math

import numpy as np

from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._credibility.design import Data
from lossbayes.numerics._credibility.parameters import (
    BETWEEN,
    COLLECTIVE,
    LASTING,
    LEVEL_NU,
    NU,
    SHOCK,
    STRAY,
)
from lossbayes.numerics._credibility.state import (
    NU_MOVE,
    Moves,
    State,
    accepts,
    move_row,
    moved,
    prior_gain,
)
from lossbayes.numerics._types import Bools, Floats


@kernel
def draw_above(rng: np.random.Generator, nu: float, stray: float, bound: float) -> float:
    """Draw an error that exceeds `bound`, as one side of a circular t beyond that radius."""
    least = max(bound, 0.0) ** 2
    log_beyond = -least / 2 if nu == math.inf else -nu / 2 * math.log1p(least / nu)
    of_strays = stray / math.sqrt(1 + least)
    of_all = of_strays + (1 - stray) * math.exp(log_beyond)
    while True:
        degrees = 1.0 if rng.random() * of_all < of_strays else nu
        log_chance = math.log(1 - rng.random())
        if degrees == math.inf:
            square = least - 2 * log_chance
        else:
            square = least + (degrees + least) * math.expm1(-2 * log_chance / degrees)
        value = math.sqrt(square) * math.cos(math.pi * rng.random())
        # Written so that a bound of NaN ends the loop too.
        if not value < bound:
            return value


@kernel
def _t_constant(nu: float) -> float:
    if nu == math.inf:
        return -math.log(2 * math.pi) / 2
    return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(math.pi * nu) / 2


@kernel
def _t_log_likelihood(squares: Floats, regular: Bools, nu: float) -> float:
    total, product, count = 0.0, 1.0, 0
    for i in range(squares.shape[0]):
        for t in range(squares.shape[1]):
            if regular[i, t]:
                product, count = product * (1 + squares[i, t] / nu), count + 1
                if product > 1e100:
                    total, product = total + math.log(product), 1.0
    return count * _t_constant(nu) - (nu + 1) / 2 * (total + math.log(product))


@kernel
def update_errors(
    rng: np.random.Generator,
    data: Data,
    state: State,
    moves: Moves,
    by_volume: Floats,
    values: Floats,
    regular: Bools,
    weights: Floats,
    rate: float,
) -> None:
    """Draw the `values` behind zeros, which are `regular` and not stray, nu, and the `weights`."""
    parameters, squares = state.parameters, np.zeros(values.shape)
    nu, stray = parameters[NU, 0], parameters[STRAY, 0]
    odds = stray / (1 - stray) / math.pi / math.exp(_t_constant(nu))
    for i in range(values.shape[0]):
        g = data.group[i]
        variance = math.exp(2 * state.log_scale[i]) * (1 - parameters[LASTING, 0])
        for t in range(values.shape[1]):
            if math.isnan(values[i, t]):
                continue
            centre = state.level[i] + state.deviation[i, t]
            centre += parameters[SHOCK, g] * state.shocks[g, t]
            if data.censored[i, t]:
                scale = math.sqrt(variance * by_volume[i, t])
                values[i, t] = centre - scale * draw_above(rng, nu, stray, centre / scale)
            square = (values[i, t] - centre) ** 2 / (variance * by_volume[i, t])
            squares[i, t], chance = square, rng.random()
            # Within two scales the odds are under twice `odds`, so most need no logarithm.
            if stray == 0 or (square < 4 and chance > 2 * odds):
                regular[i, t] = True
                continue
            fall = square / 2 if nu == math.inf else (nu + 1) / 2 * math.log1p(square / nu)
            regular[i, t] = chance * (1 + math.exp(-fall) * (1 + square) / odds) > 1
    if moves.free[NU]:
        now = _t_log_likelihood(squares, regular, nu)
        for _ in range(2):
            change = moves.steps[NU_MOVE] * rng.standard_normal()
            then = _t_log_likelihood(squares, regular, moved(NU, nu, change))
            gain = then - now + prior_gain(moves, parameters, NU, change)
            if accepts(rng, gain, moves.steps, NU_MOVE, rate):
                move_row(parameters, NU, change)
                nu, now = parameters[NU, 0], then
    for i in range(values.shape[0]):
        for t in range(values.shape[1]):
            degrees, weights[i, t] = nu if regular[i, t] else 1.0, 1.0
            if degrees < math.inf and not math.isnan(values[i, t]):
                weights[i, t] = (
                    rng.standard_gamma((degrees + 1) / 2) * 2 / (degrees + squares[i, t])
                )


@kernel
def update_widths(rng: np.random.Generator, data: Data, state: State, values: Floats) -> None:
    """Draw each level's width. First, move the level of a series of zeros with its `values`."""
    parameters, nu = state.parameters, state.parameters[LEVEL_NU, 0]
    for i in range(values.shape[0]):
        mean, between = parameters[COLLECTIVE, data.group[i]], parameters[BETWEEN, data.group[i]]
        room = math.inf
        for t in range(values.shape[1]):
            if not math.isnan(values[i, t]):
                room = min(room, -values[i, t] if data.censored[i, t] else -1.0)
        if room >= 0:
            bound = (mean - state.level[i] - room) / between
            rise = mean - between * draw_above(rng, nu, 0.0, bound) - state.level[i]
            state.level[i] += rise
            for t in range(values.shape[1]):
                values[i, t] += rise
        if nu < math.inf:
            square = ((state.level[i] - mean) / between) ** 2
            state.width[i] = math.sqrt((nu + square) / 2 / rng.standard_gamma((nu + 1) / 2))


@kernel
def stretch_weights(regular: Bools, weights: Floats, nu: float, new: float, out: Floats) -> float:
    """Map weights that suit `nu` to ones that suit `new`; return the gain in log density.

    The weights all but fix nu, so it can go far only if they go with it.
    """
    before, after = nu / 2, new / 2
    # log(new weight) = power * log(weight) + shift roughly matches the mean and the standard
    # deviation of the log weights under the new nu.
    power = math.sqrt((before - 0.5) / (after - 0.5))
    shift = math.log(1 - 0.5 / after) - power * math.log(1 - 0.5 / before)
    constant = after * math.log(after) - math.lgamma(after) + math.log(power)
    constant -= before * math.log(before) - math.lgamma(before)
    gain = 0.0
    for i in range(weights.shape[0]):
        for t in range(weights.shape[1]):
            out[i, t] = weights[i, t]
            if regular[i, t]:
                log = math.log(weights[i, t])
                out[i, t] = math.exp(shift + power * log)
                gain += constant + after * (shift + power * log - out[i, t])
                gain -= before * (log - weights[i, t])
    return gain
