"""The priors and likelihood of Pareto tails, and independent draws from their posterior.

A tail has two parameters, so its posterior is tabulated. Cells' shapes are tied through one whole
number, which is summed over. There is no chain, and so nothing to converge.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from lossbayes.numerics._margins.pareto import TINY_SHAPE
from lossbayes.numerics._types import Floats, Ints

# Each cell's shape has this beta prior on this range. It has no density at 1, where the mean
# would be infinite.
SHAPE_BETA, SHAPE_RANGE = (2.6, 2.4), (-0.5, 1.0)
# With this chance a cell's beta is updated by the successes in this many trials, which all cells
# share. Their number is beta-binomial, so each cell's own prior stays as above (Pitt, Chatfield
# and Walker, 2002). The other cells stand alone, so that one heavy tail among light ones can.
SHARING, SHARED_TRIALS = 0.8, 12
# At or below this shape, the likelihood has no maximum.
LEAST_SHAPE = -1.0
# Of the log of the scale, about the value that the median excess suggests.
SCALE_PRIOR_SD = 1.0
# A scenario's log chance scatters about the tail's as Student's t, so that one which no Pareto
# tail through the data can reach does not bend the tail away from them.
_SCENARIO_DF, _SCENARIO_SD, _MOST_HAZARD = 4.0, 0.5, 30.0
_SHAPE_POINTS, _SCALE_POINTS = 160, (20, 20, 40)
_NEGLIGIBLE = 15.0

LogPrior = Callable[[Floats], Floats]


def _typical_shape() -> float:
    return SHAPE_RANGE[0] + np.ptp(SHAPE_RANGE) * SHAPE_BETA[0] / sum(SHAPE_BETA)


class Excesses(NamedTuple):
    """What one tail is fitted to. Every amount is an excess over its threshold."""

    values: Floats
    # True at a policy limit, where the loss was that much or more.
    censored: np.ndarray
    # By scenario: its loss, its stated chance given that the threshold is reached, and the
    # variance of the log of that.
    scenarios: Floats
    stated: Floats
    variances: Floats
    threshold: float

    @property
    def scale_centre(self) -> float:
        """The median of the scale's prior, which puts it in the data's units."""
        shape, positive = _typical_shape(), self.values[self.values > 0]
        if not len(positive):
            return shape * (abs(self.threshold) or 1.0)
        return float(np.median(positive)) * shape / (2**shape - 1)

    def log_likelihood(self, shape: Any, scale: Any, xp: Any = np) -> Any:
        """For arrays that broadcast, or for tensors if `xp` is `pytensor.tensor`."""
        shape = xp.where(abs(shape) < TINY_SHAPE, TINY_SHAPE, shape)[..., None]
        rate = shape / scale[..., None]
        seen = 1.0 - self.censored
        logs = xp.log1p(xp.maximum(rate * self.values, 1e-16 - 1))
        total = -logs.sum(axis=-1) / shape[..., 0] - (logs * seen).sum(axis=-1)
        total = total - seen.sum() * xp.log(scale)
        if len(self.scenarios):
            hazard = xp.log1p(xp.maximum(rate * self.scenarios, 1e-16 - 1)) / shape
            gap = xp.minimum(hazard, _MOST_HAZARD) + np.log(self.stated)
            spread = _SCENARIO_DF * (self.variances + _SCENARIO_SD**2)
            total = total - (_SCENARIO_DF + 1) / 2 * xp.log1p(gap**2 / spread).sum(axis=-1)
        inside = (rate * self.values.max(initial=0) > -1) & (shape > LEAST_SHAPE)
        return xp.where(inside[..., 0], total, -np.inf)

    def scale_at(self, shape: Floats, free: Floats) -> Floats:
        """A scale from any real number: a light tail must reach the largest excess."""
        return np.maximum(-shape, 0) * self.values.max(initial=0) + self.scale_centre * np.exp(free)


class _Table:
    """One tail's likelihood times its scale's prior, in cells of shape x scale."""

    def __init__(self, excesses: Excesses, edges: Floats) -> None:
        self.excesses, self.edges = excesses, edges
        self.shapes = (edges[1:] + edges[:-1]) / 2
        low, high = np.full(len(self.shapes), -14.0), np.full(len(self.shapes), 10.0)
        # Each pass narrows every shape's range of scales to where the last found any mass.
        for points in _SCALE_POINTS:
            self._low, self._step = low, (high - low) / points
            free = low[:, None] + self._step[:, None] * (np.arange(points) + 0.5)
            self._logs = logs = self._log_density(free)
            matters = logs >= logs.max(axis=1, keepdims=True) - _NEGLIGIBLE
            low = self._low + self._step * (matters.argmax(axis=1) - 0.5)
            high = self._low + self._step * (points + 0.5 - matters[:, ::-1].argmax(axis=1))
        self.log_masses = special.logsumexp(logs, axis=1) + np.log(self._step * np.diff(edges))

    def _log_density(self, free: Floats) -> Floats:
        shapes, excesses = self.shapes[:, None], self.excesses
        scale = excesses.scale_at(shapes, free)
        relative = np.log(scale / excesses.scale_centre)
        # Blocks small enough to stay in the processor's cache.
        blocks = np.array_split(range(len(free)), 1 + free.size * len(excesses.values) // 50_000)
        likelihood = [
            excesses.log_likelihood(shapes[rows], scale[rows]) for rows in blocks if len(rows)
        ]
        return np.concatenate(likelihood) - 0.5 * (relative / SCALE_PRIOR_SD) ** 2 + free - relative

    def draw(self, log_priors: Floats, which: Ints, rng: np.random.Generator) -> Floats:
        """Shapes and scales, each under the row of `log_priors` that `which` names."""
        row = _choose(log_priors + self.log_masses, which, rng)
        shape = rng.uniform(self.edges[row], self.edges[row + 1])
        place = _choose(self._logs, row, rng) + rng.random(len(row))
        scale = self.excesses.scale_at(shape, self._low[row] + self._step[row] * place)
        return np.array([shape, scale])


def _choose(log_weights: Floats, rows: Ints, rng: np.random.Generator) -> Ints:
    """A column at random for each of `rows`."""
    with np.errstate(invalid="ignore"):
        sums = special.softmax(log_weights, axis=1).cumsum(axis=1)
    return (sums[rows, :-1] < rng.random((len(rows), 1))).sum(axis=1)


def _edges(low: float, high: float, cells: int = _SHAPE_POINTS) -> Floats:
    """Finest at the ends, where a mean or a prior changes fastest."""
    return low + (high - low) * np.sin(np.linspace(0, math.pi / 2, cells + 1)) ** 2


def shared_components() -> tuple[Floats, Floats, Floats]:
    """For each number of shared successes: its log chance, and the beta that it leads to."""
    successes = np.arange(SHARED_TRIALS + 1, dtype=float)
    chances = stats.betabinom.logpmf(successes, SHARED_TRIALS, *SHAPE_BETA)
    return chances, SHAPE_BETA[0] + successes, SHAPE_BETA[1] + SHARED_TRIALS - successes


def draw_shared(tails: Sequence[Excesses], size: int, rng: np.random.Generator) -> Floats:
    """Shapes and scales (2 x draws x tails) under the default prior."""
    tables = [_Table(excesses, _edges(*SHAPE_RANGE)) for excesses in tails]
    log_chances, first, second = shared_components()
    unit = (tables[0].shapes - SHAPE_RANGE[0]) / np.ptp(SHAPE_RANGE)
    log_priors = np.log(
        SHARING * stats.beta.pdf(unit, first[:, None], second[:, None])
        + (1 - SHARING) * stats.beta.pdf(unit, *SHAPE_BETA)
    )
    evidence = sum(special.logsumexp(log_priors + table.log_masses, axis=1) for table in tables)
    successes = _choose((log_chances + evidence)[None], np.zeros(size, np.int64), rng)
    return np.stack([table.draw(log_priors, successes, rng) for table in tables], axis=-1)


def draw_alone(
    excesses: Excesses, log_prior: LogPrior, probes: Floats, size: int, rng: np.random.Generator
) -> Floats:
    """Shapes and scales (2 x draws) under any prior. `probes` are shapes where it has its mass."""
    edges = np.unique(np.r_[probes[probes > LEAST_SHAPE], np.linspace(LEAST_SHAPE, 6, 71)])
    edges = edges[log_prior(edges) > -np.inf]
    if len(edges) < 2:
        raise ValueError(f"tail_prior must give some probability to shapes above {LEAST_SHAPE:g}")
    coarse = _Table(excesses, edges)
    logs = coarse.log_masses + log_prior(coarse.shapes)
    matters = np.flatnonzero(logs >= logs.max() - _NEGLIGIBLE)
    ends = edges[[max(matters[0] - 1, 0), min(matters[-1] + 2, len(edges) - 1)]]
    table = _Table(excesses, _edges(*ends))
    return table.draw(log_prior(table.shapes)[None], np.zeros(size, np.int64), rng)


def draw_scale(excesses: Excesses, shape: float, size: int, rng: np.random.Generator) -> Floats:
    """Shapes and scales (2 x draws) with the shape held fixed."""
    table = _Table(excesses, shape + np.array([0, TINY_SHAPE]))
    _, scale = table.draw(np.zeros((1, 1)), np.zeros(size, np.int64), rng)
    return np.array([np.full(size, shape), scale])


def chance_of_infinite_mean(excesses: Excesses) -> float:
    """That the shape is over 1, from this tail's data and a flat prior up to 2."""
    table = _Table(excesses, np.linspace(SHAPE_RANGE[0], 2, 26))
    return float(special.softmax(table.log_masses)[table.shapes > 1].sum())
