import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import lossbayes as lb
from lossbayes._vine.selection import model_table, selection_warnings
from lossbayes.data._margins.table import BinnedTable, bin_table
from lossbayes.diagnostics._mixing import mcse_mean
from lossbayes.models._compat import quiet_sampling
from lossbayes.numerics._vine.binned import VineParameters
from lossbayes.numerics._vine.box_probability import log_box_probabilities
from lossbayes.samplers._hmc.metric import Metric, fit_metric
from tests.vine.helpers import ERRORS, assert_means, fit_quietly
from tests.vine.oracles import copula_cdf, model_probabilities, nodes, peer_vine, table_of

COUNTS = [[[14, 8], [6, 8]], [[7, 5], [8, 14]]]
MODELS = np.array(list(itertools.product((0, 1), repeat=3)))


def visits(idata):
    return (idata["posterior"]["included"].values[:, :, None] == MODELS).all(axis=3)


def sample(model, draws):
    with model, quiet_sampling():
        step = lb.samplers.ReversibleJump(sweeps=1)
        return pm.sample(
            draws,
            tune=300,
            chains=2,
            cores=1,
            step=step,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )


@pytest.fixture(scope="module")
def exact():
    return model_probabilities(COUNTS)


@pytest.fixture(scope="module")
def selected():
    return fit_quietly(
        table_of(COUNTS), margins="empirical", select=True, chains=4, draws=2000, tune=300
    )


@pytest.mark.slow
def test_model_probabilities_match_quadrature(selected, exact):
    assert_means(visits(selected.idata), exact)
    np.testing.assert_allclose(selected.models()["probability"].sort_index(), exact, atol=0.02)
    assert selected.best_model == exact.argmax()
    inclusion = selected.inclusion
    assert (np.abs(inclusion["probability"] - exact @ MODELS) < 4.5 * inclusion["mcse"]).all()
    assert selected.jumps["acceptance"].between(0.05, 0.95).all()


@pytest.mark.slow
def test_the_thesis_steps_select_too(exact):
    fit = fit_quietly(
        table_of(COUNTS),
        margins="empirical",
        select=True,
        sampler="gibbs",
        allow_empty=False,
        draws=2500,
    )
    seen = visits(fit.idata)
    assert not seen[..., 0].any()
    assert_means(seen[..., 1:], exact[1:] / exact[1:].sum())


def test_summaries_leave_out_the_draws_of_independent_pairs(selected):
    posterior = selected.idata["posterior"]
    np.testing.assert_array_equal(np.isnan(posterior["rho"]), posterior["included"] == 0)
    within = selected.summary(model=6)["mean"].drop("nu")
    np.testing.assert_allclose(
        within, posterior["rho"].values[visits(selected.idata)[..., 6]].mean(axis=0)[:2]
    )


@pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
def test_refit_holds_the_best_model(selected):
    fit = selected.refit(margins="estimated", draws=100, chains=2, cores=1, progressbar=False)
    np.testing.assert_array_equal(
        fit.idata["posterior"]["rho"][0, 0].notnull(), MODELS[selected.best_model]
    )
    with pytest.raises(ValueError, match="select=True"):
        fit.models()


@pytest.mark.slow
def test_selection_plots_and_report(selected, tmp_path):
    assert len(selected.plot("models").axes) == 2
    assert "most probable models" in selected.report(tmp_path / "page.html").read_text(
        encoding="utf-8"
    )
    assert lb.load(selected.save(tmp_path / "fit.nc")).models().equals(selected.models())


SIZES = MODELS.sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "weights"),
    [
        ({}, np.ones(8)),
        ({"model_prior": 0.25}, 0.25**SIZES * 0.75 ** (3 - SIZES)),
        ({"model_prior": "beta-binomial"}, 1 / special.comb(3, SIZES)),
        (
            {"model_prior": (3, 1), "allow_empty": False},
            special.beta(3 + SIZES, 4 - SIZES) * (SIZES > 0),
        ),
    ],
    ids=["uniform", "fixed", "beta-binomial", "not empty"],
)
def test_without_data_the_chain_returns_the_prior(prior, weights):
    with pm.Model() as model:
        included = lb.models.Inclusion("included", 3, **prior)
        rho, nu = pm.Uniform("rho", -1, 1, shape=3), pm.Gamma("nu", 4, 1, shape=3)
        lb.models.DVineCopula("u", rho, nu, included, observed=np.empty((0, 3)))
    possible, idata = weights > 0, sample(model, 1500)
    assert_means(visits(idata)[..., possible], weights[possible] / weights.sum())
    assert_means(idata["posterior"]["nu"].values, 4)
    drawn = pm.draw(included, 4000, random_seed=1, mode="FAST_COMPILE")
    counts = (drawn[:, None] == MODELS).all(axis=2).sum(axis=0)[possible]
    assert stats.chisquare(counts, 4000 * weights[possible] / weights.sum()).pvalue > 1e-5


@pytest.mark.slow
def test_with_every_value_missing_the_binned_model_returns_the_prior():
    margins = bin_table(table_of(COUNTS)).binnings
    nothing = BinnedTable(np.full((8, 3), np.nan), margins)
    model = lb.models.vine_model(nothing, margins="empirical", select=True, model_prior=0.3)
    assert_means(visits(sample(model, 1500)), 0.3**SIZES * 0.7 ** (3 - SIZES))


@pytest.mark.slow
def test_continuous_data_in_a_model_of_ones_own():
    u = lb.DVine([0.3], 4).rvs(40, random_state=3)
    factor = sum(
        w / 2 * peer_vine([r], 4).pdf(u).prod() for r, w in zip(*nodes(40, -1, 1), strict=True)
    )
    with pm.Model() as model:
        included = pm.Bernoulli("included", 0.2, shape=1)
        lb.models.DVineCopula("u", pm.Uniform("rho", -1, 1, shape=1), 4, included, observed=u)
    assert_means(
        sample(model, 2000)["posterior"]["included"].values, 0.2 * factor / (0.2 * factor + 0.8)
    )


def most_false_pairs(independent, rows):
    """The posterior mean number of false pairs that one data set in 1,000 exceeds.

    An independent pair's estimate of rho is z / sqrt(rows), with z standard normal. Under a flat
    prior on (-1, 1), Laplace's method gives it odds of sqrt(2 pi / rows) exp(z^2 / 2) / 2. So at
    1,000 rows, the best model of ten independent pairs is the wrong one about one time in ten.
    """
    z = np.random.default_rng(0).normal(size=(200_000, independent))
    probabilities = special.expit(np.log(np.sqrt(2 * np.pi / rows) / 2) + z**2 / 2)
    return np.quantile(probabilities.sum(axis=1), 0.999)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"), [(842, {"shared_nu": False}), (63, {}), (0, {}), (1023, {"chains": 4})]
)
def test_every_chain_finds_the_true_pairs_and_few_others(model, options):
    table = lb.thesis_experiment(model=model, random_seed=1)
    fit = fit_quietly(
        table, bins=table.attrs["edges"], select=True, tune=250, **{"chains": 3} | options
    )
    included = fit.idata["posterior"]["included"].values
    truth = np.isfinite(table.attrs["truth"]["rho"])
    if truth.any():
        # Odds of 9 take |z| = 3.3, and the weakest pair's z is 6.3 give or take 1.
        assert included[..., truth].mean(axis=1).min() > 0.9
        assert fit.best_model & model == model
    if not truth.all():
        false_pairs = included[..., ~truth].sum(axis=2).astype(float)
        chain_error = np.nan_to_num(mcse_mean(false_pairs)) * np.sqrt(len(included))
        limit = most_false_pairs((~truth).sum(), len(table))
        assert false_pairs.mean(axis=1).max() < limit + ERRORS * chain_error


def test_model_numbers_are_exact_past_64_pairs():
    included = np.zeros((2, 10, 66), bool)
    included[..., [0, -1]] = True
    assert model_table(included, list(map(str, range(66))), 5).index.tolist() == [2**65 + 1]


def test_chains_that_disagree_are_reported():
    included = np.zeros((2, 10, 3), bool)
    assert not list(selection_warnings(included, "xyz"))
    included[0, :5, 1] = True
    assert "pair y" in next(selection_warnings(included, "xyz"))


@pytest.mark.slow
def test_a_priors_mass_outside_the_range_does_not_count_for_independence():
    table = table_of([[5, 5], [5, 5]])
    table.iloc[::2, 0] = table.iloc[1::2, 1] = np.nan
    fit = fit_quietly(table, select=True, rho_prior=pm.Normal.dist(0, 2), draws=500)
    assert_means(fit.idata["posterior"]["included"].values, 0.5)
    assert np.abs(fit.prior_predictive(20, random_seed=1)["prior"]["rho"]).max() < 1


def test_values_by_pair_follow_their_labels_or_are_refused(selected):
    table, flags = table_of(COUNTS), pd.Series([0, 0, 1], ["a, c | b", "b, c", "a, b"])
    assert fit_quietly(table, included=flags, draws=10).summary().index.tolist() == [
        "rho[a, b]",
        "nu",
    ]
    with pytest.raises(ValueError, match="labelled for other pairs"):
        lb.fit_vine(table, included=flags, order=list("bac"))
    with pytest.raises(ValueError, match="rho_prior lists the pairs of one order"):
        lb.fit_vine(table, rho_prior=[0, 0.9, 0.1], order="auto")
    with pytest.raises(ValueError, match="included lists the pairs of one order"):
        selected.refit(order="auto")


def test_the_log_likelihood_is_as_accurate_where_a_pair_is_seldom_included():
    off = VineParameters(
        np.array([np.nan]), np.array([4.0]), np.array([False]), np.array([[0.3, 1], [0.6, 1]])
    )
    draws = [off, off._replace(rho=np.array([0.8]), included=np.array([True])), *[off] * 20]
    values, _ = log_box_probabilities(np.array([[0, 0]]), draws, 1e-4, np.random.default_rng(1))
    np.testing.assert_allclose(
        values[:2, 0], np.log([0.18, copula_cdf(0.3, 0.6, 0.8, 4, 200)]), atol=1e-3
    )


def test_nothing_is_left_to_converge_when_all_is_fixed():
    fit = fit_quietly(table_of(COUNTS), margins="empirical", rho_prior=0.2, nu_prior=5)
    assert not any("converged" in doubt for doubt in fit.warnings)
    assert "value at risk" in str(fit_quietly(table_of(COUNTS), included=[0, 0, 0]))


def test_tuning_survives_long_stays_in_the_empty_model():
    secants = np.zeros((100, 2, 2))
    secants[:20] = np.random.default_rng(1).normal(size=(20, 1, 2)) * np.array([[1], [-4]])
    start = Metric(np.ones(2), np.empty((0, 2)), np.empty(0))
    metric = fit_metric(secants, start, np.ones(2, bool), np.empty((0, 2)))
    np.testing.assert_allclose(metric.scale, 0.5)
