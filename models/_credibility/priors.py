"""The credibility model's priors in PyMC: the defaults, and checks on those that replace them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from lossbayes.models._priors import Prior, is_fixed, named_priors
from lossbayes.numerics._checks import as_floats
from lossbayes.numerics._credibility.parameters import (
    BY_GROUP,
    FIXED,
    FRACTIONS,
    LEAST_NU,
    NAMES,
)
from lossbayes.numerics._types import Floats

_ZERO_OR_MORE = (lambda x: (x >= 0) & (x < math.inf), "zero or more")
_POSITIVE = (lambda x: (x > 0) & (x < math.inf), "above zero")
RANGES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(FRACTIONS, (lambda x: (x >= 0) & (x < 1), "at least 0 and under 1")),
    "power": (lambda x: (x >= 0) & (x <= 2), "between 0 and 2"),
    **dict.fromkeys(("nu", "level_nu"), (lambda x: x > 1, "above 1")),
    "spread": _ZERO_OR_MORE,
    "shock": _ZERO_OR_MORE,
    "within": _POSITIVE,
    "between": _POSITIVE,
    "collective": (np.isfinite, "finite"),
}


def sort_priors(
    priors: Mapping[str, Prior] | None, groups: int, has_volume: bool
) -> tuple[dict[str, Floats], dict[str, Prior]]:
    """Return the parameters that are held fixed, and those that have a prior of the user's."""
    fixed, own = {}, {}
    for name, prior in named_priors(priors, NAMES).items():
        if is_fixed(prior):
            fixed[name] = _checked(name, prior, groups)
        else:
            own[name] = prior

    def is_zero(name: str) -> bool:
        return name in fixed and not fixed[name].any()

    # The data can say nothing of these, and nothing depends on them.
    idle = {
        "power": not has_volume,
        "carry": is_zero("lasting"),
        "shock_carry": is_zero("shock"),
        "shock_correlation": is_zero("shock") or groups == 1,
    }
    for name in idle:
        if idle[name] and name not in own:
            fixed.setdefault(name, np.array(0.0))
    for name, (usual, if_normal) in FIXED.items():
        if name not in own:
            fixed.setdefault(name, np.array(if_normal if fixed.get("nu") == math.inf else usual))
    return fixed, own


def _checked(name: str, prior: Any, groups: int) -> Floats:
    value = as_floats(prior, f"the prior for {name}, if it is not a PyMC distribution,")
    shape = (groups,) if name in BY_GROUP else ()
    if value.shape not in ((), shape):
        each = f", or one for each of the {groups} groups" if shape else ""
        raise ValueError(f"a fixed {name} must be one number{each}, got {prior!r}")
    inside, rule = RANGES[name]
    if not inside(value).all():
        raise ValueError(f"{name} must be {rule}, got {prior!r}")
    if name == "shock" and value.any() and not value.all():
        raise ValueError("shock must be zero in every group or in none; give a small value instead")
    return np.full(shape, value)


def register_default(name: str, row: Floats, groups: int) -> tuple[Any, Any]:
    """Put a default prior into the current model. Return its free variable and the parameter."""
    centre, own, common = row
    if name == "collective":
        free = pm.Normal(name, centre, own, dims="group")
    elif name in BY_GROUP:
        covariance = own**2 * np.eye(groups) + common**2
        free = pm.MvNormal(f"log_{name}", np.full(groups, centre), covariance, dims="group")
        return free, pm.Deterministic(name, pt.exp(free), dims="group")
    elif name == "nu":
        free = pm.LogNormal("nu_excess", centre, own)
        return free, pm.Deterministic(name, LEAST_NU + free)
    elif name in FRACTIONS:
        # PyMC 6 gives this distribution no transform of its own.
        free = pm.LogitNormal(name, centre, own, default_transform=transforms.logodds)
    else:
        free = pm.LogNormal(name, centre, own)
    return free, free
