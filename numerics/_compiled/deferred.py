"""Calls from compiled code to functions that are compiled only when a call first reaches them.

Numba compiles a callee with its caller, used or not, and optimises it again inside every caller
above. A call by address avoids both costs. It rests on Numba's calling convention; if that has
changed, the calls are plain ones, which give the same results.
"""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_TABLES: dict[tuple[str, str], Sequence[Any]] = {}


def address(module: str, name: str, signature: Any, index: int) -> int:
    """Compile or load one function of a table. Compiled code calls this, once in a process."""
    importlib.import_module(module)
    function = _TABLES[module, name][index]
    function.compile(signature.args)
    compiled = function.overloads[signature.args]
    if compiled.signature.return_type != signature.return_type:
        raise TypeError(f"{function.__name__} must return {signature.return_type}")
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _ask_python(context: Any, builder: Any, request: tuple[Any, ...], index: Any) -> Any:
    """Emit the call `address(*request, index)`. An exception in it passes to the caller."""
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    function, *arguments = (
        python.unserialize(python.serialize_object(item)) for item in (address, *request)
    )
    arguments.append(python.long_from_ssize_t(index))
    result = python.call_function_objargs(function, arguments)
    for item in (function, *arguments):
        python.decref(item)
    with builder.if_then(cgutils.is_null(builder, result), likely=False):
        python.gil_release(lock)
        context.call_conv.return_exc(builder)
    pointer = python.long_as_voidptr(result)
    python.decref(result)
    python.gil_release(lock)
    return pointer


def _can_call_by_address() -> bool:
    try:
        from numba.core.callconv import CPUCallConv
        from numba.core.pythonapi import PythonAPI
    except ImportError:
        return False
    needed = {
        CPUCallConv: (
            "get_function_type",
            "call_function",
            "return_exc",
            "return_status_propagate",
        ),
        PythonAPI: ("gil_ensure", "serialize_object", "unserialize", "call_function_objargs"),
    }
    return all(hasattr(owner, name) for owner, names in needed.items() for name in names)


def _plain_calls(name: str, functions: Sequence[Any], first: int = 0) -> Any:
    """Choose among the functions by halving. All of them are compiled with the caller."""
    middle = first + len(functions) // 2
    if len(functions) > 1:
        low = _plain_calls(name, functions[: middle - first], first)
        high = _plain_calls(name, functions[middle - first :], middle)

        def call(index: int, arguments: Any) -> Any:
            return low(index, arguments) if index < middle else high(index, arguments)
    else:
        (function,) = functions

        def call(index: int, arguments: Any) -> Any:
            return function(*arguments)

    # Cached code is linked by name, so no two of these may share one.
    call.__qualname__ = f"{name}_{first}_{len(functions)}"
    return numba.njit(fastmath=False)(call)


def deferred(
    module: str, name: str, functions: Sequence[Any], returns: Any, takes: Any = None
) -> Any:
    """Return `call(index, arguments)`, which in compiled code is `functions[index](*arguments)`.

    Importing `module` must make this table, under a `name` that no other table there has.
    `returns` is the Numba type of the functions' result. `takes`, a tuple type, converts the
    arguments, so that one compilation serves all callers. The index is not checked.
    """
    if not _can_call_by_address():
        # A missing function is never called, so any other can stand in for it.
        return _plain_calls(f"{module}.{name}", [each or functions[0] for each in functions])
    _TABLES[module, name] = functions
    size = len(functions)

    @intrinsic
    def call(typing_context: Any, index: Any, arguments: Any) -> Any:
        arguments = arguments if takes is None else takes
        callee = returns(*map(types.unliteral, arguments))

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.ArrayType(cgutils.voidptr_t, size)
            known = cgutils.add_global_variable(builder.module, kind, "addresses")
            known.linkage, known.initializer = "internal", kind(None)
            slot = builder.gep(known, [cgutils.intp_t(0), values[0]])
            with builder.if_then(cgutils.is_null(builder, builder.load(slot)), likely=False):
                request = (module, name, callee)
                builder.store(_ask_python(context, builder, request, values[0]), slot)
            convention = context.call_conv
            pointer = convention.get_function_type(returns, callee.args).as_pointer()
            status, result = convention.call_function(
                builder,
                builder.bitcast(builder.load(slot), pointer),
                returns,
                callee.args,
                cgutils.unpack_tuple(builder, values[1]),
            )
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return result

        return returns(types.intp, arguments), build

    return call
