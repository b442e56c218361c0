"""The scalar parameters of a posterior, each with a label such as ``rho[a, b]``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from lossbayes.diagnostics._arviz import groups_of
from lossbayes.diagnostics._mixing import Chains

VarNames = str | Sequence[str] | None


@dataclass(frozen=True)
class Parameters:
    """Chosen variables of a posterior, flattened to one row for each element."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    labels: list[str]
    # The rows of each chosen variable.
    rows: dict[str, slice]
    chains: Chains

    def is_discrete(self, name: str) -> bool:
        return self.posterior[name].dtype.kind != "f"


def parameters_of(idata: Any, var_names: VarNames = None) -> Parameters:
    """Flatten the posterior of ArviZ data. A name that starts with ~ is left out."""
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError(f"the data has no posterior group, only: {', '.join(groups) or 'none'}")
    posterior = groups["posterior"]
    if not posterior.sizes.get("chain") or not posterior.sizes.get("draw"):
        raise ValueError("the posterior holds no draws: it needs the dimensions chain and draw")

    labels: list[str] = []
    rows, blocks = {}, []
    for name in _choose(posterior, var_names):
        variable = posterior[name].transpose(..., "chain", "draw")
        start = len(labels)
        labels += _labels(name, variable)
        rows[name] = slice(start, len(labels))
        blocks.append(variable.values.reshape(-1, *variable.shape[-2:]))
    values = np.ascontiguousarray(np.concatenate(blocks), dtype=np.float64)
    stats = groups.get("sample_stats", xr.Dataset())
    return Parameters(posterior, stats, labels, rows, Chains(values))


def _choose(posterior: xr.Dataset, var_names: VarNames) -> list[str]:
    usable = [
        str(name)
        for name, variable in posterior.data_vars.items()
        if {"chain", "draw"} <= set(variable.dims) and variable.dtype.kind in "biuf"
    ]
    asked = [var_names] if isinstance(var_names, str) else list(var_names or ())
    for name in asked:
        if name not in usable and name.removeprefix("~") not in usable:
            raise ValueError(f"the posterior has no variable {name!r}; it has {', '.join(usable)}")
    wanted = [name for name in dict.fromkeys(asked) if name in usable] or usable
    chosen = [name for name in wanted if f"~{name}" not in asked]
    if not chosen:
        raise ValueError("there is no numeric variable left in the posterior to look at")
    return chosen


def _labels(name: str, variable: xr.DataArray) -> list[str]:
    if variable.ndim == 2:
        return [name]
    axes = [variable.get_index(dim).map(str) for dim in variable.dims[:-2]]
    return [f"{name}[{', '.join(element)}]" for element in product(*axes)]
