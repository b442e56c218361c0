"""Scenario losses at their exact frequency, however seldom a simulation meets them.

A million outcomes hold a one-in-2,400 loss 417 ± 20 times, and may miss a rarer one altogether.
Its expected number is known from the posterior, so the shortfall serves as a control variate.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lossbayes.data._margins.binning import Margin
from lossbayes.numerics._types import Floats, Ints


class ScenarioSteps(NamedTuple):
    """For each scenario: its cell, its loss, and the cell's next smaller one or minus infinity."""

    cells: Ints
    losses: Floats
    floors: Floats
    # Draws x scenarios: the chance that one row reaches the loss.
    chances: Floats

    @classmethod
    def of(cls, margins: Sequence[Margin], cdf: Floats) -> ScenarioSteps:
        """`cdf` is draws x cells x bins."""
        cells, losses, floors, last_bins = [], [], [], []
        for cell, margin in enumerate(margins):
            for step, scenario in enumerate(margin.scenarios):
                cells.append(cell)
                losses.append(scenario.loss)
                floors.append(margin.scenarios[step - 1].loss if step else -np.inf)
                last_bins.append(int((margin.regions <= step).sum()) - 1)
        return cls(
            np.array(cells, int), np.array(losses), np.array(floors), 1 - cdf[:, cells, last_bins]
        )

    def hits(self, rows: Floats) -> Ints:
        """How many rows reach each scenario's loss."""
        return (rows[:, self.cells] >= self.losses).sum(axis=0)

    def gains(self, threshold: Floats | float) -> Floats:
        """What reaching each loss adds to the excess over a threshold, roughly."""
        return np.maximum(self.losses - np.maximum(self.floors, threshold), 0)
