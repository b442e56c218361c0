"""A built-in family with priors of the user's, which makes it a family of their own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lossbayes.models._priors import is_fixed, named_priors, register_prior
from lossbayes.models._ratio.conjugate_priors import log_gamma_volume
from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
from lossbayes.numerics._ratio.evidence import CONJUGATE_FAMILIES, FAMILIES, Candidates
from lossbayes.numerics._ratio.normal import PRIOR_POWERS


def gamma(shape: Any, scale: Any, size: Any = None) -> Any:
    return pm.Gamma.dist(shape, 1 / scale, size=size)


def frechet(shape: Any, scale: Any, size: Any = None) -> Any:
    return pm.CustomDist.dist(shape, scale, dist=_frechet_draw, logp=_frechet_logp, size=size)


def _frechet_draw(shape: Any, scale: Any, size: Any) -> Any:
    return scale * pm.Exponential.dist(pt.ones_like(shape), size=size) ** (-1 / shape)


def _frechet_logp(value: Any, shape: Any, scale: Any) -> Any:
    standard = -shape * pt.log(value / scale)
    return pt.switch(value > 0, pt.log(shape / value) + standard - pt.exp(standard), -np.inf)


@dataclass
class WithPriors:
    """Called as a family of the user's is. Other parameters keep their factor of `usual`."""

    family: str
    usual: Any
    priors: Mapping[str, Any]

    @property
    def __name__(self) -> str:
        return self.family

    def __call__(self) -> Any:
        if self.family in CONJUGATE_FAMILIES:
            tau = self._own("tau") if "tau" in self.priors else self._usual_tau()
            mu = self._own("mu") if "mu" in self.priors else self._usual_mu(tau)
            return (pm.Normal if self.family == "normal" else pm.LogNormal).dist(mu, tau=tau)
        shape, scale = (
            self._own(k) if k in self.priors else self._jeffreys(k) for k in ("shape", "scale")
        )
        return {"gamma": gamma, "weibull": pm.Weibull.dist, "frechet": frechet}[self.family](
            shape, scale
        )

    def _own(self, name: str) -> Any:
        return register_prior(self.priors[name], name)

    def _usual_tau(self) -> Any:
        if isinstance(self.usual, NormalGammaPrior):
            return pm.Gamma("tau", self.usual.alpha, self.usual.beta)
        tau = pm.HalfFlat("tau")
        pm.Potential("tau_prior", PRIOR_POWERS[self.usual] * pt.log(tau))
        return tau

    def _usual_mu(self, tau: Any) -> Any:
        if isinstance(self.usual, NormalGammaPrior):
            return pm.Normal("mu", self.usual.gamma, tau=self.usual.delta * tau)
        return pm.Flat("mu")

    def _jeffreys(self, name: str) -> Any:
        variable = pm.HalfFlat(name)
        if name == "scale":
            pm.Potential("scale_prior", -pt.log(variable))
        elif self.family == "gamma":
            pm.Potential("shape_prior", log_gamma_volume(variable))
        return variable


def stretched(prior: Any, width: float, name: str) -> Any:
    """A prior made `width` times as wide about its median, on the scale where it has no bounds."""
    variable = register_prior(prior, f"{name}_unstretched")
    model = pm.modelcontext(None)
    try:
        middle = np.median(pm.draw(variable, 4001, random_seed=0, mode="FAST_COMPILE"))
    except NotImplementedError:
        raise ValueError(f"the prior for {name} is improper, and so has no width") from None
    if (transform := model.rvs_to_transforms.get(variable)) is None:
        return pm.Deterministic(name, middle + width * (variable - middle))
    inputs = variable.owner.inputs
    centre, free = (transform.forward(pt.as_tensor(x), *inputs) for x in (middle, variable))
    return pm.Deterministic(name, transform.backward(centre + width * (free - centre), *inputs))


def with_priors(candidates: Candidates, priors: Any) -> Candidates:
    """`priors` are by parameter or, where two families share its name, as in "normal_mu"."""
    meanings: dict[str, list[tuple[str, str]]] = {}
    for family in (name for name in candidates.weights if name in FAMILIES):
        for name in ("mu", "tau") if family in CONJUGATE_FAMILIES else ("shape", "scale"):
            meanings.setdefault(name, []).append((family, name))
            meanings[f"{family}_{name}"] = [(family, name)]
    if not meanings:
        raise ValueError("priors are for the built-in families; your own declare theirs")
    by_family: dict[str, dict[str, Any]] = {}
    for key, prior in named_priors(priors, meanings).items():
        (family, name), *others = meanings[key]
        if others:
            raise ValueError(
                f"{key} means one thing in the {family} family and another in the {others[0][0]}; "
                f"name it as '{family}_{key}', or fit one family with families={family!r}"
            )
        by_family.setdefault(family, {})[name] = prior
    own, described = dict(candidates.own), dict(candidates.priors)
    for family, given in by_family.items():
        if len(given) == 2 and all(map(is_fixed, given.values())):
            raise ValueError(
                f"priors fix both parameters of the {family}, and leave nothing to fit"
            )
        own[family] = WithPriors(family, candidates.priors.get(family), given)
        described[family] = f"the user's own on {' and '.join(given)}"
    return replace(candidates, own=own, priors=described)
