"""The posterior with a tail and a trend, against brute force, quadrature and PyMC's density."""

import math

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import lossbayes as lb
from lossbayes.diagnostics._arviz import groups_of
from lossbayes.numerics._events import paths
from lossbayes.numerics._events.chains import Sampler, run_chains
from lossbayes.numerics._events.density import Likelihood
from tests.events.logs import make_log, quiet_fit, sizes_on_a_grid
from tests.events.oracle import short_log_posterior

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
THRESHOLDS = np.array([14.0, 14, 10, 10, 10])


def short_log(cells):
    """Counts and sizes that grow, under a threshold that fell."""
    parts = [
        make_log(counts, stats.lognorm(0.9, scale=8), k).assign(cell=k)
        for k, counts in enumerate([[1, 2, 4, 9, 8], [2, 0, 3, 2, 5]][:cells])
    ]
    log = pd.concat(parts, ignore_index=True)
    age = log["year"] - 2010
    return log.assign(loss=THRESHOLDS[age] + log["loss"] * 1.25**age)


def scores_against_brute_force(cells):
    """For each variable, the gap between the two chances of passing its median, in errors."""
    log = short_log(cells)
    by_year = pd.Series(THRESHOLDS, 2010 + np.arange(5))
    design = quiet_fit(log, by_year, cell="cell", draws=128)._predictive.design
    theirs, weights = short_log_posterior(log, THRESHOLDS, design.odds_per_log_size, 150_000)
    ours = run_chains(design, {}, 8192, np.random.default_rng(1)).values
    ours["next_rate"] = ours["rate"] * np.exp(design.path("rate", ours)[:, :, -1])
    shares, scores = ours["weight"] / ours["weight"].sum(), {}
    for name, values in theirs.items():
        own, values = np.atleast_3d(ours[name])[..., 0], values.reshape(len(values), -1)[:, 0]
        cut = np.median(own) if own.dtype.kind == "f" else 0.5
        first, second = np.sum(shares * (own > cut)), weights @ (values > cut)
        # The chains are independent of each other.
        variance = np.sum(np.sum(shares * ((own > cut) - first), axis=1) ** 2)
        variance += weights**2 @ ((values > cut) - second) ** 2
        scores[name] = abs(first - second) / math.sqrt(variance)
    return scores


@pytest.mark.slow
@pytest.mark.parametrize("cells", [1, 2])
def test_the_chains_match_brute_force(cells):
    assert {name: z for name, z in scores_against_brute_force(cells).items() if z > 4} == {}


@pytest.mark.slow
def test_brute_force_catches_a_broken_move(monkeypatch):
    monkeypatch.setattr(paths._Observed, "log_likelihood", lambda self, path: 0.0)
    assert max(scores_against_brute_force(1).values()) > 6


def test_a_long_logs_tail_and_body_match_quadrature():
    log = make_log([60] * 5, stats.lognorm(1.3, scale=9), threshold=10)
    fit = quiet_fit(log, 10, trend=None)
    draws, severity = fit.idata["posterior"], fit._predictive.design.severities[0]
    tail = log["loss"][log["loss"] > severity.splice].to_numpy()
    assert len(tail) == round(300 ** (2 / 3))
    grids = [sizes_on_a_grid(tail, severity.splice, k, points=60) for k in range(3)]
    evidence = np.array([grid[0] for grid in grids])
    # The errors are those of some 1,500 independent draws.
    assert fit.model_probabilities.tolist() == pytest.approx(special.softmax(evidence), abs=0.05)
    assert fit.evidence["log_marginal_likelihood"].tolist() == pytest.approx(evidence, abs=0.12)
    _, _, shape, weights = grids[1]
    found = draws["pareto_shape"].where(draws["family"] == 1)
    error = float(found.std()) / math.sqrt(int(found.count()) / 2)
    assert float(found.mean()) == pytest.approx(np.sum(weights * shape), abs=4 * error)
    # The chance of the tail is about a beta variable, and the body keeps the log's mean.
    passing = np.exp(-draws["body"].values.reshape(-1, 5) @ np.diff(severity.bands))
    share = stats.beta(len(tail) + 1, 300 - len(tail))
    assert (passing.mean(), passing.std()) == pytest.approx((share.mean(), share.std()), rel=0.07)
    limited = fit.net(lb.Layer(severity.splice)).mean() / fit.summary()["rate"].item()
    assert limited == pytest.approx(log["loss"].clip(upper=severity.splice).mean(), rel=0.01)


@pytest.mark.slow
def test_the_pymc_model_has_the_samplers_density():
    """With a body, floors by row, limits, exposure, delays and two kinds of scenario."""
    rng, size = np.random.default_rng(1), 260
    dates = pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(0, 1461, size), "D")
    log = pd.DataFrame({"date": dates, "cell": np.where(np.arange(size) % 9, "a", "b")})
    log["told"] = dates + pd.to_timedelta(rng.integers(0, 400, size), "D")
    log["least"], log["most"] = rng.choice([10.0, 13.0], size), rng.choice([40.0, 1e4], size)
    log["loss"] = np.minimum(log["least"] + rng.lognormal(2, 1.2, size), log["most"])
    scenarios = [lb.Scenario("a", 900, 20, 2), lb.Scenario("new", 5000, 50, 3)]
    fit = quiet_fit(
        log[log["told"] < "2022"], "least", 2018, 2021, cell="cell", limit="most", reported="told",
        exposure={2018: 1, 2019: 2, 2020: 2, 2021: 3}, scenarios=scenarios, inflation=0.03,
        draws=128,
    )  # fmt: skip
    sampler = Sampler(likelihood := Likelihood(design := fit._predictive.design, {}))
    with np.errstate(all="ignore"):
        state = sampler.warm(sampler.start(32, rng), 3, rng)[0]
    values = sampler.values(state, rng)
    ours = likelihood.total(state) - state["emphasis"] - state["of_rate"]
    ours = ours.sum(axis=1) + state["of_delays"][:, 0]

    from lossbayes._core.draws import at_draws
    from lossbayes._events.draws import whole_posterior

    model = fit.model
    draws = whole_posterior(design, values, 1)
    assert {rv.name for rv in (*model.free_RVs, *model.deterministics)} == set(draws)
    terms = [pm.logp(rv, model.rvs_to_values[rv]) for rv in model.observed_RVs]
    graphs = {"logs": sum(term.sum() for term in (*terms, *model.potentials))}
    graphs |= {variable.name: variable for variable in model.deterministics}
    theirs = at_draws(model, draws, graphs, mode="FAST_COMPILE")
    for variable in model.deterministics:
        assert theirs[variable.name].values == pytest.approx(draws[variable.name].values)
    # They differ by a constant, and by the little that is lost in compressing the losses.
    assert np.std(ours) > 1 and np.std(theirs["logs"].values[0] - ours) < 0.1


def test_numbers_and_distributions_as_priors_change_the_figures():
    log = make_log([8, 12, 9, 11], stats.lognorm(1, scale=9), threshold=10)
    usual = quiet_fit(log, 10, draws=256)
    priors = {"rate_drift": 0.3, "rate_walk": 0, "size_drift": pm.Uniform.dist(-0.02, -0.01)}
    fit = quiet_fit(log, 10, priors=priors | {"dispersion": 0}, draws=512)
    draws = groups_of(fit.idata)["posterior"]
    assert (draws["rate_drift"] == 0.3).all() and (abs(draws["size_drift"] + 0.015) < 0.005).all()
    # With the path known, the rate of Poisson counts has a gamma posterior.
    growth = np.exp(0.3 * (np.arange(5) - np.average(np.arange(4), weights=[8, 12, 9, 11])))
    rate = stats.gamma(40.5, scale=growth[-1] / (growth[:-1].sum() + 0.05))
    assert fit.summary()["rate"].item() == pytest.approx(rate.mean(), abs=0.15 * rate.std())
    assert fit.value_at_risk(0.5) > 1.5 * usual.value_at_risk(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"rate_drift": 0.1}, "trend": None}, "each key of priors"),
        ({"priors": {"scale": -1}}, "scale must be positive"),
        ({"priors": {"size_walk": pm.Normal.dist()}}, "truncate it at zero"),
        ({"tail": "pareto"}, "tail must be 'auto' or None"),
        ({"trend": True}, "trend must be 'auto' or None"),
    ],
)
def test_a_bad_choice_of_model_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lb.fit_events(make_log([8, 12], stats.expon(10, 5)), 10, **options)
