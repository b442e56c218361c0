"""Argument checks that all models share."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lossbayes.numerics._types import Floats, Seed


def as_floats(values: ArrayLike, name: str) -> Floats:
    """Convert to a float array, or say which argument is not numeric."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numeric: {error}") from None


def check_levels(levels: ArrayLike, name: str = "level") -> Floats:
    """Return confidence levels as an array of the same shape, each strictly inside (0, 1)."""
    values = as_floats(levels, name)
    if values.size == 0:
        raise ValueError(f"{name} is empty; give at least one, such as 0.99")
    for value in values.flat:
        if not 0 < value < 1:
            hint = f"; for {value:g}% write {value / 100:g}" if 1 < value < 100 else ""
            raise ValueError(f"{name} must lie strictly between 0 and 1, got {value:g}{hint}")
    return values


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def as_levels(levels: ArrayLike) -> list[float]:
    """Return one or several levels as a list without repeats."""
    return list(dict.fromkeys(check_levels(levels).ravel().tolist()))


def one_level(level: ArrayLike) -> float:
    """Return a single level."""
    levels = as_levels(level)
    if len(levels) > 1:
        raise ValueError(f"give one level here, got {len(levels)}")
    return levels[0]


def check_probability(probability: ArrayLike, name: str = "probability") -> float:
    """Return one probability, strictly inside (0, 1)."""
    values = as_floats(probability, name)
    if values.ndim:
        raise ValueError(f"{name} must be one number, such as 0.9, got {probability!r}")
    return float(check_levels(values, name))


def headline_level(levels: Sequence[float]) -> float:
    """The level that a result leads with."""
    return 0.99 if 0.99 in levels else levels[0]


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def whole_seed(random_seed: Seed) -> int:
    """A seed that can be shown and saved; without one, it is chosen at random."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**31))
    return check_count(random_seed, "random_seed", 0)


def check_replicates(draws: int, values: int, most_values: int) -> None:
    """Refuse more replicates of the data than memory is likely to hold."""
    if draws > (most := most_values // values):
        raise ValueError(
            f"{draws:,} replicates of {values:,} values are too many to hold; "
            f"ask for at most {most:,} draws in all"
        )


def check_memory(values: float, what: str) -> None:
    """Refuse at once what would not fit. Working on an array takes about four copies of it."""
    if (needed := 32 * values) > (most := _memory()):
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{most / 1e9:,.1f}; ask for fewer, or for some at a time"
        )


def _memory() -> float:
    try:
        import resource
    except ImportError:
        return math.inf
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return installed if limit == resource.RLIM_INFINITY else min(limit, installed)
