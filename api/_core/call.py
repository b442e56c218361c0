"""The call that made a fit: made again with changes, and saved without its code."""

from __future__ import annotations

import copy
import dataclasses
import datetime
import importlib
import inspect
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lossbayes.data._margins.scenarios import Scenario
from lossbayes.data._wording import listing

if TYPE_CHECKING:
    import xarray as xr


class Lost:
    """Stands for an argument that a saved file could not hold, such as a prior's code."""


class Call(NamedTuple):
    """A public function by its name, and its arguments. The first of its own is the data."""

    function: str
    arguments: Mapping[str, Any]

    @classmethod
    def of(cls, function: str, given: Mapping[str, Any]) -> Call:
        """Keep the function's arguments among `given`, safe from later changes to them."""
        names = inspect.signature(_public(function)).parameters
        tables = pd.DataFrame | pd.Series | np.ndarray | dict | list
        kept = {name: given[name] for name in names if name in given}
        return cls(
            function, {k: copy.copy(x) if isinstance(x, tables) else x for k, x in kept.items()}
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Priors may be lambdas, which plain pickle refuses.
        import cloudpickle

        return _unpickled, (self.function, cloudpickle.dumps(dict(self.arguments)))

    def changed(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        names = list(inspect.signature(_public(self.function)).parameters)
        changes = {names[0] if name == "data" else name: x for name, x in changes.items()}
        for name in changes.keys() - set(names):
            raise TypeError(f"refit() got {name!r}, which is not an argument of {self.function}")
        arguments = {**self.arguments, **changes}
        if lost := [name for name, value in arguments.items() if isinstance(value, Lost)]:
            raise ValueError(
                f"this fit was made with your own {listing(lost)}, and a saved file holds no "
                f"code; pass it again, as in fit.refit({lost[0]}=...)"
            )
        return arguments

    def again(self, changes: Mapping[str, Any]) -> Any:
        return _public(self.function)(**self.changed(changes))

    def to_saved(self, said: Sequence[str]) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """`said` is what the fit says of its input. Free text that nothing names is not saved."""
        groups: dict[str, xr.Dataset] = {}
        plain = [x for x in self.arguments.values() if isinstance(x, str | list | tuple)]
        named, arguments = " ".join([*said, *map(str, plain)]), {}
        for name, value in self.arguments.items():
            try:
                arguments[name] = _encoded(value, groups, named)
            except TypeError:
                arguments[name] = {"lost": None}
        return groups, {"function": self.function, "arguments": arguments}

    @classmethod
    def from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Call:
        if not values["function"].startswith("fit_"):
            raise ValueError(f"{values['function']!r} is no fit function")
        arguments = {name: _decoded(x, groups) for name, x in values["arguments"].items()}
        return cls(values["function"], arguments)


def _public(name: str) -> Any:
    return getattr(importlib.import_module("lossbayes"), name)


def _unpickled(function: str, arguments: bytes) -> Call:
    import cloudpickle

    return Call(function, cloudpickle.loads(arguments))


def _encoded(value: Any, groups: dict[str, xr.Dataset], named: str) -> Any:
    """JSON, in which an object's one key is the type. A table's columns go into `groups`."""

    def each(items: Any) -> list[Any]:
        return [_encoded(item, groups, named) for item in items]

    if isinstance(value, np.ndarray | np.number | np.bool_):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime.date | pd.Period):
        return {"period" if isinstance(value, pd.Period) else "date": str(value)}
    if isinstance(value, list | tuple | range):
        return {"tuple": each(value)} if isinstance(value, tuple) else each(value)
    if isinstance(value, Mapping):
        return {"dict": [each(item) for item in value.items()]}
    if isinstance(value, Scenario):
        return {"scenario": each(dataclasses.astuple(value))}
    if isinstance(value, pd.Series):
        return {"series": each([value.to_frame(0), value.name])}
    if not isinstance(value, pd.DataFrame):
        from lossbayes.data._tables import as_frame

        if not hasattr(value, "columns"):
            raise TypeError
        value = as_frame(value)
    return {"table": _encoded_table(value, groups, named)}


def _encoded_table(table: pd.DataFrame, groups: dict[str, xr.Dataset], named: str) -> Any:
    import xarray as xr

    def is_needed(label: Any, column: pd.Series) -> bool:
        # Claimants' names and remarks are no part of a fit, and must not travel with it.
        private = column.dtype.kind in "OU" and column.nunique() > len(column) / 2 > 10
        return not private or str(label) in named

    table = table.loc[:, [is_needed(*item) for item in table.items()]]
    index = table.index.to_frame(index=False)
    arrays = [_storable(column) for frame in (index, table) for _, column in frame.items()]
    name = f"call_{len(groups)}"
    groups[name] = xr.Dataset({f"column_{k}": ("row", x) for k, x in enumerate(arrays)})
    labels = [list(table.index.names), list(table.columns), list(table.columns.names), table.attrs]
    return [name, *(_encoded(each, groups, named) for each in labels)]


def _storable(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM":
        return column.to_numpy()
    return column.astype(object).where(column.notna(), None).to_numpy()


def _decoded(value: Any, groups: Mapping[str, xr.Dataset]) -> Any:
    if isinstance(value, list):
        return [_decoded(item, groups) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    makers: dict[str, Any] = {
        "lost": lambda _: Lost(),
        "date": lambda text: pd.Timestamp(text),
        "period": pd.Period,
        "tuple": tuple,
        "dict": dict,
        "scenario": lambda terms: Scenario(*terms),
        "series": lambda pair: pair[0].iloc[:, 0].rename(pair[1]),
        "table": lambda parts: _decoded_table(groups[parts[0]], *parts[1:]),
    }
    return makers[kind](_decoded(content, groups))


def _decoded_table(
    group: xr.Dataset, levels: list[Any], columns: list[Any], names: list[Any], attrs: Any
) -> pd.DataFrame:
    arrays = {k: group[f"column_{k}"].to_numpy() for k in range(len(levels) + len(columns))}
    table = pd.DataFrame(arrays).infer_objects().set_index(list(range(len(levels))))
    table = table.rename_axis(levels).set_axis(pd.Index(columns).set_names(names), axis=1)
    if levels == [None] and table.index.equals(pd.RangeIndex(len(table))):
        table = table.reset_index(drop=True)
    table.attrs = attrs
    return table
