"""The part of a batch that runs in a worker. It imports little, so that workers start quickly."""

from __future__ import annotations

import multiprocessing
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle

from lossbayes.numerics._warnings import RiskWarning

# `raised` holds the warnings of the job that this thread is running, if it is running one.
_thread = threading.local()


class Job(NamedTuple):
    """A job on its way to a worker. Its argument is pickled alone, so that it fails alone."""

    number: int
    argument: bytes
    seed: int | None


@dataclass(frozen=True)
class Outcome:
    """What became of one job."""

    value: Any = None
    error: BaseException | None = None
    warnings: tuple[tuple[type[Warning], str], ...] = ()

    def pack(self) -> bytes:
        """Pickle the outcome, or else an error that says why it cannot travel."""
        try:
            packed = cloudpickle.dumps(self)
            if self.error is not None:
                # Exceptions with arguments of their own often pickle, and then fail to load.
                cloudpickle.loads(packed)
        except Exception as reason:
            if self.error is None:
                error = RuntimeError(f"the job's result could not be sent back: {reason}")
            else:
                error = RuntimeError(f"{type(self.error).__name__}: {self.error}")
                error.__notes__ = getattr(self.error, "__notes__", [])
            return cloudpickle.dumps(Outcome(error=error, warnings=self.warnings))
        return packed

    @staticmethod
    def unpack(packed: bytes) -> Outcome:
        """Undo `pack`."""
        try:
            return cloudpickle.loads(packed)
        except Exception as reason:
            return Outcome(error=RuntimeError(f"the job's result could not be read: {reason}"))


def in_batch_worker() -> bool:
    """Tell whether this code should start no processes of its own.

    Returns
    -------
    bool
        True inside a job of `run_batch`, whose workers already fill the cores, and in a daemon
        process, which may not have children. Pass ``cores=1`` to ``pm.sample`` there.
    """
    return getattr(_thread, "raised", None) is not None or multiprocessing.current_process().daemon


def run_chunk(function: bytes, jobs: Sequence[Job], _token: str) -> list[bytes]:
    """Run jobs one after another, and return their packed outcomes."""
    call = None
    outcomes = []
    outer = getattr(_thread, "raised", None)
    with _router.routing():
        for job in jobs:
            value, error = None, None
            raised: list[tuple[type[Warning], str]] = []
            _thread.raised = raised
            try:
                call = cloudpickle.loads(function) if call is None else call
                seed = {} if job.seed is None else {"random_seed": job.seed}
                value = call(cloudpickle.loads(job.argument), **seed)
            except (Exception, SystemExit) as caught:
                caught.add_note(f"In the worker:\n{traceback.format_exc().rstrip()}")
                error = caught
            finally:
                _thread.raised = outer
            outcomes.append(Outcome(value, error, tuple(dict.fromkeys(raised))).pack())
    return outcomes


class _WarningRouter:
    """Hands each warning to the job of the thread that raised it.

    `warnings.catch_warnings` changes the whole process, so threads that run jobs share one.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()

    @contextmanager
    def routing(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._install()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._restore.close()

    def _install(self) -> None:
        self._restore.enter_context(warnings.catch_warnings())
        show = warnings.showwarning

        def route(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            raised = getattr(_thread, "raised", None)
            if raised is None:
                show(message, category, *rest)
            else:
                raised.append((category, str(message)))

        warnings.showwarning = route  # type: ignore[assignment]
        # Python shows a warning once for each line of code; here every job needs its own.
        warnings.simplefilter("always", append=True)
        # A thread sees the caller's filters and a process does not; results must not differ.
        warnings.simplefilter("always", RiskWarning)


_router = _WarningRouter()
