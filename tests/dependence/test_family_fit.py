"""Fits that average over the pairs' families."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import lossbayes as lb
from lossbayes.models._compat import quiet_sampling
from lossbayes.numerics._pairs.registry import NAMES
from tests.vine.helpers import fit_quietly
from tests.vine.oracles import _peer_pair, copula_cdf, nodes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")]

COUNTS = np.array([[17, 9, 2], [9, 12, 3], [2, 3, 9]])
UPPER_TAILED = ["gumbel", "joe", "survival_clayton"]


def losses(rows=120, cells=3, family="gumbel"):
    u = lb.DVine([0.7] * (cells - 1), families=family, trees=1).rvs(rows, 1)
    return pd.DataFrame(stats.genpareto.ppf(u, 0.2)).add_prefix("c")


def evidence(name):
    """Of COUNTS, whose likelihood is negligible outside this range of rho."""
    u, v = np.meshgrid(*(COUNTS.sum(k).cumsum()[:2] / COUNTS.sum() for k in (1, 0)), indexing="ij")
    grid = np.zeros((4, 4))
    grid[1:, 3], grid[3, 1:] = (COUNTS.sum(k).cumsum() / COUNTS.sum() for k in (1, 0))
    total = 0.0
    for rho, of_rho in zip(*nodes(24, 0, 0.92), strict=True):
        for nu, of_nu in zip(*nodes(10, 1, 20), strict=True) if name == "t" else [(1, 19)]:
            grid[1:3, 1:3] = (
                copula_cdf(u, v, rho, nu, 48)
                if name == "t"
                else _peer_pair(name, rho, nu).cdf(np.c_[u.ravel(), v.ravel()]).reshape(2, 2)
            )
            total += of_rho * of_nu * (np.diff(np.diff(grid, axis=0), axis=1) ** COUNTS).prod()
    return total


def test_family_probabilities_match_quadrature():
    table = pd.DataFrame(np.repeat(np.argwhere(COUNTS) + 0.5, COUNTS.ravel(), axis=0))
    fit = fit_quietly(table, bins=[0, 1, 2, 3], families="all", draws=3000, tune=200)
    expected = np.array([evidence(name) for name in NAMES])
    assert np.ptp(expected / expected.sum()) > 0.1
    found = fit.family_probabilities.iloc[0][NAMES]
    np.testing.assert_allclose(found, expected / expected.sum(), atol=0.02)


def test_cells_never_seen_together_return_the_prior():
    table = pd.DataFrame({"a": [1, 3] * 2 + [np.nan] * 4, "b": [np.nan] * 4 + [1, 3] * 2})
    fit = fit_quietly(table, bins=[0, 2, 4], families=["t", "frank", "joe"], draws=2000)
    np.testing.assert_allclose(fit.family_probabilities, 1 / 3, atol=0.03)


def test_a_gumbel_vine_is_found_to_be_upper_tailed():
    fit = fit_quietly(losses(1000), trees=1, families="all", draws=100)
    assert (fit.family_probabilities[UPPER_TAILED].sum(axis=1) > 0.95).all()
    assert not fit._predictive.joint_extremes.misfit.any()


def test_no_chain_is_trapped_in_families_that_only_suit_each_other():
    fit = fit_quietly(lb.example("thesis"), families="all", chains=4, draws=40, tune=80)
    codes = fit.idata["posterior"]["family"].values
    assert ((codes[..., 1:3] == NAMES.index("t")).mean(axis=1) > 0.9).all()


@pytest.mark.parametrize(
    "options",
    [
        {"families": ["t", "joe"], "select": True, "shared_nu": False},
        {"families": ["gaussian", "gumbel"], "margins": "estimated", "tail": None},
        {"families": ["t", "gumbel"], "sampler": "gibbs", "tail": None},
        {"families": "gumbel", "sampler": "gibbs", "tail": None},
        {"families": ["gumbel"], "margins": "empirical", "select": True},
    ],
    ids=str,
)
def test_families_go_through_the_whole_result(options, tmp_path):
    fit = fit_quietly(losses(), bins=8, draws=30, tune=40, **options)
    table = fit.family_probabilities
    np.testing.assert_allclose(table.sum(axis=1), 1)
    assert set(table) - {"independent"} == set(np.atleast_1d(options["families"]))
    assert ("t" in table) or fit.summary().filter(like="nu", axis=0)["mean"].isna().all()
    assert np.isfinite(fit.compute_log_likelihood(0.2)["log_likelihood"]["observed_bin"]).all()
    assert np.isfinite(fit.posterior_predictive(4, 1)["posterior_predictive"]["loss"]).all()
    fit.save(tmp_path / "fit")
    loaded = lb.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.family_probabilities, table)
    assert loaded.value_at_risk() == fit.value_at_risk()
    again = loaded.refit(None, progressbar=False, cores=1)
    pd.testing.assert_frame_equal(again.family_probabilities, table)


def test_one_family_reaches_the_simulation_and_the_replicates():
    fit = fit_quietly(losses(300, 2, "clayton"), families="clayton", draws=50)
    replicates = fit.posterior_predictive(50, 1)["posterior_predictive"]["loss"].values
    for rows in fit.simulate(15_000, 1).to_numpy(), replicates.reshape(-1, 2):
        u = stats.rankdata(rows, axis=0) / len(rows)
        assert (u < 0.1).all(axis=1).sum() > 2 * (u > 0.9).all(axis=1).sum()


def test_plain_sampling_moves_the_families():
    model = lb.models.vine_model(losses(40), margins="empirical", families=["frank", "gumbel"])
    with model, quiet_sampling():
        idata = pm.sample(
            60,
            tune=40,
            chains=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    assert "births" in idata["sample_stats"]
    assert {NAMES[code] for code in np.unique(idata["posterior"]["family"])} == {"frank", "gumbel"}


@pytest.mark.parametrize("families", ["normal", [], ["t", "t", "joe"], ["all"], None], ids=str)
def test_bad_families_are_refused(families):
    with pytest.raises(ValueError, match="families"):
        fit_quietly(losses(), families=families)
