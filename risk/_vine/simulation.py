"""One simulation of the vine's outcomes, with the controls that go with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lossbayes.data._margins.binning import Binning
from lossbayes.numerics._types import Floats
from lossbayes.risk._covers import EVERY, layer_figures
from lossbayes.risk._simulated import BATCHES, Estimate, Outcomes
from lossbayes.risk._vine.controls import (
    InfiniteMean,
    RowControl,
    TailControl,
    make_controls,
    one_large_row,
    typical_row,
)
from lossbayes.risk._vine.predictive import Predictive, Weighted, joined


class Simulation(NamedTuple):
    outcomes: Outcomes
    # The means of `layer_figures`, for each layer.
    layers: Estimate


def simulate(
    predictive: Predictive, binnings: Sequence[Binning], size: int, seed: Sequence[int]
) -> Simulation:
    """Share `size` outcomes, a multiple of `BATCHES`, evenly among the draws."""
    rng, draws, each = np.random.default_rng(seed), len(predictive.draws), size // BATCHES
    ends = np.arange(draws + 1) * size // draws
    counts = np.array([np.diff(ends.clip(k * each, (k + 1) * each)) for k in range(BATCHES)])
    controls, parts = make_controls(predictive, binnings, counts), []
    sums = np.zeros((len(predictive.layers), 3, BATCHES))
    for batch in range(BATCHES):
        for rows, weights in predictive.gross_rows(counts[batch], rng):
            for cell, control in controls.items():
                control.see(batch, rows[..., cell])
            losses, figures = _with_layer_figures(predictive, rows)
            sums[..., batch] += (figures * (1 if weights is None else weights)).sum(axis=2)
            parts.append(Weighted(losses, weights))
    losses, weights = joined(parts)
    if weights is None:
        layers = Estimate(sums.sum(axis=2) / size, sums / each)
        return Simulation(
            Outcomes(losses, None, controls), layers.plus(_missed_by_layers(predictive, controls))
        )

    # The controls' closed forms do not hold under a condition, but an infinite mean still does.
    tails = {
        cell: control
        for cell, control in controls.items()
        if isinstance(control, TailControl)
        and control.cell.infinite_mean
        and predictive.is_unbounded(cell)
    }
    infinite = {
        k: InfiniteMean() for k, tail in tails.items() if np.isinf(tail.missed_in_mean(0)).any()
    }
    # A batch whose draws all rule the condition out still needs some weight.
    outcomes = Outcomes(losses, weights + 1e-300, infinite)
    masses = (weights + 1e-300).reshape(BATCHES, -1).sum(axis=1)
    layers = outcomes.estimate(sums.sum(axis=2) / masses.sum(), sums / masses)
    missed = _missed_by_layers(predictive, tails)
    return Simulation(outcomes, layers.plus(np.where(np.isinf(missed), np.inf, 0)))


def _with_layer_figures(predictive: Predictive, rows: Floats) -> tuple[Floats, Floats]:
    """The outcomes, and `layer_figures` for each layer."""
    figures: list[Floats] = []
    losses = predictive.outcomes(rows, lambda *seen: figures.append(layer_figures(*seen)))
    return losses, np.reshape(figures, (len(figures), 3, len(rows)))


def _missed_by_layers(predictive: Predictive, controls: Mapping[int, RowControl]) -> Floats:
    """What the controls add to each layer's expected recovery."""
    missed = np.zeros((len(predictive.layers), 3, BATCHES))
    typical = typical_row(predictive) if predictive.covers else np.empty(0)
    for layer, (covered, _) in enumerate(predictive.layers):
        for cell in controls.keys() if covered in (None, EVERY) else controls.keys() & {covered}:

            def paid(losses: Floats, cell: int = cell, layer: int = layer) -> Floats:
                rows = one_large_row(typical, predictive.periods, cell, losses)
                return _with_layer_figures(predictive, rows)[1][layer, 0]

            missed[layer, 0] += controls[cell].missed(paid)
    return missed
