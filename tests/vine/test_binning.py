import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lossbayes as lb
from lossbayes.data._margins.binning import make_binning
from lossbayes.data._margins.scenarios import as_scenarios
from lossbayes.data._margins.table import bin_table
from lossbayes.numerics._margins.binned import BinnedDistribution
from lossbayes.numerics._vine.association import strongest_path

GOOD = pd.DataFrame(
    np.random.default_rng(0).lognormal(size=(30, 3)), columns=["fire", "flood", "theft"]
)


def awkward_column(seed, rows):
    rng = np.random.default_rng(seed)
    losses = rng.lognormal(rng.uniform(-5, 15), rng.uniform(0.1, 3), rows)
    losses = np.minimum(losses, np.quantile(losses, rng.choice([1, 0.7])))
    losses -= rng.choice([0, np.median(losses)])
    losses[rng.random(rows) < rng.choice([0, 0.5, 0.97])] = 0
    losses[:2] = 1, 2
    return losses.round(rng.choice([0, 12]))


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(8, 3000), st.sampled_from(["auto", 2, 50]))
def test_bins_are_ordered_hold_every_loss_and_keep_the_mean(seed, rows, bins):
    losses = awkward_column(seed, rows)
    margin = make_binning("x", losses, bins)
    codes = margin.locate(losses)
    assert (np.diff(margin.lower) > 0).all()
    assert (margin.upper[:-1] <= margin.lower[1:]).all()
    assert ((margin.lower[codes] <= losses) & (losses <= margin.upper[codes])).all()
    assert margin.means @ margin.counts == pytest.approx(
        losses.sum(), abs=1e-9 * np.abs(losses).sum()
    )
    if bins == "auto":
        assert margin.counts.min() > 0
        assert (margin.upper[codes] == margin.lower[codes])[losses == 0].all()


def test_simulated_losses_keep_the_mean_and_the_tail():
    losses = lb.example("health")["inpdol"].to_numpy()
    margin = make_binning("x", losses, "auto")
    grid = ((np.arange(2_000_000) + 0.5) / 2_000_000)[:, None]
    cdf = margin.counts.cumsum() / len(losses)
    binned = BinnedDistribution(cdf[None], margin.lower, margin.upper, margin.power, np.inf)
    drawn = binned.quantiles(grid[:, 0], np.zeros(len(grid), np.int64))
    assert drawn.mean() == pytest.approx(losses.mean(), rel=1e-3)
    assert (drawn == 0).mean() == pytest.approx((losses == 0).mean(), abs=1e-6)
    np.testing.assert_allclose(
        np.quantile(drawn, [0.95, 0.99]), np.quantile(losses, [0.95, 0.99]), rtol=0.02
    )


def test_few_distinct_values_stay_atoms():
    margin = make_binning("x", np.repeat([0.0, 1, 2, 7], [20, 9, 3, 1]), "auto")
    assert margin.lower.tolist() == margin.upper.tolist() == [0, 1, 2, 7]


def test_given_edges_are_uniform_and_hold_their_lower_edge():
    margin = make_binning("x", np.array([0, 1, 1.5, 4, np.nan]), [0, 1, 2, 3, 4])
    assert margin.counts.tolist() == [1, 2, 0, 1]
    assert margin.means.tolist() == [0.5, 1.5, 2.5, 3.5]


def test_scenarios_split_a_bin_or_add_an_atom():
    stated = [lb.Scenario("x", 50, 200), lb.Scenario("x", 2.5, 10), lb.Scenario("x", 9, 20)]
    margin = make_binning("x", np.array([0.5, 2.2, 2.7]), [0, 2, 4], stated)
    assert list(zip(margin.lower, margin.upper, strict=True)) == [
        (0, 2),
        (2, 2.5),
        (2.5, 4),
        (9, 9),
        (50, 50),
    ]
    assert margin.regions.tolist() == [0, 0, 1, 2, 3]


def test_scenarios_are_read_from_a_file(tmp_path):
    path = tmp_path / "scenarios.csv"
    path.write_text('Cell,Loss,Return period,Strength\nfire,"$5,000,000",200,\nflood,$70,50,4\n')
    assert as_scenarios(path) == [lb.Scenario("fire", 5e6, 200), lb.Scenario("flood", 70, 50, 4)]


def test_settings_by_column():
    table = bin_table(GOOD, {"Fire": 4, "*": 6})
    assert list(map(len, table.binnings)) == [4, 6, 6]


@pytest.mark.parametrize("cells", [5, 12])
def test_the_strongest_path_recovers_a_chain(cells):
    hidden = np.random.default_rng(cells).permutation(cells)
    order = hidden[strongest_path(0.7 ** np.abs(hidden[:, None] - hidden))].tolist()
    assert order in (sorted(order), sorted(order, reverse=True))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (GOOD[["fire"]], {}, "at least two columns"),
        (GOOD.assign(flood=3.0), {}, "'flood' is constant"),
        (GOOD.assign(flood=np.nan), {}, "'flood' is empty"),
        (GOOD.assign(flood="wet"), {}, "'flood' holds text"),
        (GOOD.assign(flood=["wet", *GOOD.flood[1:]]), {}, "'flood', row 1"),
        (GOOD.assign(flood=[np.inf, *GOOD.flood[1:]]), {}, "'flood', row 1.*finite"),
        (GOOD.set_axis(["a", "a", "b"], axis=1), {}, "both named 'a'"),
        (GOOD[:3], {}, "too few rows"),
        (GOOD, {"bins": [0, 0.1, 0.2]}, "'fire' has .* outside the bin edges"),
        (GOOD, {"bins": [0, 99, 50]}, "strictly increasing"),
        (GOOD, {"bins": 1}, "bins for column 'fire'"),
        (GOOD, {"bins": "many"}, "bins for column 'fire'"),
        (GOOD, {"bins": {"hail": 3}}, "bins names 'hail'"),
        (GOOD, {"order": ["fire", "flood"]}, "each of the cells once"),
        (GOOD, {"order": "best"}, "order must be"),
        (GOOD, {"sampler": "nuts"}, "sampler must be"),
        (GOOD, {"margins": "known"}, "margins must be"),
        (GOOD, {"concentration": 0}, "concentration"),
        (GOOD, {"draws": 0}, "draws must be"),
        (GOOD, {"draws": 10**8}, "limit is 4 GB"),
        (GOOD, {"select": True, "model_prior": 1.5}, "model_prior must be"),
        (GOOD, {"model_prior": 0.2}, "need select=True"),
        (GOOD, {"rho_prior": 1.5}, r"rho\[0\] must lie"),
        (GOOD, {"nu_prior": -1}, "nu must be"),
        (GOOD, {"scenarios": [lb.Scenario("hail", 1, 2)]}, "a scenario names 'hail'"),
        (GOOD, {"scenarios": [lb.Scenario("fire", 1e-9, 2)]}, "data's units"),
        (
            GOOD,
            {"scenarios": [lb.Scenario("fire", 90, 20), lb.Scenario("fire", 99, 10)]},
            "conflict",
        ),
        (np.random.default_rng(0).random((10, 501)), {}, "limit is 500 cells"),
        (np.random.default_rng(0).random((240, 200)), {}, "hours.*trees=2"),
        (np.random.default_rng(0).random((100, 60)), {"select": True}, "hours.*trees=2"),
        (np.random.default_rng(0).random((5000, 50)), {}, "limit is 5,000,000"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        lb.fit_vine(table, **options)
