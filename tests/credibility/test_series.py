"""Series that the shared model fits badly: flat ones, copies, and those with repeated bad years."""

from dataclasses import replace

import numpy as np
import pytest

import lossbayes as lb
from lossbayes._credibility.cost import check_cost
from lossbayes.data._credibility_table import read_panel
from lossbayes.risk._credibility.bad_years import find_bad_years
from tests.credibility.panels import fit, simulated

TABLE = simulated(series=9, years=10, groups=1, seed=3)


def with_ratios(rows, values):
    table = TABLE.copy()
    table.loc[rows, "loss_ratio"] = values
    return table


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        ([0.6] * 10, 1),
        (0.6 + 0.0004 * (np.arange(10) % 3), 1),
        ([0.5, 0.8, 0.6, 0.9, 0.4, *[0.7] * 5], 6),
        ([0.5, 0.8, 0.6, 0.6, 0.6, 0.9, 0.4, 0.7, 0.7, 0.5], 10),
        ([0.0] * 10, 10),
    ],
)
def test_a_planned_ratio_counts_once(values, kept):
    panel = read_panel(with_ratios(range(10), values)).without_plans()
    assert panel.seen.sum(axis=1).tolist() == [kept] + [10] * 8
    assert len(panel.warnings) == (kept < 10)


@pytest.mark.slow
def test_flat_series_take_their_spread_from_the_others():
    result = fit(with_ratios(range(30), 0.62))
    var, scales = result.summary()["var"], result._posterior.forecast.draws["scale"]
    assert 0.5 < np.median(scales[:, :3]) / np.median(scales[:, 3:]) < 2
    assert result.mean() < result.value_at_risk(0.99) < var.max()
    assert any("planned" in text and "c0, c1" in text for text in result.warnings)


@pytest.mark.slow
def test_series_with_no_variance_of_their_own_are_refused_by_name():
    with pytest.raises(ValueError, match="no variance of their own in c0, c1"):
        fit(with_ratios(range(50), np.tile(TABLE["loss_ratio"][:10], 5)))


@pytest.mark.slow
def test_repeated_bad_years_are_in_the_forecast(tmp_path):
    result = fit(with_ratios([1, 6], [2.6, 2.9]))
    var = result.value_at_risk(0.99, "c0")
    assert var > 2.9
    assert any("Bad years repeat for c0," in text for text in result.warnings)
    assert result.var_interval(0.99, 0.9, "c0")[1] > var
    drawn = result.simulate(40_000, 1, by_series=True)["c0"]
    assert (drawn > var).mean() == pytest.approx(0.01, abs=4 * (0.01 / 40_000) ** 0.5)
    assert drawn.mean() == pytest.approx(result.mean("c0"), abs=4 * drawn.sem())
    assert lb.load(result.save(tmp_path / "fit.nc")).value_at_risk(0.99, "c0") == var


def test_bad_years_are_seldom_found_by_chance():
    scores = np.random.default_rng(1).standard_t(5, (4000, 10))
    found = find_bad_years(scores, 5, 50)
    assert sum(bad.chances.mean() for bad in found.values()) / len(scores) < 0.003


@pytest.mark.parametrize(("worst", "periods"), [([9, 8], [0, 1]), ([9, 1], None), ([300, 3], None)])
def test_one_bad_year_or_one_mistake_is_no_pattern(worst, periods):
    found = find_bad_years(np.array([[*worst, np.nan, *np.linspace(-1, 1, 8)]]), 4, 500)
    assert (found[0].periods.tolist() if found else None) == periods
    if found:
        assert found[0].chances.mean() == pytest.approx(1 / 10, rel=0.02)


def test_a_huge_panel_is_refused_or_given_a_time():
    panel = read_panel(TABLE)
    rows = np.zeros(20_000, int)
    huge = replace(panel, ratios=panel.ratios[rows])
    with pytest.raises(ValueError, match=r"draws of 20,000 series .* GB"):
        check_cost(huge, 4, 2_000_000, 300)
    with pytest.warns(UserWarning, match=r"about \d+ minutes"):
        check_cost(replace(panel, ratios=np.zeros((1000, 100))), 4, 2000, 300)
