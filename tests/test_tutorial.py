"""The tutorial's commands, run in full, give the figures that it quotes."""

import math
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.release.cases import command

DOCS = Path(__file__).parent.parent / "docs"
STEP = re.compile(r"```sh\n(lossbayes [^`]*)```(?:[^`]*```text\n([^`]*)```)?")
NUMBER = r"(\d[\d,.]*\d|\d)"


def quoted(pattern, text):
    found = re.search(pattern.replace("#", NUMBER), " ".join(text.split()))
    return [float(number.replace(",", "")) for number in found.groups()] if found else []


@pytest.mark.slow
def test_the_quoted_figures_hold_to_their_errors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DOCS, "docs", ignore=shutil.ignore_patterns("*.md", "reference"))
    page, checked = (DOCS / "tutorial.md").read_text(encoding="utf-8"), []
    for lines, text in STEP.findall(page)[1:]:
        for line in lines.splitlines():
            # The reports are tested elsewhere, and drawing them takes most of the time.
            found = command(*shlex.split(re.sub(r" --report \S+", "", line))[1:])
        # The quoted run and this one each have the error, and the quote is rounded.
        slack = 4 * math.sqrt(2) * found["error"] + 0.002 * found["value"]
        for value in quoted(r"value at risk[^:]*: #", text):
            assert abs(found["value"] - value) < slack
            # Each end is a 5% quantile of 300 draws: its error is about 5% of the width.
            ends = found["interval"]["low"], found["interval"]["high"]
            width = ends[1] - ends[0]
            assert quoted("interval: # to #", text) == pytest.approx(ends, abs=0.25 * width)
            checked.append("VaR")
        if figures := quoted("the mean of #: #", text):
            assert figures == pytest.approx([found["mean"], found["capital"]], abs=slack)
            checked.append("capital")
        if figures := quoted("rises by #%.* falls by #%", text):
            assert found["findings"][0].startswith(
                "The VaR depends most on the largest loss in motor"
            )
            moves = quoted("rises by #%.* falls by #%", found["findings"][0])
            assert figures == pytest.approx(moves, rel=0.15)
            checked.append("findings")
        for layer in found["tables"].get("layers", ()):
            reached, paid = quoted("pays in about #% of years, and about #", page)
            assert 100 * layer["reached"] == pytest.approx(reached, abs=1)
            assert layer["expected_recovery"] == pytest.approx(
                paid, abs=4 * layer["recovery_mcse"] + 0.5
            )
            checked.append("layer")
    assert checked == ["VaR", "VaR", "layer", "VaR", "capital", "findings"]
