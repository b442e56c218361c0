"""A user's own priors and families, against the conjugate answers."""

import math

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import lossbayes as lb
from lossbayes.diagnostics._arviz import groups_of
from lossbayes.models._ratio.conjugate_priors import NormalGamma, jeffreys_prior
from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
from lossbayes.numerics._ratio.importance import integrate as importance

X = lb.example("kondo-saito-2012")["loss_ratio"].to_numpy()
pytestmark = pytest.mark.filterwarnings("error")


def own_normal():
    mu, tau = NormalGamma("mu_tau", 2, 0.01, 0.4, 3)
    return pm.Normal.dist(mu, tau=tau)


def own_lognormal():
    tau = pm.Gamma("tau", 2, 0.1)
    return pm.LogNormal.dist(pm.Normal("mu", -1, tau=3 * tau), tau=tau)


def own_gamma():
    return pm.Gamma.dist(*jeffreys_prior("gamma"))


def loglogistic():
    mu, s = pm.Normal("mu", -0.5, 1), pm.HalfNormal("s", 0.5)
    return pm.CustomDist.dist(
        mu, s, dist=lambda mu, s, size: pm.math.exp(pm.Logistic.dist(mu, s, size=size))
    )


@pytest.mark.parametrize(
    ("own", "name", "prior"),
    [
        (own_normal, "normal", NormalGammaPrior(2, 0.01, 0.4, 3)),
        (own_lognormal, "lognormal", NormalGammaPrior(2, 0.1, -1, 3)),
        (own_gamma, "gamma", "jeffreys"),
    ],
)
@pytest.mark.slow
def test_numerical_answers_agree_with_exact_ones(own, name, prior):
    fit = lb.fit_loss_ratio(X, prior, [name, own], random_seed=1)
    exact, found = fit.evidence.to_dict("records")
    gap = abs(found["log_marginal_likelihood"] - exact["log_marginal_likelihood"])
    assert gap < 5 * found["log_error"] < 0.01
    assert found["integration"] == "importance sampling"
    assert found["probability"] == pytest.approx(0.5, abs=5 * found["probability_error"])
    assert ("fractional" if prior == "jeffreys" else "proper priors") in fit.method
    summary = fit.summary()
    for kind in "plug-in", "predictive":
        a, b = summary.loc[f"{name} {kind}"], summary.loc[f"{own.__name__} {kind}"]
        assert b["var"] == pytest.approx(a["var"], abs=5 * b["var_error"] + 1e-5)
        np.testing.assert_allclose(b[["mean", "tvar"]], a[["mean", "tvar"]], rtol=3e-3)
    answer, y = fit.predictive(own.__name__), np.linspace(0.2, 0.5, 7)
    np.testing.assert_allclose(answer.pdf(y), fit.predictive(name).pdf(y), rtol=5e-3)
    assert stats.kstest(answer.rvs(5000, 1), fit.predictive(name).cdf).pvalue > 1e-4


def test_the_stated_error_is_the_real_one():
    def two_peaks(points):
        first = stats.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]]).logpdf(points)
        second = stats.multivariate_t([30, 0], [[0.01, 0], [0, 4]], df=6).logpdf(points)
        return np.atleast_1d(np.logaddexp(first, second) - math.log(2))

    starts = np.array([[1.0, 1.0], [28.0, 1.0]])
    runs = [importance(two_peaks, starts, np.random.default_rng(seed)) for seed in range(8)]
    scores = np.array([run.log_value / run.error for run in runs])
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 2
    assert max(run.error for run in runs) < 0.005


@pytest.mark.slow
def test_a_family_without_a_distribution_function():
    def skewed():
        return pm.SkewNormal.dist(mu=pm.Normal("mu", 0.25, 0.1), sigma=0.1, alpha=3)

    def joint(mu):
        return stats.norm.pdf(mu, 0.25, 0.1) * stats.skewnorm.pdf(X, 3, mu, 0.1).prod()

    fit = lb.fit_loss_ratio(X, families=skewed, random_seed=1)
    mass, var = integrate.quad(joint, 0, 0.5)[0], fit.value_at_risk(0.99)
    tail = integrate.quad(lambda mu: joint(mu) * stats.skewnorm.sf(var, 3, mu, 0.1), 0, 0.5)[0]
    assert fit.evidence["log_marginal_likelihood"].item() == pytest.approx(
        math.log(mass), abs=0.003
    )
    assert tail / mass == pytest.approx(0.01, rel=5e-3)
    with pytest.warns(lb.RiskWarning, match="finite mean"):
        assert fit.mean() == fit.mean(cap=4.2)


def test_a_lower_tail_with_no_mean_is_limited_too():
    def cauchy():
        return pm.Cauchy.dist(pm.Normal("mu", 0.3, 1e-4), 0.05)

    fit = lb.fit_loss_ratio(X, families=cauchy, random_seed=1)
    expected = -2 + integrate.quad(stats.cauchy(0.3, 0.05).sf, -2, 2, points=[0.3])[0]
    assert fit.mean(cap=2) == pytest.approx(expected, abs=1e-4)


def test_a_saved_fit_keeps_its_figures_without_its_code(tmp_path):
    fit = lb.fit_loss_ratio(X, families=["normal", "lognormal", loglogistic], random_seed=1)
    p, paper = fit.model_probabilities, lb.fit_loss_ratio(X).model_probabilities
    assert p["normal"] / p["lognormal"] == pytest.approx(paper["normal"] / paper["lognormal"])
    loaded = lb.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.evidence, fit.evidence, check_exact=True)
    np.testing.assert_array_equal(loaded.simulate(50, 1), fit.simulate(50, 1))
    assert str(loaded) == str(fit)
    with pytest.raises(ValueError, match="code of the family 'loglogistic'"):
        loaded.family_model("loglogistic")
    with pytest.raises(ValueError, match="model to itself"):
        _ = fit.model

    replicates = groups_of(fit.posterior_predictive(600, 1))["posterior_predictive"]["x"]
    assert stats.kstest(replicates.values[0, :, 0], fit.predictive().cdf).pvalue > 1e-4
    assert fit.family_model("loglogistic")["x"].eval(mode="FAST_COMPILE").shape == X.shape


def test_prior_predictive_of_an_own_family():
    fit = lb.fit_loss_ratio(X, families=own_normal, random_seed=1)
    x = groups_of(fit.prior_predictive(800, 1))["prior_predictive"]["x"].values[0, :, 0]
    assert stats.kstest(x, stats.t(4, 0.4, math.sqrt(0.005 * 4 / 3)).cdf).pvalue > 1e-4


def test_a_family_that_cannot_hold_the_data_is_dropped():
    with pytest.warns(lb.RiskWarning, match="dropped.*own_lognormal"):
        fit = lb.fit_loss_ratio([*X, -0.1], families=["normal", own_lognormal], random_seed=1)
    assert fit.model_probabilities.tolist() == [1, 0]


def test_malformed_families_are_explained():
    def named():
        return pm.Normal("x", pm.Normal("mu"))

    def counts():
        return pm.Poisson.dist(pm.Exponential("rate", 1))

    for family, cause in (named, "unnamed"), (counts, "continuous"), (lambda: 1, "`def`"):
        with pytest.raises(ValueError, match=cause):
            lb.fit_loss_ratio(X, families=family)
