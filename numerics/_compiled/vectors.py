"""Numba's usual compiler, with two hints to LLVM for which Numba has no option.

Every function may use 512-bit vectors, where LLVM would stop at 256, and a function can have its
loops interleaved. Neither changes a result: loops treat each row alone, and sums keep their order.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import compiler, lowering, typed_passes
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import register_pass

_Function = TypeVar("_Function", bound=Callable[..., Any])
_VECTORS_AT_ONCE = 4


def interleaved(function: _Function) -> _Function:
    """Have a function's loops work on several vectors at once. Apply this before compiling.

    LLVM does so only for short loops. A long chain of exponentials and logarithms, each waiting
    for the last, leaves the processor mostly idle without it.
    """
    vars(function)["interleaved"] = True
    return function


class _WideLower(lowering.Lower):
    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        # llvmlite's own `add` takes only attributes that have no value.
        set.add(self.function.attributes, '"prefer-vector-width"="512"')

    def lower_block(self, block: Any) -> None:
        super().lower_block(block)
        if getattr(self.func_ir.func_id.func, "interleaved", False) and self._ends_loop(block):
            # A loop's hints go on its jump back, in a node whose first entry is the node itself.
            count = ir.IntType(32)(_VECTORS_AT_ONCE)
            hint = self.module.add_metadata(["llvm.loop.interleave.count", count])
            node = ir.MDValue(self.module, [hint], name=str(len(self.module.metadata)))
            node.operands = (node, hint)
            self.builder.block.terminator.set_metadata("llvm.loop", node)

    def _ends_loop(self, block: Any) -> bool:
        return any(
            loop.header in block.terminator.get_targets()
            and any(self.blocks[label] is block for label in loop.body)
            for loop in compute_cfg_from_blocks(self.blocks).loops().values()
        )


@register_pass(mutates_CFG=True, analysis_only=False)
class _WideLowering(typed_passes.NativeLowering):
    _name = "lossbayes_wide_lowering"
    lowering_class = _WideLower


class WideCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_WideLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
