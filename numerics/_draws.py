"""Random draws that stay clear of the values at which a logarithm fails."""

from __future__ import annotations

import numpy as np

from lossbayes.numerics._types import Floats


def open_uniforms(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Uniform draws that are never exactly 0."""
    draws = rng.random(shape)
    return np.maximum(draws, 2.0**-54, out=draws)


def draw_log_gamma(shape: Floats, rng: np.random.Generator) -> Floats:
    """Logarithms of standard gamma draws, right where the draws themselves would underflow."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape
