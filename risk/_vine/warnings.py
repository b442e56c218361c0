"""Reasons to doubt the vine's risk figures that lie in the data, and not in the sampler."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from lossbayes.data._margins.binning import Margin
from lossbayes.data._margins.table import BinnedTable
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Floats
from lossbayes.risk._simulated import quantile_range

_FEWEST_ROWS_BEYOND = 5
_FEWEST_ROWS_TOGETHER = 5
_VAGUE_WIDTH, _STIFF_RHO = 0.7, 0.9
_JUMP = 1 / 3
_SURPRISE = 0.005
# A margin is doubted where it is off both by more than chance and by enough to matter.
_MARGIN_SURPRISE, _MARGIN_ERROR = 0.01, 0.2


def level_warnings(table: BinnedTable, levels: Sequence[float], periods: int) -> Iterator[str]:
    """Levels that too few rows lie beyond."""
    rows = min(int(margin.counts.sum()) for margin in table.margins)
    # A sum of periods reaches its tail when any one of them does.
    thin = [level for level in levels if rows * (1 - level) / periods < _FEWEST_ROWS_BEYOND - 1e-9]
    if thin:
        *lower, highest = map(percent, thin)
        named = f"{', '.join(lower)} and {highest} levels lie" if lower else f"{highest} level lies"
        needed = round(_FEWEST_ROWS_BEYOND * periods / (1 - min(thin)))
        scenarios = any(margin.scenarios for margin in table.margins)
        yield (
            f"The {named} beyond what {rows:,} rows can support (it takes {needed:,} or more). "
            "The figure rests on the few largest losses"
            + (" and on the scenarios" if scenarios else "")
            + ", and bins end at their top edge, so it may be far too low."
            + ("" if scenarios else " State larger losses as scenarios.")
        )


def data_warnings(table: BinnedTable) -> Iterator[str]:
    """Scenarios that the rows contradict, cells seldom seen together, and unlike rows."""
    for margin, losses in zip(table.margins, table.losses.T, strict=True):
        rows = int(margin.counts.sum())
        for scenario in margin.scenarios:
            seen = int((losses >= scenario.loss).sum())
            chance = stats.binom(rows, scenario.probability)
            if min(chance.cdf(seen), chance.sf(seen - 1)) < 0.05:
                yield (
                    f"The data contradict the scenario for {margin.name}: a loss of "
                    f"{scenario.loss:,.6g} or more once in {scenario.period:,.6g} rows would come "
                    f"{chance.mean():.3g} times in {rows:,}, and it came {seen} times. The fit "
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
    totals = _complete_totals(table)
    if len(totals) > 2 and np.ptp(totals):
        trend = stats.spearmanr(np.arange(len(totals)), totals)
        if abs(trend.statistic) > 0.3 and trend.pvalue < _SURPRISE / 5:
            yield (
                f"The row totals {'rise' if trend.statistic > 0 else 'fall'} down the table (rank "
                f"correlation {trend.statistic:.2f}), but the model takes all rows as alike. If "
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


def misfit_warnings(table: BinnedTable, levels: Sequence[float], var: Floats) -> Iterator[str]:
    """Levels at which the rows' own totals exceed the VaR far too often."""
    totals = _complete_totals(table)
    for level, value in zip(levels, var, strict=True):
        seen = int((totals > value + 1e-9 * abs(value)).sum())
        if stats.binom.sf(seen - 1, len(totals), 1 - level) < _SURPRISE:
            yield (
                f"The model understates its own data: {seen:,} of {len(totals):,} row totals "
                f"exceed the {percent(level)} VaR, where about {len(totals) * (1 - level):.3g} "
                "should. Try other bins, another order of cells, or shared_nu=False."
            )


def jump_warnings(name: str, outcomes: Floats, levels: Sequence[float]) -> Iterator[str]:
    """Levels at a gap in the distribution, where Monte Carlo error picks the side."""
    for level in levels:
        low, high = quantile_range(outcomes, level)
        if high - low > _JUMP * max(abs(low), abs(high)):
            yield (
                f"The {percent(level)} VaR of {name} lies at a jump, as at a scenario's own return "
                f"period: within Monte Carlo error it is anything from {low:,.6g} to {high:,.6g}. "
                "Use the higher figure, or the TVaR."
            )


def _below_scenarios(table: BinnedTable, cdf: Floats) -> Iterator[tuple[Margin, Floats, Floats]]:
    """Each cell's bins, fitted shares and losses below its first scenario."""
    for margin, fitted, losses in zip(table.margins, cdf, table.losses.T, strict=True):
        size = int((margin.regions == 0).sum())
        seen = losses[losses < (margin.scenarios[0].loss if margin.scenarios else np.inf)]
        if size > 1 and len(seen) > 1:
            yield margin, np.diff(fitted[:size], prepend=0) / fitted[size - 1], seen


def bin_warnings(table: BinnedTable, cdf: Floats, level: float) -> Iterator[str]:
    """Cells whose figures owe more to the choice of bins than to their losses."""
    for margin, shares, seen in _below_scenarios(table, cdf):
        means = margin.means[: len(shares)]
        gap = abs(shares @ means - seen.mean())
        beyond = (shares * np.maximum(means - seen.max(), 0))[
            margin.counts[: len(shares)] == 0
        ].sum()
        if gap > max(_MARGIN_ERROR * np.abs(seen).mean(), 2 * seen.std() / np.sqrt(len(seen))):
            yield (
                f"The fitted mean of {margin.name} is {shares @ means:,.4g}, but its losses "
                f"average {seen.mean():,.4g}. Bins that are wide or reach far past the losses, or "
                "their prior, have moved it; compare with bins='auto'."
            )
        elif beyond / (1 - level) > _MARGIN_ERROR * np.ptp(seen):
            yield (
                f"Empty bins above the largest loss of {margin.name} add about "
                f"{beyond / (1 - level):,.3g} to its {percent(level)} TVaR, from the prior alone. "
                "Lower the top edge, or state such losses as scenarios."
            )


def margin_warnings(table: BinnedTable, cdf: Floats) -> Iterator[str]:
    """Cells whose fitted bins lie further from the observed shares than chance explains."""
    departures = []
    for margin, shares, losses in _below_scenarios(table, cdf):
        seen = len(losses) - margin.counts.cumsum()[: len(shares) - 1]
        exceeding = stats.binom(len(losses), np.clip(1 - shares.cumsum()[:-1], 0, 1))
        odds = np.minimum(exceeding.cdf(seen), exceeding.sf(seen - 1))
        odds[np.abs(exceeding.mean() - seen) <= _MARGIN_ERROR * seen] = 1
        if odds.min() < _MARGIN_SURPRISE:
            at = int(odds.argmin())
            departures.append(
                (odds[at], margin.name, exceeding.mean()[at], margin.lower[at + 1], seen[at])
            )
    if departures:
        _, name, expected, edge, count = min(departures)
        others = ", ".join(other for _, other, *_ in departures if other != name)
        yield (
            f"The fitted margin of {name} departs from its data: it expects {expected:,.0f} losses "
            f"of {edge:,.6g} or more, and there are {count:,}. "
            + (f"The same goes for {others}. " if others else "")
            + "The prior, or a copula that fits poorly, has pulled it; compare with "
            "margins='empirical'."
        )


def _complete_totals(table: BinnedTable) -> Floats:
    totals = table.losses.sum(axis=1)
    return totals[~np.isnan(totals)]
