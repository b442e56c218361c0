"""The total of several results, whose outcomes a copula ranks against each other.

Outcomes are ranked within one posterior draw of each result. So the copula joins chance alone, and
not the doubts about the parameters, and each set of draws has a true VaR.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats
from lossbayes.risk._basis import Basis
from lossbayes.risk._company.copula import Copula
from lossbayes.risk._company.margins import ordered_outcomes
from lossbayes.risk._covers import Cover, apply_covers
from lossbayes.risk._law import Figures, Law, Risk, relative
from lossbayes.risk._pool import Pool
from lossbayes.risk._predictive import Predictive
from lossbayes.risk._simulated import Control, ExcessControl, Outcomes, SampleLaw

DRAWS = 400
# The outcomes of each draw, unless the parts are so many that they would pass so many values.
_REPEATS, _VALUES = 2500, 40_000_000


class TotalLaw(SampleLaw):
    """Its errors hold those of the parts' own figures, which the outcomes are brought to."""

    def __init__(self, outcomes: Outcomes, parts: Sequence[Law]) -> None:
        super().__init__(outcomes)
        self._parts = parts

    def quantile(self, levels: Floats) -> Figures:
        values, errors = super().quantile(levels)
        if not errors.any():
            return values, errors
        parts = np.array([law.var(levels) for law in self._parts])
        of_parts = self._joint_error(parts[:, 0], np.abs(parts[:, 0] * parts[:, 1]))
        return values, np.hypot(errors, relative(of_parts, values))

    def risk(self, levels: Floats) -> Risk:
        own, parts = super().risk(levels), np.array([law.risk(levels) for law in self._parts])
        errors = self._joint_error(parts[:, ::2], parts[:, 1::2])
        return own._replace(
            var_mcse=np.hypot(own.var_mcse, errors[0]), tvar_mcse=np.hypot(own.tvar_mcse, errors[1])
        )

    def error_of_change(self, other: Law, level: float, share: float = 1.0) -> float:
        """The errors of the parts that the two totals share cancel."""
        own = super().error_of_change(other, level)
        if not isinstance(other, TotalLaw) or len(other._parts) != len(self._parts):
            return Law.error_of_change(self, other, level)
        errors = [
            ours.error_of_change(theirs, level, share) * (ours.at(level) != theirs.at(level))
            for ours, theirs in zip(self._parts, other._parts, strict=True)
        ]
        figures = np.array([law.at(level) for law in self._parts])
        return math.hypot(own, float(self._joint_error(figures, np.array(errors))))

    def _joint_error(self, figures: Floats, errors: Floats) -> Floats:
        """Along the first axis. A part's error counts by how far its figure is above its median."""
        figures, errors = (np.nan_to_num(each, posinf=0.0) for each in (figures, errors))
        weights = (figures.T - [law.at(0.5) for law in self._parts]).T.clip(0)
        return np.hypot.reduce(weights * errors) / np.hypot.reduce(weights).clip(1e-300)


@dataclass(frozen=True, eq=False)
class Total(Predictive):
    """`conditions` are ranges of the gross parts, by their places."""

    results: Mapping[Hashable, Predictive]
    copula: Copula
    seed: int
    covers: tuple[Cover, ...] = ()
    conditions: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    # Shared by all totals of these results, whatever their copula, conditions and layers.
    _shared: dict[Any, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.results, self.copula, self.seed, self.covers, self.conditions)

    @property
    def parts(self) -> Sequence[Hashable]:
        return list(self.results)

    @cached_property
    def basis(self) -> Basis:
        known = zip(*(part.basis[:3] for part in self.results.values()), strict=True)
        fields: Any = (next((x for x in values if x is not None), None) for values in known)
        return Basis(*fields)

    @property
    def has_interval(self) -> bool:
        uncertain = self.copula.matrices is not None and len(self.copula.matrices) > 1
        return uncertain or any(part.has_interval for part in self.results.values())

    def under(self, covers: Sequence[Cover]) -> Self:
        other = replace(self, covers=tuple(covers))
        vars(other)["_joining"] = self._joining
        return other

    @property
    def ordered(self) -> list[Floats]:
        """By part: draws x repeats, each row rising."""
        known = self._shared.setdefault("ordered", [None] * len(self.results))
        repeats = int(np.clip(_VALUES / DRAWS / len(self.results), 250, _REPEATS))
        rngs = np.random.default_rng([self.seed, 0]).spawn(len(self.results))
        for k, part in enumerate(self.results.values()):
            if known[k] is None:
                known[k] = ordered_outcomes(part, DRAWS, repeats, rngs[k])
        return known

    def with_part(self, name: Hashable, part: Predictive) -> Self:
        """With one part replaced. The others keep their outcomes."""
        kept = [None if k == name else x for k, x in zip(self.results, self.ordered, strict=True)]
        return replace(self, results={**self.results, name: part}, _shared={"ordered": kept})

    @cached_property
    def _joining(self) -> dict[str, Any]:
        """Shared by the totals that differ in their layers alone."""
        return {}

    @property
    def joined(self) -> tuple[Floats, float, float]:
        """Gross outcomes (draws x repeats x parts), the conditions' chance, how many differ."""
        if "outcomes" not in self._joining:
            rng = np.random.default_rng([self.seed, 1])
            found = self._given(rng) if self.conditions else (self._ranked(rng), 1.0, math.inf)
            self._joining["outcomes"] = found
        return self._joining["outcomes"]

    def _ranked(self, rng: np.random.Generator) -> Floats:
        ordered = self.ordered
        shape, places = (len(ordered), ordered[0].shape[1]), np.arange(len(ordered))[:, None]
        losses = np.empty((DRAWS, *shape[::-1]))
        for draw in range(DRAWS):
            order = np.argsort(self.copula.scores(draw, shape, rng))
            losses[draw, order, places] = [part[draw] for part in ordered]
        return losses

    def _given(self, rng: np.random.Generator) -> tuple[Floats, float, float]:
        """The rarest condition is drawn exactly, and the others are met by rejection."""
        ordered, repeats = self.ordered, self.ordered[0].shape[1]
        ranks = {k: _ranks(ordered[k], *ends) for k, ends in self.conditions.items()}
        first = min(ranks, key=lambda k: np.ptp(ranks[k], axis=0).sum())
        low, high = ranks[first] / repeats
        if not (chances := high - low).any():
            return np.empty(0), 0.0, 0.0
        losses, met = np.empty((DRAWS, repeats, len(ordered))), np.ones((DRAWS, repeats), bool)
        for row, draw in enumerate(_spread(chances, rng)):
            held = first, rng.uniform(low[draw], high[draw], repeats).clip(1e-12, 1 - 1e-12)
            uniforms = self.copula.uniforms(
                self.copula.scores(draw, (len(ordered), repeats), rng, held)
            )
            uniforms[first] = held[1]
            places = (uniforms * repeats).astype(int).clip(max=repeats - 1)
            losses[row] = np.transpose(
                [part[draw, at] for part, at in zip(ordered, places, strict=True)]
            )
            for k in ranks.keys() - {first}:
                met[row] &= (ranks[k][0, draw] <= places[k]) & (places[k] < ranks[k][1, draw])
        if not met.any():
            return np.empty(0), 0.0, 0.0
        if not met.all():
            rows = _spread(met.mean(axis=1), rng)
            losses = np.array(
                [losses[k, rng.choice(np.flatnonzero(met[k]), repeats)] for k in rows]
            )
        for k, ends in self.conditions.items():
            losses[..., k] = losses[..., k].clip(*ends)
        return (
            losses,
            float(chances.mean() * met.mean()),
            min(met.sum(), 50 * np.ptp(ranks[first], axis=0).sum()),
        )

    @cached_property
    def pool(self) -> Pool:
        gross = self.joined[0]
        losses = apply_covers(self.covers, gross.reshape(-1, 1, gross.shape[2]))
        return Pool(losses.reshape(gross.shape), np.ones(gross.shape[1]))

    @cached_property
    def sample(self) -> Outcomes:
        return replace(self.pool.outcomes, controls=self._controls())

    def _controls(self) -> dict[int, Control]:
        """A sample misses the rarest losses of a heavy tail, and each part's own law has them."""
        count, gross = len(self.results), self.joined[0]
        slopes = apply_covers(self.covers, 1e100 * np.eye(count)[:, None]).sum(axis=(1, 2)) / 1e100
        tops = [
            x.attachment + x.limit * (x.limit < math.inf or math.nan)
            for cover in self.covers
            for _, x in cover.layers
        ]
        starts = [x.attachment for cover in self.covers for _, x in cover.layers]
        controls: dict[int, Control] = {}
        for k, part in enumerate(self.results.values()):
            law, free = part.law(), self.conditions.get(k, (0, math.inf))[1] == math.inf
            if slopes[k] > 1e-12 and (not self.conditions or (free and math.isinf(law.mean))):
                floor = np.nanmax([law.at(0.98), *tops, *starts])
                controls[k] = ExcessControl(law, gross[..., k].ravel(), None, floor, slopes[k])
        return controls

    def _kept(self, cover: Cover) -> Cover:
        if cover.each:
            raise ValueError(
                "a total sees one amount of each part, and not its events; put the layer on the "
                "part before combining, as in part.net(each=...), or on all with total=..."
            )
        return cover

    def _own(self, part: int | None) -> Predictive | None:
        """A part keeps its own figures, unless a condition or a layer bears on it."""
        plain = part is not None and not self.covers and not self.conditions
        return list(self.results.values())[part or 0] if plain else None

    def law(self, part: int | None = None) -> Law:
        if part is None and not self.covers:
            return TotalLaw(self.sample, [each.law() for each in self.results.values()])
        own = self._own(part)
        return super().law(part) if own is None else own.law()

    def interval(self, levels: Floats, probability: float, part: int | None = None) -> Floats:
        if (own := self._own(part)) is not None:
            return own.interval(levels, probability)
        if not self.has_interval:
            return np.tile(self.law(part).var(levels)[0], (2, 1))
        return super().interval(levels, probability, part)

    def interval_warnings(self, level: float, part: int | None) -> list[str]:
        if (own := self._own(part)) is not None:
            return own.interval_warnings(level, None)
        return super().interval_warnings(level, part) if self.has_interval else []

    def _interval_pool(self, part: int | None) -> Pool:
        return self.pool

    def _figures_of(self, layer: Layer, part: int | None, cover: Cover) -> dict[str, float]:
        # The mean of what is ceded has the far tail, which the outcomes alone would miss.
        paid = self.paying(layer, part, cover).law().mean
        return super()._figures_of(layer, part, cover) | {"expected_recovery": paid}

    def outcomes(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        return self.pool.resampled(draws, repeats, rng)


def _ranks(ordered: Floats, low: float, high: float) -> np.ndarray:
    """2 x draws: the first rank in a range, and the first beyond it."""
    if low == high and not (ordered == low).any():
        # One value stands for the outcomes nearest to it: a tenth of those further out.
        below = np.mean(ordered < low)
        width = min(below, 1 - below) / 20
        low, high = np.quantile(ordered, [below - width, below + width]) if width else (low, high)
    return np.array([(ordered < low).sum(axis=1), (ordered <= high).sum(axis=1)])


def _spread(weights: Floats, rng: np.random.Generator) -> list[int]:
    """Systematic resampling of the draws."""
    sums = weights.cumsum()
    return np.searchsorted(sums, (np.arange(DRAWS) + rng.random()) / DRAWS * sums[-1]).tolist()
