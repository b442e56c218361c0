"""Hazard tables as people hold them: ranges, curves, catalogues and Oasis's files."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lossbayes as lb
from lossbayes.data._columns.hazards import choose_hazard_columns
from lossbayes.data._columns.oasis import simulated_periods

YEAR = {"discount": 0, "horizon": 1}
RATES, RANGE = [0.3, 2.0], np.array([[10.0, 40, 700], [1, 2, 30]])
PERIODS = np.array([2, 5, 10, 20, 50, 100, 200, 500])
CURVE = pd.DataFrame({"RP": [5, 20, 100], "loss": [10.0, 45, 130]})


def ranged(headers):
    return pd.DataFrame(RANGE, columns=headers.split(",")).assign(name=["a", "b"], rate=RATES)


def year_of(table, **named):
    return lb.present_value(**choose_hazard_columns(table, **named).arguments, **YEAR)


@pytest.mark.parametrize(
    "headers",
    [
        "Loss min,Loss mode,Loss max",
        "Low,Most likely,High",
        "Best case,Base case,Worst case",
        "Minimum,Wahrscheinlich,Maximum",
        "lm_min,lm_ml,lm_max",
    ],
)
def test_three_estimates_make_a_pert_loss(headers):
    found = choose_hazard_columns(ranged(headers).iloc[:, ::-1])
    means = RANGE @ [1, 4, 1] / 6
    variances = (means - RANGE[:, 0]) * (RANGE[:, 2] - means) / 7
    moments = [loss.stats() for loss in found.arguments["losses"]]
    np.testing.assert_allclose(moments, np.transpose([means, variances]))
    assert not found.warnings


def test_a_range_may_be_named_or_have_a_mean_or_be_missing():
    table = ranged("a,mean loss,c")
    table.loc[1, ["a", "c"]] = np.nan
    assert year_of(table, losses="a,mean loss,c").mean() == pytest.approx(RANGE[:, 1] @ RATES)


@pytest.mark.parametrize(
    ("headers", "named", "column"),
    [
        ("p10,loss,p90", {}, "p90"),
        ("unten,loss,oben", {}, "oben"),
        ("min,likely,max", {"losses": "likely"}, "max"),
        ("staff,likely loss,worst", {}, "worst"),
    ],
)
def test_a_range_that_is_not_used_is_named(headers, named, column):
    warnings = choose_hazard_columns(ranged(headers), **named).warnings
    assert any(f"'{column}'" in text and "range" in text for text in warnings)


def test_a_range_out_of_order_names_its_row():
    table = pd.concat([ranged("low,likely,high")] * 2, ignore_index=True)
    table.loc[3, ["name", "high"]] = "slip", 1.5
    with pytest.raises(ValueError, match=r"'slip' has 1, 2 and 1\.5"):
        choose_hazard_columns(table)


@pytest.mark.parametrize(
    ("table", "curve"),
    [
        (CURVE, "events"),
        (CURVE.rename(columns={"loss": "OEP"}), "occurrence"),
        (CURVE.rename(columns={"loss": "Annual loss"}), "aggregate"),
        (CURVE.rename(columns={"loss": "AggregateLoss"}).assign(TVaR=200.0), "aggregate"),
        (CURVE.assign(basis="AEP"), "aggregate"),
        (CURVE.assign(site="Aggregate quarry", source="annual report"), "events"),
        (CURVE.rename(columns={"RP": "Return period (annual)"}), "events"),
        (CURVE.assign(SummaryId=1, EPCalc=2, EPType=1), "occurrence"),
        (CURVE.assign(SummaryId=1, EPCalc=2, EPType=3), "aggregate"),
        (CURVE.assign(SummaryId=1, EPMethod="S_FULL", EPType="AEP"), "aggregate"),
        (CURVE[["loss"]].assign(**{"Exceedance probability": 1 / CURVE["RP"]}), "occurrence"),
    ],
)
def test_the_kind_of_curve_is_read(table, curve):
    found = choose_hazard_columns(table)
    assert (found.arguments["curve"], found.warnings) == (curve, [])
    np.testing.assert_allclose(found.arguments["return_periods"], CURVE["RP"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CURVE.assign(SummaryId=1, EPType="TVAR_OEP"), "marks a TVaR curve.*EPType=OEP"),
        (CURVE.rename(columns={"loss": "TCE loss"}), "marks a TVaR curve"),
        (CURVE[["loss"]].assign(AEP=1 / CURVE["RP"]), "--curve aggregate or"),
        (pd.concat(CURVE.assign(SummaryId=1, EPType=1, EPCalc=k) for k in (1, 2)), "EPCalc=2"),
    ],
)
def test_a_doubtful_curve_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        choose_hazard_columns(table)


def test_an_occurrence_curve_counts_years(tmp_path):
    periods, losses = [1, 2, 10], [1, 100, 10_000]
    found = lb.present_value(return_periods=periods, losses=losses, curve="occurrence", **YEAR)
    found = lb.load(found.save(tmp_path / "curve.nc"))
    np.testing.assert_allclose(found.sf([99, 9999]), [0.5, 0.1], rtol=1e-5)


@pytest.mark.slow
def test_an_aggregate_curve_gives_itself_and_the_total_of_more_years(tmp_path):
    events = [3.0], [stats.lognorm(1.3, scale=20)]
    losses = lb.present_value(*events, **YEAR).value_at_risk(1 - 1 / PERIODS)
    curve = {"return_periods": PERIODS, "losses": losses, "curve": "aggregate"}
    found = lb.load(lb.present_value(**curve, **YEAR).save(tmp_path / "curve.nc"))
    np.testing.assert_allclose(found.value_at_risk(1 - 1 / PERIODS), losses, rtol=1e-3)
    ours, truth = lb.present_value(**curve, horizon=5), lb.present_value(*events, horizon=5)
    assert ours.value_at_risk(0.95) == pytest.approx(truth.value_at_risk(0.95), rel=0.03)
    with pytest.raises(ValueError, match="says nothing of single events"):
        found.net(each=lb.Layer(10))


def test_an_aggregate_curve_that_events_cannot_give_warns():
    with pytest.warns(lb.RiskWarning, match="No independent events give"):
        lb.present_value(
            return_periods=[2, 5, 10, 50, 1000], losses=[1, 40, 100, 100, 100], curve="aggregate"
        )


ELT = pd.DataFrame({"EventId": [7, 9], "MeanLoss": [50.0, 400.0]})


@pytest.mark.parametrize("part", ["Uncorrelated SD", "SD non-correlated", "SDLossInd"])
def test_the_parts_of_a_spread_are_added(part):
    table = ELT.assign(Rate=0.1, **{part: [5.0, 10], "SDLossCor": [20.0, 70]})
    assert choose_hazard_columns(table).arguments["loss_sd"].tolist() == [25, 80]


def test_a_spread_that_may_be_a_part_is_not_taken_for_the_whole():
    with pytest.raises(ValueError, match="--loss-sd A,B"):
        choose_hazard_columns(ELT.assign(Rate=0.1, **{"Local SD": 5.0, "Correlated SD": 9.0}))


@pytest.mark.parametrize("table", [ELT, ELT.assign(SummaryId=1, EventRate=np.nan)])
def test_events_with_no_rates_need_the_catalogues_length(table):
    with pytest.raises(ValueError, match=r"--rates .* --years N"):
        choose_hazard_columns(table)
    assert year_of(table, years="100").mean() == pytest.approx(4.5)


def test_oasis_tables_with_periods_or_older_headers():
    periods = pd.concat([ELT.assign(Period=p, SummaryId=s) for p in (1, 4) for s in (1, 2)])
    found = choose_hazard_columns(periods.reset_index(drop=True), years="10").arguments
    assert (found["losses"].tolist(), found["rates"].tolist()) == ([100, 800] * 2, [0.1] * 4)
    older = {"summary_id": 1, "type": [1, 2], "event_id": 3, "mean": [80.0, 90.0]}
    assert year_of(pd.DataFrame(older), years="10").mean() == pytest.approx(9)


@pytest.mark.parametrize("years", [1000, 30_000, 75_000, 250_000, 300_000, 800_000])
def test_rounded_weights_give_the_number_of_periods(years):
    periods = np.random.default_rng(years).integers(1, years + 1, 500)
    table = pd.DataFrame({"Period": periods, "PeriodWeight": round(1 / years, 6)})
    table = table.assign(EventId=1, SummaryId=1, Loss=1.0)
    assert simulated_periods(table) == (years, [])
    assert "does not fit" in simulated_periods(table.assign(PeriodWeight=1.0))[1][0]


def test_other_distributions_of_scipy_serve_as_losses():
    losses = [stats.Uniform(a=2, b=10), stats.rv_discrete(values=([300, 70_000], [0.75, 0.25]))]
    found = lb.present_value([2, 0.1], losses, **YEAR)
    assert found.mean() == pytest.approx(12 + 1772.5)
    # One event of the first kind, of under 4, or none.
    assert found.cdf(4) == pytest.approx(np.exp(-2.1) * 1.5, rel=1e-3)
    assert found.rvs(4000, 1).min() == 0
    if hasattr(stats, "Binomial"):
        counts = lb.present_value([1], [stats.Binomial(n=4, p=0.5)], **YEAR)
        assert counts.cdf(0.5) == pytest.approx(np.exp(-15 / 16), rel=1e-3)
