"""ArviZ data on both stacks: `InferenceData` under ArviZ 0.x, `DataTree` from ArviZ 1 on."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from types import ModuleType
from typing import Any

import xarray as xr

from lossbayes.numerics._warnings import ignoring

# What `pm.sample` returns. ArviZ 0.x, which Python 3.11 gets, ships no types.
if sys.version_info >= (3, 12):
    ArvizData = xr.DataTree
else:
    ArvizData = Any


@cache
def uses_datatree() -> bool:
    """Tell whether the installed ArviZ is version 1 or later, without importing it."""
    return not version("arviz").startswith("0.")


def import_arviz() -> ModuleType:
    """Import ArviZ without the notice of coming changes that version 0.23 gives daily."""
    with ignoring(category=FutureWarning):
        import arviz
    return arviz


def make_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """Put groups in the container that `pm.sample` returns on this stack."""
    if uses_datatree():
        return xr.DataTree.from_dict(dict(groups))
    return import_arviz().InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of ArviZ data. A bare dataset counts as a posterior."""
    if isinstance(idata, xr.Dataset):
        return {"posterior": idata}
    if isinstance(idata, xr.DataTree):
        if not idata.children and idata.data_vars:
            return {"posterior": idata.to_dataset()}
        return {name: child.to_dataset() for name, child in idata.children.items()}
    if isinstance(idata, Mapping) and all(isinstance(g, xr.Dataset) for g in idata.values()):
        return dict(idata)
    raise TypeError(
        f"expected ArviZ data, such as pm.sample returns or fit.idata, got {type(idata).__name__}"
    )


def replicates_idata(groups: Mapping[str, xr.Dataset], name: str) -> Any:
    """ArviZ data whose predictive group `name` may hold a total, which has no dimension of its own.

    ArviZ 1 cannot plot such a variable beside the data. It can if a lone chain is its dimension.
    """
    predictive, observed = groups[name], groups.get("observed_data")
    if observed is None or predictive.sizes["chain"] > 1 or not uses_datatree():
        return make_idata(groups)
    observed = observed.assign_coords(chain=predictive["chain"])
    predictive = predictive.assign_attrs(sample_dims=["draw"])
    return make_idata({**groups, name: predictive, "observed_data": observed})
