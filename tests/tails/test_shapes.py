"""Where the default prior on the shapes is centred."""

import numpy as np
import pytest
from scipy import stats

from lossbayes.numerics._tails.shapes import default_shapes

RANKS = (np.arange(5000) + 0.5) / 5000


def mean_shape(*cells):
    prior = default_shapes(cells)
    return stats.beta.mean(prior.a, prior.b, prior.low, prior.span)


@pytest.mark.parametrize("sigma", [1.2, 2.5])
def test_the_centre_is_a_lognormals_shape_at_its_99th_percentile(sigma):
    law = stats.lognorm(sigma)
    x = law.ppf(0.99) * np.array([0.999, 1.001])
    # A Pareto's shape is the slope of survival over density.
    shape = np.diff(law.sf(x) / law.pdf(x)) / np.diff(x)
    assert mean_shape(law.ppf(RANKS)) == pytest.approx(shape[0], abs=0.02)


def test_units_zeros_gaps_and_a_threshold_do_not_move_it():
    losses = stats.lognorm(2).ppf(RANKS)
    others = np.r_[1e3 * losses + 5e4, 0, 0, -7, np.nan]
    assert mean_shape(others) == pytest.approx(mean_shape(losses), abs=0.001)
    assert mean_shape(np.array([0, 0, 5.0]), np.array([-1.0])) == mean_shape()
