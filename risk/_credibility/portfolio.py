"""The risk measures of a panel's portfolio and of its series, gross or after layers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from lossbayes.numerics._layer import Layer
from lossbayes.numerics._ratio.cover import Programme, Step
from lossbayes.numerics._types import Floats
from lossbayes.risk._covers import Cover, layer_figures
from lossbayes.risk._credibility.forecast import Forecast
from lossbayes.risk._credibility.simulation import Simulation
from lossbayes.risk._ratio.covered import Covered
from lossbayes.risk._simulated import BATCHES, Measures, Outcomes, quantiles

# Small panels get more outcomes, which cost little.
_RATIOS, _FEWEST_OUTCOMES, _MOST_OUTCOMES = 8_000_000, 100_000, 400_000
_DRAWS_FOR_INTERVAL = 200


class PortfolioRisk:
    """Works out each figure on first use. The portfolio's all come from the same outcomes."""

    def __init__(self, forecast: Forecast, covers: Sequence[Cover], seed: int) -> None:
        self.forecast, self.covers, self._seed = forecast, tuple(covers), seed
        self._weights = forecast.panel.weights
        self._known: dict[tuple[Any, ...], Any] = {}

    @property
    def shares_a_layer(self) -> bool:
        """Whether each series' outcome depends on the others', and so must be simulated."""
        return any(cover.total is not None for cover in self.covers)

    @cached_property
    def _simulation(self) -> Simulation:
        forecast = self.forecast
        wanted = np.clip(_RATIOS // self._weights.size, _FEWEST_OUTCOMES, _MOST_OUTCOMES)
        rows = np.arange(math.ceil(forecast.size / BATCHES) * BATCHES) % forecast.size
        return Simulation(forecast, self.covers, rows, math.ceil(wanted / rows.size), self._seed)

    @cached_property
    def outcomes(self) -> Outcomes:
        return Outcomes(self._simulation.total[:, None])

    def measures(self, levels: Sequence[float]) -> Measures:
        return self.outcomes.measures(None, np.array(levels))

    @cached_property
    def mean(self) -> float:
        if self.shares_a_layer:
            return float(self.outcomes.total.mean())
        return float(
            sum(self._weights[i] * self.series_mean(i) for i in self._simulation.members())
        )

    def _by_draw(self, level: float) -> Simulation:
        """Enough outcomes of each of some draws to find the VaR that it implies."""
        repeats = 1000 if level <= 0.99 else 2500 if level <= 0.996 else 10_000
        if self._weights.size <= 50:
            repeats *= 4
        if (key := ("by draw", repeats)) not in self._known:
            rows = self.forecast.spaced(_DRAWS_FOR_INTERVAL)
            self._known[key] = Simulation(self.forecast, self.covers, rows, repeats, self._seed + 1)
        return self._known[key]

    def interval(self, level: float, probability: float, i: int | None = None) -> Floats:
        """The central range of the true VaR of the portfolio, or of one series."""
        if i is not None and not self.shares_a_layer:
            implied = self._chain(i)(self.forecast.true_var(i, level))
        else:
            simulation = self._by_draw(level)
            outcomes = simulation.total if i is None else simulation.series(i)
            by_draw = outcomes.reshape(self.forecast.spaced(_DRAWS_FOR_INTERVAL).size, -1)
            implied = np.quantile(by_draw, level, axis=1, method="median_unbiased")
        return np.quantile(implied, [(1 - probability) / 2, (1 + probability) / 2])

    def _chain(self, i: int, covers: int | None = None) -> Programme:
        """A series' own layers, as one function of its gross ratio."""
        steps = (
            Step(cover.each.get(i, Layer(share=0)), "ceded" if cover.ceded else "net")
            for cover in self.covers[:covers]
        )
        return Programme(tuple(steps))

    def _covered(self, i: int) -> Covered:
        gross: Any = self.forecast.series(i)
        return Covered(gross, self._chain(i))

    def series_mean(self, i: int) -> float:
        if (key := ("mean", i)) not in self._known:
            self._known[key] = (
                float(self._simulation.series(i).mean())
                if self.shares_a_layer
                else self._covered(i)._mean(math.inf)
            )
        return self._known[key]

    def series_measures(self, i: int, level: float) -> tuple[float, float]:
        """A series' VaR and TVaR."""
        if (key := ("measures", i, level)) not in self._known:
            if self.shares_a_layer:
                x = self._simulation.series(i)
                var, self._known["mean", i] = float(quantiles(x, level)), float(x.mean())
                excess = float(np.maximum(x - var, 0).mean())
            else:
                covered = self._covered(i)
                gross = covered.gross._quantile(level)
                var, excess = float(covered.cover(gross)), covered._rise(gross, math.inf)
            self._known[key] = var, var + excess / (1 - level)
        return self._known[key]

    def shares(self, level: float) -> Floats:
        """Rows of each series' part of the TVaR, its error, and its part of the VaR; then all."""
        if (key := ("shares", level)) not in self._known:
            total, measures = self.outcomes.total, self.measures([level])
            var, width = measures.var.value[0], min(level, 1 - level) / 2
            tail, beyond, at = total.size * (1 - level), total > var, total == var
            # Outcomes at the VaR itself share whatever is left of the tail.
            weights = (beyond + at * (tail - beyond.sum()) / at.sum()) / tail
            low, high = quantiles(total, level + np.array([-width, width]))
            near = (total >= low) & (total <= high)
            found = np.zeros((3, self._weights.size + 1))
            for i in self._simulation.members():
                part = self._weights[i] * self._simulation.series(i)
                tvar = weights @ part
                by_batch = (weights * (part - tvar)).reshape(BATCHES, -1).sum(axis=1)
                found[:, i] = tvar, by_batch.std(ddof=1) * math.sqrt(BATCHES), part[near].mean()
            # The outcomes near the VaR have a mean a little off it.
            found[2] *= var / (found[2].sum() or 1.0)
            found[:, -1] = found[0].sum(), measures.tvar.error[0], var
            self._known[key] = found
        return self._known[key]

    @cached_property
    def layers(self) -> list[tuple[int | None, dict[str, float]]]:
        """For each layer: its series, its terms, its mean payment and its chances of being used."""
        rows, simulation = [], self._simulation
        for k, cover in enumerate(self.covers):
            exact = all(earlier.total is None for earlier in self.covers[:k])
            for i, layer in cover.layers:
                if i is not None and exact:
                    gross: Any = self.forecast.series(i)
                    before = self._chain(i, k)
                    start = before.threshold(layer.attachment)
                    end = max(before.threshold(layer.attachment + layer.limit, True), start)
                    paid = Covered(gross, before.then(Step(layer, "ceded")))._mean(math.inf)
                    figures = [paid, *gross.sf([start, end])]
                else:
                    reaching = simulation.reaching(k) if i is None else simulation.series(i, k)
                    figures = list(layer_figures(layer, reaching[:, None]).mean(axis=1))
                names = ("expected_recovery", "reached", "exhausted")
                rows.append((i, asdict(layer) | dict(zip(names, figures, strict=True))))
        return rows
