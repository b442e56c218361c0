"""The default sampler of the binned vine."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from lossbayes.models._vine.parts import BinnedParts, find_binned
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._compiled.normal import scores
from lossbayes.numerics._types import Floats
from lossbayes.numerics._vine.row_groups import suited_likelihood
from lossbayes.samplers._base import SeededStep, StatTypes
from lossbayes.samplers._hmc.hamiltonian import Hamiltonian
from lossbayes.samplers._hmc.metric import smooth_modes
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._hmc.thinning import Pace
from lossbayes.samplers._vine.refresh import (
    SPARSE_SHAPE,
    LatentRefresh,
    refresh_sparse,
    sparse_batches,
)
from lossbayes.samplers._vine.targets import BinnedTarget, GraphTarget, State, Target

Stats = defaultdict[str, list[float]]


class _Draw(NamedTuple):
    point: Point
    state: State
    positions: Floats


@dataclass_state
class VineHMCState(StepMethodState):
    tune: bool
    _hamiltonian: Hamiltonian
    _refresh: LatentRefresh | None
    _last: _Draw | None
    _pace: Pace


class VineHMC(SeededStep):
    """Hamiltonian Monte Carlo for the binned vine, with latents that move with their bins.

    A sweep refreshes each row's latents and the empty bins by Metropolis steps, then moves every
    other continuous variable at once along the gradient. The latents' positions in their bins are
    held meanwhile; in a cell with wide bins they are measured by the vine's conditional
    distribution, starting from the cell that suits the row. It follows whatever priors the
    model has, and tunes itself.

    Parameters
    ----------
    vars : list, optional
        The variables to update; by default all continuous ones.
    sweeps : int, optional
        Sweeps for each draw; by default as many as tuning shows to be needed.
    model, initial_point, compile_kwargs, rng
        As for PyMC's own step methods.

    Examples
    --------
    >>> import lossbayes as lb, pymc as pm
    >>> with lb.models.vine_model(lb.example("thesis")):
    ...     step = lb.samplers.VineHMC()
    """

    name = "vine_hmc"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[StatTypes] = {
        "acceptance_rate": (float, []),
        "accept_latent": (float, []),
        "step_size": (float, []),
        "n_steps": (float, []),
        "sweeps": (float, []),
    }
    _state_class = VineHMCState

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        sweeps: int | None = None,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        parts = find_binned(model)
        self.vars = (
            self._default_vars(model, parts)
            if vars is None
            else get_value_vars_from_user_vars(vars, model)
        )
        self.rng = get_random_generator(rng)
        self.tune = True
        example = initial_point or model.initial_point()
        moving = [value.name for value in self.vars]
        self._target: Target
        self._refresh: LatentRefresh | None = None
        if parts is None:
            self._pace = Pace(1, 4)
            self._target = GraphTarget(model, moving, example, **(compile_kwargs or {}))
        else:
            self._target = BinnedTarget(model, parts, moving, example, **(compile_kwargs or {}))
            if self._target.latent in moving:
                self._target.likelihood = suited_likelihood(parts.bins)
                self._refresh = LatentRefresh.for_rows(len(parts.bins))
            wide = not self._target.likelihood.is_marginal
            self._pace = Pace.for_table(len(parts.bins), parts.rho.type.shape[0], wide)
        if sweeps is not None:
            self._pace = Pace(check_count(sweeps, "sweeps"), sweeps, sweeps)
        self._last: _Draw | None = None
        self._set_up_moves(parts, moving)
        self._set_up_jumps(model, example)
        self._compile(example)

    def _default_vars(self, model: pm.Model, parts: BinnedParts | None) -> list[Any]:
        if parts is None:
            raise ValueError(
                "VineHMC needs a model from lb.models.vine_model; use pm.NUTS for this one"
            )
        return model.continuous_value_vars

    def _set_up_moves(self, parts: BinnedParts | None, moving: list[str]) -> None:
        space = self._target.space
        others = space.mask(moving)
        shape, group = np.zeros(space.size), np.zeros(space.size, dtype=np.int64)
        if parts is not None and parts.weights is not None and parts.weights.name in moving:
            place, layout = space.slices[parts.weights.name], parts.layout
            shape[place], group[place], others[place] = (
                layout.concentration + layout.counts,
                layout.group,
                False,
            )
        sparse = np.flatnonzero((shape > 0) & (shape < SPARSE_SHAPE))
        self._sparse = sparse_batches(sparse, shape[sparse])
        shape[sparse] = 0
        self._hamiltonian = Hamiltonian(shape, others, smooth_modes(shape, group))

    def _set_up_jumps(self, model: pm.Model, example: Point) -> None:
        discrete = [value.name for value in self.vars if value in model.discrete_value_vars]
        if discrete:
            raise ValueError(
                f"VineHMC cannot update the discrete {discrete[0]!r}; use ReversibleJump"
            )

    def step(self, point: Point) -> tuple[dict[str, Any], list[dict[str, float]]]:
        """Make one draw."""
        stats: Stats = defaultdict(list)
        state = self._enter(point)
        sweeps = self._pace.sweeps(self.tune)
        for _ in range(sweeps):
            state = self._sweep(state, stats)
        stats["sweeps"].append(sweeps)
        if self.tune:
            self._watch(state)
        means = {
            name: sum(stats[name]) / max(len(stats[name]), 1) for name in self.stats_dtypes_shapes
        }
        return self._leave(state), [means]

    def _watch(self, state: State) -> None:
        self._pace.watch(self._hamiltonian.slow_coordinates(state.x))

    def _enter(self, point: Point) -> State:
        target, last = self._target, self._last
        x = target.space.ravel(point)
        if not isinstance(target, BinnedTarget):
            return self._evaluate(State(x, dict(point), math.nan))
        # Unless another step has moved something, go on from where the last draw left off.
        if last and all(np.array_equal(value, last.point[name]) for name, value in point.items()):
            target.positions = last.positions
            return last.state
        target.hold_latents(point)
        target.positions = target.likelihood.from_marginal(
            target.positions, target.priors.forward(x, point)[1]
        )
        return self._evaluate(
            State(x, {name: np.array(value) for name, value in point.items()}, math.nan)
        )

    def _leave(self, state: State) -> dict[str, Any]:
        target = self._target
        point = {**state.given, **target.space.unravel(state.x)}
        if isinstance(target, BinnedTarget):
            if self._refresh:
                _, at = target.priors.forward(state.x, state.given)
                point[target.latent] = scores(target.likelihood.to_marginal(target.positions, at))
            self._last = _Draw(dict(point), state, target.positions)
        return point

    def _sweep(self, state: State, stats: Stats) -> State:
        target = self._target
        if isinstance(target, BinnedTarget):
            if self._refresh:
                state, acceptance = self._refresh.move(target, state, self.rng, self.tune)
                stats["accept_latent"].append(acceptance)
            for batch in self._sparse:
                # The last batch also takes the gradient, which the next move would need anyway.
                evaluate = target.differentiate if batch is self._sparse[-1] else target.evaluate
                state = refresh_sparse(evaluate, state, *batch, self.rng)
        return self._move_parameters(state, stats)

    def _evaluate(self, state: State) -> State:
        state = self._target.evaluate(state.x, state.given)
        if not math.isfinite(state.logp):
            raise ValueError(
                "the model has no density where the chain stands; the priors must keep rho "
                "within (-1, 1) and nu within (0, 1e6], and give each observed bin some probability"
            )
        return state

    def _move_parameters(
        self, state: State, stats: Stats, unused: np.ndarray | None = None
    ) -> State:
        state, acceptance, steps = self._hamiltonian.move(
            self._target, state, self.rng, self.tune, unused
        )
        stats["acceptance_rate"].append(acceptance)
        stats["step_size"].append(self._hamiltonian.step_size)
        stats["n_steps"].append(steps)
        return state

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim the continuous variables of `vine_model`, for a plain `pm.sample()`."""
        ours = getattr(var.tag, "of_vine_model", False) and has_grad
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE
