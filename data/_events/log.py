"""An event log, checked, as the events model takes it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import as_labels, cell_place, find_column
from lossbayes.data._columns.evidence import currency_warnings
from lossbayes.data._columns.oasis import one_estimate
from lossbayes.data._events.columns import cell_columns, choose_amount
from lossbayes.data._events.repeats import cell_warnings, count_identical, repeat_warnings
from lossbayes.data._events.sums import MissingAmount, read_amounts, read_cells
from lossbayes.data._events.years import find_years
from lossbayes.data._hazards.table import check_number
from lossbayes.data._margins.scenarios import Scenario, Scenarios, as_scenarios
from lossbayes.data._margins.table import by_column, match_cell
from lossbayes.data._names import mentions, spelling_key
from lossbayes.data._tables import TableLike, as_records, table_warnings
from lossbayes.data._wording import counted, listing, option, quote
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._events.families import FAMILIES
from lossbayes.numerics._events.likelihood import Cell
from lossbayes.numerics._types import Floats, Ints

FEWEST_EVENTS = 5
ONE_CELL = "all events"
_MOST_GUESSED_CELLS = 12
# What a threshold at the smallest loss must add to the log-likelihood to be evident: where none
# was given, and where a lower one was. Without a true one, it adds about 1.
_EVIDENT = (4.0, 7.0)


@dataclass(frozen=True, eq=False)
class EventLog:
    """Events with their amounts as recorded. `thresholds` and `caps` are by cell."""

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

    @cached_property
    def factors(self) -> Floats:
        """What takes each year's prices, at its middle, to those at the end of the log."""
        ages = self.exposures.sum() - np.cumsum(self.exposures) + self.exposures / 2
        return (1 + self.inflation) ** ages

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
            amounts, years = self.amounts[self.codes == k], self.years[self.codes == k]
            stated = [(s.loss, s.period, s.strength) for s in self.scenarios if s.cell == name]
            cells.append(
                Cell(
                    amounts * self.factors[years],
                    years,
                    amounts >= self.caps[k],
                    self.exposures,
                    self.thresholds[k] * np.maximum(self.factors, self.factors[-1]),
                    np.reshape(stated, (-1, 3)),
                )
            )
        return cells


def read_log(
    table: TableLike,
    threshold: Any = None,
    start: Any = None,
    end: Any = None,
    *,
    date: Any = None,
    cell: Any = None,
    amount: Any = None,
    pool: bool = False,
    cap: Any = None,
    inflation: float = 0.0,
    scenarios: Scenarios = None,
    below_threshold: str = "error",
    missing_amount: str = "error",
) -> EventLog:
    """Find the columns and check the events. The arguments are those of `fit_events`."""
    check_choice(below_threshold, "below_threshold", ("error", "drop"))
    check_choice(missing_amount, "missing_amount", get_args(MissingAmount))
    if not -0.5 < check_number(inflation, "inflation") < 1:
        raise ValueError(f"inflation is a yearly rate such as 0.03 for 3%, got {inflation:g}")
    log = as_records(table)
    if log.empty:
        raise ValueError("the log has no events")
    if log.columns.has_duplicates:
        find_column(log, log.columns[log.columns.duplicated()][0])
    notes = list(log.attrs.get("notes", ()))
    log, warnings = one_estimate(log)
    years = find_years(log, date, start, end)
    taken = years.columns if amount is None else [*years.columns, find_column(log, amount)]
    by = cell_columns(log, taken) if cell is None else as_labels(log, cell)
    if amount is None:
        amount, guessed = choose_amount(log, taken + by, years.places)
        warnings += guessed
    else:
        amount = taken[-1]
    if len({*years.columns, amount, *by}) < len(years.columns) + len(by) + 1:
        raise ValueError("date, cell and amount must be different columns")

    inside = years.places >= 0
    amounts = read_amounts(log, amount, missing_amount, notes, warnings)
    kept = inside & ~np.isnan(amounts)
    if cell is None and not pool:
        least = threshold if isinstance(threshold, numbers.Real) else -math.inf
        by = _guessed_cells(log, by, kept & (amounts >= least), notes)
    by = [] if pool else by
    codes, names = read_cells(log, by, notes) if by else (np.zeros(len(log), int), [ONE_CELL])
    thresholds = _amounts_by_cell(threshold, names, "threshold", 0.0)
    caps = _amounts_by_cell(cap, names, "cap", math.inf)

    below = kept & ((amounts < thresholds[codes]) | (amounts <= 0))
    if below.any() and below_threshold == "error":
        row = int(below.argmax())
        limit = thresholds[codes[row]]
        fault = f"is below the threshold of {limit:,.10g}" if limit else "is not positive"
        raise ValueError(
            f"{cell_place(log, amount, row)}: the loss {amounts[row]:,.10g} {fault} "
            f"({counted(int(below.sum()), 'such row')} in all); "
            f"{'lower the threshold, or ' if amounts[row] > 0 else ''}leave such events out with "
            f"{option('below_threshold', 'drop')}"
        )
    kept &= ~below
    for row in np.flatnonzero(kept & (amounts > caps[codes]))[:1].tolist():
        raise ValueError(
            f"{cell_place(log, amount, row)}: the loss {amounts[row]:,.10g} is above the cap of "
            f"{caps[codes[row]]:,.10g}; raise the cap, or put a layer on each event with net"
        )

    cells = f"cells from {listing(map(quote, by))}, " if by else ""
    notes.append(
        f"Used {counted(int(kept.sum()), 'event')} from {years.span}, which is "
        f"{years.exposures.sum():.4g} years: dates from {' and '.join(map(quote, years.columns))}, "
        f"{cells}amounts from {quote(amount)}."
    )
    if start is None or end is None:
        notes.append("If the log covers more time than that, give its start and end.")
    if unused := [label for label in log.columns if label not in (*years.columns, amount, *by)]:
        notes.append(f"Columns of the log not used: {listing(unused)}.")
    for left, why in ((~inside, "before start or after end"), (below, "below the threshold")):
        if left.any():
            notes.append(f"Left out {counted(int(left.sum()), 'event')} {why}.")
    rows, amounts = log[kept], amounts[kept]
    if len(rows):
        warnings += currency_warnings(rows, [amount])
        warnings += repeat_warnings(rows, years.columns, by, unused, amounts)
        if by and cell is None and not mentions(by[0], frozenset({"cell", "summary"})):
            warnings += cell_warnings(rows, years.columns, by[0], amounts)
        # Round amounts repeat by chance within a year, and seldom within a day.
        if years.dated and (repeated := count_identical(rows, amounts)):
            notes.append(f"Counted {counted(repeated, 'row')} that repeat an earlier row exactly.")
    found = EventLog(
        names,
        years.labels,
        years.exposures,
        amounts,
        codes[kept],
        years.places[kept],
        thresholds,
        caps,
        max(float(inflation), 0.0),
        notes=tuple(notes),
        warnings=(*table_warnings(log), *years.warnings, *warnings),
    )
    _check_cells(found)
    if found.regular:
        message = (
            "Every year has the same number of rows. If a row is the sum of a period and not one "
            "event, this model does not apply; use the vine."
        )
        found = replace(found, warnings=(*found.warnings, message))
    found = _with_evident_thresholds(found, threshold)
    if inflation < 0:
        _check_cells(found := _deflated(found, float(inflation)))
    return replace(found, scenarios=_placed(as_scenarios(scenarios), found))


def _guessed_cells(
    log: pd.DataFrame, candidates: list[Any], kept: Any, notes: list[str]
) -> list[Any]:
    """Cells are optional, so a column is taken only if it leaves no doubt and can be fitted."""
    if not candidates or (len(candidates) == 1 and mentions(candidates[0], frozenset({"cell"}))):
        return candidates
    labels = log[candidates[0]].astype(object)
    cells = labels.map({label: spelling_key(label) for label in labels.unique()})
    sizes = cells[kept].value_counts()
    whole = len(sizes) == cells.nunique() and not labels.hasnans
    fits = whole and len(sizes) <= _MOST_GUESSED_CELLS and sizes.min() >= FEWEST_EVENTS
    if len(candidates) == 1 and fits:
        return candidates
    choices = " or ".join(option("cell", label) for label in candidates[:3])
    notes.append(f"All events are fitted as one cell. To split them, give {choices}.")
    return []


def _amounts_by_cell(value: Any, names: list[str], argument: str, default: float) -> Floats:
    given = [default if x is None else x for x in by_column(value, names, argument, None)]
    for each in given:
        if check_number(each, argument) < 0 or each == (0 if default else math.inf):
            raise ValueError(f"{argument} must be a positive amount, got {each:g}")
    return np.array(given, float)


def _check_cells(log: EventLog) -> None:
    for k, name in enumerate(log.names):
        amounts = log.amounts[log.codes == k]
        subject = "the log" if log.names == [ONE_CELL] else f"the cell {quote(name)}"
        joining = ""
        if len(log.names) > 1:
            joining = "join it to another, fit all events as one with pool=True (--pool), or "
        if len(amounts) < FEWEST_EVENTS:
            raise ValueError(
                f"{subject} has {counted(len(amounts), 'event')}, and a fit needs at least "
                f"{FEWEST_EVENTS}; {joining}state the sizes yourself in present_value"
            )
        if len(np.unique(amounts[amounts < log.caps[k]])) < 3:
            raise ValueError(
                f"{subject} has fewer than three different losses, so their spread cannot be "
                f"fitted; {joining}give them as fixed losses to present_value"
            )


def _with_evident_thresholds(log: EventLog, given: Any) -> EventLog:
    """Sizes that start abruptly were reported only from there. Use that, unless told otherwise."""
    one_for_all = not isinstance(given, Mapping)
    own = [float(log.amounts[log.codes == k].min()) for k in range(len(log.names))]
    stated = np.array([x is not None for x in by_column(given, log.names, "threshold", None)])

    def gains(least: Floats) -> Floats:
        def best(cell: Cell) -> float:
            return max(cell.fit_sizes(family)[2] for family in range(len(FAMILIES)))

        found = np.zeros(len(least))
        for k, (old, new) in enumerate(
            zip(log.cells, replace(log, thresholds=least).cells, strict=True)
        ):
            # A gap below the smallest loss that is narrow beside those above it shows nothing.
            fifth = np.partition(log.amounts[log.codes == k], FEWEST_EVENTS - 1)[FEWEST_EVENTS - 1]
            if least[k] - log.thresholds[k] > (fifth - own[k]) / 2:
                found[k] = best(new) - best(old)
        return found

    # One threshold for all cells is the usual case, and their evidence for it adds up.
    least = np.full(len(own), min(own))
    evident = np.full(len(own), one_for_all and gains(least).sum() > _EVIDENT[bool(stated[0])])
    if not evident.any() and (len(own) > 1 or not one_for_all):
        least = np.array(own)
        evident = gains(least) > np.take(_EVIDENT, stated.astype(int)) + math.log(len(own))
    messages = []
    for value in np.unique(least[evident]):
        k = np.flatnonzero(evident & (least == value))
        where = f" of {listing(quote(log.names[j]) for j in k)}" if len(k) < len(own) else ""
        remedy = "That is taken as the reporting threshold. Give the true one with"
        if stated[k[0]]:
            remedy = "If smaller ones were not reported, the fit is distorted; say so with"
        messages.append(
            f"The losses{where} start abruptly at {value:,.10g}, as if none below were reported. "
            f"{remedy} {option('threshold', int(value) if value % 1 == 0 else float(value))}."
        )
    thresholds = np.where(evident & ~stated, least, log.thresholds)
    return replace(log, thresholds=thresholds, warnings=(*log.warnings, *messages))


def _deflated(log: EventLog, inflation: float) -> EventLog:
    """Falling prices take some past losses below the threshold, where the total does not reach."""
    factors = (log := replace(log, inflation=inflation)).factors
    kept = log.amounts * factors[log.years] >= log.thresholds[log.codes] * factors[-1]
    if kept.all():
        return log
    note = f"Falling prices take {counted(int((~kept).sum()), 'event')} below the threshold."
    columns = {name: getattr(log, name)[kept] for name in ("amounts", "codes", "years")}
    return replace(log, **columns, notes=(*log.notes, f"{note} The fit leaves those out."))


def _placed(scenarios: list[Scenario], log: EventLog) -> tuple[Scenario, ...]:
    placed = []
    for scenario in scenarios:
        name = ONE_CELL
        if log.names != [ONE_CELL]:
            name = match_cell(scenario.cell, log.names, "a scenario")
        elif scenario.cell != scenarios[0].cell:
            raise ValueError("the scenarios name several cells, but the log is fitted as one")
        k = log.names.index(name)
        low, high = log.cells[k].thresholds.min(), log.caps[k]
        if not low < scenario.loss <= high:
            raise ValueError(
                f"the scenario of {scenario.loss:,.10g} for {quote(scenario.cell)} must lie above "
                f"the threshold of {low:,.10g}, and not above any cap"
            )
        placed.append(replace(scenario, cell=name))
    return tuple(placed)
