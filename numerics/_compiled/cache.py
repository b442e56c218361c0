"""A store for compiled code in which any fault costs a recompilation and nothing more."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_DIGEST_BYTES = hashlib.sha256().digest_size


class CheckedCache(FunctionCache):
    """One file for each compiled signature, with a checksum, in the folder that Numba chooses.

    The function's name must change with its source. Then the files need no index, which could
    fall out of step with them, and no time stamp, which a reinstallation would change.
    """

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = repr((signature, codegen.magic_tuple(), numba.__version__)).encode()
        name = f"{self._impl.filename_base}.{hashlib.sha256(key).hexdigest()[:16]}.nbc"
        return Path(self.cache_path, name)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            target_context.refresh()
            content = self._path(sig, target_context.codegen()).read_bytes()
            digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == digest:
                return self._impl.rebuild(target_context, pickle.loads(code))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            self._save(sig, data)

    def _save(self, sig: Any, data: Any) -> None:
        if not self._impl.check_cachable(data):
            return
        code, path = dumps(self._impl.reduce(data)), self._path(sig, data.codegen)
        # Other processes must never see half a file.
        draft = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(draft, path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()


def attach_cache(compiled: Any, function: Any) -> None:
    """Give a kernel its store, unless no folder is writable or this Numba cannot take it."""
    with contextlib.suppress(Exception):
        compiled._cache = CheckedCache(function)


class _FirstCompilation(event.Listener):
    """Explains the pause, once. Loading from the cache raises no event."""

    told = False

    def on_start(self, started: Any) -> None:
        store = getattr(started.data.get("dispatcher"), "_cache", None)
        if not self.told and isinstance(store, CheckedCache):
            self.told = True
            logging.getLogger("lossbayes").warning(
                "First-time compilation of lossbayes for this machine: up to half a minute, once."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _FirstCompilation())
