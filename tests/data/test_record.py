"""The record of observations: what is given by year and by row, and the time covered."""

import numpy as np
import pandas as pd
import pytest

import lossbayes as lb
from lossbayes.data._events.log import EventLog, read_log

YEARS = range(2018, 2022)


@pytest.fixture
def log():
    rng = np.random.default_rng(0)
    year = np.repeat(YEARS, [9, 14, 11, 16])
    return pd.DataFrame(
        {"year": year, "cell": ["a", "b"] * 25, "loss": 10 + rng.lognormal(2, 1, 50).round(2)}
    )


def dated(days, seed=0):
    losses = np.random.default_rng(seed).lognormal(8, 1, len(days))
    return pd.DataFrame({"date": pd.to_datetime(days), "loss": losses})


def test_exposure_in_any_layout_gives_the_same_weights(log, tmp_path):
    wide = pd.DataFrame({"b": [1.0, 1, 2, 2], "A": [2.0, 4, 6, 8]}, YEARS)
    long = wide.rename_axis(index="year", columns="line").stack().rename("cars").reset_index()
    long.to_csv(path := tmp_path / "cars.csv", index=False)
    for exposure in (wide, wide.to_dict(), wide.stack(), long, path, str(path)):
        found = read_log(log, 10, exposure=exposure, next_exposure={"a": 10})
        assert found.weights.T.tolist() == [[0.2, 0.4, 0.6, 0.8], [0.5, 0.5, 1, 1]]
    shared = {2018: 1, 2019: 2, "2020": 3, 2021: 4}
    assert read_log(log, 10, exposure=shared).cells[1].exposures.tolist() == [0.25, 0.5, 0.75, 1]
    assert read_log(log, 10, exposure=shared | {2022: 5}).next_volumes.tolist() == [5, 5]
    found = read_log(log.assign(cars=log["year"] - 2017), 10, exposure="cars")
    assert found.volumes[:, 0].tolist() == [1, 2, 3, 4]


def test_one_table_may_hold_all_that_is_by_year(log):
    table = pd.DataFrame({"year": YEARS, "Exposure": [1, 2, 3, 4], "CPI": [90, 95, 99, 104]})
    found = read_log(log, 10, exposure=table, inflation=table)
    assert (found.volumes[:, 1].tolist(), found.prices.tolist()) == (
        [1, 2, 3, 4],
        [90, 95, 99, 104],
    )


def test_an_index_of_steady_growth_is_that_rate(log):
    rate = read_log(log, 10, end="2021-09-30", inflation=0.04)
    index = read_log(log, 10, end="2021-09-30", inflation={y: 1.04**y for y in YEARS})
    assert index.inflation == pytest.approx(0.04)
    assert index.floors == pytest.approx(rate.floors)
    uneven = read_log(log, 10, inflation=pd.Series([50, 80, 100, 100, 121], range(2018, 2023)))
    assert uneven.factors == pytest.approx(np.array([2, 1.25, 1, 1]) * 1.1)


def test_a_threshold_by_year_or_by_row(log):
    least = np.where(log["year"] < 2020, 14, 10)
    log = log.assign(least=least)[log["loss"] >= least]
    for threshold in ("least", pd.Series({2015: 14, 2020: 10})):
        found = read_log(log if isinstance(threshold, str) else log.iloc[:, :3], threshold)
        assert found.floors[:, 0].tolist() == [14, 14, 10, 10]
        assert found.thresholds.tolist() == [10, 10] and found.row_thresholds is None
    own = read_log(log.assign(least=log["loss"] // 2), "least")
    assert own.row_thresholds.tolist() == (log["loss"] // 2).tolist()


@pytest.mark.parametrize(
    ("name", "yes", "no"),
    [
        ("state", "Re-opened", "CLOSED"),
        ("live", True, False),
        ("closed", "N", "Y"),
        ("reserve", 250.0, 0.0),
        ("settled on", None, "2022-01-31"),
    ],
)
def test_limits_and_open_claims_are_censored(log, name, yes, no):
    limits = np.where(log.index < 3, log["loss"], np.where(log.index < 30, 1e4, np.nan))
    log = log.assign(most=limits, **{name: [no] * 48 + [yes] * 2})
    found = read_log(log, 10, date="year", limit="most", is_open=name)
    assert np.flatnonzero(found.censored).tolist() == [0, 1, 2, 48, 49]


def test_the_rows_of_an_event_are_tied_across_cells_and_added_within(log):
    log = log.assign(storm=["x", "X", "x", *[None] * 47])
    found = read_log(log, 10, event="storm")
    assert found.amounts[:2] == pytest.approx([log["loss"][[0, 2]].sum(), log["loss"][1]])
    assert np.bincount(found.events).tolist() == [2] + [1] * 47
    pooled = read_log(log, 10, event="storm", pool=True)
    assert pooled.events is None and pooled.amounts[0] == pytest.approx(log["loss"][:3].sum())


def test_reports_give_delays_and_the_end_of_the_log():
    rng = np.random.default_rng(1)
    log = dated(np.datetime64("2015-01-01") + rng.integers(0, 2191, 300))
    log["advised"] = log["date"] + pd.to_timedelta(rng.integers(200, 900, 300), "D")
    log = log[log["advised"] <= "2020-12-31"]
    found = read_log(log, reported="advised")
    assert found.delays == pytest.approx((log["advised"] - log["date"]).dt.days / 365.25, abs=0.005)
    assert found.as_of == pytest.approx(6, abs=0.03)
    assert found.exposures.sum() == pytest.approx(6, abs=0.03)
    saved = {name: np.asarray(values) for name, (_, values) in found.arrays().items()}
    assert EventLog.optional(saved).keys() == {"times", "delays", "as_of"}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"exposure": {2018: 1, 2020: 1, 2021: 1}}, "row 10 of the log is in 2019.* no expos"),
        ({}, {"exposure": dict.fromkeys(YEARS, 0)}, "row 1 .* exposure of 0"),
        ({}, {"exposure": dict.fromkeys(YEARS, 1), "start": 2017}, "covers 2017.* no exposure"),
        ({}, {"exposure": [1, 2, 3, 4]}, "must be by year"),
        ({}, {"next_exposure": 2}, "needs exposure"),
        ({}, {"inflation": {2018: 0.03, 2019: 0.02}}, "price index.*not yearly rates"),
        ({}, {"inflation": {2018: 100, 2019: 102}}, "row 24 .* 2020.* no price index"),
        ({"most": [1e4] * 49 + [1]}, {"limit": "most"}, "'most', row 50: .* above its limit"),
        ({"told": [2021] * 49 + [2020]}, {"reported": "told"}, "row 50: .* before its event"),
        ({"told": [2021] * 49 + [2091]}, {"reported": "told"}, "row 50: .* years after all"),
        ({"state": ["open", "maybe"] * 25}, {"is_open": "state"}, "row 2: 'maybe'"),
    ],
)
def test_faults_are_named_by_their_row(log, columns, options, message):
    with pytest.raises(ValueError, match=message):
        read_log(log.assign(**columns), 10, **options)


def test_a_log_dated_by_year_may_start_and_end_within_one(log):
    found = read_log(log, 10, start="2018-10", end="2021-04-30")
    assert found.exposures == pytest.approx([92 / 365, 1, 1, 120 / 365])


@pytest.mark.parametrize("opening", ["06-15", "11-20"])
def test_four_seasons_are_four_years(opening):
    rng = np.random.default_rng(2)
    starts = np.array([f"{year}-{opening}" for year in YEARS], "M8[D]")
    found = read_log(dated(rng.choice(starts, 160) + rng.integers(0, 100, 160)))
    assert found.exposures.sum() == pytest.approx(4, abs=0.06)


def test_a_short_span_is_questioned_and_one_date_refused():
    spring = dated(pd.date_range("2021-03-01", "2021-05-31"))
    assert "--start" in read_log(spring).warnings[0]
    assert not read_log(spring, start=2021, end=2021).warnings
    with pytest.raises(ValueError, match=r"run only from 2021-06-30 to 2021-06-30.*--start"):
        read_log(dated(["2021-06-30"] * 30))


def test_a_scenario_for_another_cell_is_a_cell_with_no_events(log):
    scenarios = [lb.Scenario("A", 500, 30), lb.Scenario("flood", 900, 80)]
    found = read_log(log, 10, scenarios=scenarios)
    assert found.names == ["a", "b", "flood"] and "'flood'" in found.warnings[-1]
    assert [len(cell.losses) for cell in found.cells] == [25, 25, 0]
    pooled = read_log(log, 10, pool=True, scenarios=scenarios)
    assert [scenario.cell for scenario in pooled.scenarios] == ["all events", "flood"]


@pytest.fixture
def claims():
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2018") + pd.to_timedelta(np.sort(rng.integers(0, 1460, 120)), "D")
    return dated(days).assign(claim=[f"C{k:03}" for k in range(120)])


def test_each_years_payments_are_no_valuations(claims):
    year_ends = [claims["date"] + pd.offsets.YearEnd(k) for k in (1, 2, 3)]
    rows = [
        claims.assign(valuation_date=day, loss=claims["loss"] * share)
        for day, share in zip(year_ends, [0.5, 0.3, 0.2], strict=True)
    ]
    found = read_log(pd.concat(rows, ignore_index=True), date="date")
    assert found.amounts.sum() == pytest.approx(claims["loss"].sum())


def test_valuations_by_development_month_are_not_added(claims):
    noise = np.random.default_rng(1).lognormal(0, 0.3, (2, 120))
    rows = [
        claims.assign(dev_months=age, loss=claims["loss"] * factor)
        for age, factor in zip([12, 24, 36], [*noise, 1], strict=True)
    ]
    found = read_log(pd.concat(rows, ignore_index=True))
    assert found.amounts.sum() == pytest.approx(claims["loss"].sum())


def test_dated_rows_of_totals_are_left_out_and_total_losses_are_not(claims):
    claims.loc[claims["loss"].idxmax(), "claim"] = "total loss"
    sums = claims.resample("YE", on="date")["loss"].sum().reset_index().assign(claim="Total")
    found = read_log(pd.concat([claims, sums], ignore_index=True), pool=True, event=False)
    assert found.amounts.sum() == pytest.approx(claims["loss"].sum())
    assert any("4 rows of totals" in note for note in found.notes)


def test_a_lone_late_report_is_named(claims):
    claims["reported"] = claims["date"] + pd.Timedelta(days=9)
    assert not any("this report" in x for x in read_log(claims, reported="reported").warnings)
    claims.loc[6, "reported"] = pd.Timestamp("2023-03-01")
    assert any("this report comes 1." in x for x in read_log(claims, reported="reported").warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inflation": [170, 181, 100, 104]}, "falls by 45% in 2020"),
        ({"inflation": [1.12, 1.08, 1.03, 1]}, "give their inverses"),
        ({"exposure": [100, 110, 120, 130], "next_exposure": 1.1}, "same units"),
    ],
)
def test_yearly_figures_in_other_units_are_questioned(log, options, message):
    options = {k: pd.Series(x, YEARS) if np.ndim(x) else x for k, x in options.items()}
    assert any(message in each for each in read_log(log, 10, **options).warnings)


def test_percents_are_no_index_and_negative_amounts_no_losses(log):
    with pytest.raises(ValueError, match="not yearly rates"):
        read_log(log, 10, inflation=pd.Series([2.4, 1.8, 1.2, 4.7], YEARS))
    with pytest.raises(ValueError, match="change their sign"):
        read_log(log.assign(loss=-log["loss"]))
