"""Finding the columns of a hazard table from their headers."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lossbayes.data._columns import find_column, numeric_column

_PATTERNS = {
    "rates": r"\b(rates?|frequency|freq|lambda|per year)\b|頻度|発生率",
    "return_periods": r"\b(return ?periods?|rp|recurrence|ari)\b|再現期間|確率年",
    "counts": r"\b(counts?|events|strikes|occurrences|number)\b|件数|回数",
    "losses": r"\b(loss|losses|costs?|damages?|severity|amount|impact)\b|損害|損失|被害",
    "years": r"\byears\b|年数",
    "names": r"\b(hazard|peril|name|scenario|event|id)\b|災害|名",
}
# Headers with these words describe something else, such as a discount rate or a largest loss.
_OTHER = {
    "rates": r"\b(discount|interest|exchange|inflation|loss|cost|damage|exceedance|cumulative)\b",
    "counts": r"\b(event number|id|buildings?|polic(y|ies)|per year)\b",
    "losses": r"\b(max|maximum|min|minimum|sd|std|stdev|sdev|ratio|annual|aal|total|id|count)\b",
    "years": r"\b(return|rp|recurrence|ari|horizon|life)\b",
}
_FREQUENCIES = ("rates", "return_periods", "counts")
_MEANINGS = {
    "rates": "the yearly rates",
    "return_periods": "the return periods",
    "counts": "the counts of strikes",
    "losses": "the loss of one strike",
    "years": "the years of observation",
    "names": "the names",
}
_TOTAL = re.compile(r"(grand |sub ?)?totals?|sum|all( hazards| perils)?|合計|総計|小計|計")


@dataclass(frozen=True)
class HazardColumns:
    """Arguments for `present_value`, and sentences on where they came from."""

    arguments: dict[str, Any]
    notes: list[str]


def choose_hazard_columns(table: pd.DataFrame, **named: str | None) -> HazardColumns:
    """Take the columns that are `named` by role, and find the others. `years` may be a number."""
    years = _as_number(named.get("years"))
    if years is not None:
        del named["years"]
    used = {role: find_column(table, name) for role, name in named.items() if name is not None}

    def candidates(role: str) -> list[Any]:
        found = [c for c in table if c not in used.values() and _suggests(c, role)]
        numeric = [c for c in found if pd.api.types.is_numeric_dtype(table[c])]
        return numeric or found

    def choose(role: str) -> None:
        found = candidates(role)
        if len(found) != 1:
            cause = f"{_listed(found)} could each be" if found else "no column looks like"
            raise ValueError(
                f"{cause} {_MEANINGS[role]}; name the column with {_option(role)}. "
                f"The columns are {_listed(table.columns)}"
            )
        used[role] = found[0]

    if not any(role in used for role in _FREQUENCIES):
        observed = years is not None or "years" in used
        choose("counts" if observed else _frequency_role(table, candidates))
    if "counts" in used and years is None and "years" not in used:
        if not candidates("years"):
            raise ValueError(
                f"{used['counts']!r} holds counts; say over how many years with --years"
            )
        choose("years")
    if "losses" not in used:
        choose("losses")
    if "names" not in used:
        free = [c for c in table if c not in used.values()]
        text = [c for c in free if not pd.api.types.is_numeric_dtype(table[c])]
        likely = [c for c in text if _suggests(c, "names")] + text + candidates("names")
        if likely:
            used["names"] = likely[0]

    notes = ["Used " + ", ".join(f"{c!r} as {_MEANINGS[role]}" for role, c in used.items()) + "."]
    if unused := [c for c in table if c not in used.values()]:
        notes.append(f"Left out {_listed(unused)}.")
    if "rates" in used and (counts := candidates("counts")):
        notes.append(f"If {counts[0]!r} counts strikes, --years N treats the rates as uncertain.")
    arguments: dict[str, Any] = {
        role: numeric_column(table, column) for role, column in used.items() if role != "names"
    }
    if "names" in used:
        arguments["names"] = table[used["names"]].astype(object).fillna("unnamed").tolist()
        for name in arguments["names"]:
            if _TOTAL.fullmatch(str(name).strip().casefold()) and len(table) > 1:
                raise ValueError(f"the row {name!r} looks like a total; remove or rename it")
    if years is not None:
        arguments["years"] = years
    return HazardColumns(arguments, notes)


def _frequency_role(table: pd.DataFrame, candidates: Any) -> str:
    rates, periods, counts = (candidates(role) for role in _FREQUENCIES)
    if rates and periods:
        raise ValueError(
            f"the table has both {rates[0]!r} and {periods[0]!r}; use --rates if its rows are "
            "separate hazards, or --return-periods if they are points of one exceedance curve"
        )
    if not (rates or periods or counts):
        raise ValueError(
            "no column looks like rates, return periods or counts; name one with --rates, "
            "--return-periods or --counts. Rates must not be cumulative, as exceedance rates are. "
            f"The columns are {_listed(table.columns)}"
        )
    if counts and not periods and (not rates or candidates("years")):
        return "counts"
    return "rates" if rates else "return_periods"


def _suggests(header: Any, role: str) -> bool:
    text = unicodedata.normalize("NFKC", str(header))
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).casefold()
    return bool(re.search(_PATTERNS[role], words)) and not re.search(_OTHER.get(role, "$^"), words)


def _as_number(text: str | None) -> float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return None


def _option(role: str) -> str:
    return "--" + role.replace("_", "-")


def _listed(columns: Any) -> str:
    return ", ".join(repr(column) for column in columns)
