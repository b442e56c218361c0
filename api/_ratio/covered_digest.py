"""What a loss ratio after layers has to say to a reader."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest, Table
from lossbayes._ratio.digest import ANSWERS_NOTE, LESS_MEAN, LESS_MEAN_NOTE, describe_cap
from lossbayes.numerics._checks import headline_level, percent
from lossbayes.risk._covers import cover_name
from lossbayes.risk._ratio.answers import AVERAGE
from lossbayes.risk._ratio.outlook import Outlook

# The tables of the gross fit that no layer changes.
_OF_THE_MODEL = ("model_probabilities", "evidence", "estimates")


def covered_digest(
    gross: Digest,
    outlook: Outlook,
    cap: float | None,
    levels: Sequence[float],
    layers: pd.DataFrame,
) -> Digest:
    """Collect the figures after the layers, and set them beside the gross ones."""
    answers, level, name = outlook.answers, headline_level(levels), cover_name(outlook.covers)
    cover = outlook.payout
    at, limit = percent(level), answers.table_cap(cap)
    summaries = {each: answers.summary(each, limit, cover).drop(columns="cap") for each in levels}
    risk = answers.risk(levels, limit, cover).drop(columns="cap")
    tables = [
        Table(
            "comparison",
            f"Gross beside {name}",
            _comparison(answers.risk(levels, limit), risk, outlook.covers[-1].ceded),
            describe_cap(cap, limit, "gross ratio"),
        ),
        _layers(outlook, cap, layers),
        Table(
            "summary",
            f"The answers at {at}, {name}",
            summaries[level],
            ANSWERS_NOTE,
            headings=LESS_MEAN,
        ),
        Table(
            "risk", f"The average at each level, {name}", risk, LESS_MEAN_NOTE, headings=LESS_MEAN
        ),
        *(table for table in gross.tables if table.key in _OF_THE_MODEL),
        Table(
            "answers",
            f"All answers, {name}",
            pd.concat(summaries, names=["level"]),
            detail=True,
            headings=LESS_MEAN,
        ),
    ]
    steps = [f"{'ceded to' if each.ceded else 'net of'} {each.total}" for each in outlook.covers]
    note = gross.interval_note
    if gross.interval and not cover.slope(np.array(gross.interval)).all():
        note = (
            f"The true VaR lies in this range with at least {INTERVAL_PROBABILITY:.0%} "
            "probability, given the model: the layers give a span of gross ratios one outcome."
        )
    interval = gross.interval and tuple(cover(np.array(gross.interval)).tolist())
    return dataclasses.replace(
        gross,
        title=f"{gross.title}, {name}",
        headline=f"{at} value at risk, {name}",
        value=outlook.law().at(level),
        interval=interval,
        # The usual note on a single point already says "at least".
        interval_note="" if interval and interval[0] == interval[1] else note,
        tables=tables,
        assumptions=[
            f"The figures are of the year's ratio {', then '.join(steps)}. They are shares of the "
            "gross premium: the price of the cover is not in them, and every layer pays in full.",
            *gross.assumptions,
        ],
        settings={**gross.settings, "cover": steps},
    )


def _comparison(before: pd.DataFrame, after: pd.DataFrame, ceded: bool) -> pd.DataFrame:
    # The released column `var_net` is less the mean, so these must have other names.
    sides = {"gross": before, "ceded" if ceded else "net_of_cover": after}
    return pd.DataFrame(
        {f"{measure}_{side}": sides[side][measure] for measure in ("var", "tvar") for side in sides}
    )


def _layers(outlook: Outlook, cap: float | None, frame: pd.DataFrame) -> Table:
    average, limit = outlook.answers[AVERAGE], outlook.answers.table_cap(cap)
    notes = ["Reached and exhausted are the chances that a layer pays at all, and all that it can."]
    if len(outlook.covers) > 1:
        notes.append("Each layer applies to what the one before left.")
    for number, paid in enumerate(outlook.recoveries(), 1):
        if cap in (None, math.inf) and paid.needs_cap:
            notes.append(f"For layer {number}, the gross is capped at {average._fallback_cap:.4g}.")
        elif cap is None and paid.payout(limit) < paid.payout(math.inf):
            notes.append(
                f"Layer {number}'s expected recovery is not capped. Under the other tables' cap "
                f"of {limit:.4g} it is {dataclasses.replace(paid, cap=limit).law().mean:.4g}."
            )
    return Table("layers", "The layers", frame, " ".join(notes), main=True)
