"""The scale of the Archimedean families: the logit, log(u / (1 - u)), and arithmetic on it.

A logit keeps both tails at any depth, and a reflection only changes its sign. What is computed from
it underflows, so the argument of an exponential is held at -DEPTH or above. Past that point every
formula is linear in its argument, and `beyond` gives the part that was held back.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from lossbayes.numerics._compiled import normal
from lossbayes.numerics._compiled.elementary import (
    economise,
    exp,
    fused,
    log,
    log1p,
    polynomial,
    split_exp,
)
from lossbayes.numerics._compiled.jit import inline, routine
from lossbayes.numerics._compiled.operation import (
    SCRATCH,
    Differentiable,
    Operation,
    PairParameters,
)
from lossbayes.numerics._compiled.vectors import interleaved
from lossbayes.numerics._pairs.family import NORMAL
from lossbayes.numerics._types import Floats

DEPTH = 200.0
_LOG_2 = math.log(2.0)
# The logit of this normal score is still short of DEPTH.
_FAR_SCORE = 19.0
# (1 - exp(-t)) / t, up to t = log 2.
_TAIL_SERIES = economise([(-1) ** k / math.factorial(k + 1) for k in range(20)], 0.0, 0.7, 11)


class Point(NamedTuple):
    """One probability u in the forms that formulas need. All but `value` stop at DEPTH."""

    # On the family's scale.
    value: float
    u: float
    # 1 - u.
    rest: float
    # -log(u), and -log(1 - u). Their derivatives in the logit are -rest and u.
    minus_log: float
    minus_log_rest: float


@inline
def held(t: float) -> float:
    return -DEPTH if t < -DEPTH else t


@inline
def beyond(t: float) -> float:
    """How far t lies past DEPTH."""
    return t - DEPTH if t > DEPTH else 0.0


@inline
def one_minus_exp(t: float) -> float:
    """1 - exp(-t), for t >= 0."""
    power, small = split_exp(-t)
    return fused(-power, small, 1.0 - power)


@inline
def softplus(t: float) -> tuple[float, float]:
    """log(1 + exp(t)), and its derivative."""
    small = exp(-abs(t))
    return (t if t > 0.0 else 0.0) + log1p(small), (1.0 if t > 0.0 else small) / (1.0 + small)


@inline
def log_expm1(t: float) -> tuple[float, float]:
    """The inverse of `softplus`, and its derivative. The logit of exp(-t) is minus this."""
    rest = one_minus_exp(t)
    return t + log(rest), 1.0 / rest


@inline
def point(value: float, minus_log: float, minus_log_rest: float) -> Point:
    """The compiler drops the work for whatever field a formula does not read."""
    least = minus_log if value > 0.0 else minus_log_rest
    tail = least * polynomial(least, _TAIL_SERIES)
    u, rest = (1.0 - tail, tail) if value > 0.0 else (tail, 1.0 - tail)
    return Point(value, u, rest, minus_log, minus_log_rest)


@inline
def minus_logs(logit: float) -> tuple[float, float]:
    """-log(u) and -log(1 - u)."""
    least = log1p(exp(held(-abs(logit))))
    return (least, least + logit) if logit > 0.0 else (least - logit, least)


@inline
@interleaved
def _from_scores(x: Floats, out: int, a: int) -> None:
    score, logit, minus_log, minus_log_rest = x[a], x[out], x[out + 1], x[out + 2]
    far = 0
    for i in range(len(score)):
        logit[i] = normal.cdf(-abs(score[i]))
        far |= abs(score[i]) > _FAR_SCORE
    for i in range(len(score)):
        most, least = -log(logit[i]), -log1p(-logit[i])
        minus_log[i], minus_log_rest[i] = (least, most) if score[i] > 0.0 else (most, least)
        logit[i] = minus_log_rest[i] - minus_log[i]
    if far:
        for i in range(len(score)):
            if abs(score[i]) > _FAR_SCORE:
                logit[i] = math.copysign(_LOG_2 - normal.log_two_tails(abs(score[i])), score[i])
                minus_log[i], minus_log_rest[i] = minus_logs(logit[i])


@inline
@interleaved
def _to_scores(logit: Floats, score: Floats, tail: Floats) -> None:
    far = 0
    for i in range(len(logit)):
        small = exp(held(-abs(logit[i])))
        tail[i] = small / (1.0 + small)
        far |= abs(logit[i]) > DEPTH
    normal.fill_quantiles(tail, score)
    for i in range(len(logit)):
        score[i] = math.copysign(score[i], logit[i])
    if far:
        for i in range(len(logit)):
            if abs(logit[i]) > DEPTH:
                size = normal.score_of_two_tails(_LOG_2 - abs(logit[i]))
                score[i] = math.copysign(size, logit[i])


@routine
@interleaved
def map_logits(op: Operation, x: Floats, pair: PairParameters) -> None:
    """The two registers after a logit hold -log(u) and -log(1 - u)."""
    if op.source == NORMAL:
        _from_scores(x, op.out, op.a)
    elif op.target == NORMAL:
        _to_scores(x[op.a], x[op.out], x[SCRATCH])
    else:
        given, logit, minus_log, minus_log_rest = x[op.a], x[op.out], x[op.out + 1], x[op.out + 2]
        for i in range(len(given)):
            logit[i] = given[i]
            minus_log[i], minus_log_rest[i] = minus_logs(given[i])


@inline
def _logit_by_score(logit: float, score: float) -> float:
    growth = exp(abs(logit) - 0.5 * score * score - normal.LOG_SQRT_2PI)
    return growth * (1.0 + exp(-abs(logit))) ** 2


@routine
@interleaved
def map_vjp(op: Operation, x: Floats, dx: Floats, pair: PairParameters) -> tuple[float, float]:
    given, out, d_given, d_out = x[op.a], x[op.out], dx[op.a], dx[op.out]
    if op.source == NORMAL:
        for i in range(len(out)):
            d_given[i] += d_out[i] * _logit_by_score(out[i], given[i])
    elif op.target == NORMAL:
        for i in range(len(out)):
            d_given[i] += d_out[i] / _logit_by_score(given[i], out[i])
    else:
        for i in range(len(out)):
            d_given[i] += d_out[i]
    return 0.0, 0.0


MAP = Differentiable(map_logits, map_vjp)
