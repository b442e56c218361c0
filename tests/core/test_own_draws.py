"""The user's priors and draws make the figures."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import lossbayes as lb
from lossbayes.diagnostics._arviz import groups_of
from tests.core.results import MAKERS, RATIOS, RUN, log, panel, result, table

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
# A figure may lie so many of its standard errors from the truth.
ERRORS = 4.5
COUNTS = {"counts": [9, 3], "years": 10, "losses": [2.5, 12], "horizon": 5}


def sampled(model, draws=2000, **options):
    return pm.sample(
        draws, tune=300, model=model, compute_convergence_checks=False, **RUN, **options
    )


def assert_var(fit, level, expected, also=0.0):
    row = fit.risk(level)
    row = (row.xs("total", level="cell") if row.index.nlevels > 1 else row).iloc[0]
    assert 0 < row["var_mcse"] < 0.02 * expected
    assert row["var"] == pytest.approx(expected, abs=ERRORS * np.hypot(row["var_mcse"], also))


def normal_var_by_quadrature(log_prior, level):
    """With a prior in (mu, log tau)."""
    mu, log_tau = np.meshgrid(np.linspace(0.2, 1.3, 400), np.linspace(0, 7, 400))
    sd = np.exp(-log_tau / 2)
    logs = log_prior(mu, log_tau) + sum(stats.norm.logpdf(x, mu, sd) for x in RATIOS)
    weights = special.softmax(logs)
    return optimize.brentq(lambda y: np.sum(weights * special.ndtr((y - mu) / sd)) - level, 0, 9)


def belief(mu, log_tau):
    """Beside Jeffreys' prior."""
    return stats.norm.logpdf(mu, 0.85, 0.03) + log_tau / 2


@pytest.mark.slow
def test_a_loss_ratio_from_plain_pymc_and_with_a_potential(tmp_path):
    fit = lb.fit_loss_ratio(RATIOS)
    own = fit.with_posterior(sampled(fit.model))
    assert_var(own, 0.99, fit.value_at_risk(0.99))
    np.testing.assert_allclose(own.var_interval(), fit.var_interval(), rtol=0.06)
    np.testing.assert_allclose(own.model_probabilities, fit.model_probabilities, atol=0.06)
    again = lb.load(own.net(total=lb.Layer(1.2)).save(tmp_path / "own.nc"))
    assert again.value_at_risk(0.9) == own.value_at_risk(0.9)
    assert again.idata["posterior"]["mu"].equals(own.idata["posterior"]["mu"])

    fit = lb.fit_loss_ratio(RATIOS, families="normal")
    with fit.model as model:
        pm.Potential("belief", pm.logp(pm.Normal.dist(0.85, 0.03), model["mu"]))
    assert_var(
        fit.with_posterior(fit.sample(4000, 10, random_seed=1)),
        0.99,
        normal_var_by_quadrature(belief, 0.99),
    )
    with pytest.raises(ValueError, match=r"refit would leave out .*\(belief\)"):
        fit.refit(cap=3)


@pytest.mark.parametrize(
    "prior", [pm.Normal.dist(0.85, 0.03), lambda name: pm.Normal(name, 0.85, 0.03)]
)
def test_a_loss_ratios_priors_match_quadrature(prior):
    fit = lb.fit_loss_ratio(RATIOS, families="normal", priors={"mu": prior}, random_seed=1)
    assert_var(fit, 0.99, normal_var_by_quadrature(belief, 0.99))


def test_a_number_holds_a_parameter_fixed():
    fit = lb.fit_loss_ratio(RATIOS, families="normal", priors={"tau": 100}, random_seed=1)
    exact = stats.norm.ppf(0.99, np.mean(RATIOS), 0.1 * (1 + 1 / len(RATIOS)) ** 0.5)
    assert fit.value_at_risk(0.99) == pytest.approx(exact, rel=2e-3)
    fixed = lb.present_value(**COUNTS, priors={"rate": [1, 0.5], "discount": 0.02})
    assert fixed.value_at_risk() == lb.present_value([1, 0.5], [2.5, 12], 0.02, 5).value_at_risk()


@pytest.mark.parametrize("family", ["gamma", "weibull", "frechet"])
def test_a_parameter_with_no_prior_keeps_jeffreys(family):
    """A very wide prior on the log of the scale is Jeffreys' own."""
    wide = {"scale": pm.LogNormal.dist(0, 30)}
    own = lb.fit_loss_ratio(RATIOS, families=family, priors=wide, random_seed=1)
    assert_var(own, 0.99, lb.fit_loss_ratio(RATIOS, families=family).value_at_risk(0.99))


def test_priors_are_checked_by_name():
    with pytest.raises(ValueError, match="'normal_mu'"):
        lb.fit_loss_ratio(RATIOS, priors={"mu": 0.7})
    for fit in (
        lambda **own: lb.fit_loss_ratio(RATIOS, **own),
        lambda **own: lb.present_value(**COUNTS, **own),
        lambda **own: lb.fit_vine(table(), **own),
        lambda **own: lb.fit_events(log(), 10, **own),
        lambda **own: lb.fit_credibility(panel(), **own),
    ):
        with pytest.raises(ValueError, match=r"priors.*'colour'"):
            fit(priors={"colour": 1})
    with pytest.raises(ValueError, match="same prior"):
        lb.fit_vine(table(), priors={"nu": 5}, nu_prior=6)


@pytest.mark.slow
def test_hazards_from_plain_pymc_with_a_potential_and_with_priors(tmp_path):
    fit = lb.present_value(**COUNTS)
    own = fit.with_posterior(sampled(fit.model))
    assert_var(own, 0.99, fit.value_at_risk(0.99))
    np.testing.assert_allclose(own.var_interval(), fit.var_interval(), rtol=0.06)

    # This potential turns Jeffreys' prior into a gamma prior, for which the engine is exact.
    with fit.model as model:
        pm.Potential("belief", (2 * pm.math.log(model["rate"]) - 20 * model["rate"]).sum())
    exact = lb.present_value(**COUNTS, prior=(2.5, 20))
    assert exact.value_at_risk() < 0.7 * fit.value_at_risk()
    assert_var(fit.with_posterior(fit.sample(2000, 300, **RUN)), 0.99, exact.value_at_risk())

    layer = lb.Layer(5, 4)
    own = lb.present_value(**COUNTS, priors={"rate": pm.Gamma.dist(2.5, 20)}, random_seed=1)
    net = lb.load(own.net(each=layer).save(tmp_path / "own.nc"))
    assert_var(net, 0.99, exact.net(each=layer).value_at_risk())
    np.testing.assert_allclose(net.allocation()["tvar"], exact.net(layer).allocation()["tvar"], 0.1)
    assert "own model: the rates" in str(net)
    with pytest.raises(ValueError, match="pass it again"):
        net.refit(horizon=2)


def test_drawn_losses_and_discounts_give_the_mixture_of_their_laws():
    fit = lb.present_value([0.9, 0.3], [2.5, 12], horizon=5)
    cases = [(0.0, [2.5, 12]), (0.1, [5, 3])]
    draws = groups_of(fit.idata)["posterior"].isel(draw=slice(100)).assign_coords(hazard=[0, 1])
    which = np.random.default_rng(1).permutation(400).reshape(4, 100) % 2
    discounts, losses = map(np.array, zip(*cases, strict=True))
    draws["discount"] = (("chain", "draw"), discounts[which])
    draws["loss"] = (("chain", "draw", "hazard"), losses[which])
    exact = np.mean([lb.present_value([0.9, 0.3], x, d, 5).sf(40.1) for d, x in cases])
    assert fit.with_posterior(draws).sf(40.1) == pytest.approx(
        exact, abs=ERRORS * (exact / 1e6) ** 0.5
    )


@pytest.mark.slow
def test_a_vine_from_plain_pymc_and_with_a_potential():
    """With Gaussian pairs, a rho held at zero leaves the convolution of the margins."""
    fit = lb.fit_vine(table(), families="gaussian", draws=1000, tune=150, **RUN)
    risk = fit.risk(0.9).loc[0.9]
    with fit.model as model:
        firmness = pm.Data("firmness", 0.0)
        pm.Potential("belief", -firmness * (model["rho"] ** 2).sum())
    for strength, row in (0, "total"), (1e4, "total if independent"):
        firmness.set_value(np.array(float(strength)))
        own = fit.with_posterior(sampled(model, 1000))
        assert_var(own, 0.9, risk.loc[row, "var"], risk.loc[row, "var_mcse"])
    assert (
        risk.loc["total", "var"] - own.value_at_risk(0.9) > ERRORS * risk.loc["total", "var_mcse"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", MAKERS)
def test_a_fits_own_draws_give_its_figures_and_others_are_refused(kind):
    fit = result(kind)
    own = fit.with_posterior(fit.idata)
    assert type(own) is type(fit)
    assert own.value_at_risk(0.9) == pytest.approx(fit.value_at_risk(0.9), rel=0.02)
    posterior = groups_of(fit.idata)["posterior"]
    name = {"vine": "rho", "ratio": "family", "credibility": "level", "pymc": "mu"}.get(
        kind, "rate"
    )
    with pytest.raises(ValueError, match=f"no variable '{name}'"):
        fit.with_posterior(posterior.drop_vars(name))
    with pytest.raises(ValueError, match="'chain'"):
        fit.with_posterior(posterior.isel(chain=0))
    if (dim := posterior[name].dims[-1]) != "draw":
        with pytest.raises(ValueError, match=f"dimension '{dim}'"):
            fit.with_posterior(posterior.isel({dim: 0}))
        labels = [f"other {k}" for k in range(posterior.sizes[dim])]
        with pytest.raises(ValueError, match=f"another model: their '{dim}'"):
            fit.with_posterior(posterior.assign_coords({dim: labels}))


def test_draws_of_other_data_or_another_family_are_refused():
    fit = lb.fit_loss_ratio(RATIOS, families="normal")
    with pytest.raises(ValueError, match="observed 'x' differs"):
        fit.with_posterior(lb.fit_loss_ratio(RATIOS[::-1], families="normal").idata)
    with pytest.raises(ValueError, match="not that of this fit's normal"):
        fit.with_posterior(lb.fit_loss_ratio(RATIOS, families="lognormal").idata)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "data", "change"),
    [
        ("vine", lambda: 2 * table(), {"priors": {"nu": 5}, "draws": 100}),
        ("ratio", lambda: 2 * np.array(RATIOS), {"families": "all"}),
        (
            "hazards",
            lambda: pd.DataFrame({"count": [9, 3], "years": 10, "loss": [5, 24]}),
            {"horizon": 4},
        ),
        ("events", lambda: log().assign(loss=2 * log()["loss"]), {"horizon": 2}),
        (
            "credibility",
            lambda: panel().assign(loss_ratio=2 * panel()["loss_ratio"]),
            {"draws": 100},
        ),
    ],
)
def test_a_refit_takes_changes_and_data_also_once_saved(kind, data, change, tmp_path):
    fit = result(kind)
    median, layer = fit.value_at_risk(0.5), lb.Layer(0, share=0.5)
    loaded = lb.load(fit.net(total=layer).save(tmp_path / "fit.nc"))
    changed = fit.refit(**change).value_at_risk(0.5)
    assert changed != median
    assert loaded.refit(**change).value_at_risk(0.5) == pytest.approx(changed / 2, rel=1e-6)
    assert loaded.refit(data=data()).value_at_risk(0.5) == pytest.approx(median, rel=0.1)


def test_one_generator_gives_other_draws_each_time():
    rng, fit = np.random.default_rng(3), lb.fit_loss_ratio(RATIOS, families="normal")
    first, second = (fit.sample(5, 0, 1, random_seed=rng)["posterior"]["mu"] for _ in range(2))
    assert not first.equals(second)
