"""Numba's usual compiler, with two hints to LLVM for which Numba has no option.

Every function may use 512-bit vectors, where LLVM would stop at 256, and a function can have its
loops interleaved. Neither changes a result: loops treat each row alone, and sums keep their order.
The hints rest on Numba's internals. If those have changed, kernels compile without them.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from llvmlite import ir

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Four vectors with AVX-512, and eight with AVX2.
_VALUES_AT_ONCE = 32


def interleaved(function: _Function) -> _Function:
    """Have a function's loops work on several vectors at once. Apply this before compiling.

    LLVM does so only for short loops. A long chain of exponentials and logarithms, each waiting
    for the last, leaves the processor mostly idle without it.
    """
    vars(function)["interleaved"] = True
    return function


def _allow_wide_vectors(lower: Any) -> None:
    # llvmlite's own `add` takes only attributes that have no value.
    set.add(lower.function.attributes, '"prefer-vector-width"="512"')


def _interleave(lower: Any, block: Any) -> None:
    from numba.core.analysis import compute_cfg_from_blocks

    if getattr(lower.func_ir.func_id.func, "interleaved", False) and any(
        loop.header in block.terminator.get_targets()
        and any(lower.blocks[label] is block for label in loop.body)
        for loop in compute_cfg_from_blocks(lower.blocks).loops().values()
    ):
        features = lower.context.codegen().magic_tuple()[2]
        count = ir.IntType(32)(_VALUES_AT_ONCE // (8 if "+avx512f" in features else 4))
        # A loop's hints go on its jump back, in a node whose first entry is the node itself.
        hint = lower.module.add_metadata(["llvm.loop.interleave.count", count])
        node = ir.MDValue(lower.module, [hint], name=str(len(lower.module.metadata)))
        node.operands = (node, hint)
        lower.builder.block.terminator.set_metadata("llvm.loop", node)


def _hinting_compiler() -> type:
    from numba.core import compiler, lowering, typed_passes
    from numba.core.compiler_machinery import register_pass

    class Lower(lowering.Lower):
        def setup_function(self, *args: Any, **kwargs: Any) -> Any:
            result = super().setup_function(*args, **kwargs)
            with suppress(Exception):
                _allow_wide_vectors(self)
            return result

        def lower_block(self, *args: Any, **kwargs: Any) -> Any:
            result = super().lower_block(*args, **kwargs)
            with suppress(Exception):
                _interleave(self, *args)
            return result

    @register_pass(mutates_CFG=True, analysis_only=False)
    class Lowering(typed_passes.NativeLowering):
        _name = "lossbayes_hinted_lowering"
        lowering_class = Lower

    class Compiler(compiler.Compiler):
        def define_pipelines(self) -> Any:
            with suppress(Exception):
                (pipeline,) = super().define_pipelines()
                pipeline.passes = [
                    (Lowering if step is typed_passes.NativeLowering else step, description)
                    for step, description in pipeline.passes
                ]
                pipeline.finalize()
                return [pipeline]
            return super().define_pipelines()

    return Compiler


@cache
def hinting_options() -> dict[str, Any]:
    """The arguments of `numba.njit` that give the hints; none if this Numba cannot take them."""
    with suppress(Exception):
        return {"pipeline_class": _hinting_compiler()}
    return {}
