"""Coordinates in which the posterior of rho looks the same, whichever families the pairs have.

Families that stress different corners fit the same rows best at different rho, and pin it down more
or less tightly. So a pair's rho, on its unbounded scale, is written as x = origin + scale y, where
the origin and the scale go with its family. A move among families holds y, and one Gaussian in y
serves the continuous moves of all families.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.samplers._hmc.paths import State, Target
from lossbayes.samplers._hmc.space import Point

# The weight of the latest draw in a running mean.
_FORGETTING = 0.03
# The peaks of one survey are worth this many draws.
_SURVEY_DRAWS = 20
_LOG_SCALES = (-1.5, 1.5)


@dataclass
class FamilyFrame:
    """Tables are pairs x candidate families."""

    # The length of the flat vector, and each pair's own rho's place in it, if there is one.
    size: int
    rho: Ints
    shape: tuple[int, int]
    origins: Floats = field(init=False)
    log_scales: Floats = field(init=False)
    # How many draws each origin is worth.
    evidence: Floats = field(init=False)
    # For each pair: the running mean of y, the mean distance from it, and the draws seen.
    _centres: Floats = field(init=False)
    _spreads: Floats = field(init=False)
    _draws: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.origins, self.log_scales, self.evidence = np.zeros((3, *self.shape))
        self._centres, self._draws = np.zeros((2, self.shape[0]))
        self._spreads = np.ones(self.shape[0])

    def at(self, places: Ints, included: Bools) -> tuple[Floats, Floats]:
        """Origins and scales for the whole flat vector. An independent pair's rho is left alone."""
        origin, scale = np.zeros(self.size), np.ones(self.size)
        if len(self.rho):
            pairs = np.flatnonzero(included)
            own, entries = (pairs, places[pairs]), self.rho[pairs]
            origin[entries], scale[entries] = self.origins[own], np.exp(self.log_scales[own])
        return origin, scale

    def carry(self, x: Floats, pair: int, old: int, new: int) -> float:
        """Change one pair's rho in place, so that its y stays. Return the log Jacobian."""
        if not len(self.rho):
            return 0.0
        entry, log_ratio = self.rho[pair], self.log_scales[pair, new] - self.log_scales[pair, old]
        distance = x[entry] - self.origins[pair, old]
        x[entry] = self.origins[pair, new] + math.exp(log_ratio) * distance
        return log_ratio

    def learn(self, x: Floats, places: Ints, included: Bools) -> None:
        """Move the present families' origins, so that y comes to have one mean in them all."""
        if not len(self.rho):
            return
        pairs, (origin, scale) = np.flatnonzero(included), self.at(places, included)
        own, entries = (pairs, places[pairs]), self.rho[pairs]
        y = ((x - origin) / scale)[entries]
        first = self._draws[pairs] == 0
        gap = np.where(first, 0, y - self._centres[pairs])
        self.evidence[own] += 1
        self.origins[own] += scale[entries] * gap / self.evidence[own]
        self._draws[pairs] += 1
        weight = np.maximum(1 / self._draws[pairs], _FORGETTING)
        self._centres[pairs] += weight * (y - self._centres[pairs])
        self._spreads[pairs] += np.where(first, 0, weight) * (abs(gap) - self._spreads[pairs])

    def match(self, pair: int, old: int, peaks: Floats, widths: Floats, weight: float) -> None:
        """Make each family's peak the image of the present family's, whose own map stays.

        A peak or a width is NaN where it was not found.
        """
        origins, log_scales = self.origins[pair], self.log_scales[pair]
        y = (peaks[old] - origins[old]) / np.exp(log_scales[old])
        if np.isnan(y):
            return
        images = origins + np.exp(log_scales) * y
        # Some of what was known is forgotten, since the chain may have moved on.
        self.evidence[pair] = 0.7 * self.evidence[pair] + _SURVEY_DRAWS * weight
        images += np.nan_to_num(peaks - images) * _SURVEY_DRAWS * weight / self.evidence[pair]
        wanted = np.clip(log_scales[old] + np.log(widths / widths[old]), *_LOG_SCALES)
        log_scales += weight * np.nan_to_num(wanted - log_scales)
        origins[:] = images - np.exp(log_scales) * y

    def redraw(self, x: Floats, pair: int, place: int, rng: np.random.Generator) -> float:
        """Draw one pair's y afresh, with heavy tails. Return log q(old) / q(new)."""
        if not len(self.rho):
            return 0.0
        entry, scale = self.rho[pair], math.exp(self.log_scales[pair, place])
        centre = self.origins[pair, place] + scale * self._centres[pair]
        width = scale * self._spreads[pair]
        old, new = (x[entry] - centre) / width, rng.standard_t(2)
        x[entry] = centre + width * new
        return 1.5 * math.log((2 + new**2) / (2 + old**2))


class Reframed(NamedTuple):
    """A target as a function of y. While the families are held, the Jacobian is a constant."""

    target: Target
    origin: Floats
    scale: Floats

    def enter(self, state: State) -> State:
        return _with(state, (state.x - self.origin) / self.scale, self.scale)

    def leave(self, state: State) -> State:
        return _with(state, self._x(state.x), 1 / self.scale)

    def evaluate(self, x: Floats, given: Point) -> State:
        return self.target.evaluate(self._x(x), given)._replace(x=x)

    def differentiate(self, x: Floats, given: Point) -> State:
        return _with(self.target.differentiate(self._x(x), given), x, self.scale)

    def _x(self, y: Floats) -> Floats:
        return self.origin + self.scale * y


def _with(state: State, x: Floats, factor: Floats) -> State:
    return state._replace(x=x, gradient=None if state.gradient is None else factor * state.gradient)
