"""The compiled loop that runs a vine program over blocks of rows, forwards and in reverse."""

from __future__ import annotations

import math

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from lossbayes.numerics._compiled import normal
from lossbayes.numerics._compiled.jit import kernel, routine
from lossbayes.numerics._pairs import student, t
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine import boxes
from lossbayes.numerics._vine.program import (
    BOUNDS,
    BOX,
    CELL_ROWS,
    CODE,
    CONDITION,
    DENSITY,
    EXTRA,
    INPUT,
    MAP,
    PLACE,
    SCORE,
    SPREAD,
    UNCONDITION,
    UNIFORM,
    A,
    prune,
)

# Continuous data have no bins.
NO_BINS = np.empty((0, 0), dtype=np.int64)
NO_CDF = np.empty((0, 0))

_COLUMNS = EXTRA + 1
_LARGEST_BLOCK = 256
_WORKSPACE_FLOATS = 1 << 18


@routine
def _is_valid(rho: Floats, nu: Floats, included: Bools) -> bool:
    for pair in range(len(rho)):
        if included[pair] and not (
            abs(rho[pair]) < 1.0 and 0.0 < nu[pair % len(nu)] <= student.LARGEST_NU
        ):
            return False
    return True


@routine
def _block_size(rows: int, workspace_rows: int) -> int:
    """Equal blocks of whole vectors, small enough to stay in the processor's cache."""
    largest = max(32, min(_LARGEST_BLOCK, _WORKSPACE_FLOATS // workspace_rows // 32 * 32))
    blocks = max(1, -(-rows // largest))
    unit = 32 if rows > 16 else 8
    return unit * max(1, -(-rows // (blocks * unit)))


@kernel
def _aligned(rows: int, block: int) -> Floats:
    """A workspace whose vectors do not straddle cache lines."""
    memory = np.empty(rows * block + 8)
    skip = (-np.int64(memory.ctypes.data) % 64) // 8
    return memory[skip : skip + rows * block].reshape(rows, block)


@kernel
def _prepare(operations: Ints, nu: Floats) -> tuple[Floats, Floats]:
    """The score maps that the operations use, and the density's constants, for each nu."""
    maps = np.empty((len(nu), 3, 3, *student.MAP_SHAPE))
    ready = np.zeros((len(nu), 3, 3), np.bool_)
    constants = np.zeros((len(nu), 2))
    for k in range(len(operations)):
        code, _, _, _, _, _, which, source, target, _ = to_fixed_tuple(operations[k], _COLUMNS)
        if code == MAP and not ready[which, source, target]:
            ready[which, source, target] = True
            student.prepare_map(source, target, nu[which], maps[which, source, target])
        elif code == DENSITY and constants[which, 0] == 0.0:
            constants[which, 0], constants[which, 1] = t.density_constants(nu[which])
    return maps, constants


@kernel
def _bin_edges(operations: Ints, cdf: Floats) -> Floats:
    """Each cell's edges: from 0 to 1 where they are spread, and as normal scores elsewhere."""
    edges = np.empty((cdf.shape[0], cdf.shape[1] + 1))
    for cell in range(len(cdf)):
        edges[cell, 0] = -math.inf
    for k in range(len(operations)):
        if operations[k, CODE] == SPREAD:
            edges[operations[k, A] // CELL_ROWS, 0] = 0.0
    for cell in range(len(cdf)):
        if edges[cell, 0] == 0.0:
            for h in range(cdf.shape[1]):
                edges[cell, h + 1] = cdf[cell, h]
        else:
            normal.fill_quantiles(cdf[cell], edges[cell][1:])
    return edges


@routine
def _load(x: Floats, start: int, values: Floats, bins: Ints, edges: Floats) -> None:
    """Copy a block in; the last row of the data pads the last block."""
    last, count = len(values) - 1, min(x.shape[1], len(values) - start)
    for cell in range(values.shape[1]):
        first = cell * CELL_ROWS
        inputs = x[first + INPUT]
        for i in range(count):
            inputs[i] = values[np.uint64(start + i), cell]
        for i in range(count, len(inputs)):
            inputs[i] = values[last, cell]
        if len(bins):
            lows, highs, cell_edges = x[first + BOX], x[first + BOX + 1], edges[cell]
            for i in range(len(inputs)):
                code = bins[np.uint64(min(start + i, last)), cell]
                lows[i] = cell_edges[np.uint64(max(code, 0))]
                highs[i] = cell_edges[np.uint64(code + 1 if code >= 0 else len(cell_edges) - 1)]
            for side in range(2):
                edge, bound = x[first + BOX + side], x[first + BOUNDS + side]
                for i in range(len(inputs)):
                    bound[i] = edge[i] if abs(edge[i]) < math.inf else 0.0


@routine
def _forward(
    operations: Ints,
    x: Floats,
    total: Floats,
    rho: Floats,
    nu: Floats,
    maps: Floats,
    constants: Floats,
) -> None:
    for i in range(len(total)):
        total[i] = 0.0
    for k in range(len(operations)):
        code, out, a, b, c, pair, which, source, target, box = to_fixed_tuple(
            operations[k], _COLUMNS
        )
        if code == MAP:
            terms = maps[which, source, target]
            student.apply_map(source, target, nu[which], terms, x[a], x[out])
            if target != student.NORMAL:
                t.fill_angle(x, out)
        elif code == CONDITION:
            t.condition(x, out, a, b, rho[pair])
        elif code == UNCONDITION:
            t.uncondition(x, out, a, b, rho[pair])
        elif code == DENSITY:
            t.add_log_density(x, total, a, b, c, rho[pair], nu[which], constants[which, 0])
        elif code == SCORE:
            normal.fill_quantiles(x[a], x[out])
        elif code == UNIFORM:
            normal.fill_probabilities(x[a], x[out])
        elif code == SPREAD:
            boxes.spread(x, total, out, a, b, c)
        elif code == PLACE:
            boxes.place(x, total, out, a, b, c, box)
        else:
            boxes.locate(x, out, a, b, c, box)


@routine
def _reverse(
    operations: Ints,
    x: Floats,
    dx: Floats,
    weights: Floats,
    rho: Floats,
    nu: Floats,
    maps: Floats,
    constants: Floats,
    d_rho: Floats,
    d_nu: Floats,
) -> None:
    for k in range(len(operations) - 1, -1, -1):
        code, out, a, b, c, pair, which, source, target, box = to_fixed_tuple(
            operations[k], _COLUMNS
        )
        if code == MAP:
            terms = maps[which, source, target]
            d_nu[which] += student.pull_map(
                source, target, nu[which], terms, x[a], x[out], dx[a], dx[out]
            )
        elif code == CONDITION:
            d_rho[pair] += t.pull_condition(x, dx, out, a, b, rho[pair])
        elif code == UNCONDITION:
            d_rho[pair] += t.pull_uncondition(x, dx, out, a, b, rho[pair])
        elif code == DENSITY:
            by_rho, by_nu = t.pull_log_density(
                x, dx, weights, dx[out], a, b, c, rho[pair], nu[which], constants[which, 1]
            )
            d_rho[pair] += by_rho
            d_nu[which] += by_nu
        elif code == SCORE:
            score, d_score, d_uniform = x[out], dx[out], dx[a]
            for i in range(len(score)):
                d_uniform[i] += d_score[i] / normal.density(score[i])
        elif code == SPREAD:
            boxes.pull_spread(x, dx, weights, out, a, b, c)
        elif code == PLACE:
            boxes.pull_place(x, dx, weights, out, a, b, c, box)
        # Leave the row clear for the next block, while it is still in the cache.
        spent = dx[out]
        for i in range(len(spent)):
            spent[i] = 0.0


@routine
def _unload(
    dx: Floats, start: int, count: int, bins: Ints, d_values: Floats, d_edges: Floats
) -> None:
    for cell in range(d_values.shape[1]):
        first = cell * CELL_ROWS
        inputs, lows, highs = dx[first + INPUT], dx[first + BOUNDS], dx[first + BOUNDS + 1]
        for i in range(count):
            d_values[np.uint64(start + i), cell] = inputs[i]
        if len(bins):
            cell_edges = d_edges[cell]
            for i in range(count):
                code = bins[np.uint64(start + i), cell]
                if code >= 0:
                    cell_edges[np.uint64(code)] += lows[i]
                    cell_edges[np.uint64(code + 1)] += highs[i]
        for i in range(len(inputs)):
            inputs[i] = lows[i] = highs[i] = 0.0


@kernel
def evaluate(
    operations: Ints,
    outputs: Ints,
    rows: int,
    values: Floats,
    rho: Floats,
    nu: Floats,
    included: Bools,
    bins: Ints,
    cdf: Floats,
) -> tuple[Floats, Floats]:
    """Run a program: return each row's log-density, and its outputs.

    `values` and `bins` are rows x cells; bin -1 is a missing value. `cdf` is cells x bins.
    Parameters out of range give a log-density of minus infinity.
    """
    log_density = np.full(len(values), -math.inf)
    results = np.full((len(values), len(outputs)), math.nan)
    if not _is_valid(rho, nu, included):
        return log_density, results
    operations, outputs = prune(operations, outputs, rows, included)
    maps, constants = _prepare(operations, nu)
    edges = _bin_edges(operations, cdf)
    block = _block_size(len(values), rows)
    x, total = _aligned(rows, block), np.empty(block)
    for start in range(0, len(values), block):
        _load(x, start, values, bins, edges)
        _forward(operations, x, total, rho, nu, maps, constants)
        count = min(block, len(values) - start)
        for i in range(count):
            log_density[np.uint64(start + i)] = total[i]
        for cell in range(len(outputs)):
            output = x[outputs[cell]]
            for i in range(count):
                results[np.uint64(start + i), cell] = output[i]
    return log_density, results


@kernel
def differentiate(
    operations: Ints,
    rows: int,
    weights: Floats,
    values: Floats,
    rho: Floats,
    nu: Floats,
    included: Bools,
    bins: Ints,
    cdf: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return each row's log-density, and its weighted sum's gradient in values, rho, nu and cdf."""
    log_density = np.full(len(values), -math.inf)
    d_values, d_cdf = np.zeros(values.shape), np.zeros(cdf.shape)
    d_rho, d_nu = np.zeros(len(rho)), np.zeros(len(nu))
    if not _is_valid(rho, nu, included):
        return log_density, d_values, d_rho, d_nu, d_cdf
    operations, _ = prune(operations, np.empty(0, np.int64), rows, included)
    maps, constants = _prepare(operations, nu)
    edges = _bin_edges(operations, cdf)
    d_edges = np.zeros(edges.shape)
    block = _block_size(len(values), 2 * rows)
    x, dx = _aligned(rows, block), _aligned(rows, block)
    dx.fill(0.0)
    total, block_weights = np.empty(block), np.empty(block)
    for start in range(0, len(values), block):
        count = min(block, len(values) - start)
        _load(x, start, values, bins, edges)
        _forward(operations, x, total, rho, nu, maps, constants)
        for i in range(block):
            block_weights[i] = weights[start + i] if i < count else 0.0
        for i in range(count):
            log_density[start + i] = total[i]
        _reverse(operations, x, dx, block_weights, rho, nu, maps, constants, d_rho, d_nu)
        _unload(dx, start, count, bins, d_values, d_edges)
    for cell in range(cdf.shape[0]):
        for h in range(cdf.shape[1]):
            if edges[cell, 0] == 0.0:
                d_cdf[cell, h] = d_edges[cell, h + 1]
            elif abs(edges[cell, h + 1]) < normal.LAST_SCORE:
                d_cdf[cell, h] = d_edges[cell, h + 1] / normal.density(edges[cell, h + 1])
    return log_density, d_values, d_rho, d_nu, d_cdf
