"""The D-vine's recursions, written out as straight lists of operations on rows of a workspace.

The density, the Rosenblatt transform, its inverse and the binned likelihood differ only in this
list, so one compiled loop (`_vine_kernel`) runs and differentiates them all. Between pairs, values
are normal scores. Only `_Writer.h`, `inverse_h` and `density` know that the pairs are t copulas.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._pairs.student import NEXT_NU, NORMAL, NU
from lossbayes.numerics._pairs.t import T_ROWS
from lossbayes.numerics._types import Ints
from lossbayes.numerics._vine.boxes import PLACE_ROWS

SCORE, UNIFORM, MAP, CONDITION, UNCONDITION, DENSITY, SPREAD, PLACE, LOCATE = range(9)
# An operation's columns. It reads rows A, B and C, and uses the nu of index WHICH_NU. MAP goes from
# the scale SOURCE to TARGET; if its pair is independent, its result is row EXTRA instead. For PLACE
# and LOCATE, EXTRA is the cell's box.
CODE, OUT, A, B, C, PAIR, WHICH_NU, SOURCE, TARGET, EXTRA = range(10)
# Each cell's first rows: its input, its bin's edges, and finite stand-ins for those. The edges
# are probabilities where SPREAD reads them, and scores elsewhere.
INPUT, BOX, BOUNDS, CELL_ROWS = 0, 1, 3, 5
# How a position in a bin is measured: by the margin alone; by the distribution given the earlier
# cells, cut to the bin; or likewise where the bin has no lower edge, which saves work.
MARGINAL, TRUNCATED, TRUNCATED_ABOVE = range(3)
_ROWS_WRITTEN = {MAP: T_ROWS, PLACE: PLACE_ROWS}
# The cells in the order of a recursion; empty for the vine's own.
Order = tuple[int, ...]


class Program(NamedTuple):
    """Operations in order, the rows to return (one a cell, or none), and the rows needed."""

    operations: Ints
    outputs: Ints
    rows: int


def pair_cells(cells: int) -> list[tuple[int, int]]:
    """The two cells of each pair, tree by tree."""
    return [(first, first + gap) for gap in range(1, cells) for first in range(cells - gap)]


def outward_orders(cells: int) -> list[Order]:
    """The orders that run from a cell to one end of the vine, and then to the other."""
    orders = []
    for start in range(cells):
        left, right = range(start - 1, -1, -1), range(start + 1, cells)
        orders += [(start, *right, *left), (start, *left, *right)]
    return list(dict.fromkeys(orders))


class _Writer:
    """Adds the cells of a vine one at a time, each beside those that are there already."""

    def __init__(self, cells: int, shared_nu: bool, order: Order = ()) -> None:
        self.order = order or tuple(range(cells))
        self.shared_nu = shared_nu
        self.rows = cells * CELL_ROWS
        self.operations: list[list[int]] = []
        self._pairs = {frozenset(ends): pair for pair, ends in enumerate(pair_cells(cells))}
        self._known: dict[tuple[int, ...], int] = {}
        # The cells added so far, as seen from the left and from the right: nearest first, each as
        # a score given those nearer than it.
        self._seen_from: list[list[tuple[int, int]]] = [[], []]

    def emit(
        self,
        code: int,
        a: int,
        b: int = -1,
        c: int = -1,
        pair: int = -1,
        scales: tuple[int, int] = (0, 0),
        extra: int = -1,
    ) -> int:
        """Add an operation, unless the same is there already; return the row of its result."""
        which_nu = 0 if self.shared_nu else max(pair, 0)
        # A map to a t score belongs to its nu, and serves every pair that shares it.
        pair = -1 if code == MAP and extra < 0 else pair
        key = (code, a, b, c, pair, which_nu, *scales, extra)
        if key not in self._known:
            self._known[key] = self.rows
            self.operations.append([code, self.rows, *key[1:]])
            self.rows += _ROWS_WRITTEN.get(code, 1)
        return self._known[key]

    def _lift(self, score: int, pair: int, scale: int = NU) -> int:
        return self.emit(MAP, score, pair=pair, scales=(NORMAL, scale))

    def _condition(self, score: int, given: int, pair: int) -> int:
        return self.emit(CONDITION, self._lift(score, pair), self._lift(given, pair), pair=pair)

    def h(self, score: int, given: int, pair: int) -> int:
        value = self._condition(score, given, pair)
        return self.emit(MAP, value, pair=pair, scales=(NEXT_NU, NORMAL), extra=score)

    def inverse_h(self, score: int, given: int, pair: int) -> int:
        lifted = self._lift(score, pair, NEXT_NU), self._lift(given, pair)
        value = self.emit(UNCONDITION, *lifted, pair=pair)
        return self.emit(MAP, value, pair=pair, scales=(NU, NORMAL), extra=score)

    def density(self, score: int, given: int, pair: int) -> None:
        lifted = self._lift(score, pair), self._lift(given, pair)
        self.emit(DENSITY, *lifted, self._condition(score, given, pair), pair=pair)

    def _partners(self, cell: int) -> list[tuple[int, int]]:
        earlier = self._seen_from[cell > self.order[0]]
        return [(score, self._pairs[frozenset((other, cell))]) for other, score in earlier]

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
        side = cell > self.order[0]
        cells = [cell, *(other for other, _ in self._seen_from[side])]
        self._seen_from[side] = list(zip(cells, scores, strict=True))
        self._seen_from[not side].append((cell, ladder[-1]))

    def in_bin(self, code: int, cell: int, value: int, measure: int = MARGINAL) -> int:
        """PLACE or LOCATE in a cell's bin."""
        first = cell * CELL_ROWS
        low, high = first + BOUNDS, first + BOUNDS + 1
        low = self.ascend(cell, low)[-1] if measure == TRUNCATED else low
        high = high if measure == MARGINAL else self.ascend(cell, high)[-1]
        return self.emit(code, value, low, high, extra=first + BOX)

    def spread(self, cell: int) -> int:
        """The score at a marginal position."""
        first = cell * CELL_ROWS
        return self.emit(
            SCORE, self.emit(SPREAD, first + INPUT, first + BOUNDS, first + BOUNDS + 1)
        )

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


@lru_cache(maxsize=256)
def binned_program(measures: tuple[int, ...], shared_nu: bool, order: Order = ()) -> Program:
    """Positions in bins in; a log-weight whose mean over uniform ones is the box's probability.

    With every cell cut, these are Suzuki's (2.12) and (2.14). The outputs are the positions as
    the margins alone measure them.
    """
    writer = _Writer(len(measures), shared_nu, order)
    outputs = {}
    for cell in writer.order:
        position, cut = cell * CELL_ROWS + INPUT, measures[cell] != MARGINAL
        score = writer.in_bin(PLACE, cell, position, measures[cell]) if cut else writer.spread(cell)
        ladder = writer.descend(cell, score) if cut else writer.ascend(cell, score)
        writer.add(cell, ladder, with_density=not cut)
        outputs[cell] = writer.in_bin(LOCATE, cell, ladder[0]) if cut else position
    return writer.finish(outputs)


@lru_cache(maxsize=256)
def relocating_program(measures: tuple[int, ...], shared_nu: bool, order: Order) -> Program:
    """From the outputs of `binned_program` back to its inputs."""
    writer = _Writer(len(measures), shared_nu, order)
    outputs = {}
    for cell in writer.order:
        position, cut = cell * CELL_ROWS + INPUT, measures[cell] != MARGINAL
        score = writer.in_bin(PLACE, cell, position) if cut else writer.spread(cell)
        ladder = writer.ascend(cell, score)
        outputs[cell] = writer.in_bin(LOCATE, cell, ladder[-1], measures[cell]) if cut else position
        writer.add(cell, ladder)
    return writer.finish(outputs)


@kernel
def prune(operations: Ints, outputs: Ints, rows: int, included: np.ndarray) -> tuple[Ints, Ints]:
    """Drop independent pairs, join maps that follow each other, and drop what is then unused."""
    operations, outputs = operations.copy(), outputs.copy()
    # One spare entry at the end of each serves the index -1, which stands for no row.
    alias = np.arange(rows + 1)
    alias[rows] = -1
    made_by_map = np.full(rows + 1, -1)
    needed = np.zeros(rows + 1, np.bool_)
    for k in range(len(operations)):
        this = operations[k]
        for column in (A, B, C):
            this[column] = alias[this[column]]
        if this[CODE] == MAP:
            earlier = made_by_map[this[A]]
            if this[EXTRA] >= 0 and not included[this[PAIR]]:
                alias[this[OUT]] = alias[this[EXTRA]]
            elif earlier >= 0 and operations[earlier, WHICH_NU] == this[WHICH_NU]:
                this[A], this[SOURCE] = operations[earlier, A], operations[earlier, SOURCE]
            made_by_map[this[OUT]] = k
        needed[this[OUT]] = this[CODE] in (SPREAD, PLACE) or (
            this[CODE] == DENSITY and included[this[PAIR]]
        )
    for k in range(len(outputs)):
        outputs[k] = alias[outputs[k]]
        needed[outputs[k]] = True
    first = len(operations)
    for k in range(len(operations) - 1, -1, -1):
        if needed[operations[k, OUT]]:
            first -= 1
            for column in range(EXTRA + 1):
                operations[first, column] = operations[k, column]
            for column in (A, B, C):
                needed[operations[first, column]] = True
    return operations[first:], outputs
