"""A step that jumps between loss-ratio families by their marginal likelihoods."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from lossbayes.numerics._types import Seed
from lossbayes.samplers._base import SeededStep


class LossRatioStep(SeededStep):
    """Draw the family by its posterior probability, and then its parameters by conjugacy.

    Each draw is a Metropolis proposal, checked against the model's own density. For the model as
    `loss_ratio_model` builds it, draws are independent and all are accepted (but for about one in
    a thousand in the families whose shape is drawn from a grid). If you add terms to the model,
    the step stays correct, and the statistic ``accepted`` shows what that costs.

    Parameters
    ----------
    vars : list, optional
        Ignored: the step takes `family` and `z`.
    model : pymc.Model, optional
        From `loss_ratio_model`. By default, the model in context.
    initial_point, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> with loss_ratio_model([0.33, 0.42, 0.37, 0.29, 0.31]):
    ...     idata = pm.sample(step=LossRatioStep(), tune=10, progressbar=False)
    """

    name = "loss_ratio"
    # A float, as Metropolis has it, or the two could not share a chain.
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"accepted": (np.float64, [])}

    def __new__(
        cls,
        vars: list[TensorVariable] | None = None,
        *,
        model: pm.Model | None = None,
        **kwargs: Any,
    ) -> Any:
        # The variables move as one block, whatever is asked; PyMC would split a list of them.
        vars = _variables(pm.modelcontext(model)) if vars is None else vars
        return super().__new__(cls, vars, model=model, **{**kwargs, "blocked": True})

    def __init__(
        self,
        vars: list[TensorVariable] | None = None,
        *,
        model: pm.Model | None = None,
        initial_point: dict[str, np.ndarray] | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Seed = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = _variables(model)
        self._average = model["z"].tag.average
        self._log_density = model.compile_logp(**(compile_kwargs or {}))
        self.set_rng(rng)

    def _log_weight(self, point: dict[str, Any]) -> float:
        chosen = int(point.get("family", 0))
        proposal = self._average.log_probabilities[chosen]
        if proposal == -math.inf:
            return -math.inf
        proposal += self._average.families[chosen].log_proposal(point["z"])
        return float(self._log_density(point)) - proposal

    def step(
        self, point: dict[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        """Return the next point, and whether the proposal was accepted.

        Parameters
        ----------
        point : dict
            The current value of each variable, by name.
        """
        probabilities = np.exp(self._average.log_probabilities)
        chosen = self.rng.choice(probabilities.size, p=probabilities)
        proposed = {**point, "z": self._average.families[chosen].propose_scores(self.rng)}
        if "family" in point:
            proposed["family"] = np.asarray(chosen, dtype=point["family"].dtype)
        gain = self._log_weight(proposed) - self._log_weight(point)
        accepted = bool(gain > -self.rng.standard_exponential())
        return proposed if accepted else point, [{"accepted": float(accepted)}]


def _variables(model: pm.Model) -> list[Any]:
    if "z" not in model.named_vars or not hasattr(model["z"].tag, "average"):
        raise ValueError(
            "LossRatioStep needs a model from loss_ratio_model with built-in families and priors; "
            "sample any other with plain pm.sample()"
        )
    return [
        model.rvs_to_values[model[name]] for name in ("family", "z") if name in model.named_vars
    ]
