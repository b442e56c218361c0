"""The interval of a loss ratio's true VaR."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lossbayes as lb

X = np.array([0.52, 0.61, 0.48, 0.77, 0.58, 0.66, 0.55, 0.93])
QUANTILES = {
    "normal": lambda p, level: stats.norm.ppf(level, p["mu"], p["tau"] ** -0.5),
    "lognormal": lambda p, level: np.exp(stats.norm.ppf(level, p["mu"], p["tau"] ** -0.5)),
    "gamma": lambda p, level: stats.gamma.ppf(level, p["shape"], scale=p["scale"]),
    "weibull": lambda p, level: stats.weibull_min.ppf(level, p["shape"], scale=p["scale"]),
    "frechet": lambda p, level: stats.invweibull.ppf(level, p["shape"], scale=p["scale"]),
}


def test_the_reference_prior_gives_the_tabulated_tolerance_limit():
    # The one-sided tolerance factor for 10 values, 99% content and 95% confidence is 3.981.
    x = np.r_[X, 0.7, 0.4]
    high = lb.fit_loss_ratio(x, "reference", "normal").var_interval(0.99)[1]
    assert (high - x.mean()) / x.std(ddof=1) == pytest.approx(3.981, abs=5e-4)


@pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
@pytest.mark.parametrize("families", [*QUANTILES, "all"])
@pytest.mark.parametrize(("n", "level"), [(3, 0.999), (8, 0.99)])
def test_the_ends_are_quantiles_of_the_var_of_posterior_draws(families, n, level):
    fit, size = lb.fit_loss_ratio(X[:n], families=families), 40_000
    posterior = fit.posterior_predictive(size, 1)["posterior"]
    draws = {name: posterior[name].values[0] for name in posterior.data_vars}
    with np.errstate(all="ignore"):
        each = [QUANTILES[name](draws, level) for name in posterior["family_name"].values]
    implied = np.choose(draws.get("family", np.zeros(size, int)), each)
    below = [np.mean(implied <= end) for end in fit.var_interval(level, 0.8)]
    assert below == pytest.approx([0.1, 0.9], abs=4 * np.sqrt(0.09 / size))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
def test_the_default_covers_the_true_var_of_simulated_series():
    rng, truths = np.random.default_rng(2), [stats.norm(0.7, 0.1), stats.lognorm(0.3, scale=0.7)]
    covered = []
    for truth in truths * 300:
        low, high = lb.fit_loss_ratio(truth.rvs(30, rng)).var_interval()
        covered.append(low <= truth.ppf(0.99) <= high)
    assert np.mean(covered) == pytest.approx(0.9, abs=3.5 * np.sqrt(0.09 / len(covered)))


@pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(3, 40), st.floats(0.5, 0.9999))
def test_intervals_nest_and_follow_the_units(seed, n, level):
    x = np.random.default_rng(seed).lognormal(0, 0.4, n)
    fit, scaled = (lb.fit_loss_ratio(x * unit, families="all") for unit in (1, 100))
    (a, d), (b, c) = fit.var_interval(level), fit.var_interval(level, 0.5)
    assert a < b < c < d
    assert scaled.var_interval(level) == pytest.approx((100 * a, 100 * d), rel=1e-6)


@pytest.mark.slow
def test_a_family_of_your_own_matches_its_closed_form_and_survives_saving(tmp_path):
    import pymc as pm

    def mine():
        tau = pm.Gamma("tau", 3, 0.06)
        return pm.Normal.dist(pm.Normal("mu", 0.6, tau=2 * tau), tau=tau)

    own = lb.fit_loss_ratio(X, families=mine, random_seed=1)
    exact = lb.fit_loss_ratio(X, lb.NormalGammaPrior(3, 0.06, 0.6, 2), "normal")
    for level in (0.9, 0.995):
        # 4,000 independent draws give a probability of 0.05 to within 0.0034.
        inner, outer = (exact.var_interval(level, 0.9 + s * 6 * 0.0034) for s in (-1, 1))
        low, high = own.var_interval(level)
        assert outer[0] < low < inner[0] < inner[1] < high < outer[1]
    assert lb.load(own.save(tmp_path / "own.nc")).var_interval() == own.var_interval()

    groups, values = own._to_saved()
    groups["family_0_table"] = groups["family_0_table"].drop_vars("var_table")
    older = type(own)._from_saved(groups, values)
    assert "Fit it again" in " ".join(str(older).split())
    assert older.plot("tail").axes
    with pytest.raises(ValueError, match="earlier release"):
        older.var_interval()


def test_a_released_file_has_an_interval():
    fit = lb.load(Path(__file__).parents[1] / "fixtures" / "loss-ratio-format1.nc")
    low, high = fit.var_interval()
    assert low < fit.value_at_risk() < high


def test_digests_and_the_plot_show_it():
    batch = lb.fit_loss_ratios({"a": X, "b": 2 * X})
    low, high = batch.var_interval(0.95, 0.8)
    assert (low["b"], high["b"]) == batch["b"].var_interval(0.95, 0.8)
    for result in (batch, batch["b"]):
        assert result._digest_at(0.99).interval == batch["b"].var_interval()
    band = batch["b"].plot("tail").axes[0].collections[0].get_paths()[0].vertices
    ends = band[np.isclose(band[:, 1], 0.01), 0]
    assert (ends.min(), ends.max()) == pytest.approx(batch["b"].var_interval())
    with pytest.raises(TypeError, match="no VaR of its own"):
        lb.backtest_loss_ratio(X).var_interval()
