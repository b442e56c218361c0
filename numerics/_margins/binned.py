"""A cell's loss as bins whose probabilities vary by draw."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lossbayes.numerics._compiled.elementary import exp, log
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._types import Floats, Ints


@kernel
def _quantiles(
    uniforms: Floats, draws: Ints, cdf: Floats, lower: Floats, upper: Floats, power: Floats
) -> Floats:
    rows = len(uniforms)
    bins, values, exponent = np.empty(rows, np.int64), np.empty(rows), np.empty(rows)
    for i in range(rows):
        # Bisection without branches, which random uniforms would mispredict.
        u, draw, h, size = uniforms[i], np.uint64(draws[i]), 0, cdf.shape[1]
        while size > 1:
            half = size // 2
            h += half * (cdf[draw, np.uint64(h + half - 1)] <= u)
            size -= half
        start = cdf[draw, h - 1] if h else 0.0
        bins[i], values[i], exponent[i] = h, (u - start) / (cdf[draw, h] - start), power[h]
    for i in range(rows):
        values[i] = exp(exponent[i] * log(values[i] + 1e-300))
    for i in range(rows):
        low, high = lower[bins[i]], upper[bins[i]]
        values[i] = min(low + (high - low) * values[i], high)
    return values


@dataclass(frozen=True, eq=False)
class BinnedDistribution:
    """`cdf` is draws x bins; the other arrays are by bin, as in `Binning`."""

    cdf: Floats
    lower: Floats
    upper: Floats
    power: Floats
    cap: float

    def quantiles(self, uniforms: Floats, draws: Ints) -> Floats:
        """The loss at each uniform, under the draw beside it."""
        uniforms, draws = np.ascontiguousarray(uniforms), np.ascontiguousarray(draws)
        losses = _quantiles(uniforms, draws, self.cdf, self.lower, self.upper, self.power)
        return np.minimum(losses, self.cap, out=losses)
