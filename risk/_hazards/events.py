"""The events of hazards whose losses vary, simulated one by one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._compound.losses import Losses
from lossbayes.numerics._hazards.process import Hazards
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._compound.paths import Events, blocks, years_that_count

# Hazards, by their places, with one kind of loss.
Kinds = Sequence[tuple[Ints, Losses]]


class Drawn(NamedTuple):
    """Draws of the parameters. `rates` and `scales` of the losses are draws x hazards."""

    rates: Floats
    scales: Floats
    force: Floats
    # The draw of each outcome.
    rows: Ints


def hazard_events(
    hazards: Hazards, kinds: Kinds, size: int, rng: np.random.Generator, drawn: Drawn | None = None
) -> Iterator[Events]:
    """Each outcome has its own rates if they are uncertain, or if `drawn` gives them."""
    force = np.full(size, hazards.force) if drawn is None else drawn.force[drawn.rows]
    years = years_that_count(force, hazards.horizon)

    def streams(places: Ints) -> Iterator[tuple[Ints, Ints]]:
        if hazards.shapes is None if drawn is None else not np.ptp(drawn.rates, axis=0).any():
            limits = np.cumsum((hazards.rates if drawn is None else drawn.rates[0])[places])
            for outcome in blocks(rng.poisson(limits[-1] * years)):
                yield outcome, np.searchsorted(limits[:-1], rng.random(len(outcome)) * limits[-1])
            return
        for row, k in enumerate(places):
            if drawn is None:
                assert hazards.shapes is not None
                rates = rng.gamma(hazards.shapes[k], hazards.rates[k] / hazards.shapes[k], size)
            else:
                rates = drawn.rates[drawn.rows, k]
            for outcome in blocks(rng.poisson(rates * years)):
                yield outcome, np.full(len(outcome), row)

    for places, losses in kinds:
        for outcome, rows in streams(places):
            sizes = losses.draw(rows, rng)
            if drawn is not None:
                sizes = sizes * drawn.scales[drawn.rows[outcome], places[rows]]
            times = years[outcome] * rng.random(len(outcome))
            yield Events(outcome, places[rows], sizes, np.exp(-force[outcome] * times), time=times)
