"""The default model as a whole: separate margins, the VaR's interval and the backtest."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lossbayes as lb
from lossbayes.risk._vine.intervals import VarByDraw
from lossbayes.risk._vine.predictive import Predictive, VineDraws
from tests.vine.helpers import fit_quietly
from tests.vine.oracles import table_of

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")


def lognormal_table(rows, rho=0.6, seed=1):
    u = lb.DVine([rho], 5).rvs(rows, seed)
    return pd.DataFrame(np.exp(special.ndtri(u)), columns=["a", "b"])


@pytest.fixture(scope="module")
def fit():
    return fit_quietly(lognormal_table(60), draws=400)


def test_the_dependence_does_not_move_the_margins(fit):
    table = lognormal_table(60)
    shuffled = fit_quietly(table.assign(b=table["b"].to_numpy()[::-1]), draws=400)
    for name in ("bin_cdf", "tail_shape", "tail_scale"):
        np.testing.assert_allclose(fit.idata["posterior"][name], shuffled.idata["posterior"][name])
    assert fit.summary().index[-4:].tolist() == [
        f"tail_{name}[{cell}]" for name in ("shape", "scale") for cell in "ab"
    ]


@pytest.mark.slow
def test_a_figure_that_rests_on_the_prior_says_so():
    fit = fit_quietly(lognormal_table(25), draws=100)
    with pytest.warns(lb.RiskWarning, match="extrapolate.*rests mostly on the prior") as caught:
        fit.value_at_risk(0.995)
    assert not any("top edge" in str(each.message) for each in caught)
    assert "top edge" not in str(fit)


class Normal:
    def __init__(self, means, sds):
        self.means, self.sds = means, sds

    def quantiles(self, uniforms, draws):
        return self.means[draws] + self.sds[draws] * special.ndtri(uniforms)


@pytest.mark.parametrize("periods", [1, 4])
@pytest.mark.parametrize("spread", [0.2, 0.002])
def test_the_interval_is_that_of_the_draws_own_vars(periods, spread):
    """Normal cells under a Gaussian copula give each draw's VaR in closed form."""
    rng, size = np.random.default_rng(1), 100
    means, sds = rng.normal(5, spread, (2, size)), rng.lognormal(0, spread, (2, size))
    rho = rng.normal(0.4, spread / 2, (size, 1))
    draws = VineDraws(rho, np.full((size, 1), 1e6), np.ones((size, 1), bool), np.ones((size, 2, 1)))
    by_draw = VarByDraw(Predictive(draws, [*map(Normal, means, sds)], periods), 1)
    variance = (sds**2).sum(axis=0) + 2 * rho[:, 0] * sds.prod(axis=0)
    for cell, mean, sd in ((None, means.sum(axis=0), variance**0.5), (0, means[0], sds[0])):
        for level in (0.9, 0.995):
            exact = stats.norm.ppf(level, periods * mean, periods**0.5 * sd)
            expected = np.quantile(exact, [0.05, 0.95], method="hazen")
            # The standard error of a quantile of the pool, all of which the draws share.
            error = np.sqrt(level * (1 - level) / by_draw.pool * periods) * sd.mean()
            error /= stats.norm.pdf(stats.norm.ppf(level))
            found = by_draw.interval(cell, np.array([level]), 0.9)[:, 0]
            # Thinning the pool at most triples that.
            np.testing.assert_allclose(found, expected, atol=4.5 * 3 * error)


def test_intervals_nest_and_stand_in_the_output(fit):
    (low, high), (inner_low, inner_high) = fit.var_interval(0.9), fit.var_interval(0.9, 0.5)
    assert low < inner_low < fit.value_at_risk(0.9) < inner_high < high
    assert fit.var_interval(0.9, cell="a")[1] < high
    assert fit._digest([0.9]).interval == (low, high)
    with pytest.raises(ValueError, match="probability must lie strictly between 0 and 1"):
        fit.var_interval(0.9, 90)


def test_gaps_that_follow_the_other_cells_are_reported():
    table = lognormal_table(200)
    for gaps, expected in ((table["b"] > 2, True), (table.index % 4 == 0, False)):
        found = fit_quietly(table.assign(a=table["a"].mask(gaps)), draws=5, tune=5).warnings
        assert (
            any("a are missing mostly where the other cells are high" in m for m in found)
            == expected
        )


@pytest.mark.slow
def test_importance_weights_give_the_leave_one_out_refits():
    counts = np.array([[14, 4], [5, 9]])
    logs = fit_quietly(table_of(counts), draws=8000, log_likelihood=True).idata["log_likelihood"]
    batches = np.exp(-logs["observed_bin"].values).reshape(40, -1, counts.sum()).mean(axis=1)
    loo, mcse = -np.log(batches.mean(axis=0)), stats.sem(batches) / batches.mean(axis=0)
    for box, row in enumerate(counts.ravel().cumsum() - 1):
        rest = counts - (np.arange(4) == box).reshape(2, 2)
        rows = fit_quietly(table_of(rest), draws=2000).simulate(400_000, 1)
        chance = (rows.to_numpy() == divmod(box, 2)).all(axis=1).mean()
        # Leaving a row out also moves the observed shares, by 1 / rows.
        assert loo[row] == pytest.approx(np.log(chance), abs=1.5 / counts.sum() + 3 * mcse[row])


@pytest.mark.slow
def test_the_backtest_scores_both_methods_on_any_executor(tmp_path):
    table = lognormal_table(2000).assign(rare=lambda t: 1.0 * (t.index % 100 == 0))
    options = {"samples": 4, "draws": 50, "tune": 50, "random_seed": 1, "progressbar": False}
    options |= {"cap": {"rare": 5}, "columns": list(table)}
    with ThreadPoolExecutor(1) as executor:
        test = lb.backtest_vine(table, 30, executor=executor, **options)
    assert test.warnings == ()
    totals, summary = table.sum(axis=1).to_numpy(), test.summary(0.95)
    drawn = totals[np.random.default_rng(1).integers(2000, size=(4, 30))]
    plain = np.quantile(drawn, 0.95, axis=1)[:, None]
    assert summary.loc["sample quantile", "exceedance"] == pytest.approx(
        (totals > plain).mean() / 0.05
    )
    losses = np.maximum(0.95 * (totals - plain), 0.05 * (plain - totals)).mean()
    least = min(np.maximum(0.95 * (totals - v), 0.05 * (v - totals)).mean() for v in totals)
    assert summary.loc["sample quantile", "score"] == pytest.approx(losses / least)
    assert 0.5 < summary.loc["vine", "median_var"] / summary.loc["vine", "table_var"] < 2
    assert lb.backtest_vine(table, 30, cores=1, **options).summary(0.95).equals(summary)
    assert str(lb.load(test.save(tmp_path / "test.nc"))) == str(test)
    assert test.plot().axes[0].has_data()
    with pytest.raises(ValueError, match="well below the table's 2,000 complete rows"):
        lb.backtest_vine(table, 2000, columns=list(table))
