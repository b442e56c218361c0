"""The Gibbs sampler draws from the PyMC model's posterior."""

import math

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from lossbayes.data._credibility_table import read_panel
from lossbayes.models._credibility.model import build
from lossbayes.numerics._credibility import errors, filtering
from lossbayes.numerics._credibility import parameters as p
from lossbayes.numerics._credibility.design import Transform
from lossbayes.numerics._credibility.sweep import JOINT, sweep
from lossbayes.samplers._credibility.points import Points
from lossbayes.samplers._credibility.step import CredibilityGibbs
from lossbayes.samplers._credibility.tabulated import tabulate
from tests.credibility.panels import fit, simulated

pytestmark = pytest.mark.slow

OWN = {
    "carry": (pm.Uniform.dist(0.2, 0.7), stats.uniform(0.2, 0.5)),
    "lasting": (pm.Beta.dist(2, 5), stats.beta(2, 5)),
    "within": (pm.Gamma.dist(4, 100), stats.gamma(4, scale=0.01)),
    "shock": (pm.HalfNormal.dist(0.05), stats.halfnorm(scale=0.05)),
}


def small_parts(priors=None, zeros=False):
    table = simulated(series=6, years=4, groups=3).drop([1, 4, 5, 6, 11])
    table["premium"] *= np.exp(2 * np.sin(np.arange(len(table))))
    if zeros:
        table.loc[[2, 9], "loss_ratio"] = 0
    panel = read_panel(table, by="company", group="line")
    return build(panel, Transform.choose("cube-root", panel.ratios), priors)


def prior_point(parts, points, rng):
    """Written out here, and compared with the model's density in a test below."""
    groups, (series, periods), point = 3, parts.data.values.shape, {}
    for name, variable in points.free.items():
        centre, own, common = parts.priors[p.NAMES.index(name)]
        size = groups if name in p.BY_GROUP else ()
        point[variable] = np.array(centre + common * rng.normal() + own * rng.normal(size=size))
        if name in points.tables:
            drawn = OWN[name][1].rvs(size or None, random_state=rng)
            point[variable] = points._to_pymc(name, p.unbounded(name, drawn))
    at, group = points._parameters(point), parts.data.group
    point["level"] = at[p.COLLECTIVE][group] + at[p.BETWEEN][group] * rng.standard_t(4, series)
    if "log_scale" in parts.model.named_vars:
        point["log_scale"] = rng.normal(points._usual_log_scale(at), at[p.SPREAD, 0])
    point["shock_news"] = rng.normal(size=(groups, periods))
    point["deviation_news"] = rng.normal(size=(series, periods))
    return point


def centre_and_scale(data, state):
    at = state.parameters
    shocks = at[p.SHOCK][:, None] * state.shocks
    variance = (1 - at[p.LASTING, 0]) * np.exp(-at[p.POWER, 0] * data.growth)
    centre = state.level[:, None] + state.deviation + shocks[data.group]
    return centre, np.exp(state.log_scale)[:, None] * np.sqrt(variance)


def joint_scores(priors, fault=None, replicates=2500):
    """Geweke's test, in independent short chains: from the prior, sweeps must keep the prior.

    Returns z-scores of the change in each variable, its square, and the data's log-likelihood.
    """
    parts, rng = small_parts(priors | {"stray": 0.05}), np.random.default_rng(1)
    # A mean near zero makes a third of the values zeros.
    parts.priors[p.COLLECTIVE, :2] = 0.05, 0.05
    points = Points(parts)
    moves = CredibilityGibbs(points.vars, points=points, model=parts.model)._moves
    moves.steps[:], moves.group_steps[:] = 0.8, 0.8
    moves.directions[:, JOINT] += np.triu(np.full((4, len(JOINT)), 0.4), 1)
    if fault == "prior":
        moves = moves._replace(priors=moves.priors * [1, 1.3, 1])
    changes = []
    for _ in range(replicates):
        state = points.read(prior_point(parts, points, rng))
        centre, scale = centre_and_scale(parts.data, state)
        degrees = np.where(rng.random(centre.shape) < 0.05, 1, state.parameters[p.NU, 0])
        y = np.maximum(centre + scale * rng.standard_t(degrees), 0) + 0 * parts.data.values
        data = parts.data._replace(values=y, censored=(y == 0) & (fault != "zeros"))
        if fault == "volume":
            data = data._replace(growth=0 * data.growth)

        def statistics(state, y=y):
            point = points.write(state)
            for name, variable in points.free.items():
                point[variable] = point[variable] - parts.priors[p.NAMES.index(name), 0]
            values = np.concatenate([np.ravel(value) for value in point.values()])
            centre, scale = centre_and_scale(parts.data, state)
            misfit = np.log1p(((y - centre) / scale) ** 2)
            fits = misfit[y > 0].sum(), (misfit * parts.data.growth)[y > 0].sum()
            pooled = [np.mean(np.tanh(value) ** 2) for value in point.values()]
            return np.r_[np.tanh(values), np.tanh(values) ** 2, pooled, *fits]

        before = statistics(state)
        sweep(rng, data, state, moves, 0.0, 12)
        changes.append(statistics(state) - before)
    return np.mean(changes, 0) / stats.sem(changes)


# About 170 scores, so by chance one passes this once in 900 runs.
LIMIT = 4.5


@pytest.mark.parametrize(
    "priors", [{}, {"spread": 0, "collective": 0.05}, {k: v[0] for k, v in OWN.items()}]
)
def test_sweeps_keep_the_joint_distribution(priors):
    assert np.abs(joint_scores(priors)).max() < LIMIT


@pytest.mark.parametrize("fault", ["prior", "zeros", "volume"])
def test_a_broken_sampler_is_caught(fault):
    assert np.abs(joint_scores({}, fault, 1500)).max() > LIMIT


def test_the_model_has_the_density_that_the_sampler_assumes():
    parts, rng = small_parts(zeros=True), np.random.default_rng(2)
    points, data = Points(parts), parts.data
    logp = parts.model.compile_logp(mode="FAST_COMPILE")
    for _ in range(3):
        point = prior_point(parts, points, rng)
        state = points.read(point)
        at, (centre, scale) = state.parameters, centre_and_scale(data, state)
        laws = stats.t(at[p.NU, 0], centre, scale), stats.cauchy(centre, scale)
        t, stray = (np.where(data.censored, law.cdf(0), law.pdf(data.values)) for law in laws)
        expected = np.nansum(np.log(0.999 * t + 0.001 * stray))
        for name, variable in points.free.items():
            mean, own, common = parts.priors[p.NAMES.index(name)]
            value = np.atleast_1d(point[variable])
            covariance = own**2 * np.eye(value.size) + common**2
            expected += stats.multivariate_normal(cov=covariance).logpdf(value - mean)
        levels = stats.t(4, at[p.COLLECTIVE][data.group], at[p.BETWEEN][data.group])
        expected += levels.logpdf(state.level).sum()
        usual = np.log(at[p.WITHIN])[data.group] - at[p.POWER, 0] / 2 * data.size
        for values, mean, sd in (
            (state.log_scale, usual, at[p.SPREAD, 0]),
            (point["shock_news"], 0, 1),
            (point["deviation_news"], 0, 1),
        ):
            expected += stats.norm.logpdf(values, mean, sd).sum()
        assert logp(point) == pytest.approx(expected, rel=1e-7)
        for name, value in points.write(state).items():
            np.testing.assert_allclose(value, point[name], atol=1e-9)


def test_a_tabulated_prior_means_the_same_to_pymc():
    parts = small_parts({name: pair[0] for name, pair in OWN.items()})
    points, model = Points(parts), parts.model
    assert points.tables.keys() == OWN.keys()
    point = prior_point(parts, points, np.random.default_rng(5))
    stored = points.stored(point)
    graphs = model.replace_rvs_by_values([model[name] for name in stored])
    options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
    for ours, theirs in zip(
        stored.values(), model.compile_fn(graphs, **options)(point), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.parametrize(
    "priors",
    [
        {"carry": pm.Normal.dist(0.5, 1)},
        {"shock": pm.HalfNormal.dist([1, 2, 3])},
        {"shock": lambda name: pm.HalfNormal(name, pm.HalfNormal("top"), dims="group")},
        {"spread": pm.HalfFlat.dist()},
    ],
)
def test_other_priors_are_left_to_nuts(priors):
    assert tabulate(small_parts(priors), *priors) is None


def test_the_filter_agrees_with_dense_matrices():
    parts, rng = small_parts(), np.random.default_rng(3)
    points, data = Points(parts), parts.data
    state = points.read(prior_point(parts, points, rng))
    at, noise = state.parameters, rng.gamma(2, size=data.values.shape)
    lasting, carry = at[p.LASTING, 0], at[p.CARRY, 0]
    sums = np.zeros((6, 5))
    filtering.filter_sums(data.values, noise, lasting, carry, sums)
    a, b = filtering.group_sums(data, state, data.values, noise)
    for i, g in enumerate(data.group):
        t = np.flatnonzero(~np.isnan(data.values[i]))
        own = lasting / (1 - carry**2) * carry ** np.abs(t - t[:, None])
        own += np.diag((1 - lasting) * noise[i, t])
        covariance, y = (
            np.exp(2 * state.log_scale[i]) * own + at[p.BETWEEN, g] ** 2,
            data.values[i, t],
        )
        found = filtering.log_likelihood(sums, i, state.log_scale[i], at[p.BETWEEN, g])
        expected = stats.multivariate_normal(cov=covariance).logpdf(y)
        assert found - t.size / 2 * math.log(2 * math.pi) == pytest.approx(expected)
        a[g][np.ix_(t, t)] -= np.linalg.inv(covariance)
        b[g, t] -= np.linalg.solve(covariance, y)
    assert np.abs(np.r_[a.ravel(), b.ravel()]).max() < 1e-6


@pytest.mark.parametrize(("nu", "bound"), [(4.0, -1.0), (4.0, 6.0), (math.inf, 2.5)])
def test_errors_beyond_a_bound(nu, bound):
    rng = np.random.default_rng(4)
    drawn = [errors.draw_above(rng, nu, 0.02, bound) for _ in range(4000)]

    def sf(x):
        return 0.98 * stats.t.sf(x, nu) + 0.02 * stats.cauchy.sf(x)

    assert stats.kstest(drawn, lambda x: 1 - sf(x) / sf(bound)).pvalue > 1e-4


def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    one, two = (fit(simulated(), draws=20, tune=110, cores=cores) for cores in (1, 2))
    assert one.idata["posterior"]["level"].equals(two.idata["posterior"]["level"])


def test_a_users_prior_is_sampled():
    """With known variances the collective mean has a normal posterior."""
    table = simulated(series=4, years=5, groups=1).drop(columns="premium")
    priors = {"nu": math.inf, "lasting": 0, "shock": 0, "spread": 0, "within": 0.1, "between": 0.1}
    own = {"collective": pm.Normal.dist(1.0, 0.05)}
    result = fit(table, transform="none", priors=priors | own, draws=500, tune=150)
    data = 4 / (0.1**2 + 0.1**2 / 5)
    precision = data + 0.05**-2
    drawn = result.idata["posterior"]["collective"].to_numpy()
    mean = (data * table["loss_ratio"].mean() + 0.05**-2) / precision
    # Four standard errors, if a fifth of the draws are effective.
    assert drawn.mean() == pytest.approx(mean, abs=4 / math.sqrt(200 * precision))
    assert drawn.std() == pytest.approx(precision**-0.5, rel=0.2)
