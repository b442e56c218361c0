"""Make a panel of a user's table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lossbayes.data._columns.ratios import describe_key, plain_key
from lossbayes.data._credibility import Panel
from lossbayes.data._credibility_columns import Records, read_records
from lossbayes.data._credibility_periods import place_periods
from lossbayes.data._credibility_series import find_total_series, in_past_units
from lossbayes.data._names import spelling_key
from lossbayes.data._wording import counted, listing
from lossbayes.numerics._checks import as_floats
from lossbayes.numerics._types import Bools, Floats, Ints

NextVolume: TypeAlias = Hashable | Mapping[Any, float] | pd.Series


def read_panel(
    data: Any,
    column: Any = None,
    by: Any = None,
    volume: Any = None,
    group: Any = None,
    period: Any = None,
    divide: bool | None = None,
    next_volume: NextVolume = None,
) -> Panel:
    """The arguments are those of `fit_credibility`."""
    by_key = isinstance(next_volume, Mapping | pd.Series)
    if not by_key and not isinstance(next_volume, Hashable):
        raise TypeError("next_volume must name a column, or be a dict or a Series by series")
    if divide not in (None, True, False):
        raise ValueError(f"divide must be True, False or None, got {divide!r}")
    column_of_next = None if by_key else next_volume
    records = read_records(data, column, by, volume, group, period, divide, column_of_next)
    if np.isnan(records.ratios).all():
        raise ValueError(f"{records.name} has no value that can be fitted")
    series, distinct = pd.factorize(pd.Series(_respelled(records), dtype=object))
    keys, notes, warnings = list(distinct), records.notes, records.warnings
    rows, places, periods = _place(records, series, keys)

    def spread(values: Any) -> Floats:
        grid = np.full((len(keys), len(periods)), np.nan)
        grid[series[rows], places] = np.broadcast_to(values, series.shape)[rows]
        return grid

    def where(cells: Bools) -> str:
        found = (f"{describe_key(keys[i])} in {periods[t]}" for i, t in np.argwhere(cells))
        return listing(found, 3)

    ratios = spread(records.ratios)
    stated = spread(1.0 if records.volumes is None else records.volumes)
    lost = (spread(records.undivided) == 1) | ((stated == 0) & (np.nan_to_num(ratios) != 0))
    if lost.any():
        warnings.append(
            f"Left out {counted(int(lost.sum()), 'row')} with a loss but no volume: "
            f"{where(lost)}. Give their volumes, or the risk may be understated."
        )
    ratios[stated == 0] = np.nan
    if blank := int((np.isnan(ratios[series[rows], places])).sum() - lost.sum()):
        notes.append(f"Skipped {counted(blank, 'row')} with no ratio or a volume of zero.")
    seen = ~np.isnan(ratios)
    if not seen.any():
        raise ValueError("every ratio has a volume of zero, so there is nothing to fit")
    known = pd.DataFrame(np.where(stated > 0, stated, np.nan))
    volumes = np.where(seen, known.ffill(axis=1).bfill(axis=1).to_numpy(), np.nan)
    if (unknown := seen & np.isnan(volumes)).any():
        raise ValueError(
            f"no volume is given for {where(unknown)}, nor for any other period of that series. "
            "Give it, remove the series, or fit without volumes by volume=False (--no-volume)"
        )
    if (filled := seen & np.isnan(stated)).any():
        warnings.append(
            f"The volume is missing for {where(filled)}, so that of a neighbouring period is "
            "used. Give it if it was much different."
        )

    of_series = _groups(records, series, keys)
    totals, said, doubts = find_total_series(
        keys, of_series, ratios, None if records.volumes is None else volumes
    )
    notes, warnings = notes + said, warnings + doubts
    seen[totals], stated[totals] = False, np.nan

    first, last = np.flatnonzero(seen.any(axis=0))[[0, -1]]
    if isinstance(next_volume, Mapping | pd.Series):
        coming = _by_key(next_volume, keys, ~totals)
    elif records.next_volumes is not None:
        coming = _latest(spread(records.next_volumes))
        _check_complete(coming, keys, seen.any(axis=1))
    else:
        coming = _latest(stated[:, : last + 2])
        if records.volumes is None:
            coming = seen.any(axis=1).astype(np.float64)
        ended = (coming > 0) & ~seen[:, last] & ~(stated[:, last : last + 2] > 0).any(axis=1)
        if records.volumes is None:
            ended = (coming > 0) & ~seen[:, last]
        if ended.any():
            warnings.append(
                f"{int(ended.sum()):,} series ended before {periods[last]}, and "
                f"{'is' if ended.sum() == 1 else 'are'} still counted in the portfolio: "
                f"{listing([describe_key(keys[i]) for i in np.flatnonzero(ended)], 3)}. Give any "
                "that has closed a volume of zero, with next_volume= (--next-volume)."
            )
        notes.append(
            "Every series has the same weight in the portfolio."
            if records.volumes is None
            else "The portfolio has each series at its latest volume."
        )
    coming = np.where(totals, 0, np.nan_to_num(coming))
    if records.volumes is not None:
        coming, doubts = in_past_units(coming, _latest(volumes), keys)
        warnings += doubts
    if not coming.any():
        raise ValueError("next period's volumes are all zero, so there is no portfolio")
    # A new series has no ratios, but takes its group's figures if it has a volume to come.
    kept = np.flatnonzero(seen.any(axis=1) | (coming > 0))
    if empty := len(keys) - len(kept) - int(totals.sum()):
        notes.append(f"Left out {empty:,} series with no ratio and no volume to come.")
    codes, groups = pd.factorize(pd.Series([of_series[i] for i in kept], dtype=object))
    span = slice(first, last + 1)
    panel = Panel(
        records.name,
        [keys[i] for i in kept],
        records.key_names,
        periods[span],
        ratios[kept, span],
        volumes[kept, span],
        records.volume_name,
        codes.astype(np.int64),
        list(groups),
        coming[kept],
    )
    panel.check()
    return replace(panel, notes=tuple(notes), warnings=tuple(warnings))


def _respelled(records: Records) -> list[Any]:
    """Each row's series. Spellings of one name are one series, unless they share a period."""
    if records.periods is None:
        return list(records.keys)
    first: dict[str, Any] = {}
    same = {
        key: first.setdefault(spelling_key(describe_key(key)), key)
        for key in dict.fromkeys(records.keys)
    }
    rows = pd.DataFrame({"key": [same[key] for key in records.keys], "period": records.periods})
    apart = set(rows["key"][rows.duplicated()])
    joined = {key: to for key, to in same.items() if key != to and to not in apart}
    if joined:
        read = (f"{describe_key(key)!r} as {describe_key(to)!r}" for key, to in joined.items())
        records.notes.append(f"Read the series {listing(read, 5)}.")
    return [joined.get(key, key) for key in records.keys]


def _place(records: Records, series: Ints, keys: list[Any]) -> tuple[Ints, Ints, list[str]]:
    """Return the rows that have a period, their places in time, and the periods' names."""
    if records.periods is None:
        counts = np.bincount(series)
        places = pd.Series(series).groupby(series).cumcount().to_numpy()
        if np.ptp(counts):
            records.warnings.append(
                "No period is given and the series differ in length, so they are taken to end "
                "together. Add a column of years, or name it with period= (--period)."
            )
        records.notes.append("No period is given, so each series' values are taken in order.")
        periods = [f"period {place + 1}" for place in range(counts.max())]
        return np.arange(series.size), places + (counts.max() - counts)[series], periods
    dated = pd.Series(records.periods, dtype=object).notna().to_numpy()
    if (stray := ~dated & ~np.isnan(records.ratios)).any():
        raise ValueError(f"a value of {describe_key(keys[series[stray.argmax()]])} has no period")
    rows = np.flatnonzero(dated)
    places, periods = place_periods([records.periods[row] for row in rows])
    if (again := pd.Series(series[rows] * len(periods) + places).duplicated().to_numpy()).any():
        k = int(again.argmax())
        raise ValueError(
            f"{describe_key(keys[series[rows[k]]])} has more than one row for "
            f"{periods[places[k]]}. Remove the repeats or add them up, or name all the columns "
            "that tell the series apart with by= (--by)"
        )
    return rows, places, periods


def _latest(grid: Floats) -> Floats:
    return pd.DataFrame(grid).ffill(axis=1).to_numpy()[:, -1]


def _groups(records: Records, series: Ints, keys: list[Any]) -> list[str]:
    """Each series' group."""
    if records.groups is None:
        return ["all"] * len(keys)
    found: dict[int, str] = {}
    for i, group in zip(series.tolist(), map(describe_key, records.groups), strict=True):
        if found.setdefault(i, group) != group:
            raise ValueError(
                f"{describe_key(keys[i])} is in two groups, {found[i]} and {group}. Give each "
                "series one group, or add the group's column to by= (--by)"
            )
    return [found[i] for i in range(len(keys))]


def _by_key(given: Mapping[Any, float] | pd.Series, keys: list[Any], needed: Bools) -> Floats:
    volumes = {plain_key(key): value for key, value in given.items()}
    if len(volumes) < len(given):
        raise ValueError("next_volume names a series more than once")
    if unknown := volumes.keys() - set(keys):
        raise ValueError(
            f"next_volume names {listing(sorted(map(repr, unknown)), 3)}, but the series have "
            f"names such as {keys[0]!r}. For a new series, add a row with a blank ratio"
        )
    coming = as_floats([volumes.get(key, np.nan) for key in keys], "next_volume")
    _check_complete(coming, keys, needed)
    if (bad := (coming < 0) | np.isinf(coming)).any():
        raise ValueError(
            f"next_volume is negative or infinite for {describe_key(keys[bad.argmax()])} "
            f"({coming[bad][0]:g})"
        )
    return coming


def _check_complete(coming: Floats, keys: list[Any], needed: Bools) -> None:
    if missing := [describe_key(keys[i]) for i in np.flatnonzero(np.isnan(coming) & needed)]:
        raise ValueError(
            f"next_volume has nothing for {listing(missing, 3)}; give zero for a series that is "
            "not in next period's portfolio"
        )
