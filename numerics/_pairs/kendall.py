"""From Kendall's tau to a family's parameter, where only the reverse has a formula.

The parameter is tau / (1 - tau) times a smooth, bounded factor, which is tabulated as a polynomial
on each of some equal pieces of [0, 1].
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lossbayes.numerics._compiled.elementary import fit_polynomial, fused
from lossbayes.numerics._compiled.jit import inline
from lossbayes.numerics._types import Floats

_PIECES, _TERMS = 16, 12
_ITERATIONS = 30


def tabulate(odds_of_tau: Callable[[Floats], Floats]) -> Floats:
    """`odds_of_tau` gives tau / (1 - tau), and must be roughly proportional to the parameter."""

    def factor(place: Floats) -> Floats:
        tau = (np.arange(_PIECES) + (place[:, None] + 1) / 2) / _PIECES
        odds = parameter = tau / (1 - tau)
        for _ in range(_ITERATIONS):
            parameter = parameter * odds / odds_of_tau(parameter)
        return parameter / odds

    return np.ascontiguousarray(fit_polynomial(factor, _TERMS).T)


@inline
def look_up(table: Floats, tau: float) -> tuple[float, float]:
    """The parameter, and its derivative in tau."""
    piece = min(int(tau * _PIECES), _PIECES - 1)
    place, factor, slope = 2.0 * (tau * _PIECES - piece) - 1.0, 0.0, 0.0
    for power in range(_TERMS - 1, -1, -1):
        factor, slope = fused(factor, place, table[piece, power]), fused(slope, place, factor)
    odds = tau / (1.0 - tau)
    return odds * factor, factor / (1.0 - tau) ** 2 + odds * slope * 2.0 * _PIECES
