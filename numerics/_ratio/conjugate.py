"""Conjugate priors and their updates, from Kondo and Saito (2011), section 2."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import ArrayLike

from lossbayes.numerics._checks import as_floats
from lossbayes.numerics._types import Floats


def _observations(values: ArrayLike, name: str) -> Floats:
    x = np.atleast_1d(as_floats(values, name))
    if x.ndim != 1 or x.size == 0 or not np.isfinite(x).all():
        raise ValueError(f"{name} must be a list of one or more finite numbers")
    return x


@dataclass(frozen=True)
class NormalGammaPrior:
    """The conjugate prior of a normal mean `mu` and precision `tau`.

    ``tau ~ Gamma(alpha, rate=beta)`` and ``mu | tau ~ Normal(gamma, variance=1 / (delta tau))``.

    Parameters
    ----------
    alpha, beta : float
        As if ``2 alpha`` observations had shown the variance ``beta / alpha``.
    gamma, delta : float
        As if `delta` observations had shown the mean `gamma`.

    Examples
    --------
    >>> NormalGammaPrior(alpha=2, beta=1, gamma=0, delta=2).update([1, 3])
    NormalGammaPrior(alpha=3.0, beta=4.0, gamma=1.0, delta=4.0)
    """

    alpha: float
    beta: float
    gamma: float
    delta: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not math.isfinite(value) or (name != "gamma" and value <= 0):
                raise ValueError(f"alpha, beta and delta must be positive and all finite: {self}")
            object.__setattr__(self, name, float(value))

    def update(self, x: ArrayLike) -> NormalGammaPrior:
        """Return the posterior after normal observations. For lognormal ones pass their logs.

        Parameters
        ----------
        x : array_like
            The observations.
        """
        x = _observations(x, "x")
        return self._after(x.size, x.mean(), x.var())

    def log_marginal_likelihood(self, x: ArrayLike) -> float:
        """Return the log density of normal observations with `mu` and `tau` integrated out.

        Parameters
        ----------
        x : array_like
            The observations.
        """
        x = _observations(x, "x")
        return self.update(x)._log_mass() - self._log_mass() - x.size / 2 * math.log(2 * math.pi)

    def _after(self, n: float, mean: float, variance: float) -> NormalGammaPrior:
        delta = self.delta + n
        return NormalGammaPrior(
            self.alpha + n / 2,
            self.beta + n * variance / 2 + self.delta * n * (mean - self.gamma) ** 2 / (2 * delta),
            (self.delta * self.gamma + n * mean) / delta,
            delta,
        )

    def _log_mass(self) -> float:
        """Log of the constant that normalises the density."""
        return (
            math.lgamma(self.alpha)
            - self.alpha * math.log(self.beta)
            + math.log(2 * math.pi / self.delta) / 2
        )


@dataclass(frozen=True)
class GammaPrior:
    """The conjugate prior of a Poisson rate, and of a gamma rate when the shape is known.

    Parameters
    ----------
    alpha, beta : float
        Shape and rate, as in ``pm.Gamma``. Zeros give improper priors: Jeffreys' prior is
        ``GammaPrior(0.5, 0)`` for a Poisson rate and ``GammaPrior(0, 0)`` for a gamma rate.

    Examples
    --------
    >>> GammaPrior(0.5, 0).update_poisson([2, 0, 3])
    GammaPrior(alpha=5.5, beta=3.0)
    """

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        if min(_observations(astuple(self), "alpha and beta")) < 0:
            raise ValueError(f"alpha and beta must not be negative, got {self}")

    def update_poisson(self, counts: ArrayLike) -> GammaPrior:
        """Return the posterior of the rate after one Poisson count a period.

        Parameters
        ----------
        counts : array_like
            The number of events in each period.
        """
        k = _observations(counts, "counts")
        if (k < 0).any() or (k != np.round(k)).any():
            raise ValueError("counts must be whole numbers, zero or more")
        return GammaPrior(self.alpha + float(k.sum()), self.beta + float(k.size))

    def update_gamma(self, x: ArrayLike, shape: float) -> GammaPrior:
        """Return the posterior of the rate after gamma observations of a known shape.

        Parameters
        ----------
        x : array_like
            The observations.
        shape : float
            The known shape of their distribution.
        """
        x = _observations(x, "x")
        if (x <= 0).any() or not 0 < shape < math.inf:
            raise ValueError("x and shape must be positive")
        return GammaPrior(self.alpha + x.size * float(shape), self.beta + float(x.sum()))
