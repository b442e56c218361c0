"""The hierarchical model of a panel of loss ratios."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lossbayes.data._credibility import Panel
from lossbayes.data._credibility_table import NextVolume, read_panel
from lossbayes.models._compat import new_model
from lossbayes.models._credibility.priors import register_default, sort_priors
from lossbayes.models._priors import Prior, register_prior
from lossbayes.numerics._credibility.design import Data, Transform
from lossbayes.numerics._credibility.parameters import BY_GROUP, NAMES, OWN, default_priors
from lossbayes.numerics._types import Floats
from lossbayes.numerics._warnings import warn_of

# The free variables that belong to a series or a period.
EFFECTS = ("level", "log_scale", "shock_news", "deviation_news")


@dataclass(frozen=True)
class Parts:
    """A model, and what its Gibbs sampler must know of it."""

    model: pm.Model
    data: Data
    priors: Floats
    # Each parameter is in one of these. A default is given by its free variable.
    fixed: dict[str, Floats]
    defaults: dict[str, pt.TensorVariable]
    replaced: dict[str, pt.TensorVariable]


def credibility_model(
    data: Any,
    *,
    column: Any = None,
    by: Any = None,
    volume: Any = None,
    group: Any = None,
    period: Any = None,
    divide: bool | None = None,
    next_volume: NextVolume = None,
    transform: str = "cube-root",
    priors: Mapping[str, Prior] | None = None,
) -> pm.Model:
    """Build the PyMC model that `lossbayes.fit_credibility` samples.

    The observed variable ``y`` holds the transformed ratios, series by series. Plain
    ``pm.sample()`` runs NUTS on it.

    Parameters
    ----------
    data, column, by, volume, group, period, divide, next_volume, transform, priors
        As in `lossbayes.fit_credibility`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> lines = {"motor": [0.71, 0.74, 0.69], "fire": [0.42, 0.95, 0.51]}
    >>> credibility_model(lines).coords["series"]
    ('motor', 'fire')
    """
    panel = read_panel(data, column, by, volume, group, period, divide, next_volume)
    panel = as_fitted(panel, priors)
    warn_of(panel.warnings)
    return build(panel, Transform.choose(transform, panel.ratios), priors).model


def as_fitted(panel: Panel, priors: Mapping[str, Prior] | None) -> Panel:
    """The ratios that the model observes. Planned repeats count once, unless `spread` is 0."""
    fixed, _ = sort_priors(priors, len(panel.groups), panel.volume_name is not None)
    return panel if fixed.get("spread") == 0 else panel.without_plans()


def build(
    panel: Panel,
    transform: Transform,
    priors: Mapping[str, Prior] | None,
    firmness: Mapping[str, float] | None = None,
) -> Parts:
    """`firmness` multiplies the precision of some default priors."""
    data = panel.design(transform)
    table = default_priors(data.values)
    for name, times in (firmness or {}).items():
        table[NAMES.index(name), OWN:] /= math.sqrt(times)
    fixed, own = sort_priors(priors, len(panel.groups), panel.volume_name is not None)
    coords = {"series": panel.labels, "period": panel.periods, "group": panel.groups}
    at: dict[str, Any] = dict(fixed)
    defaults = {}
    with new_model(coords) as model:
        for name, row in zip(NAMES, table, strict=True):
            if name in own:
                at[name] = register_prior(own[name], name, "group" if name in BY_GROUP else None)
            elif name not in fixed:
                defaults[name], at[name] = register_default(name, row, len(panel.groups))
        # One variable of the user's may serve all groups.
        shared = {name: at[name] * np.ones(len(panel.groups)) for name in BY_GROUP if name in own}
        _add_effects(data, at | shared, fixed)
    return Parts(model, data, table, fixed, defaults, {name: at[name] for name in own})


def _add_effects(data: Data, at: Mapping[str, Any], fixed: Mapping[str, Floats]) -> None:
    def is_fixed_at(name: str, value: float) -> bool:
        return name in fixed and bool(np.all(fixed[name] == value))

    group, (series, period) = data.group, np.nonzero(~np.isnan(data.values))
    periods = data.values.shape[1]
    around = {"mu": at["collective"][group], "sigma": at["between"][group], "dims": "series"}
    if is_fixed_at("level_nu", math.inf):
        level = pm.Normal("level", **around)
    else:
        level = pm.StudentT("level", at["level_nu"], **around)
    log_scale = pt.log(at["within"][group]) - at["power"] / 2 * data.size
    if not is_fixed_at("spread", 0):
        log_scale = pm.Normal("log_scale", log_scale, at["spread"], dims="series")
    scale = pm.Deterministic("scale", pt.exp(log_scale), dims="series")
    centre = level[series]
    if not is_fixed_at("shock", 0):
        news = pm.Normal("shock_news", dims=("group", "period"))
        together, r = news.mean(axis=0), at["shock_correlation"]
        news = pt.sqrt(1 - r) * (news - together) + pt.sqrt(1 + group.max() * r) * together
        paths = at["shock"][:, None] * _autoregressive(news, at["shock_carry"], periods)
        shocks = pm.Deterministic("period_shock", paths, dims=("group", "period"))
        centre += shocks[group[series], period]
    if not is_fixed_at("lasting", 0):
        news = pm.Normal("deviation_news", dims=("series", "period"))
        paths = _autoregressive(news, at["carry"], periods)
        paths *= pt.sqrt(at["lasting"]) * scale[:, None]
        pm.Deterministic("last_deviation", paths[:, -1], dims="series")
        centre += paths[series, period]
    by_volume = pt.exp(-at["power"] * data.growth[series, period])
    sigma = scale[series] * pt.sqrt((1 - at["lasting"]) * by_volume)
    if is_fixed_at("nu", math.inf):
        error = pm.Normal.dist(centre, sigma)
    else:
        error = pm.StudentT.dist(at["nu"], mu=centre, sigma=sigma)
    if not is_fixed_at("stray", 0):
        chances = pt.stack([1 - at["stray"], at["stray"]])
        error = pm.Mixture.dist(chances, [error, pm.Cauchy.dist(centre, sigma)])
    if data.censored.any():
        error = pm.Censored.dist(error, lower=0, upper=None)
    pm.modelcontext(None).register_rv(error, "y", observed=data.values[series, period])


def _autoregressive(news: Any, carry: Any, periods: int) -> Any:
    """Each row's stationary path, in which a period keeps `carry` of the one before."""
    lags = np.subtract.outer(np.arange(periods), np.arange(periods))
    matrix = (lags >= 0) * pt.as_tensor(carry) ** np.abs(lags).astype(float)
    first = pt.where(np.arange(periods) == 0, 1 / pt.sqrt(1 - carry**2), 1.0)
    return (news * first) @ matrix.T
