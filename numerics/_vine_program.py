"""The D-vine's recursions, written out as straight lists of operations on rows of a workspace.

The density, the Rosenblatt transform, its inverse and the binned likelihood differ only in this
list, so one compiled loop (`_vine_kernel`) runs and differentiates them all. Between pairs, values
are normal scores. Only `_Writer.h`, `inverse_h` and `density` know that the pairs are t copulas.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._boxes import PLACE_ROWS
from lossbayes.numerics._checks import Ints
from lossbayes.numerics._jit import kernel

SCORE, UNIFORM, LIFT, LOWER, CONDITION, UNCONDITION, DENSITY, PLACE, LOCATE = range(9)
# An operation's columns. It reads rows A, B and C. DETAIL is the cell's box for PLACE and LOCATE,
# and what to add to nu for LIFT and LOWER. If the pair is independent, LOWER's result is row BYPASS.
CODE, OUT, A, B, C, PAIR, DETAIL, BYPASS = range(8)
# Each cell's first rows: its input, its bin's edges as scores, and finite stand-ins for those.
INPUT, BOX, BOUNDS, CELL_ROWS = 0, 1, 3, 5
_ROWS_WRITTEN = {LIFT: 2, UNCONDITION: 2, PLACE: PLACE_ROWS}


class Program(NamedTuple):
    """Operations in order, the rows to return (one a cell, or none), and the rows needed."""

    operations: Ints
    outputs: Ints
    rows: int


def pair_cells(cells: int) -> list[tuple[int, int]]:
    """The two cells of each pair, tree by tree."""
    return [(first, first + gap) for gap in range(1, cells) for first in range(cells - gap)]


class _Writer:
    """Adds the cells of a vine one at a time, from either end."""

    def __init__(self, cells: int, shared_nu: bool, backwards: bool = False) -> None:
        self.order = list(range(cells))[:: -1 if backwards else 1]
        self.shared_nu = shared_nu
        self.rows = cells * CELL_ROWS
        self.operations: list[list[int]] = []
        self._pairs = {frozenset(ends): pair for pair, ends in enumerate(pair_cells(cells))}
        self._known: dict[tuple[int, ...], int] = {}
        # The cells added so far, nearest first, each as a score given those nearer than it.
        self._earlier: list[tuple[int, int]] = []

    def emit(
        self, code: int, a: int, b: int = -1, c: int = -1, pair: int = -1, detail: int = 0, bypass: int = -1
    ) -> int:
        key = (code, a, b, c, pair, detail, bypass)
        if key not in self._known:
            self._known[key] = self.rows
            self.operations.append([code, self.rows, a, b, c, pair, detail, bypass])
            self.rows += _ROWS_WRITTEN.get(code, 1)
        return self._known[key]

    def _lift(self, score: int, pair: int, extra: int = 0) -> int:
        return self.emit(LIFT, score, pair=0 if self.shared_nu else pair, detail=extra)

    def _condition(self, score: int, given: int, pair: int) -> int:
        return self.emit(CONDITION, self._lift(score, pair), self._lift(given, pair), pair=pair)

    def h(self, score: int, given: int, pair: int) -> int:
        return self.emit(LOWER, self._condition(score, given, pair), pair=pair, detail=1, bypass=score)

    def inverse_h(self, score: int, given: int, pair: int) -> int:
        value = self.emit(UNCONDITION, self._lift(score, pair, 1), self._lift(given, pair), pair=pair)
        return self.emit(LOWER, value, pair=pair, bypass=score)

    def density(self, score: int, given: int, pair: int) -> None:
        lifted = self._lift(score, pair), self._lift(given, pair)
        self.emit(DENSITY, *lifted, self._condition(score, given, pair), pair=pair)

    def _partners(self, cell: int) -> list[tuple[int, int]]:
        return [(score, self._pairs[frozenset((other, cell))]) for other, score in self._earlier]

    def ascend(self, cell: int, score: int) -> list[int]:
        """A score of the next cell, given none, one, ... and all of the earlier cells."""
        ladder = [score]
        for given, pair in self._partners(cell):
            ladder.append(self.h(ladder[-1], given, pair))
        return ladder

    def descend(self, cell: int, score: int) -> list[int]:
        """The ladder of `ascend`, from its top."""
        ladder = [score]
        for given, pair in reversed(self._partners(cell)):
            ladder.append(self.inverse_h(ladder[-1], given, pair))
        return ladder[::-1]

    def add(self, cell: int, ladder: list[int], with_density: bool = False) -> None:
        """Make a cell one of the earlier ones."""
        scores = [ladder[0]]
        for rung, (given, pair) in zip(ladder, self._partners(cell), strict=False):
            scores.append(self.h(given, rung, pair))
            if with_density:
                # The density is symmetric, so it reuses whichever h the recursion goes on with.
                self.density(*((rung, given) if cell == self.order[-1] else (given, rung)), pair)
        self._earlier = list(zip([cell] + [other for other, _ in self._earlier], scores, strict=True))

    def in_bin(self, code: int, cell: int, value: int, cut: bool = False) -> int:
        """PLACE or LOCATE in a cell's bin: by marginal mass, or by conditional mass if `cut`."""
        first = cell * CELL_ROWS
        bounds = [first + BOUNDS, first + BOUNDS + 1]
        if cut:
            bounds = [self.ascend(cell, bound)[-1] for bound in bounds]
        return self.emit(code, value, bounds[0], bounds[1], detail=first + BOX)

    def finish(self, outputs: dict[int, int]) -> Program:
        operations = np.array(self.operations, dtype=np.int64)
        rows = np.array([outputs[cell] for cell in sorted(outputs)], dtype=np.int64)
        return Program(operations, rows, self.rows)


@lru_cache(maxsize=64)
def density_program(cells: int, shared_nu: bool) -> Program:
    """Uniforms in; the log-density."""
    writer = _Writer(cells, shared_nu)
    for cell in writer.order:
        score = writer.emit(SCORE, cell * CELL_ROWS + INPUT)
        writer.add(cell, writer.ascend(cell, score), with_density=True)
    return writer.finish({})


@lru_cache(maxsize=64)
def rosenblatt_program(cells: int, shared_nu: bool, inverse: bool) -> Program:
    """Dependent uniforms in and independent ones out, or the reverse."""
    writer = _Writer(cells, shared_nu)
    outputs = {}
    for cell in writer.order:
        score = writer.emit(SCORE, cell * CELL_ROWS + INPUT)
        ladder = writer.descend(cell, score) if inverse else writer.ascend(cell, score)
        writer.add(cell, ladder)
        outputs[cell] = writer.emit(UNIFORM, ladder[0 if inverse else -1])
    return writer.finish(outputs)


@lru_cache(maxsize=64)
def binned_program(cut: tuple[bool, ...], shared_nu: bool, backwards: bool = False) -> Program:
    """Positions in bins in; a log-weight whose mean over uniform positions is the box's probability.

    A `cut` cell's position is measured by its conditional distribution given the earlier cells
    (Suzuki's 2.12 and 2.14). The outputs are the positions as the margins alone measure them.
    """
    writer = _Writer(len(cut), shared_nu, backwards)
    outputs = {}
    for cell in writer.order:
        position = cell * CELL_ROWS + INPUT
        score = writer.in_bin(PLACE, cell, position, cut[cell])
        ladder = writer.descend(cell, score) if cut[cell] else writer.ascend(cell, score)
        writer.add(cell, ladder, with_density=not cut[cell])
        outputs[cell] = writer.in_bin(LOCATE, cell, ladder[0]) if cut[cell] else position
    return writer.finish(outputs)


@lru_cache(maxsize=64)
def relocating_program(cut: tuple[bool, ...], shared_nu: bool, backwards: bool = False) -> Program:
    """From the outputs of `binned_program` back to its inputs."""
    writer = _Writer(len(cut), shared_nu, backwards)
    outputs = {}
    for cell in writer.order:
        position = cell * CELL_ROWS + INPUT
        ladder = writer.ascend(cell, writer.in_bin(PLACE, cell, position))
        outputs[cell] = writer.in_bin(LOCATE, cell, ladder[-1], True) if cut[cell] else position
        writer.add(cell, ladder)
    return writer.finish(outputs)


@kernel
def prune(operations: Ints, outputs: Ints, rows: int, included: np.ndarray) -> tuple[Ints, Ints]:
    """Drop independent pairs, and every operation whose result is then unused."""
    operations, outputs = operations.copy(), outputs.copy()
    # One spare entry at the end serves the index -1, which stands for no row.
    source = np.arange(rows + 1)
    source[rows] = -1
    needed = np.zeros(rows + 1, np.bool_)
    for k in range(len(operations)):
        code, out = operations[k, CODE], operations[k, OUT]
        for column in (A, B, C):
            operations[k, column] = source[operations[k, column]]
        if code == LOWER and not included[operations[k, PAIR]]:
            source[out] = source[operations[k, BYPASS]]
        needed[out] = code == PLACE or (code == DENSITY and included[operations[k, PAIR]])
    for k in range(len(outputs)):
        outputs[k] = source[outputs[k]]
        needed[outputs[k]] = True
    first = len(operations)
    for k in range(len(operations) - 1, -1, -1):
        if needed[operations[k, OUT]]:
            first -= 1
            for column in range(BYPASS + 1):
                operations[first, column] = operations[k, column]
            for column in (A, B, C):
                needed[operations[first, column]] = True
    return operations[first:], outputs
