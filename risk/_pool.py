"""Many outcomes of each of many posterior draws, thinned to what the figures need."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._types import Floats
from lossbayes.risk._simulated import BATCHES, Outcomes, quantiles

# The simulated values that a pool starts from, and the bounds on its draws and their repeats.
_VALUES, _DRAWS, _REPEATS = 40_000_000, (200, 1000), (400, 8000)
# So many of a draw's worst outcomes are all kept. After those, one in rank / _WHOLE is.
_WHOLE = 100
_NOISY = 0.75


def pool_shape(cost: float) -> tuple[int, int]:
    """How many draws and repeats to simulate, if one outcome costs so many values."""
    draws = int(np.clip(_VALUES / cost / (_REPEATS[1] / 2), *_DRAWS)) // BATCHES * BATCHES
    return draws, int(np.clip(_VALUES / cost / draws, *_REPEATS))


def without_noise(values: Floats, noise: float, probability: float) -> Floats:
    """The central range of the true values behind these, whose errors have the variance `noise`."""
    share = min(noise / values.var(), 1.0) if values.var() else 0.0
    # Where noise is nearly all, keep what it could hide: two standard errors of its variance.
    kept = np.sqrt(max(1 - share, 2 * share * np.sqrt(2 / len(values))))
    raw = np.quantile(values, [0.5 - probability / 2, 0.5 + probability / 2], method="hazen")
    # Values that many draws share lie at an atom, where there is no noise to take out.
    at_atom = (values == raw[:, None]).mean(axis=1) > 0.02
    return np.sort(np.where(at_atom, raw, values.mean() + kept * (raw - values.mean())))


class Pool(NamedTuple):
    """`losses` are draws x outcomes x parts. Each outcome stands for `weights` of its draw's."""

    losses: Floats
    weights: Floats

    @classmethod
    def thinned(cls, losses: Floats, seed: int) -> Pool:
        """Order each draw's outcomes from the worst, and keep one at random from each stretch."""
        draws, repeats, parts = losses.shape
        ends = np.unique(
            np.r_[np.arange(_WHOLE), _WHOLE * (1 + 1 / _WHOLE) ** np.arange(2000)] // 1
        )
        ends = np.append(ends[ends < repeats], repeats).astype(int)
        rng, kept = np.random.default_rng([seed, 1]), np.empty((draws, len(ends) - 1, parts))
        for draw, own in enumerate(losses):
            order = np.argsort(-own.sum(axis=1))
            if parts > 1:
                # An outcome also counts as bad if one part alone is at its worst.
                ranks = np.argsort(np.argsort(-own, axis=0), axis=0).min(axis=1)
                order = np.argsort(np.minimum(np.argsort(order), ranks * parts), kind="stable")
            kept[draw] = own[order[rng.integers(ends[:-1], ends[1:])]]
        return cls(kept, np.diff(ends).astype(float))

    @property
    def outcomes(self) -> Outcomes:
        losses = self.losses.reshape(-1, self.losses.shape[2])
        even = bool(np.all(self.weights == 1))
        return Outcomes(losses, None if even else np.tile(self.weights, len(self.losses)))

    def resampled(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        """(draws x repeats) x parts, equally likely."""
        rows = rng.integers(len(self.losses), size=(draws, 1))
        chosen = rng.choice(
            len(self.weights), (draws, repeats), p=self.weights / self.weights.sum()
        )
        return self.losses[rows, chosen].reshape(draws * repeats, -1)

    def interval(self, levels: Floats, probability: float, part: int | None) -> Floats:
        """2 x levels. The noise of each draw's simulated VaR is taken out of their spread."""
        ends = []
        for var, noise, in_logs in self._drawn_var(levels, part):
            shrunk = without_noise(var, noise, probability)
            ends.append(np.exp(shrunk) if in_logs else shrunk)
        return np.transpose(ends)

    def is_noisy(self, level: float, part: int | None) -> bool:
        """Whether the draws' VaRs differ mostly by the noise of their simulation."""
        var, noise, _ = next(self._drawn_var(np.array([level]), part))
        return bool(noise > _NOISY * var.var() > 0)

    def _drawn_var(self, levels: Floats, part: int | None) -> Iterator[tuple[Floats, float, bool]]:
        """By level: each draw's VaR, the variance of its noise, and whether both are in logs."""
        values = self.losses.sum(axis=2) if part is None else self.losses[..., part]
        repeats = self.weights.sum()
        steps = np.sqrt(levels * (1 - levels) / repeats)
        near = levels + 0.5 / repeats + np.outer([-1, 0, 1], steps)
        weights = None if repeats == len(self.weights) else self.weights
        found = quantiles(values, near.ravel(), weights).reshape(3, len(levels), -1)
        for around in found.swapaxes(0, 1):
            in_logs = bool(around.min() > 0)
            below, var, above = np.log(around) if in_logs else around
            # The gaps to either side are independent, and each is one standard error on average.
            yield var, float(np.mean((var - below) * (above - var))), in_logs
