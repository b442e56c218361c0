"""The risk measures of a panel's portfolio and of its series, gross or after layers."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from lossbayes.data._columns.ratios import plain_key
from lossbayes.numerics._checks import whole_seed
from lossbayes.numerics._types import Floats
from lossbayes.risk._basis import NEXT_PERIOD, Basis
from lossbayes.risk._covered import covered
from lossbayes.risk._covers import Cover, payout_of
from lossbayes.risk._credibility.forecast import Forecast
from lossbayes.risk._credibility.mixture import Mixture
from lossbayes.risk._credibility.simulation import Simulation
from lossbayes.risk._history import History
from lossbayes.risk._law import Figures, Law
from lossbayes.risk._predictive import Predictive, Shares
from lossbayes.risk._simulated import BATCHES, Outcomes, SampleLaw, quantiles, tail_weights

# Small panels get more outcomes, which cost little.
_RATIOS, _FEWEST_OUTCOMES, _MOST_OUTCOMES = 8_000_000, 100_000, 400_000
_DRAWS_FOR_INTERVAL = 200


class _SeriesLaw(Law):
    def __init__(self, mixture: Mixture) -> None:
        self._mixture = mixture

    def sf(self, x: Floats) -> Figures:
        blocks = np.array_split(x, 1 + len(x) // 100)
        return np.concatenate([self._mixture.sf(block) for block in blocks]), np.zeros(len(x))

    def cdf(self, x: Floats, tolerance: float | None = None) -> Figures:
        return 1 - self.sf(x)[0], np.zeros(len(x))

    def quantile(self, levels: Floats) -> Figures:
        return np.array([self._mixture._quantile(p) for p in levels.tolist()]), np.zeros(
            len(levels)
        )

    def area(self, low: float, high: float, beside: float = 0.0) -> tuple[float, float]:
        return self._mixture._mean_between(low, high), 0.0

    @property
    def gains(self) -> float:
        return self._mixture._mean_below_zero(math.inf)


class _PortfolioLaw(SampleLaw):
    """Its mean need not be simulated."""

    def __init__(self, outcomes: Outcomes, mean: Callable[[], float]) -> None:
        super().__init__(outcomes)
        self._mean = mean

    @cached_property
    def mean(self) -> float:
        return self._mean()


class PortfolioRisk(Predictive):
    """A series' own figures are of its ratio, and what it adds to the total is that by its weight.

    The portfolio's figures all come from the same outcomes.
    """

    part_name = "series"

    def __init__(
        self, forecast: Forecast, index: pd.Index, covers: Sequence[Cover], seed: int
    ) -> None:
        self.forecast, self._index, self.covers, self.seed = forecast, index, tuple(covers), seed
        self._weights = forecast.panel.weights
        self._known: dict[tuple[Any, ...], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.forecast, self._index, self.covers, self.seed)

    @property
    def parts(self) -> Sequence[Hashable]:
        return self.forecast.panel.keys

    @property
    def index(self) -> pd.Index:
        return self._index

    def place(self, part: Hashable, argument: str = "part") -> int:
        panel, key = self.forecast.panel, plain_key(part)
        for names in (panel.keys, panel.labels):
            if key in names:
                return names.index(key)
        raise ValueError(f"there is no series {part!r}; they have names like {panel.keys[0]!r}")

    @property
    def basis(self) -> Basis:
        periods = self.forecast.panel.periods
        yearly = all(len(label) == 4 and label.isdigit() for label in map(str, periods))
        return Basis(True, 1.0 if yearly else None, 0.0, span=NEXT_PERIOD)

    @property
    def weights(self) -> Floats:
        return self._weights

    def _kept(self, cover: Cover) -> Cover:
        if any(layer._is_treaty for _, layer in cover.layers):
            raise ValueError(
                "a series has one ratio a period, and no single events for a treaty to count; give "
                "a layer with no aggregate deductible and no reinstatements"
            )
        return super()._kept(cover)

    def under(self, covers: Sequence[Cover]) -> Self:
        other = type(self)(self.forecast, self._index, covers, self.seed)
        for k, cover in enumerate(self.covers):
            # What reaches a layer on the total is simulated for this result's own figures.
            before = (*self.covers[:k], *[Cover(cover.each, None, False)] * bool(cover.each))
            if cover.total is not None and other.covers == before:
                other.sample = Outcomes(self._simulation.reaching(k)[:, None])
        return other

    @property
    def history(self) -> History | None:
        panel = self.forecast.panel
        return History.of(panel.periods, panel.history, "period")

    def simulation(self, draws: int, repeats: int, rng: np.random.Generator) -> Simulation:
        seed = whole_seed(rng)
        rows = np.random.default_rng([seed, 9]).integers(self.forecast.size, size=draws)
        return Simulation(self.forecast, self.covers, rows, repeats, seed)

    def outcomes(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        simulation = self.simulation(draws, repeats, rng)
        return np.transpose(
            [weight * simulation.series(i) for i, weight in enumerate(self._weights)]
        )

    def totals(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        return self.simulation(draws, repeats, rng).total

    @property
    def shares_a_layer(self) -> bool:
        """Whether each series' outcome depends on the others', and so must be simulated."""
        return any(cover.total is not None for cover in self.covers)

    @cached_property
    def _simulation(self) -> Simulation:
        forecast = self.forecast
        wanted = np.clip(_RATIOS // self._weights.size, _FEWEST_OUTCOMES, _MOST_OUTCOMES)
        rows = np.arange(math.ceil(forecast.size / BATCHES) * BATCHES) % forecast.size
        return Simulation(forecast, self.covers, rows, math.ceil(wanted / rows.size), self.seed)

    @cached_property
    def sample(self) -> Outcomes:
        return Outcomes(self._simulation.total[:, None])

    def law(self, part: int | None = None) -> Law:
        """A series' law is large, and so is not kept."""
        if part is None:
            if self.shares_a_layer:
                return SampleLaw(self.sample)
            return _PortfolioLaw(self.sample, lambda: float(self._means.sum()))
        if self.shares_a_layer:
            return SampleLaw(Outcomes(self._simulation.series(part)[:, None]))
        return covered(_SeriesLaw(self.forecast.series(part)), payout_of(self.covers, part))

    @property
    def _means(self) -> Floats:
        return np.array([w and w * self.series_mean(i) for i, w in enumerate(self._weights)])

    def _repeats(self, part: int | None) -> float:
        return math.inf

    def _by_draw(self, level: float) -> Simulation:
        """Enough outcomes of each of some draws to find the VaR that it implies."""
        repeats = 1000 if level <= 0.99 else 2500 if level <= 0.996 else 10_000
        if self._weights.size <= 50:
            repeats *= 4
        if (key := ("by draw", repeats)) not in self._known:
            rows = self.forecast.spaced(_DRAWS_FOR_INTERVAL)
            self._known[key] = Simulation(self.forecast, self.covers, rows, repeats, self.seed + 1)
        return self._known[key]

    def interval(self, levels: Floats, probability: float, part: int | None = None) -> Floats:
        ends = []
        for level in levels.tolist():
            if part is not None and not self.shares_a_layer:
                implied = payout_of(self.covers, part)(self.forecast.true_var(part, level))
            else:
                simulation = self._by_draw(level)
                outcomes = simulation.total if part is None else simulation.series(part)
                by_draw = outcomes.reshape(self.forecast.spaced(_DRAWS_FOR_INTERVAL).size, -1)
                implied = np.quantile(by_draw, level, axis=1, method="median_unbiased")
            ends.append(np.quantile(implied, [(1 - probability) / 2, (1 + probability) / 2]))
        return np.transpose(ends)

    def rough_interval(self, levels: Floats, probability: float, part: int | None) -> Floats:
        # Beyond 99.6% it would take a simulation ten times as large.
        return np.where(
            levels <= 0.996, self.interval(levels.clip(max=0.996), probability, part), np.nan
        )

    def series_mean(self, i: int) -> float:
        if (key := ("mean", i)) not in self._known:
            self._known[key] = self.law(i).mean
        return self._known[key]

    def series_measures(self, i: int, level: float) -> tuple[float, float]:
        """A series' VaR and TVaR."""
        if (key := ("measures", i, level)) not in self._known:
            law = self.law(i)
            self._known[key] = law.at(level), float(law.tvar(np.array([level]))[0][0])
            if ("mean", i) not in self._known:
                self._known["mean", i] = law.mean
        return self._known[key]

    def shares(self, level: float) -> Shares:
        """One series at a time, since all their outcomes would not fit in memory."""
        if (key := ("shares", level)) not in self._known:
            total, whole = self.sample.total, self.law().risk(np.array([level]))
            weights, width = tail_weights(total, level), min(level, 1 - level) / 2
            low, high = quantiles(total, level + np.array([-width, width]))
            near = (total >= low) & (total <= high)
            tvar, errors, var = np.zeros((3, self._weights.size))
            for i in self._simulation.members():
                part = self._weights[i] * self._simulation.series(i)
                tvar[i], var[i] = weights @ part, part[near].mean()
                by_batch = (weights * (part - tvar[i])).reshape(BATCHES, -1).sum(axis=1)
                errors[i] = by_batch.std(ddof=1) * math.sqrt(BATCHES)
            # The outcomes near the VaR have a mean a little off it.
            var *= whole.var[0] / (var.sum() or 1.0)
            alone = self._weights * [self.series_measures(i, level)[1] for i in range(var.size)]
            errors = np.append(errors, whole.tvar_mcse)
            self._known[key] = Shares(self._means, tvar, var, alone, errors)
        return self._known[key]
