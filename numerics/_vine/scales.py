"""Operations that turn a caller's values into normal scores, and back."""

from __future__ import annotations

import math

from lossbayes.numerics._compiled import normal
from lossbayes.numerics._compiled.jit import routine
from lossbayes.numerics._compiled.operation import SCRATCH, Operation, PairParameters
from lossbayes.numerics._types import Floats

_LOG_2 = math.log(2.0)
# The logarithm of a probability is above this while the probability keeps all its digits.
_LEAST_LOG = -700.0


@routine
def from_uniform(op: Operation, x: Floats, pair: PairParameters) -> None:
    normal.fill_quantiles(x[op.a], x[op.out])


@routine
def from_uniform_vjp(
    op: Operation, x: Floats, dx: Floats, pair: PairParameters
) -> tuple[float, float]:
    score, d_score, d_uniform = x[op.out], dx[op.out], dx[op.a]
    for i in range(len(score)):
        d_uniform[i] += d_score[i] / normal.density(score[i])
    return 0.0, 0.0


@routine
def to_uniform(op: Operation, x: Floats, pair: PairParameters) -> None:
    normal.fill_probabilities(x[op.a], x[op.out])


@routine
def from_log(op: Operation, x: Floats, pair: PairParameters) -> None:
    """Go by the smaller tail, which a log-probability gives in full on either side."""
    logs, score, tail = x[op.a], x[op.out], x[SCRATCH]
    for i in range(len(logs)):
        tail[i] = -math.expm1(logs[i]) if logs[i] > -_LOG_2 else math.exp(logs[i])
    normal.fill_quantiles(tail, score)
    for i in range(len(logs)):
        if logs[i] > -_LOG_2:
            score[i] = -score[i]
        elif logs[i] < _LEAST_LOG:
            score[i] = -normal.score_of_two_tails(logs[i] + _LOG_2)


@routine
def from_log_vjp(op: Operation, x: Floats, dx: Floats, pair: PairParameters) -> tuple[float, float]:
    logs, score, d_score, d_logs = x[op.a], x[op.out], dx[op.out], dx[op.a]
    for i in range(len(score)):
        d_logs[i] += d_score[i] * math.exp(logs[i] + 0.5 * score[i] ** 2 + normal.LOG_SQRT_2PI)
    return 0.0, 0.0


@routine
def to_log(op: Operation, x: Floats, pair: PairParameters) -> None:
    """The results lie strictly below zero."""
    score, logs = x[op.a], x[op.out]
    for i in range(len(score)):
        log_tail = normal.log_two_tails(abs(score[i])) - _LOG_2
        logs[i] = log_tail if score[i] < 0.0 else math.log1p(-math.exp(max(log_tail, _LEAST_LOG)))
