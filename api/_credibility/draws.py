"""Replicates of a panel, as ArviZ data."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from lossbayes._credibility.posterior import Posterior
from lossbayes.data._credibility import Panel
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.numerics._types import Floats, Seed

_CELLS = ("series", "period")


def _with_replicates(group: str, parameters: xr.Dataset, x: Floats, panel: Panel) -> Any:
    coords = {"series": panel.labels, "period": panel.periods}
    draws = {"chain": [0], "draw": np.arange(len(x))}
    return make_idata(
        {
            group: parameters,
            f"{group}_predictive": xr.Dataset({"x": ((*draws, *_CELLS), x[None])}, draws | coords),
            "observed_data": xr.Dataset({"x": (_CELLS, panel.ratios)}, coords),
        }
    )


def posterior_replicates(posterior: Posterior, draws: int, seed: Seed) -> Any:
    rng, forecast = np.random.default_rng(seed), posterior.forecast
    rows = rng.choice(forecast.size, draws, replace=draws > forecast.size)
    chosen = {
        name: (array.dims, array.to_numpy().reshape(-1, *array.shape[2:])[rows][None])
        for name, array in posterior.draws.items()
    }
    coords = {**posterior.draws.coords, "chain": [0], "draw": np.arange(draws)}
    x = forecast.replicate(rows, rng)
    return _with_replicates("posterior", xr.Dataset(chosen, coords), x, posterior.panel)


def prior_replicates(posterior: Posterior, draws: int, seed: Seed) -> Any:
    import pymc as pm

    from lossbayes.models._compat import quiet_sampling

    panel, names = posterior.panel, [*map(str, posterior.draws), "y"]
    # Compiling would take far longer than the draws do.
    with quiet_sampling():
        found = pm.sample_prior_predictive(
            draws,
            model=posterior.model,
            compile_kwargs={"mode": "FAST_COMPILE"},
            var_names=names,
            random_seed=np.random.default_rng(seed),
        )
    groups, x = groups_of(found), np.full((draws, *panel.ratios.shape), np.nan)
    x[:, panel.seen] = posterior.transform.backward(groups["prior_predictive"]["y"].to_numpy()[0])
    return _with_replicates("prior", groups["prior"], x, panel)
