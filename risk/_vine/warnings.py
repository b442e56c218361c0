"""Reasons to doubt the vine's risk figures that lie in the data, and not in the sampler."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from lossbayes.data._margins.table import BinnedTable
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Floats
from lossbayes.risk._history import rank_trend
from lossbayes.risk._simulated import Outcomes

_FEWEST_ROWS_BEYOND = 5
_FEWEST_ROWS_TOGETHER = 5
_VAGUE_WIDTH, _STIFF_RHO = 0.7, 0.9
# A VaR's range of error is wide from this share of the VaR. It is a jump if one gap takes this
# share of the range, or if so many outcomes lie beyond that a smooth tail would have settled it.
_JUMP, _GAP, _MANY_BEYOND = 1 / 3, 0.5, 500


def thin_levels(
    table: BinnedTable, levels: Sequence[float], periods: int
) -> tuple[list[float], str]:
    """The levels that too few rows lie beyond, and a sentence that says so."""
    rows = min(int(binning.counts.sum()) for binning in table.binnings)
    # A sum of periods reaches its tail when any one of them does.
    thin = [level for level in levels if rows * (1 - level) / periods < _FEWEST_ROWS_BEYOND - 1e-9]
    if not thin:
        return [], ""
    *lower, highest = map(percent, thin)
    named = f"{', '.join(lower)} and {highest} levels lie" if lower else f"{highest} level lies"
    needed = round(_FEWEST_ROWS_BEYOND * periods / (1 - min(thin)))
    return thin, f"The {named} beyond what {rows:,} rows can support (it takes {needed:,} or more)."


def data_warnings(table: BinnedTable) -> Iterator[str]:
    """Scenarios that the rows contradict, cells seldom seen together, and unlike rows."""
    for binning, losses in zip(table.binnings, table.losses.T, strict=True):
        rows = int(binning.counts.sum())
        for scenario in binning.scenarios:
            seen = int((losses >= scenario.loss).sum())
            chance = scenario.probability
            if min(special.bdtr(seen, rows, chance), special.bdtrc(seen - 1, rows, chance)) < 0.05:
                yield (
                    f"The data contradict the scenario for {binning.name}: a loss of "
                    f"{scenario.loss:,.6g} or more once in {scenario.period:,.6g} rows would come "
                    f"{rows * chance:.3g} times in {rows:,}, and it came {seen} times. The fit "
                    "weighs the two by the scenario's strength."
                )
    present = (~np.isnan(table.losses)).astype(int)
    together = present.T @ present + np.diag(np.full(len(table.names), len(present)))
    if together.min() < _FEWEST_ROWS_TOGETHER:
        first, second = np.unravel_index(together.argmin(), together.shape)
        yield (
            f"Only {together.min()} rows hold both {table.names[first]} and {table.names[second]}, "
            "so their dependence comes from the prior."
        )
    totals = table.losses.sum(axis=1)
    trend, chance = rank_trend(totals[~np.isnan(totals)])
    if abs(trend) > 0.3 and chance < 0.001:
        yield (
            f"The row totals {'rise' if trend > 0 else 'fall'} down the table (rank "
            f"correlation {trend:.2f}), but the model takes all rows as alike. If "
            "they are in order of time, bring them to today's prices and exposure first."
        )


def vague_pair_warnings(rho: Floats, pairs: Sequence[str]) -> Iterator[str]:
    """Why chains are slow, if the rows leave some rho (draws x pairs) free to go to an end."""
    low, high = np.quantile(rho, [0.025, 0.975], axis=0)
    reach = np.maximum(-low, high) * (high - low > _VAGUE_WIDTH)
    if reach.max() > _STIFF_RHO:
        pair = int(reach.argmax())
        yield (
            f"The rows say little about the pair {pairs[pair]}: its rho may be anything from "
            f"{low[pair]:.2f} to {high[pair]:.2f}, and chains move slowly near -1 and 1. If you "
            "can rule such values out, give rho_prior=pm.TruncatedNormal.dist(0, 0.3, lower=-1, "
            "upper=1) (--rho-prior 0,0.3), or sum the rows into longer periods."
        )


def jump_warnings(
    name: str, outcomes: Outcomes, cell: int | None, levels: Sequence[float]
) -> Iterator[str]:
    """Levels at which Monte Carlo error moves the VaR far, as across a gap in the distribution."""
    for level in levels:
        low, high = outcomes.var_range(cell, level)
        if high - low <= _JUMP * max(abs(low), abs(high)):
            continue
        values = outcomes.of(cell)
        widest = np.diff(np.sort(values[(low <= values) & (values <= high)])).max()
        span = f"within Monte Carlo error it is anything from {low:,.6g} to {high:,.6g}"
        if widest > _GAP * (high - low) or len(values) * (1 - level) > _MANY_BEYOND:
            yield (
                f"The {percent(level)} VaR of {name} lies at a jump, as at a scenario's own return "
                f"period: {span}. Use the higher figure, or the TVaR."
            )
        else:
            yield (
                f"Few simulated outcomes lie beyond the {percent(level)} VaR of {name}: {span}. "
                "Fit again with more draws, or ask for a lower level."
            )
