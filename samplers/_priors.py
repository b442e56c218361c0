"""The binned model's priors, and its parameters, as functions of the flat vector.

`GraphPriors` compiles whatever the model says. `DefaultPriors` is the same for the untouched
default model, written out so that nothing need be compiled. `given` holds the discrete values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from lossbayes.models._vine import DEFAULT_NU_RANGE
from lossbayes.models._vine_parts import BinnedParts
from lossbayes.numerics._binned import VineParameters
from lossbayes.numerics._checks import Floats, Ints
from lossbayes.numerics._elementary import exp
from lossbayes.numerics._jit import kernel
from lossbayes.samplers._space import Point, Space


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


class GraphPriors:
    """Every term of the model but the vine's likelihood and its latents."""

    def __init__(
        self,
        model: pm.Model,
        parts: BinnedParts,
        space: Space,
        moving: Sequence[str],
        **compile_kwargs: Any,
    ) -> None:
        terms = [
            x
            for x in (*model.basic_RVs, *model.potentials)
            if x not in (parts.observed, parts.latent)
        ]
        log_prior = model.logp(vars=terms) if terms else pt.zeros(())
        tensors = model.replace_rvs_by_values([parts.rho, parts.nu, parts.cdf, parts.included])
        rho, nu, cdf = (tensor.astype("float64") for tensor in tensors[:3])
        outputs = [log_prior, rho, nu, tensors[3].astype("bool"), cdf]
        self._forward = PointFunction(model, space, outputs, **compile_kwargs)
        pulled = [pt.dvector(), pt.dvector(), pt.dmatrix()]
        cost = log_prior + sum((x * d).sum() for x, d in zip((rho, nu, cdf), pulled, strict=True))
        gradient = flat_gradient(cost, model, space, moving)
        self._backward = PointFunction(model, space, [gradient], pulled, **compile_kwargs)

    def forward(self, x: Floats, given: Point) -> tuple[float, VineParameters]:
        log_prior, *parameters = self._forward(x, given)
        return float(log_prior), VineParameters(*(np.array(p, order="C") for p in parameters))

    def backward(
        self, x: Floats, given: Point, d_rho: Floats, d_nu: Floats, d_cdf: Floats
    ) -> Floats:
        """The gradient of the log prior plus a function with these gradients in the parameters."""
        return self._backward(x, given, d_rho, d_nu, d_cdf)[0]


class DefaultPriors:
    """Uniform rho and nu, and Dirichlet or fixed bins; the log prior lacks its constant."""

    def __init__(self, model: pm.Model, parts: BinnedParts, space: Space) -> None:
        self._pairs, self._nus = parts.rho.type.shape[0], parts.nu.type.shape[0]
        self._selects = "included" in model.named_vars
        self._fixed = (
            np.ones(0, bool) if self._selects else np.array(parts.included.data, dtype=bool)
        )
        self._log_model_prior = (
            np.array(model["included"].owner.inputs[2].data) if self._selects else None
        )
        self._cdf = np.ones((parts.bins.shape[1], len(model.coords["bin"])))
        self._concentration, self._totals, self._starts = (
            np.empty(0),
            np.empty(0),
            np.zeros(1, np.int64),
        )
        if parts.weights is None:
            self._cdf = np.array(parts.cdf.eval(mode="FAST_COMPILE"), order="C")
        else:
            self._concentration, counts, group = parts.layout
            self._totals = np.bincount(group, counts)
            self._starts = np.r_[0, np.bincount(group).cumsum()]

    def forward(self, x: Floats, given: Point) -> tuple[float, VineParameters]:
        cdf = self._cdf.copy()
        log_prior, rho, nu = _default_forward(x, cdf, *self._arguments())
        if self._log_model_prior is None:
            return log_prior, VineParameters(rho, nu, self._fixed, cdf)
        included = given["included"].astype(bool)
        return log_prior + self._log_model_prior[np.count_nonzero(included)], VineParameters(
            rho, nu, included, cdf
        )

    def backward(
        self, x: Floats, given: Point, d_rho: Floats, d_nu: Floats, d_cdf: Floats
    ) -> Floats:
        return _default_backward(x, d_rho, d_nu, d_cdf, *self._arguments())

    def _arguments(self) -> tuple[int, int, Floats, Floats, Ints]:
        return self._pairs, self._nus, self._concentration, self._totals, self._starts


_NU_LOW, _NU_SPAN = DEFAULT_NU_RANGE[0], DEFAULT_NU_RANGE[1] - DEFAULT_NU_RANGE[0]


@kernel
def _shares(log_weights: Floats) -> tuple[Floats, float]:
    largest = log_weights.max()
    shares = np.empty(len(log_weights))
    for h in range(len(shares)):
        shares[h] = exp(log_weights[h] - largest)
    total = shares.sum()
    for h in range(len(shares)):
        shares[h] /= total
    return shares, largest + math.log(total)


@kernel
def _default_forward(
    x: Floats,
    cdf: Floats,
    pairs: int,
    nus: int,
    concentration: Floats,
    totals: Floats,
    starts: Ints,
) -> tuple[float, Floats, Floats]:
    log_prior = 0.0
    rho, nu = np.empty(pairs), np.empty(nus)
    for k in range(pairs + nus):
        log_prior -= abs(x[k]) + 2.0 * math.log1p(math.exp(-abs(x[k])))
        if k < pairs:
            rho[k] = math.tanh(0.5 * x[k])
        else:
            nu[k - pairs] = _NU_LOW + _NU_SPAN / (1.0 + math.exp(-x[k]))
    for cell in range(len(totals)):
        log_weights = x[pairs + nus + starts[cell] : pairs + nus + starts[cell + 1]]
        shares, log_total = _shares(log_weights)
        log_prior += totals[cell] * log_total - math.exp(log_total)
        running = 0.0
        for h in range(len(shares)):
            log_prior += concentration[starts[cell] + h] * log_weights[h]
            running += shares[h]
            cdf[cell, h] = running
        for h in range(len(shares)):
            cdf[cell, h] /= running
    return log_prior, rho, nu


@kernel
def _default_backward(
    x: Floats,
    d_rho: Floats,
    d_nu: Floats,
    d_cdf: Floats,
    pairs: int,
    nus: int,
    concentration: Floats,
    totals: Floats,
    starts: Ints,
) -> Floats:
    gradient = np.empty(len(x))
    for k in range(pairs + nus):
        centred = math.tanh(0.5 * x[k])
        pulled = 2.0 * d_rho[k] if k < pairs else _NU_SPAN * d_nu[k - pairs]
        gradient[k] = 0.25 * (1.0 - centred * centred) * pulled - centred
    for cell in range(len(totals)):
        place = slice(pairs + nus + starts[cell], pairs + nus + starts[cell + 1])
        shares, log_total = _shares(x[place])
        by_share = gradient[place]
        above = mean = 0.0
        for h in range(len(shares) - 1, -1, -1):
            above += d_cdf[cell, h]
            by_share[h] = above
            mean += above * shares[h]
        offset = totals[cell] - math.exp(log_total) - mean
        for h in range(len(shares)):
            by_share[h] = concentration[starts[cell] + h] + shares[h] * (by_share[h] + offset)
    return gradient
