"""Pair families other than the t, alone and mixed."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lossbayes as lb
from lossbayes.models._vine.copula import BinnedVine, binned_inputs
from lossbayes.numerics._pairs.registry import FAMILIES, NAMES
from lossbayes.numerics._vine.binned import BinnedLikelihood, RowGroup, VineParameters, box_edges
from lossbayes.numerics._vine.box_probability import log_box_probabilities
from lossbayes.numerics._vine.dvine import vine_at
from lossbayes.numerics._vine.program import MARGINAL, TRUNCATED, binned_program
from lossbayes.numerics._vine.structure import count_pairs, outward_orders
from tests.vine.oracles import differences, exact_logpdf, exact_parameter, peer_vine

OTHERS = NAMES[1:]
STRONG = np.sin(np.pi * 0.95 / 2)
# Few values, since the oracle solves for each one's parameter.
RHOS = [-0.7, -0.45, -0.1, 0.1, 0.45, 0.7]


def mixed_vine(seed, cells, trees=None):
    """rho, nu, included and the families' names."""
    rng, pairs = np.random.default_rng(seed), count_pairs(cells, trees)
    nu = rng.uniform(2, 20, rng.choice([1, pairs]))
    return rng.choice(RHOS, pairs), nu, rng.random(pairs) < 0.85, rng.choice(NAMES, pairs).tolist()


def binned_parameters(seed, cells, shares):
    rho, nu, included, names = mixed_vine(seed, cells)
    codes = np.array([NAMES.index(name) for name in names])
    return VineParameters(rho, nu, included, np.tile([*shares, 1.0], (cells, 1)), codes)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["frank", "clayton", "gumbel", "joe"])
def test_the_parameter_has_the_tau_that_rho_stands_for(family):
    from_tau, offset = FAMILIES[family].from_tau, family in ("gumbel", "joe")
    for tau in (1e-3, 0.07, 0.355, 0.8, 0.95, 0.99):
        exact = exact_parameter(family, np.sin(np.pi * tau / 2)) - offset
        assert from_tau(tau)[0] == pytest.approx(float(exact), rel=1e-10)
        slope = differences(lambda x: from_tau(float(x))[0], tau, 1e-7)
        assert from_tau(tau)[1] == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(1, 6))
def test_a_mixed_vine_matches_pyvinecopulib(seed, cells, trees):
    parameters = mixed_vine(seed, cells, trees)
    vine = lb.DVine(*parameters, trees=trees)
    u = vine.rvs(100, random_state=seed)
    expected = np.log(peer_vine(*parameters, cells=cells).pdf(u))
    np.testing.assert_allclose(vine.logpdf(u), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("family", OTHERS)
@pytest.mark.parametrize("sign", [1, -1])
def test_log_density_matches_mpmath_in_the_corners(family, sign):
    """The second tree's pair meets values of h as small as 1e-900."""
    low, high, place = 1e-12, 1 - 1e-12, OTHERS.index(family)
    families = [family, OTHERS[place - 3] if place != 3 else family, NAMES[place]]
    rho = STRONG * np.array([sign, -sign, sign])
    if family == "gaussian":
        families = [family, "t", "t" if sign > 0 else family]
    vine = lb.DVine(rho, 4, families=families)
    for row in ([low, low, high], [high, low, 0.3], [low, high, high], [high, high, low]):
        exact = exact_logpdf(row, rho, 4, families=families)
        assert vine.logpdf(row) == pytest.approx(exact, rel=1e-10, abs=1e-8)


@pytest.mark.parametrize("family", OTHERS)
@pytest.mark.parametrize("rho", [-STRONG, -0.4, 0.0, 1e-6, 0.3, STRONG])
def test_h_inverts_and_has_the_density_as_its_slope_at_any_depth(family, rho):
    vine, scores = lb.DVine([rho], families=family), [-40, -7, -1.1, 0.2, 7, 21, 40]
    w = np.array([(a, b) for a in scores for b in scores], dtype=float)
    z = vine.inverse_rosenblatt(w, scale="normal")
    np.testing.assert_allclose(vine.rosenblatt(z, scale="normal"), w, atol=1e-8)
    step = np.array([0, 1e-5])
    above, below = (vine.inverse_rosenblatt(w + d, scale="normal")[:, 1] for d in (step, -step))
    log_slope = np.log(2e-5 / (above - below)) + (z[:, 1] ** 2 - w[:, 1] ** 2) / 2
    np.testing.assert_allclose(vine.logpdf(z, scale="normal"), log_slope, atol=1e-4)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_ten_cells_stay_finite_in_the_corners(seed):
    rng = np.random.default_rng(seed)
    vine = lb.DVine(rng.choice([STRONG, -STRONG], 45), 4, families=rng.choice(NAMES, 45))
    result = vine.logpdf_and_gradient(rng.choice([1e-12, 0.5, 1 - 1e-12], (20, 10)))
    assert all(np.isfinite(part).all() for part in result)


@pytest.mark.parametrize("family", OTHERS)
def test_rho_zero_is_independence_and_has_a_gradient(family):
    u = np.random.default_rng(1).uniform(0.01, 0.99, (20, 2))
    at_zero = lb.DVine([0.0], families=family).logpdf_and_gradient(u)
    np.testing.assert_allclose(at_zero.logpdf, 0, atol=1e-12)
    slope = lb.DVine([1e-6], families=family).logpdf(u).sum() / 1e-6
    assert at_zero.rho[0] == pytest.approx(slope, rel=1e-3)


@settings(max_examples=40)
@given(
    st.integers(0, 10**6), st.integers(2, 4), st.sampled_from([1.0, 1.4]), st.sampled_from([1, 15])
)
def test_gradient_matches_finite_differences(seed, cells, strength, spread):
    rho, nu, included, names = mixed_vine(seed, cells)
    z = np.random.default_rng(seed).normal(0, spread, (1, cells))
    at = {"z": z, "rho": rho * strength, "nu": nu}

    def total(z, rho, nu):
        return lb.DVine(rho, nu, included, names).logpdf(z, scale="normal").sum()

    _, *gradients = lb.DVine(at["rho"], nu, included, names).logpdf_and_gradient(z, scale="normal")
    # Rounding in the differences grows with the size of the terms.
    floor = 1e-6 * (10 + abs(total(**at)) + (z**2).sum())
    for name, gradient in zip(at, gradients, strict=True):
        expected = differences(lambda x, name=name: total(**at | {name: x}), at[name])
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=floor)


@pytest.mark.parametrize("family", OTHERS)
def test_draws_have_kendalls_tau_and_uniform_margins(family):
    u = lb.DVine([0.7, -0.4, 0.3], families=family).rvs(20_000, random_state=1)
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-5
    # Kendall's tau has a variance of at most 2 / n.
    taus = [stats.kendalltau(u[:, k], u[:, k + 1]).statistic for k in (0, 1)]
    np.testing.assert_allclose(taus, 2 * np.arcsin([0.7, -0.4]) / np.pi, atol=4 * 0.01)


@settings(max_examples=40)
@given(
    st.integers(0, 10**6), st.lists(st.sampled_from([MARGINAL, TRUNCATED]), min_size=2, max_size=4)
)
def test_binned_weights_in_any_order_have_the_density_and_exact_gradients(seed, measures):
    rng, cells = np.random.default_rng(seed), len(measures)
    at, bins = binned_parameters(seed, cells, [0.3, 0.8]), rng.integers(-1, 3, (1, cells))
    order = tuple(rng.choice(outward_orders(cells)).tolist())
    likelihood = BinnedLikelihood(bins, [RowGroup(slice(None), tuple(measures), order)])
    position, (low, high) = rng.uniform(0.1, 0.9, (1, cells)), box_edges(bins, at.cdf)

    def latent(x):
        return low + likelihood.to_marginal(x, at) * (high - low)

    def total(**changes):
        return likelihood.log_weights(position, at._replace(**changes)).sum()

    jacobian = [
        (latent(position + d) - latent(position - d))[0] / 2e-6 for d in 1e-6 * np.eye(cells)
    ]
    expected = vine_at(at).logpdf(latent(position))[0] + np.log(np.linalg.det(jacobian))
    assert total() == pytest.approx(expected, abs=1e-5)
    _, gradient = likelihood.gradient(position, at)
    close = {"rtol": 1e-4, "atol": 1e-5}
    np.testing.assert_allclose(gradient.rho, differences(lambda x: total(rho=x), at.rho), **close)
    np.testing.assert_allclose(gradient.nu, differences(lambda x: total(nu=x), at.nu), **close)
    by_cdf = differences(lambda x: total(cdf=np.c_[x, np.ones(cells)]), at.cdf[:, :2])
    np.testing.assert_allclose(gradient.cdf[:, :2], by_cdf, **close)
    np.testing.assert_allclose(
        likelihood.from_marginal(likelihood.to_marginal(position, at), at), position, atol=1e-7
    )


def test_a_change_of_family_needs_no_new_program_and_gives_the_copulas_boxes():
    bins, cdf = np.array([[0, 0], [1, 1]]), np.array([[0.3, 1.0], [0.9, 1.0]])
    draws = [
        VineParameters(np.array([rho]), np.array([5.0]), np.array([True]), cdf, np.array([code]))
        for code in range(len(NAMES))
        for rho in (0.45, -0.45)
    ]
    binned_program.cache_clear()
    found, _ = log_box_probabilities(bins, draws, 1e-3, np.random.default_rng(1))
    # One for each end of the vine.
    assert binned_program.cache_info().misses == 2
    for at, boxes in zip(draws, found, strict=True):
        pair = peer_vine(at.rho, 5.0, families=NAMES[at.families[0]]).get_pair_copula(0, 0)
        both = pair.cdf(np.array([[0.3, 0.9]]))[0]
        np.testing.assert_allclose(boxes, np.log([both, both - 0.2]), atol=5e-3)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_one_function_serves_every_choice_of_families(mode):
    u = np.random.default_rng(1).uniform(0.05, 0.95, (10, 3))
    rho, codes = pt.vector(shape=(3,)), pt.vector(shape=(3,), dtype="int64")
    with pm.Model() as model:
        lb.models.DVineCopula("u", rho, 5.0, families=codes, observed=u)
    logp = model.logp()
    function = pm.compile([rho, codes], [logp, pytensor.grad(logp, rho)], mode=mode)
    at = np.array([0.45, -0.7, 0.1])
    for chosen in np.arange(9).reshape(3, 3).T:
        names = [NAMES[code] for code in chosen]
        value, gradient = function(at, chosen)
        assert value == pytest.approx(np.log(peer_vine(at, 5.0, families=names).pdf(u)).sum())
        np.testing.assert_allclose(
            gradient, lb.DVine(at, 5, None, names).logpdf_and_gradient(u).rho
        )
    assert function(at, np.array([0, 9, -1]))[0] == -np.inf


def test_the_distributions_take_names():
    rng, rho, names = np.random.default_rng(1), [0.7, -0.45, 0.1], ["gumbel", "clayton", "frank"]
    peer = peer_vine(rho, 1.0, families=names)
    copula = lb.models.DVineCopula.dist(rho, families=names, size=3000)
    u = pm.draw(copula, random_seed=1, mode="FAST_COMPILE")
    w = lb.DVine(rho, families=names).rosenblatt(u)
    assert min(stats.kstest(column, "uniform").pvalue for column in w.T) > 1e-5
    np.testing.assert_allclose(np.exp(pm.logp(copula, u).eval(mode="FAST_COMPILE")), peer.pdf(u))

    cdf, latent = np.tile([0.3, 0.8, 1.0], (3, 1)), rng.normal(size=(5, 3))
    with pm.Model():
        binned = BinnedVine("bins", rho, 1.0, None, cdf, latent, names, shape=(5, 3))
    bins = pm.draw(binned, random_seed=1, mode="FAST_COMPILE")
    low, high = box_edges(bins, cdf)
    expected = peer.pdf(low + special.ndtr(latent) * (high - low)) * (high - low).prod(axis=1)
    np.testing.assert_allclose(np.exp(pm.logp(binned, bins).eval(mode="FAST_COMPILE")), expected)
    assert binned_inputs(binned).families.data.tolist() == [4, 3, 2]


def test_only_t_pairs_read_nu_and_a_vine_shows_its_families():
    u, names = [0.2, 0.9, 0.4], ["joe", "t", "frank"]
    vine = lb.DVine([0.5, 0.2, 0.1], [np.nan, 4, -1], families=names)
    assert vine.logpdf(u) == lb.DVine([0.5, 0.2, 0.1], 4, families=names).logpdf(u)
    assert vine.families == names
    assert repr(lb.DVine([0.5], families="joe")) == "DVine(rho=[0.5], families=['joe'])"


@pytest.mark.parametrize("build", [lb.DVine, lb.models.DVineCopula.dist])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"families": "Gumbel"}, "families must be one of 't', 'gaussian'"),
        ({"families": ["t", "bb1", "t"]}, r"families\[1\] must be one of"),
        ({"families": ["t", "joe"]}, "one for each of the 3 pairs, got 2"),
        ({"families": 4}, "families must be one of"),
        ({"families": ["t", "joe", "joe"], "nu": None}, "needs nu"),
        ({"nu": None}, "needs nu"),
    ],
)
def test_bad_families_are_named(build, arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**{"rho": [0.1, 0.2, 0.3], "nu": 4} | arguments)
