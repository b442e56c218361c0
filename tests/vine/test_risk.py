import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lossbayes as lb
from lossbayes.data._margins.table import bin_table
from lossbayes.numerics._margins.binned import BinnedDistribution
from lossbayes.risk._simulated import Outcomes
from lossbayes.risk._vine.parametric_margins import fit_margin
from lossbayes.risk._vine.predictive import Predictive, VineDraws
from lossbayes.risk._vine.tables import VineRisk
from tests.vine.helpers import fit_jointly, fit_quietly
from tests.vine.oracles import table_of

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")


def test_the_thesis_true_parameters_give_the_reference_risk():
    table = lb.thesis_experiment(random_seed=1)
    truth = table.attrs["truth"]
    draws = VineDraws(
        np.array([truth["rho"]]),
        np.array([[7.0]]),
        np.ones((1, 10), bool),
        np.array([truth["bin_cdf"]]),
    )
    binnings = bin_table(table, table.attrs["edges"]).binnings
    cells = [
        BinnedDistribution(draws.cdf[:, k].copy(), b.lower, b.upper, b.power, np.inf)
        for k, b in enumerate(binnings)
    ]
    risk = (
        VineRisk(Predictive(draws, cells), binnings, 1)
        .table(np.array([0.95, 0.99, 0.999]))
        .xs("total", level="cell")
    )
    # The reference has four times our outcomes, and two decimals.
    for name, reference in (("var", [34.61, 41.48, 47.40]), ("tvar", [38.82, 44.09, 48.43])):
        assert (np.abs(risk[name] - reference) < 4.5 * 1.12 * risk[f"{name}_mcse"] + 0.005).all()
    assert risk["var_mcse"].between(0.005, 0.1).all()


def test_measures_split_an_atom():
    losses = np.tile(np.repeat([0.0, 10, 100], [90, 8, 2]), 40)
    var, tvar = Outcomes(losses[:, None]).measures(None, np.array([0.9, 0.95, 0.99]))
    np.testing.assert_allclose([var.value, tvar.value], [[0, 10, 100], [28, 46, 100]])


@given(st.integers(0, 10**6), st.floats(0.5, 0.999))
def test_a_weight_counts_as_so_many_repeats(seed, level):
    rng = np.random.default_rng(seed)
    losses, repeats = rng.poisson([1, 9], (200, 2)).astype(float), np.tile([1, 3, 2, 1, 5], 40)
    weighted, repeated = Outcomes(losses, repeats / 8), Outcomes(losses.repeat(repeats, axis=0))
    for figure in (
        lambda outcomes: outcomes.means,
        lambda outcomes: outcomes.shares(level),
        lambda outcomes: outcomes.measures(None, np.array([level])).var,
        lambda outcomes: outcomes.measures(1, np.array([level])).tvar,
    ):
        for ours, theirs in zip(figure(weighted), figure(repeated), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-9)


@given(st.integers(0, 10**6), st.floats(0.5, 0.9999))
def test_euler_shares_add_up_and_never_exceed_the_cell_alone(seed, level):
    losses = np.random.default_rng(seed).poisson([0.1, 1, 3], (400, 3)).astype(float)
    outcomes = Outcomes(losses)
    shares = outcomes.shares(level).value
    tvar = [outcomes.measures(cell, np.array([level])).tvar.value[0] for cell in (None, 0, 1, 2)]
    assert shares.sum() == pytest.approx(tvar[0])
    assert (shares <= np.array(tvar[1:]) + 1e-9).all()


def test_euler_shares_of_normal_losses():
    covariance = np.array([[1, 0.6], [0.6, 4]])
    losses = np.random.default_rng(1).multivariate_normal([0, 0], covariance, 400_000)
    shares, parts = Outcomes(losses).shares(0.99)
    exact = (
        covariance.sum(axis=1)
        / np.sqrt(covariance.sum())
        * stats.norm.pdf(stats.norm.ppf(0.99))
        / 0.01
    )
    assert (np.abs(shares - exact) < 4.5 * parts.std(axis=1) / np.sqrt(40)).all()


def test_periods_share_their_parameters():
    """Without dependence, a cell's count of ones over 12 rows is beta-binomial."""
    fit = fit_quietly(table_of([[4, 3], [2, 1]]), included=[0], draws=2000).over(12)
    counts = fit.simulate(100_000, random_seed=1)["a"]
    exact = stats.betabinom(12, 3.5, 7.5)
    # The 4,000 posterior draws, not the outcomes, set the error: about 3% of the variance.
    assert counts.var() == pytest.approx(exact.var(), rel=0.1)
    assert fit.value_at_risk(0.9, cell="a") == exact.ppf(0.9)


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["separate", "estimated", "empirical"])
def test_a_scenario_comes_back_and_leaves_the_body(margins):
    table = lb.example("thesis")[:120].iloc[:, :2]
    stated = [lb.Scenario("cell1", 500, 200), lb.Scenario("cell1", 2000, 1000)]
    fit = fit_quietly(table, scenarios=stated, margins=margins, tail=None, draws=500)
    losses = fit.simulate(2_000_000, random_seed=1)["cell1"]
    for scenario in stated:
        assert (losses >= scenario.loss).mean() == pytest.approx(scenario.probability, rel=0.1)
    assert losses[losses < 500].mean() == pytest.approx(table["cell1"].mean(), rel=0.05)
    assert not any("contradict" in doubt for doubt in fit.warnings)
    assert "Scenarios" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize(("period", "periods"), [(2400, 1), (3e6, 1), (3e6, 12)])
def test_a_rare_scenario_counts_at_its_exact_frequency(period, periods):
    """Cell a loses nothing but in its scenarios, so its mean and TVaR have closed forms."""
    table = lb.example("thesis")[:60].iloc[:, :2].set_axis([*"ab"], axis=1).assign(a=0.0)
    stated = [lb.Scenario("a", 1e9, period), lb.Scenario("a", 3e10, 10 * period)]
    fit = fit_quietly(table, scenarios=stated, tail=None).over(periods)
    smaller, larger = fit.summary("scenario_probability")["mean"]
    mean = periods * (1e9 * (smaller - larger) + 3e10 * larger)
    assert fit.mean("a") == pytest.approx(mean, rel=1e-3)
    assert fit.tail_value_at_risk(0.99, "a") == pytest.approx(mean / 0.01, rel=1e-6)
    # Cell b adds at most 10 a row.
    risk, shares = fit.risk(0.99).loc[0.99], fit.allocation(0.99)["tvar"]
    for total in ("total", "total if independent", "sum of cells"):
        assert risk.loc[total, "tvar"] == pytest.approx(mean / 0.01, abs=10 * periods)
    assert shares["a"] == pytest.approx(mean / 0.01, rel=1e-3)
    assert shares["total"] == pytest.approx(risk.loc["total", "tvar"])


def test_a_tvar_at_a_scenarios_own_level_never_exceeds_its_loss():
    table = lb.example("thesis")[:30].iloc[:, :2]
    fit = fit_quietly(table, scenarios=lb.Scenario("cell1", 5e8, 200), tail=None)
    tvar = fit.tail_value_at_risk(1 - np.linspace(0.0047, 0.0053, 25), "cell1")
    assert 0.9 * 5e8 < tvar.min() < tvar.max() <= 5e8


def test_a_weak_scenario_gives_way_to_data_that_contradict_it():
    table = lb.example("thesis")[:200].iloc[:, :2].assign(cell1=0.0)
    fit = fit_quietly(
        table, scenarios=lb.Scenario("cell1", 500, 10, strength=2), included=[0], draws=1000
    )
    row = fit.summary().loc["scenario_probability[cell1 >= 500]"]
    assert abs(row["mean"] - 2 / (20 + 200)) < 4.5 * row["mcse"]
    assert any("contradict the scenario for cell1" in doubt for doubt in fit.warnings)


@pytest.mark.parametrize(
    ("family", "method", "printed"),
    [
        ("lognormal", "likelihood", (0.768, 0.958)),
        ("lognormal", "moments", (0.897, 0.643)),
        ("lognormal", "least squares", (0.910, 0.815)),
        ("gamma", "likelihood", (1.637, 1.842)),
        ("gamma", "moments", (1.952, 1.544)),
        ("gamma", "least squares", (1.763, 1.775)),
    ],
)
def test_parametric_margins_match_the_thesis(family, method, printed):
    """Table 2-9 is one sample of 1,000, so it should look like one of ours."""
    samples = (lb.thesis_experiment(random_seed=seed)["cell1"].to_numpy() for seed in range(30))
    fitted = np.array(
        [fit_margin("cell1", losses, family, method).parameters for losses in samples]
    )
    assert (np.abs(fitted.mean(axis=0) - printed) < 4 * fitted.std(axis=0)).all()


def test_a_parametric_margin_keeps_zero_as_an_atom():
    margin = fit_margin("x", np.array([0, 0, 0, 1, 2, 5, 9, np.nan]), "gamma", "moments")
    shape, scale = margin.parameters
    expected = [0, stats.gamma.ppf((0.99 - 3 / 7) / (4 / 7), shape, scale=scale)]
    np.testing.assert_allclose(margin.quantiles(np.array([0.4, 0.99])), expected, rtol=1e-6)


@pytest.mark.slow
def test_sensitivity_shows_the_thesis_ordering():
    fit = fit_quietly(lb.example("thesis"), tail=None, draws=50)
    var = fit.sensitivity(0.99, bins=[50], cores=1).loc[0.99, "var"]
    assert var["50 bins"] == pytest.approx(var["as fitted"], rel=0.03)
    assert (
        var["lognormal, likelihood"]
        > var["lognormal, least squares"]
        > var["gamma, moments"]
        > var["as fitted"]
    )
    assert fit.parametric_margins().shape == (5, 12)


def test_a_trend_and_a_pulled_margin_are_reported():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"a": rng.lognormal(np.linspace(0, 3, 60)), "b": rng.lognormal(size=60)})
    doubts = " ".join(fit_quietly(table, bins=30, concentration=3, draws=50).warnings)
    assert "rise down the table" in doubts
    assert "margin of a departs from its data" in doubts


def test_a_model_that_understates_its_data_is_reported():
    losses = np.random.default_rng(1).lognormal(size=600)
    fit = fit_quietly(
        pd.DataFrame({name: losses**0.3 + k for k, name in enumerate("abc")}),
        included=[0, 0, 0],
        draws=50,
    )
    with pytest.warns(lb.RiskWarning, match="understates its own data"):
        fit.value_at_risk(0.95)


def test_a_var_at_a_scenarios_own_level_is_reported():
    fit = fit_quietly(
        lb.example("thesis")[:30].iloc[:, :2], scenarios=lb.Scenario("cell1", 5e8, 2000), tail=None
    )
    with pytest.warns(lb.RiskWarning, match=r"99.95% VaR of the total lies at a jump.* to 5e\+08"):
        fit.value_at_risk(0.9995)
    assert not any("jump" in doubt for doubt in fit._predictive.warnings_at([0.9, 0.99995]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "message"), [(1e6, "fitted mean of cell1"), (2000, "Empty bins above")]
)
def test_a_generous_top_edge_is_reported(top, message):
    fit = fit_quietly(lb.example("thesis").iloc[:, :2], bins=[0, 2.5, 5, 10, top], draws=1000)
    with pytest.warns(lb.RiskWarning, match=message):
        fit.tail_value_at_risk(0.99)


def test_slow_chains_are_explained_where_cells_never_lose_together():
    table = table_of([[60, 4], [4, 0]])
    doubts = " ".join(fit_jointly(table, draws=90, chains=10).warnings)
    assert "say little about the pair a, b: its rho may be anything from -0.9" in doubts
    assert not any("say little" in doubt for doubt in fit_jointly(table, draws=2000).warnings)


def test_cells_never_seen_together_are_reported():
    table = lb.example("thesis")[:40].iloc[:, :2].copy()
    table.iloc[:20, 0] = table.iloc[20:, 1] = np.nan
    assert any("Only 0 rows hold both" in doubt for doubt in fit_quietly(table, draws=20).warnings)
