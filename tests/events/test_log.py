"""Reading a log: its time, its threshold, its errors and its warnings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lossbayes as lb
from lossbayes.data._events.log import read_log
from lossbayes.numerics._events.thin import thin_years
from tests.events.logs import make_log, plain_fit, quiet_fit
from tests.release.cases import command

# Small fits keep these tests quick, and their errors are allowed for.
pytestmark = pytest.mark.filterwarnings("ignore:.*numerical error of up to")
SIZES = stats.lognorm(1.2, scale=10)


def dated(first, last, size=300):
    dates = pd.date_range(first, last, periods=size).normalize()
    return pd.DataFrame({"date": dates, "loss": SIZES.rvs(size, random_state=1)})


def warnings_of(log, *arguments, **options):
    return plain_fit(log, *arguments, draws=128, **options)._fit_warnings


@pytest.mark.parametrize(
    ("log", "ends", "exposures"),
    [
        (dated("2019-01-04", "2021-12-27"), {}, [1, 1, 1]),
        (dated("2019-07-02", "2021-03-31"), {}, [0.5, 1, 0.25]),
        (dated("2019-01-04", "2021-12-27"), {"start": 2018, "end": "2021-06"}, [1, 1, 1, 0.496]),
        (dated("2019-03-01", "2021-08-01", 6), {}, [1, 1, 1]),
        (make_log([3, 0, 0, 4], SIZES), {"start": 2008, "end": "2014"}, [1] * 7),
        (dated("2019-04", "2020-12").astype({"date": "period[M]"}), {}, [0.75, 1]),
        (
            dated("2019-04", "2020-12").astype({"date": "period[Q]"}).astype({"date": str}),
            {},
            [0.75, 1],
        ),
    ],
)
def test_the_time_that_a_log_covers(log, ends, exposures):
    assert read_log(log, **ends).exposures == pytest.approx(exposures, abs=0.008)


def test_part_years_and_quiet_years_count_as_what_they_are():
    half = plain_fit(dated("2020-10-01", "2021-03-31"), start="2020-10", end="2021-03", draws=256)
    assert half.evidence["rate"].tolist() == pytest.approx([600] * 3, rel=0.005)
    quiet = plain_fit(make_log([9, 11], SIZES), start=2008, end=2012, draws=256)
    assert quiet.evidence["rate"].tolist() == pytest.approx([4] * 3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"threshold": 30}, r"'loss', row \d+: the loss .* below the threshold of 30 .*drop"),
        ({"loss": [5.0, 0] + [7.0] * 18}, {}, "row 2: the loss 0 is not positive"),
        ({}, {"cap": 11}, r"row \d+: the loss .* above the cap of 11"),
        ({"cell": ["a"] * 17 + ["b"] * 3}, {}, "the cell 'b' has 3 events.*--pool"),
        ({"loss": [5.0, 7] * 10}, {}, "fewer than three different losses"),
        ({}, {"threshold": 1e9, "below_threshold": "drop"}, "the log has 0 events"),
        ({}, {"threshold": {"x": 1}}, "names 'x', which is not one of the cells"),
        ({}, {"inflation": 3}, "such as 0.03"),
        ({}, {"horizon": None}, "discount must exceed inflation"),
        ({}, {"scenarios": [lb.Scenario("all", 5, 9)], "threshold": 10}, "must lie above the thr"),
        ({}, {"start": 2030, "end": 2031}, "no event lies between"),
        ({}, {"priors": {"xi": 1}}, "each key of priors"),
    ],
)
def test_bad_logs_are_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        lb.fit_events(make_log([10, 10], SIZES, threshold=10).assign(**change), **options)


def test_a_threshold_that_was_not_given_is_found_and_used():
    log = make_log([20, 25, 18, 22], SIZES, threshold=20)
    assert read_log(log).thresholds == [log["loss"].min()]
    assert "taken as the reporting threshold" in read_log(log).warnings[0]
    assert read_log(log, 2).thresholds == [2] and "distorted" in read_log(log, 2).warnings[0]
    assert not read_log(log, 20).warnings
    assert not read_log(make_log([20, 25, 18, 22], SIZES)).warnings


def test_trends_heaps_and_strange_tails_are_warned_of():
    steady = make_log([28, 33, 30, 26, 35, 31], SIZES, threshold=10)
    assert warnings_of(steady, 10) == []
    assert "rises by about" in warnings_of(make_log([10, 14, 22, 30, 41, 60], SIZES))[0]
    growing = steady.assign(loss=10 + (steady["loss"] - 10) * 1.4 ** (steady["year"] - 2010))
    assert "grow over the years" in warnings_of(growing, 10)[0]
    heap = steady.assign(loss=np.where(np.arange(183) % 3, steady["loss"], 10))
    assert any("equal the threshold" in message for message in warnings_of(heap, 10))
    strange = steady.assign(loss=np.where(np.arange(183) == 90, 1e9, steady["loss"]))
    assert "too light" in warnings_of(strange, 10)[0]
    wild = make_log([40] * 3, stats.genpareto(3, 10, 1))
    assert any("shape of 2 or more" in message for message in warnings_of(wild, 10))
    assert "mostly from the priors" in warnings_of(make_log([2, 3, 1], SIZES))[-1]


def test_a_heap_just_above_the_threshold_is_warned_of():
    log = make_log([30] * 4, SIZES, threshold=10)
    heap = log.assign(loss=np.where(np.arange(120) % 4, log["loss"], 10))
    assert any("30 of the 120 losses" in message for message in warnings_of(heap, 9.999))


@pytest.mark.parametrize(
    ("day", "years", "remedy"),
    [("1919-05-01", "from 1919 to 2018", "start"), ("2023-12-01", "from 2022 to 2023", "end")],
)
def test_a_stray_date_is_refused_by_its_row(day, years, remedy):
    log = dated("2019-01-04", "2021-12-27")
    log.loc[7, "date"] = pd.Timestamp(day)
    with pytest.raises(ValueError, match=f"'date', row 8: .* 1 event {years}.* give the {remedy}"):
        read_log(log)
    assert len(read_log(log, start=2019, end=2021).amounts) == 299


def test_years_that_the_log_seems_to_miss_are_warned_of():
    gap = make_log([48, 53, 0, 46, 55, 51], SIZES)
    assert "0 events in 2012, where its other years suggest 51" in warnings_of(gap)[0]
    whole = make_log([48, 53, 46, 55], SIZES, 1).assign(cell="a")
    assert "0 events from 2005 to 2009" in warnings_of(whole, start=2005)[0]
    late = pd.concat([whole, make_log([0, 41, 38, 44], SIZES).assign(cell="b")], ignore_index=True)
    assert "0 events in 'b' in 2010" in warnings_of(late)[0]


@pytest.mark.parametrize(("rate", "years", "dispersion"), [(0.3, 50, 0.01), (8, 8, 0.5)])
def test_quiet_years_by_chance_seldom_raise_the_alarm(rate, years, dispersion):
    rng = np.random.default_rng(0)
    logs = rng.poisson(rate * rng.gamma(dispersion**-2, dispersion**2, (300, years)))
    alarms = sum(bool(thin_years(counts, np.ones(years), 0.01)) for counts in logs)
    assert alarms <= stats.binom.isf(1e-3, 300, 0.01)


def test_falling_prices_do_not_lower_the_threshold():
    log = make_log([40] * 6, SIZES, threshold=10)
    (cell,) = (found := read_log(log, 10, inflation=-0.1)).cells
    kept = log["loss"] * 0.9 ** (2015 - log["year"]) >= 10
    assert cell.thresholds == pytest.approx([10 * 0.9**0.5] * 6)
    assert len(cell.losses) == kept.sum() < 240
    assert f"take {240 - kept.sum()} events below the threshold" in found.notes[-1]


def test_a_layer_that_grows_much_with_prices_is_warned_of():
    fit = plain_fit(make_log([20] * 3, SIZES), horizon=5, inflation=0.05, draws=128)
    with pytest.warns(lb.RiskWarning, match="index clause"):
        net = fit.net(lb.Layer(50)).net(lb.Layer(20))
    assert len(net._fit_warnings) == len(fit._fit_warnings) + 1
    assert fit.net(total=lb.Layer(50))._fit_warnings == fit._fit_warnings


def test_a_column_is_taken_for_cells_only_if_each_can_be_fitted():
    log = make_log([10, 10], SIZES)
    assert read_log(log.assign(peril=["a", "b"] * 10)).names == ["a", "b"]
    pooled = read_log(log.assign(peril=["a"] * 18 + ["b"] * 2))
    assert len(pooled.names) == 1 and "--cell peril" in pooled.notes[0]


def test_the_command_gives_the_same_and_inspect_points_to_it(tmp_path):
    log = make_log([8, 12, 9], SIZES, threshold=10)
    log.to_csv(path := tmp_path / "log.csv", index=False)
    options = "--threshold 10 --cap 900 --each 50,100 --seed 1 --draws 256 --level 0.99"
    found = command("events", path, *options.split())
    fit = quiet_fit(log, 10, cap=900, draws=256).net(lb.Layer(50, 100))
    assert found["value"] == pytest.approx(fit.value_at_risk())
    assert "suits it" in command("inspect", path)["commands"]["events"]["reads"]
    assert "suits" not in str(command("inspect", "--example", "cas-industry")["commands"])


def test_a_stray_spelling_does_not_pool_the_cells():
    log = dated("2019", "2022", 20).assign(type=["FRAUD.", "outage"] + ["fraud", "outage"] * 9)
    assert [len(cell.losses) for cell in read_log(log).cells] == [10, 10]
