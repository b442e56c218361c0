"""The risk measures of a loss ratio after layers, and what each layer pays."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossbayes.numerics._ratio.cover import Programme, Step
from lossbayes.risk._ratio.predictive import LossRatioPredictive


@dataclass(frozen=True)
class Covered:
    """One answer after layers, with the measures that tables ask of a `LossRatioPredictive`.

    A cap limits the gross ratio, before any layer, so that net and ceded means add up to gross.
    """

    gross: LossRatioPredictive
    cover: Programme

    def _quantile(self, level: float) -> float:
        return float(self.cover(self.gross._quantile(level)))

    def _quantile_error(self, level: float) -> float:
        var, error = self.gross._quantile(level), self.gross._quantile_error(level)
        low, high = self.cover([var - error, var + error])
        return float(high - low) / 2 if error else 0.0

    def _mean(self, cap: float) -> float:
        return (self.gross._mean_below_zero(cap) if self._keeps_gains else 0.0) + self._rise(0, cap)

    def _tail_mean(self, level: float, cap: float) -> float:
        var = min(self.gross._quantile(level), cap)
        return float(self.cover(var) + self._rise(var, cap) / (1 - level))

    def _rise(self, low: float, high: float) -> float:
        """The mean of what the outcome gains as the gross ratio goes from `low` to `high`."""
        parts = (
            slope * self.gross._mean_between(max(start, low), min(end, high))
            for start, end, slope in self.cover.pieces
        )
        return float(sum(parts))

    @property
    def _keeps_gains(self) -> bool:
        """Whether a negative ratio passes through. No layer pays on one."""
        return all(step.side == "net" for step in self.cover.steps)

    @property
    def needs_cap(self) -> bool:
        """Whether the mean rests on a tail of a user's own family, which draws cannot judge."""
        if self.cover.top == math.inf:
            return math.isnan(self.gross._whole_mean)
        return self._keeps_gains and math.isnan(self.gross._mean_below_zero(math.inf))


def recoveries(gross: LossRatioPredictive, cover: Programme) -> list[Covered]:
    """What each layer pays."""
    return [
        Covered(gross, before.then(Step(step.layer, "ceded"))) for before, step in cover.stages()
    ]


def layer_table(gross: LossRatioPredictive, cover: Programme, cap: float) -> pd.DataFrame:
    """Each layer's terms, mean payment, and chances of being reached and exhausted."""
    rows = []
    for (before, (layer, _)), paid in zip(cover.stages(), recoveries(gross, cover), strict=True):
        start = before.threshold(layer.attachment)
        end = max(before.threshold(layer.attachment + layer.limit, or_equal=True), start)
        reached, exhausted = np.asarray(gross.sf([start, end]))
        limit = gross._fallback_cap if cap == math.inf and paid.needs_cap else cap
        figures = {"expected_recovery": paid._mean(limit), "reached": reached}
        rows.append(dataclasses.asdict(layer) | figures | {"exhausted": exhausted})
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="layer"))
