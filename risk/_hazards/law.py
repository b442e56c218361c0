"""Probabilities, quantiles, tail means and their shares for a present value, with errors."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from lossbayes.numerics._hazards.atoms import DiscreteLaw
from lossbayes.numerics._hazards.inversion import SMALLEST, Estimate, Inversion
from lossbayes.numerics._hazards.process import Hazards
from lossbayes.numerics._hazards.series import CDF, DENSITY, INTEGRAL
from lossbayes.numerics._types import Floats
from lossbayes.risk._law import Law

# The relative distances from a quantile at which it is checked to be bracketed.
_LADDER = np.geomspace(1e-12, 1, 37)
# Below this decay over the horizon, the undiscounted law can bound a quantile better.
_NEARLY_DISCRETE = 1e-3


class PresentValueLaw(Law):
    """The distribution of the total. Methods take flat arrays, and return values and errors.

    `tolerance` is relative for money, and a hundredth of it is the tolerance for probabilities.
    """

    def __init__(self, hazards: Hazards, tolerance: float) -> None:
        self.hazards = hazards
        self.tolerance = tolerance
        self.probability_tolerance = tolerance / 100

    def __reduce__(self) -> tuple[type, tuple[Hazards, float]]:
        # Another process gets the definition, not the cached series.
        return type(self), (self.hazards, self.tolerance)

    @property
    def mean(self) -> float:
        return self.hazards.mean

    @property
    def means(self) -> Floats:
        return self.hazards.means

    @property
    def zero_probability(self) -> float:
        return self.hazards.zero_probability

    def cumulants(self, order: int, unit: float = 1.0) -> Floats:
        return self.hazards.cumulants(order, unit)

    @cached_property
    def _engine(self) -> Inversion | DiscreteLaw:
        return Inversion(self.hazards) if self.hazards.force else DiscreteLaw(self.hazards)

    @cached_property
    def _undiscounted(self) -> PresentValueLaw | None:
        """A bound on both sides: discounting scales every path by between exp(-decay) and 1."""
        if 0 < self.hazards.decay < _NEARLY_DISCRETE:
            return PresentValueLaw(replace(self.hazards, force=0.0), self.tolerance)
        return None

    def _discounted(self, values: Floats, errors: Floats) -> Estimate:
        half = self.hazards.decay / 2
        return values * np.exp(-half), errors + np.expm1(half)

    def cdf(self, x: Floats, tolerance: float | None = None) -> Estimate:
        """P(X <= x), and absolute errors."""
        if not len(self.hazards):
            return (x >= 0).astype(float), np.zeros(len(x))
        values, errors = self._engine.evaluate(x, CDF, tolerance or self.probability_tolerance)
        # Ripples within the error must not show as a falling curve or as a tail that never ends.
        tidy = np.where(1 - values < np.minimum(errors, 1e-11), 1.0, values.clip(0, 1))
        ascending = np.argsort(x)
        tidy[ascending] = np.maximum.accumulate(tidy[ascending])
        return tidy, errors + np.abs(tidy - values)

    def pdf(self, x: Floats) -> Estimate:
        """The density, and its errors relative to the larger of itself and 1 / x."""
        hazards = self.hazards
        values, errors = np.zeros(len(x)), np.zeros(len(x))
        if not len(hazards):
            return values, errors
        inside = (x > 0) & np.isfinite(x)
        at = x[inside]
        value, error = self._engine.evaluate(at, DENSITY, self.tolerance / at.clip(SMALLEST))
        values[inside] = value.clip(0)
        errors[inside] = error * at / np.maximum(1, value * at)
        if np.isinf(hazards.horizon):
            # The limit from the right: the density goes as x ** (theta - 1).
            theta = hazards.rates.sum() / hazards.force
            if hazards.shapes is not None or theta < 1 - 1e-12:
                values[x == 0] = np.inf
            elif theta < 1 + 1e-12 and (x == 0).any():
                values[x == 0] = self.pdf(hazards.losses.min(keepdims=True))[0][0]
        return values, errors

    def quantile(self, levels: Floats) -> Estimate:
        """The least x with P(X <= x) >= level, and relative errors."""
        values, errors = np.zeros(len(levels)), np.zeros(len(levels))
        positive = levels > self.hazards.zero_probability
        values[positive & (levels == 1)] = np.inf
        rows = np.flatnonzero(positive & (levels < 1))
        if not len(rows):
            return values, errors
        errors[rows] = np.inf

        def keep_better(value: Floats, error: Floats) -> np.ndarray:
            better = error <= errors[rows]
            values[rows[better]], errors[rows[better]] = value[better], error[better]
            return rows[errors[rows] > self.tolerance]

        if self._undiscounted:
            rows = keep_better(*self._discounted(*self._undiscounted.quantile(levels[rows])))
        for terms in self._engine.term_counts:
            if len(rows):
                value = self._solve(levels[rows], terms)
                rows = keep_better(value, self._bracket(value, levels[rows], terms))
        return values, errors

    def tail_mean(self, levels: Floats, quantiles: Estimate) -> Estimate:
        """The mean of the quantiles above each level, and relative errors."""
        if not len(self.hazards):
            return quantiles
        if self._undiscounted and self.hazards.decay < self.tolerance:
            bound = self._undiscounted
            return self._discounted(*bound.tail_mean(levels, bound.quantile(levels)))
        return super().tail_mean(levels, quantiles)

    def excess(self, levels: Floats, quantiles: Estimate) -> Estimate:
        at, slack = quantiles
        aim = self.tolerance * (1 - levels) * at / 2
        integral, error = self._engine.evaluate(at, INTEGRAL, aim)
        # The TVaR's formula has its minimum at the true quantile, so the quantile's error hardly
        # carries over.
        below, cdf_error = self._engine.evaluate(at, CDF, np.inf)
        error += at * slack * (np.abs(below - levels) + cdf_error) + 1e-15 * (self.mean + at)
        return (self.mean - at + integral).clip(0), error

    def rough_sf(self, x: Floats) -> Floats:
        return 1 - self.cdf(x, 1e-6)[0]

    def tail_contributions(self, level: float) -> tuple[Floats, float]:
        """Each hazard's mean in the tail, and the relative gap from their sum to the tail mean."""
        if not len(self.hazards):
            return np.zeros(0), 0.0
        if self._undiscounted and self.hazards.decay < self.tolerance:
            parts, gap = self._undiscounted.tail_contributions(level)
            return parts * np.exp(-self.hazards.decay / 2), gap
        levels = np.array([level])
        at, slack = self.quantile(levels)
        total = self.tail_mean(levels, (at, slack))[0][0] * (1 - level)
        if at[0] == 0:
            return self.hazards.means / (1 - level), 0.0
        # Only part of an atom at the quantile lies in the tail: the part that makes up the total.
        edges = at[0] * (1 + np.array([1, -1]) * max(slack[0], 1e-11))
        without, including = self._means_above(edges, 1 - level)
        atom = including.sum() - without.sum()
        part = np.clip((total - without.sum()) / atom, 0, 1) if atom > 0 else 0.0
        parts = without + part * (including - without)
        return parts / (1 - level), abs(parts.sum() / total - 1)

    def area(self, low: float, high: float, beside: float = 0.0) -> tuple[float, float]:
        if not len(self.hazards):
            return 0.0, 0.0
        ends = np.array([low] if np.isinf(high) else [low, high])
        # The stop-loss premium at each end, first roughly, so as to know the accuracy needed.
        aim = np.inf
        for _ in range(2):
            integrals, errors = self._engine.evaluate(ends, INTEGRAL, aim)
            premiums = np.append(self.mean - ends + integrals, 0.0)
            area = max(float(premiums[0] - premiums[1]), 0.0)
            aim = max(self.tolerance * area / 2, 1e-11 * self.mean)
        return area, float(errors.sum()) + 1e-15 * (self.mean + ends[-1])

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        hazards = self.hazards
        levels = rng.random(size)
        positive = levels > hazards.zero_probability
        values = np.zeros(size)
        if positive.any():
            # A series that is accurate at these levels is more accurate than any sample can show.
            probes = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
            probes = hazards.zero_probability + probes * (1 - hazards.zero_probability)
            for terms in self._engine.term_counts:
                if self._bracket(self._solve(probes, terms), probes, terms).max() < 1e-5:
                    break
            values[positive] = self._solve(levels[positive], terms)
        return values

    def _solve(self, levels: Floats, terms: int) -> Floats:
        """Find where the CDF, with at most so many terms, first reaches each level."""
        mean, std = self.hazards.mean, self.hazards.std

        def reached(x: Floats, level: Floats) -> np.ndarray:
            aim = np.broadcast_to(self.probability_tolerance * (1 - level), x.shape).ravel()
            return self._engine.evaluate(x.ravel(), CDF, aim, terms)[0].reshape(x.shape) >= level

        # Cantelli's inequality bounds a quantile on both sides, but may allow anything near zero.
        odds = np.sqrt(levels / (1 - levels))
        high = mean + 1.001 * std * odds
        low = np.maximum(mean - 1.001 * std / odds, 0)
        rows, factor = np.flatnonzero(low < high / 64), 8.0
        while len(rows):
            low[rows] = np.maximum(high[rows] / factor, SMALLEST)
            rows = rows[reached(low[rows], levels[rows])]
            high[rows] = low[rows]
            rows, factor = rows[low[rows] > SMALLEST], min(factor * 8, 1e12)

        each = np.arange(len(levels))
        while (widest := (high / low).max()) > 1 + 1e-13:
            sections = 32 if widest < 100 and len(levels) < 30 else 2
            x = low[:, None] * (high / low)[:, None] ** (np.arange(sections + 1) / sections)
            above = np.ones((len(levels), sections), bool)
            above[:, :-1] = reached(x[:, 1:-1], levels[:, None])
            first = above.argmax(axis=1)
            low, high = x[each, first], x[each, first + 1]
        if isinstance(self._engine, DiscreteLaw):
            return self._engine.snap(high)
        return np.where(high > SMALLEST, high, 0.0)

    def _bracket(self, at: Floats, levels: Floats, terms: int) -> Floats:
        """The relative distance beyond which the CDF, errors and all, is on the right side."""
        sides = np.array([-1, 1])[:, None, None]
        x = at[:, None] * (1 + sides * _LADDER)
        aim = np.broadcast_to(self.probability_tolerance * (1 - levels[:, None]), x.shape)
        values, errors = self._engine.evaluate(x.ravel(), CDF, aim.ravel(), terms)
        margin = sides * (values.reshape(x.shape) - levels[:, None]) - errors.reshape(x.shape)
        # The true CDF never falls, so the nearest certain point on each side bounds the quantile.
        distance = np.where(margin > 0, _LADDER, np.inf).min(axis=2).max(axis=0)
        return np.where(at > 0, np.minimum(distance, 1.0), 0.0)

    def _means_above(self, edges: Floats, tail: float) -> Floats:
        """E[X_k; X > edge] for each edge and hazard, by Mecke's formula for Poisson processes."""
        hazards = self.hazards
        if hazards.shapes is None:
            groups = [slice(None)]
        else:
            groups = [slice(k, k + 1) for k in range(len(hazards))]
        below = np.empty((len(edges), len(hazards)))
        aim = max(100 * self.tolerance * tail, 1e-10)
        for k, group in enumerate(groups):
            # The mean of the CDF over what is left of the edge after one event.
            law = self._engine.given_event(k)
            low = edges[:, None] - hazards.losses[group]
            high = edges[:, None] - hazards.last_losses[group]
            wide = high - low > 1e-5 * np.abs(high)
            width = (high - low)[wide]
            mean = np.empty(low.shape)
            mean[~wide] = law.evaluate((low + high)[~wide] / 2, CDF, aim)[0]
            ends = [law.evaluate(end[wide], INTEGRAL, aim * width)[0] for end in (low, high)]
            mean[wide] = (ends[1] - ends[0]) / width
            below[:, group] = mean
        return hazards.means * (1 - below.clip(0, 1))
