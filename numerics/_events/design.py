"""A log as the events model takes it: all that the PyMC model and the sampler both start from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._events.families import FAMILIES, FAMILY_NAMES
from lossbayes.numerics._events.priors import (
    BEND,
    COMPLETENESS,
    MOVEMENT,
    SPREADS,
    Default,
    Variable,
    default_priors,
    delay_priors,
    firmer,
)
from lossbayes.numerics._events.severity import BANDS, Draws, Severity
from lossbayes.numerics._tails.far import bend_at
from lossbayes.numerics._types import Bools, Floats, Ints

SHAPES = tuple(family.shape_name for family in FAMILIES)
# What moves over the years.
KINDS = ("rate", "size")
# The years of a longer log move together, in this many steps.
_MOST_STEPS = 24
# The prior standard deviation of the log scale of a cell that only scenarios describe.
SCENARIO_SCALE = 0.5


class Delays(NamedTuple):
    """So many `repeats` of the losses were reported after `low` to `high` years.

    `waits` holds, for some times within each year, the longest delay that the log could show.
    """

    low: Floats
    high: Floats
    repeats: Ints
    waits: Floats

    @staticmethod
    def reported(years: Any, values: Mapping[str, Any], xp: Any = np) -> Any:
        """The chance of a report within so many years, by Weibull's distribution."""
        axes = (..., *[None] * years.ndim)
        scale, shape = values["delay_scale"][axes], values["delay_shape"][axes]
        return -xp.expm1(-((np.maximum(years, 1e-30) / scale) ** shape))


class Scenarios(NamedTuple):
    """Each says that a cell has a loss of `loss` or more once in `period` years."""

    cell: Ints
    loss: Floats
    period: Floats
    strength: Floats


class Clock(NamedTuple):
    """The steps of time of a path. The last is the year after the log.

    A path is drift x `time` + walk x `walks` @ steps + noise x `noises` @ shocks, for standard
    normal steps and shocks. Its mean over the log's events is zero.
    """

    step: Ints
    time: Floats
    walks: Floats
    noises: Floats


@dataclass(frozen=True, eq=False)
class Design:
    """Sizes are at the prices of the log's end. `own` names the variables with a user's prior."""

    names: list[str]
    year_labels: list[str]
    severities: tuple[Severity, ...]
    # By loss. It had to pass its floor to be in the log, and is recorded only up to its ceiling.
    sizes: Floats
    codes: Ints
    years: Ints
    row_floors: Floats
    ceilings: Floats
    # By year, the part that the log covers; by year and cell, that times the relative exposure.
    exposures: Floats
    weights: Floats
    floors: Floats
    caps: Floats
    scenarios: Scenarios
    tail: bool
    trend: bool
    own: frozenset[str] = frozenset()
    delays: Delays | None = None
    # Whether the last year holds an unknown share of its events.
    unfinished: bool = False
    # By variable, the factor on its default prior's information. `validate` sets it.
    firmness: Mapping[str, float] = field(default_factory=dict)

    @property
    def cells(self) -> int:
        return len(self.severities)

    @cached_property
    def censored(self) -> Bools:
        return self.sizes >= self.ceilings

    @cached_property
    def truncated(self) -> bool:
        """Whether any floor hid losses that the forecast holds."""
        places, floors, _ = self.thinning
        lowest = np.array([each.threshold for each in self.severities])
        return bool(np.any(floors > lowest[places % self.cells]))

    @cached_property
    def coords(self) -> dict[str, list[Any]]:
        """The dimensions of the model. A period is named by its first year."""
        coords: dict[str, list[Any]] = {
            "cell": self.names,
            "year": self.year_labels,
            "event": list(range(len(self.sizes))),
            "family_name": list(FAMILY_NAMES),
        }
        if self.has_body:
            coords["band"] = list(range(BANDS))
        if self.trend:
            first = np.unique(self.clock.step, return_index=True)[1]
            coords["period"] = [[*self.year_labels, "next"][year] for year in first]
            coords["step"] = coords["period"][1:]
        return coords

    @cached_property
    def counts(self) -> Ints:
        """By year and cell."""
        places = self.years * self.cells + self.codes
        return np.bincount(places, minlength=self.weights.size).reshape(self.weights.shape)

    @cached_property
    def seen(self) -> Bools:
        """The cells that have events, and not scenarios alone."""
        return np.asarray(self.counts.any(axis=0))

    @property
    def has_body(self) -> bool:
        return any(severity.has_body for severity in self.severities)

    @property
    def shares_tails(self) -> bool:
        return self.tail and self.cells > 1

    @property
    def pooled(self) -> tuple[str, ...]:
        """The variables of the tails that cells learn from each other."""
        names = ("scale", *SHAPES) if self.shares_tails else ()
        return tuple(name for name in names if name not in self.own)

    @cached_property
    def bends(self) -> Bools:
        """By cell and family. A cap overrules the bend, and so does a user's prior on a shape."""
        default = [name not in self.own or "tail_bend" in self.own for name in SHAPES]
        return np.outer(np.isinf(self.caps) & self.tail, default)

    @cached_property
    def cell_priors(self) -> dict[str, Default]:
        """The priors that each cell's variables would have if the cell were fitted alone."""
        stated = np.zeros(self.cells)
        np.maximum.at(stated, self.scenarios.cell, 2 / self.scenarios.period)
        rates = np.where(self.seen, self.counts.sum(axis=0) / self.weights.sum(axis=0), stated)
        priors = default_priors(rates, np.array([each.typical for each in self.severities]))
        widths = np.where(self.seen, priors["scale"].second, SCENARIO_SCALE)
        return firmer(priors | {"scale": priors["scale"]._replace(second=widths)}, self.firmness)

    @cached_property
    def common_priors(self) -> dict[str, Default]:
        """The priors of the variables that have one value for the whole log."""
        priors: dict[str, Default] = {}
        for name in self.pooled:
            centre = self.cell_priors[name]
            if name == "scale":
                centre = Default("LogNormal", float(centre.first[self.seen].mean()), 2.0)
            priors |= {f"{name}_centre": centre, f"{name}_spread": SPREADS[name]}
        if self.bends.any():
            priors["tail_bend"] = BEND
        if self.trend:
            priors |= MOVEMENT
            if self.cells > 1:
                priors |= {f"{k}_drift_spread": SPREADS[f"{k}_drift"] for k in KINDS}
            if self.seen.sum() == 1:
                # One cell's good and bad years are its dispersion.
                del priors["rate_noise"]
        if self.delays is not None:
            low, high, repeats, _ = self.delays
            priors |= delay_priors(float(np.average(low + high, weights=repeats)) / 2)
        if self.unfinished:
            priors["completeness"] = COMPLETENESS
        return firmer(priors, self.firmness)

    @cached_property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The variables that the figures are made from, with their dimensions."""
        found: dict[str, tuple[str, ...]] = dict.fromkeys(
            ("rate", "overdispersed", "dispersion", "family", "scale", *SHAPES), ("cell",)
        )
        found |= dict.fromkeys(self.common_priors, ())
        if self.has_body:
            found["body"] = ("cell", "band")
        if self.shares_tails:
            found["family_weights"] = ("family_name",)
        for kind in KINDS if self.trend else ():
            found[f"{kind}_steps"] = ("step",)
            if f"{kind}_noise" in found:
                found[f"{kind}_shocks"] = ("period",)
            if self.cells > 1:
                found[f"cell_{kind}_drift"] = ("cell",)
        return found

    @cached_property
    def clock(self) -> Clock:
        years = len(self.exposures)
        length = math.ceil(years / _MOST_STEPS)
        step = (np.arange(years + 1) + -years % length) // length
        spans = np.append(self.exposures, 1.0)
        lengths = np.bincount(step, spans)
        time = np.cumsum(lengths) - lengths / 2
        events = np.bincount(step[:-1], self.counts.sum(axis=1), len(time))
        centred = np.eye(len(time)) - events / events.sum()
        walks = np.tri(len(time), len(time) - 1, -1) * np.sqrt(np.diff(time))
        noises = np.diag(np.maximum(lengths, 1) ** -0.5)
        return Clock(step, centred @ time, centred @ walks, centred @ noises)

    @cached_property
    def odds_per_log_size(self) -> float:
        """The tilt that multiplies the median excess over the threshold by e.

        It is one over the scale of a logistic law with the quartiles of the log excesses.
        """
        thresholds = np.array([each.threshold for each in self.severities])
        logs = np.log(self.sizes - thresholds[self.codes])
        counts = np.bincount(self.codes, minlength=self.cells)[self.codes]
        logs -= np.bincount(self.codes, logs)[self.codes] / counts
        years = self.years - self.years.mean()
        logs -= years * (years @ logs) / max(years @ years, 1.0)
        low, high = np.quantile(logs, [0.25, 0.75])
        return 2 * math.log(3) / max(float(high - low), 0.1)

    def pool(self, name: str, values: Mapping[str, Any], xp: Any = np) -> tuple[Any, Any]:
        """The mean and standard deviation of a pooled variable's coordinate in each cell."""
        alone = self.cell_priors[name]
        centre = Variable(alone).coordinate(values[f"{name}_centre"][..., None], xp)
        spread = values[f"{name}_spread"][..., None]
        if name != "scale" or self.seen.all():
            return centre, spread
        return xp.where(self.seen, centre, alone.first), xp.where(self.seen, spread, alone.second)

    def sizes_of(self, cell: int, values: Mapping[str, Any], tilt: Any) -> Draws:
        """Draws of a cell's sizes alone, from its variables with one value a draw."""
        family, severity, bend = values["family"].astype(int), self.severities[cell], None
        if self.bends[cell].any():
            bend = bend_at(values["tail_bend"], severity.splice, severity.largest)
            bend = np.where(self.bends[cell][family], bend, np.inf)
        shape, ones = np.choose(family, [values[name] for name in SHAPES]), np.ones(len(family))
        body = values["body"] if severity.has_body else None
        return Draws(
            family, values["scale"], shape, ones, 0 * ones, ones, 0 * family, body, tilt, bend
        )

    def path(self, kind: str, values: Mapping[str, Any]) -> Any:
        """The log of the rate or the size over its average, by step and cell.

        The values are arrays with any leading axes, or tensors.
        """
        clock = self.clock
        common = values[f"{kind}_walk"][..., None] * (values[f"{kind}_steps"] @ clock.walks.T)
        if f"{kind}_noise" in values:
            shocks = values[f"{kind}_shocks"] @ clock.noises.T
            common = common + values[f"{kind}_noise"][..., None] * shocks
        return common[..., None] + self.drifts(kind, values)[..., None, :] * clock.time[:, None]

    def drifts(self, kind: str, values: Mapping[str, Any]) -> Any:
        """Each cell's drift, with the cells on the last axis."""
        if self.cells > 1:
            return values[f"cell_{kind}_drift"]
        return values[f"{kind}_drift"][..., None]

    def reported(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        """The share of each year's events that the log holds, on the last axis."""
        if self.delays is not None:
            return self.delays.reported(self.delays.waits, values, xp).mean(axis=-1)
        last = np.arange(len(self.exposures)) == len(self.exposures) - 1
        if self.unfinished:
            return 1 + last * (values["completeness"][..., None] - 1)
        return np.ones(len(last))

    def log_likelihood_of_delays(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        """A delay is in the log only because it was short enough."""
        assert self.delays is not None
        low, high = (self.delays.reported(end, values, xp) for end in self.delays[:2])
        logs = xp.log(xp.maximum(high - low, 1e-300)) @ self.delays.repeats
        return logs - xp.log(self.reported(values, xp)) @ self.counts.sum(axis=1)

    @cached_property
    def thinning(self) -> tuple[Ints, Floats, Floats]:
        """The floors of each year and cell: the place year x cells + cell, a floor, its share.

        Where a year's losses had several floors, each loss stands for 1 / S(floor) events. So the
        year's chance of passing is one over the mean of that.
        """
        empty = np.flatnonzero(self.counts.ravel() == 0)
        places = np.append(self.years * self.cells + self.codes, empty)
        floors = np.append(self.row_floors, self.floors.ravel()[empty])
        order = np.lexsort((floors, places))
        places, floors = places[order], floors[order]
        first = np.flatnonzero(np.diff(places, prepend=-1) | (np.diff(floors, prepend=-1) != 0))
        repeats = np.diff(first, append=len(places))
        return places[first], floors[first], repeats / np.bincount(places)[places[first]]
