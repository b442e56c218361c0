"""The digest of a result that has nothing but the common figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest, Plot, Table
from lossbayes.numerics._checks import headline_level, percent
from lossbayes.risk import _tables as tables
from lossbayes.risk._covers import in_words
from lossbayes.risk._predictive import Predictive

_LISTED = 12


def common_digest(
    predictive: Predictive,
    levels: Sequence[float],
    *,
    title: str,
    subject: str,
    layers: pd.DataFrame | None,
    warnings: Sequence[str],
    assumptions: Sequence[str],
    plots: Sequence[Plot],
    settings: Mapping[str, Any],
    by_part: pd.DataFrame | None = None,
) -> Digest:
    """`subject` is what the VaR is of, such as "the total"."""
    level, subject = headline_level(levels), subject + in_words(predictive.covers)
    at, risk = percent(level), tables.risk_table(predictive.law(), levels)
    low, high = predictive.interval(np.array([level]), INTERVAL_PROBABILITY)[:, 0].tolist()
    note = "Each MCSE is the error of the simulation alone, and not how well the figure is known."
    found = [Table("risk", f"Risk of {subject}", risk, note)]
    if layers is not None:
        gross = predictive.gross.law().risk(np.array(levels))
        found[0] = replace(found[0], rows=risk.assign(gross_var=gross.var, gross_tvar=gross.tvar))
        note = "Reached, exhausted and runs out are chances. The premium's interval is of 90%."
        found.append(Table("layers", "The layers", layers, note, main=True))
    if (parts := len(predictive.parts)) > 1:
        many = parts > _LISTED

        def shares() -> pd.DataFrame:
            return tables.allocation_table(predictive, predictive.shares(level), total_row=False)

        if by_part is not None:
            alone = f"Each part alone and the total, at {at}"
            found.append(Table("summary", alone, by_part, "", many, main=not many))
        found.append(Table("allocation", f"Shares of the mean and the {at} TVaR", shares, "", many))
    return Digest(
        title=title,
        headline=f"{at} value at risk of {subject}",
        value=float(risk.loc[level, "var"]),
        warnings=warnings,
        tables=found,
        assumptions=assumptions,
        plots=plots,
        settings=settings,
        interval=(low, high),
    )
