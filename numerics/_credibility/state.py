"""What the Gibbs sampler's updates work on, and the Metropolis move that they share."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._credibility.parameters import (
    CENTRE,
    COMMON,
    LEAST_NU,
    NU,
    OWN,
    SPREAD,
    TABLE_REACH,
    TABLE_SIZE,
)
from lossbayes.numerics._types import Bools, Floats

# The kinds of Metropolis move, each with a step size of its own. The first four are joint moves.
JOINT_MOVES = 4
NU_MOVE, SPREAD_MOVE, STRETCH_MOVE, CARRY_MOVE, CORRELATION_MOVE = range(4, 9)
ALL_SHOCKS_MOVE, ALL_BETWEEN_MOVE = 9, 10
MOVES = 11
_TARGET_ACCEPT = 0.44


class State(NamedTuple):
    """One point of a chain. The updates change its arrays in place."""

    # A row for each parameter, and a column for each group. A scalar fills its row.
    parameters: Floats
    level: Floats
    log_scale: Floats
    # Series x periods: the lasting deviation.
    deviation: Floats
    # Groups x periods, in units of the group's parameter `shock`.
    shocks: Floats
    # The factor on `between` that makes a series' level a t. Each sweep draws it afresh.
    width: Floats


class Moves(NamedTuple):
    """Which parameters are updated, under what priors, and by what proposals."""

    free: Bools
    priors: Floats
    # A row for each parameter: the log density of a user's prior, or NaN for the default.
    tables: Floats
    steps: Floats
    # Parameters x groups, for the moves of one group's parameter.
    group_steps: Floats
    # Joint moves x parameters.
    directions: Floats


@kernel
def unbound(row: int, value: float) -> float:
    """The scale on which a default prior is normal; not for the collective mean."""
    if row >= SPREAD:
        return math.log(value)
    return math.log(value - LEAST_NU) if row == NU else math.log(value / (1 - value))


@kernel
def moved(row: int, value: float, change: float) -> float:
    """A parameter after a change on that scale."""
    factor = math.exp(change)
    if row >= SPREAD:
        return value * factor
    if row == NU:
        return LEAST_NU + (value - LEAST_NU) * factor
    return value * factor / (1 - value + value * factor)


@kernel
def is_tabulated(moves: Moves, row: int) -> bool:
    return not math.isnan(moves.tables[row, 0])


@kernel
def _from_table(moves: Moves, row: int, x: float) -> float:
    place = ((x - moves.priors[row, CENTRE]) / TABLE_REACH + 1) / 2 * (TABLE_SIZE - 1)
    if not 0 <= place < TABLE_SIZE - 1:
        return -math.inf
    k = int(place)
    return (k + 1 - place) * moves.tables[row, k] + (place - k) * moves.tables[row, k + 1]


@kernel
def _table_gain(moves: Moves, row: int, value: float, change: float) -> float:
    x = unbound(row, value)
    return _from_table(moves, row, x + change) - _from_table(moves, row, x)


@kernel
def prior_gain(moves: Moves, parameters: Floats, row: int, change: float) -> float:
    """What the log prior gains if the parameter changes alike in every group."""
    groups = parameters.shape[1] if row > SPREAD else 1
    if is_tabulated(moves, row):
        gain = 0.0
        for g in range(groups):
            gain += _table_gain(moves, row, parameters[row, g], change)
        return gain
    priors = moves.priors
    away = -priors[row, CENTRE]
    for g in range(groups):
        away += unbound(row, parameters[row, g]) / groups
    variance = priors[row, COMMON] ** 2 + priors[row, OWN] ** 2 / groups
    return -change * (away + change / 2) / variance


@kernel
def group_prior(priors: Floats, parameters: Floats, row: int, g: int) -> tuple[float, float]:
    """The mean and variance of the log of one group's parameter, given the other groups'."""
    own, others = priors[row, OWN] ** 2, parameters.shape[1] - 1
    total = 0.0
    for h in range(others + 1):
        if h != g:
            total += math.log(parameters[row, h]) - priors[row, CENTRE]
    common = 1 / (1 / priors[row, COMMON] ** 2 + others / own)
    return priors[row, CENTRE] + common * total / own, own + common


@kernel
def group_gain(moves: Moves, parameters: Floats, row: int, g: int, change: float) -> float:
    """What the log prior gains if the parameter changes in one group."""
    if is_tabulated(moves, row):
        return _table_gain(moves, row, parameters[row, g], change)
    mean, variance = group_prior(moves.priors, parameters, row, g)
    return -change * (math.log(parameters[row, g]) - mean + change / 2) / variance


@kernel
def move_row(parameters: Floats, row: int, change: float) -> None:
    for g in range(parameters.shape[1]):
        parameters[row, g] = moved(row, parameters[row, g], change)


@kernel
def accepts(rng: np.random.Generator, gain: float, steps: Floats, k: int, rate: float) -> bool:
    """Decide on a proposal, and adapt its step at the given rate. A gain of NaN is refused."""
    accepted = gain > math.log(rng.random())
    if rate > 0:
        steps[k] *= math.exp(rate * (accepted - _TARGET_ACCEPT))
    return accepted
