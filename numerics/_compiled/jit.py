"""One way to compile a kernel, and a cache that cannot outlive the source."""

from __future__ import annotations

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

from lossbayes.numerics._compiled.vectors import hinting_options

try:
    from lossbayes.numerics._compiled.cache import attach_cache
except Exception:  # The cache rests on Numba's internals. Without it, each process compiles anew.

    def attach_cache(compiled: Any, function: Any) -> None:
        pass


_Function = TypeVar("_Function", bound=Callable[..., Any])
_IMPORT = re.compile(r"^from (lossbayes[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _sources(module: str) -> frozenset[str]:
    """The text of a loaded module, and of our modules that it imports, directly or not."""
    text = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
    imported = set()
    for origin, names in _IMPORT.findall(text):
        imported |= {origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names))}
    return frozenset({text}).union(*map(_sources, imported & sys.modules.keys()))


@cache
def source_key(module: str) -> int:
    """A number that changes with any source that the module's kernels can depend on.

    Numba and PyTensor both miss a change in a function or a constant that a cached one uses.
    """
    digest = hashlib.sha256("".join(sorted(_sources(module))).encode()).digest()
    return int.from_bytes(digest[:4], "big")


def _compile(function: _Function, **options: bool) -> _Function:
    # With any fast-math flag, fresh and cached code round differently. Unless it says so itself, a
    # kernel inherits its caller's flags, and PyTensor's also assume no infinities.
    settings = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True, **options}
    function.__qualname__ += f"_{source_key(function.__module__):08x}"
    compiled = numba.njit(**hinting_options(), **settings)(function)
    attach_cache(compiled, function)
    return compiled


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return _compile(function)


def routine(function: _Function) -> _Function:
    """Compile a function that only kernels call. It allocates nothing, so counts no references."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def inline(function: _Function) -> _Function:
    """Compile a routine into its callers."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def routine_of(module: str) -> Callable[[_Function], _Function]:
    """Like `routine`, for a closure over the functions of `module`, whose source then keys it."""

    def compile_closure(function: _Function) -> _Function:
        function.__module__, function.__qualname__ = module, function.__name__
        return routine(function)

    return compile_closure
