"""Evidence that a numeric column is not a loss cell. Name and values must agree on it."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.relations import (
    FEWEST_ROWS,
    find_bound,
    is_serial,
    is_term,
    likely_parts,
)
from lossbayes.data._dates import date_of_number
from lossbayes.data._names import ends_in, mentions, vocabulary, words
from lossbayes.data._wording import listing
from lossbayes.numerics._types import Floats

_RECORDS = vocabulary(
    "policy policyid policyno policynum claimid claimno eventid grcode row obs observation rowid"
)
_CODES = vocabulary("cell line segment class type category region company")
_COUNTED = vocabulary("n events deaths fatalities policies")
_COUNT_OF = vocabulary("n num nb no number count cnt")
_OTHER_RATIOS = vocabulary("expense combined commission retention solvency")
_MIN_RUN = 5  # fewer values than this can form a pattern by chance


class Role(StrEnum):
    """What a column that is left out holds. Code tests the member; a reader sees its words."""

    EMPTY = "empty"
    TEXT = "text"
    BOOLEAN = "true or false"
    DATES = "dates"
    YEAR = "a year"
    PERIOD = "a period"
    IDENTIFIER = "an identifier"
    CODE = "a code"
    ROW_NUMBER = "a row number"
    COUNT = "a count"
    EXPOSURE = "a premium or exposure"
    FLAG = "0 or 1"
    LIMIT = "a limit"
    NAMED_TOTAL = "a total"


def not_a_measure(label: Hashable, values: Floats, labels: list[Any]) -> Role | None:
    """Say why a numeric column is a period, an identifier or a count, if it is."""
    finite, found = np.isfinite(values), words(label)
    values = values if finite.all() else values[finite]
    if not values.size:
        return None
    if names.names_a_date(label) and len(found) == 1:
        return Role.DATES
    if (values[:100] % 1).any() or (values != np.floor(values)).any():
        return None
    years = bool(((values >= 1800) & (values <= 2200)).all())
    money = mentions(label, names.LOSS)
    if reason := _period(label, values, years):
        return reason
    if len(found) > 1 and found[0] in _COUNT_OF and (found[0] != "no" or found[1] == "of"):
        return Role.COUNT
    if ends_in(label, names.COUNT) or (len(found) == 1 and found[0] in _COUNTED):
        return Role.COUNT
    if _is_place(label, labels) and not (label == labels[0] and (np.diff(values) > 0).all()):
        return None
    # Identifiers are not 0 again and again, as losses from malicious code may be.
    if ends_in(label, names.IDENTIFIER) and (len(found) == 1 or (values == 0).sum() < 2):
        return Role.IDENTIFIER
    if "".join(found) in _RECORDS:
        return Role.IDENTIFIER
    if ends_in(label, _CODES) and not money and 2 * len(pd.unique(values)) <= len(values):
        return Role.CODE if len(found) == 1 or values.max() < 100 else None
    if not money and (reason := _period_by_values(values)):
        return reason
    steps = set(pd.unique(np.diff(values))[:3])
    if len(values) >= _MIN_RUN and not money and steps in ({1}, {-1}):
        if years:
            return Role.YEAR
        if label == labels[0] and values[0] in (0, 1) and steps == {1}:
            return Role.ROW_NUMBER
    if found[:1] == ["unnamed"] and steps == {1}:
        return Role.ROW_NUMBER
    plain = not (money or years or mentions(label, names.EXPOSURE))
    return Role.IDENTIFIER if plain and is_serial(values) else None


def _period_by_values(values: Floats) -> Role | None:
    """Recognise years or dates under any name: they follow on at the calendar's own steps."""
    if values.min() < 1800 or len(distinct := np.unique(values[:5000])) < _MIN_RUN:
        return None
    if values.max() <= 2200:
        recur = 2 * len(distinct) <= len(values[:5000])
        return Role.YEAR if recur and (np.diff(distinct) == 1).mean() > 0.8 else None
    stamps = distinct * 100 + 1 if 180_000 < distinct[0] < 220_000 else distinct
    dates = [date_of_number(stamp) for stamp in stamps[:200]]
    if None in dates:
        return None
    steps = np.diff(np.array(dates, "M8[D]")).astype(int)
    # Eight digits are rarely a date by chance; a spreadsheet's day numbers need a steady step.
    steady = any((np.abs(steps - days) <= days // 14).all() for days in (1, 7, 30, 91, 365))
    return Role.DATES if steady or (stamps[0] > 1e6 and len(set(stamps % 100)) > 2) else None


def _is_place(label: Hashable, labels: list[Any]) -> bool:
    """Beside TX, ID is Idaho; beside loss_se, loss_no is Norway's."""
    name = str(label)
    place = re.compile(re.escape(name[:-2]) + ("[A-Z]{2}" if name[-2:].isupper() else "[a-z]{2}"))
    others = [str(other) for other in labels if other != label and place.fullmatch(str(other))]
    return bool(place.fullmatch(name)) and any(
        not ends_in(other, names.PERIOD | names.IDENTIFIER | names.RATIO) for other in others
    )


def _period(label: Hashable, values: Floats, years: bool) -> Role | None:
    found = words(label)
    stamps = any(((values > 1800 * k) & (values < 2200 * k)).all() for k in (10, 100, 10_000))
    if names.names_a_date(label) and (stamps or years or (values > 10_000).all()):
        return Role.DATES
    if not {"per", "by", "this", "last", "prior"}.isdisjoint(found):
        return None
    if years and (ends_in(label, names.YEAR) or found[:2] == ["year", "of"]):
        return Role.YEAR
    if years and len(found) == 1 and found[0].endswith(("year", "jahr", "年")):
        return Role.YEAR
    if ends_in(label, names.PERIOD | {"lag"}):
        small = not mentions(label, names.LOSS) and 0 <= values.min() <= values.max() <= 400
        if len(found) == 1 or small or stamps or years:
            return Role.PERIOD
    return None


def other_measures(labels: list[Any], kind: str) -> dict[Any, str]:
    """Return the columns whose names say that they measure something else."""
    ratios = [label for label in labels if mentions(label, names.RATIO)]
    left_out: dict[Any, str] = {
        label: Role.EXPOSURE
        for label in labels
        if label not in ratios
        and not mentions(label, names.LOSS)
        and (ends_in(label, names.EXPOSURE) or _is_qualified_premium(words(label)))
    }
    rest = [label for label in labels if label not in ratios and label not in left_out]
    if kind == "losses":
        return left_out | dict.fromkeys(ratios if rest else (), "a ratio")
    others = [label for label in ratios if mentions(label, _OTHER_RATIOS)]
    if len(others) < len(ratios):
        left_out |= dict.fromkeys(rest, "not named as a ratio")
        left_out |= dict.fromkeys(others, "not a loss ratio")
    elif ratios:
        amounts = [label for label in rest if mentions(label, names.LOSS)]
        left_out |= dict.fromkeys(amounts, "not named as a ratio")
    return left_out


def _is_qualified_premium(found: list[str]) -> bool:
    qualifiers = {"earned", "written", "net", "gross", "ceded", "direct"}
    return found == ["sum", "insured"] or (
        not names.EXPOSURE.isdisjoint(found) and not qualifiers.isdisjoint(found)
    )


def terms_among(columns: dict[Any, Floats]) -> dict[Any, str]:
    """Return the columns that are flags or limits, beside others that vary as amounts do."""
    heads = {label: values[:20_000] for label, values in columns.items()}
    varied = {
        label: values
        for label, values in heads.items()
        if len(np.unique(values[:200])) > min(len(values), 200) / 3 >= FEWEST_ROWS / 3
    }
    found: dict[Any, str] = {}
    for label, values in heads.items() if varied else ():
        named = mentions(label, names.LIMIT)
        if label not in varied and set(np.unique(values[np.isfinite(values)])) == {0, 1}:
            if not mentions(label, names.LOSS) and all(np.nanmax(v) != 1 for v in varied.values()):
                found[label] = Role.FLAG
        elif named or is_term(values):
            # No loss exceeds a limit. Unless the column is named as one, some losses must equal it.
            bounds = (find_bound(other, values) for c, other in varied.items() if c != label)
            if any(bound and (named or bound.ties > 1) for bound in bounds):
                found[label] = Role.LIMIT
    return found


def totals_among(columns: dict[Any, Floats]) -> dict[Any, str]:
    """Return the columns that add up others, or are named 'total' and nothing more."""
    totals: dict[Any, str] = {}
    named = [label for label in columns if mentions(label, names.TOTAL)]
    # Subtotals go first, so that a grand total is compared with the cells alone.
    for label in sorted(named, key=lambda label: np.nansum(np.abs(columns[label]))):
        rest = [other for other in columns if other not in totals]
        for parts in _possible_parts(rest, label):
            if _adds_up(columns[label], [columns[part] for part in parts], 0.01):
                totals[label] = f"the total of {listing(parts, 4)}"
                break
        else:
            if set(words(label)) <= names.TOTAL | {"grand", "row"} and len(rest) > 1:
                totals[label] = Role.NAMED_TOTAL
    rest = [label for label in columns if label not in totals]
    if len(rest) < 3 or len(columns[rest[0]]) < _MIN_RUN:
        return totals
    likely = likely_parts({label: columns[label] for label in rest})
    ordered = sorted(rest, key=lambda label: np.nansum(columns[label]))
    for label in ordered:
        others = [other for other in rest if other != label and other not in totals]
        own = [other for other in likely.get(label, ()) if other not in totals]
        for parts in (own, others) if label == ordered[-1] else (own,):
            if _adds_up(columns[label], [columns[part] for part in parts], 1e-4):
                totals[label] = f"the total of {listing(parts, 4)}"
                break
    kept = {label: columns[label] for label in rest if label not in totals}
    return totals | (_derived(kept) if len(columns[rest[0]]) >= FEWEST_ROWS else {})


def _derived(columns: dict[Any, Floats]) -> dict[Any, str]:
    """Find a column that is the mean of the others, or a running total of one or of all."""
    heads = {label: np.nan_to_num(values[:500]) for label, values in columns.items()}
    total, found = np.sum(list(heads.values()), axis=0), {}
    for label, values in heads.items():
        others = total - values
        if len(heads) > 3 and np.allclose(values * (len(heads) - 1), others, 1e-3) and values.std():
            found[label] = "the mean of the others"
        elif np.mean((steps := np.diff(values)) > 0) > 0.7:
            # A total for the year to date starts again now and then.
            parts = (others, *(v for c, v in heads.items() if c != label))
            if any(np.isclose(steps, part[1:], 1e-3).mean() > 0.7 for part in parts if part.std()):
                found[label] = "a running total"
    return found if len(found) < len(heads) / 2 else {}


def _possible_parts(labels: list[Any], total: Hashable) -> Iterator[list[Any]]:
    """Yield all other columns, then each run of columns that touches the total."""
    at = labels.index(total)
    yield labels[:at] + labels[at + 1 :]
    yield from (labels[start:at] for start in range(max(at - 50, 0), at - 1))
    yield from (labels[at + 1 : end] for end in range(at + 3, min(at + 50, len(labels)) + 1))


def _adds_up(total: Floats, parts: list[Floats], tolerance: float) -> bool:
    """Tell whether a column is the sum of at least two others, but for rounding."""
    known = np.isfinite(total)
    if len(parts) < 2 or not total[known].any():
        return False
    total = total[known]
    addends = np.nan_to_num(np.column_stack(parts)[known], posinf=0, neginf=0)
    places = next((k for k in range(9) if (np.round(total, k) == total).all()), 9)
    rounding = 0.5 * (len(parts) + 1) * 10.0**-places
    slack = np.minimum(rounding, tolerance * np.abs(total).mean()) + 1e-6 * np.abs(total)
    matter = (np.abs(addends) > slack[:, None]).any(axis=0)
    return bool(matter.sum() >= 2 and (np.abs(total - addends.sum(axis=1)) <= slack).all())
