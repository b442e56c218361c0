"""Present values simulated event by event."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lossbayes.numerics._hazards.process import Hazards, annuity
from lossbayes.numerics._types import Floats

# A path stops once the standard deviation of its later events is this share of its total. Their
# mean is then added in their place.
_NEGLIGIBLE = 1e-6
_BLOCK = 2**20
# With more hazards than this, one merged stream of events is faster.
_SEPARATE_STREAMS = 100


def simulate_hazards(hazards: Hazards, size: int, rng: np.random.Generator) -> Floats:
    """Draw totals, each with its own rates if the rates are uncertain."""
    if hazards.shapes is None:
        total = hazards.rates.sum()
        shares, losses = hazards.rates / total, hazards.losses / hazards.losses.max()
        limits = np.cumsum(shares)[:-1]
        return hazards.losses.max() * _run(
            np.full(size, total),
            np.full(size, hazards.force),
            hazards.horizon,
            rng,
            lambda shape: losses[np.searchsorted(limits, rng.random(shape), side="right")],
            (float(np.sum(shares * losses)), float(np.sum(shares * losses**2))),
        )
    totals = np.zeros(size)
    for rate, shape, loss in zip(hazards.rates, hazards.shapes, hazards.losses, strict=True):
        rates = rng.gamma(shape, rate / shape, size)
        totals += loss * _discounted_events(rates, hazards.force, hazards.horizon, rng)
    return totals


def simulate_each(
    rates: Floats, losses: Floats, force: Floats, horizon: float, rng: np.random.Generator
) -> Floats:
    """Draw one total for each row of `rates` and `losses`, which have a column for each hazard."""
    if rates.shape[1] <= _SEPARATE_STREAMS:
        return np.sum(losses * _discounted_events(rates, force[:, None], horizon, rng), axis=1)
    totals = np.zeros(len(rates))
    for row, (rate, loss) in enumerate(zip(rates, losses, strict=True)):
        if np.any(rate * loss):
            totals[row] = simulate_hazards(Hazards(rate, loss, force[row], horizon), 1, rng)[0]
    return totals


def _discounted_events(rates: Any, force: Any, horizon: float, rng: np.random.Generator) -> Floats:
    """Draw the present value of unit losses, once for each pair of rate and force."""
    rates, force = np.broadcast_arrays(rates, force)
    if not force.any():
        return rng.poisson(rates * horizon).astype(float)
    return _run(rates.ravel(), force.ravel(), horizon, rng, np.ones, (1, 1)).reshape(rates.shape)


def _run(
    rates: Floats,
    force: Floats,
    horizon: float,
    rng: np.random.Generator,
    draw_losses: Callable[[Any], Floats],
    moments: tuple[float, float],
) -> Floats:
    totals, clock = np.zeros(len(rates)), np.zeros(len(rates))
    paths = np.flatnonzero(rates > 1e-200)
    events = 2
    while len(paths):
        events = max(1, min(2 * events, _BLOCK // len(paths), 4096))
        rate, r = rates[paths], force[paths]
        waits = rng.standard_exponential((len(paths), events))
        times = clock[paths, None] + np.cumsum(waits, axis=1) / rate[:, None]
        factors = np.exp(-r[:, None] * np.minimum(times, horizon))
        totals[paths] += np.sum(draw_losses(times.shape) * factors * (times < horizon), axis=1)
        clock[paths] = times[:, -1]

        left = np.maximum(horizon - times[:, -1], 0)
        spread = factors[:, -1] * np.sqrt(rate * moments[1] * annuity(2 * r, left))
        done = spread <= _NEGLIGIBLE * totals[paths]
        totals[paths] += done * factors[:, -1] * rate * moments[0] * annuity(r, left)
        paths = paths[~done]
    return totals
