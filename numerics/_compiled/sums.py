"""Sums that use vector instructions and still add in one fixed order.

A compiler that may reorder a sum does so differently in fresh and in cached code, and then one seed
gives two sets of draws.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lossbayes.numerics._compiled.jit import inline
from lossbayes.numerics._types import Floats

_LANES = 32


@intrinsic
def _sum_by_lanes(typing_context: Any, factors: Any, vectors: Any) -> Any:
    """Sum the product of a tuple of contiguous arrays, over their first `vectors` x `_LANES`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), _LANES)
        starts = [
            builder.bitcast(
                context.make_array(factors.dtype)(context, builder, array).data, vector.as_pointer()
            )
            for array in cgutils.unpack_tuple(builder, arguments[0])
        ]
        running = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        with cgutils.for_range(builder, arguments[1]) as loop:
            term, *others = (builder.load(builder.gep(at, [loop.index]), align=8) for at in starts)
            for other in others:
                term = builder.fmul(term, other)
            builder.store(builder.fadd(builder.load(running), term), running)
        lanes = builder.load(running)
        while (half := lanes.type.count // 2) > 0:
            places = ir.VectorType(ir.IntType(32), half)
            low, high = (
                builder.shuffle_vector(lanes, lanes, ir.Constant(places, [*range(k, k + half)]))
                for k in (0, half)
            )
            lanes = builder.fadd(low, high)
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return (types.float64(factors, types.intp), build) if factors.dtype.layout == "C" else None


@inline
def total_of(values: Floats) -> float:
    total = _sum_by_lanes((values,), len(values) // _LANES)
    for i in range(len(values) // _LANES * _LANES, len(values)):
        total += values[i]
    return total


@inline
def dot(first: Floats, second: Floats) -> float:
    total = _sum_by_lanes((first, second), len(first) // _LANES)
    for i in range(len(first) // _LANES * _LANES, len(first)):
        total += first[i] * second[i]
    return total
