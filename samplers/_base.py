"""The base of our step methods."""

from __future__ import annotations

from typing import Any

from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

StatTypes = dict[str, tuple[type, list[int]]]


class SeededStep(BlockedStep):
    """A step method whose `rng` is set for each chain, under PyMC 5 and 6 alike."""

    sampling_state: Any

    def set_rng(self, rng: Any) -> None:
        """Take the chain's generator, as PyMC 5 hands it over."""
        self.rng = get_random_generator(rng, copy=False)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Take the chain's generator, as PyMC 6 hands it over."""
        self.set_rng(rng)

    def _compile(self, example: Any) -> None:
        """Take a step and undo it, so that kernels compile once and not in every chain."""
        before = self.sampling_state
        self.step(example)
        self.sampling_state = before
