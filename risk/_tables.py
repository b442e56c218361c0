"""The tables that every model has: risk by level and by part, allocation, and layers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbayes.numerics._types import Floats
from lossbayes.risk._covers import EVERY
from lossbayes.risk._law import Law
from lossbayes.risk._predictive import Predictive, Shares
from lossbayes.risk._premiums import layer_rows


def risk_table(law: Law, levels: Sequence[float]) -> pd.DataFrame:
    columns = {"mean": law.mean, **law.risk(np.array(levels))._asdict()}
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def part_table(predictive: Predictive, level: float) -> pd.DataFrame:
    """Each part by itself, if there are several, and then the total."""
    places = range(len(predictive.parts) * (len(predictive.parts) > 1))
    rows = pd.concat([risk_table(predictive.law(k), [level]) for k in (*places, None)])
    return rows.set_axis(with_total(predictive)[-len(rows) :])


def with_total(predictive: Predictive) -> pd.Index:
    index, name = predictive.index, predictive.total_name
    if index.nlevels == 1:
        return pd.Index([*index, name], name=index.name)
    return pd.MultiIndex.from_tuples(
        [*index, (name, *[""] * (index.nlevels - 1))], names=index.names
    )


def shares_of(parts: Floats) -> Floats:
    """Each part over their sum. An infinite sum has no shares, unless one part alone is so."""
    infinite = np.isinf(parts)
    if infinite.any():
        return np.where(infinite, 1.0 if infinite.sum() == 1 else np.nan, 0.0)
    return parts / (parts.sum() or 1)


def allocation_table(predictive: Predictive, shares: Shares, total_row: bool) -> pd.DataFrame:
    """With `total_row`, the last row is the sum of the others."""
    frame = pd.DataFrame(index=predictive.index)
    for name, values in ("mean", shares.mean), ("tvar", shares.tvar), ("var", shares.var):
        if values is not None:
            frame[name], frame[f"{name}_share"] = values, shares_of(values)
    if shares.alone is not None:
        frame["tvar_alone"] = shares.alone
    if total_row:
        frame = pd.concat([frame, frame.sum(skipna=False).to_frame().T])
        frame = frame.set_axis(with_total(predictive))
    if shares.errors is not None:
        frame.insert(3, "tvar_mcse", shares.errors[: len(frame)])
    if shares.alone is not None:
        frame["diversification"] = frame["tvar_alone"] - frame["tvar"]
    return frame


def layer_table(predictive: Predictive, names: Sequence[object]) -> pd.DataFrame:
    """Each layer's terms and figures, under the name of the part that it is on."""
    layers = [each for cover in predictive.covers for each in cover.layers]
    special = {None: predictive.total_name, EVERY: "each event"}
    labels = [names[k] if k is not None and k >= 0 else special[k] for k, _ in layers]
    terms = ["attachment", "limit", "share"]
    if any(layer._is_treaty for _, layer in layers):
        terms += ["aggregate_deductible", "reinstatements", "premium"]
    rows = [
        {name: getattr(layer, name) for name in terms} | figures
        for (_, layer), figures in zip(layers, layer_rows(predictive), strict=True)
    ]
    frame = pd.DataFrame(rows, pd.Index(labels, name="on", tupleize_cols=False))
    return frame.fillna({"reinstatements": np.inf, "runs_out": 0.0}).astype(float)


def released_first(allocation: pd.DataFrame) -> pd.DataFrame:
    """An allocation with a total row, led by the columns that the vine and credibility released."""
    frame = allocation.assign(share=allocation["tvar"] / (allocation["tvar"].iloc[-1] or np.nan))
    first = ["tvar", "tvar_mcse", "share", "tvar_alone", "diversification", "var"]
    return frame[[*(c for c in first if c in frame), *(c for c in frame if c not in first)]]
