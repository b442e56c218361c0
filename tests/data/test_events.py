import collections
import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lossbayes.data._columns.choice import choose_columns
from lossbayes.data._events.columns import is_event_log
from lossbayes.data._events.sums import sum_events
from lossbayes.data._read.table import read_table

DATES = ["2023-11-20", "2023-11-28", "2024-01-05", "2024-02-29"]
SUMS = {"fire": [12, 0, 0, 0], "theft": [0, 0, 3, 4]}
LABELS = {
    "day": lambda day: day,
    "week": lambda day: day - dt.timedelta(day.weekday()),
    "month": lambda day: day.replace(day=1),
    "quarter": lambda day: dt.date(day.year, (day.month - 1) // 3 * 3 + 1, 1),
    "year": lambda day: dt.date(day.year, 1, 1),
}


def make_log(**changes):
    columns = {"date": DATES, "cell": ["fire", "fire", "theft", "theft"], "loss": [5, 7, 3, 4]}
    return pd.DataFrame({k: v for k, v in (columns | changes).items() if v is not None})


def daily_log(first, last):
    return pd.DataFrame({"date": pd.date_range(first, last), "cell": "a", "loss": 1.0})


@settings(max_examples=40, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.dates(dt.date(2019, 12, 1), dt.date(2021, 2, 1)),
            st.sampled_from("abc"),
            st.integers(-5, 1000),
        ),
        min_size=1,
    ),
    st.sampled_from(list(LABELS)),
)
def test_sums_match_a_plain_loop(events, period):
    table = sum_events(pd.DataFrame(events, columns=["date", "cell", "loss"]), period=period)
    expected = collections.Counter()
    for day, cell, loss in events:
        expected[LABELS[period](day), cell] += loss
    first, last = min(events)[0], max(events)[0]
    starts = {LABELS[period](first + dt.timedelta(i)) for i in range((last - first).days + 1)}
    assert list(table.index.start_time.date) == sorted(starts)
    assert table.to_dict("list") == {
        cell: [expected[start, cell] for start in sorted(starts)] for _, cell, _ in events
    }


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        pd.to_datetime(DATES).tz_localize("Asia/Tokyo"),
        pd.PeriodIndex(DATES, freq="M"),
        [20231120, 20231128, 20240105, 20240229],
        [202311, 202311, 202401, 202402],
        [45250, 45258, 45296, 45351],
        ["20/11/2023", "28/11/2023", "05/01/2024", "29/02/2024"],
        ["Nov 2023", "2023-11", "01/2024", "2024年2月"],
    ],
)
def test_forms_of_date(dates):
    assert is_event_log(make_log(date=dates))
    assert sum_events(make_log(date=dates)).to_dict("list") == SUMS


def test_dates_in_the_index():
    assert sum_events(make_log(date=None).set_index(pd.to_datetime(DATES))).to_dict("list") == SUMS


def test_published_layout_needs_no_arguments():
    log = read_table(
        io.StringIO(
            "Costs in millions,,,,,,\n"
            "Name,Disaster,Begin Date,End Date,CPI-Adjusted Cost,Unadjusted Cost,Deaths\n"
            "A,Flood,20201230,20210102,20.5,10,7\nB,Storm,20220807,20220811,30,25,0\n"
        )
    )
    assert is_event_log(log)
    table = sum_events(log, period="year")
    assert table.to_dict("list") == {"Flood": [20.5, 0, 0], "Storm": [0, 0, 30]}
    first, second = table.attrs["notes"][:2]
    assert "Costs in millions" in first
    assert "'Begin Date', cells from 'Disaster', amounts from 'CPI-Adjusted Cost'" in second


def test_period_numbers_and_numbered_cells():
    log = make_log(period=[1, 1, 3, 4], cell=[2, 2, 10, 10])
    table = sum_events(log, period="period", end=5)
    assert table.to_dict("list") == {"2": [12, 0, 0, 0, 0], "10": [0, 0, 3, 4, 0]}
    assert list(table) == ["2", "10"]
    assert list(table.index) == [1, 2, 3, 4, 5]


def test_log_with_years_only():
    log = make_log(date=None, year=[2020, 2020, 2022, 2023])
    table = sum_events(log)
    assert (table.to_dict("list"), table.attrs["period"]) == (SUMS, "year")
    with pytest.raises(ValueError, match="cannot be summed by week"):
        sum_events(log, period="week")


def test_start_and_end_add_quiet_periods_and_count_what_they_cut():
    table = sum_events(make_log(), period="quarter", start="2024", end=2024)
    assert table.to_dict("list") == {"fire": [0, 0, 0, 0], "theft": [7, 0, 0, 0]}
    assert "Left out 2 events before start or after end." in table.attrs["notes"]


def test_incomplete_periods_are_pointed_out():
    log = daily_log("2020-07-01", "2023-03-31")
    first, last = sum_events(log, period="year").attrs["warnings"]
    assert "first year, 2020, looks incomplete" in first and "--start 2021-01-01" in first
    assert "last year, 2023, looks incomplete" in last and "--end 2022-12-31" in last
    assert sum_events(log, period="quarter").attrs["warnings"] == []
    assert sum_events(log, period="year", start="2021", end="2022").attrs["warnings"] == []
    (cut,) = sum_events(log, end="2022-12-15").attrs["warnings"]
    assert "last month, 2022-12, is incomplete" in cut


def test_mistyped_year_is_pointed_out():
    log = pd.concat([daily_log("2002-01-01", "2002-01-01"), daily_log("2020-01-01", "2021-12-31")])
    assert "215 months from 2002-02 to 2019-12" in sum_events(log).attrs["warnings"][-1]


def test_cells_merge_across_spellings_and_combine_across_columns():
    table = sum_events(make_log(cell=["fire", "Fire ", "theft", "theft"]))
    assert table.to_dict("list") == SUMS
    assert "Read the cell 'Fire' as 'fire'." in table.attrs["notes"]
    table = sum_events(make_log(line=["a", "b", "a", "a"]), cell=["line", "cell"])
    assert table.sum().to_dict() == {"a / fire": 5, "a / theft": 7, "b / fire": 7}


def test_every_cell_of_a_summed_log_is_a_loss_column():
    table = sum_events(make_log(cell=["policy", "premium", "fire", "fire"]))
    assert choose_columns(table).used == ["fire", "policy", "premium"]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"date": [*DATES[:3], None]}, {}, "column 'date', row 4: the date is missing"),
        ({"cell": ["a", None, "b", "n/a"]}, {}, r"row 2: the cell is missing \(2 such rows"),
        ({"loss": [1, np.nan, 2, 3]}, {}, "row 2: the amount is missing"),
        ({"loss": [1, "tbc", 2, 3]}, {}, "column 'loss', row 2: 'tbc'"),
        ({"date": [*DATES[:3], "2024-02-30"]}, {}, "row 4: '2024-02-30' is not a date"),
        ({"date": ["01/02/2024"] * 4}, {}, "date_order='dmy'"),
        ({"date": ["2024Q1"] * 4}, {}, "--period quarter"),
        ({"date": [*DATES[:3], "1024-01-01"]}, {"period": "day"}, "limit of 100,000 periods"),
        ({"loss": None, "gross_loss": 2.5, "net_loss": 1.5}, {}, "--amount gross_loss"),
        ({"cell": None}, {}, "no column for the cell"),
        ({"step": [1, 1.5, 2, 3]}, {"period": "step"}, "row 2: 1.5 is not a whole"),
        ({}, {"period": "fortnight"}, "period must be one of"),
        ({}, {"start": "2025"}, "check start and end"),
        ({}, {"start": "soon"}, "start must be like"),
        ({}, {"cell": "loss", "amount": "loss"}, "different columns"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(ValueError, match=message):
        sum_events(make_log(**changes), **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"date": DATES, "fire": 1.5, "flood": 2.5},
        {"date": DATES, "loss": 1.5},
        {"date": DATES, "region": list("aabb"), "fire": 1.5, "flood": 2.5},
        {"date": DATES, "line": list("aabb"), "fire_loss": 1.5, "flood_loss": 2.5},
        {"date": DATES, "line": list("aabb"), "damage": 1.5, "fraud": 2.5},
        {"date": DATES, "business": [5, 5, 7, 7], "fraud": [1, 2, 3, 9]},
        {"year": [2020, 2021] * 2, "line": list("aabb"), "incurred": 1.5, "premium": 2.5},
        {"cell": list("aabb"), "loss": 1.5},
        {0: [1.5, 2.5], 1: [3.5, 4.5]},
    ],
)
def test_other_tables_are_not_event_logs(columns):
    assert not is_event_log(pd.DataFrame(columns))


def test_a_full_width_spelling_does_not_change_the_order_of_cells():
    log = pd.DataFrame(
        {"date": "2024-01-05", "cell": ["ｌｅｇａｌ", "systems", "legal"], "loss": 2}
    )
    assert sum_events(log).iloc[0].tolist() == [4, 2]
