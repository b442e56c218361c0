"""Whether two inputs are the same, and which rows of a later table are those of an earlier one."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.numerics._types import Floats


def is_same(one: Any, other: Any) -> bool:
    """By value. A prior is code, and is the same only as itself."""
    if one is other:
        return True
    if isinstance(one, pd.DataFrame | pd.Series):
        return type(one) is type(other) and one.equals(other)
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(is_same(x, other[k]) for k, x in one.items())
    if isinstance(one, list | tuple | np.ndarray) and isinstance(other, list | tuple | np.ndarray):
        if getattr(one, "dtype", None) == getattr(other, "dtype", 0) == np.float64:
            return np.array_equal(one, other, equal_nan=True)
        return len(one) == len(other) and all(map(is_same, one, other))
    if dataclasses.is_dataclass(one) and type(one) is type(other):
        names = [field.name for field in dataclasses.fields(one) if field.compare]
        return all(is_same(getattr(one, name), getattr(other, name)) for name in names)
    return (
        np.isscalar(one) and np.isscalar(other) and (one == other or one != one != other != other)
    )


def past_rows(old: Floats, new: Floats) -> Floats:
    """The rows of `old`, as `new` now has them. Rows have no labels, so equal ones align the two.

    Rows that `new` drops at either end stay as they were. One that it drops from between is gone.
    """
    ours, theirs = (pd.util.hash_pandas_object(pd.DataFrame(x), index=False) for x in (old, new))
    if (ours.value_counts().sub(theirs.value_counts(), fill_value=0) <= 0).all():
        return old
    blocks = difflib.SequenceMatcher(None, ours.tolist(), theirs.tolist()).get_opcodes()
    past = []
    for k, (_, start, end, first, last) in enumerate(blocks):
        was, now = old[start:end], new[first:last]
        count = min(len(was), len(now))
        if k == 0 < len(blocks) - 1:
            past += [was[: len(was) - count], now[len(now) - count :]]
        else:
            past += [now[:count], *[was[count:]] * (k == len(blocks) - 1)]
    return np.concatenate(past)
