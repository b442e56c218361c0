"""The normal-gamma distribution and Jeffreys' priors, for use in any PyMC model."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Transform, _default_transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from lossbayes.numerics._checks import check_choice


class _NormalGammaRV(SymbolicRandomVariable):
    name = "normal_gamma"
    extended_signature = "[rng],[size],(),(),(),()->[rng],(2)"
    _print_name = ("NormalGamma", "\\operatorname{NormalGamma}")

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
        """Build the graph that draws the precision, and then the mean."""
        alpha, beta, gamma, delta = inputs = [pt.as_tensor(p) for p in parameters]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        shape = pt.broadcast_arrays(*inputs)[0].shape if rv_size_is_none(size) else size
        middle, tau = pm.Gamma.dist(alpha, beta, size=shape, rng=rng).owner.outputs
        last, mu = pm.Normal.dist(
            gamma, (delta * tau) ** -0.5, size=shape, rng=middle
        ).owner.outputs
        op = cls(inputs=[rng, size, *inputs], outputs=[last, pt.stack([mu, tau], axis=-1)])
        return op(rng, size, *inputs)


class NormalGamma(Continuous):
    r"""The joint distribution of a mean and a precision, as a vector ``[mu, tau]``.

    .. math:: \tau \sim \text{Gamma}(\alpha, \beta), \quad
              \mu \mid \tau \sim N(\gamma, 1 / (\delta \tau))

    It is conjugate to normal data; `lossbayes.NormalGammaPrior` does the update.

    Parameters
    ----------
    alpha, beta, gamma, delta : tensor_like of float
        All but `gamma` are positive.

    References
    ----------
    Kondo and Saito (2011), definition 2.4.

    Examples
    --------
    >>> with pm.Model():
    ...     mu, tau = NormalGamma("mu_tau", alpha=2, beta=0.01, gamma=0.6, delta=1)
    ...     x = pm.Normal("x", mu, tau=tau, observed=[0.55, 0.64, 0.61])
    """

    rv_type = _NormalGammaRV
    rv_op = _NormalGammaRV.rv_op

    @classmethod
    def dist(
        cls,
        alpha: pt.TensorLike,
        beta: pt.TensorLike,
        gamma: pt.TensorLike,
        delta: pt.TensorLike,
        **kwargs: Any,
    ) -> pt.TensorVariable:
        """Return the distribution without adding it to a model.

        Parameters
        ----------
        alpha, beta, gamma, delta : float or tensor
            As for the class.
        **kwargs
            As for any PyMC distribution, such as ``shape``.
        """
        parameters = [pt.as_tensor(p).astype("float64") for p in (alpha, beta, gamma, delta)]
        return super().dist(parameters, **kwargs)

    def support_point(rv, size: Any, alpha: Any, beta: Any, gamma: Any, delta: Any) -> Any:
        """Return the means of `mu` and `tau`."""
        point = pt.stack(pt.broadcast_arrays(gamma, alpha / beta, delta)[:2], axis=-1)
        return point if rv_size_is_none(size) else pt.full(pt.concatenate([size, [2]]), point)

    def logp(value: Any, alpha: Any, beta: Any, gamma: Any, delta: Any) -> Any:
        """Return the log density."""
        mu, tau = value[..., 0], value[..., 1]
        constant = alpha * pt.log(beta) - pt.gammaln(alpha) + pt.log(delta / (2 * np.pi)) / 2
        kernel = (alpha - 0.5) * pt.log(tau) - tau * (beta + delta * (mu - gamma) ** 2 / 2)
        return check_parameters(
            pt.switch(tau > 0, constant + kernel, -np.inf),
            alpha > 0,
            beta > 0,
            delta > 0,
            msg="alpha > 0, beta > 0, delta > 0",
        )


class _LogPrecision(Transform):
    name = "log_tau"
    ndim_supp = 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.stack([value[..., 0], pt.log(value[..., 1])], axis=-1)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.stack([value[..., 0], pt.exp(value[..., 1])], axis=-1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value[..., 1]


_default_transform.register(NormalGamma)(lambda op, rv: _LogPrecision())


def log_gamma_volume(shape: Any) -> Any:
    """Return ``log sqrt(shape * trigamma(shape) - 1)``, with a cheap gradient on every back end."""
    # Shift the argument up by the recurrence, and then use the asymptotic series.
    z = shape + 10
    series = 1 / (2 * z**2) + 1 / (6 * z**3) - 1 / (30 * z**5) + 1 / (42 * z**7) - 1 / (30 * z**9)
    shifted = ((shape + np.arange(10)) ** -2).sum()
    return pt.log(shape * (shifted + series) - 10 / z) / 2


def jeffreys_prior(
    family: Literal["poisson", "gamma", "normal", "lognormal"], prefix: str = ""
) -> pt.TensorVariable | tuple[pt.TensorVariable, pt.TensorVariable]:
    """Add a family's parameters to the current model, with Jeffreys' improper prior.

    Parameters
    ----------
    family : {"poisson", "gamma", "normal", "lognormal"}
        The density is ``rate^(-1/2)`` for Poisson, ``sqrt(alpha trigamma(alpha) - 1) / beta`` for
        gamma, and ``(2 tau)^(-1/2)`` for the mean and precision of the normal and lognormal.
    prefix : str
        Goes before each variable's name.

    Returns
    -------
    variable or tuple of variables
        ``rate``, or ``(alpha, beta)``, or ``(mu, tau)``.

    References
    ----------
    Kondo and Saito (2011), examples 2.11 to 2.14.

    Examples
    --------
    >>> with pm.Model():
    ...     claims = pm.Poisson("claims", jeffreys_prior("poisson"), observed=[2, 0, 3])
    """
    check_choice(family, "family", ("poisson", "gamma", "normal", "lognormal"))
    if family == "poisson":
        parameters = pm.HalfFlat(f"{prefix}rate")
        log_density = -pt.log(parameters) / 2
    elif family == "gamma":
        parameters = pm.HalfFlat(f"{prefix}alpha"), pm.HalfFlat(f"{prefix}beta")
        log_density = log_gamma_volume(parameters[0]) - pt.log(parameters[1])
    else:
        parameters = pm.Flat(f"{prefix}mu"), pm.HalfFlat(f"{prefix}tau")
        log_density = -pt.log(2 * parameters[1]) / 2
    pm.Potential(f"{prefix}jeffreys", log_density)
    return parameters
