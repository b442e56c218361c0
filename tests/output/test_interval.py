"""The headline's interval and the line on convergence, in every form of output."""

import json

import pytest

from lossbayes._output.digest import Digest
from lossbayes._output.export import render_json, write_csv
from lossbayes._output.provenance import Provenance
from lossbayes._output.report import notebook_html, write_report
from lossbayes._output.text import one_line, render_text
from lossbayes.numerics._checks import check_probability


def digest_with(interval):
    return Digest("T", "VaR", 1500.0, ["Few."], [], [], interval=interval, convergence="Mixed.")


def pages(digest, folder):
    origin = Provenance()
    return [
        " ".join(render_text(digest, origin).plain.split()),
        notebook_html(digest, origin),
        write_report(digest, origin, folder / "page.html").read_text(encoding="utf-8"),
        write_csv(digest, origin, folder)[-1].read_text(encoding="utf-8"),
    ]


def test_every_form_shows_the_interval_and_says_what_it_is(tmp_path):
    digest = digest_with((1200.0, 2100.0))
    for page in pages(digest, tmp_path):
        assert "90% interval: 1,200 to 2,100" in page
        assert "The true VaR lies in this range with 90% probability" in page
        assert "Mixed." in page
    assert one_line(digest) == "VaR: 1,500 (90% interval: 1,200 to 2,100; 1 warning). Mixed."
    document = json.loads(render_json(digest, Provenance()))
    assert [document["interval"][key] for key in ("low", "high")] == [1200, 2100]
    assert document["convergence"] == "Mixed."


def test_a_point_is_put_in_words(tmp_path):
    for page in pages(digest_with((1500.0, 1500.0)), tmp_path):
        assert "90% interval" not in page
        assert "exactly 1,500" in page


def test_without_an_interval_nothing_is_said_of_one(tmp_path):
    assert not any("true VaR" in page for page in pages(digest_with(None), tmp_path))
    assert json.loads(render_json(digest_with(None), Provenance()))["interval"] is None


@pytest.mark.parametrize("bad", [0, 1, 90, float("nan"), [0.5, 0.9], "high", None])
def test_a_bad_probability_is_named(bad):
    with pytest.raises(ValueError, match="probability must"):
        check_probability(bad)
