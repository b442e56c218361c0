"""What draws of the model say of the log's own years, and of the paths through them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lossbayes.numerics._events.design import KINDS, Design
from lossbayes.numerics._types import Floats
from lossbayes.risk._events.outlook import Values, cell_draws, draw_rates, rows_of


def some(values: Values, size: int = 256) -> Values:
    """A few of the draws, evenly spaced."""
    return rows_of(values, slice(None, None, max(len(values["rate"]) // size, 1)))


def levels(design: Design, values: Values, kind: str) -> Floats:
    """The log of the rate or the size over its average, by draw, year and cell, with next year."""
    if not design.trend:
        return np.zeros((len(values["rate"]), len(design.exposures) + 1, design.cells))
    return np.asarray(design.path(kind, values)[:, design.clock.step])


def survival(design: Design, values: Values, cell: int, x: Floats, tilts: Any = 0.0) -> Floats:
    """By draw and amount, under the log odds `tilts`, which broadcast with those."""
    chances = design.severities[cell].survival(cell_draws(design, values, cell), x)
    gain = np.expm1(tilts)
    return np.asarray(chances * (1 + gain) / (1 + gain * chances))


def tilts(design: Design, values: Values) -> Floats:
    return levels(design, values, "size") * (design.odds_per_log_size if design.trend else 0)


def seen_shares(design: Design, values: Values) -> Floats:
    """By draw, year and cell: the share of events that passed their floors and were reported."""
    shares = np.ones((len(values["rate"]), *design.weights.shape))
    if design.truncated:
        places, floors, parts = design.thinning
        (years, cells), tilt = np.divmod(places, design.cells), tilts(design, values)
        for k in range(design.cells):
            own = cells == k
            passing = survival(design, values, k, floors[own], tilt[:, years[own], k])
            first = np.flatnonzero(np.diff(years[own], prepend=-1))
            shares[..., k] = 1 / np.add.reduceat(parts[own] / passing.clip(1e-300), first, axis=1)
    return np.asarray(shares * design.reported(values)[..., None])


def expected_counts(design: Design, values: Values) -> Floats:
    """By draw, year and cell."""
    rates = values["rate"][:, None] * np.exp(levels(design, values, "rate")[:, :-1])
    return np.asarray(rates * design.weights * seen_shares(design, values))


def replicate_counts(design: Design, values: Values, rng: np.random.Generator) -> Any:
    means, rows = expected_counts(design, values), np.arange(len(values["rate"]))[:, None]
    for k in range(design.cells):
        draws = cell_draws(design, values, k)._replace(rate=np.ones(len(rows)))
        means[..., k] *= draw_rates(draws, rows, design.exposures, rng)
    return rng.poisson(means.clip(max=1e15))


def replicate_losses(design: Design, values: Values, rng: np.random.Generator) -> Floats:
    """By draw and event: each with the year, the floor and the ceiling of the log's own."""
    count, tilt = len(values["rate"]), tilts(design, values)
    losses = np.empty((count, len(design.sizes)))
    for k in np.flatnonzero(design.seen).tolist():
        own = design.codes == k
        draws = cell_draws(design, values, k).take(np.arange(count).repeat(own.sum()))
        draws = draws._replace(tilt=tilt[:, design.years[own], k].ravel() if design.trend else None)
        found = design.severities[k].above(draws, np.tile(design.row_floors[own], count), rng)
        losses[:, own] = found.reshape(count, -1)
    return np.minimum(losses, design.ceilings)


def share_above(design: Design, values: Values, cell: int, x: Floats) -> Floats:
    """By draw and amount: the share of the cell's losses that should be recorded at or above it."""
    own, tilt = np.flatnonzero(design.codes == cell), tilts(design, values)[..., cell]
    # A few losses, evenly spread over the years, stand for the floors and ceilings of all.
    own = own[np.argsort(design.years[own], kind="stable")][:: max(len(own) // 40, 1)]
    tilt = tilt[:, design.years[own]]
    passing = survival(design, values, cell, design.row_floors[own], tilt).clip(1e-300)
    above = survival(design, values, cell, x[None], tilt[..., None]) / passing[..., None]
    return np.asarray(np.mean(np.minimum(above, 1) * (x <= design.ceilings[own, None]), axis=1))


def median_sizes(design: Design, values: Values, cell: int) -> Floats:
    """By draw and year, with next year."""
    tilt = tilts(design, values)[..., cell]
    rows = np.arange(len(tilt)).repeat(tilt.shape[1])
    # The median has odds of one, so it had odds of exp(-tilt) before the tilt.
    logs = -np.logaddexp(0, tilt).ravel()
    draws = cell_draws(design, values, cell)
    return design.severities[cell].size_at(draws, rows, logs).reshape(tilt.shape)


def trend_table(design: Design, values: Values) -> pd.DataFrame:
    """Each cell's yearly drifts, and next year's level over the log's average, with 90% ranges."""
    rows = {}
    for kind in KINDS:
        drifts = np.expm1(design.drifts(kind, values))
        following = np.exp(levels(design, values, kind)[:, -1])
        for k in np.flatnonzero(design.seen).tolist():
            both = np.quantile([drifts[:, k], following[:, k]], [0.5, 0.05, 0.95], axis=1)
            rows[design.names[k], kind] = both.T.ravel()
    columns = [f"{name}{end}" for name in ("drift", "next_year") for end in ("", "_low", "_high")]
    index = pd.MultiIndex.from_tuples(rows, names=["cell", "of"])
    frame = pd.DataFrame(list(rows.values()), index, columns).loc[
        [*dict.fromkeys(k for k, _ in rows)]
    ]
    return frame.droplevel("cell") if design.cells == 1 else frame
