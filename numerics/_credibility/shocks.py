"""Gibbs updates of the groups' means and shocks, with every series' own effects integrated out."""

from __future__ import annotations

import math

import numpy as np

from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._credibility.parameters import (
    CENTRE,
    COLLECTIVE,
    OWN,
    SHOCK,
    SHOCK_CARRY,
    SHOCK_CORRELATION,
)
from lossbayes.numerics._credibility.state import (
    ALL_SHOCKS_MOVE,
    CARRY_MOVE,
    CORRELATION_MOVE,
    Moves,
    State,
    accepts,
    group_gain,
    move_row,
    moved,
    prior_gain,
)
from lossbayes.numerics._types import Floats

_REPEATS = 3


@kernel
def _factor(
    a: Floats,
    b: Floats,
    prior_mean: Floats,
    prior_variance: float,
    carry: float,
    size: float,
    centre: float,
    width: float,
    out: Floats,
) -> float:
    """Factor the posterior of a group's standard shocks and mean; return their log evidence.

    The path is ``size * shocks + centre + width * z``. `out` gets the Cholesky factor of the
    precision of (shocks, z), and in its last row the linear term solved by that factor.
    """
    n = b.size
    out[n, n], out[n + 1, n] = 1.0, 0.0
    for t in range(n):
        row_sum = 0.0
        for u in range(n):
            row_sum += a[t, u]
            out[t, u] = size * size * a[t, u]
        diagonal = (1 + carry * carry * (1 - (t == 0) - (t == n - 1))) / prior_variance
        out[t, t] += diagonal
        linear = diagonal * prior_mean[t]
        if t > 0:
            out[t, t - 1] -= carry / prior_variance
            linear -= carry / prior_variance * prior_mean[t - 1]
        if t < n - 1:
            linear -= carry / prior_variance * prior_mean[t + 1]
        out[n, t] = size * width * row_sum
        out[n, n] += width * width * row_sum
        out[n + 1, t] = linear + size * (b[t] - centre * row_sum)
        out[n + 1, n] += width * (b[t] - centre * row_sum)
    evidence = 0.0
    for u in range(n + 1):
        for t in range(u, n + 2):
            total = out[t, u]
            for k in range(u):
                total -= out[t, k] * out[u, k]
            out[t, u] = math.sqrt(total) if t == u else total / out[u, u]
        evidence += out[n + 1, u] ** 2 / 2 - math.log(out[u, u])
    return evidence


@kernel
def _log_prior(shocks: Floats, carry: float, correlation: float, factor: float) -> float:
    """The log prior of `factor` times the standard shocks: autoregressive and equicorrelated."""
    groups, periods = shocks.shape
    together, squares = 1 + (groups - 1) * correlation, 0.0
    for t in range(periods):
        total, total_squares = 0.0, 0.0
        for g in range(groups):
            news = (
                shocks[g, t] - carry * shocks[g, t - 1]
                if t
                else shocks[g, 0] * math.sqrt(1 - carry * carry)
            )
            total, total_squares = total + news, total_squares + news * news
        squares += (total_squares - correlation * total * total / together) / (1 - correlation)
    log_det = periods * ((groups - 1) * math.log(1 - correlation) + math.log(together))
    return (groups * math.log(1 - carry * carry) - log_det - factor * factor * squares) / 2


@kernel
def _update_groups(
    rng: np.random.Generator, state: State, moves: Moves, a: Floats, b: Floats, rate: float
) -> None:
    parameters, shocks, priors = state.parameters, state.shocks, moves.priors
    groups, n = shocks.shape
    carry, correlation = parameters[SHOCK_CARRY, 0], parameters[SHOCK_CORRELATION, 0]
    pull = correlation / (1 + (groups - 2) * correlation)
    variance = 1 - (groups - 1) * correlation * pull
    factor, trial = np.zeros((n + 2, n + 1)), np.zeros((n + 2, n + 1))
    total, mean, drawn = np.zeros(n), np.zeros(n), np.zeros(n + 1)
    for g in range(groups):
        for t in range(n):
            total[t] += shocks[g, t]
    for g in range(groups):
        for t in range(n):
            total[t] -= shocks[g, t]
            mean[t] = pull * total[t]
        centre, width = parameters[COLLECTIVE, g], 0.0
        if moves.free[COLLECTIVE]:
            centre, width = priors[COLLECTIVE, CENTRE], priors[COLLECTIVE, OWN]
        size = parameters[SHOCK, g]
        now = _factor(a[g], b[g], mean, variance, carry, size, centre, width, factor)
        if moves.free[SHOCK]:
            change = moves.group_steps[SHOCK, g] * rng.standard_normal()
            size *= math.exp(change)
            gain = _factor(a[g], b[g], mean, variance, carry, size, centre, width, trial) - now
            gain += group_gain(moves, parameters, SHOCK, g, change)
            if accepts(rng, gain, moves.group_steps[SHOCK], g, rate):
                parameters[SHOCK, g], factor, trial = size, trial, factor
        for t in range(n, -1, -1):
            value = factor[n + 1, t] + rng.standard_normal()
            for u in range(t + 1, n + 1):
                value -= factor[u, t] * drawn[u]
            drawn[t] = value / factor[t, t]
        parameters[COLLECTIVE, g] = centre + width * drawn[n]
        for t in range(n):
            shocks[g, t] = drawn[t]
            total[t] += drawn[t]


@kernel
def _trade_with_means(rng: np.random.Generator, state: State, priors: Floats) -> None:
    """Raise all shocks and lower the means to match, which the data cannot see."""
    parameters, shocks = state.parameters, state.shocks
    groups, n = shocks.shape
    carry, correlation = parameters[SHOCK_CARRY, 0], parameters[SHOCK_CORRELATION, 0]
    precision, linear = 0.0, 0.0
    for g in range(groups):
        for t in range(n):
            weight = (1 - carry) * (1 - carry * (1 - (t == 0) - (t == n - 1)))
            weight /= 1 + (groups - 1) * correlation
            precision, linear = precision + weight, linear - weight * shocks[g, t]
        size = parameters[SHOCK, g] / priors[COLLECTIVE, OWN]
        away = (parameters[COLLECTIVE, g] - priors[COLLECTIVE, CENTRE]) / priors[COLLECTIVE, OWN]
        precision, linear = precision + size * size, linear + size * away
    rise = linear / precision + rng.standard_normal() / math.sqrt(precision)
    for g in range(groups):
        parameters[COLLECTIVE, g] -= parameters[SHOCK, g] * rise
        for t in range(n):
            shocks[g, t] += rise


@kernel
def update_shocks(
    rng: np.random.Generator, state: State, moves: Moves, a: Floats, b: Floats, rate: float
) -> None:
    """Update the means, the shocks and their parameters. `a` and `b` are from `group_sums`."""
    parameters, shocks = state.parameters, state.shocks
    _update_groups(rng, state, moves, a, b, rate)
    if moves.free[COLLECTIVE]:
        _trade_with_means(rng, state, moves.priors)
    for _ in range(_REPEATS):
        for row, k in (
            (SHOCK_CARRY, CARRY_MOVE),
            (SHOCK_CORRELATION, CORRELATION_MOVE),
            (SHOCK, ALL_SHOCKS_MOVE),
        ):
            if not moves.free[row]:
                continue
            carry, correlation = parameters[SHOCK_CARRY, 0], parameters[SHOCK_CORRELATION, 0]
            change, factor = moves.steps[k] * rng.standard_normal(), 1.0
            gain = prior_gain(moves, parameters, row, change)
            gain -= _log_prior(shocks, carry, correlation, factor)
            if row == SHOCK_CARRY:
                carry = moved(row, carry, change)
            elif row == SHOCK_CORRELATION:
                correlation = moved(row, correlation, change)
            else:
                # The shocks themselves stay, so in their new units they shrink.
                factor, gain = math.exp(-change), gain - change * shocks.size
            gain += _log_prior(shocks, carry, correlation, factor)
            if accepts(rng, gain, moves.steps, k, rate):
                move_row(parameters, row, change)
                for g in range(shocks.shape[0]):
                    for t in range(shocks.shape[1]):
                        shocks[g, t] *= factor
