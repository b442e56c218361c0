"""The vine's likelihood for binned rows, given each latent uniform's position in its bin."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine.kernel import differentiate, evaluate
from lossbayes.numerics._vine.program import (
    MARGINAL,
    TRUNCATED,
    Order,
    Program,
    binned_program,
    relocating_program,
)


class VineParameters(NamedTuple):
    """One value of everything that the likelihood depends on. `nu` has one entry, or one a pair."""

    rho: Floats
    nu: Floats
    included: Bools
    cdf: Floats


class RowGroup(NamedTuple):
    """Rows whose positions are measured alike; see `binned_program`."""

    rows: Ints | slice
    measures: tuple[int, ...]
    order: Order = ()


class BinnedLikelihood:
    """One way to measure positions in the bins of the data.

    A marginal position is a share of the bin's probability. A cut one is a share of the bin's
    probability given the cells before it in its row's `order`. Held fixed, the second kind
    says little about the parameters even where bins are wide.
    """

    def __init__(self, bins: Ints, groups: Sequence[RowGroup]) -> None:
        self.bins = bins
        self.is_marginal = all(set(group.measures) == {MARGINAL} for group in groups)
        self._groups = [(group, bins[group.rows].copy()) for group in groups]
        self._ones = np.ones(len(bins))

    @classmethod
    def marginal(cls, bins: Ints) -> BinnedLikelihood:
        return cls(bins, [RowGroup(slice(None), (MARGINAL,) * bins.shape[1])])

    @classmethod
    def conditional(cls, bins: Ints, order: Order = ()) -> BinnedLikelihood:
        return cls(bins, [RowGroup(slice(None), (TRUNCATED,) * bins.shape[1], order)])

    def log_weights(self, positions: Floats, at: VineParameters) -> Floats:
        """For each row, a weight whose mean over uniform positions is the row's probability."""
        result = np.empty(len(positions))
        for rows, (operations, outputs, size), arguments in self._calls(
            binned_program, positions, at
        ):
            result[rows] = evaluate(operations, outputs[:0], size, *arguments)[0]
        return result

    def gradient(self, positions: Floats, at: VineParameters) -> tuple[Floats, list[Floats]]:
        """The log-weights, and their sum's gradients in rho, nu and the cdf."""
        result = np.empty(len(positions))
        total: list[Floats] = []
        for rows, (operations, _, size), arguments in self._calls(binned_program, positions, at):
            result[rows], _, *pulled = differentiate(operations, size, self._ones, *arguments)
            total = [a + b for a, b in zip(total, pulled, strict=True)] if total else pulled
        return result, total

    def from_marginal(self, positions: Floats, at: VineParameters) -> Floats:
        """Measure the same latent uniforms this way."""
        return self._convert(relocating_program, positions, at)

    def to_marginal(self, positions: Floats, at: VineParameters) -> Floats:
        """Invert `from_marginal`."""
        return self._convert(binned_program, positions, at)

    def _convert(
        self, write: Callable[..., Program], positions: Floats, at: VineParameters
    ) -> Floats:
        if self.is_marginal:
            return positions
        result = np.empty_like(positions)
        for rows, program, arguments in self._calls(write, positions, at):
            result[rows] = evaluate(*program, *arguments)[1]
        return result

    def _calls(
        self, write: Callable[..., Program], positions: Floats, at: VineParameters
    ) -> Iterator[tuple[Ints | slice, Program, tuple[Any, ...]]]:
        for (rows, measures, order), bins in self._groups:
            own = positions[rows] if isinstance(rows, slice) else positions.take(rows, axis=0)
            yield rows, write(measures, len(at.nu) == 1, order), (own, *at[:3], bins, at.cdf)


def box_edges(bins: Ints, cdf: Floats) -> tuple[Floats, Floats]:
    """The interval of each latent uniform; a missing value's is (0, 1)."""
    edges = np.concatenate([np.zeros((len(cdf), 1)), cdf], axis=1)
    cells = np.arange(len(cdf))
    return edges[cells, np.maximum(bins, 0)], edges[cells, np.where(bins < 0, -1, bins + 1)]
