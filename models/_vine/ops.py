"""The vine kernel as PyTensor Ops, with gradients and Numba dispatch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from lossbayes.numerics._compiled.jit import kernel, source_key
from lossbayes.numerics._vine.kernel import NO_BINS, NO_CDF, differentiate, evaluate
from lossbayes.numerics._vine.program import Program

# Every Op takes a program's operations, outputs and rows, and then these inputs.
VALUES, RHO, NU, INCLUDED, BINS, CDF = range(3, 9)
_DTYPES = ("int64", "int64", "int64", "float64", "float64", "float64", "bool", "int64", "float64")


# Copies make every array contiguous and writable, which is how the kernel was compiled.
@kernel
def _evaluate(
    operations: Any,
    outputs: Any,
    rows: Any,
    values: Any,
    rho: Any,
    nu: Any,
    included: Any,
    bins: Any,
    cdf: Any,
) -> Any:
    return evaluate(
        operations.copy(), outputs.copy(), rows.item(), values.copy(), rho.copy(), nu.copy(),
        included.copy(), bins.copy(), cdf.copy(),
    )  # fmt: skip


@kernel
def _differentiate(
    operations: Any,
    _: Any,
    rows: Any,
    values: Any,
    rho: Any,
    nu: Any,
    included: Any,
    bins: Any,
    cdf: Any,
    weights: Any,
) -> Any:
    return differentiate(
        operations.copy(), rows.item(), weights.copy(), values.copy(), rho.copy(), nu.copy(),
        included.copy(), bins.copy(), cdf.copy(),
    )[1:]  # fmt: skip


class _KernelOp(Op):
    __props__ = ()
    compute: Callable[..., Any]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for storage, result in zip(outputs, type(self).compute(*inputs), strict=True):
            storage[0] = result


class VineGradient(_KernelOp):
    """The gradient of a weighted sum of the rows' log-densities."""

    compute = _differentiate

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [inputs[k].type() for k in (VALUES, RHO, NU, CDF)])

    def infer_shape(self, *context: Any) -> list[Any]:
        return [context[-1][k] for k in (VALUES, RHO, NU, CDF)]


class VineOp(_KernelOp):
    """Run a vine program: each row's log-density, and the program's outputs."""

    compute = _evaluate

    def make_node(self, *inputs: Any) -> Apply:
        cast = [pt.as_tensor(x).astype(dtype) for x, dtype in zip(inputs, _DTYPES, strict=True)]
        return Apply(self, cast, [pt.dvector(), pt.dmatrix()])

    def infer_shape(self, *context: Any) -> list[Any]:
        shapes = context[-1]
        return [(shapes[VALUES][0],), (shapes[VALUES][0], shapes[1][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[dtype == "float64"] * 2 for dtype in _DTYPES]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        weights, of_outputs = cotangents
        smooth = (VALUES, RHO, NU, CDF)
        if isinstance(of_outputs.type, DisconnectedType):
            gradients = VineGradient()(*inputs, weights.astype("float64"))
        else:
            gradients = [grad_undefined(self, k, inputs[k]) for k in smooth]
        by_input = dict(zip(smooth, gradients, strict=True))
        return [by_input.get(k, DisconnectedType()()) for k in range(len(inputs))]

    # PyMC 5 looks for this name, and without it falls back to Metropolis in silence.
    L_op = pullback


@register_funcify_default_op_cache_key(_KernelOp)
def _funcify(op: _KernelOp, **_: Any) -> tuple[Any, int]:
    compute = type(op).compute

    @numba.njit(fastmath=False)
    def run(*inputs: Any) -> Any:
        return compute(*inputs)

    return run, source_key(__name__)


def run_program(
    program: Program,
    values: Any,
    rho: Any,
    nu: Any,
    included: Any,
    bins: Any = NO_BINS,
    cdf: Any = NO_CDF,
) -> tuple[Any, Any]:
    """Return the log-densities and the outputs of a program, as tensors."""
    operations, outputs, rows = program
    return VineOp()(operations, outputs, np.int64(rows), values, rho, nu, included, bins, cdf)
