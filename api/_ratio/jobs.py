"""Running one job for each of many series."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from lossbayes._batch.run import run_batch
from lossbayes.data._columns.ratios import SeriesSet, describe_key

SeriesData = pd.DataFrame | Mapping[Any, ArrayLike] | ArrayLike
Labels = Hashable | Sequence[Hashable]


class InThisProcess(Executor):
    """Runs each job at once, where it is submitted."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def run_series(
    function: Callable[..., Any], found: SeriesSet, seconds: float, executor: Any, seed: int | None
) -> tuple[dict[Any, Any], dict[Any, str]]:
    """Call ``function((name, values), random_seed=)`` for each series; return results and errors.

    `seconds` is a rough guess at the whole job's time.
    """
    # Starting a pool takes a second or two, and so does not pay for less work than that.
    if executor is None and (seconds < 3 or len(found.series) == 1):
        executor = InThisProcess()
    jobs = {key: (str(series.name), series.to_numpy()) for key, series in found.series.items()}
    batch = run_batch(function, jobs, executor=executor, random_seed=seed or 0, warn=False)
    errors = found.errors | {
        key: str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        for key, error in batch.errors.items()
    }
    if not errors and not batch.results:
        raise ValueError("there is no series to fit")
    if not batch.results:
        key, reason = next(iter(errors.items()))
        lead = f"none of the {len(errors)} series could be used; " if len(errors) > 1 else ""
        raise ValueError(f"{lead}{describe_key(key)}: {reason}")
    return batch.results, errors


def failure_warnings(errors: Mapping[Any, str], done: int) -> list[str]:
    """Say how many series failed, and why the first did."""
    if not errors:
        return []
    key, reason = next(iter(errors.items()))
    return [
        f"{len(errors)} of {len(errors) + done} series could not be used and are listed with the "
        f"errors. The first is {describe_key(key)}: {reason}."
    ]


def key_index(keys: Iterable[Any], names: list[str]) -> pd.Index:
    """An index with a level for each part of the keys."""
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(list(keys), names=names)
    return pd.Index(list(keys), name=names[0], tupleize_cols=False)


def key_from_json(key: Any) -> Any:
    """Restore a key whose tuples JSON has turned into lists."""
    return tuple(map(key_from_json, key)) if isinstance(key, list) else key


def errors_frame(errors: Mapping[Any, str], names: list[str]) -> pd.DataFrame:
    """A row for each series that failed."""
    return pd.DataFrame({"error": list(errors.values())}, key_index(errors, names))
