"""What is given by year beside a log: exposure, a price index and thresholds."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import cell_place, find_column, numeric_column
from lossbayes.data._columns.rows import spell_value
from lossbayes.data._events.dates import date_columns
from lossbayes.data._events.periods import refuse_missing
from lossbayes.data._events.record import ONE_CELL
from lossbayes.data._hazards.table import check_number
from lossbayes.data._margins.table import by_column, match_cell
from lossbayes.data._names import mentions, name_key, vocabulary
from lossbayes.data._periods import parse_label
from lossbayes.data._read.table import read_table
from lossbayes.data._tables import as_records, is_table, to_pandas
from lossbayes.data._wording import listing, quote
from lossbayes.numerics._types import Bools, Floats, Ints

# With no forecast in a price index, its growth over this many years goes on.
_RECENT_YEARS = 5
_HEADERS = {
    "exposure": vocabulary("exposure"),
    "inflation": vocabulary("inflation index cpi"),
    "threshold": vocabulary("threshold"),
}


def year_number(label: Any) -> int | None:
    """The year of 2024, '2024', 'FY2024', a date or a period; None for anything else."""
    if hasattr(label, "year"):
        return None if pd.isna(label) else int(label.year)
    text = spell_value(label)
    if text.isdecimal():
        return int(text)
    found = parse_label(text)
    return found.year if found else None


def is_by_year(value: Any, names: list[str]) -> bool:
    """Tell a table, Series or mapping by year from one number or a mapping by cell."""
    if is_table(value) or isinstance(value, os.PathLike):
        return True
    if not isinstance(value, Mapping | pd.Series):
        return False
    keys, cells = list(value.keys()), set(map(name_key, names))
    return bool(keys) and all(year_number(k) and name_key(k) not in cells for k in keys)


def _table(value: Any, argument: str) -> pd.DataFrame:
    """Numbers indexed by year: one column, or one for each cell."""
    if isinstance(value, str | os.PathLike):
        if not os.path.exists(value):
            raise ValueError(f"{argument} is {quote(value)}, but there is no such column or file")
        value = read_table(value)
    value = to_pandas(value)
    if isinstance(value, Mapping):
        nested = any(isinstance(each, Mapping | pd.Series) for each in value.values())
        value = pd.DataFrame(value) if nested else pd.Series(value)
    if isinstance(value, pd.Series):
        value = value.unstack() if value.index.nlevels == 2 else value.to_frame(argument)
    if not isinstance(value, pd.DataFrame):
        raise ValueError(f"{argument} must be by year, as in {{2023: 1.0, 2024: 1.1}}")
    if len(dated := date_columns(value)) == 1 or value.index.nlevels > 1:
        value = as_records(value)
        year = (dated or value.columns)[0]
        texts = [c for c in value.columns if c != year and value[c].dtype.kind == "O"]
        is_long = (
            len(texts) == 1 and value.shape[1] == 3 and not value.duplicated([year, *texts]).any()
        )
        value = value.set_index([year, *texts] if is_long else year)
        value = value.iloc[:, 0].unstack() if is_long else value
    # One table may hold the exposure, the index and the threshold side by side.
    if len(own := [c for c in value.columns if mentions(c, _HEADERS[argument])]) == 1:
        value = value[own]
    years = [year_number(label) for label in value.index]
    if None in years:
        stray = value.index[years.index(None)]
        raise ValueError(f"{argument} must be by year, but has the label {quote(stray)}")
    if (index := pd.Index(years)).has_duplicates:
        raise ValueError(f"{argument} has the year {index[index.duplicated()][0]} more than once")
    try:
        return pd.DataFrame({c: numeric_column(value, c) for c in value}, index).sort_index()
    except ValueError as error:
        raise ValueError(f"{argument}: {error}") from None


def _by_cell(table: pd.DataFrame, names: list[str], argument: str) -> pd.DataFrame:
    """One column serves every cell."""
    if table.shape[1] == 1 and (len(names) == 1 or str(table.columns[0]) not in names):
        return table.iloc[:, [0] * len(names)].set_axis(names, axis=1)
    if names == [ONE_CELL]:
        raise ValueError(
            f"{argument} has the columns {listing(map(quote, table.columns))}, but the log is "
            "fitted as one cell; give one column"
        )
    table = table.rename(columns=lambda label: match_cell(label, names, argument))
    if lacking := [name for name in names if name not in table]:
        raise ValueError(f"{argument} has no column for {listing(map(quote, lacking))}")
    return table[names]


class Yearly:
    """Reads a log's yearly figures. `kept` marks the rows that are fitted."""

    def __init__(
        self,
        log: pd.DataFrame,
        labels: list[str],
        names: list[str],
        at: tuple[Ints, Ints],
        kept: Bools,
    ) -> None:
        self.log, self.labels, self.names, self.kept = log, labels, names, kept
        self.years, self.codes = at
        self.warnings: list[str] = []
        self.numbers = [year_number(label) or 0 for label in labels]

    def _refuse(self, bad: Bools, fault: str) -> None:
        """Stop at the first year and cell that is marked, by one of its rows if it has any."""
        if not bad.any():
            return
        rows = np.flatnonzero(self.kept & bad[self.years, self.codes])
        year, cell = (
            (self.years[rows[0]], self.codes[rows[0]]) if rows.size else np.argwhere(bad)[0]
        )
        where = "" if bad[year].all() else f" in {quote(self.names[cell])}"
        place = f"row {rows[0] + 1} of the log is in" if rows.size else "the log covers"
        raise ValueError(f"{place} {self.labels[year]}, which has {fault.format(where)}")

    def _of_rows(self, values: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest value in each year and cell; NaN where it has no row."""
        shape = (len(self.labels), len(self.names))
        least, most = np.full(shape, np.nan), np.full(shape, np.nan)
        at = (self.years[self.kept], self.codes[self.kept])
        np.fmin.at(least, at, values[self.kept])
        np.fmax.at(most, at, values[self.kept])
        return least, most

    def volumes(self, exposure: Any, column: Any, ahead: Any, notes: list[str]) -> dict[str, Any]:
        """The exposure by year and cell, and next year's. `column` is the log's, if it has one."""
        if exposure is None:
            if ahead is not None:
                raise ValueError("next_exposure needs exposure, the figures of the log's own years")
            return {}
        if column is None:
            table = _by_cell(_table(exposure, "exposure"), self.names, "exposure")
        else:
            least, most = self._of_rows(numeric_column(self.log, column))
            self._refuse(least < most, "several exposures{}; give one figure a year")
            table = pd.DataFrame(least, self.numbers)
        volumes = table.reindex(self.numbers).to_numpy(float)
        self._refuse(~(volumes >= 0), "no exposure{}; give it, or change start and end")
        struck = ~np.isnan(self._of_rows(np.ones(len(self.log)))[0])
        self._refuse(struck & (volumes == 0), "an exposure of 0{}, and so can have no event")
        following = self.numbers[-1] + 1
        year = following if following in table.index else self.numbers[-1]
        ahead = ahead.to_dict() if isinstance(ahead, pd.Series) else ahead
        given = by_column(ahead, self.names, "next_exposure", None)
        latest = table.loc[year].fillna(table.loc[self.numbers[-1]]).tolist()
        next_volumes = [
            old if new is None else check_number(new, "next_exposure")
            for old, new in zip(latest, given, strict=True)
        ]
        for name, value, old in zip(self.names, next_volumes, latest, strict=True):
            if not 0 < value < math.inf:
                raise ValueError(
                    f"next year's exposure of {quote(name)} is {value:g}; give a positive "
                    "next_exposure, or leave that cell out"
                )
            if old and not 0.2 < value / old < 5:
                self.warnings.append(
                    f"The next_exposure of {quote(name)} is {value:,.6g}, and its latest exposure "
                    f"{old:,.6g}. Give both in the same units."
                )
        source = f", that of {year}" if ahead is None else ""
        figures = listing((f"{x:,.6g}" for x in dict.fromkeys(next_volumes)), 5)
        notes.append(f"The rate follows exposure. The forecast is for {figures}{source}.")
        return {"volumes": volumes, "next_volumes": np.array(next_volumes)}

    def prices(self, index: Any, notes: list[str]) -> dict[str, Any]:
        """The index of each year, and the rate at which it goes on."""
        table = _table(index, "inflation")
        if table.shape[1] != 1:
            raise ValueError("inflation must be a yearly rate, or one price index by year")
        known = table.iloc[:, 0].dropna()
        moves = known.pct_change().dropna()
        are_fractions = known.max() < 0.25 and not known.is_monotonic_increasing
        are_percents = known.max() < 25 and moves.min() < -0.2 and moves.max() > 0.25
        if (known <= 0).any() or are_fractions or are_percents:
            raise ValueError(
                "inflation by year is a price index, such as 100, 103, 107, and not yearly "
                "rates; for those, as fractions, pass (1 + rates).cumprod()"
            )
        if moves.min() < -0.2:
            self.warnings.append(
                f"The price index falls by {-moves.min():.0%} in {moves.idxmin()}. If it was "
                "rebased then, chain its two parts; otherwise the earlier losses count too little."
            )
        elif len(moves) > 2 and moves.max() < 0 and known.iloc[-1] == 1:
            self.warnings.append(
                "The price index falls each year to 1, as factors that bring losses up to date do. "
                "If it holds those, give their inverses."
            )
        prices = known.reindex(self.numbers).to_numpy(float)
        lacking = np.repeat(np.isnan(prices)[:, None], len(self.names), axis=1)
        self._refuse(lacking, "no price index{}; give it in inflation, or change start and end")
        last = self.numbers[-1]
        ends = (last, last + 1)
        if last + 1 not in known.index:
            ends = (known.index[known.index >= last - _RECENT_YEARS][0], last)
        rate = float(known[ends[1]] / known[ends[0]]) ** (1 / max(ends[1] - ends[0], 1)) - 1
        if not -0.5 < rate < 1:
            raise ValueError(
                f"the price index moves by {rate:.0%} a year up to {ends[1]}; check it"
            )
        notes.append(
            f"Losses are indexed to the end of the log. After it, prices move by {rate:.1%} a "
            f"year, as the index does from {ends[0]} to {ends[1]}."
        )
        return {"prices": prices, "inflation": rate}

    def thresholds(self, threshold: Any, column: Any) -> tuple[Floats, Floats]:
        """The thresholds by year and cell, and by row. Each holds until the next is given."""
        if column is None:
            table = _by_cell(_table(threshold, "threshold"), self.names, "threshold")
            every = table.reindex(table.index.union(self.numbers)).ffill()
            by_year = every.loc[self.numbers].to_numpy(float)
            self._refuse(~(by_year >= 0), "no threshold{}; give one of 0 or more")
            return by_year, by_year[self.years, self.codes]
        by_row = numeric_column(self.log, column)
        refuse_missing(self.log, column, self.kept & np.isnan(by_row), "threshold")
        for row in np.flatnonzero(self.kept & (by_row < 0))[:1].tolist():
            raise ValueError(f"{cell_place(self.log, column, row)}: the threshold is negative")
        # A cell with no event in a year takes that year's threshold if all cells share theirs.
        least = pd.DataFrame(self._of_rows(by_row)[0])
        if (least.nunique(axis=1) <= 1).all():
            least = least.apply(lambda cell: cell.fillna(least.min(axis=1)))
        return least.ffill().bfill().fillna(0).to_numpy(float), by_row


def named_column(log: pd.DataFrame, value: Any) -> Any:
    """The column that an argument names; None if it holds figures or the path of a file."""
    if not isinstance(value, str):
        return None
    try:
        return find_column(log, value)
    except ValueError:
        if os.path.exists(value):
            return None
        raise
