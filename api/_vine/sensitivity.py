"""The total's risk under other margins, as in Suzuki's Tables 2-8 to 2-10."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._vine.result import VineFit
from lossbayes.data._margins.table import BinnedTable
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._types import Floats
from lossbayes.numerics._warnings import RiskWarning
from lossbayes.risk._vine.parametric_margins import FAMILIES, METHODS, ParametricMargin, fit_margin
from lossbayes.risk._vine.predictive import Quantiles
from lossbayes.risk._vine.tables import VineRisk, measure_columns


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


def _quantiles(margins: list[ParametricMargin]) -> Quantiles:
    functions = [margin.quantile_function() for margin in margins]
    return lambda uniforms, _: np.column_stack(
        [f(u) for f, u in zip(functions, uniforms.T, strict=True)]
    )


def _rows(risk: VineRisk, levels: Sequence[float]) -> pd.DataFrame:
    columns = measure_columns(*risk.joint.measures(None, np.array(levels)))
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def sensitivity(
    fit: VineFit,
    levels: Sequence[float],
    bins: Sequence[Any],
    families: Sequence[str],
    changes: Mapping[str, Any],
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table, and the reasons to doubt its rows."""
    record, doubts = fit._fitted, fit._doubts(levels)
    families = [families] if isinstance(families, str) else families
    # Fitted first, so that a column that no family can hold is refused before any sampling.
    parametric = {
        f"{family}, {method}": _quantiles(
            _fit_all(record.table, check_choice(family, "families", FAMILIES), method)
        )
        for family, method in product(families, METHODS)
    }
    rows = {"as fitted": _rows(fit._risk, levels)}
    for number, choice in enumerate([bins] if isinstance(bins, int | str) else bins):
        name = f"{choice} bins" if isinstance(choice, int | str | np.integer) else f"bins[{number}]"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RiskWarning)
            other = fit.refit(None, **{"progressbar": False, **changes, "bins": choice})
        if other.partial:
            raise KeyboardInterrupt
        rows[name] = _rows(other._risk, levels)
        doubts += [
            f"With {name}: {doubt}" for doubt in other._doubts(levels) if doubt not in doubts
        ]
    for name, quantiles in parametric.items():
        risk = VineRisk(
            fit._posterior.draws, quantiles, fit.cells, record.periods, record.run["seed"]
        )
        rows[name] = _rows(risk, levels)
    if parametric and any(margin.scenarios for margin in record.table.margins):
        doubts.append(
            "The lognormal and gamma margins are fitted to the rows alone, without the scenarios."
        )
    return pd.concat(rows, names=["margins"]).swaplevel().loc[list(levels)], doubts
