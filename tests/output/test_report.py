import html
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest
from matplotlib import pyplot

from lossbayes._output.digest import Digest, Table
from lossbayes._output.provenance import Provenance
from lossbayes._output.report import _headings
from tests.output.toy_result import AWKWARD_NAMES, awkward_toy

pytestmark = pytest.mark.filterwarnings("error")
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    result = awkward_toy(("Few <b>rows</b>.",))
    result._record(Provenance("losses.csv", ("Skipped a title.",), {"pymc": "5.0.1"}))
    return result.report(tmp_path_factory.mktemp("report") / "page.html", levels=0.975)


def test_the_page_opens_with_the_figure_and_its_doubts(report):
    page = report.read_text(encoding="utf-8")
    figure = f"{float(f'{awkward_toy().losses.max().max():.4g}'):,.0f}"
    parts = [figure, "Use with care", "Few &lt;b&gt;rows", "<img", "<table", "Rows are independent"]
    parts += ["Skipped a title.", "<dd>1234567</dd>", "<dd>5.0.1</dd>"]
    places = [page.index(part) for part in parts]
    assert places == sorted(places)
    assert ">0.975</th>" in page


def test_the_page_fetches_nothing(report):
    links = re.findall(r'(?:src|href)="([^"]*)"', report.read_text(encoding="utf-8"))
    assert links
    assert all(link.startswith(("data:", "#")) for link in links)


def test_a_sound_result_says_so_and_leaves_no_figure_open(tmp_path):
    before = pyplot.get_fignums()
    assert "No warnings" in awkward_toy().report(tmp_path / "page.html").read_text(encoding="utf-8")
    assert pyplot.get_fignums() == before


def test_headings_are_spelt_out_unless_they_are_the_users_names():
    frame = pd.DataFrame(1.0, ["my_var"], ["var", "tvar_share", "my_var"])
    digest = Digest("", "", None, [], [Table("t", "", frame)], [])
    assert _headings(digest) == {"var": "VaR", "tvar_share": "TVaR share"}


def test_a_notebook_shows_tables_with_names_as_text():
    shown = awkward_toy(("Few rows.",))._repr_html_()
    assert shown.index("Few rows.") < shown.index("<table")
    assert all(html.escape(name) in shown for name in AWKWARD_NAMES)
    assert "<script" not in shown


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_a_browser_shows_names_as_text(report, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    options = [f"--{flag}" for flag in flags.split()]
    command = [BROWSER, *options, f"--user-data-dir={tmp_path}", report.as_uri()]
    page = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    rows = re.findall(r'<th scope="row" class="text">([^<]*)</th>', page)
    assert list(map(html.unescape, rows)) == AWKWARD_NAMES
    assert "<script" not in page
