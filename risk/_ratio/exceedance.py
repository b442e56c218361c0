"""Score predictions of held-out loss ratios."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbayes.numerics._ratio.evidence import Average
from lossbayes.numerics._types import Floats
from lossbayes.risk._ratio.answers import AVERAGE, answer_name


def score_held_out(average: Average, value: float, names: Sequence[str]) -> Floats:
    """Each answer's probability of exceeding the value, over its log density there.

    A VaR is exceeded just when that probability is below ``1 - level``, so this serves all levels.
    """
    y, scores = np.array([value]), {}
    for family in average.families:
        for plug_in in (True, False):
            scores[answer_name(family.name, plug_in)] = (
                (1.0, -np.inf)
                if family.positive and value <= 0
                else (family.probability(y, True, plug_in)[0], family.log_density(y, plug_in)[0])
            )
    sf, log = np.array([scores[answer_name(f.name, False)] for f in average.families]).T
    logs = average.log_probabilities
    scores[AVERAGE] = np.exp(logs) @ sf, np.logaddexp.reduce(logs + log)
    return np.array([scores.get(name, (np.nan, np.nan)) for name in names]).T


def exceedance_table(sf: pd.DataFrame, log_density: pd.DataFrame, level: float) -> pd.DataFrame:
    """Count and test the exceedances of each column's answer."""
    from scipy.stats import binomtest

    rows = []
    for name in sf.columns:
        trials, count = int(sf[name].count()), int((sf[name] < 1 - level).sum())
        row = {"trials": trials, "exceedances": count, "expected": trials * (1 - level)}
        if trials:
            test = binomtest(count, trials, 1 - level)
            lower, upper = test.proportion_ci()
            row |= {"rate": count / trials, "lower": lower, "upper": upper, "p_value": test.pvalue}
            with np.errstate(over="ignore"):
                row["log_score"] = log_density[name].mean()
        rows.append(row)
    return pd.DataFrame(rows, sf.columns)
