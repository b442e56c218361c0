"""The vine's steps among PyMC's own, and the parts that they are made of."""

import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import special, stats

import lossbayes as lb
from lossbayes.models._compat import quiet_sampling
from lossbayes.models._vine.parts import find_binned
from lossbayes.numerics._vine import association
from lossbayes.numerics._vine.binned import BinnedLikelihood, VineParameters
from lossbayes.numerics._vine.structure import count_pairs, pair_cells
from lossbayes.numerics._vine.windows import Window
from lossbayes.samplers._hmc.gaussian_split import GaussianSplit
from lossbayes.samplers._hmc.paths import Path, State, transition
from lossbayes.samplers._vine.steps import first_point
from tests.vine.helpers import assert_means, fit_quietly
from tests.vine.oracles import table_of

TABLE = pd.DataFrame(np.random.default_rng(4).gamma(2, size=(25, 3)), columns=list("xyz"))


def small_model(**options):
    return lb.models.vine_model(TABLE, bins=3, margins="empirical", **options)


def sample(**options):
    run = {"draws": 20, "tune": 30, "chains": 1, "cores": 1, "random_seed": 1}
    with quiet_sampling():
        return pm.sample(progressbar=False, compute_convergence_checks=False, **run | options)


@pytest.mark.slow
def test_statistics_stack_beside_nuts_and_metropolis():
    with small_model(select=True) as model:
        own = list(model.free_RVs)
        pm.Normal("level")
        pm.Poisson("claims", 3)
        statistics = sample(step=lb.samplers.ReversibleJump(own))["sample_stats"]
    for name in ("acceptance_rate", "n_steps", "diverging", "step_size"):
        assert statistics[name].shape == (1, 20, 2)
    assert {"tree_depth", "accepted", "births"} <= set(statistics)


@pytest.mark.slow
def test_the_default_step_does_not_depend_on_imports():
    code = (
        "import lossbayes as lb\n"
        "from pymc.sampling.mcmc import assign_step_methods\n"
        "model = lb.models.vine_model(lb.example('thesis')[:20], bins=3, margins='empirical')\n"
        "print(*(step.__name__ for step in assign_step_methods(model)[1]))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["VineHMC"]


@pytest.mark.slow
def test_flags_fixed_by_do_leave_nothing_to_jump():
    assert list(assign_step_methods(small_model(select=True))[1]) == [lb.samplers.ReversibleJump]
    fixed = pm.do(small_model(select=True), {"included": np.array([1, 0, 1])})
    statistics = sample(model=fixed)["sample_stats"]
    assert "sweeps" in statistics
    assert "births" not in statistics
    with pytest.raises(ValueError, match="one free vector"):
        lb.samplers.ReversibleJump(model=small_model())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["VineHMC", "ReversibleJump", "CopulaMetropolis"])
def test_a_reused_step_repeats_its_draws(name):
    with small_model(select=name == "ReversibleJump"):
        step = [getattr(lb.samplers, name)()]
        if name == "CopulaMetropolis":
            step.append(lb.samplers.LatentMetropolis())
        first, second = (sample(step=step)["posterior"]["rho"].values for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert np.ptp(first, axis=1).all()


@pytest.mark.slow
def test_a_higher_target_accept_takes_more_steps():
    with small_model():
        low, high = (
            sample(step=lb.samplers.VineHMC(target_accept=rate), tune=300, draws=300)[
                "sample_stats"
            ].mean()
            for rate in (0.6, 0.95)
        )
        with pytest.raises(ValueError, match="target_accept must lie between 0 and 1"):
            lb.samplers.VineHMC(target_accept=95)
    assert low["acceptance_rate"] < 0.85 < high["acceptance_rate"]
    assert low["n_steps"] < high["n_steps"]


def test_a_fit_leaves_the_open_model_alone():
    with pm.Model("mine") as mine:
        statistics = fit_quietly(TABLE, draws=20, tune=20).idata["sample_stats"]
    assert not mine.named_vars
    assert {"acceptance_rate", "n_steps", "diverging"} <= set(statistics)


@pytest.mark.parametrize(
    ("stable_from", "logp", "diverged"),
    [(1, 0, False), (5, 0, False), (99, 0, True), (99, -np.inf, False)],
)
def test_a_path_diverges_only_if_its_finest_steps_stray(stable_from, logp, diverged):
    def integrate(start, momentum, refinement):
        end = State(-start.x, {}, logp)
        return Path(momentum, 0.0 if refinement >= stable_from else -np.inf, [start, end])

    start = State(np.ones(1), {}, 0.0)
    moved = transition(integrate, start, np.ones(1), np.random.default_rng(1), tune=False)
    assert (moved.diverged, moved.accepted) == (diverged, stable_from < 99)


def test_on_a_gaussian_the_split_learns_to_do_without_gradients():
    centre, covariance = np.array([3.0, -1.0, 0.5]), 0.01 * 0.8 ** np.abs(np.c_[:3] - np.r_[:3])
    precision = np.linalg.inv(covariance)

    class Gaussian:
        def evaluate(self, x, given):
            gradient = precision @ (centre - x)
            return State(x, given, gradient @ (x - centre) / 2, gradient)

        differentiate = evaluate

    move, rng = GaussianSplit(np.ones(3, bool), np.zeros(3, bool)), np.random.default_rng(1)
    state, kept = Gaussian().evaluate(centre + 0.5, {}), []
    for draw in range(2300):
        moved = move.move(Gaussian(), state, rng, tune=draw < 300)
        state = moved.state
        kept.append([moved.steps, *(state.x - centre)])
    steps, gaps = np.array(kept)[300:, 0], np.array(kept)[300:, 1:]
    assert steps.mean() < 1.2
    assert_means(np.c_[gaps, gaps * gaps[:, :1]][None], np.r_[0, 0, 0, covariance[0]])


@pytest.mark.parametrize("trees", [1, 2, 3])
@pytest.mark.parametrize("shared_nu", [True, False])
def test_a_window_weighs_a_change_of_its_pair_as_the_whole_vine_does(trees, shared_nu):
    rng, cells, pairs = np.random.default_rng(trees), 9, count_pairs(9, trees)
    bins, positions = rng.integers(-1, 3, (7, cells)), rng.random((7, cells))
    at = VineParameters(
        rng.uniform(-0.7, 0.7, pairs),
        rng.uniform(2, 9, 1 if shared_nu else pairs),
        rng.random(pairs) < 0.7,
        rng.dirichlet([3] * 3, cells).cumsum(axis=1),
    )
    whole = BinnedLikelihood.marginal(bins)
    for pair, (first, last) in enumerate(pair_cells(cells, trees)):
        flipped = at._replace(included=at.included ^ (np.arange(pairs) == pair))
        window = Window(bins, trees, last - trees, first + trees + 1)
        old, new = (
            window.likelihood.log_weights(window.positions(positions), window.parameters(each))
            for each in (at, flipped)
        )
        expected = whole.log_weights(positions, flipped) - whole.log_weights(positions, at)
        np.testing.assert_allclose(new - old, expected, atol=1e-8)


def test_the_sparse_prior_is_a_beta_in_both_its_forms_and_only_for_separate_margins():
    table = table_of([[[20, 4], [3, 7]], [[5, 2], [0, 0]]])
    # Pairs a b, b c and a c lose together in 0, 7 and 2 rows.
    beta = stats.beta([4, 1, 3], [4, 1, 3], loc=-1, scale=2)
    model, rho = lb.models.vine_model(table), np.array([-0.9, 0.2, 0.6])
    log_density = pm.logp(model["rho"], rho).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(log_density, beta.logpdf(rho), rtol=1e-6)
    drawn = pm.draw(model["rho"], 1000, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(beta.cdf(drawn).ravel(), "uniform").pvalue > 1e-5

    prior = find_binned(model).defaults["rho"].prior.placed({"rho": slice(3)})
    x, gradient = special.logit((1 + rho) / 2), np.zeros(3)
    expected = beta.logpdf(rho) + np.log1p(-(rho**2)) - beta.logpdf(0)
    np.testing.assert_allclose(
        prior.log_prior(x, {})[0] - prior.log_prior(0 * x, {})[0], expected.sum()
    )
    prior.add_vjp(x, np.zeros(3), gradient)
    np.testing.assert_allclose(gradient, -rho * [4, 1, 3])
    for margins in ("estimated", "empirical"):
        assert lb.models.vine_model(table, margins=margins)["rho"].owner.op.name == "uniform"


@pytest.mark.parametrize("shared_nu", [True, False])
def test_the_first_point_is_pymcs(shared_nu):
    model = small_model(shared_nu=shared_nu)
    ours, theirs = first_point(model, 1), model.initial_point()
    assert list(ours) == list(theirs)
    for name, value in theirs.items():
        np.testing.assert_allclose(ours[name], value, atol=1e-15, strict=True)


def test_both_ways_to_kendalls_tau_agree():
    bins = np.random.default_rng(1).integers(-1, 4, (30, 6))
    bins[:, 2], bins[2:, 4] = 1, -1
    np.testing.assert_array_equal(
        association._kendall_by_signs(bins), association._kendall_by_sorting(bins)
    )


def test_a_long_chain_of_cells_is_put_in_order():
    hidden = np.random.default_rng(1).permutation(200)
    order = hidden[association.strongest_path(0.7 ** np.abs(hidden[:, None] - hidden))]
    assert set(np.diff(order)) in ({1}, {-1})


@pytest.mark.slow
@pytest.mark.parametrize("select", [False, True])
def test_a_long_truncated_vine_with_zeros_recovers_its_pairs(select):
    rho = np.where(np.arange(11) % 3 == 1, 0.0, 0.7)
    u = lb.DVine(rho, 8, rho > 0, trees=1).rvs(200, random_state=1)
    table = pd.DataFrame(np.maximum(u - 0.4, 0), columns=list("abcdefghijkl"))
    posterior = fit_quietly(table, trees=1, select=select, draws=150).idata["posterior"]
    draws = posterior["rho"].fillna(0).values
    spread = np.maximum(draws.std(axis=(0, 1)), 0.05)
    assert (np.abs(draws.mean(axis=(0, 1)) - rho) < 4.5 * spread).all()


@pytest.mark.slow
def test_arviz_reads_each_pairs_effect_after_selection():
    fit = fit_quietly(TABLE, select=True, draws=100)
    rho = fit.idata["posterior"]["rho"]
    assert rho.isnull().any()
    means = az.summary(rho.fillna(0).to_dataset(), kind="stats")["mean"].astype(float)
    expected = fit.summary("rho")["mean"].to_numpy() * fit.inclusion["probability"].to_numpy()
    np.testing.assert_allclose(means, expected, atol=0.01)
