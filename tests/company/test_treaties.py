"""Treaties and towers, against published premiums and a plain loop over years."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

import lossbayes as lb
from lossbayes._cli import build_app
from lossbayes.risk._covers import EVERY, Cover
from tests.core.results import log, result

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
ONE_YEAR = {"discount": 0, "horizon": 1}
TOWER = [
    lb.Layer(5, 5, aggregate_deductible=2, reinstatements=2, premium=1.5),
    lb.Layer(10, 15, 0.8, reinstatements=2, reinstatement_rates=[1, 0.5], premium=3),
    lb.Layer(30, 50),
]


def ceded_in_a_year(losses, layer):
    """Sundt's definitions, term by term."""
    inside = sum(min(max(loss - layer.attachment, 0), layer.limit) for loss in losses)
    used = max(inside - layer.aggregate_deductible, 0)
    if layer.reinstatements is None:
        return layer.share * used
    rates, limit = np.broadcast_to(layer.reinstatement_rates, layer.reinstatements), layer.limit
    restored = sum(rate * min(max(used - k * limit, 0), limit) for k, rate in enumerate(rates))
    recovered = layer.share * min(used, (layer.reinstatements + 1) * limit)
    return recovered - layer.premium / limit * restored


def assert_follows(fit, simulated):
    """The chance of passing each VaR, and the mean, within the simulation's error."""
    for level in (0.5, 0.9, 0.99):
        var, error = fit.value_at_risk(level), 5 * math.sqrt(level * (1 - level) / len(simulated))
        assert np.mean(simulated > var + 1e-6) <= 1 - level + error
        assert np.mean(simulated >= var - 1e-6) >= 1 - level - error
    assert fit.mean() == pytest.approx(simulated.mean(), abs=5 * stats.sem(simulated))


@pytest.mark.parametrize(
    ("terms", "premium"),
    [
        ({"reinstatements": 0}, 27.8476),
        ({"reinstatements": 1, "reinstatement_rates": 0}, 31.9360),
        ({"reinstatements": 1}, 24.9798),
        ({"reinstatements": 2, "aggregate_deductible": 100}, 4.31935),
    ],
)
def test_the_premiums_of_sundts_example(terms, premium):
    gross = lb.present_value(0.5, stats.lomax(1.2, scale=100), **ONE_YEAR)
    row = gross.ceded(lb.Layer(0, 100, **terms)).layers.iloc[0]
    assert row["pure_premium"] == pytest.approx(premium, rel=1e-4)


def test_a_part_of_a_reinstatement_costs_pro_rata():
    treaty = lb.Layer(0, 100, reinstatements=2, reinstatement_rates=[1, 0.5], premium=10)
    losses = np.array([[[100.0], [50.0]]])
    assert Cover({0: treaty}, None, True).apply(losses).sum() == pytest.approx(150 - 12.5)


@settings(max_examples=60)
@given(
    st.lists(st.floats(0, 100), min_size=1, max_size=8),
    st.floats(0, 30),
    st.floats(1, 30),
    st.floats(0, 30),
    st.none() | st.integers(0, 3),
)
def test_a_year_of_rows_follows_the_definitions(losses, attachment, limit, deductible, count):
    terms = {"aggregate_deductible": deductible, "reinstatements": count, "premium": limit / 5}
    treaty, rows = lb.Layer(attachment, limit, 0.7, **terms), np.array(losses)[None, :, None]
    net, ceded = (Cover({EVERY: treaty}, None, side).apply(rows) for side in (False, True))
    assert ceded.sum() == pytest.approx(ceded_in_a_year(losses, treaty), abs=1e-9)
    np.testing.assert_allclose(net + ceded, rows, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("years", [1, 3])
def test_a_tower_agrees_with_a_plain_simulation(years):
    rng, sizes, count = np.random.default_rng(1), stats.lognorm(1.1, scale=4), 20_000
    numbers = rng.poisson(4, count * years)
    events = np.split(sizes.rvs(numbers.sum(), rng), numbers.cumsum()[:-1])
    by_layer = np.array([[ceded_in_a_year(year, layer) for layer in TOWER] for year in events])
    ceded = by_layer.sum(axis=1).reshape(count, years).sum(axis=1)
    gross = np.array([year.sum() for year in events]).reshape(count, years).sum(axis=1)
    fit = lb.present_value([1, 3], [sizes, sizes], discount=0, horizon=years)
    assert_follows(fit.ceded(TOWER), ceded)
    assert_follows(fit.net(TOWER), gross - ceded)
    inside = np.array([(year - 5).clip(0, 5).sum() for year in events]).reshape(count, years)
    runs_out, table = (inside >= 2 + 3 * 5).any(axis=1), fit.net(TOWER).layers
    assert table["runs_out"].iloc[0] == pytest.approx(runs_out.mean(), abs=5 * stats.sem(runs_out))
    plain = by_layer[:, 2]
    assert table["pure_premium"].iloc[2] == pytest.approx(plain.mean(), abs=5 * stats.sem(plain))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "unit"), [("hazards", 0.5), ("events", 3), ("vine", 0.2)])
def test_net_and_ceded_add_to_gross_under_a_tower(kind, unit, tmp_path):
    fit, tower = result(kind), [layer._times(unit) for layer in TOWER]
    fit = fit.over(6) if kind == "vine" else fit
    net, ceded = fit.net(tower), fit.ceded(tower)
    parts = [x.simulate(2000, 1, by_part=True) for x in (fit, net, ceded)]
    np.testing.assert_allclose(parts[1] + parts[2], parts[0], atol=1e-9)
    assert 0 < ceded.mean() == pytest.approx(fit.mean() - net.mean(), rel=0.02)
    assert_follows(net, net.simulate(20_000, 2, by_part=False))
    assert net.allocation(0.9)["tvar"].iloc[:2].sum() == pytest.approx(net.tail_value_at_risk(0.9))
    table = net.layers.iloc[:1]
    assert np.all(table["premium_lower"] < table["pure_premium"])
    assert np.all(table["premium_upper"] > table["pure_premium"])
    assert lb.load(net.save(tmp_path / "net.nc")).value_at_risk() == net.value_at_risk()


def test_the_premiums_interval_is_that_of_the_rate():
    fit = lb.present_value(counts=9, years=10, losses=12.0, **ONE_YEAR)
    row = fit.ceded(lb.Layer(2, 5)).layers.iloc[0]
    expected = 5 * stats.gamma(9.5, scale=0.1).ppf([0.05, 0.95])
    # 200 draws place a 5% quantile to about 0.15 standard deviations.
    np.testing.assert_allclose(row[["premium_lower", "premium_upper"]], expected, atol=0.8)


@pytest.mark.slow
def test_a_layer_fixed_in_money_is_reached_more_as_losses_grow():
    fit = lb.fit_events(log(), 10, cap=900, inflation=0.2, horizon=4, draws=512, random_seed=1)
    indexed, fixed = (fit.ceded(lb.Layer(60, indexed=each)).mean() for each in (True, False))
    # Over four years the attachment sinks, in today's prices, from 60 to 29.
    assert indexed < fixed < fit.ceded(lb.Layer(60 / 1.2**4)).mean()
    assert fit.ceded(lb.Layer(0, indexed=False)).mean() == pytest.approx(fit.mean(), rel=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lb.Layer(1, reinstatements=1), "needs a limit"),
        (lambda: lb.Layer(1, 2, reinstatements=1.5), "whole number"),
        (lambda: lb.Layer(1, 2, reinstatements=2, reinstatement_rates=[1]), "1 rates"),
        (lambda: lb.Layer(1, 2, reinstatements=1, premium=1, reinstatement_rates=100), "100% as 1"),
        (lambda: result("hazards").net([lb.Layer(0, 10), lb.Layer(5, 20)]), "overlap from 5 to 10"),
        (lambda: result("hazards").net(total=TOWER[0]), "give a treaty as each="),
    ],
)
def test_terms_without_a_meaning_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_reinstatements_without_a_premium_are_pointed_out():
    with pytest.warns(lb.RiskWarning, match="reinstatements cost nothing"):
        result("hazards").net(lb.Layer(1, 2, reinstatements=1))


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ("--total 20,30 --total 50,50", {"total": [lb.Layer(20, 30), lb.Layer(50, 50)]}),
        (
            "--each 5,5,aggregate_deductible=2,reinstatements=2,premium=1.5 --each 30,50",
            {"each": TOWER[::2]},
        ),
    ],
)
def test_the_command_takes_towers_and_treaties(options, terms, tmp_path):
    table = pd.DataFrame({"hazard": ["a", "b"], "rate": [1.0, 0.2], "loss": [9.0, 60.0]})
    table.to_csv(path := tmp_path / "hazards.csv", index=False)
    line = f"present-value {path} --discount 0 --horizon 1 --json {options}"
    shown = json.loads(CliRunner().invoke(build_app(), line.split()).stdout)
    fit = lb.present_value(table["rate"], table["loss"], **ONE_YEAR).net(**terms)
    assert shown["value"] == pytest.approx(fit.value_at_risk(0.99))
