"""Exceedance curves in a table: which curve it holds, and what its return periods count."""

from __future__ import annotations

import re
from itertools import combinations
from typing import Any

import pandas as pd

from lossbayes.data._columns.evidence import label_columns, spaced
from lossbayes.data._columns.oasis import CURVE_CODES, CURVES, FULL_UNCERTAINTY, ord_columns
from lossbayes.data._columns.rows import spell_value, where_option
from lossbayes.data._wording import counted, listing, quote

# In order of precedence, since a mean beyond a point is also of one of the two curves.
_KINDS = {
    "tvar": r"\b(t ?va ?r|tce|cte|c ?va ?r|expected shortfall|tail (value|mean|conditional))\b",
    "occurrence": r"\b(oep|occ|occurrence|(annual|yearly) max(imum)?)\b",
    "aggregate": r"\b(aep|agg|aggregated?|annual|yearly|per (year|annum))\b|年間",
}
_CHANCE = (
    r"\bexceed\w* (prob\w*|chance)|\b(prob\w*|chance) of exceed|超過確率"
    r"|^[ao]?ep( prob\w*)?( percent)? *$"
)
_AVERAGE = r"\b(average|mean|expected|aal)\b"
# Elsewhere than over the losses, a word such as 'annual' may be about anything.
_CODE = r"\b([ao]ep|aggregate|occurrence|t ?va ?r|tce)\b"
_LABEL = rf"({_CODE}|\b(curve|loss|losses|basis|gross|net|annual|ep)\b| )+"
_NOTES = {
    "occurrence": "the largest event of a year",
    "aggregate": "the total of a year",
}


def kind_of(text: Any) -> str | None:
    """The kind of curve that a header or a label names, if any."""
    kind = next((kind for kind, words in _KINDS.items() if re.search(words, spaced(text))), None)
    return None if kind == "aggregate" and re.search(_AVERAGE, spaced(text)) else kind


def holds_a_curve(table: pd.DataFrame, label: Any, periods: Any) -> bool:
    """Tell the losses under 'AEP' from the chances under it, which fall as the periods rise."""
    if not kind_of(label) or {table[c].dtype.kind for c in (label, periods)} - set("iuf"):
        return False
    return not table.sort_values(periods)[label].is_monotonic_decreasing


def with_return_periods(table: pd.DataFrame) -> tuple[pd.DataFrame, Any] | None:
    """Put return periods in the place of a column of yearly chances of exceedance."""
    found = [c for c in table if re.search(_CHANCE, spaced(c)) and table[c].dtype.kind in "iuf"]
    found = [c for c in found if table[c].max() <= (100 if "percent" in spaced(c) else 1)]
    if len(found) != 1 or not table[found[0]].min() > 0:
        return None
    chances = table[found[0]] / (100 if table[found[0]].max() > 1 else 1)
    if "percent" in spaced(found[0]) and table[found[0]].max() <= 1:
        return None  # 0.5 may be a half, or half a percent
    label = f"1 / {found[0]}"
    return table.drop(columns=found).assign(**{label: 1 / chances}), label


def choose_curve(
    table: pd.DataFrame, periods: Any, losses: Any, given: str | None, from_chances: bool
) -> tuple[str, list[str], list[str]]:
    """Return the argument `curve`, notes and warnings."""
    _refuse_several(table, periods, losses)
    eptype = ord_columns(table).get("eptype")
    said = {f"the header {quote(losses)}": kind_of(losses)}
    if code := re.search(_CODE, spaced(periods)):
        said[f"the header {quote(periods)}"] = kind_of(code[0])
    for label in table:
        if label not in (periods, losses) and table[label].nunique() == 1:
            value = table[label].dropna().iloc[0]
            name = spaced(CURVES.get(value, value) if label == eptype else value)
            if re.search(_CODE, name) and re.fullmatch(_LABEL, name):
                said[f"{quote(label)} {spell_value(value)}"] = kind_of(name)
    kinds = {kind: source for source, kind in reversed(said.items()) if kind}
    if "tvar" in kinds:
        way = f", as with {where_option(eptype, 1)}" if eptype is not None else ""
        if eptype is not None and table[eptype].dtype.kind not in "iuf":
            way = f", as with {where_option(eptype, 'OEP')}"
        raise ValueError(
            f"{kinds['tvar']} marks a TVaR curve, whose losses are means beyond each return "
            f"period; use the occurrence or the aggregate curve{way}"
        )
    if given is not None:
        return given.casefold(), [], []
    # To a hydrologist, AEP is the annual exceedance probability of the year's worst flood.
    if len(kinds) > 1 or (code and code[0] == "aep" and kind_of(losses) is None):
        raise ValueError(
            f"by {listing(kinds.values())}, the losses may be a year's totals or its largest "
            "events; say which with --curve aggregate or --curve occurrence"
        )
    if kinds:
        ((kind, source),) = kinds.items()
        return kind, [f"By {source}, each loss is {_NOTES[kind]} (--curve {kind})."], []
    if from_chances:
        return "occurrence", [f"Each loss is taken as {_NOTES['occurrence']}; see --curve."], []
    if "total" in spaced(losses).split() or any(spaced(c) == "summary id" for c in table):
        warning = (
            f"Nothing says whether {quote(losses)} is an occurrence or an aggregate curve, so it "
            "is read as single events. Give --curve occurrence or --curve aggregate."
        )
        return "events", [], [warning]
    return "events", [], []


def _refuse_several(table: pd.DataFrame, periods: Any, losses: Any) -> None:
    """Where a return period comes twice, name the columns that tell the curves apart."""
    if not table.duplicated(periods).any():
        return
    labels = label_columns(table, (c for c in table if c not in (periods, losses)))
    labels = [label for label in labels if 1 < table[label].nunique() <= len(table) / 2][:10]
    standard = ord_columns(table)

    def best(label: Any) -> Any:
        values = table[label].tolist()
        if label in (standard.get("epcalc"), standard.get("epmethod")):
            return next((value for value in FULL_UNCERTAINTY if value in values), values[0])
        return values[0]

    for size in (1, 2, 3):
        for chosen in combinations(labels, size):
            if table.duplicated([periods, *chosen]).any():
                continue
            curves = counted(len(table.drop_duplicates(list(chosen))), "curve")
            keep = " and ".join(where_option(c, best(c)) for c in chosen)
            coded = (c := standard.get("eptype")) in chosen and table[c].dtype.kind in "iuf"
            raise ValueError(
                f"{listing(map(quote, chosen))} {'marks' if size == 1 else 'mark'} {curves}, which "
                f"must not be read as one; keep one, as with {keep}"
                + (f". In {quote(c)}, {CURVE_CODES}" if coded else "")
            )
