"""A model's continuous values as one flat vector."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lossbayes.numerics._types import Bools, Floats

Point = Mapping[str, np.ndarray]


class Space:
    """Where each value variable lies in the vector."""

    def __init__(self, names: Iterable[str], initial_point: Point) -> None:
        self.shapes = {name: np.shape(initial_point[name]) for name in names}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name in self.shapes:
            self.slices[name] = slice(self.size, self.size + np.size(initial_point[name]))
            self.size = self.slices[name].stop

    def ravel(self, point: Point) -> Floats:
        x = np.empty(self.size)
        for name, place in self.slices.items():
            x[place] = np.ravel(point[name])
        return x

    def unravel(self, x: Floats) -> dict[str, Any]:
        return {name: x[place].reshape(self.shapes[name]) for name, place in self.slices.items()}

    def mask(self, names: Iterable[str]) -> Bools:
        """True at the entries of those of the named variables that are in the vector."""
        mask = np.zeros(self.size, dtype=bool)
        for name in names:
            mask[self.slices.get(name, slice(0))] = True
        return mask
