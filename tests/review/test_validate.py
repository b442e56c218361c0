"""Each test of `validate` agrees with a closed form, or with a real refit."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import lossbayes as lb
from lossbayes._review.weights import effective_share, resampled_rows
from tests.core import results
from tests.core.results import RATIOS, result

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
LEVEL = 0.99


def validated(fit, **options):
    return fit.validate(LEVEL, **{"backtest": False, "progressbar": False} | options)


def rows_of(fit, **options):
    return validated(fit, **options).summary()


def assert_agrees(row, refit):
    """Within four standard errors of the difference."""
    law = refit._law().risk(np.array([LEVEL]))
    assert abs(row["var"] - law.var[0]) <= 4 * math.hypot(row["var_mcse"], law.var_mcse[0]), (
        row.name
    )


def t_quantile(x, alpha, beta, gamma, delta):
    x = np.array(x)
    n, weight = len(x), delta + len(x)
    shape = alpha + n / 2
    rate = beta + (n * x.var() + delta * n / weight * (x.mean() - gamma) ** 2) / 2
    scale = math.sqrt(rate * (weight + 1) / (shape * weight))
    return stats.t.ppf(LEVEL, 2 * shape, (delta * gamma + x.sum()) / weight, scale)


def test_a_conjugate_ratio_matches_students_t_in_every_row():
    prior, x = (3, 0.05, 0.7, 4), RATIOS
    rows = rows_of(lb.fit_loss_ratio(x, lb.NormalGammaPrior(*prior), "normal"))
    assert rows["var"].to_dict() == pytest.approx(
        {
            "as fitted": t_quantile(x, *prior),
            "largest loss left out": t_quantile(sorted(x)[:-1], *prior),
            "new loss of twice the largest": t_quantile([*x, 1.86], *prior),
            "first period left out": t_quantile(x[1:], *prior),
            "last period left out": t_quantile(x[:-1], *prior),
            "firmer prior on mu and tau": t_quantile(x, 6, 0.1, 0.7, 8),
            "weaker prior on mu and tau": t_quantile(x, 1.5, 0.025, 0.7, 2),
            "another seed": t_quantile(x, *prior),
        },
        rel=1e-8,
    )


def test_a_ratios_families_and_improper_priors_are_refits_with_its_layers_and_scale():
    def shown(fit):
        return fit.scaled(50).net(total=lb.Layer(40, 100, 0.5))

    fit = lb.fit_loss_ratio(RATIOS)
    rows = rows_of(shown(fit))["var"]
    for name, changes in {
        "normal alone": {"families": "normal"},
        "lognormal alone": {"families": "lognormal"},
        "flat prior": {"prior": "flat"},
    }.items():
        assert rows[name] == pytest.approx(shown(fit.refit(**changes)).value_at_risk(LEVEL))


@pytest.mark.slow
def test_a_ratios_own_prior_is_made_narrower_and_wider():
    def fit(sd):
        return lb.fit_loss_ratio(
            RATIOS, priors={"normal_mu": pm.Normal.dist(0.9, sd)}, random_seed=1
        )

    rows = rows_of(fit(0.1))
    assert_agrees(rows.loc["firmer prior on normal_mu"], fit(0.1 / 2**0.5))
    assert_agrees(rows.loc["weaker prior on normal_mu"], fit(0.1 * 2**0.5))


def test_a_hazards_count_is_negative_binomial_in_each_row():
    fit = lb.present_value(counts=[30], years=5, losses=[1], discount=0, horizon=1, prior=(40, 2))

    def quantile(shape, rate):
        return stats.nbinom.ppf(LEVEL, shape, rate / (rate + 1))

    rows = rows_of(fit)["var"]
    assert rows["firmer prior on rate"] == pytest.approx(quantile(110, 9))
    assert rows["weaker prior on rate"] == pytest.approx(quantile(50, 6))
    assert rows["largest loss left out"] == pytest.approx(quantile(69, 7))


def test_an_exceedance_curve_loses_its_largest_point_and_gains_one():
    def var(rates, losses):
        return lb.present_value(rates, losses, horizon=10).value_at_risk(LEVEL)

    rows = rows_of(lb.present_value(return_periods=[5, 20], losses=[3.3, 7.1], horizon=10))["var"]
    assert rows.filter(like="largest hazard").item() == pytest.approx(var([0.15], [3.3]), rel=1e-5)
    more = var([0.15, 0.05, 0.05], [3.3, 7.1, 14.2])
    assert rows["new loss of twice the largest"] == pytest.approx(more, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, {"tail": None, "trend": None}], ids=["chains", "quadrature"])
def test_the_rows_of_an_event_log_agree_with_refits(model):
    log = results.log().drop(columns="cell")
    fit = lb.fit_events(log, 10, cap=500, random_seed=1, **model)
    rows, top = rows_of(fit), log["loss"].idxmax()
    extra = pd.DataFrame({"year": [2022], "loss": [2 * log["loss"][top]]})
    refits = {
        "largest loss left out": {"data": log.drop(top)},
        "new loss of twice the largest": {"data": pd.concat([log, extra])},
        "first year (2015) left out": {"data": log[log["year"] > 2015]},
        "last year (2022) left out": {"data": log[log["year"] < 2022]},
        "firmer prior on dispersion": {"priors": {"dispersion": pm.Gamma.dist(2, 6)}},
        "weaker prior on weibull_shape": {"priors": {"weibull_shape": pm.LogNormal.dist(0, 0.707)}},
        "another seed": {"random_seed": 9},
    }
    for name, changes in refits.items():
        assert_agrees(rows.loc[name], fit.refit(**changes))
    for name, row in rows.iterrows():
        word, _, variable = name.partition(" prior on ")
        if row["method"] == "reweighted" and variable:
            firmness = {variable: 2 if word == "firmer" else 0.5}
            assert_agrees(row, fit._review().again(firmness=firmness, random_seed=2))
    sources = fit.risk_sources(LEVEL)
    alone = sources.sum(axis=1) if "var" not in sources else sources["var"]
    alone = alone - sources.filter(like="model").iloc[:, 0]
    assert rows.filter(like="alone", axis=0)["var"].tolist() == pytest.approx(alone.tolist(), 1e-3)


@pytest.mark.slow
def test_the_rows_of_a_panel_agree_with_refits():
    fit, panel = result("credibility"), results.panel()
    rows = rows_of(fit)
    place = rows.index[1].partition("(")[2].partition(")")[0]
    top = (panel["line"] + " in " + panel["year"].astype(str)) == place
    doubled = panel.copy()
    last = (panel["line"] == panel["line"][top].item()) & (panel["year"] == 2022)
    doubled.loc[last, "loss_ratio"] = 2 * panel["loss_ratio"][top].item()
    refits = {
        rows.index[1]: {"data": panel[~top]},
        "twice that loss in 2022": {"data": doubled},
        "first period (2015) left out": {"data": panel[panel["year"] > 2015]},
        "last period (2022) left out": {"data": panel[panel["year"] < 2022]},
        "firmer prior on spread": {"priors": {"spread": pm.LogNormal.dist(math.log(0.4), 0.354)}},
    }
    for name, changes in refits.items():
        assert_agrees(rows.loc[name], fit.refit(**changes))
    for variable in "nu", "carry", "within", "shock":
        for word, firmness in ("firmer", 2), ("weaker", 0.5):
            refit = fit._review().again(firmness={variable: firmness}, random_seed=2)
            assert_agrees(rows.loc[f"{word} prior on {variable}"], refit)


@pytest.mark.slow
def test_the_rows_of_a_vine_agree_with_refits():
    table = results.table()
    fit = result("vine").over(3).net(total=lb.Layer(12, 2))
    rows, (row, cell) = rows_of(fit), table.stack().idxmax()
    longer = pd.concat([table, table.loc[[row]] * np.where(table.columns == cell, 2, 1)])
    counts = {name: 2 / len(bins) for name, bins in fit.bins.groupby("cell")}
    refits = {
        "largest loss left out": {"data": table.drop(row)},
        "new loss of twice the largest": {"data": longer},
        "first row left out": {"data": table[1:]},
        "last row left out": {"data": table[:-1]},
        "firmer prior on bin_probability": {"concentration": counts},
        "firmer prior on rho": {"rho_prior": lambda name: 2 * pm.Beta("unit", 2, 2) - 1},
        "another seed": {"random_seed": 9},
    }
    for name, changes in refits.items():
        assert_agrees(rows.loc[name], fit.refit(**changes))
    assert rows.loc["firmer prior on rho", "method"] == "reweighted"


def normal_model(prior_sd, seen):
    """A normal mean with a known spread of 1, with exact draws; and its closed form."""

    def var(sd, x):
        precision = sd**-2 + len(x)
        return stats.norm.ppf(LEVEL, np.sum(x) / precision, math.sqrt(1 + 1 / precision))

    with pm.Model() as model:
        mu = pm.Normal("mu", 0, prior_sd)
        pm.Normal("loss", mu, 1, observed=seen)
        pm.Normal("next_loss", mu, 1)
    precision = prior_sd**-2 + len(seen)
    mu = np.random.default_rng(1).normal(sum(seen) / precision, precision**-0.5, 4000)
    fit = lb.from_pymc(model, results.posterior(mu=mu), "next_loss", size=10**6, random_seed=1)
    return fit, var


@pytest.mark.slow
def test_a_pymc_model_matches_the_closed_form_by_weights_and_by_sampling():
    seen = [1.2, 0.1, 4.0, 1.9, 0.8, 1.4]
    fit, var = normal_model(1, seen)
    rows = rows_of(fit)
    expected = {
        "firmer prior on mu": var(0.5**0.5, seen),
        "weaker prior on mu": var(2**0.5, seen),
        "largest value of loss left out": var(1, sorted(seen)[:-1]),
        "new value of loss, twice the largest": var(1, [*seen, 8]),
        "first value of loss left out": var(1, seen[1:]),
        "last value of loss left out": var(1, seen[:-1]),
    }
    for name, value in expected.items():
        assert abs(rows.loc[name, "var"] - value) < 4 * rows.loc[name, "var_mcse"], name
    assert rows.loc["new value of loss, twice the largest", "method"] == "refitted"
    assert rows.loc["firmer prior on mu", "method"] == "reweighted"


@pytest.mark.slow
@pytest.mark.parametrize("view", ["plain", "net", "given"])
def test_the_rows_of_a_total_agree_with_new_totals(view):
    def total(x=RATIOS, counts=(9, 3), **options):
        storm = lb.present_value(counts=counts, years=10, losses=[2.5, 12], horizon=1, discount=0)
        parts = {"motor": lb.fit_loss_ratio(x).scaled(40), "storm": storm}
        whole = lb.combine(parts, **{"correlation": 0.3, "random_seed": 2} | options)
        if view == "given":
            return whole.given({"motor": (32, None)})
        return whole.scaled(2).net(total=lb.Layer(100, 50, 0.5)) if view == "net" else whole

    rows = rows_of(total(random_seed=1))
    refits = {
        "independent parts": {"correlation": "independent"},
        "correlations halfway to 1": {"correlation": 0.65},
        "Gaussian copula": {"nu": math.inf},
        "motor: new loss of twice the largest": {"x": [*RATIOS, 1.86]},
        "storm: largest loss left out": {"counts": (9, 2)},
    }
    for name, changes in refits.items():
        assert_agrees(rows.loc[name], total(**changes))


@pytest.mark.slow
@pytest.mark.parametrize("nested", [False, True])
def test_a_total_shows_a_parts_stop_loss_running_out(nested):
    def total(x):
        motor = lb.fit_loss_ratio(x, families="normal").scaled(1000).net(total=lb.Layer(700, 700))
        other = lb.present_value([30], [0.7], discount=0, horizon=1)
        whole = lb.combine({"motor": motor, "other": other}, correlation=0.25, random_seed=1)
        parts = {"inner": whole, "more": other}
        return lb.combine(parts, correlation="independent", random_seed=1) if nested else whole

    rows = rows_of(total(RATIOS))
    row = rows.loc["inner: " * nested + "motor: new loss of twice the largest"]
    assert row["relative_change"] > 0.5
    assert_agrees(row, total([*RATIOS, 1.86]))


@pytest.mark.slow
def test_leaving_out_the_last_year_takes_no_inflation_off():
    log, plain = results.log().drop(columns="cell"), {"tail": None, "trend": None, "draws": 256}
    fit = lb.fit_events(log, 10, inflation=0.1, random_seed=1, **plain)
    row = rows_of(fit).loc["last year (2022) left out"]
    assert_agrees(row, fit.refit(data=log[log["year"] < 2022]).scaled(1.1))


def test_an_executor_gives_the_same_table():
    fit = lb.fit_loss_ratio(RATIOS).scaled(10)
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(rows_of(fit, executor=executor), rows_of(fit))


def test_a_test_that_cannot_be_fitted_is_named():
    with pytest.warns(lb.RiskWarning, match="No figure for largest loss left out, first period"):
        rows = rows_of(lb.fit_loss_ratio(RATIOS[:3]))
    assert "new loss of twice the largest" in rows.index


def test_the_findings_name_the_largest_moves_in_order():
    validation = validated(lb.fit_loss_ratio(RATIOS))
    rise = validation.summary().loc["new loss of twice the largest", "relative_change"]
    first, *others = validation.findings
    assert first.startswith(f"The VaR depends most on the largest loss. It rises by {rise:.0%} ")
    assert len(others) == 2


def test_a_backtest_comes_only_with_enough_data_and_is_saved(tmp_path):
    short = validated(lb.fit_loss_ratio(RATIOS[:6]), backtest=True)
    assert not short.backtests and "The data allow no backtest" in str(short)
    validation = validated(lb.fit_loss_ratio(RATIOS), backtest=True)
    loaded = lb.load(validation.save(tmp_path / "tests.nc"))
    assert str(loaded) == str(validation)
    pd.testing.assert_frame_equal(loaded.summary(), validation.summary())
    own = lb.backtest_loss_ratio(RATIOS).summary(0.9)
    pd.testing.assert_frame_equal(loaded.backtests[""].summary(0.9), own)


@pytest.mark.slow
def test_a_saved_fit_without_its_code_says_what_is_not_tested(tmp_path):
    fit = lb.fit_loss_ratio(RATIOS, priors={"normal_mu": pm.Normal.dist(0.9, 0.1)}, random_seed=1)
    with pytest.warns(
        lb.RiskWarning, match="not tested, since a saved file does not hold the code"
    ):
        validation = validated(lb.load(fit.save(tmp_path / "fit.nc")))
    assert validation.findings == ("No test could be made.",)
    validation.report(tmp_path / "page.html")


@given(st.lists(st.floats(-8, 8), min_size=1, max_size=60))
def test_resampling_follows_the_weights_and_keeps_draws_in_place(logs):
    rows, wanted = resampled_rows(np.array(logs)), len(logs) * special.softmax(logs)
    assert np.all(np.abs(np.bincount(rows, minlength=len(logs)) - wanted) < 1 + 1e-9)
    assert np.array_equal(rows[rows], rows)


def test_weights_are_trusted_for_a_small_shift_and_not_for_a_large_one():
    z = np.random.default_rng(1).normal(size=100_000)
    assert effective_share(0.5 * z) == pytest.approx(math.exp(-0.25), rel=0.01)
    assert effective_share(2 * z) == effective_share(np.append(z, np.nan)) == 0
