"""Read a Parquet file, whose columns have their types already."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossbayes.data._read.grid import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROWS,
    MAX_UNPACKED_BYTES,
    Refusal,
    check_size,
    refusing_damage,
)
from lossbayes.data._read.layout import Layout
from lossbayes.data._tables import as_records


def is_parquet(data: bytes) -> bool:
    """Recognise Parquet by its content; a CSV file's first column may be named PAR1."""
    return data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:200])


def read_parquet(data: bytes) -> Layout:
    """Return the columns. Those of text may still hold numbers or dates."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ValueError(
            "it is a Parquet file, which needs pyarrow: pip install 'lossbayes[parquet]'"
        ) from None
    with refusing_damage("it is a damaged Parquet file, or its columns are not plain values"):
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        size = file.metadata
        check_size(size.num_rows, MAX_ROWS, "rows")
        check_size(size.num_columns, MAX_COLUMNS, "columns")
        check_size(size.num_rows * size.num_columns, MAX_CELLS, "cells")
        unpacked = sum(size.row_group(k).total_byte_size for k in range(size.num_row_groups))
        check_size(unpacked, MAX_UNPACKED_BYTES, "bytes when unpacked")
        content = file.read(use_threads=False)
        content.validate(full=True)
        table = as_records(content.to_pandas(use_threads=False)).reset_index(drop=True)
        if table.empty:
            raise Refusal("it has no rows of data")
        columns = {str(name): _typed_or_text(column) for name, column in table.items()}
        if len(columns) < table.shape[1]:
            raise Refusal("two of its columns have one name; give each its own")
    return Layout(columns, np.arange(1, len(table) + 1))


def _typed_or_text(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_localize(None)
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    if pd.api.types.infer_dtype(column) != "string":
        column = column.map(str, na_action="ignore").astype(object)
    return column.where(column.notna(), "")
