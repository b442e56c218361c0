"""Ask the processor for memory that a loop will soon need."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lossbayes.numerics._compiled.jit import inline
from lossbayes.numerics._types import Floats

_FLOATS_PER_LINE = 8


@intrinsic
def _fetch_line(typing_context: Any, values: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(values)(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [place.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [place.type], kind)
        # For reading, into the second-level cache, as data.
        builder.call(function, [place, word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.none(values, types.intp), build


@inline
def prefetch(values: Floats) -> None:
    """Start to load a contiguous array into the processor's cache."""
    for index in range(0, values.size, _FLOATS_PER_LINE):
        _fetch_line(values, index)
