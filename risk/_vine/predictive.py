"""The predictive distribution of the vine's losses, with the parameters' uncertainty in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine.binned import VineParameters
from lossbayes.numerics._vine.dvine import DVine, vine_at

_ROWS_AT_ONCE = 100_000


class CellDistribution(Protocol):
    """One cell's margin, which may vary by draw."""

    def quantiles(self, uniforms: Floats, draws: Ints) -> Floats:
        """The loss at each uniform, under the draw beside it."""


@dataclass(frozen=True, eq=False)
class VineDraws:
    """Draws of the parameters along the first axis, chain after chain."""

    rho: Floats
    nu: Floats
    included: Bools
    cdf: Floats

    @classmethod
    def from_dataset(cls, draws: Any, included: Bools) -> VineDraws:
        """Read an ArviZ group; `included` serves where the group has no flags."""
        count = draws.sizes["chain"] * draws.sizes["draw"]
        rho, nu = (np.array(draws[name], dtype=float).reshape(count, -1) for name in ("rho", "nu"))
        flags = np.reshape(draws["included"].values, rho.shape) if "included" in draws else included
        cdf = np.array(draws["bin_cdf"], dtype=float, order="C")
        return cls(
            rho, nu, np.ones(rho.shape, bool) & (flags != 0), cdf.reshape(count, *cdf.shape[2:])
        )

    def __len__(self) -> int:
        return len(self.rho)

    def __getitem__(self, draw: int) -> VineParameters:
        return VineParameters(self.rho[draw], self.nu[draw], self.included[draw], self.cdf[draw])


@dataclass(frozen=True, eq=False)
class Predictive:
    """The copula's draws and each cell's margin. An outcome is a sum of `periods` rows."""

    draws: VineDraws
    cells: Sequence[CellDistribution]
    periods: int = 1

    def copula(self, draw: int) -> DVine:
        return vine_at(self.draws[draw])

    def rows(self, uniforms: Floats, draws: Ints) -> Floats:
        """The losses at rows of uniforms, each under the draw beside it."""
        return np.array(
            [cell.quantiles(u, draws) for cell, u in zip(self.cells, uniforms.T, strict=True)]
        ).T

    def outcomes(self, rows: Floats) -> Floats:
        return (
            rows.reshape(-1, self.periods, len(self.cells)).sum(axis=1)
            if self.periods > 1
            else rows
        )

    def simulate(
        self,
        counts: Ints,
        rng: np.random.Generator,
        independent: bool = False,
        watch: Callable[[Floats], None] | None = None,
    ) -> Floats:
        """Simulate `counts[d]` outcomes from draw d. `watch` sees the rows before they are summed.

        The rows of one outcome share their draw: not knowing a parameter does not average out.
        """
        of_outcome = np.repeat(np.arange(len(counts)), counts)
        losses = np.empty((len(of_outcome), len(self.cells)))
        for place in self.blocks(len(losses)):
            draws = np.repeat(of_outcome[place], self.periods)
            if independent:
                uniforms = open_uniforms(rng, (len(draws), len(self.cells)))
            else:
                sizes = zip(*np.unique(draws, return_counts=True), strict=True)
                uniforms = np.concatenate(
                    [self.copula(draw).rvs(size, rng) for draw, size in sizes]
                )
            rows = self.rows(uniforms, draws)
            if watch:
                watch(rows)
            losses[place] = self.outcomes(rows)
        return losses

    def blocks(self, outcomes: int) -> Iterator[slice]:
        """Runs of outcomes that are few enough to simulate at once."""
        most = max(1, _ROWS_AT_ONCE // self.periods)
        return (slice(start, min(start + most, outcomes)) for start in range(0, outcomes, most))
