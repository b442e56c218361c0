"""`fit.idata` and `fit.model` belong together, and a change to the model is never ignored."""

import math

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import lossbayes as lb
from lossbayes.diagnostics._arviz import groups_of, import_arviz, make_idata
from lossbayes.numerics._credibility.deviations import EarlierDeviations
from lossbayes.samplers._credibility.points import Points
from tests.credibility.panels import fit, paths, simulated
from tests.credibility.test_sampler import centre_and_scale, prior_point, small_parts

pytestmark = pytest.mark.slow

PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
KNOWN = {"nu": math.inf, "lasting": 0, "shock": 0, "spread": 0, "within": 0.1, "between": 0.1}


@pytest.fixture(scope="module")
def result():
    table = simulated(series=6, years=5).drop([3, 9])
    table.loc[11, "loss_ratio"] = 0
    return fit(table, group="line", draws=60)


def test_pymc_finds_the_kept_variables_from_the_free_ones(result):
    draws = groups_of(result.idata)["posterior"]
    free = draws[[rv.name for rv in result.model.free_RVs]].isel(draw=slice(10))
    found = pm.compute_deterministics(free, model=result.model, **PYTHON)
    assert {"period_shock", "last_deviation", "scale", "nu", "within"} <= set(found)
    for name, values in found.items():
        np.testing.assert_allclose(values, draws[name].isel(draw=slice(10)), atol=1e-12)


def test_arviz_takes_the_fit(result):
    groups = groups_of(result.idata)
    posterior = groups["posterior"].isel(draw=slice(10))
    az = import_arviz()
    idata = make_idata({"posterior": posterior, "observed_data": groups["observed_data"]})
    pm.compute_log_likelihood(idata, model=result.model, **PYTHON)
    assert idata["log_likelihood"]["y"].dims == ("chain", "draw", "y_dim_0")
    assert idata["observed_data"]["observation"][3] == "c0 in 2004"
    assert np.isfinite(az.summary(idata, kind="stats").astype(float)).all(axis=None)


@pytest.mark.parametrize(("i", "t"), [(0, 0), (2, 1), (3, 2), (5, 4)])
def test_the_likelihood_integrates_out_a_ratios_own_deviation(result, i, t):
    """By quadrature on a grid of the deviation. The second ratio is a zero."""
    draw = groups_of(result.compute_log_likelihood())["posterior"].isel(chain=1, draw=7)
    at, data = {k: v.to_numpy() for k, v in draw.items()}, result._posterior.forecast.data
    size = at["scale"][i] * at["lasting"] ** 0.5
    path = np.tile(size * paths(at["deviation_news"][i], at["carry"]), (40_001, 1))
    path[:, t] = np.linspace(-1.2, 1.2, len(path))
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    covariance = size**2 * at["carry"] ** lags / (1 - at["carry"] ** 2)
    weights = special.softmax(stats.multivariate_normal(cov=covariance).logpdf(path))
    centre = at["level"][i] + at["period_shock"][data.group[i], t] + path[:, t]
    scale = at["scale"][i] * ((1 - at["lasting"]) * np.exp(-at["power"] * data.growth[i, t])) ** 0.5
    laws = stats.t(at["nu"], centre, scale), stats.cauchy(centre, scale)
    usual, stray = (x.cdf(0) if data.censored[i, t] else x.pdf(data.values[i, t]) for x in laws)
    found = result.idata["log_likelihood"]["y"][1, 7]
    found = found[found["observation"] == f"c{i} in {2000 + t}"].item()
    assert found == pytest.approx(np.log(weights @ (0.999 * usual + 0.001 * stray)), abs=0.02)


def test_a_saved_fit_is_small_and_gives_the_same_latents(result, tmp_path):
    news = result.idata["posterior"]["deviation_news"]
    loaded = lb.load(result.save(tmp_path / "fit.nc"))
    assert "deviation_news" not in loaded._posterior.draws
    np.testing.assert_array_equal(loaded.idata["posterior"]["deviation_news"], news)


def test_deviations_that_are_drawn_again_keep_the_joint_distribution():
    """Each new draw must be as near the data as the true deviations are, and as smooth."""
    parts, rng = small_parts({"stray": 0.02}), np.random.default_rng(1)
    parts.priors[-1, :2] = 0.1, 0.05
    points, changes = Points(parts), []
    for _ in range(1500):
        state = points.read(prior_point(parts, points, rng))
        centre, scale = centre_and_scale(parts.data, state)
        degrees = np.where(rng.random(centre.shape) < 0.02, 1, state.parameters[0, 0])
        y = np.maximum(centre + scale * rng.standard_t(degrees), 0) + 0 * parts.data.values

        def statistics(y=y, scale=scale, state=state):
            misfit = np.log1p(((y - centre_and_scale(parts.data, state)[0]) / scale) ** 2)
            news = points.write(state)["deviation_news"]
            return np.r_[misfit[y > 0].sum(), misfit[y == 0].sum(), (news**2).sum(0), news.sum()]

        before, last = statistics(), state.deviation[:, -1].copy()
        state.deviation[:, :-1] = 0
        EarlierDeviations(parts.data._replace(values=y, censored=y == 0), rng).fill(state)
        assert (state.deviation[:, -1] == last).all()
        changes.append(statistics() - before)
    assert np.abs(np.mean(changes, 0) / stats.sem(changes)).max() < 4


@pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
def test_other_draws_make_the_figures(result):
    draws = groups_of(result.idata)["posterior"]
    free = draws[[rv.name for rv in result.model.free_RVs]].transpose(..., "draw", "chain")
    assert result.with_posterior(free).mean() == pytest.approx(result.mean(), rel=1e-9)
    higher = result.with_posterior(draws.assign(level=draws["level"] + 0.1))
    assert higher.mean() > 1.3 * result.mean()


def _potential(collective):
    pm.Potential("belief", pm.logp(pm.Normal.dist(1.0, 0.05), collective).sum())


def _observed(collective):
    pm.Normal("market", collective[0], 0.05, observed=1.0)


@pytest.mark.parametrize("add", [_potential, _observed])
def test_a_term_on_a_default_parameter_is_left_to_pymc(add):
    def collective(name):
        add(pm.modelcontext(None)["between"])
        return pm.Normal(name, 1, 1, dims="group")

    points = Points(small_parts({"collective": collective}))
    assert "between" not in points.free
    assert {"within", "shock", "nu"} <= points.free.keys()


def test_a_prior_that_rests_on_another_parameter_leaves_it_to_pymc():
    priors = {
        "within": pm.HalfNormal.dist(0.1),
        "between": lambda name: 2 * pm.modelcontext(None)["within"],
        "shock": lambda name: pm.HalfNormal(name, pm.modelcontext(None)["spread"], dims="group"),
    }
    assert not {"within", "spread"} & Points(small_parts(priors)).free.keys()


def test_a_potential_moves_the_posterior_as_quadrature_says():
    table = simulated(series=4, years=5, groups=1).drop(columns="premium")

    def collective(name):
        pm.Potential("belief", pm.logp(pm.Normal.dist(0.3, 0.03), pm.Model.get_context()["within"]))
        return 0.7

    priors = KNOWN | {"within": None, "collective": collective}
    found = fit(table, transform="none", priors=priors, draws=400, tune=150)
    x, grid = table["loss_ratio"].to_numpy().reshape(4, 5), np.linspace(0.05, 0.5, 200)
    low, high = np.quantile(x, [0.25, 0.75])
    logs = stats.norm.logpdf(grid, 0.3, 0.03)
    logs += stats.lognorm.logpdf(grid, math.hypot(0.7, 1.5), scale=(high - low) / 2.7)
    logs += [
        stats.multivariate_normal(cov=s**2 * np.eye(5) + 0.01).logpdf(x - 0.7).sum() for s in grid
    ]
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean = weights @ grid
    # Four standard errors, if a fifth of the draws are effective.
    error = 4 * math.sqrt(weights @ (grid - mean) ** 2 / 160)
    assert float(found.idata["posterior"]["within"].mean()) == pytest.approx(mean, abs=error)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda name: pm.Normal(name, dims="series"), "each group .3., .* not one for each series"),
        (lambda name: pm.Normal("a") * np.ones(6), r"its shape is \(6,\)"),
        (lambda name: pm.Deterministic(name, pm.Flat("a", size=4), dims="group"), r"is \(4,\)"),
        (pm.Normal.dist(np.ones((2, 3))), r"its shape is \(2, 3\)"),
        (lambda name: 1 + pm.Normal(name, dims="group"), "returns another"),
    ],
)
def test_a_prior_of_the_wrong_shape_is_refused(prior, message):
    with pytest.raises(ValueError, match=f"prior for collective .*{message}"):
        small_parts({"collective": prior})


def test_one_variable_may_serve_all_groups():
    priors = KNOWN | {"between": lambda name: pm.HalfNormal(name, 0.1)}
    found = fit(simulated(series=6, years=4), group="line", priors=priors, draws=20, tune=20)
    between = found._posterior.forecast.draws["between"]
    np.testing.assert_array_equal(
        between.T, [found.idata["posterior"]["between"].values.ravel()] * 2
    )
