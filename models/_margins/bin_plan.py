"""How the default prior divides each cell's bins, and exact draws from its conjugate posterior."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lossbayes.data._margins.table import BinnedTable, by_column
from lossbayes.numerics._checks import as_floats
from lossbayes.numerics._draws import draw_log_gamma
from lossbayes.numerics._types import Floats, Ints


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


def check_concentrations(table: BinnedTable, concentration: Any) -> list[Floats]:
    """Each cell's prior count for each bin."""
    result = []
    for binning, given in zip(
        table.binnings, by_column(concentration, table.names, "concentration", None), strict=True
    ):
        values = as_floats(1 / len(binning) if given is None else given, "concentration")
        if (
            values.shape not in ((), (len(binning),))
            or not ((values > 0) & (values < np.inf)).all()
        ):
            raise ValueError(
                f"concentration for column {binning.name!r} must be a positive number, or one for "
                f"each of its {len(binning)} bins, got {given!r:.60}"
            )
        result.append(values * np.ones(len(binning)))
    return result


def plan_bins(
    table: BinnedTable, estimated: list[bool], concentrations: list[Floats]
) -> tuple[BinPlan, WeightLayout]:
    """Lay out the regions. Only the `estimated` cells get weights."""
    regions, rows = [], []
    beta: list[Floats] = []
    fixed = np.zeros_like(table.padded("counts"))
    weights: list[tuple[float, float, int]] = []
    for cell, binning in enumerate(table.binnings):
        periods = [1.0, *(scenario.period for scenario in binning.scenarios)]
        for region, scenario in enumerate([*binning.scenarios, None]):
            inside = np.flatnonzero(binning.regions == region)
            counts, first = binning.counts[inside], -1
            if estimated[cell] and len(inside) > 1:
                first, group = len(weights), weights[-1][2] + 1 if weights else 0
                weights += [(concentrations[cell][h], binning.counts[h], group) for h in inside]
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


def scenario_labels(table: BinnedTable) -> list[str]:
    return [f"{b.name} >= {each.loss:,.12g}" for b in table.binnings for each in b.scenarios]


def region_masses(plan: BinPlan, steps: Any) -> tuple[list[Any], list[Any]]:
    """Each region's mass and each scenario's probability, as arrays or as tensors.

    A step is the chance of reaching a scenario's loss, given that the next smaller is reached.
    """
    masses, probabilities, reached = [], [], 1.0
    for step in plan.regions[:, -1].tolist():
        masses.append(reached * (1 - steps[step]) if step >= 0 else reached)
        reached = reached * steps[step] if step >= 0 else 1.0
        probabilities += [reached] * (step >= 0)
    return masses, probabilities


def cumulative(shares: Floats) -> Floats:
    """Running shares along the last axis, ending at exactly 1."""
    sums = shares.cumsum(axis=-1)
    return sums / sums[..., -1:]


def draw_bins(
    plan: BinPlan, layout: WeightLayout, size: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """Draw the bins' variables given each cell's own counts alone."""
    shape = layout.concentration + layout.counts
    weights = draw_log_gamma(np.broadcast_to(shape, (size, len(shape))), rng)
    ended = np.flatnonzero(plan.regions[:, -1] >= 0)
    cells = plan.regions[:, 0]
    beyond = [plan.rows[k + 1 :][cells[k + 1 :] == cells[k]].sum() for k in ended]
    steps = rng.beta(plan.beta[0] + beyond, plan.beta[1] + plan.rows[ended], (size, len(ended)))
    masses, probabilities = region_masses(plan, steps.T)
    shares = np.tile(plan.fixed, (size, 1, 1))
    for (cell, start, stop, first, _), mass in zip(plan.regions.tolist(), masses, strict=True):
        if first >= 0:
            shares[:, cell, start:stop] = special.softmax(weights[:, first:][:, : stop - start], 1)
        shares[:, cell, start:stop] *= np.reshape(mass, (-1, 1))
    drawn = {
        "bin_weight": weights,
        "scenario_step": steps,
        "scenario_probability": np.transpose(probabilities),
        "bin_cdf": cumulative(shares),
    }
    return {name: values for name, values in drawn.items() if values.size}
