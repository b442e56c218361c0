"""Finding the columns of a hazard table from their headers."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.account import Account
from lossbayes.data._columns.choice import find_column, measures, numeric_column
from lossbayes.data._columns.evidence import (
    amount_warnings,
    currency_warnings,
    is_score,
    label_columns,
    looks_like_money,
    names_an_event,
    spaced,
    unused_spreads,
)
from lossbayes.data._columns.oasis import one_estimate, ord_columns, with_sample_spread
from lossbayes.data._columns.rows import spell_value, where_option
from lossbayes.data._columns.spreads import SpreadColumns, as_sd, find_spreads, possible_spreads
from lossbayes.data._hazards import ranges
from lossbayes.data._hazards.curves import choose_curve, holds_a_curve, kind_of, with_return_periods
from lossbayes.data._tables import TableLike, as_records, table_warnings
from lossbayes.data._wording import counted, listing, quote
from lossbayes.numerics._types import Floats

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
    "losses": r"\b(max|maximum|min|minimum|sd|std|stdev|sdev|ratio|annual|aal|total|id|count"
    r"|chance|probability)\b",
    "years": r"\b(return|rp|recurrence|ari|horizon|life)\b",
}
_NOT_YEARLY = r"percent|pct|(month|week|quarter|hour)(s|ly)?|days?|daily|decades?|century"
# Headers with these words name the right thing in the wrong unit, or on a cumulative curve.
_OTHER_UNIT = {
    "rates": rf"\b({_NOT_YEARLY}|years|per (?!1 )\d+|(1|one|once) in|[ao]?ep)\b|月|再現",
    "return_periods": rf"\b({_NOT_YEARLY})\b",
    "counts": r"\bper\b",
    "losses": r"\b(percent|pct|per (year|annum)|yearly|annuali[sz]ed)\b",
}
_FREQUENCIES = ("rates", "return_periods", "counts")
_MEANINGS = {
    "rates": "the yearly rates",
    "return_periods": "the return periods",
    "counts": "the counts of events",
    "losses": "the loss of one event",
    "years": "the years of observation",
    "names": "the names",
}
_TOTAL = re.compile(r"(grand |sub ?)?totals?|sum|all( hazards| perils)?|合計|総計|小計|計")


@dataclass(frozen=True)
class HazardColumns:
    """Arguments for `present_value`, sentences on where they came from, and warnings."""

    arguments: dict[str, Any]
    notes: list[str]
    warnings: list[str]


def choose_hazard_columns(hazards: TableLike, **named: str | None) -> HazardColumns:
    """Take the columns that are `named` by role, and find the others. `years` may be a number."""
    loss_sd, loss_max = named.pop("loss_sd", None), named.pop("loss_max", None)
    curve, table = named.pop("curve", None), as_records(hazards)
    if ends := ranges.named_range(table, named.get("losses")):
        named["losses"] = ends[1]
    table, sampled = with_sample_spread(table) if loss_sd is None else (table, False)
    table, warnings = one_estimate(table, spread_is_kept=sampled)
    years = _as_number(named.get("years"))
    if years is not None:
        del named["years"]
    used = {role: find_column(table, name) for role, name in named.items() if name is not None}
    for first, second in combinations([role for role in used if role != "names"], 2):
        if used[first] == used[second]:
            raise ValueError(f"{_flag(first)} and {_flag(second)} both name {quote(used[first])}")

    def candidates(role: str) -> list[Any]:
        free = [c for c in table if c not in used.values() and table[c].notna().any()]
        found = [c for c in free if _suggests(c, role)]
        if role == "losses" and "return_periods" in used:
            found = found or [c for c in free if holds_a_curve(table, c, used["return_periods"])]
            found = [c for c in found if kind_of(c) != "tvar"] or found
        elif role == "losses" and not found and (mean := ord_columns(table).get("meanloss")):
            found = [mean]
        numeric = [c for c in found if pd.api.types.is_numeric_dtype(table[c])]
        found = numeric or found
        return [c for c in found if not _in_other_unit(c, role)] or found

    def choose(role: str) -> None:
        found = candidates(role)
        if len(found) != 1:
            cause = f"{_listed(found)} could each be" if found else "no column looks like"
            hint = ""
            if role == "losses" and "return_periods" in used and any(map(kind_of, found)):
                hint = "An aggregate curve gives totals, and an occurrence curve single events. "
            elif role == "losses" and "return_periods" not in used and len(found) > 2:
                hint = "For a range, give three: --losses LEAST,LIKELY,GREATEST. "
            raise ValueError(
                f"{cause} {_MEANINGS[role]}; name the column with {_flag(role)}. {hint}"
                f"The columns are {_listed(table.columns)}"
            )
        if _in_other_unit(found[0], role) and not ("return_periods" in used and kind_of(found[0])):
            raise ValueError(
                f"by its header, {quote(found[0])} holds something other than {_MEANINGS[role]}. "
                f"Convert it or, if it is right as it stands, name it with {_flag(role)}"
            )
        used[role] = found[0]

    notes, from_chances = [], False
    if not any(role in used or candidates(role) for role in _FREQUENCIES):
        if converted := with_return_periods(table):
            (table, used["return_periods"]), from_chances = converted, True
        elif any(names_an_event(c) or spaced(c) == "event" for c in table) and "years" not in used:
            table, used["rates"] = _catalogue(table, years)
            notes.append(f"Each event is taken to have come once in {years:,.10g} years.")
            years = None
    if not any(role in used for role in _FREQUENCIES):
        observed = years is not None or "years" in used
        choose("counts" if observed else _frequency_role(table, candidates))
    if "counts" in used and years is None and "years" not in used:
        if not candidates("years"):
            raise ValueError(
                f"{used['counts']!r} holds counts; say over how many years with --years"
            )
        choose("years")
    if "losses" not in used and "return_periods" not in used and loss_sd is None:
        free = [c for c in table if c not in used.values() and table[c].dtype.kind in "iuf"]
        if not unused_spreads(table, free) and (
            ends := ranges.find_range(table, [c for c in free if not _is_frequency(c)])
        ):
            used["losses"] = ends[1]
    if "losses" not in used:
        choose("losses")
        warnings += _loss_warnings(table, used)
    if "return_periods" in used:
        curve, said, doubts = choose_curve(
            table, used["return_periods"], used["losses"], curve, from_chances
        )
        notes, warnings = notes + said, warnings + doubts
    if "names" not in used:
        free = [c for c in table if c not in used.values()]
        text = [c for c in free if not pd.api.types.is_numeric_dtype(table[c])]
        likely = [c for c in text if _suggests(c, "names")] + text + candidates("names")
        if standard := ord_columns(table):
            likely = [standard["eventid"]] if "eventid" in standard else []
        if likely:
            used["names"] = likely[0]

    meanings = _MEANINGS | ({"losses": "the loss of a year"} if curve == "aggregate" else {})
    notes.insert(0, f"Used {', '.join(f'{c!r} as {meanings[role]}' for role, c in used.items())}.")
    free = [c for c in table if c not in (*used.values(), *(ends or ()))]
    is_settled = (ends or "return_periods" in used) and loss_sd is None
    spreads = find_spreads(table, [] if is_settled else free, loss_sd, loss_max)
    if ends and spreads.sds:
        raise ValueError("give either three columns to --losses or a --loss-sd, not both")
    if ends:
        notes.append(ranges.describe_range(ends))
    if spreads.sds:
        notes.append(_describe_spreads(spreads))
    unused = [c for c in free if c not in spreads.used]
    notes += Account(table, [c for c in table if c not in unused]).describe_unused()
    if "rates" in used and (counts := candidates("counts")):
        notes.append(f"If {counts[0]!r} counts events, --years N treats the rates as uncertain.")
    table, extents = _join_summaries(table, used, spreads, notes)
    arguments: dict[str, Any] = {
        role: numeric_column(table, column) for role, column in used.items() if role != "names"
    }
    if "names" in used:
        arguments["names"] = ["unnamed" if pd.isna(n) else n for n in table[used["names"]].tolist()]
        for name in arguments["names"]:
            if _TOTAL.fullmatch(str(name).strip().casefold()) and len(table) > 1:
                raise ValueError(f"the row {name!r} looks like a total; remove or rename it")
    if years is not None:
        arguments["years"] = years
    if curve is not None:
        arguments["curve"] = curve
    if ends or spreads.sds:
        labels = arguments.get("names")
        rows = [quote(n) for n in labels] if labels else [f"row {k + 1}" for k in range(len(table))]
    if ends:
        arguments["losses"] = ranges.pert_losses(table, ends, rows)
    if spreads.sds:
        found, mended = possible_spreads(arguments["losses"], *extents, rows, spreads)
        arguments, warnings = arguments | found, warnings + mended
        if blank := int(table[spreads.sds].isna().all(axis=1).sum()):
            notes.append(f"Took the loss as fixed in {counted(blank, 'row')} with no spread.")
    if "return_periods" not in used and not ord_columns(table):
        fixed = None if ends or spreads.sds or spreads.named else used["losses"]
        warnings += ranges.range_warnings(table, fixed, unused, _is_frequency)
    unused = [] if spreads.sds or spreads.named else unused
    warnings = [*table_warnings(table), *warnings, *_warnings(table, used, unused)]
    return HazardColumns(arguments, notes, warnings)


def _catalogue(table: pd.DataFrame, years: float | None) -> tuple[pd.DataFrame, str]:
    """Give rates to simulated events that have none. Return the table and their column."""
    standard = ord_columns(table)
    if years is None or not years > 0:
        way = "For a log of past events, use the command events"
        if "period" in standard:
            way = "To keep each period's events together, use the command vine"
        raise ValueError(
            "no column looks like rates, but the rows are events. Add each event's yearly rate "
            "and name it with --rates or, if each came once in a catalogue of N years, give "
            f"--years N. {way}. The columns are {_listed(table.columns)}"
        )
    if "period" in standard:
        # An event that comes in two periods is two occurrences.
        event, period = standard["eventid"], standard["period"]
        table = table.assign(
            **{event: table[event].astype(str) + " in " + table[period].astype(str)}
        )
    label = f"1 / {years:.10g}"
    return table.assign(**{label: 1 / years}), label


def _loss_warnings(table: pd.DataFrame, used: dict[str, Any]) -> list[str]:
    """Warn if a loss column was chosen by its header, and an unused column could be the loss."""
    if ord_columns(table):
        return []
    others = {
        label: values
        for label, values in measures(table, "losses", used.values())[0].items()
        if not re.search(_OTHER["losses"], spaced(label))
        and not any(_suggests(label, role) for role in (*_FREQUENCIES, "years"))
    }
    values = numeric_column(table, used["losses"])
    if is_score(values) and (money := [c for c in others if looks_like_money(others[c])]):
        raise ValueError(
            f"{quote(used['losses'])} holds scores, and {_listed(money)} could be "
            f"{_MEANINGS['losses']}; name the column with --losses"
        )
    return amount_warnings(used["losses"], values, others, "--losses")


def _describe_spreads(spreads: SpreadColumns) -> str:
    source = " plus ".join(map(quote, spreads.sds))
    shape = "a gamma distribution, with no maximum"
    if spreads.maximum is not None:
        shape = f"a beta distribution up to {quote(spreads.maximum)}"
    return (
        f"Used {source} as the spread of each loss, which has {shape}. With --loss-sd none, each "
        "event costs exactly its mean."
    )


def _join_summaries(
    table: pd.DataFrame, used: dict[str, Any], spreads: SpreadColumns, notes: list[str]
) -> tuple[pd.DataFrame, tuple[Floats, Floats]]:
    """Add up an event's losses over the parts of an Oasis portfolio: it hits them all at once.

    Also return each loss's standard deviation and maximum.
    """
    sds, maxima = np.zeros(len(table)), np.full(len(table), np.inf)
    for label in spreads.sds:
        sds += as_sd(table, label, numeric_column(table, used["losses"]))
    if spreads.maximum is not None:
        maxima = numeric_column(table, spreads.maximum)
    standard = ord_columns(table)
    event, summary = standard.get("eventid"), standard.get("summaryid")
    if (
        event is None
        or not table.duplicated(event).any()
        or table.duplicated([event, summary]).any()
    ):
        return table, (sds, maxima)
    losses = pd.Series(numeric_column(table, used["losses"]), table.index)
    if losses.hasnans:
        return table, (sds, maxima)
    notes.append(f"Added each event's losses over the values of {quote(summary)}.")
    table = table.copy()
    table[used["losses"]] = losses.groupby(table[event]).transform("sum")
    if spreads.sds:
        notes.append("Their spreads are added too, as if the parts rose and fell together.")
    codes, first = pd.factorize(table[event], use_na_sentinel=False)[0], ~table.duplicated(event)
    maxima = np.where(maxima >= losses, maxima, np.inf)
    return table[first], (np.bincount(codes, sds), np.bincount(codes, maxima))


def _repeat_warnings(table: pd.DataFrame, used: dict[str, Any]) -> list[str]:
    """Warn where one event, with one rate, stands on several rows."""
    frequency = used.get("rates", used.get("counts"))
    if frequency is None:
        return []
    labels = label_columns(
        table, (c for c in table if c == used.get("names") or c not in used.values())
    )
    labels.sort(key=lambda label: -table[label].nunique())
    if len(labels) > 1 and table[labels[0]].tolist() == list(range(1, len(table) + 1)):
        varied = table[frequency].nunique() == table[labels[1]].nunique() > 1
        labels = labels[1:] if varied and table[labels[1]].dtype.kind != "O" else labels
    named = [label for label in labels if names_an_event(label)]
    for event in named or labels[:1]:
        repeated = table.duplicated(event)
        if not repeated.any():
            continue
        # A peril's name recurs too, but with many rates or very many events.
        one_rate = repeated.equals(table.duplicated([event, frequency]))
        others = [c for c in labels if c != event and not table.duplicated([event, c]).any()]
        several = table[event].nunique() > 1 and (others or table[frequency].nunique() > 1)
        if event not in named and not (one_rate and several):
            continue
        advice = "."
        if others:
            advice = f", or keep one {quote(others[-1])}, as with "
            advice += where_option(others[-1], table[others[-1]].tolist()[0]) + "."
        return [
            f"The same {quote(event)} stands on several rows, first "
            f"{spell_value(table[event][repeated].iloc[0])}, and each row counts as a hazard of "
            f"its own. If they are one event, add its parts together{advice}"
        ]
    return []


def _warnings(table: pd.DataFrame, used: dict[str, Any], unused: list[Any]) -> list[str]:
    """Say where the table holds more than the model takes from it."""
    warnings = currency_warnings(table, [used["losses"]]) + _repeat_warnings(table, used)
    if spreads := unused_spreads(table, unused):
        warnings.append(
            f"The spread in {_listed(spreads)} is not used. Each event costs exactly its loss, "
            "so the tail is too thin. If it is that of one event's loss, give rates and --loss-sd."
        )
    if "return_periods" in used and "names" in used:
        names = table[used["names"]].dropna().astype(str).unique().tolist()
        # The points of one curve have names such as '100-year flood'.
        if len(names) > 1 and not any(re.search(r"\d", name) for name in names):
            warnings.append(
                f"The rows ({listing(names, 3)}) are read as points of one cumulative curve. "
                "If they are separate hazards, that understates the risk: give rates of "
                "1 / return period."
            )
    return warnings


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
    words = spaced(header)
    return bool(re.search(_PATTERNS[role], words)) and not re.search(_OTHER.get(role, "$^"), words)


def _is_frequency(header: Any) -> bool:
    return bool(re.search("|".join(_PATTERNS[r] for r in (*_FREQUENCIES, "years")), spaced(header)))


def _in_other_unit(header: Any, role: str) -> bool:
    return role in _OTHER_UNIT and bool(re.search(_OTHER_UNIT[role], spaced(header)))


def _as_number(text: str | None) -> float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return None


def _flag(role: str) -> str:
    return "--" + role.replace("_", "-")


def _listed(columns: Any) -> str:
    return listing(map(quote, columns), 30)
