"""Moves of a long truncated vine, each of which reads only a window of its cells.

Weighing every such move on the whole vine would make a sweep's cost quadratic in cells.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.structure import pair_cells
from lossbayes.numerics._vine.windows import Window
from lossbayes.samplers._hmc.paths import State
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._vine.targets import BinnedTarget

# A proposal for more latents of a row than this is seldom accepted where bins are wide.
_BLOCK = 6


def is_long(cells: int, trees: int) -> bool:
    """Whether windows are short enough, beside the whole vine, to repay their calls."""
    return cells > _BLOCK + 2 * trees


def _marginal_positions(target: BinnedTarget, state: State) -> Floats:
    _, at = target.priors.forward(state.x, state.given)
    return target.likelihood.to_marginal(target.positions, at).copy()


def _resume(target: BinnedTarget, state: State, marginal: Floats) -> State:
    """Go back to the target's own measure of the positions."""
    _, at = target.priors.forward(state.x, state.given)
    target.positions = target.likelihood.from_marginal(marginal, at)
    return target.evaluate(state.x, state.given)


def _accepted_rows(old: Floats, new: Floats, rng: np.random.Generator) -> Ints:
    return np.flatnonzero(old - rng.standard_exponential(len(old)) < new)


@dataclass
class BlockRefresh:
    """Redraw each row's latents a block of cells at a time, given the cells on either side."""

    blocks: list[tuple[Window, slice]]

    @classmethod
    def for_bins(cls, bins: Ints, trees: int, size: int = _BLOCK) -> BlockRefresh:
        blocks = []
        for start in range(0, bins.shape[1], size):
            stop = start + size
            window = Window(bins, trees, start - trees, stop + trees, range(start, stop))
            blocks.append((window, slice(start - window.cells.start, stop - window.cells.start)))
        return cls(blocks)

    def move(
        self, target: BinnedTarget, state: State, rng: np.random.Generator, tune: bool
    ) -> tuple[State, float]:
        """Return the next state, and the share of proposals that were accepted."""
        _, whole = target.priors.forward(state.x, state.given)
        marginal, moved = _marginal_positions(target, state), 0
        for window, block in self.blocks:
            likelihood, at = window.likelihood, window.parameters(whole)
            positions = likelihood.from_marginal(window.positions(marginal), at)
            old = likelihood.log_weights(positions, at)
            positions[:, block] = open_uniforms(rng, positions[:, block].shape)
            rows = _accepted_rows(old, likelihood.log_weights(positions, at), rng)
            marginal[rows, window.cells] = likelihood.to_marginal(positions, at)[rows]
            moved += len(rows)
        return _resume(target, state, marginal), moved / (len(marginal) * len(self.blocks))


class LocalTarget:
    """The binned model for jumps, with the latent uniforms held. `logp` is off by a constant."""

    def __init__(self, target: BinnedTarget, bins: Ints, trees: int) -> None:
        self._target = target
        self._windows = [
            Window(bins, trees, last - trees, first + trees + 1)
            for first, last in pair_cells(bins.shape[1], trees)
        ]

    def enter(self, state: State) -> State:
        self._marginal = _marginal_positions(self._target, state)
        return State(state.x, state.given, state.logp)

    def leave(self, state: State) -> State:
        return _resume(self._target, state, self._marginal)

    def evaluate_jump(self, x: Floats, given: Point, state: State, pair: int) -> State:
        """Evaluate at a point that the copula can tell from the state's in this pair alone."""
        window, forward = self._windows[pair], self._target.priors.forward
        positions, logp = window.positions(self._marginal), state.logp
        for sign, (log_prior, at) in (1, forward(x, given)), (-1, forward(state.x, state.given)):
            rows = window.likelihood.log_weights(positions, window.parameters(at))
            logp += sign * (log_prior + float(rows.sum()))
        return State(x, given, logp if math.isfinite(logp) else -math.inf)

    def evaluate_prior_change(self, x: Floats, state: State) -> State:
        """Evaluate at an `x` that differs from the state's only in unused pairs."""
        new, old = (self._target.priors.forward(each, state.given)[0] for each in (x, state.x))
        return State(x, state.given, state.logp + new - old)
