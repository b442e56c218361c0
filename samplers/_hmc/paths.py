"""What every Hamiltonian move shares: its target, and the decision on a path.

A posterior may have stiff corners. A path whose energy strays is run again in shorter steps, and
is accepted only if the way back would take the same ones (as in autoMALA, Biron-Lattes and
others, 2024).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from lossbayes.numerics._types import Floats
from lossbayes.samplers._hmc.space import Point

# A path is unstable once its energy has ranged this far.
MOST_ENERGY_RANGE = 5.0
MOST_STEPS = 40
_REFINEMENTS = (1, 2, 5, 12)


class State(NamedTuple):
    """The flat vector, the values that are not in it, and the log-density there."""

    x: Floats
    given: Point
    logp: float
    # An array, once it has been computed.
    gradient: Any = None
    # Each observation's part of `logp`, if the target has such parts.
    rows: Floats | None = None


class Target(Protocol):
    """A log-density of one flat vector."""

    def evaluate(self, x: Floats, given: Point) -> State: ...

    def differentiate(self, x: Floats, given: Point) -> State: ...


class Path(NamedTuple):
    """The final momentum, the log acceptance ratio, and the states from first to last."""

    momentum: Floats
    log_ratio: float
    visited: list[State]

    @property
    def stable(self) -> bool:
        return self.log_ratio > -math.inf


class Transition(NamedTuple):
    """The outcome of one move."""

    state: State
    accepted: bool
    # The chance that the unrefined path had of acceptance, which tuning steers.
    acceptance: float
    # Evaluations of the target on the way out.
    steps: int
    # Even the finest steps were unstable.
    diverged: bool
    path: Path


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """The Metropolis-Hastings decision; a ratio that is not a number rejects."""
    return -rng.standard_exponential() < log_ratio


def transition(
    integrate: Callable[[State, Floats, int], Path],
    state: State,
    momentum: Floats,
    rng: np.random.Generator,
    tune: bool,
) -> Transition:
    """Take the first stable path. `integrate`'s last argument multiplies its number of steps."""
    paths: list[Path] = []
    steps = 0
    for refinement in _REFINEMENTS:
        paths.append(path := integrate(state, momentum, refinement))
        steps += len(path.visited) - 1
        if path.stable:
            break
    end = path.visited[-1]
    # The way back must call for the same step; tuning need not be reversible.
    accepted = accepts(path.log_ratio, rng) and (
        tune
        or not any(
            integrate(end, -path.momentum, refinement).stable
            for refinement in _REFINEMENTS[: len(paths) - 1]
        )
    )
    # A path that leaves the prior's support is an ordinary rejection.
    diverged = not path.stable and end.logp != -math.inf
    acceptance = math.exp(min(paths[0].log_ratio, 0))
    return Transition(end if accepted else state, accepted, acceptance, steps, diverged, path)
