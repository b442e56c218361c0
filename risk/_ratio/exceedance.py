"""Score predictions of held-out loss ratios."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbayes.numerics._ratio.evidence import Average
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.risk._ratio.answers import AVERAGE, answer_name


def score_held_out(average: Average, value: float, names: Sequence[str]) -> Floats:
    """Two rows: each answer's probability of exceeding the value, and its log density there.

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


def shared_period_test(exceeded: Bools, periods: Ints, rate: float) -> dict[str, float]:
    """The 95% interval of a rate, and the test that it is `rate`, if periods are independent.

    They are the exact binomial ones, for the number of independent trials that would vary as much
    as the periods' counts do. That number is cut again, since few periods show that variance
    poorly. It is never under the number of periods, which is right if each is all or nothing.
    """
    from scipy import stats

    periods = np.unique(periods, return_inverse=True)[1]
    sizes, counts = np.bincount(periods), np.bincount(periods, exceeded)
    trials, found, k = exceeded.size, exceeded.mean(), sizes.size
    effective = 1.0
    if k > 1:
        squares = ((counts - found * sizes) ** 2).sum() * k / (k - 1)
        binomial = trials * found * (1 - found)
        widening = max(squares / binomial, 1) if binomial else 1
        effective = trials / widening * (stats.norm.ppf(0.975) / stats.t.ppf(0.975, k - 1)) ** 2
        effective = max(effective, trials**2 / (sizes**2).sum())
    hits, misses = effective * found, effective * (1 - found)
    below, above = stats.beta(hits, misses + 1), stats.beta(hits + 1, misses)
    tails = below.cdf(rate) if hits else 1, above.sf(rate) if misses else 1
    return {
        "lower": below.ppf(0.025) if hits else 0.0,
        "upper": above.ppf(0.975) if misses else 1.0,
        "p_value": min(2 * min(tails), 1.0),
    }


def exceedance_table(
    sf: pd.DataFrame, log_density: pd.DataFrame, level: float, periods: Ints | None = None
) -> pd.DataFrame:
    """Count and test the exceedances of each column's answer. Trials may share `periods`."""
    from scipy.stats import binomtest

    rows = []
    for name in sf.columns:
        trials, count = int(sf[name].count()), int((sf[name] < 1 - level).sum())
        row = {"trials": trials, "exceedances": count, "expected": trials * (1 - level)}
        if trials:
            test = binomtest(count, trials, 1 - level)
            lower, upper = test.proportion_ci()
            row |= {"rate": count / trials, "lower": lower, "upper": upper, "p_value": test.pvalue}
            if periods is not None:
                made = sf[name].notna().to_numpy()
                exceeded = sf[name].to_numpy()[made] < 1 - level
                row |= shared_period_test(exceeded, periods[made], 1 - level)
            with np.errstate(over="ignore"):
                row["log_score"] = log_density[name].mean()
        rows.append(row)
    return pd.DataFrame(rows, sf.columns)
