"""The events model as a PyMC model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf

from lossbayes.data._events.log import EventLog, read_log
from lossbayes.data._tables import TableLike
from lossbayes.models._compat import new_model, quiet_sampling
from lossbayes.models._priors import Prior, register_prior
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._events.families import FAMILIES, FAMILY_NAMES
from lossbayes.numerics._events.priors import NAMES, OVERDISPERSED, Default, Density, default_priors
from lossbayes.numerics._types import Floats

# A negative binomial of this shape stands for the Poisson.
_POISSON_SHAPE = 1e9
_TENSORS = SimpleNamespace(
    log=pt.log,
    exp=pt.exp,
    log1p=pt.log1p,
    # Far in a Weibull's tail this would overflow, and spoil the gradients of the other families.
    expm1=lambda x: pt.expm1(pt.minimum(x, 300)),
    log_ndtr=partial(normal_lcdf, 0.0, 1.0),
)


def events_model(
    log: TableLike,
    threshold: float | Mapping[str, float] | None = None,
    start: Any = None,
    end: Any = None,
    *,
    priors: Mapping[str, Prior] | None = None,
    **options: Any,
) -> pm.Model:
    """Build the model of the rate and the sizes of the events in a log.

    Along the dimension ``cell`` it holds ``rate``, ``overdispersed`` (0 or 1), ``dispersion``,
    ``family`` (0, 1 or 2 for lognormal, Pareto or Weibull), ``scale``, ``lognormal_sigma``,
    ``pareto_shape`` and ``weibull_shape``. It observes the yearly ``counts`` and each ``loss``.
    The shape of a family that is not in use follows its prior.

    Parameters
    ----------
    log, threshold, start, end
        As in `lossbayes.fit_events`.
    priors : dict, optional
        By the name of a continuous variable: a function from that name to a PyMC variable,
        an unnamed ``pm.X.dist(...)``, or a fixed value.
    **options
        The other arguments of `lossbayes.fit_events` that describe the log: `date`, `cell`,
        `amount`, `pool`, `cap`, `inflation`, `scenarios`, `below_threshold` and `missing_amount`.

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
    return build_model(read_log(log, threshold, start, end, **options), priors or {})


def build_model(log: EventLog, priors: Mapping[str, Prior]) -> pm.Model:
    cells = log.cells
    for name in priors:
        check_choice(name, "each key of priors", NAMES)
    defaults = default_priors(*np.transpose([(c.observed_rate, c.median_excess) for c in cells]))
    lowest = np.array([cell.threshold for cell in cells])
    floors = np.maximum(np.outer(log.factors, log.thresholds), lowest)
    sizes = np.empty(len(log.amounts))
    for k, cell in enumerate(cells):
        sizes[log.codes == k] = cell.sizes
    coords = {"cell": log.names, "year": log.year_labels, "event": np.arange(len(sizes))}
    with new_model(coords | {"family_name": FAMILY_NAMES}) as model:
        rate, dispersion, *parameters = (
            register_prior(priors.get(name, partial(_default, defaults[name])), name, "cell")
            for name in NAMES
        )
        family = pm.Categorical("family", np.full(len(FAMILIES), 1 / len(FAMILIES)), dims="cell")
        varies = pm.Bernoulli("overdispersed", OVERDISPERSED, dims="cell")
        of_cells = (lowest, family, *parameters)
        exposures = log.exposures[:, None]
        pm.NegativeBinomial(
            "counts",
            mu=rate * exposures * pt.exp(_each("log_survival", floors, *of_cells)),
            alpha=pt.switch(varies, exposures / dispersion**2, _POISSON_SHAPE),
            observed=np.transpose([cell.counts for cell in cells]),
            dims=("year", "cell"),
        )
        pm.CustomDist(
            "loss",
            floors[log.years, log.codes],
            log.caps[log.codes] * log.factors[log.years],
            *(each[log.codes] for each in of_cells),
            logp=_log_likelihood,
            random=_random,
            observed=sizes,
            dims="event",
        )
        if log.scenarios:
            places = [log.names.index(scenario.cell) for scenario in log.scenarios]
            losses, periods, strengths = np.transpose(
                [(s.loss, s.period, s.strength) for s in log.scenarios]
            )
            logs = _each("log_survival", losses, *(each[places] for each in of_cells))
            logs += pt.log(rate[places] * periods)
            pm.Potential("scenarios", pt.sum(strengths * (logs - pt.expm1(logs))))
    return model


def _default(prior: Default, name: str) -> pt.TensorVariable:
    if prior.kind != "Beta":
        return getattr(pm, prior.kind)(name, prior.first, prior.second, dims="cell")
    share = pm.Beta(f"{name}_share", prior.first, prior.second, dims="cell")
    return pm.Deterministic(name, prior.upper * share, dims="cell")


def _each(method: str, x: Any, threshold: Any, family: Any, scale: Any, *shapes: Any) -> Any:
    """A function of the sizes, in the family that is in use."""
    lognormal, pareto, weibull = (
        getattr(kind(threshold, scale, shape, _TENSORS), method)(x)
        for kind, shape in zip(FAMILIES, shapes, strict=True)
    )
    return pt.switch(pt.eq(family, 0), lognormal, pt.switch(pt.eq(family, 1), pareto, weibull))


def _log_likelihood(value: Any, floor: Any, cap: Any, *sizes: Any) -> Any:
    capped, inside = (_each(method, value, *sizes) for method in ("log_survival", "log_density"))
    return pt.switch(value >= cap, capped, inside) - _each("log_survival", floor, *sizes)


def _random(
    floor: Floats,
    cap: Floats,
    threshold: Floats,
    family: Any,
    scale: Floats,
    *rest: Any,
    **how: Any,
) -> Floats:
    logs = -how["rng"].standard_exponential(how["size"])
    with np.errstate(all="ignore"):
        each = [kind(threshold, scale, shape) for kind, shape in zip(FAMILIES, rest, strict=True)]
        sizes = [fitted.size_at(logs + fitted.log_survival(floor)) for fitted in each]
    return np.minimum(np.choose(family.astype(int), sizes), cap)


def prior_densities(priors: Mapping[str, Any], cells: int) -> list[dict[str, Density]]:
    """Each cell's own priors, as functions that the quadrature can call."""
    found: list[dict[str, Density]] = [{} for _ in range(cells)]
    for name, prior in priors.items():
        check_choice(name, "each key of priors", NAMES)
        with new_model({"cell": np.arange(cells)}) as model, quiet_sampling():
            variable = register_prior(prior, name, "cell")
            if model.free_RVs != [variable] or model.potentials or variable.dtype[0] != "f":
                raise ValueError(
                    f"here the prior for {name} must be one continuous distribution, such as "
                    "pm.Gamma.dist(2, 4); give any other to the fit's sample(priors=...)"
                )
            if np.mean(pm.draw(variable, 2000, random_seed=0) < 0) > 0.002:
                raise ValueError(f"{name} is positive, but its prior is not; truncate it at zero")
            value = pt.vector("value")
            logs = pm.logp(variable, value[:, None] * np.ones(cells))
            function = pm.compile([value], logs, mode="FAST_COMPILE")
        for k in range(cells):
            found[k][name] = Density(partial(_column, function, k))
    return found


def _column(function: Any, k: int, values: Floats) -> Floats:
    return function(values)[:, k]
