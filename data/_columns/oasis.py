"""Tables in Open Results Data, the format of the Oasis catastrophe models.

The standard fixes their headers and codes, so a reading of them is no guess.
"""

from __future__ import annotations

from typing import Any

import pandas as pd

from lossbayes.data._columns.rows import spell_value, where_option
from lossbayes.data._names import name_key
from lossbayes.data._wording import listing, quote

_MEAN_SAMPLE = -1  # other negative samples are the deviation, the greatest loss and the like
_SAMPLED = 2
_CURVES = {1: "occurrence", 2: "occurrence TVaR", 3: "aggregate", 4: "aggregate TVaR"}
CURVE_CODES = ", ".join(f"{code} is the {name} curve" for code, name in _CURVES.items())


def ord_columns(table: pd.DataFrame) -> dict[str, Any]:
    """Return the table's labels by their standard names in lower case; none for another table."""
    found = {name_key(label).replace(" ", ""): label for label in table.columns}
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
    # A sample with no loss has no row, so the sums are over the greatest number of a sample.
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


def curve_warnings(table: pd.DataFrame) -> list[str]:
    """Check that an exceedance table's one curve gives the loss of an event."""
    label = ord_columns(table).get("eptype")
    code = None if label is None else table[label].iloc[0]
    if code in (2, 4):
        raise ValueError(
            f"{label} {spell_value(code)} is the {_CURVES[code]} curve, whose losses are means "
            f"beyond each return period; use the occurrence curve, with {where_option(label, 1)}"
        )
    if code == 3:
        return [
            f"{label} 3 is the curve of a year's total loss, but is read as one of single events. "
            f"Use the occurrence curve, with {where_option(label, 1)}."
        ]
    return []


def simulated_periods(table: pd.DataFrame) -> tuple[int | None, list[str]]:
    """Return the number of periods that a period loss table's weights imply, and any warning."""
    label = ord_columns(table).get("periodweight")
    if label is None or table[label].dtype.kind not in "if" or not table[label].min() > 0:
        return None, []
    least, greatest = table[label].min(), table[label].max()
    if greatest > 1.001 * least:
        return None, [f"The periods differ in {quote(label)}, but each counts as equally likely."]
    # The weights are written with six decimals, which is too few for 1 / 30,000.
    count = round(1 / least)
    rounded = (round(count, -digits) for digits in range(len(str(count)) - 1, -1, -1))
    return next(
        (n for n in rounded if n and abs(1 / n - least) <= min(5.1e-7, least / 20)), count
    ), []
