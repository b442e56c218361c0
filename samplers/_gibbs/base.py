"""What the three updates of Suzuki's Metropolis-within-Gibbs sampler share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import pymc as pm

from lossbayes.models._vine.parts import BinnedParts
from lossbayes.samplers._vine.base import VineStep


class ThesisStep(VineStep):
    """A step that updates its own variables of `vine_model`, and holds the latent uniforms."""

    def _choose_vars(
        self, model: pm.Model, parts: BinnedParts | None, asked: list[Any] | None
    ) -> list[Any]:
        name = type(self).__name__
        if parts is None:
            raise ValueError(f"{name} needs a model from lb.models.vine_model")
        own = [model.rvs_to_values[rv] for rv in self._own_variables(model, parts)]
        if asked is not None and set(asked) != set(own):
            raise ValueError(f"{name} updates exactly these variables: {own}")
        return own

    @abstractmethod
    def _own_variables(self, model: pm.Model, parts: BinnedParts) -> list[Any]:
        """The random variables that this step updates."""
