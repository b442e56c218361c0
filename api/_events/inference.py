"""From a log to its posterior, by the fastest engine that can honour the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lossbayes.data._events.record import EventLog
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._events.chains import run_chains
from lossbayes.numerics._events.design import Design
from lossbayes.numerics._events.posterior import fit_cell
from lossbayes.numerics._events.priors import Density
from lossbayes.numerics._types import Floats
from lossbayes.risk._events.fitted import Drawn, Fitted, Quadrature, filled

_DRAWS, _FEWEST_DRAWS = 2048, 512
# The chains make this many draws for each that is kept, and the figures choose among them all.
# A long log has a narrow posterior, and needs half as many.
_POOL, _SMALLEST_POOL, _LONG_LOG = 8, 2048, 2000
_UNSETTLED = (
    "The sampler had not settled when it stopped, so the figures may be off. A prior that is far "
    "from the log can cause that. Check with fit.with_posterior(fit.sample())."
)


class Inferred(NamedTuple):
    """`groups` are the ArviZ data of PyMC's samplers, if those were needed."""

    fitted: Fitted
    warnings: list[str]
    groups: Mapping[str, Any] | None = None


def infer(
    log: EventLog, design: Design, priors: Mapping[str, Any], draws: int | None, seed: int
) -> Inferred:
    if draws is None:
        draws = min(max(2 * _DRAWS // design.cells, _FEWEST_DRAWS), _DRAWS)
        draws = max(draws, _DRAWS // 2) if design.tail or design.trend else draws
    size, rng = -(-check_count(draws, "draws", 128) // 4) * 4, np.random.default_rng(seed)
    own: dict[str, Density] | None = {}
    if priors:
        from lossbayes.models._events.priors import prior_densities

        own = prior_densities(design, priors)
    if own is None:
        return _by_pymc(design, priors, size, rng)
    if _is_plain(log, design, own):
        each = enumerate(zip(log.cells, rng.spawn(design.cells), strict=True))
        posteriors = [
            fit_cell(cell, _of_cell(own, k, design), size, r, design.firmness)
            for k, (cell, r) in each
        ]
        return Inferred(Quadrature(design, posteriors, filled(design, posteriors, own, seed)), [])
    is_long = len(design.sizes) > _LONG_LOG * design.cells
    sample = run_chains(design, own, max(_POOL * size // (1 + is_long), _SMALLEST_POOL), rng)
    pool = {name: x.reshape(-1, *x.shape[2:]) for name, x in sample.values.items()}
    fitted = Drawn.of(design, pool, sample.families, size, rng)
    return Inferred(fitted, [_UNSETTLED] * (not sample.settled))


def _is_plain(log: EventLog, design: Design, own: Mapping[str, Density]) -> bool:
    """Whether the cells are independent, with few enough parameters for quadrature."""
    fixed = any(np.all(prior.lower == prior.upper) for prior in own.values())
    return not (design.tail or design.trend or log.arrays() or fixed) and bool(design.seen.all())


def _of_cell(own: Mapping[str, Density], cell: int, design: Design) -> dict[str, Density]:
    def column(prior: Density, values: Floats) -> Floats:
        return prior.log_density(values[:, None] * np.ones(design.cells))[:, cell]

    return {name: Density(partial(column, prior)) for name, prior in own.items()}


def _by_pymc(
    design: Design, priors: Mapping[str, Any], size: int, rng: np.random.Generator
) -> Inferred:
    """For priors that bring variables of their own, or tie others together."""
    from lossbayes._events.draws import drawn_from, run_mcmc
    from lossbayes._sampling import Settings
    from lossbayes.models._events.model import build_model

    settings = Settings(size // 2, min(size, 1000), 4)
    groups, warnings = run_mcmc(build_model(design, priors), settings, rng)
    families = run_chains(replace(design, own=frozenset()), {}, 1, rng).families
    return Inferred(drawn_from(design, groups["posterior"], families, rng), warnings, groups)
