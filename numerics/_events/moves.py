"""Metropolis-Hastings moves of many chains at once. See `density` for what a state holds.

The chains start from a rough fit. While they warm up, each move fits its proposal to where they
all stand. After that a proposal is fixed, and is mostly independent of the chain's own place.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from lossbayes.numerics._events.density import Likelihood, Stage, State
from lossbayes.numerics._events.design import SHAPES
from lossbayes.numerics._events.priors import OVERDISPERSED
from lossbayes.numerics._types import Floats

Rng = np.random.Generator
_DEGREES = 5
_ROUNDS = 12


def accepted(old: State, new: State, log_ratio: Floats, rng: Rng) -> State:
    """Each chain's, or each chain's and cell's, new state where the ratio accepts it."""
    return chosen(old, new, log_ratio > -rng.standard_exponential(log_ratio.shape))


def chosen(old: State, new: State, mask: Any) -> State:
    state = dict(old)
    for name, values in new.items():
        if values is not old[name]:
            state[name] = np.where(mask if values.ndim == 2 else mask[..., None], values, old[name])
    return state


def summed(by_cell: Floats) -> Floats:
    return by_cell.sum(axis=1, keepdims=True)


class Student:
    """A multivariate t for each cell. Points are arrays of chains x cells x dimensions."""

    def __init__(self, centre: Floats, covariance: Floats) -> None:
        self.centre, self.covariance = centre, covariance
        self._factor = np.linalg.cholesky(covariance)
        self._inverse = np.linalg.inv(self._factor)
        size = centre.shape[-1]
        self._constant = (
            math.lgamma((_DEGREES + size) / 2)
            - math.lgamma(_DEGREES / 2)
            - size / 2 * math.log(_DEGREES * math.pi)
            - np.log(np.diagonal(self._factor, axis1=1, axis2=2)).sum(axis=1)
        )

    @classmethod
    def fitted(cls, x: Floats, weights: Floats | None = None, least: Any = None) -> Student:
        """Centred on the points' mean, with their covariance plus `least` as its scale matrix."""
        weights = np.full(x.shape[:2], 1 / len(x)) if weights is None else weights
        centre = np.einsum("ck,ckd->kd", weights, x)
        spread = np.swapaxes((x - centre) * np.sqrt(weights)[..., None], 0, 1)
        least = 1e-12 * np.eye(x.shape[2]) if least is None else least
        return cls(centre, np.swapaxes(spread, 1, 2) @ spread + least)

    def step(self, chains: int, rng: Rng) -> Floats:
        normal = rng.standard_normal((len(self.centre), chains, self.centre.shape[1]))
        normal /= np.sqrt(rng.chisquare(_DEGREES, (*normal.shape[:2], 1)) / _DEGREES)
        return np.swapaxes(normal @ np.swapaxes(self._factor, 1, 2), 0, 1)

    def log_density(self, x: Floats) -> Floats:
        scores = np.swapaxes(x - self.centre, 0, 1) @ np.swapaxes(self._inverse, 1, 2)
        squares = np.einsum("kcd,kcd->ck", scores, scores)
        return self._constant - (_DEGREES + x.shape[2]) / 2 * np.log1p(squares / _DEGREES)

    def proposed(self, x: Floats, walk: bool, rng: Rng) -> tuple[Floats, Any]:
        """New points, near the old or afresh, and the log ratio of the proposal's densities."""
        if walk:
            return x + self.step(len(x), rng) * (1.2 / math.sqrt(x.shape[2])), 0.0
        new = self.centre + self.step(len(x), rng)
        return new, self.log_density(x) - self.log_density(new)


class Block:
    """Moves some variables of each cell together, or some that are common to all."""

    def __init__(
        self,
        likelihood: Likelihood,
        names: Sequence[str],
        stage: Stage,
        log_prior: Callable[[State], Any],
        derived: Callable[[State], State] = lambda _: {},
    ) -> None:
        self.likelihood, self.names, self.stage = likelihood, names, stage
        self.log_prior, self.derived = log_prior, derived

    def adapt(self, state: State, rng: Rng) -> None:
        self.student = Student.fitted(self._stacked(state))

    def __call__(self, state: State, walk: bool, rng: Rng) -> State:
        x, ratio = self.student.proposed(self._stacked(state), walk, rng)
        widths = np.cumsum([math.prod(state[name].shape[2:]) for name in self.names])
        parts = zip(self.names, np.split(x, widths[:-1], axis=2), strict=True)
        changes = {name: part.reshape(state[name].shape) for name, part in parts}
        changes |= self.derived(state | changes)
        new = self.likelihood.changed(state, self.stage, changes, hold="rate" not in self.names)
        gain = self.likelihood.total(new) - self.likelihood.total(state)
        gain = gain if x.shape[1] == gain.shape[1] else summed(gain)
        return accepted(state, new, gain + ratio + self.log_prior(new) - self.log_prior(state), rng)

    def _stacked(self, state: State) -> Floats:
        return np.concatenate([np.atleast_3d(state[name]) for name in self.names], axis=2)


class Counts:
    """Draws a cell's dispersion from its prior, and with it a rate that suits the counts."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self._events = likelihood.counts.sum(axis=1) + 0.5
        self._stated = likelihood.strengths.sum(axis=1)

    def adapt(self, state: State, rng: Rng) -> None:
        pass

    def __call__(self, state: State, walk: bool, rng: Rng) -> State:
        changes, ratio = self.proposed(state, rng)
        new = self.likelihood.changed(state, Stage.COUNTS, changes, hold=False)
        return accepted(state, new, new["of_years"] - state["of_years"] + ratio, rng)

    def proposed(self, state: State, rng: Rng) -> tuple[State, Any]:
        likelihood, shape = self.likelihood, state["rate"].shape
        changes = fresh_dispersion(likelihood, state, rng)
        if "rate" in likelihood.design.own:
            return changes, 0.0
        centre = np.log((self._events + self._stated) / state["exposed"])
        before, after = self._width(state), self._width(changes)
        old, new = (state["rate"] - centre) / before, rng.standard_t(_DEGREES, shape)
        changes["rate"] = centre + after * new
        ratio = (_DEGREES + 1) / 2 * np.log((_DEGREES + new**2) / (_DEGREES + old**2))
        return changes, ratio + np.log(after / before)

    def _width(self, state: State) -> Floats:
        """About the standard deviation of the log rate."""
        return (1 / (1 / self._events + 1 / state["shapes"].sum(axis=2)) + self._stated) ** -0.5


def fresh_dispersion(likelihood: Likelihood, state: State, rng: Rng) -> State:
    """A draw from the prior."""
    shape = state["rate"].shape
    changes: State = {
        "overdispersed": rng.random(shape) < OVERDISPERSED,
        "dispersion": likelihood.variables["dispersion"].draw(rng, shape),
    }
    return changes | likelihood.with_dispersion(changes)


class Tails:
    """Moves each cell's family, scale and shape.

    The shapes of the other families have no effect, so the move leaves them out of the posterior,
    and `Pools` or the last step draws them from their priors.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.design = likelihood, likelihood.design
        self.students: list[Student] = []
        self.evidence = np.zeros((likelihood.cells, len(SHAPES)))
        self._calls = 0

    def adapt(self, state: State, rng: Rng) -> None:
        """Fit a t to each family's posterior, with the other variables at their averages."""
        self._calls += 1
        if self._calls in (1, 7):
            self.fit(state, rng)

    def fit(self, state: State, rng: Rng) -> list[tuple[Student, State, Floats]]:
        centre = averaged(state, 256 if self.design.cells < 10 else 128)
        found = [self.fit_family(centre, k, rng) for k in range(len(SHAPES))]
        self.students = [student for student, _, _ in found]
        self.evidence = np.transpose([special.logsumexp(logs, axis=0) for *_, logs in found])
        self.chances = 0.85 * special.softmax(self.evidence, axis=1) + 0.05
        return found

    def fit_family(self, state: State, family: int, rng: Rng) -> tuple[Student, State, Floats]:
        """A t, and points from it with log weights that add up to the family's evidence."""
        likelihood, names = self.likelihood, ("scale", SHAPES[family])
        variables, size = [likelihood.variables[name] for name in names], state["rate"].shape
        if self.students:
            student = self.students[family]
        else:
            x = np.stack([variable.draw(rng, size) for variable in variables], axis=2)
            student = Student.fitted(x * [0.5, 1] + np.median(x, axis=0) * [0.5, 0])
        settled = 0
        for _ in range(_ROUNDS):
            x = student.centre + student.step(size[0], rng)
            changes = {"family": np.full(size, family), names[0]: x[..., 0], names[1]: x[..., 1]}
            new = likelihood.changed(state, Stage.TAIL, changes)
            logs = likelihood.total(new) - student.log_density(x) - math.log(size[0])
            logs += sum(each.log_prior(x[..., j]) for j, each in enumerate(variables))
            logs = np.where(np.isfinite(logs), logs, -1e300)
            # Tempering the weights keeps a few points from deciding the step.
            power = np.ones(size[1])
            for _ in range(40):
                weights = special.softmax(power * logs, axis=0)
                if not (uneven := np.sum(weights**2, axis=0) > 8 / size[0]).any():
                    break
                power[uneven] /= 2
            student = Student.fitted(x, weights, 0.02 * student.covariance)
            if (settled := settled + bool(np.all(power == 1))) == 2:
                break
        return student, new, logs

    def log_prior(self, state: State) -> Floats:
        family = state["family"]
        shapes = [self._log_prior(state, name) for name in SHAPES]
        logs = self._log_prior(state, "scale") + np.choose(family, shapes)
        if "family_weights" in state:
            logs += np.log(np.choose(family, np.moveaxis(state["family_weights"], 2, 0)))
        return logs

    def __call__(self, state: State, walk: bool, rng: Rng) -> State:
        state = self._move(state, *self.proposed(state, walk, rng), rng)
        if self.design.pooled:
            # Where cells are much alike, what the others show is a better proposal than its own.
            weights, size = state["family_weights"], state["family"].shape
            changes = {name: self.from_prior(state, name, rng) for name in ("scale", *SHAPES)}
            changes["family"] = _category(np.broadcast_to(weights, (*size, 3)), rng)
            # Scales can differ widely while shapes are alike, so half the cells keep theirs.
            changes["scale"] = np.where(rng.random(size) < 0.5, changes["scale"], state["scale"])
            new = self.likelihood.changed(state, Stage.TAIL, changes)
            gain = self.likelihood.total(new) - self.likelihood.total(state)
            state = accepted(state, new, gain, rng)
        return state

    def proposed(self, state: State, walk: bool, rng: Rng) -> tuple[State, Any]:
        old = family = state["family"]
        if not walk:
            family = _category(np.broadcast_to(self.chances, (*old.shape, 3)), rng)
        x = np.stack([state["scale"], np.choose(old, [state[name] for name in SHAPES])], axis=2)
        new, ratio = x, np.zeros(old.shape)
        for k, student in enumerate(self.students):
            points = (x if walk else student.centre) + student.step(len(x), rng)
            new = np.where((family == k)[..., None], points, new)
            if not walk:
                chance = np.log(self.chances[:, k])
                ratio += np.where(old == k, student.log_density(x) + chance, 0)
                ratio -= np.where(family == k, student.log_density(points) + chance, 0)
        changes = {n: np.where(family == k, new[..., 1], state[n]) for k, n in enumerate(SHAPES)}
        return changes | {"family": family, "scale": new[..., 0]}, ratio

    def from_prior(self, state: State, name: str, rng: Rng) -> Floats:
        if name not in self.design.pooled:
            return self.likelihood.variables[name].draw(rng, state[name].shape)
        centre, spread = self.normal(state, name)
        return centre + spread * rng.standard_normal(state[name].shape)

    def normal(self, state: State, name: str) -> tuple[Floats, Floats]:
        keys = (f"{name}_centre", f"{name}_spread")
        return self.design.pool(name, {k: self.likelihood.value(state, k)[:, 0] for k in keys})

    def _log_prior(self, state: State, name: str) -> Floats:
        if name not in self.design.pooled:
            return self.likelihood.variables[name].log_prior(state[name])
        return log_normal(state[name], *self.normal(state, name))

    def _move(self, state: State, changes: State, ratio: Any, rng: Rng) -> State:
        new = self.likelihood.changed(state, Stage.TAIL, changes)
        gain = self.likelihood.total(new) - self.likelihood.total(state)
        return accepted(state, new, gain + ratio + self.log_prior(new) - self.log_prior(state), rng)


def log_normal(x: Floats, mean: Any, spread: Any) -> Floats:
    return -(((x - mean) / spread) ** 2 + math.log(2 * math.pi)) / 2 - np.log(spread)


def averaged(state: State, size: int) -> State:
    """So many copies of the chains' average, which is the median of what is not continuous."""
    found = {}
    for name, values in state.items():
        centre = values.mean(axis=0) if values.dtype.kind == "f" else np.median(values, axis=0)
        found[name] = np.repeat(centre.astype(values.dtype)[None], size, axis=0)
    return found


def _category(chances: Floats, rng: Rng) -> Any:
    limits = np.cumsum(chances[..., :-1], axis=-1)
    return np.sum(rng.random((*chances.shape[:-1], 1)) > limits, axis=-1)
