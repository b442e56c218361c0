"""Ranks, without the second that importing SciPy's statistics takes."""

from __future__ import annotations

from typing import Any

import numpy as np

from lossbayes.numerics._types import Floats


def ranks(values: Any) -> Floats:
    """From 1 for the least. Ties share their mean rank."""
    _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
    return (ties.cumsum() - (ties - 1) / 2)[places]
