"""Draws from an events fit, as ArviZ data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lossbayes.data._events.log import EventLog
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.numerics._checks import check_replicates
from lossbayes.numerics._events.families import FAMILIES, FAMILY_NAMES
from lossbayes.numerics._events.posterior import Draws
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import ignoring
from lossbayes.risk._compound.paths import totals
from lossbayes.risk._events.law import draw_events, draw_rates, draw_sizes, survival
from lossbayes.risk._events.predictive import Predictive

if TYPE_CHECKING:
    import pymc as pm

    from lossbayes._sampling import Settings

_DRAWS = ("chain", "draw")
# Beyond this many replicated losses, an array would take gigabytes.
_MOST_VALUES = 10**8
_MOST_RHAT = 1.02


def parameters_of_draws(log: EventLog, cells: Sequence[Draws], chains: int) -> xr.Dataset:
    """The variables of the PyMC model. One that a draw's model lacks is NaN."""
    draws = Draws(*(np.transpose(column) for column in zip(*cells, strict=True)))
    varies = draws.dispersion > 0
    columns = {
        "rate": draws.rate,
        "overdispersed": varies.astype(int),
        "dispersion": np.where(varies, draws.dispersion, np.nan),
        "family": draws.family,
        "scale": draws.scale,
    }
    for k, family in enumerate(FAMILIES):
        columns[family.shape_name] = np.where(draws.family == k, draws.shape, np.nan)
    shape = (chains, len(draws.rate) // chains, len(cells))
    coords = dict(zip(_DRAWS, map(np.arange, shape), strict=False))
    return xr.Dataset(
        {name: ((*_DRAWS, "cell"), values.reshape(shape)) for name, values in columns.items()},
        coords | {"cell": log.names, "family_name": list(FAMILY_NAMES)},
    )


def posterior_data(predictive: Predictive) -> Any:
    log, cells = predictive.log, [posterior.draws for posterior in predictive.posteriors]
    return make_idata({"posterior": parameters_of_draws(log, cells, 4), **_observed(log)})


def posterior_predictive(predictive: Predictive, size: int, seed: Seed) -> Any:
    rng, cells = np.random.default_rng(seed), []
    for posterior in predictive.posteriors:
        held = len(posterior.draws.rate)
        cells.append(posterior.draws.take(rng.choice(held, size, replace=size > held)))
    groups = {"posterior": parameters_of_draws(predictive.log, cells, 1)}
    return _with_predictive(groups, "posterior", predictive, rng)


def prior_predictive(predictive: Predictive, model: pm.Model, size: int, seed: Seed) -> Any:
    import pymc as pm

    from lossbayes.models._compat import quiet_sampling

    rng = np.random.default_rng(seed)
    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    with model, quiet_sampling(), ignoring("The effect of Potentials"):
        idata = pm.sample_prior_predictive(size, var_names=names, random_seed=rng)
    return _with_predictive({"prior": groups_of(idata)["prior"]}, "prior", predictive, rng)


def sample_model(
    predictive: Predictive, model: pm.Model, settings: Settings, seed: Seed
) -> tuple[Any, list[str]]:
    """Run MCMC, add replicates and the pointwise log-likelihood, and list any warnings."""
    import pymc as pm

    from lossbayes._sampling import interruption_warnings, sample
    from lossbayes.diagnostics._convergence import check_convergence
    from lossbayes.diagnostics._parameters import parameters_of
    from lossbayes.models._compat import quiet_sampling

    check_replicates(settings.draws * settings.chains, len(predictive.log.amounts), _MOST_VALUES)
    rng = np.random.default_rng(seed)
    with model, quiet_sampling():
        idata, _ = sample(model, settings, rng)
        pm.compute_log_likelihood(idata, progressbar=False)
    continuous = [variable.name for variable in model.continuous_value_vars]
    names = [v.name for v in model.free_RVs if model.rvs_to_values[v].name in continuous]
    warnings = interruption_warnings(idata)
    warnings += check_convergence(parameters_of(idata, names), _MOST_RHAT)
    return _with_predictive(groups_of(idata), "posterior", predictive, rng), warnings


def _log_dataset(log: EventLog, counts: Any, losses: Any, lead: tuple[str, ...]) -> xr.Dataset:
    return xr.Dataset(
        {"counts": ((*lead, "year", "cell"), counts), "loss": ((*lead, "event"), losses)},
        {"year": log.year_labels, "cell": log.names, "event": np.arange(len(log.amounts))},
    )


def _observed(log: EventLog) -> dict[str, xr.Dataset]:
    counts = np.transpose([cell.counts for cell in log.cells])
    return {"observed_data": _log_dataset(log, counts, log.amounts * log.factors[log.years], ())}


def _cell_draws(parameters: xr.Dataset, k: int) -> Draws:
    def column(name: str) -> Any:
        values = parameters[name].broadcast_like(parameters["family"])
        return values.transpose(*_DRAWS, "cell").values[..., k].ravel()

    family = column("family")
    shape = np.choose(family, [column(each.shape_name) for each in FAMILIES])
    dispersion = np.where(column("overdispersed"), column("dispersion"), 0.0)
    ones = np.ones(len(family))
    return Draws(family, column("scale"), shape, column("rate"), dispersion, ones, 0 * family)


def _with_predictive(
    groups: dict[str, xr.Dataset], group: str, predictive: Predictive, rng: np.random.Generator
) -> Any:
    log, parameters = predictive.log, groups[group]
    lead = tuple(parameters.sizes[dim] for dim in _DRAWS)
    rows = np.arange(size := lead[0] * lead[1])
    check_replicates(size, len(log.amounts), _MOST_VALUES)
    cells = [_cell_draws(parameters, k) for k in range(len(log.names))]
    counts = np.empty((size, len(log.exposures), len(cells)), int)
    losses = np.empty((size, len(log.amounts)))
    for k, (cell, draws) in enumerate(zip(log.cells, cells, strict=True)):
        reported = survival(cell, draws, cell.thresholds)
        rates = draw_rates(draws, rows[:, None], cell.exposures, rng)
        counts[..., k] = rng.poisson(rates * cell.exposures * reported)
        logs = np.log(reported.clip(1e-300))[:, cell.years]
        logs -= rng.standard_exponential(logs.shape)
        sizes = draw_sizes(cell.threshold, draws, rows.repeat(len(cell.years)), logs.ravel())
        caps = log.caps[k] * log.factors[cell.years]
        losses[:, log.codes == k] = np.minimum(sizes.reshape(size, -1), caps)
    events = draw_events(log.cells, [(draws, rows) for draws in cells], predictive.timing, rng)
    found = _log_dataset(
        log, counts.reshape(*lead, *counts.shape[1:]), losses.reshape(*lead, -1), _DRAWS
    )
    found["total"] = (_DRAWS, totals(events, predictive.payouts, size).reshape(lead))
    found = found.assign_coords({dim: parameters[dim] for dim in _DRAWS})
    return make_idata({**groups, f"{group}_predictive": found, **_observed(log)})
