"""What every family of loss ratios supplies once it has seen the data."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from lossbayes.numerics._types import Floats

Parameters = dict[str, Floats]


class FamilyPosterior(ABC):
    """One family's posterior, and the distribution of the next value under it.

    With `plug_in`, a method answers for the maximum-likelihood parameters alone.
    """

    name: str
    # Whether all outcomes are positive. `centre` and `spread` then describe their logarithm.
    positive: bool
    centre: float
    spread: float
    # None for a proper prior. Improper priors with the same label share their free constant.
    improper: str | None
    log_evidence: float
    log_evidence_error: float
    integration: str
    warnings: tuple[str, ...] = ()
    # The fewest observations that make the posterior proper.
    training_size = 2
    # Whether `var_probability` can answer.
    knows_var = True
    # Whether its figures come from draws, and so have a Monte Carlo error.
    is_simulated = False

    @abstractmethod
    def fractional_evidence(self, size: int) -> tuple[float, float]:
        """Log evidence, and its error, of the likelihood tempered to `size` observations."""

    @abstractmethod
    def probability(self, y: Floats, upper: bool, plug_in: bool) -> Floats:
        """Probability above (or below) each of a vector of values inside the support."""

    @abstractmethod
    def var_probability(self, y: Floats, level: float) -> Floats:
        """Posterior probability that the family's true VaR is at most each of these values."""

    @abstractmethod
    def log_density(self, y: Floats, plug_in: bool) -> Floats:
        """Log density at a vector of values inside the support."""

    @abstractmethod
    def mean(self, plug_in: bool) -> float:
        """The mean: infinite where it diverges, NaN where that cannot be told."""

    @abstractmethod
    def estimate(self) -> dict[str, float]:
        """The maximum-likelihood parameters."""

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Parameters:
        """Independent draws from the posterior."""

    @abstractmethod
    def draw_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        """Draws from the prior; if it is improper, from it updated by two observations' worth."""

    @abstractmethod
    def replicate(self, parameters: Parameters, n: int, rng: np.random.Generator) -> Floats:
        """A row of `n` outcomes for each draw of the parameters."""

    @abstractmethod
    def cdfs(self, parameters: Parameters, y: Floats) -> Floats:
        """The distribution function at `y`, with a row for each draw of the parameters."""

    def rvs(self, size: int, rng: np.random.Generator, plug_in: bool) -> Floats:
        """Independent outcomes."""
        if plug_in:
            fixed = {name: np.array([value]) for name, value in self.estimate().items()}
            return self.replicate(fixed, size, rng)[0]
        return self.replicate(self.draw(size, rng), 1, rng)[:, 0]

    def probability_error(self, y: Floats) -> Floats:
        """Standard error of the predictive probability, where it comes from simulation."""
        return np.zeros_like(y)


def to_outcome(u: Floats, centre: float, spread: float, positive: bool) -> Floats:
    """Map a coordinate in which both the body and the far tails are a few units wide."""
    with np.errstate(over="ignore"):
        y = centre + spread * np.sinh(u)
        return np.exp(y) if positive else y


def to_coordinate(y: Floats, centre: float, spread: float, positive: bool) -> Floats:
    """Invert `to_outcome`."""
    with np.errstate(over="ignore"):
        return np.arcsinh(((np.log(y) if positive else y) - centre) / spread)


def log_score_density(z: float, order: float) -> float:
    """Log density of ``sqrt(order) * log(G / order)``, where G is standard gamma of that order."""
    t = z / math.sqrt(order)
    return (order - 0.5) * math.log(order) - math.lgamma(order) + order * (t - math.exp(t))
