"""Totals of results, against closed forms and convolution."""

import json
import math
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, signal, stats
from typer.testing import CliRunner

import lossbayes as lb
from lossbayes._cli import build_app
from lossbayes.risk._company.yardsticks import worst_var
from lossbayes.risk._law import Law
from tests.core.results import posterior, result

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
ONE_YEAR = {"discount": 0, "horizon": 1}
# For each part: the mean and the spread of its posterior for mu, and the spread of a loss about mu.
NORMALS = pd.DataFrame(
    [[100, 6.0, 10], [50, 2.0, 20], [80, 0.5, 5]], list("abc"), ["mean", "doubt", "chance"]
)
MATRIX = pd.DataFrame([[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]], list("abc"), list("abc"))


@cache
def normal(name):
    mean, doubt, chance = NORMALS.loc[name]
    with pm.Model() as model:
        pm.Normal("loss", pm.Normal("mu", mean, doubt), chance)
    mu = stats.norm(mean, doubt).ppf((np.random.default_rng(1).permutation(1000) + 0.5) / 1000)
    return lb.from_pymc(model, posterior(mu=mu), "loss", size=2 * 10**6, random_seed=1)


@cache
def gaussian():
    parts = {name: normal(name) for name in "abc"}
    return lb.combine(parts, correlation=MATRIX.iloc[::-1], nu=math.inf, random_seed=1)


def hazards():
    terms = {"storm": ([2, 0.1], [3, 40]), "fire": ([5, 0.5], [1, 9])}
    return {name: lb.present_value(*each, **ONE_YEAR) for name, each in terms.items()}


COVARIANCE = MATRIX * np.outer(NORMALS["chance"], NORMALS["chance"])
CHANCE, DOUBT = math.sqrt(COVARIANCE.sum().sum()), math.hypot(*NORMALS["doubt"])
TOTAL = stats.norm(NORMALS["mean"].sum(), math.hypot(CHANCE, DOUBT))


@pytest.mark.slow
def test_normal_parts_have_a_normal_total():
    total, z = gaussian(), stats.norm.ppf(0.995)
    risk = total.risk(0.995).iloc[0]
    tvar = TOTAL.mean() + TOTAL.std() * stats.norm.pdf(z) / 0.005
    assert risk["var"] == pytest.approx(TOTAL.ppf(0.995), abs=4 * risk["var_mcse"])
    assert risk["tvar"] == pytest.approx(tvar, abs=4 * risk["tvar_mcse"])
    assert risk["var_mcse"] < 0.02 * TOTAL.std()
    # 400 draws place a 5% quantile to about 0.11 standard deviations.
    true = stats.norm(TOTAL.mean() + z * CHANCE, DOUBT)
    np.testing.assert_allclose(total.var_interval(0.995), true.interval(0.9), atol=0.45 * DOUBT)
    betas = (COVARIANCE.sum() + NORMALS["doubt"] ** 2) / TOTAL.var()
    shares, expected = total.allocation(0.995), NORMALS["mean"] + betas * (tvar - TOTAL.mean())
    assert np.all(np.abs(shares["tvar"] - expected) < 4 * shares["tvar_mcse"])
    causes = total.summary(0.99)["interval_share"].iloc[:3]
    np.testing.assert_allclose(causes, NORMALS["doubt"] ** 2 / DOUBT**2, atol=0.1)


@pytest.mark.slow
def test_each_part_keeps_its_own_var():
    outcomes = gaussian().simulate(200_000, 1, by_part=True)
    for name in "abc":
        var = normal(name).value_at_risk(0.995)
        assert gaussian().value_at_risk(0.995, name) == var
        assert np.mean(outcomes[name] > var) == pytest.approx(0.005, abs=0.0008)


@pytest.mark.slow
def test_a_stress_on_one_part_moves_the_others_by_regression():
    own = stats.norm(100, math.hypot(6, 10))
    stressed = gaussian().given({"a": (own.ppf(0.99), None)})
    assert stressed.condition_probability == pytest.approx(0.01, rel=0.05)
    slope = (COVARIANCE["a"].sum() + 6**2) / own.std()
    expected = TOTAL.mean() + slope * stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    assert stressed.mean() == pytest.approx(expected, abs=4 * DOUBT / 20)


@pytest.mark.slow
def test_the_ways_to_add():
    found, z = gaussian().comparison(0.995)["var"], stats.norm.ppf(0.995)
    spreads = np.hypot(NORMALS["doubt"], NORMALS["chance"])
    expected = [math.hypot(*spreads), math.sqrt(spreads @ MATRIX @ spreads), spreads.sum()]
    rows = found[["independent", "square-root formula", "added"]]
    np.testing.assert_allclose(rows, TOTAL.mean() + z * np.array(expected), rtol=0.005)
    assert (
        found["added"]
        < found["worst case"]
        < sum(normal(k).tail_value_at_risk(0.995) for k in "abc")
    )


def test_the_worst_var_of_eight_lomax_risks():
    class Lomax(Law):
        mean = cdf = area = None

        def quantile(self, levels):
            return stats.lomax(2).ppf(levels), 0 * levels

    assert worst_var([Lomax()] * 8, 0.99) == pytest.approx(141.67, rel=1e-3)


def test_independent_parts_are_convolved():
    parts = hazards()
    total = lb.combine(parts, correlation="independent", random_seed=1)
    masses = [np.diff(part.cdf(np.arange(400) + 0.5), prepend=0) for part in parts.values()]
    exact, at = 1 - signal.convolve(*masses).cumsum(), np.array([10, 30, 60, 100])
    assert np.all(np.abs(total.sf(at + 0.5) - exact[at]) < 4 * np.sqrt(exact[at] / 1e6))
    assert total.var_interval() == (total.value_at_risk(),) * 2


def test_a_t_copula_at_zero_brings_extremes_together():
    part = lb.present_value(3, stats.expon(), **ONE_YEAR)
    total = lb.combine({"a": part, "b": part}, correlation=0, nu=4, random_seed=1)
    both = (total.simulate(10**6, 1, by_part=True) > part.value_at_risk(0.99)).all(axis=1).mean()
    t = stats.t(4).ppf(0.99)
    exact = integrate.quad(
        lambda w: stats.norm.sf(t * (w / 4) ** 0.5) ** 2 * stats.chi2.pdf(w, 4), 0, 60
    )
    assert both == pytest.approx(exact[0], abs=5 * math.sqrt(2 * exact[0] / 1e6))


@pytest.mark.slow
@pytest.mark.parametrize("prior", [stats.uniform(0, 0.9), pm.Uniform.dist(0, 0.9)])
def test_a_prior_on_the_correlation_makes_an_interval(prior, tmp_path):
    total = lb.combine(hazards(), correlation=prior, random_seed=1)
    ends = [total.refit(correlation=each).value_at_risk(0.99) for each in (0.045, 0.855)]
    np.testing.assert_allclose(total.var_interval(0.99), ends, rtol=0.06)
    assert total.summary().attrs["correlation_share"] == 1
    assert lb.load(total.save(tmp_path / "total.nc")).var_interval() == total.var_interval()


@pytest.mark.slow
def test_any_results_add_up_and_bring_their_warnings(tmp_path):
    storm = hazards()["storm"].net(lb.Layer(10, 20, reinstatements=1))
    inner = lb.combine({"storm": storm, "large": result("events")}, correlation=0, random_seed=1)
    parts = {"inner": inner, "panel": result("credibility").scaled(100), "vine": result("vine")}
    total = lb.combine(parts, correlation=0.25, random_seed=1)
    assert total.mean() == pytest.approx(sum(x.mean() for x in parts.values()), rel=0.005)
    assert any(text.startswith("inner: storm: The treaty") for text in total.warnings)
    assert any("'vine' is the total of one row" in text for text in total.warnings)
    assert lb.load(total.save(tmp_path / "total.nc")).value_at_risk() == total.value_at_risk()


def test_scaling_scales_the_figures_and_the_layers():
    net = result("ratio").net(total=lb.Layer(0.8, 0.1))
    money = net.scaled(50).scaled(4)
    assert money.value_at_risk() == pytest.approx(200 * net.value_at_risk())
    np.testing.assert_allclose(money.var_interval(), 200 * np.array(net.var_interval()))
    assert money.layers["attachment"].item() == pytest.approx(160)
    later = result("ratio").scaled(200).net(total=lb.Layer(160, 20))
    assert later.mean() == pytest.approx(money.mean())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: result("ratio"), "'other' is a ratio .* scaled"),
        (lambda: lb.present_value(1, 1), "over one year, but 'other' is .* all future years"),
        (lambda: lb.present_value(1, 1, horizon=1), "discounted at 4%; give both one discount"),
    ],
)
def test_parts_on_different_bases_are_refused(other, message):
    with pytest.raises(ValueError, match=message):
        lb.combine({"storm": hazards()["storm"], "other": other()}, correlation=0.25)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (MATRIX.drop(index="b"), "no row for 'b'"),
        (1.5, "between -1 and 1"),
        (-0.9, "not positive semidefinite"),
        (np.triu(MATRIX), "the same both ways"),
        (2 * np.eye(3) / 3, "must be 1"),
        (None, "must be a number"),
    ],
)
def test_what_is_no_correlation_is_refused(correlation, message):
    with pytest.raises(ValueError, match=message):
        lb.combine(dict.fromkeys("abc", hazards()["fire"]), correlation=correlation)


@pytest.mark.slow
def test_the_command_adds_saved_fits(tmp_path):
    parts = {"storm": hazards()["storm"], "motor": result("ratio")}
    storm, motor = (part.save(tmp_path / f"{name[0]}.nc") for name, part in parts.items())
    line = f"combine storm={storm} motor={motor} --scaled motor=80 --correlation 0.25 --seed 1"
    shown = json.loads(CliRunner().invoke(build_app(), [*line.split(), "--json"]).stdout)
    total = lb.combine(
        parts | {"motor": parts["motor"].scaled(80)}, correlation=0.25, random_seed=1
    )
    assert shown["value"] == pytest.approx(total.value_at_risk())


def test_a_layer_on_events_must_come_before_the_total():
    with pytest.raises(ValueError, match="before combining"):
        lb.combine(hazards(), correlation=0.25).net(each={"storm": lb.Layer(10)})


def test_one_ratio_does_not_stand_for_many_years():
    parts = {"motor": result("ratio").scaled(9), "storm": lb.present_value(1, 1, 0, 30)}
    with pytest.raises(ValueError, match="horizon=1"):
        lb.combine(parts, correlation=0.25)


@pytest.mark.slow
def test_a_heavy_tail_keeps_its_interval_and_its_far_premium():
    one = lb.present_value(counts=100, years=50, losses=stats.lomax(1.3, scale=10), **ONE_YEAR)
    parts = {"one": one, "nil": lb.present_value(1e-3, 1e-6, **ONE_YEAR)}
    total = lb.combine(parts, correlation="independent", random_seed=2)
    with pytest.warns(lb.RiskWarning, match="is rough"):
        width = np.ptp(total.var_interval(0.995))
    assert 0.6 < width / np.ptp(one.var_interval(0.995)) < 1.6
    layer = lb.Layer(1e6)
    paid = total.ceded(total=layer).layers["expected_recovery"].item()
    assert paid == pytest.approx(one.ceded(total=layer).mean(), rel=0.01)
