"""Find the vine in a PyMC model, however the user has changed or extended it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from lossbayes.models._margins.bin_plan import WeightLayout
from lossbayes.models._margins.log_weights import LogWeightsRV
from lossbayes.models._vine.copula import BinnedVineRV, binned_inputs
from lossbayes.models._vine.default_priors import DefaultPrior
from lossbayes.models._vine.ops import KernelInputs, VineOp
from lossbayes.numerics._types import Ints
from lossbayes.numerics._vine.structure import count_trees

# The inputs of the likelihood that have priors.
INPUTS = ("rho", "nu", "included", "cdf", "families")


class Default(NamedTuple):
    """An input of the likelihood that has its default prior, and the variables behind it."""

    tensor: Any
    variables: Sequence[Any]
    prior: DefaultPrior


@dataclass(frozen=True, eq=False)
class BinnedParts:
    """The binned likelihood's data and inputs, as tensors of the model's random variables."""

    observed: Any
    bins: Ints
    rho: Any
    nu: Any
    included: Any
    cdf: Any
    # None if all pairs are t copulas.
    families: Any
    latent: Any
    # The default prior's log-weights, if any cell has it.
    weights: Any
    # By the name of the input; and the model's terms that those leave out.
    defaults: dict[str, Default]
    own_terms: list[Any]

    @property
    def layout(self) -> WeightLayout:
        _rng, _size, *parameters = self.weights.owner.inputs
        return WeightLayout(*(np.array(x.data) for x in parameters[: len(WeightLayout._fields)]))

    @property
    def compiled_inputs(self) -> list[str]:
        """The inputs that do not have their default prior."""
        given = (name for name in INPUTS if getattr(self, name) is not None)
        return [name for name in given if name not in self.defaults]

    @property
    def trees(self) -> int:
        return count_trees(self.rho.type.shape[0], self.bins.shape[1])


def find_binned(model: pm.Model) -> BinnedParts | None:
    """The parts of a model made by `vine_model`, or None for any other."""
    found = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, BinnedVineRV)]
    if not found:
        return None
    (observed,) = found
    given = binned_inputs(observed)
    latent = given.latent
    others = [x for x in (*model.basic_RVs, *model.potentials) if x not in (observed, latent)]
    if latent not in model.free_RVs or latent in ancestors(others):
        raise ValueError(
            "the vine's step methods need its latent scores free, and used by nothing but the "
            "vine; sample this model with pm.NUTS"
        )
    weights = [rv for rv in model.free_RVs if isinstance(rv.owner.op, LogWeightsRV)]
    inputs = {name: getattr(given, name) for name in INPUTS}
    # A changed model is a copy, whose variables are not those that the builder recorded.
    defaults = {
        name: default
        for name, default in getattr(observed.tag, "defaults", {}).items()
        if default.tensor is inputs[name] and set(default.variables) <= set(model.free_RVs)
    }
    covered = [rv for default in defaults.values() for rv in default.variables]
    own_terms = [term for term in others if term not in covered]
    bins = np.array(model.rvs_to_values[observed].data, dtype=np.int64, order="C")
    return BinnedParts(
        observed,
        bins,
        **inputs,
        latent=latent,
        weights=weights[0] if weights else None,
        defaults=defaults,
        own_terms=own_terms,
    )


def family_variables(model: pm.Model) -> list[Any]:
    """The free variable that holds each pair's family, if `vine_model` made one."""
    return [rv for rv in model.free_RVs if hasattr(rv.tag, "candidates")]


def copula_variables(model: pm.Model) -> tuple[list[Any], list[Any], list[Any]]:
    """The free variables that a model's copula takes its rho, its nu and its flags from."""
    parts = find_binned(model)
    if parts is not None:
        source: Any = parts
        candidates = {rv: rv for rv in model.free_RVs}
    else:
        nodes = {
            x.owner for x in ancestors([model.logp()]) if x.owner and isinstance(x.owner.op, VineOp)
        }
        if len(nodes) != 1:
            raise ValueError(
                f"this step method needs a model with one DVineCopula, found {len(nodes)}"
            )
        source = KernelInputs(*nodes.pop().inputs)
        candidates = {model.rvs_to_values[rv]: rv for rv in model.free_RVs}
    inputs = source.rho, source.nu, source.included
    rho, nu, included = (
        [rv for key, rv in candidates.items() if key in sources]
        for sources in (set(ancestors([x], blockers=list(candidates))) for x in inputs)
    )
    return rho, nu, included
