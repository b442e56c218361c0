"""Families of sizes above a threshold, each with a `scale` and a `shape`.

The scale is the median excess over the threshold: exactly so for the Pareto and the Weibull, and
roughly for the lognormal. So one prior on it serves all three, and units cancel between them.
The formulas take their functions from `ops`, so that PyMC can use them too.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from scipy import special

LN2 = math.log(2)
# A Pareto shape from here on counts as having no mean, since a prior that ends at 1 can also give
# an infinite predictive mean.
NO_MEAN_SHAPE = 0.999
NUMPY = SimpleNamespace(
    log=np.log, exp=np.exp, log1p=np.log1p, expm1=np.expm1, log_ndtr=special.log_ndtr
)


class Family:
    """The sizes above a positive `threshold`. Arguments broadcast."""

    name: str
    # The name of its shape in the PyMC model.
    shape_name: str

    def __init__(self, threshold: Any, scale: Any, shape: Any, ops: Any = NUMPY) -> None:
        self.threshold, self.scale, self.shape, self.ops = threshold, scale, shape, ops

    def take(self, rows: Any) -> Self:
        """Those rows of the parameters. What follows from them is worked out once, beforehand."""
        self.size_at(-1.0)
        taken = copy.copy(self)
        vars(taken).update({k: x[rows] for k, x in vars(self).items() if np.ndim(x)})
        return taken

    @property
    def computable(self) -> Any:
        """False where rounding would swamp the density. No log makes such parameters likely."""
        return self.scale > 1e-12 * self.threshold

    def log_survival(self, x: Any) -> Any:
        raise NotImplementedError

    def log_density(self, x: Any) -> Any:
        raise NotImplementedError

    def size_at(self, log_survival: Any) -> Any:
        raise NotImplementedError


class Lognormal(Family):
    """The shape is sigma. The usual mu would lie on a long, curved ridge with it."""

    name, shape_name = "lognormal", "lognormal_sigma"

    @cached_property
    def mu(self) -> Any:
        ops, scale = self.ops, self.scale
        width = ops.log1p(scale / self.threshold)
        return ops.log(self.threshold + scale) - LN2 * self.shape**2 / width

    @property
    def computable(self) -> Any:
        return self._score(self.threshold) < 1e5

    def _score(self, x: Any) -> Any:
        return (self.ops.log(x) - self.mu) / self.shape

    @cached_property
    def _log_reported(self) -> Any:
        return self.ops.log_ndtr(-self._score(self.threshold))

    def log_survival(self, x: Any) -> Any:
        return self.ops.log_ndtr(-self._score(x)) - self._log_reported

    def log_density(self, x: Any) -> Any:
        constant = self.ops.log(self.shape * math.sqrt(2 * math.pi)) + self._log_reported
        return -(self._score(x) ** 2) / 2 - self.ops.log(x) - constant

    def size_at(self, log_survival: Any) -> Any:
        return np.exp(self.mu - self.shape * special.ndtri_exp(log_survival + self._log_reported))


class Pareto(Family):
    """The generalised Pareto, with a positive shape. From a shape of 1 on, it has no mean."""

    name, shape_name = "pareto", "pareto_shape"

    @cached_property
    def _slope(self) -> Any:
        return self.ops.expm1(LN2 * self.shape) / self.scale

    def log_survival(self, x: Any) -> Any:
        return -self.ops.log1p(self._slope * (x - self.threshold)) / self.shape

    def log_density(self, x: Any) -> Any:
        return self.ops.log(self._slope / self.shape) + (1 + self.shape) * self.log_survival(x)

    def size_at(self, log_survival: Any) -> Any:
        return self.threshold + np.expm1(-self.shape * log_survival) / self._slope

    def excess(self, x: float) -> Any:
        """E max(size - x, 0), for shapes below 1."""
        reach = x - self.threshold + 1 / self._slope
        return np.exp(self.log_survival(x)) * reach * self.shape / (1 - self.shape)


class Weibull(Family):
    """The light tail: a shape of 1 is the exponential."""

    name, shape_name = "weibull", "weibull_shape"

    @cached_property
    def _rise(self) -> Any:
        """1 - (threshold / median) ** shape, where the median is threshold + scale."""
        return -self.ops.expm1(-self.shape * self.ops.log1p(self.scale / self.threshold))

    def _log_power(self, x: Any) -> Any:
        return self.shape * (self.ops.log(x) - self.ops.log(self.threshold + self.scale))

    def log_survival(self, x: Any) -> Any:
        return -LN2 * (1 + self.ops.expm1(self._log_power(x)) / self._rise)

    def log_density(self, x: Any) -> Any:
        hazard = self.ops.log(LN2 * self.shape / self._rise) + self._log_power(x) - self.ops.log(x)
        return hazard + self.log_survival(x)

    def size_at(self, log_survival: Any) -> Any:
        power = np.maximum(1 - (1 + log_survival / LN2) * self._rise, 0)
        return (self.threshold + self.scale) * power ** (1 / self.shape)


FAMILIES: tuple[type[Family], ...] = (Lognormal, Pareto, Weibull)
FAMILY_NAMES = tuple(family.name for family in FAMILIES)
PARETO = FAMILIES.index(Pareto)
