"""Many series, backtests, saved files, predictive checks, plots and the command."""

import json
import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from typer.testing import CliRunner

import lossbayes as lb
from lossbayes._cli import build_app
from lossbayes._ratio.batch import fit_loss_ratios
from lossbayes.diagnostics._arviz import groups_of
from lossbayes.numerics._ratio.conjugate import NormalGammaPrior

X = lb.example("kondo-saito-2012")["loss_ratio"].to_numpy()
COMPANIES = lb.example("cas-companies")
pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")


def long_table():
    parts = {("A", "motor"): X, ("A", "fire"): 2 * X, ("B", "motor"): X + 0.3, ("B", "fire"): 0 * X}
    frames = [
        pd.DataFrame({"firm": firm, "line": line, "year": range(2000, 2010), "loss_ratio": x})
        for (firm, line), x in parts.items()
    ]
    return pd.concat(frames, ignore_index=True).assign(premium=lambda t: 900 + 7 * t.index)


def test_a_long_table_is_split_and_a_bad_series_stops_no_other():
    table = long_table().astype({"loss_ratio": object})
    table.loc[23, "loss_ratio"] = "pending"
    with pytest.warns(lb.RiskWarning, match="2 of 4 series"):
        fits = fit_loss_ratios(table)
    assert list(fits) == [("A", "motor"), ("A", "fire")]
    assert "row 24" in fits.errors["B", "motor"]
    assert "constant" in fits.errors["B", "fire"]
    assert any("firm and line" in note for note in fits.notes)
    single = lb.fit_loss_ratio(X).value_at_risk()
    np.testing.assert_allclose(fits.value_at_risk(), [single, 2 * single])


def test_repeated_years_are_never_pooled_silently():
    table = long_table()[["year", "loss_ratio"]]
    with pytest.raises(ValueError, match="--pool"):
        fit_loss_ratios(table)
    pooled = fit_loss_ratios(table, by=())
    assert pooled["loss_ratio"].x.size == 40
    assert any("pooled" in note for note in pooled.notes)
    assert len(fit_loss_ratios(long_table().drop(columns="year"))) == 3
    assert len(fit_loss_ratios(long_table().set_index(["firm", "line", "year"]))) == 3


def test_quarters_and_years_are_not_series():
    table = pd.DataFrame({"year": np.repeat([2020, 2021, 2022], 4), "lr": [*X, 0.3, 0.4]})
    for quarters in [1, 2, 3, 4] * 3, ["Q1", "Q2", "Q3", "Q4"] * 3:
        assert list(fit_loss_ratios(table.assign(quarter=quarters))) == ["lr"]
    assert list(fit_loss_ratios(lb.example("kondo-saito-2011"))) == ["line_1", "line_2"]


def test_cas_backtest():
    summary = lb.backtest_loss_ratio(COMPANIES).summary(0.99)
    assert (summary["trials"] == 2160).all()
    assert summary.loc[["normal plug-in", "average"], "exceedances"].tolist() == [107, 43]


@pytest.mark.parametrize("scheme", ["leave-one-out", "expanding"])
def test_backtest_is_refitting(scheme):
    table = pd.DataFrame({"year": range(2000, 2010), "loss_ratio": X})
    backtest = lb.backtest_loss_ratio(table[::-1], families="all", scheme=scheme)
    exceeded = 0
    for i in range(5 if scheme == "expanding" else 0, 10):
        rest = X[:i] if scheme == "expanding" else np.delete(X, i)
        exceeded += X[i] > lb.fit_loss_ratio(rest, families="all").summary(0.8)["var"]
    assert backtest.summary(0.8)["exceedances"].tolist() == exceeded.tolist()
    assert backtest.by_series(0.8)["average"].item() == exceeded["average"]
    assert backtest.predictions["x"].iloc[-1] == X[-1]


def test_the_reference_prior_is_calibrated_on_normal_data():
    data = dict(enumerate(np.random.default_rng(0).normal(5, 1, (1000, 6))))
    backtest = lb.backtest_loss_ratio(data, "reference", "normal", scheme="expanding")
    assert stats.kstest(backtest.predictions["average"], "uniform").pvalue > 1e-4
    assert backtest.summary(0.95).loc["normal plug-in", "lower"] > 0.05


def test_backtest_counts_what_it_cannot_predict():
    backtest = lb.backtest_loss_ratio({"zero": [0, *X], "flat": [1, 1, 1, 1, 1, 2], "short": X[:4]})
    trials = backtest.summary()["trials"]
    assert (trials["average"], trials["lognormal predictive"]) == (16, 6)
    assert list(backtest.errors) == ["short"]
    assert any("1 of the values could not be predicted" in text for text in backtest.warnings)


@pytest.mark.slow
def test_results_do_not_depend_on_the_executor():
    def run(executor):
        options = {"families": "all", "executor": executor}
        fits = fit_loss_ratios(long_table(), **options)
        return fits.summary(), lb.backtest_loss_ratio(long_table(), **options).predictions

    expected = run(None)
    for pool in ThreadPoolExecutor(2), ProcessPoolExecutor(1, get_context("spawn")):
        with pool:
            for found, wanted in zip(run(pool), expected, strict=True):
                pd.testing.assert_frame_equal(found, wanted, check_exact=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lb.fit_loss_ratio([*X, None], NormalGammaPrior(1, 0.05, 0, 0.01), "all", cap=3),
        lambda: fit_loss_ratios(long_table(), weights=[1, 2]),
        lambda: fit_loss_ratios(COMPANIES[:300]),
        lambda: lb.backtest_loss_ratio(long_table(), scheme="expanding"),
    ],
)
def test_saved_results_and_reports(make, tmp_path):
    result = make()
    loaded = lb.load(result.save(tmp_path / "result.nc"))
    pd.testing.assert_frame_equal(loaded.summary(), result.summary(), check_exact=True)
    assert str(loaded) == str(result)
    assert "normal plug-in" in loaded.report(tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_plot_shows_the_predictive_density():
    fit = lb.fit_loss_ratio(X)
    (curve,) = [line for line in fit.plot().axes[0].lines if line.get_label() == "average"]
    np.testing.assert_allclose(curve.get_ydata(), fit.predictive().pdf(curve.get_xdata()))
    pyplot.close()


def test_predictive_checks():
    fit = lb.fit_loss_ratio(X, families="all")
    groups = groups_of(fit.posterior_predictive(4000, random_seed=1))
    replicates = groups["posterior_predictive"]["x"].values
    assert replicates.shape == (1, 4000, 10)
    assert stats.kstest(replicates[0, :, 3], fit.predictive().cdf).pvalue > 1e-4
    with pytest.warns(lb.RiskWarning, match="improper prior has no draws"):
        assert not groups_of(fit.prior_predictive(500, 1))["prior_predictive"]["x"].isnull().any()
    proper = lb.fit_loss_ratio(X, NormalGammaPrior(2, 0.01, 0.4, 3), "normal")
    x = groups_of(proper.prior_predictive(4000, 1))["prior_predictive"]["x"].values[0, :, 0]
    assert stats.kstest(x, stats.t(4, 0.4, math.sqrt(0.005 * 4 / 3)).cdf).pvalue > 1e-4


def command(*arguments):
    return CliRunner().invoke(build_app(), ["ratio", *arguments])


def test_command(tmp_path):
    single = command("--example", "kondo-saito-2012", "--prior", "reference", "--json")
    assert json.loads(single.stdout)["value"] == pytest.approx(0.558312, abs=1e-6)
    long_table().to_csv(path := tmp_path / "long.csv", index=False)
    many = command(str(path), "--by", "Firm,line", "--families", "normal,gamma", "--weights", "1,2")
    assert many.exit_code == 0
    assert "3 series" in many.stdout
    assert "constant" in many.stdout
    assert "backtest of 3 series" in command(str(path), "--backtest").stdout
    refused = command(str(path), "--scheme", "expanding")
    assert refused.exit_code != 0
    assert "need --backtest" in refused.stderr
