"""What people are shown: a short answer, labelled reports, and no digit that is noise."""

import datetime
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import lossbayes as lb
from lossbayes._batch.forks import side_by_side
from lossbayes._cli import build_app
from lossbayes._output.digest import Digest, Table
from lossbayes._output.format import format_headline, format_table
from lossbayes._output.provenance import Provenance
from lossbayes._output.text import render_short
from tests.core.results import MADE_FROM_OTHERS, MAKERS, RATIOS, result

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")


def run(*arguments):
    done = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done.stdout


def without_warnings(text):
    return re.sub(r"^Warning: .*\n( {9}.*\n)*", "", text, flags=re.M)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*MAKERS, *MADE_FROM_OTHERS])
def test_a_command_prints_fifty_lines_at_most_and_details_print_the_rest(kind, tmp_path):
    fit = result(kind)
    path, layer = fit.save(tmp_path / "fit.nc"), f"{fit.value_at_risk(0.9):.3g}"
    for options in [], ["--total", layer]:
        short = run("show", path, *options)
        assert len(without_warnings(short).splitlines()) <= 50
        assert "Capital above the mean" in short and "Assumptions" not in short
        assert ("The layers" in short) == bool(options)
    assert "Assumptions" in run("show", path, "--details")


@given(st.integers(1, 300), st.integers(1, 30), st.integers(0, 60), st.sampled_from([40, 80, 200]))
def test_any_table_and_notes_are_cut_to_fit_and_say_so(rows, columns, notes, width):
    frame = pd.DataFrame(np.full((rows, columns), 1234.5)).add_prefix("column_")
    digest = Digest("T", "VaR", 1.0, [], [Table("t", "Table", frame)], [])
    text = render_short(digest, Provenance(notes=["A note on the input."] * notes), width).plain
    if columns < 9:
        assert len(text.splitlines()) <= 50
    assert text.count("1,234") >= rows * columns or f"of {rows} rows" in text
    assert text.count("A note") == notes or f"{notes - text.count('A note')} more" in text


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1225.37, 4.4, "1,225"),
        (1225.37, 12, "1,230"),
        (2_512_345.6, 45_000, "2,510,000"),
        (2_512_345.6, 0, "2,512,000"),
        (2_512_345.6, 9e6, "2,500,000"),
        (0.91234, 0.002, "0.912"),
        (1_234_567.0, 0, "1,234,567"),
    ],
)
def test_a_figure_ends_at_the_first_digit_of_its_error(value, error, shown):
    assert format_headline(Digest("", "", value, [], [], [], error=error)) == shown
    frame = pd.DataFrame({"var": [value], "var_mcse": [float(error)]})
    assert format_table(frame)[0].cells == [shown]


def test_a_report_has_its_labels_as_text_with_capital_and_the_solvency_level(tmp_path):
    fit = lb.fit_loss_ratio(RATIOS, families="normal").scaled(1e6)
    labels = {"title": "<b>Q3</b> & more", "unit": "<i>€", "as_of": datetime.date(2024, 9, 30)}
    page = fit.report(tmp_path / "page.html", **labels).read_text(encoding="utf-8")
    assert "<h1>&lt;b&gt;Q3&lt;/b&gt; &amp; more</h1>" in page and "<i>" not in page
    assert "as of 2024-09-30" in page and "with amounts in &lt;i&gt;€" in page
    assert ">0.995</th>" in page
    capital = round(fit.value_at_risk(0.99) - 1e6 * np.mean(RATIOS), -2)
    assert f"Capital above the mean of 700,000: {capital:,.0f}" in page
    with pytest.raises(TypeError, match="unit must be text, got 1000"):
        fit.report(tmp_path / "page.html", unit=1000)


def test_json_keeps_every_digit_and_its_levels_beside_a_report(tmp_path):
    fit = lb.fit_loss_ratio(RATIOS).scaled(1e6)
    path, page = fit.save(tmp_path / "fit.nc"), tmp_path / "page.html"
    document = json.loads(run("show", path, "--json", "--report", page, "--unit", "EUR"))
    assert document["value"] == fit.value_at_risk(0.99) and document["unit"] == "EUR"
    assert document["capital"] == pytest.approx(document["value"] - fit.mean())
    assert [row["level"] for row in document["tables"]["risk"]] == [0.95, 0.99, 0.999]
    assert ">0.995</th>" in page.read_text(encoding="utf-8")


def test_validate_adds_its_table_and_findings_to_the_fit(tmp_path):
    path = lb.fit_loss_ratio(RATIOS).save(tmp_path / "fit.nc")
    document = json.loads(run("show", path, "--validate", "--level", 0.995, "--json"))
    own = lb.load(path).validate(0.995, progressbar=False)
    assert [row["var"] for row in document["tables"]["validation"]] == own.summary()["var"].tolist()
    assert document["findings"] == list(own.findings)
    assert {"summary", "backtest"} <= document["tables"].keys()
    short = run("show", path, "--validate")
    assert len(without_warnings(short).splitlines()) <= 50 and "depends most on" in short


def test_jobs_side_by_side_keep_their_order_and_raise_their_errors():
    assert side_by_side([lambda k=k: k * k for k in range(5)]) == [0, 1, 4, 9, 16]
    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda: 1, lambda: 1 / 0])
