"""A table whose rows run through periods one by one says how long a row is."""

import pandas as pd
import pytest

from lossbayes.data._periods import row_period


@pytest.mark.parametrize(
    ("frequency", "period"),
    [
        ("D", "day"),
        ("W", "week"),
        ("MS", "month"),
        ("BME", "month"),
        ("QE", "quarter"),
        ("YS", "year"),
    ],
)
def test_regular_dates_give_the_period_in_any_order_and_as_an_index(frequency, period):
    dates = pd.date_range("2001-01-01", periods=40, freq=frequency)
    assert row_period(pd.DataFrame({"when": dates[::-1]})) == period
    assert row_period(pd.DataFrame(index=dates)) == period
    assert row_period(pd.DataFrame({"when": dates.delete(5)})) == ""
    assert row_period(pd.DataFrame({"when": dates.repeat(2)})) == ""


def test_whole_numbers_are_years_only_under_a_name_that_says_so():
    assert row_period(pd.DataFrame({"Year": range(1990, 2020)})) == "year"
    assert row_period(pd.DataFrame({"policy": range(1990, 2020)})) == ""
    assert row_period(pd.DataFrame({"year": [2001, 2002, 2002, 2003]})) == ""
