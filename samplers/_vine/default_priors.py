"""The vine's default priors, written out so that a fit need not wait for PyTensor to compile them.

Each gives one input of the likelihood. `forward` returns its log prior, less a constant, and its
value. `backward` adds to `gradient` that of the log prior, and a gradient in the value pulled back.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lossbayes.models._vine.bin_prior import BinPlan
from lossbayes.numerics._compiled.elementary import exp
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._types import Floats, Ints
from lossbayes.samplers._hmc.space import Point


class UniformPrior:
    """On PyMC's unbounded scale, a uniform variable is logistic."""

    def __init__(self, place: slice, bounds: tuple[float, float]) -> None:
        self._place, self._low, self._span = place, float(bounds[0]), float(bounds[1] - bounds[0])

    def forward(self, x: Floats, given: Point) -> tuple[float, Floats]:
        return _uniform_forward(x[self._place], self._low, self._span)

    def backward(self, x: Floats, pulled: Floats, gradient: Floats) -> None:
        _uniform_backward(x[self._place], self._span, pulled, gradient[self._place])


class FlagPrior:
    """The prior over models, or one fixed model."""

    def __init__(self, name: str | None, values: Any) -> None:
        self._name, self._values = name, np.array(values)

    def forward(self, x: Floats, given: Point) -> tuple[float, np.ndarray]:
        if self._name is None:
            return 0.0, self._values
        flags = given[self._name].astype(bool)
        return self._values.item(np.count_nonzero(flags)), flags


class BinsPrior:
    """Dirichlet or fixed shares within regions, and beta priors on the scenarios between them."""

    def __init__(self, weights: slice, steps: slice, plan: BinPlan) -> None:
        self._weights, self._steps, self._plan = weights, steps, plan

    def forward(self, x: Floats, given: Point) -> tuple[float, Floats]:
        return _bins_forward(x[self._weights], x[self._steps], *self._plan)

    def backward(self, x: Floats, pulled: Floats, gradient: Floats) -> None:
        weights, steps = self._weights, self._steps
        _bins_backward(
            x[weights], x[steps], pulled, gradient[weights], gradient[steps], *self._plan
        )


@kernel
def _log_expit(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@kernel
def _expit(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@kernel
def _uniform_forward(x: Floats, low: float, span: float) -> tuple[float, Floats]:
    log_prior, values = 0.0, np.empty(len(x))
    for k in range(len(x)):
        log_prior += 2.0 * _log_expit(x[k]) - x[k]
        values[k] = low + span * _expit(x[k])
    return log_prior, values


@kernel
def _uniform_backward(x: Floats, span: float, pulled: Floats, gradient: Floats) -> None:
    for k in range(len(x)):
        share = _expit(x[k])
        gradient[k] += span * share * (1.0 - share) * pulled[k] + 1.0 - 2.0 * share


@kernel
def _fill_shares(log_weights: Floats, shares: Floats) -> float:
    """Write each weight's share of the total; return the total's logarithm."""
    largest = log_weights.max()
    for h in range(len(shares)):
        shares[h] = exp(log_weights[h] - largest)
    total = shares.sum()
    for h in range(len(shares)):
        shares[h] /= total
    return largest + math.log(total)


@kernel
def _bin_parts(
    weights: Floats, steps: Floats, regions: Ints, fixed: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each bin's share of its region; each region's mass, and the log total of its weights."""
    shares, masses, log_totals = fixed.copy(), np.empty(len(regions)), np.zeros(len(regions))
    reached = 1.0
    for k in range(len(regions)):
        cell, start, stop, first, step = regions[k]
        if first >= 0:
            log_totals[k] = _fill_shares(
                weights[first : first + stop - start], shares[cell][start:stop]
            )
        masses[k] = reached * _expit(-steps[step]) if step >= 0 else reached
        reached = reached * _expit(steps[step]) if step >= 0 else 1.0
    return shares, masses, log_totals


@kernel
def _bins_forward(
    weights: Floats,
    steps: Floats,
    regions: Ints,
    fixed: Floats,
    concentration: Floats,
    rows: Floats,
    beta: Floats,
) -> tuple[float, Floats]:
    cdf, masses, log_totals = _bin_parts(weights, steps, regions, fixed)
    log_prior = 0.0
    for k in range(len(regions)):
        cell, start, stop, first, step = regions[k]
        for h in range(start, stop):
            cdf[cell, h] *= masses[k]
        if first >= 0:
            log_prior += rows[k] * log_totals[k] - math.exp(log_totals[k])
        if step >= 0:
            log_prior += beta[0, step] * _log_expit(steps[step]) + beta[1, step] * _log_expit(
                -steps[step]
            )
    for h in range(len(weights)):
        log_prior += concentration[h] * weights[h]
    for row in cdf:
        for h in range(1, len(row)):
            row[h] += row[h - 1]
        total = row[-1]
        for h in range(len(row)):
            row[h] /= total
    return log_prior, cdf


@kernel
def _bins_backward(
    weights: Floats,
    steps: Floats,
    d_cdf: Floats,
    d_weights: Floats,
    d_steps: Floats,
    regions: Ints,
    fixed: Floats,
    concentration: Floats,
    rows: Floats,
    beta: Floats,
) -> None:
    shares, masses, log_totals = _bin_parts(weights, steps, regions, fixed)
    # The gradient in one bin's probability, and in the log masses of the cell's higher regions.
    by_bin = by_higher = 0.0
    for k in range(len(regions) - 1, -1, -1):
        cell, start, stop, first, step = regions[k]
        if step < 0:
            by_bin = by_higher = 0.0
        by_mass = 0.0
        for h in range(stop - 1, start - 1, -1):
            by_bin += d_cdf[cell, h]
            by_log_probability = by_bin * masses[k] * shares[cell, h]
            by_mass += by_log_probability
            if first >= 0:
                d_weights[first + h - start] += (
                    by_log_probability + concentration[first + h - start]
                )
        if first >= 0:
            by_log_total = rows[k] - math.exp(log_totals[k]) - by_mass
            for h in range(start, stop):
                d_weights[first + h - start] += by_log_total * shares[cell, h]
        if step >= 0:
            passed = _expit(steps[step])
            d_steps[step] += (beta[0, step] + by_higher) * (1.0 - passed) - (
                beta[1, step] + by_mass
            ) * passed
        by_higher += by_mass
