"""Panels for the tests. The simulator shares no code with the product."""

import warnings

import numpy as np
import pandas as pd

import lossbayes as lb

QUICK = {"draws": 150, "tune": 60, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
TRUTH = {
    "nu": 5.0,
    "lasting": 0.4,
    "carry": 0.6,
    "power": 0.5,
    "shock_carry": 0.5,
    "shock_correlation": 0.5,
    "spread": 0.3,
    "within": 0.04,
    "between": 0.04,
    "shock": 0.025,
    "collective": 0.87,
}


def paths(news, carry):
    out = news.copy()
    out[..., 0] /= np.sqrt(1 - carry**2)
    for t in range(1, news.shape[-1]):
        out[..., t] += carry * out[..., t - 1]
    return out


def simulated(series=12, years=8, groups=2, seed=0, **changes):
    """A long table from the model."""
    rng, at = np.random.default_rng(seed), TRUTH | changes
    group = np.arange(series) % groups
    size, growth = rng.normal(size=(series, 1)), 0.2 * rng.normal(size=(series, years))
    scale = at["within"] * np.exp(
        at["spread"] * rng.normal(size=size.shape) - at["power"] * size / 2
    )
    r = at["shock_correlation"]
    news = np.sqrt(r) * rng.normal(size=years) + np.sqrt(1 - r) * rng.normal(size=(groups, years))
    y = at["collective"] + at["between"] * rng.normal(size=size.shape)
    y = y + at["shock"] * paths(news, at["shock_carry"])[group]
    y += scale * np.sqrt(at["lasting"]) * paths(rng.normal(size=y.shape), at["carry"])
    error = rng.standard_t(at["nu"], y.shape) * np.exp(-at["power"] * growth / 2)
    y += scale * np.sqrt(1 - at["lasting"]) * error
    return pd.DataFrame(
        {
            "company": np.repeat([f"c{i}" for i in range(series)], years),
            "line": np.repeat([f"line {g}" for g in group], years),
            "year": np.tile(2000 + np.arange(years), series),
            "loss_ratio": np.maximum(y, 0).ravel() ** 3,
            "premium": 1000 * np.exp(size + growth).ravel(),
        }
    )


def fit(table, **options):
    with warnings.catch_warnings(action="ignore", category=lb.RiskWarning):
        return lb.fit_credibility(table, **QUICK | options)
