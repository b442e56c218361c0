"""A row is dropped or a column chosen in silence only when the values prove it."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lossbayes as lb
from lossbayes._cli import build_app
from lossbayes.data._columns.cells import choose_cells
from lossbayes.data._columns.hazards import choose_hazard_columns
from lossbayes.data._columns.ratios import split_series

pytestmark = pytest.mark.filterwarnings("error::lossbayes.RiskWarning")

COSTS = [310.0, 5200.0, 880.0, 41000.0, 150.0, 2700.0]
LOG = pd.DataFrame(
    {
        "date": pd.to_datetime(["2022-03-04", "2022-03-19", "2022-04-02"] * 2),
        "peril": ["hail"] * 3 + ["frost"] * 3,
        "loss": COSTS,
    }
)
SUMS = {"frost": [41150, 2700], "hail": [5510, 880]}
RATIOS = [0.553, 0.612, 0.487, 0.731, 0.598]


def read(text, **options):
    return lb.read_table(io.StringIO(text), **options)


def summed(log, warning=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = lb.sum_events(log, **options)
    assert [warning in str(each.message) for each in caught] == ([True] if warning else [])
    assert {str(each.message) for each in caught} <= set(table.attrs["warnings"])
    return table.to_dict("list")


def command(*arguments, table):
    return CliRunner().invoke(build_app(), [*arguments, "-", "--json"], input=table)


def test_a_score_is_not_money():
    log = LOG.rename(columns={"loss": "kosten"}).assign(severity=[1, 3, 2, 4, 1, 3])
    assert summed(log) == SUMS
    summed(pd.concat([log.drop(columns="kosten")] * 4), "like scores")


def test_an_amount_chosen_by_name_alone_warns_unless_named():
    log = LOG.assign(ersatt=np.multiply(COSTS, [0.9, 0.2, 1.4, 0.7, 0.1, 2]))
    assert summed(log, "could be in 'ersatt'") == SUMS
    assert summed(log, amount="loss") == SUMS
    assert summed(LOG.assign(driver_age=[34, 51, 47, 29, 62, 40], latitude=48.1)) == SUMS


@pytest.mark.parametrize("name", ["cover_start", "contract begin date", "Versicherungsbeginn"])
def test_the_start_of_a_policy_does_not_date_a_claim(name):
    log = LOG.rename(columns={"date": "notified"})
    log[name] = pd.to_datetime(["2021-06-01", "2021-11-01"] * 3)
    for each in (log, log.assign(cover_end=log[name] + pd.Timedelta(days=365))):
        with pytest.raises(ValueError, match="--date notified"):
            lb.sum_events(each)
    assert summed(log.rename(columns={"notified": "loss_date"}), "for its name alone") == SUMS


def test_a_claim_within_a_term_is_not_dated_by_its_start():
    log = LOG.rename(columns={"date": "notified"})
    log["start"], log["end"] = (LOG["date"] + pd.Timedelta(days=days) for days in (-9, 80))
    with pytest.raises(ValueError, match="could be in any of"):
        lb.sum_events(log)
    summed(log.drop(columns="end").rename(columns={"start": "cover start"}), "for its name alone")


def test_gross_and_net_are_not_cells_in_silence():
    gross = LOG[:3].assign(peril="gross")
    summed(pd.concat([gross, gross.assign(peril="net").eval("loss = 0.7 * loss")]), "(gross, net)")


def test_an_average_beside_years_that_run_across_is_not_a_year():
    found = split_series(
        read("line,2016,2017,2018,Snitt\nhull,0.4,0.5,0.9,0.6\ncargo,0.3,0.8,0.4,0.5")
    )
    assert found.series["hull"].tolist() == [0.4, 0.5, 0.9]


def test_an_event_comes_before_its_report_and_its_end():
    later = LOG["date"] + pd.to_timedelta([3, 40, 0, 70, 9, 1], "D")
    assert summed(LOG.rename(columns={"date": "accident_date"}).assign(reported=later)) == SUMS
    assert summed(LOG.rename(columns={"date": "start"}).assign(end=later)) == SUMS


@pytest.mark.parametrize(
    ("name", "values"),
    [("x", ["SEK", "NOK"]), ("Währ.", ["€", "$"]), ("ccy", [978, 392]), ("in", ["Euro", "Yen"])],
)
def test_several_currencies(name, values):
    log = LOG.assign(**{name: values * 3})
    summed(log, f"'{name}' holds several currencies", cell="peril")
    assert summed(log.rename(columns={"loss": "loss_chf"}), cell="peril") == SUMS
    assert summed(LOG.assign(**{name: values[0]}), cell="peril") == SUMS


def test_currencies_of_cells_and_of_hazards():
    for text in ("fire,flood\n$5.5,£7\n$9,£2.5\n", "fire_usd,flood (GBP)\n5.5,7\n9,2.5\n"):
        table = read(text)
        choose_cells(table, None)
        assert "several currencies" in table.attrs["warnings"][0]
    hazards = read("hazard,rate,loss,unit\nhail,0.1,70,CAD\nsurge,0.3,20,MXN\n")
    assert "several currencies" in choose_hazard_columns(hazards).warnings[0]


def test_versions_of_one_loss_are_not_added_in_silence():
    both = pd.concat(
        [LOG.assign(stand="brutto"), LOG.assign(stand="netto").eval("loss = loss * 0.8")]
    )
    summed(both, "once for each 'stand' (brutto, netto)")
    assert summed(read(both.to_csv(index=False), where={"stand": "Brutto"})) == SUMS
    draws = [LOG.assign(lauf=k, loss=LOG["loss"] * f) for k, f in ((0, 1), (1, 0.5), (2, 1.5))]
    with pytest.raises(ValueError, match=r"sum or mean of the others.*--where lauf=0"):
        lb.sum_events(pd.concat(draws))
    summed(LOG.assign(claim_no=[71, 71, 72, 80, 85, 86]), "same 'claim_no', such as 71")
    assert summed(LOG.assign(claim_no=[71, 72, 73] * 2)) == SUMS


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Ereignis,Modell,rate,loss\n7,A,0.1,50\n7,B,0.1,60\n9,A,0.3,20\n9,B,0.3,25", "Modell=A"),
        ("event_id,rate,loss\n7,0.1,50\n7,0.2,60\n9,0.3,20", "same 'event_id'"),
        ("hazard,rate,loss,sigma\nhail,0.1,5000,3000\nsurge,0.3,800,700", "'sigma'"),
        ("peril,rate,loss\nwind,0.1,50\nwind,0.02,600\nquake,0.1,20", None),
        ("EventId,peril,rate,loss\n1,a,0.01,50\n2,a,0.01,600\n3,b,0.01,20\n4,b,0.01,70", None),
    ],
)
def test_hazard_tables(text, warning):
    found = choose_hazard_columns(read(text)).warnings
    assert [warning in each for each in found] == ([True] if warning else [])


def test_two_curves_are_not_read_as_one():
    text = "view,return period,loss\ngross,20,70\ngross,100,300\nnet,20,50\nnet,100,110\n"
    assert "'view' marks 2 curves" in command("present-value", table=text).stderr
    found = json.loads(command("present-value", "--where", "view=net", table=text).stdout)
    assert any("2 of 4 rows" in note for note in found["notes"])
    assert "which holds gross, net" in command("inspect", "--where", "view=x", table=text).stderr


def test_oasis_event_loss_table():
    table = read(
        "EventId,SummaryId,SampleType,EventRate,ChanceOfLoss,MeanLoss,SDLoss\n"
        "4,1,1,0.03,0,900,0\n4,1,2,0.03,0.7,950,400\n4,2,1,0.03,0,80,0\n4,2,2,0.03,1,70,9\n"
        "6,1,1,0.2,0,30,0\n6,1,2,0.2,0.4,35,50\n"
    )
    found = choose_hazard_columns(table)
    assert found.arguments["losses"].tolist() == [1020, 35]
    assert found.arguments["rates"].tolist() == [0.03, 0.2]
    assert "Only 2 is used" in found.warnings[0]
    assert any("'SDLoss' as the spread" in note for note in found.notes)
    with pytest.warns(lb.RiskWarning, match="same 'EventId'"):
        lb.present_value(table["EventRate"], table["MeanLoss"])
    one = table.query("SampleType == 2 and SummaryId == 1")
    assert lb.present_value(one["EventRate"], one["MeanLoss"]).warnings == ()


def test_oasis_period_loss_and_exceedance_tables():
    rows = [(2, 8, -1, 40), (2, 8, -2, 7), (2, 8, 1, 33), (3, 5, -1, 600), (3, 5, 1, 710)]
    log = pd.DataFrame(rows, columns=["Period", "EventId", "SampleId", "Loss"])
    log = log.assign(PeriodWeight=0.2, Year=log["Period"], Month=1, Day=1, SummaryId=1)
    assert summed(log, "Only -1 is used") == {"1": [0, 40, 600, 0, 0]}
    curve = "SummaryId,EPCalc,EPType,ReturnPeriod,Loss\n1,1,{0},250,90\n1,1,{0},25,10\n"
    assert choose_hazard_columns(read(curve.format(1))).warnings == []
    assert choose_hazard_columns(read(curve.format(3))).arguments["curve"] == "aggregate"
    with pytest.raises(ValueError, match="TVaR curve"):
        choose_hazard_columns(read(curve.format(2)))


@pytest.mark.parametrize(
    "text",
    [
        "no,hazard,rate,loss\n1,Piracy,0.02,300\n2,Grounding,0.07,900\n3,Total wreck,0.04,5000\n",
        "hazard,rate,loss\nPiracy,0.02,300\nGrounding,0.07,900\nParticular average,0.3,40\n",
    ],
)
def test_a_hazard_with_a_word_like_total_is_kept(text):
    table = read(text)
    assert (len(table), table.attrs["warnings"]) == (3, [])


@pytest.mark.parametrize("years", [3, 5])
def test_summaries_of_periods_are_known_by_their_values(years):
    x = np.array(RATIOS[:years])
    rows = dict(zip(range(2016, 2021), x, strict=False))
    rows |= {"Keskiarvo": x.mean(), "Hajonta": x.std(ddof=1), "Pienin": x.min(), "Suurin": x.max()}
    text = "vuosi,suhde\n" + "".join(f"{label},{value:.3f}\n" for label, value in rows.items())
    table = read(text)
    assert table.to_dict("list") == {"vuosi": list(range(2016, 2016 + years)), "suhde": list(x)}
    assert split_series(table).series["suhde"].tolist() == list(x)
    for form in (pd.read_csv(io.StringIO(text)), pd.Series(rows)):
        with pytest.raises(ValueError, match=r"'Keskiarvo'.* not periods"):
            lb.fit_loss_ratio(form)


@pytest.mark.parametrize("label", ["Budget", "2016-2020", "2015 & prior"])
@pytest.mark.parametrize("form", ["{}", "FY{}", "{}Q1"])
def test_a_label_that_is_no_period_is_never_fitted(label, form):
    rows = "".join(f"{form.format(2016 + k)},{x},{x * x:.3f}\n" for k, x in enumerate(RATIOS))
    table = read(f"when,hull,cargo\n{rows}{label},0.9,0.8\n")
    for fit in (lb.fit_loss_ratios, lb.fit_vine):
        with pytest.raises(ValueError, match="is not a period"):
            fit(table)
    assert len(split_series(read(f"when,hull,cargo\n{rows}2021 (est.),0.9,0.8\n")).series) == 2


def test_totals_among_names():
    rows = "peril,rate,loss\nhail,0.13,725\nsurge,0.021,9140\nfrost,0.4,88\n"
    for last in ("Yhteensä,0.551,9953", "All perils total,0.551,583.3"):
        table = read(rows + last)
        assert (len(table), table.attrs["warnings"]) == (3, [])
    table = read(rows + "Total,0.3,500")
    assert len(table) == 3
    with pytest.warns(lb.RiskWarning, match="for its label"):
        lb.present_value(table["rate"], table["loss"])


def test_amounts_are_not_fitted_as_ratios_in_silence():
    table = pd.DataFrame({"Earned premium": [88, 93, 101, 97.5], "Skador": [51, 70, 58.5, 66]})
    with pytest.raises(ValueError, match="amounts, not ratios"):
        lb.fit_loss_ratio(table)
    table = table.rename(columns={"Earned premium": "Maksutulo"})
    with pytest.warns(lb.RiskWarning) as caught:
        lb.fit_loss_ratios(table)
    assert "look like amounts" in str(caught[0].message)
    found = json.loads(command("ratio", table=table.to_csv(index=False)).stdout)
    assert sum("look like amounts" in warning for warning in found["warnings"]) == 1
    assert (
        split_series(pd.DataFrame({"premium": [88, 93, 101, 97.5, 99], "hull": RATIOS})).warnings
        == []
    )


def test_dates_and_years_under_any_name_are_not_losses():
    days = (pd.date_range("2021-01-01", periods=12, freq="MS") - pd.Timestamp("1899-12-30")).days
    for values in (days, np.repeat(range(2011, 2017), 2), range(202101, 202113)):
        table = pd.DataFrame(
            {"kausi": values, "a": np.arange(12) ** 2.5, "b": np.arange(12) % 5 * 3.5}
        )
        assert choose_cells(table, None).used == ["a", "b"]


def test_events_with_no_amount():
    log = LOG.assign(loss=[np.nan, *COSTS[1:]])
    with pytest.raises(ValueError, match="--missing-amount drop"):
        lb.sum_events(log)
    assert summed(log, missing_amount="zero")["hail"] == [5200, 880]
    assert summed(log, "Left out 1 event with no amount", missing_amount="drop")["hail"][0] == 5200


def test_inspect_says_what_each_command_would_do():
    text = LOG.assign(ccy=["EUR", "PLN"] * 3).to_csv(index=False)
    found = json.loads(command("inspect", table=text).stdout)
    assert [column["holds"] for column in found["columns"]] == ["dates", "text", "numbers", "text"]
    vine = found["commands"]["vine"]
    assert vine["reads"].startswith("2 cells over 2 rows")
    assert "several currencies" in vine["warnings"][0]
    assert "--rates" in found["commands"]["present-value"]["error"]
    printed = CliRunner().invoke(build_app(), ["inspect", "--example", "cas-industry"]).stdout
    assert "lossbayes ratio would read 6 series" in printed


def test_a_tables_warnings_stay_with_each_result(tmp_path):
    rows = "".join(f"{name},{x},{x * x}\n" for name, x in zip("abcdefg", RATIOS * 2, strict=False))
    table = read(f"firm,hull,cargo\n{rows}Overall,0.7,0.3\n")
    (warning,) = table.attrs["warnings"]
    with pytest.warns(lb.RiskWarning):
        results = [
            lb.fit_loss_ratio(table["hull"]),
            lb.fit_loss_ratios(table),
            lb.backtest_loss_ratio(table),
            lb.present_value(table["hull"], table["cargo"]),
        ]
    for result in results:
        result.save(tmp_path / "result.nc")
        assert warning in result.warnings
        assert warning in lb.load(tmp_path / "result.nc").warnings
