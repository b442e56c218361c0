"""Quick estimates of dependence from binned rows: for starting points and for ordering cells."""

from __future__ import annotations

from itertools import pairwise, permutations

import numpy as np
from scipy import stats

from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.structure import pair_cells

_MOST_CELLS_SEARCHED = 7
_MOST_STARTS = 50
# Up to this many rows a cell, comparing all rows at once beats sorting them for each pair of cells.
_ROWS_PER_CELL = 15


def regular(matrix: Floats, rows: int) -> Floats:
    """A nearby correlation matrix that is safely positive definite."""
    values, vectors = np.linalg.eigh(matrix)
    matrix = (vectors * np.maximum(values, 1 / (rows + 2))) @ vectors.T
    scale = np.sqrt(np.diag(matrix))
    return matrix / np.outer(scale, scale)


def _kendall_by_sorting(bins: Ints) -> Floats:
    tau = np.eye(bins.shape[1])
    for first, last in pair_cells(len(tau)):
        both = bins[:, [first, last]]
        a, b = both[(both >= 0).all(axis=1)].T
        if len(a) > 2 and np.ptp(a) and np.ptp(b):
            value = stats.kendalltau(a, b, method="asymptotic").statistic
            tau[first, last] = tau[last, first] = value
    return tau


def _kendall_by_signs(bins: Ints) -> Floats:
    seen = (bins >= 0).astype(float)
    agreeing, untied = np.zeros((2, bins.shape[1], bins.shape[1]))
    for gap in range(1, len(bins)):
        both = seen[gap:] * seen[:-gap]
        signs = np.sign(bins[gap:] - bins[:-gap]) * both
        agreeing += signs.T @ signs
        untied += np.abs(signs).T @ both
    known = np.triu((seen.T @ seen > 2) & (untied > 0) & (untied.T > 0), 1)
    root = np.sqrt(np.maximum(untied, 1))
    tau = np.where(known, np.clip(agreeing / root / root.T, -1, 1), 0)
    return tau + tau.T + np.eye(len(tau))


def correlation_from_kendall(bins: Ints) -> Floats:
    """sin(pi tau / 2) for each two cells, over the rows that have both."""
    rows, cells = bins.shape
    tau = (_kendall_by_signs if rows <= _ROWS_PER_CELL * cells else _kendall_by_sorting)(bins)
    return regular(np.sin(np.pi * tau / 2), rows)


def partial_correlations(correlation: Floats, trees: int | None = None) -> Floats:
    """Each pair's correlation given the cells between them."""
    values = []
    for first, last in pair_cells(len(correlation), trees):
        precision = np.linalg.inv(correlation[first : last + 1, first : last + 1])
        values.append(-precision[0, -1] / np.sqrt(precision[0, 0] * precision[-1, -1]))
    return np.array(values)


def _grown_path(strength: Floats, start: int) -> list[int]:
    """Go on to the strongest neighbour that is left, then reverse stretches while that gains."""
    path, left = [start], np.ones(len(strength), bool)
    while len(path) < len(strength):
        left[path[-1]] = False
        path.append(int(np.where(left, strength[path[-1]], -1).argmax()))
    # A cell of no strength stands at both ends.
    padded, ends = np.pad(strength, (0, 1)), np.array([-1, *path, -1])
    while True:
        among = padded[ends][:, ends]
        links = np.diagonal(among, 1)
        gains = np.triu(among[:-1, :-1] + among[1:, 1:] - links[:, None] - links, 2)
        if gains.max() <= 1e-12:
            return ends[1:-1].tolist()
        a, b = divmod(int(gains.argmax()), len(gains))
        ends[a + 1 : b + 1] = ends[b:a:-1].copy()


def strongest_path(correlation: Floats) -> list[int]:
    """The order of cells with the largest sum of |tau| between neighbours.

    Exact for few cells; otherwise the best of greedy paths from many cells, improved by reversals.
    """
    strength, cells = np.abs(np.arcsin(np.clip(correlation, -1, 1))), len(correlation)
    listed = strength.tolist()
    if cells <= _MOST_CELLS_SEARCHED:
        paths = list(map(list, permutations(range(cells))))
    else:
        paths = [_grown_path(strength, k) for k in range(0, cells, -(-cells // _MOST_STARTS))]
    best = max(paths, key=lambda path: sum(listed[a][b] for a, b in pairwise(path)))
    return best if best[0] < best[-1] else best[::-1]
