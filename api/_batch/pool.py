"""The default executor of a batch: a process pool that outlives the death of a worker."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from typing import Any

import loky

# The workers fill the cores already.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def usable_cores() -> int:
    """Count the cores that this process may use, within a container's limits."""
    return loky.cpu_count()


class IsolatedPool(ThreadPoolExecutor):
    """Each thread hands its calls to a process of its own, and replaces it if it dies.

    In an ordinary pool, one death fails every call. The processes are loky's: they start afresh
    on every platform, and do not run the user's script again.
    """

    def __init__(self, size: int) -> None:
        super().__init__(size, thread_name_prefix="lossbayes-batch")
        self._workers: dict[int, Any] = {}
        self._workers_lock = threading.Lock()
        self._closed = False

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._relay, function, *args, **kwargs)

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._workers_lock:
            self._closed = True
            workers = list(self._workers.values())
        for worker in workers:
            worker.shutdown(kill_workers=error_type is not None)
        self.shutdown(cancel_futures=True)

    def _relay(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        thread = threading.get_ident()
        with self._workers_lock:
            if self._closed:
                raise CancelledError
            if thread not in self._workers:
                self._workers[thread] = loky.ProcessPoolExecutor(
                    1,
                    # Ctrl-C reaches every process of the terminal; only the parent should act.
                    initializer=signal.signal,
                    initargs=(signal.SIGINT, signal.SIG_IGN),
                    env={name: os.environ.get(name, "1") for name in _THREAD_LIMITS},
                )
            worker = self._workers[thread]
        try:
            return worker.submit(function, *args, **kwargs).result()
        except BrokenExecutor as error:
            with self._workers_lock:
                del self._workers[thread]
            worker.shutdown()
            raise ChildProcessError(
                "the job ended its worker process: it crashed, exited or ran out of memory"
            ) from error
