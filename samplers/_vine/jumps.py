"""Birth and death moves, which switch one pair of the vine on or off.

An independent pair's parameters stay in the state and follow their prior, which makes every model
the same size. A move redraws them: near the pilot's estimate at a birth, and like the prior at a
death. Where that is exactly the prior, the acceptance ratio is Suzuki's (3A.3).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from lossbayes.numerics._pairs.registry import HAS_NU
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.samplers._hmc.paths import State, accepts
from lossbayes.samplers._vine.local import LocalTarget
from lossbayes.samplers._vine.targets import BinnedTarget, GraphTarget

VineTarget = GraphTarget | BinnedTarget | LocalTarget

# Tries of one pair in a sweep.
_LEAST_EFFORT, _MOST_EFFORT = 0.15, 3.0
_TRIES_BEFORE_TUNING = 10
_FEWEST_DRAWS = 10


def _log_logistic(x: Floats, entries: Ints, parameters: Floats) -> float:
    # A loop, since there are seldom more than two entries.
    total = 0.0
    for entry in entries.tolist():
        scale = parameters.item(1, entry)
        distance = abs(x.item(entry) - parameters.item(0, entry)) / scale
        total -= distance + 2 * math.log1p(math.exp(-distance)) + math.log(scale)
    return total


def _current(source: str | np.ndarray, state: State) -> np.ndarray:
    return state.given[source] if isinstance(source, str) else source


@dataclass
class Jumps:
    """The moves, and what tuning has learnt for them.

    `entries` (pairs x parameters) places each pair's parameters in the flat vector, and `shared`
    those that all pairs use. `off` and `on` hold the centres and scales of the logistic
    distributions that are proposed for a pair that is switched off or on. `flags` and `families`
    each name a variable, or are the values at which those are held. `nu` places its entries.
    """

    flags: str | Bools
    entries: Ints
    shared: Ints
    off: Floats
    nu: Ints
    families: str | Ints | None = None
    on: Floats = field(init=False)
    effort: Floats = field(init=False)
    _moments: Floats = field(init=False)
    _record: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.on = self.off.copy()
        self.effort = np.ones(len(self.entries))
        self._moments = np.zeros((3, self.off.shape[1]))
        self._record = np.zeros((3, len(self.entries)))

    def included(self, state: State) -> Bools:
        return _current(self.flags, state).astype(bool)

    def unused(self, state: State) -> Bools:
        """The entries of the flat vector that the current model does not use."""
        included = self.included(state)
        mask = np.zeros(len(state.x), dtype=bool)
        mask[self.entries[~included]] = True
        mask[self.shared] = not included.any()
        if self.families is not None:
            used = included & HAS_NU[_current(self.families, state)]
            mask[self.nu] = ~used if len(self.nu) == len(used) else not used.any()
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
        self, target: VineTarget, state: State, rng: np.random.Generator, tune: bool
    ) -> tuple[State, Floats]:
        """Try pairs in random order. Return the deaths and births (rows) tried and accepted."""
        state = self._refresh_unused(target, state, rng)
        tally = np.zeros((2, 2))
        if not isinstance(self.flags, str):
            return state, tally
        tries = (self.effort + rng.random(len(self.effort))).astype(int)
        pairs = rng.permutation(np.repeat(np.arange(len(tries)), tries))
        noise = rng.logistic(size=(len(pairs), self.entries.shape[1]))
        for pair, standard in zip(pairs.tolist(), noise, strict=True):
            birth = not state.given[self.flags][pair]
            proposal, log_proposal_ratio = self._propose(target, state, pair, birth, standard)
            log_ratio = proposal.logp - state.logp - log_proposal_ratio
            accepted = accepts(log_ratio, rng)
            state = proposal if accepted else state
            tally[int(birth), 0] += 1
            tally[int(birth), 1] += accepted
            if tune:
                chance = math.exp(min(log_ratio, 0)) if log_ratio > -math.inf else 0.0
                self._record[:, pair] = 0.995 * self._record[:, pair] + (1, chance, birth)
        if tune:
            self._share_effort()
        return state, tally

    def carry(self, x: Floats, entry: int, into_use: bool) -> float:
        """Move an entry in place, from its spread when unused to that in use, or back.

        Return the log Jacobian.
        """
        here, there = (self.off, self.on) if into_use else (self.on, self.off)
        ratio = there[1, entry] / here[1, entry]
        x[entry] = there[0, entry] + ratio * (x[entry] - here[0, entry])
        return math.log(ratio)

    def _share_effort(self) -> None:
        """Try most where a pair is in doubt and hard to flip, and drop none."""
        tries = self._record[0]
        acceptance, off = self._record[1:] / np.maximum(tries, 1)
        effort = 3 * (off * (1 - off) + 0.02) / np.sqrt(acceptance + 0.01)
        effort = np.where(acceptance < 1e-6, _LEAST_EFFORT, np.minimum(effort, _MOST_EFFORT))
        self.effort = np.where(tries < _TRIES_BEFORE_TUNING, 1.0, effort)

    def _propose(
        self, target: VineTarget, state: State, pair: int, birth: bool, standard: Floats
    ) -> tuple[State, float]:
        assert isinstance(self.flags, str)
        entries = self.entries[pair]
        there, back = (self.on, self.off) if birth else (self.off, self.on)
        x, flags = state.x.copy(), state.given[self.flags].copy()
        for entry, noise in zip(entries.tolist(), standard.tolist(), strict=True):
            x[entry] = there.item(0, entry) + there.item(1, entry) * noise
        flags[pair] = birth
        log_ratio = _log_logistic(x, entries, there) - _log_logistic(state.x, entries, back)
        given = {**state.given, self.flags: flags}
        if isinstance(target, LocalTarget):
            return target.evaluate_jump(x, given, state, pair), log_ratio
        return target.evaluate(x, given), log_ratio

    def _refresh_unused(self, target: VineTarget, state: State, rng: np.random.Generator) -> State:
        unused = np.flatnonzero(self.unused(state))
        if not len(unused):
            return state
        x = state.x.copy()
        x[unused] = rng.logistic(*self.off[:, unused])
        proposal = target.evaluate_prior_change(x, state)
        log_ratio = _log_logistic(x, unused, self.off) - _log_logistic(state.x, unused, self.off)
        return proposal if accepts(proposal.logp - state.logp - log_ratio, rng) else state


def fit_logistic(draws: Floats) -> Floats:
    """The centre and scale of each column, from its quartiles."""
    low, centre, high = np.nanquantile(draws, [0.25, 0.5, 0.75], axis=0)
    return np.array([centre, np.maximum(high - low, 1e-8) / (2 * math.log(3))])
