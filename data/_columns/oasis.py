"""Tables in Open Results Data, the format of the Oasis catastrophe models.

The standard fixes their headers and codes, so a reading of them is no guess.
"""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from lossbayes.data._columns.rows import spell_value, where_option
from lossbayes.data._names import name_key
from lossbayes.data._wording import listing, quote

_MEAN_SAMPLE = -1  # other negative samples are the deviation, the greatest loss and the like
_SAMPLED = 2
CURVES = {1: "occurrence", 2: "occurrence TVaR", 3: "aggregate", 4: "aggregate TVaR"}
CURVE_CODES = ", ".join(f"{code} is the {name} curve" for code, name in CURVES.items())
# The method that counts each sample as a year of its own, in versions 1 and 2 of the standard.
FULL_UNCERTAINTY = (2, "S_FULL")
# The headers that Oasis wrote before the standard.
_OLDER = {"type": "sampletype", "sidx": "sampleid", "mean": "meanloss", "periodno": "period"}


def ord_columns(table: pd.DataFrame) -> dict[str, Any]:
    """Return the table's labels by their standard names in lower case; none for another table."""
    found = {name_key(label).replace(" ", ""): label for label in table.columns}
    if {"summaryid", "eventid", "type", "mean"} <= found.keys() or "sidx" in found:
        found = {_OLDER.get(name, name): label for name, label in found.items()}
    is_ord = (
        "summaryid" in found
        and not {"eventid", "eptype"}.isdisjoint(found)
        and not {"loss", "meanloss"}.isdisjoint(found)
    )
    return found if is_ord else {}


def with_sample_spread(table: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """Add the standard deviation of each event's samples to a sample event loss table."""
    columns = ord_columns(table)
    if not {"sampleid", "eventid", "loss"} <= columns.keys() or "period" in columns:
        return table, False
    ids, losses = table[columns["sampleid"]], table[columns["loss"]]
    if {ids.dtype.kind, losses.dtype.kind} - set("iuf") or _MEAN_SAMPLE not in ids.values:
        return table, False
    if (count := ids.max()) < 2:
        return table, False
    # A sample with no loss has no row, so the highest sample number gives the count of samples.
    keys, sampled = [table[columns[k]] for k in ("eventid", "summaryid")], losses.where(ids > 0, 0)
    first, second = ((sampled**n).groupby(keys).transform("sum") / count for n in (1.0, 2.0))
    spread = ((second - first**2).clip(lower=0) * count / (count - 1)) ** 0.5
    return table.assign(**{"SD of the samples": spread}), True


def one_estimate(
    table: pd.DataFrame, spread_is_kept: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """Keep one estimate of each event's loss, and return warnings that say which."""
    columns, warnings = ord_columns(table), []
    for name, kept, meaning in (
        ("sampletype", _SAMPLED, "the mean of the samples"),
        (
            "sampleid",
            _MEAN_SAMPLE,
            "the mean"
            if spread_is_kept
            else "the mean; the spread of the samples is lost, so the tail is too thin",
        ),
        ("quantile", None, ""),
    ):
        if name not in columns or "eventid" not in columns:
            continue
        label = columns[name]
        values = table[label].dropna().unique().tolist()
        if len(values) < 2:
            continue
        held = f"once for each {quote(label)} ({listing(map(spell_value, values), 5)})"
        if kept not in values:
            raise ValueError(
                f"each event comes {held}, and these must not be added; keep one, as with "
                f"{where_option(label, values[-1])}"
            )
        table = table[table[label] == kept]
        other = next(value for value in reversed(values) if value != kept)
        warnings.append(
            f"Each event comes {held}. Only {kept} is used, which is {meaning}. Choose another "
            f"as with {where_option(label, other)}."
        )
    return table, warnings


def repeated_events(table: pd.DataFrame) -> dict[str, Any] | None:
    """Return a warning that holds for the columns of an event loss table while they are whole."""
    columns = ord_columns(table)
    if not {"eventid", "eventrate"} <= columns.keys():
        return None
    if not table.duplicated(columns["eventid"]).any():
        return None
    warning = (
        f"The same {quote(columns['eventid'])} stands on several rows, and each row counts as a "
        "hazard of its own. Keep one SampleType, and add an event's losses over SummaryId."
    )
    return {"rows": len(table), "warning": warning}


def simulated_periods(table: pd.DataFrame) -> tuple[int | None, list[str]]:
    """Return the number of periods that a period loss table's weights imply, and any warning."""
    columns = ord_columns(table)
    label = columns.get("periodweight")
    if label is None or table[label].dtype.kind not in "if" or not table[label].min() > 0:
        return None, []
    weight = float(table[label].min())
    if table[label].max() > 1.001 * weight:
        return None, [f"The periods differ in {quote(label)}, but each counts as equally likely."]
    periods = pd.to_numeric(table[columns["period"]], errors="coerce").dropna()
    # Oasis writes six decimals, so that 0.000003 is anything from 1 / 285,714 to 1 / 400,000.
    slack = 5.1e-7 if math.isclose(weight, round(weight, 6), rel_tol=1e-6) else 1e-3 * weight
    low, high = max(1 / (weight + slack), periods.max()), 1 / max(weight - slack, 1e-9)
    if math.ceil(low) > high:
        return None, [
            f"By {quote(label)} there are {1 / weight:,.10g} periods, which does not fit those in "
            "the table. The last is taken as the end; if more follow, give it with end= (--end)."
        ]
    # Periods with a loss are spread evenly, so few follow the last of them.
    if (likely := periods.max() * (1 + 10 / periods.nunique())) >= math.ceil(low):
        high = min(high, likely)
    centre = min(max(1 / weight, low), high)
    steps = (step * 10**power for power in range(9, -1, -1) for step in (5, 1))
    rounded = (step * f(centre / step) for step in steps for f in (round, math.floor, math.ceil))
    count = next(n for n in rounded if low <= n <= high)
    if high < 1.12 * low:
        return count, []
    return count, [
        f"{quote(label)} has too few digits to give the number of periods, which lies between "
        f"{low:,.0f} and {high:,.0f}. It is taken as {count:,}; give it with end= (--end)."
    ]
