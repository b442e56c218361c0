"""The check of a VaR against past periods, and the test of a trend."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lossbayes.risk._history import History, rank_trend


def said(values, level, var):
    return " ".join(History(range(len(values)), np.array(values), "year").warnings([level], [var]))


def test_too_many_exceedances_and_a_far_var_are_warned_of():
    years = [1.0] * 8 + [5, 6]
    assert "2 of 10 past years exceed the 99% VaR" in said(years, 0.99, 4)
    assert said(years, 0.99, 5.5) == said(years, 0.8, 4) == said(years, 0.99, 59) == ""
    assert "66 times at 99%" in said(years, 0.99, 6 * 66)
    assert said([0.0, 0.0], 0.99, 7) == ""


def test_a_true_var_is_seldom_warned_of():
    samples = np.random.default_rng(1).lognormal(size=(2000, 30))
    share = np.mean([bool(said(x, 0.95, stats.lognorm.ppf(0.95, 1))) for x in samples])
    assert share <= 0.01


@given(st.lists(st.integers(0, 9), min_size=25, max_size=60).filter(lambda x: len(set(x)) > 1))
def test_the_trend_is_spearmans(values):
    expected = stats.spearmanr(range(len(values)), values)
    assert rank_trend(np.array(values)) == pytest.approx(tuple(expected), abs=1e-9)


def test_a_few_values_in_order_have_their_exact_chance():
    assert rank_trend(np.arange(5.0)) == pytest.approx((1, 2 / 120))
