"""Moves that give pairs of the vine other families.

rho means the same in every family, so no dimension changes. Each move redraws the families of a few
pairs from weights that tuning has learnt, and carries rho along as `family_frame` describes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.samplers._hmc.adaptation import StepSize
from lossbayes.samplers._hmc.paths import State, accepts
from lossbayes.samplers._vine.family_survey import Choices, Survey, Target
from lossbayes.samplers._vine.jumps import Jumps
from lossbayes.samplers._vine.local import LocalTarget

# The sweep of tuning that chooses a start. Then those that survey the families, each with the
# weight that its findings get against the earlier ones.
_CLIMB, _SURVEYS = 2, {12: 1.0, 35: 0.5, 70: 0.4, 120: 0.3, 190: 0.3, 280: 0.25}
_LAST_REGROUPING = 70
# A chain sticks in a family that is proposed too seldom. So a probability p counts as
# p + spread p ** power + floor.
_SPREAD, _POWER, _FLOOR = 0.15, 0.25, 0.002
# A family's probability p, estimated from n draws with autocorrelation time T, has the variance
# p (1 - p) T / n. Tuning keeps p (1 - p) T under the first number and T under the second, so that
# chains of a thousand draws agree on p to within 0.1.
_VARIANCE_TIME, _LONGEST_TIME = 0.5, 5.0
# The range of a pair's tries in a draw.
_EFFORTS = (0.6, 5.0)
# The share of moves that draw y afresh. They free a chain from a second peak of one family's rho,
# which has no counterpart in the others.
_REDRAWING = 0.2
_MEMORY = 0.995


def _normalised(table: Floats) -> Floats:
    return table / table.sum(axis=1, keepdims=True)


def _log_proposal_ratio(weights: Floats, old: int, new: int) -> float:
    """log q(new) / q(old), where q is the chance of proposing a family."""
    return math.log(weights[new] / weights[old])


@dataclass
class FamilyMoves:
    """The moves, and what tuning has learnt for them. Tables are pairs x candidates."""

    choices: Choices
    # Whether the prior is known to be uniform, and to bear on nothing else.
    uniform: bool
    weights: Floats = field(init=False)
    # Each pair's tries in a draw.
    effort: Floats = field(init=False)
    # How many pairs a move is expected to change.
    changes: StepSize = field(default_factory=lambda: StepSize(1.0, 0.36, 10.0, delay=20))
    _surveyed: Floats = field(init=False)
    _visits: Floats = field(init=False)
    # For each pair, its proposed changes and the sum of their chances of acceptance.
    _record: Floats = field(init=False)
    _tuned: int = 0

    def __post_init__(self) -> None:
        pairs, candidates = self.choices.frame.shape
        self.weights = np.full((pairs, candidates), 1 / candidates)
        self._surveyed, self._visits = np.zeros((2, pairs, candidates))
        self.effort, self._record = np.full(pairs, 2.0), np.zeros((2, pairs))

    def move(
        self,
        target: Target,
        state: State,
        jumps: Jumps,
        sweeps: float,
        rng: np.random.Generator,
        tune: bool,
    ) -> State:
        """Try pairs in random order. A draw's effort is spread over its `sweeps`.

        `jumps` knows which pairs are dependent, and where nu lies when it is in use and when not.
        """
        choices, included = self.choices, jumps.included(state)
        self._tuned += tune
        if tune and self._tuned == _CLIMB and len(choices.frame.rho):
            state = Survey(choices, target, included).climb(state, rng)
        tries = (self.effort / sweeps + rng.random(len(included))).astype(int)
        if self.uniform and not included.all():
            # An independent pair's family follows its prior, and changes no density.
            drawn = rng.choice(choices.codes, len(included))
            codes = np.where(included, state.given[choices.name], drawn)
            state = state._replace(given={**state.given, choices.name: codes})
            tries *= included
        pairs = rng.permutation(np.repeat(np.arange(len(tries)), tries))
        places = self._draw(pairs, rng)
        for block in self._blocks(pairs, several=not isinstance(target, LocalTarget)):
            state = self._try(target, state, jumps, pairs[block], places[block], rng, tune)
        if tune and self._tuned in _SURVEYS:
            weight = _SURVEYS[self._tuned]
            survey = Survey(choices, target, included)
            self._surveyed += weight * (survey.chances(state, weight) - self._surveyed)
            state = survey.regroup(state) if self._tuned <= _LAST_REGROUPING else state
        if tune:
            self._learn(state, included)
        return state

    def _draw(self, pairs: Ints, rng: np.random.Generator) -> Ints:
        return (self.weights[pairs, :-1].cumsum(axis=1) < rng.random((len(pairs), 1))).sum(axis=1)

    @property
    def _doubts(self) -> Floats:
        """For each pair, the chance that two draws of its family differ."""
        return 1 - (self.weights**2).sum(axis=1)

    def _blocks(self, pairs: Ints, several: bool) -> list[slice]:
        """Cut the tries into moves. The cuts must not depend on the pairs' present families."""
        expected = self._doubts[pairs].cumsum()
        moves = max(round(expected[-1] / self.changes.value), 1) if len(pairs) else 0
        numbers = np.arange(len(pairs))
        if several and moves:
            numbers = ((expected - self._doubts[pairs] / 2) * moves / expected[-1]).astype(int)
        starts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
        return list(map(slice, starts, [*starts[1:], len(pairs)]))

    def _try(
        self,
        target: Target,
        state: State,
        jumps: Jumps,
        pairs: Ints,
        drawn: Ints,
        rng: np.random.Generator,
        tune: bool,
    ) -> State:
        choices, old = self.choices, self.choices.places(state)
        new = old.copy()
        new[pairs] = drawn
        changed = np.flatnonzero(new != old).tolist()
        if not changed:
            return state
        included = jumps.included(state)
        x, log_ratio, redrawing = state.x.copy(), 0.0, rng.random() < _REDRAWING
        for pair in changed:
            log_ratio -= _log_proposal_ratio(self.weights[pair], old[pair], new[pair])
            if included[pair]:
                log_ratio += choices.frame.carry(x, pair, old[pair], new[pair])
            if included[pair] and redrawing:
                log_ratio += choices.frame.redraw(x, pair, new[pair], rng)
        before, after = choices.used_nu(old, included), choices.used_nu(new, included)
        for k in np.flatnonzero(before != after).tolist():
            log_ratio += jumps.carry(x, choices.nu[k], after[k])
        proposal = choices.evaluate(target, state, x, new, changed[0])
        log_ratio += proposal.logp - state.logp
        if tune and self._surveyed.any():
            chance = math.exp(min(log_ratio, 0)) if log_ratio > -math.inf else 0.0
            self._record[:, changed] += np.array([[1], [chance]])
            self.changes.update(chance)
            self.changes.value = max(self.changes.value, 0.8)
        return proposal if accepts(log_ratio, rng) else state

    def _learn(self, state: State, included: Bools) -> None:
        if not self._surveyed.any():
            return
        self._visits *= _MEMORY
        self._record *= _MEMORY
        places = self.choices.places(state)
        self.choices.frame.learn(state.x, places, included)
        self._visits[included, places[included]] += 1 - _MEMORY
        guess = _normalised(self._visits + 0.15 * self._surveyed + 1e-12)
        self.weights = _normalised(guess + _SPREAD * guess**_POWER + _FLOOR)
        # A pair that is redrawn at rate r has the autocorrelation time coth(r / 2).
        variance = (guess * (1 - guess)).max(axis=1)
        rate = 2 * np.arctanh(np.maximum(variance / _VARIANCE_TIME, 1 / _LONGEST_TIME))
        acceptance = (self._record[1] + 2) / (self._record[0] + 4)
        self.effort = np.clip(rate / acceptance, *_EFFORTS)
