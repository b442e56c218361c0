"""The base of our step methods."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from lossbayes.numerics._types import Seed

StatTypes = dict[str, tuple[type, list[int]]]


class SeededStep(BlockedStep):
    """A step method whose `rng` is set for each chain, under PyMC 5 and 6 alike."""

    sampling_state: Any

    def set_rng(self, rng: Seed) -> None:
        """Start a chain, as PyMC 5 asks.

        Parameters
        ----------
        rng : numpy.random.Generator
            The chain's generator.
        """
        self.rng = get_random_generator(rng, copy=False)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Start a chain, as PyMC 6 asks.

        Parameters
        ----------
        rng : numpy.random.Generator
            The chain's generator.
        tune, draws : int
            The chain's length, which our steps do not need.
        """
        self.set_rng(rng)
