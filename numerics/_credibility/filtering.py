"""A Kalman filter for each series, which integrates out its lasting deviation and its level.

Given the errors' weights, a series' values are jointly normal. The filter runs at a scale of 1,
since the likelihood at any other scale follows from the same five sums.
"""

from __future__ import annotations

import math

import numpy as np

from lossbayes.numerics._compiled.jit import inline, kernel
from lossbayes.numerics._credibility.design import Data
from lossbayes.numerics._credibility.parameters import (
    BETWEEN,
    CARRY,
    COLLECTIVE,
    LASTING,
    SHOCK,
)
from lossbayes.numerics._credibility.state import State
from lossbayes.numerics._types import Floats

# With S the covariance of a series' residuals r: their number, 1'S⁻¹1, 1'S⁻¹r, r'S⁻¹r, log det S.
COUNT, ONES, CROSS, SQUARES, LOG_DET = range(5)


@kernel
def residuals(data: Data, state: State, values: Floats, out: Floats) -> None:
    """The values less their group's mean and shock."""
    parameters, shocks = state.parameters, state.shocks
    for i in range(values.shape[0]):
        g = data.group[i]
        for t in range(values.shape[1]):
            out[i, t] = (
                values[i, t] - parameters[COLLECTIVE, g] - parameters[SHOCK, g] * shocks[g, t]
            )


@kernel
def filter_sums(residual: Floats, noise: Floats, lasting: float, carry: float, out: Floats) -> None:
    """Fill `out`, series x 5. `noise` is each error's variance over ``1 - lasting``."""
    for i in range(residual.shape[0]):
        variance, mean, unit = lasting / (1 - carry * carry), 0.0, 0.0
        count, ones, cross, squares, log_det, det = 0.0, 0.0, 0.0, 0.0, 0.0, 1.0
        for t in range(residual.shape[1]):
            if not math.isnan(residual[i, t]):
                total = variance + (1 - lasting) * noise[i, t]
                inverse = 1 / total
                gain, news, unit_news = variance * inverse, residual[i, t] - mean, 1 - unit
                count += 1
                ones += unit_news * unit_news * inverse
                cross += unit_news * news * inverse
                squares += news * news * inverse
                # One logarithm for many terms.
                det *= total
                if not 1e-100 < det < 1e100:
                    log_det, det = log_det + math.log(det), 1.0
                mean, unit = mean + gain * news, unit + gain * unit_news
                variance *= 1 - gain
            mean, unit, variance = carry * mean, carry * unit, carry * carry * variance + lasting
        out[i, COUNT], out[i, ONES], out[i, CROSS] = count, ones, cross
        out[i, SQUARES], out[i, LOG_DET] = squares, log_det + math.log(det)


@kernel
def log_likelihood(sums: Floats, i: int, log_scale: float, between: float) -> float:
    """The log-likelihood of one series, up to a constant."""
    precision = math.exp(-2 * log_scale)
    ratio = between * between * precision
    widening = 1 + ratio * sums[i, ONES]
    squares = precision * (sums[i, SQUARES] - ratio * sums[i, CROSS] ** 2 / widening)
    return -sums[i, COUNT] * log_scale - (sums[i, LOG_DET] + math.log(widening) + squares) / 2


@kernel
def group_sums(data: Data, state: State, values: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Return A and b by group: a path f of mean plus shock has log-likelihood b'f - f'Af/2."""
    parameters, periods = state.parameters, values.shape[1]
    lasting, carry = parameters[LASTING, 0], parameters[CARRY, 0]
    a = np.zeros((parameters.shape[1], periods, periods))
    b = np.zeros((parameters.shape[1], periods))
    work = np.zeros((7, periods))
    inverse, gain, decay, onward, y, row_sums, products = (
        work[0], work[1], work[2], work[3], work[4], work[5], work[6],
    )  # fmt: skip
    for i in range(values.shape[0]):
        g, precision = data.group[i], math.exp(-2 * state.log_scale[i])
        variance = lasting / (1 - carry * carry)
        for t in range(periods):
            seen = not math.isnan(values[i, t])
            inverse[t] = 1 / (variance + (1 - lasting) * noise[i, t]) if seen else 0.0
            y[t] = values[i, t] if seen else 0.0
            gain[t] = carry * variance * inverse[t]
            decay[t] = carry - gain[t]
            variance = carry * decay[t] * variance + lasting
            row_sums[t] = products[t] = 0.0
        # The smoother's backward pass gives the inverse covariance, an entry at a time.
        later = 0.0
        for t in range(periods - 1, -1, -1):
            entry = precision * (inverse[t] + gain[t] ** 2 * later)
            a[g, t, t] += entry
            row_sums[t] += entry
            products[t] += entry * y[t]
            link = -precision * gain[t]
            for u in range(t + 1, periods):
                entry = link * onward[u]
                a[g, u, t] += entry
                row_sums[t] += entry
                row_sums[u] += entry
                products[t] += entry * y[u]
                products[u] += entry * y[t]
                link *= decay[u]
            onward[t] = inverse[t] - gain[t] * later * decay[t]
            later = inverse[t] + decay[t] ** 2 * later
        level_precision, level_sum = (parameters[BETWEEN, g] * state.width[i]) ** -2, 0.0
        for t in range(periods):
            level_precision += row_sums[t]
            level_sum += products[t]
        for t in range(periods):
            share = row_sums[t] / level_precision
            b[g, t] += products[t] - share * level_sum
            for u in range(t + 1):
                a[g, t, u] -= share * row_sums[u]
    for g in range(a.shape[0]):
        for t in range(periods):
            for u in range(t):
                a[g, u, t] = a[g, t, u]
    return a, b


@inline
def draw_deviation(
    rng: np.random.Generator,
    state: State,
    i: int,
    residual: Floats,
    offset: float,
    noise: Floats,
    work: Floats,
    count: int,
) -> None:
    """Draw a series' first `count` deviations, given the rest: filter forward, sample backward."""
    lasting, carry = state.parameters[LASTING, 0], state.parameters[CARRY, 0]
    deviation, scale = state.deviation, math.exp(state.log_scale[i])
    mean, variance = 0.0, lasting / (1 - carry * carry)
    for t in range(count):
        if not math.isnan(residual[i, t]):
            gain = variance / (variance + (1 - lasting) * noise[i, t])
            mean += gain * (residual[i, t] - offset - mean)
            variance *= 1 - gain
        work[0, t], work[1, t] = mean, variance
        mean, variance = carry * mean, carry * carry * variance + lasting
    for t in range(count - 1, -1, -1):
        mean, variance = work[0, t], work[1, t]
        if t < residual.shape[1] - 1:
            gain = carry * variance / (carry * carry * variance + lasting)
            mean += gain * (deviation[i, t + 1] - carry * mean)
            variance *= 1 - carry * gain
        deviation[i, t] = mean + scale * math.sqrt(variance) * rng.standard_normal()


@kernel
def draw_paths(
    rng: np.random.Generator,
    data: Data,
    state: State,
    residual: Floats,
    noise: Floats,
    sums: Floats,
) -> None:
    """Draw each series' level, and then its deviations."""
    parameters, periods = state.parameters, residual.shape[1]
    work = np.zeros((2, periods))
    for i in range(residual.shape[0]):
        g, scale = data.group[i], math.exp(state.log_scale[i])
        precision = (parameters[BETWEEN, g] * state.width[i]) ** -2 + sums[i, ONES] / scale**2
        offset = sums[i, CROSS] / scale**2 / precision
        offset += rng.standard_normal() / math.sqrt(precision)
        state.level[i] = parameters[COLLECTIVE, g] + offset
        if parameters[LASTING, 0] > 0:
            draw_deviation(rng, state, i, residual, offset, noise, work, periods)
