"""One simulation of the vine's outcomes, with the controls that go with it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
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

# The most losses that are held in memory.
_MOST_KEPT = 8_000_000


class Simulation(NamedTuple):
    outcomes: Outcomes
    # The means of `layer_figures`, for each layer.
    layers: Estimate


class GrossRows:
    """The rows of `size` outcomes, a multiple of `BATCHES`, shared evenly among the draws.

    If they are few enough they are kept, and then serve any layers without a new simulation.
    """

    def __init__(self, predictive: Predictive, size: int, seed: Sequence[int]) -> None:
        self._predictive, self.size, self._seed = predictive, size, seed
        draws, each = len(predictive.draws), size // BATCHES
        ends = np.arange(draws + 1) * size // draws
        # Batches x draws.
        self.counts = np.array(
            [np.diff(ends.clip(k * each, (k + 1) * each)) for k in range(BATCHES)]
        )
        self._kept: list[tuple[int, Weighted]] = []

    def __iter__(self) -> Iterator[tuple[int, Weighted]]:
        """Blocks of rows, each with the number of its batch."""
        predictive, rng = self._predictive, np.random.default_rng(self._seed)
        blocks = (
            (batch, block)
            for batch, counts in enumerate(self.counts)
            for block in predictive.gross_rows(counts, rng)
        )
        if self.size * predictive.periods * len(predictive.cells) > _MOST_KEPT:
            return blocks
        self._kept = self._kept or list(blocks)
        return iter(self._kept)


def simulate(predictive: Predictive, binnings: Sequence[Binning], gross: GrossRows) -> Simulation:
    """Apply the layers of `predictive` to these rows."""
    size, each = gross.size, gross.size // BATCHES
    controls, parts = make_controls(predictive, binnings, gross.counts), []
    sums = np.zeros((len(predictive.layers), 3, BATCHES))
    for batch, (rows, weights) in gross:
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
