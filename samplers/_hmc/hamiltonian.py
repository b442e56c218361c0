"""Hamiltonian Monte Carlo with two time scales (Sexton and Weingarten, 1992).

Some entries are close to independent log-gammas, whose cheap force is integrated in short steps.
The rest of the force, which needs the target's gradient, is smooth and kicks in a few long ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from lossbayes.numerics._compiled.elementary import exp
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._compiled.sums import dot
from lossbayes.numerics._types import Bools, Floats
from lossbayes.samplers._hmc.adaptation import StepSize
from lossbayes.samplers._hmc.metric import Metric, fit_metric, initial_metric, stretch, stretched
from lossbayes.samplers._hmc.paths import (
    MOST_ENERGY_RANGE,
    MOST_STEPS,
    Path,
    State,
    Target,
    Transition,
    transition,
)

_SHORT_STEP = 0.12
# Tuning sets the duration so that a path ends with this cosine between its velocity and its
# displacement. For a Gaussian that is three eighths of a turn. Going so far makes up for the pull
# back of the variables that are held meanwhile.
_TARGET_COSINE = 0.38
_DURATIONS = (1.8, 12.0)
_JITTER = 0.2
_SECANTS_PER_PATH = 4
_FIRST_WINDOW = 8
_LONGEST_WINDOW = 250


@kernel
def _kick(
    momentum: Floats, time: float, x: Floats, gradient: Floats, scale: Floats, shape: Floats
) -> None:
    """Apply the force that `_drift` leaves out."""
    for i in range(len(x)):
        cheap = shape[i] - exp(x[i]) if shape[i] > 0.0 else 0.0
        momentum[i] += time * scale[i] * (gradient[i] - cheap) if scale[i] > 0.0 else 0.0


@kernel
def _drift(
    momentum: Floats,
    time: float,
    steps: int,
    x: Floats,
    scale: Floats,
    shape: Floats,
    directions: Floats,
    inverse_masses: Floats,
) -> Floats:
    """Move under the log-gamma force alone, by leapfrog."""
    x, velocity, step = x.copy(), np.empty(len(x)), time / steps
    for number in range(steps + 1):
        length = step if 0 < number < steps else 0.5 * step
        for i in range(len(x)):
            momentum[i] += length * scale[i] * (shape[i] - exp(x[i])) if shape[i] > 0.0 else 0.0
        if number < steps:
            stretch(momentum, directions, inverse_masses, velocity)
            for i in range(len(x)):
                x[i] += step * scale[i] * velocity[i]
    return x


@kernel
def _kinetic(momentum: Floats, directions: Floats, inverse_masses: Floats) -> float:
    return 0.5 * dot(momentum, stretched(momentum, directions, inverse_masses))


@dataclass
class Hamiltonian:
    """The move, and what tuning has learnt for it.

    `shape` is the gamma shape at each log-weight that moves, and zero elsewhere. `others` marks
    the remaining entries that move. `modes` are the directions in which the log-weights couple.
    """

    shape: Floats
    others: Bools
    modes: Floats
    step_size: StepSize = field(default_factory=lambda: StepSize(0.2, 0.8, 1.5, decay=0.55))
    duration: float = 2.3
    metric: Metric | None = None
    window_end: int = _FIRST_WINDOW
    secants: list[Floats] = field(default_factory=list)

    def move(
        self,
        target: Target,
        state: State,
        rng: np.random.Generator,
        tune: bool,
        unused: Bools | None = None,
    ) -> Transition:
        """Make one move. Tuning learns nothing from the entries that are `unused` just now."""
        if state.gradient is None:
            state = target.differentiate(state.x, state.given)
        if self.metric is None:
            self.metric = initial_metric(state.gradient, self.shape, self.others)
        duration = self.duration * rng.uniform(1 - _JITTER, 1 + _JITTER)
        steps = min(MOST_STEPS, math.ceil(duration / self.step_size.value))
        duration = min(duration, steps * self.step_size.value)
        noise = rng.standard_normal(len(self.shape))
        momentum = stretched(noise, self.metric.directions, np.sqrt(self.metric.masses))

        def integrate(start: State, momentum: Floats, refinement: int) -> Path:
            return self._integrate(target, start, momentum, duration, steps * refinement)

        moved = transition(integrate, state, momentum, rng, tune)
        if tune:
            self._adapt(moved.acceptance, moved.path, unused)
        return moved

    def slow_coordinates(self, x: Floats) -> Floats:
        """The parts of `x` that can mix slowly."""
        return np.concatenate(
            [x[self.others], np.einsum("kd,d->k", self.modes, np.sqrt(self.shape) * x)]
        )

    def _integrate(
        self, target: Target, state: State, momentum: Floats, duration: float, steps: int
    ) -> Path:
        assert self.metric is not None
        scale, directions, masses = self.metric
        inverse_masses, time, momentum = 1 / masses, duration / steps, momentum.copy()
        short_steps = math.ceil(time / _SHORT_STEP) if self.shape.any() else 1
        first = lowest = highest = _kinetic(momentum, directions, inverse_masses) - state.logp
        visited = [state]
        for _ in range(steps):
            _kick(momentum, time / 2, state.x, state.gradient, scale, self.shape)
            x = _drift(
                momentum, time, short_steps, state.x, scale, self.shape, directions, inverse_masses
            )
            state = target.differentiate(x, state.given)
            visited.append(state)
            energy = math.inf
            if math.isfinite(state.logp):
                _kick(momentum, time / 2, x, state.gradient, scale, self.shape)
                energy = _kinetic(momentum, directions, inverse_masses) - state.logp
            lowest, highest = min(energy, lowest), max(energy, highest)
            if not highest - lowest < MOST_ENERGY_RANGE:
                return Path(momentum, -math.inf, visited)
        return Path(momentum, first - energy, visited)

    def _cosine(self, path: Path, unused: Bools | None) -> float:
        assert self.metric is not None
        scale, directions, masses = self.metric
        moving = scale > 0 if unused is None else (scale > 0) & ~unused
        velocity = stretched(path.momentum, directions, 1 / masses)[moving]
        displacement = (path.visited[-1].x - path.visited[0].x)[moving] / scale[moving]
        return float(
            (velocity * displacement).sum()
            / (math.sqrt((velocity**2).sum() * (displacement**2).sum()) + 1e-300)
        )

    def _adapt(self, acceptance: float, path: Path, unused: Bools | None) -> None:
        assert self.metric is not None
        self.step_size.update(acceptance)
        tuned, gain = self.step_size.updates, self.step_size.gain
        if path.stable:
            change = math.exp(gain * (self._cosine(path, unused) - _TARGET_COSINE))
            # Before the mass is known, a longer path would only be a costly way to make up for it.
            longest = _DURATIONS[1] if tuned > 8 * _FIRST_WINDOW else self.duration
            self.duration = min(max(self.duration * change, _DURATIONS[0]), longest)
            used = 1.0 if unused is None else ~unused
            stride = math.ceil((len(path.visited) - 1) / _SECANTS_PER_PATH)
            for a, b in list(pairwise(path.visited))[::stride]:
                self.secants.append((np.array([b.x, b.gradient]) - [a.x, a.gradient]) * used)
        if tuned == self.window_end:
            if self.secants:
                self.metric = fit_metric(
                    np.array(self.secants), self.metric, self.others, self.modes
                )
            self.secants = []
            self.window_end += min(self.window_end, _LONGEST_WINDOW)
