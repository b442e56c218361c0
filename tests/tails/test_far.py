"""The bent tail, against SciPy and quadrature."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

from lossbayes.numerics._tails.far import Bent, GeneralisedPareto

AMOUNTS = np.array([10.5, 14, 39, 41, 300, 1e5])


class Lognormal:
    law = stats.lognorm(3, scale=5)
    log_survival, log_density = law.logsf, law.logpdf

    def size_at(self, log_survival):
        return self.law.isf(np.exp(log_survival))


@pytest.mark.parametrize("shape", [-0.3, -0.01, 0.3, 1.0, 1.7])
def test_a_bent_pareto_is_two_of_scipys(shape):
    near, bent = stats.genpareto(shape, 10, 2), Bent(GeneralisedPareto(10, shape, 2), 40)
    far = stats.genpareto(0.4, 40, 2 + 30 * shape)
    expected = near.sf(AMOUNTS)
    if shape > 0.4:
        expected = np.where(AMOUNTS > 40, near.sf(40) * far.sf(AMOUNTS), expected)
    np.testing.assert_allclose(np.exp(bent.log_survival(AMOUNTS)), expected)
    possible = expected > 0
    np.testing.assert_allclose(bent.size_at(np.log(expected[possible])), AMOUNTS[possible])
    for low, high in (12, 30), (12, 90), (50, np.inf), (10, np.inf):
        area, _ = integrate.quad(lambda x: np.exp(bent.log_survival(x)), low, high)
        assert bent.layer_mean(low, high) == pytest.approx(area, rel=1e-5, abs=1e-9)
    assert bent.mean_beyond(50) == pytest.approx(bent.layer_mean(50))


def test_any_family_bends_with_no_jump_in_its_density():
    bent = Bent(Lognormal(), 40.0)
    assert bent.far.shape == 0.4
    assert bent.log_density(40 + 1e-9) == pytest.approx(Lognormal.log_density(40))
    np.testing.assert_allclose(bent.size_at(bent.log_survival(AMOUNTS)), AMOUNTS)
    mean, _ = integrate.quad(lambda x: (x - 40) * np.exp(bent.log_density(x)), 40, np.inf)
    assert bent.mean_beyond(0) == pytest.approx(mean)


def test_tensors_give_what_arrays_give():
    def figures(xp, shape):
        bent = Bent(GeneralisedPareto(10.0, shape, 2.0, xp), 40.0, xp)
        methods = bent.log_survival, bent.log_density, bent.mean_beyond
        return xp.stack([*(method(AMOUNTS) for method in methods), bent.size_at(-np.log(AMOUNTS))])

    found = figures(pt, pt.constant(1.2, dtype="float64")).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, figures(np, 1.2), rtol=1e-6)
