"""The default priors of the events model. None depends on the units of the losses."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._types import Floats

NAMES = ("rate", "dispersion", "scale", "lognormal_sigma", "pareto_shape", "weibull_shape")
# The prior probability that the rate varies from year to year.
OVERDISPERSED = 0.5


class Density(NamedTuple):
    """A prior on the values from zero to `upper`."""

    log_density: Callable[[Floats], Floats]
    upper: float = math.inf


class Default(NamedTuple):
    """A distribution by its name and arguments in PyMC, stretched to `upper` if it is a beta."""

    kind: str
    first: Any
    second: Any
    upper: float = math.inf

    def log_density(self, x: Floats) -> Floats:
        a, b = self.first, self.second
        if self.kind == "Beta":
            logs = (a - 1) * np.log(x / self.upper) + (b - 1) * np.log1p(-x / self.upper)
            return logs - special.betaln(a, b) - math.log(self.upper)
        if self.kind == "Gamma":
            return a * math.log(b) + (a - 1) * np.log(x) - b * x - special.gammaln(a)
        return -(((np.log(x) - a) / b) ** 2) / 2 - np.log(x * b * math.sqrt(2 * math.pi))


def default_priors(rate: Any, median_excess: Any) -> dict[str, Default]:
    """The rate's and the scale's are very wide, about the values seen."""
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
