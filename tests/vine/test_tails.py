"""Pareto tails: their posterior, their distribution, and the tables that they must cope with."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import lossbayes as lb
from lossbayes.data._margins.table import bin_table
from lossbayes.models._margins.kinds import make_margins
from lossbayes.numerics._margins import pareto_posterior
from lossbayes.numerics._margins.pareto_posterior import Excesses
from lossbayes.numerics._tails.shapes import SharedShapes
from tests.vine.helpers import ERRORS, assert_means, fit_quietly

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
DRAWS = 20_000


def pareto_table(shapes, rows, seed=1):
    u = np.random.default_rng(seed).random((rows, len(shapes)))
    return pd.DataFrame(stats.genpareto.ppf(u, shapes), columns=list("abcdef")[: len(shapes)])


def margins_of(table, scenarios=None, cap=None, **priors):
    return make_margins(
        bin_table(table, "auto", scenarios),
        bins="auto", margins="auto", tail="auto", cap=cap, concentration=None, priors=priors,
    )  # fmt: skip


def posterior_of(margins, draws=DRAWS):
    return margins.draw_exactly(1, draws, np.random.default_rng(1))


def tabulated(excesses, shapes):
    """SciPy's likelihood times the scale's prior, on a plain grid: shapes x scales."""
    x, censored = excesses.values, excesses.censored
    centre = np.median(x) / stats.genpareto.median(-0.5 + 1.5 * 2.6 / 5)
    scales = centre * np.exp(np.linspace(-4, 4, 500))
    law = stats.genpareto(shapes[:, None, None], scale=scales[:, None])
    logs = np.where(censored, law.logsf(x), law.logpdf(x)).sum(axis=2)
    return np.exp(logs - logs.max()) * stats.norm.pdf(np.log(scales / centre)), scales


def moments(weights, shapes, scales):
    values = np.broadcast_arrays(shapes[:, None], np.log(scales))
    return [np.average(v**power, weights=weights) for power in (1, 2) for v in values]


def drawn_moments(posterior, cell):
    shape, scale = (posterior[name].values[..., cell] for name in ("tail_shape", "tail_scale"))
    return np.stack([v**power for power in (1, 2) for v in (shape, np.log(scale))], axis=-1)


def shared_moments(margins, a, b, top, sharing, trials):
    """A shared prior as the manual states it, for two tails."""
    shapes = np.arange(-0.49, top, 0.02)
    tables = [tabulated(excesses, shapes) for excesses in margins.excesses]
    k = np.arange(trials + 1)[:, None]
    near, alone = (
        stats.beta.pdf(shapes, a + more, b + fewer, -0.5, top + 0.5)
        for more, fewer in ((k, trials - k), (0, 0))
    )
    density = sharing * near + (1 - sharing) * alone
    joint = (stats.betabinom.pmf(k, trials, a, b) * density).T @ density
    return [
        moments(own * (joint @ other.sum(axis=1))[:, None], shapes, scales)
        for (own, scales), (other, _) in (tables, tables[::-1])
    ]


def default_terms(table):
    logs = [np.log(np.sort(table[name])[1:] - table[name].min()) for name in table]
    spread = np.average([1.5, *(x.std(ddof=1) for x in logs)], 0, [4, *(len(x) - 1 for x in logs)])
    a = 18 * (0.375 * spread - 0.127 + 0.5) / 3
    return a, 18 - a, 2.5, 0.9, 100


@pytest.mark.parametrize(("limit", "name"), [(np.inf, None), (12.0, None), (np.inf, "v0.2")])
def test_the_shared_posterior_matches_quadrature(limit, name):
    table = pareto_table([0.9, -0.3], 120).clip(upper=limit)
    margins = margins_of(table, tail_prior=name) if name else margins_of(table)
    terms = (2.6, 2.4, 1, 0.8, 12) if name else default_terms(table)
    assert margins.excesses[0].censored.any() == (limit < np.inf)
    posterior = posterior_of(margins)
    for cell, expected in enumerate(shared_moments(margins, *terms)):
        assert_means(drawn_moments(posterior, cell), expected)


@pytest.mark.parametrize(
    ("prior", "law", "ends"),
    [
        (lambda: pm.Normal.dist(0.5, 0.4), stats.norm(0.5, 0.4), (-1, 2.5)),
        (lambda: pm.Uniform.dist(0, 0.4), stats.uniform(0, 0.4), (0, 0.4)),
        (lambda: pm.Normal.dist(-0.1, 0.02), stats.norm(-0.1, 0.02), (-0.25, 0.15)),
    ],
    ids=["wide", "bounded", "narrow"],
)
def test_a_prior_of_ones_own_matches_quadrature(prior, law, ends):
    margins = margins_of(pareto_table([0.6, 0.1], 80), tail_prior=prior())
    edges = np.linspace(*ends, 201)
    shapes = (edges[1:] + edges[:-1]) / 2
    weights, scales = tabulated(margins.excesses[0], shapes)
    expected = moments(weights * law.pdf(shapes)[:, None], shapes, scales)
    assert_means(drawn_moments(posterior_of(margins, 5000), 0), expected)


@pytest.mark.slow
def test_pymc_finds_the_same_posterior_in_the_whole_model():
    table = pareto_table([0.6, -0.3], 60)
    with lb.models.vine_model(table, scenarios=lb.Scenario("a", 80, 300)):
        idata = pm.sample(1500, tune=400, chains=2, cores=1, random_seed=1, progressbar=False)
    exact = posterior_of(margins_of(table, lb.Scenario("a", 80, 300)), 200_000)
    for name in ("tail_shape", "tail_scale", "tail_bend", "scenario_probability"):
        assert_means(idata["posterior"][name].values, exact[name].values[0].mean(axis=0))
    assert_means(
        idata["posterior"]["bin_cdf"].values[..., 0, :9],
        exact["bin_cdf"].values[0, :, 0, :9].mean(axis=0),
    )


@pytest.mark.slow
def test_a_function_gives_all_tails_one_shape():
    table = pareto_table([0.5, 0.5], 60)
    fit = fit_quietly(table, tail_prior=lambda name: pm.Beta(name, 2, 3), draws=1000, tune=300)
    shapes = np.linspace(0, 1, 201)[:-1] + 0.0025
    weights = [tabulated(each, shapes)[0].sum(axis=1) for each in margins_of(table).excesses]
    mean = np.average(shapes, weights=np.prod(weights, axis=0) * stats.beta.pdf(shapes, 2, 3))
    assert_means(fit.idata["posterior"]["tail_shape"].values[..., None], mean)
    assert np.isfinite(fit.mean())


def rank_statistics(monkeypatch):
    """Geweke's test for independent draws: a draw given data from the prior is from the prior."""
    monkeypatch.setattr(Excesses, "scale_centre", 1.0)
    monkeypatch.setattr(pareto_posterior, "_SHAPE_POINTS", 30)
    rng, differences = np.random.default_rng(1), []
    for _ in range(400):
        successes, shares = rng.binomial(100, rng.beta(4, 8)), rng.random(2) < 0.9
        shape = 3 * rng.beta(4 + shares * successes, 8 + shares * (100 - successes)) - 0.5
        scale, none = rng.lognormal(size=2), np.empty(0)
        data = stats.genpareto.rvs(shape, scale=scale, size=(4, 2), random_state=rng).T
        tails = [Excesses(x, np.zeros(4, bool), none, none, none, 0.0) for x in data]
        drawn = pareto_posterior.draw_shared(
            SharedShapes(4, 8, -0.5, 2.5, 0.9, 100), tails, 20, rng
        )

        def statistics(shape, scale, data=data):
            fit = np.log(scale / np.median(data, axis=1))
            return np.concatenate([shape, shape * shape[..., ::-1], fit, fit**2], axis=-1)

        differences.append(statistics(*drawn).mean(axis=0) - statistics(shape, scale))
    return np.abs(np.mean(differences, axis=0) / stats.sem(differences)).max()


@pytest.mark.slow
def test_the_exact_draws_keep_the_joint_distribution(monkeypatch):
    assert rank_statistics(monkeypatch) < ERRORS
    right = Excesses.log_likelihood
    monkeypatch.setattr(Excesses, "log_likelihood", lambda s, x, y: right(s, x, y) + np.log(y))
    assert rank_statistics(monkeypatch) > ERRORS


def test_separate_bins_are_the_dirichlet_and_beta_posterior():
    table = pareto_table([0.2, 0.2], 40)
    margins = margins_of(table, [lb.Scenario("a", 2, 5, 3), lb.Scenario("a", 50, 100, 4)])
    posterior, binning = posterior_of(margins), margins.table.binnings[1]
    shares = np.diff(posterior["bin_cdf"].values[..., 1, : len(binning)], prepend=0)
    assert_means(shares, (binning.counts + 1 / len(binning)) / 41)
    seen = int((table["a"] >= 2).sum())
    first = (3 + seen) / (15 + 40)
    assert_means(posterior["scenario_probability"].values, [first, first * 4 / (80 + seen)])


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.floats(-0.9, 1.6, allow_subnormal=False),
    st.integers(0, 3),
    st.booleans(),
)
def test_quantiles_rise_through_each_scenario_and_integrate_to_the_stop_loss(
    seed, shape, count, capped
):
    table, rng = pareto_table([shape, 0.1], 40, seed), np.random.default_rng(seed)
    losses = np.sort(table["a"].max() * rng.lognormal(0.5, 1.5, count).clip(0.3))
    stated = [lb.Scenario("a", x, 30 * 4**k) for k, x in enumerate(np.unique(losses))]
    cap = {"a": 3 * max([table["a"].max(), *losses])} if capped else None
    margins = margins_of(table, stated, cap)
    posterior = posterior_of(margins, 1)
    cell = margins.distributions(posterior)[0]

    def quantile(chance):
        return cell.quantiles(1 - np.atleast_1d(chance), np.zeros(np.size(chance), np.int64))

    logs = np.linspace(-1e-9, -30, 300_001)
    amounts = quantile(np.exp(logs))
    assert (np.diff(amounts) >= -1e-9 * np.abs(amounts[1:])).all()
    for scenario, chance in zip(
        stated, posterior.get("scenario_probability", np.zeros((1, 1, 0)))[0, 0], strict=True
    ):
        assert quantile(float(chance) * 1.001) <= scenario.loss <= quantile(float(chance) * 0.999)
    retention = max(cell.threshold, quantile(rng.uniform(0.001, 0.2))[0])
    excess = integrate.trapezoid(np.maximum(amounts - retention, 0) * np.exp(logs), -logs)
    assert cell.stop_loss(retention)[0] == pytest.approx(excess, rel=2e-3, abs=1e-9)


def test_a_plain_tail_is_scipys_generalised_pareto():
    margins = margins_of(pareto_table([0.4, 0.1], 200), cap=1e12)
    posterior, tail = posterior_of(margins, 50), margins.tails[0]
    shape, scale = (x[0] for x in margins.parameters(posterior))
    reached = 1 - posterior["bin_cdf"].values[0, :, 0, tail.first_bin - 1]
    np.testing.assert_allclose(
        margins.distributions(posterior)[0].quantiles(np.full(50, 0.999), np.arange(50)),
        stats.genpareto.isf(0.001 / reached, shape, tail.threshold, scale),
    )


def awkward(rows=60):
    rng = np.random.default_rng(3)
    losses = rng.lognormal(3, 1, rows)
    return pd.DataFrame(
        {
            "two losses": np.r_[np.zeros(rows - 2), 40, 900],
            "one loss": np.r_[7, np.zeros(rows - 1)],
            "rounded": (losses / 20).round() * 20,
            "signed": rng.normal(size=rows),
            "gains": -losses[::-1],
            "light": rng.random(rows),
            "limited": np.minimum(rng.lognormal(3, 1, rows), 50),
            "deductible": np.maximum(rng.lognormal(3, 1, rows), 25),
            "mostly missing": np.r_[3, 8, 5, np.full(rows - 3, np.nan)],
        }
    )


def predictive_quantiles(table, levels, **options):
    margins = margins_of(table, **options)
    cells = margins.distributions(posterior_of(margins, 2000))
    u, draws = np.random.default_rng(1).random(200_000), np.arange(200_000) % 2000
    return pd.DataFrame(
        {n: np.quantile(c.quantiles(u, draws), levels) for n, c in zip(table, cells, strict=True)},
        levels,
    )


def test_awkward_cells_reach_past_their_largest_loss_but_not_absurdly():
    table = awkward()
    found = predictive_quantiles(table, [0.999]).iloc[0]
    beyond = ((found - table.max()) / (table.max() - table.min())).drop("limited")
    assert found["limited"] == 50
    assert (beyond > 0).all()
    assert (beyond.drop("mostly missing") < 12).all()


def test_enough_rows_hold_a_bounded_tail_near_its_end():
    table = pareto_table([-1, -1], 1000)
    assert predictive_quantiles(table, [0.999]).iloc[0].between(0.99, 1.05).all()


def test_the_answer_is_the_same_in_any_units():
    table, levels = awkward(), [0.5, 0.99, 0.999]
    stated = {"scenarios": lb.Scenario("signed", 9, 500)}
    in_cents = {"scenarios": lb.Scenario("signed", 9e8, 500)}
    np.testing.assert_allclose(
        predictive_quantiles(1e8 * table, levels, **in_cents),
        1e8 * predictive_quantiles(table, levels, **stated),
        rtol=1e-6,
    )


def test_a_fixed_benefit_gets_no_tail():
    table = pareto_table([0.2], 20).assign(benefit=np.r_[np.zeros(17), [5000] * 3])
    assert margins_of(table).tail_names == ["a"]


def test_a_far_scenario_fills_the_gap_and_leaves_the_rows_alone():
    table = pareto_table([0.2, 0.2], 200)
    largest, levels = table["a"].max(), [0.9, 0.98, 0.997, 0.9985, 0.9995]
    stated = lb.Scenario("a", 1000 * largest, 1000)
    plain = predictive_quantiles(table, levels)["a"]
    found = predictive_quantiles(table, levels, scenarios=stated)["a"]
    np.testing.assert_allclose(found[:0.98], plain[:0.98], rtol=0.2)
    assert 3 * largest < found[0.9985] < stated.loss < found[0.9995]
    shapes = [
        posterior_of(margins_of(table, each))["tail_shape"][..., 0].mean()
        for each in (None, lb.Scenario("a", 5 * largest, 1000))
    ]
    assert shapes[1] > shapes[0] + 0.1


@pytest.mark.parametrize(
    ("prior", "infinite"),
    [
        (lambda: pm.Normal.dist(0.1, 0.05), True),
        (lambda: pm.Uniform.dist(0, 1), True),
        (lambda: 1.0, True),
        (lambda: lambda name: pm.Deterministic(name, 0.2 + 0.01 * pm.Normal("z")), True),
        (lambda: pm.Uniform.dist(0, 0.9), False),
        (lambda: pm.Beta.dist(2, 3), False),
        (lambda: 0.3, False),
        (lambda: lambda name: pm.Deterministic(name, 1.5 * pm.Beta("z", 3, 3) - 0.5), False),
    ],
)
def test_a_prior_with_density_at_one_is_known_to_make_the_mean_infinite(prior, infinite):
    margins = margins_of(pareto_table([0.1, 0.1], 30), tail_prior=prior())
    assert margins.shape_prior.infinite_mean == infinite


@pytest.mark.slow
def test_an_infinite_mean_is_inf_until_a_cap_bounds_it(tmp_path):
    table, prior = pareto_table([0.1, 0.1], 100), pm.Normal.dist(0.1, 0.1)
    fit = fit_quietly(table, tail_prior=prior, cap={"b": 30})
    for each in (fit, lb.load(fit.save(tmp_path / "fit.nc"))):
        assert each.mean() == each.tail_value_at_risk() == each.allocation()["tvar"]["a"] == np.inf
        assert np.isfinite(
            [each.value_at_risk(), each.mean("b"), each.allocation()["tvar"]["b"]]
        ).all()
        assert any("TVaR of a are infinite" in message for message in each.warnings)
    fit.report(tmp_path / "fit.html")
    assert fit.refit(cap=12).simulate(random_seed=1).max().max() == 12


@pytest.mark.slow
@pytest.mark.parametrize("periods", [1, 3])
def test_means_and_tvars_at_a_shape_of_point_seven_agree_across_seeds(periods):
    table, rows = pareto_table([0.7, 0.7], 300), []
    for seed in range(8):
        fit = fit_quietly(table, tail_prior=0.7, random_seed=seed, rho_prior=0.5, nu_prior=4)
        rows.append(fit.over(periods).risk(0.99).loc[(0.99, "total")])
    rows = pd.DataFrame(rows)
    for name in ("mean", "var", "tvar"):
        z = (rows[name] - rows[name].mean()) / rows[f"{name}_mcse"]
        assert stats.chi2.sf((z**2).sum(), 7) > 1e-4
        assert (rows[f"{name}_mcse"] < 0.02 * rows[name]).all()


def test_a_tail_that_asks_for_more_than_the_prior_of_0_2_allows_is_reported():
    for shape, expected in ((1.5, True), (0.5, False)):
        margins = margins_of(pareto_table([shape, 0.1], 1000), tail_prior="v0.2")
        found = " ".join(margins.warnings(posterior_of(margins, 100)))
        assert ("losses of a suggest a tail shape above 1" in found) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tail": "gpd"}, "tail for column 'a' must be"),
        ({"tail": {"z": None}}, "tail names 'z'"),
        ({"cap": 0.5}, "cap for column 'a' is 0.5, below its largest loss"),
        ({"cap": "1m"}, "cap for column 'a' must be a number"),
        ({"cap": 1e3, "scenarios": lb.Scenario("b", 1e4, 99)}, "'b' is 1,000, below its scenario"),
        ({"tail": None, "tail_prior": 0.3}, "no cell has a tail"),
        ({"tail_prior": "heavy"}, "a function or 'v0.2'"),
        ({"tail_prior": -2}, "shape above -1"),
        ({"tail_prior": [0.1, 0.2]}, "one number or one distribution"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lb.fit_vine(pareto_table([0.1, 0.1], 30), **options)


def test_cells_that_lose_together_err_together():
    """Bins are a Bayesian bootstrap, in which two cells' means are correlated as their rows are."""
    normal = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 400)
    margins = margins_of(pd.DataFrame(normal, columns=["a", "b"]))
    posterior = posterior_of(margins, 4000)
    aligned = margins.aligned(posterior)
    for name in ("bin_cdf", "tail_shape", "tail_scale"):
        np.testing.assert_array_equal(
            *(np.sort(each[name], axis=1) for each in (posterior, aligned))
        )
    u, draws = np.tile(np.linspace(0.002, 0.998, 250), 4000), np.repeat(np.arange(4000), 250)
    means = [
        c.quantiles(u, draws).reshape(4000, -1).mean(axis=1) for c in margins.distributions(aligned)
    ]
    # Binning loses a little of the correlation, and so does pairing by two sizes a cell.
    assert np.corrcoef(means)[0, 1] == pytest.approx(np.corrcoef(normal.T)[0, 1], abs=0.07)
