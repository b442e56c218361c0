"""Each sampler's posterior against quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import lossbayes as lb
from lossbayes.models._compat import quiet_sampling
from tests.vine.helpers import JOINT, assert_means, fit_jointly, fit_quietly
from tests.vine.oracles import copula_cdf, nodes, table_of, two_by_two_posterior

COUNTS = [[11, 3], [4, 8]]
TABLE = table_of(COUNTS)


def dirichlet(count):
    return lambda rho, nu, p, q: (count - 1) * np.log(p * (1 - p) * q * (1 - q))


def assert_posterior(idata, expected):
    posterior = idata["posterior"]
    shares = posterior["bin_cdf"].values[..., 0]
    draws = np.concatenate(
        [posterior["rho"].values, posterior["nu"].values[..., None], shares], axis=2
    )
    assert_means(np.concatenate([draws, draws**2], axis=2), expected.ravel())


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "draws"), [("auto", 1000), ("gibbs", 8000)])
@pytest.mark.parametrize("concentration", [None, 6])
def test_two_by_two_table(sampler, draws, concentration):
    fit = fit_jointly(TABLE, sampler=sampler, draws=draws, concentration=concentration)
    assert_posterior(fit.idata, two_by_two_posterior(COUNTS, dirichlet(concentration or 0.5)))


# The prior's exponent is half the joint losses that the pair lacks of six.
@pytest.mark.parametrize(
    ("counts", "exponent"),
    [(COUNTS, 0), ([[30, 7], [5, 0]], 3), ([[30, 7], [0, 2]], 2), ([[150, 50], [40, 160]], 0)],
    ids=["dense", "never together", "nested", "many rows"],
)
def test_separate_margins_give_the_posterior_at_the_observed_shares(counts, exponent):
    (rho, of_rho), (nu, of_nu) = nodes(120, -1, 1), nodes(24, 1, 20)
    rho, shares = rho[:, None], np.divide(counts, np.sum(counts))
    p, q = shares[0].sum(), shares[:, 0].sum()
    both = copula_cdf(p, q, rho, nu, 96)
    boxes = np.maximum([both, p - both, q - both, 1 - p - q + both], 1e-300)
    log = np.einsum("k,kij->ij", np.ravel(counts), np.log(boxes)) + exponent * np.log1p(-(rho**2))
    weight = np.exp(log - log.max()) * np.outer(of_rho, of_nu)
    expected = [(weight * x).sum() / weight.sum() for x in (rho, nu, rho**2, nu**2)]
    posterior = fit_quietly(table_of(counts), draws=2000, tune=300).idata["posterior"]
    draws = np.stack([posterior["rho"].values[..., 0], posterior["nu"].values], axis=2)
    assert_means(np.concatenate([draws, draws**2], axis=2), expected)


# An empty bin with a tiny prior count changes nothing, but the thesis's update cannot pass it.
@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"bins": [0, 0.3, 0.6, 1], "concentration": [2, 1e-4, 2], "draws": 1000},
        {"sampler": "gibbs", "concentration": 2, "draws": 6000},
    ],
)
def test_missing_values_and_empty_bins(options):
    table = pd.concat([TABLE, pd.DataFrame({"a": [1.0] * 9 + [0.0]})], ignore_index=True)
    fit = fit_jointly(table, **options)
    assert_posterior(fit.idata, two_by_two_posterior(COUNTS, dirichlet(2), first_alone=(1, 9)))


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "draws"), [("auto", 1000), ("gibbs", 6000)])
def test_changed_priors_on_rho_and_nu(sampler, draws):
    fit = fit_jointly(
        TABLE,
        rho_prior=pm.TruncatedNormal.dist(-0.3, 0.25, lower=-1, upper=1),
        nu_prior=lambda name: pm.Gamma(name, 6, 2),
        sampler=sampler,
        draws=draws,
    )

    def log_prior(rho, nu, p, q):
        return (
            stats.norm.logpdf(rho, -0.3, 0.25)
            + stats.gamma.logpdf(nu, 6, scale=0.5)
            + dirichlet(0.5)(rho, nu, p, q)
        )

    assert_posterior(fit.idata, two_by_two_posterior(COUNTS, log_prior, (0.1, 12)))


@pytest.mark.slow
def test_a_hyperprior_and_a_prior_of_ones_own_on_the_bins():
    def rho_prior(name):
        centre = pm.Normal("centre", -0.4, 0.3)
        return pm.Deterministic(name, pm.math.tanh(pm.Normal("spread", centre, 0.4, dims="pair")))

    fit = fit_jointly(
        TABLE,
        rho_prior=rho_prior,
        bin_prior={"a": lambda name, bins: pm.Dirichlet(name, [2, 12])},
        draws=1000,
    )

    def log_prior(rho, nu, p, q):
        of_rho = stats.norm.logpdf(np.arctanh(rho), -0.4, 0.5) - np.log1p(-(rho**2))
        return of_rho + stats.beta.logpdf(p, 2, 12) + stats.beta.logpdf(q, 0.5, 0.5)

    assert_posterior(fit.idata, two_by_two_posterior(COUNTS, log_prior))
    assert "centre" in fit.summary().index


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["plain", "nuts", "thesis"])
def test_pm_sample_follows_a_term_added_to_the_model(steps):
    with lb.models.vine_model(TABLE, **JOINT) as model, quiet_sampling():
        pm.Potential("belief", 8 * pm.math.log(model["bin_cdf"][0, 0]) - 2 * model["rho"][0])
        thesis = (lb.samplers.BinGibbs, lb.samplers.LatentMetropolis, lb.samplers.CopulaMetropolis)
        step = (
            [each() for each in thesis]
            if steps == "thesis"
            else pm.NUTS()
            if steps == "nuts"
            else None
        )
        draws = 6000 if steps == "thesis" else 700
        idata = pm.sample(
            draws,
            tune=400,
            chains=2,
            cores=1,
            step=step,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    assert ("sweeps" in idata["sample_stats"]) == (steps == "plain")
    expected = two_by_two_posterior(
        COUNTS, lambda rho, nu, p, q: dirichlet(0.5)(rho, nu, p, q) + 8 * np.log(p) - 2 * rho
    )
    assert_posterior(idata, expected)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, JOINT, {"sampler": "gibbs"}, {"select": True}], ids=str)
def test_one_seed_gives_the_same_draws_on_any_number_of_cores(options):
    table = lb.example("health")[:300].iloc[:, :3]
    one, two = (
        fit_quietly(table, cores=cores, chains=3, draws=30, tune=70, **options).idata["posterior"]
        for cores in (1, 2)
    )
    for name in ("rho", "nu", "bin_cdf"):
        np.testing.assert_array_equal(one[name], two[name])
    assert len(np.unique(one["nu"][:, -1])) == 3


@pytest.mark.slow
def test_spawned_chains_give_the_same_draws():
    options = {"draws": 20, "tune": 20, "nu_prior": pm.Gamma.dist(6, 2)}
    spawned = fit_quietly(TABLE, cores=2, mp_ctx="spawn", **options)
    np.testing.assert_array_equal(
        spawned.idata["posterior"]["rho"], fit_quietly(TABLE, **options).idata["posterior"]["rho"]
    )


@pytest.mark.slow
def test_narrow_bins_converge_to_the_truth():
    table = lb.thesis_experiment(random_seed=5)
    fit = fit_quietly(table, bins=table.attrs["edges"], chains=4, cores=2, draws=1000, tune=400)
    summary = fit.summary(["rho", "nu", "bin_cdf"], truth=table.attrs["truth"]).dropna(
        subset="r_hat"
    )
    assert len(summary) == 1006
    assert summary["ess_bulk"].min() >= 400
    assert summary["r_hat"].max() <= 1.02
    rho = summary.iloc[:10]
    assert (np.abs(rho["mean"] - table.attrs["truth"]["rho"]) < 4.5 * rho["sd"]).all()
    assert fit.warnings == ()
