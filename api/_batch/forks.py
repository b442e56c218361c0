"""A few short jobs that need this process's memory, shared among the cores where it can fork."""

from __future__ import annotations

import multiprocessing
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from lossbayes._batch.chains import _start_method
from lossbayes._batch.pool import usable_cores
from lossbayes._batch.worker import in_batch_worker
from lossbayes.numerics._warnings import ignoring

Value = TypeVar("Value")


def side_by_side(jobs: Sequence[Callable[[], Value]], here: bool = False) -> list[Value]:
    """The first job runs in this process, and all do if `here`.

    One that fails in a fork runs again, so that its error is raised as usual.
    """
    cores = 1 if here else min(usable_cores(), len(jobs))
    # A fork copies one thread, and a lock that another holds would never be released.
    alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    if cores < 2 or not alone or in_batch_worker() or _start_method(None) != "fork":
        return [job() for job in jobs]
    context, workers = multiprocessing.get_context("fork"), []
    try:
        taken = context.Value("i", cores)
    except OSError:
        # Some containers have no shared memory.
        return [job() for job in jobs]

    def work(first: int) -> dict[int, Value]:
        """Each process starts with a job of its own, and then takes the next that is free."""
        done, k = {}, first
        while k < len(jobs):
            done[k] = jobs[k]()
            with taken.get_lock():
                k, taken.value = taken.value, taken.value + 1
        return done

    try:
        for first in range(1, cores):
            ours, theirs = context.Pipe(duplex=False)
            process = context.Process(target=_send, args=(work, first, theirs), daemon=True)
            with ignoring("This process .* is multi-threaded", DeprecationWarning):
                process.start()
            workers.append((process, ours))
            theirs.close()
        done = work(0)
        for _, pipe in workers:
            with suppress(EOFError):
                done |= pipe.recv()
    finally:
        for process, pipe in workers:
            process.kill()
            process.join()
            pipe.close()
    return [done[k] if k in done else job() for k, job in enumerate(jobs)]


def _send(work: Callable[[int], Any], first: int, pipe: Connection) -> None:
    with suppress(Exception, KeyboardInterrupt):
        pipe.send(work(first))
