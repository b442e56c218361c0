"""Draws of a present value's parameters, counts and outcomes, as ArviZ data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from lossbayes.data._hazards.table import check_horizon
from lossbayes.diagnostics._arviz import ArvizData, groups_of, make_idata
from lossbayes.diagnostics._convergence import check_convergence
from lossbayes.diagnostics._parameters import parameters_of
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._hazards.paths import simulate_each
from lossbayes.numerics._hazards.process import Hazards
from lossbayes.numerics._types import Seed
from lossbayes.risk._compound.layers import Payouts
from lossbayes.risk._compound.paths import sums
from lossbayes.risk._hazards.events import Drawn, hazard_events
from lossbayes.risk._hazards.terms import Terms

if TYPE_CHECKING:
    from lossbayes._sampling import Settings

Group = Literal["posterior", "prior"]
Priors = tuple[Any, Any, Any]
_DRAWS = ("chain", "draw")
# The usual limit for NUTS.
_MOST_RHAT = 1.01


def simulate_present_value(
    idata: ArvizData | Mapping[str, xr.Dataset],
    horizon: float | None,
    *,
    group: Group = "posterior",
    random_seed: Seed = None,
) -> xr.DataArray:
    """Simulate one present value for each draw of a hazard model, such as one that you extended.

    Parameters
    ----------
    idata : ArviZ data
        It must hold ``rate``, ``loss`` and ``discount``, in `group` or in ``constant_data``.
        Several hazards lie along the dimension ``hazard``.
    horizon : float or None
        Count events for so many years, or forever.
    group : {"posterior", "prior"}
        Whose draws to use.
    random_seed : int or numpy.random.Generator, optional
        Makes the result repeatable.

    Returns
    -------
    xarray.DataArray
        ``present_value``, by chain and draw.
    """
    groups = groups_of(idata)
    if "loss_varies" in groups.get("constant_data", ()):
        raise ValueError(
            "the losses of this model vary from event to event, and its draws do not say how; "
            "use the result's own sample(), which takes your priors"
        )
    return _simulate(groups, check_horizon(horizon), group, np.random.default_rng(random_seed))


def _simulate(
    groups: dict[str, xr.Dataset],
    years: float,
    group: Group,
    rng: np.random.Generator,
    terms: Terms | None = None,
) -> xr.DataArray:
    """Where the losses of `terms` vary, a draw of ``loss`` is their mean, and scales them."""
    if check_choice(group, "group", ("posterior", "prior")) not in groups:
        raise ValueError(f"the ArviZ data has no {group} group")
    draws = groups[group]
    rate, loss, discount = (
        _parameter(groups, group, name) for name in ("rate", "loss", "discount")
    )
    if "hazard" in discount.dims:
        raise ValueError("discount must be a single value in each draw")
    least = 0 if math.isinf(years) else -1
    for name, valid, rule in (
        ("rate", rate >= 0, "zero or more"),
        ("loss", loss >= 0, "zero or more"),
        ("discount", discount > least, f"above {least} with this horizon"),
        ("discount", discount < 1, "below 1, where 0.04 is 4 percent"),
    ):
        if not valid.all():
            raise ValueError(
                f"{name} must be {rule}, but {1 - float(valid.mean()):.2%} of its draws are not; "
                "choose a prior that keeps it so"
            )
    frame = xr.DataArray(coords={dim: draws[dim] for dim in _DRAWS}, dims=_DRAWS)
    size = (frame.size, max(part.sizes.get("hazard", 1) for part in (rate, loss)))

    def rows(values: xr.DataArray) -> np.ndarray:
        if set(_DRAWS) & set(values.dims):
            flat = values.broadcast_like(frame).transpose(*_DRAWS, ...).values.reshape(size[0], -1)
            return np.broadcast_to(flat, size)
        return np.broadcast_to(values.values, size)

    rates, losses, force = rows(rate), rows(loss), np.log1p(rows(discount)[:, 0])
    if terms is None or terms.table.sizes is None:
        totals = simulate_each(rates, losses, force, years, rng)
    else:
        means, every = terms.table.losses, np.ones(size[1], bool)
        scalable = (means > 0) & np.isfinite(means)
        scales = np.where(scalable, losses / np.where(scalable, means, 1), 1.0)
        kinds = terms.table.sizes.kinds(means, every)
        hazards = Hazards(terms.rates, means, 0.0, years)
        events = hazard_events(hazards, kinds, size[0], rng, Drawn(rates, scales, force))
        totals = sums(events, Payouts.of(()), size[0])[0]
    return frame.copy(data=totals.reshape(frame.shape)).rename("present_value")


def exact_draws(terms: Terms, group: Group, chains: int, draws: int, seed: Seed) -> Any:
    """Draw from the gamma prior or posterior of the rates, without PyMC."""
    rng, table = np.random.default_rng(seed), terms.table
    hazard = {"hazard": table.names.tolist()}
    parameters = xr.Dataset(coords={"chain": np.arange(chains), "draw": np.arange(draws)})
    fixed = xr.Dataset({"loss": ("hazard", table.losses), "discount": terms.discount}, hazard)
    groups = {"constant_data": fixed}
    if table.sizes:
        fixed["loss_varies"] = ("hazard", table.sizes.varying(table.losses).astype(float))
    gamma = terms.prior if group == "prior" else terms.posterior
    if gamma is None:
        fixed["rate"] = ("hazard", terms.rates)
        mean = np.full((chains, draws), terms.hazards().mean)
    else:
        rates = rng.gamma(gamma[0], 1 / gamma[1], (chains, draws, len(table.losses)))
        parameters = parameters.assign_coords(hazard).assign(rate=((*_DRAWS, "hazard"), rates))
        mean = rates @ table.losses * terms.annuity
        fixed["years"] = ("hazard", table.years)
        groups["observed_data"] = xr.Dataset(
            {"counts": ("hazard", table.given.astype(int))}, hazard
        )
    groups[group] = parameters.assign(expected_present_value=(_DRAWS, mean))
    return _with_predictive(groups, group, terms, rng)


def prior_predictive(terms: Terms, priors: Priors, draws: int, seed: Seed) -> Any:
    """Draw from the priors, through PyMC if the user gave any."""
    if priors[0] is None and terms.prior is not None and not np.all(terms.prior[1] > 0):
        raise ValueError(
            "the prior on the rates is improper, as Jeffreys' is, and cannot be drawn from; give "
            "prior=(shape, rate) to present_value, or rate_prior here"
        )
    if all(prior is None for prior in priors):
        return exact_draws(terms, "prior", 1, draws, seed)
    import pymc as pm

    from lossbayes.models._compat import quiet_sampling

    rng = np.random.default_rng(seed)
    with _model(terms, priors), quiet_sampling():
        idata = pm.sample_prior_predictive(draws, random_seed=rng)
    return _with_predictive(groups_of(idata), "prior", terms, rng)


def sample_model(
    terms: Terms, priors: Priors, settings: Settings, seed: Seed
) -> tuple[Any, list[str]]:
    """Run MCMC, add a present value to each draw, and list any warnings."""
    from lossbayes._sampling import interruption_warnings, sample

    rng, model = np.random.default_rng(seed), _model(terms, priors)
    if not model.free_RVs:
        raise ValueError("nothing is uncertain in this model; give a distribution as a prior")
    idata, _ = sample(model, settings, rng)
    sampled = parameters_of(idata, [variable.name for variable in model.free_RVs])
    warnings = interruption_warnings(idata) + check_convergence(sampled, _MOST_RHAT)
    return _with_predictive(groups_of(idata), "posterior", terms, rng), warnings


def _model(terms: Terms, priors: Priors) -> Any:
    from lossbayes.models._hazards.model import build_model

    return build_model(terms.table, terms.discount, terms.horizon, terms.prior, *priors)


def _parameter(groups: dict[str, xr.Dataset], group: str, name: str) -> xr.DataArray:
    for source in (group, "constant_data"):
        if name in groups.get(source, ()):
            values = groups[source][name]
            others = [dim for dim in values.dims if dim not in (*_DRAWS, "hazard")]
            if any(values.sizes[dim] > 1 for dim in others):
                raise ValueError(f"{name} may vary only by chain, draw and hazard, not {others[0]}")
            return values.squeeze(others, drop=True)
    raise ValueError(f"the ArviZ data has no {name} in {group} or constant_data")


def _with_predictive(
    groups: dict[str, xr.Dataset], group: Group, terms: Terms, rng: np.random.Generator
) -> Any:
    totals = _simulate(groups, terms.horizon, group, rng, terms)
    predictive = totals.to_dataset()
    if terms.table.kind == "counts":
        expected = _parameter(groups, group, "rate") * groups["constant_data"]["years"]
        expected = expected.transpose(*_DRAWS, "hazard")
        predictive["counts"] = expected.copy(data=rng.poisson(expected.values))
    return make_idata({**groups, f"{group}_predictive": predictive})
