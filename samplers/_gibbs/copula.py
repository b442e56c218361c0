"""Suzuki's update of rho and nu."""

from __future__ import annotations

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from scipy import special

from lossbayes.models._vine.parts import BinnedParts, copula_variables
from lossbayes.samplers._base import StatTypes
from lossbayes.samplers._gibbs.base import ThesisStep
from lossbayes.samplers._hmc.adaptation import StepSize
from lossbayes.samplers._hmc.paths import accepts
from lossbayes.samplers._hmc.space import Point

_TARGET_ACCEPTANCE = 0.44


class Support(NamedTuple):
    """An interval, and PyMC's map from the real line onto it."""

    low: float
    high: float

    def value(self, x: float) -> float:
        if math.isinf(self.high):
            return x if math.isinf(self.low) else self.low + math.exp(x)
        if math.isinf(self.low):
            return self.high - math.exp(x)
        return self.low + (self.high - self.low) * float(special.expit(x))

    def log_gaps(self, value: float) -> list[float]:
        """The log distances to the finite ends; but for a constant, they sum to log Jacobian."""
        return [math.log(gap) for gap in (value - self.low, self.high - value) if gap < math.inf]

    def unconstrained(self, value: float) -> float:
        gaps = self.log_gaps(value)
        return gaps[0] - sum(gaps[1:]) if gaps else value

    def masses(self, value: float, scale: float) -> tuple[float, float]:
        """The probability that a normal step falls below the interval, and inside it."""
        below, upto = special.ndtr([(self.low - value) / scale, (self.high - value) / scale])
        return below, upto - below


def _supports(model: pm.Model, rv: Any, size: int) -> list[Support]:
    transform = model.rvs_to_transforms.get(rv)
    if transform is None:
        return [Support(-math.inf, math.inf)] * size
    probes = np.array([-math.inf, math.inf, 0.5])[:, None] * np.ones(size)
    with np.errstate(all="ignore"):
        ends = transform.backward(pt.as_tensor(probes), *rv.owner.inputs).eval(mode="FAST_COMPILE")
    supports = [Support(*sorted(column[:2])) for column in ends.T.tolist()]
    if ends.shape != probes.shape or not np.allclose([s.value(0.5) for s in supports], ends[2]):
        raise ValueError(
            f"the thesis's sampler cannot walk on the support of {rv.name!r}; use sampler='auto'"
        )
    return supports


@dataclass_state
class CopulaMetropolisState(StepMethodState):
    tune: bool
    _scales: StepSize


class CopulaMetropolis(ThesisStep):
    """Move each rho, then nu, by a normal random walk truncated to its prior's support.

    The scales adapt during tuning only.

    Parameters
    ----------
    vars : list, optional
        The variables behind `rho` and `nu`, which is also the default.
    model, initial_point, compile_kwargs, rng, blocked
        As for PyMC's own step methods.

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", (2.17), (2.20).
    """

    name = "copula_metropolis"
    stats_dtypes_shapes: ClassVar[StatTypes] = {
        "accept_rho": (np.float64, []),
        "accept_nu": (np.float64, []),
    }
    _state_class = CopulaMetropolisState

    def _own_variables(self, model: pm.Model, parts: BinnedParts) -> list[Any]:
        rho, nu, _ = copula_variables(model)
        return [rv for rv in dict.fromkeys([*rho, *nu]) if rv.dtype.startswith("float")]

    def _set_up(self, model: pm.Model, parts: BinnedParts, point: Point) -> None:
        self._walks: list[tuple[int, Support, str]] = []
        rho = copula_variables(model)[0]
        for value in self.vars:
            rv, entries = (
                model.values_to_rvs[value],
                np.flatnonzero(self._target.space.mask([value.name])),
            )
            for entry, support in zip(entries, _supports(model, rv, len(entries)), strict=True):
                self._walks.append(
                    (int(entry), support, "accept_rho" if rv in rho else "accept_nu")
                )
        scales = np.array([0.1 if stat == "accept_rho" else 1.0 for *_, stat in self._walks])
        widths = [support.high - support.low for _, support, _ in self._walks]
        self._scales = StepSize(scales, _TARGET_ACCEPTANCE, widths)

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        """Return the next point, and the step's statistics.

        Parameters
        ----------
        point : dict
            The current value of each variable, by name.
        """
        target, rng = self._target, self.rng
        target.hold_latents(point)
        state = target.evaluate(target.space.ravel(point), point)
        accepted = np.zeros(len(self._walks))
        for k, ((entry, support, _), scale) in enumerate(
            zip(self._walks, self._scales.value, strict=True)
        ):
            old = support.value(state.x[entry])
            below, inside = support.masses(old, scale)
            new = old + scale * special.ndtri(below + rng.random() * inside)
            if not support.low < new < support.high:
                continue
            x = state.x.copy()
            x[entry] = support.unconstrained(new)
            proposal = target.evaluate(x, point)
            log_jacobian = sum(support.log_gaps(new)) - sum(support.log_gaps(old))
            log_truncation = math.log(inside / support.masses(new, scale)[1])
            if accepts(proposal.logp - state.logp - log_jacobian + log_truncation, rng):
                state, accepted[k] = proposal, 1
        if self.tune:
            self._scales.update(accepted)
        stats = {}
        for name in self.stats_dtypes_shapes:
            own = accepted[[stat == name for *_, stat in self._walks]]
            stats[name] = float(own.mean()) if len(own) else math.nan
        return {**point, **target.space.unravel(state.x)}, [stats]
