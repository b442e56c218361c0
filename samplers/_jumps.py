"""Birth and death moves, which switch one pair of the vine on or off.

An independent pair's parameters stay in the state and follow their prior, which makes every model
the same size. A move redraws them: near the pilot's estimate at a birth, and like the prior at a
death. Where that is exactly the prior, the acceptance ratio is Suzuki's (3A.3).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from lossbayes.numerics._checks import Bools, Floats, Ints
from lossbayes.samplers._targets import State, Target, accepts

_LEAST_EFFORT = 0.15
_TRIES_BEFORE_DOUBT = 15
_FEWEST_DRAWS = 10


def _log_logistic(x: Floats, centre: Floats, scale: Floats) -> float:
    distance = np.abs(x - centre) / scale
    return -float((distance + 2 * np.log1p(np.exp(-distance)) + np.log(scale)).sum())


@dataclass
class Jumps:
    """The moves, and what tuning has learnt for them.

    `entries` (pairs x parameters) places each pair's parameters in the flat vector, and `shared`
    those that all pairs use. `off` and `on` hold the centres and scales of the logistic
    distributions that are proposed for a pair that is switched off or on.
    """

    flags: str
    entries: Ints
    shared: Ints
    off: Floats
    on: Floats = field(init=False)
    effort: Floats = field(init=False)
    _moments: Floats = field(init=False)
    _record: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.on = self.off.copy()
        self.effort = np.ones(len(self.entries))
        self._moments = np.zeros((3, self.off.shape[1]))
        self._record = np.zeros((2, len(self.entries)))

    def unused(self, state: State) -> Bools:
        """The entries of the flat vector that the current model does not use."""
        included = state.given[self.flags].astype(bool)
        mask = np.zeros(len(state.x), dtype=bool)
        mask[self.entries[~included]] = True
        mask[self.shared] = not included.any()
        return mask

    def learn(self, state: State) -> None:
        """Fit the birth proposals to the draws so far, with a memory of a few hundred."""
        used = ~self.unused(state)
        count, mean, variance = self._moments
        count += used
        weight = used / np.clip(count, 1, 300)
        gap = state.x - mean
        mean += weight * gap
        variance[:] = (1 - weight) * (variance + weight * gap**2)
        known = (count >= _FEWEST_DRAWS) & (variance > 0)
        # A logistic's standard deviation is 1.8 scales, so this is a little wider than the draws.
        self.on[:, known] = mean[known], 0.62 * np.sqrt(variance[known])

    def move(
        self, target: Target, state: State, rng: np.random.Generator, tune: bool
    ) -> tuple[State, Floats]:
        """Try pairs in random order. Return the deaths and births (rows) tried and accepted."""
        state = self._refresh_unused(target, state, rng)
        tally = np.zeros((2, 2))
        for pair in rng.permutation(np.flatnonzero(rng.random(len(self.effort)) < self.effort)):
            birth = not state.given[self.flags][pair]
            proposal, log_proposal_ratio = self._propose(target, state, pair, birth, rng)
            accepted = accepts(proposal.logp - state.logp - log_proposal_ratio, rng)
            state = proposal if accepted else state
            tally[int(birth)] += 1, accepted
            if tune:
                self._record[:, pair] = 0.97 * self._record[:, pair] + (1, accepted)
        if tune:
            # A pair that the data have settled is tried less often, but never dropped.
            settled = (self._record[0] > _TRIES_BEFORE_DOUBT) & (self._record[1] < 0.1)
            self.effort = np.where(settled, _LEAST_EFFORT, 1.0)
        return state, tally

    def _propose(
        self, target: Target, state: State, pair: int, birth: bool, rng: np.random.Generator
    ) -> tuple[State, float]:
        entries = self.entries[pair]
        there, back = (self.on, self.off) if birth else (self.off, self.on)
        x, flags = state.x.copy(), state.given[self.flags].copy()
        x[entries] = rng.logistic(*there[:, entries])
        flags[pair] = birth
        log_ratio = _log_logistic(x[entries], *there[:, entries]) - _log_logistic(
            state.x[entries], *back[:, entries]
        )
        return target.evaluate(x, {**state.given, self.flags: flags}), log_ratio

    def _refresh_unused(self, target: Target, state: State, rng: np.random.Generator) -> State:
        unused = self.unused(state)
        if not unused.any():
            return state
        x, like_prior = state.x.copy(), self.off[:, unused]
        x[unused] = rng.logistic(*like_prior)
        proposal = target.evaluate_prior_change(x, state)
        log_ratio = _log_logistic(x[unused], *like_prior) - _log_logistic(
            state.x[unused], *like_prior
        )
        return proposal if accepts(proposal.logp - state.logp - log_ratio, rng) else state


def fit_logistic(draws: Floats) -> Floats:
    """The centre and scale of each column, from its quartiles."""
    low, centre, high = np.nanquantile(draws, [0.25, 0.5, 0.75], axis=0)
    return np.array([centre, np.maximum(high - low, 1e-8) / (2 * math.log(3))])
