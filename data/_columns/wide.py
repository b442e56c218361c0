"""Turn a wide panel, with a column for each measure and period, into a long one."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.choice import measures, numeric_column
from lossbayes.data._columns.roles import Role
from lossbayes.data._numbers import normalise
from lossbayes.data._periods import first_period_column, is_period, parse_part
from lossbayes.data._wording import listing, quote

WEIGHT = names.vocabulary("weight weights wt volume volumes gewicht volumen poids")
_VOLUME = (names.EXPOSURE - {"deductible"}) | WEIGHT
_MEASURE = names.RATIO | names.LOSS | names.PERIOD | {"y", "t"}
_NUMBERED = r"(?i)((y|yr|year|period) ?)?\d\d?"
_EDGES = " ._-/:,()[]"
# A header's parts: a measure, and a period or a series.
_Parts = dict[Any, tuple[str, Any]]


class Long(NamedTuple):
    """A table with a row for each series and period, and a column for each of `measures`."""

    table: pd.DataFrame
    keys: list[Any]
    period: Any
    measures: list[str]
    note: str


def is_volume(label: Any) -> bool:
    """Tell whether a name is that of a premium, an exposure or a weight."""
    return names.mentions(label, _VOLUME) and not names.mentions(label, names.RATIO | names.LOSS)


def to_long(table: pd.DataFrame, named: Iterable[Any], by_series: bool) -> Long | None:
    """Return None if the table is long already, or if the user has `named` one of the wide columns.

    With `by_series`, columns such as 'motor ratio' and 'motor premium' are taken apart too.
    """
    named = [names.name_key(name) for name in named]
    if table.shape[1] < 4 or table.columns.has_duplicates:
        return None
    if isinstance(table.columns, pd.MultiIndex):
        joined = [" ".join(map(str, label)).strip() for label in table.columns]
        table = table.set_axis(joined, axis=1)
    parts = _by_period(table)
    dated = first_period_column(table.drop(columns=list(parts)))
    if dated is None and parts and _are_periods(table, parts):
        across = True
    elif dated is not None and by_series and (parts := _by_series(table, dated[0])):
        across = False
    else:
        return None
    if any(names.name_key(label) in named for label in parts):
        return None
    if not across:
        assert dated is not None
        long = _stacked(table, parts, [dated[0]], "series")
        return _described(long, ["series"], dated[0], parts, "series")
    rest = table.drop(columns=list(parts))
    found, reasons = measures(rest, "ratios")
    labels = [c for c in rest if names.name_key(c) in named or _is_label(rest, c, found, reasons)]
    period = "year" if all(_is_year(when) for _, when in parts.values()) else "period"
    period += " of column" * (period in (*labels, *(stem for stem, _ in parts.values())))
    if {stem for stem, _ in parts.values()} == {""}:
        return _from_items(table, parts, labels, period, named)
    if not (keys := _keys(rest, labels)):
        table, keys = table.assign(row=np.arange(1, len(table) + 1)), ["row"]
    long = _stacked(table, parts, list(dict.fromkeys([*keys, *labels])), period)
    return _described(long, keys, period, parts, "period", [c for c in rest if c not in labels])


def _cuts(label: Any) -> Iterator[tuple[str, str]]:
    """Each way to cut a header in two at a word or a number, in both orders."""
    text = normalise(str(label))
    edge = r"[\s._\-/:,()\[\]]+|(?<=[^\W\d_])(?=\d)|(?<=\d)(?=[^\W\d_])|(?<=[a-z])(?=[A-Z])"
    for cut in re.finditer(edge, text):
        first, second = text[: cut.start()].strip(_EDGES), text[cut.end() :].strip(_EDGES)
        if first and second:
            yield from ((first, second), (second, first))


def _is_when(text: str) -> bool:
    return bool(is_period(text) or parse_part(text) or re.fullmatch(_NUMBERED, text))


def _is_year(when: Any) -> bool:
    return when > 1800 if isinstance(when, int) else is_period(when)


def _by_period(table: pd.DataFrame) -> _Parts:
    """The columns whose headers hold a period or a number, if they make a grid."""
    parts: _Parts = {}
    for label in table.columns:
        text = normalise(str(label))
        options = [("", text)] if is_period(text) else [*_cuts(label)]
        options = [o for o in options if _is_when(o[1])]
        if options:
            # The longest is the whole period, as 2019 Q1 is.
            stem, when = max(options, key=lambda option: len(option[1]))
            parts[label] = stem, int(when) if when.isdecimal() else when
    stems = pd.Series([names.name_key(stem) for stem, _ in parts.values()], list(range(len(parts))))
    first: dict[str, str] = {}
    parts = {
        label: (first.setdefault(key, stem), when)
        for (label, (stem, when)), key in zip(parts.items(), stems, strict=True)
        if (stems == key).sum() > 1
    }
    if all(isinstance(when, int) and 0 < when < 100 for _, when in parts.values()):
        # pandas numbers repeated headers: ratio, ratio.1, ratio.2.
        bare = [stem for stem in first.values() if stem in table.columns]
        if len(bare) == len(first) and all(f"{stem}.1" in parts for stem in bare):
            parts = {stem: (stem, 0) for stem in bare} | parts
    if any(is_volume(stem) for stem, _ in parts.values()):
        parts = {label: (stem or "loss ratio", when) for label, (stem, when) in parts.items()}
    return parts if len(set(parts.values())) == len(parts) else {}


def _are_periods(table: pd.DataFrame, parts: _Parts) -> bool:
    """Tell 'ratio.1' beside 'weight.1' from 'line 1' beside 'line 2'."""
    stems = {stem for stem, _ in parts.values()}
    if "" in stems:
        return len(stems) == 1
    if all(_is_year(when) for _, when in parts.values()) or any(map(is_volume, stems)):
        return True
    rest = table.drop(columns=list(parts))
    has_names = any(rest[c].dtype.kind == "O" and rest[c].is_unique for c in rest)
    return has_names and (len(stems) > 1 or names.mentions(stems.pop(), _MEASURE))


def _by_series(table: pd.DataFrame, period: Any) -> _Parts:
    """The columns of those series that each have a volume and another measure."""
    cuts = {label: list(_cuts(label)) for label in table.columns if label != period}
    owners: dict[str, set[str]] = {}
    for stem, series in (cut for each in cuts.values() for cut in each):
        if is_volume(stem) and not is_volume(series):
            owners.setdefault(stem, set()).add(series)
    series_names = max(owners.values(), key=len, default=set())
    parts = {}
    for label, each in cuts.items():
        if own := [cut for cut in each if cut[1] in series_names]:
            parts[label] = max(own, key=lambda cut: len(cut[1]))
    measured = {series for stem, series in parts.values() if not is_volume(stem)}
    is_grid = len(measured) > 1 and len(set(parts.values())) == len(parts)
    # Columns that are left over may be series with no volume, which must not be lost.
    return parts if is_grid and len(parts) == len(cuts) and table[period].is_unique else {}


def _is_label(rest: pd.DataFrame, label: Any, found: dict[Any, Any], reasons: dict) -> bool:
    if label in found:
        return label == rest.columns[0] and not (found[label] % 1).any()
    return reasons[label] in (Role.TEXT, Role.IDENTIFIER, Role.CODE, Role.ROW_NUMBER)


def _keys(rest: pd.DataFrame, labels: list[Any]) -> list[Any]:
    """The first labels that tell the rows apart."""
    if alone := [label for label in labels if rest[label].is_unique and rest[label].notna().all()]:
        return alone[:1]
    for count in range(2, len(labels) + 1):
        if not rest.duplicated(labels[:count]).any():
            return labels[:count]
    if labels:
        again = rest[labels[0]][rest.duplicated(labels)].iloc[0]
        raise ValueError(
            f"the periods run across the table, so each row is a series, but {quote(again)} has "
            "more than one row; give each row a name of its own"
        )
    return []


def _stacked(table: pd.DataFrame, parts: _Parts, kept: list[Any], name: str) -> pd.DataFrame:
    blocks: dict[Any, dict[str, Any]] = {}
    for label, (stem, place) in parts.items():
        blocks.setdefault(place, {})[stem] = numeric_column(table, label)
    kept = [c for c in kept if all(c != stem for stem, _ in parts.values())]
    rest = table[kept].reset_index(drop=True)
    frames = [rest.assign(**{name: place}, **columns) for place, columns in blocks.items()]
    long = pd.concat(frames, ignore_index=True)
    long.attrs = {key: table.attrs[key] for key in ("notes", "warnings") if key in table.attrs}
    return long


def _from_items(
    table: pd.DataFrame, parts: _Parts, labels: list[Any], period: str, named: list[str]
) -> Long | None:
    """Bare periods across the top, where a column says what each row holds or gives a volume."""
    items = [c for c in labels if 1 < table[c].nunique() <= min(len(table) / 2, 10)]
    items = [c for c in items if 0 < sum(map(is_volume, table[c].unique())) < table[c].nunique()]
    parts = {label: ("loss ratio", when) for label, (_, when) in parts.items()}
    if not items:
        # Rows of ratios alone need no other form.
        if not any(is_volume(c) and names.name_key(c) in named for c in labels):
            return None
        keys = _keys(table, [c for c in labels if not is_volume(c)])
        return _described(_stacked(table, parts, labels, period), keys, period, parts, "period")
    labels = [label for label in labels if label != items[0]]
    # Merged cells name a series on its first row alone.
    table = table.assign(**{str(label): table[label].ffill() for label in labels})
    _keys(table, [*labels, items[0]])
    long = _stacked(table, parts, [*labels, items[0]], period)
    wide = long.set_index([*labels, period, items[0]])["loss ratio"].unstack(sort=False)
    wide = wide.rename(columns=str).rename_axis(columns=None)
    found, wide = list(wide.columns), wide.reset_index()
    wide.attrs = long.attrs
    note = f"The periods run across the table, and {quote(items[0])} says what each row holds."
    return Long(wide, _keys(wide.drop_duplicates(labels), labels), period, found, note)


def _described(
    long: pd.DataFrame, keys: list[Any], period: Any, parts: _Parts, what: str, rest: Any = ()
) -> Long:
    stems = list(dict.fromkeys(stem for stem, _ in parts.values()))
    places = list(dict.fromkeys(place for _, place in parts.values()))
    note = (
        f"The table is wide, with columns of {listing(map(quote, stems))} for each {what} "
        f"({listing(places, 3)})."
    )
    note += f" Left out {listing(map(quote, rest))}." if len(rest) else ""
    return Long(long, keys, period, stems, note)
