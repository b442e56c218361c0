"""Averaging a noisy row over several positions in its bins."""

import numpy as np
import pytest

import lossbayes as lb
from lossbayes.data._margins.table import bin_table
from lossbayes.numerics._vine.binned import RowGroup, VineParameters
from lossbayes.numerics._vine.program import MARGINAL, TRUNCATED
from lossbayes.numerics._vine.replicates import ReplicatedLikelihood
from lossbayes.numerics._vine.row_groups import suited_likelihood
from tests.vine.helpers import ERRORS

CDF = np.tile([0.9, 0.97, 1], (3, 1))
AT = VineParameters(
    np.array([0.6, 0.5, 0.2]), np.array([5.0]), np.ones(3, bool), CDF, np.array([3, 4, 0])
)


def test_the_mean_weight_is_the_box_probability_with_less_noise():
    rows, rng = 20_000, np.random.default_rng(1)
    bins, groups = np.tile([0, 1, 2], (rows, 1)), [RowGroup(slice(None), (TRUNCATED,) * 3)]
    likelihood = ReplicatedLikelihood(bins, groups, np.arange(rows // 2))
    averaged, plain = np.exp(likelihood.log_weights(rng.random(bins.shape), AT)).reshape(2, -1)
    u = lb.DVine(AT.rho, 5, families=["clayton", "gumbel", "t"]).rvs(1_000_000, rng)
    share = ((u[..., None] >= CDF[:, :-1]).sum(axis=2) == bins[0]).all(axis=1).mean()
    assert abs(averaged.mean() - share) < ERRORS * np.sqrt(share / len(u) + plain.var() / rows)
    assert averaged.var() < plain.var() / 5


def test_the_gradient_matches_finite_differences():
    rng = np.random.default_rng(1)
    bins, positions = rng.integers(3, size=(12, 3)), rng.random((12, 3))
    groups = [
        RowGroup(np.arange(5), (TRUNCATED,) * 3, (1, 2, 0)),
        RowGroup(np.arange(5, 12), (MARGINAL, TRUNCATED, MARGINAL)),
    ]
    likelihood = ReplicatedLikelihood(bins, groups, np.array([1, 4, 9]))
    rows, gradient = likelihood.gradient(positions, AT)
    np.testing.assert_allclose(rows, likelihood.log_weights(positions, AT))
    for pair, step in enumerate(1e-6 * np.eye(3)):
        low, high = (
            likelihood.log_weights(positions, AT._replace(rho=AT.rho + side * step)).sum()
            for side in (-1, 1)
        )
        assert gradient.rho[pair] == pytest.approx((high - low) / 2e-6, rel=1e-6)


def test_the_rows_averaged_are_those_with_a_rare_loss():
    table = lb.example("medical-costs")
    binned = bin_table(table, "auto")
    noisy = suited_likelihood(binned.bins, for_copula=True, replicate=True)._noisy
    assert 100 < len(noisy) < len(table) / 5
    assert (table[["psychotherapy", "inpatient"]].iloc[noisy] > 0).any(axis=1).mean() > 0.9
