"""The check of joint extremes, tail dependence, and the warnings on the dependence."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lossbayes as lb
from lossbayes._vine.dependence import family_warnings
from lossbayes.numerics._pairs.measures import upper_tail_dependence
from lossbayes.numerics._pairs.registry import NAMES
from lossbayes.risk._vine.joint_extremes import _against_fit, joint_extremes
from lossbayes.risk._vine.predictive import VineDraws
from tests.vine.helpers import fit_quietly


@pytest.mark.parametrize("rho", [-0.5, 0.3, 0.8])
@pytest.mark.parametrize("name", [name for name in NAMES if name != "gaussian"])
def test_tail_dependence_is_the_limit_of_the_conditional_chance(name, rho):
    far = [7.5, 7.5]
    score = lb.DVine([rho], 3, families=name).rosenblatt(far, scale="normal").ravel()[1]
    found = upper_tail_dependence(np.array([rho]), np.array([3.0]), np.array([NAMES.index(name)]))
    assert found[0] == pytest.approx(2 * special.ndtr(-score), abs=2e-3)


def test_counts_follow_fishers_distribution():
    exact = stats.nchypergeom_fisher(200, 30, 20, 4.0)
    expected = exact.mean(), exact.cdf(11), exact.sf(10)
    np.testing.assert_allclose(_against_fit(11, 30, 20, 200, np.log(4)), expected)


def gaussian_draws(rho, cells):
    rho = np.full((1, cells - 1), rho)
    return VineDraws(rho, np.full((1, 1), 1e6), rho != 0, np.ones((1, cells, 1)))


@pytest.mark.parametrize(("family", "alarm"), [("gaussian", False), ("joe", True)])
def test_atoms_and_missing_values_neither_raise_nor_hide_an_alarm(family, alarm):
    rng = np.random.default_rng(1)
    u = lb.DVine([0.5] * 7, families=family, trees=1).rvs(3000, rng)
    bins = (50 * np.maximum(u - np.linspace(0, 0.95, 8), 0)).astype(int)
    bins[rng.random(bins.shape) < 0.15] = -1
    check = joint_extremes(bins, gaussian_draws(0.5, 8), rng)
    assert len(check.seen) == 28
    assert check.misfit.any() == alarm


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
def test_the_warning_names_the_remedy():
    table = pd.DataFrame(stats.expon.ppf(lb.DVine([0.6], families="joe").rvs(3000, 1)))
    fit = fit_quietly(table, draws=50)
    assert any("more often" in text and "families='all'" in text for text in fit.warnings)
    assert fit.plot("dependence").axes[1].get_yticklabels()[0].get_text() == "0, 1"
    assert not any("together" in text for text in fit.refit(families="joe").warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "warns"), [(0.6, True), (1e6, False)])
def test_nu_warns_at_its_lower_end_and_is_noted_at_its_upper(nu, warns):
    table = pd.DataFrame(stats.expon.ppf(lb.DVine([0.5] * 3, nu).rvs(1500, 1)))
    fit = fit_quietly(table, draws=50)
    assert any("nu presses" in text for text in fit.warnings) == warns
    (note,) = (each.note for each in fit._digest([0.9]).tables if each.key == "dependence")
    assert ("upper end" in note) != warns


@pytest.mark.parametrize(("codes", "warns"), [([0, 0, 4, 4], True), ([0, 4, 4, 0], False)])
def test_chains_that_disagree_on_a_family_are_reported(codes, warns):
    ones = np.ones((4, 1))
    draws = VineDraws(ones / 2, ones, ones > 0, np.ones((4, 2, 1)), np.c_[codes])
    record = SimpleNamespace(candidates=[0, 4], model_arguments={"select": False})
    assert bool(list(family_warnings(record, draws, ["a, b"], 2))) == warns
