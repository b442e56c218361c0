"""Suzuki's update of the latent uniforms."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from lossbayes.models._vine.parts import BinnedParts
from lossbayes.numerics._compiled.normal import scores
from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._vine.binned import BinnedLikelihood
from lossbayes.samplers._base import StatTypes
from lossbayes.samplers._gibbs.base import ThesisStep
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._vine.refresh import update_rows


class LatentMetropolis(ThesisStep):
    """Propose each row of latents from the vine truncated to its box, cell by cell.

    A row is accepted on the ratio of the products of the intervals' conditional masses.

    Parameters
    ----------
    vars : list, optional
        The variable `latent_score`, which is also the default.
    model, initial_point, compile_kwargs, rng, blocked
        As for PyMC's own step methods.

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", (2.12), (2.14).
    """

    name = "latent_metropolis"
    stats_dtypes_shapes: ClassVar[StatTypes] = {"accept_latent": (np.float64, [])}

    def _own_variables(self, model: pm.Model, parts: BinnedParts) -> list[Any]:
        return [parts.latent]

    def _set_up(self, model: pm.Model, parts: BinnedParts, point: Point) -> None:
        self._target.likelihood = BinnedLikelihood.conditional(parts.bins)

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        """Return the next point, and the step's statistics.

        Parameters
        ----------
        point : dict
            The current value of each variable, by name.
        """
        target = self._target
        x = target.space.ravel(point)
        _, at = target.priors.forward(x, point)
        target.hold_latents(point)
        target.positions = target.likelihood.from_marginal(target.positions, at)
        proposed = open_uniforms(self.rng, target.positions.shape)
        _, accepted = update_rows(target, target.evaluate(x, point), proposed, self.rng)
        latent = scores(target.likelihood.to_marginal(target.positions, at))
        return {**point, target.latent: latent}, [{"accept_latent": float(accepted.mean())}]
