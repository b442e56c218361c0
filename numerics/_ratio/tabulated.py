"""A user's own family, kept as tables and draws so that it is saved without its code."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import special
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from lossbayes.numerics._ratio.posterior import (
    FamilyPosterior,
    Parameters,
    to_coordinate,
    to_outcome,
)
from lossbayes.numerics._types import Floats

# Probabilities nearer than this to 0 or 1 are lost in rounding.
_RESOLUTION = 1e-13
# The normal scores of the levels and of the posterior probabilities in a table of the true VaR.
_LEVEL_SCORES = np.linspace(-6, 6, 49)
_RANK_SCORES = np.linspace(-3.5, 3.5, 71)


def tabulate_var(nodes: Floats, cdfs: Floats) -> Floats:
    """Return the true VaR by level and posterior probability, from one CDF a posterior draw."""
    scores = special.ndtri(np.maximum.accumulate(cdfs, axis=1).clip(_RESOLUTION, 1 - _RESOLUTION))
    by_draw = [np.interp(_LEVEL_SCORES, row, nodes) for row in scores]
    return np.quantile(by_draw, special.ndtr(_RANK_SCORES), axis=0).T


def table_nodes(spread: float, positive: bool) -> Floats:
    """Coordinates, close together in the body, out to values 1e17 times the data's."""
    reach = max(math.asinh(40 / spread), 3.0) if positive else 40.0
    return np.sinh(np.linspace(-1, 1, 401) * math.asinh(reach / 2)) * 2


def from_draws(family: FamilyPosterior, draws: Parameters) -> TabulatedPosterior:
    """The family with these draws, in the order of their chains, as its posterior."""
    axis = family.centre, family.spread, family.positive
    nodes = table_nodes(*axis[1:])
    y = to_outcome(nodes, *axis)
    cdfs = family.cdfs(draws, y)
    batches = np.array([each.mean(axis=0) for each in np.array_split(cdfs, min(len(cdfs), 20))])
    error = batches.std(axis=0) / math.sqrt(max(len(batches) - 1, 1))
    return TabulatedPosterior(
        family.name,
        family.positive,
        *axis[:2],
        improper=family.improper,
        log_evidence=math.nan,
        log_evidence_error=math.nan,
        best=family.estimate(),
        table=np.array([nodes, cdfs.mean(axis=0), error, family.probability(y, False, True)]),
        draws=draws,
        source=family,
        var_table=tabulate_var(nodes, cdfs),
    )


class Source(Protocol):
    """What only the family's code can do."""

    def fractional_evidence(self, size: int) -> tuple[float, float]: ...

    def draw_prior(self, size: int, rng: np.random.Generator) -> Parameters: ...

    def replicate(self, parameters: Parameters, n: int, rng: np.random.Generator) -> Floats: ...

    def cdfs(self, parameters: Parameters, y: Floats) -> Floats: ...


class _Logit:
    """The log odds of a distribution function: a monotone spline, and straight beyond it."""

    def __init__(self, nodes: Floats, cdf: Floats) -> None:
        cdf = np.clip(np.maximum.accumulate(cdf), _RESOLUTION, 1 - _RESOLUTION)
        rising = np.flatnonzero(np.diff(cdf) > 0)
        keep = np.union1d(rising, rising + 1)
        self.nodes, self.values = nodes[keep], special.logit(cdf[keep])
        # Finite differences are the more accurate slopes; the limit keeps the spline monotone.
        chords = np.diff(self.values) / np.diff(self.nodes)
        limit = 3 * np.minimum(np.r_[chords[0], chords], np.r_[chords, chords[-1]])
        slopes = np.minimum(np.gradient(self.values, self.nodes), limit)
        self._spline = CubicHermiteSpline(self.nodes, self.values, slopes)

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        inside = np.clip(u, self.nodes[0], self.nodes[-1])
        slope = np.maximum(self._spline(inside, 1), np.where(u == inside, 0.0, 1.0))
        return self._spline(inside) + slope * (u - inside), slope

    def invert(self, values: Floats) -> Floats:
        rising = np.r_[True, np.diff(self.values) > 0]
        inverse = PchipInterpolator(self.values[rising], self.nodes[rising])
        return inverse(np.clip(values, self.values[0], self.values[-1]))


@dataclass(eq=False)
class TabulatedPosterior(FamilyPosterior):
    """A posterior found by importance sampling, or given as draws."""

    name: str
    positive: bool
    centre: float
    spread: float
    improper: str | None
    log_evidence: float
    log_evidence_error: float
    best: dict[str, float]
    # Rows: the coordinate, the predictive distribution function, its error, and the plug-in one.
    table: Floats
    draws: Parameters
    training_size: int = 2
    warnings: tuple[str, ...] = ()
    fractions: dict[str, Any] = field(default_factory=dict)
    source: Source | None = None
    # From `tabulate_var`. A file of format 1 does not hold it.
    var_table: Floats | None = None

    is_simulated = True

    def __post_init__(self) -> None:
        self.integration = "draws" if math.isnan(self.log_evidence) else "importance sampling"
        self.knows_var = self.var_table is not None

    def code(self) -> Source:
        if self.source is None:
            raise ValueError(
                f"this needs the code of the family {self.name!r}, which a saved file does not "
                "hold; fit it again with its function"
            )
        return self.source

    def fractional_evidence(self, size: int) -> tuple[float, float]:
        if str(size) not in self.fractions:
            self.fractions[str(size)] = self.code().fractional_evidence(size)
        return self.fractions[str(size)]

    @cached_property
    def _logits(self) -> dict[bool, _Logit]:
        return {False: _Logit(*self.table[[0, 1]]), True: _Logit(*self.table[[0, 3]])}

    def _coordinate(self, y: Floats) -> Floats:
        return np.clip(to_coordinate(y, self.centre, self.spread, self.positive), -700, 700)

    def probability(self, y: Floats, upper: bool, plug_in: bool) -> Floats:
        odds, _ = self._logits[plug_in](self._coordinate(y))
        return special.expit(-odds if upper else odds)

    def var_probability(self, y: Floats, level: float) -> Floats:
        score = np.clip(special.ndtri(level), _LEVEL_SCORES[0], _LEVEL_SCORES[-1])
        row = np.sort(PchipInterpolator(_LEVEL_SCORES, self.var_table)(score))
        return special.ndtr(np.interp(self._coordinate(y), row, _RANK_SCORES, -np.inf, np.inf))

    def probability_error(self, y: Floats) -> Floats:
        return np.interp(self._coordinate(y), self.table[0], self.table[2])

    def log_density(self, y: Floats, plug_in: bool) -> Floats:
        u = self._coordinate(y)
        odds, slope = self._logits[plug_in](u)
        stretch = np.log(self.spread * np.cosh(u)) + (np.log(y) if self.positive else 0.0)
        with np.errstate(divide="ignore"):
            return special.log_expit(odds) + special.log_expit(-odds) + np.log(slope) - stretch

    def mean(self, plug_in: bool) -> float:
        return math.nan

    def estimate(self) -> dict[str, float]:
        return self.best

    def draw(self, size: int, rng: np.random.Generator) -> Parameters:
        stored = len(next(iter(self.draws.values())))
        rows = rng.choice(stored, size, replace=size > stored)
        return {name: values[rows] for name, values in self.draws.items()}

    def draw_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        return self.code().draw_prior(size, rng)

    def replicate(self, parameters: Parameters, n: int, rng: np.random.Generator) -> Floats:
        return self.code().replicate(parameters, n, rng)

    def cdfs(self, parameters: Parameters, y: Floats) -> Floats:
        return self.code().cdfs(parameters, y)

    def rvs(self, size: int, rng: np.random.Generator, plug_in: bool) -> Floats:
        u = self._logits[plug_in].invert(rng.logistic(size=size))
        return to_outcome(u, self.centre, self.spread, self.positive)
