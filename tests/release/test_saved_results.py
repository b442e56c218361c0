"""Files of format 1 must keep giving the figures that they were saved with."""

import math
from pathlib import Path

import numpy as np
import pytest

import lossbayes as lb

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("error")


def test_a_loss_ratio_fit_saved_under_pymc_5():
    """The series of Kondo and Saito (2012), under the reference prior."""
    fit = lb.load(FIXTURES / "loss-ratio-format1.nc")
    assert fit._provenance.versions["pymc"].startswith("5.")
    assert fit.model_probabilities["normal"] == pytest.approx(0.233803, abs=1e-6)
    expected = [0.466335, 0.494017, 0.513482, 0.571247, 0.558312]
    np.testing.assert_allclose(fit.summary()["var"], expected, atol=1e-6)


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
