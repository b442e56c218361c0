"""Hamiltonian Monte Carlo that follows a fitted Gaussian exactly (Shahbaba and others, 2014).

Under a Gaussian, whitened position and momentum turn in a circle. Only the force that the Gaussian
leaves out needs a gradient, and it is applied in kicks along the way. The closer the fit, the fewer
kicks tuning asks for. A path with none is an independent proposal from the Gaussian, and costs one
evaluation of the density.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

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

_TARGET_ACCEPTANCE = 0.65
# A path with kicks turns by a little more than a quarter circle, which makes up for the pull back
# of the variables that are held meanwhile.
_ANGLES = (1.5, 2.3)
# At this step size one path in ten has a kick, which helps the chain out of a long tail.
_LARGEST_STEP = 20.0
# The updates after which the Gaussian is fitted again; later it is every `_LONGEST_WINDOW`.
_FITS = (5, 10, 20, 35, 60, 100, 160, 250, 350)
_LONGEST_WINDOW = 250
# Until this update every path has a kick, since the fit learns from gradients.
_KICKING_UNTIL = 100
_FEWEST_KEPT = 110
_GRADIENTS_KEPT_PER_PATH = 3
# How many standard deviations the Gaussian's centre may lie from the points that it is fitted to.
_LONGEST_NEWTON_STEP = 3.0
# With this bend, a standard logistic x is very nearly Gaussian in asinh(bend x) / bend.
_LOGISTIC_BEND = 0.32


@kernel
def _whiten(x: Floats, frame: Floats, directions: Floats, widths: Floats) -> tuple[Floats, float]:
    """Return the whitened position, and the log Jacobian of the bends.

    The rows of `frame` are each entry's centre, scale and bend.
    """
    scaled, z, log_jacobian = np.zeros(len(x)), np.empty(len(x)), 0.0
    for i in range(len(x)):
        centre, scale, bend = frame[0, i], frame[1, i], frame[2, i]
        if scale > 0.0:
            scaled[i] = ((math.asinh(bend * x[i]) / bend if bend else x[i]) - centre) / scale
            log_jacobian += 0.5 * math.log1p((bend * x[i]) ** 2)
    inverse = np.empty(len(widths))
    for k in range(len(widths)):
        inverse[k] = 1.0 / widths[k]
    stretch(scaled, directions, inverse, z)
    return z, log_jacobian


@kernel
def _turn(
    z: Floats,
    momentum: Floats,
    angle: float,
    start: Floats,
    frame: Floats,
    directions: Floats,
    widths: Floats,
) -> tuple[Floats, float]:
    """Turn `z` and the momentum in place. Return the new x, and the log Jacobian of the bends."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for i in range(len(z)):
        z[i], momentum[i] = cosine * z[i] + sine * momentum[i], cosine * momentum[i] - sine * z[i]
    x, log_jacobian = np.empty(len(z)), 0.0
    stretch(z, directions, widths, x)
    for i in range(len(x)):
        centre, scale, bend = frame[0, i], frame[1, i], frame[2, i]
        if scale > 0.0:
            straight = centre + scale * x[i]
            x[i] = math.sinh(bend * straight) / bend if bend else straight
            log_jacobian += 0.5 * math.log1p((bend * x[i]) ** 2)
        else:
            x[i] = start[i]
    return x, log_jacobian


@kernel
def _kick(
    z: Floats,
    momentum: Floats,
    size: float,
    x: Floats,
    gradient: Floats,
    frame: Floats,
    directions: Floats,
    widths: Floats,
) -> float:
    """Apply the force that the Gaussian leaves out. Return the kinetic energy halfway."""
    scaled, force, kinetic = np.zeros(len(z)), np.empty(len(z)), 0.0
    for i in range(len(z)):
        scale, bend = frame[1, i], frame[2, i]
        if scale > 0.0:
            slope = math.sqrt(1.0 + (bend * x[i]) ** 2)
            scaled[i] = scale * (gradient[i] * slope + bend * bend * x[i] / slope)
    stretch(scaled, directions, widths, force)
    for i in range(len(z)):
        change = size * (force[i] + z[i]) if frame[1, i] > 0.0 else 0.0
        kinetic += 0.5 * (momentum[i] + 0.5 * change) ** 2
        momentum[i] += change
    return kinetic


@kernel
def _kinetic(momentum: Floats) -> float:
    return 0.5 * dot(momentum, momentum)


@dataclass
class GaussianSplit:
    """The move, and what tuning has learnt for it.

    `moving` marks the entries that move. `logistic` marks those whose prior has tails like the
    logistic's; the Gaussian is fitted on a scale that draws those tails in.
    """

    moving: Bools
    logistic: Bools
    step_size: StepSize = field(
        default_factory=lambda: StepSize(0.7, _TARGET_ACCEPTANCE, _LARGEST_STEP)
    )
    metric: Metric | None = None
    # The last three arguments of the kernels.
    _gaussian: tuple[Floats, ...] = ()
    _seen: list[tuple[int, Floats, Floats]] = field(default_factory=list)

    def move(
        self,
        target: Target,
        state: State,
        rng: np.random.Generator,
        tune: bool,
        unused: Bools | None = None,
    ) -> Transition:
        """Make one move. Every entry that moves must be in use."""
        if self.metric is None:
            x, gradient = self._straightened(
                state.x, target.differentiate(state.x, state.given).gradient
            )
            self.set_gaussian(x, initial_metric(gradient, np.zeros(len(x)), self.moving))
        assert self.metric is not None
        angle = _ANGLES[0] + (_ANGLES[1] - _ANGLES[0]) * rng.random()
        kicks = int(angle / self.step_size.value + rng.random())
        if kicks > MOST_STEPS:
            angle, kicks = MOST_STEPS * self.step_size.value, MOST_STEPS
        if tune and self.step_size.updates < _KICKING_UNTIL:
            kicks = max(kicks, 1)
        angle = angle if kicks else math.pi / 2

        def integrate(start: State, momentum: Floats, refinement: int) -> Path:
            count = max(kicks, 1) * refinement if refinement > 1 else kicks
            return self._integrate(target, start, momentum, angle, count)

        momentum = rng.standard_normal(len(state.x)) * (self.metric.scale > 0)
        moved = transition(integrate, state, momentum, rng, tune)
        if tune:
            self._adapt(moved)
        return moved

    def slow_coordinates(self, x: Floats) -> Floats:
        """The parts of `x` that can mix slowly."""
        return x[self.moving]

    def leave_out(self, entry: int) -> None:
        """Hold an entry from now on, since another move updates it."""
        if self.metric is not None and self.metric.scale[entry] > 0 and len(self._seen) > 1:
            scale = np.where(np.arange(len(self.moving)) == entry, 0.0, self.metric.scale)
            self.metric = Metric(scale, np.empty((0, len(scale))), np.empty(0))
            self._fit()

    def set_gaussian(self, centre: Floats, metric: Metric) -> None:
        self.metric = metric
        frame = np.array([centre, metric.scale, _LOGISTIC_BEND * self.logistic])
        self._gaussian = frame, np.ascontiguousarray(metric.directions), metric.masses**-0.5

    def _integrate(
        self, target: Target, start: State, momentum: Floats, angle: float, kicks: int
    ) -> Path:
        gaussian, momentum, visited = self._gaussian, momentum.copy(), [start]
        z, log_jacobian = _whiten(start.x, *gaussian)
        first = lowest = highest = _kinetic(momentum) - start.logp - log_jacobian
        step = angle / max(kicks, 1)
        for number in range(kicks + 1):
            turn = step / 2 if kicks and number in (0, kicks) else step
            x, log_jacobian = _turn(z, momentum, turn, start.x, *gaussian)
            last = number == kicks
            visited.append(
                state := (target.evaluate if last else target.differentiate)(x, start.given)
            )
            if not math.isfinite(state.logp):
                return Path(momentum, -math.inf, visited)
            if last:
                kinetic = _kinetic(momentum)
            else:
                # A kick of this size is exact for a Gaussian that is only off centre.
                kinetic = _kick(z, momentum, 2 * math.sin(step / 2), x, state.gradient, *gaussian)
            energy = kinetic - state.logp - log_jacobian
            lowest, highest = min(energy, lowest), max(energy, highest)
            if not highest - lowest < MOST_ENERGY_RANGE:
                return Path(momentum, -math.inf, visited)
        return Path(momentum, first - energy, visited)

    def _straightened(self, x: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Points and gradients on the scale of the Gaussian."""
        bend = _LOGISTIC_BEND * self.logistic
        slope = np.sqrt(1 + (bend * x) ** 2)
        straight = np.where(self.logistic, np.arcsinh(bend * x) / _LOGISTIC_BEND, x)
        return straight, gradient * slope + bend**2 * x / slope

    def _adapt(self, moved: Transition) -> None:
        self.step_size.update(moved.acceptance)
        updates, kicked = self.step_size.updates, moved.path.visited[1:-1]
        if moved.path.stable and kicked:
            stride = math.ceil(len(kicked) / _GRADIENTS_KEPT_PER_PATH)
            self._seen += [(updates, each.x, each.gradient) for each in kicked[::stride]]
        if updates in _FITS or updates % _LONGEST_WINDOW == 0:
            # Early points show the chain's fall toward the posterior, and not the posterior.
            recent = sum(when > updates // 5 for when, _, _ in self._seen)
            kept = recent if updates <= _KICKING_UNTIL else max(recent, _FEWEST_KEPT)
            del self._seen[: max(len(self._seen) - kept, 0)]
            if len(self._seen) > 1:
                self._fit()

    def _fit(self) -> None:
        """Match the points' gradients. For a Gaussian, any few points give the exact answer."""
        assert self.metric is not None
        _, *columns = zip(*self._seen, strict=True)
        seen = np.stack(self._straightened(*map(np.array, columns)), axis=1)
        mean = seen.mean(axis=0)
        metric = fit_metric(
            seen - mean, self.metric, self.metric.scale > 0, np.empty((0, len(self.moving)))
        )
        scale, directions, masses = metric
        newton = scale * stretched(scale * mean[1], directions, 1 / masses)
        reach = _LONGEST_NEWTON_STEP * scale
        self.set_gaussian(mean[0] + np.clip(newton, -reach, reach), metric)
