"""The prior on each cell's bin probabilities: Dirichlet by default, with scenarios on top."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from lossbayes.data._margins.binning import Binning
from lossbayes.data._margins.table import BinnedTable
from lossbayes.models._margins.bin_plan import BinPlan, WeightLayout, region_masses, scenario_labels
from lossbayes.models._margins.log_weights import LogWeights
from lossbayes.models._vine.default_priors import DefaultPrior, Point, expit, log_expit
from lossbayes.numerics._compiled.elementary import exp
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._types import Floats, Ints

BinPrior = Callable[[str, int], Any]


def register_bins(
    table: BinnedTable, plan: BinPlan, layout: WeightLayout, own: Sequence[BinPrior | None]
) -> tuple[Any, Any]:
    """Return the bins' probabilities (cells x bins) and `bin_cdf`. `own` priors are by cell."""
    log_weights = LogWeights("bin_weight", layout) if len(layout.group) else pt.zeros(0)
    steps = None
    if labels := scenario_labels(table):
        pm.modelcontext(None).add_coord("scenario", labels)
        steps = pm.Beta("scenario_step", *plan.beta, dims="scenario")
    masses, reached = region_masses(plan, steps)
    if labels:
        pm.Deterministic("scenario_probability", pt.stack(reached), dims="scenario")
    pieces: list[list[Any]] = [[] for _ in own]
    for (cell, start, stop, first, _), mass in zip(plan.regions.tolist(), masses, strict=True):
        if (prior := own[cell]) is not None:
            shares = _own_prior(prior, table.binnings[cell])
        elif first >= 0:
            shares = pt.special.softmax(log_weights[first : first + stop - start], axis=0)
        else:
            shares = plan.fixed[cell, start:stop]
        pieces[cell].append(mass * shares)
    padded = pt.stack(
        [
            pt.concatenate([*regions, np.zeros(plan.fixed.shape[1] - len(binning))])
            for regions, binning in zip(pieces, table.binnings, strict=True)
        ]
    )
    sums = padded.cumsum(axis=1)
    cdf = pm.Deterministic("bin_cdf", sums / sums[:, -1:], dims=("cell", "bin"))
    return padded / sums[:, -1:], cdf


def _own_prior(prior: BinPrior, binning: Binning) -> Any:
    if binning.scenarios:
        raise ValueError(f"column {binning.name!r} has both a bin_prior and a scenario; give one")
    if not callable(prior):
        raise TypeError("bin_prior must be a function of a name and a number of bins")
    probabilities = pt.as_tensor(prior(f"bin_probability_{binning.name}", len(binning)))
    shape = tuple(probabilities.shape.eval(mode="FAST_COMPILE").tolist())
    if shape != (len(binning),):
        raise ValueError(
            f"bin_prior must return {len(binning)} probabilities for column {binning.name!r}, "
            f"got shape {shape}"
        )
    check = CheckAndRaise(
        ValueError, f"bin_prior gave column {binning.name!r} a negative probability"
    )
    return check(probabilities, pt.eq((probabilities < 0).sum(), 0))


class BinsPrior(DefaultPrior):
    """Dirichlet or fixed shares within regions, and beta priors on the scenarios between them."""

    def __init__(self, table: BinnedTable, plan: BinPlan, layout: WeightLayout) -> None:
        self._table, self._plan, self._layout = table, plan, layout

    def register(self) -> Any:
        return register_bins(
            self._table, self._plan, self._layout, [None] * len(self._table.names)
        )[1]

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        place = self.places.get
        return x[place("bin_weight", slice(0))], x[place("scenario_step", slice(0))]

    def log_prior(self, x: Floats, given: Point) -> tuple[float, Floats]:
        weights, steps = self._split(x)
        return _bins_log_prior(weights, steps, *self._plan)

    def add_vjp(self, x: Floats, cotangent: Floats, gradient: Floats) -> None:
        (weights, steps), (d_weights, d_steps) = self._split(x), self._split(gradient)
        _bins_vjp(weights, steps, cotangent, d_weights, d_steps, *self._plan)


@kernel
def _fill_shares(log_weights: Floats, shares: Floats) -> float:
    """Write each weight's share of the total; return the total's logarithm."""
    largest = log_weights.max()
    for h in range(len(shares)):
        shares[h] = exp(log_weights[h] - largest)
    total = shares.sum()
    for h in range(len(shares)):
        shares[h] /= total
    return largest + math.log(total)


@kernel
def _bin_parts(
    weights: Floats, steps: Floats, regions: Ints, fixed: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each bin's share of its region; each region's mass, and the log total of its weights."""
    shares, masses, log_totals = fixed.copy(), np.empty(len(regions)), np.zeros(len(regions))
    reached = 1.0
    for k in range(len(regions)):
        cell, start, stop, first, step = regions[k]
        if first >= 0:
            log_totals[k] = _fill_shares(
                weights[first : first + stop - start], shares[cell][start:stop]
            )
        masses[k] = reached * expit(-steps[step]) if step >= 0 else reached
        reached = reached * expit(steps[step]) if step >= 0 else 1.0
    return shares, masses, log_totals


@kernel
def _bins_log_prior(
    weights: Floats,
    steps: Floats,
    regions: Ints,
    fixed: Floats,
    concentration: Floats,
    rows: Floats,
    beta: Floats,
) -> tuple[float, Floats]:
    cdf, masses, log_totals = _bin_parts(weights, steps, regions, fixed)
    log_prior = 0.0
    for k in range(len(regions)):
        cell, start, stop, first, step = regions[k]
        for h in range(start, stop):
            cdf[cell, h] *= masses[k]
        if first >= 0:
            log_prior += rows[k] * log_totals[k] - math.exp(log_totals[k])
        if step >= 0:
            log_prior += beta[0, step] * log_expit(steps[step]) + beta[1, step] * log_expit(
                -steps[step]
            )
    for h in range(len(weights)):
        log_prior += concentration[h] * weights[h]
    for row in cdf:
        for h in range(1, len(row)):
            row[h] += row[h - 1]
        total = row[-1]
        for h in range(len(row)):
            row[h] /= total
    return log_prior, cdf


@kernel
def _bins_vjp(
    weights: Floats,
    steps: Floats,
    d_cdf: Floats,
    d_weights: Floats,
    d_steps: Floats,
    regions: Ints,
    fixed: Floats,
    concentration: Floats,
    rows: Floats,
    beta: Floats,
) -> None:
    shares, masses, log_totals = _bin_parts(weights, steps, regions, fixed)
    # The gradient in one bin's probability, and in the log masses of the cell's higher regions.
    by_bin = by_higher = 0.0
    for k in range(len(regions) - 1, -1, -1):
        cell, start, stop, first, step = regions[k]
        if step < 0:
            by_bin = by_higher = 0.0
        by_mass = 0.0
        for h in range(stop - 1, start - 1, -1):
            by_bin += d_cdf[cell, h]
            by_log_probability = by_bin * masses[k] * shares[cell, h]
            by_mass += by_log_probability
            if first >= 0:
                d_weights[first + h - start] += (
                    by_log_probability + concentration[first + h - start]
                )
        if first >= 0:
            by_log_total = rows[k] - math.exp(log_totals[k]) - by_mass
            for h in range(start, stop):
                d_weights[first + h - start] += by_log_total * shares[cell, h]
        if step >= 0:
            passed = expit(steps[step])
            d_steps[step] += (beta[0, step] + by_higher) * (1.0 - passed) - (
                beta[1, step] + by_mass
            ) * passed
        by_higher += by_mass
