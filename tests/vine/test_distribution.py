"""The Op and the distributions, inside models of a user's own."""

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import lossbayes as lb
from lossbayes.models._compat import quiet_sampling
from lossbayes.models._vine.copula import BinnedVine, binned_inputs
from lossbayes.models._vine.parts import find_binned
from lossbayes.numerics._vine.binned import box_edges
from lossbayes.samplers._vine.priors import Priors
from lossbayes.samplers._vine.targets import BinnedTarget
from tests.vine.helpers import assert_means
from tests.vine.oracles import exact_logpdf, nodes, peer_vine

RHO = np.array([0.6, -0.3, 0.2])


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_log_density_and_gradient_in_each_mode(mode):
    vine = lb.DVine(RHO, [3, 5, 9], [1, 0, 1])
    rows = np.asfortranarray(vine.rvs(20, random_state=1))
    u, rho, nu = pt.matrix(), pt.vector(shape=(3,)), pt.vector(shape=(3,))
    logp = pm.logp(lb.models.DVineCopula.dist(rho, nu, [1, 0, 1]), u)
    with warnings.catch_warnings():
        # Numba's object mode, and a gradient by the old name, both warn.
        warnings.simplefilter("error")
        function = pytensor.function(
            [u, rho, nu], [logp, *pytensor.grad(3 * logp.sum(), [u, rho, nu])], mode=mode
        )
        value, *gradients = function(rows, vine.rho, vine.nu)
    np.testing.assert_allclose(
        value, np.log(peer_vine(RHO, vine.nu, [1, 0, 1]).pdf(rows)), atol=1e-9
    )
    for gradient, expected in zip(gradients, vine.logpdf_and_gradient(rows)[1:], strict=True):
        np.testing.assert_allclose(gradient, 3 * expected, rtol=1e-10)
    rows[0, 0] = 1.5
    assert function(rows, vine.rho, vine.nu)[0][0] == -np.inf


@pytest.mark.slow
def test_nuts_fits_continuous_data():
    u = lb.DVine([0.5], 5).rvs(60, random_state=1)
    with pm.Model(), quiet_sampling():
        rho = pm.TruncatedNormal("rho", 0, 0.3, lower=-1, upper=1)
        lb.models.DVineCopula("u", rho, pm.Uniform("nu", 2, 12), observed=u)
        idata = pm.sample(600, tune=400, chains=2, cores=1, random_seed=1, progressbar=False)
        predicted = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    assert "tree_depth" in idata["sample_stats"]
    assert predicted["posterior_predictive"]["u"].shape == (2, 600, 60, 2)
    (rhos, by_rho), (nus, by_nu) = nodes(40, -1, 1), nodes(12, 2, 12)
    weight = np.array([[peer_vine([r], n).pdf(u).prod() for n in nus] for r in rhos])
    weight *= np.outer(by_rho * stats.norm.pdf(rhos, 0, 0.3), by_nu)
    draws = np.stack([idata["posterior"][name].values for name in ("rho", "nu")], axis=2)
    assert_means(draws, np.array([weight.sum(1) @ rhos, weight.sum(0) @ nus]) / weight.sum())


@pytest.mark.parametrize("scale", ["normal", "log"])
def test_a_huge_loss_has_the_density_of_its_reciprocal(scale):
    """Lognormal margins and t copulas are both symmetric."""
    losses, sigma = np.array([[np.exp(12.0), 1.5, 0.7], [0.9, 2.0, 1.1]]), pt.dscalar()
    copula = lb.models.DVineCopula.dist(RHO, 6, scale=scale)

    def term(losses):
        rows = np.log(losses) / sigma
        if scale == "log":
            # PyMC 5's own logcdf has only six digits this far out.
            tail = pt.erfc(abs(rows) / np.sqrt(2)) / 2
            rows = pt.switch(rows > 0, pt.log1p(-tail), pt.log(tail))
        logp = pm.logp(copula, rows).sum()
        return pytensor.function([sigma], [logp, pt.grad(logp, sigma)], mode="FAST_COMPILE")(0.8)

    expected = sum(exact_logpdf(row, RHO, 6, "normal") for row in np.log(losses) / 0.8)
    assert term(losses)[0] == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(term(losses), term(1 / losses), rtol=1e-7)


def test_trees_and_scale_outlast_resizing_and_copying():
    vine = lb.DVine(RHO, 4, trees=1)
    z = vine.rvs(2000, random_state=1, scale="normal")
    with pm.Model() as model:
        rho = pm.Uniform("rho", -1, 1, shape=3)
        lb.models.DVineCopula("z", rho, 4, trees=1, scale="normal", observed=z)
    fixed = pm.do(model, {"rho": RHO})
    logp = fixed.compile_logp(mode="FAST_COMPILE")({})
    assert logp == pytest.approx(np.log(peer_vine(RHO, 4, cells=4).pdf(special.ndtr(z))).sum())
    w = vine.rosenblatt(pm.draw(fixed["z"], random_seed=1, mode="FAST_COMPILE"), scale="normal")
    assert min(stats.kstest(column, "norm").pvalue for column in w.T) > 1e-5


def test_binned_rows_take_their_trees_from_rho():
    rng = np.random.default_rng(1)
    cdf, latent = np.tile([0.3, 0.8, 1.0], (4, 1)), rng.normal(size=(5, 4))
    bins = rng.integers(3, size=(5, 4))
    low, high = box_edges(bins, cdf)
    density = peer_vine(RHO, 4, cells=4).pdf(low + special.ndtr(latent) * (high - low))
    binned = BinnedVine.dist(RHO, 4, None, cdf, latent, size=5)
    np.testing.assert_allclose(
        pm.logp(binned, bins).eval(mode="FAST_COMPILE"), np.log(density * (high - low).prod(axis=1))
    )
    np.testing.assert_array_equal(binned_inputs(binned).cdf.eval(mode="FAST_COMPILE"), cdf)


def test_a_second_derivative_is_refused_by_name():
    rho = pt.vector(shape=(3,))
    logp = pm.logp(lb.models.DVineCopula.dist(rho, 4), np.full(3, 0.3))
    with pytest.raises(NotImplementedError, match="no second derivative"):
        pt.grad(pt.grad(logp, rho).sum(), rho)


def test_draws_follow_the_vine():
    u = pm.draw(
        lb.models.DVineCopula.dist(RHO, 4, size=(50, 100)), random_seed=1, mode="FAST_COMPILE"
    )
    w = lb.DVine(RHO, 4).rosenblatt(u.reshape(-1, 3))
    assert min(stats.kstest(column, "uniform").pvalue for column in w.T) > 1e-5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rho": [0.1, 0.2]}, "one value for each pair"),
        ({"rho": [0.1, 1.2, 0]}, r"rho\[1\]"),
        ({"nu": -1}, "nu must be"),
        ({"observed": np.ones((4, 3))}, "strictly between 0 and 1"),
        ({"observed": np.zeros((4, 3)), "scale": "log"}, "must be a log-probability"),
        ({"scale": "normal"}, "free variable, so it needs scale='uniform'"),
        ({"scale": "logit"}, "scale must be one of"),
        ({"rho": [0.1] * 4, "trees": 2}, "in the first 2 trees"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        lb.models.DVineCopula("u", **{"rho": RHO, "nu": 4} | arguments)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"select": True, "model_prior": 0.2, "shared_nu": False},
        {"scenarios": [lb.Scenario("drugdol", 20, 5), lb.Scenario("drugdol", 5000, 300)]},
        {"scenarios": lb.Scenario("outpdol", 1e4, 100), "margins": "empirical"},
    ],
)
def test_the_written_out_priors_equal_the_models(options):
    table = lb.example("health")[:200].iloc[:, :3]
    model = lb.models.vine_model(table, **{"margins": "estimated", "tail": None} | options)
    point, parts = model.initial_point(), find_binned(model)
    target = BinnedTarget(model, parts, [], point)
    quick = target.priors
    graph = Priors(
        model,
        replace(parts, defaults={}, own_terms=model.free_RVs[:-1]),
        target.space,
        list(point),
        mode="FAST_COMPILE",
    )
    whole = model.compile_logp(mode="FAST_COMPILE")
    rng, gaps = np.random.default_rng(1), []
    for flags in ([1, 1, 1], [0, 1, 0]):
        x = target.space.ravel(point) + rng.normal(0, 0.3, target.space.size)
        given = point | ({"included": np.array(flags)} if "select" in options else {})
        target.priors = quick
        first = target.differentiate(x, given)
        target.priors = graph
        second = target.differentiate(x, given)
        np.testing.assert_allclose(first.gradient, second.gradient, atol=1e-7)
        gaps.append([first.logp - second.logp, first.logp - whole(given | target.space.unravel(x))])
    np.testing.assert_allclose(*gaps, atol=1e-7)


@pytest.mark.slow
def test_a_changed_model_keeps_no_default():
    model = lb.models.vine_model(lb.example("thesis")[:20].iloc[:, :2])
    assert set(find_binned(model).defaults) == {"rho", "nu", "included", "cdf"}
    with pm.do(model, {"nu": 3.0}), pytensor.config.change_flags(mode="FAST_COMPILE"):
        target = lb.samplers.VineHMC()._target
    assert target.priors.forward(np.zeros(target.space.size), {})[1].nu == 3


def test_the_prior_predictive_of_the_bins_is_dirichlet():
    table = lb.example("thesis")[:20].iloc[:, :2]
    model = lb.models.vine_model(table, bins=4, margins="estimated", concentration=0.3)
    cdf, bins = pm.draw(
        [model["bin_cdf"], model["observed_bin"]], 600, random_seed=1, mode="FAST_COMPILE"
    )
    assert stats.kstest(special.betainc(0.3, 0.9, cdf[:, 1, 0]), "uniform").pvalue > 1e-5
    assert_means(((bins <= 1).mean(axis=1) - cdf[:, :, 1])[None], 0)
