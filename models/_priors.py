"""Putting a user's prior into a model."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode

from lossbayes.numerics._checks import check_choice

# A function of the variable's name, an unnamed `pm.X.dist(...)`, or a fixed value.
Prior: TypeAlias = Callable[[str], pt.TensorVariable] | pt.TensorVariable | ArrayLike | None


def named_priors(priors: Any, names: Collection[str]) -> dict[str, Prior]:
    """Check the argument `priors`. A prior of None is the default, and is left out."""
    if not isinstance(priors, Mapping | None):
        example = f"{{{next(iter(names))!r}: pm.Gamma.dist(2, 4)}}"
        raise TypeError(f"priors must be a dict, such as {example}, got {priors!r:.60}")
    for name in priors or {}:
        check_choice(name, "each name in priors", names)
    return {name: prior for name, prior in (priors or {}).items() if prior is not None}


def is_fixed(prior: Prior) -> bool:
    """Whether a prior is plain numbers."""
    return not callable(prior) and not isinstance(prior, pt.Variable)


def register_prior(
    prior: Prior, name: str, dims: str | Sequence[str] | None = None
) -> pt.TensorVariable:
    """Put a user's prior into the current model under `name`, and return its variable.

    A scalar distribution is repeated independently along `dims`. A plain number is held fixed.
    A prior of any other shape than that of `dims`, or a single value, is refused.
    """
    model = pm.modelcontext(None)
    dims = (dims,) if isinstance(dims, str) else tuple(dims or ())
    shape = tuple(len(model.coords[dim]) for dim in dims)
    if isinstance(prior, type):
        raise TypeError(
            f"the prior for {name} is the class {prior.__name__}; give its parameters too, "
            f"as in pm.{prior.__name__}.dist(...)"
        )
    labels = dict(model.coords)
    variable = prior(name) if callable(prior) else prior
    try:
        variable = pt.as_tensor_variable(variable)
    except (TypeError, NotImplementedError):
        raise TypeError(
            f"the prior for {name} must be a function that takes the name and returns a PyMC "
            f"variable, or an unnamed pm.X.dist(...); got {variable!r}"
        ) from None
    _check_shape(variable, name, dims, labels)
    if not callable(prior) and _is_unnamed_distribution(variable, model):
        # Resizing also makes a copy with a generator of its own, so that one distribution can
        # serve several variables and models.
        repeats = variable.ndim < len(shape)
        variable = change_dist_size(variable, shape if repeats else (), expand=not repeats)
        return model.register_rv(variable, name, dims=dims or None)
    if model.name_for(name) not in model.named_vars:
        variable = variable.astype("float64") * pt.ones(shape)
        return pm.Deterministic(name, variable, dims=dims or None)
    if variable is not model[name]:
        # Figures are made from the draws that bear the name.
        raise ValueError(
            f"the prior for {name} makes a variable of that name, but returns another. Rename the "
            "first, as in lambda name: 3 + pm.Gamma(name + '_excess', 2, 0.1)"
        )
    if dims and variable.ndim == len(dims):
        model.named_vars_to_dims.setdefault(model.name_for(name), dims)
    return variable


def _check_shape(
    variable: pt.TensorVariable, name: str, dims: Sequence[str], labels: Mapping[str, Any]
) -> None:
    """`labels` are the model's coordinates from before the prior could add its own."""
    if not variable.ndim:
        return
    model = pm.modelcontext(None)
    declared = model.named_vars_to_dims.get(variable.name, ())
    if variable in model.free_RVs and tuple(declared) == tuple(dims):
        return
    wanted = " and ".join(f"{dim} ({len(labels[dim])})" for dim in dims)
    rule = f"one value for each {wanted}, or one for all" if dims else "a single value"
    # The lengths of two dimensions may agree by chance.
    for theirs, ours in zip(declared, dims, strict=False):
        if labels.get(theirs, labels[ours]) != labels[ours]:
            raise ValueError(f"the prior for {name} must give {rule}, not one for each {theirs}")
    mode = Mode("py", "fast_compile").including("ShapeOpt", "canonicalize")
    shape = tuple(pytensor.function([], variable.shape, mode=mode)().tolist())
    full = tuple(len(labels[dim]) for dim in dims)
    if len(shape) > len(full) or any(
        n not in (1, m) for n, m in zip(shape[::-1], full[::-1], strict=False)
    ):
        raise ValueError(f"the prior for {name} must give {rule}, but its shape is {shape}")


def _is_unnamed_distribution(variable: pt.TensorVariable, model: pm.Model) -> bool:
    return (
        variable.owner is not None
        and isinstance(variable.owner.op, pm.logprob.abstract.MeasurableOp)
        and variable not in model.basic_RVs
    )
