"""What tuning learns by trying every family on every pair: where it fits best, and how well."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._pairs.registry import HAS_NU
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.samplers._hmc.paths import State
from lossbayes.samplers._vine.family_frame import FamilyFrame
from lossbayes.samplers._vine.local import LocalTarget
from lossbayes.samplers._vine.targets import BinnedTarget

Target = BinnedTarget | LocalTarget

# On an unbounded scale: the first width of a parabola, the range of widths, and its longest step.
_FIRST_WIDTH, _WIDTHS, _LONGEST_STEP = 0.15, (0.005, 1.5), 0.8
_MOST_PARABOLAS, _LEAST_BEND = 5, 0.4
# A parabola is trusted to this many widths from its centre.
_NEAR = 2.5
# The most pairs that change family together; and a fall in log-density that rho cannot make up.
_LARGEST_GROUP, _HOPELESS = 10, 40.0
# Chains start from families drawn at this temperature, so that they start apart.
_TEMPERATURE = 3.0


class Peak(NamedTuple):
    """The best value of one entry: the flat vector there, the log-density, and the peak's width."""

    x: Floats
    logp: float
    width: float

    @property
    def log_mass(self) -> float:
        return self.logp + math.log(self.width)


@dataclass
class Choices:
    """The families that pairs may take, and where a state holds what goes with them."""

    name: str
    # The families' codes, in rising order.
    codes: Ints
    # The places of nu in the flat vector: none, one for all pairs, or one for each.
    nu: Ints
    # Each pair's tree.
    trees: Ints
    frame: FamilyFrame

    def places(self, state: State) -> Ints:
        """Each pair's place among the candidates."""
        return np.searchsorted(self.codes, state.given[self.name])

    def used_nu(self, places: Ints, included: Bools) -> Bools:
        """Which entries of nu these families use."""
        used = included & HAS_NU[self.codes[places]]
        return used if len(self.nu) == len(used) else np.full(len(self.nu), used.any())

    def evaluate(self, target: Target, state: State, x: Floats, places: Ints, pair: int) -> State:
        """A long vine's target reads only the cells about `pair`, the one that has changed."""
        given = {**state.given, self.name: self.codes[places]}
        if isinstance(target, LocalTarget):
            return target.evaluate_jump(x, given, state, pair)
        return target.evaluate(x, given)


@dataclass
class Survey:
    """One look at the families from where a chain stands."""

    choices: Choices
    target: Target
    included: Bools

    def climb(self, state: State, rng: np.random.Generator) -> State:
        """Choose a start pair by pair, tree by tree, with the pairs still to come at rho = 0.

        From families chosen at random a chain can be trapped: the deeper pairs adapt to the wrong
        families above them, and then no single change is accepted.
        """
        choices, rho, start = self.choices, self.choices.frame.rho, state
        pairs, places = np.flatnonzero(self.included).tolist(), choices.places(state)
        for pair in pairs:
            x = state.x.copy()
            x[rho[pair]], places[pair] = 0, np.argmin(HAS_NU[choices.codes])
            state = choices.evaluate(self.target, state, x, places, pair)
        for pair in pairs:
            x, peaks = state.x.copy(), []
            x[rho[pair]] = start.x[rho[pair]]
            for place in range(len(choices.codes)):
                peaks.append(self._peak(state, x, pair, place, _FIRST_WIDTH))
                x[rho[pair]] = max(peaks, key=lambda peak: peak.logp).x[rho[pair]]
            masses = np.array([peak.log_mass for peak in peaks])
            if not np.isfinite(masses.max()):
                break
            places[pair] = np.argmax(masses / _TEMPERATURE + rng.gumbel(size=len(masses)))
            state = choices.evaluate(self.target, state, peaks[places[pair]].x, places, pair)
        return state if math.isfinite(state.logp) else start

    def regroup(self, state: State) -> State:
        """Give all of a tree's pairs that share a family another, if that fits better.

        Neighbours' errors can cancel in the trees below, so that none of them can change alone.
        """
        choices = self.choices
        kinds = choices.trees * len(choices.codes) + choices.places(state)
        for kind in np.unique(kinds[self.included]):
            group = np.flatnonzero((kinds == kind) & self.included).tolist()
            if 1 < len(group) <= _LARGEST_GROUP:
                others = [k for k in range(len(choices.codes)) if k != kind % len(choices.codes)]
                changed = [self._changed(state, group, place) for place in others]
                state = max([state, *changed], key=lambda each: each.logp)
        return state

    def _changed(self, state: State, group: list[int], place: int) -> State:
        choices, least = self.choices, state.logp - _HOPELESS
        for pair in group:
            choices.frame.carry(x := state.x.copy(), pair, choices.places(state)[pair], place)
            state = choices.evaluate(self.target, state, x, self._with(state, pair, place), pair)
        for pair in group if state.logp > least else ():
            x = self._peak(state, state.x, pair, place, _FIRST_WIDTH).x
            state = choices.evaluate(self.target, state, x, choices.places(state), pair)
        return state

    def chances(self, state: State, weight: float) -> Floats:
        """Each family's rough probability, given the other pairs' families.

        The frame is corrected too, with this weight against what earlier surveys found.
        """
        frame, places = self.choices.frame, self.choices.places(state)
        chances = np.zeros(frame.shape)
        for pair in np.flatnonzero(self.included).tolist():
            peaks = self._peaks(state, pair)
            masses = np.array([peak.log_mass for peak in peaks])
            if np.isfinite(masses.max()):
                chances[pair] = special.softmax(masses)
            if len(frame.rho):
                found = np.array([(peak.x[frame.rho[pair]], peak.width) for peak in peaks])
                # So wide a parabola has not seen a peak.
                found[(found[:, 1] >= _WIDTHS[1]) | ~np.isfinite(masses)] = np.nan
                frame.match(pair, places[pair], found[:, 0], found[:, 1], weight)
        return chances

    def _with(self, state: State, pair: int, place: int) -> Ints:
        places = self.choices.places(state)
        places[pair] = place
        return places

    def _peaks(self, state: State, pair: int) -> list[Peak]:
        choices, old = self.choices, int(self.choices.places(state)[pair])
        own, peaks = self._peak(state, state.x, pair, old, _FIRST_WIDTH), []
        scales = np.exp(choices.frame.log_scales[pair] - choices.frame.log_scales[pair, old])
        for place, width in enumerate(own.width * scales):
            choices.frame.carry(x := state.x.copy(), pair, old, place)
            peaks.append(own if place == old else self._peak(state, x, pair, place, width))
        return peaks

    def _peak(self, state: State, x: Floats, pair: int, place: int, width: float) -> Peak:
        """The best rho of one family; first its best nu, if no other pair has a say in that."""
        choices, places = self.choices, self._with(state, pair, place)

        def log_density(at: Floats) -> float:
            return choices.evaluate(self.target, state, at, places, pair).logp

        before, after = (choices.used_nu(k, self.included) for k in (choices.places(state), places))
        for entry in choices.nu[after & ~before]:
            x = _ascend(log_density, x, entry, 1.0).x
        if not len(choices.frame.rho):
            return Peak(x, log_density(x), 1.0)
        return _ascend(log_density, x, choices.frame.rho[pair], width)


def _ascend(log_density: Callable[[Floats], float], x: Floats, entry: int, width: float) -> Peak:
    """Follow parabolas along one entry."""

    def beside(shift: float) -> float:
        moved = x.copy()
        moved[entry] += shift
        return log_density(moved)

    x, logp = x.copy(), -math.inf
    for _ in range(_MOST_PARABOLAS):
        probe = min(max(width, _WIDTHS[0]), _WIDTHS[1])
        left, logp, right = beside(-probe), beside(0), beside(probe)
        if not math.isfinite(left + logp + right):
            break
        slope = (right - left) / (2 * probe)
        bend = max((2 * logp - left - right) / probe**2, _LEAST_BEND)
        step = min(max(slope / bend, -_LONGEST_STEP), _LONGEST_STEP)
        x[entry] += step
        logp, width = logp + step * (slope - bend * step / 2), min(bend**-0.5, _WIDTHS[1])
        if abs(step) < min(_NEAR * probe, _LONGEST_STEP):
            break
    return Peak(x, logp if math.isfinite(logp) else -math.inf, width)
