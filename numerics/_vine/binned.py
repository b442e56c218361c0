"""The vine's likelihood for binned rows, given each latent uniform's position in its bin."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine.kernel import differentiate, evaluate
from lossbayes.numerics._vine.program import (
    MARGINAL,
    TRUNCATED,
    Layout,
    Program,
    binned_program,
    relocating_program,
)
from lossbayes.numerics._vine.specialise import specialised
from lossbayes.numerics._vine.structure import Order, count_trees

# A jump between models goes back and forth between a few sets of programs.
_PROGRAMS_KEPT = 8


class VineParameters(NamedTuple):
    """One value of everything that the likelihood depends on."""

    # One for each pair. Fewer than a full vine has make a truncated vine.
    rho: Floats
    # One for all pairs, or one for each.
    nu: Floats
    included: Bools
    # Cells x bins.
    cdf: Floats
    # Each pair's code in `registry.FAMILIES`; None if all are t copulas.
    families: Ints | None = None


class ParameterGradient(NamedTuple):
    """A gradient in the continuous fields of `VineParameters`."""

    rho: Floats
    nu: Floats
    cdf: Floats


class RowGroup(NamedTuple):
    """Rows whose positions are measured alike; see `binned_program`."""

    rows: Ints | slice
    measures: tuple[int, ...]
    order: Order = ()


class BinnedLikelihood:
    """One way to measure positions in the bins of the data.

    A marginal position is a share of the bin's probability. A truncated one is a share of the
    bin's probability given the cells before it in its row's `order`. Held fixed, the second kind
    says little about the parameters even where bins are wide.
    """

    def __init__(self, bins: Ints, groups: Sequence[RowGroup]) -> None:
        self.bins = bins
        self.is_marginal = all(set(group.measures) == {MARGINAL} for group in groups)
        self._groups = [(group, bins[group.rows].copy()) for group in groups]
        self._ones = np.ones(len(bins))
        self._programs: dict[tuple[object, ...], list[Program]] = {}

    @classmethod
    def marginal(cls, bins: Ints) -> BinnedLikelihood:
        return cls(bins, [RowGroup(slice(None), (MARGINAL,) * bins.shape[1])])

    @classmethod
    def conditional(cls, bins: Ints, order: Order = ()) -> BinnedLikelihood:
        return cls(bins, [RowGroup(slice(None), (TRUNCATED,) * bins.shape[1], order)])

    @property
    def group_numbers(self) -> Ints:
        """Each row's group."""
        numbers = np.empty(len(self.bins), dtype=np.int64)
        for number, (group, _) in enumerate(self._groups):
            numbers[group.rows] = number
        return numbers

    def take(self, rows: Ints) -> BinnedLikelihood:
        """These rows, which may repeat, each measured as it is here."""
        numbers = self.group_numbers[rows]
        groups = [
            group._replace(rows=np.flatnonzero(numbers == number))
            for number, (group, _) in enumerate(self._groups)
        ]
        taken = BinnedLikelihood(self.bins.take(rows, axis=0), groups)
        # It has the same groups, though some may be empty, and so the same programs.
        taken._programs = self._programs
        return taken

    def log_weights(self, positions: Floats, at: VineParameters) -> Floats:
        """For each row, a weight whose mean over uniform positions is the row's probability."""
        result = np.empty(len(positions))
        for rows, program, own, bins in self._calls(binned_program, False, positions, at):
            result[rows] = evaluate(*program, own, at.rho, at.nu, bins, at.cdf)[0]
        return result

    def gradient(self, positions: Floats, at: VineParameters) -> tuple[Floats, ParameterGradient]:
        """The log-weights, and the gradient of their sum."""
        return self.weighted_gradient(positions, at, None)

    def weighted_gradient(
        self,
        positions: Floats,
        at: VineParameters,
        shares: Floats | None,
        d_positions: Floats | None = None,
    ) -> tuple[Floats, ParameterGradient]:
        """The same, with each row's log-weight multiplied by its share.

        The gradient in the positions is written into `d_positions`, if that is given.
        """
        result = np.empty(len(positions))
        total: list[Floats] = []
        for rows, program, own, bins in self._calls(binned_program, False, positions, at):
            factors = self._ones if shares is None else shares[rows]
            result[rows], by_position, *part = differentiate(
                program.operations, program.registers, factors, own, at.rho, at.nu, bins, at.cdf
            )
            if d_positions is not None:
                d_positions[rows] = by_position
            total = [a + b for a, b in zip(total, part, strict=True)] if total else part
        return result, ParameterGradient(*total)

    def settle(self, positions: Floats, at: VineParameters, seed: int) -> Floats:
        """The positions of the latent uniforms themselves. Here they are the ones given."""
        return positions

    def to_plain(self, positions: Floats, at: VineParameters) -> Floats:
        """The positions as the groups measure them. Only a `CarriedLikelihood` holds others."""
        return positions

    def from_plain(self, positions: Floats, at: VineParameters) -> Floats:
        """Invert `to_plain`."""
        return positions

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
        for rows, program, own, bins in self._calls(write, True, positions, at):
            result[rows] = evaluate(*program, own, at.rho, at.nu, bins, at.cdf)[1]
        return result

    def _calls(
        self,
        write: Callable[..., Program],
        with_outputs: bool,
        positions: Floats,
        at: VineParameters,
    ) -> Iterator[tuple[Ints | slice, Program, Floats, Ints]]:
        """Each group's rows, its program, its positions and its bins."""
        programs = self.programs(at, write, with_outputs)
        for ((rows, _, _), bins), program in zip(self._groups, programs, strict=True):
            if len(bins):
                own = positions[rows] if isinstance(rows, slice) else positions.take(rows, axis=0)
                yield rows, program, own, bins

    def programs(
        self,
        at: VineParameters,
        write: Callable[..., Program] = binned_program,
        with_outputs: bool = False,
    ) -> list[Program]:
        """Each group's program, specialised to these flags and families."""
        codes = None if at.families is None else at.families.tobytes()
        key = (write.__name__, with_outputs, len(at.nu), at.included.tobytes(), codes)
        # Taking it out and putting it back keeps the most recently used last.
        programs = self._programs.pop(key, None)
        if programs is None:
            cells, nus = self.bins.shape[1], len(at.nu)
            layout = Layout(cells, count_trees(len(at.rho), cells), nus == 1 and codes is None)
            written = (write(layout, group.measures, group.order) for group, _ in self._groups)
            programs = [
                specialised(p, at.included, at.families, nus, with_outputs) for p in written
            ]
            if len(self._programs) == _PROGRAMS_KEPT:
                del self._programs[next(iter(self._programs))]
        self._programs[key] = programs
        return programs


def box_edges(bins: Ints, cdf: Floats) -> tuple[Floats, Floats]:
    """The interval of each latent uniform; a missing value's is (0, 1)."""
    edges = np.concatenate([np.zeros((len(cdf), 1)), cdf], axis=1)
    cells = np.arange(len(cdf))
    return edges[cells, np.maximum(bins, 0)], edges[cells, np.where(bins < 0, -1, bins + 1)]
