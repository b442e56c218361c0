"""The vine's likelihood for binned rows, given each latent uniform's position in its bin."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._checks import Bools, Floats, Ints
from lossbayes.numerics._vine_kernel import differentiate, evaluate
from lossbayes.numerics._vine_program import Program, binned_program, relocating_program


class VineParameters(NamedTuple):
    """One value of everything that the likelihood depends on. `nu` has one entry, or one a pair."""

    rho: Floats
    nu: Floats
    included: Bools
    cdf: Floats


@dataclass(frozen=True, eq=False)
class BinnedLikelihood:
    """One way to measure positions in the bins of the data.

    A position in a cell that is not `cut` is a share of the bin's probability. In a `cut` cell it
    is a share of the bin's probability given the cells before it (after it, if `backwards`). Held
    fixed, the second kind says little about the parameters even where bins are wide.
    """

    bins: Ints
    cut: tuple[bool, ...]
    backwards: bool = False

    @classmethod
    def marginal(cls, bins: Ints) -> BinnedLikelihood:
        return cls(bins, (False,) * bins.shape[1])

    @classmethod
    def conditional(cls, bins: Ints, backwards: bool = False) -> BinnedLikelihood:
        return cls(bins, (True,) * bins.shape[1], backwards)

    def log_weights(self, positions: Floats, at: VineParameters) -> Floats:
        """For each row, a weight whose mean over uniform positions is the row's probability."""
        program = self._program(at)
        return self._run(program._replace(outputs=program.outputs[:0]), positions, at)[0]

    def gradient(
        self, positions: Floats, at: VineParameters
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The log-weights, and their sum's gradient in rho, nu and the cdf."""
        operations, _, rows = self._program(at)
        log_weights, _, d_rho, d_nu, d_cdf = differentiate(
            operations,
            rows,
            np.ones(len(positions)),
            positions,
            at.rho,
            at.nu,
            at.included,
            self.bins,
            at.cdf,
        )
        return log_weights, d_rho, d_nu, d_cdf

    def from_marginal(self, positions: Floats, at: VineParameters) -> Floats:
        """Measure the same latent uniforms this way."""
        if not any(self.cut):
            return positions
        return self._run(
            relocating_program(self.cut, len(at.nu) == 1, self.backwards), positions, at
        )[1]

    def to_marginal(self, positions: Floats, at: VineParameters) -> Floats:
        """Invert `from_marginal`."""
        return self._run(self._program(at), positions, at)[1] if any(self.cut) else positions

    def _program(self, at: VineParameters) -> Program:
        return binned_program(self.cut, len(at.nu) == 1, self.backwards)

    def _run(
        self, program: Program, positions: Floats, at: VineParameters
    ) -> tuple[Floats, Floats]:
        return evaluate(*program, positions, at.rho, at.nu, at.included, self.bins, at.cdf)


def box_edges(bins: Ints, cdf: Floats) -> tuple[Floats, Floats]:
    """The interval of each latent uniform; a missing value's is (0, 1)."""
    edges = np.concatenate([np.zeros((len(cdf), 1)), cdf], axis=1)
    cells = np.arange(len(cdf))
    return edges[cells, np.maximum(bins, 0)], edges[cells, np.where(bins < 0, -1, bins + 1)]
