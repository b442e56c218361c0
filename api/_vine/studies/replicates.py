"""Replicates of the table of losses, for prior and posterior predictive checks."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from lossbayes._vine.posterior import VinePosterior
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.models._margins.binned import LIKELIHOODS
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._types import Seed
from lossbayes.numerics._vine.dvine import in_range
from lossbayes.numerics._warnings import ignoring
from lossbayes.risk._vine.predictive import Predictive, VineDraws

_MOST_ROUNDS = 50
_MOST_VALUES = 250_000_000


def posterior_predictive(posterior: VinePosterior, draws: int, seed: Seed) -> Any:
    dataset = posterior.dataset.drop_vars(["latent", "latent_score"], errors="ignore")
    each = min(-(-_check_draws(posterior, draws) // dataset.sizes["chain"]), dataset.sizes["draw"])
    chosen = dataset.isel(draw=np.linspace(0, dataset.sizes["draw"] - 1, each).astype(int))
    return _with_replicates("posterior", chosen, posterior, np.random.default_rng(seed))


def prior_predictive(model: Any, posterior: VinePosterior, draws: int, seed: Seed) -> Any:
    import pymc as pm

    from lossbayes.models._compat import quiet_sampling

    if any(term.name not in LIKELIHOODS for term in model.potentials):
        raise ValueError("a prior with a pm.Potential in it cannot be drawn from")
    rng = np.random.default_rng(seed)
    names = [
        rv.name for rv in model.unobserved_RVs if rv.name not in ("latent_score", "bin_weight")
    ]
    _check_draws(posterior, draws)
    # The model cuts a prior to the range of rho and nu, so draws outside it are made again.
    kept, count = [], 0
    for _ in range(_MOST_ROUNDS):
        with quiet_sampling(), ignoring("The effect of Potentials"):
            idata = pm.sample_prior_predictive(
                draws, model, names, rng, compile_kwargs={"mode": "FAST_COMPILE"}
            )
        prior = groups_of(idata)["prior"]
        kept.append(
            prior.isel(draw=in_range(prior["rho"], prior["nu"]).all(["chain", "pair"]).values)
        )
        count += kept[-1].sizes["draw"]
        if count >= draws:
            prior = (
                xr.concat(kept, "draw").isel(draw=slice(draws)).assign_coords(draw=np.arange(draws))
            )
            return _with_replicates("prior", prior, posterior, rng)
    raise ValueError("the priors seldom keep rho within (-1, 1) and nu above 0; truncate them")


def _check_draws(posterior: VinePosterior, draws: int) -> int:
    most = _MOST_VALUES // posterior.record.table.losses.size
    if check_count(draws, "draws") > most:
        raise ValueError(
            f"each draw is a whole table, so draws is limited to {most:,} here, got {draws:,}"
        )
    return draws


def _with_replicates(
    group: str, dataset: xr.Dataset, posterior: VinePosterior, rng: np.random.Generator
) -> Any:
    table = posterior.record.table
    draws = VineDraws.from_dataset(dataset, posterior.fixed_flags, posterior.record.candidates[0])
    predictive = Predictive(draws, posterior.record.margins.distributions(dataset))
    losses = predictive.simulate(np.full(len(draws), len(table.losses)), rng).values
    coords = {"row": np.arange(len(table.losses)), "cell": table.names}
    observed = xr.DataArray(table.losses, coords)
    shape = (dataset.sizes["chain"], dataset.sizes["draw"], *table.losses.shape)
    replicates = xr.DataArray(
        losses.reshape(shape), {"chain": dataset["chain"], "draw": dataset["draw"], **coords}
    )

    def with_total(loss: xr.DataArray) -> xr.Dataset:
        return xr.Dataset({"loss": loss, "total": loss.sum("cell", skipna=False)})

    return make_idata(
        {
            group: dataset,
            f"{group}_predictive": with_total(replicates),
            "observed_data": with_total(observed),
        }
    )
