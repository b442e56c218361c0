"""Choose rows of a table by their values, and refuse rows that are not periods."""

from __future__ import annotations

import shlex
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._columns.choice import cell_place, find_column
from lossbayes.data._names import name_key
from lossbayes.data._periods import first_period_column
from lossbayes.data._wording import counted, listing, quote


def spell_value(value: Any) -> str:
    """Write a value of a column as its file would: 2 and not 2.0, a date with no time."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip().removesuffix(" 00:00:00")


def where_option(label: Hashable, value: Any) -> str:
    """Spell, for Python and for the command line, the option that keeps rows with one value."""
    text = spell_value(value)
    literal = repr(text) if isinstance(value, str) or hasattr(value, "year") else text
    flag = shlex.quote(f"{label}={text}")
    return f"read_table(where={{{label!r}: {literal}}}) (--where {flag})"


def matching_rows(
    table: pd.DataFrame, where: Mapping[str, object], notes: list[str]
) -> NDArray[np.bool_]:
    """Mark the rows that have one of the wanted values in each of some columns."""
    kept = np.ones(len(table), bool)
    for name, wanted in where.items():
        label = find_column(table, name)
        values = (
            list(wanted)
            if isinstance(wanted, Iterable) and not isinstance(wanted, str)
            else [wanted]
        )
        present = table[label][kept].dropna().unique().tolist()
        keys = [_key(value) for value in present]
        for value in values:
            if _key(value) not in keys:
                raise ValueError(
                    f"no row has {quote(spell_value(value))} in column {quote(label)}, which "
                    f"holds {listing(map(spell_value, present))}"
                )
        chosen = set(map(_key, values))
        before = int(kept.sum())
        kept &= (
            table[label]
            .isin([v for v, k in zip(present, keys, strict=True) if k in chosen])
            .to_numpy()
        )
        notes.append(
            f"Kept the {int(kept.sum()):,} of {counted(before, 'row')} in which {quote(label)} is "
            f"{' or '.join(map(spell_value, values))}."
        )
    return kept


def _key(value: Any) -> str:
    return name_key(spell_value(value))


def check_periods(table: pd.DataFrame, measured: Iterable[Any] = ()) -> list[str]:
    """Refuse a row whose label is no period, in a column of periods. Return any warning.

    The periods may be in the index. The `measured` columns are the losses or ratios.
    """
    labels = table.drop(columns=list(measured))
    if table.index.nlevels == 1 and table.index.dtype.kind == "O":
        name = table.index.name or "index"
        if name not in labels.columns:
            labels = labels.copy(deep=False)
            labels.insert(0, name, table.index)
    found = first_period_column(labels)
    if found is None:
        return []
    label, strays = found
    if strays.any():
        texts = labels[label][strays].unique()
        raise ValueError(
            f"{cell_place(labels, label, int(strays.argmax()))}: {listing(map(quote, texts), 4)} "
            f"{'is not a period' if len(texts) == 1 else 'are not periods'}, as the other labels "
            "are. Remove each row that sums up others; give any other its period"
        )
    # Blanks all through the column are merged cells; at its foot alone, they may be summaries.
    blank = labels[label].isna().to_numpy()
    count = len(table[list(measured)][blank].dropna(how="all"))
    if not count or not blank[blank.argmax() :].all():
        return []
    return [
        f"The table ends in {counted(count, 'row')} with no {quote(label)}, fitted as data. "
        "Remove any that is a total or an average."
    ]
