"""Logs through time: trends, exposure, thresholds, late reports, and the backtest."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lossbayes as lb
from lossbayes.data._events.log import read_log
from lossbayes.risk._events.checks import claim_warnings
from tests.events.logs import make_log, quiet_fit
from tests.events.test_total import assert_agrees
from tests.release.cases import command

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
SIZES = stats.lognorm(0.8, scale=20)
YEARS = 2010 + np.arange(10)


def small_fit(*arguments, **options):
    return quiet_fit(*arguments, **{"draws": 256} | options)


def said(fit, words):
    return any(words in message for message in fit._fit_warnings)


@pytest.fixture(scope="module")
def growing():
    log = make_log(np.rint(150 * 1.1 ** np.arange(10)).astype(int), SIZES)
    return log.assign(loss=log["loss"] * 1.06 ** (log["year"] - 2010))


def test_growth_in_counts_and_sizes_is_found_and_carried_on(growing):
    fit = small_fit(growing)
    for of, drift in (("rate", 0.1), ("size", 0.06)):
        low, high = fit.trends.loc[of, ["drift_low", "drift_high"]]
        assert 0 < low < drift < high
    truth = 150 * (1.1 * 1.06) ** 10 * SIZES.mean()
    assert fit.value_at_risk(0.5) == pytest.approx(truth, rel=0.1)
    assert not fit._fit_warnings
    assert small_fit(growing, trend=None).value_at_risk(0.5) < 0.6 * truth
    assert len(fit.plot("trend").axes) == 2
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "discount"), [(5, -0.05), (None, 0.3)])
def test_a_long_horizon_agrees_with_simulation_and_stays_finite(horizon, discount):
    log = make_log([3, 4, 4, 6, 7, 9], SIZES)
    fit = small_fit(log, horizon=horizon, discount=discount, cap=500)
    assert_agrees(fit, totals := fit.simulate(8000, 1))
    assert fit.mean() == pytest.approx(totals.mean(), abs=4 * stats.sem(totals))
    assert any("stay level" in text for text in fit._digest([0.9]).assumptions)


def test_a_known_drift_fades_as_the_manual_says():
    log = make_log([20] * 3, SIZES)
    still = dict.fromkeys(["rate_walk", "size_drift", "size_walk", "size_noise"], 0)
    one, four = (small_fit(log, horizon=h, priors=still | {"rate_drift": 0.1}) for h in (1, 4))
    years = np.exp(0.1 * np.cumsum([0, 0.8, 0.8**2, 0.8**3])).sum()
    assert four.mean() / one.mean() == pytest.approx(years, rel=0.002)


def test_exposure_explains_growth():
    exposure = pd.Series(1.3 ** np.arange(10), YEARS)
    log = make_log(np.rint(20 * exposure).astype(int), SIZES)
    fit = small_fit(log, exposure=exposure, next_exposure=30)
    assert fit.summary()["rate"].item() == pytest.approx(600, rel=0.05)
    assert fit.trends.loc["rate", "drift_low"] < 0 < fit.trends.loc["rate", "drift_high"]
    assert np.median(fit._predictive.history.values) == pytest.approx(600 * SIZES.mean(), rel=0.1)


@pytest.mark.parametrize("case", ["by year", "by row", "limits", "open"])
def test_a_log_cut_short_gives_the_figures_of_the_whole(case):
    log, rng = make_log([200] * 10, SIZES, threshold=10), np.random.default_rng(1)
    least = np.where(log["year"] < 2015 if case == "by year" else rng.random(2000) < 0.5, 25, 10)
    most = np.where(rng.random(2000) < 0.6, 45, 1e6)
    cut = log.assign(loss=np.minimum(log["loss"], most), most=most, pending=log["loss"] > most)
    if case.startswith("by"):
        fit = small_fit(log.assign(least=least)[log["loss"] >= least], "least", trend=None)
    else:
        column = {"limit": "most"} if case == "limits" else {"is_open": "pending"}
        fit = small_fit(cut[["year", "loss", *column.values()]], 10, trend=None, **column)
    # The part that is lost is estimated, to about 2%. Ignoring the cut is off by 15% or more.
    assert fit.value_at_risk(0.5) == pytest.approx(log["loss"].sum() / 10, rel=0.07)
    assert not said(fit, "The log has")


@pytest.mark.parametrize("by_year", [False, True])
def test_claims_not_yet_reported_are_allowed_for(by_year):
    rng = np.random.default_rng(1)
    happened = pd.Timestamp("2012-01-01") + pd.to_timedelta(rng.uniform(0, 2922, 1600), "D")
    told = happened + pd.to_timedelta(rng.gamma(1.5, 400, 1600), "D")
    log = pd.DataFrame({"date": happened, "told": told, "loss": SIZES.rvs(1600, rng)})
    log = log[log["told"] < "2020"]
    if by_year:
        log = log.assign(year=log["date"].dt.year, told=log["told"].dt.year).drop(columns="date")
    fit = small_fit(log, 0, 2012, 2019, reported="told")
    assert fit.summary()["rate"].item() == pytest.approx(200, rel=0.12)
    assert not fit._fit_warnings
    blind = small_fit(log.drop(columns="told"), 0, 2012, 2019)
    assert said(blind, "2019") and said(blind, "reported=")


def test_an_unfinished_last_year_does_not_lower_the_forecast():
    log = make_log([98, 104, 95, 103, 100, 30], SIZES)
    fit = small_fit(log)
    assert said(fit, "The last year, 2015, has 30 events")
    assert fit.summary()["rate"].item() == pytest.approx(100, rel=0.1)
    assert float(fit.idata["posterior"]["completeness"].mean()) == pytest.approx(0.3, abs=0.05)
    assert said(small_fit(log, tail=None, trend=None), "2015")
    told = small_fit(log, end="2015-04-20")
    assert not told._fit_warnings


def test_a_steady_fall_is_followed_and_said():
    fit = small_fit(make_log([200, 190, 170, 150, 135, 120], SIZES))
    assert fit.summary()["rate"].item() < 125 and said(fit, "falls toward the end")


@pytest.mark.slow
def test_the_backtest_refits_each_window_and_scores_it(growing, tmp_path):
    options = {"window": 6, "years": 2, "draws": 128, "random_seed": 1}
    test = lb.backtest_events(growing, 0, progressbar=False, **options)
    table, totals = test.forecasts(0.9), growing.groupby("year")["loss"].sum()
    assert table["outcome"].tolist() == pytest.approx(totals.loc[2018:].tolist())
    alone = small_fit(growing, 0, 2013, 2018, draws=128)
    assert table.loc["2019", "events"] == pytest.approx(alone.value_at_risk(0.9), rel=0.004)
    shift = growing["loss"].min()
    logs = np.log(totals.loc[2013:2018] + shift)
    plain = stats.t(5, logs.mean(), logs.std() * math.sqrt(7 / 6)).ppf(0.9)
    assert table.loc["2019", "baseline"] == pytest.approx(math.exp(plain) - shift)
    gaps = np.log((table["outcome"] + shift) / (table["events"] + shift))
    loss = np.maximum(0.9 * gaps, -0.1 * gaps).mean()
    assert test.summary(0.9).loc["events", "quantile_loss"] == pytest.approx(loss)
    assert test.score < 0.8
    assert lb.load(test.save(tmp_path / "test.nc")).summary().equals(test.summary())
    growing.to_csv(path := tmp_path / "log.csv", index=False)
    flags = "--backtest --threshold 0 --window 6 --years 2 --draws 128 --seed 1"
    assert command("events", path, *flags.split())["value"] == pytest.approx(test.score)
    assert "baseline" in test.report(tmp_path / "page.html").read_text("utf-8")
    plt.close("all")


def test_a_backtest_needs_enough_finished_years():
    with pytest.raises(ValueError, match="no year can be forecast"):
        lb.backtest_events(make_log([98, 104, 95, 103, 100, 30], SIZES))
    with pytest.raises(TypeError, match="'horizon'"):
        lb.backtest_events(make_log([9] * 8, SIZES), horizon=2)


def test_claims_whose_size_bears_on_their_delay_or_status_are_warned_of():
    rng = np.random.default_rng(1)
    days = pd.Timestamp("2010") + pd.to_timedelta(rng.integers(0, 3650, 300), "D")
    table = pd.DataFrame({"date": days, "loss": rng.lognormal(0, 1, 300)})

    def said(delays, **options):
        rows = table.assign(reported=days + pd.to_timedelta(delays.astype(int), "D"))
        rows = rows.assign(open=days.year > 2017)[rows["reported"] < "2020"]
        return " ".join(claim_warnings(read_log(rows, reported="reported", **options)))

    waits = rng.exponential(200, 300)
    assert not said(waits)
    assert "reported later" in said(waits * table["loss"].to_numpy())
    assert "claims are open" in said(waits, is_open="open")
