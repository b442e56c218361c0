"""A vine's risk figures, and every reason to doubt them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lossbayes._vine import stress
from lossbayes._vine.dependence import dependence_warnings
from lossbayes._vine.posterior import VinePosterior
from lossbayes._vine.what_if import WhatIf
from lossbayes.numerics._checks import headline_level, percent
from lossbayes.risk._vine.conditional import Conditional
from lossbayes.risk._vine.joint_extremes import JointExtremes, joint_extremes
from lossbayes.risk._vine.tables import VineRisk
from lossbayes.risk._vine.warnings import data_warnings, jump_warnings, misfit_warnings, thin_levels

_FEWEST_OUTCOMES_BEYOND = 10


class Assessment:
    """Works out each part on first use. A `cell` is a place in the vine, or None for the total."""

    def __init__(self, posterior: VinePosterior) -> None:
        self.posterior, self.record = posterior, posterior.record
        self._views: list[Assessment] = []

    @cached_property
    def risk(self) -> VineRisk:
        record = self.record
        return VineRisk(self.posterior.predictive, record.table.binnings, record.run["seed"])

    @property
    def conditional(self) -> Conditional | None:
        predictive = self.posterior.predictive if self.record.what_if.conditions else None
        return predictive if isinstance(predictive, Conditional) else None

    @cached_property
    def joint_extremes(self) -> JointExtremes:
        rng = np.random.default_rng([self.record.run["seed"], 5])
        return joint_extremes(self.record.table.bins, self.posterior.draws, rng)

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

    def warnings_at(self, levels: Sequence[float], cell: int | None = None) -> list[str]:
        """All those that bear on the VaR and the TVaR at these levels."""
        table = self.record.table
        name = "the total" if cell is None else table.names[cell]
        var = self.one_row.risk.joint.measures(None, np.array(levels)).var.value
        return [
            *self.warnings,
            *self.level_warnings(levels, cell),
            *stress.weight_warnings(self.risk.joint, cell, levels),
            *jump_warnings(name, self.risk.joint, cell, levels),
            *self.mean_warnings(headline_level(levels)),
            *misfit_warnings(table, levels, var),
        ]

    def level_warnings(self, levels: Sequence[float], cell: int | None) -> Iterator[str]:
        thin, sentence = thin_levels(self.record.table, levels, self.record.periods)
        if thin:
            deciding = self.risk.deciding_cells(cell, max(thin))
            rests_on = self.record.margins.beyond_the_rows(self.posterior.dataset, deciding)
            yield f"{sentence} {rests_on}"

    def interval_warnings(self, level: float, cell: int | None) -> Iterator[str]:
        simulated = cell is None or not self.posterior.predictive.is_one_plain_row
        if simulated and self.risk.by_draw.pool * (1 - level) < _FEWEST_OUTCOMES_BEYOND:
            yield (
                f"The interval of the {percent(level)} VaR is rough: it comes from "
                f"{self.risk.by_draw.pool:,} simulated outcomes, and too few lie beyond that level."
            )

    def seen_as(self, what_if: WhatIf, periods: int) -> Assessment:
        """The same fit under other conditions and covers, or over other periods."""
        record = self.record
        if (what_if, periods) == (record.what_if, record.periods):
            return self
        for other in self._views:
            if (what_if, periods) == (other.record.what_if, other.record.periods):
                return other
        record = replace(record, what_if=what_if, periods=periods)
        self._views.append(Assessment(VinePosterior(self.posterior.idata, record)))
        return self._views[-1]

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
