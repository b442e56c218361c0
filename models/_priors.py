"""Putting a user's prior into a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size

# A function of the variable's name, an unnamed `pm.X.dist(...)`, or a fixed value.
Prior: TypeAlias = Callable[[str], pt.TensorVariable] | pt.TensorVariable | ArrayLike | None


def register_prior(
    prior: Prior, name: str, dims: str | Sequence[str] | None = None
) -> pt.TensorVariable:
    """Put a user's prior into the current model under `name`, and return its variable.

    A scalar distribution is repeated independently along `dims`. A plain number is held fixed.
    """
    model = pm.modelcontext(None)
    dims = (dims,) if isinstance(dims, str) else tuple(dims or ())
    shape = tuple(len(model.coords[dim]) for dim in dims)
    if isinstance(prior, type):
        raise TypeError(
            f"the prior for {name} is the class {prior.__name__}; give its parameters too, "
            f"as in pm.{prior.__name__}.dist(...)"
        )
    variable = prior(name) if callable(prior) else prior
    try:
        variable = pt.as_tensor_variable(variable)
    except (TypeError, NotImplementedError):
        raise TypeError(
            f"the prior for {name} must be a function that takes the name and returns a PyMC "
            f"variable, or an unnamed pm.X.dist(...); got {variable!r}"
        ) from None
    if not callable(prior) and _is_unnamed_distribution(variable, model):
        # Resizing also makes a copy with a generator of its own, so that one distribution can
        # serve several variables and models.
        repeats = variable.ndim < len(shape)
        variable = change_dist_size(variable, shape if repeats else (), expand=not repeats)
        return model.register_rv(variable, name, dims=dims or None)
    if model.name_for(name) not in model.named_vars:
        variable = variable.astype("float64") * pt.ones(shape)
        return pm.Deterministic(name, variable, dims=dims or None)
    if dims and variable.ndim == len(dims):
        model.named_vars_to_dims.setdefault(model.name_for(name), dims)
    return variable


def _is_unnamed_distribution(variable: pt.TensorVariable, model: pm.Model) -> bool:
    return (
        variable.owner is not None
        and isinstance(variable.owner.op, pm.logprob.abstract.MeasurableOp)
        and variable not in model.basic_RVs
    )
