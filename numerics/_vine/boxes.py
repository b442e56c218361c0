"""A normal score inside an interval, and its position there, on blocks of rows.

Registers `b` and `c` hold the interval's bounds. Registers `box` and `box + 1` hold the bin's own
edges; where one is infinite, that side is open whatever its bound says. An interval in the upper
tail is mirrored into the lower, where probabilities keep their digits.
"""

from __future__ import annotations

import math

from lossbayes.numerics._compiled.elementary import log
from lossbayes.numerics._compiled.jit import inline, routine
from lossbayes.numerics._compiled.normal import (
    LAST_SCORE,
    cdf,
    density,
    fill_quantiles,
    inside_unit,
)
from lossbayes.numerics._compiled.operation import TOTAL, Operation, PairParameters
from lossbayes.numerics._compiled.vectors import interleaved
from lossbayes.numerics._types import Floats

# What `place` writes: the score, then the interval's mass, its side, and the probability.
PLACE_REGISTERS = 4
_OPEN = LAST_SCORE + 1.0


@inline
def _interval(
    low: float, high: float, low_edge: float, high_edge: float
) -> tuple[float, float, float]:
    """The side (-1 if mirrored), the probability at the low bound on that side, and the mass."""
    low = -_OPEN if low_edge == -math.inf else low
    high = _OPEN if high_edge == math.inf else high
    side = -1.0 if low + high > 0.0 else 1.0
    start = cdf(side * low)
    return side, start, side * (cdf(side * high) - start)


@inline
def _is_open_below(x: Floats, op: Operation) -> bool:
    """Whether no row's bin has a lower edge, as where a cell's losses are all zero."""
    edges, closed = x[op.box], 0
    for i in range(len(edges)):
        closed |= edges[i] != -math.inf
    return not closed


@routine
@interleaved
def place(op: Operation, x: Floats, pair: PairParameters) -> None:
    """Write the score at a position in (0, 1), and add the interval's log-mass to the total."""
    score, masses, sides, probability = x[op.out], x[op.out + 1], x[op.out + 2], x[op.out + 3]
    total, positions, lows, highs = x[TOTAL], x[op.a], x[op.b], x[op.c]
    low_edges, high_edges = x[op.box], x[op.box + 1]
    if _is_open_below(x, op):
        for i in range(len(score)):
            masses[i] = cdf(_OPEN if high_edges[i] == math.inf else highs[i])
            sides[i], probability[i] = 1.0, 0.0
    else:
        for i in range(len(score)):
            sides[i], probability[i], masses[i] = _interval(
                lows[i], highs[i], low_edges[i], high_edges[i]
            )
    for i in range(len(score)):
        probability[i] = inside_unit(probability[i] + sides[i] * positions[i] * masses[i])
        total[i] += log(masses[i]) if masses[i] > 1e-300 else -math.inf
    fill_quantiles(probability, score)
    for i in range(len(score)):
        score[i] *= sides[i]


@routine
@interleaved
def _bound_vjp(op: Operation, x: Floats, dx: Floats, bound: int, edge: int, upper: float) -> None:
    masses, positions, bounds, edges = x[op.out + 1], x[op.a], x[bound], x[edge]
    weights, d_probability, d_bound = dx[TOTAL], dx[op.out], dx[bound]
    sign = 2.0 * upper - 1.0
    for i in range(len(masses)):
        share = (1.0 - upper) + sign * positions[i]
        by_cdf = d_probability[i] * share + sign * weights[i] / masses[i]
        d_bound[i] += 0.0 if abs(edges[i]) == math.inf else by_cdf * density(bounds[i])


@routine
@interleaved
def place_vjp(op: Operation, x: Floats, dx: Floats, pair: PairParameters) -> tuple[float, float]:
    score, masses, d_out, d_positions = x[op.out], x[op.out + 1], dx[op.out], dx[op.a]
    for i in range(len(score)):
        d_out[i] /= density(score[i])
        d_positions[i] += d_out[i] * masses[i]
    if not _is_open_below(x, op):
        _bound_vjp(op, x, dx, op.b, op.box, 0.0)
    _bound_vjp(op, x, dx, op.c, op.box + 1, 1.0)
    return 0.0, 0.0


@routine
def locate(op: Operation, x: Floats, pair: PairParameters) -> None:
    """Invert `place`: write the position of a score."""
    position, scores = x[op.out], x[op.a]
    lows, highs, low_edges, high_edges = x[op.b], x[op.c], x[op.box], x[op.box + 1]
    for i in range(len(position)):
        side, start, mass = _interval(lows[i], highs[i], low_edges[i], high_edges[i])
        share = side * (cdf(side * scores[i]) - start) / mass
        position[i] = inside_unit(share if mass > 0.0 else 0.5)


@routine
@interleaved
def spread(op: Operation, x: Floats, pair: PairParameters) -> None:
    """Like `place`, but from probabilities to a probability, which is much quicker."""
    total, uniforms, positions, lows, highs = x[TOTAL], x[op.out], x[op.a], x[op.b], x[op.c]
    for i in range(len(total)):
        mass = highs[i] - lows[i]
        uniforms[i] = inside_unit(lows[i] + positions[i] * mass)
        total[i] += log(mass) if mass > 1e-300 else -math.inf


@routine
def spread_vjp(op: Operation, x: Floats, dx: Floats, pair: PairParameters) -> tuple[float, float]:
    weights, positions, lows, highs = dx[TOTAL], x[op.a], x[op.b], x[op.c]
    d_uniforms, d_positions, d_lows, d_highs = dx[op.out], dx[op.a], dx[op.b], dx[op.c]
    for i in range(len(weights)):
        mass = highs[i] - lows[i]
        by_high = d_uniforms[i] * positions[i] + weights[i] / mass
        d_lows[i] += d_uniforms[i] - by_high
        d_highs[i] += by_high
        d_positions[i] += d_uniforms[i] * mass
    return 0.0, 0.0
