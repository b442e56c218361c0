"""The PyMC models and the step method, against the closed forms."""

import math

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import lossbayes as lb
from lossbayes.diagnostics._arviz import groups_of, import_arviz
from lossbayes.diagnostics._mixing import mcse_mean
from lossbayes.models._compat import quiet_sampling
from lossbayes.models._ratio.conjugate_priors import NormalGamma, jeffreys_prior
from lossbayes.models._ratio.model import loss_ratio_model
from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
from lossbayes.samplers._ratio.step import LossRatioStep

pytestmark = pytest.mark.slow
X = lb.example("kondo-saito-2012")["loss_ratio"].to_numpy()
QUICK = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def uncompiled():
    """These short runs end before a compiler would."""
    mode = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
    with pytensor.config.change_flags(mode=mode), np.errstate(all="ignore"):
        yield


def assert_mean(draws, expected):
    draws = np.asarray(draws, float)
    assert draws.mean() == pytest.approx(expected, abs=4.5 * float(mcse_mean(draws)))


@pytest.mark.parametrize(
    ("prior", "families"),
    [
        ("jeffreys", "all"),
        ("flat", ("lognormal", "weibull")),
        (NormalGammaPrior(1, 0.05, 0, 0.01), ("normal", "lognormal")),
    ],
)
def test_the_models_density_is_the_exact_posterior(prior, families):
    fit = lb.fit_loss_ratio(X, prior, families)
    logp, average = fit.model.compile_logp(), fit._state.average
    rng, gaps = np.random.default_rng(0), []
    for number, family in enumerate(average.families):
        for z in rng.normal(size=(3, 2)):
            exact = average.log_probabilities[number] + family.log_proposal(z)
            gaps.append(logp({"family": number, "z": z}) - exact)
    # The shape's proposal is a fine histogram, and the rest is exact.
    assert np.ptp(gaps) < (0.02 if isinstance(prior, str) else 1e-9)


@pytest.mark.filterwarnings("error")
def test_sampling_agrees_with_the_closed_forms():
    fit = lb.fit_loss_ratio(X, "reference")
    groups = groups_of(fit.sample(700, 5, **QUICK))
    posterior, normal = groups["posterior"], groups["posterior"]["family"] == 0
    assert groups["sample_stats"]["accepted"].all()
    assert_mean(normal, 0.233803)
    assert_mean(posterior["tau"] * normal, 0.233803 * 9 / (10 * X.var()))
    assert_mean(groups["posterior_predictive"]["x"][..., 0] > 0.558312, 0.01)
    mu, sigma = posterior["mu"].values, posterior["tau"].values ** -0.5
    expected = np.where(
        normal, stats.norm.logpdf(X[0], mu, sigma), stats.lognorm.logpdf(X[0], sigma, 0, np.exp(mu))
    )
    np.testing.assert_allclose(groups["log_likelihood"]["x"][..., 0], expected, atol=1e-6)


def test_plain_pm_sample_finds_the_probabilities():
    fit = lb.fit_loss_ratio(100 * X, weights=[1, 3])
    with fit.model, quiet_sampling():
        idata = pm.sample(150, tune=40, compute_convergence_checks=False, **QUICK)
        replicates = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    for number, probability in enumerate(fit.model_probabilities):
        assert_mean(groups_of(idata)["posterior"]["family"] == number, probability)
    x = groups_of(replicates)["posterior_predictive"]["x"]
    assert_mean((x > fit.value_at_risk(0.95)).mean("observation"), 0.05)


def test_the_step_stays_right_when_the_model_is_changed():
    with loss_ratio_model(X, prior="reference") as model, quiet_sampling():
        pm.Potential("belief", math.log(3) * (1 - model["family"]))
        step = LossRatioStep()
        idata = pm.sample(400, tune=5, step=step, compute_convergence_checks=False, **QUICK)
    odds = 3 * 0.233803 / 0.766197
    assert_mean(groups_of(idata)["posterior"]["family"] == 0, odds / (1 + odds))


def test_families_alone_can_be_compared():
    fit = lb.fit_loss_ratio(X, families="all")
    runs = {name: fit.sample(400, 5, family=name, **QUICK) for name in ("lognormal", "frechet")}
    with quiet_sampling():
        compared = import_arviz().compare(runs)
    elpd = compared["elpd" if "elpd" in compared else "elpd_loo"]
    exact = 10 * lb.backtest_loss_ratio(X, families="all").summary()["log_score"]
    assert elpd["lognormal"] == pytest.approx(exact["lognormal predictive"], abs=0.5)
    groups = groups_of(runs["frechet"])
    shape, scale = groups["posterior"]["shape"], groups["posterior"]["scale"]
    expected = stats.invweibull.logpdf(X[0], shape, scale=scale)
    np.testing.assert_allclose(groups["log_likelihood"]["x"][..., 0], expected, atol=1e-8)


def test_priors_as_arguments():
    model = loss_ratio_model(
        X,
        families="lognormal",
        mu_prior=lambda name: pm.Normal(name, -1, 0.3),
        tau_prior=pm.Gamma.dist(2, 0.1),
    )
    found = model.compile_logp(jacobian=False)({"mu": -1.1, "tau_log__": math.log(25)})
    prior = stats.norm.logpdf(-1.1, -1, 0.3) + stats.gamma.logpdf(25, 2, scale=10)
    assert found == pytest.approx(prior + stats.lognorm.logpdf(X, 0.2, 0, math.exp(-1.1)).sum())
    with pytest.raises(ValueError, match="mean different things"):
        loss_ratio_model(X, mu_prior=pm.Normal.dist())
    with pytest.raises(ValueError, match=r"plain pm\.sample"):
        LossRatioStep(model=model)


def test_normal_gamma_distribution():
    dist = NormalGamma.dist(3, 2, 0.5, 4)
    expected = stats.gamma.logpdf(1.2, 3, scale=0.5) + stats.norm.logpdf(0.3, 0.5, 4.8**-0.5)
    assert pm.logp(dist, [0.3, 1.2]).eval() == pytest.approx(expected)
    mu, tau = pm.draw(NormalGamma.dist(3, 2, 0.5, 4, size=4000), random_seed=1).T
    assert stats.kstest(tau, stats.gamma(3, scale=0.5).cdf).pvalue > 1e-4
    assert stats.kstest((mu - 0.5) * np.sqrt(4 * tau), "norm").pvalue > 1e-4
    assert pm.draw(NormalGamma.dist(3, 2, [0, 1, 2], 4)).shape == (3, 2)


@pytest.mark.parametrize("alpha", [0.01, 2.0, 500.0])
def test_jeffreys_priors(alpha):
    volume = math.sqrt(alpha * special.polygamma(1, alpha) - 1) / 3
    for family, point, density in [
        ("poisson", {"rate_log__": math.log(alpha)}, alpha**-0.5),
        ("gamma", {"alpha_log__": math.log(alpha), "beta_log__": math.log(3)}, volume),
        ("lognormal", {"mu": 1.0, "tau_log__": math.log(alpha)}, (2 * alpha) ** -0.5),
    ]:
        with pm.Model() as model:
            jeffreys_prior(family)
        found = model.compile_logp(jacobian=False)(point)
        assert found == pytest.approx(math.log(density), abs=1e-8)


@pytest.mark.slow
def test_the_step_works_beside_metropolis():
    with lb.models.loss_ratio_model([0.61, 0.74, 0.58, 0.93, 0.66]):
        pm.Poisson("claims", 3)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(20, tune=5, step=lb.samplers.LossRatioStep(), random_seed=1, **options)
    assert idata["sample_stats"]["accepted"].size == 2 * 20
