"""The compiled loop that runs a specialised program over blocks of rows, and back for gradients."""

from __future__ import annotations

import math

import numpy as np
from numba import types

from lossbayes.numerics._compiled import normal
from lossbayes.numerics._compiled.deferred import deferred
from lossbayes.numerics._compiled.jit import inline, kernel, routine
from lossbayes.numerics._compiled.operation import (
    MEMO_SHAPE,
    SHARED_REGISTERS,
    TOTAL,
    Operation,
    PairParameters,
)
from lossbayes.numerics._compiled.prefetch import prefetch
from lossbayes.numerics._compiled.tuples import leading
from lossbayes.numerics._pairs.family import MAP_REGISTERS, NORMAL
from lossbayes.numerics._pairs.student import LARGEST_NU
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.program import BOUNDS, BOX, CELL_REGISTERS, INPUT, NONE, SPREAD
from lossbayes.numerics._vine.specialise import OPERATIONS

# Continuous data have no bins.
NO_BINS = np.empty((0, 0), dtype=np.int64)
NO_CDF = np.empty((0, 0))

_COLUMNS = len(Operation._fields)
_LARGEST_BLOCK = 256
_WORKSPACE_FLOATS = 1 << 18
# The allocator returns an array of 32 MB to the system when it is freed, and must clear it anew.
_MOST_FLOATS_KEPT = 4_000_000
# The reverse pass over a larger workspace than this fetches registers some operations ahead.
_MOST_FLOATS_CACHED = 150_000
_OPERATIONS_AHEAD = 24

_call_forward = deferred(__name__, "forward", [each.forward for each in OPERATIONS], types.none)
_call_vjp = deferred(
    __name__, "vjp", [each.vjp for each in OPERATIONS], types.UniTuple(types.float64, 2)
)


@inline
def _operation(operations: Ints, k: int) -> Operation:
    return Operation(*leading(operations[k], _COLUMNS))


@routine
def _is_valid(operations: Ints, rho: Floats, nu: Floats) -> bool:
    """Whether every parameter that the operations use is in range."""
    for k in range(len(operations)):
        op = _operation(operations, k)
        if op.pair != NONE and not abs(rho[op.pair]) < 1.0:
            return False
        if op.nu != NONE and not 0.0 < nu[op.nu] <= LARGEST_NU:
            return False
    return True


@routine
def _block_size(rows: int, registers: int, cells: int, pairs: int) -> int:
    """Equal blocks of whole vectors, small enough to stay in the processor's cache."""
    # A truncated vine is done with a register soon after writing it, so few need be there at once.
    truncated = 2 * pairs < cells * (cells - 1)
    least = 64 if truncated and 64 * registers < _MOST_FLOATS_KEPT else 32
    largest = max(least, min(_LARGEST_BLOCK, _WORKSPACE_FLOATS // registers // 32 * 32))
    blocks = max(1, -(-rows // largest))
    unit = 32 if rows > 16 else 8
    return unit * max(1, -(-rows // (blocks * unit)))


@kernel
def _workspaces(count: int, registers: int, block: int) -> Floats:
    """Registers whose vectors do not straddle cache lines.

    Given two large arrays, the allocator would return them to the system after every call.
    """
    registers += SHARED_REGISTERS
    size = count * registers * block
    memory = np.empty(size + 8)
    skip = (-np.int64(memory.ctypes.data) % 64) // 8
    return memory[skip : skip + size].reshape(count, registers, block)


@inline
def _fill(values: Floats, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@routine
def _fill_edges(operations: Ints, cdf: Floats, edges: Floats) -> None:
    """Each cell's bin edges: probabilities from 0 where SPREAD reads them, or else scores."""
    for cell in range(len(cdf)):
        edges[cell, 0] = -math.inf
    for k in range(len(operations)):
        op = _operation(operations, k)
        if op.code == SPREAD:
            edges[op.a // CELL_REGISTERS, 0] = 0.0
    for cell in range(len(cdf)):
        if edges[cell, 0] == 0.0:
            for h in range(cdf.shape[1]):
                edges[cell, h + 1] = cdf[cell, h]
        else:
            normal.fill_quantiles(cdf[cell], edges[cell][1:])


@routine
def _edges_vjp(edges: Floats, d_edges: Floats, d_cdf: Floats) -> None:
    for cell in range(d_cdf.shape[0]):
        for h in range(d_cdf.shape[1]):
            if edges[cell, 0] == 0.0:
                d_cdf[cell, h] = d_edges[cell, h + 1]
            elif abs(edges[cell, h + 1]) < normal.LAST_SCORE:
                d_cdf[cell, h] = d_edges[cell, h + 1] / normal.density(edges[cell, h + 1])


@routine
def _load_bins(x: Floats, start: int, bins: Ints, edges: Floats) -> None:
    last = len(bins) - 1
    for cell in range(bins.shape[1]):
        first = cell * CELL_REGISTERS
        lows, highs, cell_edges = x[first + BOX], x[first + BOX + 1], edges[cell]
        for i in range(len(lows)):
            code = bins[np.uint64(min(start + i, last)), cell]
            lows[i] = cell_edges[np.uint64(max(code, 0))]
            highs[i] = cell_edges[np.uint64(code + 1 if code >= 0 else len(cell_edges) - 1)]
        for side in range(2):
            edge, bound = x[first + BOX + side], x[first + BOUNDS + side]
            for i in range(len(edge)):
                bound[i] = edge[i] if abs(edge[i]) < math.inf else 0.0


@routine
def _load_bins_vjp(dx: Floats, start: int, count: int, bins: Ints, d_edges: Floats) -> None:
    for cell in range(bins.shape[1]):
        first = cell * CELL_REGISTERS
        lows, highs, cell_edges = dx[first + BOUNDS], dx[first + BOUNDS + 1], d_edges[cell]
        for i in range(count):
            code = bins[np.uint64(start + i), cell]
            if code >= 0:
                cell_edges[np.uint64(code)] += lows[i]
                cell_edges[np.uint64(code + 1)] += highs[i]
        _fill(lows, 0.0)
        _fill(highs, 0.0)


@inline
def _parameters(op: Operation, rho: Floats, nu: Floats, memos: Floats) -> PairParameters:
    """An operation with no pair, or no nu, gets the last one, and ignores it."""
    return PairParameters(rho[op.pair], nu[op.nu], memos[op.nu])


@routine
def _forward(
    operations: Ints, x: Floats, start: int, values: Floats, rho: Floats, nu: Floats, memos: Floats
) -> None:
    """Run the block of rows from `start`. The data's last row pads the last block."""
    count = min(x.shape[1], len(values) - start)
    for cell in range(values.shape[1]):
        inputs = x[cell * CELL_REGISTERS + INPUT]
        for i in range(count):
            inputs[i] = values[np.uint64(start + i), cell]
        _fill(inputs[count:], inputs[count - 1])
    _fill(x[TOTAL], 0.0)
    for k in range(len(operations)):
        op = _operation(operations, k)
        _call_forward(op.code, (op, x, _parameters(op, rho, nu, memos)))


@routine
def _reverse(
    operations: Ints,
    x: Floats,
    dx: Floats,
    rho: Floats,
    nu: Floats,
    memos: Floats,
    d_rho: Floats,
    d_nu: Floats,
) -> None:
    for k in range(len(operations) - 1, -1, -1):
        if x.size > _MOST_FLOATS_CACHED and k >= _OPERATIONS_AHEAD:
            soon = _operation(operations, k - _OPERATIONS_AHEAD)
            prefetch(x[soon.out : soon.out + (1 if soon.target == NORMAL else MAP_REGISTERS)])
            prefetch(dx[soon.out])
        op = _operation(operations, k)
        by_rho, by_nu = _call_vjp(op.code, (op, x, dx, _parameters(op, rho, nu, memos)))
        d_rho[op.pair] += by_rho
        d_nu[op.nu] += by_nu
        # Clear the register for the next block, while it is still in the processor's cache.
        _fill(dx[op.out], 0.0)


@routine
def _clear_gradients(operations: Ints, cells: int, dx: Floats) -> None:
    """Only these registers of `dx` are ever read, and they are few among all."""
    for cell in range(cells):
        for register in (INPUT, BOUNDS, BOUNDS + 1):
            _fill(dx[cell * CELL_REGISTERS + register], 0.0)
    for k in range(len(operations)):
        _fill(dx[_operation(operations, k).out], 0.0)


@routine
def _store(register: Floats, results: Floats, start: int, column: int) -> None:
    for i in range(min(len(register), len(results) - start)):
        results[np.uint64(start + i), column] = register[i]


# Continuous data do not wait for these to compile.
_call_fill_edges = deferred(__name__, "fill_edges", [_fill_edges], types.none)
_call_edges_vjp = deferred(__name__, "edges_vjp", [_edges_vjp], types.none)
_call_load_bins = deferred(__name__, "load_bins", [_load_bins], types.none)
_call_load_bins_vjp = deferred(__name__, "load_bins_vjp", [_load_bins_vjp], types.none)


@kernel
def evaluate(
    operations: Ints,
    outputs: Ints,
    registers: int,
    values: Floats,
    rho: Floats,
    nu: Floats,
    bins: Ints,
    cdf: Floats,
) -> tuple[Floats, Floats]:
    """Run a specialised program: return each row's log-density, and its outputs.

    `values` and `bins` are rows x cells; bin -1 is a missing value. `cdf` is cells x bins.
    Parameters out of range give a log-density of minus infinity. No index is checked.
    """
    rows = len(values)
    log_density, results = np.empty(rows), np.empty((rows, len(outputs)))
    if not _is_valid(operations, rho, nu):
        _fill(log_density, -math.inf)
        for row in range(rows):
            _fill(results[row], math.nan)
        return log_density, results
    memos, edges = np.empty((len(nu), *MEMO_SHAPE)), np.empty((len(cdf), cdf.shape[1] + 1))
    for k in range(len(memos)):
        _fill(memos[k][0], 0.0)
    if len(bins):
        _call_fill_edges(0, (operations, cdf, edges))
    block = _block_size(rows, registers, values.shape[1], len(rho))
    x = _workspaces(1, registers, block)[0]
    for start in range(0, rows, block):
        if len(bins):
            _call_load_bins(0, (x, start, bins, edges))
        _forward(operations, x, start, values, rho, nu, memos)
        for i in range(min(block, rows - start)):
            log_density[np.uint64(start + i)] = x[TOTAL, i]
        for cell in range(len(outputs)):
            _store(x[outputs[cell]], results, start, cell)
    return log_density, results


@kernel
def differentiate(
    operations: Ints,
    registers: int,
    weights: Floats,
    values: Floats,
    rho: Floats,
    nu: Floats,
    bins: Ints,
    cdf: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return each row's log-density, and its weighted sum's gradient in values, rho, nu and cdf.

    The program must have been specialised without its outputs.
    """
    rows, cells = values.shape
    log_density, d_values = np.empty(rows), np.zeros((rows, cells))
    d_rho, d_nu, d_cdf = np.zeros(len(rho)), np.zeros(len(nu)), np.zeros(cdf.shape)
    if not _is_valid(operations, rho, nu):
        _fill(log_density, -math.inf)
        return log_density, d_values, d_rho, d_nu, d_cdf
    memos, edges = np.empty((len(nu), *MEMO_SHAPE)), np.empty((len(cdf), cdf.shape[1] + 1))
    d_edges = np.zeros(edges.shape)
    for k in range(len(memos)):
        _fill(memos[k][0], 0.0)
    if len(bins):
        _call_fill_edges(0, (operations, cdf, edges))
    block = _block_size(rows, 2 * registers, cells, len(rho))
    both = _workspaces(2, registers, block)
    x, dx = both[0], both[1]
    _clear_gradients(operations, cells, dx)
    for start in range(0, rows, block):
        count = min(block, rows - start)
        if len(bins):
            _call_load_bins(0, (x, start, bins, edges))
        _forward(operations, x, start, values, rho, nu, memos)
        _fill(dx[TOTAL], 0.0)
        for i in range(count):
            row = np.uint64(start + i)
            log_density[row], dx[TOTAL, i] = x[TOTAL, i], weights[row]
        _reverse(operations, x, dx, rho, nu, memos, d_rho, d_nu)
        for cell in range(cells):
            d_inputs = dx[cell * CELL_REGISTERS + INPUT]
            _store(d_inputs, d_values, start, cell)
            _fill(d_inputs, 0.0)
        if len(bins):
            _call_load_bins_vjp(0, (dx, start, count, bins, d_edges))
    if len(bins):
        _call_edges_vjp(0, (edges, d_edges, d_cdf))
    return log_density, d_values, d_rho, d_nu, d_cdf
