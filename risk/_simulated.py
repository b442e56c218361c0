"""VaR, TVaR and Euler shares of simulated losses, with Monte Carlo standard errors.

Rows come in the order of the posterior draws behind them. The errors are the spread over batches
of consecutive rows, so they include the error of the MCMC as well as that of the simulation.
"""

from __future__ import annotations

import math

import numpy as np

from lossbayes.numerics._types import Floats

BATCHES = 40


def _rank(level: float, size: int) -> int:
    # The tolerance keeps 0.95 x 100 from rounding up to 96.
    return min(max(math.ceil(level * size * (1 - 1e-14)) - 1, 0), size - 1)


def _measures(ordered: Floats, level: float) -> Floats:
    """VaR and TVaR along the last axis. TVaR is the mean of the worst 1 - level, atoms split."""
    size = ordered.shape[-1]
    rank = _rank(level, size)
    var = ordered[..., rank]
    excess = (ordered[..., rank:] - var[..., None]).sum(axis=-1)
    return np.array([var, var + excess / (size * (1 - level))])


def batched(values: Floats) -> Floats:
    return values.reshape(BATCHES, -1, *values.shape[1:])


def standard_error(by_batch: Floats) -> Floats:
    """The standard error of an estimate, from its values in the batches along the last axis."""
    return by_batch.std(axis=-1, ddof=1) / math.sqrt(BATCHES)


def tail_measures(losses: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """VaR and TVaR (levels x 2), and the same in each batch (levels x 2 x batches)."""
    whole, parts = np.sort(losses), np.sort(batched(losses), axis=1)
    return (
        np.array([_measures(whole, level) for level in levels]),
        np.array([_measures(parts, level) for level in levels]),
    )


def quantile_range(losses: Floats, level: float) -> tuple[float, float]:
    """The VaR at three standard errors of the simulated probability either side of the level."""
    size = len(losses)
    var = np.partition(losses, _rank(level, size))[_rank(level, size)]
    error = max(
        float(standard_error(batched(beyond).mean(axis=1)))
        for beyond in (losses > var, losses >= var)
    )
    ranks = [_rank(level + sign * 3 * error, size) for sign in (-1, 1)]
    low, high = np.partition(losses, ranks)[ranks]
    return float(low), float(high)


def _euler(losses: Floats, level: float) -> Floats:
    total = losses.sum(axis=1)
    rank = _rank(level, len(total))
    var = np.partition(total, rank)[rank]
    beyond = total > var
    tail = len(total) * (1 - level)
    # Rows at the VaR itself share whatever is left of the tail.
    return (
        losses[beyond].sum(axis=0) + (tail - beyond.sum()) * losses[total == var].mean(axis=0)
    ) / tail


def euler_shares(losses: Floats, level: float) -> tuple[Floats, Floats]:
    """Each cell's mean loss over the total's tail, and the same in each batch (cells x batches)."""
    return _euler(losses, level), np.array([_euler(part, level) for part in batched(losses)]).T
