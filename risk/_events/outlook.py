"""From draws of the model's variables to each cell's law in each period of the horizon."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._events.design import KINDS, Design
from lossbayes.numerics._events.posterior import BATCHES
from lossbayes.numerics._events.priors import NAMES
from lossbayes.numerics._events.severity import Draws
from lossbayes.numerics._hazards.process import annuity
from lossbayes.numerics._types import Floats, Ints

# The model's variables by name, each with one row a draw.
Values = Mapping[str, Any]
# Each year after the next keeps this share of the year before's drift.
DAMPING = 0.8
# The periods in which the rate and the size are level start at these years. The last has no end.
PERIODS = (0, 1, 2, 4, 7, 10)
_BY_CELL = (*NAMES, "family", "overdispersed", "body")


class Timing(NamedTuple):
    """A length of time in years, and the force of the discount, which is zero or more."""

    horizon: float
    force: float

    @property
    def annuity(self) -> float:
        return float(annuity(self.force, self.horizon))

    @property
    def years(self) -> float:
        """How many independent years the swings of the rate average over."""
        return self.annuity**2 / float(annuity(2 * self.force, self.horizon))


class Period(NamedTuple):
    """From `start` to `end` years ahead. The force is that of the discount less inflation's."""

    start: float
    end: float
    force: float

    @property
    def timing(self) -> Timing:
        return Timing(self.end - self.start, abs(self.force))

    @property
    def factor(self) -> float:
        """What a loss is worth now, at the end of the period at which it is worth most.

        Losses that grow through the period are, read backwards in time, losses that shrink.
        """
        return math.exp(-self.force * (self.end if self.force < 0 else self.start))


class Stream(NamedTuple):
    """One cell's events in one period. Streams are independent, given a row of their draws."""

    cell: int
    period: Period
    draws: Draws


def periods_of(horizon: float, force: float, trend: bool) -> list[Period]:
    starts = [start for start in PERIODS if start < horizon] if trend else [0]
    return [Period(start, end, force) for start, end in pairwise([*starts, horizon])]


def rows_of(values: Values, index: Any) -> dict[str, Any]:
    return {name: each[index] for name, each in values.items()}


def cell_draws(
    design: Design, values: Values, cell: int, rate: Any = 0.0, size: Any = None
) -> Draws:
    """A cell's parameters, with its rate and its size at these levels over their averages."""
    own = {name: values[name][:, cell] for name in _BY_CELL if name in values}
    tilt = None if size is None else size * design.odds_per_log_size
    draws = design.sizes_of(cell, {**values, **own}, tilt)
    return draws._replace(
        rate=own["rate"] * np.exp(rate),
        dispersion=np.where(own["overdispersed"], own["dispersion"], 0.0),
        weight=values.get("weight", draws.weight / len(draws.weight)),
        batch=values.get("batch", draws.batch),
    )


def draw_rates(draws: Draws, rows: Ints, years: Floats | float, rng: np.random.Generator) -> Floats:
    """The mean rate over so many years, whose own rates vary by the dispersion."""
    shapes = years / np.maximum(draws.dispersion[rows], 1e-9) ** 2
    return draws.rate[rows] * rng.gamma(shapes, 1 / shapes)


def streams_of(
    design: Design, values: Values, periods: list[Period], seed: int | None
) -> list[Stream]:
    """Each draw gets one future path, whose first year is among the model's variables.

    With no seed, the later years follow the drift alone.
    """
    if not design.trend:
        return [Stream(k, periods[0], cell_draws(design, values, k)) for k in range(design.cells)]
    shape = (len(KINDS), len(periods) - 1, 2, len(values["rate"]))
    normals = np.zeros(shape) if seed is None else np.random.default_rng(seed).normal(size=shape)
    rates, sizes = (
        _future(design, values, k, periods, z) for k, z in zip(KINDS, normals, strict=True)
    )
    return [
        Stream(k, period, cell_draws(design, values, k, rate[:, k], size[:, k]))
        for period, rate, size in zip(periods, rates, sizes, strict=True)
        for k in range(design.cells)
    ]


def _future(
    design: Design, values: Values, kind: str, periods: list[Period], normals: Floats
) -> list[Floats]:
    """For each period, the level by draw and cell."""
    found = [design.path(kind, values)[:, -1]]
    count = len(found[0])
    noise = values.get(f"{kind}_noise", np.zeros(count))
    lasting = found[0]
    if f"{kind}_noise" in values:
        lasting = lasting - (noise * values[f"{kind}_shocks"][:, -1])[:, None]
    before = 0.0
    for period, (step, shock) in zip(periods[1:], normals, strict=True):
        years = min((period.start + period.end - 1) / 2, PERIODS[-1])
        drift = DAMPING * (DAMPING**before - DAMPING**years) / (1 - DAMPING)
        walk = values[f"{kind}_walk"] * math.sqrt(max(years - before, 0)) * step
        lasting, before = lasting + drift * design.drifts(kind, values) + walk[:, None], years
        own = noise / math.sqrt(max(period.timing.years, 1)) * shock
        found.append(lasting + own[:, None])
    return found


def weighted_points(design: Design, values: Values, size: int, rng: np.random.Generator) -> Values:
    """`size` of the draws, with a `weight` and a `batch`. The draws come chain after chain.

    A few draws with heavy tails make most of a far quantile. So draws are ranked by a rough VaR,
    and are chosen evenly along that order, but more densely toward its top.
    """
    count = len(values["rate"])
    shares = values.get("weight", np.ones(count))
    shares = shares / shares.sum()
    if count < 2 * BATCHES:
        return {**values, "weight": shares, "batch": np.zeros(count, int)}
    danger = _rough_var(design, values)
    rows, weights, batches = [], [], []
    for batch, own in enumerate(np.array_split(np.arange(count), BATCHES)):
        own = own[np.argsort(-danger[own])]
        chosen, weight = _thinned(shares[own], size // BATCHES, rng)
        rows.append(own[chosen])
        weights.append(weight)
        batches.append(np.full(len(chosen), batch))
    found = rows_of(values, np.concatenate(rows))
    return found | {"weight": np.concatenate(weights), "batch": np.concatenate(batches)}


def _thinned(weights: Floats, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """One place from each of up to `size` runs that grow longer, and each run's weight."""
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    share, sums = np.arange(size + 1) / size, np.append(0, np.cumsum(weights))
    ends = sums[np.rint(size * share + (len(weights) - size) * share**2).astype(int)]
    chosen = np.searchsorted(sums, rng.uniform(ends[:-1], ends[1:]), side="right") - 1
    return chosen.clip(max=len(weights) - 1), np.diff(ends)


def _rough_var(design: Design, values: Values) -> Floats:
    """Next year's usual total, plus the largest of the cells' losses of one year in 300."""
    usual, rare = np.zeros((2, len(values["rate"])))
    rows = np.arange(len(usual))
    for cell, _, draws in streams_of(design, values, [Period(0, 1, 0)], 0):
        severity, rate = design.severities[cell], draws.rate
        logs = -np.log1p(300 * rate * (1 + 2 * draws.dispersion)) * np.array([[0.12], [0.4], [1]])
        sizes = severity.size_at(draws, np.tile(rows, 3), logs.ravel()).reshape(3, -1)
        sizes = np.minimum(sizes, design.caps[cell])
        usual += rate * (1 + 2 * draws.dispersion) * (sizes[0] + np.exp(logs[1]) * sizes[1])
        rare = np.maximum(rare, sizes[2])
    return usual + rare
