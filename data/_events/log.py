"""An event log, checked, as the events model takes it."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import cell_place
from lossbayes.data._events.claims import joined_events, read_events, read_limits, read_open
from lossbayes.data._events.periods import refuse_missing
from lossbayes.data._events.questions import (
    FEWEST_EVENTS,
    guess_cells,
    guess_event,
    guess_reported,
    question_claims,
    question_lateness,
    question_same_days,
)
from lossbayes.data._events.record import ONE_CELL, EventLog
from lossbayes.data._events.repeats import count_identical, event_codes
from lossbayes.data._events.run import LossRun
from lossbayes.data._events.sums import read_cells
from lossbayes.data._events.yearly import Yearly, is_by_year, named_column
from lossbayes.data._events.years import find_years
from lossbayes.data._hazards.table import check_number
from lossbayes.data._margins.scenarios import Scenario, Scenarios, as_scenarios
from lossbayes.data._margins.table import by_column, match_cell
from lossbayes.data._names import spelling_key
from lossbayes.data._tables import TableLike, as_records, table_warnings
from lossbayes.data._wording import counted, listing, option, quote
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._events.families import FAMILIES
from lossbayes.numerics._events.likelihood import Cell
from lossbayes.numerics._types import Floats, Ints

__all__ = ["ONE_CELL", "EventLog", "read_log"]

# Names by which a scenario means the whole of a log that is fitted as one cell.
_WHOLE_LOG = (ONE_CELL, "all", "any", "total", "events", "*")
# A threshold at the smallest loss is evident if it adds this much to the log-likelihood: the first
# figure if the user gave no threshold, the second if a lower one. Chance alone adds about 1.
_EVIDENT = (4.0, 7.0)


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
    inflation: Any = 0.0,
    scenarios: Scenarios = None,
    below_threshold: str = "error",
    missing_amount: str = "error",
    missing_date: str = "error",
    exposure: Any = None,
    next_exposure: Any = None,
    limit: Any = None,
    is_open: Any = None,
    event: Any = None,
    reported: Any = None,
    valued: Any = None,
) -> EventLog:
    """Find the columns and check the events. The arguments are those of `fit_events`."""
    check_choice(below_threshold, "below_threshold", ("error", "drop"))
    indexed = not isinstance(inflation, numbers.Real | None)
    if not indexed and not -0.5 < check_number(inflation, "inflation") < 1:
        raise ValueError(f"inflation is a yearly rate such as 0.03 for 3%, got {inflation:g}")
    log = as_records(table)
    given = {"limit": limit, "is_open": is_open, "event": event, "reported": reported}
    for name, value in given.items():
        if not isinstance(value, Hashable):
            raise TypeError(f"{name} must name a column of the log, got {type(value).__name__}")
    named = {"threshold": named_column(log, threshold), "exposure": named_column(log, exposure)}
    run = LossRun(
        log, date, None, cell, amount, valued, missing_amount, missing_date, given | named
    )
    log, account, roles, amounts = run.log, run.account, run.roles, run.amounts
    if reported is None and (label := guess_reported(run)) is not None:
        account.used.append(roles.setdefault("reported", label))
    if "reported" in roles:
        refuse_missing(log, roles["reported"], log[roles["reported"]].isna(), "report date")
    years = find_years(log, run.dates, start, end, roles.get("reported"))
    outside = run.kept & (years.places < 0)
    kept = run.kept = run.kept & ~outside
    if not kept.any():
        raise ValueError("no event lies between start and end")
    by = [] if pool else run.cells
    if run.guessed and by:
        floor = threshold if isinstance(threshold, numbers.Real) else -math.inf
        by = guess_cells(run, kept & (amounts >= floor))
    codes, names = np.zeros(len(log), np.int64), [ONE_CELL]
    if by:
        codes, names = read_cells(log, by, kept, account.notes)
    events = _events(run, by, codes, years.places, guess=event is None)
    # The threshold and the cap apply to an event's whole loss in a cell.
    whole = amounts
    if events is not None:
        whole = pd.Series(amounts).groupby([events, codes]).transform("sum").to_numpy()

    caps = _amounts_by_cell(cap, names, "cap", math.inf)
    yearly = Yearly(log, years.labels, names, (years.places, codes), kept)
    fields = dict(years.reports)
    moving = isinstance(threshold, str) or is_by_year(threshold, names)
    if moving:
        by_year, least = yearly.thresholds(threshold, roles.get("threshold"))
        thresholds, fields["year_thresholds"] = by_year.min(axis=0), by_year
        if (least != by_year[years.places, codes])[kept].any():
            fields["row_thresholds"] = least
    else:
        thresholds = _amounts_by_cell(threshold, names, "threshold", 0.0)
        least = thresholds[codes]

    if (whole[kept] <= 0).all():
        raise ValueError(
            f"no loss in column {quote(run.amount[0])} is positive; if losses are booked as "
            "negative amounts, change their sign"
        )
    below = kept & ((whole < least) | (whole <= 0))
    if below.any() and below_threshold == "error":
        row = int(below.argmax())
        fault = f"is below the threshold of {least[row]:,.10g}" if least[row] else "is not positive"
        raise ValueError(
            f"{cell_place(log, run.amount[0], row)}: the loss {whole[row]:,.10g} {fault} "
            f"({counted(int(below.sum()), 'such row')} in all); "
            f"{'lower the threshold, or ' if whole[row] > 0 else ''}leave such events out with "
            f"{option('below_threshold', 'drop')}"
        )
    kept = run.kept = kept & ~below
    for row in np.flatnonzero(kept & (whole > caps[codes]))[:1].tolist():
        raise ValueError(
            f"{cell_place(log, run.amount[0], row)}: the loss {whole[row]:,.10g} is above the cap "
            f"of {caps[codes[row]]:,.10g}; raise the cap, or put a layer on each event with net"
        )
    if "limit" in roles:
        fields["limits"] = read_limits(log, roles["limit"], amounts, kept)
    if "is_open" in roles:
        fields["is_open"] = read_open(log, roles["is_open"])
    remarks = list(years.notes)
    fields |= yearly.volumes(exposure, roles.get("exposure"), next_exposure, remarks)
    fields |= yearly.prices(inflation, remarks) if indexed else {"inflation": float(inflation)}
    plain = (names, years.labels, years.exposures, amounts, codes, years.places, thresholds, caps)
    found = EventLog(*plain, **fields).take(kept)
    if events is not None:
        found = joined_events(found, pd.factorize(events[kept])[0])
    _check_cells(found)

    if reported is None and "reported" not in roles:
        question_lateness(run, can_allow=True)
    question_claims(run, [name for name, value in given.items() if value is not None])
    notes = [
        *log.attrs.get("notes", ()),
        *account.notes,
        f"Used {counted(len(found.amounts), 'event')} from {years.span}, which is "
        f"{years.exposures.sum():.4g} years: {run.sources(by)}.",
    ]
    if start is None or end is None:
        notes.append("If the log covers more time than that, give its start and end.")
    notes += [*remarks, *_claim_notes(found, roles, int(kept.sum())), *account.describe_unused()]
    for left, why in ((outside, "before start or after end"), (below, "below the threshold")):
        if left.any():
            notes.append(f"Left out {counted(int(left.sum()), 'event')} {why}.")
    # Round amounts repeat by chance within a year, and seldom within a day.
    if years.dated and (repeated := count_identical(run.rows(), amounts[kept])):
        notes.append(f"Counted {counted(repeated, 'row')} that repeat an earlier row exactly.")
    warnings = (
        *table_warnings(log),
        *run.guesses,
        *years.warnings,
        *account.warnings,
        *yearly.warnings,
    )
    found = replace(found, notes=tuple(notes), warnings=warnings, span=(*years.span.split(" to "),))
    if found.regular:
        message = (
            "Every year has the same number of rows. If a row is the sum of a period and not one "
            "event, this model does not apply; use the vine."
        )
        found = replace(found, warnings=(*found.warnings, message))
    if moving:
        # The forecast is above the lowest threshold of any year, at the prices of the last.
        lowest = (by_year * found.factors[:, None]).min(axis=0) / found.factors[-1]
        found = replace(found, thresholds=lowest)
    else:
        # Falling prices would hide where the sizes start.
        rising = replace(found, inflation=max(found.inflation, 0.0), prices=None)
        rising = _with_evident_thresholds(rising, threshold)
        found = _deflated(replace(found, thresholds=rising.thresholds, warnings=rising.warnings))
        _check_cells(found)
    if stated := as_scenarios(scenarios):
        floor = threshold if isinstance(threshold, numbers.Real) else 0
        own = [*run.amount, *(v for _, c in log.items() if c.dtype.kind == "O" for v in c.unique())]
        found = _with_scenarios(found, stated, own, float(floor))
    return found


def _events(run: LossRun, by: list[Any], codes: Ints, years: Ints, guess: bool) -> Ints | None:
    """Number each row's event, if some column ties rows together. Rows left out have -1."""
    label = run.roles.get("event")
    # Versions of one loss must not be added as its parts.
    if not run.review(by) and guess:
        label = guess_event(run, by)
        run.question_parts(run.cells if len(run.cells) == 1 else by)
        if label is None and by:
            question_same_days(run, codes[run.kept])
    if label is None:
        return None
    run.account.used.append(run.roles.setdefault("event", label))
    events = np.full(len(codes), -1)
    events[run.kept] = read_events(event_codes(run.log[label][run.kept]), years[run.kept])
    return events


def _claim_notes(log: EventLog, roles: dict[str, Any], rows: int) -> list[str]:
    notes = []
    if "event" in roles:
        count = len(log.amounts) if log.events is None else len(np.unique(log.events))
        notes.append(
            f"By {quote(roles['event'])}, the {rows:,} rows are {counted(count, 'event')}. An "
            "event's rows in one cell are added."
        )
    if log.limits is not None:
        stopped = counted(int(np.sum(log.amounts >= log.limits)), "event")
        notes.append(
            f"By {quote(roles['limit'])}, {stopped} reached a limit, and may have cost more. The "
            "forecast is of losses before limits."
        )
    if log.is_open is not None:
        notes.append(
            f"By {quote(roles['is_open'])}, {counted(int(log.is_open.sum()), 'event')} may yet "
            "grow. Each counts as at least its amount."
        )
    return notes


def _amounts_by_cell(value: Any, names: list[str], argument: str, default: float) -> Floats:
    value = value.to_dict() if isinstance(value, pd.Series) else value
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
        exact = amounts[~log.censored[log.codes == k]]
        if len(np.unique(exact[:100])) < 3 and len(np.unique(exact)) < 3:
            raise ValueError(
                f"{subject} has fewer than three different losses that are final and below any "
                f"limit, so their spread cannot be fitted; {joining}give them as fixed "
                "losses to present_value"
            )


def _with_evident_thresholds(log: EventLog, given: Any) -> EventLog:
    """Sizes that start abruptly were reported only from there. Use that, unless told otherwise."""
    given = given.to_dict() if isinstance(given, pd.Series) else given
    one_for_all = not isinstance(given, Mapping)
    smallest = [
        np.partition(log.amounts[log.codes == k], FEWEST_EVENTS - 1)[:FEWEST_EVENTS]
        for k in range(len(log.names))
    ]
    own, fifths = [float(x.min()) for x in smallest], [x[-1] for x in smallest]
    before: dict[int, float] = {}
    stated = np.array([x is not None for x in by_column(given, log.names, "threshold", None)])

    def gains(least: Floats) -> Floats:
        def best(cell: Cell) -> float:
            return max(cell.fit_sizes(family)[2] for family in range(len(FAMILIES)))

        found = np.zeros(len(least))
        raised = replace(log, thresholds=least)
        for k, fifth in enumerate(fifths):
            # A gap below the smallest loss is no evidence if it is narrow beside the gaps between
            # losses.
            if least[k] - log.thresholds[k] > (fifth - own[k]) / 2:
                before[k] = before.get(k) or best(log.cells[k])
                found[k] = best(raised.cells[k]) - before[k]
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


def _deflated(log: EventLog) -> EventLog:
    """Falling prices take some past losses below the threshold, where the total does not reach."""
    kept = log.amounts * log.factors[log.years] >= log.thresholds[log.codes] * log.factors[-1]
    if kept.all():
        return log
    note = f"Falling prices take {counted(int((~kept).sum()), 'event')} below the threshold."
    return replace(log.take(kept), notes=(*log.notes, f"{note} The fit leaves those out."))


def _with_scenarios(
    log: EventLog, scenarios: list[Scenario], own: list[Any], threshold: float
) -> EventLog:
    """Give each scenario its cell. `own` holds the labels within the log.

    A scenario for none of them is a new cell with `threshold`, unless it looks misspelt.
    """
    placed, old = [], list(log.names)
    whole = {spelling_key(name) for name in (*_WHOLE_LOG, *own)} if old == [ONE_CELL] else set()
    for scenario in scenarios:
        key, cells = spelling_key(scenario.cell), {spelling_key(n): n for n in log.names}
        if key in whole or key in cells:
            name = ONE_CELL if key in whole else cells[key]
        elif difflib.get_close_matches(key, map(spelling_key, old), 1, 0.85):
            name = match_cell(scenario.cell, log.names, "a scenario")
        else:
            log = _with_cell(log, name := scenario.cell, threshold, old)
        k = log.names.index(name)
        low, high = log.floors[:, k].min(), log.caps[k]
        if not low < scenario.loss <= high:
            raise ValueError(
                f"the scenario of {scenario.loss:,.10g} for {quote(scenario.cell)} must lie above "
                f"the threshold of {low:,.10g}, and not above any cap"
            )
        placed.append(replace(scenario, cell=name))
    if len({s.cell for s, p in zip(scenarios, placed, strict=True) if p.cell == ONE_CELL}) > 1:
        raise ValueError("the scenarios name several cells, but the log is fitted as one")
    return replace(log, scenarios=tuple(placed))


def _with_cell(log: EventLog, name: str, threshold: float, others: list[str]) -> EventLog:
    """Add a cell with no events."""
    values = {"thresholds": threshold, "caps": math.inf, "year_thresholds": threshold}
    changes: dict[str, Any] = {
        field: np.insert(old, len(log.names), value, axis=-1)
        for field, value in (values | {"volumes": 1, "next_volumes": 1}).items()
        if (old := getattr(log, field)) is not None
    }
    warning = (
        f"The log has no event in {quote(name)}, so it is added as a cell that rests on its "
        f"scenarios. For a scenario of the log's own events, name {listing(map(quote, others), 5)}."
    )
    return replace(log, names=[*log.names, name], warnings=(*log.warnings, warning), **changes)
