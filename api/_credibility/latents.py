"""The free variables of the PyMC model that the figures do not need.

A fit does not keep them, since the deviations alone would take several times the room of all else.
They are worked out when `idata` is first used.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from lossbayes.numerics._checks import check_memory
from lossbayes.numerics._credibility.design import correlate, news_of
from lossbayes.numerics._credibility.parameters import BY_GROUP, LEAST_NU, NAMES
from lossbayes.numerics._credibility.pointwise import log_likelihood
from lossbayes.numerics._types import Floats
from lossbayes.risk._credibility.forecast import Forecast


def with_latents(
    draws: xr.Dataset, forecast: Forecast, fixed: dict, replaced: Sequence[str], seed: int
) -> xr.Dataset:
    """Return the draws with every free variable of the model."""
    at = forecast.draws
    found: dict[str, tuple[tuple[str, ...], Floats]] = {}
    defaults = set(NAMES) - {*fixed, *replaced}
    if "nu" in defaults:
        found["nu_excess"] = (), at["nu"] - LEAST_NU
    for name in BY_GROUP:
        if name in defaults and name != "collective":
            found[f"log_{name}"] = ("group",), np.log(at[name])
    if np.any(fixed.get("spread", 1)):
        found["log_scale"] = ("series",), np.log(at["scale"])
    if "period_shock" in draws:
        carry, r = (at[name][:, None, None] for name in ("shock_carry", "shock_correlation"))
        news = news_of(at["period_shock"] / at["shock"][..., None], carry)
        found["shock_news"] = ("group", "period"), correlate(news, r, -0.5)
    if "last_deviation" in draws and "deviation_news" not in draws:
        found["deviation_news"] = ("series", "period"), _deviation_news(forecast, seed)
    run = draws.sizes["chain"], draws.sizes["draw"]
    added = {
        name: (("chain", "draw", *dims), values.reshape(*run, *values.shape[1:]))
        for name, (dims, values) in found.items()
        if name not in draws
    }
    return draws.assign(added).assign_coords(period=forecast.panel.periods)


def _deviation_news(forecast: Forecast, seed: int) -> Floats:
    from lossbayes.numerics._credibility.deviations import EarlierDeviations
    from lossbayes.numerics._credibility.state import State

    at, shape = forecast.draws, forecast.data.values.shape
    # The array is filled in place, so it needs no working copies.
    what = f"idata, with every deviation in {forecast.size:,} draws,"
    check_memory(forecast.size * forecast.data.values.size / 3, what)
    earlier = EarlierDeviations(forecast.data, np.random.default_rng([seed, 23]))
    news = np.empty((forecast.size, *shape))
    parameters, deviation = np.empty((len(NAMES), len(forecast.panel.groups))), np.zeros(shape)
    for k in range(forecast.size):
        for row, name in enumerate(NAMES):
            parameters[row] = at[name][k]
        deviation[:, -1], scale = at["last_deviation"][k], at["scale"][k]
        shocks = at["period_shock"][k] / np.where(at["shock"][k] > 0, at["shock"][k], 1)[:, None]
        level, width = np.array(at["level"][k]), np.ones(shape[0])
        earlier.fill(State(parameters, level, np.log(scale), deviation, shocks, width))
        news[k] = news_of(deviation, at["carry"][k]) / (at["lasting"][k] ** 0.5 * scale[:, None])
    return news


def pointwise_likelihood(groups: Mapping[str, xr.Dataset], forecast: Forecast) -> xr.Dataset:
    """The group ``log_likelihood``, from ArviZ groups that hold the latents."""
    draws, observed, shape = (
        groups["posterior"],
        groups["observed_data"],
        forecast.data.values.shape,
    )
    news = np.broadcast_to(0.0, (forecast.size, *shape))
    if "deviation_news" in draws:
        news = draws["deviation_news"].to_numpy().reshape(news.shape)
    found = np.empty((forecast.size, observed["y"].size))
    for k in range(forecast.size):
        at = {name: values[k] for name, values in forecast.draws.items()}
        found[k] = log_likelihood(forecast.data, at, news[k])
    run = {dim: draws[dim] for dim in ("chain", "draw")}
    values = found.reshape(draws.sizes["chain"], draws.sizes["draw"], -1)
    return xr.Dataset({"y": ((*run, *observed["y"].dims), values)}, {**run, **observed.coords})
