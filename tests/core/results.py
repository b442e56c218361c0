"""One small result of each kind. A new kind of result is added here, and so to every test."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import lossbayes as lb
from lossbayes.diagnostics._arviz import make_idata

RUN = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
RATIOS = [0.61, 0.74, 0.58, 0.93, 0.66, 0.71, 0.55, 0.82]


def table():
    rng = np.random.default_rng(1)
    values = np.exp(0.4 * rng.normal(size=(60, 1)) + 0.4 * rng.normal(size=(60, 2)))
    return pd.DataFrame(values, columns=["fire", "flood"])


def log():
    rng = np.random.default_rng(1)
    columns = {"year": 2015 + np.arange(64) % 8, "cell": rng.choice(["fire", "flood"], 64)}
    return pd.DataFrame(columns | {"loss": 10 + rng.lognormal(2, 0.7, 64)})


def panel():
    rng = np.random.default_rng(1)
    rows = [
        (f"line {i}", 2015 + year, 100.0 * (i + 1), 0.7 * rng.lognormal(0.1 * i, 0.15))
        for i in range(4)
        for year in range(8)
    ]
    return pd.DataFrame(rows, columns=["line", "year", "premium", "loss_ratio"])


def posterior(**draws):
    """Independent draws, as four chains. A matrix is by the lines a and b."""
    variables = {
        name: (("chain", "draw", "line")[: x.ndim + 1], x.reshape(4, -1, *x.shape[1:]))
        for name, x in draws.items()
    }
    size = len(next(iter(draws.values()))) // 4
    coords = {"chain": range(4), "draw": range(size), "line": ["a", "b"]}
    return make_idata({"posterior": xr.Dataset(variables, coords)})


def two_lines():
    """Lognormal losses with a known spread and a flat prior, whose posterior is normal."""
    losses = table().to_numpy()[:20]
    with pm.Model(coords={"line": ["a", "b"]}) as model:
        mu = pm.Normal("mu", 0, 100, dims="line")
        pm.LogNormal("loss", mu, 0.5, observed=pm.Data("past", losses))
        pm.LogNormal("next_loss", mu, 0.5, dims="line")
    mu = np.random.default_rng(1).normal(np.log(losses).mean(axis=0), 0.5 / 20**0.5, (2000, 2))
    options = {"history": losses.sum(axis=1), "size": 10**6, "random_seed": 1}
    return lb.from_pymc(model, posterior(mu=mu), "next_loss", **options)


MAKERS = {
    "vine": lambda: lb.fit_vine(table(), draws=400, tune=150, **RUN),
    "ratio": lambda: lb.fit_loss_ratio(RATIOS, cap=5),
    "hazards": lambda: lb.present_value(
        counts=[9, 3], years=10, losses=[2.5, 12], horizon=5, names=["storm", "quake"]
    ),
    "events": lambda: lb.fit_events(log(), 10, cap=500, draws=512, random_seed=1),
    "credibility": lambda: lb.fit_credibility(panel(), draws=600, **RUN),
    "pymc": two_lines,
}
# These have no PyMC model of their own.
MADE_FROM_OTHERS = {
    "scaled": lambda: result("hazards").scaled(3),
    "combined": lambda: lb.combine(
        {"motor": result("ratio").scaled(20), "property": result("pymc")},
        correlation=0.25,
        random_seed=1,
    ),
}


@cache
def result(kind):
    with warnings.catch_warnings(action="ignore", category=lb.RiskWarning):
        return (MAKERS | MADE_FROM_OTHERS)[kind]()
