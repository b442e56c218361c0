"""The prior over which pairs of a vine are dependent."""

from __future__ import annotations

import numbers
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from scipy import special, stats

from lossbayes.models._compat import draw_symbolically
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._types import Floats

ModelPrior = Literal["uniform", "beta-binomial"] | float | tuple[float, float]


def log_model_prior(pairs: int, model_prior: ModelPrior, allow_empty: bool) -> Floats:
    """The log prior probability of one model with 0, 1, ..., `pairs` dependent pairs."""
    sizes = np.arange(pairs + 1)
    named: dict[str, Any] = {"uniform": 0.5, "beta-binomial": (1.0, 1.0)}
    prior = named.get(model_prior) if isinstance(model_prior, str) else model_prior
    if isinstance(prior, numbers.Real) and 0 < float(prior) < 1:
        by_size = stats.binom.logpmf(sizes, pairs, prior)
    elif (
        isinstance(prior, tuple | list)
        and len(prior) == 2
        and all(isinstance(shape, numbers.Real) and 0 < float(shape) < np.inf for shape in prior)
    ):
        by_size = stats.betabinom.logpmf(sizes, pairs, *prior)
    else:
        raise ValueError(
            "model_prior must be 'uniform', an inclusion probability strictly between 0 and 1, "
            f"'beta-binomial', or its two positive shapes (a, b); got {model_prior!r}"
        )
    if not allow_empty:
        by_size[0] = -np.inf
    return by_size - special.logsumexp(by_size) - _log_models(pairs)


def _log_models(pairs: int) -> Floats:
    """The log number of models of each size."""
    sizes = np.arange(pairs + 1)
    return -np.log(pairs + 1) - special.betaln(sizes + 1, pairs - sizes + 1)


class InclusionRV(SymbolicRandomVariable):
    name = "inclusion"
    extended_signature = "[rng],[size],(k)->[rng],(p)"
    _print_name = ("Inclusion", "\\operatorname{Inclusion}")

    @classmethod
    def rv_op(cls, log_prior: Any, *, size: Any = None, rng: Any = None) -> Any:
        """Build the graph that draws from the distribution."""
        inputs = [normalize_rng_param(rng), normalize_size_param(size), pt.as_tensor(log_prior)]
        rng, size, log_prior = inputs
        pairs = log_prior.type.shape[0] - 1
        batch = () if rv_size_is_none(size) else tuple(size)
        rng, noise = draw_symbolically(pt.random.uniform, size=(*batch, pairs + 1), rng=rng)
        # The last uniform picks the model's size, and the others rank the pairs.
        by_size = pt.cumsum(pt.exp(log_prior + _log_models(pairs)))[:-1]
        count = (noise[..., -1:] > by_size).sum(axis=-1, keepdims=True)
        ranks = pt.argsort(noise[..., :-1], axis=-1)
        return cls(inputs=inputs, outputs=[rng, (ranks < count).astype("int64")])(*inputs)


class Inclusion(Discrete):
    """One flag for each pair of a vine: 1 if it is dependent, 0 if not.

    A model with k of P pairs has prior probability p^k (1 - p)^(P - k), where p is fixed or has a
    beta prior. Sample it with `lb.samplers.ReversibleJump`.

    Parameters
    ----------
    pairs : int
        The number of pairs.
    model_prior : str, float or (float, float)
        "uniform" over models; one inclusion probability; or "beta-binomial", with shapes (1, 1)
        or as given, which makes all model sizes equally likely.
    allow_empty : bool
        False rules out the model with no dependent pair, as Suzuki (2023) does.

    Examples
    --------
    >>> import lossbayes as lb, pymc as pm
    >>> with pm.Model():
    ...     included = lb.models.Inclusion("included", pairs=3, model_prior=0.3)
    """

    rv_type = InclusionRV
    rv_op = InclusionRV.rv_op

    @classmethod
    def dist(
        cls,
        pairs: int,
        model_prior: ModelPrior = "uniform",
        allow_empty: bool = True,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model.

        Parameters
        ----------
        pairs, model_prior, allow_empty
            As for `Inclusion`.
        **kwargs
            PyMC's own, such as `size` and `shape`.
        """
        log_prior = log_model_prior(check_count(pairs, "pairs"), model_prior, allow_empty)
        return super().dist([log_prior], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, log_prior: TensorVariable
    ) -> TensorVariable:
        """The full model."""
        return pt.ones(rv.shape, dtype="int64")

    def logp(value: TensorVariable, log_prior: TensorVariable) -> TensorVariable:
        """The log prior probability of a model."""
        on = pt.eq(value, 1)
        return pt.switch((on | pt.eq(value, 0)).all(axis=-1), log_prior[on.sum(axis=-1)], -np.inf)
