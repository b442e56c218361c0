"""The predictive distribution of the vine's losses, with the parameters' uncertainty in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._pairs.registry import HAS_NU
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine.binned import VineParameters
from lossbayes.numerics._vine.dvine import DVine, vine_at
from lossbayes.risk._covers import Cover, SeeLayer, apply_covers

ROWS_AT_ONCE = 100_000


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
    # Their codes; None if all pairs are t copulas.
    families: Ints | None = None

    @classmethod
    def from_dataset(cls, draws: Any, included: Bools, family: int = 0) -> VineDraws:
        """Read an ArviZ group; `included` and the code `family` serve where it has none."""
        count = draws.sizes["chain"] * draws.sizes["draw"]
        rho, nu = (np.array(draws[name], dtype=float).reshape(count, -1) for name in ("rho", "nu"))
        flags = np.reshape(draws["included"].values, rho.shape) if "included" in draws else included
        cdf = np.array(draws["bin_cdf"], dtype=float, order="C")
        codes = np.full(rho.shape, family, np.int64) if family else None
        if "family" in draws:
            codes = np.array(draws["family"], dtype=np.int64, order="C").reshape(rho.shape)
        flags = np.ones(rho.shape, bool) & (flags != 0)
        return cls(rho, nu, flags, cdf.reshape(count, *cdf.shape[2:]), codes)

    @property
    def codes(self) -> Ints:
        return np.zeros(self.rho.shape, np.int64) if self.families is None else self.families

    @property
    def uses_nu(self) -> Bools:
        """Whether each value of `nu` belongs to a dependent t pair."""
        used = self.included & HAS_NU[self.codes]
        return used if self.nu.shape == used.shape else used.any(axis=1, keepdims=True)

    def repeated(self, times: int) -> Self:
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **{name: x.repeat(times, axis=0) for name, x in arrays.items()})

    def vine(self, draw: int) -> DVine:
        if draw not in self._vines:
            self._vines[draw] = vine_at(self[draw])
        return self._vines[draw]

    @cached_property
    def _vines(self) -> dict[int, DVine]:
        return {}

    def __len__(self) -> int:
        return len(self.rho)

    def __getitem__(self, draw: int) -> VineParameters:
        codes = None if self.families is None else self.families[draw]
        return VineParameters(
            self.rho[draw], self.nu[draw], self.included[draw], self.cdf[draw], codes
        )


class Weighted(NamedTuple):
    """Values, with a weight for each outcome; None if all are equally likely."""

    values: Floats
    weights: Floats | None = None

    @property
    def factors(self) -> Floats:
        """The weights, or ones."""
        return np.ones(len(self.values)) if self.weights is None else self.weights


@dataclass(frozen=True, eq=False)
class Predictive:
    """The copula's draws and each cell's margin. An outcome is a sum of `periods` rows."""

    draws: VineDraws
    cells: Sequence[CellDistribution]
    periods: int = 1
    covers: Sequence[Cover] = ()

    @property
    def is_one_plain_row(self) -> bool:
        """Whether a cell's outcomes follow its margin."""
        return self.periods == 1 and not self.covers

    @property
    def layers(self) -> list[tuple[int | None, Layer]]:
        return [each for cover in self.covers for each in cover.layers]

    def is_unbounded(self, cell: int) -> bool:
        """Whether some row of the cell is free to be as large as its margin allows."""
        return True

    def independent(self) -> Self:
        """The same, if no cell depended on another."""
        return replace(self, draws=replace(self.draws, included=np.zeros_like(self.draws.included)))

    def allocate(self, counts: Ints) -> tuple[Ints, Floats | None]:
        """How many outcomes to take from each draw in place of `counts`, and the weight of each."""
        return counts, None

    def numbers(self, outcomes: int, rng: np.random.Generator) -> Weighted:
        """The random numbers (outcomes x periods x cells), which serve for any draw."""
        return Weighted(open_uniforms(rng, (outcomes, self.periods, len(self.cells))))

    def uniforms(self, numbers: Floats, draw: int) -> Weighted:
        """Make the numbers dependent, as under one draw."""
        if not self.draws.included[draw].any():
            return Weighted(numbers)
        rows = self.draws.vine(draw).inverse_rosenblatt(numbers.reshape(-1, len(self.cells)))
        return Weighted(rows.reshape(numbers.shape))

    def rows(self, uniforms: Floats, draws: Ints) -> Floats:
        """The gross losses at these uniforms. `draws` has one for each outcome."""
        columns, of_row = uniforms.reshape(-1, len(self.cells)).T, np.repeat(draws, self.periods)
        losses = [cell.quantiles(u, of_row) for cell, u in zip(self.cells, columns, strict=True)]
        return np.transpose(losses).reshape(uniforms.shape)

    def outcomes(self, rows: Floats, see: SeeLayer | None = None) -> Floats:
        return np.einsum("opc->oc", apply_covers(self.covers, rows, see))

    def blocks(self, outcomes: int) -> Iterator[slice]:
        """Runs of outcomes that are few enough to simulate at once."""
        most = max(1, ROWS_AT_ONCE // self.periods)
        return (slice(start, min(start + most, outcomes)) for start in range(0, outcomes, most))

    def gross_rows(self, counts: Ints, rng: np.random.Generator) -> Iterator[Weighted]:
        """The rows of `counts[d]` outcomes from draw d, a block at a time.

        The rows of one outcome share their draw: not knowing a parameter does not average out.
        """
        counts, by_draw = self.allocate(counts)
        of_outcome = np.repeat(np.arange(len(counts)), counts)
        for place in self.blocks(len(of_outcome)):
            draws = of_outcome[place]
            numbers, weights = self.numbers(len(draws), rng), None
            used, starts = np.unique(draws, return_index=True)
            parts = list(map(self.uniforms, np.split(numbers.values, starts[1:]), used))
            if by_draw is not None:
                weights = numbers.factors * by_draw[draws] * joined(parts).factors
            yield Weighted(self.rows(np.concatenate([p.values for p in parts]), draws), weights)

    def simulate(self, counts: Ints, rng: np.random.Generator) -> Weighted:
        blocks = [Weighted(self.outcomes(rows), w) for rows, w in self.gross_rows(counts, rng)]
        return joined(blocks)

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        """Equally likely outcomes in random order, each from a draw of its own choosing."""
        counts = rng.multinomial(size, np.full(len(self.draws), 1 / len(self.draws)))
        return self.simulate(counts, rng).values[rng.permutation(size)]

    def by_draw(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        """Equally likely outcomes, of which each run of `repeats` shares a draw."""
        found = []
        for draw in rng.permutation(np.resize(self.representative_draws(draws), draws)).tolist():
            numbers, common = self.numbers(repeats, rng)
            uniforms = self.uniforms(numbers, draw)
            losses = self.outcomes(self.rows(uniforms.values, np.full(repeats, draw)))
            if common is not None or uniforms.weights is not None:
                weights = uniforms.factors * (1 if common is None else common) + 1e-300
                losses = losses[rng.choice(repeats, repeats, p=weights / weights.sum())]
            found.append(losses)
        return np.concatenate(found)

    def representative_draws(self, count: int) -> Ints:
        """So many draws that stand for them all."""
        return np.linspace(0, len(self.draws) - 1, min(count, len(self.draws))).astype(np.int64)


def joined(parts: Sequence[Weighted]) -> Weighted:
    weights = [part.weights for part in parts if part.weights is not None]
    values = np.concatenate([part.values for part in parts])
    return Weighted(values, np.concatenate(weights) if weights else None)
