"""The priors and likelihood of Pareto tails, and independent draws from their posterior.

A tail has two parameters, so its posterior is tabulated. Cells' shapes are tied through one whole
number, which is summed over. There is no chain, and so nothing to converge.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._tails.far import TINY_SHAPE
from lossbayes.numerics._tails.shapes import SharedShapes
from lossbayes.numerics._types import Floats, Ints

# At or below this shape, the likelihood has no maximum.
LEAST_SHAPE = -1.0
# The prior standard deviation of the log scale. Its centre is the scale that the median excess
# suggests at a moderate shape.
SCALE_PRIOR_SD, _MODERATE_SHAPE = 1.0, 0.28
# A scenario's log chance scatters about the tail's as Student's t, so that one which no Pareto
# tail through the data can reach does not pull the tail away from them.
_SCENARIO_DF, _SCENARIO_SD, _MOST_HAZARD = 4.0, 0.5, 30.0
# The default prior has shapes that reach almost any scenario, and would drag the losses seen along.
# So under it, the log likelihood can gain only this much by meeting a scenario.
_MOST_PULL = 4.0
_SHAPE_POINTS, _SCALE_POINTS = 160, (20, 20, 40)
_NEGLIGIBLE = 15.0

LogPrior = Callable[[Floats], Floats]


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
    # Whether a scenario's pull on the tail is bounded, as under the default prior.
    bounded_pull: bool = False

    @property
    def scale_centre(self) -> float:
        """The median of the scale's prior, which puts it in the data's units."""
        shape, positive = _MODERATE_SHAPE, self.values[self.values > 0]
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
            fit = -(_SCENARIO_DF + 1) / 2 * xp.log1p(gap**2 / spread)
            total = total + (xp.logaddexp(fit, -_MOST_PULL) if self.bounded_pull else fit).sum(
                axis=-1
            )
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


def draw_shared(
    prior: SharedShapes, tails: Sequence[Excesses], size: int, rng: np.random.Generator
) -> Floats:
    """Shapes and scales (2 x draws x tails) under a prior that ties the shapes together."""
    tables = [_Table(excesses, _edges(prior.low, prior.high)) for excesses in tails]
    log_chances, log_priors = prior.components()[0], prior.log_densities(tables[0].shapes)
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
    """The probability that the shape is over 1, from this tail's data and a flat prior up to 2."""
    table = _Table(excesses, np.linspace(-0.5, 2, 26))
    return float(special.softmax(table.log_masses)[table.shapes > 1].sum())
