"""The binned model's priors, and its likelihood's inputs, as functions of the flat vector.

`given` holds the discrete values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from lossbayes.models._vine.parts import BinnedParts, Default
from lossbayes.numerics._types import Floats
from lossbayes.numerics._vine.binned import ParameterGradient, VineParameters
from lossbayes.numerics._vine.dvine import in_range
from lossbayes.samplers._hmc.space import Point, Space


class PointFunction:
    """A compiled function of the flat vector, the other values, and any further inputs."""

    def __init__(
        self,
        model: pm.Model,
        space: Space,
        outputs: Any,
        extra: Sequence[Any] = (),
        **compile_kwargs: Any,
    ) -> None:
        used = set(pytensor.graph.traversal.ancestors(outputs))
        values = [value for value in model.value_vars if value in used]
        self._space = space
        self._inputs = [(value.name, value.dtype) for value in values]
        self._function = pm.pytensorf.compile(
            [*values, *extra], outputs, on_unused_input="ignore", **compile_kwargs
        )
        self._function.trust_input = True

    def __call__(self, x: Floats, given: Point, *extra: Any) -> Any:
        point = {**given, **self._space.unravel(x)}
        return self._function(
            *(np.asarray(point[name], dtype) for name, dtype in self._inputs), *extra
        )


def flat_gradient(cost: Any, model: pm.Model, space: Space, moving: Sequence[str]) -> Any:
    """The gradient in the flat vector; zero for the variables that another step moves."""
    values = {value.name: value for value in model.value_vars}
    cost = pm.pytensorf.rewrite_pregrad(cost)
    pieces = [
        pytensor.grad(cost, values[name], disconnected_inputs="ignore").ravel()
        if name in moving
        else pt.zeros(place.stop - place.start)
        for name, place in space.slices.items()
    ]
    return pt.concatenate([pt.zeros(0), *pieces]).astype("float64")


class Priors:
    """Every term of the model but the vine's likelihood and its latents.

    A default prior that is still in place is written out. PyTensor compiles whatever is left.
    """

    def __init__(
        self,
        model: pm.Model,
        parts: BinnedParts,
        space: Space,
        moving: Sequence[str],
        **compile_kwargs: Any,
    ) -> None:
        self._written = {
            name: _write_out(default, model, space) for name, default in parts.defaults.items()
        }
        self._compiled = parts.compiled_inputs
        self._smooth = [name for name in self._compiled if name in ParameterGradient._fields]
        self._forward = self._vjp = None
        if not parts.own_terms and not self._compiled:
            return
        log_prior = model.logp(vars=parts.own_terms) if parts.own_terms else pt.zeros(())
        tensors = (
            model.replace_rvs_by_values([getattr(parts, name) for name in self._compiled])
            if self._compiled
            else []
        )
        inputs = {
            name: tensor.astype({"included": "bool", "families": "int64"}.get(name, "float64"))
            for name, tensor in zip(self._compiled, tensors, strict=True)
        }
        self._forward = PointFunction(model, space, [log_prior, *inputs.values()], **compile_kwargs)
        if moving:
            cotangents = [
                pt.tensor(dtype="float64", shape=(None,) * inputs[name].ndim)
                for name in self._smooth
            ]
            cost = log_prior + sum(
                (inputs[name] * d).sum() for name, d in zip(self._smooth, cotangents, strict=True)
            )
            gradient = flat_gradient(cost, model, space, moving)
            self._vjp = PointFunction(model, space, [gradient], cotangents, **compile_kwargs)

    def forward(self, x: Floats, given: Point) -> tuple[float, VineParameters]:
        """The log prior, less a constant, and the likelihood's inputs."""
        total, inputs = 0.0, {}
        if self._forward:
            log_prior, *values = self._forward(x, given)
            total = float(log_prior)
            inputs = {
                name: np.array(v, order="C") for name, v in zip(self._compiled, values, strict=True)
            }
            # Truncate every pair's prior alike, or the mass outside would count for independence.
            if not np.all(in_range(inputs.get("rho", 0), inputs.get("nu", 1))):
                total = -math.inf
        for name, prior in self._written.items():
            log_prior, inputs[name] = prior.log_prior(x, given)
            total += log_prior
        return total, VineParameters(**inputs)

    def vjp(self, x: Floats, given: Point, cotangents: ParameterGradient) -> Floats:
        """The gradient of the log prior plus a function with these gradients in the inputs."""
        if self._vjp:
            gradient = np.array(
                self._vjp(x, given, *(getattr(cotangents, name) for name in self._smooth))[0]
            )
        else:
            gradient = np.zeros(len(x))
        for name, prior in self._written.items():
            if name in ParameterGradient._fields:
                prior.add_vjp(x, getattr(cotangents, name), gradient)
        return gradient


def _write_out(default: Default, model: pm.Model, space: Space) -> Any:
    values = {rv.name: model.rvs_to_values[rv].name for rv in default.variables}
    return default.prior.placed(
        {name: space.slices[value] for name, value in values.items() if value in space.slices}
    )
