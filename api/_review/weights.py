"""Importance weights on draws: whether they can be trusted, and draws that follow them."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lossbayes.numerics._types import Floats, Ints

# Weights are trusted if they keep this share of the draws' worth, and if the Pareto shape of the
# largest is below this bound (Vehtari and others, 2024, "Pareto smoothed importance sampling").
_LEAST_SHARE, _MOST_SHAPE = 0.2, 0.7


def effective_share(log_weights: Floats, chances: Floats | None = None) -> float:
    """What the draws are worth under the weights, over what they were. Zero if unreliable.

    `chances` are the draws' own probabilities, where those differ.
    """
    if np.isnan(log_weights).any() or not np.isfinite(log_weights.max()):
        return 0.0
    log_weights, shape = smoothed(log_weights)
    weights = np.exp(log_weights - log_weights.max())
    share = np.average(weights, None, chances) ** 2 / np.average(weights**2, None, chances)
    return float(share) if share >= _LEAST_SHARE and shape < _MOST_SHAPE else 0.0


def smoothed(log_weights: Floats) -> tuple[Floats, float]:
    """Hill's estimate of the Pareto shape, and the weights cut at the largest that it expects."""
    largest = np.sort(log_weights)[-math.ceil(3 * math.sqrt(len(log_weights))) :]
    shape = float(np.mean(largest[1:] - largest[0]))
    return np.minimum(log_weights, largest[0] + shape * math.log(2 * len(largest))), shape


def resampled_rows(log_weights: Floats) -> Ints:
    """As many draws, equally likely. Each that is kept stays in its place.

    It then meets the same random numbers as before, and a small change is not lost in their noise.
    """
    count = len(log_weights)
    copies = np.diff(np.floor(count * special.softmax(log_weights).cumsum() + 0.5), prepend=0)
    rows = np.arange(count)
    rows[copies == 0] = np.repeat(rows, np.maximum(copies - 1, 0).astype(int))
    return rows
