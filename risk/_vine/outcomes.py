"""One simulation of the vine's losses, and the risk measures that it gives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lossbayes.numerics._types import Floats
from lossbayes.risk._simulated import BATCHES, euler_shares, tail_measures
from lossbayes.risk._vine.predictive import Quantiles, VineDraws, simulate_losses
from lossbayes.risk._vine.scenario_control import ScenarioSteps


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Losses (outcomes x cells) in the order of the draws. A `cell` of None is their total."""

    losses: Floats
    steps: ScenarioSteps
    # Batches x scenarios, per outcome: the expected hits, and how far the simulation fell short.
    expected: Floats
    shortfall: Floats

    @classmethod
    def simulate(
        cls,
        draws: VineDraws,
        quantiles: Quantiles,
        steps: ScenarioSteps,
        size: int,
        rng: np.random.Generator,
        periods: int,
        independent: bool,
    ) -> Outcomes:
        """Share `size` outcomes, a multiple of `BATCHES`, evenly among the draws."""
        each, ends = size // BATCHES, np.arange(len(draws) + 1) * size // len(draws)
        losses = np.empty((BATCHES, each, draws.cdf.shape[1]))
        expected, seen = np.zeros((2, BATCHES, len(steps.cells)))
        for batch in range(BATCHES):

            def counting(uniforms: Floats, cdf: Floats, tally: Floats = seen[batch]) -> Floats:
                rows = quantiles(uniforms, cdf)
                tally += steps.hits(rows)
                return rows

            counts = np.diff(ends.clip(batch * each, (batch + 1) * each))
            losses[batch] = simulate_losses(draws, counts, counting, rng, periods, independent)
            expected[batch] = periods * np.einsum("d,dk->k", counts, steps.chances)
        return cls(losses.reshape(size, -1), steps, expected / each, (expected - seen) / each)

    @cached_property
    def total(self) -> Floats:
        return self.losses.sum(axis=1)

    def of(self, cell: int | None) -> Floats:
        return self.total if cell is None else self.losses[:, cell]

    @cached_property
    def means(self) -> Floats:
        """Each cell's mean."""
        means = self.losses.mean(axis=0)
        return means + self._missed(self.steps.gains(means[self.steps.cells])).mean(axis=1)

    def measures(self, cell: int | None, levels: Floats) -> tuple[Floats, Floats]:
        """VaR and TVaR, and the same in each batch, as `tail_measures` gives them."""
        whole, parts = tail_measures(self.of(cell), levels)
        for row, level in enumerate(levels):
            by_cell = self._missed_in_tail(whole[row, 0], level)
            missed = by_cell.sum(axis=0) if cell is None else by_cell[cell]
            whole[row, 1] += missed.mean()
            parts[row, 1] += missed
        return whole, parts

    def shares(self, level: float) -> tuple[Floats, Floats]:
        """Each cell's part of the total's TVaR, and the same in each batch."""
        whole, parts = euler_shares(self.losses, level)
        missed = self._missed_in_tail(self.measures(None, np.array([level]))[0][0, 0], level)
        return whole + missed.mean(axis=1), parts + missed

    def _missed(self, gains: Floats) -> Floats:
        """Cells x batches: the mean gain from the hits that the simulation lacks."""
        by_cell = np.zeros((self.losses.shape[1], BATCHES))
        np.add.at(by_cell, self.steps.cells, (self.shortfall * gains).T)
        return by_cell

    def _missed_in_tail(self, var: float, level: float) -> Floats:
        # Where a scenario may fill the tail alone, further hits move the VaR and not the excess.
        chance = self.expected.mean(axis=0)
        inside = chance + 4 * np.sqrt(chance.clip(0) / len(self.losses)) < 1 - level
        return self._missed(self.steps.gains(var) * inside) / (1 - level)
