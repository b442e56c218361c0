"""A vine's risk figures, and every reason to doubt them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lossbayes._vine import stress
from lossbayes._vine.dependence import dependence_warnings
from lossbayes._vine.posterior import VinePosterior
from lossbayes._vine.what_if import WhatIf
from lossbayes.numerics._checks import headline_level
from lossbayes.numerics._types import Floats
from lossbayes.risk._basis import YEARS, Basis
from lossbayes.risk._covers import Cover
from lossbayes.risk._history import History
from lossbayes.risk._predictive import Predictive
from lossbayes.risk._simulated import Outcomes
from lossbayes.risk._vine.bend import BendCheck
from lossbayes.risk._vine.conditional import Conditional
from lossbayes.risk._vine.joint_extremes import JointExtremes, joint_extremes
from lossbayes.risk._vine.tables import VineRisk
from lossbayes.risk._vine.warnings import data_warnings, jump_warnings, thin_levels

_REMEDY = (
    "Try more pair families (families='all'), more trees if you set trees=, another order of "
    "cells, or other bins."
)


class Assessment(Predictive):
    """Works out each part on first use. A `cell` is a place in the vine, or None for the total."""

    part_name = "cell"

    def __init__(self, posterior: VinePosterior) -> None:
        self.posterior, self.record = posterior, posterior.record
        self.covers, self.seed = self.record.what_if.covers, self.record.run["seed"]
        self._views: list[Assessment] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # The simulations are large, and can be made again.
        return type(self), (VinePosterior(self.posterior.idata, self.record),)

    @property
    def parts(self) -> list[str]:
        return self.record.table.names

    @property
    def total_name(self) -> str:
        return self.risk.total_name

    @property
    def basis(self) -> Basis:
        rows, length = self.record.periods, YEARS.get(self.record.period)
        span = "one row" if rows == 1 else f"{rows:,} rows"
        return Basis(False, length and length * rows, 0.0, span=span)

    @property
    def cost(self) -> float:
        return 4 * len(self.parts) * self.record.periods

    def _kept(self, cover: Cover) -> Cover:
        length = YEARS.get(self.record.period)
        return super()._kept(cover)._replace(rows_a_year=round(1 / length) if length else None)

    def under(self, covers: Sequence[Cover]) -> Any:
        return self.seen_as(replace(self.record.what_if, covers=tuple(covers)), self.record.periods)

    def outcomes(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        predictive = self.posterior.predictive
        return (
            predictive.sample(draws, rng)
            if repeats == 1
            else predictive.by_draw(draws, repeats, rng)
        )

    @property
    def sample(self) -> Outcomes:
        return self.risk.joint

    def interval(self, levels: Floats, probability: float, part: int | None = None) -> Floats:
        return self.risk.by_draw.interval(part, levels, probability)

    def _repeats(self, part: int | None) -> float:
        exact = part is not None and self.posterior.predictive.is_one_plain_row
        return math.inf if exact else self.risk.by_draw.pool

    def layer_figures(self) -> Iterator[dict[str, float]]:
        return self.risk.layer_figures()

    @property
    def history(self) -> History | None:
        totals = self.record.table.losses.sum(axis=1)
        return History.of(range(1, len(totals) + 1), totals, "row total", _REMEDY)

    @property
    def like_history(self) -> Assessment:
        return self.one_row

    @cached_property
    def risk(self) -> VineRisk:
        record, gross = self.record, self.gross.risk if self.covers else None
        binnings = record.table.binnings
        sizing = record.sized, gross, record.effort
        return VineRisk(self.posterior.predictive, binnings, self.seed, *sizing)

    @cached_property
    def bend(self) -> BendCheck:
        return BendCheck(self.posterior.predictive, self.risk.joint)

    @property
    def conditional(self) -> Conditional | None:
        predictive = self.posterior.predictive if self.record.what_if.conditions else None
        return predictive if isinstance(predictive, Conditional) else None

    @property
    def joint_extremes(self) -> JointExtremes:
        bins, rng = self.record.table.bins, np.random.default_rng([self.seed, 5])
        return self.posterior.once(
            "joint extremes", lambda: joint_extremes(bins, self.posterior.draws, rng)
        )

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Those that hold at any level."""
        return (
            *self.posterior.sampling_warnings,
            *self.record.input_warnings,
            *data_warnings(self.record.table),
            *self.record.margins.warnings(self.posterior.dataset),
            *dependence_warnings(self.record, self.posterior.draws, self.joint_extremes),
            *(stress.condition_warnings(self.record, self.conditional) if self.conditional else ()),
        )

    def mean_warnings(self, level: float) -> Iterator[str]:
        return self.record.margins.mean_warnings(self.posterior.dataset, level)

    def warnings_of_mean(self, cell: int | None) -> list[str]:
        name = "the total" if cell is None else self.record.table.names[cell]
        return [*self.warnings, *self.mean_warnings(0.5), *self.bend.mean_warnings(name, cell)]

    def warnings_at(self, levels: Sequence[float], cell: int | None = None) -> list[str]:
        """All those that bear on the VaR and the TVaR at these levels."""
        table = self.record.table
        name = "the total" if cell is None else table.names[cell]
        return [
            *self.warnings,
            *self.level_warnings(levels, cell),
            *stress.weight_warnings(self.risk.joint, cell, levels),
            *jump_warnings(name, self.risk.joint, cell, levels),
            *self.bend.level_warnings(name, cell, levels),
            *self.mean_warnings(headline_level(levels)),
        ]

    def level_warnings(self, levels: Sequence[float], cell: int | None) -> Iterator[str]:
        thin, sentence = thin_levels(self.record.table, levels, self.record.periods)
        if thin:
            deciding = self.risk.deciding_cells(cell, max(thin))
            rests_on = self.record.margins.beyond_the_rows(self.posterior.dataset, deciding)
            yield f"{sentence} {rests_on}"

    def seen_as(self, what_if: WhatIf, periods: int) -> Assessment:
        """The same fit under other conditions and covers, or over other periods."""
        record = self.record
        if (what_if, periods) == (record.what_if, record.periods):
            return self
        for other in self._views:
            if (what_if, periods) == (other.record.what_if, other.record.periods):
                return other
        record = replace(record, what_if=what_if, periods=periods)
        view = Assessment(self.posterior.seen_as(record))
        # A result keeps the plainer views that it is shown beside, and so their simulations.
        view._views = [each for each in (*self._views, self) if not each.covers]
        if not what_if.covers and len(what_if.conditions) <= len(self.record.what_if.conditions):
            self._views += [view] * (periods in (1, self.record.periods))
        return view

    @property
    def one_row(self) -> Assessment:
        """One gross row with no condition, which is what the table's own rows can be set beside."""
        return self.seen_as(WhatIf(), 1)

    @property
    def stages(self) -> dict[str, Assessment]:
        """The steps from the plain fit to this one, by name."""
        what_if, periods = self.record.what_if, self.record.periods
        stages = {"base" if what_if.conditions else "gross": self.seen_as(WhatIf(), periods)}
        if what_if.conditions:
            stages["stressed"] = self.seen_as(WhatIf(what_if.conditions), periods)
        if what_if.covers:
            stages["ceded" if any(cover.ceded for cover in what_if.covers) else "net of cover"] = (
                self
            )
        return stages
