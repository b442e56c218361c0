"""`idata` and `model` belong together: PyMC and ArviZ work on them with their defaults."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import lossbayes as lb
from lossbayes.diagnostics._arviz import groups_of, import_arviz, make_idata
from tests.core.results import MAKERS, RATIOS, result

az = import_arviz()
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]


@pytest.fixture(params=MAKERS)
def fit(request):
    return result(request.param)


def test_the_draws_hold_the_models_variables(fit):
    posterior = groups_of(fit.idata)["posterior"]
    # The vine's latents are integrated out, and a future loss is no parameter.
    free = [rv.name for rv in fit.model.free_RVs if rv.name not in ("latent_score", "next_loss")]
    assert [name for name in free if name not in posterior] == []
    assert np.isfinite(az.summary(fit.idata, var_names=free)[["mean", "sd"]].astype(float)).all(
        None
    )
    assert az.plot_forest(fit.idata, var_names=free[:2]) is not None


def test_pymc_replicates_the_data(fit):
    some = groups_of(fit.idata)["posterior"].isel(draw=slice(0, None, 10))
    options = {"progressbar": False, "random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    found = pm.sample_posterior_predictive(make_idata({"posterior": some}), fit.model, **options)
    for name, observed in groups_of(found)["observed_data"].items():
        means = (
            found["posterior_predictive"][name].to_numpy().reshape(-1, observed.size).mean(axis=1)
        )
        assert np.quantile(means, 0.02) < observed.mean() < np.quantile(means, 0.98)


def test_the_predictive_plot_needs_no_option(fit):
    plot = getattr(az, "plot_ppc_dist", None) or az.plot_ppc
    assert plot(fit.posterior_predictive(50, random_seed=1)) is not None


def test_loo_compare_and_prior_sensitivity(fit):
    assert fit.compute_log_likelihood() is fit.idata
    loo = az.loo(fit.idata)
    assert np.isfinite(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)
    assert list(az.compare({"a": fit.idata, "b": fit.idata}).index.sort_values()) == ["a", "b"]
    assert fit.compute_log_prior() is fit.idata
    assert all(np.isfinite(x).all() for x in groups_of(fit.idata)["log_prior"].values())
    if hasattr(az, "psense_summary"):
        assert (az.psense_summary(fit.idata)["likelihood"].astype(float) > 0).any()


def test_a_loss_ratios_log_prior_is_that_of_its_parameters():
    prior = lb.NormalGammaPrior(3, 0.05, 0.7, 2)
    idata = lb.fit_loss_ratio(RATIOS, prior, "normal").compute_log_prior()
    mu, tau = (idata["posterior"][name].to_numpy() for name in ("mu", "tau"))
    exact = stats.gamma.logpdf(tau, 3, scale=20) + stats.norm.logpdf(mu, 0.7, (2 * tau) ** -0.5)
    np.testing.assert_allclose(idata["log_prior"]["z"], exact, atol=1e-6)
