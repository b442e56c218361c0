"""The interval of a present value's true VaR."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

import lossbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
# Four standard errors of a probability of 0.05 from 2,048 independent draws
SLACK = 4 * np.sqrt(0.05 * 0.95 / 2048)


def assert_within_monte_carlo_error(interval, quantile):
    for end, share in zip(interval, (0.05, 0.95), strict=True):
        assert quantile(share - SLACK) * 0.999 <= end <= quantile(share + SLACK) * 1.001


def test_known_rates_give_a_point_and_say_so():
    pv = lb.present_value([0.3, 0.02], [4, 60])
    assert pv.var_interval(0.95) == (pv.value_at_risk(0.95),) * 2
    assert "no uncertainty" in " ".join(str(pv).split())
    assert "interval" not in repr(pv)
    assert lb.present_value(counts=[2], years=9, losses=[0]).var_interval() == (0, 0)


def test_one_undiscounted_hazard_has_poisson_quantiles():
    pv = lb.present_value(counts=[6], years=20, losses=[2.5], discount=0, horizon=30)
    means = 30 * stats.gamma.ppf([0.1, 0.9], 6.5, scale=1 / 20)
    assert pv.var_interval(0.99, 0.8) == tuple(2.5 * stats.poisson.ppf(0.99, means))


@pytest.mark.parametrize("hazards", [3, 20, 3000])
@pytest.mark.parametrize("timing", [{}, {"horizon": 1, "discount": 0}])
def test_hazards_with_one_loss_are_one_hazard(hazards, timing):
    counts = np.random.default_rng(hazards).poisson(1, hazards)
    many = lb.present_value(counts=counts, years=4, losses=np.full(hazards, 7.0), **timing)
    rate = stats.gamma(counts.sum() + hazards / 2, scale=1 / 4)
    assert_within_monte_carlo_error(
        many.var_interval(), lambda p: lb.present_value([rate.ppf(p)], [7], **timing).ppf(0.99)
    )


def test_unlike_hazards_match_an_enumeration():
    counts, losses = np.array([9, 2, 0]), np.array([1.0, 6.5, 40.0])
    pv = lb.present_value(counts=counts, years=30, losses=losses, discount=0, horizon=2)
    events = np.array(list(itertools.product(range(10), range(6), range(4))))
    events = events[np.argsort(events @ losses)]
    means = 2 * np.random.default_rng(1).gamma(counts + 0.5, 1 / 30, (8000, 1, 3))
    cdfs = stats.poisson.pmf(events, means).prod(axis=2).cumsum(axis=1)
    implied = (events @ losses)[(cdfs >= 0.95).argmax(axis=1)]
    assert_within_monte_carlo_error(pv.var_interval(0.95), lambda p: np.quantile(implied, p))


@pytest.mark.slow
def test_a_long_table_matches_the_vars_of_drawn_rates():
    rng = np.random.default_rng(3)
    counts, losses = rng.poisson(1, 2000), rng.lognormal(0, 1.5, 2000)
    years = rng.choice([300, 1000], 2000)
    low, high = lb.present_value(counts=counts, years=years, losses=losses).var_interval(0.99, 0.5)
    draws = rng.gamma(counts + 0.5, 1 / years, (400, 2000))
    implied = np.array([lb.present_value(r, losses, tolerance=1e-3).ppf(0.99) for r in draws])
    below = np.mean(implied < low), np.mean(implied < high)
    assert below == pytest.approx((0.25, 0.75), abs=3.5 * np.sqrt(0.1875 * (1 / 400 + 1 / 2048)))


@pytest.mark.slow
def test_it_covers_the_true_var_of_simulated_records():
    true = lb.present_value([0.4], [5]).value_at_risk()
    counts = np.random.default_rng(4).poisson(0.4 * 60, 1000)
    ends = {n: lb.present_value(counts=[n], years=60, losses=[5]).var_interval() for n in {*counts}}
    covered = np.mean([ends[n][0] <= true <= ends[n][1] for n in counts])
    assert covered == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 1000))


def test_an_end_is_zero_where_no_loss_is_likely_enough():
    pv = lb.present_value(counts=[0] * 9, years=600, losses=np.arange(1.0, 10), horizon=1)
    low, high = pv.var_interval()
    assert low == 0 < high


def test_it_survives_saving_and_stands_in_the_digest(tmp_path):
    pv = lb.present_value(counts=[5, 1], years=25, losses=[3, 20])
    interval = pv.var_interval()
    assert lb.load(pv.save(tmp_path / "pv.nc"))._digest_at(0.99).interval == interval
    assert pickle.loads(pickle.dumps(pv)).var_interval() == interval
    with pytest.raises(ValueError, match=r"for 90% write 0\.9"):
        pv.var_interval(0.99, 90)
