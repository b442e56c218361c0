"""Expert scenarios: a large loss in one cell, and how often it is expected."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

from lossbayes.data._columns.choice import find_column, numeric_column
from lossbayes.data._read.table import read_table
from lossbayes.data._tables import as_records, is_table

# At this strength, rows without the loss lower its chance by at most 6% before they contradict it.
DEFAULT_STRENGTH = 50.0


@dataclass(frozen=True)
class Scenario:
    """An expert's statement: in `cell`, a loss of `loss` or more comes once in `period` rows.

    Parameters
    ----------
    cell : str
        The column that the scenario belongs to.
    loss : float
        The amount, in the data's units. Beyond the observed losses it becomes a bin of exactly
        this amount; state a rarer scenario too if larger losses are possible.
    period : float
        The return period, counted in rows of the table: 200 years are 2,400 monthly rows.
    strength : float
        How many such losses the opinion is worth. The prior on the probability is
        Beta(strength, strength (period - 1)), so its relative spread is about 1 / sqrt(strength).

    Examples
    --------
    >>> Scenario("fraud", loss=500e6, period=200).probability
    0.005
    """

    cell: str
    loss: float
    period: float
    strength: float = DEFAULT_STRENGTH

    def __post_init__(self) -> None:
        object.__setattr__(self, "cell", str(self.cell))
        for name, least in (("loss", 0), ("period", 1), ("strength", 0)):
            value = getattr(self, name)
            if not isinstance(value, numbers.Real) or not least < float(value) < math.inf:
                raise ValueError(
                    f"the scenario for {self.cell!r}: {name} must be a finite number above "
                    f"{least}, got {value!r}"
                )
            object.__setattr__(self, name, float(value))

    @property
    def probability(self) -> float:
        """The stated probability that a row's loss reaches `loss`."""
        return 1 / self.period


Scenarios: TypeAlias = Scenario | Iterable[Scenario] | pd.DataFrame | str | os.PathLike[str] | None


def as_scenarios(source: Scenarios) -> list[Scenario]:
    """Accept scenarios as objects, or as a table or file of cell, loss, period and strength."""
    if source is None:
        return []
    if isinstance(source, Scenario):
        return [source]
    if isinstance(source, str | os.PathLike):
        return _from_table(read_table(source))
    if isinstance(source, pd.DataFrame) or is_table(source):
        return _from_table(as_records(source))
    scenarios = list(source)
    for scenario in scenarios:
        if not isinstance(scenario, Scenario):
            raise TypeError(f"scenarios must be lb.Scenario(cell, loss, period), got {scenario!r}")
    return scenarios


def _from_table(table: pd.DataFrame) -> list[Scenario]:
    table = table.rename(columns=lambda name: str(name).strip().lower().replace(" ", "_"))
    if "period" not in table:
        table = table.rename(columns={"return_period": "period"})
    try:
        cells = table[find_column(table, "cell")]
        losses, periods = numeric_column(table, "loss"), numeric_column(table, "period")
        strengths = (
            numeric_column(table, "strength") if "strength" in table else [math.nan] * len(table)
        )
    except ValueError as error:
        raise ValueError(
            f"the scenarios (columns cell, loss, period and optionally strength): {error}"
        ) from None
    if table.empty:
        raise ValueError("the table of scenarios has no rows")
    return [
        Scenario(
            cell, float(loss), float(period), DEFAULT_STRENGTH if math.isnan(strength) else strength
        )
        for cell, loss, period, strength in zip(cells, losses, periods, strengths, strict=True)
    ]
