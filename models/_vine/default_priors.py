"""The vine's default priors. Each object owns its prior in two forms.

`register` puts it in a PyMC model. `log_prior` and `add_vjp` are the same prior written out for
our step methods, so that a fit need not wait for PyTensor to compile it.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pymc as pm
from scipy import special

from lossbayes.models._priors import register_prior
from lossbayes.models._vine.inclusion import Inclusion, ModelPrior, log_model_prior
from lossbayes.models._vine.symmetric_beta import SymmetricBeta
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.structure import pair_cells

Point = Mapping[str, np.ndarray]

# With this many rows in which both its cells lose, a pair's likelihood vanishes at rho = -1 and 1.
_ENOUGH_JOINT_LOSSES = 6
# Two cells nearly exclude each other if the odds ratio of their having losses is below this. Their
# prior's shape then gains one for every so many rows.
_EXCLUSIVE_ODDS, _ROWS_PER_SHAPE = 0.02, 60


class DefaultPrior(ABC):
    """The prior of one input of the vine's likelihood."""

    places: Mapping[str, slice]

    @abstractmethod
    def register(self) -> Any:
        """Add the prior to the open model, and return the input."""

    @abstractmethod
    def log_prior(self, x: Floats, given: Point) -> tuple[float, np.ndarray]:
        """The log prior, less a constant, and the input. `given` holds the discrete values."""

    def add_vjp(self, x: Floats, cotangent: Floats, gradient: Floats) -> None:  # noqa: B027
        """Add the log prior's gradient, and that of a function whose gradient in the input is
        `cotangent`. There is nothing to add unless the prior has a continuous variable."""

    def placed(self, places: Mapping[str, slice]) -> Self:
        """A copy that knows where each of its variables lies in the flat vector `x`."""
        twin = copy.copy(self)
        twin.places = places
        return twin


class Fixed(DefaultPrior):
    """An input that is held at one value."""

    def __init__(self, value: np.ndarray) -> None:
        self._value = value

    def register(self) -> Any:
        return self._value

    def log_prior(self, x: Floats, given: Point) -> tuple[float, np.ndarray]:
        return 0.0, self._value


class UniformPrior(DefaultPrior):
    """On PyMC's unbounded scale, a uniform variable is logistic."""

    def __init__(self, name: str, low: float, high: float, dims: str | None, size: int) -> None:
        self._name, self._low, self._high, self._dims = name, low, high, dims
        # The density on that scale is the logistic's to this power.
        self.shapes = np.ones(size)

    @property
    def logistic_scales(self) -> Floats:
        """Those of the logistic distributions with the prior's variances on that scale."""
        return np.sqrt(special.polygamma(1, self.shapes) / special.polygamma(1, 1.0))

    def register(self) -> Any:
        return register_prior(pm.Uniform.dist(self._low, self._high), self._name, self._dims)

    def log_prior(self, x: Floats, given: Point) -> tuple[float, Floats]:
        own = x[self.places[self._name]]
        return _beta_log_prior(own, self.shapes, self._low, self._high - self._low)

    def add_vjp(self, x: Floats, cotangent: Floats, gradient: Floats) -> None:
        place = self.places[self._name]
        _beta_vjp(x[place], self.shapes, self._high - self._low, cotangent, gradient[place])


class SparseRhoPrior(UniformPrior):
    """Uniform, but for pairs whose cells seldom lose together.

    Where two cells never lose together, every rho from -1 to about 0 fits alike, and one joint loss
    may fit best at rho = 1. A uniform prior then gives real weight to perfect dependence. So each
    joint loss that a pair lacks multiplies its prior by sqrt(1 - rho^2). The result is the LKJ
    prior of a 2 x 2 correlation matrix, which favours neither sign.

    Cells that nearly exclude each other, as a claim's covers do, would take a rho to -1, where the
    chains all but stop. Their pair's prior grows firmer with the rows, so that it stays near -0.85.
    That errs toward a higher VaR.
    """

    def __init__(self, bins: Ints, trees: int | None) -> None:
        first, last = np.transpose(pair_cells(bins.shape[1], trees))
        super().__init__("rho", -1.0, 1.0, "pair", len(first))
        # Zeros fill the lowest bin. In a cell with none, nearly all rows lie above that bin.
        losing = bins > 0
        joint = (losing[:, first] & losing[:, last]).sum(axis=0)
        self.shapes += np.maximum(_ENOUGH_JOINT_LOSSES - joint, 0) / 2
        self.has_exclusive_pair = False
        for pair, (one, other) in enumerate(zip(first, last, strict=True)):
            # A pair's dependence is given the cells between, which most often lose nothing.
            rows = ~losing[:, one + 1 : other].any(axis=1) & (bins[:, [one, other]] >= 0).all(
                axis=1
            )
            counts = np.bincount(2 * losing[rows, one] + losing[rows, other], minlength=4) + 1
            if counts[0] * counts[3] < _EXCLUSIVE_ODDS * counts[1] * counts[2]:
                self.shapes[pair] += rows.sum() / _ROWS_PER_SHAPE
                self.has_exclusive_pair = True

    def register(self) -> Any:
        if (self.shapes == 1).all():
            return super().register()
        return SymmetricBeta("rho", self.shapes, dims="pair")


class InclusionPrior(DefaultPrior):
    """The prior over which pairs are dependent."""

    def __init__(self, pairs: int, model_prior: ModelPrior, allow_empty: bool) -> None:
        self._arguments = pairs, model_prior, allow_empty
        self._by_size = log_model_prior(*self._arguments)

    def register(self) -> Any:
        return Inclusion("included", *self._arguments, dims="pair")

    def log_prior(self, x: Floats, given: Point) -> tuple[float, np.ndarray]:
        flags = given["included"].astype(bool)
        return self._by_size.item(np.count_nonzero(flags)), flags


@kernel
def log_expit(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@kernel
def expit(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@kernel
def _beta_log_prior(x: Floats, shapes: Floats, low: float, span: float) -> tuple[float, Floats]:
    log_prior, values = 0.0, np.empty(len(x))
    for k in range(len(x)):
        log_prior += shapes[k] * (2.0 * log_expit(x[k]) - x[k])
        values[k] = low + span * expit(x[k])
    return log_prior, values


@kernel
def _beta_vjp(x: Floats, shapes: Floats, span: float, cotangent: Floats, gradient: Floats) -> None:
    for k in range(len(x)):
        share = expit(x[k])
        gradient[k] += (
            span * share * (1.0 - share) * cotangent[k] + shapes[k] - 2.0 * shapes[k] * share
        )
