"""The default sampler of the binned vine."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from lossbayes.models._vine_parts import BinnedParts, find_binned
from lossbayes.numerics._association import wide_cells
from lossbayes.numerics._binned import BinnedLikelihood
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._normal import scores
from lossbayes.samplers._base import SeededStep
from lossbayes.samplers._hamiltonian import Hamiltonian
from lossbayes.samplers._metric import smooth_modes
from lossbayes.samplers._refresh import SPARSE_SHAPE, LatentRefresh, refresh_sparse, sparse_batches
from lossbayes.samplers._space import Point
from lossbayes.samplers._targets import BinnedTarget, GraphTarget, State, Target

Stats = defaultdict[str, list[float]]


@dataclass_state
class VineHMCState(StepMethodState):
    tune: bool
    _hamiltonian: Hamiltonian
    _refreshes: list[LatentRefresh]
    _sweeps_done: int


class VineHMC(SeededStep):
    """Hamiltonian Monte Carlo for the binned vine, with latents that move with their bins.

    A sweep refreshes each row's latents and the empty bins by Metropolis steps, then moves every
    other continuous variable at once along the gradient. The latents' positions in their bins are
    held meanwhile; in a cell with wide bins they are measured by the vine's conditional
    distribution, from each end of the vine in turn. It follows whatever priors the model has,
    and tunes itself.

    Parameters
    ----------
    vars : list, optional
        The variables to update; by default all continuous ones.
    sweeps : int, optional
        Sweeps for each draw; by default one, or two where bins are wide.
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
    stats_dtypes_shapes = {  # noqa: RUF012
        "acceptance_rate": (float, []),
        "accept_latent": (float, []),
        "step_size": (float, []),
        "n_steps": (float, []),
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
        self._likelihoods: list[BinnedLikelihood] = []
        self._target: Target
        if parts is None:
            self._target = GraphTarget(model, moving, example, **(compile_kwargs or {}))
        else:
            self._target = BinnedTarget(model, parts, moving, example, **(compile_kwargs or {}))
            if self._target.latent in moving:
                likelihood = BinnedLikelihood(parts.bins, wide_cells(parts.bins))
                self._likelihoods = [likelihood, replace(likelihood, backwards=True)][
                    : 1 + any(likelihood.cut)
                ]
        self._sweeps = (
            max(1, len(self._likelihoods)) if sweeps is None else check_count(sweeps, "sweeps")
        )
        self._refreshes = [
            LatentRefresh(np.full(len(each.bins), 3.0)) for each in self._likelihoods
        ]
        self._sweeps_done = 0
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
        target = self._target
        stats: Stats = defaultdict(list)
        state = State(target.space.ravel(point), dict(point), math.nan)
        if isinstance(target, BinnedTarget):
            target.hold_latents(point)
        for _ in range(self._sweeps):
            state = self._sweep(state, stats)
            self._sweeps_done += 1
        result = {**state.given, **target.space.unravel(state.x)}
        if isinstance(target, BinnedTarget) and self._likelihoods:
            result[target.latent] = scores(target.positions)
        return result, [
            {name: sum(stats[name]) / max(len(stats[name]), 1) for name in self.stats_dtypes_shapes}
        ]

    def _sweep(self, state: State, stats: Stats) -> State:
        target = self._target
        if not isinstance(target, BinnedTarget):
            return self._move_parameters(self._evaluate(state), stats)
        turn = self._sweeps_done % max(len(self._likelihoods), 1)
        if self._likelihoods:
            target.likelihood = self._likelihoods[turn]
        _, at = target.priors.forward(state.x, state.given)
        target.positions = target.likelihood.from_marginal(target.positions, at)
        state = self._evaluate(state)
        # Wide bins leave more to the latents, so they get a second try.
        for _ in self._likelihoods:
            state, acceptance = self._refreshes[turn].move(target, state, self.rng, self.tune)
            stats["accept_latent"].append(acceptance)
        for entries, shape in self._sparse:
            state = refresh_sparse(target, state, entries, shape, self.rng)
        state = self._move_parameters(state, stats)
        _, at = target.priors.forward(state.x, state.given)
        target.positions = target.likelihood.to_marginal(target.positions, at)
        return state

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
