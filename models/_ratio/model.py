"""The loss-ratio model in PyMC."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from lossbayes.data._columns.ratios import as_series
from lossbayes.models._compat import new_model
from lossbayes.models._priors import Prior as UserPrior
from lossbayes.models._priors import register_prior
from lossbayes.models._ratio.conjugate_priors import log_gamma_volume
from lossbayes.models._ratio.graph import own_family_model
from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
from lossbayes.numerics._ratio.evidence import (
    CONJUGATE_FAMILIES,
    Average,
    Candidates,
    Evidence,
    Families,
    Prior,
    Weights,
    check_series,
    fit_built_in,
    input_warnings,
    weigh,
)
from lossbayes.numerics._ratio.normal import LOG_PRIOR_CONSTANT, PRIOR_POWERS, NormalPosterior
from lossbayes.numerics._ratio.shape import ShapePosterior, WeibullPosterior
from lossbayes.numerics._types import Floats
from lossbayes.numerics._warnings import warn_of


def loss_ratio_model(
    x: ArrayLike,
    *,
    families: Families = CONJUGATE_FAMILIES,
    prior: Prior = "jeffreys",
    weights: Weights = None,
    evidence: Evidence = "auto",
    mu_prior: UserPrior = None,
    tau_prior: UserPrior = None,
) -> pm.Model:
    """Build the PyMC model of a series of loss ratios.

    With several families, the integer `family` says which one holds, and indexes the coordinate
    ``family_name``. The sampled parameters are two scores, `z`, that are near standard normal in
    every family, so any sampler moves freely between families and plain ``pm.sample()`` is right.
    The observed variable `x` is on the data's own scale in all families.

    Parameters
    ----------
    x : array_like
        The loss ratios.
    families, prior, weights, evidence
        As in `lossbayes.fit_loss_ratio`. A family of your own must stand alone.
    mu_prior, tau_prior : callable or distribution, optional
        For the normal or the lognormal family alone: priors for the mean and the precision, as
        ``lambda name: pm.Normal(name, 0.6, 0.1)`` or ``pm.Normal.dist(0.6, 0.1)``. One that is
        left out keeps its factor of `prior`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = loss_ratio_model([0.33, 0.42, 0.37, 0.29, 0.31])
    >>> [rv.name for rv in model.free_RVs]
    ['family', 'z']
    """
    values = as_series(x).dropna().to_numpy()
    check_series(values)
    candidates = Candidates.from_arguments(families, prior, weights, evidence)
    names = list(candidates.weights)
    custom = mu_prior is not None or tau_prior is not None
    if custom and (len(names) > 1 or names[0] not in CONJUGATE_FAMILIES):
        raise ValueError(
            "mu_prior and tau_prior need families='normal' or families='lognormal', "
            "because mu and tau mean different things in each family"
        )
    if candidates.own:
        if len(names) > 1:
            raise ValueError("a family of your own has a model to itself: give it alone")
        return own_family_model(candidates.own[names[0]], values)
    fitted = [f for name in names if (f := fit_built_in(name, values, candidates))]
    average = weigh(fitted, candidates)
    if custom:
        return _with_priors(values, names[0], candidates.priors[names[0]], mu_prior, tau_prior)
    warn_of(input_warnings(values, candidates, fitted))
    return average_model(values, average)


def _with_priors(x: Floats, name: str, prior: Any, mu_prior: Any, tau_prior: Any) -> pm.Model:
    with new_model({"observation": np.arange(x.size)}) as model:
        if tau_prior is not None:
            tau = register_prior(tau_prior, "tau")
        elif isinstance(prior, NormalGammaPrior):
            tau = pm.Gamma("tau", prior.alpha, prior.beta)
        else:
            tau = pm.HalfFlat("tau")
            pm.Potential("tau_prior", PRIOR_POWERS[prior] * pt.log(tau))
        if mu_prior is not None:
            mu = register_prior(mu_prior, "mu")
        elif isinstance(prior, NormalGammaPrior):
            mu = pm.Normal("mu", prior.gamma, tau=prior.delta * tau)
        else:
            mu = pm.Flat("mu")
        kind = pm.Normal if name == "normal" else pm.LogNormal
        kind("x", mu, tau=tau, observed=x, dims="observation")
    return model


def average_model(x: Floats, average: Average) -> pm.Model:
    """Return the model of fitted built-in families, whose posteriors only set the coordinates."""
    names = [family.name for family in average.families]
    coords = {"observation": np.arange(x.size), "score": ["spread", "level"], "family_name": names}

    def log_prior(z: Any, chosen: Any) -> Any:
        each = pt.stack([_parts(family, z)[0] for family in average.families])
        return (each + average.log_constants)[chosen]

    with new_model(coords) as model:
        chosen = pm.Categorical("family", average.weights) if len(names) > 1 else 0
        z = pm.CustomDist(
            "z",
            chosen,
            logp=log_prior,
            random=_no_prior_draws,
            support_point=lambda *_: pt.zeros(2),
            signature="()->(2)",
            dims="score",
        )
        # Where `LossRatioStep` finds the posteriors that it proposes from.
        z.tag.average = average
        _, kinds, arguments, parameters = zip(
            *(_parts(f, z) for f in average.families), strict=True
        )
        if len({tuple(named) for named in parameters}) == 1:
            for name in parameters[0]:
                pm.Deterministic(name, pt.stack([named[name] for named in parameters])[chosen])
        else:
            model.add_coord("parameter", ["mu or shape", "tau or scale"])
            pairs = pt.stack([pt.stack(list(named.values())) for named in parameters])
            pm.Deterministic("parameters", pairs[chosen], dims="parameter")
        if len(names) == 1:
            model.register_rv(
                kinds[0](*arguments[0], size=x.size), "x", observed=x, dims=("observation",)
            )
        else:
            components = [kind(*given) for kind, given in zip(kinds, arguments, strict=True)]
            indicator = pt.eq(chosen, np.arange(len(names))).astype("float64")
            pm.Mixture("x", indicator, components, observed=x, dims="observation")
    return model


def _no_prior_draws(*_: Any, **__: Any) -> None:
    raise ValueError("this model cannot draw from its prior; use the fit's prior_predictive()")


def _parts(family: Any, z: Any) -> tuple[Any, Any, tuple[Any, Any], dict[str, Any]]:
    """The prior's log density in `z`, the outcome's distribution and arguments, the parameters."""
    return (_normal_parts if isinstance(family, NormalPosterior) else _shape_parts)(family, z)


def _normal_parts(family: NormalPosterior, z: Any) -> tuple[Any, Any, Any, dict[str, Any]]:
    centre, width = family.score_axis
    log_tau = centre + width * z[0]
    tau, posterior = pt.exp(log_tau), family.posterior
    mu = posterior.gamma + z[1] / pt.sqrt(posterior.delta * tau)
    jacobian = math.log(width) + (log_tau - math.log(posterior.delta)) / 2
    if isinstance(prior := family.prior, str):
        log_prior = LOG_PRIOR_CONSTANT + PRIOR_POWERS[prior] * log_tau
    else:
        rate = prior.beta + prior.delta * (mu - prior.gamma) ** 2 / 2
        log_prior = (prior.alpha - 0.5) * log_tau - rate * tau - prior._log_mass()
    kind = pm.LogNormal if family.positive else pm.Normal
    return log_prior + jacobian, kind.dist, (mu, pt.exp(-log_tau / 2)), {"mu": mu, "tau": tau}


def _shape_parts(family: ShapePosterior, z: Any) -> tuple[Any, Any, Any, dict[str, Any]]:
    centre, width = family.score_axis
    log_shape = centre + width * z[0]
    shape = pt.exp(log_shape)
    if isinstance(family, WeibullPosterior):
        order, power = 1.0, family.sign * shape
        log_mean = pt.logsumexp(power * family.logs) - math.log(family.n)
        log_prior = math.log(math.pi**2 / 6) / 2
        kind = pm.Weibull.dist if family.sign > 0 else _frechet
    else:
        order, power, log_mean = shape, 1.0, family.log_mean_power(np.ones(1))[0]
        log_prior, kind = log_gamma_volume(shape) + log_shape, _gamma
    # The prior is flat in log theta, which `z[1]` measures from its best value given the shape.
    log_theta = pt.log(order) - log_mean + z[1] / pt.sqrt(family.n * order)
    jacobian = math.log(width) - pt.log(family.n * order) / 2
    scale = pt.exp(family.centre - log_theta / power)
    return log_prior + jacobian, kind, (shape, scale), {"shape": shape, "scale": scale}


def _gamma(shape: Any, scale: Any, size: Any = None) -> Any:
    return pm.Gamma.dist(shape, 1 / scale, size=size)


def _frechet(shape: Any, scale: Any, size: Any = None) -> Any:
    return pm.CustomDist.dist(shape, scale, dist=_frechet_draw, logp=_frechet_logp, size=size)


def _frechet_draw(shape: Any, scale: Any, size: Any) -> Any:
    return scale * pm.Exponential.dist(pt.ones_like(shape), size=size) ** (-1 / shape)


def _frechet_logp(value: Any, shape: Any, scale: Any) -> Any:
    standard = -shape * pt.log(value / scale)
    return pt.switch(value > 0, pt.log(shape / value) + standard - pt.exp(standard), -np.inf)
