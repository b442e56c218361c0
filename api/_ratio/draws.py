"""Draws from a loss-ratio fit, as ArviZ data."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lossbayes._ratio.state import FitState, drawn_average, draws_dataset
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
_DRAWS = 4000
_LABELS = {
    "z": ("score", ["spread", "level"]),
    "parameters": ("parameter", ["mu or shape", "tau or scale"]),
}


def direct_draws(
    group: str, x: Floats, families: list[FamilyPosterior], weights: Floats, draws: int, seed: Seed
) -> Any:
    """Independent draws of the "prior" or the "posterior", each with a replicate of the series."""
    rng = np.random.default_rng(seed)
    check_replicates(check_count(draws, "draws"), x.size, _MOST_VALUES)
    replicates, parameters = _parameters(group, families, weights, draws, rng, x.size)
    predictive = draws_dataset({"x": replicates}).rename(x_dim_0="observation")
    return make_idata(
        {
            group: draws_dataset(parameters).assign_coords(family_name=[f.name for f in families]),
            f"{group}_predictive": predictive.assign_coords(observation=np.arange(x.size)),
            "observed_data": _observed(x),
        }
    )


def _parameters(
    group: str,
    families: list[FamilyPosterior],
    weights: Floats,
    draws: int,
    rng: np.random.Generator,
    values: int = 0,
) -> tuple[Floats, dict[str, Any]]:
    """Replicates of so many values, and parameters. One that a draw's family lacks is NaN."""
    chosen = rng.choice(len(families), draws, p=weights)
    parameters: dict[str, Any] = {"family": chosen} if len(families) > 1 else {}
    replicates = np.empty((draws, values))
    for number, family in enumerate(families):
        if count := int((rows := chosen == number).sum()):
            drawn = (family.draw_prior if group == "prior" else family.draw)(count, rng)
            if values:
                replicates[rows] = family.replicate(drawn, values, rng)
            for name, column in drawn.items():
                shape = (draws, *column.shape[1:])
                if name == "family" or np.shape(parameters.get(name, np.empty(shape))) != shape:
                    name = f"{family.name}_{name}"
                parameters.setdefault(name, np.full(shape, np.nan))[rows] = column
    return replicates, parameters


def posterior_data(state: FitState) -> Any:
    """Independent draws of the variables of the fit's PyMC model, as four chains."""
    average, rng = state.average, np.random.default_rng(state.seed or 0)
    families: list[Any] = average.families
    weights = np.exp(average.log_probabilities)
    if any(family.is_simulated for family in families):
        _, parameters = _parameters("posterior", families, weights, _DRAWS, rng)
    else:
        chosen = rng.choice(len(families), _DRAWS, p=weights)
        z = np.array([families[k].propose_scores(rng) for k in chosen])
        each = [family.at_scores(z) for family in families]
        pairs = np.array([list(named.values()) for named in each])[chosen, :, np.arange(_DRAWS)]
        parameters = {"family": chosen} if len(families) > 1 else {}
        parameters["z"] = z
        alike = len({tuple(named) for named in each}) == 1
        parameters |= dict(zip(each[0], pairs.T, strict=True)) if alike else {"parameters": pairs}
    posterior = draws_dataset(parameters, chains=4)
    for name, (dim, labels) in _LABELS.items():
        if name in posterior and not any(family.is_simulated for family in families):
            posterior = posterior.rename({f"{name}_dim_0": dim}).assign_coords({dim: labels})
    posterior = posterior.assign_coords(family_name=[family.name for family in families])
    return make_idata({"posterior": posterior, "observed_data": _observed(state.x)})


def with_draws(state: FitState, posterior: xr.Dataset) -> FitState:
    """The state whose figures come from draws of the fit's PyMC model."""
    from lossbayes.numerics._ratio.tabulated import from_draws

    families: list[Any] = state.average.families
    flat = {str(k): v.to_numpy().reshape(-1, *v.shape[2:]) for k, v in posterior.items()}
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    chosen, drawn = flat.get("family", np.zeros(size, int)), []
    for k in np.unique(chosen).tolist():
        if k not in range(len(families)):
            raise ValueError(f"the draws are from another model: this fit has no 'family' {k}")
        family, own = families[k], {name: values[chosen == k] for name, values in flat.items()}
        names = list(family.draws if family.is_simulated else family.estimate())
        if "parameters" in own and not family.is_simulated:
            own |= dict(zip(names, own["parameters"].T, strict=True))
        if "z" in own and not family.is_simulated:
            for name, values in family.at_scores(own["z"]).items():
                if not np.allclose(values, own[name], 1e-6):
                    raise ValueError(
                        f"the draws are from another model: their {name!r} is not that of this "
                        f"fit's {family.name} family"
                    )
        drawn.append(from_draws(family, {name: own[name] for name in names}))
    shares = np.unique(chosen, return_counts=True)[1] / size
    return replace(state, drawn=drawn_average(list(drawn), shares, state.candidates))


def log_jacobians(state: FitState, posterior: xr.Dataset) -> Floats:
    """Chains x draws: the log of |d parameters / d z|, by central differences."""
    families: list[Any] = state.average.families
    z, found = posterior["z"].to_numpy().reshape(-1, 2), []
    for family in families:
        ends = [
            [[*family.at_scores(z + step).values()] for step in (h, -h)] for h in 1e-5 * np.eye(2)
        ]
        slopes = np.array([np.subtract(above, below) / 2e-5 for above, below in ends])
        found.append(np.linalg.slogdet(slopes.T)[1].reshape(posterior["z"].shape[:2]))
    return np.choose(np.asarray(posterior.get("family", 0)), found)


def _observed(x: Floats) -> xr.Dataset:
    return xr.Dataset({"x": ("observation", x)}, {"observation": np.arange(x.size)})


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
        # Without the names, PyMC 5 adds the observed variables to the model a second time.
        pm.sample_posterior_predictive(
            idata, var_names=["x"], extend_inferencedata=True, random_seed=rng, progressbar=False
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
