"""A panel: series of ratios over shared periods, with their volumes and groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.ratios import describe_key
from lossbayes.data._wording import listing
from lossbayes.numerics._credibility.design import Data, Transform
from lossbayes.numerics._types import Bools, Floats, Ints

# Variance stops growing below this share of the median volume. Under a root, more variance is also
# a higher mean, so without it a tiny series would be expected to lose many times its premium.
LEAST_VOLUME = 0.1
ONE_YEAR = (
    "every series has only one year, so chance cannot be told from real differences between the "
    "series; credibility needs at least two years of some series"
)


@dataclass(frozen=True, eq=False)
class Panel:
    """Arrays are series x periods. The periods follow on evenly, and NaN marks a gap."""

    name: str
    keys: list[Any]
    key_names: list[str]
    periods: list[str]
    ratios: Floats
    # Positive wherever there is a ratio; all 1 if the table has none.
    volumes: Floats
    volume_name: str | None
    group: Ints
    groups: list[str]
    # For the period after the last. A series with zero is not in the portfolio.
    next_volume: Floats
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.ratios)

    @cached_property
    def labels(self) -> list[str]:
        """A different text for each series."""
        labels = [describe_key(key) for key in self.keys]
        if len(set(labels)) == len(labels):
            return labels
        return [f"{label} ({number})" for number, label in enumerate(labels, 1)]

    @property
    def observations(self) -> list[str]:
        """A label for each ratio, series by series."""
        return [self.place(i, t) for i, t in np.argwhere(self.seen).tolist()]

    @property
    def median_volume(self) -> float:
        return float(np.median(self.volumes[self.seen]))

    @property
    def weights(self) -> Floats:
        """Each series' share of the portfolio."""
        return self.next_volume / self.next_volume.sum()

    @property
    def observed(self) -> Floats:
        """Each series' mean ratio, weighted by volume."""
        volumes = np.where(self.seen, self.volumes, 0)
        with np.errstate(invalid="ignore"):
            return np.nansum(self.ratios * volumes, axis=1) / volumes.sum(axis=1)

    @property
    def history(self) -> Floats:
        """Each past period's portfolio ratio, with its series weighted by next period's volumes."""
        with np.errstate(invalid="ignore"):
            return self.weights @ np.nan_to_num(self.ratios) / (self.weights @ self.seen)

    def place(self, series: int, period: int) -> str:
        return f"{self.labels[series]} in {self.periods[period]}"

    def named(self, which: Bools) -> str:
        """The first few of some series."""
        return listing([self.labels[i] for i in np.flatnonzero(which)], 3)

    def check(self) -> None:
        """Refuse a panel that cannot show how series and periods differ."""
        if self.seen.any(axis=1).sum() < 2:
            raise ValueError(
                f"credibility needs at least two series, but only {self.named(self.seen.any(1))} "
                "has ratios. Name the columns that tell the series apart with by= (--by), or fit "
                "one series with fit_loss_ratio"
            )
        if self.seen.sum(axis=1).max() < 2:
            raise ValueError(ONE_YEAR)
        rows = self.ratios[self.seen.any(axis=1)]
        if not (np.nanmax(rows, axis=1) > np.nanmin(rows, axis=1)).any():
            raise ValueError("every series is constant, so there is no variation to learn from")

    def without_plans(self) -> Panel:
        """Count once a ratio that a series only repeats, as when it is booked at plan.

        Repeats would show that the series has no variance, and that no shock is shared.
        """
        table = pd.DataFrame(np.where(self.ratios != 0, self.ratios, np.nan))
        changes = (table - table.ffill(axis=1).shift(axis=1)).abs().to_numpy()
        if not (changes > 0).any():
            return self
        # A planned ratio times a premium is rounded, so it comes back a little off.
        usual = np.quantile(changes[changes > 0], 0.75)
        width = (table.max(axis=1) - table.min(axis=1)).where(table.count(axis=1) > 4).to_numpy()
        same = changes <= np.where(width < 0.02 * usual, width, 0.004 * usual)[:, None]
        same &= changes <= 0.01 * table.abs().to_numpy()
        # Coarse rounding makes ties too, and the other series show how often.
        steps = np.maximum(self.seen.sum(axis=1) - 1, 1)
        varies = same.sum(axis=1) < steps
        tie = (same.sum(axis=1) / steps)[varies]
        chance = max(float(np.median(tie)) if tie.size else 0, 0.02)
        repeats = np.zeros(same.shape, bool)
        for i in np.flatnonzero(same.sum(axis=1) > 1):
            places = np.flatnonzero(self.seen[i])
            for run in np.split(places, np.flatnonzero(~same[i, places])[1:]):
                unlikely = chance ** (len(run) - 1) < 1e-4
                repeats[i, run[:-1]] = unlikely or len(run) == len(places)
        if not repeats.any():
            return self
        warning = (
            f"The same ratio stands period after period for {self.named(repeats.any(axis=1))}. It "
            "is taken as one planned figure and counted once, so the spread comes from the other "
            "periods and series. Give the actual ratios if you have them."
        )
        ratios, volumes = (np.where(repeats, np.nan, x) for x in (self.ratios, self.volumes))
        return replace(self, ratios=ratios, volumes=volumes, warnings=(*self.warnings, warning))

    def before(self, period: int) -> Panel:
        """What was known as a period began: the earlier ratios, and its own volumes."""
        kept = np.flatnonzero(self.seen[:, :period].any(axis=1))
        used, group = np.unique(self.group[kept], return_inverse=True)
        return replace(
            self,
            keys=[self.keys[i] for i in kept],
            periods=self.periods[:period],
            ratios=self.ratios[kept, :period],
            volumes=self.volumes[kept, :period],
            group=group,
            groups=[self.groups[g] for g in used],
            next_volume=np.where(self.seen[kept, period], self.volumes[kept, period], 0),
        )

    def volume_terms(self, transform: Transform) -> tuple[Floats, Floats]:
        """The log of each series' usual volume over the median, and of each period's over that.

        The second has a last column for the period to come.
        """
        volumes = np.where(self.seen, self.volumes, np.nan)
        coming = np.where(self.next_volume > 0, self.next_volume, np.nan)
        # With no volumes in the past, those to come are only the portfolio's weights.
        both = np.column_stack([volumes, coming if self.volume_name else np.ones(len(coming))])
        relative = pd.DataFrame(both).ffill(axis=1).to_numpy() / self.median_volume
        logs = np.log(np.maximum(relative, 0 if transform.knot is None else LEAST_VOLUME))
        counts = self.seen.sum(axis=1)
        means = np.where(self.seen, logs[:, :-1], 0).sum(axis=1) / np.maximum(counts, 1)
        size = np.where(counts > 0, means, logs[:, -1])
        return size, logs - size[:, None]

    def design(self, transform: Transform) -> Data:
        """The panel on the model's scale."""
        values = np.array(transform.forward(self.ratios), order="C")
        size, growth = self.volume_terms(transform)
        growth = np.where(self.seen, growth[:, :-1], 0)
        censored = (values == 0) & (transform.knot is not None)
        group = np.array(self.group, np.int64)
        return Data(values, censored, group, size, np.ascontiguousarray(growth))
