"""The distribution of one amount, and the risk measures that follow from it.

An engine gives the distribution function, quantiles and the mean loss in a layer. The rest has a
default here, which an engine overrides where it can do better.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._compound.payout import product
from lossbayes.numerics._types import Floats

# Values, and their errors.
Figures = tuple[Floats, Floats]


class Risk(NamedTuple):
    """By level. Each `mcse` is how far the computation may be off, in the amount's own units."""

    var: Floats
    var_mcse: Floats
    tvar: Floats
    tvar_mcse: Floats


def tail_value(var: Any, excess: Any, level: Any) -> Any:
    """TVaR = VaR + E max(X - VaR, 0) / (1 - level). It splits an atom at the VaR as needed."""
    return var + excess / (1 - level)


def relative(errors: Floats, values: Floats) -> Floats:
    """Errors as shares of their values. A value of zero, or an infinite one, has none."""
    usable = (values != 0) & np.isfinite(values)
    return np.where(usable, errors, 0.0) / np.where(usable, np.abs(values), 1.0)


def var_and_error(law: Law, level: float) -> tuple[float, float]:
    """The VaR, and how far its computation may be off in the same units."""
    (var,), (error,) = law.var(np.array([level]))
    return float(var), abs(float(var * error)) if error and math.isfinite(var) else 0.0


class Law(ABC):
    """Methods take flat arrays. Errors are absolute for probabilities, and relative for amounts."""

    # The relative error above which a figure is doubtful.
    tolerance = 0.02
    # Means and TVaRs count a larger outcome as this much. VaRs do not.
    ceiling = math.inf
    # How many standard errors a stated error is: an engine may give a likely bound.
    standard_errors = 1.0

    @abstractmethod
    def cdf(self, x: Floats, tolerance: float | None = None) -> Figures:
        """P(X <= x)."""

    @abstractmethod
    def quantile(self, levels: Floats) -> Figures:
        """The least x with P(X <= x) >= level."""

    @abstractmethod
    def area(self, low: float, high: float, beside: float = 0.0) -> tuple[float, float]:
        """The mean loss in the layer between two amounts, and its absolute error.

        The tolerance is relative to the result plus `beside`.
        """

    def sf(self, x: Floats) -> Figures:
        """P(X > x)."""
        values, errors = self.cdf(x)
        return 1 - values, errors

    def rough_sf(self, x: Floats) -> Floats:
        """The same, as finely as a plot can show."""
        return self.sf(x)[0]

    def pdf(self, x: Floats) -> Figures:
        raise ValueError("this total has atoms or is simulated, and so has no density; use cdf")

    def var(self, levels: Floats) -> Figures:
        """`quantile`, remembered: tables and warnings ask for the same figures."""
        if (key := ("var", levels.tobytes())) not in self._known:
            self._known[key] = self.quantile(levels)
        return self._known[key]

    def tvar(self, levels: Floats) -> Figures:
        """`tail_mean`, remembered."""
        if (key := ("tvar", levels.tobytes())) not in self._known:
            self._known[key] = self.tail_mean(levels, self.var(levels))
        return self._known[key]

    @cached_property
    def _known(self) -> dict[tuple[str, bytes], Figures]:
        return {}

    def at(self, level: float) -> float:
        """One quantile."""
        return float(self.var(np.array([level]))[0][0])

    def error_of_change(self, other: Law, level: float, share: float = 1.0) -> float:
        """The standard error of this VaR less the other's. `share` of theirs does not cancel."""
        errors = (var_and_error(law, level)[1] / law.standard_errors for law in (self, other))
        return share * math.hypot(*errors)

    @property
    def gains(self) -> float:
        """E min(X, 0)."""
        return 0.0

    @cached_property
    def mean(self) -> float:
        return self.gains + self.area(0.0, math.inf)[0]

    @cached_property
    def means(self) -> Floats:
        """What each part adds to the mean."""
        return np.array([self.mean])

    @cached_property
    def zero_probability(self) -> float:
        return float(self.cdf(np.zeros(1))[0][0])

    def cumulants(self, order: int, unit: float = 1.0) -> Floats:
        """Of the amount over `unit`. One that is not known is NaN."""
        return np.append(self.mean / unit, np.full(order - 1, np.nan))

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Independent outcomes, from the quantiles."""
        return self.quantile(rng.random(size))[0]

    def tail_mean(self, levels: Floats, quantiles: Figures) -> Figures:
        """The TVaR: the mean of the quantiles above each level."""
        excess, errors = self.excess(levels, quantiles)
        values = tail_value(np.minimum(quantiles[0], self.ceiling), excess, levels)
        return values, relative(errors / (1 - levels), values)

    def excess(self, levels: Floats, quantiles: Figures) -> Figures:
        """E max(X - VaR, 0), with its absolute error and what the VaR's error adds to that."""
        values, errors = np.zeros((2, len(levels)))
        for k, (level, at, slack) in enumerate(zip(levels, *quantiles, strict=True)):
            values[k], errors[k] = self.area(at, math.inf, at * (1 - level))
            if slack and math.isfinite(values[k] + at):
                errors[k] += abs(at) * slack * self.carried(at, level)
        return values, errors

    def carried(self, at: float, level: float) -> float:
        """How much of a quantile's error carries over to the excess.

        It is small, as the formula of the TVaR is least at the true quantile.
        """
        below = self.cdf(np.array([at]), 0.1 * (1 - level))[0][0]
        return min(abs(below - level), 1 - level)

    def risk(self, levels: Floats) -> Risk:
        var, tvar = self.var(levels), self.tvar(levels)
        return Risk(var[0], np.abs(product(*var)), tvar[0], np.abs(product(*tvar)))

    def tail_contributions(self, level: float) -> tuple[Floats, float]:
        """Each part's mean in the worst outcomes, and the relative gap from their sum to TVaR."""
        return self.risk(np.array([level])).tvar, 0.0

    def parts_below(self, level: float) -> Floats:
        """What each part adds to the mean in the outcomes up to this level."""
        return self.means - self.tail_contributions(level)[0] * (1 - level)
