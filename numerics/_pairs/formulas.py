"""Make a family's operations from its formulas for one row: loops, gradients and rotations.

Formulas need only cover positive dependence. For rho < 0 the pair's second variable is reflected,
and a survival family reflects both. On a family's scale a reflection must be a change of sign.
Formulas have no calls or loops, so that the loops here vectorise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from lossbayes.numerics._compiled.jit import inline, routine_of
from lossbayes.numerics._compiled.operation import TOTAL, Differentiable, Operation, PairParameters
from lossbayes.numerics._compiled.sums import total_of
from lossbayes.numerics._compiled.vectors import interleaved
from lossbayes.numerics._pairs.family import Family
from lossbayes.numerics._pairs.logit import Point, minus_logs, point
from lossbayes.numerics._types import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Formulas divide by a parameter that vanishes with tau, and their derivatives by its square.
_LEAST_TAU, _LEAST_TAU_IN_GRADIENTS = 1e-30, 1e-8
# The error after a Newton step is near the square of that step.
_LAST_STEP = 1e-8
_MOST_STEPS = 50


class Slopes(NamedTuple):
    """A formula's value, and its derivatives in the two points' values and in the parameter."""

    value: float
    by_a: float
    by_b: float
    by_parameter: float


# Each formula takes two points and the family's parameter.
Formula = Callable[[Point, Point, float], Slopes]
Inverse = Callable[[Point, Point, float], float]


class Newton(NamedTuple):
    """An inverse h with no closed form. It solves for an unknown of the family's choice."""

    # The unknown's first value.
    start: Inverse
    # Takes the unknown as a fourth argument. Returns its next value, and the step's relative size.
    step: Callable[[Point, Point, float, float], tuple[float, float]]
    # Takes the solved unknown as a fourth argument, and returns the inverse h.
    finish: Callable[[Point, Point, float, float], float]


class _Rotation(NamedTuple):
    """-1 for each operand that is reflected, and the pair's tau with its derivative in rho."""

    a: int
    b: int
    tau: float
    tau_by_rho: float


@inline
def _rotation(op: Operation, rho: float, least_tau: float) -> _Rotation:
    sign = -1 if rho < 0.0 else 1
    first = -1 if op.survival else 1
    a, b = (first * sign, first) if op.swapped else (first, first * sign)
    tau = max(2.0 / math.pi * math.asin(abs(rho)), least_tau)
    return _Rotation(a, b, tau, sign * 2.0 / math.pi / math.sqrt((1.0 - rho) * (1.0 + rho)))


@inline
def _read(x: Floats, register: int, sign: int, i: int) -> Point:
    """Row i of a map's three registers. A reflection exchanges the last two."""
    logs = register + (3 - sign) // 2, register + (3 + sign) // 2
    return point(sign * x[register, i], x[logs[0], i], x[logs[1], i])


def from_formulas(
    module: str,
    *,
    map: Differentiable,
    from_tau: Callable[[float], tuple[float, float]],
    h: Formula,
    inverse_h: Inverse | Newton,
    log_density: Formula,
) -> Family:
    """The family whose formulas `module` holds. h and its inverse give values on `map`'s scale."""

    def compiled(function: _Function) -> _Function:
        return routine_of(module)(interleaved(function))

    @compiled
    def run_h(op: Operation, x: Floats, pair: PairParameters) -> None:
        turn = _rotation(op, pair.rho, _LEAST_TAU)
        parameter, out = from_tau(turn.tau)[0], x[op.out]
        for i in range(len(out)):
            a, b = _read(x, op.a, turn.a, i), _read(x, op.b, turn.b, i)
            out[i] = turn.a * h(a, b, parameter).value

    @compiled
    def h_vjp(op: Operation, x: Floats, dx: Floats, pair: PairParameters) -> tuple[float, float]:
        turn = _rotation(op, pair.rho, _LEAST_TAU_IN_GRADIENTS)
        parameter, by_tau = from_tau(turn.tau)
        d_out, d_a, d_b = dx[op.out], dx[op.a], dx[op.b]
        for i in range(len(d_out)):
            slopes = h(_read(x, op.a, turn.a, i), _read(x, op.b, turn.b, i), parameter)
            weight = turn.a * d_out[i]
            d_a[i] += weight * turn.a * slopes.by_a
            d_b[i] += weight * turn.b * slopes.by_b
            d_out[i] = weight * slopes.by_parameter
        return total_of(d_out) * by_tau * turn.tau_by_rho, 0.0

    @compiled
    def inverse_h_vjp(
        op: Operation, x: Floats, dx: Floats, pair: PairParameters
    ) -> tuple[float, float]:
        """Differentiate h(out | b) = a implicitly."""
        turn = _rotation(op, pair.rho, _LEAST_TAU_IN_GRADIENTS)
        parameter, by_tau = from_tau(turn.tau)
        out, d_out, d_a, d_b = x[op.out], dx[op.out], dx[op.a], dx[op.b]
        for i in range(len(d_out)):
            value = turn.a * out[i]
            slopes = h(point(value, *minus_logs(value)), _read(x, op.b, turn.b, i), parameter)
            weight = turn.a * d_out[i] / slopes.by_a
            d_a[i] += weight * turn.a
            d_b[i] -= weight * turn.b * slopes.by_b
            d_out[i] = -weight * slopes.by_parameter
        return total_of(d_out) * by_tau * turn.tau_by_rho, 0.0

    @compiled
    def add_log_density(op: Operation, x: Floats, pair: PairParameters) -> None:
        turn = _rotation(op, pair.rho, _LEAST_TAU)
        parameter, total = from_tau(turn.tau)[0], x[TOTAL]
        for i in range(len(total)):
            a, b = _read(x, op.a, turn.a, i), _read(x, op.b, turn.b, i)
            total[i] += log_density(a, b, parameter).value

    @compiled
    def log_density_vjp(
        op: Operation, x: Floats, dx: Floats, pair: PairParameters
    ) -> tuple[float, float]:
        turn = _rotation(op, pair.rho, _LEAST_TAU_IN_GRADIENTS)
        parameter, by_tau = from_tau(turn.tau)
        weights, d_out, d_a, d_b = dx[TOTAL], dx[op.out], dx[op.a], dx[op.b]
        for i in range(len(weights)):
            slopes = log_density(_read(x, op.a, turn.a, i), _read(x, op.b, turn.b, i), parameter)
            d_a[i] += weights[i] * turn.a * slopes.by_a
            d_b[i] += weights[i] * turn.b * slopes.by_b
            d_out[i] = weights[i] * slopes.by_parameter
        return total_of(d_out) * by_tau * turn.tau_by_rho, 0.0

    if isinstance(inverse_h, Newton):
        invert = _newton_inverse(inverse_h, from_tau)
    else:
        invert = _closed_inverse(inverse_h, from_tau)
    return Family(
        map=map,
        h=Differentiable(run_h, h_vjp),
        inverse_h=Differentiable(compiled(invert), inverse_h_vjp),
        log_density=Differentiable(add_log_density, log_density_vjp),
        from_tau=from_tau,
    )


def _closed_inverse(
    inverse_h: Inverse, from_tau: Callable[[float], tuple[float, float]]
) -> Callable[[Operation, Floats, PairParameters], None]:
    def invert(op: Operation, x: Floats, pair: PairParameters) -> None:
        turn = _rotation(op, pair.rho, _LEAST_TAU)
        parameter, out = from_tau(turn.tau)[0], x[op.out]
        for i in range(len(out)):
            w, b = _read(x, op.a, turn.a, i), _read(x, op.b, turn.b, i)
            out[i] = turn.a * inverse_h(w, b, parameter)

    return invert


def _newton_inverse(
    newton: Newton, from_tau: Callable[[float], tuple[float, float]]
) -> Callable[[Operation, Floats, PairParameters], None]:
    start, step, finish = newton

    def invert(op: Operation, x: Floats, pair: PairParameters) -> None:
        turn = _rotation(op, pair.rho, _LEAST_TAU)
        parameter, out = from_tau(turn.tau)[0], x[op.out]
        for i in range(len(out)):
            out[i] = start(_read(x, op.a, turn.a, i), _read(x, op.b, turn.b, i), parameter)
        # The whole block steps together, until its slowest row is done.
        for _ in range(_MOST_STEPS):
            moving = 0
            for i in range(len(out)):
                w, b = _read(x, op.a, turn.a, i), _read(x, op.b, turn.b, i)
                out[i], size = step(w, b, parameter, out[i])
                moving |= size > _LAST_STEP
            if not moving:
                break
        for i in range(len(out)):
            w, b = _read(x, op.a, turn.a, i), _read(x, op.b, turn.b, i)
            out[i] = turn.a * finish(w, b, parameter, out[i])

    return invert
