"""The estimate of a fit's time."""

import numpy as np
import pandas as pd
import pytest

from lossbayes._vine.cost import check_cost, estimated_seconds
from lossbayes.data._margins.table import bin_table
from lossbayes.models._vine.default_priors import SparseRhoPrior

DEFAULTS = {"margins": "auto", "sampler": "auto", "families": "t", "select": False}
RUN = {"chains": 4, "draws": 1000, "tune": 400, "keep_latents": False}


def claims(exclusive, rows=6000):
    """Five covers that each pay in a fifth of the rows: one at a time, or independently."""
    rng = np.random.default_rng(1)
    pays = rng.integers(5, size=(rows, 1 if exclusive else 5)) == np.arange(5)
    return bin_table(pd.DataFrame(pays * rng.lognormal(size=(rows, 5))), "auto")


def test_each_hard_case_raises_the_estimate():
    def seconds(exclusive=False, **given):
        return estimated_seconds(claims(exclusive), 10, 5600, DEFAULTS | given)

    assert seconds(True) > 3 * seconds()
    assert seconds(True, families="all") > seconds(families="all") > 5 * seconds()
    assert seconds(margins="estimated", families="all") > seconds(margins="estimated") > seconds()
    assert seconds(sampler="gibbs") == seconds(margins="estimated")


def test_a_fit_of_many_minutes_is_announced():
    given = DEFAULTS | {"log_likelihood": False, "families": "all"}
    check_cost(claims(False), None, RUN, given)
    with pytest.warns(UserWarning, match=r"may take \d+ minutes"):
        check_cost(claims(True), None, RUN, given)


def test_only_cells_that_exclude_each_other_get_a_prior_that_grows_with_the_rows():
    assert (SparseRhoPrior(claims(False).bins, None).shapes == 1).all()
    short, long = (SparseRhoPrior(claims(True, rows).bins, None).shapes for rows in (3000, 6000))
    assert long[-1] - 4 == pytest.approx(2 * (short[-1] - 4), rel=0.1)
