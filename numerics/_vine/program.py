"""The D-vine's recursions, written out as straight lists of operations on registers.

The density, the Rosenblatt transform, its inverse and the binned likelihood differ only in this
list, so one compiled loop runs and differentiates them all. A program knows no family, and no
pair's flag: `specialise` applies those.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from lossbayes.numerics._compiled.operation import Operation
from lossbayes.numerics._pairs.family import CONDITIONAL, MAP_REGISTERS, NORMAL, VARIABLE
from lossbayes.numerics._types import Ints
from lossbayes.numerics._vine.boxes import PLACE_REGISTERS
from lossbayes.numerics._vine.structure import Order
from lossbayes.numerics._vine.structure import outward_orders as outward_orders
from lossbayes.numerics._vine.structure import pair_cells as pair_cells

# The codes of the operations. Each family has its own form of the last four.
FROM_UNIFORM, TO_UNIFORM, FROM_LOG, TO_LOG, SPREAD, PLACE, LOCATE = range(7)
MAP, H, INVERSE_H, DENSITY = range(7, 11)
# Stands for no register, or no pair.
NONE = -1
# Each cell's first registers: its input, its bin's two edges, and the same with zero for an
# infinite edge. The edges are probabilities where SPREAD reads them, and scores elsewhere.
INPUT, BOX, BOUNDS, CELL_REGISTERS = 0, 1, 3, 5
# How a position in a bin is measured: by the margin alone; by the distribution given the earlier
# cells, truncated to the bin; or likewise where the bin has no lower edge, which saves work.
MARGINAL, TRUNCATED, TRUNCATED_ABOVE = range(3)
_REGISTERS_WRITTEN = {MAP: MAP_REGISTERS, PLACE: PLACE_REGISTERS}
_BLANK = Operation(*[0] * len(Operation._fields))._replace(
    b=NONE, c=NONE, pair=NONE, bypass=NONE, box=NONE
)

# How a caller gives a uniform u: as it is, as its normal score, or as log u.
Scale = Literal["uniform", "normal", "log"]


class Program(NamedTuple):
    """Operations in order, the registers to return (one a cell, or none), and how many it uses."""

    operations: Ints
    outputs: Ints
    registers: int


class Layout(NamedTuple):
    """All that a program needs to know of a vine."""

    cells: int
    trees: int
    # Whether all pairs are t copulas with one nu, so that a score's map serves every pair.
    shared_maps: bool


class _Partner(NamedTuple):
    """An earlier cell, as a new one meets it."""

    # The register of its score, given the cells between the two.
    score: int
    pair: int
    # Whether the new cell is the pair's second variable.
    is_before: bool


class _Writer:
    """Adds the cells of a vine one at a time, each beside those that are there already."""

    def __init__(self, layout: Layout, order: Order = ()) -> None:
        self.layout = layout
        self.order = order or tuple(range(layout.cells))
        self.registers = layout.cells * CELL_REGISTERS
        self._written: dict[Operation, int] = {}
        ends = pair_cells(layout.cells, layout.trees)
        self._pairs = {frozenset(cells): pair for pair, cells in enumerate(ends)}
        # The cells within reach of a new one on the left, and of one on the right. They stand
        # nearest first, each with the register of its score given those nearer than it.
        self._seen_from: list[list[tuple[int, int]]] = [[], []]

    def emit(self, code: int, a: int, **fields: int) -> int:
        """Add an operation, unless the same is there already; return the register of its result."""
        operation = _BLANK._replace(code=code, a=a, **fields)
        if operation not in self._written:
            self._written[operation] = self.registers
            self.registers += _REGISTERS_WRITTEN.get(code, 1)
        return self._written[operation]

    def read(self, cell: int, scale: Scale) -> int:
        """The normal score of a cell's input."""
        given = cell * CELL_REGISTERS + INPUT
        if scale == "normal":
            return given
        return self.emit(FROM_LOG if scale == "log" else FROM_UNIFORM, given)

    def output(self, score: int, scale: Scale) -> int:
        if scale == "normal":
            return score
        return self.emit(TO_LOG if scale == "log" else TO_UNIFORM, score)

    def _map(self, score: int, pair: int, target: int = VARIABLE) -> int:
        owner = NONE if self.layout.shared_maps else pair
        return self.emit(MAP, score, pair=owner, source=NORMAL, target=target)

    def _raw_h(self, score: int, given: int, pair: int, swapped: bool) -> int:
        a, b = self._map(score, pair), self._map(given, pair)
        return self.emit(H, a, b=b, pair=pair, swapped=swapped)

    def h(self, score: int, given: int, pair: int, swapped: bool) -> int:
        value = self._raw_h(score, given, pair, swapped)
        return self.emit(MAP, value, pair=pair, source=CONDITIONAL, target=NORMAL, bypass=score)

    def inverse_h(self, score: int, given: int, pair: int, swapped: bool) -> int:
        a, b = self._map(score, pair, CONDITIONAL), self._map(given, pair)
        value = self.emit(INVERSE_H, a, b=b, pair=pair, swapped=swapped)
        return self.emit(MAP, value, pair=pair, source=VARIABLE, target=NORMAL, bypass=score)

    def density(self, score: int, given: int, pair: int, swapped: bool) -> None:
        a, b = self._map(score, pair), self._map(given, pair)
        c = self._raw_h(score, given, pair, swapped)
        self.emit(DENSITY, a, b=b, c=c, pair=pair, swapped=swapped)

    def _partners(self, cell: int) -> list[_Partner]:
        return [
            _Partner(score, self._pairs[frozenset((other, cell))], other < cell)
            for other, score in self._seen_from[cell > self.order[0]]
        ]

    def ascend(self, cell: int, score: int) -> list[int]:
        """A ladder: the next cell's score given none, one, ... and all of its partners."""
        ladder = [score]
        for given, pair, is_before in self._partners(cell):
            ladder.append(self.h(ladder[-1], given, pair, is_before))
        return ladder

    def descend(self, cell: int, score: int) -> list[int]:
        """The same ladder, from the score given all partners."""
        ladder = [score]
        for given, pair, is_before in reversed(self._partners(cell)):
            ladder.append(self.inverse_h(ladder[-1], given, pair, is_before))
        return ladder[::-1]

    def add(self, cell: int, ladder: list[int], with_density: bool = False) -> None:
        """Make a cell one of the earlier ones."""
        scores, trees = [ladder[0]], self.layout.trees
        for rung, (other, pair, is_before) in zip(ladder, self._partners(cell), strict=False):
            scores.append(self.h(other, rung, pair, not is_before))
            # Either h serves the density, so take the one that the recursion goes on with.
            if with_density and cell == self.order[-1]:
                self.density(rung, other, pair, is_before)
            elif with_density:
                self.density(other, rung, pair, not is_before)
        side = cell > self.order[0]
        cells = [cell, *(other for other, _ in self._seen_from[side])]
        self._seen_from[side] = list(zip(cells, scores, strict=True))[:trees]
        self._seen_from[not side] = [*self._seen_from[not side], (cell, ladder[-1])][:trees]

    def in_bin(self, code: int, cell: int, value: int, measure: int = MARGINAL) -> int:
        """PLACE or LOCATE in a cell's bin."""
        first = cell * CELL_REGISTERS
        low, high = first + BOUNDS, first + BOUNDS + 1
        low = self.ascend(cell, low)[-1] if measure == TRUNCATED else low
        high = high if measure == MARGINAL else self.ascend(cell, high)[-1]
        return self.emit(code, value, b=low, c=high, box=first + BOX)

    def spread(self, cell: int) -> int:
        """The score at a marginal position."""
        first = cell * CELL_REGISTERS
        uniform = self.emit(SPREAD, first + INPUT, b=first + BOUNDS, c=first + BOUNDS + 1)
        return self.emit(FROM_UNIFORM, uniform)

    def finish(self, outputs: dict[int, int]) -> Program:
        operations = [operation._replace(out=out) for operation, out in self._written.items()]
        registers = [outputs[cell] for cell in sorted(outputs)]
        return Program(
            np.array(operations, dtype=np.int64), np.array(registers, np.int64), self.registers
        )


@lru_cache(maxsize=64)
def density_program(layout: Layout, scale: Scale = "uniform") -> Program:
    """Rows in; the copula's log-density."""
    writer = _Writer(layout)
    for cell in writer.order:
        writer.add(cell, writer.ascend(cell, writer.read(cell, scale)), with_density=True)
    return writer.finish({})


@lru_cache(maxsize=64)
def rosenblatt_program(layout: Layout, scale: Scale = "uniform") -> Program:
    """Dependent rows in, and independent ones out."""
    writer = _Writer(layout)
    outputs = {}
    for cell in writer.order:
        ladder = writer.ascend(cell, writer.read(cell, scale))
        writer.add(cell, ladder)
        outputs[cell] = writer.output(ladder[-1], scale)
    return writer.finish(outputs)


@lru_cache(maxsize=64)
def inverse_program(layout: Layout, source: Scale, target: Scale) -> Program:
    """Independent rows in, on the scale `source`, and dependent ones out, on `target`."""
    writer = _Writer(layout)
    outputs = {}
    for cell in writer.order:
        ladder = writer.descend(cell, writer.read(cell, source))
        writer.add(cell, ladder)
        outputs[cell] = writer.output(ladder[0], target)
    return writer.finish(outputs)


@lru_cache(maxsize=256)
def binned_program(layout: Layout, measures: tuple[int, ...], order: Order = ()) -> Program:
    """Positions in bins in; a log-weight whose mean over uniform ones is the box's probability.

    With every cell truncated, these are Suzuki's (2.12) and (2.14). The outputs are the positions
    as the margins alone measure them.
    """
    writer = _Writer(layout, order)
    outputs = {}
    for cell in writer.order:
        position = cell * CELL_REGISTERS + INPUT
        if measures[cell] == MARGINAL:
            writer.add(cell, writer.ascend(cell, writer.spread(cell)), with_density=True)
            outputs[cell] = position
        else:
            ladder = writer.descend(cell, writer.in_bin(PLACE, cell, position, measures[cell]))
            writer.add(cell, ladder)
            outputs[cell] = writer.in_bin(LOCATE, cell, ladder[0])
    return writer.finish(outputs)


@lru_cache(maxsize=256)
def relocating_program(layout: Layout, measures: tuple[int, ...], order: Order) -> Program:
    """From the outputs of `binned_program` back to its inputs."""
    writer = _Writer(layout, order)
    outputs = {}
    for cell in writer.order:
        position = cell * CELL_REGISTERS + INPUT
        if measures[cell] == MARGINAL:
            ladder = writer.ascend(cell, writer.spread(cell))
            outputs[cell] = position
        else:
            ladder = writer.ascend(cell, writer.in_bin(PLACE, cell, position))
            outputs[cell] = writer.in_bin(LOCATE, cell, ladder[-1], measures[cell])
        writer.add(cell, ladder)
    return writer.finish(outputs)
