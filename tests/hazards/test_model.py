"""The PyMC model against the closed form."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import lossbayes as lb
from lossbayes import simulate_present_value
from lossbayes.diagnostics._mixing import Chains, mcse_mean
from lossbayes.models._hazards.model import present_value_model

pytestmark = pytest.mark.slow
COUNTS = {"counts": [9, 3, 0], "years": 40, "losses": [2.5, 12, 45], "names": [*"abc"]}


def assert_mean(draws, truth):
    assert np.all(np.abs(draws.mean(("chain", "draw")) - truth) < 4.5 * mcse_mean(draws.values))


def assert_follows(draws, pv):
    for level in (0.25, 0.5, 0.9):
        assert_mean((draws <= pv.ppf(level)).astype(float), level)


def test_sampling_gives_the_exact_predictive():
    pv = lb.present_value(**COUNTS)
    idata = pv.sample(1500, 500, chains=2, cores=1, random_seed=1, progressbar=False)
    assert list(idata["posterior"]["hazard"].values) == [*"abc"]
    assert_mean(idata["posterior"]["rate"], np.array([9.5, 3.5, 0.5]) / 40)
    assert_mean(idata["posterior"]["expected_present_value"], pv.mean())
    assert_mean(idata["posterior_predictive"]["counts"], [9.5, 3.5, 0.5])
    assert_follows(idata["posterior_predictive"]["present_value"], pv)


def test_own_priors_on_rates_losses_and_discount():
    with pytest.warns(lb.RiskWarning, match="effective sample size is under 400"):
        idata = lb.present_value(**COUNTS, horizon=30).sample(
            150,
            300,
            chains=2,
            cores=1,
            random_seed=1,
            progressbar=False,
            rate_prior=lambda name: pm.Gamma(name, 2, 10, dims="hazard"),
            loss_prior=pm.Gamma.dist(50, 50 / np.array(COUNTS["losses"])),
            discount_prior=pm.Uniform.dist(-0.01, 0.05),
        )
    annuity = stats.uniform(-0.01, 0.06).expect(lambda d: (1 - (1 + d) ** -30) / np.log1p(d))
    mean = np.array([11, 5, 2]) / 50 @ COUNTS["losses"] * annuity
    assert_mean(idata["posterior"]["expected_present_value"], mean)
    assert_mean(idata["posterior_predictive"]["present_value"], mean)


@pytest.mark.parametrize(("prior", "shape", "rate"), [("jeffreys", 0.5, 0), ((2, 7), 2, 7)])
def test_the_models_posterior_is_the_gamma(prior, shape, rate):
    logp = lb.present_value(**COUNTS, prior=prior).model.compile_logp(jacobian=False)
    posterior = stats.gamma(shape + np.array(COUNTS["counts"]), scale=1 / (rate + 40))
    first, second = np.array([[0.2, 0.1, 0.01], [0.5, 0.02, 0.03]])
    change = logp({"rate_log__": np.log(first)}) - logp({"rate_log__": np.log(second)})
    assert change == pytest.approx(np.sum(posterior.logpdf(first) - posterior.logpdf(second)))


def test_predictive_checks():
    pv = lb.present_value(**COUNTS, prior=(2, 20), horizon=60)
    posterior = pv.posterior_predictive(4000, random_seed=1)
    assert list(posterior["observed_data"]["counts"].values) == COUNTS["counts"]
    assert_follows(posterior["posterior_predictive"]["present_value"], pv)
    again = pv.posterior_predictive(4000, random_seed=1)
    assert again["posterior_predictive"].equals(posterior["posterior_predictive"])

    assert_mean(pv.prior_predictive(2000, random_seed=1)["prior_predictive"]["counts"], 4)
    own = pv.prior_predictive(500, random_seed=1, rate_prior=pm.Exponential.dist(5))
    assert_mean(own["prior_predictive"]["counts"], 8)
    with pytest.raises(ValueError, match="improper"):
        lb.present_value(**COUNTS).prior_predictive()


@pytest.mark.parametrize("hazards", [1, 150])
def test_known_rates_need_no_sampler(hazards):
    pv = lb.present_value(np.full(hazards, 0.1 / hazards), np.arange(hazards) + 1)
    idata = pv.sample(400, chains=2, random_seed=1)
    assert_follows(idata["posterior_predictive"]["present_value"], pv)


def test_the_builder_and_impossible_draws():
    model = present_value_model([0.1], [2], discount_prior=pm.Normal.dist(0.04, 0.03))
    assert [variable.name for variable in model.free_RVs] == ["discount"]
    with pytest.raises(ValueError, match="prior for discount must give a single value"):
        present_value_model([0.1], [2], discount_prior=pm.Normal.dist([0.04, 0.03]))
    draws = xr.Dataset(
        {"rate": 0.1, "loss": 2.0, "discount": (("chain", "draw"), [[0.04, -0.01]])},
        {"chain": [0], "draw": [0, 1]},
    )
    assert simulate_present_value(draws, 10).shape == (1, 2)
    with pytest.raises(ValueError, match=r"discount must be above 0 .* 50\.00% of its draws"):
        simulate_present_value(draws, None)


def test_sampling_warns_above_an_rhat_of_1_01(monkeypatch):
    monkeypatch.setattr(Chains, "rhat", lambda chains: np.full(len(chains.values), 1.015))
    with pytest.warns(lb.RiskWarning, match="R-hat is 1.015, and should be at most 1.01"):
        lb.present_value(**COUNTS).sample(600, 300, 2, 1, random_seed=1, progressbar=False)
