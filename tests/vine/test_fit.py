"""The fit as a user handles it, in Python and on the command line."""

import json
import os
import pickle
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import psutil
import pymc as pm
import pytest

import lossbayes as lb
from lossbayes._batch.chains import Watch
from lossbayes._cli.cells import _sum_log
from lossbayes.models._compat import quiet_sampling
from tests.vine.helpers import fit_jointly, fit_quietly
from tests.vine.oracles import copula_cdf, table_of

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
NAMES = ["火災", "=1+1", "a/b $x$"]
COMMAND = [sys.executable, "-c", "from lossbayes._cli import main; main()", "vine"]
QUICK = ["--draws", "60", "--tune", "60", "--chains", "2", "--cores", "1", "--seed", "1"]


@pytest.fixture(scope="module")
def table():
    u = lb.DVine([0.1, 0.7, 0.6], 5).rvs(150, random_state=1)
    frame = pd.DataFrame(np.maximum((1 - u) ** -0.4 - 1.1, 0), columns=NAMES)
    frame.iloc[:5, 0] = np.nan
    return frame


@pytest.fixture(scope="module")
def fit(table):
    return fit_quietly(table, order="auto", draws=1000, tune=400, chains=4)


@pytest.mark.slow
def test_the_posterior_has_the_promised_shape(fit):
    posterior = fit.idata["posterior"]
    assert fit.cells[1] == NAMES[2]
    assert posterior["rho"].dims == ("chain", "draw", "pair")
    assert posterior["bin_cdf"].dims == ("chain", "draw", "cell", "bin")
    assert (posterior["bin_cdf"][..., -1] == 1).all()
    assert not any("row" in variable.dims for variable in posterior.values())
    assert isinstance(fit.model, pm.Model)
    assert fit.warnings == ()


def test_simulation_carries_the_users_columns(fit, table):
    rows = fit.simulate(50_000, random_seed=1)
    assert list(rows) == NAMES
    assert rows.equals(fit.simulate(50_000, random_seed=1))
    # The table says nothing of losses beyond its largest.
    np.testing.assert_allclose(rows.clip(upper=table.max(), axis=1).mean(), table.mean(), rtol=0.1)
    assert (rows.sum(axis=1) > fit.value_at_risk(0.9)).mean() == pytest.approx(
        0.1, abs=4.5 * 0.0014
    )


def test_figures_agree_with_each_other(fit):
    risk = fit.risk([0.9, 0.99])
    np.testing.assert_array_equal(
        risk.xs("total", level="cell")["var"], fit.value_at_risk([0.9, 0.99])
    )
    assert fit.allocation()["tvar"][:-1].sum() == pytest.approx(fit.tail_value_at_risk())
    tvar = risk.loc[0.99, "tvar"]
    assert tvar["total if independent"] < tvar["total"] < tvar["sum of cells"]
    with pytest.raises(ValueError, match=r"for 99% write 0\.99"):
        fit.value_at_risk(99)


def test_doubts_stand_beside_the_figure(fit, table):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.value_at_risk(0.9)
    with pytest.warns(lb.RiskWarning, match="99.9% level lies beyond what 145 rows.*extrapolate"):
        fit.value_at_risk(0.999)
    with pytest.warns(lb.RiskWarning, match="has not converged"):
        fit_quietly(table, sampler="gibbs", draws=100).value_at_risk(0.9)


def test_a_year_is_left_out_and_said_to_be(table):
    with pytest.warns(UserWarning, match=r"left out: 'year'|left out: year"):
        fit = fit_quietly(table.assign(year=np.arange(1870, 2020)), draws=5, tune=5)
    assert fit.cells == NAMES


def test_latents_lie_in_their_bins_when_asked_for():
    table = table_of([[4, 3], [2, 3]])
    posterior = fit_quietly(table, keep_latents=True, margins="estimated", draws=20).idata[
        "posterior"
    ]
    above = posterior["latent"] > posterior["bin_cdf"].isel(bin=0)
    assert (above.transpose(..., "row", "cell").values == table.to_numpy()).all()


def test_the_log_likelihood_is_the_boxes_and_ranks_models():
    table = table_of([[30, 6], [5, 20]])
    fits = {
        "vine": fit_jointly(table, log_likelihood=True),
        "none": fit_jointly(table, included=[0], log_likelihood=True),
    }
    posterior = fits["vine"].idata["posterior"]
    p, q = np.moveaxis(posterior["bin_cdf"].values[..., 0], 2, 0)
    both = copula_cdf(p, q, posterior["rho"].values[..., 0], posterior["nu"].values, 60)
    values = fits["vine"].idata["log_likelihood"]["observed_bin"].values
    np.testing.assert_allclose(values[..., 0], np.log(both), atol=5 * 0.02 / np.sqrt(30))
    with quiet_sampling():
        assert az.compare({name: each.idata for name, each in fits.items()}).index[0] == "vine"


def test_predictive_checks(fit, table):
    for idata, group in (
        (fit.posterior_predictive(40, 1), "posterior"),
        (fit.prior_predictive(40, 1), "prior"),
    ):
        losses = idata[f"{group}_predictive"]["loss"]
        assert losses.size == 40 * table.size
        assert np.isfinite(losses).all()
        assert (
            losses.max(("chain", "draw", "row")) > idata["observed_data"]["loss"].max("row")
        ).all()


@pytest.mark.slow
def test_pymc_predicts_from_the_trace_without_latents():
    fit = fit_quietly(table_of([[45, 1], [1, 3]]))
    with quiet_sampling():
        idata = pm.sample_posterior_predictive(
            fit.idata, model=fit.model, random_seed=1, progressbar=False
        )
    # The prior would give a half.
    assert float(idata["posterior_predictive"]["observed_bin"].mean()) == pytest.approx(
        0.09, abs=0.03
    )


@pytest.mark.parametrize(
    "kind", ["risk", "margins", "tail", "allocation", "vine", "trace", "density", "autocorrelation"]
)
def test_plots_draw(fit, kind):
    figure = fit.plot(kind)
    figure.canvas.draw()
    assert figure.axes[0].has_data()
    plt.close(figure)


@pytest.mark.slow
def test_a_loaded_fit_says_the_same(fit, tmp_path):
    path = fit.over(3).save(tmp_path / "fit.nc")
    loaded = lb.load(path)
    assert str(loaded) == str(fit.over(3))
    assert loaded.bins.equals(fit.bins)
    assert loaded.model.named_vars.keys() == fit.model.named_vars.keys()
    assert az.from_netcdf(path)["posterior"]["rho"].shape == (4, 1000, 3)
    assert pickle.loads(pickle.dumps(fit)).value_at_risk() == fit.value_at_risk()


def test_a_loaded_fit_does_not_forget_that_it_had_its_own_prior(table, tmp_path):
    loaded = lb.load(fit_quietly(table, nu_prior=4, draws=5, tune=5).save(tmp_path / "fit.nc"))
    with pytest.raises(ValueError, match="your own nu_prior"):
        loaded.refit()
    assert (
        loaded.refit(nu_prior=4, cores=1, progressbar=False).idata["posterior"]["nu"] == 4
    ).all()


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_keeps_the_draws_after_tuning(table, monkeypatch, cores):
    watch = Watch.__call__

    def interrupting(self, trace, draw):
        if draw.draw_idx == at and not self.interrupted:
            signal.raise_signal(signal.SIGINT)
        watch(self, trace, draw)

    monkeypatch.setattr(Watch, "__call__", interrupting)
    at = 80
    fit = fit_quietly(table, tune=50, draws=5000, cores=cores)
    assert fit.partial
    assert "partial" in fit.warnings[0]
    assert 0 < fit.idata["posterior"].sizes["draw"] <= 31
    assert np.isfinite(fit.value_at_risk())
    at = 10
    with pytest.raises(KeyboardInterrupt):
        fit_quietly(table, tune=50, cores=cores)


def run(*arguments):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False
    )


@pytest.mark.slow
def test_the_command_sums_a_log_and_prints_json(tmp_path):
    rng = np.random.default_rng(1)
    dates = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 1826, 400), "D")
    log = pd.DataFrame(
        {
            "date": dates,
            "cell": rng.choice(["fraud", "it"], 400),
            "loss": rng.lognormal(size=400).round(2),
        }
    )
    log.to_csv(tmp_path / "log.csv", index=False)
    done = run(
        tmp_path / "log.csv",
        *QUICK,
        "--periods",
        12,
        "--bins",
        "it=5",
        "--json",
        "--out",
        tmp_path / "fit.nc",
    )
    assert done.returncode == 0, done.stderr
    assert "site-packages" not in done.stderr
    loaded = lb.load(tmp_path / "fit.nc")
    assert json.loads(done.stdout)["value"] == loaded.value_at_risk(0.99)
    assert "over 12 months" in done.stdout
    assert len(loaded.bins.loc["it"]) == 5
    assert loaded.mean() == pytest.approx(log["loss"].sum() / 5, rel=0.1)


@pytest.mark.slow
def test_the_command_takes_a_prior_on_rho(tmp_path):
    lb.example("thesis")[:12].iloc[:, :2].to_csv(tmp_path / "few.csv", index=False)
    done = run(tmp_path / "few.csv", *QUICK, "--rho-prior", "-0.6,0.01", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["tables"]["dependence"][0]["mean"] == pytest.approx(-0.6, abs=0.02)
    assert any("mean and SD -0.6,0.01" in note for note in result["notes"])
    assert "such as 0,0.3; got '0.3'" in run(tmp_path / "few.csv", "--rho-prior", "0.3").stderr


def test_a_sparse_log_is_summed_by_longer_periods():
    years = np.arange(1980, 2020)
    log = pd.DataFrame(
        {"date": pd.to_datetime([f"{year}-{month:02}-15" for year in years for month in (1, 12)])}
    )
    log = log.assign(cell=["rare" if k % 10 == 0 else "common" for k in range(80)], loss=1.5)
    assert _sum_log(log, {}, months=False).attrs["period"] == "year"
    assert (
        len(_sum_log(log, {}, months=True)) == len(_sum_log(log, {"period": "month"}, False)) == 480
    )


@pytest.mark.slow
def test_the_command_refuses_without_a_traceback(tmp_path):
    pd.DataFrame({"a": range(3, 40, 3), "b": 1.5}).to_csv(tmp_path / "flat.csv", index=False)
    done = run(tmp_path / "flat.csv")
    assert done.returncode != 0
    assert "'b' is constant" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
def test_ctrl_c_leaves_no_process_behind(fit):
    arguments = ["--example", "thesis", "--tune", "20000", "--cores", "2"]
    process = subprocess.Popen(
        [*COMMAND, *arguments], stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    try:
        deadline = time.monotonic() + 200
        while time.monotonic() < deadline and len(children(process.pid)) < 2:
            time.sleep(0.2)
        time.sleep(1)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert process.returncode == 130
    assert "Traceback" not in errors
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


def children(pid):
    return psutil.Process(pid).children()


def test_a_fit_of_format_one_keeps_its_model_when_refitted():
    fit = lb.load(Path(__file__).parents[1] / "fixtures" / "vine-format1.nc")
    assert "included" in fit.model.named_vars
    short = {"draws": 5, "tune": 5, "chains": 1, "progressbar": False}
    again, upgraded = fit.refit(**short), fit.refit(margins="auto", tail="pareto", **short)
    assert "fitted together" in " ".join(again._digest([0.9]).assumptions)
    assert "tail_shape" not in again.idata["posterior"]
    assert "tail_shape" in upgraded.idata["posterior"]
