"""Exponentials, logarithms and polynomials without calls or branches, so that loops vectorise."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Polynomial, chebyshev

from lossbayes.numerics._compiled.jit import inline
from lossbayes.numerics._types import Floats

# Adding this rounds a float to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def fit_polynomial(function: Callable[[Floats], Floats], terms: int) -> Floats:
    """Interpolate on [-1, 1] at Chebyshev points; powers ascend along the first axis."""
    nodes = chebyshev.chebpts1(terms)
    values = function(nodes)
    series = np.linalg.solve(chebyshev.chebvander(nodes, terms - 1), values.reshape(terms, -1))
    to_powers = np.zeros((terms, terms))
    for degree in range(terms):
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly([0] * degree + [1])
    return (to_powers @ series).reshape(values.shape)


def economise(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """A shorter polynomial that is as good as a power series between `low` and `high`."""
    short = Polynomial(series).convert(domain=(low, high), kind=chebyshev.Chebyshev).truncate(terms)
    return tuple(short.convert(kind=Polynomial).coef.tolist())


_EXP_SERIES = economise([1 / math.factorial(k) for k in range(2, 20)], -0.35, 0.35, 10)
_ATANH_SERIES = economise([2 / (2 * k + 1) for k in range(16)], 0.0, 0.0295, 7)


def _reinterpret(source: Any, target: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), build


@intrinsic
def _bits(typing_context: Any, value: Any) -> Any:
    return _reinterpret(types.float64, types.int64)


@intrinsic
def _from_bits(typing_context: Any, value: Any) -> Any:
    return _reinterpret(types.int64, types.float64)


def _multiply_add(builder: Any, *operands: Any) -> Any:
    double = operands[0].type
    signature = ir.FunctionType(double, [double] * 3)
    return builder.call(
        builder.module.declare_intrinsic("llvm.fmuladd", [double], signature), operands
    )


def _type_fused(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _multiply_add(builder, *arguments)

    return types.float64(*[types.float64] * 3), build


def _type_polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def horner(at: Any, terms: list[Any]) -> Any:
            total = terms[-1]
            for term in reversed(terms[:-1]):
                total = _multiply_add(builder, total, at, term)
            return total

        point, packed = arguments
        terms = [builder.extract_value(packed, k) for k in range(coefficients.count)]
        # Four short chains keep the processor busier than one long one.
        square = builder.fmul(point, point)
        fourth = builder.fmul(square, square)
        parts = [horner(fourth, terms[k::4]) for k in range(4)]
        low, high = (_multiply_add(builder, parts[k + 1], point, parts[k]) for k in (0, 2))
        return _multiply_add(builder, high, square, low)

    return types.float64(types.float64, coefficients), build


# fused(a, b, c) is a b + c, in one instruction where the processor has it.
fused = intrinsic(_type_fused)
# polynomial(x, coefficients) takes a tuple in ascending powers.
polynomial = intrinsic(_type_polynomial)


@inline
def split_exp(x: float) -> tuple[float, float]:
    """Return a power of two p and a small q with exp(x) = p (1 + q); x is at most 708."""
    x = -708.0 if x < -708.0 else x
    rounded = fused(x, 1 / math.log(2.0), _ROUNDER)
    whole = rounded - _ROUNDER
    rest = fused(whole, -math.log(2.0), x)
    power = _from_bits((_bits(rounded) + 1023) << 52)
    return power, fused(rest * rest, polynomial(rest, _EXP_SERIES), rest)


@inline
def exp(x: float) -> float:
    """Its argument is held within ±708."""
    power, small = split_exp(708.0 if x > 708.0 else x)
    return fused(power, small, power)


@inline
def log_near(x: float, x_less_one: float) -> float:
    """The logarithm of x, given also x - 1 to all its digits."""
    # The exponent keeps its bias, since AVX2 has no shift of signed 64-bit numbers.
    shifted = _bits(x) + (_bits(1.0) - _SQRT_HALF_BITS)
    exponent = (shifted >> 52) & 0xFFF
    fraction = _from_bits((shifted & (2**52 - 1)) + _SQRT_HALF_BITS) - 1.0
    fraction = x_less_one if exponent == 1023 else fraction
    ratio = fraction / (2.0 + fraction)
    whole = _from_bits(_bits(_ROUNDER) + exponent) - (_ROUNDER + 1023.0)
    return fused(ratio, polynomial(ratio * ratio, _ATANH_SERIES), whole * math.log(2.0))


@inline
def log(x: float) -> float:
    """The logarithm of a positive, finite, normal number."""
    return log_near(x, x - 1.0)


@inline
def log1p(x: float) -> float:
    return log_near(1.0 + x, x)
