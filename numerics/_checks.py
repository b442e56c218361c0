"""Argument checks and the warning class that all three models share."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Seed = int | np.random.Generator | None


class RiskWarning(UserWarning):
    """A figure was computed, but there is a reason to doubt it."""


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
