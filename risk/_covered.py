"""The distribution of what layers on one amount pay, or leave."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from lossbayes.numerics._compound.payout import WHOLE, Payout, product
from lossbayes.numerics._types import Floats
from lossbayes.risk._law import Figures, Law, Risk

# The shares of the outcomes above a level that lie above each further level.
_SLABS = np.append(np.linspace(1, 0.1, 19), [0.06, 0.03, 0.01, 3e-3, 1e-3, 1e-4])
_LEAST_TAIL = 1e-8


def covered(gross: Law, payout: Payout) -> Law:
    return gross if payout == WHOLE else CoveredLaw(gross, payout)


class CoveredLaw(Law):
    """The law of `payout` of an amount. A ceiling limits the gross, so that the means add up."""

    def __init__(self, gross: Law, payout: Payout) -> None:
        self.gross, self.payout, self.tolerance = gross, payout, gross.tolerance
        self.ceiling, self.standard_errors = float(payout(gross.ceiling)), gross.standard_errors
        # A plain multiple keeps the gross law's own means, however it came by them.
        self._factor = payout.below if payout.slopes == (payout.below,) else 0.0

    @cached_property
    def mean(self) -> float:
        return (
            self._factor * self.gross.mean
            if self._factor
            else self.gains + self.area(0.0, math.inf)[0]
        )

    @property
    def gains(self) -> float:
        return self.payout.below and self.payout.below * self.gross.gains

    @cached_property
    def means(self) -> Floats:
        return self._parts_above(0.0) if len(self.gross.means) != 1 else np.array([self.mean])

    def error_of_change(self, other: Law, level: float, share: float = 1.0) -> float:
        if self._factor and isinstance(other, CoveredLaw) and other._factor == self._factor:
            return self._factor * self.gross.error_of_change(other.gross, level, share)
        return super().error_of_change(other, level, share)

    def cdf(self, x: Floats, tolerance: float | None = None) -> Figures:
        return self.gross.cdf(self.payout.inverse(x), tolerance)

    def sf(self, x: Floats) -> Figures:
        return self.gross.sf(self.payout.inverse(x))

    def rough_sf(self, x: Floats) -> Floats:
        return self.gross.rough_sf(self.payout.inverse(x))

    def quantile(self, levels: Floats) -> Figures:
        at, errors = self.gross.var(levels)
        if self._factor:
            return self._factor * at, errors
        values, slack = self.payout(at), np.abs(product(at, errors))
        with np.errstate(invalid="ignore"):
            moves = [np.abs(self.payout(at + s) - values) for s in (-slack, slack)]
        # Just above an attachment a payout is near zero, so its error is set against the gross.
        return values, np.nan_to_num(np.maximum(*moves)) / np.where(at != 0, np.abs(at), 1.0)

    def risk(self, levels: Floats) -> Risk:
        if self._factor:
            return Risk(*(self._factor * each for each in self.gross.risk(levels)))
        slack = np.abs(product(self.gross.var(levels)[0], self.var(levels)[1]))
        return super().risk(levels)._replace(var_mcse=slack)

    def tail_mean(self, levels: Floats, quantiles: Figures) -> Figures:
        if not self._factor:
            return super().tail_mean(levels, quantiles)
        values, errors = self.gross.tvar(levels)
        return self._factor * values, errors

    def area(self, low: float, high: float, beside: float = 0.0) -> tuple[float, float]:
        return self._rise(*self.payout.inverse(np.array([low, high])).tolist())

    def excess(self, levels: Floats, quantiles: Figures) -> Figures:
        at = self.gross.var(levels)[0]
        values, errors = np.array([self._rise(x, math.inf) for x in at]).reshape(-1, 2).T
        for k in np.flatnonzero(quantiles[1]):
            errors[k] += abs(at[k]) * quantiles[1][k] * self.gross.carried(at[k], levels[k])
        return values, errors

    def tail_contributions(self, level: float) -> tuple[Floats, float]:
        if len(self.gross.means) == 1:
            return super().tail_contributions(level)
        return self._parts_above(level) / (1 - level), self.gross.tail_contributions(level)[1]

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        return self.payout(self.gross.draw(size, rng))

    def cumulants(self, order: int, unit: float = 1.0) -> Floats:
        """Past the last knot the payout is a line, whose moments follow from the gross ones.

        One that the probabilities are too rough for is NaN.
        """
        payout, mean, slope = self.payout, self.mean / unit, self.payout.slopes[-1]
        if order == 1 or math.isinf(mean):
            return np.full(order, mean)
        offset = (payout.heights[-1] - slope * payout.knots[-1]) / unit - mean
        line = np.zeros(order)
        if slope:
            line = self.gross.cumulants(order, unit) * slope ** np.arange(1, order + 1)
        line[0] += offset
        end = payout.knots[-1] or 1.0
        x = np.unique([*np.linspace(0, end, 4001), *np.geomspace(end / 1e6, end, 4001)])
        x = np.union1d(x, payout.knots)
        below, errors = self.gross.cdf((x[1:] + x[:-1]) / 2, 1e-6)
        moments = _moments(line)
        for n in range(1, order + 1):
            steps = np.diff((payout(x) / unit - mean) ** n - (slope * x / unit + offset) ** n)
            moments[n] -= steps @ below
            if n > 1 and np.abs(steps) @ errors > 0.01 * abs(moments[n]):
                moments[n] = math.nan
        moments[1] = 0.0
        return np.append(mean, _cumulants(moments)[1:])

    def _rise(self, low: float, high: float) -> tuple[float, float]:
        """The mean of what the payout gains as the gross goes from `low` to `high`; its error."""
        value = error = 0.0
        for start, end, slope in (-math.inf, 0.0, self.payout.below), *self.payout.rising:
            if slope and max(start, low) < min(end, high):
                area, slack = self.gross.area(max(start, low), min(end, high))
                value, error = value + slope * area, error + slope * slack
        return value, error

    def _parts_above(self, level: float) -> Floats:
        """Share the payout of the outcomes above a level in proportion to the losses in them.

        The outcomes are taken in slabs between levels, and each slab has one set of shares.
        """
        gross = self.gross
        bends = gross.cdf(np.array(self.payout.knots), 1e-5)[0]
        # At a level that an atom just reaches, rounding would decide the quantile.
        bends -= 1e-6 * (1 - bends)
        first = next((start for start, _, _ in self.payout.rising), 0.0)
        least = max(level, gross.zero_probability, bends[self.payout.knots.index(first)])
        levels = np.union1d(least + (1 - least) * (1 - _SLABS), bends[bends > least])
        levels = levels[levels < 1 - _LEAST_TAIL]
        if len(levels) < 2:
            levels = np.array([1 - 10 * _LEAST_TAIL, 1 - _LEAST_TAIL])
        losses = np.diff([gross.parts_below(each) for each in levels], axis=0).clip(0)
        shares = losses / np.maximum(losses.sum(axis=1, keepdims=True), 1e-300)
        levels[0] = level
        at = gross.quantile(levels[:-1])[0]
        above = self.payout(at) * (1 - levels[:-1]) + [self._rise(x, math.inf)[0] for x in at]
        if math.isinf(above[0]):
            return np.where(np.isinf(gross.means), np.inf, np.nan)
        return -np.diff(above, append=0.0) @ shares


def _moments(cumulants: Floats) -> Floats:
    """Moments from order zero on."""
    moments = [1.0]
    for n in range(len(cumulants)):
        terms = (math.comb(n, j) * product(cumulants[j], moments[n - j]) for j in range(n + 1))
        moments.append(math.inf if math.isinf(cumulants[n]) else sum(terms))
    return np.array(moments)


def _cumulants(moments: Floats) -> Floats:
    found: list[float] = []
    for n in range(len(moments) - 1):
        lower = (math.comb(n, j) * found[j] * moments[n - j] for j in range(n))
        found.append(math.inf if math.isinf(moments[n + 1]) else moments[n + 1] - sum(lower))
    return np.array(found)
