"""The total's risk under other margins, as in Suzuki's Tables 2-8 to 2-10."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._vine.assessment import Assessment
from lossbayes.data._margins.table import BinnedTable
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._types import Floats
from lossbayes.risk._vine.parametric_margins import FAMILIES, METHODS, ParametricMargin, fit_margin
from lossbayes.risk._vine.tables import VineRisk


def _fit_all(table: BinnedTable, family: str, method: str) -> list[ParametricMargin]:
    return [
        fit_margin(name, losses, family, method)
        for name, losses in zip(table.names, table.losses.T, strict=True)
    ]


def margin_table(table: BinnedTable) -> pd.DataFrame:
    columns: dict[tuple[str, str, str], Floats] = {}
    for family, method in product(FAMILIES, METHODS):
        fitted = np.array([margin.parameters for margin in _fit_all(table, family, method)])
        columns |= {
            (family, method, name): values
            for name, values in zip(FAMILIES[family], fitted.T, strict=True)
        }
    return pd.DataFrame(columns, pd.Index(table.names, name="cell"))


def _rows(risk: VineRisk, levels: Sequence[float]) -> pd.DataFrame:
    columns = risk.joint.measures(None, np.array(levels)).risk._asdict()
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def sensitivity(
    fitted: Assessment,
    refit: Callable[..., Assessment],
    levels: Sequence[float],
    bins: Sequence[Any],
    families: Sequence[str],
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table, and the warnings about its rows. `refit` takes other bins."""
    record, found = fitted.record, fitted.warnings_at(levels)
    families = [families] if isinstance(families, str) else families
    # Fitted first, so that a column that no family can hold is refused before any sampling.
    parametric = {
        f"{family}, {method}": _fit_all(
            record.table, check_choice(family, "families", FAMILIES), method
        )
        for family, method in product(families, METHODS)
    }
    rows = {"as fitted": _rows(fitted.risk, levels)}
    for number, choice in enumerate([bins] if isinstance(bins, int | str) else bins):
        name = f"{choice} bins" if isinstance(choice, int | str | np.integer) else f"bins[{number}]"
        other = refit(choice)
        if other.record.partial:
            raise KeyboardInterrupt
        rows[name] = _rows(other.risk, levels)
        found += [f"With {name}: {each}" for each in other.warnings_at(levels) if each not in found]
    for name, cells in parametric.items():
        predictive = replace(fitted.posterior.predictive, cells=cells)
        risk = VineRisk(predictive, record.table.binnings, record.run["seed"], record.sized)
        rows[name] = _rows(risk, levels)
    if parametric and any(binning.scenarios for binning in record.table.binnings):
        found.append(
            "The lognormal and gamma margins are fitted to the rows alone, without the scenarios."
        )
    return pd.concat(rows, names=["margins"]).swaplevel().loc[list(levels)], found
