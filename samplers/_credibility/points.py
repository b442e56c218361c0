"""Between PyMC's points and the arrays that the Gibbs sampler works on."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from pymc.backends.ndarray import NDArray
from pytensor.graph.traversal import ancestors

from lossbayes.models._credibility.model import EFFECTS, Parts
from lossbayes.models._credibility.priors import RANGES
from lossbayes.numerics._credibility.design import autoregression, correlate, news_of
from lossbayes.numerics._credibility.parameters import (
    BY_GROUP,
    CARRY,
    CENTRE,
    COLLECTIVE,
    LASTING,
    NAMES,
    POWER,
    SHOCK,
    SHOCK_CARRY,
    SHOCK_CORRELATION,
    WITHIN,
    natural,
    unbounded,
)
from lossbayes.numerics._credibility.state import State
from lossbayes.numerics._types import Floats
from lossbayes.samplers._credibility.tabulated import tabulate

Point = dict[str, Any]


def _tied(parts: Parts) -> set[str]:
    """The parameters on which a user's term depends: a Potential, other data, or another prior.

    The Gibbs sampler does not see such terms, so it leaves these parameters to PyMC's samplers.
    """
    model, free = parts.model, parts.defaults | parts.replaced
    ours = {*EFFECTS, "y", *(rv.name for rv in parts.defaults.values())}
    added = [rv for rv in model.basic_RVs if rv.name not in ours]
    terms = [*model.potentials, *added, *parts.replaced.values()]
    used = set(ancestors(x for term in terms if term.owner for x in term.owner.inputs))
    return {name for name, rv in free.items() if rv in used or rv in model.potentials}


class Points:
    """Reads and writes the variables with default or tabulated priors, and reads the others."""

    def __init__(self, parts: Parts) -> None:
        self.parts, model = parts, parts.model
        tied = _tied(parts)
        tables = {name: tabulate(parts, name) for name in parts.replaced if name not in tied}
        self.tables = {name: table for name, table in tables.items() if table is not None}
        moved = {name: rv for name, rv in parts.defaults.items() if name not in tied}
        moved |= {name: parts.replaced[name] for name in self.tables}
        # The parameters that the sampler moves, each with its name in a point.
        self.free = {name: model.rvs_to_values[rv].name for name, rv in moved.items()}
        effects = [model[name] for name in EFFECTS if name in model.named_vars]
        self.vars = [model.rvs_to_values[rv] for rv in (*moved.values(), *effects)]
        self._fixed = np.zeros((len(NAMES), len(model.coords["group"])))
        for name, value in parts.fixed.items():
            self._fixed[NAMES.index(name)] = value
        ours = {*NAMES, *EFFECTS, "scale", "period_shock", "last_deviation"}
        ours |= {rv.name for rv in parts.defaults.values()}
        # The parameters that other samplers move, and whatever a user's priors added to the model.
        left = [name for name in (*parts.defaults, *parts.replaced) if name not in moved]
        self._others = {name: model[name] for name in left} | {
            rv.name: rv for rv in model.unobserved_RVs if rv.name not in ours
        }
        self._evaluate = None
        if self._others:
            outputs = model.replace_rvs_by_values(list(self._others.values()))
            self._evaluate = model.compile_fn(
                outputs, inputs=model.value_vars, on_unused_input="ignore"
            )

    def _to_pymc(self, name: str, x: Floats) -> Floats:
        table = self.tables.get(name)
        return np.array(np.interp(x, table.grid, table.values) if table else x)

    def _from_pymc(self, name: str, value: Floats) -> Floats:
        table = self.tables.get(name)
        return np.interp(value, table.values, table.grid) if table else value

    def _users(self, point: Point) -> dict[str, Floats]:
        if self._evaluate is None:
            return {}
        return dict(zip(self._others, self._evaluate(point), strict=True))

    def _parameters(self, point: Point) -> Floats:
        parameters = self._fixed.copy()
        for name, variable in self.free.items():
            parameters[NAMES.index(name)] = natural(name, self._from_pymc(name, point[variable]))
        for name, value in self._users(point).items():
            if name in RANGES:
                inside, rule = RANGES[name]
                if not np.all(inside(value)):
                    raise ValueError(
                        f"{name} must be {rule}, but its prior let it reach {value}; give a prior "
                        "within that range"
                    )
                parameters[NAMES.index(name)] = value
        return parameters

    def _usual_log_scale(self, parameters: Floats) -> Floats:
        data = self.parts.data
        return np.log(parameters[WITHIN])[data.group] - parameters[POWER, 0] / 2 * data.size

    def read(self, point: Point) -> State:
        """Return new arrays, which may be changed."""
        parameters, (series, periods) = self._parameters(point), self.parts.data.values.shape
        if "log_scale" in point:
            log_scale = np.array(point["log_scale"])
        else:
            log_scale = self._usual_log_scale(parameters)
        deviation, shocks = np.zeros((series, periods)), np.zeros((parameters.shape[1], periods))
        if "deviation_news" in point:
            deviation = point["deviation_news"] @ autoregression(parameters[CARRY, 0], periods).T
            deviation *= math.sqrt(parameters[LASTING, 0]) * np.exp(log_scale)[:, None]
        if "shock_news" in point:
            news = correlate(point["shock_news"], parameters[SHOCK_CORRELATION, 0], 0.5)
            shocks = news @ autoregression(parameters[SHOCK_CARRY, 0], periods).T
        level = np.array(point["level"])
        return State(parameters, level, log_scale, deviation, shocks, np.ones(series))

    def write(self, state: State) -> Point:
        parameters, model = state.parameters, self.parts.model
        point = {"level": state.level}
        for name, variable in self.free.items():
            row = parameters[NAMES.index(name)]
            point[variable] = self._to_pymc(
                name, unbounded(name, row if name in BY_GROUP else row[0])
            )
        if "log_scale" in model.named_vars:
            point["log_scale"] = state.log_scale
        if "deviation_news" in model.named_vars:
            size = math.sqrt(parameters[LASTING, 0]) * np.exp(state.log_scale)[:, None]
            point["deviation_news"] = news_of(state.deviation, parameters[CARRY, 0]) / size
        if "shock_news" in model.named_vars:
            news = news_of(state.shocks, parameters[SHOCK_CARRY, 0])
            point["shock_news"] = correlate(news, parameters[SHOCK_CORRELATION, 0], -0.5)
        return point

    def starts(self, chains: int, rng: np.random.Generator) -> list[Point]:
        """Points far enough apart that chains which agree have shown something."""
        parts, points = self.parts, []
        base = parts.model.initial_point(int(rng.integers(2**30))) if self._others else {}
        medians = pd.DataFrame(parts.data.values).median(axis=1).to_numpy()
        groups, (series, periods) = self._fixed.shape[1], parts.data.values.shape
        for _ in range(chains):
            point = dict(base)
            for name, variable in self.free.items():
                centre = parts.priors[NAMES.index(name), CENTRE]
                jitter = rng.uniform(-1, 1, groups if name in BY_GROUP else ())
                x = centre + jitter * (name != "collective")
                if table := self.tables.get(name):
                    x = np.interp(0.5 + jitter / 4, table.cdf, table.grid)
                point[variable] = self._to_pymc(name, x)
            parameters = self._parameters(point)
            level = np.where(np.isnan(medians), parameters[COLLECTIVE][parts.data.group], medians)
            paths = np.zeros((series, periods)), np.zeros((groups, periods)), np.ones(series)
            point |= self.write(State(parameters, level, self._usual_log_scale(parameters), *paths))
            points.append({v.name: point[v.name] for v in parts.model.value_vars})
        return points

    def stored(self, point: Point) -> dict[str, Floats]:
        """What is kept of a draw. The deviations of all periods would be too many."""
        state, kept = self.read(point), {}
        for name in self.free:
            row = state.parameters[NAMES.index(name)]
            kept[name] = row if name in BY_GROUP else row[0]
        kept |= self._users(point) | {"level": state.level, "scale": np.exp(state.log_scale)}
        if "shock_news" in point:
            kept["period_shock"] = state.parameters[SHOCK][:, None] * state.shocks
        if "deviation_news" in point:
            kept["last_deviation"] = state.deviation[:, -1]
        return kept

    def trace(self, start: Point) -> NDArray:
        """A backend that needs no compiling."""

        def stored(*values: Any) -> list[Any]:
            kept = self.stored(dict(zip(start, values, strict=True)))
            return [np.asarray(value) for value in kept.values()]

        first = {name: np.asarray(value) for name, value in self.stored(start).items()}
        return NDArray(
            model=self.parts.model,
            vars=[self.parts.model[name] for name in first],
            fn=stored,
            var_shapes={name: value.shape for name, value in first.items()},
            var_dtypes={name: value.dtype for name, value in first.items()},
        )
