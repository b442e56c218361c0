"""The trace of a vine model: without the latents, and set up once for all chains."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray

from lossbayes.models._vine.model import LATENT
from lossbayes.models._vine.parts import find_binned
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._vine.priors import PointFunction


class _Trace(NDArray):
    def __copy__(self) -> _Trace:
        # PyMC copies a given trace for each chain, and a plain copy would share its draws.
        twin = object.__new__(_Trace)
        twin.__dict__ = {**self.__dict__, "samples": {}}
        return twin


def vine_trace(model: pm.Model, step: Any, initial_point: Point, keep_latents: bool) -> NDArray:
    """Return the backend for `pm.sample(trace=...)`."""
    variables = [rv for rv in model.unobserved_RVs if keep_latents or rv.name != LATENT]
    if not keep_latents and set(step.vars) == set(model.value_vars):
        # No other step reads the latents either, so the step need not convert them at each draw.
        step._returns_latents = False
    space, priors = step._target.space, step._target.priors
    # The step has the likelihood's inputs at hand, so only the user's own variables need compiling.
    parts = find_binned(model)
    assert parts is not None
    at_hand = ["rho", "nu", *initial_point] + ["bin_cdf"] * (
        model.named_vars.get("bin_cdf") is parts.cdf
    )
    rest = [rv for rv in variables if rv.name not in at_hand]
    compiled = PointFunction(model, space, model.replace_rvs_by_values(rest)) if rest else None
    nu_shape = (-1,) * model["nu"].ndim

    def stored(*values: Any) -> list[Any]:
        point = dict(zip(initial_point, values, strict=True))
        x = space.ravel(point)
        _, at = priors.forward(x, point)
        own = zip((rv.name for rv in rest), compiled(x, point), strict=True) if compiled else ()
        point |= {"rho": at.rho, "nu": at.nu.reshape(nu_shape), "bin_cdf": at.cdf, **dict(own)}
        return [np.asarray(point[rv.name]) for rv in variables]

    first = dict(zip((rv.name for rv in variables), stored(*initial_point.values()), strict=True))
    return _Trace(
        model=model,
        vars=variables,
        fn=stored,
        var_shapes={name: value.shape for name, value in first.items()},
        var_dtypes={name: value.dtype for name, value in first.items()},
    )
