"""The prior on each cell's bin probabilities: Dirichlet by default, with scenarios on top."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import disconnected_grad
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from lossbayes.data._margins.binning import Margin
from lossbayes.data._margins.table import BinnedTable, by_column
from lossbayes.models._compat import draw_symbolically
from lossbayes.numerics._checks import as_floats
from lossbayes.numerics._types import Floats, Ints

BinPrior = Callable[[str, int], Any]


class WeightLayout(NamedTuple):
    """For each weight: its prior count, its observed count, and which Dirichlet it is in."""

    concentration: Floats
    counts: Floats
    group: Ints


class BinPlan(NamedTuple):
    """Scenarios cut a cell's bins into regions, each with a mass and with shares of its own."""

    # For each region: its cell, its first bin and the one past its last, its first weight, and
    # the scenario that ends it; -1 where it has none.
    regions: Ints
    # Cells x bins: the shares of the regions that have no weights.
    fixed: Floats
    # By weight, by region, and 2 x scenarios.
    concentration: Floats
    rows: Floats
    beta: Floats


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


def check_concentrations(table: BinnedTable, concentration: Any) -> list[Floats]:
    """Each cell's prior count for each bin."""
    result = []
    for margin, given in zip(
        table.margins, by_column(concentration, table.names, "concentration", None), strict=True
    ):
        values = as_floats(1 / len(margin) if given is None else given, "concentration")
        if values.shape not in ((), (len(margin),)) or not ((values > 0) & (values < np.inf)).all():
            raise ValueError(
                f"concentration for column {margin.name!r} must be a positive number, or one for "
                f"each of its {len(margin)} bins, got {given!r:.60}"
            )
        result.append(values * np.ones(len(margin)))
    return result


def _plan(
    table: BinnedTable, estimated: list[bool], concentrations: list[Floats]
) -> tuple[BinPlan, WeightLayout]:
    regions, rows = [], []
    beta: list[Floats] = []
    fixed = np.zeros_like(table.padded("counts"))
    weights: list[tuple[float, float, int]] = []
    for cell, margin in enumerate(table.margins):
        periods = [1.0, *(scenario.period for scenario in margin.scenarios)]
        for region, scenario in enumerate([*margin.scenarios, None]):
            inside = np.flatnonzero(margin.regions == region)
            counts, first = margin.counts[inside], -1
            if estimated[cell] and len(inside) > 1:
                first, group = len(weights), weights[-1][2] + 1 if weights else 0
                weights += [(concentrations[cell][h], margin.counts[h], group) for h in inside]
            fixed[cell, inside] = counts / counts.sum() if counts.any() else 1 / len(inside)
            regions.append([cell, inside[0], inside[-1] + 1, first, len(beta) if scenario else -1])
            rows.append(counts.sum())
            if scenario:
                beta.append(
                    scenario.strength * np.array([1, scenario.period / periods[region] - 1])
                )
    prior, seen, groups = np.array(weights, dtype=float).reshape(-1, 3).T.copy()
    plan = BinPlan(
        np.array(regions), fixed, prior, np.array(rows, float), np.reshape(beta, (-1, 2)).T.copy()
    )
    return plan, WeightLayout(prior, seen, groups.astype(np.int64))


def bin_probabilities(
    table: BinnedTable,
    estimated: bool,
    concentration: Any,
    bin_prior: BinPrior | Mapping[str, BinPrior] | None,
) -> tuple[list[Any], BinPlan]:
    """Register the priors on the bins; return each cell's probabilities, and their plan."""
    priors = by_column(bin_prior, table.names, "bin_prior", None)
    plan, layout = _plan(
        table,
        [estimated and prior is None for prior in priors],
        check_concentrations(table, concentration),
    )
    log_weights = LogWeights("bin_weight", layout) if len(layout.group) else pt.zeros(0)
    masses = _region_masses(table.margins, plan)
    pieces: list[list[Any]] = [[] for _ in priors]
    for (cell, start, stop, first, _), mass in zip(plan.regions.tolist(), masses, strict=True):
        if priors[cell] is not None:
            shares = _own_prior(priors[cell], table.margins[cell])
        elif first >= 0:
            shares = pt.special.softmax(log_weights[first : first + stop - start], axis=0)
        else:
            shares = plan.fixed[cell, start:stop]
        pieces[cell].append(mass * shares)
    return [pt.concatenate(regions) for regions in pieces], plan


def _own_prior(prior: BinPrior, margin: Margin) -> Any:
    if margin.scenarios:
        raise ValueError(f"column {margin.name!r} has both a bin_prior and a scenario; give one")
    if not callable(prior):
        raise TypeError("bin_prior must be a function of a name and a number of bins")
    probabilities = pt.as_tensor(prior(f"bin_probability_{margin.name}", len(margin)))
    shape = tuple(probabilities.shape.eval(mode="FAST_COMPILE").tolist())
    if shape != (len(margin),):
        raise ValueError(
            f"bin_prior must return {len(margin)} probabilities for column {margin.name!r}, "
            f"got shape {shape}"
        )
    check = CheckAndRaise(
        ValueError, f"bin_prior gave column {margin.name!r} a negative probability"
    )
    return check(probabilities, pt.eq((probabilities < 0).sum(), 0))


def _region_masses(margins: Sequence[Margin], plan: BinPlan) -> list[Any]:
    labels = [f"{m.name} >= {scenario.loss:,.12g}" for m in margins for scenario in m.scenarios]
    if not labels:
        return [1.0] * len(margins)
    pm.modelcontext(None).add_coord("scenario", labels)
    # The probability of reaching a scenario's loss, given that the next smaller one's is reached.
    steps = pm.Beta("scenario_step", *plan.beta, dims="scenario")
    masses, tails, reached = [], [], 1.0
    for step in plan.regions[:, -1].tolist():
        masses.append(reached * (1 - steps[step]) if step >= 0 else reached)
        reached = reached * steps[step] if step >= 0 else 1.0
        tails += [reached] * (step >= 0)
    pm.Deterministic("scenario_probability", pt.stack(tails), dims="scenario")
    return masses
