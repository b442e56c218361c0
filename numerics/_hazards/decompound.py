"""Find Poisson events whose yearly total has a given exceedance curve."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, optimize, special

from lossbayes.numerics._types import Floats

# Each kind of event has a gamma loss with this shape, so a standard deviation of a fifth.
_SHAPE = 25.0
_STEP = 1.4
_MOST_POINTS = 40
_GRID = 2**15
# The grid spans this many times the largest loss, and damping keeps the rest from wrapping round.
_SPAN, _DAMPING = 3.0, 12.0
# A loss under this share of the largest is too near zero for the grid, and is not matched.
_LEAST = 1e-3
# The weight on smoothness: first enough to choose among the solutions, then too little to matter.
_SMOOTHING = (2e-3, 1e-4)


class Events(NamedTuple):
    """Kinds of event, and the losses that their total has at the curve's chances."""

    rates: Floats
    means: Floats
    sds: Floats
    matched: Floats


def decompound(chances: Floats, losses: Floats) -> Events:
    """Match a curve of rising `losses`. `matched` is NaN where a loss is too small to match.

    Many sets of events have the same few points. This takes the one whose log rates are smoothest
    in the log of the size.
    """
    top, used = losses[-1], losses > _LEAST * losses[-1]
    x, target = losses[used] / top, special.logit(chances[used])
    # A simulated curve has a point for every year, so some that are evenly spread stand for it.
    chosen = np.unique(np.searchsorted(-target, np.linspace(-target[0], -target[-1], _MOST_POINTS)))
    shape, scale = _nearest_gamma(chances[used][chosen], x[chosen])
    least = max(min(x[0] / 100, scale / 3), _LEAST / 2)
    means = 1.2 * _STEP ** -np.arange(np.log(1.2 / least) / np.log(_STEP))[::-1]
    edges = (np.arange(_GRID) + 0.5) * _SPAN / _GRID
    damping = np.exp(-_DAMPING * np.arange(_GRID) / _GRID)
    masses = np.diff(special.gammainc(_SHAPE, _SHAPE * edges / means[:, None]), prepend=0)
    exponents = fft.rfft(masses * damping) - 1
    bends = np.diff(np.eye(means.size), 2, axis=0)

    def cdf(transform: Floats) -> Floats:
        return np.cumsum(fft.irfft(transform) / damping, axis=-1)

    def sf(logs: Floats) -> Floats:
        return (1 - cdf(np.exp(np.exp(logs) @ exponents))).clip(1e-12, 1 - 1e-12)

    def misfit(logs: Floats, weight: float) -> Floats:
        found = special.logit(np.interp(x[chosen], edges, sf(logs)))
        return np.append(found - target[chosen], weight * bends @ logs)

    def slopes(logs: Floats, weight: float) -> Floats:
        rises = cdf(np.exp(logs)[:, None] * exponents * np.exp(np.exp(logs) @ exponents))
        found = np.interp(x[chosen], edges, sf(logs))
        rows = [-np.interp(x[chosen], edges, rise) / (found * (1 - found)) for rise in rises]
        return np.vstack([np.transpose(rows), weight * bends])

    def solved(logs: Floats, weight: float) -> Any:
        return optimize.least_squares(misfit, logs, slopes, (-60, 12), max_nfev=40, args=[weight])

    # A heavy tail is near the events that would give it if no two came in one year. A light one
    # is near the events whose total is a gamma.
    reached = 0.3 * np.exp(np.interp(np.log(means), np.log(x), np.log(chances[used])))
    heavy = np.log(reached / max(1, reached @ means / x[0]))
    light = np.log(shape * np.log(_STEP)) - means / scale
    starts = (solved(start.clip(-59, 11), _SMOOTHING[0]) for start in (heavy, light))
    logs = solved(min(starts, key=lambda found: found.cost).x, _SMOOTHING[1]).x
    matched = np.interp(-chances, -np.minimum.accumulate(sf(logs)), edges) * top
    rates, means = np.exp(logs), means * top
    kept = rates > 1e-6 * chances[-1]
    return Events(
        rates[kept], means[kept], means[kept] / _SHAPE**0.5, np.where(used, matched, np.nan)
    )


def _nearest_gamma(chances: Floats, losses: Floats) -> tuple[float, float]:
    """The shape and scale whose quantiles are nearest, in logs."""
    shapes = np.geomspace(0.05, 3000, 300)
    gaps = np.log(losses / special.gammainccinv(shapes[:, None], chances))
    best = gaps.var(axis=1).argmin()
    return float(shapes[best]), float(np.exp(gaps[best].mean()))
