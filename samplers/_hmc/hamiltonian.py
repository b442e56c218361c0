"""Hamiltonian Monte Carlo with two time scales (Sexton and Weingarten, 1992).

The cheap log-gamma force on the bins' log-weights is integrated in short steps. The rest of the
force, which needs the vine kernel, is smooth and kicks in a few long ones.

With few rows the posterior has stiff corners, such as a rho near 1. A path whose energy strays is
run again in shorter steps, and is accepted only if the way back would take the same ones (as in
autoMALA, Biron-Lattes and others, 2024).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._compiled.elementary import exp, fused
from lossbayes.numerics._compiled.jit import kernel, routine
from lossbayes.numerics._compiled.sums import dot
from lossbayes.numerics._types import Bools, Floats
from lossbayes.samplers._hmc.metric import Metric, fit_metric, initial_metric
from lossbayes.samplers._vine.targets import State, Target, accepts

_TARGET_ACCEPTANCE = 0.8
_SHORT_STEP = 0.12
_MOST_STEPS = 40
# Tuning sets the duration so that a path ends at this cosine between its course and its chord.
# For a Gaussian that is three eighths of a turn, which offsets the drag of the latents.
_TARGET_COSINE = 0.38
_DURATIONS = (1.8, 12.0)
_JITTER = 0.2
_REFINEMENTS = (1, 2, 5, 12)
_MOST_ENERGY_RANGE = 5.0
_SECANTS_PER_PATH = 4
_FIRST_WINDOW = 8
_LONGEST_WINDOW = 250


@routine
def _stretch(vector: Floats, directions: Floats, factors: Floats, out: Floats) -> None:
    """Multiply the components of `vector` along orthonormal directions by the factors."""
    for i in range(len(out)):
        out[i] = vector[i]
    for k in range(len(factors)):
        direction = directions[k]
        component = dot(direction, vector) * (factors[k] - 1.0)
        for i in range(len(out)):
            out[i] = fused(component, direction[i], out[i])


@kernel
def _stretched(vector: Floats, directions: Floats, factors: Floats) -> Floats:
    out = np.empty(len(vector))
    _stretch(vector, directions, factors, out)
    return out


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
    lightness: Floats,
) -> Floats:
    """Move under the log-gamma force alone, by leapfrog."""
    x, velocity, step = x.copy(), np.empty(len(x)), time / steps
    for number in range(steps + 1):
        length = step if 0 < number < steps else 0.5 * step
        for i in range(len(x)):
            momentum[i] += length * scale[i] * (shape[i] - exp(x[i])) if shape[i] > 0.0 else 0.0
        if number < steps:
            _stretch(momentum, directions, lightness, velocity)
            for i in range(len(x)):
                x[i] += step * scale[i] * velocity[i]
    return x


@kernel
def _kinetic(momentum: Floats, directions: Floats, lightness: Floats) -> float:
    return 0.5 * dot(momentum, _stretched(momentum, directions, lightness))


class _Path(NamedTuple):
    momentum: Floats
    log_ratio: float
    visited: list[State]

    @property
    def stable(self) -> bool:
        return self.log_ratio > -math.inf


@dataclass
class Hamiltonian:
    """The move, and what tuning has learnt for it.

    `shape` is the gamma shape at each log-weight that moves, and zero elsewhere. `others` marks
    the remaining entries that move. `modes` are the directions in which the margins may couple.
    """

    shape: Floats
    others: Bools
    modes: Floats
    step_size: float = 0.2
    duration: float = 2.3
    metric: Metric | None = None
    tuned: int = 0
    window_end: int = _FIRST_WINDOW
    secants: list[Floats] = field(default_factory=list)

    def move(
        self,
        target: Target,
        state: State,
        rng: np.random.Generator,
        tune: bool,
        unused: Bools | None = None,
    ) -> tuple[State, bool, int]:
        """Return the next state, whether it is new, and the number of gradients taken."""
        if state.gradient is None:
            state = target.differentiate(state.x, state.given)
        if self.metric is None:
            self.metric = initial_metric(state.gradient, self.shape, self.others)
        duration = self.duration * rng.uniform(1 - _JITTER, 1 + _JITTER)
        steps = min(_MOST_STEPS, math.ceil(duration / self.step_size))
        duration = min(duration, steps * self.step_size)
        noise = rng.standard_normal(len(self.shape))
        momentum = _stretched(noise, self.metric.directions, np.sqrt(self.metric.masses))
        paths: list[_Path] = []
        for refinement in _REFINEMENTS:
            paths.append(self._integrate(target, state, momentum, duration, steps * refinement))
            if paths[-1].stable:
                break
        path, cost = paths[-1], sum(len(each.visited) - 1 for each in paths)
        # The way back must call for the same step; tuning need not be reversible.
        accepted = accepts(path.log_ratio, rng) and (
            tune
            or not any(
                self._integrate(
                    target, path.visited[-1], -path.momentum, duration, steps * refinement
                ).stable
                for refinement in _REFINEMENTS[: len(paths) - 1]
            )
        )
        if tune:
            self._adapt(math.exp(min(paths[0].log_ratio, 0)), path, unused)
        return (path.visited[-1] if accepted else state), accepted, cost

    def slow_coordinates(self, x: Floats) -> Floats:
        """The parts of `x` that can mix slowly."""
        return np.concatenate(
            [x[self.others], np.einsum("kd,d->k", self.modes, np.sqrt(self.shape) * x)]
        )

    def _integrate(
        self, target: Target, state: State, momentum: Floats, duration: float, steps: int
    ) -> _Path:
        assert self.metric is not None
        scale, directions, masses = self.metric
        lightness, time, momentum = 1 / masses, duration / steps, momentum.copy()
        short_steps = math.ceil(time / _SHORT_STEP) if self.shape.any() else 1
        first = lowest = highest = _kinetic(momentum, directions, lightness) - state.logp
        visited = [state]
        for _ in range(steps):
            _kick(momentum, time / 2, state.x, state.gradient, scale, self.shape)
            x = _drift(
                momentum, time, short_steps, state.x, scale, self.shape, directions, lightness
            )
            state = target.differentiate(x, state.given)
            visited.append(state)
            energy = math.inf
            if math.isfinite(state.logp):
                _kick(momentum, time / 2, x, state.gradient, scale, self.shape)
                energy = _kinetic(momentum, directions, lightness) - state.logp
            lowest, highest = min(energy, lowest), max(energy, highest)
            if not highest - lowest < _MOST_ENERGY_RANGE:
                return _Path(momentum, -math.inf, visited)
        return _Path(momentum, first - energy, visited)

    def _cosine(self, path: _Path, unused: Bools | None) -> float:
        assert self.metric is not None
        scale, directions, masses = self.metric
        moving = scale > 0 if unused is None else (scale > 0) & ~unused
        course = _stretched(path.momentum, directions, 1 / masses)[moving]
        chord = (path.visited[-1].x - path.visited[0].x)[moving] / scale[moving]
        return float(
            (course * chord).sum() / (math.sqrt((course**2).sum() * (chord**2).sum()) + 1e-300)
        )

    def _adapt(self, acceptance: float, path: _Path, unused: Bools | None) -> None:
        assert self.metric is not None
        self.tuned += 1
        gain = 2.0 * (self.tuned + 3) ** -0.55
        self.step_size = min(
            1.5, self.step_size * math.exp(gain * (acceptance - _TARGET_ACCEPTANCE))
        )
        if path.stable:
            change = math.exp(gain * (self._cosine(path, unused) - _TARGET_COSINE))
            # Before the mass is known, a longer path would only be a costly way to make up for it.
            longest = _DURATIONS[1] if self.tuned > 8 * _FIRST_WINDOW else self.duration
            self.duration = min(max(self.duration * change, _DURATIONS[0]), longest)
            used = 1.0 if unused is None else ~unused
            stride = math.ceil((len(path.visited) - 1) / _SECANTS_PER_PATH)
            for a, b in list(pairwise(path.visited))[::stride]:
                self.secants.append((np.array([b.x, b.gradient]) - [a.x, a.gradient]) * used)
        if self.tuned == self.window_end:
            if self.secants:
                self.metric = fit_metric(
                    np.array(self.secants), self.metric, self.others, self.modes
                )
            self.secants = []
            self.window_end += min(self.window_end, _LONGEST_WINDOW)
