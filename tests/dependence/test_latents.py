"""Latents that move with the parameters, and the moves for cells that nearly exclude each other."""

import numpy as np
import pytest
from scipy import special

import lossbayes as lb
from lossbayes.numerics._vine.binned import BinnedLikelihood, RowGroup, VineParameters
from lossbayes.numerics._vine.program import MARGINAL, TRUNCATED
from lossbayes.numerics._vine.row_groups import suited_likelihood
from lossbayes.samplers._latents import layer
from lossbayes.samplers._latents.carried import CarriedLikelihood
from lossbayes.samplers._latents.sample import row_classes
from lossbayes.samplers._latents.transport import fit_transport
from lossbayes.samplers._vine import refresh
from tests.vine.helpers import ERRORS, crooked_transport, z_scores
from tests.vine.oracles import copula_cdf, differences, nodes, table_of

CDF = np.tile([0.9, 0.97, 1], (3, 1))
AT = VineParameters(
    np.array([0.6, 0.5, 0.2]), np.array([5.0]), np.ones(3, bool), CDF, np.array([3, 4, 0])
)


def test_the_mean_weight_is_the_box_probability_under_any_transport():
    rows, rng = 50_000, np.random.default_rng(1)
    plain = BinnedLikelihood.conditional(np.tile([0, 1, 2], (rows, 1)))
    carried = CarriedLikelihood(plain, crooked_transport(np.zeros(rows, int), 0.1))
    weights = np.exp(carried.log_weights(rng.random((rows, 3)), AT))
    u = lb.DVine(AT.rho, 5, families=["clayton", "gumbel", "t"]).rvs(2_000_000, rng)
    share = ((u[..., None] >= CDF[:, :-1]).sum(axis=2) == [0, 1, 2]).all(axis=1).mean()
    assert abs(weights.mean() - share) < ERRORS * np.sqrt(share / len(u) + weights.var() / rows)


@pytest.fixture
def mixed():
    rng = np.random.default_rng(1)
    groups = [
        RowGroup(np.arange(5), (TRUNCATED,) * 3, (1, 2, 0)),
        RowGroup(np.arange(5, 12), (MARGINAL, TRUNCATED, MARGINAL)),
    ]
    plain = BinnedLikelihood(rng.integers(-1, 3, size=(12, 3)), groups)
    return CarriedLikelihood(plain, crooked_transport(np.arange(12) % 3 - 1)), rng.random((12, 3))


@pytest.mark.parametrize("included", [[1, 1, 1], [1, 0, 1], [1, 1, 0]])
def test_gradients_and_conversions_are_exact(mixed, included):
    (carried, positions), at = mixed, AT._replace(included=np.array(included, bool))
    rows, gradient = carried.gradient(positions, at)
    np.testing.assert_allclose(rows, carried.log_weights(positions, at))
    for name in ("rho", "nu"):

        def total(x, name=name):
            return carried.log_weights(positions, at._replace(**{name: x})).sum()

        expected = differences(total, getattr(at, name))
        np.testing.assert_allclose(getattr(gradient, name), expected, rtol=1e-5, atol=1e-7)
    back = carried.from_marginal(carried.to_marginal(positions, at), at)
    np.testing.assert_allclose(back, positions, atol=1e-8)
    some = np.array([7, 7, 2])
    np.testing.assert_allclose(carried.take(some).log_weights(positions[some], at), rows[some])


@pytest.mark.parametrize("exclusive", [True, False])
def test_a_transport_is_fitted_only_where_it_removes_noise(exclusive):
    rng, rho = np.random.default_rng(1), [0.1, -0.3, -0.6, -0.2, -0.4, -0.98]
    rho = np.array(rho if exclusive else [0.1] * 6)
    cdf = np.array([[0.9, 1], [0.98, 1], [0.55, 1], [0.6, 1]])
    bins = (lb.DVine(rho, 15).rvs(4000, rng) > cdf[:, 0] * np.ones(4)).astype(np.int64)
    if not exclusive:
        cdf = np.tile(np.arange(1, 5) / 4, (4, 1))
        bins = (4 * lb.DVine(rho, 15).rvs(4000, rng)).astype(np.int64)
    at, plain = (
        VineParameters(rho, np.array([15.0]), np.ones(6, bool), cdf),
        suited_likelihood(bins),
    )
    fitted = fit_transport(plain, row_classes(plain), at, rng)
    assert (fitted is not plain) == exclusive
    if exclusive:
        # Over the latents' posterior, the gradient in the weak pairs varies far less.
        variances = []
        for likelihood in plain, fitted:
            positions, gradients = rng.random(bins.shape), []
            logs = likelihood.log_weights(positions, at)
            for _ in range(120):
                new = likelihood.log_weights(proposed := rng.random(bins.shape), at)
                taken = new - logs > np.log(rng.random(len(bins)))
                positions[taken], logs[taken] = proposed[taken], new[taken]
                gradients.append(likelihood.gradient(positions, at)[1].rho[:5])
            variances.append(np.var(gradients[40:], axis=0).sum())
        assert variances[1] < variances[0] / 3


def z_near_exclusion(moves=5000):
    """Alternate the two moves on a 2 x 2 table, and compare rho with quadrature."""
    counts, rng = np.array([[18, 60], [40, 0]]), np.random.default_rng(1)
    options = {"margins": "empirical", "nu_prior": 8.0}
    model = lb.models.vine_model(table_of(counts), **options)
    step = lb.samplers.VineHMC(model=model)
    step._latents, target = None, step._target
    plain = BinnedLikelihood.conditional(target.likelihood.bins)
    target.likelihood = CarriedLikelihood(
        plain, crooked_transport(np.zeros(counts.sum(), int), 0.03, cells=2)
    )
    state = step._enter(model.initial_point() | {"rho_interval__": np.array([-4.0])})
    move = layer.LayerMove(0, 0, np.tile([0.96, 0.28], (counts.sum(), 1)))
    move.step_size.value, chain = 1.2, []
    for _ in range(moves):
        state = refresh.resample_rows(target, state, np.arange(counts.sum()), 2, rng)
        state = move.move(target, plain, state, rng, tune=False)
        chain.append([state.x[0], state.x[0] ** 2])

    (x, of_x), shares = nodes(160, -14, 0), counts / counts.sum()
    rho, p, q = np.tanh(x / 2), shares[0].sum(), shares[:, 0].sum()
    both = copula_cdf(p, q, rho[:, None], np.array([8.0]), 400)[:, 0]
    boxes = np.maximum([both, p - both, q - both, 1 - p - q + both], 1e-300)
    weight = special.softmax(counts.ravel() @ np.log(boxes) + np.log(of_x * (1 - rho**2)))
    return np.abs(z_scores(np.array([chain[50:]]), [weight @ x, weight @ x**2])).max()


@pytest.mark.slow
def test_the_moves_near_exclusion_keep_the_posterior(monkeypatch):
    monkeypatch.setattr(layer, "_LARGEST_SHARE", 1)
    assert z_near_exclusion() < ERRORS


@pytest.mark.slow
def test_a_broken_move_across_the_layer_is_caught(monkeypatch):
    def one_side_only(inside, run=layer._run_through_middle):
        return run(inside) & (np.arange(inside.shape[1]) >= inside.shape[1] // 2)

    monkeypatch.setattr(layer, "_LARGEST_SHARE", 1)
    monkeypatch.setattr(layer, "_run_through_middle", one_side_only)
    assert z_near_exclusion() > ERRORS
