"""A result that is one table about a VaR, made once and then only shown and saved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from lossbayes._result import Result
from lossbayes.numerics._checks import percent

if TYPE_CHECKING:
    import xarray as xr

# A change counts as real from so many of its standard errors.
CLEAR = 2.5


class Findings(Result):
    """`facts` are JSON values, with the ``level``, what the VaR is of, and the ``warnings``."""

    def __init__(
        self, table: pd.DataFrame, facts: Mapping[str, Any], others: Mapping[str, Result]
    ) -> None:
        self._table, self._facts, self._others = table, dict(facts), dict(others)

    @property
    def level(self) -> float:
        """The confidence level of the VaR."""
        return self._facts["level"]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the table, or the figures that it is about."""
        return tuple(self._facts["warnings"])

    @property
    def _var_name(self) -> str:
        return f"{percent(self.level)} value at risk{self._facts['covers']}"

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        from lossbayes._output.storage import nested_to_saved

        groups: dict[str, xr.Dataset] = {}
        others = {}
        for k, (name, other) in enumerate(self._others.items()):
            own, others[name] = nested_to_saved(other, f"other_{k}_")
            groups |= own
        table = self._table.reset_index().to_dict("list")
        return groups, {"table": table, "facts": self._facts, "others": others}

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        from lossbayes._output.storage import nested_from_saved

        table = pd.DataFrame(values["table"])
        others = {name: nested_from_saved(groups, x) for name, x in values["others"].items()}
        return cls(table.set_index(table.columns[0]), values["facts"], others)
