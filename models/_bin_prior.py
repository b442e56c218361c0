"""The prior on each cell's bin probabilities: Dirichlet by default, with scenarios on top."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import disconnected_grad
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from lossbayes.data._binned_table import BinnedTable, by_column
from lossbayes.data._binning import Margin
from lossbayes.models._compat import draw_symbolically
from lossbayes.numerics._checks import Floats, Ints, as_floats

BinPrior = Callable[[str, int], Any]


class WeightLayout(NamedTuple):
    """For each weight: its prior count, its observed count, and which Dirichlet it is in."""

    concentration: Floats
    counts: Floats
    group: Ints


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


def bin_probabilities(
    table: BinnedTable,
    estimated: bool,
    concentration: Any,
    bin_prior: BinPrior | Mapping[str, BinPrior] | None,
) -> list[Any]:
    """Register the priors on the bins, and return each cell's probabilities."""
    concentrations = check_concentrations(table, concentration)
    priors = by_column(bin_prior, table.names, "bin_prior", None)
    # Scenarios cut a cell's bins into regions, each with shares of its own.
    shares: dict[tuple[int, int], Any] = {}
    dirichlets: dict[tuple[int, int], tuple[Floats, Floats]] = {}
    for cell, (margin, prior) in enumerate(zip(table.margins, priors, strict=True)):
        for region in range(len(margin.scenarios) + 1):
            inside = margin.regions == region
            counts = margin.counts[inside].astype(float)
            if prior is not None:
                shares[cell, region] = _own_prior(prior, margin)
            elif estimated and len(counts) > 1:
                dirichlets[cell, region] = concentrations[cell][inside], counts
            else:
                shares[cell, region] = (
                    counts / counts.sum() if counts.any() else np.full(len(counts), 1 / len(counts))
                )
    if dirichlets:
        sizes = [len(counts) for _, counts in dirichlets.values()]
        prior_counts, observed = map(np.concatenate, zip(*dirichlets.values(), strict=True))
        layout = WeightLayout(prior_counts, observed, np.repeat(np.arange(len(sizes)), sizes))
        log_weights = LogWeights("bin_weight", layout)
        for key, (start, stop) in zip(dirichlets, pairwise(np.cumsum([0, *sizes])), strict=True):
            shares[key] = pt.special.softmax(log_weights[start:stop], axis=0)
    masses = _region_masses(table.margins)
    return [
        pt.concatenate([mass * shares[cell, region] for region, mass in enumerate(masses[cell])])
        for cell in range(len(table.margins))
    ]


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


def _region_masses(margins: Sequence[Margin]) -> list[list[Any]]:
    """The probability below the first scenario's loss, between each two, and from the last on."""
    labels, hits, misses = [], [], []
    for margin in margins:
        for earlier, scenario in zip([None, *margin.scenarios], margin.scenarios, strict=False):
            labels.append(scenario_label(margin.name, scenario.loss))
            hits.append(scenario.strength)
            misses.append(
                scenario.strength * (scenario.period / (earlier.period if earlier else 1) - 1)
            )
    if not labels:
        return [[1.0] for _ in margins]
    pm.modelcontext(None).add_coord("scenario", labels)
    # The probability of reaching a scenario's loss, given that of the next smaller one is reached.
    steps = pm.Beta("scenario_step", np.array(hits), np.array(misses), dims="scenario")
    masses = []
    reached: list[Any] = []
    for margin in margins:
        tails: list[Any] = [1.0]
        for _ in margin.scenarios:
            tails.append(tails[-1] * steps[len(reached)])
            reached.append(tails[-1])
        masses.append([upper - lower for upper, lower in pairwise([*tails, 0.0])])
    pm.Deterministic("scenario_probability", pt.stack(reached), dims="scenario")
    return masses


def scenario_label(cell: str, loss: float) -> str:
    return f"{cell} >= {loss:,.12g}"
