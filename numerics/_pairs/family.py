"""What a family of pair copulas gives to the vine's kernel.

Between pairs, values are normal scores. A family works on a scale of its own, and its `map` goes
to and from that. In every family rho is sin(pi tau / 2), where tau is Kendall's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from lossbayes.numerics._compiled.operation import Differentiable

# What a map goes between: normal scores, the family's scale for a pair's two variables, and its
# scale for a value of h.
NORMAL, VARIABLE, CONDITIONAL = range(3)
# A map to a family's scale writes the value, and may fill two more registers with functions of it.
MAP_REGISTERS = 3


class Family(NamedTuple):
    """The operations of one family. Its density must be symmetric until it is rotated."""

    # From `a` on the scale `source` to `out` on `target`. Between two pairs that have the same
    # map, a value goes straight from one's scale to the other's.
    map: Differentiable
    # Writes h(a | b).
    h: Differentiable
    # Writes the variable whose h, given `b`, is `a`.
    inverse_h: Differentiable
    # Adds log c(a, b) to the total.
    log_density: Differentiable
    # From a tau in [0, 1) to the family's own parameter, and the derivative of that.
    from_tau: Callable[[float], tuple[float, float]]
    # Whether the operations depend on nu.
    has_nu: bool = False
    # Whether `log_density` reads h(a | b) from register `c`.
    density_reads_h: bool = False
    # Whether this is the family turned by 180 degrees.
    survival: bool = False
