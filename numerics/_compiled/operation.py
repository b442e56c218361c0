"""What the vine's loop hands to each operation that it runs.

An operation works on a block of rows at once. `x` is the workspace: `x[k]` is register k, with one
value for each row of the block. `dx[k]` is the gradient in that register.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from lossbayes.numerics._types import Floats

# The workspace ends with registers that all operations share. `x[TOTAL]` sums each row's
# log-density, and `dx[TOTAL]` is the row's weight. Any operation may overwrite the scratch ones.
SHARED_REGISTERS = 4
SCRATCH, TOTAL = -SHARED_REGISTERS, -1
MEMO_SHAPE = (46, 26)


class Operation(NamedTuple):
    """One line of a program. It reads the registers `a`, `b` and `c`, and writes from `out` on."""

    code: int
    out: int
    a: int
    b: int
    c: int
    pair: int
    # The index of its nu.
    nu: int
    # For a map, the two scales.
    source: int
    target: int
    # For a map that ends an h: the register that stands in for `out` if the pair is independent.
    bypass: int
    # For an operation on a bin: the first of the two registers that hold its edges.
    box: int
    # Whether `a` is the pair's second variable, and whether the pair is turned by 180 degrees.
    swapped: int
    survival: int


class PairParameters(NamedTuple):
    """The parameters of an operation's pair."""

    rho: float
    nu: float
    # Room for what depends on nu alone. It lasts for one call, and its first row starts as zeros.
    memo: Floats


class Differentiable(NamedTuple):
    """An operation's two routines.

    `vjp` is the vector-Jacobian product. It adds to the gradients of the registers that `forward`
    read, may overwrite `dx[out]`, and returns the gradients in rho and nu. An operation that only
    makes a program's outputs has none.
    """

    forward: Callable[[Operation, Floats, PairParameters], None]
    vjp: Callable[[Operation, Floats, Floats, PairParameters], tuple[float, float]] | None = None
