"""The events model as a PyMC model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lossbayes.data._events.log import read_log
from lossbayes.data._tables import TableLike
from lossbayes.models._compat import new_model
from lossbayes.models._events.prepare import given_priors, prepared
from lossbayes.models._events.priors import by_cell
from lossbayes.models._events.sizes import Sizes, observe_losses
from lossbayes.models._priors import Prior, register_prior
from lossbayes.numerics._events.design import KINDS, Design
from lossbayes.numerics._events.families import FAMILIES
from lossbayes.numerics._events.priors import (
    BODY,
    CONCENTRATION,
    OVERDISPERSED,
    STUDENT_DEGREES,
    Default,
    Variable,
)

# A negative binomial of this shape stands for the Poisson.
_POISSON_SHAPE = 1e9


def events_model(
    log: TableLike,
    threshold: Any = None,
    start: Any = None,
    end: Any = None,
    *,
    priors: Mapping[str, Prior] | None = None,
    tail: Literal["auto"] | None = "auto",
    trend: Literal["auto"] | None = "auto",
    **options: Any,
) -> pm.Model:
    """Build the model of the rate and the sizes of the events in a log.

    Along the dimension ``cell`` it holds ``rate``, ``overdispersed`` (0 or 1), ``dispersion``,
    ``family`` (0, 1 or 2 for lognormal, Pareto or Weibull), ``scale``, ``lognormal_sigma``,
    ``pareto_shape`` and ``weibull_shape``. It observes the yearly ``counts`` and each ``loss``.
    The shape of a family that is not in use follows its prior. The manual lists the variables
    that `tail` and `trend` add.

    Parameters
    ----------
    log, threshold, start, end, tail, trend
        As in `lossbayes.fit_events`.
    priors : dict, optional
        By the name of a continuous variable: a function from that name to a PyMC variable,
        an unnamed ``pm.X.dist(...)``, or a fixed value.
    **options
        The other arguments of `lossbayes.fit_events` that describe the log, such as `cell`,
        `cap`, `exposure` and `scenarios`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import lossbayes as lb
    >>> priors = {"pareto_shape": pm.Uniform.dist(0.5, 1.5)}
    >>> events_model(lb.example("breaches"), 500, priors=priors).coords["cell"]
    ('health plan', 'intermediary', 'provider')
    """
    found = read_log(log, threshold, start, end, **options)
    priors = given_priors(priors)
    return build_model(prepared(found, tail, trend, priors)[1], priors)


def build_model(design: Design, priors: Mapping[str, Prior]) -> pm.Model:
    with new_model(design.coords) as model:
        values = _parameters(design, priors)
        years, cells = np.divmod(np.arange(design.weights.size), design.cells)
        means = values["rate"] * design.weights * design.reported(values, pt)[:, None]
        next_rate = values["rate"]
        if design.trend:
            levels = pt.exp(design.path("rate", values))
            means *= levels[design.clock.step[:-1]]
            next_rate = pm.Deterministic("next_rate", next_rate * levels[-1], dims="cell")
        if design.truncated:
            places, floors, shares = design.thinning
            logs = Sizes.of(design, values, cells[places], years[places]).log_survival(floors)
            stands_for = pt.inc_subtensor(pt.zeros(len(cells))[places], shares * pt.exp(-logs))
            means /= stands_for.reshape(design.weights.shape)
        shapes = design.exposures[:, None] / values["dispersion"] ** 2
        pm.NegativeBinomial(
            "counts",
            mu=means,
            alpha=pt.switch(values["overdispersed"], shapes, _POISSON_SHAPE),
            observed=design.counts,
            dims=("year", "cell"),
        )
        observe_losses(design, values)
        if len((stated := design.scenarios).cell):
            logs = Sizes.of(design, values, stated.cell, -1).log_survival(stated.loss)
            logs += pt.log(next_rate[stated.cell] * stated.period)
            pm.Potential("scenarios", pt.sum(stated.strength * (logs - pt.expm1(logs))))
        if design.delays is not None:
            pm.Potential("delays", design.log_likelihood_of_delays(values, pt))
    return model


def _parameters(design: Design, priors: Mapping[str, Prior]) -> dict[str, Any]:
    values = {
        name: register_prior(priors.get(name, partial(_default, prior, None)), name)
        for name, prior in design.common_priors.items()
    }
    for name, prior in design.cell_priors.items():
        default = partial(_pooled, design, values) if name in design.pooled else None
        default = default or partial(_default, prior, "cell")
        own = by_cell(design, name, priors[name]) if name in priors else default
        # A user's function may give one value for all the cells.
        values[name] = register_prior(own, name, "cell") * np.ones(design.cells)
    weights = np.full(len(FAMILIES), 1 / len(FAMILIES))
    if design.shares_tails:
        weights = pm.Dirichlet(
            "family_weights", np.full(len(FAMILIES), CONCENTRATION), dims="family_name"
        )
    values["family"] = pm.Categorical("family", weights, dims="cell")
    values["overdispersed"] = pm.Bernoulli("overdispersed", OVERDISPERSED, dims="cell")
    if design.has_body:
        values["body"] = _default(BODY, ("cell", "band"), "body")
    for kind in KINDS if design.trend else ():
        values[f"{kind}_steps"] = pm.Normal(f"{kind}_steps", dims="step")
        if f"{kind}_noise" in values:
            values[f"{kind}_shocks"] = pm.Normal(f"{kind}_shocks", dims="period")
        if design.cells > 1:
            name = f"{kind}_drift"
            drifts = values[name] + values[f"{name}_spread"] * pm.Normal(
                f"{name}_offset", dims="cell"
            )
            values[f"cell_{name}"] = pm.Deterministic(f"cell_{name}", drifts, dims="cell")
    return values


def _default(prior: Default, dims: Any, name: str) -> pt.TensorVariable:
    if prior.kind == "StudentT":
        return pm.StudentT(name, STUDENT_DEGREES, mu=prior.first, sigma=prior.second, dims=dims)
    if prior.kind != "Beta" or prior.upper == 1:
        return getattr(pm, prior.kind)(name, prior.first, prior.second, dims=dims)
    share = pm.Beta(f"{name}_share", prior.first, prior.second, dims=dims)
    return pm.Deterministic(name, prior.upper * share, dims=dims)


def _pooled(design: Design, values: Mapping[str, Any], name: str) -> pt.TensorVariable:
    """Each cell's logarithm or logit is normal about the centre's."""
    centre, spread = design.pool(name, values, pt)
    value = Variable(design.cell_priors[name]).value(
        centre + spread * pm.Normal(f"{name}_offset", dims="cell"), pt
    )
    if (prior := design.cell_priors[name]).kind == "Beta":
        pm.Deterministic(f"{name}_share", value / prior.upper, dims="cell")
    return pm.Deterministic(name, value, dims="cell")
