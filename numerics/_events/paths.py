"""The move of a whole path of the rate or the size, with its drift and its standard deviations.

Near the chains' average path, each year's log-likelihood is close to a parabola, as if the path had
been observed with a normal error. Under that likelihood the path can be integrated out, and then
drawn exactly. The true likelihood accepts or rejects the result (Knorr-Held and Rue, 2002).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._events.density import Likelihood, Stage, State
from lossbayes.numerics._events.moves import Rng, Student, accepted, fresh_dispersion, summed
from lossbayes.numerics._types import Floats

_LEAST_PRECISION = 0.01
# A standard deviation of a year's logarithm beyond this is refused, as it would overflow.
_WIDEST = 10.0


class _Observed(NamedTuple):
    """A path, and the variance of its error, by chain and step."""

    path: Floats
    variance: Floats

    def log_likelihood(self, path: Floats) -> Floats:
        squares = (path[:, 0] - self.path) ** 2 / self.variance
        return -np.sum(squares + np.log(self.variance), axis=1, keepdims=True) / 2


class Path:
    def __init__(self, likelihood: Likelihood, kind: str) -> None:
        self.likelihood, self.kind, self.clock = likelihood, kind, likelihood.design.clock
        self.stage = Stage.COUNTS if kind == "rate" else Stage.TILT
        self.key = f"{kind}_path"
        # Each standard deviation, the standard normals that it multiplies, and their loadings.
        parts = [("walk", "steps", self.clock.walks), ("noise", "shocks", self.clock.noises)]
        self.parts = [
            (f"{kind}_{name}", f"{kind}_{normals}", loadings)
            for name, normals, loadings in parts
            if f"{kind}_{name}" in likelihood.variables
        ]
        self.names = [f"{kind}_drift", *(name for name, _, _ in self.parts)]
        self._covariances = np.array([(a @ a.T).ravel() for *_, a in self.parts])
        self._by_step = np.equal.outer(self.clock.step, np.arange(len(self.clock.time))) * 1.0
        self.centre = np.zeros(len(self.clock.time))
        self._turn = 0

    def start(self, state: State, rng: Rng) -> State:
        """Bring the paths to the data by damped Newton steps, and accept them as they are."""
        hypers = self._hypers(state)
        for _ in range(6):
            changes = self._drawn(hypers, self._observed(state), rng)
            step = changes[self.key].mean(axis=(0, 1)) - self.centre
            self.centre = self.centre + step / max(1.0, np.abs(step).max())
            if np.abs(step).max() < 0.1:
                break
        return self.likelihood.changed(state, self.stage, changes)

    def adapt(self, state: State, rng: Rng) -> None:
        self.student = Student.fitted(self._hypers(state))
        self.centre = state[self.key].mean(axis=(0, 1))
        if self.kind == "size":
            # The approximation depends little on the other variables, so a few chains give it.
            few = self._observed({name: values[:16] for name, values in state.items()})
            precision = np.mean(1 / few.variance, axis=0, keepdims=True)
            path = np.mean(few.path / few.variance, axis=0) / precision
            self._shared = _Observed(path, 1 / precision)

    def __call__(self, state: State, walk: bool, rng: Rng) -> State:
        observed = self._shared if self.kind == "size" else self._observed(state)
        hypers = self._hypers(state)
        proposed, ratio = self.student.proposed(hypers, walk, rng)
        ratio += self._log_posterior(proposed, observed) - self._log_posterior(hypers, observed)
        # This step is reversible under the approximate posterior, which so cancels in the ratio.
        keep = ratio > -rng.standard_exponential(ratio.shape)
        changes = self._drawn(np.where(keep[..., None], proposed, hypers), observed, rng)
        state = self._tried(state, changes, 0.0, (observed, observed), rng)
        self._turn += 1
        # One cell's dispersion and its walk explain the same swings, so they also move together.
        if self.kind == "rate" and self.likelihood.cells == 1 and self._turn % 2:
            return self._with_dispersion(state, observed, rng)
        return self._stretched(state, rng) if self._turn % 2 == 0 else state

    def _tried(
        self, state: State, changes: State, ratio: Any, observed: Sequence[_Observed], rng: Rng
    ) -> State:
        """Accept or reject a drawn path. `observed` has the parabolas before and after."""
        likelihood, (before, after) = self.likelihood, observed
        new = likelihood.changed(state, self.stage, changes, hold=False)
        ratio = ratio + summed(likelihood.total(new) - likelihood.total(state))
        ratio += before.log_likelihood(state[self.key]) - after.log_likelihood(new[self.key])
        return accepted(state, new, ratio, rng)

    def _with_dispersion(self, state: State, before: _Observed, rng: Rng) -> State:
        changes, hypers = fresh_dispersion(self.likelihood, state, rng), self._hypers(state)
        after = self._observed(state | changes)
        proposed, ratio = self.student.proposed(hypers, False, rng)
        ratio += self._log_posterior(proposed, after) - self._log_posterior(hypers, before)
        changes |= self._drawn(proposed, after, rng)
        return self._tried(state, changes, ratio, (before, after), rng)

    def _stretched(self, state: State, rng: Rng) -> State:
        """Scale the swings of the path. That frees a chain from where the parabolas fit badly."""
        likelihood, changes, ratio = self.likelihood, {}, np.zeros((len(state[self.key]), 1))
        path = state[self.key]
        for name, normals, loadings in self.parts:
            variable = likelihood.variables[name]
            changes[name] = state[name] + 0.6 * rng.standard_normal(state[name].shape)
            ratio += variable.log_prior(changes[name]) - variable.log_prior(state[name])
            growth = variable.value(changes[name]) - variable.value(state[name])
            path = path + (growth * (state[normals][:, 0] @ loadings.T))[:, None]
        new = likelihood.changed(state, self.stage, changes | {self.key: path})
        gain = summed(likelihood.total(new) - likelihood.total(state))
        return accepted(state, new, gain + ratio, rng)

    def _hypers(self, state: State) -> Floats:
        return np.stack([state[name] for name in self.names], axis=2)

    def _observed(self, state: State) -> _Observed:
        """The parabolas through three paths about the centre."""
        width, logs = 0.05, []
        for shift in (-width, 0, width):
            path = np.broadcast_to(self.centre + shift, state[self.key].shape)
            near = self.likelihood.changed(state, self.stage, {self.key: path}, hold=False)
            logs.append((near["of_tilt"] + near["of_counts"]).sum(axis=1) @ self._by_step)
        slope = np.nan_to_num((logs[2] - logs[0]) / (2 * width))
        precision = np.nan_to_num((2 * logs[1] - logs[0] - logs[2]) / width**2)
        variance = 1 / np.maximum(precision, _LEAST_PRECISION)
        return _Observed(self.centre + slope * variance, variance)

    def _normal(self, hypers: Floats, observed: _Observed) -> tuple[Floats, Floats, Floats]:
        """The hyperparameters' values, and the observed path's residual and covariance."""
        variables = self.likelihood.variables
        values = np.hstack([variables[n].value(hypers[..., j]) for j, n in enumerate(self.names)])
        size = len(self.centre)
        covariance = np.minimum(values[:, 1:], _WIDEST) ** 2 @ self._covariances
        covariance[:, :: size + 1] += observed.variance
        residual = observed.path - values[:, :1] * self.clock.time
        return values, residual, covariance.reshape(-1, size, size)

    def _log_posterior(self, hypers: Floats, observed: _Observed) -> Floats:
        values, residual, covariance = self._normal(hypers, observed)
        # With the residual as a last row, the Cholesky factor holds its normal scores.
        size = len(self.centre)
        bordered = np.full((len(residual), size + 1, size + 1), 1e100)
        bordered[:, :size, :size], bordered[:, size, :size] = covariance, residual
        factor = np.linalg.cholesky(bordered)
        diagonal = np.diagonal(factor, axis1=1, axis2=2)[:, :size]
        logs = -summed(np.log(diagonal) + factor[:, size, :size] ** 2 / 2)
        logs[values[:, 1:].max(axis=1) > _WIDEST] = -np.inf
        variables = self.likelihood.variables
        return logs + sum(variables[n].log_prior(hypers[..., j]) for j, n in enumerate(self.names))

    def _drawn(self, hypers: Floats, observed: _Observed, rng: Rng) -> State:
        """Draw from the prior, and move the draw by what it leaves of the observed path."""
        values, residual, covariance = self._normal(hypers, observed)
        normals = [rng.standard_normal((len(values), a.shape[1])) for *_, a in self.parts]
        residual = residual - np.sqrt(observed.variance) * rng.standard_normal(residual.shape)
        each = list(zip(self.parts, normals, values.T[1:, :, None], strict=True))
        for (*_, loadings), z, deviation in each:
            residual -= deviation * (z @ loadings.T)
        pull = np.linalg.solve(covariance, residual[..., None])[..., 0]
        changes = {name: hypers[..., j] for j, name in enumerate(self.names)}
        path = values[:, :1] * self.clock.time
        for (_, name, loadings), z, deviation in each:
            z += deviation * (pull @ loadings)
            changes[name] = z[:, None]
            path += deviation * (z @ loadings.T)
        return changes | {self.key: path[:, None]}
