"""A distribution for a correlation, which may keep it away from -1 and 1."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.transforms import Interval, _default_transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from lossbayes.models._compat import draw_symbolically


class SymmetricBetaRV(SymbolicRandomVariable):
    name = "symmetric_beta"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("SymmetricBeta", "\\operatorname{SymmetricBeta}")

    @classmethod
    def rv_op(cls, shapes: Any, *, size: Any = None, rng: Any = None) -> Any:
        inputs = [normalize_rng_param(rng), normalize_size_param(size), pt.as_tensor(shapes)]
        rng, size, shapes = inputs
        rng, shares = draw_symbolically(pt.random.beta, shapes, shapes, size=size, rng=rng)
        return cls(inputs=inputs, outputs=[rng, 2 * shares - 1])(*inputs)


class SymmetricBeta(Continuous):
    """Beta(b, b) stretched to (-1, 1): the density is proportional to (1 - x^2)^(b - 1)."""

    rv_type = SymmetricBetaRV
    rv_op = SymmetricBetaRV.rv_op

    @classmethod
    def dist(cls, shapes: Any, **kwargs: Any) -> Any:
        return super().dist([shapes], **kwargs)

    def support_point(rv: Any, size: Any, shapes: Any) -> Any:
        return pt.zeros(rv.shape)

    def logp(value: Any, shapes: Any) -> Any:
        log_constant = pt.gammaln(shapes + 0.5) - pt.gammaln(shapes) - 0.5 * np.log(np.pi)
        log_density = log_constant + (shapes - 1) * pt.log1p(-(value**2))
        return pt.switch(pt.abs(value) < 1, log_density, -np.inf)


@_default_transform.register(SymmetricBetaRV)
def _interval_transform(op: Any, rv: Any) -> Any:
    return Interval(-1.0, 1.0)
