"""Columns of a log that no argument names, but whose values give them a part in the model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.account import MOST_ROWS
from lossbayes.data._columns.evidence import names_an_event
from lossbayes.data._columns.oasis import ord_columns
from lossbayes.data._columns.relations import CHANCE, find_bound, is_term, separation
from lossbayes.data._events.dates import holds_dates, in_years
from lossbayes.data._events.run import LossRun
from lossbayes.data._names import ends_in, is_status, mentions, spelling_key, vocabulary
from lossbayes.data._wording import counted, option, quote
from lossbayes.numerics._types import Bools, Ints

FEWEST_EVENTS = 5
_MOST_GUESSED_CELLS = 12
_FEWEST_ROWS = 20
_REPORT = vocabulary(
    "report reported reporting rpt notified notification notice advised received discovered "
    "discovery gemeldet meldung meldedatum déclaration declaration aviso 報告日 受付日 発覚日"
)
_GROUP = names.CELL | vocabulary(
    "summary unit department dept division business product cover coverage region country branch "
    "sparte branche ramo"
)
# In years of events: fewer unreported than this do not matter.
_LATE = 0.1


def guess_cells(run: LossRun, kept: Bools) -> list[Any]:
    """Cells are optional, so a column is taken only if it leaves no doubt and can be fitted."""
    candidates, account = run.cells, run.account
    if not candidates or (len(candidates) == 1 and mentions(candidates[0], vocabulary("cell"))):
        return candidates
    sample, _, amounts = run.sample()

    def differ(label: Any) -> bool:
        return separation(pd.factorize(sample[label])[0], amounts)[1] < 0.01

    def fits(label: Any) -> bool:
        labels = run.log[label].astype(object)[run.kept]
        cells = labels.map({each: spelling_key(each) for each in labels.unique()})
        sizes = cells[kept[run.kept]].value_counts()
        whole = len(sizes) == cells.nunique() and not labels.hasnans
        return whole and len(sizes) <= _MOST_GUESSED_CELLS and sizes.min() >= FEWEST_EVENTS

    likely = [c for c in candidates if mentions(c, _GROUP)] or list(filter(differ, candidates))
    chosen = likely or candidates
    if len(chosen) == 1 and fits(chosen[0]):
        if not likely:
            account.question(
                chosen[0],
                f"The cells are taken from {quote(chosen[0])} only because its values recur; the "
                f"losses are alike in each. Confirm it with {option('cell', chosen[0])}, or fit "
                "all events as one with pool=True (--pool).",
            )
        return chosen
    choices = " or ".join(option("cell", label) for label in candidates[:3])
    said = account.notes if likely or not any(map(fits, chosen)) else account.warnings
    said.append(f"All events are fitted as one cell. To split them, give {choices}.")
    return []


def guess_event(run: LossRun, cells: list[Any]) -> Any:
    """Return the column that ties the rows of an event together, if the values leave no doubt."""
    if standard := ord_columns(run.log):
        return standard.get("eventid") if cells else None
    times = run.sample()[1]
    by_day = len(np.unique(times)) > 13 * (np.ptp(times) + 1) or (times * 12 % 1 > 0.2).any()
    # The widest grouping is the event, where a claim also has several rows.
    for found in reversed(run.identifiers()):
        if names_an_event(found.label) or (found.same_day and by_day):
            return found.label
        run.account.question(
            found.label,
            f"Rows with the same {quote(found.label)} come at the same time, but count as "
            f"independent events. If they are one, give {option('event', found.label)}.",
        )
    return None


def question_same_days(run: LossRun, codes: Ints) -> None:
    """With no identifier, an event in several cells shows as dates that they share."""
    sample, times, _ = run.sample()
    if len(sample) != len(codes) or len(np.unique(np.round(times * 12 % 1, 1))) < 6:
        return
    days = np.round(times * 365.25)
    cells = pd.Series(codes).groupby(days).transform("nunique").to_numpy()
    shared = float(np.mean(cells > 1))
    # Twice the mean rate allows for seasons and working days.
    by_chance = -np.expm1(-2 * len(days) / (np.ptp(days) + 1))
    if len(days) >= _FEWEST_ROWS and shared > by_chance + 0.3:
        run.account.question(
            run.dates[0],
            f"{shared:.0%} of the rows share their {quote(run.dates[0])} with a row of another "
            "cell, but count as independent events. If one event strikes several cells, give "
            f"{option('event', run.dates[0])}.",
        )


def _later_dates(run: LossRun) -> Iterator[tuple[Any, float, float]]:
    """Yield each column of dates that follow the events, and the events that it may not yet show.

    Those are given as a share of all, and in years.
    """
    sample, times, _ = run.sample()
    for label in run.account.undecided if len(sample) >= _FEWEST_ROWS else ():
        column = sample[label]
        dated = holds_dates(column) or names.names_a_date(label) or ends_in(label, names.YEAR)
        if not dated or column.nunique() < 3 or mentions(label, vocabulary("end")):
            continue
        delays = in_years(column) - times
        # A claim with no closing date is in the log all the same.
        counts = np.isfinite(delays).sum() if mentions(label, _REPORT) else len(delays)
        if np.sum(delays >= 0) <= 0.95 * counts:
            continue
        known = np.sort(delays[delays >= 0])
        ages = np.nanmax(in_years(column if len(run.log) > MOST_ROWS else run.log[label])) - times
        share = float(np.mean(1 - np.searchsorted(known, ages + 1e-9) / len(known)))
        yield label, share, share * float(np.nanmax(times) - np.nanmin(times))


def guess_reported(run: LossRun) -> Any:
    """Return the column of report dates, if its name and values agree and the delays matter."""
    found = [c for c, _, years in _later_dates(run) if mentions(c, _REPORT) and years > _LATE]
    if len(found) != 1 or len(run.dates) > 1:
        return None
    delays = in_years(run.log[found[0]]) - in_years(run.log[run.dates[0]])
    return found[0] if (delays >= 0).all() else None


def question_lateness(run: LossRun, can_allow: bool) -> None:
    """Warn if a second date shows that events take long to reach the log."""
    found = [each for each in _later_dates(run) if each[2] > _LATE]
    if not found:
        return
    label, share, _ = min(found, key=lambda each: (not mentions(each[0], _REPORT), each[1]))
    remedy = f"Allow for them with {option('reported', label)}."
    run.account.question(
        label,
        f"Column {quote(label)} comes well after {quote(run.dates[0])}. If an event enters the "
        f"log only then, at least {share:.0%} more are still to come, and the latest periods are "
        f"too low. {remedy if can_allow else 'Leave those out with end (--end).'}",
    )


def question_claims(run: LossRun, declined: list[str]) -> None:
    """Warn of limits, open claims and thresholds that the fit is not told of.

    `declined` holds the arguments that were given, even as False.
    """
    (sample, times, amounts), account = run.sample(), run.account
    for label in list(account.left_out) + account.undecided:
        column = sample[label]
        if account.left_out.get(label) == "see the warning" or column.isna().all():
            continue
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float)
            if is_term(values) or mentions(label, names.LIMIT):
                _question_term(run, label, values, declined)
                continue
        if "is_open" in declined or column.nunique(dropna=False) < 2:
            continue
        if (
            column.dtype.kind == "O"
            and column.nunique() < 20
            and is_status(column.dropna().unique())
        ):
            live = [each for each in column.dropna().unique() if not mentions(each, names.CLOSED)]
            is_open = column.isin(live).to_numpy()
        elif holds_dates(column) and column.hasnans:
            is_open = column.isna().to_numpy()
            if not mentions(label, names.CLOSED) and separation(is_open * 1, times)[1] > CHANCE:
                continue
        elif column.nunique() == 2 and mentions(label, vocabulary("open closed")):
            is_open = np.ones(len(column), bool)
        else:
            continue
        if amounts[is_open].sum() > 0.02 * amounts.sum():
            declined = [*declined, "is_open"]
            account.question(
                label,
                f"By {quote(label)}, some claims are still open, but each counts as final. If "
                f"their amounts can only grow, give {option('is_open', label)}; if they are best "
                "estimates, is_open=False (--is-open none).",
            )


def _question_term(run: LossRun, label: Any, values: Any, declined: list[str]) -> None:
    amounts, account = run.sample()[2], run.account
    above, below = find_bound(amounts, values), find_bound(values, amounts)
    if above and above.ties and "limit" not in declined:
        account.question(
            label,
            f"The loss stops at {quote(label)} in {counted(above.ties, 'row')}, but counts as "
            f"whole, which thins the tail. Give {option('limit', label)} for losses before limits.",
        )
    elif above and not above.ties:
        account.leave_out(label, "a limit that no loss reaches")
    elif below and below.chance < 0.01:
        account.question(
            label,
            f"No loss is below its {quote(label)}, as if smaller ones were not reported. "
            f"If so, give {option('threshold', label)}.",
        )
