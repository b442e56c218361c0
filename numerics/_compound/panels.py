"""Survival functions as polynomials on panels, which are quick to integrate between any edges."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from lossbayes.numerics._types import Floats

_MOST_PANELS = 2**15


@cache
def rule(nodes: int) -> tuple[Floats, Floats, Any, Any]:
    """Gauss's nodes and weights on (0, 1), and what turns values there into Legendre series.

    The first series is of the function, and the second of its integral from zero.
    """
    points, weights = legendre.leggauss(nodes)
    series = np.linalg.inv(legendre.legvander(points, nodes - 1))
    return (points + 1) / 2, weights / 2, series, legendre.legint(series, lbnd=-1, scl=0.5)


def panel_points(edges: Floats, nodes: int) -> Floats:
    """Where a function is needed: panels x nodes."""
    return edges[:-1, None] + np.diff(edges)[:, None] * rule(nodes)[0]


def refined_edges(
    survival: Callable[[Floats], Floats], edges: Floats, nodes: int, tolerance: float
) -> Floats:
    """Halve panels until polynomials fit every function that `survival` gives on its first axis."""
    points, _, series, _ = rule(nodes)
    # The ends show a bend that lies outside all the nodes.
    places = np.concatenate([[1e-9], points, [1 - 1e-9]])
    at_ends = legendre.legvander(2 * places[[0, -1]] - 1, nodes - 1) @ series
    low, high, found = edges[:-1], edges[1:], [edges]
    while len(low) and sum(map(len, found)) < _MOST_PANELS:
        values = survival(low[:, None] + (high - low)[:, None] * places)
        values = values.reshape(-1, len(low), nodes + 2)
        errors = np.abs(values[..., 1:-1] @ at_ends.T - values[..., [0, -1]]).max(axis=-1)
        # What counts is the error in the area, so a narrow panel may fit less well.
        errors *= (high - low) / high
        rough = np.any(errors > tolerance * (values[..., 0] + 1e-6), axis=0) & (low > 0)
        middle = (low[rough] + high[rough]) / 2
        found.append(middle)
        low, high = np.append(low[rough], middle), np.append(middle, high[rough])
    return np.unique(np.concatenate(found))


class Panels:
    """Survival functions from their `values` at `panel_points`, with any leading axes.

    `beyond` is each one's area past the last edge. It may be infinite.
    """

    def __init__(self, edges: Floats, values: Floats, beyond: Floats | float) -> None:
        _, weights, _, integral = rule(values.shape[-1])
        widths = np.diff(edges)
        self.edges, self.beyond = edges, beyond
        self._series = (values @ integral.T) * widths[:, None]
        whole = (values @ weights) * widths
        self._before = np.cumsum(whole, axis=-1) - whole
        self._inside = whole.sum(axis=-1)

    def areas(self, edges: Floats) -> Floats:
        """The areas between `edges`, and last the area beyond them."""
        at = np.minimum(edges, self.edges[-1])
        panel = (np.searchsorted(self.edges, at, side="right") - 1).clip(0, len(self.edges) - 2)
        place = 2 * (at - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        basis = legendre.legvander(place, self._series.shape[-1] - 1)
        sums = np.empty((*self._before.shape[:-1], len(at) + 1))
        starts = np.flatnonzero(np.diff(panel, prepend=-1))
        for start, end in zip(starts, [*starts[1:], len(at)], strict=True):
            k = panel[start]
            sums[..., start:end] = self._series[..., k, :] @ basis[start:end].T
            sums[..., start:end] += self._before[..., k, None]
        sums[..., -1] = self._inside + self.beyond
        return np.diff(sums, axis=-1)
