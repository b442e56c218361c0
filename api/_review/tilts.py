"""Tests that add one term to a PyMC model's log-density, and so serve any model and any prior.

The term weights the draws. Where that is unreliable, a copy of the model is sampled with it.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from lossbayes._core.draws import UNCOMPILED, at_draws
from lossbayes._review.trials import Fit, Trial, prior_names
from lossbayes._sampling import Settings, sample
from lossbayes.diagnostics._arviz import groups_of

Term = Callable[[pm.Model], Any]


class Tilt(NamedTuple):
    topic: str
    name: str
    term: Term


def tilted(review: Any, tilts: list[Tilt]) -> Iterator[Trial]:
    if not tilts:
        return
    fit = review.fit
    graphs = {f"term_{k}": tilt.term(fit.model) for k, tilt in enumerate(tilts)}
    posterior = groups_of(fit._draws_for_prior())["posterior"]
    try:
        found = at_draws(fit.model, posterior, graphs, vectorised=True, **UNCOMPILED)
    except (NotImplementedError, TypeError, ValueError):
        # Not every operation has a form for many draws.
        found = at_draws(fit.model, posterior, graphs, **UNCOMPILED)
    for (topic, name, term), key in zip(tilts, graphs, strict=True):
        log_weights = found[key].to_numpy().ravel()
        yield review.reweighted(topic, name, log_weights, partial(_sampled, fit, term), False)


def prior_tilts(review: Any, keep: Callable[[str], bool] = bool) -> Iterator[Trial]:
    """Raise each prior to a power, on the scale where its variable has no bounds.

    That doubles or halves the terms of a gamma or a beta prior, and the precision of a normal one.
    A variable whose distribution holds other variables is part of the model's structure.
    """
    try:
        model, terms = review.fit.model, review.fit._prior_terms()
    except ValueError as reason:
        review.notes.append(f"Some priors are not tested: {reason}.")
        return
    names = [rv.name for rv in terms if _is_prior(rv, model.free_RVs) and keep(rv.name)]
    tilts = [
        Tilt(topic, name, partial(_power, variable, firmness - 1))
        for variable in names
        for topic, name, firmness in prior_names(variable)
    ]
    yield from tilted(review, tilts)


def _is_prior(variable: Any, free: Collection[Any]) -> bool:
    if variable not in free or "float" not in variable.dtype:
        return False
    improper = variable.owner.op.name in ("flat", "half_flat")
    return not improper and not set(ancestors(variable.owner.inputs)) & set(free)


def log_density(variable: Any, value: Any) -> Any:
    """From a copy of the variable, so that the term holds the model's own only as a value."""
    return pm.logp(variable.owner.clone().outputs[variable.index], value, warn_rvs=False)


def _power(name: str, power: float, model: pm.Model) -> Any:
    variable = model[name]
    density = log_density(variable, variable).sum()
    if (transform := model.rvs_to_transforms[variable]) is not None:
        inputs = variable.owner.inputs
        density += transform.log_jac_det(transform.forward(variable, *inputs), *inputs).sum()
    return power * density


def _sampled(fit: Any, term: Term) -> Fit:
    sizes = groups_of(fit.idata)["posterior"].sizes
    with fit.model.copy() as model:
        pm.Potential("test_of_the_figure", term(model))
    settings = Settings(max(sizes["chain"] * sizes["draw"] // 4, 500), 1000, 4, progressbar=False)
    idata, _ = sample(model, settings, np.random.default_rng([fit._predictive.seed, 8]))
    return fit.with_posterior(idata)
