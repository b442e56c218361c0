"""The default priors of the events model. None depends on the units of the losses."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._types import Floats

# The variables that each cell has in every form of the model.
NAMES = ("rate", "dispersion", "scale", "lognormal_sigma", "pareto_shape", "weibull_shape")
# The prior probability that a cell's rate varies from year to year.
OVERDISPERSED = 0.5
STUDENT_DEGREES = 3
# Of the Dirichlet prior on the families' weights. Below one, it expects most cells to share one.
CONCENTRATION = 0.5


class Density(NamedTuple):
    """A user's prior on the values from `lower` to `upper`, with a `sample` from it by row.

    If the bounds are equal, the variable is held at that value.
    """

    log_density: Callable[[Floats], Floats]
    upper: Any = math.inf
    lower: Any = 0.0
    sample: Any = None

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return self.sample[rng.integers(len(self.sample), size=shape[0])].reshape(shape)


class Default(NamedTuple):
    """A distribution by its name and arguments in PyMC, stretched to `upper` if it is a beta.

    Student's t takes its centre and its scale.
    """

    kind: str
    first: Any
    second: Any
    upper: float = math.inf

    @property
    def lower(self) -> float:
        return -math.inf if self.kind == "StudentT" else 0.0

    def firmer(self, times: float) -> Default:
        """The prior with so many times the information, and the same centre."""
        if self.kind in ("Beta", "Gamma"):
            return self._replace(first=times * self.first, second=times * self.second)
        return self._replace(second=self.second / math.sqrt(times))

    def log_density(self, x: Floats) -> Floats:
        a, b = self.first, self.second
        if self.kind == "Beta":
            logs = (a - 1) * np.log(x / self.upper) + (b - 1) * np.log1p(-x / self.upper)
            return logs - special.betaln(a, b) - math.log(self.upper)
        if self.kind == "Gamma":
            return a * np.log(b) + (a - 1) * np.log(x) - b * x - special.gammaln(a)
        if self.kind == "StudentT":
            nu = STUDENT_DEGREES
            constant = special.betaln(nu / 2, 0.5) + np.log(b * math.sqrt(nu))
            return -(nu + 1) / 2 * np.log1p(((x - a) / b) ** 2 / nu) - constant
        return -(((np.log(x) - a) / b) ** 2) / 2 - np.log(x * b * math.sqrt(2 * math.pi))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        a, b = self.first, self.second
        if self.kind == "Beta":
            return self.upper * rng.beta(a, b, shape)
        if self.kind == "Gamma":
            return rng.gamma(a, 1 / b, shape)
        if self.kind == "StudentT":
            return a + b * rng.standard_t(STUDENT_DEGREES, shape)
        return rng.lognormal(a, b, shape)


def _exponential(mean: float) -> Default:
    return Default("Gamma", 1.0, 1 / mean)


def _often_small(mean: float) -> Default:
    return Default("Gamma", 0.75, 0.75 / mean)


# How the logarithms of the rate and of the size move in a year. Most of each prior is near zero,
# so that a steady log loses little, and its tail lets a log show a fast change.
MOVEMENT = {
    "rate_drift": Default("StudentT", 0.0, 0.03),
    "rate_walk": _often_small(0.06),
    "rate_noise": _often_small(0.15),
    "size_drift": Default("StudentT", 0.0, 0.05),
    "size_walk": _often_small(0.06),
    "size_noise": _often_small(0.2),
}
# The standard deviation between cells: of a drift, of a log scale, or of a shape's logit.
SPREADS = {
    "rate_drift": _exponential(0.03),
    "size_drift": _exponential(0.02),
    "scale": _exponential(1.0),
    "lognormal_sigma": _often_small(0.6),
    "pareto_shape": _often_small(0.35),
    "weibull_shape": _often_small(0.35),
}
# The share of an unfinished year's events that the log holds.
COMPLETENESS = Default("Beta", 1.0, 1.0, 1.0)
# The place of the bend in its range. A tail that must bend somewhere is likelier to do so soon.
BEND = Default("Beta", 1.0, 1.5, 1.0)
# The factor on the log's own hazard in a band of the body. The prior is worth one loss.
BODY = _exponential(1.0)


def default_priors(rate: Any, median_excess: Any) -> dict[str, Default]:
    """The priors of the rate and the scale are very wide, and centred on the values seen."""
    return {
        # Worth half an event, as Jeffreys' prior is.
        "rate": Default("Gamma", 0.5, 0.5 / rate),
        # The standard deviation of a year's rate, over its mean.
        "dispersion": Default("Gamma", 1.0, 3.0),
        "scale": Default("LogNormal", np.log(median_excess), 2.0),
        # Without a bound, a truncated lognormal can become a Pareto with no mean.
        "lognormal_sigma": Default("Beta", 2.0, 3.0, 4.0),
        # Its mean is 0.75. A lighter prior sets the VaR of the usual heavy tails too low.
        "pareto_shape": Default("Beta", 1.5, 2.5, 2.0),
        # Near the exponential, or a truncated Weibull would pass for a heavy tail.
        "weibull_shape": Default("LogNormal", 0.0, 0.5),
    }


def firmer(priors: dict[str, Default], firmness: Mapping[str, float]) -> dict[str, Default]:
    return priors | {name: priors[name].firmer(x) for name, x in firmness.items() if name in priors}


def delay_priors(mean_delay: float) -> dict[str, Default]:
    """The priors of the Weibull distribution of the years from an event to its report."""
    return {
        "delay_scale": Default("LogNormal", math.log(mean_delay), 1.0),
        "delay_shape": Default("LogNormal", 0.0, 0.5),
    }


class Variable:
    """A prior on a coordinate that has no bounds: the value, its logarithm or its logit."""

    def __init__(self, prior: Default | Density) -> None:
        self.prior, self.lower, self.upper = prior, prior.lower, prior.upper
        self.fixed = bool(np.all(self.lower == self.upper))
        self._bounds = bool(np.all(np.isfinite(self.lower))), bool(np.all(np.isfinite(self.upper)))

    def value(self, x: Any, xp: Any = np) -> Any:
        if all(self._bounds):
            return self.lower + (self.upper - self.lower) / (1 + xp.exp(-x))
        return self.lower + xp.exp(x) if self._bounds[0] else x

    def coordinate(self, value: Any, xp: Any = np) -> Any:
        if self.fixed:
            return 0 * value
        if all(self._bounds):
            return xp.log(value - self.lower) - xp.log(self.upper - value)
        return xp.log(value - self.lower) if self._bounds[0] else value

    def log_prior(self, x: Floats) -> Floats:
        if self.fixed:
            # The coordinate has no effect, so any proper density serves.
            return -(x**2 + math.log(2 * math.pi)) / 2
        logs = self.prior.log_density(self.value(x))
        if all(self._bounds):
            return logs + np.log(self.upper - self.lower) + x - 2 * np.logaddexp(0, x)
        return logs + x if self._bounds[0] else logs

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        if self.fixed:
            return rng.standard_normal(shape)
        return self.coordinate(self.prior.draw(rng, shape))
