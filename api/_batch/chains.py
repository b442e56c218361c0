"""Running whole chains side by side, and stopping them between two draws at Ctrl-C.

A worker hands over nothing but a count until its chain ends. A chain's draws depend only on its
number, so it does not matter where it runs.
"""

from __future__ import annotations

import multiprocessing
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from multiprocessing.connection import wait
from multiprocessing.context import BaseContext
from typing import Any, Protocol

import cloudpickle
from loky.backend import get_context

from lossbayes._batch.worker import Outcome

# Seconds between two reports of progress.
_REPORT_EVERY = 0.1
# About the seconds that a process which is not forked takes to load PyMC and the kernels.
_START_SECONDS = 5.0
# Seconds of drawing from which the time of the whole run is estimated.
_PILOT_SECONDS = 0.5

Report = Callable[[int], None]


class Chains(Protocol):
    """Chains that can each be run anywhere, any number of times."""

    @property
    def count(self) -> int: ...

    @property
    def length(self) -> int: ...

    def run(self, chain: int) -> Any:
        """Return a generator that yields the chain's trace after each draw."""

    def keep(self, trace: Any) -> Any:
        """Return what is wanted of a trace, in a form that can be pickled."""


class Watch:
    """Counts the draws, reports them now and then, and notes Ctrl-C."""

    def __init__(self, report: Report) -> None:
        self.report = report
        self.interrupted = False
        self._unreported, self._due = 0, 0.0

    def __call__(self, chain: int, trace: Any) -> None:
        self._unreported += 1
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        self.report(self._unreported)
        self._unreported, self._due = 0, time.monotonic() + _REPORT_EVERY

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Note the first Ctrl-C, and leave the block at the second. Keep a caller's own handler."""
        listens = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if listens:
            signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            if listens:
                signal.signal(signal.SIGINT, signal.default_int_handler)


def run_chains(
    chains: Chains, cores: int, mp_ctx: str | BaseContext | None, report: Report
) -> tuple[list[Any], bool]:
    """Return what is kept of each chain that began, in order, and whether Ctrl-C was pressed."""
    kept: dict[int, Any] = {}
    watch, cores = Watch(report), min(cores, chains.count)
    forks = _start_method(mp_ctx) == "fork"
    # A daemon process, such as a worker of Dask, may not have children.
    parallel = cores > 1 and not multiprocessing.current_process().daemon
    with watch.catching_interrupts():
        job: Chains | bytes | None = None
        if parallel and forks:
            # Whatever compiles at its first call does so here, once for all workers.
            _seconds_a_draw(chains, 0.0)
            job = chains
        elif parallel and (mp_ctx is not None or _pays_to_start(chains, cores)):
            # A user's prior may hold something that cannot be pickled. The chains then run here.
            with suppress(Exception):
                job = cloudpickle.dumps(chains)
        if job is None:
            _run_here(chains, range(chains.count), watch, kept.__setitem__)
        else:
            _run_in_workers(job, chains.count, cores, watch, kept)
    return [kept[chain] for chain in sorted(kept)], watch.interrupted


def _start_method(mp_ctx: str | BaseContext | None) -> str | None:
    if mp_ctx is None:
        # Without allow_none, asking would fix the method for the caller's whole program.
        chosen = multiprocessing.get_start_method(allow_none=True)
        default = multiprocessing.get_all_start_methods()[0]
        return "spawn" if sys.platform == "darwin" else chosen or default
    context = multiprocessing.get_context(mp_ctx) if isinstance(mp_ctx, str) else mp_ctx
    return context.get_start_method()


def _seconds_a_draw(chains: Chains, seconds: float) -> float:
    """Time the first chain for so long, leaving out its first draw, which may compile."""
    with closing(chains.run(0)) as draws:
        next(draws)
        start, made = time.monotonic(), 0
        while time.monotonic() - start < seconds and next(draws, None) is not None:
            made += 1
    return (time.monotonic() - start) / max(made, 1)


def _pays_to_start(chains: Chains, cores: int) -> bool:
    spared = (chains.count - len(range(0, chains.count, cores))) * chains.length
    return spared * _seconds_a_draw(chains, _PILOT_SECONDS) > _START_SECONDS


def _run_here(
    chains: Chains, numbers: Sequence[int], watch: Watch, deliver: Callable[[int, Any], None]
) -> None:
    for chain in numbers:
        if watch.interrupted:
            break
        trace = None
        try:
            with closing(chains.run(chain)) as draws:
                for trace in draws:
                    watch(chain, trace)
                    if watch.interrupted:
                        break
        except KeyboardInterrupt:
            watch.interrupted = True
        if trace is not None:
            deliver(chain, chains.keep(trace))
    watch.flush()


def _run_in_workers(
    job: Chains | bytes, count: int, cores: int, watch: Watch, kept: dict[int, Any]
) -> None:
    # Unlike spawn and forkserver, loky does not run the user's script again, so that a script
    # needs no main guard.
    fresh = isinstance(job, bytes)
    context = get_context("loky") if fresh else multiprocessing.get_context("fork")
    workers = {}
    try:
        for first in range(cores):
            ours, theirs = context.Pipe()
            arguments = (job, range(first, count, cores), theirs, None if fresh else ours)
            process = context.Process(target=_serve, args=arguments, daemon=True)
            process.start()
            workers[ours] = process
            theirs.close()
        _collect(set(workers), watch, kept)
    finally:
        for pipe, process in workers.items():
            process.terminate()
            process.join()
            pipe.close()


def _collect(running: set[Any], watch: Watch, kept: dict[int, Any]) -> None:
    """Gather the workers' messages until each has ended, and pass Ctrl-C on to them."""
    begun: set[Any] = set()
    stopping = False
    while running:
        if watch.interrupted and not stopping:
            # A worker that is still starting has no draws to wait for.
            running, stopping = running & begun, True
            for pipe in running:
                with suppress(OSError):
                    pipe.send("stop")
        ready: list[Any] = wait(list(running), _REPORT_EVERY)
        for pipe in ready:
            try:
                kind, content = pipe.recv()
            except (EOFError, OSError):
                if not watch.interrupted:
                    raise ChildProcessError(
                        "a chain's process ended early: it crashed or ran out of memory; "
                        "try cores=1, or fewer draws"
                    ) from None
                kind, content = "end", True
            begun.add(pipe)
            if kind == "draws":
                watch.report(content)
            elif kind == "chain":
                kept.update(content)
            elif kind == "error":
                raise Outcome.unpack(content).error or RuntimeError("a chain failed")
            else:
                running.remove(pipe)
                if content:
                    watch.interrupted = True


def _serve(job: Chains | bytes, numbers: Sequence[int], pipe: Any, other_end: Any) -> None:
    """Run some chains in a worker."""

    def report(draws: int) -> None:
        pipe.send(("draws", draws))
        if pipe.poll():
            watch.interrupted = True

    watch = Watch(report)
    if other_end is not None:
        # Once the parent alone holds that end, its death breaks the pipe and so ends this worker.
        other_end.close()
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        # Ctrl-C reaches every process of a terminal, but in a notebook perhaps only the parent.
        signal.signal(signal.SIGINT, lambda *_: setattr(watch, "interrupted", True))
    # A caller's handler, inherited by a fork, must not keep the worker alive.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with suppress(OSError, EOFError):
        try:
            chains = cloudpickle.loads(job) if isinstance(job, bytes) else job
            _run_here(chains, numbers, watch, lambda n, kept: pipe.send(("chain", {n: kept})))
            pipe.send(("end", watch.interrupted))
        except Exception as error:
            error.add_note(f"In the chain's process:\n{traceback.format_exc().rstrip()}")
            pipe.send(("error", Outcome(error=error).pack()))
        # Ending with a message unread would reset the connection, and lose what is still in it.
        while True:
            pipe.recv_bytes()
