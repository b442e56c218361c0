"""The prior over each pair's family."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lossbayes.models._vine.default_priors import DefaultPrior, Fixed, Point
from lossbayes.numerics._pairs.registry import NAMES, Candidates, candidate_codes
from lossbayes.numerics._types import Floats, Ints


class FamilyPrior(DefaultPrior):
    """Each pair is equally likely to be of each candidate family. The variable holds codes."""

    def __init__(self, candidates: Ints) -> None:
        self._candidates = candidates

    def register(self) -> Any:
        chances = np.isin(range(len(NAMES)), self._candidates) / len(self._candidates)
        variable = pm.Categorical("family", chances, dims="pair")
        variable.tag.candidates = self._candidates
        return variable

    def log_prior(self, x: Floats, given: Point) -> tuple[float, np.ndarray]:
        return 0.0, np.asarray(given["family"], dtype=np.int64)


class _OneFamily(Fixed):
    def register(self) -> Any:
        return pt.constant(self._value)


def family_prior(families: Candidates, pairs: int) -> DefaultPrior | None:
    """None if every pair is a t copula."""
    codes = candidate_codes(families)
    if len(codes) > 1:
        return FamilyPrior(codes)
    return _OneFamily(codes.repeat(pairs)) if codes.any() else None
