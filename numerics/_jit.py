"""One way to compile a kernel, and a cache that cannot outlive the source."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _hash_kernel_source() -> int:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        source = path.read_bytes()
        if b"lossbayes.numerics._jit import" in source:
            digest.update(source)
    return int.from_bytes(digest.digest()[:4], "big")


# Numba and PyTensor both miss a change in a function that a cached one calls.
KERNEL_VERSION = _hash_kernel_source()


class _FirstCompilation(event.Listener):
    """Explains the pause, once. Loading from the cache raises no event."""

    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and str(started.data["dispatcher"].py_func.__module__).startswith(
            "lossbayes"
        ):
            self.told = True
            logging.getLogger("lossbayes").warning(
                "First-time compilation of lossbayes for this machine: about half a minute, once."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


def _compile(function: _Function, **options: bool) -> _Function:
    # With any fast-math flag, fresh and cached code round differently. Unless it says so itself, a
    # kernel inherits its caller's flags, and PyTensor's also assume no infinities.
    settings = {"error_model": "numpy", "fastmath": False, **options}
    function.__qualname__ += f"_{KERNEL_VERSION:08x}"
    try:
        return numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # No folder to cache in is writable.
        return numba.njit(**settings)(function)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return _compile(function)


def routine(function: _Function) -> _Function:
    """Compile a function that only kernels call. It allocates nothing, so counts no references."""
    return _compile(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


def inline(function: _Function) -> _Function:
    """Compile a routine into its callers."""
    return _compile(
        function, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, forceinline=True
    )
