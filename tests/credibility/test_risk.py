"""The figures of a credibility fit, against closed forms and direct simulation."""

import json
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from typer.testing import CliRunner

import lossbayes as lb
from lossbayes._cli import build_app
from lossbayes.numerics._credibility.design import Transform
from lossbayes.risk._credibility.mixture import Mixture, error_nodes, standard_quantiles
from tests.credibility.panels import QUICK, fit, simulated

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
slow = pytest.mark.slow
CLASSICAL = {"nu": math.inf, "lasting": 0, "shock": 0, "spread": 0, "power": 1}


@pytest.fixture(scope="module")
def fitted():
    return fit(simulated(), group="line", draws=400)


@given(st.floats(0, 6), st.floats(-1, 2), st.floats(0.05, 2), st.sampled_from([None, 3.0]))
def test_the_mean_excess_agrees_with_quadrature(x, mean, sd, knot):
    scale = Transform(knot)
    start = float(scale.forward(x))
    assert scale.backward(start) == pytest.approx(x, abs=1e-12)
    y = np.linspace(start, max(start, mean) + 10 * sd, 20_001)
    expected = integrate.simpson((scale.backward(y) - x) * stats.norm.pdf(y, mean, sd), x=y)
    found = scale.excess(x, np.array([mean]), np.array([sd]))[0]
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("nu", [2.5, 3.0, 7.0, 200.0])
@pytest.mark.parametrize("level", [0.05, 0.9, 0.99, 0.999])
def test_the_mixture_is_a_t(nu, level):
    widening, weights = error_nodes(np.full(4000, nu), 4)
    law = Mixture(np.zeros(16_000), np.sqrt(widening).ravel(), weights.ravel(), Transform(None))
    var = stats.t.ppf(level, nu)
    assert law._quantile(level) == pytest.approx(var, rel=2e-3)
    beyond = stats.t.pdf(var, nu) * (nu + var**2) / (nu - 1) - var * (1 - level)
    assert law._excess(var) == pytest.approx(beyond, rel=5e-3)
    ends = np.sinh(standard_quantiles(level)([[math.pi / 2, 1 / nu], [0, 1 / nu]]))
    np.testing.assert_allclose(ends, [var, stats.norm.ppf(level)], rtol=5e-3)


@slow
def test_known_variances_give_buhlmann_straub():
    table = simulated(series=5, years=6, groups=1).drop([3, 8, 9])
    table["loss_ratio"] *= 2500
    within, between = 400.0, 200.0
    priors = CLASSICAL | {"within": within, "between": between}
    result = fit(table, transform="none", priors=priors, draws=1000)
    found, (_, shrunk) = result.summary(), result.plot().axes[0].lines
    np.testing.assert_allclose(shrunk.get_xdata(), found["mean"])
    volume = table.groupby("company")["premium"].sum()
    own = (table["loss_ratio"] * table["premium"]).groupby(table["company"]).sum() / volume
    z = volume / (volume + within**2 * table["premium"].median() / between**2)
    np.testing.assert_allclose(found["credibility"], z)
    np.testing.assert_allclose(found["observed"], own)
    variance = between**2 * ((1 - z) + (1 - z) ** 2 / z.sum())
    error = np.sqrt(variance / 2000)
    assert (abs(found["mean"] - z * own - (1 - z) * (z @ own) / z.sum()) < 4 * error).all()
    variance += within**2 * table["premium"].median() / table.groupby("company")["premium"].last()
    np.testing.assert_allclose(found["var"] - found["mean"], 2.3263 * variance**0.5, rtol=0.03)


def direct(result, table, size=400_000):
    """Next year's ratios, from the posterior draws and the formula in the manual."""
    rng = np.random.default_rng(5)
    rows = np.repeat(np.arange(800), size // 800)
    at = {k: v.to_numpy().reshape(800, -1)[rows] for k, v in result.idata["posterior"].items()}
    logs, group = np.log(table["premium"].to_numpy().reshape(12, 8)), np.arange(12) % 2
    r = at["shock_correlation"]
    news = np.sqrt(r) * rng.normal(size=(size, 1)) + np.sqrt(1 - r) * rng.normal(size=(size, 2))
    shock = at["shock_carry"] * at["period_shock"][:, [7, 15]] + at["shock"] * news
    error = np.exp(-at["power"] / 2 * (logs[:, -1] - logs.mean(1)))
    error *= np.sqrt(1 - at["lasting"]) * rng.standard_t(at["nu"], (size, 12))
    own = at["scale"] * (np.sqrt(at["lasting"]) * rng.normal(size=(size, 12)) + error)
    y = at["level"] + shock[:, group] + at["carry"] * at["last_deviation"] + own
    return result._posterior.transform.backward(y)


@slow
def test_figures_agree_with_direct_simulation(fitted):
    x, summary = direct(fitted, simulated()), fitted.summary(0.95)
    total = x @ summary["weight"].to_numpy()
    # Chances have a standard error of 0.00035, and twice that variance for the portfolio.
    np.testing.assert_allclose((x > summary["var"].to_numpy()).mean(0), 0.05, atol=0.0015)
    assert (total > fitted.value_at_risk(0.95)).mean() == pytest.approx(0.05, abs=0.002)
    np.testing.assert_allclose(summary["mean"], x.mean(0), rtol=0.003)
    np.testing.assert_allclose(summary["tvar"], np.sort(x, 0)[-20_000:].mean(0), rtol=0.015)
    assert fitted.mean() == pytest.approx(total.mean(), rel=0.002)
    shares, worst = fitted.allocation(0.95), total.argsort()[-20_000:]
    np.testing.assert_allclose(shares["tvar"][:-1], x[worst].mean(0) * summary["weight"], rtol=0.02)
    assert shares["tvar"]["total"] == pytest.approx(fitted.tail_value_at_risk(0.95))
    assert shares["var"][:-1].sum() == pytest.approx(fitted.value_at_risk(0.95))
    for outcomes, series in (total, None), (x[:, 3], "c3"):
        implied = np.quantile(outcomes.reshape(800, -1), 0.95, axis=1)
        found = fitted.var_interval(0.95, 0.8, series)
        np.testing.assert_allclose(found, np.quantile(implied, [0.1, 0.9]), rtol=0.03)
    drawn = fitted.simulate(20_000, 1)
    assert stats.ks_2samp(drawn, total).pvalue > 1e-4
    np.testing.assert_allclose(fitted.simulate(20_000, 1, True) @ summary["weight"], drawn)


@slow
@pytest.mark.parametrize("on_total", [False, True])
def test_layers(fitted, on_total):
    each, total = lb.Layer(0.7, 0.3, 0.8), lb.Layer(0.66, 0.1) if on_total else None
    net, ceded = fitted.net(each, total), fitted.ceded(each, total)
    x, weights = fitted.simulate(200_000, 2, True).to_numpy(), fitted.summary()["weight"]
    left = (x - 0.8 * np.clip(x - 0.7, 0, 0.3)) @ weights
    paid = np.clip(left - 0.66, 0, 0.1) * on_total
    np.testing.assert_allclose(net.simulate(200_000, 2), left - paid)
    np.testing.assert_allclose(ceded.simulate(200_000, 2), x @ weights - left + paid, atol=1e-12)
    assert net.mean() + ceded.mean() == pytest.approx(fitted.mean(), rel=2e-3)
    assert net.value_at_risk() == pytest.approx(np.quantile(left - paid, 0.99), rel=0.01)
    own = net.simulate(200_000, 2, True)["c3"]
    assert net.value_at_risk(0.9, "c3") == pytest.approx(own.quantile(0.9), rel=0.01)
    assert net.mean("c3") == pytest.approx(own.mean(), rel=0.003)
    assert net.layers.loc["c3", "reached"] == pytest.approx((x[:, 3] > 0.7).mean(), abs=0.005)
    recovered = net.layers["expected_recovery"]
    assert recovered[:12] @ weights + recovered[12:].sum() == pytest.approx(ceded.mean(), rel=0.02)


@slow
def test_units_do_not_matter(fitted):
    table = simulated().assign(
        loss_ratio=lambda t: 100 * t.loss_ratio, premium=lambda t: t.premium / 7
    )
    scaled = fit(table, group="line", draws=400)
    np.testing.assert_allclose(scaled.summary()["var"], 100 * fitted.summary()["var"], rtol=0.06)
    assert scaled.value_at_risk() == pytest.approx(100 * fitted.value_at_risk(), rel=0.02)


@slow
def test_a_wild_value_is_named_and_counts_as_little_as_a_gap():
    table = simulated(series=30)
    wild, gap = (
        fit(table.assign(loss_ratio=table["loss_ratio"].mask(table.index == 15, x)), draws=1000)
        for x in (94, np.nan)
    )
    assert any("94 for c1 in 2007" in text for text in wild.warnings)
    assert not any("out of line" in text for text in gap.warnings)
    change = abs(wild.summary()["var"] / gap.summary()["var"] - 1)
    assert change.drop("c1").max() < 0.03
    assert change["c1"] < 0.15


@slow
def test_next_years_volumes_set_weights_and_widths():
    table = simulated()
    coming = pd.Series(1000.0, table["company"].unique())
    coming[["c0", "c1"]] = 0, 1
    usual, changed, smaller = (
        fit(table, next_volume=volumes, priors={"power": 1})
        for volumes in (None, coming, coming.replace(1, 1e-6))
    )
    np.testing.assert_allclose(changed.summary()["weight"], coming / coming.sum())
    assert changed.value_at_risk(0.99, "c1") > 1.2 * usual.value_at_risk(0.99, "c1")
    assert smaller.value_at_risk(0.99, "c1") == changed.value_at_risk(0.99, "c1")
    assert changed.value_at_risk(0.99, "c0") == usual.value_at_risk(0.99, "c0")
    with pytest.warns(lb.RiskWarning, match="far above the past ratios for c1"):
        fit(
            table, next_volume=coming.replace(1, 1e-6), transform="none", priors={"power": 1}
        ).summary()
    with pytest.warns(lb.RiskWarning, match="in the units of the ratios"):
        usual.net(total=lb.Layer(80, 40))
    with pytest.warns(lb.RiskWarning, match="99.999% are rough"):
        usual.value_at_risk(0.99999)
    assert changed.allocation().loc["c0", "tvar"] == 0


@slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.loss_ratio + 0.1 * (t.year - 2000), "steady trend in line 0 (rising)"),
        (lambda t: t.loss_ratio.mask(t.company == "c2", 100 * t.loss_ratio), "smaller set is c2"),
        (lambda t: t.loss_ratio.mask(t.index == 9, -0.2), "-0.2 for c1 in 2001"),
        (lambda t: t.loss_ratio.mask(t.year > 2002), "only 3 periods"),
    ],
)
def test_warnings(fitted, change, words):
    table = simulated().assign(loss_ratio=change)
    with pytest.warns(lb.RiskWarning) as caught:
        lb.fit_credibility(table, group="line", **QUICK)
    assert any(words in str(warning.message) for warning in caught)
    assert not any(words[-12:] in text for text in fitted.warnings)


@slow
def test_zeros_one_year_series_and_new_ones():
    table = simulated()
    table.loc[table["company"] == "c0", "loss_ratio"] = 0
    new = pd.DataFrame({"company": ["new"], "line": "line 0", "year": 2008, "premium": 900})
    result = fit(pd.concat([table.drop(range(8, 15)), new]), by="company", group="line")
    found = result.summary()
    assert found.drop(columns=["var_alone", "observed"]).notna().all(axis=None)
    assert found["var_alone"].isna().tolist() == [True, True, *[False] * 10, True]
    assert found.loc["new", "credibility"] == 0
    assert any("Every ratio is zero for c0," in text for text in result.warnings)
    assert not any("out of line" in text for text in result.warnings)
    assert found.loc["c0", "mean"] < 0.1 < found.loc["new", "mean"]
    assert (
        found.loc["c2", "var_alone"] == lb.fit_loss_ratio(table.loss_ratio[16:24]).value_at_risk()
    )


@slow
def test_saving_reports_and_replicates(fitted, tmp_path):
    result = fitted.net({"c1": lb.Layer(0.8)})
    loaded = lb.load(result.save(tmp_path / "fit.nc"))
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).summary(), result.summary())
    assert set(loaded.model.named_vars) == set(fitted.model.named_vars)
    assert "net of cover" in loaded.report(tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "allocation.csv" in {path.name for path in loaded.to_csv(tmp_path / "tables")}
    x = loaded.posterior_predictive(200, 1)["posterior_predictive"]["x"].to_numpy()[0]
    ranks = (x < simulated()["loss_ratio"].to_numpy().reshape(12, 8)).mean(0)
    assert 0.8 < ((ranks > 0.05) & (ranks < 0.95)).mean() < 1
    prior = loaded.prior_predictive(50, 1)["prior_predictive"]["x"].to_numpy()
    assert prior.shape == (1, 50, 12, 8)
    assert prior.min() >= 0
    assert prior.std() > 2 * x.std()


@slow
def test_the_backtest_uses_only_the_past(tmp_path):
    table, options = simulated(years=7), {"credibility": True, "group": "line", **QUICK}
    test = lb.backtest_loss_ratio(table, **options)
    assert (test.summary()["trials"] == 24).all()
    past = table.assign(loss_ratio=table["loss_ratio"].mask(table["year"] == 2006))
    alike = fit(past, group="line", random_seed=QUICK["random_seed"] + 6)
    x, chance = test.predictions.loc[("c4", "2006"), ["x", "credibility"]]
    assert alike.value_at_risk(1 - chance, "c4") == pytest.approx(x, rel=1e-4)
    loaded = lb.load(test.save(tmp_path / "test.nc"))
    assert "credibility model" in loaded.report(tmp_path / "test.html").read_text("utf-8")
    with pytest.raises(TypeError, match="'group' without credibility"):
        lb.backtest_loss_ratio(table, group="line")


@slow
def test_command(tmp_path):
    table = simulated()
    table.to_csv(path := tmp_path / "panel.csv", index=False)
    run = "--draws 150 --tune 60 --chains 2 --cores 1 --seed 1 --no-progressbar --priors nu=5"

    def command(text):
        return CliRunner().invoke(build_app(), ["ratio", str(path), *text.split()])

    done = command(f"--credibility --group line --volume premium --each c1=0.7 --json {run}")
    expected = fit(table, group="line", priors={"nu": 5}).net({"c1": lb.Layer(0.7)})
    assert json.loads(done.stdout)["value"] == pytest.approx(expected.value_at_risk(), rel=0.02)
    assert "credibility" in command(f"--credibility --backtest --min-train 7 {run}").stdout
    assert "--group needs --credibility" in command("--group line").stderr
    assert "do not apply" in command("--credibility --families all").stderr


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"sigma": 1}, "one of 'nu'"),
        ({"carry": 1}, "under 1"),
        ({"within": [1, 2, 3]}, "one number"),
    ],
)
def test_bad_priors(priors, words):
    with pytest.raises(ValueError, match=words):
        lb.models.credibility_model(simulated(), priors=priors)


def test_a_tiny_volume_does_not_inflate_the_mean():
    table = simulated(series=20, power=1, within=0.06)
    tiny = table[table["company"] == "c0"].tail(1).assign(company="tiny", premium=0.01)
    result = fit(pd.concat([table, tiny], ignore_index=True))
    # Its variance unbounded, the mean would be many times the others'.
    assert result.mean("tiny") < 2 * table["loss_ratio"].mean()
    assert result.value_at_risk(0.99, "tiny") > result.value_at_risk(0.99)


@slow
@pytest.mark.parametrize(("sd", "overstated"), [(0.05, False), (0.7, True)])
def test_small_series_with_overstated_means_get_a_warning(sd, overstated):
    """Every series has a true mean of 0.65, and a small one's ratios are gamma with this sd."""
    rng, premium = np.random.default_rng(1), np.repeat([20.0] * 20 + [1000.0] * 30, 10)
    shape = (0.65 / np.where(premium < 100, sd, 0.05)) ** 2
    ratios = rng.gamma(shape, 0.65 / shape)
    columns = {"company": np.arange(500) // 10, "year": 2000 + np.arange(500) % 10}
    result = fit(pd.DataFrame(columns | {"loss_ratio": ratios, "premium": premium}), by="company")
    with warnings.catch_warnings(record=True, action="always") as caught:
        means = result.summary()["mean"].to_numpy()
    assert (means[:20].mean() > 1.2 * 0.65) == overstated
    assert any("20 series with a volume under 300" in str(w.message) for w in caught) == overstated
