"""Saved files keep giving the figures that their release gave."""

import json
import math

import numpy as np
import pytest

import lossbayes as lb
from tests.release.outputs import saved_figures
from tests.release.records import FIXTURES, changes, saved_files

SAVED_AGAIN = (
    "vine-plain",
    "vine-selection-scenarios",
    "ratio-own-family",
    "ratio-batch",
    "ratio-backtest",
    "hazards-command",
)


def stem(path):
    return path.stem


def recorded(path):
    return json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))


def test_no_recorded_file_has_gone():
    figures = {path.stem for path in FIXTURES.glob("*-format*.json")}
    assert figures == {path.stem for path in saved_files()} != set()


@pytest.mark.parametrize(
    "path",
    [pytest.param(p, marks=[pytest.mark.slow] * p.name.startswith("vine-")) for p in saved_files()],
    ids=stem,
)
@pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
def test_a_saved_file_opens_whole(path):
    assert list(changes(recorded(path), saved_figures(path))) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [path for path in saved_files() if path.name.startswith(SAVED_AGAIN)], ids=stem
)
@pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
def test_saving_it_again_loses_nothing(path, tmp_path):
    again = lb.load(path).save(tmp_path / "again.nc")
    assert list(changes(recorded(path), saved_figures(again))) == []


def test_a_changed_figure_is_noticed_and_a_new_one_is_not():
    before = {"var": [1.0, math.nan, math.inf], "cell": "fire"}
    assert not list(changes(before, before | {"tvar": 2.0}))
    for var in ([1.0001, math.nan, math.inf], [1.0, 0.0, math.inf], [1.0, math.nan], None):
        assert len(list(changes(before, before | {"var": var}))) == 1
    assert list(changes(before, {"var": before["var"]})) == ["/cell is lost"]


@pytest.mark.filterwarnings("error")
def test_a_loss_ratio_fit_saved_under_pymc_5():
    """The series of Kondo and Saito (2012), under the reference prior."""
    fit = lb.load(FIXTURES / "loss-ratio-format1.nc")
    assert fit._provenance.versions["pymc"].startswith("5.")
    assert fit.model_probabilities["normal"] == pytest.approx(0.233803, abs=1e-6)
    expected = [0.466335, 0.494017, 0.513482, 0.571247, 0.558312]
    np.testing.assert_allclose(fit.summary()["var"], expected, atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_present_value_saved_under_pymc_6():
    """Counts of 3 and 0 in 12 years, losses of 2 and 31, a Gamma(1, 4) prior and 15 years at 4%."""
    pv = lb.load(FIXTURES / "present-value-format1.nc")
    assert pv._provenance.versions["pymc"].startswith("6.")
    assert list(pv.allocation().index) == ["storm", "地震"]
    annuity = (1 - 1.04**-15) / math.log(1.04)
    assert pv.mean() == pytest.approx((4 * 2 + 1 * 31) / 16 * annuity)
    assert pv.zero_probability == pytest.approx((16 / 31) ** 5)
    assert pv.value_at_risk(0.99) == pytest.approx(144.80277, rel=1e-6)
    assert pv.warnings == ()
