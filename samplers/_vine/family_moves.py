"""Moves that give one pair of the vine another family.

rho means the same in every family, so no dimension changes. But families that stress different
corners fit the same rows best at different rho, so most moves also shift it by the distance between
the two best values. The way back undoes the shift, whose Jacobian is 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.samplers._hmc.paths import State, accepts
from lossbayes.samplers._vine.local import LocalTarget
from lossbayes.samplers._vine.targets import BinnedTarget

Target = BinnedTarget | LocalTarget

# Sweeps of tuning at which every family is tried on every pair, and the weight of the latest.
_SURVEYS, _LATEST = (8, 30, 80, 160, 260), 0.5
# Half the width of the parabolas that find a best rho, on its unbounded scale.
_PROBE, _LONGEST_STEP, _MOST_PARABOLAS = 0.12, 0.6, 3
# The share of moves that hold rho, in case a shift is wrong.
_HOLDING = 0.1
# Every family is proposed as if it had this much more probability.
_FLOOR = 0.01
# Tries of one pair in a sweep, where its family is certain and where it is in most doubt.
_LEAST_EFFORT, _MOST_EFFORT = 0.1, 1.0
_MEMORY = 0.99


def _log_proposal_ratio(weights: list[float], old: int, new: int) -> float:
    """Forth over back. A family is proposed by its weight among all but the present one."""
    return math.log(weights[new] * (1 - weights[new]) / (weights[old] * (1 - weights[old])))


@dataclass
class FamilyMoves:
    """The moves, and what tuning has learnt for them. Tables are pairs x candidates.

    `rho` places each pair's rho in the flat vector, and is empty if it has no entry of its own.
    """

    name: str
    # Their codes, in rising order.
    candidates: Ints
    pairs: int
    rho: Ints
    # Whether the prior is known to be uniform, and to bear on nothing else.
    uniform: bool
    weights: Floats = field(init=False)
    shifts: Floats = field(init=False)
    effort: Floats = field(init=False)
    _surveyed: Floats = field(init=False)
    _visits: Floats = field(init=False)
    _tuned: int = 0

    def __post_init__(self) -> None:
        shape = self.pairs, len(self.candidates)
        self.weights = np.full(shape, 1 / shape[1])
        self.shifts, self._surveyed, self._visits = np.zeros((3, *shape))
        self.effort = np.ones(self.pairs)

    def move(
        self, target: Target, state: State, included: Bools, rng: np.random.Generator, tune: bool
    ) -> State:
        """Try pairs in random order."""
        tries = (self.effort + rng.random(self.pairs)).astype(int)
        if self.uniform and not included.all():
            # An independent pair's family follows its prior, and changes no density.
            drawn = rng.choice(self.candidates, self.pairs)
            codes = np.where(included, state.given[self.name], drawn)
            state, tries = state._replace(given={**state.given, self.name: codes}), tries * included
        pairs, places = rng.permutation(np.repeat(np.arange(self.pairs), tries)), self._at(state)
        for pair, (pick, hold) in zip(pairs, rng.random((len(pairs), 2)).tolist(), strict=True):
            old, weights = places[pair], self.weights[pair].tolist()
            new = _another(weights, old, pick)
            shift = 0.0 if hold < _HOLDING else self.shifts[pair, new] - self.shifts[pair, old]
            proposal = self._changed(target, state, pair, new, shift)
            if accepts(proposal.logp - state.logp - _log_proposal_ratio(weights, old, new), rng):
                state, places[pair] = proposal, new
        if tune:
            self._learn(target, state, included)
        return state

    def _at(self, state: State) -> Ints:
        """Each pair's place among the candidates."""
        return np.searchsorted(self.candidates, state.given[self.name])

    def _changed(self, target: Target, state: State, pair: int, new: int, shift: float) -> State:
        x, codes = state.x.copy(), state.given[self.name].copy()
        codes[pair] = self.candidates[new]
        if len(self.rho):
            x[self.rho[pair]] += shift
        given = {**state.given, self.name: codes}
        if isinstance(target, LocalTarget):
            return target.evaluate_jump(x, given, state, pair)
        return target.evaluate(x, given)

    def _learn(self, target: Target, state: State, included: Bools) -> None:
        self._tuned += 1
        self._visits *= _MEMORY
        self._visits[included, self._at(state)[included]] += 1 - _MEMORY
        if self._tuned in _SURVEYS:
            for pair in np.flatnonzero(included).tolist():
                self._survey(target, state, pair)
        if self._tuned >= _SURVEYS[0]:
            guess = self._visits + 0.3 * self._surveyed + 1e-9
            guess /= guess.sum(axis=1, keepdims=True)
            self.weights = (guess + _FLOOR) / (1 + _FLOOR * guess.shape[1])
            doubt = 1 - guess.max(axis=1)
            self.effort = np.clip(2 * doubt, _LEAST_EFFORT, _MOST_EFFORT)

    def _survey(self, target: Target, state: State, pair: int) -> None:
        """Find each family's best rho for one pair, and how well it then fits."""
        starts = self.shifts[pair] - self.shifts[pair, self._at(state)[pair]]
        shifts, heights = np.transpose(
            [self._peak(target, state, pair, new, start) for new, start in enumerate(starts)]
        )
        if not np.isfinite(heights.max()):
            return
        chances = special.softmax(heights)
        latest = _LATEST if self._surveyed[pair].any() else 1.0
        self.shifts[pair] += latest * (shifts - self.shifts[pair])
        self._surveyed[pair] += latest * (chances - self._surveyed[pair])

    def _peak(
        self, target: Target, state: State, pair: int, new: int, shift: float
    ) -> tuple[float, float]:
        height = -math.inf
        for _ in range(_MOST_PARABOLAS):
            left, height, right = (
                self._changed(target, state, pair, new, shift + side * _PROBE).logp
                for side in (-1, 0, 1)
            )
            if not math.isfinite(left + height + right) or not len(self.rho):
                break
            slope = (right - left) / (2 * _PROBE)
            bend = max((2 * height - left - right) / _PROBE**2, abs(slope) / _LONGEST_STEP, 1e-9)
            shift, height = shift + slope / bend, height + slope**2 / (2 * bend)
            if abs(slope / bend) < 2 * _PROBE:
                break
        return shift, height if math.isfinite(height) else -math.inf


def _another(weights: list[float], old: int, pick: float) -> int:
    """A place other than `old`, by weight; `pick` is uniform."""
    left, new = pick * (1 - weights[old]), old
    for place, weight in enumerate(weights):
        if place != old:
            left, new = left - weight, place
            if left < 0:
                break
    return new
