"""Poisson hazards with discounted losses: cumulants and the characteristic function."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from lossbayes.numerics._types import Floats

Complexes = NDArray[np.complex128]


def annuity(force: Any, years: Any) -> Any:
    """The integral of exp(-force t) over `years`, which may be infinite if `force` is positive."""
    exponent = np.multiply(force, years)
    small = np.abs(exponent) < 1e-17
    return np.where(small, years, -np.expm1(-exponent) / np.where(small, 1.0, force))


@dataclass(frozen=True, eq=False)
class Hazards:
    """Hazards with positive rates and losses, discounted at a `force` of zero or more.

    With `shapes`, each rate is gamma distributed with that shape, and `rates` are the means.
    """

    rates: Floats
    losses: Floats
    force: float
    horizon: float
    shapes: Floats | None = None

    def __len__(self) -> int:
        return len(self.rates)

    def select(self, index: Any) -> Hazards:
        """Keep the hazards that `index` picks."""
        shapes = None if self.shapes is None else self.shapes[index]
        return replace(self, rates=self.rates[index], losses=self.losses[index], shapes=shapes)

    def given_event(self, k: int) -> Hazards:
        """The hazards as they look once one more event of hazard `k` is known."""
        if self.shapes is None:
            return self
        shapes = self.shapes.copy()
        shapes[k] += 1
        return replace(self, rates=self.rates * (shapes / self.shapes), shapes=shapes)

    @property
    def decay(self) -> float:
        """Minus the log of the discount factor at the horizon."""
        return self.force * self.horizon

    @cached_property
    def last_losses(self) -> Floats:
        """What an event at the horizon is worth today."""
        return self.losses * math.exp(-self.decay)

    @cached_property
    def means(self) -> Floats:
        return self.rates * self.losses * annuity(self.force, self.horizon)

    @cached_property
    def mean(self) -> float:
        return float(self.means.sum())

    @cached_property
    def std(self) -> float:
        unit = float(self.losses.max(initial=0.0))
        return math.sqrt(self.cumulants(2, unit)[1]) * unit

    @cached_property
    def zero_probability(self) -> float:
        """The chance that no event occurs before the horizon."""
        if math.isinf(self.horizon):
            return 0.0 if len(self) else 1.0
        return math.exp(self.mix(np.full(len(self), -self.horizon)).sum())

    def mix(self, exponents: Any) -> Any:
        """Log of E exp(rate * exponent), for exponents with a hazard on the last axis."""
        if self.shapes is None:
            return self.rates * exponents
        return -self.shapes * special.log1p(-self.rates / self.shapes * exponents)

    def cumulants(self, order: int, unit: float = 1.0, moments: Any = None) -> Floats:
        """The first `order` cumulants of the total, measured in `unit`.

        Losses that vary give their `moments`, from the first on.
        """
        if moments is None:
            moments = [(self.losses / unit) ** n for n in range(1, order + 1)]
        per_rate = [m * annuity(n * self.force, self.horizon) for n, m in enumerate(moments, 1)]
        terms = [self.rates * term for term in per_rate]
        if self.shapes is not None:
            # Differentiate K'(t) (beta - psi(t)) = alpha psi'(t) at zero, n times.
            for n in range(1, order):
                cross = sum(math.comb(n, j + 1) * per_rate[j] * terms[n - j - 1] for j in range(n))
                terms[n] = terms[n] + cross * self.rates / self.shapes
        return np.array([term.sum() for term in terms])

    def characteristic_function(self, u: Floats) -> Complexes:
        """E exp(i u X) for a flat array of finite `u`."""
        parts = np.array_split(u, 1 + len(u) * len(self) // 2**18)
        logs = [self.mix(self._exponents(np.outer(part, self.losses))).sum(-1) for part in parts]
        return np.exp(np.concatenate(logs))

    def _exponents(self, phase: Floats) -> Complexes:
        """The integral over time of exp(i phase exp(-force t)) - 1."""
        if self.force == 0:
            return self.horizon * special.expm1(1j * phase)
        result = (_spiral(phase) - _spiral(phase * math.exp(-self.decay))) / self.force
        if self.decay < 0.1:
            # The difference cancels where the phase hardly moves; integrate there instead.
            slow = np.abs(phase) * self.decay < 1
            nodes, weights = np.polynomial.legendre.leggauss(8)
            factors = np.exp(-self.decay * (nodes + 1) / 2)
            result[slow] = np.expm1(1j * np.outer(phase[slow], factors)) @ weights
            result[slow] *= self.horizon / 2
        return result


def _spiral(x: Floats) -> Complexes:
    """Ci|x| - gamma - ln|x| + i Si(x), by its series where those terms cancel."""
    size = np.maximum(np.abs(x), 0.5)
    square = np.minimum(np.abs(x), 0.5) ** 2
    series = sum((-square) ** n / (2 * n * math.factorial(2 * n)) for n in range(1, 8))
    sine, cosine = special.sici(x)
    return np.where(size > 0.5, cosine - np.euler_gamma - np.log(size), series) + 1j * sine


def log1p(z: Complexes) -> Complexes:
    """NumPy's complex log1p loses the digits of a small argument."""
    return np.log1p(z.real * (2 + z.real) + z.imag**2) / 2 + 1j * np.arctan2(z.imag, 1 + z.real)
