"""The law of the sizes in PyTensor, and the observed variable that holds the losses."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf

from lossbayes.numerics._events.design import SHAPES, Design
from lossbayes.numerics._events.families import FAMILIES
from lossbayes.numerics._events.severity import BANDS, tilted
from lossbayes.numerics._types import Floats, Ints

_TENSORS = SimpleNamespace(
    log=pt.log,
    exp=pt.exp,
    log1p=pt.log1p,
    # Far in a Weibull's tail this would overflow, and spoil the gradients of the other families.
    expm1=lambda x: pt.expm1(pt.minimum(x, 300)),
    log_ndtr=partial(normal_lcdf, 0.0, 1.0),
)
_TAIL = ("family", "scale", *SHAPES)
_FACTORS = tuple(f"body_{band}" for band in range(BANDS))


class Sizes:
    """One law for each entry of `cells`, from `terms` that have a value for each entry too."""

    def __init__(self, design: Design, cells: Ints, terms: Mapping[str, Any]) -> None:
        self.design, self.cells, self.terms = design, cells, terms
        self.splices = np.array([each.splice for each in design.severities])[cells]

    @classmethod
    def of(cls, design: Design, values: Mapping[str, Any], cells: Ints, years: Any) -> Sizes:
        """From the model's variables. The year after the log has the last place among the years."""
        terms = {name: values[name][cells] for name in _TAIL}
        if design.has_body:
            terms |= {name: values["body"][cells, j] for j, name in enumerate(_FACTORS)}
        if design.trend:
            path = design.path("size", values) * design.odds_per_log_size
            terms["tilt"] = path[design.clock.step[years], cells]
        return cls(design, cells, terms)

    def log_survival(self, x: Any) -> Any:
        logs = self._untilted(x)
        return tilted(logs, self.terms["tilt"], pt) if self.design.trend else logs

    def log_density(self, x: Any) -> Any:
        logs = self._tail("log_density", x)
        if self.design.has_body:
            hazards, rates = self._body(x)
            in_body = pt.log(sum(self.terms[name] * rates[j] for j, name in enumerate(_FACTORS)))
            logs = pt.switch(x > self.splices, logs, in_body) - hazards
        if not self.design.trend:
            return logs
        tilt = self.terms["tilt"]
        return logs + tilt - 2 * pt.log1p(pt.expm1(tilt) * pt.exp(self._untilted(x)))

    def _untilted(self, x: Any) -> Any:
        logs = self._tail("log_survival", x)
        return logs - self._body(x)[0] if self.design.has_body else logs

    def _tail(self, method: str, x: Any) -> Any:
        """A function of the sizes above the splice, in the family that is in use."""
        family, scale, *shapes = (self.terms[name] for name in _TAIL)
        lognormal, pareto, weibull = (
            getattr(kind(self.splices, scale, shape, _TENSORS), method)(pt.maximum(x, self.splices))
            for kind, shape in zip(FAMILIES, shapes, strict=True)
        )
        return pt.switch(pt.eq(family, 0), lognormal, pt.switch(pt.eq(family, 1), pareto, weibull))

    def _body(self, x: Any) -> tuple[Any, Any]:
        """The body's cumulative hazard; and the log's own hazard rate, in the row of x's band."""
        severities = self.design.severities
        lows, widths, drops = np.zeros((3, max(len(s.knots) for s in severities), len(severities)))
        for k, (knots, chances, *_) in enumerate(severities):
            pieces = slice(len(knots) - 1)
            widths[:, k] = 1
            lows[pieces, k], widths[pieces, k] = knots[:-1], np.diff(knots)
            drops[pieces, k] = -np.diff(chances)
        lows, widths, drops = (each[:, self.cells] for each in (lows, widths, drops))
        x = pt.as_tensor_variable(x)
        survival = 1 - pt.sum(pt.clip((x - lows) / widths, 0, 1) * drops, axis=0)
        rate = pt.sum((x > lows) * (x <= lows + widths) * (drops / widths), axis=0) / survival
        bands = np.transpose([each.bands for each in severities])[:, self.cells]
        accrued = pt.clip(-pt.log(survival) - bands[:-1], 0, np.diff(bands, axis=0))
        band = pt.maximum(pt.sum(accrued > 0, axis=0) - 1, 0)
        # The least rate keeps the logarithm finite above the splice, where it is not used.
        rates = pt.eq(band, np.arange(BANDS)[:, None]) * pt.switch(rate > 0, rate, 1.0)
        return sum(self.terms[name] * accrued[j] for j, name in enumerate(_FACTORS)), rates


def observe_losses(design: Design, values: Mapping[str, Any]) -> None:
    """Each loss passed its floor, and one at its ceiling was at least as large.

    The bend lies beyond every loss of the log, so only the replicates meet it.
    """
    terms = dict(Sizes.of(design, values, design.codes, design.years).terms)
    if design.bends.any():
        terms["tail_bend"] = values["tail_bend"] * np.ones(len(design.codes))
    pm.CustomDist(
        "loss",
        *terms.values(),
        logp=partial(_log_likelihood, design, list(terms)),
        random=partial(_random, design, list(terms)),
        observed=design.sizes,
        dims="event",
    )


def _log_likelihood(design: Design, names: list[str], value: Any, *terms: Any) -> Any:
    sizes = Sizes(design, design.codes, dict(zip(names, terms, strict=True)))
    logs = sizes.log_density(value)
    if np.isfinite(design.ceilings).any():
        logs = pt.switch(value >= design.ceilings, sizes.log_survival(value), logs)
    return logs - sizes.log_survival(design.row_floors) if design.truncated else logs


def _random(design: Design, names: list[str], *terms: Any, rng: Any, size: Any) -> Floats:
    shape = np.broadcast_shapes(size or (), design.codes.shape)
    named = {n: np.broadcast_to(x, shape).ravel() for n, x in zip(names, terms, strict=True)}
    rows = np.broadcast_to(np.arange(len(design.codes)), shape).ravel()
    sizes = np.empty(len(rows))
    for cell in np.unique(design.codes).tolist():
        own = design.codes[rows] == cell
        values = {name: each[own] for name, each in named.items()}
        if design.has_body:
            values["body"] = np.column_stack([values[name] for name in _FACTORS])
        draws = design.sizes_of(cell, values, values.get("tilt"))
        sizes[own] = design.severities[cell].above(draws, design.row_floors[rows[own]], rng)
    return np.minimum(sizes, design.ceilings[rows]).reshape(shape)
