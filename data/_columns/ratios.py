"""Find the series of loss ratios in a list, a wide table or a long one."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data import _names as names
from lossbayes.data._columns.account import Account
from lossbayes.data._columns.choice import ColumnChoice, as_labels, measures, numeric_column
from lossbayes.data._columns.roles import Role
from lossbayes.data._columns.rows import check_periods
from lossbayes.data._columns.wide import to_long
from lossbayes.data._periods import is_period
from lossbayes.data._tables import as_records, is_table, table_warnings, to_pandas
from lossbayes.data._wording import listing, option, quote
from lossbayes.numerics._types import Floats

_UNNAMED = "loss ratio"
_PERIODS = (Role.YEAR, Role.PERIOD)
_LABELS = (Role.TEXT, Role.IDENTIFIER, Role.CODE, Role.BOOLEAN)
_MOST_GROUPING_COLUMNS = 4
# The highest median that a series of loss ratios can have, as a fraction and in percent.
_LARGEST_FRACTION = 3
_LARGEST_PERCENT = 300


@dataclass
class SeriesSet:
    """Series by key, with NaN for missing values, and the reason for each that is unreadable."""

    key_names: list[str]
    series: dict[Any, pd.Series] = field(default_factory=dict)
    errors: dict[Any, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about the table, not about one series


def as_series(x: Any) -> pd.Series:
    """Return one series as floats, with NaN where missing, and with its table's warnings."""
    x = to_pandas(x)
    if is_table(x):
        found = split_series(x)
        if len(found.series) + len(found.errors) > 1:
            raise ValueError(
                f"the table holds several series ({listing([*found.series, *found.errors], 4)}); "
                "give one, or use fit_loss_ratios for all"
            )
        if found.errors:
            raise ValueError(next(iter(found.errors.values())))
        series = next(iter(found.series.values()))
        series.attrs["warnings"] = found.warnings
        return series
    if not isinstance(x, pd.Series | Mapping | list | tuple | np.ndarray):
        iterable = hasattr(x, "__iter__") and not isinstance(x, str | bytes | set)
        x = list(x) if iterable and not hasattr(x, "__array__") else np.asarray(x)
    if isinstance(x, np.ndarray) and x.ndim != 1:
        raise ValueError(f"x must be one series of numbers, got an array of shape {x.shape}")
    series = pd.Series(x)
    name = _UNNAMED if series.name is None else str(series.name)
    frame = series.to_frame(name)
    series = pd.Series(numeric_column(frame, name), series.index, name=name)
    series.attrs["warnings"] = table_warnings(x) + check_periods(frame, [name])
    return series


def split_series(data: Any, column: Any = None, by: Any = None) -> SeriesSet:
    """Split a table or a mapping into series. `by` is detected if None; ``()`` pools all rows."""
    data = to_pandas(data)
    if isinstance(data, pd.Series) and is_table(data):
        data = data.to_frame(_UNNAMED if data.name is None else data.name)
    if is_table(data):
        levels = data.index.nlevels if isinstance(data.index, pd.MultiIndex) else 0
        table = as_records(data)
        if long := to_long(table, listed(column, by), by_series=False):
            found = _split_table(long.table, column, long.keys if by is None else by, [])
            found.notes.insert(0, long.note)
            found.warnings = table_warnings(data) + found.warnings
            return found
        found = _split_table(
            table, column, by, list(table.columns[: min(levels, table.shape[1] - data.shape[1])])
        )
        found.warnings = table_warnings(data) + found.warnings
        return found
    if column is not None or by is not None:
        raise ValueError("column and by apply only to a DataFrame")
    if not isinstance(data, Mapping):
        series = as_series(data)
        return SeriesSet(["series"], {series.name: series}, warnings=table_warnings(series))
    found = SeriesSet(["series"])
    for key, values in data.items():
        try:
            found.series[plain_key(key)] = as_series(values).rename(describe_key(key))
        except ValueError as error:
            found.errors[plain_key(key)] = str(error)
    found.warnings = table_warnings(*found.series.values())
    return found


def listed(*arguments: Any) -> list[Any]:
    """The names in some arguments, each of which may be one name, several or none."""
    each = (given if isinstance(given, list | tuple) else [given] for given in arguments)
    return [name for given in each for name in given if name is not None and name is not False]


def describe_key(key: Any) -> str:
    """Spell a series' key for a reader."""
    return " / ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def counts_rows(index: pd.Index) -> bool:
    """Tell whether a series' labels only number its rows, and so are not periods."""
    return index.name is None and index.dtype.kind == "i" and bool((index < 1800).all())


def plain_key(key: Any) -> Any:
    """Make a key that survives a saved file."""
    if isinstance(key, tuple):
        return tuple(map(plain_key, key))
    if pd.isna(key):
        return "(blank)"
    key = key.item() if isinstance(key, np.number | np.bool_) else key
    return key if isinstance(key, str | int | float) else str(key)


def _split_table(table: pd.DataFrame, column: Any, by: Any, levels: list[Any]) -> SeriesSet:
    """Split a table. The columns `levels` came from a MultiIndex, so they hold no ratios."""
    if len(table) == 0:
        raise ValueError("the table has no rows")
    groups = [] if by is None else as_labels(table, by)
    candidates, reasons = measures(table, "ratios", groups)
    first = table.columns[0]
    if first in candidates and len(candidates) > 1 and are_year_numbers(candidates[first]):
        # Too few years to recognise by their even steps; but no loss ratio is near 2000.
        del candidates[first]
        reasons[first] = Role.YEAR
    for label in levels:
        if candidates.pop(label, None) is not None or reasons[label] == "not named as a ratio":
            reasons[label] = Role.CODE
    used = list(candidates if column is None else dict.fromkeys(as_labels(table, column)))
    if not used:
        raise ValueError(
            f"found no column of loss ratios among {listing(table.columns)}; "
            "name one with column= (--column)"
        )
    warnings = []
    if column is None:
        years = [label for label in used if names.names_a_year(label)]
        if names.are_years(years) and 2 * len(years) > len(used):
            reasons |= {label: "not a year" for label in used if label not in years}
            return _split_rows(table, years, groups, reasons)
        warnings = _check_ratios(table, candidates, reasons)
    warnings += check_periods(table.drop(columns=groups), [c for c in used if c not in groups])
    others = {label: reason for label, reason in reasons.items() if label not in used}
    periods = period_columns(others)
    notes = []
    if by is None and (groups := detect_groups(table, others, periods)):
        notes.append(
            f"This is a long table: each value of {' and '.join(map(str, groups))} is taken as one "
            "series. Choose other columns with by= (--by)."
        )
    elif periods and table.dropna(subset=periods).duplicated([*groups, *periods]).any():
        notes.append(f"Rows with the same {listing(periods)} are pooled as independent values.")
    left_out = {
        label: "names the series" if label in groups else reasons.get(label, "not chosen")
        for label in table.columns
        if label not in used
    }
    several = len(used) > 1 or not groups
    found = SeriesSet([*map(str, groups), *(["series"] if several else [])])
    found.notes = [*ColumnChoice(used, left_out).describe(), *notes]
    ratios = {label: candidates[label] for label in used if label in candidates}
    account = Account(table, [*used, *groups, *periods])
    found.warnings = warnings + account.review(ratios, periods, [], groups if by is None else ())

    index = pd.RangeIndex(len(table))
    if periods:
        index = table.set_index(periods).index
    order = np.arange(len(table))
    # Text does not sort into the order of time, so there the rows stay as they are.
    if periods and all(table[label].dtype.kind in "iufM" for label in periods):
        order = np.lexsort([table[label].to_numpy() for label in reversed(periods)])
    rows: dict[tuple[Any, ...], list[int]] = {}
    labels = [plain_key(key) for key in zip(*(table[g] for g in groups), strict=True)]
    for key in labels:
        rows.setdefault(key, [])
    for row in order.tolist():
        rows.setdefault(labels[row] if groups else (), []).append(row)
    for label in used:
        _add_column(found, table, label, rows, index, several)
    return found


def are_year_numbers(values: Floats) -> bool:
    known = np.unique(values[np.isfinite(values)])
    return bool(known.size) and all(map(is_period, known))


def _split_rows(
    table: pd.DataFrame, years: list[Any], groups: list[Any], reasons: Mapping[Any, str]
) -> SeriesSet:
    """Take each row as a series, in a table whose years run across."""
    groups = groups or [label for label, reason in reasons.items() if reason in _LABELS]
    keys = [plain_key(key) for key in zip(*(table[label] for label in groups), strict=True)]
    if len(set(keys)) < len(table):
        raise ValueError(
            f"the columns {listing(years, 3)} are years, so each row is a series, but no column "
            "gives every row a name of its own; add one, or choose it with by= (--by)"
        )
    rows = table[sorted(years, key=str)].iterrows()
    found = split_series(
        {
            key if len(key) > 1 else key[0]: row.rename(describe_key(key))
            for key, (_, row) in zip(keys, rows, strict=True)
        }
    )
    found.key_names = [str(label) for label in groups]
    left_out = {c: "names the series" if c in groups else why for c, why in reasons.items()}
    found.notes = [
        *ColumnChoice(years, left_out).describe(),
        "The years run across the table, so each row is taken as one series.",
    ]
    return found


def _check_ratios(
    table: pd.DataFrame, columns: Mapping[Any, Floats], reasons: Mapping[Any, str]
) -> list[str]:
    """Refuse columns that the values show to be amounts, and warn of those that may be."""
    unnamed = {
        label: values
        for label, values in columns.items()
        if not names.mentions(label, names.RATIO)
        and not re.search("%|percent|pct", str(label).lower())
        and np.isfinite(values).any()
    }
    sizes = {label: np.nanmedian(values) for label, values in unnamed.items()}
    premiums = [label for label, reason in reasons.items() if reason is Role.EXPOSURE]
    like_losses = []
    for label, premium in product(unnamed, premiums):
        earned = pd.to_numeric(table[premium], errors="coerce")
        # Beside a premium of 100, 65 may be a percent; but it is just what the losses would be.
        plausible = 0.1 < (unnamed[label] / earned[earned > 0].reindex(earned.index)).median() < 3
        if names.mentions(label, names.LOSS) or (plausible and sizes[label] > _LARGEST_FRACTION):
            raise ValueError(
                f"beside {quote(premium)}, column {quote(label)} seems to hold amounts, not "
                "ratios. Add a column of losses divided by premiums, or to fit it as it is, give "
                f"{option('column', label)}"
            )
        like_losses += [label] * bool(plausible)
    suspects = [label for label, size in sizes.items() if size > _LARGEST_PERCENT]
    if premiums:
        suspects = [c for c, size in sizes.items() if size > _LARGEST_FRACTION or c in like_losses]
    elif len(unnamed) == 2 and not suspects:
        small, large = sorted(unnamed, key=sizes.__getitem__)
        suspects = (
            [small, large] if _like_losses_and_premiums(unnamed[small], unnamed[large]) else []
        )
    if not suspects:
        return []
    return [
        f"The values of {listing(map(quote, suspects), 4)} are fitted as loss ratios, but look "
        "like amounts. Divide losses by premiums first or, if they are ratios, name them as with "
        f"{option('column', suspects[0])}."
    ]


def _like_losses_and_premiums(losses: Floats, premiums: Floats) -> bool:
    """Tell whether two columns stand as losses do to premiums, and unlike two lines in percents."""
    both = (losses > 0) & (premiums > 0)
    losses, premiums = losses[both], premiums[both]
    if (
        len(losses) < 3
        or np.median(premiums) <= _LARGEST_FRACTION
        or not losses.std() * premiums.std()
    ):
        return False
    if (losses < premiums).mean() < 0.7 or np.median(losses / premiums) < 0.2:
        return False
    grow = premiums.max() > 1.5 * premiums.min() and np.corrcoef(losses, premiums)[0, 1] > 0.8
    return not 20 < np.median(premiums) < 90 or bool(grow)


def _add_column(
    found: SeriesSet,
    table: pd.DataFrame,
    label: Hashable,
    rows: Mapping[tuple[Any, ...], list[int]],
    index: pd.Index,
    several: bool,
) -> None:
    try:
        whole = numeric_column(table, label)
    except ValueError:
        whole = None
    for group, positions in rows.items():
        parts = (*group, plain_key(label)) if several else group
        key = parts if len(parts) > 1 else parts[0]
        try:
            if whole is None:
                # Blank the other series' rows, so that an error names the row of the whole table.
                own = table[[label]].astype(object)
                own[~np.isin(np.arange(len(own)), positions)] = None
            values = (numeric_column(own, label) if whole is None else whole)[positions]
            found.series[key] = pd.Series(values, index[positions], name=describe_key(key))
        except ValueError as error:
            found.errors[key] = str(error)


def period_columns(reasons: Mapping[Any, str]) -> list[Any]:
    """The columns that say when. A lag or a report date beside a year does not."""
    periods = [
        label
        for label, reason in reasons.items()
        if (reason in _PERIODS or (reason is Role.TEXT and names.ends_in(label, names.PERIOD)))
        and not names.mentions(label, frozenset({"lag", "development", "dev"}))
    ]
    years = [label for label in periods if reasons[label] is Role.YEAR]
    periods = [*years[:1], *(label for label in periods if label not in years)]
    return periods or [label for label, reason in reasons.items() if reason is Role.DATES][:1]


def detect_groups(table: pd.DataFrame, reasons: Mapping[Any, str], periods: list[Any]) -> list[Any]:
    """The fewest labelling columns within whose values no period comes twice."""
    labels = [
        label
        for label, reason in reasons.items()
        if reason in _LABELS
        and label not in periods
        and 1 < table[label].nunique() <= len(table) / 2
    ]
    if not periods:
        # A remark on a few rows names no series.
        return [label for label in labels if table[label].notna().mean() > 0.9]
    dated = table.dropna(subset=periods)
    for size in range(_MOST_GROUPING_COLUMNS + 1):
        for chosen in combinations(labels[:12], size):
            if not dated.duplicated([*chosen, *periods]).any():
                return list(chosen)
    raise ValueError(
        f"the same {listing(periods)} stands on several rows, and no columns tell those rows "
        "apart. Remove the repeats, name the columns that define a series with by= (--by), or "
        "treat all rows as one series with by=() (--pool)"
    )
