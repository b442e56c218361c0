"""Whether two inputs are the same, and which rows of a later table are those of an earlier one."""

from __future__ import annotations

import dataclasses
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

    A row that `new` no longer holds keeps its old values.
    """
    ours, theirs = (
        pd.util.hash_pandas_object(pd.DataFrame(each), index=False) for each in (old, new)
    )
    if (ours.value_counts().sub(theirs.value_counts(), fill_value=0) <= 0).all():
        return old
    places = [pd.Series(x.index, x)[~x.duplicated(keep=False).to_numpy()] for x in (ours, theirs)]
    shifts = (places[1] - places[0]).dropna().value_counts()
    # One match may be chance.
    shift = int(shifts.index[0]) if len(shifts) and shifts.iloc[0] > 1 else 0
    rows = np.arange(len(old)) + shift
    held, past = (rows >= 0) & (rows < len(new)), old.copy()
    past[held] = new[rows[held]]
    return past
