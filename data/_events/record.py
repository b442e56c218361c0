"""The record of observations that the events model takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lossbayes.data._margins.scenarios import Scenario
from lossbayes.numerics._events.likelihood import Cell
from lossbayes.numerics._types import Bools, Floats, Ints

ONE_CELL = "all events"
# The fields that a plain log lacks, with their dimensions.
_OPTIONAL = {
    "volumes": ("year", "cell"),
    "next_volumes": ("cell",),
    "prices": ("year",),
    "year_thresholds": ("year", "cell"),
    "row_thresholds": ("event",),
    "limits": ("event",),
    "is_open": ("event",),
    "events": ("event",),
    "times": ("event",),
    "delays": ("event",),
    "as_of": (),
}


@dataclass(frozen=True, eq=False)
class EventLog:
    """Losses as recorded, one row for each event and cell.

    `exposures` are the parts of the years that the log covers. `thresholds` and `caps` are by
    cell, and the forecast is of the losses between them.
    """

    names: list[str]
    year_labels: list[str]
    exposures: Floats
    amounts: Floats
    codes: Ints
    years: Ints
    thresholds: Floats
    caps: Floats
    inflation: float = 0.0
    scenarios: tuple[Scenario, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # The first and the last day or period, as `start` and `end` take them. It is not saved.
    span: tuple[str, ...] = field(default=(), compare=False)
    # The user's exposure by year and cell, and next year's by cell.
    volumes: Floats | None = None
    next_volumes: Floats | None = None
    # A price index by year. `inflation` is then the rate after the log's end.
    prices: Floats | None = None
    # By year and cell. Rows have their own only if they differ within a year and a cell.
    year_thresholds: Floats | None = None
    row_thresholds: Floats | None = None
    limits: Floats | None = None
    is_open: Bools | None = None
    # Rows with the same number are one event's losses in several cells.
    events: Ints | None = None
    # In years from the start of the first year. A row is known only if time + delay <= as_of.
    times: Floats | None = None
    delays: Floats | None = None
    as_of: float | None = None

    @cached_property
    def factors(self) -> Floats:
        """The factors that take each year's mid-year prices to those at the end of the log."""
        ages = self.exposures.sum() - np.cumsum(self.exposures) + self.exposures / 2
        if self.prices is None:
            return (1 + self.inflation) ** ages
        # The index spans the whole years between; the rate spans what remains.
        whole = np.arange(len(ages))[::-1]
        return self.prices[-1] / self.prices * (1 + self.inflation) ** (ages - whole)

    @cached_property
    def weights(self) -> Floats:
        """By year and cell: the part of the year covered, times its exposure over next year's."""
        weights = np.repeat(self.exposures[:, None], len(self.names), axis=1)
        if self.volumes is None or self.next_volumes is None:
            return weights
        return weights * self.volumes / self.next_volumes

    @cached_property
    def floors(self) -> Floats:
        """By year and cell, the least loss in the record, at the prices of the log's end."""
        recorded = self.thresholds if self.year_thresholds is None else self.year_thresholds
        return np.maximum(recorded * self.factors[:, None], self.thresholds * self.factors[-1])

    @cached_property
    def censored(self) -> Bools:
        """The rows whose loss is at least the amount: at the cap, at a limit, or still open."""
        censored = self.amounts >= self.caps[self.codes]
        if self.limits is not None:
            censored |= self.amounts >= self.limits
        return censored if self.is_open is None else censored | self.is_open

    @property
    def regular(self) -> bool:
        """Whether every whole year has the same number of rows, as a table of periods has."""
        counts = np.bincount(self.years, minlength=len(self.exposures))
        whole = counts[1:-1] if len(counts) > 4 and counts[1] > 1 else counts
        return (
            len(whole) > 2 and bool(np.ptp(whole) == 0) and whole[0] / len(self.names) in (1, 4, 12)
        )

    @cached_property
    def cells(self) -> list[Cell]:
        cells = []
        for k, name in enumerate(self.names):
            rows = np.flatnonzero(self.codes == k)
            years = self.years[rows]
            stated = [(s.loss, s.period, s.strength) for s in self.scenarios if s.cell == name]
            cells.append(
                Cell(
                    self.amounts[rows] * self.factors[years],
                    years,
                    self.censored[rows],
                    self.weights[:, k].copy(),
                    self.floors[:, k].copy(),
                    np.reshape(stated, (-1, 3)),
                )
            )
        return cells

    def take(self, rows: Any) -> EventLog:
        """The log of some rows, over the same years."""
        if np.asarray(rows).dtype == bool and np.all(rows):
            return self
        by_row = [name for name, (dims, _) in self.arrays().items() if dims == ("event",)]
        names = ("amounts", "codes", "years", *by_row)
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def between(self, first: int, end: int) -> EventLog:
        """The log of the years from place `first` up to, but without, place `end`."""
        span, log = slice(first, end), self.take((self.years >= first) & (self.years < end))
        changes = {name: x[span] for name, (dims, x) in log.arrays().items() if "year" in dims}
        if log.times is not None and log.as_of is not None:
            changes |= {"times": log.times - first, "as_of": log.as_of - first}
        labels, exposures = log.year_labels[span], log.exposures[span]
        return replace(
            log, year_labels=labels, exposures=exposures, years=log.years - first, **changes
        )

    def arrays(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        """The optional fields that are set, each with its dimensions, for saving."""
        found = {name: (dims, getattr(self, name)) for name, dims in _OPTIONAL.items()}
        return {name: each for name, each in found.items() if each[1] is not None}

    @staticmethod
    def optional(saved: Mapping[str, Any]) -> dict[str, Any]:
        """The optional fields among some saved arrays."""
        kinds: dict[str, Any] = {"as_of": float, "is_open": lambda values: values.astype(bool)}
        return {k: kinds.get(k, np.asarray)(saved[k]) for k in _OPTIONAL if k in saved}
