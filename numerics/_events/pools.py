"""Moves of what cells share: the centre and the spread of their scales, shapes and drifts.

Each is moved twice. With the cells held, it moves well where each cell has much data. With the
cells carried along, it moves well where they have little (Yu and Meng's interweaving).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lossbayes.numerics._events.density import Likelihood, Stage, State
from lossbayes.numerics._events.design import SHAPES
from lossbayes.numerics._events.moves import Rng, Tails, accepted, chosen, log_normal, summed
from lossbayes.numerics._events.priors import CONCENTRATION
from lossbayes.numerics._types import Floats


class TailPools:
    """The families' weights, and the centre and spread of each pooled variable of the tails."""

    def __init__(self, tails: Tails) -> None:
        self.tails, self.likelihood = tails, tails.likelihood
        self.names = tails.design.pooled

    def adapt(self, state: State, rng: Rng) -> None:
        pass

    def __call__(self, state: State, walk: bool, rng: Rng) -> State:
        counts = np.stack([summed(state["family"] == k) for k in range(len(SHAPES))], axis=2)
        weights = rng.gamma(CONCENTRATION + counts)
        state = state | {"family_weights": weights / weights.sum(axis=2, keepdims=True)}
        for name in self.names:
            state = self._with_cells_held(state, name, rng)
        for group in (["scale"], SHAPES):
            if names := [name for name in group if name in self.names]:
                state = self._with_cells_carried(state, names, rng)
        return state

    def _used(self, state: State, name: str) -> Any:
        if name == "scale":
            return np.broadcast_to(self.tails.design.seen, state[name].shape)
        return state["family"] == SHAPES.index(name)

    def _proposed(self, state: State, name: str, steps: Any, rng: Rng) -> tuple[State, Floats]:
        """A step of the centre and the spread, and the log ratio of their priors."""
        changes, ratio = {}, np.zeros((len(state[name]), 1))
        for key, step in zip((f"{name}_centre", f"{name}_spread"), steps, strict=True):
            changes[key] = state[key] + step * rng.standard_normal(ratio.shape)
            prior = self.likelihood.variables[key].log_prior
            ratio += prior(changes[key]) - prior(state[key])
        return changes, ratio

    def _with_cells_held(self, state: State, name: str, rng: Rng) -> State:
        used = self._used(state, name)
        root = np.sqrt(summed(used) + 0.5)

        def of_cells(state: State) -> Floats:
            return summed(used * log_normal(state[name], *self.tails.normal(state, name)))

        spread = self.likelihood.value(state, f"{name}_spread")
        for steps in ((2 * spread / root, 0), (0, 1.5 / root)):
            changes, ratio = self._proposed(state, name, steps, rng)
            new = state | changes
            state = accepted(state, new, ratio + of_cells(new) - of_cells(state), rng)
        return state

    def _with_cells_carried(self, state: State, names: list[str], rng: Rng) -> State:
        """The shapes' cells do not overlap, so one pass over the losses serves all three."""
        proposals, changes = {}, {}
        for name in names:
            # Steps of many lengths suit any amount of data.
            length = np.exp(rng.uniform(-2.5, 0.3, (len(state[name]), 1)))
            proposals[name] = self._proposed(state, name, (length, 2 * length), rng)
            centre, spread = self.tails.normal(state, name)
            new_centre, new_spread = self.tails.normal(state | proposals[name][0], name)
            changes[name] = new_centre + new_spread / spread * (state[name] - centre)
        new = self.likelihood.changed(state, Stage.TAIL, changes)
        gain = self.likelihood.total(new) - self.likelihood.total(state)
        moved, common = np.zeros(gain.shape, bool), dict[str, Any]()
        for name, (steps, ratio) in proposals.items():
            used = self._used(state, name)
            ratio = ratio + summed(np.where(used, gain, 0))
            keep = ratio > -rng.standard_exponential(ratio.shape)
            moved |= used & keep
            common |= {key: np.where(keep, value, state[key]) for key, value in steps.items()}
        return chosen(state, new, moved) | common


class DriftPool:
    """The spread of the cells' slopes, which are their drifts less the common one."""

    def __init__(self, likelihood: Likelihood, kind: str) -> None:
        self.likelihood, self.kind = likelihood, kind
        self.slope, self.spread = f"{kind}_slope", f"{kind}_drift_spread"

    def adapt(self, state: State, rng: Rng) -> None:
        pass

    def log_prior(self, state: State) -> Floats:
        return log_normal(state[self.slope], 0, self.likelihood.value(state, self.spread))

    def __call__(self, state: State, walk: bool, rng: Rng) -> State:
        likelihood, size = self.likelihood, state[self.spread].shape
        prior, root = likelihood.variables[self.spread], np.sqrt(likelihood.cells)
        new = state | {self.spread: state[self.spread] + 1.5 / root * rng.standard_normal(size)}
        ratio = prior.log_prior(new[self.spread]) - prior.log_prior(state[self.spread])
        state = accepted(
            state, new, ratio + summed(self.log_prior(new) - self.log_prior(state)), rng
        )

        spread, fresh = likelihood.value(state, self.spread), prior.draw(rng, size)
        changes = {self.spread: fresh, self.slope: state[self.slope] * prior.value(fresh) / spread}
        stage = Stage.COUNTS if self.kind == "rate" else Stage.TILT
        new = likelihood.changed(state, stage, changes)
        state = accepted(state, new, summed(likelihood.total(new) - likelihood.total(state)), rng)
        return self._trade(state, rng)

    def _trade(self, state: State, rng: Rng) -> State:
        """Move some of every slope into the common drift, which leaves the likelihood alone."""
        likelihood, drift, path = self.likelihood, f"{self.kind}_drift", f"{self.kind}_path"
        variable, size = likelihood.variables[drift], state[drift].shape
        step = 2 * likelihood.value(state, self.spread) / np.sqrt(likelihood.cells)
        new = state | {drift: state[drift] + step * rng.standard_normal(size)}
        shift = variable.value(new[drift]) - variable.value(state[drift])
        new[self.slope] = state[self.slope] - shift
        new[path] = state[path] + shift[..., None] * likelihood.design.clock.time
        ratio = variable.log_prior(new[drift]) - variable.log_prior(state[drift])
        return accepted(
            state, new, ratio + summed(self.log_prior(new) - self.log_prior(state)), rng
        )
