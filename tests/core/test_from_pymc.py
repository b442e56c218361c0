"""A variable of any PyMC model, against conjugate results."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import lossbayes as lb
from tests.core.results import RATIOS, posterior, result

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
RNG = np.random.default_rng(1)


def test_the_var_and_its_interval_match_a_conjugate_normal():
    prior = lb.NormalGammaPrior(3, 0.05, 0.7, 2)
    exact = lb.fit_loss_ratio(RATIOS, prior, "normal")
    with pm.Model() as model:
        tau = pm.Gamma("tau", prior.alpha, prior.beta)
        mu = pm.Normal("mu", prior.gamma, tau=prior.delta * tau)
        pm.Normal("x", mu, tau=tau, observed=RATIOS)
        pm.Normal("next", mu, tau=tau)
    own = lb.from_pymc(model, exact.idata, "next", random_seed=1)
    risk, truth = own.risk([0.9, 0.995]), exact.risk([0.9, 0.995])
    for measure in ("var", "tvar"):
        assert np.all(abs(risk[measure] - truth[measure]) < 4.5 * risk[f"{measure}_mcse"])
    # An end is a 5% quantile of 1,000 draws, whose error is about 0.025 of the width.
    low, high = exact.var_interval(0.995)
    np.testing.assert_allclose(own.var_interval(0.995), (low, high), atol=0.1 * (high - low))


def test_simulation_noise_does_not_widen_a_narrow_interval():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("x", mu, observed=[0.0])
        pm.LogNormal("next", mu, 1)
    # The noise in each draw's VaR is 5%, beside a true spread of 3%.
    own = lb.from_pymc(model, posterior(mu=RNG.normal(0, 0.03, 1000)), "next", random_seed=1)
    low, high = own.var_interval(0.995)
    assert np.log(high / low) == pytest.approx(2 * 1.645 * 0.03, rel=0.35)


def compound(way):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("counts", rate, observed=[1, 3, 2])
        count = pm.Poisson("count", rate)
        if way == "together":
            sizes = pm.Exponential("sizes", 1, shape=25) * (np.arange(25) < count)
        elif way == "nested":
            sizes = pm.Gamma("sizes", count + 1e-9, 1)[None]
        else:
            sizes = pm.Exponential.dist(1, size=(count,))
        pm.Deterministic("total", pt.sum(sizes))
    return model


@pytest.mark.parametrize(
    "way", ["together", "nested", pytest.param("one at a time", marks=pytest.mark.slow)]
)
def test_a_compound_total_matches_the_exact_engine(way):
    """The count was sampled with the parameters, and must still be drawn afresh."""
    exact = lb.present_value(
        counts=6, years=3, prior=(2, 1), losses=stats.expon(), discount=0, horizon=1
    )
    draws = posterior(rate=RNG.gamma(8, 1 / 4, 2000), count=np.zeros(2000, int))
    own = lb.from_pymc(compound(way), draws, "total", size=200_000, random_seed=1)
    row = own.risk(0.95).iloc[0]
    assert row["var"] == pytest.approx(exact.value_at_risk(0.95), abs=4.5 * row["var_mcse"])
    assert own.cdf(1e-6) == pytest.approx(exact.zero_probability, abs=0.015)


def test_a_model_with_no_data_of_its_own_keeps_the_draws():
    """As when a second model is written only to predict."""
    fitted = lb.fit_loss_ratio(RATIOS, families="normal")
    with pm.Model() as model:
        pm.Normal("next", pm.Flat("mu"), tau=pm.HalfFlat("tau"))
    own = lb.from_pymc(model, fitted.idata, "next", size=10**6, random_seed=1)
    assert own.value_at_risk(0.9) == pytest.approx(fitted.value_at_risk(0.9), rel=0.01)


@pytest.mark.slow
def test_parts_keep_their_own_closed_forms():
    fit = result("pymc")
    mu = fit.idata["posterior"]["mu"].sel(line="b")
    exact = stats.lognorm(np.hypot(0.5, mu.std()), scale=np.exp(float(mu.mean())))
    assert fit.parts == ["a", "b"]
    assert fit.value_at_risk(0.99, "b") == pytest.approx(exact.ppf(0.99), rel=0.02)
    assert fit.mean("b") == pytest.approx(exact.mean(), rel=0.015)


def test_what_cannot_be_drawn_is_named():
    model, draws = compound("together"), posterior(rate=RNG.gamma(8, 1 / 4, 400))
    with pytest.raises(ValueError, match="no variable 'totl'; it has rate"):
        lb.from_pymc(model, draws, "totl")
    with pytest.raises(ValueError, match="no variable 'rate', which 'total' needs"):
        lb.from_pymc(model, posterior(mu=np.ones(400)), "total")
    with pytest.raises(ValueError, match=r"'rate' has the shape \(2,\)"):
        lb.from_pymc(model, posterior(rate=np.ones((400, 2))), "total")
    assert "left to chance" in lb.from_pymc(model, draws, "rate").warnings[-1]


def test_a_tail_with_no_mean_is_warned_of():
    with pm.Model() as model:
        pm.Pareto("loss", pm.Gamma("alpha", 90, 100), 1)
    alpha = np.random.default_rng(1).gamma(90, 0.01, 400)
    found = lb.from_pymc(model, posterior(alpha=alpha), "loss", size=200_000, random_seed=1)
    with pytest.warns(lb.RiskWarning, match="The tail is heavy"):
        found.mean()
