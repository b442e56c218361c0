"""PyMC's own samplers on `fit.model` give the fit's figures, and those of a changed model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import lossbayes as lb
from tests.events.logs import make_log, quiet_fit

pytestmark = [pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning"), pytest.mark.slow]
RUN = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def assert_same_var(one, other, level):
    """Each stated error is 2.5 standard errors, so this allows four."""
    first, second = one.risk(level).iloc[0], other.risk(level).iloc[0]
    error = np.hypot(first["var_mcse"], second["var_mcse"])
    assert abs(first["var"] - second["var"]) < 1.6 * error < 0.15 * first["var"]


def test_plain_sampling_gives_the_fits_var_and_a_potential_moves_it(tmp_path):
    log = make_log([5, 8, 6, 9], stats.lognorm(0.8, scale=12), threshold=10)
    fit = quiet_fit(log, 10, trend=None)
    with fit.model as model:
        # At a weight of one, this turns the rate's prior into a Gamma(40.5, 4 + 0.5 / 7).
        weight = pm.Data("weight", 0.0)
        pm.Potential("belief", weight * (40 * pm.math.log(model["rate"]) - 4 * model["rate"]).sum())
        step = pm.NUTS(model.continuous_value_vars)
        found = []
        for value in (0.0, 1.0):
            pm.set_data({"weight": value})
            idata = pm.sample(800, tune=200, step=step, compute_convergence_checks=False, **RUN)
            found.append(fit.with_posterior(idata))
    assert_same_var(found[0], fit, 0.9)
    # So short a log has no body, and the bend has no effect at this level.
    prior = {"rate": pm.Gamma.dist(40.5, 4 + 0.5 / 7)}
    by_quadrature = quiet_fit(log, 10, tail=None, trend=None, priors=prior)
    assert_same_var(found[1], by_quadrature, 0.9)
    assert found[1].value_at_risk(0.5) > 1.15 * fit.value_at_risk(0.5)
    again = lb.load(found[1].save(tmp_path / "own.nc"))
    assert again.value_at_risk(0.9) == found[1].value_at_risk(0.9)


def test_a_function_with_variables_of_its_own_goes_to_pymc():
    log = make_log([6, 6], stats.expon(10, 5)).assign(cell=["a", "b"] * 6)
    fixed = dict.fromkeys(["dispersion", "lognormal_sigma", "pareto_shape", "weibull_shape"], 0.5)
    plain = {"tail": None, "trend": None, "draws": 128}

    def tied(name):
        return pm.Deterministic(name, pm.Gamma("both", 400, 20) * np.ones(2), dims="cell")

    fit = quiet_fit(log, 10, priors=fixed | {"rate": tied}, **plain)
    both = fit.idata["posterior"]["both"]
    assert fit.summary()["rate"].tolist()[:2] == pytest.approx([float(both.mean())] * 2)
    assert float(both.mean()) > 15
    lone = quiet_fit(log, 10, priors={"rate": lambda name: pm.Gamma(name, 400, 20)}, **plain)
    assert lone.model["rate"].type.shape == (2,) and "sample_stats" not in lone.idata
