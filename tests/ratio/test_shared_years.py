"""A backtest's intervals allow for the years that series share."""

import numpy as np
import pytest
from scipy import stats

import lossbayes as lb
from lossbayes.risk._ratio.exceedance import shared_period_test


@pytest.mark.slow
def test_the_interval_covers_where_the_binomial_one_does_not():
    rng, periods, covered = np.random.default_rng(1), np.repeat(np.arange(10), 200), []
    for _ in range(300):
        scores = 0.1**0.5 * rng.normal(size=10)[periods] + 0.9**0.5 * rng.normal(size=2000)
        exceeded = scores > stats.norm.isf(0.05)
        found = shared_period_test(exceeded, periods, 0.05)
        inside = found["lower"] < 0.05 < found["upper"]
        assert inside == (found["p_value"] > 0.05)
        covered.append((inside, stats.binomtest(int(exceeded.sum()), 2000, 0.05).pvalue > 0.05))
    ours, binomial = np.mean(covered, axis=0)
    # Three standard errors below 95%.
    assert ours > 0.91
    assert binomial < 0.8


def test_copies_of_a_series_add_nothing():
    x = np.random.default_rng(2).lognormal(size=30)
    one = lb.backtest_loss_ratio(x).summary(0.8)
    copies = lb.backtest_loss_ratio(dict.fromkeys("abcdef", x)).summary(0.8)
    np.testing.assert_allclose(copies[["lower", "upper"]], one[["lower", "upper"]])
