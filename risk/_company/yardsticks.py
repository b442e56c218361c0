"""What stands beside a total: other ways to add its parts, and the causes of its interval."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import PchipInterpolator

from lossbayes.numerics._types import Floats
from lossbayes.risk._company.total import Total
from lossbayes.risk._law import Law
from lossbayes.risk._simulated import Outcomes, quantiles

# The shares of the tail at which a law gives its quantiles to the rearrangement algorithm.
_TAILS = np.geomspace(1, 1e-3, 19)
_ROWS = 20_000


def worst_var(laws: Sequence[Law], level: float) -> float:
    """The largest VaR of a sum with these margins, by the rearrangement algorithm.

    Embrechts, Puccetti and Rüschendorf (2013), "Model uncertainty and VaR aggregation".
    """
    rows = max(_ROWS // max(len(laws) // 10, 1), 20 * len(laws))
    tails, rng, columns = (np.arange(rows)[::-1] + 0.5) / rows, np.random.default_rng(0), []
    for law in laws:
        known = np.maximum.accumulate(law.var(1 - (1 - level) * _TAILS)[0]).clip(max=1e300)
        unit = np.abs(known).max() * 1e-9 or 1.0
        curve = PchipInterpolator(-np.log(_TAILS), np.arcsinh(known / unit))
        # A loss beyond the last quantile makes its row the largest, whatever its size.
        columns.append(unit * np.sinh(curve(-np.log(tails.clip(_TAILS[-1])))))
    table = np.array([rng.permutation(column) for column in columns])
    sums, least = table.sum(axis=0), -math.inf
    while sums.min() > least + 1e-7 * abs(sums.min()):
        least = sums.min()
        for row, rising in zip(table, columns, strict=True):
            others = sums - row
            row[np.argsort(-others)] = rising
            sums = others + row
    return float(sums.min())


def comparison(total: Total, level: float) -> pd.DataFrame:
    """The VaR of the gross total, by each way of adding its parts."""
    total = replace(total, conditions={}, covers=()) if total.conditions else total.gross
    laws = [part.law() for part in total.results.values()]
    var, means = np.array([law.at(level) for law in laws]), np.array([law.mean for law in laws])
    matrices = total.copula.matrices
    apart = total if matrices is None else independent(total)
    found = {"stated dependence": total.law().at(level), "independent": apart.law().at(level)}
    if np.isfinite(means).all():
        capital, matrix = (
            (var - means).clip(0),
            np.eye(len(laws)) if matrices is None else matrices.mean(axis=0),
        )
        found["square-root formula"] = means.sum() + math.sqrt(max(capital @ matrix @ capital, 0))
    found["added"] = var.sum()
    found["worst case"] = max(worst_var(laws, level), var.sum())
    frame = pd.DataFrame({"var": found}).rename_axis("method")
    return (
        frame.assign(capital=frame["var"] - total.law().mean) if np.isfinite(means).all() else frame
    )


def independent(total: Total) -> Total:
    if "independent" not in total._shared:
        apart = replace(
            total, copula=total.copula._replace(matrices=None), covers=(), conditions={}
        )
        # Only the sums are kept, since a second set of parts would double the memory.
        sums = apart.joined[0].sum(axis=2).reshape(-1, 1)
        vars(apart).update(_joining={}, sample=Outcomes(sums))
        total._shared["independent"] = apart
    return total._shared["independent"]


def interval_shares(total: Total, level: float) -> tuple[Floats, float]:
    """How much of the variance of the true VaR each part causes, and how much the correlation.

    Each draw's VaR is set against each part's own tail in that draw. They come from different
    halves of the draw's outcomes, so that the noise of the simulation is no cause.
    """
    net, gross = total.pool.losses.sum(axis=2), total.joined[0]
    halves = np.s_[:, : net.shape[1] // 2], np.s_[:, net.shape[1] // 2 :]
    var = [_scores(quantiles(net[half], level)) for half in halves]
    found = []
    for k, part in enumerate(total.results.values()):
        # A rare loss may have no VaR, but its mean shows how likely a draw makes it.
        own = (gross[..., k][half] for half in halves)
        first, second = (
            _scores(quantiles(x, min(level, 0.99)) + 1e-6 * x.mean(axis=1)) for x in own
        )
        signal = np.mean(first * second)
        known = not part.has_interval or signal < 2 / math.sqrt(len(net))
        found.append(
            0.0
            if known
            else max(np.mean(var[0] * second) + np.mean(var[1] * first), 0) ** 2 / 4 / signal
        )
    matrices, copula = total.copula.matrices, 0.0
    if matrices is not None and len(matrices) > 1 and not total.conditions:
        copula = np.mean(_scores(total.copula.pairs().mean(axis=1)) * (var[0] + var[1]) / 2) ** 2
    whole = sum(found) + copula or 1.0
    return np.array(found) / whole, float(copula / whole)


def _scores(values: Floats) -> Floats:
    """Normal scores, so that one wild draw does not decide."""
    return special.ndtri(pd.Series(values).rank().to_numpy() / (len(values) + 1))
