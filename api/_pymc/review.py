"""How the result of a user's PyMC model could have been different."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lossbayes._pymc.result import PyMCResult
from lossbayes._review import trials as common
from lossbayes._review.review import Review
from lossbayes._review.tilts import Tilt, log_density, prior_tilts, tilted
from lossbayes._review.trials import Step, Trial, UnknownError
from lossbayes._review.weights import resampled_rows
from lossbayes.numerics._types import Floats


class PyMCReview(Review):
    subject = "the result of a PyMC model"
    fit: PyMCResult

    def trials(self) -> Iterator[Trial]:
        yield from prior_tilts(self)
        if "model" not in self.fit._built:
            return
        yield from tilted(self, list(self._data_tilts()))
        make = partial(self.fit.refit, random_seed=self.fit._predictive.seed + 1)
        yield Trial(common.SEED, "another seed", make, portable=False)

    def _data_tilts(self) -> Iterator[Tilt]:
        """For each observed vector. Its entries are taken to be in order of time."""
        model = self.fit.model
        for variable in model.observed_RVs:
            seen = model.rvs_to_values[variable].eval(mode="FAST_COMPILE")
            if seen.ndim != 1 or len(seen) < 3 or pm.logp(variable, seen).ndim != 1:
                continue
            name, top = variable.name, int(seen.argmax())
            largest, ends = f"the largest value of {name}", f"the periods of {name}"
            yield Tilt(largest, f"{largest} left out", partial(_entry, name, seen, top, -1))
            twice = partial(_entry, name, 2 * seen, top, 1)
            yield Tilt(largest, f"a new value of {name}, twice the largest", twice)
            for end, place in ("first", 0), ("last", len(seen) - 1):
                term = partial(_entry, name, seen, place, -1)
                yield Tilt(ends, f"the {end} value of {name} left out", term)

    def reweighted(self, topic: str, name: str, log_weights: Floats, *rest: Any) -> Trial:
        """Only some of the draws have outcomes."""
        count = len(self.fit._predictive.held.losses)
        rows = np.arange(count) * len(log_weights) // count
        return super().reweighted(topic, name, log_weights[rows], *rest)

    def resampled(self, log_weights: Floats) -> PyMCResult:
        predictive, pool = self.fit._predictive, self.fit._predictive.held
        held = pool._replace(losses=pool.losses[resampled_rows(log_weights)])
        return self.fit._seen_as(replace(predictive, held=held))

    def steps(self, new: Review, from_scratch: bool) -> tuple[list[Step], bool]:
        ours, theirs = (each.fit._predictive for each in (self, new))
        named = self.fit._terms["variable"] == new.fit._terms["variable"]
        drawn = self.fit._groups["posterior"].equals(new.fit._groups["posterior"])
        if named and drawn and ours.seed != theirs.seed and _alike(ours, theirs):
            return [], True
        raise UnknownError("its model is your own")


def _alike(*predictives: Any) -> bool:
    """The draws may be the same while the variable's definition is not, so compare outcomes."""
    found = np.array([each.law().var(np.array([0.1, 0.5, 0.9, 0.99])) for each in predictives])
    errors = np.hypot.reduce(np.abs(found[:, 0] * found[:, 1]))
    return bool(np.all(np.abs(found[0, 0] - found[1, 0]) <= 5 * errors))


def _entry(name: str, values: Floats, place: int, sign: int, model: pm.Model) -> Any:
    """The log-likelihood of one entry, to be added or taken away."""
    return sign * log_density(model[name], pt.as_tensor(values))[place]
