"""Logs dated by fiscal years, half-years, simulated years, or a year beside a month."""

import pandas as pd
import pytest

import lossbayes as lb

pytestmark = pytest.mark.filterwarnings("error::lossbayes.RiskWarning")


def log(**when):
    return pd.DataFrame(when).assign(peril="hail", loss=[5.5, 70.0, 900.0])


@pytest.mark.parametrize(
    ("labels", "index", "unit"),
    [
        (["2003-04", "2004-05", "2006-07"], "2005-06", "year"),
        (["1998/1999", "1999/2000", "2001/2002"], "2000/01", "year"),
        (["FY19", "FY20", "FY22"], "FY2021", "year"),
        (["平成30年度", "令和元年度", "令和3年度"], "2020年度", "year"),
        (["2021H2", "2022 H1", "H1 2023"], "2022H2", "half-year"),
        (["2H21", "1H22", "1H23"], "2022H2", "half-year"),
        (["Q4 FY21", "Q1 FY22", "Q3 FY22"], "FY2022 Q2", "quarter"),
        (["Nov-19", "Dec-19", "Feb-20"], "2020-01", "month"),
        (["2011-11", "2011-12", "2012-02"], "2012-01", "month"),
    ],
)
def test_labels(labels, index, unit):
    table = lb.sum_events(log(when=labels))
    assert table["hail"].tolist() == [5.5, 70, 0, 900]
    assert (str(table.index[2]), table.attrs["period"]) == (index, unit)


def test_half_years_make_years_and_take_bounds():
    halves = log(when=["2021H1", "2021H2", "2023H2"])
    table = lb.sum_events(halves, period="year", start=2020)
    assert table["hail"].to_dict() == {"2020": 0, "2021": 75.5, "2022": 0, "2023": 900}
    assert lb.sum_events(halves, end="2022H1")["hail"].tolist() == [5.5, 70, 0]


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["Mar-04", "Mar-19", "Apr-27"], {}, "may be a day or a year"),
        (["2003-04", "2004-05", "FY2006"], {}, "'FY2006' is not a year like '2003-04'"),
        (["2003-04", "2004-05", "2006-07"], {"period": "quarter"}, "--period year"),
    ],
)
def test_refusals(labels, options, message):
    with pytest.raises(ValueError, match=message):
        lb.sum_events(log(when=labels), **options)


def test_fiscal_periods_of_pandas_keep_their_years():
    quarters = pd.PeriodIndex(["2031Q1", "2031Q4", "2032Q1"], freq="Q-JUN")
    for dates in (quarters, quarters.asfreq("Y-JUN")):
        table = lb.sum_events(log(date=dates), period="year", start=2031, end=2033)
        assert table["hail"].tolist() == [75.5, 900, 0]


@pytest.mark.parametrize(
    ("columns", "options", "rows"),
    [
        ({"year": [2018, 2019, 2019], "month": [11, 11, 12]}, {}, 14),
        ({"year": [2018, 2019, 2019], "month": [11, 11, 12]}, {"date": "month"}, 14),
        ({"vuosi": [2018, 2019, 2019], "kk": [11, 11, 12]}, {"period": "kk"}, 14),
        ({"vuosi": [2018, 2019, 2019], "kk": [11, 11, 12]}, {"date": ["vuosi", "kk"]}, 14),
        ({"anno": [2018, 2019, 2019], "mese": ["nov", "nov", "dic"]}, {}, 14),
        ({"qtr": ["Q3", "Q3", "Q4"], "year": [2018, 2019, 2019]}, {}, 6),
        ({"fy": ["2018/19", "2019/20", "2019/20"], "half": [1, 1, 2]}, {"date": "half"}, 4),
    ],
)
def test_a_year_beside_a_part_of_it(columns, options, rows):
    assert lb.sum_events(log(**columns), **options)["hail"].tolist() == [
        5.5,
        *[0] * (rows - 3),
        70,
        900,
    ]


def test_the_weeks_of_several_years_are_not_pooled_in_silence():
    with pytest.warns(lb.RiskWarning, match="comes in several years"):
        lb.sum_events(log(year=[2018, 2019, 2019], week=[30, 30, 31]), date="week")


@pytest.mark.parametrize("years", [[12, 23_456, 39_001], [15_000, 23_456, 39_001]])
def test_simulated_years(years):
    table = lb.sum_events(log(Year=years))
    assert table.loc[years, "hail"].tolist() == [5.5, 70, 900]
    assert "--end 40000" in table.attrs["warnings"][0]
    table = lb.sum_events(log(Year=years), period="Year", start=1, end=200_000)
    assert (len(table), table.attrs["period"]) == (200_000, "year")
