"""The PyMC model of binned margins joined by a D-vine t copula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from lossbayes.data._margins.scenarios import Scenarios
from lossbayes.data._margins.table import BinnedTable, bin_table
from lossbayes.models._priors import Prior, register_prior
from lossbayes.models._vine.bin_prior import BinPrior, bin_probabilities
from lossbayes.models._vine.copula import BinnedVine
from lossbayes.models._vine.inclusion import Inclusion, ModelPrior, log_model_prior
from lossbayes.models._vine.parts import Default
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._vine.dvine import DVine, check_included, pair_names

_RHO_RANGE, _NU_RANGE = (-1.0, 1.0), (1.0, 20.0)
LATENT = "latent_score"


def vine_model(
    table: Any,
    *,
    bins: Any = "auto",
    margins: str = "estimated",
    concentration: Any = None,
    scenarios: Scenarios = None,
    shared_nu: bool = True,
    select: bool = False,
    model_prior: ModelPrior = "uniform",
    allow_empty: bool = True,
    included: Any = None,
    rho_prior: Prior = None,
    nu_prior: Prior = None,
    bin_prior: BinPrior | Mapping[str, BinPrior] | None = None,
) -> pm.Model:
    """Build the model of binned losses under a D-vine t copula, without sampling it.

    Row i falls in bin h of cell j when its latent uniform lies between `bin_cdf[j, h - 1]` and
    `bin_cdf[j, h]`, and the rows of uniforms are independent draws from the vine. Every column of
    `table` is a cell, in the vine's order. The arguments are those of `lb.fit_vine`.

    Any valid sampler gives this model's posterior, but only `lb.samplers.VineHMC` and, with
    `select=True`, `lb.samplers.ReversibleJump` are made for it.

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", (2.7).

    Examples
    --------
    >>> import lossbayes as lb, pymc as pm
    >>> model = lb.models.vine_model(lb.example("health"), nu_prior=pm.Gamma.dist(2, 0.1))
    >>> [variable.name for variable in model.free_RVs]
    ['rho', 'nu', 'bin_weight', 'latent_score']
    """
    binned = table if isinstance(table, BinnedTable) else bin_table(table, bins, scenarios)
    estimated = check_choice(margins, "margins", ("estimated", "empirical")) == "estimated"
    if not estimated and (concentration is not None or bin_prior is not None):
        raise ValueError("margins='empirical' takes no concentration or bin_prior: it has no prior")
    if select and included is not None:
        raise ValueError("give select=True to search over models, or included to fix one; not both")
    if not select and (
        not isinstance(model_prior, str) or model_prior != "uniform" or not allow_empty
    ):
        raise ValueError("model_prior and allow_empty need select=True")
    pairs = pair_names(binned.names)
    DVine(_fixed(rho_prior, 0) * np.ones(len(pairs)), _fixed(nu_prior, 1))
    width = max(map(len, binned.margins))
    coords = {
        "cell": binned.names,
        "pair": pairs,
        "bin": range(width),
        "row": range(len(binned.losses)),
    }
    with pm.Model(coords=coords) as model:
        rho = register_prior(
            pm.Uniform.dist(*_RHO_RANGE) if rho_prior is None else rho_prior, "rho", "pair"
        )
        nu = register_prior(
            pm.Uniform.dist(*_NU_RANGE) if nu_prior is None else nu_prior,
            "nu",
            None if shared_nu else "pair",
        )
        _check_shape(rho, "rho", (len(pairs),))
        _check_shape(nu, "nu", () if shared_nu else (len(pairs),))
        flags: Any
        if select:
            flags = Inclusion("included", len(pairs), model_prior, allow_empty, dims="pair")
        else:
            flags = check_included(included, len(pairs))
        by_cell, plan = bin_probabilities(binned, estimated, concentration, bin_prior)
        padded = [
            pt.concatenate([probabilities, np.zeros(width - len(margin))])
            for probabilities, margin in zip(by_cell, binned.margins, strict=True)
        ]
        cumulative = pt.stack(padded).cumsum(axis=1)
        cdf = pm.Deterministic("bin_cdf", cumulative / cumulative[:, -1:], dims=("cell", "bin"))
        latent = pm.Normal(LATENT, dims=("row", "cell"))
        observed = BinnedVine(
            "observed_bin", rho, nu, flags, cdf, latent, observed=binned.bins, dims=("row", "cell")
        )
    for variable in model.free_RVs:
        variable.tag.of_vine_model = True
        variable.tag.of_selecting_model = select
    settings = {
        "rho": _RHO_RANGE if rho_prior is None else None,
        "nu": _NU_RANGE if nu_prior is None else None,
        "included": log_model_prior(len(pairs), model_prior, allow_empty) if select else flags,
        "cdf": plan if bin_prior is None else None,
    }
    observed.tag.defaults = {
        name: Default(tensor, [rv for rv in model.free_RVs if rv in ancestors([tensor])], setting)
        for (name, setting), tensor in zip(
            settings.items(), observed.owner.inputs[2:6], strict=True
        )
        if setting is not None
    }
    return model


def _fixed(prior: Prior, otherwise: float) -> Any:
    """A prior that is plain numbers, whose range can be checked at once."""
    return (
        np.asarray(prior)
        if isinstance(prior, int | float | list | tuple | np.ndarray)
        else otherwise
    )


def _check_shape(variable: Any, name: str, expected: tuple[int, ...]) -> None:
    shape = variable.type.shape
    if None in shape:
        shape = tuple(variable.shape.eval(mode="FAST_COMPILE").tolist())
    if shape != expected:
        hint = "dims='pair'" if expected else "no dims, or pass shared_nu=False"
        raise ValueError(f"{name}_prior must have shape {expected}, got {shape}; give it {hint}")
