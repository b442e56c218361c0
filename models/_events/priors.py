"""A user's priors, as densities that the fast engines can call."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lossbayes.models._compat import new_model, quiet_sampling
from lossbayes.models._priors import register_prior
from lossbayes.numerics._events.design import Design
from lossbayes.numerics._events.priors import Density
from lossbayes.numerics._types import Floats

_SAMPLE = 4096
_MODE: dict[str, Any] = {"mode": "FAST_COMPILE"}


def prior_densities(design: Design, priors: Mapping[str, Any]) -> dict[str, Density] | None:
    """None if a prior is more than a number or one continuous distribution, and so needs PyMC.

    A density takes and gives an array of draws x cells, or of draws x 1.
    """
    found = {name: _density(design, name, prior) for name, prior in priors.items()}
    densities = {name: density for name, density in found.items() if density is not None}
    return densities if len(densities) == len(found) else None


def by_cell(design: Design, name: str, prior: Any) -> Any:
    """A function that makes one lone distribution stands for that distribution in each cell."""
    if not callable(prior) or isinstance(prior, type) or name not in design.cell_priors:
        return prior
    # A function may look up the model's other variables, which are not here.
    with new_model(design.coords) as model, suppress(KeyError):
        variable = prior(name)
        if model.free_RVs == [variable] and not model.potentials and variable.ndim == 0:
            return variable
    return prior


def _density(design: Design, name: str, prior: Any) -> Density | None:
    each, prior = name in design.cell_priors, by_cell(design, name, prior)
    least = {**design.cell_priors, **design.common_priors}[name].lower
    width = design.cells if each else 1
    with new_model(design.coords) as model, quiet_sampling():
        try:
            variable = register_prior(prior, name, "cell" if each else None)
        except KeyError:
            # A function may look up the model's other variables.
            if callable(prior):
                return None
            raise
        if model.potentials or model.free_RVs not in ([], [variable]) or variable.dtype[0] != "f":
            return None
        sample = np.reshape(pm.draw(variable, _SAMPLE, random_seed=0, **_MODE), (_SAMPLE, -1))
        if sample.shape[1] != width:
            return None
        if not model.free_RVs:
            return _fixed(name, sample, least)
        if np.mean(sample < least) > 0.002:
            raise ValueError(f"{name} is positive, but its prior is not; truncate it at zero")
        value = pt.matrix("value")
        logs = pm.logp(variable, value)
        if logs.ndim != 2:
            return None
        lower, upper = np.full(width, least), np.full(width, np.inf)
        if (transform := model.rvs_to_transforms[variable]) is not None:
            ends = transform.backward(np.array([[-700.0], [700.0]]), *variable.owner.inputs)
            low, high = np.sort(ends.eval(**_MODE), axis=0) * np.ones(width)
            lower = np.maximum(np.where(np.abs(low) < 1e-200, 0, low), least)
            lower, upper = (
                np.where(lower < -1e200, least, lower),
                np.where(high > 1e200, upper, high),
            )
        inside = np.all((sample > lower) & (sample < upper), axis=1)
        return Density(pm.compile([value], logs, **_MODE), upper, lower, sample[inside])


def _fixed(name: str, sample: Floats, least: float) -> Density:
    """Zero switches off a walk, a noise or a dispersion, but is no rate, scale or shape."""
    may_vanish = name.endswith(("walk", "noise", "spread", "dispersion", "bend"))
    value = sample[0]
    if not np.all(np.isfinite(value) & ((value >= least) if may_vanish else (value > least))):
        allowed = "finite" if least < 0 else "zero or more" if may_vanish else "positive"
        raise ValueError(f"{name} must be {allowed}, got {value.min():g}")
    value = np.maximum(value, least + 1e-9) if may_vanish else value
    return Density(np.zeros_like, value, value, sample)
