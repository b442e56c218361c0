"""The start of an array as a tuple, which a compiled loop can keep in the processor's registers."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


# Numba's own `to_fixed_tuple` copies the whole tuple for each element that it reads.
@intrinsic(prefer_literal=True)
def leading(typing_context: Any, array: Any, count: Any) -> Any:
    """The first `count` values of a contiguous array. `count` is a constant, and is not checked."""
    if not isinstance(count, types.IntegerLiteral) or array.layout != "C":
        return None
    result = types.UniTuple(array.dtype, count.literal_value)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(array)(context, builder, arguments[0]).data
        values = [builder.load(cgutils.gep(builder, start, k)) for k in range(result.count)]
        return context.make_tuple(builder, result, values)

    return result(array, count), build
