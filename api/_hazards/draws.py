"""Draws of a present value's parameters, counts and outcomes, as ArviZ data."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from lossbayes.data._hazards.table import check_horizon
from lossbayes.data._wording import listing
from lossbayes.diagnostics._arviz import ArvizData, groups_of, make_idata, replicates_idata
from lossbayes.diagnostics._convergence import check_convergence
from lossbayes.diagnostics._parameters import parameters_of
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._hazards.paths import simulate_each
from lossbayes.numerics._hazards.process import Hazards
from lossbayes.numerics._types import Floats, Seed
from lossbayes.risk._compound.layers import Payouts
from lossbayes.risk._compound.paths import totals
from lossbayes.risk._hazards.events import Drawn, hazard_events
from lossbayes.risk._hazards.terms import Terms, unit_losses

if TYPE_CHECKING:
    from lossbayes._sampling import Settings

Group = Literal["posterior", "prior"]
_DRAWS = ("chain", "draw")
# The usual limit for NUTS.
_MOST_RHAT = 1.01
# A long table's `idata` has fewer draws, so that it holds no more rates than this.
_MOST_RATES = 20_000_000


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
            "pass them to the result's with_posterior"
        )
    return _simulate(groups, check_horizon(horizon), group, np.random.default_rng(random_seed))


def _parameters(
    groups: Mapping[str, xr.Dataset], years: float, group: Group
) -> tuple[Floats, Floats, Floats]:
    """The rates and the losses (draws x hazards), and each draw's force of discount."""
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

    return rows(rate), rows(loss), np.log1p(rows(discount)[:, 0])


def drawn_parameters(
    groups: Mapping[str, xr.Dataset], terms: Terms, group: Group = "posterior"
) -> Drawn:
    """Where a hazard's losses vary, a draw of ``loss`` is their mean, and scales them."""
    fixed = _fixed(terms).assign(groups.get("constant_data", {}))
    draws, names = groups[group], terms.table.names.tolist()
    if not {"rate", "loss", "discount"} & {*draws}:
        raise ValueError("the draws have no variable 'rate', 'loss' or 'discount'")
    if "hazard" in draws.dims and list(map(str, draws["hazard"].values)) != list(map(str, names)):
        raise ValueError(
            f"the draws are from another model: their 'hazard' is not {listing(names)}"
        )
    rates, losses, force = _parameters({group: draws, "constant_data": fixed}, terms.horizon, group)
    shape, unit = (len(force), len(names)), unit_losses(terms.table)
    scales = np.where(np.isfinite(unit), losses / np.where(np.isfinite(unit), unit, 1), 1.0)
    return Drawn(np.broadcast_to(rates, shape), scales, force, np.arange(len(force)))


def _simulate(
    groups: Mapping[str, xr.Dataset],
    years: float,
    group: Group,
    rng: np.random.Generator,
    terms: Terms | None = None,
) -> xr.DataArray:
    if terms is None or terms.table.sizes is None:
        values = simulate_each(*_parameters(groups, years, group), years, rng)
    else:
        drawn, unit = drawn_parameters(groups, terms, group), unit_losses(terms.table)
        kinds = terms.table.sizes.kinds(unit, np.ones(len(unit), bool))
        hazards, size = Hazards(terms.rates, unit, 0.0, years), len(drawn.rows)
        values = totals(hazard_events(hazards, kinds, size, rng, drawn), Payouts.of(()), size)
    coords = {dim: groups[group][dim] for dim in _DRAWS}
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(values.reshape(shape), coords, _DRAWS, "present_value")


def _fixed(terms: Terms) -> xr.Dataset:
    """The model's data, where no prior takes their place."""
    table = terms.table
    columns: dict[str, Any] = {"loss": table.losses}
    columns |= {"rate": table.rates} if terms.prior is None else {"years": table.years}
    if table.sizes:
        columns["loss_varies"] = table.sizes.varying(table.losses).astype(float)
    fixed = {name: ("hazard", column) for name, column in columns.items()}
    return xr.Dataset(fixed | {"discount": terms.discount}, {"hazard": table.names.tolist()})


def posterior_data(terms: Terms, own: Mapping[str, xr.Dataset]) -> Any:
    draws = int(np.clip(_MOST_RATES // (4 * len(terms.rates)), 25, 1000))
    return make_idata(own or _exact(terms, "posterior", 4, draws, np.random.default_rng(0)))


def exact_draws(terms: Terms, group: Group, chains: int, draws: int, seed: Seed) -> Any:
    """Draw from the gamma prior or posterior of the rates, without PyMC."""
    rng = np.random.default_rng(seed)
    return _with_predictive(_exact(terms, group, chains, draws, rng), group, terms, rng)


def _exact(
    terms: Terms, group: Group, chains: int, draws: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    table, groups = terms.table, {"constant_data": _fixed(terms)}
    hazard = {"hazard": table.names.tolist()}
    parameters = xr.Dataset(coords={"chain": np.arange(chains), "draw": np.arange(draws)})
    gamma = terms.prior if group == "prior" else terms.posterior
    if gamma is None:
        mean = np.full((chains, draws), terms.hazards().mean)
    else:
        rates = rng.gamma(gamma[0], 1 / gamma[1], (chains, draws, len(table.losses)))
        parameters = parameters.assign_coords(hazard).assign(rate=((*_DRAWS, "hazard"), rates))
        mean = rates @ table.losses * terms.annuity
        groups["observed_data"] = xr.Dataset(
            {"counts": ("hazard", table.given.astype(int))}, hazard
        )
    groups[group] = parameters.assign(expected_present_value=(_DRAWS, mean))
    return groups


def replicates(terms: Terms, own: Mapping[str, xr.Dataset], draws: int, seed: Seed) -> Any:
    """Some of the draws that a result holds, each with its counts and its present value."""
    rng, posterior = np.random.default_rng(seed), own["posterior"]
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    chain, draw = np.divmod(rng.choice(size, draws, replace=draws > size), posterior.sizes["draw"])
    places = {"chain": xr.Variable("draw", chain), "draw": xr.Variable("draw", draw)}
    chosen = posterior.drop_vars(_DRAWS).isel(places).expand_dims(chain=[0])
    groups = {name: group for name, group in own.items() if name != "sample_stats"}
    groups["posterior"] = chosen.assign_coords(draw=np.arange(draws))
    groups["constant_data"] = _fixed(terms).assign(own.get("constant_data", {}))
    return _with_predictive(groups, "posterior", terms, rng)


def prior_predictive(terms: Terms, model: Any, own: Collection[str], draws: int, seed: Seed) -> Any:
    """Draw from the priors, through the PyMC model if the user gave any of their `own`."""
    if "rate" not in own and terms.prior is not None and not np.all(terms.prior[1] > 0):
        raise ValueError(
            "the prior on the rates is improper, as Jeffreys' is, and cannot be drawn from; give "
            "prior=(shape, rate) to present_value, or rate_prior here"
        )
    if model is None:
        return exact_draws(terms, "prior", 1, draws, seed)
    import pymc as pm

    from lossbayes.models._compat import quiet_sampling

    rng = np.random.default_rng(seed)
    with model, quiet_sampling():
        idata = pm.sample_prior_predictive(draws, random_seed=rng)
    return _with_predictive(groups_of(idata), "prior", terms, rng)


def sample_model(terms: Terms, model: Any, settings: Settings, seed: Seed) -> tuple[Any, list[str]]:
    """Run MCMC, add a present value to each draw, and list any warnings."""
    rng = np.random.default_rng(seed)
    groups = sampled_groups(model, rng, settings)
    return _with_predictive(groups, "posterior", terms, rng), sampling_warnings(groups)


def sampled_groups(
    model: Any, seed: Seed, settings: Settings | None = None
) -> dict[str, xr.Dataset]:
    from lossbayes._sampling import Settings, sample

    if not model.free_RVs:
        raise ValueError("nothing is uncertain in this model; give a distribution as a prior")
    settings = settings or Settings(2000, 1000, 4)
    return groups_of(sample(model, settings, np.random.default_rng(seed))[0])


def sampling_warnings(groups: Mapping[str, xr.Dataset]) -> list[str]:
    from lossbayes._sampling import interruption_warnings

    return interruption_warnings(groups) + check_convergence(
        parameters_of(dict(groups)), _MOST_RHAT
    )


def _parameter(groups: Mapping[str, xr.Dataset], group: str, name: str) -> xr.DataArray:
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
    predictive = _simulate(groups, terms.horizon, group, rng, terms).to_dataset()
    if terms.table.kind == "counts":
        expected = _parameter(groups, group, "rate") * groups["constant_data"]["years"]
        expected = expected.transpose(*_DRAWS, "hazard")
        predictive["counts"] = expected.copy(data=rng.poisson(expected.values))
    name = f"{group}_predictive"
    return replicates_idata({**groups, name: predictive}, name)
