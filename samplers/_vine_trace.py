"""The trace of a vine model: without the latents, and set up once for all chains."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray

from lossbayes.models._vine import LATENT
from lossbayes.samplers._priors import DefaultPriors
from lossbayes.samplers._space import Point


class _Trace(NDArray):
    def __copy__(self) -> _Trace:
        # PyMC copies a given trace for each chain, and a plain copy would share its draws.
        twin = object.__new__(_Trace)
        twin.__dict__ = {**self.__dict__, "samples": {}}
        return twin


def vine_trace(model: pm.Model, step: Any, example: Point, keep_latents: bool) -> NDArray:
    """Return the backend for `pm.sample(trace=...)`."""
    variables = [rv for rv in model.unobserved_RVs if keep_latents or rv.name != LATENT]
    names = [rv.name for rv in variables]
    space, priors = step._target.space, step._target.priors
    if not isinstance(priors, DefaultPriors) or [x.name for x in model.deterministics] != [
        "bin_cdf"
    ]:
        return _Trace(model=model, vars=model.replace_rvs_by_values(variables), test_point=example)
    nu_shape = space.shapes[model.rvs_to_values[model["nu"]].name]

    def stored(*values: Any) -> list[Any]:
        point = dict(zip(example, values, strict=True))
        _, at = priors.forward(space.ravel(point), point)
        point |= {"rho": at.rho, "nu": at.nu.reshape(nu_shape), "bin_cdf": at.cdf}
        return [np.asarray(point[name]) for name in names]

    first = dict(zip(names, stored(*example.values()), strict=True))
    return _Trace(
        model=model,
        vars=variables,
        fn=stored,
        var_shapes={name: value.shape for name, value in first.items()},
        var_dtypes={name: value.dtype for name, value in first.items()},
    )
