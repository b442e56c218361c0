"""What the values of a table say against a guess, and the warnings that follow.

One rule serves every command. A column is chosen in silence only if the values leave no other
reading. An unused column that could change the meaning of the used ones gives a warning.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.relations import CHANCE, find_bound
from lossbayes.data._columns.rows import spell_value, where_option
from lossbayes.data._names import ends_in, mentions, vocabulary, words
from lossbayes.data._numbers import CURRENCY, currency_name, is_missing, normalise
from lossbayes.data._tables import spread_sample
from lossbayes.data._wording import listing, quote
from lossbayes.numerics._types import Floats

# Codes of ISO 4217, less those that are also common words or abbreviations.
_CODES = vocabulary(
    "aed ars aud bdt bgn bhd brl cad chf clp cny cop czk dkk dzd egp eur gbp ghs hkd hrk huf idr "
    "ils inr isk jod jpy kes krw kwd kzt lkr mxn myr ngn nok nzd omr php pkr pln qar rmb ron rsd "
    "rub sar sek sgd thb tnd twd uah usd vnd xaf xof zar"
)
_UNITS = _CODES | vocabulary(
    "euro euros dollar dollars yen pound pounds sterling franc francs yuan "
    "thousand thousands million millions billion billions 千円 万円 百万円 億円"
)
_CURRENCY_NAMES = vocabulary("currency ccy cur curr währung devise moneda valuta 通貨")
_SCALE_NAMES = vocabulary("unit units scale multiplier 単位")
_SPREAD = re.compile(r"\b(sd|std|stdev|stddev[ic]?|sdev[ic]?|deviation|cv|variance)\b|標準偏差")
_EVENTS = vocabulary("event claim incident loss case occurrence accident cat catastrophe")
_VERSION_NAMES = vocabulary("sample basis version scenario run view curve perspective quantile")


def spaced(header: Hashable) -> str:
    """Reduce a header to lower-case words and spaces: 'SDLoss (%)' is 'sd loss percent'."""
    text = normalise(str(header)).replace("%", " percent ")
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return re.sub(r"[\W_]+", " ", text).casefold()


def is_score(values: Floats) -> bool:
    """Tell whether values are grades, such as 1 to 5: a few small whole numbers that recur."""
    values = values[np.isfinite(values)]
    if len(values) < 4 or values.min() < 0 or values.max() > 10 or (values % 1).any():
        return False
    return 1 < len(np.unique(values)) < len(values)


def looks_like_money(values: Floats) -> bool:
    """Tell whether values could be losses: large, or as uneven as losses are."""
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if len(positive) <= 4 * np.count_nonzero(values < 0) or positive.max() <= 1 or is_score(values):
        return False
    if positive.min() >= 1900 and positive.max() <= 2100:
        return False
    return bool(positive.mean() > 500 or positive.std() > 0.6 * positive.mean())


def amount_warnings(
    chosen: Any, values: Floats, others: Mapping[Any, Floats], advice: str
) -> list[str]:
    """Warn where only its name sets the column of amounts apart from `others`, or it is a score."""
    size = _typical(values)
    rivals = [
        label
        for label, other in others.items()
        if not is_spread(label)
        and looks_like_money(other)
        and (_typical(other) > size / 1000 or _named_currency(label))
    ]
    if rivals:
        return [
            f"The losses are taken from {quote(chosen)} for its name alone; by their values they "
            f"could be in {listing(map(quote, rivals), 4)}. Confirm or change it with {advice}."
        ]
    return score_warnings({chosen: values})


def score_warnings(columns: Mapping[Any, Floats]) -> list[str]:
    """Warn of columns of losses that hold only a few grades."""
    scores = [label for label, v in columns.items() if len(v) >= 20 and is_score(v) and v.min() > 0]
    if not scores:
        return []
    return [
        f"The values of {listing(map(quote, scores), 4)} are all whole numbers from 1 to 10, like "
        "scores, but are taken as amounts of money."
    ]


def _typical(values: Floats) -> float:
    positive = values[np.isfinite(values) & (values > 0)]
    return float(np.median(positive[:10_000])) if positive.size else 0.0


def is_spread(label: Hashable) -> bool:
    """Tell whether a header names a standard deviation or the like."""
    return bool(_SPREAD.search(spaced(label)))


def unused_spreads(table: pd.DataFrame, unused: Iterable[Any]) -> list[Any]:
    """Return the unused columns that give the spread of a loss, unless it is 0 throughout."""
    return [c for c in unused if is_spread(c) and (table[c].dropna() != 0).any()]


def currency_warnings(table: pd.DataFrame, amounts: Sequence[Any]) -> list[str]:
    """Warn if the amounts are in several currencies or units, by column or by row."""
    stated = table.attrs.get("currencies", {})
    by_column = {label: stated.get(label) or _named_currency(label) for label in amounts}
    if len(set(filter(None, by_column.values()))) > 1:
        each = listing((f"{quote(c)} in {unit}" for c, unit in by_column.items() if unit), 4)
        return [f"The losses are in several currencies ({each}), and are added as they stand."]
    if all(by_column.values()):
        return []  # as in loss_eur beside the currency in which the loss arose
    for label, column in table.items():
        if label not in amounts and len(units := _units(label, column)) > 1:
            return [
                f"Column {quote(label)} holds several currencies or units ({listing(units, 5)}), "
                "but the amounts are taken as they stand. Convert them if they are not in one, "
                f"or keep one with {where_option(label, units[0])}."
            ]
    return []


def _named_currency(label: Hashable) -> str:
    text = normalise(str(label))
    found = [word for word in spaced(text).split() if word in _CODES or word[1:] in _CODES]
    signs = [word[-3:].upper() for word in found] or re.findall("[$€£¥₹₩円]", text)
    return currency_name(signs[0]) if signs else ""


def _units(label: Hashable, column: pd.Series) -> list[Any]:
    """Return the distinct values of a column of currencies or units; none for another column."""
    named = mentions(label, _CURRENCY_NAMES)
    sample = spread_sample(column).dropna()
    if (column.dtype.kind != "O" and not named) or sample.nunique() > 60:
        return []
    if column.dtype.kind == "f" and (sample % 1).any():
        return []  # an exchange rate
    # One stray currency matters, but the whole column is searched only if a sample has some.
    if not named and len(sample) and len(column) > 2000 and not _units_in(label, sample, named):
        return []
    return _units_in(label, column, named)


def _units_in(label: Hashable, column: pd.Series, named: bool) -> list[Any]:
    values = {
        currency_name(normalise(str(value)).upper()): value
        for value in column.dropna().unique()
        if not is_missing(str(value))
    }
    known = sum(
        bool(re.fullmatch(CURRENCY, text))
        or (not _UNITS.isdisjoint(spaced(text).split()[:2]) and len(text) < 16)
        for text in values
    )
    is_units = 2 * known > len(values) or (
        named and ends_in(label, _CURRENCY_NAMES | names.IDENTIFIER)
    )
    scales = mentions(label, _SCALE_NAMES) and names.UNIT.issuperset(map(str.casefold, values))
    return list(values.values()) if is_units or scales else []


def names_an_event(label: Hashable) -> bool:
    """Recognise the header of an event's own identifier: 'EventId', 'claim no' or just 'id'."""
    found = words(label)
    if re.fullmatch(
        rf"({'|'.join(_EVENTS)})(id|no|nr|num|number|ref|reference|code)", "".join(found)
    ):
        return True
    return found in (["id"], ["ref"], ["reference"])


def label_columns(table: pd.DataFrame, labels: Iterable[Any]) -> list[Any]:
    """Return those of some columns that could name things: text or whole numbers, with no gaps."""
    return [
        label
        for label in labels
        if table[label].notna().all()
        and (
            table[label].dtype.kind in "Oiub"
            or (table[label].dtype.kind == "f" and not (table[label] % 1).any())
        )
    ]


class Versions(NamedTuple):
    """A column, such as a basis or a sample number, that repeats each thing once for each value."""

    label: Any
    values: list[Any]
    summary: Any | None  # a value whose rows are the sum or the mean of the others
    alike: bool  # one thing's amounts are close, or one presses against another from below
    ordered: bool  # one value's amounts are never above another's

    @property
    def suspect(self) -> bool:
        """Whether they look like estimates of one loss, and not like parts of it."""
        return self.summary is not None or self.alike or mentions(self.label, _VERSION_NAMES)


def find_versions(
    table: pd.DataFrame, keys: Sequence[Any], candidates: Iterable[Any], amounts: Floats
) -> Versions | None:
    """Find the column that tells apart rows with the same `keys`, if most rows repeat so."""
    groups = table.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    count = groups.max() + 1
    if count < 2 or len(table) < 1.5 * count:
        return None
    for label in candidates:
        codes, values = pd.factorize(table[label])
        if not 1 < len(values) <= len(table) / count / 0.7:
            continue
        if len(np.unique(groups * len(values) + codes)) < len(table):
            continue
        grid = np.full((count, len(values)), np.nan)
        grid[groups, codes] = amounts
        grid = grid[(grid > 0).all(axis=1)]
        summary, alike, ordered = None, False, False
        if len(grid) > 1:
            logs = np.log(grid)
            alike = bool(logs.var(axis=1).mean() < 0.15 * logs.var())
            ranked = grid[:, np.argsort(logs.mean(axis=0))]
            ordered = bool((np.diff(ranked) >= 0).all())
            bound = find_bound(ranked[:, -2], ranked[:, -1]) if len(values) < 4 else None
            alike |= bool(bound and bound.close and bound.chance < CHANCE)
            rest = grid.sum(axis=1, keepdims=True) - grid
            for others in (rest, rest / (len(values) - 1)):
                equal = np.isclose(grid, others, rtol=2e-3).all(axis=0)
                if len(values) > 2 and equal.sum() == 1:
                    summary = values[equal.argmax()]
        return Versions(label, values.tolist(), summary, alike, ordered)
    return None


def keep_one(versions: Versions) -> str:
    """Say what a column of versions holds, and how to keep only one version."""
    values = listing(map(spell_value, versions.values), 5)
    kept = versions.values[0] if versions.summary is None else versions.summary
    kept = kept.item() if isinstance(kept, np.generic) else kept
    return (
        f"once for each {quote(versions.label)} ({values}). If those are versions of one loss and "
        f"not parts of it, keep one, as with {where_option(versions.label, kept)}"
    )
