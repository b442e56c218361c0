"""The posterior as our step methods see it: a log-density of one flat vector, given the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from lossbayes.models._vine.parts import BinnedParts
from lossbayes.numerics._compiled.normal import probabilities
from lossbayes.numerics._pairs.registry import HAS_NU
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import BinnedLikelihood
from lossbayes.samplers._hmc.paths import State
from lossbayes.samplers._hmc.space import Point, Space
from lossbayes.samplers._vine.priors import PointFunction, Priors, flat_gradient


def _continuous_names(model: pm.Model) -> list[str]:
    return [value.name for value in model.continuous_value_vars]


class GraphTarget:
    """Any model's log-density, compiled."""

    def __init__(
        self, model: pm.Model, moving: Sequence[str], initial_point: Point, **compile_kwargs: Any
    ) -> None:
        self.space = Space(_continuous_names(model), initial_point)
        logp = model.logp()
        gradient = flat_gradient(logp, model, self.space, moving)
        self._value = PointFunction(model, self.space, [logp], **compile_kwargs)
        self._both = PointFunction(model, self.space, [logp, gradient], **compile_kwargs)

    def evaluate(self, x: Floats, given: Point) -> State:
        return State(x, given, float(self._value(x, given)[0]))

    def differentiate(self, x: Floats, given: Point) -> State:
        logp, gradient = self._both(x, given)
        return State(x, given, float(logp), gradient)

    def evaluate_prior_change(self, x: Floats, state: State) -> State:
        """Evaluate at an `x` that the copula cannot tell from the state's."""
        return self.evaluate(x, state.given)


class BinnedTarget:
    """The binned model's log-density, with `positions` held as `likelihood` measures them."""

    def __init__(
        self,
        model: pm.Model,
        parts: BinnedParts,
        moving: Sequence[str],
        initial_point: Point,
        **compile_kwargs: Any,
    ) -> None:
        self.latent = model.rvs_to_values[parts.latent].name
        self.space = Space(
            [name for name in _continuous_names(model) if name != self.latent], initial_point
        )
        self.priors = Priors(model, parts, self.space, moving, **compile_kwargs)
        self.likelihood = BinnedLikelihood.marginal(parts.bins)
        self.hold_latents(initial_point)

    def hold_latents(self, point: Point) -> None:
        """Take the positions from a point, as the margins measure them."""
        self.positions = probabilities(np.array(point[self.latent], dtype=float, order="C"))

    def evaluate(self, x: Floats, given: Point) -> State:
        log_prior, at = self.priors.forward(x, given)
        if not math.isfinite(log_prior):
            return State(x, given, -math.inf)
        rows = self.likelihood.log_weights(self.positions, at)
        return State(x, given, log_prior + float(rows.sum()), None, rows)

    def differentiate(self, x: Floats, given: Point) -> State:
        log_prior, at = self.priors.forward(x, given)
        if not math.isfinite(log_prior):
            return State(x, given, -math.inf)
        rows, cotangents = self.likelihood.gradient(self.positions, at)
        gradient = self.priors.vjp(x, given, cotangents)
        return State(x, given, log_prior + float(rows.sum()), gradient, rows)

    def compile_families(self, x: Floats, given: Point, codes: Ints) -> None:
        """Run each family's kernels now, or every chain would compile them for itself."""
        _, at = self.priors.forward(x, given)
        for code in codes:
            at = at._replace(
                included=np.ones_like(at.included), families=np.full(len(at.rho), code)
            )
            self.likelihood.gradient(self.positions, at)
            self.likelihood.log_weights(self.positions, at)
            self.likelihood.from_marginal(self.likelihood.to_marginal(self.positions, at), at)

    def evaluate_prior_change(self, x: Floats, state: State) -> State:
        """Evaluate at an `x` that differs from the state's only in unused pairs: no kernel time."""
        log_prior, at = self.priors.forward(x, state.given)
        _, before = self.priors.forward(state.x, state.given)
        used = at.included if at.families is None else at.included & HAS_NU[at.families]
        used = used if len(at.nu) > 1 else used.any(keepdims=True)
        if (
            state.rows is None
            or (at.rho != before.rho)[at.included].any()
            or (at.nu != before.nu)[used].any()
            or (at.cdf != before.cdf).any()
        ):
            return self.evaluate(x, state.given)
        return State(x, state.given, log_prior + float(state.rows.sum()), None, state.rows)
