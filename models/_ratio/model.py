"""The loss-ratio model in PyMC."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from lossbayes.data._columns.ratios import as_series
from lossbayes.models._compat import new_model
from lossbayes.models._priors import Prior as UserPrior
from lossbayes.models._ratio.conjugate_priors import log_gamma_volume
from lossbayes.models._ratio.graph import own_family_model
from lossbayes.models._ratio.with_priors import frechet, gamma, with_priors
from lossbayes.numerics._ratio.evidence import (
    CONJUGATE_FAMILIES,
    FAMILIES,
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
    priors: Mapping[str, UserPrior] | None = None,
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
    families, prior, weights, evidence, priors
        As in `lossbayes.fit_loss_ratio`. A family of your own, or with `priors`, must stand alone.
    mu_prior, tau_prior : callable or distribution, optional
        The same as ``priors={"mu": ..., "tau": ...}``.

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
    if custom or priors:
        named = {name: x for name, x in (("mu", mu_prior), ("tau", tau_prior)) if x is not None}
        candidates = with_priors(candidates, {**(priors or {}), **named})
        if names != ["normal"] and names[0] in FAMILIES and values.min() <= 0:
            raise ValueError(f"the {names[0]} family cannot hold zero or negative values")
    if candidates.own:
        if len(names) > 1:
            raise ValueError("a family of your own has a model to itself: give it alone")
        return own_family_model(candidates.own[names[0]], values)
    fitted = [f for name in names if (f := fit_built_in(name, values, candidates))]
    average = weigh(fitted, candidates)
    warn_of(input_warnings(values, candidates, fitted))
    return average_model(values, average)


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
        kind = pm.Weibull.dist if family.sign > 0 else frechet
    else:
        order, power, log_mean = shape, 1.0, family.log_mean_power(np.ones(1))[0]
        log_prior, kind = log_gamma_volume(shape) + log_shape, gamma
    # The prior is flat in log theta, which `z[1]` measures from its best value given the shape.
    log_theta = pt.log(order) - log_mean + z[1] / pt.sqrt(family.n * order)
    jacobian = math.log(width) - pt.log(family.n * order) / 2
    scale = pt.exp(family.centre - log_theta / power)
    return log_prior + jacobian, kind, (shape, scale), {"shape": shape, "scale": scale}
