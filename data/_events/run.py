"""A loss run, or any log of events: its columns, and which of its rows count."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from lossbayes.data._columns.account import MOST_ROWS, VALUATION, Account, find_valuations
from lossbayes.data._columns.choice import as_labels, cell_place, find_column, numeric_column
from lossbayes.data._columns.evidence import (
    currency_warnings,
    find_versions,
    keep_one,
    label_columns,
    names_an_event,
)
from lossbayes.data._columns.oasis import one_estimate
from lossbayes.data._columns.relations import CHANCE, numbered, separation, successive
from lossbayes.data._columns.roles import totals_among
from lossbayes.data._columns.rows import spell_value
from lossbayes.data._events.columns import cell_columns, choose_amount
from lossbayes.data._events.dates import holds_dates, in_years
from lossbayes.data._events.dating import dating_columns
from lossbayes.data._events.periods import refuse_missing
from lossbayes.data._events.repeats import (
    Identifier,
    event_codes,
    find_identifiers,
    label_codes,
    question_repeats,
)
from lossbayes.data._names import CELL, TOTAL, is_status, mentions, vocabulary
from lossbayes.data._tables import TableLike, as_records
from lossbayes.data._wording import counted, listing, option, quote
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._types import Bools, Floats, Ints

MissingAmount: TypeAlias = Literal["error", "zero", "drop"]
MissingDate: TypeAlias = Literal["error", "keep", "drop"]
_PAYMENT = vocabulary("payment paid transaction posted posting booked booking buchung 支払日")
_MOST_TOTALS = 200
_STATUS = vocabulary("status state stage")
_NAMED_CELL = vocabulary("cell summary")


class LossRun:
    """The steps that `fit_events` and `sum_events` share.

    No row is removed, so that an error can name its place: `kept` marks those that count.
    `roles` holds the further columns that the caller named. With no `period`, any will do.
    """

    def __init__(
        self,
        table: TableLike,
        date: Any,
        period: Hashable,
        cell: Any,
        amount: Any,
        valued: Any,
        missing_amount: str,
        missing_date: str,
        roles: dict[str, Any] | None = None,
    ) -> None:
        check_choice(missing_amount, "missing_amount", get_args(MissingAmount))
        check_choice(missing_date, "missing_date", get_args(MissingDate))
        log = as_records(table)
        if log.empty:
            raise ValueError("the log has no events")
        if log.columns.has_duplicates:
            find_column(log, log.columns[log.columns.duplicated()][0])
        self.log, warnings = one_estimate(log)
        log, given = self.log, (roles or {}) | {"valued": valued}
        self.roles = {
            k: find_column(log, v) for k, v in given.items() if v is not None and v is not False
        }
        self.kept: Bools = np.ones(len(log), bool)
        self.account = account = Account(log, self.roles.values())
        later = [self.roles[k] for k in ("reported", "valued", "is_open") if k in self.roles]
        try:
            self.dates, self.guesses = dating_columns(log, date, period or "month", later)
        except ValueError:
            if period is not None:
                raise
            self.dates, self.guesses = dating_columns(log, date, "year", later)
        account.warnings += warnings
        self.amount = [] if amount is None else as_labels(log, amount)
        account.used += [*self.dates, *self.amount]
        self.guessed = cell is None
        self.cells = cell_columns(log, account.used) if cell is None else as_labels(log, cell)
        if not self.amount:
            self.amount = [choose_amount(account, self.cells, lambda: in_years(log[self.dates[0]]))]
        columns = [*self.dates, *self.amount, *self.cells]
        if len(set(columns)) < len(columns):
            raise ValueError("date, cell and amount must be different columns")
        account.used += [*self.amount, *(() if self.guessed else self.cells)]
        self.amounts = self._added()
        self._leave_out_totals()
        if valued is not False:
            self._keep_latest()
        self._fill_amounts(missing_amount)
        if self.guessed:
            self.cells = [c for c in self.cells if c in account.undecided and self._is_cell(c)]
        if missing_date != "error":
            self._fill_dates(missing_date)

    @cached_property
    def _sample(self) -> tuple[Ints, pd.DataFrame, Floats]:
        """Enough rows to judge a column by: their places, the rows, and their times in years."""
        rows, column = np.arange(len(self.log)), self.log[self.dates[0]]
        if len(rows) > MOST_ROWS:
            # Take whole dates, so that the rows of one event stay together.
            dates = column.array.asi8 if column.dtype.kind == "M" else column
            codes, distinct = pd.factorize(dates, size_hint=8192)
            chosen = np.arange(len(distinct) + 1) % (len(rows) // MOST_ROWS + 1) == 0
            rows = np.flatnonzero(chosen[codes])
        sample = self.log.iloc[rows]
        times = in_years(sample[self.dates[0]])
        if len(self.dates) > 1:
            times = times + numbered(sample, self.dates[1:]) / 12
        return rows, sample, times

    def sample(self) -> tuple[pd.DataFrame, Floats, Floats]:
        """Some or all of the rows that count, with their times and amounts."""
        rows, sample, times = self._sample
        kept = self.kept[rows]
        return sample if kept.all() else sample[kept], times[kept], self.amounts[rows[kept]]

    def rows(self) -> pd.DataFrame:
        """All the rows that count."""
        return self.log if self.kept.all() else self.log[self.kept]

    def identifiers(self) -> list[Identifier]:
        """The undecided columns that tie some rows of the sample together."""
        sample, times, _ = self.sample()
        named = [self.roles[k] for k in ("event", "claim") if k in self.roles]
        named = [c for c in dict.fromkeys(named) if c not in self.dates]
        return find_identifiers(sample, [*self.account.undecided, *named], times)

    def _added(self) -> Floats:
        """Each row's loss. Of several parts, a blank one is 0 unless all are blank."""
        parts = {label: numeric_column(self.log, label) for label in self.amount}
        if len(parts) == 1:
            return parts[self.amount[0]]
        advice = "Name only the parts of a loss in amount (--amount)."
        for label, reason in totals_among(parts).items():
            self.account.question(label, f"Column {quote(label)} is {reason}. {advice}")
        if not self.account.warnings:
            self.account.review_parts(parts, advice, may_drop=False)
        blank = np.isnan(list(parts.values()))
        if some := int(np.sum(blank.any(axis=0) & ~blank.all(axis=0))):
            self.account.notes.append(
                f"Took a blank part of a loss as 0 in {counted(some, 'row')}."
            )
        return np.where(blank.all(axis=0), np.nan, np.nansum(list(parts.values()), axis=0))

    def _leave_out_totals(self) -> None:
        """Rows that are called totals, and are the sum of their year's others or of all."""
        amounts, log = np.nan_to_num(self.amounts), self.log
        largest = np.argpartition(-amounts, min(_MOST_TOTALS, len(log) - 1))[:_MOST_TOTALS]
        texts = log.iloc[largest, [kind.kind == "O" for kind in log.dtypes]].to_numpy()
        called = largest[[any(mentions(text, TOTAL) for text in row) for row in texts]]
        if not called.size:
            return
        years, totals = pd.factorize(np.floor(in_years(log[self.dates[0]])))[0] + 1, amounts[called]
        amounts[called] = 0
        # A claim may be called a total loss, so try the sums with and without such rows.
        sums = np.bincount(years, amounts)
        whole = np.bincount(years[called], totals, len(sums)) + sums
        tried = [sums[years[called]], whole[years[called]] / 2, sums.sum(), whole.sum() / 2]
        rows = called[np.any([np.isclose(totals, each) for each in tried], axis=0)]
        rows = rows[np.bincount(years)[years[rows]] > 2]
        if rows.size:
            self.kept[rows] = False
            self.account.notes.append(
                f"Left out {counted(rows.size, 'row')} of totals, the first at "
                f"{cell_place(log, self.amount[0], int(rows.min()))}."
            )

    def _claim_keys(self) -> Iterator[list[Any]]:
        """Yield the sets of columns that may tell one claim from another, the likeliest first."""
        sample = self.sample()[0]
        taken = (*self.dates, *self.amount, *self.roles.values())
        labels = label_columns(sample, (c for c in sample.columns if c not in taken))
        # A claim may have a row for each cover.
        classes = [c for c in labels if 1 < sample[c].nunique() <= min(20, len(sample) / 3)]
        found = [each.label for each in self.identifiers()]
        for key in [[label] for label in found[:2]] or [self.dates]:
            yield key
            yield from ([*key, c] for c in classes[:8] if c not in key)

    def _keep_latest(self) -> None:
        """Of a claim's several valuations, keep the latest."""
        account, named = self.account, self.roles.get("valued")
        if named is None and not account.undecided:
            return
        sample, _, amounts = self.sample()
        if named is not None:
            refuse_missing(self.log, named, np.isnan(in_years(self.log[named])), "valuation date")
            if (key := self._key_of(named)) is None:
                return
            label = named
        else:
            candidates = [c for c in account.undecided if not mentions(c, _PAYMENT)]
            candidates = [
                c for c in candidates if sample[c].dtype.kind != "O" or holds_dates(sample[c])
            ]
            if not candidates:
                return
            # With no identifier, only dates that many rows share can be those of valuations.
            shared = [c for c in candidates if 4 * sample[c].nunique() < len(sample) > 20]
            shared = [c for c in shared if sample[c].nunique() < 500]
            for key in self._claim_keys():
                pool = [c for c in (shared if key[0] in self.dates else candidates) if c not in key]
                label = find_valuations(sample, key, pool, amounts, key[0] not in self.dates)
                if label is not None:
                    break
            else:
                return
        codes = numbered(self.log, key)
        if key[0] not in self.dates:
            own = label_codes(self.log[key[0]])
            others = numbered(self.log, key[1:])
            codes = np.where(own < 0, -1, own * (others.max() + 1) + others)
        times = np.nan_to_num(in_years(self.log[label]), nan=-np.inf)
        earlier = successive(codes, times)[0]
        self.kept[earlier] = False
        account.used += [label, self.roles.setdefault("claim", key[0])]
        done = (
            f"Kept the latest {quote(label)} of each {' and '.join(map(quote, key))}, and left "
            f"out {counted(len(earlier), 'earlier valuation')}."
        )
        if named is not None or mentions(label, VALUATION):
            account.notes.append(done)
        else:
            account.question(
                label,
                f"{done} Confirm that with {option('valued', label)}. If the rows are separate "
                "payments, give valued=False (--valued none).",
            )

    def _key_of(self, valued: Any) -> list[Any] | None:
        """The columns that identify a claim at each valuation; None if no claim comes twice."""
        if self.log[valued].nunique() == 1:
            return None
        for key in self._claim_keys():
            if not (again := self.log.duplicated([*key, valued])).any():
                return key
        if any(names_an_event(c) and self.log[c].is_unique for c in self.account.undecided):
            return None
        raise ValueError(
            f"{cell_place(self.log, valued, int(again.argmax()))}: no column tells this row's "
            "claim from another with the same valuation; add a column of claim numbers, or remove "
            "the row if it is a repeat"
        )

    def _fill_amounts(self, rule: str) -> None:
        missing = np.isnan(self.amounts) & self.kept
        if not missing.any():
            return
        if rule == "error":
            advice = (
                f", or give {option('missing_amount', 'zero')} if such events cost nothing, or "
                f"{option('missing_amount', 'drop')} to leave them out"
            )
            refuse_missing(self.log, self.amount[0], missing, "amount", advice)
        if (share := missing.sum() / self.kept.sum()) == 1:
            raise ValueError(f"no event has an amount in column {quote(self.amount[0])}")
        events = f"{counted(int(missing.sum()), 'event')} with no amount ({share:.1%} of all)"
        if rule == "zero":
            self.amounts[missing] = 0
            self.account.notes.append(f"Took as free of loss {events}.")
        else:
            self.kept &= ~missing
            self.account.warnings.append(
                f"Left out {events}. The sums are too low by whatever those cost."
            )

    def _fill_dates(self, rule: str) -> None:
        """Lend each undated row the dates of another, evenly through the log."""
        log = self.log
        undated = np.any([label_codes(log[label]) < 0 for label in self.dates], axis=0)
        if not undated.any():
            return
        if (donors := np.flatnonzero(self.kept & ~undated)).size == 0:
            raise ValueError(f"no event has a date in column {quote(self.dates[0])}")
        donors = donors[np.argsort(in_years(log[self.dates[0]].iloc[donors]), kind="stable")]
        # Steps of the golden ratio spread rows evenly, even if they are sorted by size.
        places = (0.5 + 0.6180339887 * np.arange(undated.sum())) % 1
        source = np.arange(len(log))
        source[undated] = donors[(places * len(donors)).astype(int)]
        self.log = log.copy()
        for label in log.columns:
            if label in self.dates or label == self.roles.get("reported"):
                self.log[label] = log[label].iloc[source].infer_objects().array
        if not (counts := undated & self.kept).any():
            return
        share = np.abs(self.amounts[counts]).sum() / np.abs(self.amounts[self.kept]).sum()
        events = f"{counted(int(counts.sum()), 'event')} with no date ({share:.1%} of the losses)"
        if rule == "drop":
            self.kept &= ~undated
            self.account.warnings.append(f"Left out {events}, so the risk is understated.")
        else:
            said = self.account.warnings if share > 0.1 else self.account.notes
            said.append(f"Spread {events} over the log's time, in step with the other events.")

    def _is_cell(self, label: Any) -> bool:
        """A claim's status is no cell, and neither is another label that follows the date."""
        if mentions(label, _NAMED_CELL):
            return True
        sample, times, _ = self.sample()
        if is_status(sample[label].dropna().unique()[:20]):
            return False
        codes = pd.factorize(sample[label])[0]
        share, chance = separation(codes, times)
        # A true cell may come or go over the years, so a column named as one needs more evidence.
        named = mentions(label, CELL) and not mentions(label, _STATUS)
        least, alarm = (0.45, CHANCE) if named else (0.15, 10 * CHANCE)
        if share < least or chance > alarm or codes.max() > 11:
            return True
        self.account.question(
            label,
            f"Column {quote(label)} follows the date, as a claim's status does, so it is not "
            f"taken for cells. If it marks claims that may yet grow, the figure is too low; if it "
            f"names cells, give {option('cell', label)}.",
        )
        return False

    def review(self, cells: list[Any]) -> bool:
        """Question the columns that could change what a row means.

        Returns whether some column gives versions of each event.
        """
        account = self.account
        account.used += cells
        sample, _, amounts = self.sample()
        account.warnings += currency_warnings(self.rows(), self.amount)
        if sample.empty:
            return False
        found = question_repeats(sample, self.dates, cells, account.undecided, amounts)
        if not found and self.guessed and cells and not mentions(cells[0], _NAMED_CELL):
            claims = [each.label for each in self.identifiers()[:1]]
            versions = find_versions(sample, self.dates + claims, cells, amounts)
            # The cells that one storm strikes are as alike as versions, but in no fixed order.
            if versions and versions.suspect and (versions.ordered or not mentions(cells[0], CELL)):
                lead = f"The cells are taken from {quote(cells[0])}, but each date comes"
                found = cells[0], f"{lead} {keep_one(versions)}."
        if found:
            account.question(*found)
        return bool(found)

    def question_parts(self, cells: list[Any]) -> None:
        """Warn where a claim has several rows in one cell."""
        sample, times, _ = self.sample()
        named = [c for c in label_columns(sample, self.account.undecided) if names_an_event(c)]
        # A code that only some rows have marks a catastrophe, whose claims are its parts.
        found = [e.label for e in self.identifiers() if e.same_day and np.mean(e.codes < 0) < 0.1]
        for label in dict.fromkeys([*found, *(c for c in named if not sample[c].is_unique)]):
            # An event of a catalogue comes in many simulated years, and now and then twice in one.
            simulated = bool((times < 1800).any())
            repeated = sample.duplicated([label, *cells, *(self.dates if simulated else ())])
            repeated &= event_codes(sample[label]) >= 0
            if repeated.mean() > (0.2 if simulated else 0):
                first = spell_value(sample[label][repeated].iloc[0])
                self.account.question(
                    label,
                    f"The same {quote(label)}, such as {first}, stands on several rows of one "
                    "cell. All count, which is right for parts of a loss. If they are new "
                    f"estimates of it, name their dates with {option('valued', 'NAME')}.",
                )
                return

    def sources(self, cells: list[Any]) -> str:
        """Say which columns gave the dates, the cells and the amounts."""
        named = f"cells from {listing(map(quote, cells))}, " if cells else ""
        return (
            f"dates from {' and '.join(map(quote, self.dates))}, {named}amounts from "
            f"{' plus '.join(map(quote, self.amount))}"
        )
