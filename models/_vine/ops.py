"""The vine's kernel as PyTensor Ops, with a gradient, for the C and Numba back ends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from lossbayes.numerics._compiled.deferred import deferred
from lossbayes.numerics._compiled.jit import kernel, source_key
from lossbayes.numerics._types import Floats
from lossbayes.numerics._vine.kernel import NO_BINS, NO_CDF, differentiate, evaluate
from lossbayes.numerics._vine.program import Program
from lossbayes.numerics._vine.specialise import specialise, specialised


class KernelInputs(NamedTuple):
    """The inputs of a `VineOp` node, or anything else that there is one of for each input."""

    operations: Any
    outputs: Any
    # A vector of one number.
    registers: Any
    values: Any
    rho: Any
    nu: Any
    included: Any
    families: Any
    bins: Any
    cdf: Any


_INTS, _FLOATS = types.int64[::1], types.float64[::1]
_INT_TABLE, _TABLE = types.int64[:, ::1], types.float64[:, ::1]
_TYPES = KernelInputs(
    operations=_INT_TABLE,
    outputs=_INTS,
    registers=_INTS,
    values=_TABLE,
    rho=_FLOATS,
    nu=_FLOATS,
    included=types.boolean[::1],
    families=_INTS,
    bins=_INT_TABLE,
    cdf=_TABLE,
)
# The inputs that have gradients, in the kernel's order.
_SMOOTH = ("values", "rho", "nu", "cdf")

_call_specialise = deferred(__name__, "specialise", [specialise], types.Tuple([_INT_TABLE, _INTS]))
_call_evaluate = deferred(__name__, "evaluate", [evaluate], types.Tuple([_FLOATS, _TABLE]))
_call_differentiate = deferred(
    __name__,
    "differentiate",
    [differentiate],
    types.Tuple([_FLOATS, _TABLE, _FLOATS, _FLOATS, _TABLE]),
)


# Copies make every array contiguous and writable, which is how the kernel was compiled.
@kernel
def _evaluate(inputs: Any) -> tuple[Floats, Floats]:
    given = KernelInputs(*inputs)
    registers, nu = given.registers[0], given.nu.copy()
    program = (given.operations.copy(), given.outputs.copy(), registers)
    pairs = (given.included.copy(), given.families.copy(), len(nu))
    operations, outputs = _call_specialise(0, program + pairs)
    data = (given.values.copy(), given.rho.copy(), nu, given.bins.copy(), given.cdf.copy())
    return _call_evaluate(0, (operations, outputs, registers, *data))


@kernel
def _differentiate(inputs: Any) -> tuple[Floats, ...]:
    given, weights = KernelInputs(*inputs[:-1]), inputs[-1].copy()
    registers, nu = given.registers[0], given.nu.copy()
    program = (given.operations.copy(), given.outputs[:0].copy(), registers)
    pairs = (given.included.copy(), given.families.copy(), len(nu))
    operations, _ = _call_specialise(0, program + pairs)
    data = (given.values.copy(), given.rho.copy(), nu, given.bins.copy(), given.cdf.copy())
    return _call_differentiate(0, (operations, registers, weights, *data))[1:]


def _by_address(function: Any, returns: Sequence[Any], takes: Sequence[Any]) -> Any:
    """PyTensor's code calls the kernel by address, or each new model would compile it again."""
    inputs = types.Tuple([kind.copy(layout="A", readonly=True) for kind in takes])
    return deferred(
        __name__, function.__name__, [function], types.Tuple(returns), types.Tuple([inputs])
    )


def _smooth(inputs: Sequence[Any]) -> list[Any]:
    return [getattr(KernelInputs(*inputs), name) for name in _SMOOTH]


def _plain(inputs: Sequence[Any]) -> KernelInputs:
    return KernelInputs(*(np.array(array, order="C") for array in inputs))


def _specialised(given: KernelInputs, with_outputs: bool) -> Program:
    program = Program(given.operations, given.outputs, given.registers[0])
    return specialised(program, given.included, given.families, len(given.nu), with_outputs)


class _KernelOp(Op):
    __props__ = ()
    # What `perform` does, for compiled code.
    call: Any


class VineGradient(_KernelOp):
    """The gradient of a weighted sum of the rows' log-densities. The weights come last."""

    call = _by_address(_differentiate, _smooth(_TYPES), [*_TYPES, _FLOATS])

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [tensor.type() for tensor in _smooth(inputs[:-1])])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        given, weights = _plain(inputs[:-1]), np.array(inputs[-1])
        operations, _, registers = _specialised(given, with_outputs=False)
        _, *gradients = differentiate(
            operations, registers, weights, given.values, given.rho, given.nu, given.bins, given.cdf
        )
        for storage, gradient in zip(outputs, gradients, strict=True):
            storage[0] = gradient

    def infer_shape(self, *context: Any) -> list[Any]:
        return _smooth(context[-1][:-1])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError("the vine's log-density has a gradient, but no second derivative")

    L_op = pullback


class VineOp(_KernelOp):
    """Run a vine program: each row's log-density, and the program's outputs."""

    call = _by_address(_evaluate, [_FLOATS, _TABLE], _TYPES)

    def make_node(self, *inputs: Any) -> Apply:
        cast = [
            pt.as_tensor(x).astype(str(kind.dtype)) for x, kind in zip(inputs, _TYPES, strict=True)
        ]
        return Apply(self, cast, [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        given = _plain(inputs)
        program = _specialised(given, with_outputs=True)
        results = evaluate(*program, given.values, given.rho, given.nu, given.bins, given.cdf)
        for storage, result in zip(outputs, results, strict=True):
            storage[0] = result

    def infer_shape(self, *context: Any) -> list[Any]:
        shapes = KernelInputs(*context[-1])
        return [(shapes.values[0],), (shapes.values[0], shapes.outputs[0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[name in _SMOOTH] * 2 for name in KernelInputs._fields]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        weights, of_outputs = cotangents
        if isinstance(of_outputs.type, DisconnectedType):
            gradients = VineGradient()(*inputs, weights.astype("float64"))
        else:
            places = map(KernelInputs._fields.index, _SMOOTH)
            gradients = [grad_undefined(self, k, inputs[k]) for k in places]
        by_name = dict(zip(_SMOOTH, gradients, strict=True))
        return [by_name.get(name, DisconnectedType()()) for name in KernelInputs._fields]

    # PyMC 5 looks for this name, and without it falls back to Metropolis in silence.
    L_op = pullback


@register_funcify_default_op_cache_key(_KernelOp)
def _funcify(op: _KernelOp, **_: Any) -> tuple[Any, int]:
    call = type(op).call

    @numba.njit(fastmath=False)
    def run(*inputs: Any) -> Any:
        return call(0, (inputs,))

    return run, source_key(__name__)


def run_program(
    program: Program,
    values: Any,
    *,
    rho: Any,
    nu: Any,
    included: Any,
    families: Any = None,
    bins: Any = NO_BINS,
    cdf: Any = NO_CDF,
) -> tuple[Any, Any]:
    """Return the log-densities and the outputs of a program, as tensors."""
    operations, outputs, registers = program
    codes = np.zeros(rho.type.shape, np.int64) if families is None else families
    return VineOp()(
        operations, outputs, np.array([registers]), values, rho, nu, included, codes, bins, cdf
    )
