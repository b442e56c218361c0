"""Lognormal and gamma margins fitted in three ways, to set beside the binned ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special, stats
from scipy.interpolate import PchipInterpolator

from lossbayes.numerics._types import Floats, Ints

FAMILIES = {"lognormal": ("mu", "sigma"), "gamma": ("shape", "scale")}
METHODS = ("likelihood", "moments", "least squares")
_SCORES = np.linspace(-8.5, 8.5, 2001)


@dataclass(frozen=True)
class ParametricMargin:
    """An atom at zero, at its observed share, and a family for the positive losses."""

    family: str
    parameters: tuple[float, float]
    zero_share: float

    @cached_property
    def _curve(self) -> PchipInterpolator:
        """The quantiles by normal score, since exact gamma quantiles take a microsecond each."""
        law = _law(self.family, self.parameters)
        lower, upper = law.ppf(special.ndtr(_SCORES)), law.isf(special.ndtr(-_SCORES))
        return PchipInterpolator(_SCORES, np.where(_SCORES < 0, lower, upper))

    def quantiles(self, uniforms: Floats, draws: Ints | None = None) -> Floats:
        """The loss at each uniform; it is the same under every draw."""
        share = np.maximum(uniforms - self.zero_share, 0) / (1 - self.zero_share)
        scores = np.clip(special.ndtri(share), _SCORES[0], _SCORES[-1])
        return np.where(share > 0, self._curve(scores), 0.0)


def _law(family: str, parameters: Any) -> Any:
    first, second = parameters
    return (
        stats.lognorm(second, scale=np.exp(first))
        if family == "lognormal"
        else stats.gamma(first, scale=second)
    )


def fit_margin(name: str, losses: Floats, family: str, method: str) -> ParametricMargin:
    """Least squares is between the fitted CDF and the empirical one, at the observed losses."""
    seen = losses[~np.isnan(losses)]
    positive = np.sort(seen[seen > 0])
    if (seen < 0).any() or len(np.unique(positive)) < 2:
        raise ValueError(
            f"column {name!r} cannot have a {family} margin: that needs two different positive "
            "losses, and no negative one"
        )
    mean, variance = positive.mean(), positive.var()
    if method == "moments" and family == "lognormal":
        spread = np.log1p(variance / mean**2)
        first, second = np.log(mean) - spread / 2, np.sqrt(spread)
    elif method == "moments":
        first, second = mean**2 / variance, variance / mean
    elif family == "lognormal":
        first, second = np.log(positive).mean(), np.log(positive).std()
    else:
        first, _, second = stats.gamma.fit(positive, floc=0)
    if method == "least squares":
        observed = (stats.rankdata(positive) - 0.5) / len(positive)

        def moved(step: Floats) -> tuple[float, float]:
            shifted = first + step[0] if family == "lognormal" else first * np.exp(step[0])
            return shifted, second * np.exp(step[1])

        best = optimize.least_squares(
            lambda step: _law(family, moved(step)).cdf(positive) - observed, [0.0, 0.0]
        )
        first, second = moved(best.x)
    return ParametricMargin(family, (float(first), float(second)), float((seen == 0).mean()))
