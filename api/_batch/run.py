"""Running many independent jobs on any executor."""

from __future__ import annotations

import hashlib
import inspect
import math
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import cloudpickle
import numpy as np

from lossbayes._batch.pool import IsolatedPool, usable_cores
from lossbayes._batch.worker import Job, Outcome, in_batch_worker, run_chunk
from lossbayes._output.progress import progress_bar
from lossbayes.numerics._checks import check_count, whole_seed
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import RiskWarning

if TYPE_CHECKING:
    from distributed import Client

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

# Jobs travel in about this many chunks: enough to balance the workers, few enough to be cheap.
_CHUNKS = 128
_WARNINGS_SHOWN = 10


@dataclass(frozen=True)
class BatchResult(Generic[Key, Value]):
    """What `run_batch` returns. Each mapping is in the order of the jobs.

    Attributes
    ----------
    results : dict
        What each job that succeeded returned.
    errors : dict
        The exception of each job that failed, with the worker's traceback as a note.
    warnings : dict
        The messages of the warnings raised, for each job that raised any.
    """

    results: dict[Key, Value]
    errors: dict[Key, BaseException]
    warnings: dict[Key, tuple[str, ...]]

    def __repr__(self) -> str:
        return (
            f"<BatchResult: {len(self.results)} done, {len(self.errors)} failed, "
            f"{len(self.warnings)} with warnings>"
        )


def run_batch(
    function: Callable[..., Value],
    jobs: Mapping[Key, Any],
    *,
    executor: Executor | Client | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    chunk_size: int | None = None,
    progressbar: bool = False,
    warn: bool = True,
) -> BatchResult[Key, Value]:
    """Call ``function(argument)`` for each job, side by side. One failure loses no other job.

    Parameters
    ----------
    function : callable
        Takes a job's argument. Lambdas and functions defined in a notebook work too.
    jobs : mapping
        The argument of each job, by a key that names it.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run; it is left open. By default, in a pool of new processes.
    random_seed : int or numpy.random.Generator, optional
        If given, each call is ``function(argument, random_seed=seed)``. That integer depends only
        on `random_seed` and the job's key: not on the executor, the order or the other jobs.
    cores : int, optional
        The size of the default pool. By default, one process for each usable core.
    chunk_size : int, optional
        How many jobs travel to a worker together. By default, they make about 128 chunks.
    progressbar : bool
        Show progress on standard error.
    warn : bool
        Repeat the jobs' warnings here, and warn if any job failed.

    Returns
    -------
    BatchResult
        With ``results``, ``errors`` and ``warnings``, each a dict by key.

    Examples
    --------
    >>> run_batch(lambda x: 1 / x, {"a": 2, "b": 4}).results
    {'a': 0.5, 'b': 0.25}
    """
    if not callable(function):
        raise TypeError(f"function must be callable, got {type(function).__name__}")
    if not isinstance(jobs, Mapping):
        raise TypeError("jobs must map a key to each argument; for a list, use dict(enumerate(x))")
    executor = _as_executor(executor)
    cores = usable_cores() if cores is None else check_count(cores, "cores")
    if chunk_size is None:
        chunk_size = max(1, math.ceil(len(jobs) / _CHUNKS))
    chunk_size = check_count(chunk_size, "chunk_size")

    outcomes: dict[int, Outcome] = {}
    sendable = []
    seeds = _seeds(function, list(jobs), random_seed)
    for number, (argument, seed) in enumerate(zip(jobs.values(), seeds, strict=True)):
        try:
            sendable.append(Job(number, cloudpickle.dumps(argument), seed))
        except Exception as error:
            error.add_note("The job's argument could not be sent to a worker.")
            outcomes[number] = Outcome(error=error)

    with progress_bar("Jobs", len(sendable), progressbar) as advance:
        runner = _Runner(cloudpickle.dumps(function), outcomes, advance)
        if executor is not None:
            sendable = runner.run(executor, sendable, chunk_size)
            if sendable:
                warnings.warn(
                    f"The executor broke, probably because a job ended its worker; the "
                    f"{len(sendable)} unfinished jobs now run in local processes.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        if sendable:
            with ThreadPoolExecutor(1) if in_batch_worker() else IsolatedPool(cores) as pool:
                runner.run(pool, sendable, chunk_size)

    by_key = {key: outcomes[number] for number, key in enumerate(jobs)}
    batch = BatchResult(
        {key: done.value for key, done in by_key.items() if done.error is None},
        {key: done.error for key, done in by_key.items() if done.error is not None},
        {key: tuple(m for _, m in done.warnings) for key, done in by_key.items() if done.warnings},
    )
    if warn:
        for category, message in _notices(by_key, batch.errors):
            warnings.warn(message, category, stacklevel=2)
    return batch


@dataclass
class _Runner:
    """Sends jobs to an executor and files their outcomes by number."""

    function: bytes
    outcomes: dict[int, Outcome]
    advance: Callable[[int], None]

    def run(self, executor: Executor, jobs: Sequence[Job], chunk_size: int) -> list[Job]:
        """Run the jobs, and return those left undone because the executor broke."""
        chunks = [jobs[start : start + chunk_size] for start in range(0, len(jobs), chunk_size)]
        try:
            # A worker's death takes its chunk, and perhaps its other threads' chunks too. So
            # lost jobs run again one to a chunk, and a job is blamed only if it fails all alone.
            lost = [chunk for chunk, _ in self._attempt(executor, chunks)]
            singles = [[job] for chunk in lost if len(chunk) > 1 for job in chunk]
            suspects = [chunk for chunk in lost if len(chunk) == 1]
            suspects += [chunk for chunk, _ in self._attempt(executor, singles)]
            for suspect in suspects:
                for _, error in self._attempt(executor, [suspect]):
                    self.outcomes[suspect[0].number] = Outcome(error=error)
                    self.advance(1)
        except BrokenExecutor:
            return [job for job in jobs if job.number not in self.outcomes]
        return []

    def _attempt(
        self, executor: Executor, chunks: Sequence[Sequence[Job]]
    ) -> list[tuple[Sequence[Job], Exception]]:
        """Run chunks, and return those that were lost, with the reason."""
        futures: dict[Future[list[bytes]], Sequence[Job]] = {}
        lost = []
        try:
            for chunk in chunks:
                # The token stops Dask from answering with an earlier attempt's result.
                futures[executor.submit(run_chunk, self.function, chunk, uuid.uuid4().hex)] = chunk
            for future in as_completed(futures):
                chunk = futures[future]
                try:
                    packed = future.result()
                except Exception as error:
                    lost.append((chunk, error))
                    continue
                for job, outcome in zip(chunk, packed, strict=True):
                    self.outcomes[job.number] = Outcome.unpack(outcome)
                self.advance(len(chunk))
        finally:
            for future in futures:
                future.cancel()
        for _, reason in lost:
            if isinstance(reason, BrokenExecutor):
                raise reason
        return lost


def _as_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):
        return executor.get_executor()
    if executor is None or isinstance(executor, Executor):
        return executor
    raise TypeError(
        f"executor must be a concurrent.futures executor or a Dask client, got {executor!r}"
    )


def _seeds(function: Callable[..., Any], keys: Sequence[Any], seed: Seed) -> list[int | None]:
    """Return each job's seed, or None where the function is to be called without one."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        parameters = inspect.Signature().parameters
    named = parameters.get("random_seed")
    if seed is None and (named is None or named.default is not named.empty):
        return [None] * len(keys)
    if named is None and not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        raise TypeError("random_seed was given, but the function has no random_seed parameter")
    root = whole_seed(seed)
    digests = (hashlib.sha256(f"{root}:{_spell(key)}".encode()).digest() for key in keys)
    return [int.from_bytes(digest[:8]) >> 1 for digest in digests]


def _spell(key: Any) -> str:
    """Spell a key the same way in every session, which `hash` does not."""
    if isinstance(key, np.number | np.str_ | np.bool_):
        key = key.item()
    if isinstance(key, tuple):
        return f"({', '.join(map(_spell, key))})"
    if isinstance(key, frozenset):
        return f"{{{', '.join(sorted(map(_spell, key)))}}}"
    if not isinstance(key, str) and " at 0x" in repr(key):
        raise TypeError(f"the key {key!r} cannot fix a seed; use text, numbers, dates or tuples")
    return repr(key)


def _notices(
    outcomes: Mapping[Any, Outcome], errors: Mapping[Any, BaseException]
) -> Iterator[tuple[type[Warning], str]]:
    """Yield each distinct warning once, with the jobs that raised it, and then the failures."""
    raised: dict[tuple[type[Warning], str], list[Any]] = {}
    for key, outcome in outcomes.items():
        for warning in outcome.warnings:
            raised.setdefault(warning, []).append(key)
    for (category, message), keys in list(raised.items())[:_WARNINGS_SHOWN]:
        others = f" and {len(keys) - 1} more" if len(keys) > 1 else ""
        yield category, f"Job {keys[0]!r}{others}: {message}"
    if (more := len(raised) - _WARNINGS_SHOWN) > 0:
        yield RiskWarning, f"The jobs raised {more} more warnings; see the batch's .warnings."
    if errors:
        key, error = next(iter(errors.items()))
        yield (
            RiskWarning,
            f"{len(errors)} of {len(outcomes)} jobs failed; see the batch's .errors. "
            f"The first is {key!r}: {type(error).__name__}: {error}",
        )
