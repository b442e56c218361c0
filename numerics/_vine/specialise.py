"""Fit a program to the pairs' flags and families, which a sampler may change at any step."""

from __future__ import annotations

import numpy as np

from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._compiled.operation import Differentiable, Operation
from lossbayes.numerics._pairs.family import NORMAL
from lossbayes.numerics._pairs.registry import FAMILIES, HAS_NU
from lossbayes.numerics._types import Bools, Ints
from lossbayes.numerics._vine import boxes, scales
from lossbayes.numerics._vine.program import DENSITY, MAP, NONE, PLACE, SPREAD, Program

_FAMILIES = list(FAMILIES.values())
_CODES_PER_FAMILY = DENSITY - MAP + 1
# By code: the operations of `program.py`, with its last four once for each family.
OPERATIONS = [
    Differentiable(scales.from_uniform, scales.from_uniform_vjp),
    Differentiable(scales.to_uniform),
    Differentiable(scales.from_log, scales.from_log_vjp),
    Differentiable(scales.to_log),
    Differentiable(boxes.spread, boxes.spread_vjp),
    Differentiable(boxes.place, boxes.place_vjp),
    Differentiable(boxes.locate),
    *(each for f in _FAMILIES for each in (f.map, f.h, f.inverse_h, f.log_density)),
]
# Families that share an operation share its code too.
_FIRST_CODE = np.array([OPERATIONS.index(operation) for operation in OPERATIONS])
_DENSITY_READS_H = np.array([family.density_reads_h for family in _FAMILIES])
_SURVIVAL = np.array([family.survival for family in _FAMILIES])

_CODE, _OUT, _A, _B, _C, _PAIR, _NU, _SOURCE, _TARGET, _BYPASS, _TURNED = map(
    Operation._fields.index,
    ("code", "out", "a", "b", "c", "pair", "nu", "source", "target", "bypass", "survival"),
)


@kernel
def specialise(
    written: Ints, wanted: Ints, registers: int, included: Bools, families: Ints, nus: int
) -> tuple[Ints, Ints]:
    """Return the operations to run, and the registers of the outputs that are `wanted`.

    Each pair takes its family's operations, and the index of its nu among `nus`. Independent pairs
    go, maps that follow each other join, pairs that need the same map share it, and whatever is
    then unused goes too.
    """
    operations, outputs = np.empty(written.shape, np.int64), np.empty(len(wanted), np.int64)
    # For each register: the one that holds its value now, the map that wrote it, the latest map
    # that read it, and whether anything reads it. The spare last entry serves the index NONE.
    table = np.empty((4, registers + 1), np.int64)
    alias, made_by_map, read_by_map, needed = table[0], table[1], table[2], table[3]
    for register in range(registers + 1):
        alias[register], made_by_map[register], needed[register] = register, NONE, False
        read_by_map[register] = NONE
    alias[NONE] = NONE
    for k in range(len(written)):
        this = operations[k]
        for column in range(len(this)):
            this[column] = written[k, column]
        for column in range(_A, _C + 1):
            this[column] = alias[this[column]]
        code, pair = this[_CODE], this[_PAIR]
        needed[this[_OUT]] = code in (SPREAD, PLACE) or (code == DENSITY and included[pair])
        this[_NU] = NONE
        if code < MAP:
            continue
        # A map that has no pair is shared by t copulas.
        family = 0 if pair == NONE else families[pair]
        if not 0 <= family < len(HAS_NU):
            raise ValueError("a pair's family has an unknown code")
        this[_CODE] = _FIRST_CODE[code + _CODES_PER_FAMILY * family]
        this[_TURNED] = _SURVIVAL[family]
        if HAS_NU[family]:
            this[_NU] = 0 if nus == 1 else pair
        if code == DENSITY and not _DENSITY_READS_H[family]:
            this[_C] = NONE
        if code == MAP:
            earlier = made_by_map[this[_A]]
            if this[_BYPASS] != NONE and not included[pair]:
                alias[this[_OUT]] = alias[this[_BYPASS]]
            elif earlier != NONE:
                before = operations[earlier]
                if before[_CODE] == this[_CODE] and before[_NU] == this[_NU]:
                    this[_A], this[_SOURCE] = before[_A], before[_SOURCE]
            made_by_map[this[_OUT]] = k
            if this[_TARGET] != NORMAL and pair != NONE and included[pair]:
                other = read_by_map[this[_A]]
                same = other != NONE
                for column in (_CODE, _NU, _SOURCE, _TARGET):
                    same = same and operations[other, column] == this[column]
                if same:
                    alias[this[_OUT]] = operations[other, _OUT]
                else:
                    read_by_map[this[_A]] = k
    for k in range(len(outputs)):
        outputs[k] = alias[wanted[k]]
        needed[outputs[k]] = True
    first = len(operations)
    for k in range(len(operations) - 1, -1, -1):
        if needed[operations[k, _OUT]]:
            first -= 1
            for column in range(operations.shape[1]):
                operations[first, column] = operations[k, column]
            for column in range(_A, _C + 1):
                needed[operations[first, column]] = True
    return operations[first:], outputs


def specialised(
    program: Program, included: Bools, families: Ints | None, nus: int, with_outputs: bool = True
) -> Program:
    """A program that the kernel can run. Without `families`, every pair is a t copula."""
    codes = np.zeros(len(included), np.int64) if families is None else families
    wanted = program.outputs if with_outputs else program.outputs[:0]
    operations, outputs = specialise(
        program.operations, wanted, program.registers, included, codes, nus
    )
    return Program(operations, outputs, program.registers)
