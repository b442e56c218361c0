"""The distribution against independent values, and its error estimates against its errors."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import lossbayes as lb
from tests.hazards import oracles
from tests.hazards.oracles import FORCE, CosineSeries

pytestmark = pytest.mark.filterwarnings("error")
LEVELS = np.array([0.9, 0.95, 0.99, 0.999])
# What the oracles themselves may be off by.
ORACLE = 1e-12


def one_hazard(theta):
    return lb.present_value(theta * FORCE, 1.0)


def assert_cdf(pv, x, truth, within=1e-8):
    values, estimates = pv._law().cdf(x)
    errors = np.abs(values - truth)
    assert errors.max() <= within
    assert np.all(errors <= estimates + ORACLE)


@pytest.mark.parametrize("theta", [0.01, 0.05, 1 / 3, 1, 2.5, 7])
def test_one_hazard_near_zero_and_at_its_kink(theta):
    near = np.geomspace(1e-12, 1, 13)
    x = np.concatenate([[1e-300, 1e-30], near, 1 - near[:-1], 1 + near])
    with mpmath.workdps(30):
        truth = [oracles.dickman_by_mpmath(theta, point) for point in x]
    assert_cdf(one_hazard(theta), x, truth)


@pytest.mark.parametrize("theta", [0.01, 0.1, 1 / 3, 1, 1.9, 2.1, 10, 30])
def test_one_hazard_everywhere(theta):
    x, truth = oracles.dickman_by_steps(theta, int(theta + 6 + 5 * theta**0.5))
    assert_cdf(one_hazard(theta), x, truth)


@pytest.mark.parametrize("theta", [100, 1000])
def test_one_frequent_hazard(theta):
    series = CosineSeries([theta * FORCE], [1], theta + 20 * theta**0.5, 600)
    x = np.linspace(1, theta + 12 * theta**0.5, 500)
    assert_cdf(one_hazard(theta), x, [series.cdf(point) for point in x])


def test_a_hundred_million_events_are_all_but_normal():
    pv, z = one_hazard(1e8), stats.norm.ppf(LEVELS)
    truth = pv.mean() + pv.std() * (z + pv.skewness() * (z**2 - 1) / 6)
    np.testing.assert_allclose(pv.value_at_risk(LEVELS), truth, rtol=1e-9)


def test_dickman_function_and_quantiles():
    pv = one_hazard(1)
    rho = [1, 1, 1, 1 - math.log(2), 0.0486083882911316]
    density = pv.pdf([0, 0.5, 1, 2, 3])
    np.testing.assert_allclose(density * math.exp(np.euler_gamma), rho, rtol=1e-8)
    np.testing.assert_allclose(pv.ppf(LEVELS[:3]), [1.9659481, 2.3318273, 3.0837440], rtol=5e-8)


@pytest.mark.parametrize("theta", [0.01, 0.3, 1, 5, 1000])
def test_shape_and_moments(theta):
    pv = one_hazard(theta)
    x = np.linspace(-1, theta + 12 + 10 * theta**0.5, 3001)
    assert np.all(np.diff(pv.cdf(x)) >= 0)
    assert np.all(pv.pdf(x) >= 0)

    # E X**n is the integral of n x**(n-1) P(X > x), in panels that close in on 0 and 1.
    close = np.geomspace(1e-12, 1, 25)
    edges = np.unique([0, *close, *(1 + close), *np.arange(2, x[-1], 0.5)])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    at = edges[:-1, None] + half * (1 + nodes)
    tail = pv.sf(at) * half * weights
    k1, k2, k3, k4 = (theta / n for n in (1, 2, 3, 4))
    np.testing.assert_allclose(pv.cumulants(), [k1, k2, k3, k4])
    moments = [k1, k2 + k1**2, k3 + 3 * k2 * k1 + k1**3]
    moments.append(k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4)
    found = [np.sum(n * at ** (n - 1) * tail) for n in (1, 2, 3, 4)]
    np.testing.assert_allclose(found, moments, rtol=1e-6)
    assert (pv.skewness(), pv.excess_kurtosis()) == pytest.approx((k3 / k2**1.5, k4 / k2**2))


def test_quantiles_of_a_very_rare_hazard_follow_the_power_law():
    theta = 1e-3
    truth = (LEVELS * special.gamma(1 + theta)) ** (1 / theta) * math.exp(np.euler_gamma)
    np.testing.assert_allclose(one_hazard(theta).value_at_risk(LEVELS), truth, rtol=1e-9)


@pytest.mark.parametrize(
    "rates",
    [
        [10, 3, 1, 0.3, 0.1, 0.01, 0.002],
        [0.04] * 7,
        [100, 1, 0.1, 0.05, 0.02, 0.008, 0.0005],
    ],
)
def test_losses_across_six_orders_of_magnitude(rates):
    losses = 10.0 ** np.arange(7)
    pv, series = lb.present_value(rates, losses), CosineSeries(rates, losses, 1.3e7, 2**16)
    risk = pv.risk(LEVELS)
    np.testing.assert_allclose(risk["var"], [series.ppf(p) for p in LEVELS], rtol=1e-7)
    np.testing.assert_allclose(risk["tvar"], [series.tvar(p) for p in LEVELS], rtol=1e-7)


def test_a_rare_giant_beside_a_frequent_trifle():
    # Below the giant's loss its CDF is a power, so the total's CDF is a fractional moment.
    theta = 0.008
    pv = lb.present_value([FORCE, theta * FORCE], [1, 1e6])
    x, small = oracles.dickman_by_steps(1, 12)
    scale = math.exp(-np.euler_gamma * theta) / math.gamma(1 + theta) * 1e6**-theta
    for level, at in zip(LEVELS[1:], pv.value_at_risk(LEVELS[1:]), strict=True):
        moment = np.sum((at - (x[1:] + x[:-1]) / 2) ** theta * np.diff(small))
        # The slope of the CDF in log x is theta, so this holds the quantile to 1e-6.
        assert scale * moment == pytest.approx(level, abs=1e-6 * theta)


@pytest.mark.parametrize("horizon", [math.inf, 40])
def test_uncertain_rates_against_their_transform(horizon):
    counts, losses = np.array([30, 4, 0]), [1, 6, 20]
    pv = lb.present_value(counts=counts, years=20, losses=losses, horizon=horizon)
    series = CosineSeries((counts + 0.5) / 20, losses, 1500, 2**14, horizon, counts + 0.5)
    x = np.linspace(0.5, 400, 60)
    assert_cdf(pv, x, [series.cdf(point) for point in x])
    np.testing.assert_allclose(pv.ppf(LEVELS), [series.ppf(p) for p in LEVELS], rtol=1e-7)
    np.testing.assert_allclose(pv.tail_value_at_risk(0.99), series.tvar(0.99), rtol=1e-7)


@pytest.mark.parametrize(
    ("decay", "uncertain", "within"),
    [
        (0.35, False, 1e-8),
        (0.35, True, 1e-8),
        (0.04, False, 1e-8),
        (1e-3, False, 1e-6),
        (1e-7, False, 0.1),
    ],
)
def test_error_estimates_hold_as_the_law_turns_discrete(decay, uncertain, within):
    frequency = {"counts": 0, "years": 2} if uncertain else {"rates": 0.35}
    pv = lb.present_value(**frequency, losses=1, discount=math.expm1(decay / 2), horizon=2)
    chances = (stats.nbinom(0.5, 0.5) if uncertain else stats.poisson(0.7)).pmf([0, 1, 2])
    cluster = np.exp(-decay * np.array([-1, -1e-3, 0, 1e-4, 0.3, 0.99, 1, 1.001, 2]))
    x = np.concatenate([np.linspace(0, 2.9, 20), cluster, 2 * cluster])
    x = x[x < 3 * math.exp(-decay)]
    assert_cdf(pv, x, [oracles.up_to_two_events(chances, decay, at) for at in x], within)

    parts = np.array([0.001, 0.4, 0.999])
    values, estimates = pv._law().quantile(chances[0] + chances[1] * parts)
    assert np.all(np.abs(values / np.exp(-decay * (1 - parts)) - 1) <= estimates)
    assert estimates.max() <= 1e-6


@pytest.mark.slow
def test_a_missed_tolerance_warns():
    pv = lb.present_value(0.7, 1, discount=1e-7, horizon=1)
    with pytest.warns(lb.RiskWarning, match="probability at 2 .* above the tolerance of 1.0e-08"):
        pv.cdf([1.5, 2])
    extreme = one_hazard(1)
    with pytest.warns(lb.RiskWarning, match="VaR at the level"):
        extreme.value_at_risk(1 - 1e-13)
    assert extreme._digest([1 - 1e-13]).warnings
    assert extreme.warnings == ()
    assert 0 < extreme.numerical_error < 1e-6


def test_a_vanishing_discount_meets_the_undiscounted_law():
    tiny, none = (lb.present_value([1, 0.1], [1, 7], discount, 3) for discount in (1e-10, 0))
    np.testing.assert_allclose(tiny.risk()[["var", "tvar"]], none.risk()[["var", "tvar"]], 1e-9)
    np.testing.assert_allclose(tiny.allocation()["tvar"], none.allocation()["tvar"], 1e-9)


def test_many_nearly_undiscounted_events_keep_their_steps():
    pv = lb.present_value(400, 1, discount=1e-5, horizon=1)
    x = np.arange(360, 440) + 0.25
    assert_cdf(pv, x, stats.poisson.cdf(x, 400))


@pytest.mark.parametrize("mean", [0.02, 3, 5000])
@pytest.mark.parametrize("loss", [0.1, math.pi])
def test_no_discount_gives_a_poisson_count(mean, loss):
    pv, law = lb.present_value(mean / 5, loss, discount=0, horizon=5), stats.poisson(mean)
    counts = law.ppf(LEVELS)
    np.testing.assert_allclose(pv.value_at_risk(LEVELS), loss * counts, rtol=1e-14)
    np.testing.assert_allclose(pv.cdf(loss * counts), law.cdf(counts), atol=1e-10)
    np.testing.assert_allclose(pv.cdf(loss * (counts - 1e-6)), law.cdf(counts - 1), atol=1e-10)
    excess = mean * law.sf(counts - 1) - counts * law.sf(counts)
    tvar = loss * (counts + excess / (1 - LEVELS))
    np.testing.assert_allclose(pv.tail_value_at_risk(LEVELS), tvar, rtol=1e-8)
    with pytest.raises(ValueError, match="no density"):
        pv.pdf(1)


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("losses", [[1, 2, 7], [math.sqrt(2), math.pi, 1e6 / 7]])
def test_no_discount_against_every_combination(losses, uncertain):
    counts = np.array([9, 2, 1])
    frequency = {"counts": counts, "years": 20} if uncertain else {"rates": counts / 20}
    pv = lb.present_value(**frequency, losses=losses, discount=0, horizon=2)
    law = stats.nbinom(counts + 0.5, 20 / 22) if uncertain else stats.poisson(counts / 10)
    events = np.array(list(itertools.product(range(24), repeat=3)))
    chances, parts = law.pmf(events).prod(axis=1), events * losses
    totals = parts.sum(axis=1)
    order = np.argsort(totals)
    for level in LEVELS:
        at = totals[order][np.searchsorted(np.cumsum(chances[order]), level)]
        on = np.isclose(totals, at, rtol=1e-13)
        above = (totals > at) & ~on
        tail = chances * (above + on * (1 - level - chances[above].sum()) / chances[on].sum())
        assert pv.value_at_risk(level) == pytest.approx(at, rel=1e-13)
        np.testing.assert_allclose(
            pv.allocation(level)["tvar"], tail @ parts / (1 - level), 1e-6, 1e-5
        )


def test_too_many_atoms_to_list():
    # Sixty hazards, but only two losses: the truth needs just two Poisson counts.
    pv = lb.present_value(np.full(60, 0.01), np.tile([math.e, math.pi], 30), 0, 1)
    counts = np.arange(20)
    chances = np.outer(*[stats.poisson.pmf(counts, 0.3)] * 2).ravel()
    totals = np.add.outer(math.e * counts, math.pi * counts).ravel()
    x = np.array([0, 1, math.e, 3, math.pi, 5.6, 2 * math.pi, 8.8, 12])
    truth = np.array([chances[totals <= at].sum() for at in x])
    assert_cdf(pv, x, truth, 0.01)
    np.testing.assert_allclose(pv.cdf(x[[0, 1, 3, 5, 7]]), truth[[0, 1, 3, 5, 7]], atol=1e-8)


def test_splitting_hazards_changes_nothing():
    rates, losses = np.array([0.5, 0.01]), np.array([1, 300])
    split = lb.present_value(np.repeat(rates / 10_000, 10_000), np.repeat(losses, 10_000))
    whole = lb.present_value(rates, losses)
    np.testing.assert_allclose(split.ppf(LEVELS), whole.ppf(LEVELS), rtol=1e-6)
    parts = split.allocation()["tvar"].to_numpy().reshape(2, -1).sum(axis=1)
    np.testing.assert_allclose(parts, whole.allocation()["tvar"], rtol=1e-5)


@pytest.mark.parametrize(("discount", "horizon"), [(0.04, 30), (1e-9, 2), (0, 3), (-0.02, 10)])
def test_characteristic_function_and_cumulants(discount, horizon):
    pv = lb.present_value(counts=2, years=5, losses=3, discount=discount, horizon=horizon)

    def log_transform(s):
        psi = mpmath.quad(lambda t: mpmath.expm1(3 * s * (1 + discount) ** -t), [0, horizon])
        return -2.5 * mpmath.log(1 - psi / 5)

    for u in (-2.0, 0.0, 1e-7, 0.4):
        truth = complex(mpmath.exp(log_transform(1j * u)))
        assert pv.characteristic_function(u) == pytest.approx(truth, abs=1e-12)
    turns = np.exp(2j * np.pi * np.arange(16) / 16)
    taylor = np.fft.fft([complex(log_transform(0.008 * turn)) for turn in turns]).real / 16
    truth = [taylor[n] * math.factorial(n) / 0.008**n for n in range(1, 5)]
    np.testing.assert_allclose(pv.cumulants(), truth, rtol=1e-6)


def test_the_density_has_the_area_that_the_atom_leaves():
    pv = lb.present_value([0.05, 0.01], [1, 2.5], horizon=30)
    assert pv.cdf(0) == pv.zero_probability == pytest.approx(math.exp(-1.8))
    assert pv.value_at_risk(0.1) == 0
    assert pv.tail_value_at_risk(0.1) == pytest.approx(pv.mean() / 0.9)
    x = np.linspace(1e-3, 14, 20_001)
    area = integrate.trapezoid(pv.pdf(x), x)
    assert area == pytest.approx(1 - math.exp(-1.8), abs=3e-4)


def assert_quantiles_fit(sample, pv, levels, slack=1e-5):
    for level, at in zip(levels, pv._law().quantile(levels)[0], strict=True):
        noise = 4.5 * math.sqrt(level * (1 - level) / len(sample))
        assert np.mean(sample <= at * (1 + slack)) >= level - noise
        assert np.mean(sample < at * (1 - slack)) <= level + noise


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.integers(0, 12), st.floats(0, 6)), min_size=1, max_size=4),
    st.sampled_from([(0.04, math.inf), (0.1, 30), (0.04, 2), (0, 10), (-0.01, 20)]),
    st.booleans(),
)
@pytest.mark.slow
def test_random_tables_against_simulation(rows, timing, uncertain):
    counts, losses = np.array(rows).T
    counts, losses, (discount, horizon) = counts + (not uncertain), 10**losses, timing
    frequency = {"counts": counts, "years": 100} if uncertain else {"rates": counts / 100}
    pv = lb.present_value(
        **frequency, losses=losses, discount=discount, horizon=horizon, tolerance=1e-5
    )
    shapes = counts + 0.5 if uncertain else None
    rates = (shapes if uncertain else counts) / 100
    parts = oracles.simulate(rates, losses, math.log1p(discount), horizon, 20_000, 1, shapes)
    levels = np.array([0.5, 0.9, 0.99])
    assert_quantiles_fit(parts.sum(axis=1), pv, levels)
    assert_quantiles_fit(pv.simulate(10_000, random_seed=2), pv, levels)


@pytest.mark.parametrize("horizon", [math.inf, 25])
@pytest.mark.parametrize("uncertain", [False, True])
def test_shares_of_the_tail_against_simulation(horizon, uncertain):
    counts, losses = np.array([8, 2, 1]), [1, 4, 9]
    frequency = {"counts": counts, "years": 100} if uncertain else {"rates": counts / 100}
    pv = lb.present_value(**frequency, losses=losses, horizon=horizon)
    shares = pv.allocation(0.9)
    shapes = counts + 0.5 if uncertain else None
    parts = oracles.simulate(shares["rate"], losses, FORCE, horizon, 50_000, 3, shapes)
    tail = parts[parts.sum(axis=1) > pv.value_at_risk(0.9)]
    assert np.all(np.abs(shares["tvar"] - tail.mean(axis=0)) < 4.5 * stats.sem(tail))
    assert shares["tvar"].sum() == pytest.approx(pv.tail_value_at_risk(0.9), rel=1e-6)
    assert shares["mean"].sum() == pytest.approx(pv.mean())


def test_draws_of_a_frequent_hazard():
    theta = 200
    series = CosineSeries([theta * FORCE], [1], 500, 600)
    sample = one_hazard(theta).rvs(3000, random_state=4)
    assert stats.kstest(sample, np.vectorize(series.cdf)).pvalue > 1e-4
