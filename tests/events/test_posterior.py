"""The events model's posterior, against quadrature, and its PyMC model."""

import math

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lossbayes as lb
from lossbayes.numerics._events.families import FAMILIES
from lossbayes.numerics._events.priors import default_priors
from tests.events.logs import counts_on_a_grid, frozen, make_log, plain_fit, sizes_on_a_grid

# Small fits keep these tests quick, and their errors are allowed for.
pytestmark = pytest.mark.filterwarnings("ignore:.*numerical error of up to")
COUNTS = [6, 14, 9, 4, 12, 5]


def posterior_mean(fit, name, family=None):
    posterior = fit._predictive.fitted.posteriors[0]
    points = posterior.points
    chances = posterior.probabilities if family is None else np.eye(3)[family]
    return (points.weight * chances[points.family]) @ getattr(points, name)


@pytest.mark.parametrize(
    ("counts", "sizes"),
    [
        (COUNTS, stats.lognorm(1.5, scale=8)),
        (COUNTS, stats.genpareto(0.8, 10, 6)),
        ([1, 0, 3, 1], stats.expon(scale=9)),
        ([70, 85, 66], stats.weibull_min(0.6, scale=9)),
    ],
)
def test_the_posterior_matches_quadrature(counts, sizes):
    log = make_log(counts, sizes, threshold=10)
    fit = plain_fit(log, 10)
    grids = [sizes_on_a_grid(log["loss"].to_numpy(), 10, k, points=100) for k in range(3)]
    of_counts, rate = counts_on_a_grid(counts)
    evidence = np.array([grid[0] for grid in grids]) + special.logsumexp(of_counts, b=0.5)
    assert fit.evidence["log_marginal_likelihood"].tolist() == pytest.approx(evidence, abs=0.01)
    assert fit.model_probabilities.tolist() == pytest.approx(special.softmax(evidence), abs=0.003)
    overdispersed = fit._predictive.fitted.posteriors[0].overdispersed
    assert overdispersed == pytest.approx(special.softmax(of_counts)[1], abs=0.003)
    assert posterior_mean(fit, "rate") == pytest.approx(rate, rel=0.015)
    best = int(evidence.argmax())
    _, scale, shape, weights = grids[best]
    draws = fit.idata["posterior"]
    for name, values in (("scale", scale), ("shape", shape)):
        mean, sd = np.sum(weights * values), math.sqrt(np.cov(values.flat, aweights=weights.flat))
        assert posterior_mean(fit, name, best) == pytest.approx(mean, abs=0.1 * sd)
    used = draws[FAMILIES[best].shape_name].where(draws["family"] == best)
    assert float(used.mean()) == pytest.approx(mean, abs=0.1 * sd)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2), st.floats(-2, 3), st.floats(0.1, 2), st.floats(0.01, 20))
def test_each_family_is_its_truncated_distribution(family, log_scale, shape, hazard):
    scale = 5 * 10**log_scale
    ours, theirs = FAMILIES[family](5.0, scale, shape), frozen(family, 5.0, scale, shape)
    x = ours.size_at(-hazard)
    assert theirs.logsf(x) - theirs.logsf(5.0) == pytest.approx(-hazard, rel=1e-6)
    assert ours.log_survival(x) == pytest.approx(-hazard, rel=1e-6)
    assert ours.log_density(x) == pytest.approx(theirs.logpdf(x) - theirs.logsf(5.0), abs=1e-6)


@pytest.mark.parametrize("threshold", [0, 10])
def test_units_do_not_matter(threshold):
    log = make_log(COUNTS, stats.lognorm(1.2, scale=8), threshold=threshold)
    one, other = (
        plain_fit(log.assign(loss=log["loss"] * unit), threshold * unit, draws=256)
        for unit in (1, 1e12)
    )
    assert other.model_probabilities.tolist() == pytest.approx(one.model_probabilities.tolist())
    assert other.value_at_risk() == pytest.approx(1e12 * one.value_at_risk(), rel=1e-6)


def test_inflation_moves_each_years_threshold_too():
    """Prices rise by 15% a year, so that ever more of a steady stream passes the threshold."""
    rng, real = np.random.default_rng(2), stats.lognorm(1, scale=10)
    log = make_log(rng.poisson(400, 10), real)
    log["loss"] *= 1.15 ** (log["year"] + 0.5 - 2020)
    log = log[log["loss"] >= 10]
    assert any("rises by about" in message for message in plain_fit(log, 10, draws=128).warnings)
    fit = lb.fit_events(log, 10, inflation=0.15, draws=512, random_seed=1)
    least = 10 * 1.15**0.5
    mean = 400 * real.expect(lb=least) * 0.15 / math.log(1.15)
    assert fit.summary()["rate"].item() == pytest.approx(400 * real.sf(least), rel=0.1)
    assert fit.mean() == pytest.approx(mean, rel=0.1)


def test_losses_at_the_cap_are_censored():
    log = make_log([300] * 4, stats.genpareto(0.7, 10, 10), threshold=10)
    fit = plain_fit(log.assign(loss=log["loss"].clip(upper=60)), 10, cap=60, draws=128)
    assert fit.evidence.loc["pareto", "shape"] == pytest.approx(0.7, abs=0.2)
    assert fit.mean() == pytest.approx(log["loss"].clip(upper=60).sum() / 4, rel=0.02)


def test_a_scenario_sets_the_return_period():
    log = make_log(COUNTS, stats.lognorm(1, scale=8), threshold=10)
    # The log pulls the chance down by some 10% at the usual strength, and by 0.5% at this one.
    stated = plain_fit(log, 10, scenarios=[lb.Scenario("any", 1000, 40, 1000)], draws=512)
    chance = stated.ceded(lb.Layer(1000)).layers["reached"].item()
    assert chance == pytest.approx(-math.expm1(-1 / 40), rel=0.03)
    assert stated.value_at_risk() > 2 * plain_fit(log, 10, draws=256).value_at_risk()
    wrong = plain_fit(log, 10, scenarios=[lb.Scenario("any", 20, 100)], draws=128)
    assert any("at odds with the log" in message for message in wrong.warnings)


def test_an_own_prior_gives_its_own_evidence(tmp_path):
    log = make_log(COUNTS, stats.genpareto(0.8, 10, 6), threshold=10)
    fit = plain_fit(log, 10, priors={"pareto_shape": pm.Uniform.dist(0.3, 0.6)}, draws=256)
    priors = [None, stats.uniform(0.3, 0.3), None]
    evidence = [sizes_on_a_grid(log["loss"].to_numpy(), 10, k, priors[k], 80)[0] for k in range(3)]
    assert fit.model_probabilities.tolist() == pytest.approx(special.softmax(evidence), abs=0.005)
    assert fit.mean() < math.inf
    with pytest.raises(ValueError, match="not kept in a saved fit"):
        _ = lb.load(fit.save(tmp_path / "fit.nc")).model
    with pytest.raises(ValueError, match="truncate it at zero"):
        lb.fit_events(log, 10, priors={"pareto_shape": pm.Normal.dist(0.3, 1)})


@pytest.mark.slow
def test_the_pymc_model_has_the_same_density():
    logs = [make_log(COUNTS, stats.lognorm(s, scale=8), s, 10).assign(cell=s) for s in (1, 2)]
    log = pd.concat(logs, ignore_index=True)
    log["loss"] = log["loss"].clip(upper=200)
    scenarios = [lb.Scenario("1", 150, 20, strength=2)]
    fit = plain_fit(log, 10, inflation=0.05, cap=200, scenarios=scenarios, draws=128)
    model, cells = fit.model, fit._predictive.log.cells
    logp = model.compile_fn(model.logp(jacobian=False), mode="FAST_COMPILE")
    one, values = np.ones(1), {"rate": 8.0, "dispersion": 0.3, "scale": 11.0}
    point = {f"{name}_log__": np.log([value] * 2) for name, value in values.items()}
    point |= {"weibull_shape_log__": np.zeros(2), "pareto_shape_share_logodds__": np.zeros(2)}
    point |= {"lognormal_sigma_share_logodds__": special.logit([0.25] * 2)}
    values |= {family.shape_name: 1.0 for family in FAMILIES}
    for family, varies in ((0, 1), (1, 0), (2, 1)):
        # The shapes' priors are on their shares of the bounds, 4 and 2.
        expected = 2 * math.log(4 * 2 / 3 / 2)
        for cell in cells:
            sizes, priors = (
                cell.family(family, 11 * one, one),
                default_priors(cell.observed_rate, cell.median_excess),
            )
            expected += sum(priors[name].log_density(value) for name, value in values.items())
            expected += cell.log_likelihood_of_sizes(sizes)[0]
            means = 8 * cell.exposed(sizes)
            expected += cell.log_likelihood_of_counts(means, 0.3 * one if varies else None)[0]
            expected += cell.log_likelihood_of_scenarios(sizes, 8 * one)[0]
        found = logp(point | {"family": np.full(2, family), "overdispersed": np.full(2, varies)})
        assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_it_can_be_sampled_with_priors_of_any_kind():
    fit = plain_fit(make_log([3, 4], stats.expon(10, 5)), 10, draws=128)
    priors = {"pareto_shape": 0.4, "dispersion": 0.2, "lognormal_sigma": 1.0, "weibull_shape": 1.0}
    # Compiling would take longer than these few draws do without it.
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pytest.warns(lb.RiskWarning):
        idata = fit.sample(4, 4, 1, 1, 1, False, priors=priors)
        prior = fit.prior_predictive(20, 1)["prior_predictive"]
    assert (idata["posterior"]["pareto_shape"] == 0.4).all()
    assert idata["log_likelihood"]["loss"].shape == (1, 4, 7)
    assert idata["posterior_predictive"]["total"].shape == (1, 4)
    assert float(prior["loss"].min()) >= 10 and prior["counts"].shape == (1, 20, 2, 1)
