"""A normal score inside an interval, and its position there, on blocks of rows.

`low` and `high` are the rows of `x` that hold the bounds. Rows `box` and `box + 1` hold the bin's
own edges; where one is infinite, that side is open whatever its bound says. An interval is
mirrored into the lower tail, where probabilities keep their digits.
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
from lossbayes.numerics._types import Floats

# The rows that `place` writes: the score, then the interval's mass, its side, and the probability.
PLACE_ROWS = 4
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


@routine
def place(x: Floats, total: Floats, out: int, position: int, low: int, high: int, box: int) -> None:
    """Write the score at a position in (0, 1), and add the interval's log-mass to `total`."""
    score, masses, sides, probability = x[out], x[out + 1], x[out + 2], x[out + 3]
    lows, highs, low_edges, high_edges, positions = x[low], x[high], x[box], x[box + 1], x[position]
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
def _pull_bound(
    x: Floats,
    dx: Floats,
    weights: Floats,
    out: int,
    position: int,
    bound: int,
    edge: int,
    upper: float,
) -> None:
    score, masses, positions, bounds, edges = x[out], x[out + 1], x[position], x[bound], x[edge]
    d_score, d_bound = dx[out], dx[bound]
    sign = 2.0 * upper - 1.0
    for i in range(len(score)):
        share = (1.0 - upper) + sign * positions[i]
        pulled = d_score[i] * share / density(score[i]) + sign * weights[i] / masses[i]
        d_bound[i] += 0.0 if abs(edges[i]) == math.inf else pulled * density(bounds[i])


@routine
def pull_place(
    x: Floats, dx: Floats, weights: Floats, out: int, position: int, low: int, high: int, box: int
) -> None:
    """Pull the gradient of the score, and of the weighted log-mass, back to the bounds."""
    _pull_bound(x, dx, weights, out, position, low, box, 0.0)
    _pull_bound(x, dx, weights, out, position, high, box + 1, 1.0)


@routine
def locate(x: Floats, out: int, score: int, low: int, high: int, box: int) -> None:
    """Invert `place`: write the position of a score."""
    position, scores = x[out], x[score]
    lows, highs, low_edges, high_edges = x[low], x[high], x[box], x[box + 1]
    for i in range(len(position)):
        side, start, mass = _interval(lows[i], highs[i], low_edges[i], high_edges[i])
        share = side * (cdf(side * scores[i]) - start) / mass
        position[i] = inside_unit(share if mass > 0.0 else 0.5)


@routine
def spread(x: Floats, total: Floats, out: int, position: int, low: int, high: int) -> None:
    """Like `place`, but from probabilities to a probability, which is much quicker."""
    uniforms, positions, lows, highs = x[out], x[position], x[low], x[high]
    for i in range(len(total)):
        mass = highs[i] - lows[i]
        uniforms[i] = inside_unit(lows[i] + positions[i] * mass)
        total[i] += log(mass) if mass > 1e-300 else -math.inf


@routine
def pull_spread(
    x: Floats, dx: Floats, weights: Floats, out: int, position: int, low: int, high: int
) -> None:
    positions, lows, highs = x[position], x[low], x[high]
    d_uniforms, d_positions, d_lows, d_highs = dx[out], dx[position], dx[low], dx[high]
    for i in range(len(weights)):
        mass = highs[i] - lows[i]
        by_high = d_uniforms[i] * positions[i] + weights[i] / mass
        d_lows[i] += d_uniforms[i] - by_high
        d_highs[i] += by_high
        d_positions[i] += d_uniforms[i] * mass
