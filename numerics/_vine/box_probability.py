"""The probability of each row's box, with its latent uniforms integrated out.

It is the mean of Suzuki's weight (2.14) over quasi-random positions. Rows with the same bins are
integrated once. Each gets the end of the vine to start from, and the number of points, that its
accuracy needs at a few of the draws; the same points then serve all draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import BinnedLikelihood, VineParameters
from lossbayes.numerics._warnings import warn_of

_FEWEST_POINTS, _MOST_POINTS = 2, 8192
_REPEATS = 8
_PILOT_QUANTILES = (0.25, 0.75, 1.0)
_MOST_PILOTS = 8
# A rule with more positions than this makes them anew at each call, a few boxes at a time.
_MOST_POSITIONS = 1 << 20


class _Rule:
    """Scrambled Sobol points for some boxes, each with a random digital shift of its own."""

    def __init__(self, boxes: Ints, points: int, backwards: bool, rng: np.random.Generator) -> None:
        cells = boxes.shape[1]
        self._digits = (qmc.Sobol(cells, rng=rng).random(points) * 2**30).astype(np.int64)
        self._shifts = rng.integers(2**30, size=(len(boxes), 1, cells))
        self._boxes = boxes
        self._order = tuple(range(cells))[:: -1 if backwards else 1]
        step = max(1, _MOST_POSITIONS // self._digits.size)
        self._parts = [slice(start, start + step) for start in range(0, len(boxes), step)]
        self._kept = self._integrand(self._parts[0]) if len(self._parts) == 1 else None

    def _integrand(self, part: slice) -> tuple[BinnedLikelihood, Floats]:
        points, cells = self._digits.shape
        bins = np.repeat(self._boxes[part], points, axis=0)
        positions = ((self._digits ^ self._shifts[part]).reshape(-1, cells) + 0.5) / 2**30
        return BinnedLikelihood.conditional(bins, self._order), positions

    def __call__(self, at: VineParameters) -> Floats:
        return np.concatenate([self._integrate(part, at) for part in self._parts])

    def _integrate(self, part: slice, at: VineParameters) -> Floats:
        likelihood, positions = self._kept or self._integrand(part)
        weights = likelihood.log_weights(positions, at).reshape(-1, len(self._digits))
        largest = np.maximum(weights.max(axis=1), -1e300)
        with np.errstate(divide="ignore"):
            return largest + np.log(np.exp(weights - largest[:, None]).mean(axis=1))


def _errors(
    boxes: Ints, points: int, pilots: Sequence[VineParameters], rng: np.random.Generator
) -> Floats:
    """The standard error of each box's log-probability, from each end of the vine."""
    errors = []
    for backwards in (False, True):
        rules = [_Rule(boxes, points, backwards, rng) for _ in range(_REPEATS)]
        with np.errstate(invalid="ignore"):
            variances = [np.var([rule(at) for rule in rules], axis=0, ddof=1) for at in pilots]
            errors.append(np.sqrt(np.mean(variances, axis=0)))
    return np.nan_to_num(errors, nan=np.inf)


def _pilots(draws: list[VineParameters]) -> list[VineParameters]:
    """Draws of weak to strongest dependence, and more until they hold every pair that any does."""
    included = np.array([at.included for at in draws])
    strength = np.where(included, 0.1 + np.abs([at.rho for at in draws]), 0).sum(axis=1)
    ranked = np.argsort(strength, kind="stable")
    chosen = [ranked[round(share * (len(draws) - 1))] for share in _PILOT_QUANTILES]
    while len(chosen) < _MOST_PILOTS:
        new_pairs = (included & ~included[chosen].any(axis=0)).sum(axis=1)
        if not new_pairs.any():
            break
        chosen.append(new_pairs.argmax())
    return [draws[d] for d in chosen]


def log_box_probabilities(
    bins: Ints, draws: Any, tolerance: float, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Return draws x rows log-probabilities, and the standard error of their sum over rows."""
    boxes, of_row, counts = np.unique(bins, axis=0, return_inverse=True, return_counts=True)
    pilots = _pilots([draws[d] for d in range(len(draws))])
    # Errors of equal rows add up instead of cancelling.
    allowed = tolerance / np.sqrt(counts)
    rules, variance, missed = [], 0.0, 0
    left, points = np.arange(len(boxes)), _FEWEST_POINTS
    while len(left):
        errors = _errors(boxes[left], points, pilots, rng)
        done = (errors.min(axis=0) <= allowed[left]) | (points >= _MOST_POINTS)
        missed += int(counts[left][done & (errors.min(axis=0) > allowed[left])].sum())
        variance += float(((counts[left] * errors.min(axis=0))[done] ** 2).sum())
        for backwards in (False, True):
            chosen = left[done & (errors.argmin(axis=0) == backwards)]
            if len(chosen):
                rules.append((chosen, _Rule(boxes[chosen], points, backwards, rng)))
        left, points = left[~done], 2 * points
    if missed:
        warn_of(
            [
                f"The log-likelihood of {missed:,} rows misses its tolerance; their sum has a "
                f"standard error of {variance**0.5:.2g}."
            ]
        )
    result, by_box = np.empty((len(draws), len(bins))), np.empty(len(boxes))
    for draw in range(len(draws)):
        for chosen, rule in rules:
            by_box[chosen] = rule(draws[draw])
        result[draw] = by_box[of_row.ravel()]
    return result, variance**0.5
