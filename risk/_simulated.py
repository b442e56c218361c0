"""VaR, TVaR and Euler shares of weighted outcomes from any model, with Monte Carlo errors.

Outcomes come in the order of the posterior draws behind them. The errors are the spread over
batches of consecutive outcomes, so they include the error of the MCMC as well as the simulation's.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from lossbayes.numerics._types import Floats
from lossbayes.risk._law import Figures, Law, Risk, relative, tail_value

BATCHES = 40
_FEWEST_NEAR = 600


class Estimate(NamedTuple):
    """Figures from all the outcomes, and the same from each batch along a further, last axis."""

    value: Floats
    by_batch: Floats

    @property
    def error(self) -> Floats:
        """The standard error; an infinite figure has none."""
        with np.errstate(invalid="ignore"):
            return self.by_batch.std(axis=-1, ddof=1) / math.sqrt(BATCHES)

    def plus(self, by_batch: Floats) -> Estimate:
        return Estimate(self.value + by_batch.mean(axis=-1), self.by_batch + by_batch)

    def summed(self) -> Estimate:
        """Along the first axis."""
        return Estimate(self.value.sum(axis=0), self.by_batch.sum(axis=0))


class Measures(NamedTuple):
    """Each is by level."""

    var: Estimate
    tvar: Estimate

    @property
    def risk(self) -> Risk:
        return Risk(self.var.value, self.var.error, self.tvar.value, self.tvar.error)


class Control(Protocol):
    """A control variate: what one cell's rare, large losses would add at their exact frequency."""

    def missed_in_mean(self, mean: float) -> Floats:
        """By batch, what the simulation's mean lacks."""

    def missed_in_excess(self, var: float, level: float, median: float) -> Floats:
        """By batch, what it lacks of the mean excess over the VaR of a sum with this median."""


class ExcessControl:
    """For simulated `values` whose exact law is known. `slope` of what is over `floor` is kept."""

    def __init__(
        self, law: Law, values: Floats, weights: Floats | None, floor: float, slope: float = 1.0
    ) -> None:
        self._law, self._floor, self._slope = law, floor, slope
        self._typical = float(np.median(values[:: 1 + len(values) // 20_000]))
        large = np.flatnonzero(values > floor)
        self._values, self._batches = values[large], large * BATCHES // len(values)
        self._weights = (
            BATCHES / len(values) if weights is None else BATCHES * weights[large] / weights.sum()
        )

    def missed_in_mean(self, mean: float) -> Floats:
        return self._missed(self._floor)

    def missed_in_excess(self, var: float, level: float, median: float) -> Floats:
        # Beside typical other losses, one of this size takes the sum to its VaR.
        return self._missed(max(self._floor, var - median + self._typical))

    def _missed(self, start: float) -> Floats:
        seen = np.bincount(
            self._batches, np.maximum(self._values - start, 0) * self._weights, BATCHES
        )
        return self._slope * (self._law.area(start, math.inf)[0] - seen)


def quantiles(values: Floats, levels: Floats | float, weights: Floats | None = None) -> Floats:
    """Along the last axis, the least value that is exceeded with chance at most 1 - level."""
    # The tolerance keeps 0.95 x 100 from rounding up to 96.
    levels = np.clip(np.asarray(levels) * (1 - 1e-14), 0, 1)
    if weights is not None:
        weights = np.broadcast_to(weights, values.shape)
        return np.quantile(values, levels, -1, method="inverted_cdf", weights=weights)
    ranks = np.maximum(np.ceil(levels * values.shape[-1]).astype(int) - 1, 0)
    return np.sort(values).T[ranks]


def _batched(values: np.ndarray) -> Floats:
    return values.reshape(BATCHES, -1, *values.shape[1:])


def _measures(values: Floats, levels: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    var = quantiles(values, levels, weights)
    excess = [np.average(np.maximum(values - v[..., None], 0), -1, weights) for v in var]
    return var, tail_value(var.T, np.transpose(excess), levels).T


def tail_weights(total: Floats, level: float, weights: Floats | None = None) -> Floats:
    """What each outcome counts for in the TVaR. A part's mean under these is its Euler share."""
    var = quantiles(total, level, weights)
    weights = np.ones(len(total)) if weights is None else weights
    beyond, at = weights * (total > var), weights * (total == var)
    tail = weights.sum() * (1 - level)
    # Outcomes at the VaR itself share whatever is left of the tail.
    return (beyond + at * ((tail - beyond.sum()) / at.sum())) / tail


def _euler(losses: Floats, total: Floats, level: float, weights: Floats | None) -> Floats:
    counted = tail_weights(total, level, weights)
    worst = np.flatnonzero(counted)
    return np.einsum("o,oc->c", counted[worst], losses[worst])


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Losses (outcomes x cells), a multiple of `BATCHES` of them. A `cell` of None is the total.

    Without `weights` they are equally likely. `controls` are by cell.
    """

    losses: Floats
    weights: Floats | None = None
    controls: Mapping[int, Control] = field(default_factory=dict)
    _known: dict[tuple[int | None, bytes], Measures] = field(default_factory=dict)

    @cached_property
    def total(self) -> Floats:
        return self.losses.sum(axis=1)

    @property
    def _batch_weights(self) -> Floats | None:
        return None if self.weights is None else _batched(self.weights)

    @cached_property
    def _batch_shares(self) -> Floats | None:
        """Each batch's weight over the mean batch's."""
        if self.weights is None:
            return None
        sums = _batched(self.weights).sum(axis=1)
        return sums / sums.mean()

    def estimate(self, value: Floats, by_batch: Floats) -> Estimate:
        """A batch's departure from the whole counts by the batch's weight."""
        if self._batch_shares is not None:
            by_batch = value[..., None] + self._batch_shares * (by_batch - value[..., None])
        return Estimate(value, by_batch)

    def of(self, cell: int | None) -> Floats:
        return self.total if cell is None else np.ascontiguousarray(self.losses[:, cell])

    @cached_property
    def means(self) -> Estimate:
        """Each cell's mean."""
        weights = _batched(np.ones(len(self.losses)) if self.weights is None else self.weights)
        sums = np.einsum("bo,boc->cb", weights, _batched(self.losses))
        means = self.estimate(sums.sum(axis=1) / weights.sum(), sums / weights.sum(axis=1))
        missed = np.zeros_like(sums)
        for cell, control in self.controls.items():
            missed[cell] = control.missed_in_mean(means.value[cell])
        return means.plus(missed)

    def measures(self, cell: int | None, levels: Floats) -> Measures:
        """The VaR and the TVaR."""
        if (key := (cell, levels.tobytes())) not in self._known:
            values = self.of(cell)
            var, tvar = map(
                self.estimate,
                _measures(values, levels, self.weights),
                _measures(_batched(values), levels, self._batch_weights),
            )
            missed = [
                self._missed(cell, *each).sum(axis=0)
                for each in zip(var.value, levels, strict=True)
            ]
            self._known[key] = Measures(var, tvar.plus(np.array(missed)))
        return self._known[key]

    def shares(self, level: float) -> Estimate:
        """Each cell's part of the total's TVaR, by Euler's rule."""
        weights = [None] * BATCHES if self.weights is None else _batched(self.weights)
        batches = zip(_batched(self.losses), _batched(self.total), weights, strict=True)
        shares = self.estimate(
            _euler(self.losses, self.total, level, self.weights),
            np.transpose([_euler(losses, total, level, w) for losses, total, w in batches]),
        )
        return shares.plus(
            self._missed(None, self.measures(None, np.array([level])).var.value[0], level)
        )

    def var_range(self, cell: int | None, level: float) -> Floats:
        """The VaR at three standard errors of the simulated chance either side of the level."""
        values = self.of(cell)
        var = quantiles(values, level, self.weights)
        chances = [
            np.average(_batched(x), 1, self._batch_weights) for x in (values > var, values >= var)
        ]
        by_batch = np.array(chances)
        whole = np.average(by_batch, 1, self._batch_shares)
        error = self.estimate(whole, by_batch).error.max()
        return quantiles(values, level + np.array([-3, 3]) * error, self.weights)

    def near_var(self, level: float) -> Outcomes:
        """The outcomes whose total is close to its VaR. They do not make whole batches."""
        width = min(max(0.1 * (1 - level), _FEWEST_NEAR / 2 / len(self.total)), 0.5 * (1 - level))
        low, high = quantiles(self.total, level + np.array([-width, width]), self.weights)
        near = (self.total >= low) & (self.total <= high)
        return Outcomes(self.losses[near], None if self.weights is None else self.weights[near])

    def _missed(self, cell: int | None, var: float, level: float) -> Floats:
        """Cells x batches: what the controls add to the TVaR of the total, or of one cell."""
        missed = np.zeros((self.losses.shape[1], BATCHES))
        controls = {k: control for k, control in self.controls.items() if cell in (None, k)}
        if controls:
            values = self.total if cell is None else self.losses[:, cell]
            # The median need only be rough.
            median = float(np.median(values[:: 1 + len(values) // 20_000]))
            for k, control in controls.items():
                missed[k] = control.missed_in_excess(var, level, median) / (1 - level)
        return missed


class SampleLaw(Law):
    """The law of the outcomes' total, or of one part. Its errors are standard errors."""

    def __init__(self, outcomes: Outcomes, part: int | None = None) -> None:
        self.outcomes, self._part = outcomes, part

    @cached_property
    def _values(self) -> Floats:
        return self.outcomes.of(self._part)

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """The values in order, and the chance of lying beyond none, one, two... of them."""
        if (weights := self.outcomes.weights) is None:
            count = len(self._values)
            return np.sort(self._values), np.arange(count, -1, -1) / count
        order = np.argsort(self._values)
        above = np.cumsum(weights[order[::-1]])[::-1]
        return self._values[order], np.append(above / above[0], 0.0)

    def sf(self, x: Floats) -> Figures:
        ordered, above = self._steps
        values = above[np.searchsorted(ordered, x, side="right")]
        return values, np.sqrt(values * (1 - values) / len(ordered))

    def cdf(self, x: Floats, tolerance: float | None = None) -> Figures:
        values, errors = self.sf(x)
        return 1 - values, errors

    def risk(self, levels: Floats) -> Risk:
        return self.outcomes.measures(self._part, levels).risk

    def quantile(self, levels: Floats) -> Figures:
        if len(levels) > BATCHES or not 0 < levels.max(initial=0) < 1:
            # Errors would cost too much for a whole curve.
            return quantiles(self._values, levels, self.outcomes.weights), np.zeros(len(levels))
        var = self.outcomes.measures(self._part, levels).var
        return var.value.copy(), relative(var.error, var.value)

    def error_of_change(self, other: Law, level: float, share: float = 1.0) -> float:
        """Batch by batch, so that the noise of any shared random numbers cancels."""
        if not isinstance(other, SampleLaw):
            return super().error_of_change(other, level, share)
        ours, theirs = (x.outcomes.measures(x._part, np.array([level])).var for x in (self, other))
        return float(Estimate(ours.value, ours.by_batch - theirs.by_batch).error[0])

    def tail_mean(self, levels: Floats, quantiles: Figures) -> Figures:
        tvar = self.outcomes.measures(self._part, levels).tvar
        return tvar.value.copy(), relative(tvar.error, tvar.value)

    def area(self, low: float, high: float, beside: float = 0.0) -> tuple[float, float]:
        if high == math.inf and math.isinf(self.mean):
            return math.inf, 0.0
        inside = _batched(self._values.clip(low, high) - low)
        by_batch = np.average(inside, 1, self.outcomes._batch_weights)
        whole = np.average(by_batch, None, self.outcomes._batch_shares)
        return float(whole), float(self.outcomes.estimate(np.asarray(whole), by_batch).error)

    @property
    def gains(self) -> float:
        return float(np.average(np.minimum(self._values, 0), None, self.outcomes.weights))

    @cached_property
    def means(self) -> Floats:
        means = self.outcomes.means.value
        return means if self._part is None else means[[self._part]]

    @cached_property
    def mean(self) -> float:
        return float(self.means.sum())

    def cumulants(self, order: int, unit: float = 1.0) -> Floats:
        values, weights = self._values / unit, self.outcomes.weights
        values = values - np.average(values, None, weights)
        second, third, fourth = (np.average(values**n, None, weights) for n in (2, 3, 4))
        found = super().cumulants(order, unit)
        found[1:4] = [second, third, fourth - 3 * second**2][: order - 1]
        return found
