"""The one way in for any table: pandas with any back end, polars, Arrow, arrays and mappings.

All that follows may count on pandas with NumPy's types: numbers, dates, periods and text.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray


class _ConvertsToPandas(Protocol):
    def to_pandas(self) -> Any: ...


TableLike: TypeAlias = (
    pd.DataFrame
    | pd.Series
    | _ConvertsToPandas
    | Mapping[Any, ArrayLike]
    | Sequence[Any]
    | NDArray[Any]
)


def to_pandas(data: Any) -> Any:
    """Turn another library's table or column into pandas', with NumPy's types.

    Anything else, such as a list, comes back as it is. A DataFrame or Series is a shallow copy,
    so changing its `attrs` leaves the caller's alone.
    """
    library = type(data).__module__.partition(".")[0]
    if library == "polars":
        data = _from_polars(data.collect() if hasattr(data, "collect") else data)
    elif library == "pyarrow" and hasattr(data, "read_all"):
        data = data.read_all().to_pandas()
    elif not isinstance(data, pd.DataFrame | pd.Series) and hasattr(type(data), "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, pd.Series):
        plain = _plain_column(data).copy(deep=False)
        plain.attrs = dict(data.attrs)
    elif isinstance(data, pd.DataFrame):
        plain = data.copy(deep=False)
        for position, (_, column) in enumerate(data.items()):
            if (converted := _plain_column(column)) is not column:
                plain.isetitem(position, converted.array)
    else:
        return data
    plain.index = _plain_index(data.index)
    return plain


def is_table(data: Any) -> bool:
    """Tell a table of any library, or a Series with a MultiIndex, from one plain column."""
    if isinstance(data, pd.Series):
        return isinstance(data.index, pd.MultiIndex)
    return hasattr(type(data), "columns")


def as_frame(table: TableLike) -> pd.DataFrame:
    """Return a table with one column for each quantity. An array's columns are named 1, 2, ...

    One column under a MultiIndex, as `groupby` gives, is spread out by its level of names.
    """
    frame = _frame(table)
    if frame.shape[1] == 1 and isinstance(frame.index, pd.MultiIndex):
        return _unstacked(frame)
    return frame


def as_records(table: TableLike) -> pd.DataFrame:
    """Return a table whose labels are all in columns, including those that its index held."""
    frame = _frame(table)
    index = frame.index
    names = [_level_name(index, level) for level in range(index.nlevels)]
    moved = [k for k, name in enumerate(names) if name is not None and name not in frame.columns]
    if not moved:
        return frame
    return frame.rename_axis(names).reset_index(moved)


def spread_sample(column: pd.Series, size: int = 1000) -> pd.Series:
    """Return a short column whole, or about `size` evenly spaced values of a long one."""
    # An odd step avoids taking only the first of rows that come in pairs.
    return column if len(column) <= 2 * size else column.iloc[:: len(column) // size | 1]


def table_warnings(*tables: Any) -> list[str]:
    """Return the warnings that tables or columns carry from being read or summed."""
    each = (getattr(table, "attrs", {}).get("warnings", ()) for table in tables)
    return list(dict.fromkeys(warning for warnings in each for warning in warnings))


def add_warnings(table: pd.DataFrame | pd.Series, warnings: Iterable[str]) -> None:
    """Attach warnings to a table. Its notes repeat them, so that they are the whole account."""
    if new := list(warnings):
        for key in ("warnings", "notes"):
            table.attrs[key] = list(dict.fromkeys([*table.attrs.get(key, ()), *new]))


def _frame(table: Any) -> pd.DataFrame:
    if isinstance(table, str | os.PathLike):
        raise TypeError("table must hold the losses; to read a file, pass lb.read_table(path)")
    table = to_pandas(table)
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        return table.to_frame("1" if table.name is None else table.name)
    if isinstance(table, Mapping):
        table = {name: to_pandas(column) for name, column in table.items()}
    try:
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise ValueError(f"table must be rows x cells: {error}") from None
    if isinstance(frame.columns, pd.RangeIndex) and not isinstance(table, Mapping):
        frame.columns = [str(number + 1) for number in frame.columns]
    return to_pandas(frame)


def _from_polars(data: Any) -> pd.DataFrame | pd.Series:
    """Convert through NumPy, since polars' own `to_pandas` needs pyarrow."""
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if getattr(data.dtype, "time_zone", None):
        data = data.dt.replace_time_zone(None)  # NumPy would give the time in UTC
    return pd.Series(data.to_numpy(), name=data.name or None)


def _plain_column(column: pd.Series) -> pd.Series:
    """Return a column with NumPy's types; the same object if it has them already."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        values = _plain_column(column.array.__arrow_array__().to_pandas()).array
    elif isinstance(dtype, pd.SparseDtype):
        values = column.sparse.to_dense().array
    elif dtype.kind == "f" and dtype.itemsize == 4:
        values = _as_written(column.to_numpy(np.float32, na_value=np.nan))
    elif hasattr(dtype, "numpy_dtype") and dtype.kind in "iuf":
        missing = column.hasnans
        values = column.to_numpy(float, na_value=np.nan) if missing else column.to_numpy(dtype.type)
    elif isinstance(dtype, pd.CategoricalDtype) or getattr(dtype, "na_value", None) is pd.NA:
        objects = column.astype(object).where(column.notna(), None)
        values = _plain_column(objects.infer_objects()).array
    elif pd.api.types.is_object_dtype(dtype):
        values = None
        kind = pd.api.types.infer_dtype(column)
        if kind in ("decimal", "integer", "floating", "mixed-integer-float"):
            values = pd.to_numeric(column).array
        elif kind == "date":
            with contextlib.suppress(ValueError):  # a year that pandas cannot hold
                values = pd.to_datetime(column).array
    else:
        values = None
    return column if values is None else pd.Series(values, column.index, name=column.name)


def _as_written(narrow: NDArray[np.float32]) -> NDArray[np.float64]:
    """Widen each value to the shortest decimal that it stands for: 0.7, and not 0.699999988."""
    wide = narrow.astype(np.float64)
    left = np.flatnonzero(np.isfinite(wide) & (wide != np.rint(wide)))
    for digits in range(6, 10):
        power = 10 ** (digits - 1 - np.floor(np.log10(np.abs(wide[left])))).clip(0)
        decimal = np.rint(wide[left] * power) / power
        same = decimal.astype(np.float32) == narrow[left]
        wide[left[same]], left = decimal[same], left[~same]
    return wide


def _plain_index(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        return index.set_levels([_plain_index(level) for level in index.levels])
    if isinstance(index.dtype, np.dtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return index
    return pd.Index(_plain_column(pd.Series(index.array)), name=index.name)


def _level_name(index: pd.Index, level: int) -> Any:
    """Name a level of an index by what it holds; None for one that only numbers the rows."""
    if index.names[level] is not None:
        return index.names[level]
    values = index.get_level_values(level)
    earlier = [_level_name(index, each) for each in range(level)]
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex) and "date" not in earlier:
        return "date"
    if index.nlevels == 1:
        return None
    if values.dtype.kind in "iu" and len(values):
        if values.min() >= 1800 and values.max() <= 2200 and "year" not in earlier:
            return "year"
        if level == index.nlevels - 1 and "year" not in earlier:
            return "period"
    return f"level {level + 1}"


def _unstacked(frame: pd.DataFrame) -> pd.DataFrame:
    index = frame.index
    named = [k for k, level in enumerate(index.levels) if pd.api.types.is_string_dtype(level)]
    level = min(named, key=lambda k: len(index.levels[k])) if named else index.nlevels - 1
    cells = index.get_level_values(level).unique()
    if index.has_duplicates or len(index) != len(cells) * len(index.droplevel(level).unique()):
        raise ValueError(
            "the table has one column under a MultiIndex, and not every period has one value for "
            "each cell. If an absent value is a loss of 0, pass lb.sum_events(table); if it is "
            "unknown, pass table.unstack()"
        )
    wide = frame.iloc[:, 0].unstack(level)[cells]
    wide.attrs = dict(frame.attrs)
    return wide
