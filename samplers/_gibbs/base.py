"""What the three updates of Suzuki's Metropolis-within-Gibbs sampler share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from lossbayes.models._vine.parts import BinnedParts, find_binned
from lossbayes.samplers._base import SeededStep
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._vine.targets import BinnedTarget


class ThesisStep(SeededStep):
    """A step that updates its own variables of `vine_model`, and holds the latent uniforms."""

    default_blocked = True

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        parts = find_binned(model)
        name = type(self).__name__
        if parts is None:
            raise ValueError(f"{name} needs a model from lb.models.vine_model")
        self.vars = [model.rvs_to_values[rv] for rv in self._own_variables(model, parts)]
        if vars is not None and set(get_value_vars_from_user_vars(vars, model)) != set(self.vars):
            raise ValueError(f"{name} updates exactly these variables: {self.vars}")
        self.rng = get_random_generator(rng)
        self.tune = True
        example = initial_point or model.initial_point()
        self._target = BinnedTarget(model, parts, [], example, **(compile_kwargs or {}))
        self._set_up(model, parts)
        self._compile(example)

    @abstractmethod
    def _own_variables(self, model: pm.Model, parts: BinnedParts) -> list[Any]:
        """The random variables that this step updates."""

    @abstractmethod
    def _set_up(self, model: pm.Model, parts: BinnedParts) -> None:
        """Prepare what stays the same from draw to draw."""
