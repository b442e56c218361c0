"""The table of a credibility fit's series."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossbayes._credibility.posterior import Posterior
from lossbayes._output.digest import INTERVAL_PROBABILITY
from lossbayes.risk._credibility.portfolio import PortfolioRisk


def by_series(posterior: Posterior, risk: PortfolioRisk, level: float) -> pd.DataFrame:
    panel, everyone = posterior.panel, range(len(posterior.panel.keys))
    var, tvar = np.transpose([risk.series_measures(i, level) for i in everyone])
    lower, upper = np.hstack(
        [risk.interval(np.array([level]), INTERVAL_PROBABILITY, i) for i in everyone]
    )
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
