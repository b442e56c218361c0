"""The account of a table: each column is used, left out for a reason, or questioned.

Every model's reader keeps one. A reader marks the columns that it uses, and `review` holds the
others against them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.choice import ColumnChoice, holds
from lossbayes.data._columns.evidence import (
    currency_warnings,
    find_versions,
    keep_one,
    label_columns,
)
from lossbayes.data._columns.relations import (
    CHANCE,
    FEWEST_ROWS,
    are_revisions,
    find_bound,
    is_term,
    may_be_serial,
    numbered,
    seldom_above,
    successive,
)
from lossbayes.data._columns.rows import where_option
from lossbayes.data._events.dates import holds_dates, in_years, parts_of_year
from lossbayes.data._names import mentions, vocabulary, words
from lossbayes.data._wording import option, quote
from lossbayes.numerics._types import Floats

MOST_ROWS = 20_000
_MOST_PAIRS = 5000
VALUATION = vocabulary(
    "valued valuation evaluation evaluated eval as asof asat snapshot development dev lag age "
    "maturity stichtag stand arrêté 評価日 基準日"
)
# In each pair, the first amount is a part of the second, as paid is of incurred.
_PART_OF = (
    (vocabulary("paid outstanding reserve reserves"), vocabulary("incurred reported ultimate")),
    (vocabulary("incurred reported"), vocabulary("ultimate")),
    (vocabulary("net ceded recovered recovery recoveries"), vocabulary("gross")),
)


class Account:
    """What became of each column of a table, and the notes and warnings that say so."""

    def __init__(self, table: pd.DataFrame, used: Iterable[Any] = ()) -> None:
        self.table, self.used = table, list(used)
        self.left_out: dict[Any, str] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []

    @property
    def undecided(self) -> list[Any]:
        """The columns that are not yet accounted for."""
        return [c for c in self.table.columns if c not in self.used and c not in self.left_out]

    def leave_out(self, label: Any, reason: str) -> None:
        """Record why a column has no part in the figure."""
        self.used = [each for each in self.used if each != label]
        self.left_out[label] = reason

    def question(self, label: Any, warning: str) -> None:
        """Record that a column, used or not, puts the figure in doubt."""
        self.warnings.append(warning)
        if label not in self.used:
            self.left_out.setdefault(label, "see the warning")

    def describe_unused(self) -> list[str]:
        """Return a sentence on the columns not used, if there are any."""
        reasons = {c: holds(self.table, c) for c in self.undecided} | self.left_out
        reasons = {c: reasons[c] for c in self.table.columns if c in reasons and c not in self.used}
        return ColumnChoice(self.used, reasons).describe()[1:]

    def review(
        self,
        amounts: Mapping[Any, Floats],
        periods: Sequence[Any],
        money: Sequence[Any],
        guessed: Sequence[Any] = (),
    ) -> list[str]:
        """Question a table with a row for each period, or for each period and series.

        `money` holds the columns that must be in one currency, and `guessed` those that were
        taken to name series. Returns all the warnings.
        """
        self.warnings += currency_warnings(self.table, money)
        if not periods or not amounts:
            return self.warnings
        rows = self.table.iloc[:MOST_ROWS]
        total = np.nansum([values[:MOST_ROWS] for values in amounts.values()], axis=0)
        named = [c for c in self.used if c not in (*amounts, *periods, *money, *guessed)]
        keys = [*periods, *label_columns(rows, named)]
        others = [c for c in rows.columns if c in guessed or c not in self.used]
        # A second date that differs in every row would hide that the first repeats for each series.
        for label in periods[1:] if not guessed and len(keys) == len(periods) else ():
            for series in label_columns(rows, others) if rows[label].is_unique else ():
                once = not rows.duplicated([periods[0], series]).any()
                if (
                    once
                    and 2 * rows[series].nunique() <= len(rows)
                    and not parts_of_year(series, rows[series])
                ):
                    self.question(
                        label,
                        f"The rows are one series in the order of {quote(label)}, though each "
                        f"{quote(periods[0])} comes once for each {quote(series)}. If those are "
                        f"separate series, give {option('by', series)}.",
                    )
        lead = "Every row is fitted, though each period comes"
        for label in others:
            rest = [*keys, *(c for c in guessed if c != label)]
            if find_valuations(rows, rest, [label], total) is not None:
                last = where_option(label, rows[label].iloc[np.nanargmax(in_years(rows[label]))])
                self.question(
                    label,
                    f"{lead} again for each {quote(label)}, like a new estimate of one figure. "
                    f"Keep one row of each, as with {last}.",
                )
                return self.warnings
        for label in label_columns(rows, others):
            rest = [*keys, *(c for c in guessed if c != label)]
            versions = find_versions(rows, rest, [label], total)
            # Series may move together as closely as versions do, but they also cross.
            if versions and versions.suspect and (label not in guessed or versions.ordered):
                self.question(label, f"{lead} {keep_one(versions)}.")
                break
        return self.warnings

    def review_parts(self, columns: Mapping[Any, Floats], advice: str, may_drop: bool) -> None:
        """Question columns that all count as losses, where one seems to hold another or is no loss.

        With `may_drop`, one that is surely part of another is left out.
        """
        if len(self.table) < FEWEST_ROWS:
            return
        values = {label: column[:MOST_ROWS] for label, column in columns.items()}
        terms = {c: "a few round amounts, like limits" for c in values if is_term(values[c])}
        # Where all amounts are rounded, a small cell has few values too.
        if not any((np.nan_to_num(v) % 100).any() for c, v in values.items() if c not in terms):
            terms = {}
        terms |= {c: "what may be serial numbers" for c in values if may_be_serial(values[c])}
        for label, kind in terms.items() if len(terms) < len(values) else ():
            self.question(label, f"Column {quote(label)} is fitted, but holds {kind}. {advice}")
        settled = set(terms)
        if len(values) > 2 and not terms and (found := _beside_total(values)):
            self.question(found[0], f"Column {quote(found[0])} is fitted, but {found[1]}. {advice}")
            settled.add(found[0])
        # Among many columns, some pairs would pass a lax test by chance.
        alarm = 0.01 / len(values) ** 2
        pairs = [(c, whole) for whole, under in seldom_above(values).items() for c in under]
        for part, whole in pairs[:_MOST_PAIRS]:
            if part in settled or whole in settled:
                continue
            bound = find_bound(values[part], values[whole])
            if bound is None:
                continue
            named = is_named_part(part, whole)
            close = bound.near or (bound.presses and (bound.ties > 2 or len(values) < 7))
            if not (named or (close and bound.chance < alarm)):
                continue
            settled.add(part)
            # Separate losses are seldom equal, but a paid loss is the incurred one once settled.
            tied = 0.1 < bound.ties / np.count_nonzero(values[part] > 0) < 1 and bound.ties > 2
            outcome = "Both are fitted, so a loss counts twice if one includes the other"
            if may_drop and (named or tied):
                self.leave_out(part, f"a part of {whole}")
                outcome = "It is left out, so as not to count a loss twice"
            self.question(
                part,
                f"Column {quote(part)} keeps within {quote(whole)}, as a part of it would. "
                f"{outcome}. {advice}",
            )


def _beside_total(columns: Mapping[Any, Floats]) -> tuple[Any, str] | None:
    """Compare the largest column with the total of the others, and say what it looks like."""
    label = max(columns, key=lambda each: np.nansum(columns[each]))
    own = columns[label]
    total = np.nansum([values for each, values in columns.items() if each != label], axis=0)
    for bound in (find_bound(own, total), find_bound(total, own)):
        if (
            bound
            and bound.close
            and bound.chance < CHANCE
            and 0.5 < np.nansum(own) / total.sum() < 2
        ):
            return label, "keeps close to the total of the others, as another measure of it would"
    steady = np.nanstd(own) * total.mean() < min(0.6 * total.mean(), total.std()) * np.nanmean(own)
    if steady and np.nanmin(own) > 10 * total.max() and total.std() > 0.3 * total.mean():
        return label, "is steady and dwarfs the others, as a premium or a sum insured would"
    return None


def is_named_part(part: Any, whole: Any) -> bool:
    """Tell 'fire paid' beside 'fire incurred' from 'fire paid' beside 'flood incurred'."""
    own, other = set(words(part)), set(words(whole))
    plain = names.LOSS | names.TOTAL | vocabulary("to date case")
    return any(
        own & lower and other & upper and not own & upper and (own ^ other) <= lower | upper | plain
        for lower, upper in _PART_OF
    )


def find_valuations(
    table: pd.DataFrame,
    keys: Sequence[Any],
    candidates: Iterable[Any],
    amounts: Floats,
    are_claims: bool = False,
) -> Any:
    """Find the column that dates new estimates of the amount of rows with the same `keys`.

    `are_claims` says that the keys are known to identify one loss.
    """
    codes = numbered(table, list(keys))
    if codes.max(initial=0) + 1 == len(table):
        return None
    for label in candidates:
        column, named = table[label], mentions(label, VALUATION)
        numbers = column.dtype.kind in "iuf" and (named or names.ends_in(label, names.YEAR))
        if not (numbers or holds_dates(column)):
            continue
        times = in_years(column)
        before, after = successive(codes, times)
        # The days or months of a year are not valuations of it: no other year has them.
        shared = len(np.unique(times)) < 0.8 * len(times)
        if (times[after] > times[before]).mean() < 0.95 or not (shared or are_claims):
            continue
        # Payments stop, but a loss run lists a claim again at each valuation up to the last.
        lasting = np.sum(times == np.nanmax(times)) > 0.9 * (codes.max() + 1) > FEWEST_ROWS
        both = (amounts[before] > 0) & (amounts[after] > 0)
        steps = np.log(amounts[after][both] / amounts[before][both]) if both.any() else np.zeros(1)
        # Amounts that nearly always fall are each period's payments, whatever the column's name.
        if len(steps) > FEWEST_ROWS and np.mean(steps < -0.1) > 0.7:
            continue
        proved = named and np.median(np.abs(steps)) < 0.5 if numbers else named or lasting
        if (are_claims and proved) or are_revisions(amounts[before], amounts[after]):
            return label
    return None
