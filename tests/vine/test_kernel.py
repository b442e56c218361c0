import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lossbayes as lb
from lossbayes.numerics._compiled.normal import probabilities, scores
from lossbayes.numerics._vine import box_probability
from lossbayes.numerics._vine.binned import BinnedLikelihood, RowGroup, VineParameters, box_edges
from lossbayes.numerics._vine.box_probability import log_box_probabilities
from lossbayes.numerics._vine.program import (
    MARGINAL,
    TRUNCATED,
    TRUNCATED_ABOVE,
    Layout,
    binned_program,
    density_program,
)
from lossbayes.numerics._vine.row_groups import suited_likelihood
from lossbayes.numerics._vine.specialise import specialised
from lossbayes.numerics._vine.structure import (
    count_cells,
    count_trees,
    outward_orders,
    pair_cells,
    pair_names,
)
from tests.vine.oracles import differences, exact_logpdf, peer_vine, three_cell_boxes


def random_vine(seed, cells, shared_nu, share=0.75, nu_range=(2, 50), trees=None):
    rng = np.random.default_rng(seed)
    pairs = len(pair_cells(cells, trees))
    nu = np.exp(rng.uniform(*np.log(nu_range), 1 if shared_nu else pairs))
    return rng.uniform(-0.8, 0.8, pairs), nu, rng.random(pairs) < share


@pytest.mark.parametrize("cells", range(2, 11))
@pytest.mark.parametrize(("shared_nu", "share"), [(True, 1), (True, 0.6), (False, 0.8)])
def test_log_density_matches_pyvinecopulib(cells, shared_nu, share):
    parameters = random_vine(cells, cells, shared_nu, share)
    peer = peer_vine(*parameters)
    u = peer.inverse_rosenblatt(np.random.default_rng(0).random((300, cells)))
    np.testing.assert_allclose(
        lb.DVine(*parameters).logpdf(u), np.log(peer.pdf(u)), atol=1e-8, rtol=0
    )


def test_rosenblatt_matches_pyvinecopulib():
    rho, nu, _ = random_vine(1, 2, True)
    u = np.random.default_rng(0).random((200, 2))
    expected = peer_vine(rho, nu).get_pair_copula(0, 0).hfunc1(u)
    np.testing.assert_allclose(
        lb.DVine(rho, nu).rosenblatt(u), np.c_[u[:, 0], expected], atol=1e-10
    )


@pytest.mark.parametrize(
    ("rho", "nu"),
    [
        ([0.999], 1.001),
        ([-0.999], 1.0),
        ([0.5], 0.4),
        ([0.9], 3000.0),
        ([0.999, -0.999, 0.999], 1.01),
        ([0.999, 0.3, -0.999], 20.0),
        ([0.999, -0.999, 0.999, 0.999, -0.999, 0.999], [50, 40, 30, 1.0, 1.5, 1.1]),
    ],
)
def test_log_density_matches_mpmath_in_the_corners(rho, nu):
    vine, low, high = lb.DVine(rho, nu), 1e-12, 1 - 1e-12
    rows = np.array([[low] * 4, [high, low] * 2, [low, 0.3, high, 0.5], [0.5, high, high, 1e-200]])
    for row in rows[:, : vine.cells]:
        assert vine.logpdf(row) == pytest.approx(exact_logpdf(row, rho, nu), rel=1e-9, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [1.0, 1.9, 7.3, 60.0, 2500.0])
def test_log_density_matches_mpmath_across_the_tables_of_scores(nu):
    """These run through both tables, and on to the exact route."""
    for power in (9, 12, 13, 20, 45, 90, 131, 133, 160):
        row = np.array([10.0**-power, 0.4, 0.9])
        exact = exact_logpdf(row, [0.6, -0.9, 0.4], nu)
        assert lb.DVine([0.6, -0.9, 0.4], nu).logpdf(row) == pytest.approx(exact, rel=1e-10)


def test_ten_cells_stay_finite_in_the_corners():
    u = np.random.default_rng(0).choice([1e-12, 0.5, 1 - 1e-12], (200, 10))
    for nu in (1.0, 7.0, np.resize([1.0, 50.0], 45)):
        result = lb.DVine(np.resize([0.999, -0.999], 45), nu).logpdf_and_gradient(u)
        assert all(np.isfinite(part).all() for part in result)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 5), st.booleans())
def test_gradient_matches_finite_differences(seed, cells, shared_nu):
    rho, nu, included = random_vine(seed, cells, shared_nu, nu_range=(0.7, 80))
    u = np.random.default_rng(seed).uniform(0.01, 0.99, (4, cells))
    result = lb.DVine(rho, nu, included).logpdf_and_gradient(u)
    tolerance = {"rtol": 1e-5, "atol": 1e-5}
    np.testing.assert_allclose(
        result.u, differences(lambda x: lb.DVine(rho, nu, included).logpdf(x).sum(), u), **tolerance
    )
    np.testing.assert_allclose(
        result.rho,
        differences(lambda x: lb.DVine(x, nu, included).logpdf(u).sum(), rho),
        **tolerance,
    )
    np.testing.assert_allclose(
        result.nu,
        differences(lambda x: lb.DVine(rho, x, included).logpdf(u).sum(), nu, 1e-5),
        **tolerance,
    )


def test_gradient_holds_in_the_far_tail():
    rho, nu, u = np.array([0.99, -0.9, 0.5]), np.array([1.5]), np.array([[1e-60, 0.7, 1e-14]])
    result = lb.DVine(rho, nu).logpdf_and_gradient(u)
    by_log_u = differences(lambda x: lb.DVine(rho, nu).logpdf(np.exp(x)).sum(), np.log(u), 1e-5)
    np.testing.assert_allclose(result.u * u, by_log_u, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(
        result.rho, differences(lambda x: lb.DVine(x, nu).logpdf(u).sum(), rho), rtol=1e-5
    )
    np.testing.assert_allclose(
        result.nu, differences(lambda x: lb.DVine(rho, x).logpdf(u).sum(), nu, 1e-5), rtol=1e-5
    )


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 8), st.booleans(), st.integers(1, 600))
def test_the_inverse_undoes_the_rosenblatt_transform(seed, cells, shared_nu, rows):
    vine = lb.DVine(*random_vine(seed, cells, shared_nu, nu_range=(1, 100)))
    w = np.random.default_rng(seed).uniform(1e-4, 1 - 1e-4, (rows, cells))
    np.testing.assert_allclose(vine.rosenblatt(vine.inverse_rosenblatt(w)), w, atol=1e-6)


def test_the_transform_has_the_density_as_its_jacobian():
    vine, u = lb.DVine(*random_vine(3, 5, False)), np.array([0.2, 0.6, 0.4, 0.9, 0.5])
    diagonal = [differences(lambda x, j=j: vine.rosenblatt(x)[j], u)[j] for j in range(5)]
    assert np.prod(diagonal) == pytest.approx(vine.pdf(u), rel=1e-6)


def test_draws_have_uniform_margins_and_kendalls_tau():
    u = lb.DVine([0.7, -0.4, 0.3], 4).rvs(20_000, random_state=1)
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-5
    # Kendall's tau has a variance of at most 2 / n.
    assert stats.kendalltau(u[:, 1], u[:, 2]).statistic == pytest.approx(
        2 * np.arcsin(-0.4) / np.pi, abs=4 * 0.01
    )
    np.testing.assert_array_equal(u, lb.DVine([0.7, -0.4, 0.3], 4).rvs(20_000, random_state=1))


def test_an_independent_pair_is_not_rho_zero_and_costs_nothing():
    u = [[0.01, 0.02]]
    assert lb.DVine([np.nan], 4, [0]).logpdf(u) == 0
    assert lb.DVine([0.0], 4).logpdf(u) > 0.5
    one_pair = np.arange(10) == 9
    large = specialised(density_program(Layout(5, 4, True)), one_pair, None, 1)
    small = specialised(density_program(Layout(2, 1, True)), one_pair[-1:], None, 1)
    assert len(large.operations) == len(small.operations)


def test_normal_functions_match_scipy():
    p = np.concatenate([np.geomspace(1e-299, 0.4, 2000), 1 - np.geomspace(1e-15, 0.4, 500)])
    np.testing.assert_allclose(scores(p), special.ndtri(p), rtol=1e-12)
    np.testing.assert_allclose(probabilities(special.ndtri(p)), p, rtol=1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lb.DVine([1.0], 4), "rho must lie strictly between -1 and 1, got 1"),
        (lambda: lb.DVine([0.1, np.nan, 0], 4), r"rho\[1\]"),
        (lambda: lb.DVine([0.1, 0.2], 4), "one value for each pair"),
        (lambda: lb.DVine([0.1], 0), "nu must be above 0"),
        (lambda: lb.DVine([0.1], np.inf), "nu must be"),
        (lambda: lb.DVine([0.1] * 3, [4, 5]), "nu must be one number"),
        (lambda: lb.DVine([0.1], 4, [2]), "included must hold only"),
        (lambda: lb.DVine(["a"], 4), "rho must be numeric"),
        (lambda: lb.DVine([0.1], 4).logpdf([[0.5, 1.0]]), r"u\[0, 1\]"),
        (lambda: lb.DVine([0.1], 4).logpdf([[0.5, np.nan]]), r"u\[0, 1\]"),
        (lambda: lb.DVine([0.1], 4).logpdf(np.full((2, 3), 0.5)), "rows x 2 cells"),
        (lambda: lb.DVine([0.1] * 6, 4, trees=2), r"first 2 trees \(3, 5, 7, 9, ...\), got 6"),
        (lambda: lb.DVine([0.1], 4, trees=0), "trees must be a whole number of at least 1"),
        (lambda: lb.DVine([0.1], 4, trees=1.5), "trees must be a whole number"),
        (lambda: count_trees(5, 5), "do not fill whole trees"),
        (lambda: lb.DVine([0.1], 4).logpdf([0.5, 0.5], scale="logit"), "scale must be one of"),
        (lambda: lb.DVine([0.1], 4).logpdf([-1, 0], scale="log"), r"u\[0, 1\] must be a log-prob"),
        (lambda: lb.DVine([0.1], 4).rosenblatt([np.inf, 0], scale="normal"), "a normal score"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("order", outward_orders(5), ids=str)
@pytest.mark.parametrize("shared_nu", [True, False])
def test_a_recursion_from_any_cell_weighs_the_same_latents_alike(order, shared_nu):
    """A weight is the copula's density times the Jacobian from positions to latent uniforms."""
    rng, parameters = np.random.default_rng(1), random_vine(3, 5, shared_nu)
    at = VineParameters(*parameters, np.tile([0.5, 0.8, 1.0], (5, 1)))
    bins, position = rng.integers(3, size=(1, 5)), rng.uniform(0.2, 0.8, 5)
    likelihood = BinnedLikelihood(
        bins, [RowGroup(slice(None), (TRUNCATED, TRUNCATED, MARGINAL, TRUNCATED, TRUNCATED), order)]
    )
    low, high = box_edges(bins, at.cdf)

    def latent(x):
        return (low + likelihood.to_marginal(x[None], at) * (high - low))[0]

    jacobian = [(latent(position + d) - latent(position - d)) / 2e-6 for d in 1e-6 * np.eye(5)]
    density = peer_vine(*parameters).pdf(latent(position)[None])[0]
    weight = np.exp(likelihood.log_weights(position[None], at)[0])
    assert weight == pytest.approx(density * np.linalg.det(jacobian), rel=1e-6)


def test_rows_start_from_their_own_loss():
    bins = np.zeros((600, 5), dtype=np.int64)
    bins[:40, 2] = bins[40:80, 4] = bins[80:120, 0] = np.arange(40) // 4 + 1
    bins[120:123, [1, 3]] = 1
    start = np.full(len(bins), -1)
    for group, _ in suited_likelihood(bins)._groups:
        start[group.rows] = group.order[0]
    assert (start[:120] == np.repeat([2, 4, 0], 40)).all()
    assert (start >= 0).all()


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from([MARGINAL, TRUNCATED, TRUNCATED_ABOVE]), min_size=2, max_size=4),
    st.booleans(),
)
def test_binned_weights_have_exact_gradients_and_conversions(seed, measures, shared_nu):
    rng, cells = np.random.default_rng(seed), len(measures)
    order = tuple(rng.choice(outward_orders(cells)).tolist())
    bins = np.where(
        np.equal(measures, TRUNCATED_ABOVE),
        rng.integers(-1, 1, (5, cells)),
        rng.integers(-1, 3, (5, cells)),
    )
    inner = np.sort(rng.uniform(0.05, 0.95, (cells, 2)), axis=1) + np.array([-0.02, 0.02])
    at = VineParameters(*random_vine(seed, cells, shared_nu), np.c_[inner, np.ones(cells)])
    likelihood = BinnedLikelihood(bins, [RowGroup(slice(None), tuple(measures), order)])
    positions = rng.uniform(0.02, 0.98, bins.shape)

    def total(**changes):
        return likelihood.log_weights(positions, at._replace(**changes)).sum()

    _, (d_rho, d_nu, d_cdf) = likelihood.gradient(positions, at)
    tolerance = {"rtol": 1e-4, "atol": 1e-5}
    np.testing.assert_allclose(d_rho, differences(lambda x: total(rho=x), at.rho), **tolerance)
    np.testing.assert_allclose(d_nu, differences(lambda x: total(nu=x), at.nu, 1e-5), **tolerance)
    np.testing.assert_allclose(
        d_cdf[:, :2], differences(lambda x: total(cdf=np.c_[x, np.ones(cells)]), inner), **tolerance
    )
    np.testing.assert_allclose(
        likelihood.from_marginal(likelihood.to_marginal(positions, at), at), positions, atol=1e-8
    )


@pytest.mark.parametrize(("rho", "nu"), [([0.7, -0.4, 0.5], 3.0), ([0.95, 0.9, -0.6], 12.0)])
def test_integrated_likelihood_matches_exact_boxes(rho, nu):
    shares = [0.3, 0.97, 0.6]
    exact = three_cell_boxes(shares, rho, nu, points=80)
    bins = np.array([*exact, (0, -1, 1)])
    expected = np.log([*exact.values(), exact[0, 0, 1] + exact[0, 1, 1]])
    at = VineParameters(np.array(rho), np.array([nu]), np.ones(3, bool), np.c_[shares, np.ones(3)])
    values, error = log_box_probabilities(bins, [at], 0.002, np.random.default_rng(1))
    # A box of probability 1e-7 is beyond the reference's own accuracy.
    common = expected > -12
    np.testing.assert_allclose(values[0, common], expected[common], atol=5 * 0.002)
    assert error > 0


@given(st.integers(2, 300), st.integers(1, 6))
def test_a_truncated_vine_has_the_first_pairs(cells, trees):
    pairs = pair_cells(cells, trees)
    assert pairs == [(a, b) for a, b in pair_cells(cells) if b - a <= trees]
    assert count_cells(len(pairs), trees) == cells
    assert count_trees(len(pairs), cells) == min(trees, cells - 1)
    assert all(sorted(order) == list(range(cells)) for order in outward_orders(cells, trees))


def test_only_a_very_large_vine_shortens_its_names():
    assert pair_names("abcd", trees=2) == ["a, b", "b, c", "c, d", "a, c | b", "b, d | c"]
    assert pair_names(range(50))[-1] == "0, 49 | " + ", ".join(map(str, range(1, 49)))
    names = pair_names(range(56))
    assert names[-1] == "0, 55 | 1, ..., 54"
    assert len(set(names)) == len(names)


@pytest.mark.parametrize(("cells", "trees"), [(3, 1), (7, 3), (56, 2), (200, 1)])
@pytest.mark.parametrize("shared_nu", [True, False])
def test_a_truncated_vine_matches_pyvinecopulib(cells, trees, shared_nu):
    parameters = random_vine(cells, cells, shared_nu, trees=trees)
    vine = lb.DVine(*parameters, trees=trees)
    u = vine.rvs(20, random_state=1)
    expected = np.log(peer_vine(*parameters, cells=cells).pdf(u))
    assert (vine.cells, vine.trees) == (cells, trees)
    np.testing.assert_allclose(vine.logpdf(u), expected, atol=1e-8, rtol=0)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(3, 8), st.integers(1, 3), st.booleans())
def test_a_truncated_vine_is_the_full_one_with_its_last_pairs_off(seed, cells, trees, shared_nu):
    rng, (rho, nu, included) = np.random.default_rng(seed), random_vine(seed, cells, shared_nu)
    pairs = len(pair_cells(cells, trees))
    included[pairs:] = False
    full = VineParameters(rho, nu, included, np.tile([0.5, 0.8, 1.0], (cells, 1)))
    short = full._replace(rho=rho[:pairs], nu=nu[:pairs], included=included[:pairs])
    orders = outward_orders(cells)
    measures = tuple(rng.choice([MARGINAL, TRUNCATED], cells).tolist())
    group = RowGroup(slice(None), measures, orders[rng.integers(len(orders))])
    likelihood = BinnedLikelihood(rng.integers(-1, 3, (6, cells)), [group])
    u = rng.uniform(0.02, 0.98, (6, cells))

    def results(at, trees):
        vine = lb.DVine(at.rho, at.nu, at.included, trees=trees)
        weights, gradient = likelihood.gradient(u, at)
        return [
            *(method(u) for method in (vine.logpdf, vine.rosenblatt, vine.inverse_rosenblatt)),
            *(method(u, at) for method in (likelihood.to_marginal, likelihood.from_marginal)),
            weights,
            gradient.rho[:pairs],
            gradient.nu[:pairs],
            gradient.cdf,
        ]

    for found, expected in zip(results(short, trees), results(full, None), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_a_truncated_vine_grows_in_proportion_to_its_cells():
    def sizes(cells):
        program = binned_program(Layout(cells, 2, True), (TRUNCATED,) * cells)
        orders = outward_orders(cells, 2)
        return np.array([len(program.operations), program.registers, np.size(orders)])

    np.testing.assert_array_equal(sizes(200) - sizes(20), 9 * (sizes(40) - sizes(20)))


def test_box_probabilities_do_not_depend_on_how_many_are_held_at_once(monkeypatch):
    at = VineParameters(*random_vine(1, 6, True, trees=2), np.tile([0.6, 1.0], (6, 1)))
    bins = np.random.default_rng(1).integers(2, size=(12, 6))
    whole, _ = log_box_probabilities(bins, [at], 0.05, np.random.default_rng(2))
    monkeypatch.setattr(box_probability, "_MOST_POSITIONS", 50)
    in_parts, _ = log_box_probabilities(bins, [at], 0.05, np.random.default_rng(2))
    np.testing.assert_allclose(in_parts, whole, rtol=1e-12)


SCALES = {"normal": special.ndtri, "log": np.log}


@pytest.mark.parametrize("scale", SCALES)
def test_every_scale_gives_the_same_copula(scale):
    vine, convert = lb.DVine(*random_vine(2, 4, False)), SCALES[scale]
    u = vine.rvs(50, random_state=1)
    given = convert(u)
    close = {"rtol": 1e-9, "atol": 1e-10}
    np.testing.assert_allclose(vine.rvs(50, random_state=1, scale=scale), given, **close)
    np.testing.assert_allclose(vine.pdf(given, scale=scale), vine.pdf(u), **close)
    for method in (vine.rosenblatt, vine.inverse_rosenblatt):
        np.testing.assert_allclose(method(given, scale=scale), convert(method(u)), **close)
    np.testing.assert_allclose(
        vine.logpdf_and_gradient(given[:3], scale=scale).u,
        differences(lambda x: vine.logpdf(x, scale=scale).sum(), given[:3]),
        rtol=1e-5,
        atol=1e-6,
    )


@pytest.mark.parametrize("score", [8.5, 20.0, 37.0, -45.0, 300.0])
def test_a_value_far_in_either_tail_keeps_its_density(score):
    rho, z = [0.6, -0.3, 0.4], np.array([score, 0.3, -1.0])
    vine, exact = lb.DVine(rho, 6), exact_logpdf(z, rho, 6, "normal")
    assert vine.logpdf(z, scale="normal") == pytest.approx(exact, rel=1e-9)
    if score < 38:
        assert vine.logpdf(special.log_ndtr(z), scale="log") == pytest.approx(exact, rel=1e-9)
    np.testing.assert_allclose(
        vine.logpdf_and_gradient(z, scale="normal").u[0],
        differences(lambda x: vine.logpdf(x, scale="normal"), z, 1e-4),
        rtol=1e-5,
    )
