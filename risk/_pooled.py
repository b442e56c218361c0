"""A prediction that is held as simulated outcomes, and so can be saved without its model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lossbayes.numerics._types import Floats
from lossbayes.risk._covers import Cover, apply_covers
from lossbayes.risk._history import History
from lossbayes.risk._pool import Pool
from lossbayes.risk._predictive import Predictive


@dataclass(frozen=True, eq=False)
class Pooled(Predictive):
    """`held` has the gross outcomes."""

    held: Pool
    names: Sequence[Hashable]
    past: History | None
    seed: int
    covers: tuple[Cover, ...] = ()

    @property
    def parts(self) -> Sequence[Hashable]:
        return self.names

    @property
    def history(self) -> History | None:
        return self.past

    def under(self, covers: Sequence[Cover]) -> Self:
        return replace(self, covers=tuple(covers))

    @cached_property
    def pool(self) -> Pool:
        losses = self.held.losses
        covered = apply_covers(self.covers, losses.reshape(-1, 1, losses.shape[2]))
        return self.held._replace(losses=covered.reshape(losses.shape))

    def _interval_pool(self, part: int | None) -> Pool:
        return self.pool

    def outcomes(self, draws: int, repeats: int, rng: np.random.Generator) -> Floats:
        return self.pool.resampled(draws, repeats, rng)
