"""Draws from an events fit as ArviZ data, and ArviZ data as a fit's draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lossbayes.diagnostics._arviz import groups_of, make_idata, replicates_idata
from lossbayes.numerics._checks import check_replicates
from lossbayes.numerics._events.chains import Families
from lossbayes.numerics._events.design import KINDS, Design
from lossbayes.numerics._events.priors import Variable
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import ignoring
from lossbayes.risk._compound.paths import totals
from lossbayes.risk._events import past
from lossbayes.risk._events.fitted import Drawn, Fitted, points_for
from lossbayes.risk._events.outlook import Values, rows_of, weighted_points
from lossbayes.risk._events.predictive import Predictive

if TYPE_CHECKING:
    import pymc as pm

    from lossbayes._sampling import Settings

_DRAWS = ("chain", "draw")
# Beyond this many replicated losses, an array would take gigabytes.
_MOST_VALUES = 10**8
_MOST_RHAT = 1.02
_MOST_POINTS = 2048


def dataset(design: Design, values: Values, chains: int) -> xr.Dataset:
    """The variables that the figures are made from."""
    shape = (chains, len(values["rate"]) // chains)
    found = {
        name: ((*_DRAWS, *dims), values[name].reshape(*shape, *values[name].shape[1:]))
        for name, dims in design.variables.items()
    }
    used = {"family_name", *(dim for dims in design.variables.values() for dim in dims)}
    coords = {dim: labels for dim, labels in design.coords.items() if dim in used}
    return xr.Dataset(found, dict(zip(_DRAWS, map(np.arange, shape), strict=True)) | coords)


def values_of(design: Design, draws: xr.Dataset) -> dict[str, Any]:
    found = {}
    for name, dims in design.variables.items():
        values = draws[name]
        # A user's function may give one value for all the cells.
        values = values.expand_dims(
            {d: len(design.coords[d]) for d in dims if d not in values.dims}
        )
        found[name] = values.transpose(*_DRAWS, *dims).to_numpy()
        found[name] = found[name].reshape(-1, *found[name].shape[2:])
    return found


def drawn_from(
    design: Design, posterior: xr.Dataset, families: Families, rng: np.random.Generator
) -> Drawn:
    values = values_of(design, posterior)
    points = weighted_points(design, values, points_for(design, _MOST_POINTS), rng)
    return Drawn(design, values, posterior.sizes["chain"], points, families)


def whole_posterior(design: Design, values: Values, chains: int) -> xr.Dataset:
    """With the model's other variables, each of which follows from those of the figures."""
    draws = dataset(design, values, chains)
    found, priors = {}, {**design.cell_priors, **design.common_priors}
    for name, prior in priors.items():
        if name in design.pooled:
            centre, spread = design.pool(name, values)
            found[f"{name}_offset"] = (Variable(prior).coordinate(values[name]) - centre) / spread
        if prior.kind == "Beta" and prior.upper != 1 and name not in design.own:
            found[f"{name}_share"] = values[name] / prior.upper
    if design.trend:
        found["next_rate"] = values["rate"] * np.exp(design.path("rate", values)[:, -1])
        for drift in (f"{kind}_drift" for kind in KINDS if design.cells > 1):
            slopes = values[f"cell_{drift}"] - values[drift][:, None]
            found[f"{drift}_offset"] = slopes / values[f"{drift}_spread"][:, None]
    lead = draws["rate"].shape[:2]
    return draws.assign(
        {
            n: ((*_DRAWS, "cell")[: x.ndim + 1], x.reshape(*lead, *x.shape[1:]))
            for n, x in found.items()
        }
    )


def posterior_data(fitted: Fitted, groups: Mapping[str, xr.Dataset] | None) -> Any:
    """`groups` are those of a sampler that ran on the PyMC model, if one did."""
    design = fitted.design
    found = groups or {"posterior": whole_posterior(design, fitted.values, fitted.chains)}
    return make_idata({**found, **_observed(design)})


def posterior_predictive(predictive: Predictive, idata: Any, size: int, seed: Seed) -> Any:
    rng, posterior = np.random.default_rng(seed), groups_of(idata)["posterior"]
    held = posterior.sizes["chain"] * posterior.sizes["draw"]
    places = np.divmod(rng.choice(held, size, replace=size > held), posterior.sizes["draw"])
    chosen = posterior.drop_vars(_DRAWS).isel(
        {dim: xr.DataArray(at[None], dims=_DRAWS) for dim, at in zip(_DRAWS, places, strict=True)}
    )
    groups = {"posterior": chosen.assign_coords(chain=[0], draw=np.arange(size))}
    return _with_predictive(groups, "posterior", predictive, rng)


def prior_predictive(predictive: Predictive, model: pm.Model, size: int, seed: Seed) -> Any:
    import pymc as pm

    from lossbayes.models._compat import quiet_sampling

    rng = np.random.default_rng(seed)
    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    with model, quiet_sampling(), ignoring("The effect of Potentials"):
        idata = pm.sample_prior_predictive(size, var_names=names, random_seed=rng)
    return _with_predictive({"prior": groups_of(idata)["prior"]}, "prior", predictive, rng)


def run_mcmc(
    model: pm.Model, settings: Settings, rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """The groups that PyMC's samplers give, and any warnings."""
    from lossbayes._sampling import interruption_warnings, sample
    from lossbayes.models._compat import quiet_sampling

    with model, quiet_sampling():
        idata, _ = sample(model, settings, rng)
    groups, names = groups_of(idata), [variable.name for variable in model.free_RVs]
    return groups, interruption_warnings(idata) + mixing_warnings(groups, names)


def mixing_warnings(groups: Mapping[str, xr.Dataset], names: Sequence[str]) -> list[str]:
    """Of those among the variables that are continuous and do vary."""
    from lossbayes.diagnostics._convergence import check_convergence
    from lossbayes.diagnostics._parameters import parameters_of

    draws = groups["posterior"]
    names = [n for n in names if draws[n].dtype.kind == "f" and draws[n].std(_DRAWS).all()]
    return check_convergence(parameters_of(make_idata(groups), names), _MOST_RHAT)


def sample_model(
    predictive: Predictive, model: pm.Model, settings: Settings, seed: Seed
) -> tuple[Any, list[str]]:
    """Run MCMC, add replicates and the pointwise log-likelihood, and list any warnings."""
    from lossbayes._core.draws import log_densities

    check_replicates(settings.draws * settings.chains, len(predictive.design.sizes), _MOST_VALUES)
    rng = np.random.default_rng(seed)
    groups, warnings = run_mcmc(model, settings, rng)
    groups["log_likelihood"] = log_densities(model, groups, model.observed_RVs)
    return _with_predictive(groups, "posterior", predictive, rng), warnings


def by_observation(design: Design, terms: xr.Dataset) -> xr.Dataset:
    """One variable for the log-likelihood of all the losses and counts, as ``az.loo`` needs."""
    counts = terms["counts"].transpose(*_DRAWS, "year", "cell").to_numpy()
    values = np.concatenate(
        [terms["loss"].to_numpy(), counts.reshape(*counts.shape[:2], -1)], axis=2
    )
    labels = [f"loss {event}" for event in design.coords["event"]]
    labels += [f"counts {year}, {name}" for year in design.year_labels for name in design.names]
    coords = {"observation": labels, **{dim: terms[dim] for dim in _DRAWS}}
    return xr.Dataset({"log": ((*_DRAWS, "observation"), values)}, coords)


def _log_dataset(design: Design, counts: Any, losses: Any, lead: tuple[str, ...]) -> xr.Dataset:
    return xr.Dataset(
        {"counts": ((*lead, "year", "cell"), counts), "loss": ((*lead, "event"), losses)},
        {dim: design.coords[dim] for dim in ("year", "cell", "event")},
    )


def _observed(design: Design) -> dict[str, xr.Dataset]:
    return {"observed_data": _log_dataset(design, design.counts, design.sizes, ())}


def _with_predictive(
    groups: dict[str, xr.Dataset], group: str, predictive: Predictive, rng: np.random.Generator
) -> Any:
    design, parameters = predictive.design, groups[group]
    lead = tuple(parameters.sizes[dim] for dim in _DRAWS)
    check_replicates(size := lead[0] * lead[1], len(design.sizes), _MOST_VALUES)
    values = values_of(design, parameters)
    counts = past.replicate_counts(design, values, rng)
    # A few draws at a time, since each loss needs a copy of its draw's parameters.
    parts = np.array_split(np.arange(size), 1 + size * len(design.sizes) // 2**20)
    losses = np.vstack(
        [past.replicate_losses(design, rows_of(values, p), rng) for p in parts if len(p)]
    )
    found = _log_dataset(
        design, counts.reshape(*lead, *counts.shape[1:]), losses.reshape(*lead, -1), _DRAWS
    )
    outcomes = totals(predictive.events_under(values, rng), predictive.payouts, size)
    found["total"] = (_DRAWS, outcomes.reshape(lead))
    found = found.assign_coords({dim: parameters[dim] for dim in _DRAWS})
    name = f"{group}_predictive"
    return replicates_idata({**groups, name: found, **_observed(design)}, name)
