"""Next period's ratio of each series, given the posterior draws."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lossbayes.data._credibility import Panel
from lossbayes.numerics._credibility.design import Data, Transform
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._credibility.bad_years import VARIATION, BadYears, find_bad_years
from lossbayes.risk._credibility.mixture import Mixture, error_nodes, standard_quantiles

_COMPONENTS = 16_000
_DRAWS_FOR_WEIGHTS = 400


@dataclass(frozen=True, eq=False)
class Forecast:
    """On the model's scale, a draw makes a ratio a centre, plus normal news, plus a t error."""

    panel: Panel
    transform: Transform
    # Every parameter and effect, with the draws along the first axis.
    draws: Mapping[str, Floats]
    allows_bad_years: bool = True

    @cached_property
    def data(self) -> Data:
        return self.panel.design(self.transform)

    @property
    def size(self) -> int:
        return len(self.draws["level"])

    def spaced(self, count: int) -> Ints:
        """At most so many draws, from all along the chains."""
        return np.unique(np.linspace(0, self.size - 1, count).astype(int))

    @cached_property
    def _next_growth(self) -> Floats:
        return self.panel.volume_terms(self.transform)[1][:, -1]

    def terms(self, i: int) -> tuple[Floats, Floats, Floats]:
        """By draw: a series' centre, its own news' variance, and its error's scale squared."""
        at, g = self.draws, self.panel.group[i]
        centre = at["level"][:, i] + at["carry"] * at["last_deviation"][:, i]
        centre += at["shock_carry"] * at["period_shock"][:, g, -1]
        variance = at["scale"][:, i] ** 2
        error = variance * (1 - at["lasting"]) * np.exp(-at["power"] * self._next_growth[i])
        return centre, variance * at["lasting"], error

    @cached_property
    def bad_years(self) -> dict[int, BadYears]:
        """The bad years of each series. A fit with normal errors has none."""
        nu = float(np.median(self.draws["nu"]))
        if not self.allows_bad_years or math.isinf(nu):
            return {}
        return find_bad_years(self.scores, nu, self.size)

    def _bad_size(self, i: int) -> float:
        """What a bad year adds on average, at next period's volume."""
        at = self._medians
        variance = (1 - at["lasting"]) * np.exp(-at["power"] * self._next_growth[i])
        variance += at["lasting"] / (1 - at["carry"] ** 2)
        return float(self.bad_years[i].score * at["scale"][i] * np.sqrt(variance))

    def draw_bad_years(self, i: int, rows: Ints, repeats: int, rng: np.random.Generator) -> Floats:
        """Rows x repeats: what bad years add to the outcomes of a series that has them."""
        is_bad = rng.random((len(rows), repeats)) < self.bad_years[i].chances[rows, None]
        return is_bad * self._bad_size(i) * rng.normal(1, VARIATION, is_bad.shape)

    def _mixture(self, i: int, rows: Any, centre: Floats, sd: Floats, weights: Floats) -> Mixture:
        """From normals by draw and node, with a second set for any bad years."""
        centre = np.broadcast_to(centre[:, None], sd.shape)
        if i in self.bad_years:
            chances, size = self.bad_years[i].chances[rows, None], self._bad_size(i)
            centre = np.stack([centre, centre + size])
            sd = np.stack([sd, np.hypot(sd, VARIATION * size)])
            weights = np.stack([weights * (1 - chances), weights * chances])
        return Mixture(centre.ravel(), sd.ravel(), weights.ravel(), self.transform)

    def _alone(self, i: int) -> tuple[Floats, Floats, Floats]:
        """The terms of one series by itself, with the shock's news added to its variance."""
        centre, news, error = self.terms(i)
        return centre, news + self.draws["shock"][:, self.panel.group[i]] ** 2, error

    @cached_property
    def _nodes(self) -> tuple[Floats, Floats]:
        return error_nodes(self.draws["nu"], max(math.ceil(_COMPONENTS / self.size), 2))

    def series(self, i: int) -> Mixture:
        """The predictive distribution of one series."""
        (centre, news, error), (widening, weights) = self._alone(i), self._nodes
        sd = np.sqrt(news[:, None] + error[:, None] * widening)
        return self._mixture(i, slice(None), centre, sd, weights)

    def pooled_mean(self, i: int) -> float:
        """A series' mean from its level: in periods like the past, with nothing carried over."""
        at, (widening, weights) = self.draws, self._nodes
        shocks, variance = at["period_shock"][:, self.panel.group[i]], at["scale"][:, i] ** 2
        steady = shocks.var(axis=1) + variance * at["lasting"] / (1 - at["carry"] ** 2)
        sd = np.sqrt(steady[:, None] + (variance * (1 - at["lasting"]))[:, None] * widening)
        law = self._mixture(i, slice(None), at["level"][:, i] + shocks.mean(axis=1), sd, weights)
        return law._excess(0) + law._mean_below_zero(math.inf)

    def true_var(self, i: int, level: float) -> Floats:
        """The VaR that each draw implies for a series; with bad years, some of the draws."""
        centre, news, error = self._alone(i)
        if i in self.bad_years:
            found = []
            for k in self.spaced(_DRAWS_FOR_WEIGHTS)[:, None]:
                widening, weights = error_nodes(self.draws["nu"][k], 100)
                sd = np.sqrt(news[k] + error[k] * widening)
                found.append(self._mixture(i, k, centre[k], sd, weights)._quantile(level))
            return np.array(found)
        angle = np.arctan2(np.sqrt(error), np.sqrt(news))
        standard = standard_quantiles(level)(np.column_stack([angle, 1 / self.draws["nu"]]))
        return self.transform.backward(centre + np.sqrt(news + error) * np.sinh(standard))

    @cached_property
    def credibility(self) -> Floats:
        """The weight of a series' own periods in its level, the rest being on its group's mean.

        It is n / (n + within variance / between variance), where n counts the periods for less
        as they share a lasting deviation.
        """
        at = {name: values[self.spaced(_DRAWS_FOR_WEIGHTS)] for name, values in self.draws.items()}
        lasting, carry, power = (at[name][:, None] for name in ("lasting", "carry", "power"))
        # A t error tells as much as a normal one with this variance.
        error = (1 - lasting) * (1 + 2 / (at["nu"][:, None] + 1))
        variance, news = lasting / (1 - carry**2), np.ones(at["scale"].shape)
        information = np.zeros(news.shape)
        for seen, growth in zip(self.panel.seen.T, self.data.growth.T, strict=True):
            inverse = seen / (variance + error * np.exp(-power * growth))
            information += news**2 * inverse
            left = 1 - variance * inverse
            news, variance = 1 - carry * (1 - left * news), carry**2 * variance * left + lasting
        between, inverse = at["between"][:, self.panel.group], 1 / at["level_nu"][:, None]
        away = at["level"] - at["collective"][:, self.panel.group]
        # Under a t, a level that is far out is pulled in less.
        odds = information * (between**2 + inverse * away**2) / (1 + inverse) / at["scale"] ** 2
        return (odds / (1 + odds)).mean(axis=0)

    @cached_property
    def _medians(self) -> dict[str, Floats]:
        return {name: np.median(v[self.spaced(400)], axis=0) for name, v in self.draws.items()}

    @cached_property
    def scores(self) -> Floats:
        """How many scales each past value lies from its series' level and its period's shock."""
        at = self._medians
        centre = at["level"][:, None] + at["period_shock"][self.panel.group]
        variance = (1 - at["lasting"]) * np.exp(-at["power"] * self.data.growth)
        variance += at["lasting"] / (1 - at["carry"] ** 2)
        away = np.where(self.data.censored & (centre < 0), 0, self.data.values - centre)
        return away / (at["scale"][:, None] * np.sqrt(variance))

    def replicate(self, rows: Ints, rng: np.random.Generator) -> Floats:
        """Draws x series x periods: the past again, with new deviations and errors."""
        at = {name: values[rows] for name, values in self.draws.items()}
        lasting, carry, power, nu = (at[n][:, None] for n in ("lasting", "carry", "power", "nu"))
        shape = at["level"].shape
        deviation, out = rng.standard_normal(shape) / np.sqrt(1 - carry**2), []
        for t, growth in enumerate(self.data.growth.T):
            error = rng.standard_normal(shape) * np.sqrt(draw_widening(nu, shape, rng))
            error *= np.sqrt((1 - lasting) * np.exp(-power * growth))
            centre = at["level"] + at["period_shock"][:, self.panel.group, t]
            out.append(centre + at["scale"] * (np.sqrt(lasting) * deviation + error))
            deviation = carry * deviation + rng.standard_normal(shape)
        return np.where(self.panel.seen, self.transform.backward(np.stack(out, -1)), np.nan)


def draw_widening(nu: Floats, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """The factors on a normal's variance that make it a t."""
    if np.isinf(nu).all():
        return np.ones(shape)
    return nu / 2 / rng.standard_gamma(nu / 2, shape)
