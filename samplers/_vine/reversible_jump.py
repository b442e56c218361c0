"""Reversible jump over which pairs of the vine are independent, and over their families."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from pymc.step_methods.state import dataclass_state
from pytensor.tensor import TensorVariable

from lossbayes.models._vine.default_priors import UniformPrior
from lossbayes.models._vine.parts import BinnedParts, copula_variables, family_variables
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._vine.structure import pair_cells
from lossbayes.samplers._hmc.paths import State
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._vine.family_frame import FamilyFrame, Reframed
from lossbayes.samplers._vine.family_moves import FamilyMoves
from lossbayes.samplers._vine.family_survey import Choices
from lossbayes.samplers._vine.hmc import Stats, VineHMC, VineHMCState
from lossbayes.samplers._vine.jumps import Jumps, fit_logistic
from lossbayes.samplers._vine.local import LocalTarget, is_long

DEFAULT_PILOT = 120
_PRIOR_DRAWS = 400
# Sweeps in a draw, as far as the moves among families assume until tuning has settled them.
_EXPECTED_SWEEPS = 2
# Sweeps after the pilot at which tuning looks for a trapped chain; and the least log gain.
_RESCUES, _RESCUE_GAIN = (5, 15, 40), 5.0


@dataclass_state
class ReversibleJumpState(VineHMCState):
    _jumps: Jumps
    _families: FamilyMoves | None
    _pilot_left: int
    _start: np.ndarray | None
    _pilot_estimate: np.ndarray | None
    _since_pilot: int


class ReversibleJump(VineHMC):
    """Update the pairs' indicators and their parameters as one block.

    Each sweep tries a BIRTH or a DEATH for pairs in random order, then a STAY: the Hamiltonian move
    of `VineHMC` within the current model. Tuning opens with a pilot run of the full model, after
    which the chain returns to the model it started from. Birth proposals are fitted to the pilot
    and to later tuning, and are fixed after it.

    Where `vine_model` was given several `families`, a sweep also moves pairs among them, with or
    without `select=True`.

    It works on `vine_model(select=True)`, and on any model with one `DVineCopula` whose `included`
    is a free variable of zeros and ones, such as `Inclusion` or `pm.Bernoulli`. An independent
    pair's `rho` is drawn from its prior; mask it with `included` before summarising.

    Parameters
    ----------
    vars : list, optional
        The indicators and the continuous variables to update. By default the variables of the
        copula, or all of `vine_model`'s.
    pilot : int
        Sweeps of the pilot. Tune for at least twice as many.
    **kwargs
        `sweeps`, `target_accept` and the other arguments of `VineHMC`.

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", chapter 3.

    Examples
    --------
    >>> import lossbayes as lb, pymc as pm
    >>> u = lb.DVine([0.5, 0.3, 0.0], nu=5, included=[1, 1, 0]).rvs(200, random_state=1)
    >>> with pm.Model():
    ...     rho, included = pm.Uniform("rho", -1, 1, shape=3), lb.models.Inclusion("included", 3)
    ...     _ = lb.models.DVineCopula("u", rho, 5, included, observed=u)
    ...     step = lb.samplers.ReversibleJump()
    """

    name = "reversible_jump"
    stats_dtypes_shapes = VineHMC.stats_dtypes_shapes | {
        name: (np.float64, []) for name in ("deaths_tried", "deaths", "births_tried", "births")
    }
    _state_class = ReversibleJumpState

    def __new__(
        cls,
        vars: Sequence[TensorVariable] | None = None,
        *,
        pilot: int = DEFAULT_PILOT,
        **kwargs: Any,
    ) -> Any:
        # `pm.do` may have fixed the flags. PyMC chooses a step from each variable alone, which
        # cannot show that, and still sends the others here.
        model = pm.modelcontext(kwargs.get("model"))
        selected = any(getattr(rv.tag, "of_selecting_model", False) for rv in model.free_RVs)
        if (
            vars is not None
            and selected
            and not (copula_variables(model)[2] or family_variables(model))
        ):
            return VineHMC(vars, **kwargs)
        return super().__new__(cls, *([] if vars is None else [vars]), pilot=pilot, **kwargs)

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        pilot: int = DEFAULT_PILOT,
        **kwargs: Any,
    ) -> None:
        self._pilot = self._pilot_left = check_count(pilot, "pilot", 0)
        self._start: np.ndarray | None = None
        self._pilot_estimate: np.ndarray | None = None
        self._since_pilot = 0
        super().__init__(vars, **kwargs)

    def _choose_vars(
        self, model: pm.Model, parts: BinnedParts | None, asked: list[Any] | None
    ) -> list[Any]:
        rho, nu, included = copula_variables(model)
        chosen = {*rho, *nu, *included}
        return asked or [
            value
            for value in model.value_vars
            if model.values_to_rvs[value] in [*included, *family_variables(model)]
            or (
                value in model.continuous_value_vars
                and (parts or model.values_to_rvs[value] in chosen)
            )
        ]

    def _set_up(self, model: pm.Model, parts: BinnedParts | None, point: Point) -> None:
        rho, nu, included = copula_variables(model)
        self._keeps_pairs = not included
        super()._set_up(model, parts, point)
        discrete = [
            model.values_to_rvs[value] for value in self.vars if value in model.discrete_value_vars
        ]
        families = [rv for rv in family_variables(model) if rv in discrete]
        flagging = [rv for rv in discrete if rv not in families]
        if not discrete or flagging != included or [rv.ndim for rv in included] not in ([], [1]):
            raise ValueError(
                "ReversibleJump needs the copula's `included` to be one free vector of zeros and "
                "ones, and its only discrete variable; use select=True or lb.models.Inclusion"
            )
        pairs, space = len(point[model.rvs_to_values[discrete[0]].name]), self._target.space
        off = np.array([np.zeros(space.size), np.ones(space.size)])
        own, shared, of_rho, of_nu = [], [], [], []
        for rv in dict.fromkeys([*rho, *nu]):
            value = model.rvs_to_values[rv]
            if value not in self.vars:
                continue
            entries = np.flatnonzero(space.mask([value.name]))
            if len(entries) == pairs:
                own.append(entries)
            elif len(entries) == len(nu) == 1 and rv in nu:
                shared += list(entries)
            else:
                continue
            if rv not in rho:
                of_nu = list(entries) if len(nu) == 1 else []
            elif len(rho) == 1:
                of_rho = list(entries)
            default = parts.defaults.get(rv.name) if parts else None
            if default and isinstance(default.prior, UniformPrior):
                off[1, entries] = default.prior.logistic_scales
            else:
                off[:, entries] = fit_logistic(_prior_draws(model, rv))
        by_pair = np.reshape(own, (len(own), pairs)).T.astype(np.int64)
        at = self._target.priors.forward(space.ravel(point), point)[1] if parts else None
        flags = model.rvs_to_values[included[0]].name if included or not at else at.included
        codes = "family" if family_variables(model) else at and at.families
        places = [np.array(entries, dtype=np.int64) for entries in (shared, of_nu, of_rho)]
        self._jumps = Jumps(flags, by_pair, places[0], off, places[1], codes)
        if not included:
            self._pilot = self._pilot_left = 0
        self._families: FamilyMoves | None = None
        if parts and families:
            candidates, uniform = families[0].tag.candidates, "families" in parts.defaults
            frame = FamilyFrame(space.size, places[2], (pairs, len(candidates)))
            trees = np.diff(pair_cells(parts.bins.shape[1], parts.trees)).ravel()
            choices = Choices("family", candidates, places[1], trees, frame)
            self._families = FamilyMoves(choices, uniform)
            self._target.compile_families(space.ravel(point), point, candidates)
        self._local: LocalTarget | None = None
        # Under a prior of the user's, one pair's variables may bear on other pairs.
        if (
            parts
            and self._refresh
            and is_long(parts.bins.shape[1], parts.trees)
            and not parts.compiled_inputs
        ):
            self._local = LocalTarget(self._target, parts.bins, parts.trees)

    @property
    def _flags(self) -> str:
        """The name of the indicators. Only a model that has them gets a pilot."""
        assert isinstance(self._jumps.flags, str)
        return self._jumps.flags

    def _sweep(self, state: State, stats: Stats) -> State:
        if self.tune and self._pilot_left and self._start is None:
            self._start = state.given[self._flags].copy()
            state = self._switch(state, np.ones_like(self._start))
        elif self._start is not None and not (self.tune and self._pilot_left):
            state, self._start = self._switch(state, self._start), None
            self._pilot_estimate = self._jumps.on[0].copy()
        elif self.tune and self._pilot_estimate is not None:
            self._since_pilot += 1
            if self._since_pilot in _RESCUES:
                state = self._rescue(state, self._pilot_estimate)
        return super()._sweep(state, stats)

    def _rescue(self, state: State, estimate: np.ndarray) -> State:
        """Go back to the pilot's full model if it fits far better.

        Climbing from a sparse model, deeper pairs can take up a missing pair's dependence, and
        then no single birth is accepted.
        """
        jumps, x = self._jumps, state.x.copy()
        entries = np.r_[jumps.entries.ravel(), jumps.shared]
        x[entries] = estimate[entries]
        full = self._target.evaluate(
            x, {**state.given, self._flags: np.ones_like(state.given[self._flags])}
        )
        return full if full.logp > state.logp + _RESCUE_GAIN else state

    def _watch(self, state: State) -> None:
        if self._start is None:
            effects = np.where(self._jumps.unused(state), 0, state.x)
            self._thinning.watch(self._move.slow_coordinates(effects), self._jumps.included(state))

    def _switch(self, state: State, flags: np.ndarray) -> State:
        """Change the model outright, unless the new one has no density here."""
        switched = self._target.evaluate(state.x, {**state.given, self._flags: flags})
        return switched if np.isfinite(switched.logp) else state

    def _move_parameters(self, state: State, stats: Stats) -> State:
        local = self._local if self._start is None or self._families else None
        state, target = local.enter(state) if local else state, local or self._target
        if self._start is None:
            state, tally = self._jumps.move(target, state, self.rng, self.tune)
            for name, count in zip(
                ("deaths_tried", "deaths", "births_tried", "births"), tally.flat, strict=True
            ):
                stats[name].append(count)
        else:
            self._pilot_left -= 1
        if self._families:
            sweeps = self._thinning.settled or _EXPECTED_SWEEPS
            state = self._families.move(target, state, self._jumps, sweeps, self.rng, self.tune)
        state = local.leave(state) if local else state
        unused = self._jumps.unused(state) if self.tune else None
        if self._families:
            choices, included = self._families.choices, self._jumps.included(state)
            view = Reframed(self._target, *choices.frame.at(choices.places(state), included))
            state = view.leave(self._follow_gradient(view, view.enter(state), stats, unused))
        else:
            state = self._follow_gradient(self._target, state, stats, unused)
        if self.tune and self._pilot_left < 0.7 * self._pilot + 1:
            self._jumps.learn(state)
        return state

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Claim all variables of a `vine_model` that has several models, for a plain `pm.sample()`.

        Parameters
        ----------
        var : TensorVariable
            A free variable.
        has_grad : bool
            Whether the model's log-density has a gradient in it.
        """
        ours = getattr(var.tag, "of_selecting_model", False) and (
            has_grad or var.name in ("included", "family")
        )
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE


def _prior_draws(model: pm.Model, rv: Any) -> np.ndarray:
    """Draws of a variable from its prior, on the scale that steps see."""
    transform = model.rvs_to_transforms.get(rv)
    value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    try:
        draws = pm.draw(value, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        raise ValueError(
            f"choosing between models needs a proper prior on {rv.name!r} that can be drawn from"
        ) from None
    return draws.reshape(_PRIOR_DRAWS, -1)


# A tie in competence goes to the earlier entry.
STEP_METHODS[:0] = [ReversibleJump, VineHMC]
