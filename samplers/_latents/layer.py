"""A move for one rho that lies near -1 or 1, as where cells nearly exclude each other.

There a row's weight is almost a step in its latents, and rho sets the thickness of the thin layer
in which it rises. The few rows in the layer pin that thickness down, though their probabilities
hardly depend on it. So each such row is summed over evenly spaced points on a line across the
layer, and then put at one of them.

The move is exact. Which points count depends only on the old and the new rho together, and a row
finds the same run of points from any of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from lossbayes.numerics._compiled.normal import probabilities, scores
from lossbayes.numerics._pairs.registry import HAS_NU
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine.binned import BinnedLikelihood, VineParameters
from lossbayes.samplers._hmc.adaptation import StepSize
from lossbayes.samplers._hmc.paths import State, accepts
from lossbayes.samplers._latents.sample import LatentSample
from lossbayes.samplers._latents.transport import shifted
from lossbayes.samplers._vine.targets import BinnedTarget

# The distance between points, in normal scores, over sqrt(1 - rho²).
_SPACING = 1.7
# A row whose run has more points stays where it is.
_LONGEST_RUN = 10
# A point is in the layer if its log-weight changes by between these multiples of the step.
_LAYER = (0.004, 7.0)
# Far outside a t pair's layer, that multiple tends to about (nu + 1) / 2. Runs must end before it.
_LAYER_BY_NU = 0.35
# With more of the rows in it than this, the layer is too thick to be worth crossing.
_LARGEST_SHARE = 0.4
# The positions beyond these normal scores lose their digits.
_LARGEST_SCORE = 6.0
_TARGET_ACCEPTANCE, _LARGEST_STEP = 0.45, 2.0


def directions_across(sample: LatentSample, pair: int) -> Floats:
    """For each class, the unit vector along which weights rise where this pair's rho matters."""
    step = 1e-5 * (np.arange(len(sample.at.rho) + len(sample.at.nu)) == pair)
    slopes = sample.slopes * sample.split(sample.change(shifted(sample.at, step))[None])[1]
    moments = [np.einsum("in,jn->ij", slopes[:, span], slopes[:, span]) for span in sample.spans]
    return np.linalg.eigh(np.array(moments))[1][..., -1]


@dataclass
class LayerMove:
    """A random-walk step of one pair's rho, which is `entry` of the flat vector."""

    pair: int
    entry: int
    # Rows x cells.
    directions: Floats
    step_size: StepSize = field(
        default_factory=lambda: StepSize(0.5, _TARGET_ACCEPTANCE, _LARGEST_STEP)
    )

    def move(
        self,
        target: BinnedTarget,
        plain: BinnedLikelihood,
        state: State,
        rng: np.random.Generator,
        tune: bool,
    ) -> State:
        x = state.x.copy()
        # A very short step would cost as much as a long one.
        size = self.step_size.value * rng.uniform(0.5, 1.5)
        x[self.entry] += size if rng.random() < 0.5 else -size
        (old_prior, old), (new_prior, new) = (
            target.priors.forward(each, state.given) for each in (state.x, x)
        )
        bounds = size * np.array(_LAYER)
        if old.families is None or HAS_NU[old.families[self.pair]]:
            nu = old.nu[min(self.pair, len(old.nu) - 1)]
            bounds[1] = min(bounds[1], size * _LAYER_BY_NU * (nu + 1))
        positions = target.likelihood.to_plain(target.positions, old)
        logs = np.array([plain.log_weights(positions, at) for at in (old, new)])
        rows = np.flatnonzero(_in_layer(logs, bounds))
        rows = rows if len(rows) <= _LARGEST_SHARE * len(positions) else rows[:0]
        rows, points, weights = self._cross(plain, positions, rows, (old, new), bounds)
        logs[:, rows] = _log_sums(weights)
        log_ratio = new_prior - old_prior + float((logs[1] - logs[0]).sum())
        if tune:
            self.step_size.update(math.exp(min(log_ratio, 0)) if log_ratio > -math.inf else 0.0)
        if not accepts(log_ratio, rng):
            return state
        chosen = (weights[1] + rng.gumbel(size=weights[1].shape)).argmax(axis=1)
        positions = positions.copy()
        positions[rows] = points[np.arange(len(rows)), chosen]
        target.positions = target.likelihood.from_plain(positions, new)
        return target.evaluate(x, state.given)

    def _cross(
        self,
        plain: BinnedLikelihood,
        positions: Floats,
        rows: Ints,
        both: tuple[VineParameters, VineParameters],
        bounds: Floats,
    ) -> tuple[Ints, Floats, Floats]:
        """The rows that can move, their points, and the points' log-weights under both rhos."""
        spacing = _SPACING * math.sqrt(1 - max(at.rho[self.pair] ** 2 for at in both))
        offsets = spacing * np.arange(-_LONGEST_RUN, _LONGEST_RUN + 1)[:, None]
        start = scores(positions[rows])
        rows = rows[usable := (abs(start) < _LARGEST_SCORE).all(axis=1)]
        s = start[usable, None] + offsets * self.directions[rows, None]
        points, lines = probabilities(s), plain.take(rows.repeat(len(offsets)))
        logs = np.array([lines.log_weights(points.reshape(-1, s.shape[2]), at) for at in both])
        logs = logs.reshape(2, *s.shape[:2])
        run = _run_through_middle(_in_layer(logs, bounds) & (abs(s) < _LARGEST_SCORE).all(axis=2))
        short = run[:, _LONGEST_RUN] & (run.sum(axis=1) <= _LONGEST_RUN)
        weights = np.where(run, logs - 0.5 * np.einsum("rpc,rpc->rp", s, s), -np.inf)
        return rows[short], points[short], weights[:, short]


def _in_layer(logs: Floats, bounds: Floats) -> Bools:
    with np.errstate(invalid="ignore"):
        change = abs(logs[1] - logs[0])
    return (change > bounds[0]) & (change < bounds[1])


def _run_through_middle(inside: Bools) -> Bools:
    """In each row, the unbroken run of true values that holds the middle one."""
    middle = inside.shape[1] // 2
    left = np.logical_and.accumulate(inside[:, middle::-1], axis=1)
    return np.hstack([left[:, :0:-1], np.logical_and.accumulate(inside[:, middle:], axis=1)])


def _log_sums(logs: Floats) -> Floats:
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))
