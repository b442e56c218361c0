"""The distribution of the next loss ratio, and its risk measures."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lossbayes.numerics._checks import as_floats, check_count, check_levels
from lossbayes.numerics._ratio.posterior import FamilyPosterior, to_coordinate, to_outcome
from lossbayes.numerics._types import Floats, Seed, Values
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._ratio.law import AnswerLaw

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)
_SMALLEST, _LARGEST = 1e-300, 1e300
# Positive outcomes below this share of the median count as zero in a mean.
_NEGLIGIBLE = 1e-14


def check_cap(cap: float) -> float:
    """Return a cap on the outcome: a positive number, or infinity for none."""
    if isinstance(cap, bool) or not isinstance(cap, numbers.Real) or not float(cap) > 0:
        raise ValueError(f"cap must be a positive number, in the units of the data, got {cap!r}")
    return float(cap)


def elementwise(function: Callable[[float], float], values: Floats) -> Any:
    """Apply a function to an array, or to one number."""
    results = np.array([function(value) for value in values.flat]).reshape(values.shape)
    return results if values.ndim else float(results)


def _remembered(method: Callable[..., float]) -> Callable[..., float]:
    """Keep a method's results on its object: tables and warnings ask for the same figures."""

    @wraps(method)
    def remember(self: LossRatioPredictive, *arguments: float) -> float:
        if (key := (method.__name__, *arguments)) not in self._known:
            self._known[key] = method(self, *arguments)
        return self._known[key]

    return remember


class LossRatioPredictive:
    """The distribution of the next loss ratio under one family or an average of several.

    `LossRatioFit.predictive` makes one. Its methods take a number or an array, as SciPy's do.
    """

    def __init__(
        self,
        families: Sequence[FamilyPosterior],
        log_weights: ArrayLike,
        plug_in: bool,
        fallback_cap: float,
    ) -> None:
        # Keep a family whose weight underflows: if its mean is infinite, so is the average's.
        pairs = zip(families, np.asarray(log_weights, float), strict=True)
        self._parts = [(family, log) for family, log in pairs if log > -math.inf]
        self._plug_in, self._fallback_cap = plug_in, fallback_cap
        self._positive = all(family.positive for family, _ in self._parts)
        self._known: dict[tuple[Any, ...], float] = {}

    def __repr__(self) -> str:
        shares = ", ".join(f"{family.name} {math.exp(log):.3f}" for family, log in self._parts)
        return f"<LossRatioPredictive{' (plug-in)' if self._plug_in else ''}: {shares}>"

    def _probability(self, y: Floats, upper: bool, var_level: float | None = None) -> Floats:
        """The distribution function of the outcome or, given a level, of the true VaR."""
        total = np.zeros(y.size)
        for family, log in self._parts:
            part = ((y <= 0) if upper else (y > 0)).astype(float)
            inside = _inside(family, y)
            if var_level is None:
                part[inside] = family.probability(y[inside], upper, self._plug_in)
            else:
                below = family.var_probability(y[inside], var_level)
                part[inside] = 1 - below if upper else below
            total += math.exp(log) * part
        return np.minimum(total, 1.0)

    def _log_density(self, y: Floats) -> Floats:
        total = np.full(y.size, -np.inf)
        for family, log in self._parts:
            if (inside := _inside(family, y)).any():
                part = log + family.log_density(y[inside], self._plug_in)
                total[inside] = np.logaddexp(total[inside], part)
        return total

    def _evaluate(self, function: Callable[[Floats], Floats], x: ArrayLike) -> Any:
        y = as_floats(x, "x")
        blocks = np.array_split(y.ravel(), 1 + y.size // 8192)
        with np.errstate(over="ignore"):
            values = np.concatenate([function(block) for block in blocks]).reshape(y.shape)
        values[np.isnan(y)] = np.nan
        return values if y.ndim else float(values)

    def cdf(self, x: ArrayLike) -> Values:
        """Return the probability of an outcome of at most `x`.

        Parameters
        ----------
        x : float or array_like
            The outcomes at which to evaluate it.
        """
        return self._evaluate(lambda y: self._probability(y, upper=False), x)

    def sf(self, x: ArrayLike) -> Values:
        """Return the probability of an outcome above `x`.

        Parameters
        ----------
        x : float or array_like
            The outcomes at which to evaluate it.
        """
        return self._evaluate(lambda y: self._probability(y, upper=True), x)

    def logpdf(self, x: ArrayLike) -> Values:
        """Return the log density.

        Parameters
        ----------
        x : float or array_like
            The outcomes at which to evaluate it.
        """
        return self._evaluate(self._log_density, x)

    def pdf(self, x: ArrayLike) -> Values:
        """Return the density.

        Parameters
        ----------
        x : float or array_like
            The outcomes at which to evaluate it.
        """
        return self._evaluate(lambda y: np.exp(self._log_density(y)), x)

    def ppf(self, q: ArrayLike) -> Values:
        """Return quantiles, for probabilities strictly between 0 and 1.

        Parameters
        ----------
        q : float or array_like
            The probabilities.
        """
        return elementwise(self._quantile, check_levels(q, "q"))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Values:
        """Return independent outcomes, with SciPy's arguments.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default it is one number.
        random_state : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        rng = np.random.default_rng(random_state)
        weights = np.exp([log for _, log in self._parts])
        shape = () if size is None else size if isinstance(size, tuple) else (size,)
        chosen = rng.choice(
            weights.size, tuple(check_count(n, "size", 0) for n in shape), p=weights
        )
        outcomes = np.empty(shape)
        for i, (family, _) in enumerate(self._parts):
            if count := int((chosen == i).sum()):
                outcomes[chosen == i] = family.rvs(count, rng, self._plug_in)
        return outcomes if shape else float(outcomes)

    def _by_draw(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        """Draws x repeats: outcomes, of which each row shares one family and its parameters."""
        weights = np.exp([log for _, log in self._parts])
        chosen, outcomes = rng.choice(weights.size, draws, p=weights), np.empty((draws, repeats))
        for k, (family, _) in enumerate(self._parts):
            if count := int((chosen == k).sum()):
                outcomes[chosen == k] = family.replicate(family.draw(count, rng), repeats, rng)
        return outcomes

    def value_at_risk(self, level: ArrayLike = 0.99) -> Values:
        """Return the outcome that is exceeded with probability ``1 - level``.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        """
        return elementwise(self._quantile, check_levels(level))

    def mean(self, cap: float | None = None) -> float:
        """Return the mean of ``min(outcome, cap)``. With no cap it is often infinite.

        Parameters
        ----------
        cap : float, optional
            The largest possible outcome.
        """
        return self._mean(self._settle(cap))

    def tail_value_at_risk(self, level: ArrayLike = 0.99, cap: float | None = None) -> Values:
        """Return the mean of ``min(outcome, cap)`` beyond the value at risk.

        With no cap it is infinite whenever the mean is.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        cap : float, optional
            The largest possible outcome.
        """
        limit, levels = self._settle(cap), check_levels(level)
        if self._quantile(levels.max()) > limit:
            warn_of([f"The cap of {limit:g} is below the value at risk, so the TVaR is the cap."])
        law = AnswerLaw(self, limit)
        return elementwise(lambda p: law.tvar(np.array([p]))[0][0], levels)

    def _settle(self, cap: float | None) -> float:
        limit = math.inf if cap is None else check_cap(cap)
        if limit < math.inf or not math.isnan(self._whole_mean):
            return limit
        warn_of([self._fallback_warning])
        return self._fallback_cap

    @property
    def _fallback_warning(self) -> str:
        return (
            "Draws cannot show whether a prior or a family of your own gives a finite mean, so the "
            f"outcome is capped at {self._fallback_cap:g}. Give `cap` to choose."
        )

    @cached_property
    def _whole_mean(self) -> float:
        means = [family.mean(self._plug_in) for family, _ in self._parts]
        if math.inf in means:
            return math.inf
        return float(np.exp([log for _, log in self._parts]) @ means)

    @_remembered
    def _mean(self, cap: float) -> float:
        if cap == math.inf:
            return self._whole_mean
        return sum(
            math.exp(log) * _limited_mean(family, cap, self._plug_in) for family, log in self._parts
        )

    @_remembered
    def _mean_between(self, a: float, b: float) -> float:
        """The mean of the part of the outcome that lies between `a` and `b`."""
        if b <= a:
            return 0.0
        if b == math.inf and not math.isfinite(self._whole_mean):
            return self._whole_mean
        return sum(math.exp(log) * _layer(f, a, b, self._plug_in) for f, log in self._parts)

    @_remembered
    def _mean_below_zero(self, cap: float) -> float:
        """The mean of ``min(outcome, 0)``, with the floor that `_mean` has under this cap."""
        total = 0.0
        for family, log in self._parts:
            if not family.positive:
                unknown = math.isnan(family.mean(self._plug_in))
                if unknown and cap == math.inf:
                    return math.nan
                floor = -cap if unknown else -math.inf
                total -= math.exp(log) * _area(family, floor, 0.0, False, self._plug_in)
        return total

    @_remembered
    def _quantile(self, level: float, var_level: float | None = None) -> float:
        """A quantile of the outcome or, given `var_level`, of the true VaR at that level."""
        from scipy.optimize import brentq

        lead = max(self._parts, key=lambda part: part[1])[0]
        centre, spread = lead.centre, lead.spread
        if lead.positive and not self._positive:
            centre, spread = math.exp(centre), math.exp(centre) * min(spread, 1.0)
        axis = centre, spread, self._positive

        def gap(u: float) -> float:
            y = to_outcome(np.array([u]), *axis)
            if level > 0.5:
                return 1 - level - self._probability(y, True, var_level)[0]
            return self._probability(y, False, var_level)[0] - level

        low, high = -2.0, 2.0
        while gap(low) > 0:
            low, high = 2 * low, low
        while gap(high) < 0:
            low, high = high, 2 * high
        quantile = float(to_outcome(np.array(brentq(gap, low, high, xtol=1e-14)), *axis))
        return quantile if quantile < _LARGEST else math.inf

    def _quantile_error(self, level: float) -> float:
        """Standard error of a quantile, from the families that were integrated by simulation."""
        if self._plug_in or not any(family.is_simulated for family, _ in self._parts):
            return 0.0
        y = np.array([self._quantile(level)])
        errors = [math.exp(log) * f.probability_error(y[_inside(f, y)]) for f, log in self._parts]
        error = float(np.linalg.norm(np.concatenate(errors)))
        return error / max(float(self.pdf(y[0])), _SMALLEST)


def _inside(family: FamilyPosterior, y: Floats) -> Any:
    return np.isfinite(y) & (y > 0) if family.positive else np.isfinite(y)


def _area(family: FamilyPosterior, a: float, b: float, upper: bool, plug_in: bool) -> float:
    """Integrate a tail probability from `a` to `b`, by Gauss-Legendre panels."""
    if b <= a:
        return 0.0
    axis = family.centre, family.spread, family.positive
    low, high = np.clip(to_coordinate(np.array([a, b]), *axis), -80, 80)
    edges = np.linspace(low, high, 2 + int(3 * (high - low)))
    if family.positive:
        # The integrand carries a factor y, so no panel may span many orders of magnitude.
        logs = np.arange(math.log(a), math.log(b), 4.0)[1:]
        edges = np.sort(np.r_[edges, to_coordinate(np.exp(logs), *axis)])
    half = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    y = to_outcome(u, *axis)
    slope = family.spread * np.cosh(u) * (y if family.positive else 1.0)
    return float((family.probability(y, upper, plug_in) * slope) @ (half * _NODE_WEIGHTS).ravel())


def _median_guess(family: FamilyPosterior) -> float:
    return math.exp(family.centre) if family.positive else family.centre


def _limited_mean(family: FamilyPosterior, cap: float, plug_in: bool) -> float:
    """The mean of ``min(outcome, cap)``."""
    pivot = min(cap, _median_guess(family))
    if family.positive:
        floor = pivot * _NEGLIGIBLE
    else:
        # Where the mean is unknown, the lower tail may diverge too, so it gets the same limit.
        floor = -cap if math.isnan(family.mean(plug_in)) else -math.inf
        pivot = max(pivot, floor)
    below = _area(family, floor, pivot, False, plug_in)
    return pivot - below + _area(family, pivot, cap, True, plug_in)


def _layer(family: FamilyPosterior, a: float, b: float, plug_in: bool) -> float:
    """The mean of the part of the outcome that lies between `a` and `b`."""
    if not family.positive:
        return _area(family, a, b, True, plug_in)
    if b == math.inf:
        return max(family.mean(plug_in) - _limited_mean(family, a, plug_in), 0.0)
    start = max(a, min(b, _median_guess(family)) * _NEGLIGIBLE)
    return start - a + _area(family, start, b, True, plug_in)
