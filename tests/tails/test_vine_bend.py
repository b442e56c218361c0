"""The vine's default tail: heavy where the losses are, finite, and open about its assumption."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lossbayes as lb
from lossbayes.risk._vine.conditional import Box, Range
from lossbayes.risk._vine.simulation import GrossRows, simulate
from tests.tails.test_amounts import to_one_digit
from tests.vine.helpers import fit_quietly
from tests.vine.test_tails import margins_of, pareto_table, posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture(scope="module")
def heavy():
    return fit_quietly(pareto_table([1.3, 1.3], 150), rho_prior=0.3, nu_prior=6, draws=250)


def test_a_shape_above_one_is_learnt_and_the_mean_stays_finite():
    margins = margins_of(pareto_table([1.4, 1.4], 3000))
    posterior = posterior_of(margins, 2000)
    shapes = posterior["tail_shape"].values[0]
    assert (np.abs(shapes.mean(axis=0) - 1.4) < 3 * shapes.std(axis=0)).all()
    cell = margins.distributions(posterior)[0]
    assert np.isfinite(cell.stop_loss(cell.threshold)).all()


@pytest.mark.parametrize("stated", [None, 50])
def test_the_bend_lies_where_the_manual_says(stated):
    table = pareto_table([1.3, 1.3], 200)
    largest = table["a"].max() * (stated or 1)
    margins = margins_of(table, lb.Scenario("a", largest, 5000) if stated else None)
    posterior = posterior_of(margins, 40)
    cell, (shape, scale) = margins.distributions(posterior)[0], margins.parameters(posterior)
    u, shape, scale = cell.threshold, shape[0], scale[0]
    bend = u + (largest - u) * 100 ** posterior["tail_bend"].values[0]
    near = stats.genpareto(shape, u, scale)
    far = stats.genpareto(np.minimum(shape, 0.4), bend, scale + shape * (bend - u))
    for x in largest * np.array([2, 30, 1000]):
        expected = near.sf(np.minimum(x, bend)) * far.sf(x) / near.sf(largest)
        np.testing.assert_allclose(cell.chance_above(x) / cell.chance_above(largest), expected)


@pytest.mark.parametrize("options", [{"cap": 1e9}, {"tail_prior": 0.9}, {"tail_prior": "v0.2"}])
def test_a_cap_or_a_prior_replaces_the_bend(options):
    table = pareto_table([1.3, 1.3], 100)
    assert "bend" in " ".join(margins_of(table).assumptions())
    margins = margins_of(table, **options)
    posterior = posterior_of(margins, 100)
    assert "bend at" not in " ".join(margins.assumptions())
    assert not any(cell.has_bend for cell in margins.distributions(posterior))
    assert ("rest on the cap" in " ".join(margins.warnings(posterior))) == ("cap" in options)


def test_one_loss_at_the_cap_leaves_the_shape_alone_and_several_raise_it():
    table = pareto_table([0.5, 0.5], 80)
    free, capped = (
        posterior_of(margins_of(table, cap=cap), 200)["tail_shape"]
        for cap in (None, table.max().to_dict())
    )
    np.testing.assert_array_equal(free, capped)
    limit = table["a"].nlargest(3).min()
    assert margins_of(table.clip(upper=limit), cap=limit).excesses[0].censored.sum() == 3


def test_rounded_amounts_give_the_tail_of_the_exact_ones():
    exact = pd.DataFrame({"a": 1e3 * stats.pareto(1.5).ppf((np.arange(2000) + 0.5) / 2000)})
    margins = margins_of(to_one_digit(exact.assign(b=exact["a"] * 1.7)))
    for tail, excesses in zip(margins.tails, margins.excesses, strict=True):
        law = stats.genpareto(1 / 1.5, scale=tail.threshold / 1.5)
        assert stats.kstest(excesses.values, law.cdf).statistic < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    "view",
    [
        lambda fit: fit,
        lambda fit: fit.net(each=lb.Layer(50, 500)),
        lambda fit: fit.given({"a": (50, None)}),
    ],
    ids=["plain", "net", "given"],
)
def test_the_figures_at_each_end_of_the_bend_are_those_of_a_full_simulation(heavy, view):
    fitted = view(heavy)._predictive
    predictive, rough = fitted.posterior.predictive, fitted.bend.at_the_ends(None, 0.999)
    for end in (0, 1):
        moved = replace(predictive, cells=[cell.bent(end) for cell in predictive.cells])
        rows = GrossRows(moved, 400_000, [1])
        outcomes = simulate(moved, fitted.record.table.binnings, rows).outcomes
        found = [each.value[0] for each in outcomes.measures(None, np.array([0.999]))]
        np.testing.assert_allclose(rough[end], found, rtol=0.25)


@pytest.mark.slow
def test_only_figures_that_rest_on_the_bend_say_so(heavy):
    with pytest.warns(lb.RiskWarning, match="90% TVaR of the total rests on the assumption"):
        assert math.isfinite(heavy.tail_value_at_risk(0.9))
    with pytest.warns(lb.RiskWarning, match="mean of a rests on the assumption"):
        assert math.isfinite(heavy.mean("a"))
    light = fit_quietly(pareto_table([0, 0], 400), rho_prior=0.3, nu_prior=6, draws=100)
    assert not list(light._predictive.bend.level_warnings("the total", None, [0.9, 0.995]))


def test_an_exact_loss_far_in_a_tail_has_the_tails_density():
    margins = margins_of(pareto_table([1.3, 1.3], 150), tail_prior=0.9)
    cell = margins.distributions(posterior_of(margins, 50))[0]
    chances = Box.of(cell, Range(1e10, 1e10), 50).chances
    density = cell.chance_above(0.999e10) - cell.chance_above(1.001e10)
    np.testing.assert_allclose(chances / chances.sum(), density / density.sum(), rtol=1e-3)


@pytest.mark.slow
def test_a_loss_too_far_out_is_refused_for_that_reason(heavy):
    with pytest.raises(ValueError, match="too far out in the tail"):
        heavy.given({"a": 1e15})


@pytest.mark.slow
def test_a_fit_saved_by_0_2_keeps_its_prior_until_it_is_asked_to_change(tmp_path):
    old = lb.load(FIXTURES / "vine-tails-format2.nc")
    again = lb.load(old.refit(cap=None, cores=1, progressbar=False).save(tmp_path / "again.nc"))
    assert "tail_bend" not in again.model.named_vars
    assert again.idata["posterior"]["tail_shape"].max() < 1
    assert (
        "tail_bend" in again.refit(tail_prior=None, cores=1, progressbar=False).idata["posterior"]
    )
