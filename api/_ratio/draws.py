"""Draws from a loss-ratio fit, as ArviZ data."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import xarray as xr

from lossbayes._ratio.state import draws_dataset
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.diagnostics._convergence import convergence_warnings
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._ratio.posterior import FamilyPosterior
from lossbayes.numerics._types import Floats, Seed

# Beyond this many replicated values, an array would take gigabytes.
_MOST_VALUES = 2 * 10**8


def _check_size(draws: int, n: int) -> None:
    if draws * n > _MOST_VALUES:
        raise ValueError(
            f"{draws:,} replicates of {n:,} values are too many to hold; "
            f"ask for at most {_MOST_VALUES // n:,} draws in all"
        )


def direct_draws(
    group: str, x: Floats, families: list[FamilyPosterior], weights: Floats, draws: int, seed: Seed
) -> Any:
    """Independent draws of the "prior" or the "posterior", each with a replicate of the series."""
    rng = np.random.default_rng(seed)
    _check_size(check_count(draws, "draws"), x.size)
    chosen = rng.choice(len(families), draws, p=weights)
    parameters: dict[str, Any] = {"family": chosen} if len(families) > 1 else {}
    replicates = np.empty((draws, x.size))
    for number, family in enumerate(families):
        if count := int((rows := chosen == number).sum()):
            drawn = (family.draw_prior if group == "prior" else family.draw)(count, rng)
            replicates[rows] = family.replicate(drawn, x.size, rng)
            for name, values in drawn.items():
                shape = (draws, *values.shape[1:])
                if name == "family" or np.shape(parameters.get(name, np.empty(shape))) != shape:
                    name = f"{family.name}_{name}"
                parameters.setdefault(name, np.full(shape, np.nan))[rows] = values
    observation = {"observation": np.arange(x.size)}
    predictive = draws_dataset({"x": replicates}).rename(x_dim_0="observation")
    return make_idata(
        {
            group: draws_dataset(parameters).assign_coords(family_name=[f.name for f in families]),
            f"{group}_predictive": predictive.assign_coords(observation),
            "observed_data": xr.Dataset({"x": ("observation", x)}, observation),
        }
    )


def sample_model(model: Any, n: int, **options: Any) -> tuple[Any, list[str]]:
    """Run MCMC, add replicates and the pointwise log-likelihood, and list any doubts."""
    import pymc as pm

    from lossbayes.models._compat import quiet_sampling
    from lossbayes.samplers._ratio.step import LossRatioStep

    for name, least in ("draws", 1), ("tune", 0), ("chains", 1):
        check_count(options[name], name, least)
    _check_size(options["draws"] * options["chains"], n)
    rng = np.random.default_rng(options.pop("random_seed"))
    exact = "z" in model.named_vars and hasattr(model["z"].tag, "average")
    with model, quiet_sampling(), warnings.catch_warnings():
        # A family's potentials are priors, and so have no part in a prediction.
        warnings.filterwarnings("ignore", "The effect of Potentials")
        method = {"step": LossRatioStep()} if exact else {"target_accept": 0.9}
        idata = pm.sample(**options, **method, random_seed=rng, compute_convergence_checks=False)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, random_seed=rng, progressbar=False
        )
        pm.compute_log_likelihood(idata, progressbar=False)
    groups = groups_of(idata)
    if "family_name" in model.coords:
        names = list(model.coords["family_name"])
        groups["posterior"] = groups["posterior"].assign_coords(family_name=names)
    idata = make_idata(groups)
    return idata, [] if exact else convergence_warnings(idata)
