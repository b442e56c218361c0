"""Metropolis updates of what Hamiltonian moves leave out: latents, empty bins and nu's tail."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lossbayes.numerics._compiled.normal import probabilities, scores
from lossbayes.numerics._draws import draw_log_gamma, open_uniforms
from lossbayes.numerics._types import Floats, Ints
from lossbayes.samplers._hmc.adaptation import StepSize
from lossbayes.samplers._hmc.paths import State, accepts
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._vine.targets import BinnedTarget

_TARGET_ACCEPTANCE = 0.4
# Room above 1 keeps a run of rejections from shrinking a step that is good.
_LARGEST_SIZE = 3.0
# Below this posterior shape a log-weight has a tail too long for Hamiltonian moves.
SPARSE_SHAPE = 0.75
_PRIOR_ROWS_AT_ONCE = 3.0
# The fewest and the most tries for a row. Together they cost no more than weighing all rows once.
_TRIES = (4, 32)


def update_rows(
    target: BinnedTarget, state: State, proposed: Floats, rng: np.random.Generator
) -> tuple[State, np.ndarray]:
    """Accept or reject each row of positions, from a proposal that keeps uniforms uniform."""
    assert state.rows is not None
    log_prior, at = target.priors.forward(state.x, state.given)
    rows = target.likelihood.log_weights(proposed, at)
    accepted = state.rows - rng.standard_exponential(len(rows)) < rows
    rejected = np.flatnonzero(~accepted)
    proposed[rejected], rows[rejected] = target.positions[rejected], state.rows[rejected]
    target.positions = proposed
    return State(state.x, state.given, log_prior + float(rows.sum()), None, rows), accepted


def resample_rows(
    target: BinnedTarget, state: State, rows: Ints, tries: int, rng: np.random.Generator
) -> State:
    """For each of these rows, choose by weight among its positions and some fresh ones."""
    assert state.rows is not None
    log_prior, at = target.priors.forward(state.x, state.given)
    fresh = open_uniforms(rng, (len(rows) * tries, target.positions.shape[1]))
    logs = target.likelihood.take(rows.repeat(tries)).log_weights(fresh, at)
    keys = np.column_stack([logs.reshape(-1, tries), state.rows[rows]])
    chosen = np.fmax(keys + rng.gumbel(size=keys.shape), -np.inf).argmax(axis=1)
    moved = np.flatnonzero(chosen < tries)
    places, weights = moved * tries + chosen[moved], state.rows.copy()
    target.positions = target.positions.copy()
    target.positions[rows[moved]], weights[rows[moved]] = fresh[places], logs[places]
    return State(state.x, state.given, log_prior + float(weights.sum()), None, weights)


@dataclass
class LatentRefresh:
    """Each row takes a Crank-Nicolson step of its own size; size 1 is an independent proposal."""

    sizes: StepSize
    # The step is taken in one sweep of this many.
    period: int = 1
    # Whether the rows that need short steps are also drawn again from many tries.
    thorough: bool = False
    sweeps: int = 0
    acceptance: float = 0.0

    @classmethod
    def for_rows(cls, rows: int, period: int = 1) -> LatentRefresh:
        return cls(
            StepSize(np.full(rows, _LARGEST_SIZE), _TARGET_ACCEPTANCE, _LARGEST_SIZE, 10), period
        )

    def move(
        self, target: BinnedTarget, state: State, rng: np.random.Generator, tune: bool
    ) -> tuple[State, float]:
        """Return the next state, and the share of rows that the latest step moved."""
        self.sweeps += 1
        if (self.sweeps - 1) % self.period:
            return state, self.acceptance
        proposed = open_uniforms(rng, target.positions.shape)
        local = np.flatnonzero(self.sizes.value < 1)
        if len(local):
            size = self.sizes.value[local, None]
            proposed[local] = probabilities(
                np.sqrt(1 - size**2) * scores(target.positions[local])
                + size * scores(proposed[local])
            )
        state, accepted = update_rows(target, state, proposed, rng)
        if self.thorough and 0 < len(local) <= len(proposed) / _TRIES[0]:
            tries = min(len(proposed) // len(local), _TRIES[1])
            state = resample_rows(target, state, local, tries, rng)
        if tune:
            self.sizes.update(accepted)
        self.acceptance = np.count_nonzero(accepted) / len(accepted)
        return state, self.acceptance


def redraw_from_prior(
    target: BinnedTarget, state: State, entry: int, rng: np.random.Generator
) -> State:
    """Propose an entry from its prior, which on its unbounded scale is the standard logistic.

    Large values of nu fit about alike, so its posterior has the prior's long tail. A chain that
    follows a Gaussian seldom gets there, and is then slow to leave.
    """
    x = state.x.copy()
    x[entry] = rng.logistic()
    proposal = target.evaluate(x, state.given)
    log_ratio = proposal.logp - state.logp + _log_logistic(state.x[entry]) - _log_logistic(x[entry])
    return proposal if accepts(log_ratio, rng) else state


def _log_logistic(x: float) -> float:
    return -abs(x) - 2 * math.log1p(math.exp(-abs(x)))


def sparse_batches(entries: Ints, shape: Floats) -> list[tuple[Ints, Floats]]:
    """Deal the nearly empty bins into batches that weigh only a few rows each."""
    batches = int(np.ceil(shape.sum() / _PRIOR_ROWS_AT_ONCE))
    return [(entries[k::batches], shape[k::batches]) for k in range(batches)]


def refresh_sparse(
    evaluate: Callable[[Floats, Point], State],
    state: State,
    entries: Ints,
    shape: Floats,
    rng: np.random.Generator,
) -> State:
    """Propose log-weights from the log-gammas that they would follow without the copula."""
    x = state.x.copy()
    old = x[entries]
    x[entries] = new = draw_log_gamma(shape, rng)
    proposal = evaluate(x, state.given)
    log_proposal_ratio = (shape * (new - old) - np.exp(new) + np.exp(old)).sum()
    return proposal if accepts(proposal.logp - state.logp - log_proposal_ratio, rng) else state
