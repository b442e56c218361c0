"""The Gaussian pair copula, which has no tail dependence. Its scale is the normal score itself."""

from __future__ import annotations

import math

from lossbayes.numerics._compiled.elementary import log
from lossbayes.numerics._compiled.jit import inline, routine
from lossbayes.numerics._compiled.operation import Differentiable, Operation, PairParameters
from lossbayes.numerics._pairs.formulas import Slopes, from_formulas
from lossbayes.numerics._pairs.logit import Point
from lossbayes.numerics._pairs.t import from_tau
from lossbayes.numerics._types import Floats


@routine
def copy(op: Operation, x: Floats, pair: PairParameters) -> None:
    given, out = x[op.a], x[op.out]
    for i in range(len(out)):
        out[i] = given[i]


@routine
def copy_vjp(op: Operation, x: Floats, dx: Floats, pair: PairParameters) -> tuple[float, float]:
    d_given, d_out = dx[op.a], dx[op.out]
    for i in range(len(d_out)):
        d_given[i] += d_out[i]
    return 0.0, 0.0


@inline
def h(a: Point, b: Point, rho: float) -> Slopes:
    scale = 1.0 / math.sqrt((1.0 - rho) * (1.0 + rho))
    score = scale * (a.value - rho * b.value)
    return Slopes(score, scale, -rho * scale, scale * (score * rho * scale - b.value))


@inline
def inverse_h(w: Point, b: Point, rho: float) -> float:
    return math.sqrt((1.0 - rho) * (1.0 + rho)) * w.value + rho * b.value


@inline
def log_density(a: Point, b: Point, rho: float) -> Slopes:
    w = h(a, b, rho)
    return Slopes(
        log(w.by_a) + 0.5 * (a.value - w.value) * (a.value + w.value),
        a.value - w.value * w.by_a,
        -w.value * w.by_b,
        rho * w.by_a**2 - w.value * w.by_parameter,
    )


FAMILY = from_formulas(
    __name__,
    map=Differentiable(copy, copy_vjp),
    from_tau=from_tau,
    h=h,
    inverse_h=inverse_h,
    log_density=log_density,
)
