"""A model's number reads its pairs' flags as binary, first pair highest."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from lossbayes.numerics._checks import check_count
from lossbayes.numerics._types import Bools


def model_vector(flags: Iterable[object]) -> str:
    return "".join("1" if flag else "0" for flag in flags)


def model_number(flags: Iterable[object]) -> int:
    return int(model_vector(flags), 2)


def model_flags(number: int, pairs: int) -> Bools:
    if check_count(number, "model", 0) >= 2**pairs:
        raise ValueError(f"model must be at most {2**pairs - 1} for {pairs} pairs, got {number}")
    return np.array([digit == "1" for digit in f"{int(number):0{pairs}b}"])
