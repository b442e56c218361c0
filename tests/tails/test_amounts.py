"""Policy limits, heaps and thresholds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lossbayes.numerics._tails.amounts import find_limit, first_in_tail, spread_heaps


def to_one_digit(losses):
    unit = 10 ** np.floor(np.log10(losses))
    return (losses / unit).round() * unit


@pytest.mark.parametrize(
    ("top", "expected"),
    [
        ([250_000] * 2, 250_000),
        ([251_384.17] * 2, None),
        ([251_384.17] * 4, 251_384.17),
        ([100_000] * 3 + [200_000] * 3, None),
        ([100_000] * 30 + [200_000] * 12 + [300_000] * 5, None),
        ([100_000] * 30 + [200_000] * 6 + [300_000] * 9, 300_000),
        ([250_000], None),
    ],
)
def test_only_a_telling_tie_at_the_top_is_a_limit(top, expected):
    losses = np.random.default_rng(1).uniform(1000, 90_000, 50).round(2)
    assert find_limit(np.r_[losses, top]) == expected


def test_spreading_undoes_most_of_rounding():
    exact = 1e4 * stats.pareto(1.2).ppf((np.arange(3000) + 0.5) / 3000)
    rounded = to_one_digit(exact)
    before, after = (
        stats.ks_2samp(exact, x).statistic for x in (rounded, spread_heaps(rounded, 1e4))
    )
    assert after < before / 5


def test_a_lone_heap_among_exact_amounts_stays_where_it_is():
    losses = np.r_[np.random.default_rng(1).lognormal(8, 1, 1000), [5000] * 100]
    np.testing.assert_allclose(spread_heaps(losses), losses, rtol=0.01)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([0, 2, 30]), st.floats(0.01, 100))
def test_spreading_keeps_to_the_floor_and_the_largest_loss_in_any_units(seed, floor, unit):
    losses = np.r_[to_one_digit(np.random.default_rng(seed).lognormal(2, 2, 80)), 0, 0, -1, np.nan]
    spread, moves = spread_heaps(losses, floor), (losses >= floor) & (losses > 0)
    np.testing.assert_array_equal(spread[~moves], losses[~moves])
    assert (spread[moves] >= floor).all()
    assert np.nanmax(spread) == np.nanmax(losses)
    np.testing.assert_allclose(spread_heaps(unit * losses, unit * floor), unit * spread)


def find_threshold(losses, at_limit=0):
    values, counts = np.unique(losses, return_counts=True)
    first = first_in_tail(counts, np.ones(len(counts), bool), 1, at_limit)
    return None if first is None else values[first - 1]


def test_the_threshold_leaves_the_largest_losses_and_clears_a_deductible():
    losses = np.arange(1.0, 1001)
    assert find_threshold(losses) == 900
    assert find_threshold(np.r_[losses[:900], [950] * 70, losses[970:]]) == 950
    assert find_threshold(np.minimum(losses, 700), at_limit=301) is None
