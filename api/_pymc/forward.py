"""Drawing one variable of a PyMC model forward, many times for each posterior draw."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from lossbayes._core.draws import DRAWS, UNCOMPILED
from lossbayes.data._wording import listing
from lossbayes.models._compat import quiet_sampling
from lossbayes.numerics._checks import check_memory
from lossbayes.numerics._types import Floats
from lossbayes.risk._pool import Pool, pool_shape

# An outcome that has to be drawn by itself costs as much as so many values drawn together.
_ONE_AT_A_TIME = 80


class Forward(NamedTuple):
    """The outcomes, and the variables behind them: at their posterior draws, or drawn afresh."""

    pool: Pool
    held: list[str]
    fresh: list[str]


def draw_forward(
    model: pm.Model, groups: Mapping[str, xr.Dataset], target: Any, size: int | None, seed: int
) -> Forward:
    posterior, held = groups["posterior"], _held(model, groups, target)
    inputs = [rv.type(rv.name) for rv in held]
    data = {
        rv: pt.as_tensor(model.rvs_to_values[rv], dtype=rv.dtype)
        for rv in model.observed_RVs
        if rv is not target
    }
    graph = clone_replace(
        pt.as_tensor(target) * 1.0,
        data | dict(zip(held, inputs, strict=True)),
        rebuild_strict=False,
    )
    columns = [_column(model, posterior, rv) for rv in held]
    fresh, first = _random(graph), [column[0] for column in columns]
    with quiet_sampling():
        one, *values = _compiled(inputs, [graph, *fresh], seed, **UNCOMPILED)(*first)
        if not one.size:
            raise ValueError(f"{target.name!r} is empty")
        cost = max(sum(np.size(value) for value in values), one.size)
        draws, repeats = _shape(cost, size, bool(fresh), posterior)
        check_memory(draws * repeats * one.size / 4, f"{draws * repeats:,} outcomes")
        run = _together(inputs, graph, first, repeats, one.shape, seed)
        if run is None:
            draws, repeats = _shape(max(cost, _ONE_AT_A_TIME), size, bool(fresh), posterior)
            run = _one_at_a_time(inputs, graph, repeats, seed)
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        losses = np.empty((draws, repeats, one.size))
        for k, row in enumerate(np.arange(draws) * count // draws):
            losses[k] = run(*(column[row] for column in columns)).reshape(repeats, -1)
    if not (finite := np.isfinite(losses)).all():
        raise ValueError(
            f"{1 - finite.mean():.2g} of the draws of {target.name!r} are NaN or infinite; check "
            "the parameters that it is drawn with"
        )
    names = sorted({rv.name for rv in fresh if rv.name in model.named_vars})
    return Forward(Pool.thinned(losses, seed), [rv.name for rv in held], names)


def _shape(cost: int, size: int | None, is_random: bool, posterior: xr.Dataset) -> tuple[int, int]:
    draws, repeats = pool_shape(cost)
    if not is_random:
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        return -(-count // 40) * 40, 1
    return draws, repeats if size is None else -(-size // draws)


def _held(model: pm.Model, groups: Mapping[str, xr.Dataset], target: Any) -> list[Any]:
    """The variables that keep their posterior draws. All the others are drawn afresh."""
    posterior, evidence = groups["posterior"], [*model.observed_RVs, *model.potentials]
    informed = {*ancestors(evidence)} & {*model.free_RVs}
    sampled = {rv for rv in model.free_RVs if rv.name in posterior}
    if not {*groups.get("observed_data", ())} <= {rv.name for rv in model.observed_RVs}:
        # The draws saw data that this model lacks, so any of them may be informed.
        informed |= sampled
    elif not evidence:
        # With no data, a parameter is what a later random variable takes as its own.
        later = [x for rv in _random(target) for x in rv.owner.inputs]
        informed = {rv for rv in sampled & {*ancestors(later)} if rv.dtype.startswith("float")}
    others = [rv for rv in model.observed_RVs if rv is not target]
    used = {*ancestors([target], blockers=[*informed, *others])}
    held = [rv for rv in model.free_RVs if rv in informed & used]
    if missing := [rv.name for rv in held if rv not in sampled]:
        raise ValueError(
            f"the draws have no variable {listing(map(repr, missing))}, which {target.name!r} "
            f"needs; they hold {listing(posterior)}. Give the draws of this model"
        )
    return held


def _column(model: pm.Model, posterior: xr.Dataset, rv: Any) -> np.ndarray:
    """A variable's draws, chain after chain, in the model's own order of its labels."""
    draws, dims = (
        posterior[rv.name].transpose(*DRAWS, ...),
        model.named_vars_to_dims.get(rv.name, ()),
    )
    for dim in filter(None, dims):
        if dim not in draws.dims:
            raise ValueError(f"the draws of {rv.name!r} lack the dimension {dim!r}")
        ours, theirs = model.coords.get(dim), [str(label) for label in draws.indexes.get(dim, ())]
        if ours is not None and theirs and sorted(map(str, ours)) == sorted(theirs):
            draws = draws.isel({dim: [theirs.index(str(label)) for label in ours]})
        elif ours is not None and theirs and isinstance(ours[0], str):
            raise ValueError(
                f"the draws are from another model: their {dim!r} holds {listing(theirs, 6)}, and "
                f"this model's holds {listing(ours, 6)}"
            )
    values = draws.transpose(*DRAWS, *filter(None, dims), ...) if dims and all(dims) else draws
    shape = zip(rv.type.shape, values.shape[2:], strict=False)
    if values.ndim != rv.ndim + 2 or any(ours not in (None, theirs) for ours, theirs in shape):
        raise ValueError(
            f"the draws are from another model: {rv.name!r} has the shape {values.shape[2:]} "
            f"there, and {rv.type.shape} here"
        )
    return values.to_numpy().reshape(-1, *values.shape[2:]).astype(rv.dtype)


def _random(graph: Any) -> list[Any]:
    """The random variables in a graph."""
    return [
        x
        for x in ancestors([graph])
        if x.owner
        and isinstance(x.owner.op, RandomVariable | SymbolicRandomVariable)
        and isinstance(x, pt.TensorVariable)
    ]


def _compiled(inputs: list[Any], outputs: Any, seed: int, **options: Any) -> Any:
    return pm.compile(inputs, outputs, random_seed=seed, on_unused_input="ignore", **options)


def _together(
    inputs: list[Any], graph: Any, first: list[Any], repeats: int, shape: tuple[int, ...], seed: int
) -> Callable[..., Floats] | None:
    """A function that draws all the repeats at once. None where PyTensor cannot make one."""
    roots = [rv for rv in _random(graph) if not any(map(_random, rv.owner.inputs))]
    try:
        batched = {rv: change_dist_size(rv, repeats, expand=True) for rv in roots}
        function = _compiled(inputs, vectorize_graph(graph, batched), seed, **UNCOMPILED)
        expected = (repeats, *shape) if roots else shape
        return function if function(*first).shape == expected else None
    except (TypeError, ValueError, NotImplementedError, AssertionError, AttributeError, IndexError):
        # As when the number of values in an outcome is itself random.
        return None


def _one_at_a_time(inputs: list[Any], graph: Any, repeats: int, seed: int) -> Callable[..., Floats]:
    function = _compiled(inputs, graph, seed)
    function.trust_input = True

    def run(*parameters: Any) -> Floats:
        arrays = [np.array(value) for value in parameters]
        return np.array([function(*arrays) for _ in range(repeats)])

    return run
