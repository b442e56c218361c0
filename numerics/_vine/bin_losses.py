"""From uniforms to losses, through a cell's bins."""

from __future__ import annotations

import numpy as np

from lossbayes.numerics._compiled.elementary import exp, log
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._types import Floats


@kernel
def bin_quantiles(
    uniforms: Floats, cdf: Floats, lower: Floats, upper: Floats, power: Floats
) -> Floats:
    """The loss at each uniform (rows x cells); the other arguments are cells x bins."""
    rows, cells = uniforms.shape
    losses = np.empty((rows, cells))
    bins, position, exponent = np.empty(rows, np.int64), np.empty(rows), np.empty(rows)
    for cell in range(cells):
        edges = cdf[cell]
        for i in range(rows):
            # Bisection without branches, which random uniforms would mispredict.
            u, h, size = uniforms[i, cell], 0, len(edges)
            while size > 1:
                half = size // 2
                h += half * (edges[np.uint64(h + half - 1)] <= u)
                size -= half
            start = edges[h - 1] if h else 0.0
            bins[i], position[i], exponent[i] = h, (u - start) / (edges[h] - start), power[cell, h]
        for i in range(rows):
            position[i] = exp(exponent[i] * log(position[i] + 1e-300))
        for i in range(rows):
            low, high = lower[cell, bins[i]], upper[cell, bins[i]]
            losses[i, cell] = min(low + (high - low) * position[i], high)
    return losses
