"""The default sampler of the binned vine."""

from __future__ import annotations

import math
import numbers
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from lossbayes.models._vine.parts import BinnedParts, family_variables
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._compiled.normal import scores
from lossbayes.numerics._types import Floats, Seed
from lossbayes.numerics._vine.replicates import ReplicatedLikelihood
from lossbayes.numerics._vine.row_groups import suited_likelihood
from lossbayes.samplers._base import StatTypes
from lossbayes.samplers._hmc.gaussian_split import GaussianSplit
from lossbayes.samplers._hmc.hamiltonian import Hamiltonian
from lossbayes.samplers._hmc.metric import smooth_modes
from lossbayes.samplers._hmc.paths import State, Target
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._hmc.thinning import Thinning
from lossbayes.samplers._latents.tuning import MOST_CELLS, LatentTuning
from lossbayes.samplers._vine.base import VineStep
from lossbayes.samplers._vine.effort import (
    LAYER_TIME,
    has_stiff_corners,
    leapfrog_effort,
    split_effort,
)
from lossbayes.samplers._vine.local import BlockRefresh, is_long
from lossbayes.samplers._vine.refresh import (
    SPARSE_SHAPE,
    LatentRefresh,
    redraw_from_prior,
    refresh_sparse,
    sparse_batches,
)
from lossbayes.samplers._vine.targets import BinnedTarget

Stats = defaultdict[str, list[float]]

# The share of sweeps that also propose nu from its prior.
_NU_REDRAWS = 0.2


class _Draw(NamedTuple):
    point: Point
    state: State
    positions: Floats


@dataclass_state
class VineHMCState(StepMethodState):
    tune: bool
    _move: Hamiltonian | GaussianSplit
    _refresh: LatentRefresh | BlockRefresh | None
    _last: _Draw | None
    _thinning: Thinning
    _latents: LatentTuning | None


class VineHMC(VineStep):
    """Hamiltonian Monte Carlo for the binned vine, with latents that move with their bins.

    A sweep refreshes each row's latents and the empty bins by Metropolis steps, then moves every
    other continuous variable at once along the gradient. The latents' positions in their bins are
    held meanwhile; in a cell with wide bins they are measured by the vine's conditional
    distribution, starting from the cell that suits the row. Where the bins' probabilities are not
    among the variables, paths follow a fitted Gaussian and need few gradients, and latents that
    would hold the copula back move with it. It follows whatever priors the model has, and tunes
    itself.

    Parameters
    ----------
    vars : list, optional
        The variables to update; by default all continuous ones.
    sweeps : int, optional
        Sweeps for each draw; by default as many as tuning shows to be needed.
    target_accept : float, optional
        The acceptance rate that tuning aims for. A higher one takes shorter steps.
    model, initial_point, compile_kwargs, rng, blocked
        As for PyMC's own step methods.

    Notes
    -----
    A path whose energy strays is run again in shorter steps. The statistic ``diverging`` marks a
    draw in which even the shortest failed. The others are means over a draw's sweeps. Beside NUTS,
    those that both steps report gain a dimension.

    Examples
    --------
    >>> import lossbayes as lb, pymc as pm
    >>> with lb.models.vine_model(lb.example("thesis").iloc[:100, :3]):
    ...     step = lb.samplers.VineHMC()
    """

    name = "vine_hmc"
    # PyMC renames the first two to acceptance_rate and n_steps. Under those names, NUTS's own would
    # overwrite them.
    stats_dtypes_shapes: ClassVar[StatTypes] = {
        "mean_tree_accept": (np.float64, []),
        "tree_size": (np.float64, []),
        "accept_latent": (np.float64, []),
        "step_size": (np.float64, []),
        "sweeps": (np.float64, []),
        "diverging": (bool, []),
    }
    _uses_gradients = True
    # One Gaussian cannot fit the posteriors of models that include different pairs.
    _keeps_pairs = True
    _state_class = VineHMCState

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        sweeps: int | None = None,
        target_accept: float | None = None,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Seed = None,
        blocked: bool = True,
    ) -> None:
        if target_accept is not None and not (
            isinstance(target_accept, numbers.Real) and 0 < target_accept < 1
        ):
            raise ValueError(f"target_accept must lie between 0 and 1, got {target_accept!r}")
        self._sweeps = None if sweeps is None else check_count(sweeps, "sweeps")
        self._target_accept = target_accept
        super().__init__(
            vars, model=model, initial_point=initial_point, compile_kwargs=compile_kwargs, rng=rng
        )

    def _choose_vars(
        self, model: pm.Model, parts: BinnedParts | None, asked: list[Any] | None
    ) -> list[Any]:
        if asked is None and parts is None:
            raise ValueError(
                "VineHMC needs a model from lb.models.vine_model; use pm.NUTS for this one"
            )
        for value in set(asked or ()) & set(model.discrete_value_vars):
            raise ValueError(
                f"VineHMC cannot update the discrete {value.name!r}; use ReversibleJump"
            )
        return asked or model.continuous_value_vars

    def _set_up(self, model: pm.Model, parts: BinnedParts | None, point: Point) -> None:
        target, moving = self._target, [value.name for value in self.vars]
        self._refresh: LatentRefresh | BlockRefresh | None = None
        self._last: _Draw | None = None
        self._returns_latents = True
        self._latents: LatentTuning | None = None
        self._set_up_moves(parts, moving)
        self._thinning = Thinning(1, 4)
        if parts is not None:
            long = is_long(parts.bins.shape[1], parts.trees)
            if target.latent in moving:
                fixed_cdf = isinstance(parts.cdf, Constant) or (
                    parts.weights is None and "cdf" in parts.defaults
                )
                # Some families make far more of a position in a wide bin than the t does.
                replicate = bool(family_variables(model)) and not long
                target.likelihood = suited_likelihood(parts.bins, parts.trees, fixed_cdf, replicate)
                if fixed_cdf and not long and not family_variables(model):
                    self._set_up_latents(parts, moving)
            wide, split = not target.likelihood.is_marginal, isinstance(self._move, GaussianSplit)
            effort = (split_effort if split else leapfrog_effort)(parts, wide)
            self._thinning, self._move.step_size.target = effort.thinning, effort.target_accept
            if target.latent in moving:
                self._refresh = (
                    BlockRefresh.for_bins(parts.bins, parts.trees)
                    if wide and long
                    else LatentRefresh.for_rows(len(parts.bins), effort.refresh_period)
                )
        if self._sweeps is not None:
            self._thinning.settled = self._sweeps
        if self._target_accept is not None:
            self._move.step_size.target = self._target_accept

    def _set_up_latents(self, parts: BinnedParts, moving: list[str]) -> None:
        plain, split = self._target.likelihood, isinstance(self._move, GaussianSplit)
        if split and not plain.is_marginal and parts.bins.shape[1] <= MOST_CELLS:
            # A pair's own move relies on the default prior's scale.
            rho = {"rho_interval__"} & set(moving) if "rho" in parts.defaults else ()
            self._latents = LatentTuning(plain, np.flatnonzero(self._target.space.mask(rho)))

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
        self._move: Hamiltonian | GaussianSplit
        self._shared_nu: int | None = None
        plain = self._keeps_pairs and not shape.any() and not self._sparse
        if parts is not None and plain and not has_stiff_corners(parts):
            bounded = [name for name in ("rho", "nu") if name in parts.defaults]
            logistic = space.mask(f"{name}_interval__" for name in bounded)
            self._move = GaussianSplit(others, logistic)
            nu = np.flatnonzero(space.mask(["nu_interval__"]) & logistic & others)
            self._shared_nu = int(nu[0]) if len(nu) == 1 else None
        else:
            self._move = Hamiltonian(shape, others, smooth_modes(shape, group))

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        """Return the next point, and the step's statistics.

        Parameters
        ----------
        point : dict
            The current value of each variable, by name.
        """
        stats: Stats = defaultdict(list)
        state = self._enter(point)
        sweeps = self._thinning.sweeps(self.tune)
        for _ in range(sweeps):
            state = self._sweep(state, stats)
        stats["sweeps"].append(sweeps)
        if self.tune:
            self._watch(state)
        means = {
            name: sum(stats[name]) / max(len(stats[name]), 1) for name in self.stats_dtypes_shapes
        }
        means["diverging"] = means["diverging"] > 0
        return self._leave(state), [means]

    def _watch(self, state: State) -> None:
        self._thinning.watch(self._move.slow_coordinates(state.x))

    def _enter(self, point: Point) -> State:
        target, last = self._target, self._last
        x = target.space.ravel(point)
        if not isinstance(target, BinnedTarget):
            return self._evaluate(State(x, dict(point), math.nan))
        if self._latents:
            target.likelihood = self._latents.likelihood
        # Unless another step has moved something, go on from where the last draw left off.
        if last and all(
            value is last.point[name] or np.array_equal(value, last.point[name])
            for name, value in point.items()
        ):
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
            likelihood = target.likelihood
            # The seed is drawn in any case, so that keeping the latents changes no other draw.
            seed = self.rng.integers(2**63) if isinstance(likelihood, ReplicatedLikelihood) else 0
            if self._refresh and self._returns_latents:
                _, at = target.priors.forward(state.x, state.given)
                positions = likelihood.settle(target.positions, at, int(seed))
                point[target.latent] = scores(likelihood.to_marginal(positions, at))
            self._last = _Draw(dict(point), state, target.positions)
        return point

    def _sweep(self, state: State, stats: Stats) -> State:
        target = self._target
        if isinstance(target, BinnedTarget):
            if self._latents:
                state = self._move_with_latents(self._latents, state)
            if self._refresh:
                state, acceptance = self._refresh.move(target, state, self.rng, self.tune)
                stats["accept_latent"].append(acceptance)
            if self._shared_nu is not None and self.rng.random() < _NU_REDRAWS:
                state = redraw_from_prior(target, state, self._shared_nu, self.rng)
            for batch in self._sparse:
                # The last batch also takes the gradient, which the next move would need anyway.
                evaluate = target.differentiate if batch is self._sparse[-1] else target.evaluate
                state = refresh_sparse(evaluate, state, *batch, self.rng)
        return self._move_parameters(state, stats)

    def _move_with_latents(self, latents: LatentTuning, state: State) -> State:
        if self.tune:
            state = latents.learn(self._target, state, self.rng)
            if latents.layer and latents.alone and isinstance(self._move, GaussianSplit):
                self._move.leave_out(latents.layer.entry)
                self._thinning.time = min(self._thinning.time, LAYER_TIME)
            if isinstance(self._refresh, LatentRefresh) and latents.likelihood is not latents.plain:
                self._refresh.period, self._refresh.thorough = 1, True
        if latents.layer:
            state = latents.layer.move(self._target, latents.plain, state, self.rng, self.tune)
        return state

    def _evaluate(self, state: State) -> State:
        state = self._target.evaluate(state.x, state.given)
        if not math.isfinite(state.logp):
            raise ValueError(
                "the model has no density where the chain stands; the priors must keep rho "
                "within (-1, 1) and nu within (0, 1e6], and give each observed bin some probability"
            )
        return state

    def _move_parameters(self, state: State, stats: Stats) -> State:
        return self._follow_gradient(self._target, state, stats)

    def _follow_gradient(
        self, target: Target, state: State, stats: Stats, unused: np.ndarray | None = None
    ) -> State:
        moved = self._move.move(target, state, self.rng, self.tune, unused)
        stats["mean_tree_accept"].append(moved.accepted)
        stats["tree_size"].append(moved.steps)
        stats["step_size"].append(self._move.step_size.value)
        stats["diverging"].append(moved.diverged)
        return moved.state

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Claim the continuous variables of `vine_model`, for a plain `pm.sample()`.

        Parameters
        ----------
        var : TensorVariable
            A free variable.
        has_grad : bool
            Whether the model's log-density has a gradient in it.
        """
        ours = getattr(var.tag, "of_vine_model", False) and has_grad
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE
