"""A table of losses, checked and binned for the vine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import find_column, numeric_column
from lossbayes.data._margins.binning import Binning, make_binning
from lossbayes.data._margins.scenarios import Scenarios, as_scenarios
from lossbayes.data._tables import as_frame
from lossbayes.numerics._types import Floats, Ints

_Setting = TypeVar("_Setting")
# One setting for every cell, or one for each by its name.
ByColumn: TypeAlias = _Setting | Mapping[Any, _Setting]

# In a mapping by column, the key for those that it does not name.
OTHER_COLUMNS = "*"
FEWEST_ROWS = 8
MOST_CELLS = 500


@dataclass(frozen=True, eq=False)
class BinnedTable:
    """Losses (rows x cells, NaN where missing), and each cell's bins."""

    losses: Floats
    binnings: tuple[Binning, ...]

    @property
    def names(self) -> list[str]:
        return [binning.name for binning in self.binnings]

    @property
    def bins(self) -> Ints:
        """The bin of each loss."""
        return np.column_stack(
            [m.locate(x) for m, x in zip(self.binnings, self.losses.T, strict=True)]
        )

    def padded(self, field: str) -> Floats:
        """A field of the binnings as cells x bins, padded with zeros."""
        table = np.zeros((len(self.binnings), max(map(len, self.binnings))))
        for row, binning in zip(table, self.binnings, strict=True):
            row[: len(binning)] = getattr(binning, field)
        return table

    def reordered(self, order: Sequence[int]) -> BinnedTable:
        return BinnedTable(self.losses[:, list(order)], tuple(self.binnings[j] for j in order))


def by_column(value: Any, names: Sequence[str], argument: str, default: Any) -> list[Any]:
    """Spread one setting over the cells, or look each up in a mapping by column."""
    if not isinstance(value, Mapping):
        return [value] * len(names)
    chosen = {match_cell(key, names, argument): value[key] for key in value if key != OTHER_COLUMNS}
    return [chosen.get(name, value.get(OTHER_COLUMNS, default)) for name in names]


def match_cell(key: object, names: Sequence[str], argument: str) -> str:
    """The cell that a user's name means, in any letter case."""
    try:
        return str(find_column(pd.DataFrame(columns=list(names)), str(key)))
    except ValueError:
        raise ValueError(
            f"{argument} names {key!r}, which is not one of the cells: {', '.join(names)}"
        ) from None


def bin_table(table: Any, bins: Any = "auto", scenarios: Scenarios = None) -> BinnedTable:
    """Check a table whose every column is a loss cell, and bin it."""
    frame = as_frame(table)
    names = [str(name) for name in frame.columns]
    _check_size(len(frame), names)
    losses = np.column_stack([numeric_column(frame, name) for name in frame.columns])
    stated: dict[str, list[Any]] = {name: [] for name in names}
    for scenario in as_scenarios(scenarios):
        stated[match_cell(scenario.cell, names, "a scenario")].append(scenario)
    settings = by_column(bins, names, "bins", "auto")
    binnings = tuple(
        make_binning(name, column, setting, stated[name])
        for name, column, setting in zip(names, losses.T, settings, strict=True)
    )
    return BinnedTable(losses, binnings)


def _check_size(rows: int, names: list[str]) -> None:
    cells = len(names)
    if cells < 2:
        raise ValueError(
            f"the vine needs at least two columns of losses, got {cells}"
            + "".join(f" ({name!r})" for name in names)
        )
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"two columns are both named {name!r}")
    if rows < FEWEST_ROWS:
        raise ValueError(f"too few rows: the vine needs at least {FEWEST_ROWS}, got {rows}")
    if cells > MOST_CELLS:
        raise ValueError(f"{cells} columns are too many: the limit is {MOST_CELLS} cells")
