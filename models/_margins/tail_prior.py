"""The Pareto tails in PyMC, under the default prior on their shapes or under the user's."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.transforms import Interval, _default_transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param
from scipy import special

from lossbayes.models._compat import draw_symbolically, new_model
from lossbayes.models._priors import Prior, register_prior
from lossbayes.numerics._margins.pareto_posterior import (
    LEAST_SHAPE,
    SCALE_PRIOR_SD,
    Excesses,
    draw_alone,
    draw_scale,
)
from lossbayes.numerics._tails.shapes import SharedShapes
from lossbayes.numerics._types import Floats

# Values on the unbounded scale at which to look for density; the outer ones reach a bound.
_PROBES = (-1000, -8, -3, 0, 3, 8, 1000)
_MOST_PROBED = 4
_PRIOR_DRAWS = 400


class TailShapesRV(SymbolicRandomVariable):
    name = "tail_shapes"
    extended_signature = "[rng],[size],(k),(p)->[rng],(k)"
    _print_name = ("TailShapes", "\\operatorname{TailShapes}")

    @classmethod
    def rv_op(cls, sharing: Any, terms: Any, *, size: Any = None, rng: Any = None) -> Any:
        inputs = [normalize_rng_param(rng), normalize_size_param(size), sharing, terms]
        rng, (a, b, low, high, _, trials) = inputs[0], _fields(terms)
        rng, chance = draw_symbolically(pt.random.beta, a, b, rng=rng)
        rng, successes = draw_symbolically(
            pt.random.binomial, trials.astype("int64"), chance, rng=rng
        )
        rng, shares = draw_symbolically(pt.random.bernoulli, sharing, rng=rng)
        updates = shares * successes, shares * (trials - successes)
        rng, unit = draw_symbolically(pt.random.beta, a + updates[0], b + updates[1], rng=rng)
        return cls(inputs=inputs, outputs=[rng, low + (high - low) * unit])(*inputs)


def _fields(terms: Any) -> list[Any]:
    return [terms[k] for k in range(len(SharedShapes._fields))]


class TailShapes(Continuous):
    """A `SharedShapes` prior on so many shapes."""

    rv_type = TailShapesRV
    rv_op = TailShapesRV.rv_op

    @classmethod
    def dist(cls, prior: SharedShapes, count: int, **kwargs: Any) -> Any:
        parameters = np.full(count, prior.sharing), np.array(prior, dtype=float)
        return super().dist([*map(pt.as_tensor, parameters)], **kwargs)

    def support_point(rv: Any, size: Any, sharing: Any, terms: Any) -> Any:
        a, b, low, high, *_ = _fields(terms)
        return pt.full_like(sharing, low + (high - low) * a / (a + b))

    def logp(value: Any, sharing: Any, terms: Any) -> Any:
        prior = SharedShapes(*terms.eval(mode="FAST_COMPILE"))
        unit = (value - prior.low) / prior.span

        def log_beta(a: Any, b: Any) -> Any:
            return (a - 1) * pt.log(unit) + (b - 1) * pt.log1p(-unit) - special.betaln(a, b)

        log_chances, first, second = prior.components()
        by_cell = pt.logaddexp(
            pt.log(sharing) + log_beta(first[:, None], second[:, None]),
            pt.log1p(-sharing) + log_beta(prior.a, prior.b),
        )
        total = pt.logsumexp(log_chances + (by_cell - math.log(prior.span)).sum(axis=1))
        return pt.switch(((unit > 0) & (unit < 1)).all(), total, -np.inf)


class _JointInterval(Interval):
    """The shapes have one joint density, so they need one Jacobian."""

    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return super().log_jac_det(value, *inputs).sum(axis=-1)


def _bounds(*inputs: Any) -> list[Any]:
    return _fields(inputs[-1])[2:4]


@_default_transform.register(TailShapesRV)
def _shape_transform(op: Any, rv: Any) -> Any:
    return _JointInterval(bounds_fn=_bounds)


def _register_shape(dim: str, names: Sequence[str], prior: Any) -> Any:
    pm.modelcontext(None).add_coord(dim, names)
    if isinstance(prior, SharedShapes):
        return TailShapes("tail_shape", prior, len(names), dims=dim)
    if not callable(prior) and (prior.ndim if hasattr(prior, "ndim") else np.ndim(prior)):
        raise ValueError(
            "tail_prior must be one number or one distribution for every tail; for a prior that "
            f"differs by cell, give a function that returns a variable with dims={dim!r}"
        )
    return register_prior(prior, "tail_shape", dim) * np.ones(len(names))


def register_tails(
    dim: str, names: Sequence[str], tails: Sequence[Excesses], prior: Prior | SharedShapes
) -> None:
    """Add the tails' parameters and likelihood to the open model."""
    shape = _register_shape(dim, names, prior)
    centres = np.log([tail.scale_centre for tail in tails])
    scale = pm.LogNormal("tail_scale", centres, SCALE_PRIOR_SD, dims=dim)
    terms = [tail.log_likelihood(shape[k], scale[k], pt) for k, tail in enumerate(tails)]
    pm.Potential("tail_excesses", pt.stack(terms).sum())


def examine(dim: str, names: Sequence[str], prior: Prior) -> tuple[float, bool]:
    """A prior's standard deviation, and whether it has any density at a shape of 1 or more."""
    with new_model() as model:
        shape = _register_shape(dim, names, prior)
    if not model.free_RVs:
        fixed = shape.eval(mode="FAST_COMPILE")
        if not np.all((fixed > LEAST_SHAPE) & np.isfinite(fixed)):
            raise ValueError(f"a fixed tail_prior must be a shape above -1, got {fixed.min():g}")
        return 0.0, bool(fixed.max() >= 1)
    outputs = [model.logp(jacobian=False), *model.replace_rvs_by_values([shape])]
    evaluate = model.compile_fn(
        outputs, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    start, infinite = model.initial_point(random_seed=0), False
    probed = list(start)[-_MOST_PROBED:]
    with np.errstate(all="ignore"):
        for values in itertools.product(_PROBES, repeat=len(probed)):
            moved = {
                name: np.full_like(start[name], x) for name, x in zip(probed, values, strict=True)
            }
            log_density, shapes = evaluate(start | moved)
            infinite = infinite or bool(log_density > -np.inf and shapes.max() >= 1)
    return float(_prior_draws(shape).std(axis=0).min()), infinite


def _prior_draws(shape: Any) -> Floats:
    try:
        return pm.draw(shape, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        raise ValueError("tail_prior must be a proper prior, which can be drawn from") from None


def draw_under(
    prior: Prior, tails: Sequence[Excesses], size: int, rng: np.random.Generator
) -> Floats:
    """Shapes and scales (2 x draws x tails) under a fixed shape or an unnamed distribution."""
    if getattr(prior, "owner", None) is None:
        shape = float(pt.as_tensor(prior).eval(mode="FAST_COMPILE"))
        return np.stack([draw_scale(tail, shape, size, rng) for tail in tails], axis=-1)
    shapes = pt.dvector()
    log_prior = pm.pytensorf.compile([shapes], pm.logp(prior, shapes), mode="FAST_COMPILE")
    probes = np.quantile(_prior_draws(prior), np.linspace(0, 1, 21))
    # The draws stop just short of a bounded prior's ends; these close in on them.
    outward = np.ptp(probes) * np.geomspace(1e-4, 2, 20)
    probes = np.r_[probes[0] - outward, probes, probes[-1] + outward]
    with np.errstate(all="ignore"):
        return np.stack([draw_alone(tail, log_prior, probes, size, rng) for tail in tails], axis=-1)
