"""The tables of a credibility fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbayes._credibility.posterior import Posterior
from lossbayes._output.digest import INTERVAL_PROBABILITY
from lossbayes._ratio.jobs import key_index
from lossbayes.risk._credibility.portfolio import PortfolioRisk

TOTAL = "total"


def by_series(posterior: Posterior, risk: PortfolioRisk, level: float) -> pd.DataFrame:
    panel, everyone = posterior.panel, range(len(posterior.panel.keys))
    var, tvar = np.transpose([risk.series_measures(i, level) for i in everyone])
    lower, upper = np.transpose([risk.interval(level, INTERVAL_PROBABILITY, i) for i in everyone])
    columns = {
        "n": panel.seen.sum(axis=1),
        "weight": panel.weights,
        "observed": panel.observed,
        "credibility": posterior.forecast.credibility,
        "mean": [risk.series_mean(i) for i in everyone],
        "var": var,
        "var_lower": lower,
        "var_upper": upper,
        "tvar": tvar,
        "var_alone": posterior.var_alone(level),
    }
    return pd.DataFrame(columns, posterior.index)


def by_level(risk: PortfolioRisk, levels: Sequence[float]) -> pd.DataFrame:
    var, tvar = risk.measures(levels)
    columns = {
        "mean": risk.mean,
        "var": var.value,
        "var_mcse": var.error,
        "tvar": tvar.value,
        "tvar_mcse": tvar.error,
    }
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def allocation(posterior: Posterior, risk: PortfolioRisk, level: float) -> pd.DataFrame:
    panel = posterior.panel
    tvar, error, var = risk.shares(level)
    alone = panel.weights * [risk.series_measures(i, level)[1] for i in range(len(panel.keys))]
    alone = np.r_[alone, alone.sum()]
    columns = {
        "tvar": tvar,
        "tvar_mcse": error,
        "share": tvar / (tvar[-1] or np.nan),
        "tvar_alone": alone,
        "diversification": alone - tvar,
        "var": var,
    }
    name, blanks = TOTAL, ("",) * (len(panel.key_names) - 1)
    while name in panel.keys:
        name = f"grand {name}"
    return pd.DataFrame(
        columns, key_index([*panel.keys, (name, *blanks) if blanks else name], panel.key_names)
    )


def layers(risk: PortfolioRisk) -> pd.DataFrame:
    names = [TOTAL if i is None else risk.forecast.panel.labels[i] for i, _ in risk.layers]
    return pd.DataFrame([figures for _, figures in risk.layers], pd.Index(names, name="on"))
