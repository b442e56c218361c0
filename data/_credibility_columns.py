"""Find the columns of a panel, and bring a long or a wide table to one row for each value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.account import Account
from lossbayes.data._columns.choice import (
    ColumnChoice,
    as_labels,
    cell_place,
    find_column,
    measures,
    numeric_column,
)
from lossbayes.data._columns.ratios import (
    are_year_numbers,
    counts_rows,
    detect_groups,
    listed,
    period_columns,
    plain_key,
    split_series,
)
from lossbayes.data._columns.roles import Role
from lossbayes.data._columns.rows import check_periods
from lossbayes.data._columns.wide import WEIGHT, Long, to_long
from lossbayes.data._credibility import ONE_YEAR
from lossbayes.data._tables import as_records, is_table, table_warnings, to_pandas
from lossbayes.data._wording import listing, option, quote
from lossbayes.numerics._types import Floats

_PER_UNIT = names.RATIO | names.vocabulary("average avg mean rate per severity frequency pure")
_AMOUNTS = names.LOSS | names.vocabulary("claim claims ultimate")


@dataclass
class Records:
    """Each list and array has an entry for every row."""

    name: str
    key_names: list[str]
    keys: list[Any]
    ratios: Floats
    # None if the table does not say when.
    periods: list[Any] | None
    groups: list[Any] | None = None
    volumes: Floats | None = None
    volume_name: str | None = None
    next_volumes: Floats | None = None
    # Where there is a loss, but no volume to divide it by.
    undivided: Any = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_records(
    data: Any,
    column: Any,
    by: Any,
    volume: Any,
    group: Any,
    period: Any,
    divide: bool | None,
    next_column: Any,
) -> Records:
    """Take a long table, a wide one, or a mapping of series."""
    data = to_pandas(data)
    if isinstance(data, np.ndarray) and data.ndim == 2:
        data = dict(enumerate(data.T, 1))
    of_long = {"volume": volume, "period": period, "divide": divide, "next_volume": next_column}
    if not is_table(data):
        return _from_series(data, column, by, group, of_long)
    if isinstance(data, pd.Series):
        data = data.to_frame("loss ratio" if data.name is None else data.name)
    table = as_records(data)
    if len(table) == 0:
        raise ValueError("the table has no rows")
    named = listed(column, by, volume, group, period, next_column)
    if long := to_long(table, named, by_series=volume is not False):
        by, period = long.keys if by is None else by, long.period if period is None else period
        return _from_wide(long, column, by, volume, group, period, divide, next_column)

    def labels(name: Any) -> list[Any]:
        return [] if name is None or name is False else as_labels(table, name)

    keys, periods, groups, chosen = map(labels, (by, period, group, column))
    if volume is not None and volume is not False:
        volume = find_column(table, volume)
    taken = [*keys, *periods, *chosen, *labels(volume), *labels(next_column)]
    found, reasons = measures(table, "ratios", taken)
    for label in list(found):
        if are_year_numbers(found[label]) and not names.mentions(label, _AMOUNTS):
            reasons[label] = Role.YEAR
        elif label in groups or label in data.index.names:
            reasons[label] = Role.CODE
    periods = periods or period_columns(reasons)
    repeats = bool(periods) and bool(table.dropna(subset=periods).duplicated(periods).any())
    if repeats and len(table[periods].dropna().drop_duplicates()) == 1:
        raise ValueError(ONE_YEAR)
    for label in [*found, *(c for c in reasons if reasons[c] == "not named as a ratio")]:
        if repeats and by is None and _numbers_series(table, label, periods):
            reasons[label] = Role.CODE
    if volume is None and (repeats or by is not None) and Role.EXPOSURE not in reasons.values():
        for label in [*found, *(c for c in reasons if reasons[c] == "not named as a ratio")]:
            if names.ends_in(label, WEIGHT) and not names.mentions(label, _AMOUNTS | _PER_UNIT):
                reasons[label] = Role.EXPOSURE
    chosen = chosen or [label for label in found if label not in reasons]
    if volume is None:
        volume = _volume_column(reasons)
    if len(chosen) > 1 and column is None and volume is not False:
        amounts = [label for label in chosen if names.mentions(label, _AMOUNTS)]
        chosen = amounts if len(amounts) == 1 else chosen
    if len(chosen) != 1:
        if chosen and (volume is not False or (repeats and column is None)):
            raise ValueError(
                f"{f'beside the volume {quote(volume)}, ' * (volume is not False)}"
                f"one column must hold the ratios or losses; choose it from "
                f"{listing(map(quote, chosen))} with column= (--column)"
                + ", and any volume with volume= (--volume)"
                * (volume is False)
            )
        return _from_series(data, column, by, group, of_long)

    (label,) = chosen
    warnings = table_warnings(data) + check_periods(table.drop(columns=keys), chosen)
    notes = []
    if by is None and (keys := _detect_keys(table, reasons, periods)):
        notes.append(
            f"Each value of {' and '.join(map(str, keys))} is taken as one series. Choose other "
            "columns with by= (--by)."
        )
    records = Records(
        str(label),
        [str(key) for key in keys] or ["series"],
        _joined(table, keys) if keys else [str(label)] * len(table),
        numeric_column(table, label),
        _periods(table, periods, label) if periods else None,
        _joined(table, groups) if groups else None,
        warnings=warnings,
    )
    if next_column is not None:
        records.next_volumes = _volumes(table, find_column(table, next_column))
    if volume is not False:
        records.volumes, records.volume_name = _volumes(table, volume), str(volume)
        notes.append(f"The volume is {quote(volume)}.")
        notes += _divide(records, records.volumes, divide)
    elif divide:
        raise ValueError("divide needs a column to divide by; name it with volume= (--volume)")
    elif divide is None and names.ends_in(label, names.LOSS) and _median(records.ratios) > 300:
        warnings.append(
            f"The values of {quote(label)} are fitted as loss ratios, but look like amounts. Name "
            "the premiums with volume= (--volume) or, if they are ratios, give divide=False "
            "(--no-divide)."
        )
    used = {*keys, *periods, *groups, label, *labels(volume), *labels(next_column)}
    left_out = {c: reasons.get(c, "not chosen") for c in table.columns if c not in used}
    choice = ColumnChoice([c for c in table.columns if c in used], left_out)
    records.notes = [*choice.describe(), *notes]
    account = Account(table, [c for c in choice.used if c not in groups])
    guessed = keys if by is None else ()
    warnings += account.review({label: records.ratios}, periods, labels(volume), guessed)
    return records


def _from_wide(long: Long, column: Any, by: Any, volume: Any, *others: Any) -> Records:
    records = read_records(long.table, column, by, volume, *others)
    records.notes.insert(0, long.note)
    unused = [name for name in long.measures if name != records.name]
    if volume is None and records.volumes is None and column is None and unused:
        records.warnings.append(
            f"The columns of {quote(unused[0])} are not used, so every series has the same weight. "
            f"If they are volumes, give {option('volume', unused[0])}."
        )
    return records


def _numbers_series(table: pd.DataFrame, label: Any, periods: list[Any]) -> bool:
    """Tell whether a column is a code, as states 1 to 5: each value comes once in each period."""
    values = pd.to_numeric(table[label], errors="coerce")
    if names.mentions(label, _AMOUNTS | _PER_UNIT) or (values % 1 != 0).any():
        return False
    return 2 * len(set(values)) <= len(values) and not table.duplicated([label, *periods]).any()


def _detect_keys(table: pd.DataFrame, reasons: Mapping[Any, str], periods: list[Any]) -> list[Any]:
    try:
        return detect_groups(table, reasons, periods)
    except ValueError:
        raise ValueError(
            f"the same {listing(periods)} stands on several rows, and no columns tell those rows "
            "apart. Remove the repeats, or name the columns that define a series with by= (--by)"
        ) from None


def _median(values: Floats) -> float:
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0


def _joined(table: pd.DataFrame, labels: list[Any]) -> list[Any]:
    rows = zip(*(table[label] for label in labels), strict=True)
    return [plain_key(row if len(labels) > 1 else row[0]) for row in rows]


def _periods(table: pd.DataFrame, labels: list[Any], column: Any) -> list[Any]:
    """Each row's period; None for a row with neither a period nor a value."""
    blank = table[labels].isna().any(axis=1).to_numpy()
    if (stray := blank & table[column].notna().to_numpy()).any():
        raise ValueError(
            f"{cell_place(table, column, int(stray.argmax()))} has no {listing(labels)}; give the "
            "row its period, or remove it if it is a total"
        )
    rows = zip(*(table[label] for label in labels), strict=True)
    return [
        None if missing else row if len(row) > 1 else row[0]
        for row, missing in zip(rows, blank, strict=True)
    ]


def _volume_column(reasons: Mapping[Any, str]) -> Any:
    """The table's one premium or exposure, or False."""
    found = [
        label
        for label, reason in reasons.items()
        if reason is Role.EXPOSURE and "deductible" not in names.words(label)
    ]
    if len(found) > 1:
        raise ValueError(
            f"any of {listing(map(quote, found))} could be the volume; choose one, as with "
            f"{option('volume', found[0])}"
        )
    return found[0] if found else False


def _volumes(table: pd.DataFrame, label: Any) -> Floats:
    values = numeric_column(table, label)
    if count := int((values < 0).sum()):
        row = int((values < 0).argmax())
        raise ValueError(
            f"{cell_place(table, label, row)}: the premium or volume is negative ({values[row]:g})"
            f"{f', as it is in {count - 1:,} more rows' if count > 1 else ''}. A ratio to it has "
            "no meaning: correct or remove such rows"
        )
    return values


def _divide(records: Records, volumes: Floats, divide: bool | None) -> list[str]:
    """Turn losses into ratios, if they are losses. Return a note of it."""
    name, values = records.name, records.ratios
    if divide is None:
        divide, sure = _are_amounts(name, values, volumes)
        if not sure:
            taken = "losses, and divided by the volume" if divide else "ratios, and not divided"
            records.warnings.append(
                f"The values of {quote(name)} are taken as {taken}, but that is a guess. Settle "
                "it with divide=True or False (--divide, --no-divide)."
            )
    if not divide:
        return []
    records.undivided = ~(volumes > 0) & (np.nan_to_num(values) != 0)
    records.ratios = values / np.where(volumes > 0, volumes, np.nan)
    records.name = f"{name} / {records.volume_name}"
    return [f"The ratio is {quote(name)} divided by {quote(records.volume_name)}."]


def _are_amounts(name: str, values: Floats, volumes: Floats) -> tuple[bool, bool]:
    """Tell amounts from ratios, and whether that is sure. Amounts grow in step with volume."""
    by_name = None
    if names.mentions(name, _PER_UNIT) or "%" in name:
        by_name = False
    elif names.mentions(name, _AMOUNTS):
        by_name = True
    both = (values > 0) & (volumes > 0)
    x, y = np.log(volumes[both]), np.log(values[both])
    if x.size > 3 and np.ptp(x) > 0:
        slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
        error = (y - slope * x).std() / x.std() / np.sqrt(x.size - 2)
        if abs(slope - 0.5) > 3 * error and np.ptp(x) > 1:
            grows = bool(slope > 0.5)
            return (grows, True) if by_name is None else (by_name, by_name == grows)
    if by_name is not None:
        return by_name, True
    if _median(values) < 3:
        return False, True
    return bool(0.1 < _median(values) / max(_median(volumes), 1e-300) < 3), False


def _named_rows(table: pd.DataFrame) -> list[str]:
    """Rows that have names and no periods may be the series, with time running across."""
    for label, column in table.items():
        if pd.api.types.infer_dtype(column) == "string" and column.is_unique:
            return [
                f"Each column is taken as a series and each row as a period, but {quote(label)} "
                f"names the rows ({listing(column, 3)}). If they are the series, put periods in "
                "the headers, as in 'ratio 2019' and 'premium 2019'."
            ]
    return []


def _from_series(
    data: Any, column: Any, by: Any, group: Any, of_long: Mapping[str, Any]
) -> Records:
    """A wide table or a mapping, which has no place for volumes."""
    for name, value in of_long.items():
        if value is not None and value is not False:
            raise ValueError(
                f"{name}={value!r} needs a long table: a row for each series and period, and one "
                "column of ratios or losses, which column= (--column) names"
            )
    found = split_series(data, column, by)
    if found.errors:
        raise ValueError(next(iter(found.errors.values())))
    if not found.series:
        raise ValueError("there is no series to fit")
    series = found.series
    keys = [key for key, values in series.items() for _ in range(len(values))]
    dated = not all(counts_rows(values.index) for values in series.values())
    records = Records(
        "loss ratio",
        found.key_names,
        keys,
        np.concatenate([values.to_numpy(float) for values in series.values()]),
        [label for values in series.values() for label in values.index] if dated else None,
        notes=found.notes,
        warnings=found.warnings,
    )
    if column is None and found.key_names == ["series"] and is_table(data):
        # The series inform each other, so one that repeats another or is no ratio moves them all.
        account = Account(as_records(data), series)
        columns = {key: values.to_numpy(float) for key, values in series.items()}
        account.review_parts(columns, "Name the series with column= (--column).", may_drop=False)
        records.warnings += account.warnings
    if not dated and found.key_names == ["series"] and is_table(data):
        records.warnings += _named_rows(as_records(data))
    if group is not None:
        parts = pd.DataFrame(
            [key if isinstance(key, tuple) else (key,) for key in keys], columns=found.key_names
        )
        records.groups = _joined(parts, as_labels(parts, group))
    return records
