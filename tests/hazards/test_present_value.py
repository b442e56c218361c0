"""Present values as a user meets them: input, results, files, plots and the command."""

import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import lossbayes as lb
from lossbayes._cli import build_app
from lossbayes.data._columns.hazards import choose_hazard_columns

pytestmark = pytest.mark.filterwarnings("error::lossbayes.RiskWarning")

CASES = {
    "rates": {"rates": [0.3, 0.01], "losses": [1, 40], "names": ["$a$", "_洪水"]},
    "curve": {"return_periods": [10, 100], "losses": [1, 40], "horizon": 50},
    "counts": {"counts": [9, 0], "years": 30, "losses": [1, 40], "prior": (1, [2, 50])},
    "undiscounted": {"rates": [0.3, 0.01], "losses": [1, 40], "discount": 0, "horizon": 10},
    "nothing": {"rates": [0, 1], "losses": [5, 0]},
    "long": {"rates": np.full(40, 0.1), "losses": np.arange(40)},
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": [0.1, -1]}, "rates must not be negative, but hazard 2 of 2 has -1"),
        ({"losses": [-3, 1], "names": ["fire", "hail"]}, r"losses must not be negative.*\(fire\)"),
        ({"losses": [1, np.nan]}, "losses must not be missing"),
        ({"losses": [1, "x"]}, "losses must be numeric"),
        ({"losses": [1, 2, 3]}, "same length, got 2 and 3"),
        ({"losses": None}, "give losses"),
        ({"rates": [], "losses": []}, "empty"),
        ({"rates": [[1, 2]]}, "one-dimensional"),
        ({"discount": 0}, "infinite horizon"),
        ({"discount": -0.01}, "infinite horizon"),
        ({"discount": 4}, r"Did you mean 4 percent\? Then give 0.04"),
        ({"discount": 1, "horizon": 3}, "percent"),
        ({"discount": "4%"}, "discount must be a number"),
        ({"horizon": 0}, "horizon must be a positive"),
        ({"counts": [1, 2]}, "exactly one of"),
        ({"years": 10}, "give horizon"),
        ({"prior": (1, 1)}, "needs counts"),
        ({"tolerance": 0}, "tolerance"),
        ({"names": ["one"]}, "one name for each"),
        ({"rates": None, "counts": [1, 2]}, "counts need years"),
        ({"rates": None, "counts": [1, 2.5], "years": 9}, "whole numbers"),
        ({"rates": None, "counts": [1, 2], "years": 0}, "years must be positive"),
        ({"rates": None, "counts": [1, 2], "years": 9, "prior": (0, 1)}, "shape must be positive"),
        ({"rates": None, "counts": [1, 2], "years": 9, "prior": "flat"}, "prior must be"),
        ({"rates": None, "return_periods": [10, 10]}, "appears twice"),
        ({"rates": None, "return_periods": [100, 10]}, "loss falls from 2 at 10 years"),
        ({"rates": pd.Series([1, 2], [*"ab"]), "losses": pd.Series([1, 2], [*"ba"])}, "indexes"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        lb.present_value(**{"rates": [0.1, 0.2], "losses": [1, 2], **change})


def test_return_periods_are_differenced_in_any_order():
    shares = lb.present_value(return_periods=[100, 10, 25], losses=[9, 1, 3]).allocation()
    np.testing.assert_allclose(shares["rate"], [0.01, 0.06, 0.03])
    assert list(shares.index) == ["1 in 100", "1 in 10", "1 in 25"]


def test_idle_hazards_are_harmless():
    padded = lb.present_value([0, 0.2, 3], [1e9, 5, 0])
    pd.testing.assert_frame_equal(padded.risk(), lb.present_value(0.2, 5).risk())
    assert list(padded.allocation()["tvar_share"]) == [0, 1, 0]
    nothing = lb.present_value(**CASES["nothing"])
    assert (nothing.value_at_risk(), nothing.tail_value_at_risk(), nothing.mean()) == (0, 0, 0)
    assert list(nothing.cdf([-1, 0])) == [0, 1]
    assert not nothing.simulate(3).any()


@pytest.mark.parametrize("case", ["rates", "curve", "counts", "undiscounted"])
def test_shapes_limits_and_seeds(case):
    pv = lb.present_value(**CASES[case])
    np.testing.assert_array_equal(
        pv.cdf([-np.inf, -1, np.nan, 1e300, np.inf]), [0, 0, np.nan, 1, 1]
    )
    assert list(pv.ppf([0, 1])) == [0, math.inf]
    assert isinstance(pv.value_at_risk(), float)
    assert pv.tail_value_at_risk([[0.9], [0.99]]).shape == (2, 1)
    assert pv.cdf([]).shape == (0,)
    assert pv.rvs((2, 3)).shape == (2, 3)
    np.testing.assert_array_equal(pv.simulate(5, random_seed=1), pv.rvs(5, random_state=1))
    assert pickle.loads(pickle.dumps(pv)).value_at_risk() == pv.value_at_risk()
    with pytest.raises(ValueError, match=r"write 0\.99"):
        pv.value_at_risk(99)


@pytest.mark.parametrize("unit", [1e-80, 1e80])
def test_the_currency_does_not_matter(unit):
    scaled = lb.present_value([0.3, 0.01], [unit, 40 * unit])
    plain = lb.present_value([0.3, 0.01], [1, 40])
    assert scaled.value_at_risk() / unit == pytest.approx(plain.value_at_risk(), rel=1e-7)
    assert scaled.excess_kurtosis() == pytest.approx(plain.excess_kurtosis())


def test_plug_in_stands_beside_the_predictive():
    pv = lb.present_value(counts=[3, 1], years=40, losses=[2, 30])
    known = lb.present_value([3 / 40, 1 / 40], [2, 30])
    risk = pv.risk()
    np.testing.assert_array_equal(risk["plug_in_var"], known.risk()["var"])
    assert (risk["var"] > risk["plug_in_var"]).all()
    assert list(pv.summary()["var_99"]) == pytest.approx(
        [pv.value_at_risk(), known.value_at_risk()]
    )
    certain = lb.present_value(counts=[3e9, 1e9], years=4e10, losses=[2, 30])
    assert certain.value_at_risk() == pytest.approx(known.value_at_risk(), rel=1e-7)


def test_names_come_from_a_series_and_stay_distinct():
    pv = lb.present_value(pd.Series([1, 1, 1], ["a", "a (2)", "a"]), [1, 2, 3])
    assert list(pv.allocation().index) == ["a", "a (2)", "a (3)"]


@pytest.mark.parametrize("case", CASES)
def test_saved_results_reports_and_plots(case, tmp_path):
    pv = lb.present_value(**CASES[case])
    for result in (pv, pv.plug_in):
        loaded = lb.load(result.save(tmp_path / "pv.nc"))
        pd.testing.assert_frame_equal(loaded.summary(), result.summary())
        pd.testing.assert_frame_equal(loaded.allocation(), result.allocation())
    digest = pv._digest([0.9, 0.99])
    assert digest.value == pytest.approx(pv.value_at_risk(0.99), rel=1e-9)
    assert len(digest.plots) == 3
    for plot in digest.plots:
        figure = plot.draw()
        assert figure.axes[0].has_data()
        pyplot.close(figure)


def test_the_plotted_density_is_the_density():
    pv = lb.present_value(**CASES["rates"])
    figure = pv.plot()
    x, height = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(height, pv.pdf(x), atol=0.01 * height.max())
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("headers", "named", "used"),
    [
        ("EventID Rate Loss", {}, {"rates": 1, "losses": 2}),
        ("events rate mean_loss max_loss", {}, {"rates": 1, "losses": 2}),
        ("events rate mean_loss", {"years": "45"}, {"counts": 0, "losses": 2}),
        ("return_period exceedance_probability loss_usd", {}, {"return_periods": 0, "losses": 2}),
        ("count years cost", {}, {"counts": 0, "years": 1, "losses": 2}),
        ("discount_rate frequency damage", {}, {"rates": 1, "losses": 2}),
        ("発生頻度 損害額", {}, {"rates": 0, "losses": 1}),
        ("a b", {"rates": "B", "losses": "a"}, {"rates": 1, "losses": 0}),
    ],
)
def test_columns_are_found(headers, named, used):
    table = pd.DataFrame([range(len(headers.split()))], columns=headers.split())
    arguments = choose_hazard_columns(table, **named).arguments
    assert {role: arguments[role][0] for role in used} == used


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        ("rate gross_loss net_loss", "could each be .* --losses"),
        ("rate max_loss", "--losses"),
        ("rate return_period loss", "--rates .* --return-periods"),
        ("exceedance_rate loss", "must not be cumulative"),
        ("events loss", "--years"),
    ],
)
def test_ambiguous_columns_name_the_option(headers, message):
    with pytest.raises(ValueError, match=message):
        choose_hazard_columns(pd.DataFrame(1.0, [0], headers.split()))


def test_a_totals_row_is_not_a_hazard():
    table = pd.DataFrame({"peril": ["a", "b", "Total"], "rate": [1, 2, 3], "loss": [1, 1, 2]})
    with pytest.raises(ValueError, match="looks like a total"):
        choose_hazard_columns(table)


def test_the_command(tmp_path):
    file = tmp_path / "curve.csv"
    file.write_text("Return period;Buildings;Loss\n10;3;100\n100;9;2500\n")
    result = CliRunner().invoke(build_app(), ["present-value", str(file), "--horizon", "50"])
    assert result.exit_code == 0
    assert "'Return period' as the return periods" in result.output
    assert "left out: Buildings" in " ".join(result.output.split())

    arguments = ["present-value", "--example", "hazards", "--prior", "1,5", "--json"]
    printed = json.loads(CliRunner().invoke(build_app(), arguments).stdout)
    table = lb.example("hazards")
    pv = lb.present_value(
        counts=table["events"], years=table["years"], losses=table["loss"], prior=(1, 5)
    )
    assert printed["value"] == pytest.approx(pv.value_at_risk())


def test_closed_forms_do_not_import_pymc():
    code = (
        "import sys, lossbayes as lb; str(lb.present_value(counts=1, years=9, losses=2));"
        "sys.exit('pymc' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
