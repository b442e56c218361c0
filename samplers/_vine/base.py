"""The set-up that all the vine's step methods share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from lossbayes.models._vine.parts import BinnedParts, find_binned
from lossbayes.numerics._types import Seed
from lossbayes.samplers._base import SeededStep
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._vine.targets import BinnedTarget, GraphTarget


class VineStep(SeededStep):
    """A step that finds the vine in its model, and starts every chain untuned."""

    default_blocked = True
    _uses_gradients = False
    _target: Any

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Seed = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        parts = find_binned(model)
        asked = None if vars is None else get_value_vars_from_user_vars(vars, model)
        self.vars = self._choose_vars(model, parts, asked)
        self.rng, self.tune = get_random_generator(rng), True
        point, options = initial_point or model.initial_point(), compile_kwargs or {}
        moving = [value.name for value in self.vars if self._uses_gradients]
        self._target = (
            GraphTarget(model, moving, point, **options)
            if parts is None
            else BinnedTarget(model, parts, moving, point, **options)
        )
        self._set_up(model, parts, point)
        # Take a step and undo it, so that kernels compile once and not in every chain.
        self._untuned = self.sampling_state
        self.step(point)
        self.sampling_state = self._untuned

    def set_rng(self, rng: Seed) -> None:
        """Start a chain: take its generator, and forget all earlier tuning.

        Parameters
        ----------
        rng : numpy.random.Generator
            The chain's generator.
        """
        self.sampling_state = self._untuned
        super().set_rng(rng)

    @abstractmethod
    def _choose_vars(
        self, model: pm.Model, parts: BinnedParts | None, asked: list[Any] | None
    ) -> list[Any]:
        """The value variables that this step updates."""

    @abstractmethod
    def _set_up(self, model: pm.Model, parts: Any, point: Point) -> None:
        """Prepare what stays the same from draw to draw."""
