"""Dirichlet shares as a PyMC distribution of log-weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import disconnected_grad
from pytensor.tensor.random.utils import normalize_size_param

from lossbayes.models._compat import draw_symbolically
from lossbayes.models._margins.bin_plan import WeightLayout


def _log_totals(log_weights: Any, group: Any, groups: int) -> Any:
    largest = pt.max(
        pt.switch(pt.eq(group, pt.arange(groups)[:, None]), log_weights, -np.inf), axis=1
    )
    largest = disconnected_grad(largest)
    return largest + pt.log(pt.zeros(groups)[group].inc(pt.exp(log_weights - largest[group])))


class LogWeightsRV(SymbolicRandomVariable):
    name = "log_weights"
    extended_signature = "[rng],[size],(l),(l),(l),(g)->[rng],(l)"
    _print_name = ("LogWeights", "\\operatorname{LogWeights}")

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
        inputs = [
            normalize_rng_param(rng),
            normalize_size_param(size),
            *map(pt.as_tensor, parameters),
        ]
        rng, _, concentration, _, group, total_shape = inputs
        rng, log_weights = _draw_log_gamma(concentration, rng)
        rng, log_totals = _draw_log_gamma(total_shape, rng)
        shift = log_totals - _log_totals(log_weights, group, total_shape.type.shape[0])
        return cls(inputs=inputs, outputs=[rng, log_weights + shift[group]])(*inputs)


def _draw_log_gamma(shape: Any, rng: Any) -> tuple[Any, Any]:
    rng, boosted = draw_symbolically(pt.random.gamma, shape + 1, scale=1.0, rng=rng)
    rng, exponential = draw_symbolically(pt.random.exponential, 1 / shape, rng=rng)
    return rng, pt.log(boosted) - exponential


class LogWeights(Continuous):
    """Logarithms of weights whose shares within each group are Dirichlet.

    At a concentration of 1/200 an empty bin's probability often underflows, which logarithms
    survive. A group's total means nothing, so it gets the gamma distribution that leaves the
    weights independent gammas a posteriori, but for the copula's pull on them.
    """

    rv_type = LogWeightsRV
    rv_op = LogWeightsRV.rv_op

    @classmethod
    def dist(cls, layout: WeightLayout, **kwargs: Any) -> Any:
        total_shape = np.bincount(layout.group, layout.concentration + layout.counts)
        return super().dist([*layout, total_shape], **kwargs)

    def support_point(rv: Any, size: Any, concentration: Any, counts: Any, *_: Any) -> Any:
        return pt.log(concentration + counts)

    def logp(value: Any, concentration: Any, counts: Any, group: Any, total_shape: Any) -> Any:
        groups = total_shape.type.shape[0]
        prior_totals = pt.zeros(groups)[group].inc(concentration)
        log_totals = _log_totals(value, group, groups)
        return pt.sum(concentration * value - pt.exp(value) - pt.gammaln(concentration)) + pt.sum(
            (total_shape - prior_totals) * log_totals
            + pt.gammaln(prior_totals)
            - pt.gammaln(total_shape)
        )
