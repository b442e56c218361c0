"""The blocked Gibbs sampler of the credibility model, as a PyMC step method."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from lossbayes.numerics._credibility.parameters import NAMES, TABLE_SIZE, unbounded
from lossbayes.numerics._credibility.state import JOINT_MOVES, MOVES, Moves
from lossbayes.numerics._credibility.sweep import JOINT, sweep
from lossbayes.numerics._types import Floats, Seed
from lossbayes.samplers._base import SeededStep, StatTypes
from lossbayes.samplers._credibility.points import Point, Points

# The joint moves get new directions after every so many tuning draws.
_WINDOW = 50


class CredibilityGibbs(SeededStep):
    """Update all that has a default or a tabulated prior, given the rest.

    It does not read the model's density, so `Points` keeps from it whatever a user's term touches.
    """

    name = "credibility_gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[StatTypes] = {"sweeps": (np.int64, [])}

    def __init__(self, vars: list[Any], *, points: Points, model: Any, rng: Seed = None) -> None:
        self.vars, self.tune, self._points = vars, True, points
        # A sweep of a small panel costs less than handing a draw to PyMC.
        self._sweeps = int(np.clip(5000 // points.parts.data.values.size, 2, 5))
        self.set_rng(rng)

    def set_rng(self, rng: Seed) -> None:
        """Start a chain: take its generator, and forget all earlier tuning."""
        super().set_rng(rng)
        parts = self._points.parts
        directions = np.zeros((JOINT_MOVES, len(NAMES)))
        directions[range(JOINT_MOVES), JOINT[:JOINT_MOVES]] = 1
        tables = np.full((len(NAMES), TABLE_SIZE), np.nan)
        for name, table in self._points.tables.items():
            tables[NAMES.index(name)] = table.log_density
        self._moves = Moves(
            np.array([name in self._points.free for name in NAMES]),
            parts.priors,
            tables,
            np.full(MOVES, 0.3),
            np.full((len(NAMES), len(parts.model.coords["group"])), 0.3),
            directions,
        )
        self._history: list[list[float]] = []

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        state = self._points.read(point)
        rate = 0.5 / math.sqrt(1 + len(self._history) / 5) if self.tune else 0.0
        sweep(self.rng, self._points.parts.data, state, self._moves, rate, self._sweeps)
        if self.tune:
            self._learn(state.parameters)
        return point | self._points.write(state), [{"sweeps": self._sweeps}]

    def _learn(self, parameters: Floats) -> None:
        """Let each joint move change the later parameters as they vary with its own."""
        free = self._moves.free
        self._history.append(
            [unbounded(NAMES[row], parameters[row]).mean() if free[row] else 0.0 for row in JOINT]
        )
        if len(self._history) % _WINDOW == 0 and len(self._history) > _WINDOW:
            settled = np.array(self._history[len(self._history) // 4 :])
            factor = np.linalg.cholesky(np.cov(settled.T) + 1e-8 * np.eye(len(JOINT)))
            self._moves.directions[:, JOINT] = (factor / np.diag(factor)).T[:JOINT_MOVES]
