"""The one way in which our steps adapt a step size."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass
class StepSize:
    """A step size, or an array of them, steered to a target acceptance rate (Robbins-Monro).

    An update moves the logarithm by the error in acceptance, times a gain that falls as
    (updates + delay) ** -decay.
    """

    value: Any
    target: float
    largest: Any
    delay: int = 3
    decay: float = 0.6
    updates: int = 0

    @property
    def gain(self) -> float:
        return 2.0 * (self.updates + self.delay) ** -self.decay

    def update(self, acceptance: Any) -> None:
        self.updates += 1
        exp, least = (math.exp, min) if isinstance(self.value, float) else (np.exp, np.minimum)
        self.value = least(self.value * exp(self.gain * (acceptance - self.target)), self.largest)
