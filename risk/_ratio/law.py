"""One answer for the next loss ratio, as a law."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from lossbayes.numerics._types import Floats
from lossbayes.risk._law import Figures, Law, relative


class AnswerLaw(Law):
    """`answer` is a `LossRatioPredictive`. The cap is on means and TVaRs."""

    tolerance = 0.01

    def __init__(self, answer: Any, cap: float) -> None:
        self._answer, self.ceiling = answer, cap

    def cdf(self, x: Floats, tolerance: float | None = None) -> Figures:
        return self._answer.cdf(x), np.zeros(len(x))

    def sf(self, x: Floats) -> Figures:
        return self._answer.sf(x), np.zeros(len(x))

    def quantile(self, levels: Floats) -> Figures:
        each = levels.tolist()
        values = np.array([self._answer._quantile(level) for level in each])
        return values, relative(np.array([self._answer._quantile_error(p) for p in each]), values)

    def area(self, low: float, high: float, beside: float = 0.0) -> tuple[float, float]:
        return self._answer._mean_between(low, min(high, self.ceiling)), 0.0

    @property
    def gains(self) -> float:
        return self._answer._mean_below_zero(self.ceiling)

    @cached_property
    def mean(self) -> float:
        return self._answer._mean(self.ceiling)

    def excess(self, levels: Floats, quantiles: Figures) -> Figures:
        """For a simulated family, the tail's probability has about the VaR's relative error."""
        values = np.array([self.area(at, math.inf)[0] for at in quantiles[0].tolist()])
        errors = (values + np.abs(quantiles[0]).clip(max=self.ceiling) * (1 - levels)).clip(
            max=1e300
        )
        return values, errors * quantiles[1]
