"""The closed forms against the papers' tables, quadrature and their own invariances."""

import math
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import lossbayes as lb
from lossbayes.numerics._ratio.conjugate import GammaPrior, NormalGammaPrior

LINES = lb.example("kondo-saito-2011")
SERIES = {name: LINES[name].to_numpy() for name in ("line_1", "line_2")}
SERIES["2012"] = X = lb.example("kondo-saito-2012")["loss_ratio"].to_numpy()
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("name", "prior", "expected"),
    [
        ("2012", "reference", [0.233803, 0.466335, 0.494017, 0.513482, 0.571247, 0.558312]),
        ("line_1", "flat", [0.641720, 0.554136, 0.554720, 0.559396, 0.560296, 0.559717]),
        ("line_2", "flat", [0.746377, 0.466663, 0.494540, 0.489929, 0.531288, 0.500348]),
        ("line_1", "jeffreys", [0.485037, 0.554136, 0.554720, 0.561821, 0.562885, 0.562368]),
        ("line_2", "jeffreys", [0.488547, 0.466663, 0.494540, 0.500654, 0.549137, 0.525757]),
    ],
)
def test_reference_figures(name, prior, expected):
    fit = lb.fit_loss_ratio(SERIES[name], prior)
    found = [fit.model_probabilities["normal"], *fit.summary()["var"]]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_2012_table():
    var = lb.fit_loss_ratio(X, "reference").summary()["var"]
    assert var.round(3).tolist() == [0.466, 0.494, 0.513, 0.571, 0.558]


TABLES_2011 = {
    ("line_1", "mean"): [52.3, 52.3, 52.3, 52.3, 52.3],
    ("line_2", "mean"): [32.8, 32.9, 32.8, 33.0, 32.9],
    ("line_1", "var"): [55.4, 55.5, 55.9, 56.0, 56.0],
    ("line_2", "var"): [46.7, 49.5, 49.0, 53.1, 50.0],
    ("line_1", "tvar"): [55.1, 55.1, 55.5, 55.5, 55.5],
    ("line_2", "tvar"): [45.1, 47.3, 46.9, 50.2, 47.8],
    ("line_1", "var_net"): [3.1, 3.2, 3.6, 3.7, 3.7],
    ("line_2", "var_net"): [13.9, 16.7, 16.1, 20.1, 17.2],
    ("line_1", "tvar_net"): [2.8, 2.8, 3.2, 3.3, 3.2],
    ("line_2", "tvar_net"): [12.3, 14.4, 14.1, 17.2, 14.9],
}


@pytest.mark.parametrize(("line", "column"), TABLES_2011)
def test_2011_tables(line, column):
    level = 0.95 if column.startswith("tvar") else 0.99
    found = 100 * lb.fit_loss_ratio(SERIES[line], "flat").summary(level)[column]
    # In tenths of a point, as printed. The paper simulated, so all but the VaRs may be one off.
    gaps = np.round(10 * found) - np.round(10 * np.array(TABLES_2011[line, column]))
    assert gaps.abs().max() <= (0 if column == "var" else 1)


def brute_force(name, x):
    """Weights and distributions on a grid over both parameters, from SciPy's densities."""
    a, b = np.linspace(-9, 6, 451), np.linspace(-6.5, 4.5, 1101)
    shape, mean = np.exp(a)[:, None], np.exp(b)[None, :]
    if name == "gamma":
        frozen = stats.gamma(shape, scale=mean / shape)
        prior = np.sqrt(shape * special.polygamma(1, shape) - 1) * shape
    else:
        frozen = {"weibull": stats.weibull_min, "frechet": stats.invweibull}[name](
            shape, scale=mean
        )
        # A Gumbel's Fisher determinant in location and scale is (pi^2 / 6) / scale^4.
        prior = math.pi / math.sqrt(6) * shape
    with np.errstate(all="ignore"):
        likelihood = np.nan_to_num(np.exp(sum(frozen.logpdf(value) for value in x)))
    return prior * likelihood * (a[1] - a[0]) * (b[1] - b[0]), frozen


@pytest.mark.parametrize("name", ["gamma", "weibull", "frechet"])
def test_further_families_against_two_dimensional_quadrature(name):
    fit = lb.fit_loss_ratio(X, families=name)
    mass, frozen = brute_force(name, X)
    row = fit.evidence.loc[name]
    assert row["log_marginal_likelihood"] == pytest.approx(math.log(mass.sum()), abs=1e-7)
    assert row["log_error"] < 1e-6
    with np.errstate(all="ignore"):
        tail = (mass * frozen.sf(fit.value_at_risk(0.99))).sum() / mass.sum()
        density = np.nansum(mass * frozen.pdf(0.4)) / mass.sum()
    assert tail == pytest.approx(0.01, rel=1e-5)
    assert fit.predictive().pdf(0.4) == pytest.approx(density, rel=1e-6)

    shape, _, scale = frozen.dist.fit(X, floc=0)
    np.testing.assert_allclose(fit.estimates[name], [shape, scale], rtol=1e-4)
    best, plug_in = frozen.dist(fit.estimates[name]["shape"], 0, scale), fit.predictive(name, True)
    var = best.ppf(0.99)
    assert plug_in.value_at_risk(0.99) == pytest.approx(var, rel=1e-4)
    assert plug_in.mean() == pytest.approx(best.mean(), rel=1e-4)
    assert plug_in.pdf(0.4) == pytest.approx(best.pdf(0.4), rel=5e-3)
    assert plug_in.tail_value_at_risk(0.99) == pytest.approx(best.expect(lb=var) / 0.01, rel=1e-4)


def test_gamma_and_normal_are_equally_likely_where_they_coincide():
    p = lb.fit_loss_ratio(1 + 1e-5 * X, families="all").model_probabilities
    np.testing.assert_allclose(p[["lognormal", "gamma"]], p["normal"], rtol=1e-6)


@pytest.mark.parametrize(
    "prior", ["jeffreys", "reference", "flat", NormalGammaPrior(1, 0.05, 0, 0.01)]
)
def test_more_families_leave_the_papers_odds_alone(prior):
    two, five = (lb.fit_loss_ratio(X, prior, f) for f in (("normal", "lognormal"), "all"))
    p, q = two.model_probabilities, five.model_probabilities
    assert q["normal"] / q["lognormal"] == pytest.approx(p["normal"] / p["lognormal"], rel=1e-12)
    assert ("Fisher volume" if prior == "jeffreys" else "fractional") in five.method


def test_fractional_odds_follow_the_formula():
    p = lb.fit_loss_ratio(X, evidence="fractional").model_probabilities
    ratio = np.log(X).std() * stats.gmean(X) / X.std()
    assert p["normal"] / p["lognormal"] == pytest.approx(ratio ** (X.size - 2))


@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.integers(3, 40),
    st.sampled_from([1e-4, 0.1, 1.0, 4.0]),
    st.sampled_from([1e-6, 100.0, 1e9]),
    st.sampled_from(["auto", "fractional"]),
)
@pytest.mark.slow
def test_units_do_not_matter(seed, n, spread, factor, evidence):
    # Wild series draw doubts; any other warning is still an error.
    warnings.simplefilter("ignore", lb.RiskWarning)
    x = np.exp(spread * np.random.default_rng(seed).standard_t(8, n))
    a, b = (lb.fit_loss_ratio(c * x, families="all", evidence=evidence) for c in (1, factor))
    np.testing.assert_allclose(a.model_probabilities, b.model_probabilities, atol=1e-8)
    columns = ["mean", "var", "tvar"]
    first = a.summary()
    np.testing.assert_allclose(factor * first[columns], b.summary()[columns], rtol=1e-6)
    assert a.predictive().sf(a.value_at_risk(0.99)) == pytest.approx(0.01, rel=1e-7)
    assert (first["tvar"] >= np.minimum(first["var"], first["cap"])).all()
    assert a.evidence["log_error"].max() < 1e-3


@pytest.mark.parametrize("prior", ["reference", "flat"])
def test_percents_warn_where_units_matter(prior):
    with pytest.warns(lb.RiskWarning, match="percents"):
        lb.fit_loss_ratio(100 * X, prior)


def test_a_long_series_finds_its_family():
    x = np.random.default_rng(1).gamma(8, 0.08, 100_000)
    fit = lb.fit_loss_ratio(x, families="all")
    assert fit.model_probabilities["gamma"] == pytest.approx(1)
    # About four standard errors
    assert fit.value_at_risk(0.99) == pytest.approx(stats.gamma(8, scale=0.08).ppf(0.99), abs=0.007)
    assert np.isfinite(fit.summary().to_numpy()).all()


def test_means_are_infinite_without_a_cap():
    fit = lb.fit_loss_ratio(X, families="all")
    assert fit.mean() == fit.tail_value_at_risk() == math.inf
    uncapped = fit.summary(cap=math.inf)
    infinite = uncapped.index[np.isinf(uncapped["tvar"])].tolist()
    positive = ["lognormal", "gamma", "weibull", "frechet"]
    assert infinite == [f"{name} predictive" for name in positive] + ["average"]
    assert (fit.summary()["cap"] == 10 * X.max()).all()
    assert lb.fit_loss_ratio(X, weights=[1, 0]).mean() == pytest.approx(X.mean())
    assert lb.fit_loss_ratio(X, cap=2).mean() == lb.fit_loss_ratio(X).mean(cap=2) < 0.34


def test_a_vanishing_probability_still_makes_the_mean_infinite():
    x = np.random.default_rng(2).normal(1, 0.2, 100_000).clip(0.01)
    fit = lb.fit_loss_ratio(x)
    assert fit.model_probabilities["lognormal"] == 0
    assert fit.mean() == math.inf


def test_normal_tvar_has_the_student_t_formula():
    fit, d = lb.fit_loss_ratio(X, "reference", "normal"), X.size - 1
    levels = np.array([0.01, 0.5, 0.99, 1 - 1e-9])
    t = stats.t.ppf(levels, d)
    standard = stats.t.pdf(t, d) * (d + t**2) / (d - 1) / (1 - levels)
    expected = X.mean() + X.std() * math.sqrt((X.size + 1) / d) * standard
    np.testing.assert_allclose(fit.tail_value_at_risk(levels), expected, rtol=1e-7)


@pytest.mark.parametrize("x", [X, [0.2, 3.0, 0.7, 0.01, 0.9]])
def test_capped_figures_and_draws_agree_with_the_density(x):
    fit, cap = lb.fit_loss_ratio(x, families="all"), 30.0
    answer, var = fit.predictive(), fit.value_at_risk(0.9)
    for name in fit.model_probabilities.index:
        for each in fit.predictive(name), fit.predictive(name, plug_in=True):
            assert stats.kstest(each.rvs(4000, random_state=1), each.cdf).pvalue > 1e-4
    body = integrate.quad(lambda y: y * answer.pdf(y), var, cap, limit=200)[0]
    expected = (body + cap * answer.sf(cap)) / 0.1
    assert fit.tail_value_at_risk(0.9, cap) == pytest.approx(expected, rel=1e-7)
    draws = np.minimum(fit.simulate(200_000, random_seed=1), cap)
    assert fit.mean(cap) == pytest.approx(draws.mean(), abs=4 * stats.sem(draws))


def test_a_cap_that_matters_is_flagged():
    with pytest.warns(lb.RiskWarning, match="TVaR is the cap"):
        assert lb.fit_loss_ratio(X).tail_value_at_risk(0.99, cap=0.5) == 0.5
    with pytest.warns(lb.RiskWarning, match="doubling the cap"):
        lb.fit_loss_ratio([0.2, 1.5, 0.7, 0.4, 0.9]).risk(0.99)


def test_sources_of_risk_add_up():
    sources = lb.fit_loss_ratio(X, "reference").risk_sources()
    np.testing.assert_allclose(sources.drop(columns="var").sum(axis=1), 0.558312, atol=1e-6)
    assert sources.loc["normal", "parameter"] == pytest.approx(0.513482 - 0.466335, abs=2e-6)


def test_prior_weights_multiply_the_odds():
    p = lb.fit_loss_ratio(X, "reference", weights={"lognormal": 1, "normal": 3}).model_probabilities
    assert p["normal"] / p["lognormal"] == pytest.approx(3 * 0.233803 / 0.766197, rel=1e-5)


def test_normal_gamma_prior():
    prior = NormalGammaPrior(2, 0.01, 0.4, 3)
    # With the parameters integrated out, the data are multivariate t.
    joint = stats.multivariate_t(np.full(10, 0.4), 0.01 / 2 * (np.eye(10) + 1 / 3), df=4)
    assert prior.log_marginal_likelihood(X) == pytest.approx(joint.logpdf(X))
    on_logs = NormalGammaPrior(2, 0.1, -1, 3)
    fit = lb.fit_loss_ratio(X, {"normal": prior, "lognormal": on_logs})
    expected = [joint.logpdf(X), on_logs.log_marginal_likelihood(np.log(X)) - np.log(X).sum()]
    np.testing.assert_allclose(fit.evidence["log_marginal_likelihood"], expected)
    assert fit.method == "marginal likelihoods under proper priors"
    gain = prior.log_marginal_likelihood([*X, 0.5]) - joint.logpdf(X)
    assert fit.predictive("normal").logpdf(0.5) == pytest.approx(gain)
    with pytest.warns(lb.RiskWarning, match="lognormal family's prior conflicts"):
        lb.fit_loss_ratio(X, prior)


def test_gamma_updates_are_bayes_rule():
    prior, rates = GammaPrior(2, 3), np.array([0.5, 1.0, 2.5])[:, None]
    for posterior, likelihood in [
        (prior.update_poisson([2, 0, 3]), stats.poisson.logpmf([2, 0, 3], rates)),
        (prior.update_gamma(X, 1.5), stats.gamma.logpdf(X, 1.5, scale=1 / rates)),
    ]:
        before, after = (
            stats.gamma.logpdf(rates, p.alpha, 0, 1 / p.beta) for p in (prior, posterior)
        )
        assert np.ptp(after[:, 0] - before[:, 0] - likelihood.sum(axis=1)) < 1e-10
    with pytest.raises(ValueError, match="whole numbers"):
        prior.update_poisson([1.5])


def test_zero_drops_the_positive_families():
    with pytest.warns(lb.RiskWarning, match="zero or negative.*lognormal, gamma"):
        fit = lb.fit_loss_ratio([0, *X], families="all")
    assert fit.model_probabilities.tolist() == [1, 0, 0, 0, 0]
    assert fit.mean() == pytest.approx(X.sum() / 11)
    with pytest.raises(ValueError, match="only 'normal' holds zero"):
        lb.fit_loss_ratio([-0.1, *X], families="lognormal")


def test_missing_values_are_skipped_and_counted():
    masked = np.ma.masked_greater([9, 9, *X], 5)
    for x in [None, *X, np.nan], pd.Series([pd.NA, *X, pd.NA], dtype="Float64"), masked:
        fit = lb.fit_loss_ratio(x)
        assert (fit.missing, fit.value_at_risk()) == (2, lb.fit_loss_ratio(X).value_at_risk())


def test_a_trend_is_flagged():
    with pytest.warns(lb.RiskWarning, match="rises"):
        lb.fit_loss_ratio(np.sort(X))


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        ([], {}, "too few values"),
        ([0.5, None, 0.6], {}, r"too few values.*1 more are missing"),
        ([0.3, 0.1 + 0.2, 0.3], {}, "constant"),
        ([0.5, np.inf, 0.6, 0.7], {}, "row 2.*not a finite"),
        ([0.5, "high", 0.6, 0.7], {}, "'high' is not a number"),
        (np.ones((3, 2)), {}, "one series"),
        (LINES, {}, "fit_loss_ratios"),
        (X, {"prior": "vague"}, "prior must be"),
        (X, {"prior": "flat", "families": "gamma"}, "neither is chosen"),
        (X, {"families": "pareto"}, "'weibull'"),
        (X, {"families": ["normal", "all"]}, "each once"),
        (X, {"weights": [1, -1]}, "not negative"),
        (X, {"weights": {"normal": 1}}, "one entry for each"),
        (X, {"cap": -1}, "cap must be"),
    ],
)
def test_errors_name_the_cause(x, options, cause):
    with pytest.raises(ValueError, match=cause):
        lb.fit_loss_ratio(x, **options)


def test_closed_forms_do_not_import_pymc():
    code = (
        "import sys, lossbayes as lb; "
        "str(lb.fit_loss_ratio([0.5, 0.7, 0.6, 0.4, 0.9], families='all')); "
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_doubtful_level_is_reported_with_the_tvar_too():
    fit = lb.fit_loss_ratio([0.2, 0.9, 3.0, 0.1, 1.4], families="lognormal")
    with pytest.warns(lb.RiskWarning, match="over 10 times the largest observation"):
        fit.tail_value_at_risk(0.999, cap=1e6)
