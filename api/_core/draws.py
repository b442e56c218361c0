"""A user's draws checked against a fit, and a model's log-densities at any draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lossbayes.data._wording import listing
from lossbayes.diagnostics._arviz import groups_of

if TYPE_CHECKING:
    import pymc as pm

DRAWS = ("chain", "draw")
# Compiling would take longer than it saves.
UNCOMPILED: dict[str, Any] = {"mode": "FAST_COMPILE"}
_AT_ONCE = 250


def posterior_groups(idata: Any) -> dict[str, xr.Dataset]:
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError(f"the draws have no group 'posterior', only {listing(groups) or 'none'}")
    for dim in DRAWS:
        if dim not in groups["posterior"].dims:
            raise ValueError(f"the draws have no dimension {dim!r}")
    return groups


def checked_draws(
    idata: Any, needed: xr.Dataset, observed: xr.Dataset | None, model: Callable[[], pm.Model]
) -> dict[str, xr.Dataset]:
    """Return the posterior, laid out as `needed` is, with the sampler's statistics and the data."""
    groups = posterior_groups(idata)
    posterior = groups["posterior"]
    if missing := [str(name) for name in needed if name not in posterior]:
        posterior = posterior.merge(_derived(model(), posterior, missing))
    for name, wanted in needed.items():
        found = posterior[name]
        for dim in {*wanted.dims} ^ {*found.dims}:
            has = "lack" if dim in wanted.dims else "have an extra"
            raise ValueError(
                f"the draws of {name!r} {has} dimension {dim!r}: they have {listing(found.dims)}, "
                f"and this fit's have {listing(wanted.dims)}"
            )
        for dim in wanted.dims[2:]:
            ours, theirs = (list(map(str, each[dim].values)) for each in (wanted, found))
            if sorted(ours) != sorted(theirs):
                raise ValueError(
                    f"the draws are from another model: their {dim!r} holds {listing(theirs, 6)}, "
                    f"and this fit's holds {listing(ours, 6)}"
                )
            if ours != theirs:
                posterior = posterior.isel({dim: [theirs.index(label) for label in ours]})
        posterior = posterior.assign({name: posterior[name].transpose(*wanted.dims)})
        if not np.isfinite(posterior[name]).all() and np.isfinite(wanted).all():
            raise ValueError(f"some draws of {name!r} are NaN or infinite")
    if observed is not None and "observed_data" in groups:
        _check_data(observed, groups["observed_data"])
    kept: dict[str, xr.Dataset] = {
        name: groups[name] for name in ("sample_stats", "constant_data") if name in groups
    }
    return {
        "posterior": posterior,
        **kept,
        **({} if observed is None else {"observed_data": observed}),
    }


def _derived(model: pm.Model, posterior: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Variables that the model works out from others, which the draws hold."""
    deterministic = {variable.name: variable for variable in model.deterministics}
    for name in names:
        if name not in deterministic or _lacking(model, posterior, [deterministic[name]]):
            raise ValueError(
                f"the draws have no variable {name!r}, which this fit's figures need; they hold "
                f"{listing(posterior)}. Sample fit.model, and keep all its variables"
            )
    return at_draws(model, posterior, {name: deterministic[name] for name in names}, **UNCOMPILED)


def _check_data(ours: xr.Dataset, theirs: xr.Dataset) -> None:
    for name, values in ours.items():
        other = theirs.get(name)
        if (
            other is None
            or other.shape != values.shape
            or not np.allclose(other, values, 1e-9, 0, True)
        ):
            raise ValueError(
                f"the draws are from another model or other data: their observed {name!r} "
                f"{'is missing' if other is None else 'differs from this fit'}"
            )


def _inputs(model: pm.Model, outputs: Sequence[Any]) -> list[Any]:
    from pytensor.graph.traversal import ancestors

    used = set(ancestors(outputs, blockers=model.free_RVs))
    return [rv for rv in model.free_RVs if rv in used]


def _lacking(model: pm.Model, posterior: xr.Dataset, outputs: Sequence[Any]) -> list[str]:
    return [rv.name for rv in _inputs(model, outputs) if rv.name not in posterior]


def log_densities(model: pm.Model, idata: Any, terms: Sequence[Any]) -> xr.Dataset:
    """Of some of the model's variables and potentials, by element and with no Jacobian."""
    import pymc as pm

    stand_ins = {rv: rv.type(rv.name) for rv in model.free_RVs}
    values = stand_ins | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    graphs = {x.name: pm.logp(x, values[x]) if x in values else x for x in terms}
    return at_draws(model, groups_of(idata)["posterior"], graphs, stand_ins)


def at_draws(
    model: pm.Model,
    posterior: xr.Dataset,
    graphs: dict[str, Any],
    stand_ins: dict[Any, Any] | None = None,
    vectorised: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Evaluate graphs of the model's variables at each draw; if `vectorised`, many at once."""
    import pymc as pm
    from pytensor.graph import clone_replace, vectorize_graph
    from pytensor.graph.traversal import ancestors

    from lossbayes.models._compat import quiet_sampling

    stand_ins = stand_ins or {rv: rv.type(rv.name) for rv in model.free_RVs}
    observed = {rv: model.rvs_to_values[rv].astype(rv.dtype) for rv in model.observed_RVs}
    outputs = clone_replace(list(graphs.values()), stand_ins | observed, rebuild_strict=False)
    used = set(ancestors(outputs))
    inputs = [x for x in stand_ins.values() if x in used]
    if missing := [x.name for x in inputs if x.name not in posterior]:
        raise ValueError(
            f"idata has no draws of the model's {listing(missing)}; if you changed the model, "
            "sample it and pass the draws to with_posterior"
        )
    lead = tuple(posterior.sizes[dim] for dim in DRAWS)
    columns = [posterior[x.name].transpose(*DRAWS, ...).to_numpy().astype(x.dtype) for x in inputs]
    columns, count = [x.reshape(-1, *x.shape[2:]) for x in columns], lead[0] * lead[1]
    places: list[Any] = list(range(count))
    if vectorised := vectorised and bool(inputs):
        many = {x: x.type.clone(shape=(None, *x.type.shape))() for x in inputs}
        inputs, outputs = list(many.values()), vectorize_graph(outputs, many)
        places = [slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE)]
    with quiet_sampling():
        function = pm.compile(inputs, outputs, **options)
    rows = [function(*(column[at] for column in columns)) for at in places]
    found, join = {}, np.concatenate if vectorised else np.array
    for name, values in zip(graphs, map(join, zip(*rows, strict=True)), strict=True):
        named = model.named_vars_to_dims.get(name, ())
        dims = [(named[k:] or [None])[0] or f"{name}_dim_{k}" for k in range(values.ndim - 1)]
        found[name] = ((*DRAWS, *dims), values.reshape(*lead, *values.shape[1:]))
    dataset = xr.Dataset(found, {dim: posterior[dim] for dim in DRAWS})
    labels = {dim: model.coords.get(dim) or range(size) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords({d: list(x) for d, x in labels.items() if d not in DRAWS})


def add_group(idata: Any, name: str, group: xr.Dataset) -> Any:
    """In place, on either version of ArviZ."""
    if isinstance(idata, xr.DataTree):
        idata[name] = group
    elif name in idata:
        setattr(idata, name, group)
    else:
        idata.add_groups({name: group})
    return idata
