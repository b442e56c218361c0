"""Losses that vary, against published figures, exact series and direct simulation."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import lossbayes as lb

pytestmark = pytest.mark.filterwarnings("error")
YEAR = {"discount": 0, "horizon": 1}
LEVELS = np.array([0.5, 0.95, 0.99, 0.999])


def simulated(rates, losses, force, horizon, size, seed=1):
    """Outcomes x hazards, with none of the package's code."""
    rng, columns = np.random.default_rng(seed), []
    for rate, loss in zip(rates, losses, strict=True):
        outcome = np.repeat(np.arange(size), rng.poisson(rate * horizon, size))
        sizes = loss.rvs(len(outcome), random_state=rng) if hasattr(loss, "rvs") else loss
        worth = sizes * np.exp(-force * horizon * rng.random(len(outcome)))
        columns.append(np.bincount(outcome, worth, size))
    return np.transpose(columns)


def assert_calibrated(pv, totals, levels=LEVELS):
    for level, var in zip(levels, pv.value_at_risk(levels), strict=True):
        slack = 4 * math.sqrt(level * (1 - level) / len(totals))
        assert np.mean(totals < var * (1 - 1e-9)) - slack <= level
        assert level <= np.mean(totals <= var * (1 + 1e-9)) + slack


def gamma_series(count, shape, level, fixed_rate=0.0, fixed=1.0):
    """The exact VaR and TVaR of gamma losses, perhaps beside a fixed loss."""
    n = np.arange(max(count.ppf(1e-18), 0), count.mean() + 40 * count.std() + 40)[:, None]
    m = np.arange(40 if fixed_rate else 1)
    weights, a = count.pmf(n) * stats.poisson.pmf(m, fixed_rate), n * shape
    weights /= weights.sum()

    def above(x, extra=0):
        left = x - m * fixed
        return np.where(left < 0, 1, special.gammaincc(a + extra + 1e-300, left.clip(0)) * (a > 0))

    top = 10 * (a.max() + 40 * fixed + 50)
    var = optimize.brentq(
        lambda x: np.sum(weights * above(x)) - (1 - level),
        0,
        top,
        xtol=1e-99,
        rtol=1e-14,
        maxiter=999,
    )
    excess = np.sum(weights * (a * above(var, 1) + (m * fixed - var) * above(var)))
    return var, var + excess / (1 - level)


def assert_honest(pv, level, exact, tolerance=1e-4):
    row = pv._risk([level]).iloc[0]
    assert row["numerical_error"] <= tolerance
    errors = np.abs(row[["var", "tvar"]].to_numpy() / exact - 1)
    assert errors.max() <= row["numerical_error"] + 1e-9


@pytest.mark.parametrize(
    ("rate", "lognormal", "pareto"),
    [
        (0.1, 105.36, 99.35),
        (1, 490.55, 1004.9),
        (10, 1779.2, 10081),
        (100, 5853.1, 101048),
        (1000, 21149, 1012800),
    ],
)
def test_the_reference_quantiles(rate, lognormal, pareto):
    for loss, expected in ((stats.lognorm(2), lognormal), (stats.genpareto(1), pareto)):
        var = lb.present_value(rate, loss, **YEAR).value_at_risk(0.999)
        assert var == pytest.approx(expected, rel=2e-4)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.floats(-6, 6), st.floats(-1.5, 3), st.floats(-5, -0.2), st.booleans())
def test_the_stated_error_covers_the_true_one(log_rate, log_shape, log_tail, as_table):
    rate, shape = 10**log_rate, 10**log_shape
    level = 1 - 10**log_tail * -math.expm1(-rate)
    loss = {"losses": shape, "loss_sd": shape**0.5} if as_table else {"losses": stats.gamma(shape)}
    pv = lb.present_value(rate, **loss, **YEAR)
    exact = gamma_series(stats.poisson(rate), shape, level)
    # A table's pieces do not resolve amounts that are all but zero, and must say so.
    assert_honest(pv, level, exact, 1 if as_table and exact[0] < 1e-4 * shape else 1e-4)


@pytest.mark.parametrize(
    ("rate", "shape"), [(1000, 1e8), (3000, 1e10), (300, 1e5), (20, 1e4), (0.5, 1e9)]
)
def test_losses_that_hardly_vary_keep_their_ripples(rate, shape):
    pv = lb.present_value(rate, stats.gamma(shape), **YEAR)
    for level in (0.9, 0.99, 0.9993):
        row, exact = pv._risk([level]).iloc[0], gamma_series(stats.poisson(rate), shape, level)
        assert abs(row["var"] / exact[0] - 1) <= row["numerical_error"] < 1e-3


@pytest.mark.parametrize("fixed", [7.0, math.pi * 5, 0.01])
@pytest.mark.parametrize("level", [0.7, 0.9, 0.99, 0.9999])
def test_atoms_beside_continuous_losses(fixed, level):
    pv = lb.present_value([0.3, 0.5], [stats.gamma(2), fixed], **YEAR)
    assert_honest(pv, level, gamma_series(stats.poisson(0.3), 2, level, 0.5, fixed))


def test_uncertain_rates():
    pv = lb.present_value(counts=4, years=2, losses=stats.gamma(0.7), **YEAR)
    assert_honest(pv, 0.999, gamma_series(stats.nbinom(4.5, 2 / 3), 0.7, 0.999))
    ends = [stats.poisson(stats.gamma.ppf(q, 4.5) / 2) for q in (0.05, 0.95)]
    exact = [gamma_series(count, 0.7, 0.99)[0] for count in ends]
    assert pv.var_interval() == pytest.approx(exact, rel=1e-4)
    # Two hazards with one loss and one exposure are one hazard.
    two = lb.present_value(counts=[1, 3], years=2, losses=[0.7] * 2, loss_sd=0.7**0.5, **YEAR)
    one = lb.present_value(counts=4, years=2, losses=stats.gamma(0.7), prior=(1, 0), **YEAR)
    assert two.var_interval() == pytest.approx(one.var_interval(), rel=0.01)
    assert two.allocation()["tvar_share"].tolist() == pytest.approx([0.3, 0.7], abs=1e-3)


@pytest.mark.parametrize("rate", [0.004, 0.04, 3])
def test_exponential_losses_forever_have_a_gamma_total(rate):
    pv, exact = lb.present_value(rate, stats.expon()), stats.gamma(rate / math.log(1.04))
    for level in (0.3, 0.99, 1 - 1e-7):
        var, theta = exact.ppf(level), exact.mean()
        assert_honest(pv, level, (var, theta * special.gammaincc(theta + 1, var) / (1 - level)))
    x = exact.ppf([0.2, 0.6, 0.99])
    assert pv.cdf(x) == pytest.approx([0.2, 0.6, 0.99], abs=1e-6)
    assert pv.pdf(x) == pytest.approx(exact.pdf(x), rel=2e-4)
    assert [pv.mean(), pv.std() ** 2, pv.skewness()] == pytest.approx(exact.stats("mvs"))


@pytest.mark.parametrize(("discount", "horizon"), [(0.05, 12), (-0.03, 10), (0.2, None), (0, 2)])
def test_discounted_totals_and_their_shares_agree_with_simulation(discount, horizon):
    rates, size = [0.2, 0.02, 0.1, 0.05], 200_000
    losses = [stats.lognorm(0.8, 1, 3), 25.0, stats.poisson(6, loc=2), stats.beta(0.6, 1.4, 0, 40)]
    pv = lb.present_value(
        rates,
        [*losses[:3], 12.0],
        discount,
        horizon,
        loss_sd=[np.nan, 0, 0, losses[3].std()],
        loss_max=[np.nan] * 3 + [40],
    )
    parts = simulated(rates, losses, math.log1p(discount), horizon or 60, size)
    totals = parts.sum(axis=1)
    assert_calibrated(pv, totals)
    assert_calibrated(pv, pv.simulate(50_000, 2))
    tail = parts[np.argsort(totals)[-size // 20 :]]
    errors = 5 * tail.std(axis=0) / math.sqrt(len(tail))
    assert np.all(np.abs(pv.allocation(0.95)["tvar"] - tail.mean(axis=0)) < errors)


@pytest.mark.parametrize(("a", "b"), [(0.05, 0.1), (0.3, 0.7), (2, 300), (500, 3), (0.02, 9)])
def test_a_spread_and_a_maximum_make_a_beta(a, b):
    beta = stats.beta(a, b, scale=50)
    table = lb.present_value(0.4, beta.mean(), 0.04, 9, loss_sd=beta.std(), loss_max=50)
    exact = lb.present_value(0.4, beta, 0.04, 9, tolerance=1e-6)
    for level in (0.9, 0.999):
        assert_honest(table, level, (exact.value_at_risk(level), exact.tail_value_at_risk(level)))
    assert table.cumulants() == pytest.approx(exact.cumulants(), rel=1e-6)


def test_a_long_table_is_as_exact_as_it_says():
    """Gamma losses with one scale, whose shapes add up."""
    rng = np.random.default_rng(0)
    shapes, rates = rng.choice([1.0, 2, 5, 40], 20_000), rng.exponential(1e-4, 20_000)
    pv = lb.present_value(rates / shapes, shapes, loss_sd=np.sqrt(shapes), **YEAR)
    each = np.bincount(shapes.astype(int), rates / shapes, 1024)
    chances = np.fft.irfft(np.exp(np.fft.rfft(each) - each.sum()))[1:]
    for level in (0.9, 0.999):
        var = optimize.brentq(
            lambda x, p=level: chances @ special.gammaincc(np.arange(1, 1024), x) - 1 + p, 1, 999
        )
        assert (
            abs(pv.value_at_risk(level) / var - 1)
            <= pv._risk([level])["numerical_error"].iloc[0]
            <= 1e-4
        )


def test_a_discrete_loss_has_exact_atoms():
    pv = lb.present_value(2, stats.rv_discrete(values=([0, 10, 25], [0.5, 0.3, 0.2])), **YEAR)
    fixed = lb.present_value([0.6, 0.4], [10, 25], **YEAR)
    assert pv.value_at_risk(LEVELS).tolist() == fixed.value_at_risk(LEVELS).tolist()
    assert pv.cdf([0, 9.9, 10, 35]) == pytest.approx(fixed.cdf([0, 9.9, 10, 35]), abs=1e-7)
    assert pv.tail_value_at_risk() == pytest.approx(fixed.tail_value_at_risk(), rel=1e-6)
    assert lb.present_value(2, stats.poisson(6, loc=0.1), **YEAR).mean() == pytest.approx(12.2)


def test_very_heavy_tails():
    """A sum of n Levy variables is n squared times one."""
    pv, n = lb.present_value(3, stats.levy(), **YEAR), np.arange(1, 60)
    for level in (0.5, 0.999, 1 - 1e-8):
        var = pv.value_at_risk(level)
        assert stats.poisson.pmf(n, 3) @ stats.levy.sf(var / n**2) == pytest.approx(1 - level, 1e-4)
    assert pv.mean() == pv.std() == pv.tail_value_at_risk() == math.inf
    assert "infinite" in str(pv)


@pytest.mark.parametrize(
    ("loss", "mean", "variance"),
    [
        (stats.pareto(1.01), 101, math.inf),
        (stats.lomax(2), 1, math.inf),
        (stats.fisk(0.9), math.inf, math.inf),
        (stats.halfcauchy(), math.inf, math.inf),
        (stats.invgamma(2.5), 2 / 3, 4 / 3),
        (stats.lognorm(5), math.exp(12.5), math.exp(50)),
        (stats.norm(100, 10), 100, 10_100),
        (stats.triang(0.3, 5, 10), 5 + 13 / 3, (28 / 3) ** 2 + 79 / 18),
        (stats.rv_histogram(([1, 3], [0, 1, 2])), 1.25, 11 / 6),
    ],
)
def test_moments(loss, mean, variance):
    assert lb.present_value(1, loss, **YEAR).cumulants(2) == pytest.approx([mean, variance], 1e-6)


@pytest.mark.parametrize("unit", [1e-60, 1e-3, 1e9, 1e80])
def test_units_do_not_matter(unit):
    def risk(scale):
        losses = [stats.genpareto(0.6, scale=scale), 3 * scale, 2 * scale]
        return lb.present_value([1, 2, 3], losses, loss_sd=[0, 0, scale]).risk()[["var", "tvar"]]

    np.testing.assert_allclose(risk(unit) / unit, risk(1), rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"losses": [1, stats.norm(1, 1)]}, r"hazard 2 of 2 \(b\) is negative with"),
        ({"losses": [1, stats.lognorm]}, "has no parameters"),
        ({"losses": [1, stats.lognorm(-1)]}, "does not allow"),
        ({"losses": [1, stats.lognorm([1, 2])]}, "arrays as parameters"),
        ({"losses": [1, stats.zipf(1.5)]}, "too many likely values"),
        ({"losses": [1, stats.expon()], "loss_sd": 1}, r"\(b\) is a distribution"),
        ({"loss_sd": [1, 3], "loss_max": 4}, r"\(b\) has a loss_sd of 3, .* below 2"),
        ({"loss_sd": [0, 1], "loss_max": 1.5}, r"below the mean loss, but hazard 2"),
        ({"loss_sd": [1, -1]}, r"zero or more, but hazard 2"),
        ({"loss_max": 9}, "needs loss_sd"),
    ],
)
def test_bad_losses_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lb.present_value([1, 1], **{"losses": [1, 2]} | arguments, names=["a", "b"])


def test_it_is_saved_pickled_and_drawn(tmp_path):
    losses = [stats.lognorm(1, scale=3), stats.binom(5, 0.3), 4.0]
    pv = lb.present_value(counts=[3, 2, 5], years=9, losses=losses, loss_sd=[0, 0, 2], horizon=5)
    net = pv.net({0: lb.Layer(5)}, lb.Layer(30, 10))
    for again in (lb.load(net.save(tmp_path / "net.nc")), pickle.loads(pickle.dumps(net))):
        assert again.risk().equals(net.risk())
    idata = pv.posterior_predictive(20_000, random_seed=1)
    assert_calibrated(pv, idata["posterior_predictive"]["present_value"].values.ravel())
    with pytest.raises(ValueError, match="vary from event to event"):
        lb.simulate_present_value(idata, 5)
