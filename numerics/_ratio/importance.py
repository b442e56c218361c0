"""Integrate an unnormalised density of a few parameters by adaptive importance sampling."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from lossbayes.numerics._types import Floats

# Maps points, one a row, to log densities; -inf outside the support.
LogDensity = Callable[[Floats], Floats]

REPLICATES = 16
_POINTS = 1024
_DEGREES = 4.0
# An eighth of the points come from a proposal this much wider, to guard the tails.
_WIDENING = 5.0


@dataclass(frozen=True)
class Integral:
    """Weighted points, in `REPLICATES` independent blocks of equal size."""

    points: Floats
    weights: Floats
    log_value: float
    error: float

    @property
    def effective_share(self) -> float:
        """The effective number of points, as a share of all."""
        return float(1 / (self.weights @ self.weights) / self.weights.size)


@dataclass(frozen=True)
class _Component:
    centre: Floats
    root: Floats

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        u = stats.qmc.Sobol(self.centre.size + 1, rng=rng).random_base2(math.ceil(math.log2(size)))
        u = np.clip(u[:size], 1e-12, 1 - 1e-12)
        radius = np.sqrt(special.chdtri(_DEGREES, u[:, :1]) / _DEGREES)
        return self.centre + special.ndtri(u[:, 1:]) / radius @ self.root.T

    def distance(self, points: Floats) -> Floats:
        return (np.linalg.solve(self.root, (points - self.centre).T) ** 2).sum(axis=0)

    def log_density(self, points: Floats) -> Floats:
        k = self.centre.size
        constant = math.lgamma((_DEGREES + k) / 2) - math.lgamma(_DEGREES / 2)
        constant -= k / 2 * math.log(_DEGREES * math.pi) + np.log(np.diag(self.root)).sum()
        return constant - (_DEGREES + k) / 2 * np.log1p(self.distance(points) / _DEGREES)


def maximise(log_density: LogDensity, start: Floats) -> Floats:
    """Climb to a local peak, whatever the parameters' scales."""
    point, settled = _climb(log_density, start)
    if not settled:
        point, settled = _climb(log_density, point)
    if settled:
        return point
    # Gradients fail at a kink, or at the edge of the support.
    simplex = np.vstack([point, point + np.diag(_widths(log_density, point))])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 1e-9}
    return optimize.minimize(
        lambda z: -log_density(z[None])[0], point, method="Nelder-Mead", options=options
    ).x


def _climb(log_density: LogDensity, start: Floats) -> tuple[Floats, bool]:
    """Quasi-Newton steps, with each gradient's differences taken in one call."""
    widths, k, step = _widths(log_density, start), start.size, 1e-4
    offsets = np.vstack([np.zeros(k), step * np.eye(k), -step * np.eye(k)])

    def objective(z: Floats) -> tuple[float, Floats]:
        values = -log_density(start + (z + offsets) * widths)
        if not np.isfinite(values).all():
            return 1e300, np.ones(k)
        return values[0], (values[1 : k + 1] - values[k + 1 :]) / (2 * step)

    found = optimize.minimize(objective, np.zeros(k), jac=True, options={"maxiter": 100})
    point = start + found.x * widths
    if not log_density(point[None])[0] >= log_density(start[None])[0]:
        return start, False
    # A short first step can make any slope look flat, so trust only a climb that stayed near.
    return point, bool(found.success and np.abs(found.x).max() < 100)


def _widths(log_density: LogDensity, point: Floats) -> Floats:
    """Along each axis, the step at which the log density changes by about a half."""
    steps = 2.0 ** np.arange(-40, 41)
    here = log_density(point[None])[0]
    widths = np.empty(point.size)
    for i, axis in enumerate(np.eye(point.size)):
        changes = [log_density(point + sign * np.outer(steps, axis)) - here for sign in (1, -1)]
        large = np.abs(changes).min(axis=0) > 0.5
        widths[i] = steps[large.argmax()] if large.any() else 1.0
    return widths


def _find_peaks(log_density: LogDensity, starts: Floats) -> list[_Component]:
    peaks = [maximise(log_density, start) for start in starts]
    heights = log_density(np.array(peaks))
    found: list[_Component] = []
    for i in np.argsort(-heights):
        new = all(known.distance(peaks[i][None])[0] > 1 for known in found)
        if new and heights[i] > heights.max() - 25:
            found.append(_Component(peaks[i], np.diag(_widths(log_density, peaks[i]))))
    return found


def _sample(
    components: list[_Component], size: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Points from all components and their widened copies, and each one's share of the density."""
    wide = [_Component(c.centre, _WIDENING * c.root) for c in components]
    counts = np.repeat([7, 1], len(components)) * (size // 8 // len(components))
    parts = list(zip(components + wide, counts, strict=True))
    points = np.vstack([c.draw(count, rng) for c, count in parts])
    return points, np.array([c.log_density(points) + math.log(m / len(points)) for c, m in parts])


def _adapt(old: _Component, points: Floats, log_weights: Floats) -> _Component:
    weights = special.softmax(log_weights)
    # Flatten weights that rest on a few points, so that a poor proposal still moves safely.
    while weights @ weights > 0.03 and np.ptp(log_weights[np.isfinite(log_weights)]) > 1:
        log_weights = log_weights / 2
        weights = special.softmax(log_weights)
    # One EM step for a Student t, which stays finite where the target has no variance.
    weights = weights * (_DEGREES + old.centre.size) / (_DEGREES + old.distance(points))
    centre = weights @ points / weights.sum()
    scatter = (points - centre).T * weights @ (points - centre) / weights.sum()
    return _Component(centre, np.linalg.cholesky(1.3 * scatter + 1e-4 * old.root @ old.root.T))


def integrate(log_density: LogDensity, starts: Floats, rng: np.random.Generator) -> Integral:
    """Integrate with a mixture of Student t proposals, one for each peak found from `starts`.

    The proposal is fixed before the final points are drawn, in independently scrambled Sobol
    blocks, so the estimate is unbiased and the blocks' spread is its standard error.
    """
    components = _find_peaks(log_density, starts)
    for _ in range(6):
        points, shares = _sample(components, _POINTS, rng)
        proposal = special.logsumexp(shares, axis=0)
        log_weights = log_density(points) - proposal
        own = np.logaddexp(*np.split(shares, 2)) - proposal
        components = [_adapt(c, points, log_weights + own[i]) for i, c in enumerate(components)]
    blocks = [_sample(components, _POINTS, rng) for _ in range(REPLICATES)]
    points = np.vstack([block for block, _ in blocks])
    log_weights = log_density(points) - np.concatenate(
        [special.logsumexp(shares, axis=0) for _, shares in blocks]
    )
    weights = special.softmax(log_weights)
    block_values = REPLICATES * weights.reshape(REPLICATES, -1).sum(axis=1)
    log_value = float(special.logsumexp(log_weights)) - math.log(len(points))
    return Integral(points, weights, log_value, float(stats.sem(block_values)))
