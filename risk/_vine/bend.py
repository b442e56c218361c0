"""How far a figure rests on the tails' bend: what it is with the bend at each end of its range."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lossbayes.numerics._checks import percent
from lossbayes.numerics._margins.pareto import ParetoDistribution
from lossbayes.numerics._tails.far import BEND_RANGE, RESTS_ON_BEND
from lossbayes.numerics._types import Floats
from lossbayes.risk._simulated import Outcomes, quantiles
from lossbayes.risk._vine.conditional import Conditional
from lossbayes.risk._vine.controls import one_large_row, typical_row
from lossbayes.risk._vine.predictive import Predictive

_ENDS = (0.0, 1.0)
# The chances at which a cell's large rows are summed, evenly on a log scale.
_CHANCES = np.geomspace(1e-9, 0.5, 8192)
_WEIGHTS = _CHANCES * math.log(_CHANCES[1] / _CHANCES[0])
# Another bend's VaR is sought among the fitted VaRs at these multiples of the level's chance.
_RARER = np.geomspace(0.2, 5, 41)
# Under a condition, so many draws are simulated again, with so many outcomes each.
_DRAWS, _OUTCOMES = 128, 300


class BendCheck:
    """Rough figures, for a warning. A `cell` is a place in the vine, or None for the total."""

    def __init__(self, predictive: Predictive, outcomes: Outcomes) -> None:
        self._predictive, self._outcomes = predictive, outcomes
        self._bent = {
            k: cell
            for k, cell in enumerate(predictive.cells)
            if isinstance(cell, ParetoDistribution) and cell.has_bend
        }
        self._known: dict[tuple[int | None, float], Floats] = {}

    def level_warnings(self, name: str, cell: int | None, levels: Sequence[float]) -> Iterator[str]:
        """Name the lowest level at which the VaR rests on the bend, and likewise the TVaR."""
        figures = {}
        for index, measure in enumerate(("VaR", "TVaR")):
            for level in sorted(levels):
                if _rests(ends := self.at_the_ends(cell, level)[:, index]):
                    figures[f"{percent(level)} {measure}"] = ends
                    break
        return _in_words(name, figures)

    def mean_warnings(self, name: str, cell: int | None) -> Iterator[str]:
        ends = self.at_the_ends(cell, 0)[:, 1]
        return _in_words(name, {"mean": ends} if _rests(ends) else {})

    def at_the_ends(self, cell: int | None, level: float) -> Floats:
        """Ends x (VaR, TVaR). At level 0 the TVaR is the mean. NaN if a condition cannot hold."""
        if not (self._bent if cell is None else cell in self._bent):
            return np.zeros((2, 2))
        if (cell, level) not in self._known:
            weighted = isinstance(self._predictive, Conditional)
            method = self._by_simulation if weighted else self._by_large_rows
            self._known[cell, level] = method(cell, level)
        return self._known[cell, level]

    @cached_property
    def _large_rows(self) -> dict[int, Floats]:
        """By cell, what one large row adds to an outcome: as fitted, and with each end's bend."""
        predictive, added = self._predictive, {}
        typical = typical_row(predictive)
        # A step that is prime pairs each stretch of chances with draws from all over the chains.
        draws = np.arange(len(_CHANCES)) * 7919 % len(predictive.draws)
        for k, fitted in self._bent.items():
            cells = fitted, *map(fitted.bent, _ENDS)
            losses = np.concatenate(
                [*(c.quantiles(1 - _CHANCES, draws) for c in cells), typical[[k]]]
            )
            if predictive.covers:
                rows = (
                    one_large_row(typical, predictive.periods, k, losses[block])
                    for block in predictive.blocks(len(losses))
                )
                losses = np.concatenate([predictive.outcomes(each).sum(axis=1) for each in rows])
            added[k] = (losses[:-1] - losses[-1]).reshape(len(cells), -1)
        return added

    def _by_large_rows(self, cell: int | None, level: float) -> Floats:
        """Beyond the largest loss seen, an outcome is one large row among typical ones."""
        values, weights = self._outcomes.of(cell), self._predictive.periods * _WEIGHTS
        large = np.median(values[:: 1 + len(values) // 20_000]) + np.array(
            [rows for k, rows in self._large_rows.items() if cell in (None, k)]
        )

        def gain(effects: Floats) -> Floats:
            sums = (effects * weights).sum(axis=(0, 2))
            return sums[1:] - sums[0]

        if not level:
            means = self._outcomes.means.value
            mean = means.sum() if cell is None else means[cell]
            return np.column_stack([np.zeros(2), mean + gain(large)])
        var, tvar = (each.value[0] for each in self._outcomes.measures(cell, np.array([level])))
        # The TVaR is the least of v + E(outcome - v)+ / (1 - level), and the VaR is that v.
        tried = np.unique(quantiles(values, np.maximum(1 - (1 - level) * _RARER, 0)))
        high, least = values[values > tried[0]], []
        for v in tried:
            lost = (np.minimum(high, v) - np.minimum(high, var)).sum() / len(values)
            least.append(tvar + v - var + (gain(np.maximum(large - v, 0)) - lost) / (1 - level))
        return np.column_stack([tried[np.argmin(least, axis=0)], np.min(least, axis=0)])

    @cached_property
    def _simulated(self) -> list[tuple[Floats, Floats]]:
        predictive, found = self._predictive, []
        counts = np.zeros(len(predictive.draws), np.int64)
        counts[Predictive.representative_draws(predictive, _DRAWS)] = _OUTCOMES
        for end in _ENDS:
            moved = {k: cell.bent(end) for k, cell in self._bent.items()}
            cells = [moved.get(k, cell) for k, cell in enumerate(predictive.cells)]
            outcomes = replace(predictive, cells=cells).simulate(counts, np.random.default_rng(0))
            found.append((outcomes.values, outcomes.factors))
        return found

    def _by_simulation(self, cell: int | None, level: float) -> Floats:
        figures = []
        for losses, weights in self._simulated:
            if not weights.any():
                figures.append([math.nan, math.nan])
                continue
            values = losses.sum(axis=1) if cell is None else losses[:, cell]
            var = float(quantiles(values, level, weights))
            excess = np.average(np.maximum(values - var, 0), weights=weights)
            figures.append([var, var + excess / (1 - level)])
        return np.array(figures)


def _rests(ends: Floats) -> bool:
    return bool(np.isnan(ends).any() or 0 < RESTS_ON_BEND * ends.min() < ends.max())


def _in_words(name: str, figures: dict[str, Floats]) -> Iterator[str]:
    if not figures:
        return
    ranges = [
        f"the {figure} from about {float(f'{near:.2g}'):,.15g} to {float(f'{far:.2g}'):,.15g}"
        for figure, (near, far) in figures.items()
        if not math.isnan(near + far)
    ]
    moved = (
        f"Moving the bend from there to {BEND_RANGE[1]:g} times that takes {' and '.join(ranges)}."
        if ranges
        else "If they bend just there, the condition is all but impossible."
    )
    yield (
        f"The {' and the '.join(figures)} of {name} rest{'s' * (len(figures) == 1)} on the "
        f"assumption that tails bend to a lighter shape beyond the largest loss. {moved} If you "
        "know how large a loss can be, give a cap or a scenario."
    )
