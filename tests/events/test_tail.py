"""The tail of a log, and what its cells share: tails, years and events."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lossbayes as lb
from lossbayes.numerics._events.severity import Draws, Severity, body_of
from tests.events.logs import make_log, quiet_fit
from tests.events.test_time import said, small_fit
from tests.events.test_total import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
HEAVY = stats.pareto(0.9, scale=10)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2), st.floats(0.3, 1.9), st.floats(-2, 2), st.floats(0.01, 14))
def test_a_size_and_its_chance_invert_each_other(family, shape, tilt, hazard):
    sizes = 5 + stats.lognorm(1.5).rvs(200, random_state=1)
    splice = np.quantile(sizes, 0.8)
    knots, chances = body_of(sizes, np.zeros(200, bool), np.full(200, 5.0), 5.0, splice)
    severity, one = Severity(knots, chances, 4.0, sizes.max()), np.ones(1)
    body = np.array([[0.7, 1.2, 1, 0.9, 1.4]])
    draws = Draws(
        np.array([family]), 4 * one, shape * one, one, one, one, one, body, tilt * one, 300 * one
    )
    x = severity.size_at(draws, np.zeros(1, int), -hazard * one)
    assert math.log(severity.survival(draws, x).item()) == pytest.approx(-hazard, rel=1e-6)


def test_small_losses_have_no_say_in_the_tail():
    log = make_log([100] * 6, stats.pareto(1.5, scale=10))
    small = log["loss"] < log["loss"].quantile(0.8)
    heaped = log.assign(loss=np.where(small, 10 + log["loss"] / 1e3, log["loss"]))

    def layer(log, **options):
        return quiet_fit(log, 10, trend=None, draws=512, **options).ceded(lb.Layer(300, 1e3)).mean()

    assert layer(heaped) == pytest.approx(layer(log), rel=0.15)
    assert layer(heaped, tail=None) > 1.6 * layer(log, tail=None)


def test_the_bend_keeps_means_finite_and_can_be_overruled():
    log = make_log([30] * 6, HEAVY)
    fit = small_fit(log, 10, trend=None)
    with pytest.warns(lb.RiskWarning, match="mean rests on where the tail bends"):
        assert fit.mean() < fit.tail_value_at_risk() < math.inf
    assert small_fit(log, 10, trend=None, priors={"pareto_shape": 1.1}).mean() == math.inf
    capped = small_fit(log, 10, trend=None, cap=1e9)
    assert capped.mean() > fit.mean() and not any("bend" in text for text in capped.warnings)
    loss = 1e4 * log["loss"].max()
    stated = small_fit(log, 10, scenarios=[lb.Scenario("all", loss, 500, 1000)])
    assert stated.ceded(lb.Layer(loss)).layers["reached"].item() == pytest.approx(0.002, rel=0.05)
    assert any("events next year, where" in text for text in stated.warnings)


def test_rounded_amounts_give_the_figures_of_exact_ones():
    log = make_log([80] * 6, stats.lognorm(1.3, scale=30), threshold=10)
    rounded = log.assign(loss=[float(f"{x:.0e}") for x in log["loss"]])
    exact, fit = small_fit(log, 10), small_fit(rounded, 10)
    assert fit.value_at_risk([0.5, 0.9]) == pytest.approx(exact.value_at_risk([0.5, 0.9]), rel=0.1)
    assert fit.trends.loc["size", "drift_low"] < 0 < fit.trends.loc["size", "drift_high"]


def test_a_heap_at_the_top_is_a_limit():
    log = make_log([30] * 5, HEAVY)
    log["loss"] = log["loss"].clip(upper=200).round(2)
    fit = small_fit(log, 10)
    assert said(fit, f"200, occurs {np.sum(log['loss'] == 200)} times")
    assert fit.value_at_risk() == small_fit(log, 10, cap=200).value_at_risk()


@pytest.mark.slow
def test_like_cells_learn_from_each_other_and_unlike_ones_do_not():
    log = make_log([12] * 5, stats.lognorm(1.2, scale=10), threshold=10)
    log["cell"] = np.arange(60) % 10
    pooled = small_fit(log, 10, pool=True, trend=None).value_at_risk()
    assert 0.5 < small_fit(log, 10, cell="cell", trend=None).value_at_risk() / pooled < 2
    light = make_log([60] * 5, stats.expon(10, 1e4), 1).assign(cell="light")
    both = small_fit(pd.concat([light, make_log([60] * 5, HEAVY).assign(cell="heavy")]), 10)
    alone = small_fit(light, 10).value_at_risk(0.9)
    assert both.value_at_risk(0.9, "light") == pytest.approx(alone, rel=0.1)


@pytest.fixture(scope="module")
def bad_years():
    rng = np.random.default_rng(1)
    rates = 25 * rng.lognormal(0, 0.5, 12)
    parts = [
        make_log(rng.poisson(rates), stats.lognorm(sigma, scale=10), k).assign(cell=f"c{k}")
        for k, sigma in enumerate([0.4, 0.9])
    ]
    return small_fit(pd.concat(parts, ignore_index=True), cap=300)


@pytest.mark.slow
def test_cells_share_their_bad_years(bad_years):
    outcomes = bad_years.simulate(30_000, 1, by_part=True)
    assert outcomes.corr("spearman").iloc[0, 1] > 0.5
    assert_agrees(bad_years, totals := outcomes.sum(axis=1).to_numpy())
    tail, shares = outcomes[totals > np.quantile(totals, 0.9)], bad_years.allocation(0.9)
    assert shares["tvar"].tolist() == pytest.approx(tail.mean().tolist(), abs=4 * tail.sem().max())


@pytest.mark.slow
def test_a_scenario_can_be_a_cell_of_its_own():
    log = make_log([20] * 5, stats.lognorm(0.7, scale=10))
    fit = small_fit(log, scenarios=[lb.Scenario("cyber", 1e5, 50, 500)])
    assert fit.parts == ["all events", "cyber"]
    reached = fit.ceded({"cyber": lb.Layer(1e5)}).layers["reached"].item()
    assert reached == pytest.approx(0.02, rel=0.1)
    assert fit.value_at_risk(0.9, "all events") == pytest.approx(
        small_fit(log).value_at_risk(0.9), rel=0.1
    )


@pytest.fixture(scope="module")
def storms():
    """Storms strike homes and shops together, and shops have fires of their own."""
    rng, whole = np.random.default_rng(1), make_log([5] * 8, stats.lognorm(0.8, scale=100))
    share = rng.beta(4, 2, 40)
    parts = [
        whole.assign(id=np.arange(40), line="homes", loss=whole["loss"] * share),
        whole.assign(id=np.arange(40), line="shops", loss=whole["loss"] * (1 - share)),
        make_log([2] * 8, stats.lognorm(0.5, scale=5)).assign(id=np.arange(40, 56), line="shops"),
    ]
    return whole, small_fit(
        pd.concat(parts, ignore_index=True), cell="line", event="id", trend=None
    )


@pytest.mark.slow
def test_one_events_rows_strike_together(storms):
    whole, fit = storms
    assert fit.parts == ["homes", "shops"]
    assert fit.summary(0.9)["events"].tolist() == [40, 56, 56]
    rows = [whole.assign(id=whole.index, cell=k, loss=whole["loss"] * k / 3) for k in (1, 2)]
    split, alone = small_fit(pd.concat(rows, ignore_index=True), event="id"), small_fit(whole)
    assert split.value_at_risk(0.9) == pytest.approx(alone.value_at_risk(0.9), rel=1e-4)
    assert split.value_at_risk(0.9, "1") == pytest.approx(alone.value_at_risk(0.9) / 3, rel=0.005)
    assert fit.simulate(2000, 1, by_part=True).corr("spearman").iloc[0, 1] > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("each", [lb.Layer(100, 150), {"homes": lb.Layer(60, 100)}])
def test_layers_on_shared_events(storms, each, tmp_path):
    whole, fit = storms
    net, ceded = fit.net(each), fit.ceded(each)
    gross, left, paid = (x.simulate(20_000, 1, by_part=True) for x in (fit, net, ceded))
    assert (left + paid).to_numpy() == pytest.approx(gross.to_numpy())
    assert_agrees(net, left.sum(axis=1).to_numpy(), (0.5, 0.9))
    assert ceded.mean("homes") == pytest.approx(paid["homes"].mean(), abs=4 * paid["homes"].sem())
    assert net.allocation(0.9)["mean"].tolist() == pytest.approx([net.mean(k) for k in fit.parts])
    if isinstance(each, lb.Layer):
        alone = small_fit(whole, trend=None).ceded(each).mean()
        assert ceded.mean() == pytest.approx(alone, rel=0.12)
    for again in (lb.load(net.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(net))):
        assert again.risk(0.9).equals(net.risk(0.9))


def test_a_saved_fit_keeps_its_figures_and_draws(tmp_path):
    log = make_log([30, 28, 33, 31, 8], HEAVY)
    fit = small_fit(log, 10, horizon=2, exposure=dict.fromkeys(range(2010, 2015), 2.0))
    again = lb.load(fit.save(tmp_path / "fit.nc"))
    assert again.risk(0.9).equals(fit.risk(0.9)) and again.trends.equals(fit.trends)
    assert again.idata["posterior"].equals(fit.idata["posterior"])
    assert again.evidence.equals(fit.evidence)
