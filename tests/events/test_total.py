"""The predictive total, against direct simulation from the posterior."""

import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lossbayes as lb
from lossbayes.numerics._events.families import FAMILIES
from tests.events.logs import frozen, make_log, plain_fit

# Small fits keep these tests quick, and their errors are allowed for.
pytestmark = pytest.mark.filterwarnings("ignore:.*numerical error of up to")
SIZE = 100_000


def direct(fit, threshold, horizon=1, discount=0.0, each=lambda x: x, size=SIZE):
    """Outcomes x cells from the ArviZ draws, with one draw for all the events of an outcome."""
    rng, columns = np.random.default_rng(5), []
    for name in fit.cells:
        draws = fit.idata["posterior"].sel(cell=name)
        rows = rng.integers(draws["rate"].size, size=size)
        at = {key: draws[key].values.ravel()[rows] for key in draws.data_vars}
        shape = horizon / np.where(at["overdispersed"], at["dispersion"], 1e-6) ** 2
        outcome = np.repeat(
            np.arange(size), rng.poisson(rng.gamma(shape, at["rate"] * horizon / shape))
        )
        sizes = np.empty(len(outcome))
        for k, key in enumerate(("lognormal_sigma", "pareto_shape", "weibull_shape")):
            own = outcome[chosen := at["family"][outcome] == k]
            family, u = frozen(k, threshold, at["scale"][own], at[key][own]), rng.random(len(own))
            if k == 0:
                score = special.ndtri_exp(np.log(u) + family.logsf(threshold))
                sizes[chosen] = np.exp(family.normal.mean() - at[key][own] * score)
            else:
                sizes[chosen] = family.isf(u * family.sf(threshold))
        factors = (1 + discount) ** -(horizon * rng.random(len(outcome)))
        columns.append(np.bincount(outcome, each(sizes) * factors, size))
    return np.transpose(columns)


def assert_agrees(fit, totals, levels=(0.5, 0.9, 0.99)):
    for level, var in zip(levels, fit.value_at_risk(levels), strict=True):
        # The second term is for the finite number of draws behind the simulation.
        slack = 4 * math.sqrt(level * (1 - level) / len(totals)) + 0.04 * (1 - level)
        assert np.mean(totals < var * (1 - 1e-9)) - slack <= level
        assert level <= np.mean(totals <= var * (1 + 1e-9)) + slack


@pytest.fixture(scope="module")
def two_cells():
    parts = [
        make_log([3, 9, 2, 7, 4, 5], stats.lognorm(1.3, scale=9), 1, 10).assign(cell="fire"),
        make_log([5, 4, 4, 6, 3, 4], stats.genpareto(0.4, 10, 5), 2, 10).assign(cell="theft"),
    ]
    return plain_fit(pd.concat(parts, ignore_index=True), 10, cap=2000, draws=512)


@pytest.mark.parametrize(
    ("counts", "horizon", "discount"),
    [
        ([2, 0, 0, 1, 0, 2], 1, 0),
        ([6, 14, 9, 4], 3, 0.05),
        ([6, 14, 9, 4], 0.25, 0),
        ([60, 70], 1, -0.1),
    ],
)
def test_the_total_agrees_with_simulation(counts, horizon, discount):
    log = make_log(counts, stats.lognorm(1.2, scale=10), threshold=10)
    fit = plain_fit(log, 10, horizon=horizon, discount=discount, draws=1024)
    assert_agrees(fit, direct(fit, 10, horizon, discount, size=40_000)[:, 0])
    assert_agrees(fit, fit.simulate(20_000, 1))
    assert fit.mean() == fit.tail_value_at_risk() == math.inf


@pytest.mark.slow
def test_a_shape_just_under_one_keeps_its_whole_mean():
    import pymc as pm

    log = make_log([1000] * 4, stats.genpareto(0.97, 10, 10))
    fit = plain_fit(log, 10, priors={"pareto_shape": pm.Uniform.dist(0.96, 0.98)})
    draws = fit.idata["posterior"]
    assert (draws["family"] == 1).all()
    sizes = frozen(1, 10, draws["scale"].values, draws["pareto_shape"].values)
    assert fit.mean() == pytest.approx(np.mean(draws["rate"].values * sizes.mean()), rel=0.02)
    assert plain_fit(log, 10, priors={"pareto_shape": pm.Uniform.dist(0.2, 1)}).mean() == math.inf


def test_a_layer_that_is_seldom_reached_can_be_shared_out(two_cells):
    ceded = two_cells.ceded(lb.Layer(500, 1000))
    shares = ceded.ceded(total=lb.Layer(0, 1e6)).allocation()
    assert shares["mean"].tolist() == pytest.approx(ceded.allocation()["mean"].tolist(), rel=0.03)


def test_many_events_with_little_spread():
    """Ten thousand events pin the model down, and leave a nearly normal total."""
    log = make_log([2500] * 4, stats.weibull_min(2, scale=10))
    fit, losses = plain_fit(log, draws=512), log["loss"]
    assert fit.model_probabilities["weibull"] > 0.999
    assert fit.mean() == pytest.approx(losses.sum() / 4, rel=0.003)
    totals = fit.simulate(2000, 1)
    assert fit.value_at_risk(0.9) == pytest.approx(np.quantile(totals, 0.9), rel=0.006)
    # With the rate and the sizes known, the total would be narrower by a ninth.
    known = math.sqrt((losses**2).sum() / 4)
    assert 1.1 < (fit.value_at_risk(0.9) - fit.mean()) / (1.2816 * known) < 1.3


@pytest.mark.slow
def test_shares_and_layers_agree_with_simulation(two_cells):
    fit, each, total = two_cells, lb.Layer(50, 200), lb.Layer(400, 300)
    gross = direct(fit, 10, each=lambda x: np.minimum(x, 2000))
    left = direct(fit, 10, each=lambda x: np.minimum(x, 2000) - np.clip(x - 50, 0, 200))
    # The simulation has only 512 sets of parameters, which sets these tolerances.
    tail = gross[np.argsort(gross.sum(axis=1))[-SIZE // 20 :]]
    shares = fit.allocation(0.95)
    assert shares["tvar"].tolist() == pytest.approx(tail.mean(axis=0), abs=0.1 * tail.mean())
    assert shares["mean"].tolist() == pytest.approx(gross.mean(axis=0), rel=0.02)
    assert shares["var"].tolist() == pytest.approx(tail[:600].mean(axis=0), rel=0.12)
    sums = [fit.mean(), fit.tail_value_at_risk(0.95), fit.value_at_risk(0.95)]
    assert shares[["mean", "tvar", "var"]].sum().tolist() == pytest.approx(sums)
    paid = np.clip(left.sum(axis=1) - 400, 0, 300)
    net, ceded = fit.net(each, total), fit.ceded(each, total)
    assert_agrees(net, left.sum(axis=1) - paid)
    assert_agrees(ceded, (gross - left).sum(axis=1) + paid)
    assert net.mean() + ceded.mean() == pytest.approx(fit.mean(), rel=0.003)
    paid = total.ceded(fit.net(each).simulate(SIZE, 1))
    recovery = net.layers.loc["total", "expected_recovery"]
    assert recovery == pytest.approx(paid.mean(), abs=4 * paid.std() / math.sqrt(SIZE))
    assert net.allocation()["tvar"].sum() == pytest.approx(net.tail_value_at_risk(), rel=0.003)


def test_the_interval_holds_the_vars_of_the_draws():
    fit = plain_fit(make_log([12] * 5, stats.genpareto(0.5, 10, 5), 3, 10), 10, draws=256)
    draws, rng, each = fit._predictive.fitted.posteriors[0].draws, np.random.default_rng(1), []
    for k in range(256):
        sizes = FAMILIES[draws.family[k]]
        shape = 1 / max(draws.dispersion[k], 1e-6) ** 2
        outcome = np.repeat(
            np.arange(3000), rng.poisson(rng.gamma(shape, draws.rate[k] / shape, 3000))
        )
        losses = sizes(10, draws.scale[k], draws.shape[k]).size_at(np.log(rng.random(len(outcome))))
        each.append(np.quantile(np.bincount(outcome, losses, 3000), 0.9))
    assert fit.var_interval(0.9, 0.8) == pytest.approx(np.quantile(each, [0.1, 0.9]), rel=0.03)


def test_the_sources_of_risk():
    log = make_log([10] * 5, stats.genpareto(0.5, 10, 5), 3, 10)
    fit = plain_fit(log, 10, draws=512)
    sources, fitted = fit.risk_sources(), fit.evidence.loc["pareto"]
    assert list(sources) == list(lb.fit_loss_ratio([0.5, 0.7, 0.6, 0.9, 0.8, 0.65]).risk_sources())
    assert sources.iloc[:, :4].sum(axis=1).tolist() == pytest.approx([fit.value_at_risk()] * 3)
    shape, _, scale = stats.genpareto.fit(log["loss"], floc=10)
    assert fitted["shape"] == pytest.approx(shape, abs=1e-3)
    plug_in = lb.present_value(10, stats.genpareto(shape, 10, scale), 0, 1).value_at_risk()
    assert sources.loc["pareto", "observed_mean":"process"].sum() == pytest.approx(plug_in, 3e-3)
    assert sources.loc["pareto", "parameter"] > 0.5 * sources.loc["pareto", "process"]


@pytest.mark.slow
def test_it_is_saved_and_shown(tmp_path):
    log = make_log([60] * 6, stats.expon(10, 50)).assign(cell=["fire", "fire", "theft"] * 120)
    two_cells = plain_fit(log, 10, draws=128)
    net = two_cells.net({"Fire": lb.Layer(100)})
    for again in (lb.load(net.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(net))):
        assert again.risk().equals(net.risk()) and again.warnings == net.warnings
        assert np.array_equal(again.simulate(9, 1), net.simulate(9, 1))
    assert "2 cells are independent" in net.report(tmp_path / "page.html").read_text("utf-8")
    assert {"risk_sources.csv", "layers.csv"} < {path.name for path in net.to_csv(tmp_path)}
    plt.close("all")
    checks = two_cells.posterior_predictive(500, 1)["posterior_predictive"]
    assert checks["counts"].mean(("chain", "draw", "year")).values == pytest.approx([40, 20], 0.1)
