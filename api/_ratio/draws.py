"""Draws from a loss-ratio fit, as ArviZ data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lossbayes._ratio.state import draws_dataset
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.diagnostics._convergence import convergence_warnings
from lossbayes.numerics._checks import check_count, check_replicates
from lossbayes.numerics._ratio.posterior import FamilyPosterior
from lossbayes.numerics._types import Floats, Seed
from lossbayes.numerics._warnings import ignoring

if TYPE_CHECKING:
    import pymc as pm

    from lossbayes._sampling import Settings

# Beyond this many replicated values, an array would take gigabytes.

_MOST_VALUES = 2 * 10**8


def direct_draws(
    group: str, x: Floats, families: list[FamilyPosterior], weights: Floats, draws: int, seed: Seed
) -> Any:
    """Independent draws of the "prior" or the "posterior", each with a replicate of the series."""
    rng = np.random.default_rng(seed)
    check_replicates(check_count(draws, "draws"), x.size, _MOST_VALUES)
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


def sample_model(model: pm.Model, n: int, settings: Settings, seed: Seed) -> tuple[Any, list[str]]:
    """Run MCMC, add replicates and the pointwise log-likelihood, and list any warnings."""
    import pymc as pm

    from lossbayes._sampling import interruption_warnings, sample
    from lossbayes.models._compat import quiet_sampling
    from lossbayes.samplers._ratio.step import LossRatioStep

    check_replicates(settings.draws * settings.chains, n, _MOST_VALUES)
    rng = np.random.default_rng(seed)
    exact = "z" in model.named_vars and hasattr(model["z"].tag, "average")
    # A family's potentials are priors, and so have no part in a prediction.
    with model, quiet_sampling(), ignoring("The effect of Potentials"):
        idata, _ = sample(model, settings, rng, steps=[LossRatioStep()] if exact else [])
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, random_seed=rng, progressbar=False
        )
        pm.compute_log_likelihood(idata, progressbar=False)
    groups = groups_of(idata)
    if exact:
        statistics = groups["sample_stats"]
        groups["sample_stats"] = statistics.assign(accepted=statistics["accepted"].astype(bool))
    if "family_name" in model.coords:
        names = list(model.coords["family_name"])
        groups["posterior"] = groups["posterior"].assign_coords(family_name=names)
    idata = make_idata(groups)
    return idata, interruption_warnings(idata) + ([] if exact else convergence_warnings(idata))
