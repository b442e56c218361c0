"""Input that would give a plausible wrong figure is refused, or comes with a warning."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lossbayes as lb
from lossbayes._cli import build_app
from lossbayes.data._columns.choice import choose_columns
from lossbayes.data._columns.hazards import choose_hazard_columns

pytestmark = pytest.mark.filterwarnings("error::lossbayes.RiskWarning")

X = [0.33, 0.42, 0.37, 0.29, 0.31, 0.35, 0.42, 0.29, 0.23, 0.27]


def warnings_of(*arguments, table=None):
    result = CliRunner().invoke(build_app(), [*map(str, arguments), "--json"], input=table)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["warnings"]


@pytest.mark.parametrize("percents", [1, 5, 9])
def test_fractions_among_percents(percents):
    x = np.array(X)
    x[:percents] *= 100
    with pytest.warns(lb.RiskWarning) as caught:
        lb.fit_loss_ratio(x)
    assert any("percents are not mixed" in str(each.message) for each in caught)


def test_percents_throughout_are_no_cause_for_doubt():
    in_percents = lb.fit_loss_ratio(100 * np.array(X)).value_at_risk()
    assert in_percents == pytest.approx(100 * lb.fit_loss_ratio(X).value_at_risk())


def test_losses_beside_premiums_are_not_ratios_unless_named():
    table = pd.DataFrame({"premium": [100, 110, 120, 130, 140], "losses": [50, 70, 66, 90, 61]})
    with pytest.raises(ValueError, match=r"amounts, not ratios.*--column losses"):
        lb.fit_loss_ratio(table)
    assert list(lb.fit_loss_ratios(table, column="losses")) == ["losses"]
    assert list(lb.fit_loss_ratios(table.eval("loss_ratio = losses / premium"))) == ["loss_ratio"]


def test_years_across_the_top_make_each_row_a_series():
    rows = [X, [2 * x for x in X], [*X[:9], "closed"]]
    table = pd.DataFrame(rows, columns=range(2010, 2000, -1)).assign(line=["motor", "fire", "air"])
    with pytest.warns(lb.RiskWarning, match="air.*2001.*'closed' is not a number"):
        fits = lb.fit_loss_ratios(table)
    assert list(fits) == ["motor", "fire"]
    assert fits["motor"].x.tolist() == X[::-1]
    with pytest.raises(ValueError, match="no column gives every row a name"):
        lb.fit_loss_ratios(table.drop(columns="line"))
    with pytest.raises(ValueError, match="transpose the table"):
        choose_columns(table)


def test_a_var_far_beyond_the_data_warns_alone_and_in_a_batch():
    wild = [0.1, 5, 0.2, 90, 0.4]
    fits = lb.fit_loss_ratios({"calm": X, "wild": wild})
    for result in fits, fits["wild"]:
        with pytest.warns(lb.RiskWarning, match="over 10 times the largest observation"):
            result.value_at_risk()
    with pytest.warns(lb.RiskWarning) as caught:
        fits.summary()
    assert any("wild: At 99%, the VaR is above the cap" in str(x.message) for x in caught)


def test_the_command_gives_each_warning_once():
    table = "lr\n" + "\n".join(f"{100 * x:.0f}" for x in X)
    (warning,) = warnings_of("ratio", "-", "--prior", "reference", table=table)
    assert "look like percents" in warning


def test_predictive_draws_take_scipys_sizes():
    predictive = lb.fit_loss_ratio(X).predictive()
    assert predictive.rvs(random_state=1) == predictive.rvs(1, 1)[0]
    np.testing.assert_array_equal(predictive.rvs((2, 3), 1).ravel(), predictive.rvs(6, 1))


@pytest.mark.skipif(sys.platform != "linux", reason="arguments are always Unicode elsewhere")
def test_a_japanese_column_under_an_ascii_locale():
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    program = [sys.executable, "-c", "from lossbayes._cli import main; main()"]
    run = subprocess.run(
        [*program, "ratio", "-", "--column", "損害率".encode()],
        input="\n".join(["損害率", *map(str, X)]).encode(),
        env=os.environ | ascii_only,
        capture_output=True,
        check=True,
    )
    assert b"0.5255" in run.stdout


@pytest.mark.parametrize(
    ("header", "role"),
    [
        *((name, "rates") for name in ("rate (%)", "Monthly rate", "rate per 100 years")),
        *((name, "rates") for name in ("frequency (years)", "frequency (1 in N)", "OEP rate")),
        ("return period (months)", "return_periods"),
        ("loss per year", "losses"),
        ("damage %", "losses"),
    ],
)
def test_a_header_in_another_unit_is_refused_unless_named(header, role):
    table = pd.DataFrame({header: [2.0], "rate" if role == "losses" else "loss": [5.0]})
    with pytest.raises(ValueError, match=f"by its header.*--{role.replace('_', '-')}"):
        choose_hazard_columns(table)
    assert choose_hazard_columns(table, **{role: header}).arguments[role] == [2]


@pytest.mark.parametrize("header", ["annual rate", "events per year", "rate (1/yr)"])
def test_a_yearly_rate_is_preferred_to_a_monthly_one(header):
    table = pd.DataFrame({"monthly rate": [1.0], header: [12.0], "loss": [5.0]})
    assert choose_hazard_columns(table).arguments["rates"] == [12]


def test_one_column_cannot_be_both_rates_and_losses():
    with pytest.raises(ValueError, match="--rates and --losses both name 'a'"):
        choose_hazard_columns(pd.DataFrame({"a": [1.0]}), rates="a", losses="A")


@pytest.mark.parametrize(
    ("table", "doubt"),
    [
        ("Return period,Loss,SD\n10,1000,500", "'SD' is not used"),
        ("peril,return period,loss\nflood,10,100\nquake,100,900", "separate hazards"),
        ("event,return period,loss\n10-year,10,100\n100-year,100,900", None),
    ],
)
def test_doubts_about_columns_stay_with_a_saved_result(table, doubt, tmp_path):
    found = warnings_of("present-value", "-", "--out", tmp_path / "pv.nc", table=table)
    assert [doubt in warning for warning in found] == ([True] if doubt else [])
    assert warnings_of("show", tmp_path / "pv.nc") == found


@pytest.mark.parametrize(
    ("arguments", "doubt"),
    [
        (
            {"counts": [1] * 20, "years": 10_000, "losses": [5] * 20},
            "half an event .* 33% of the mean",
        ),
        ({"rates": [1, 1], "discount": 0.5}, "If you meant 0.5 percent, give 0.005"),
        ({"return_periods": [0.01, 0.1]}, "give their reciprocals"),
    ],
)
def test_doubtful_terms_of_a_present_value(arguments, doubt):
    with pytest.warns(lb.RiskWarning, match=doubt) as caught:
        pv = lb.present_value(**{"losses": [1, 2]} | arguments)
    assert pv.warnings == (str(caught[0].message),)


def test_a_masked_rate_is_missing():
    with pytest.raises(ValueError, match=r"missing .* hazard 2 of 2"):
        lb.present_value(np.ma.array([1, 2], mask=[False, True]), [1, 2])
