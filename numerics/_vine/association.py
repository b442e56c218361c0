"""Quick estimates of dependence from binned rows: for starting points and for ordering cells."""

from __future__ import annotations

from itertools import pairwise, permutations

import numpy as np
from scipy import stats

from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.structure import pair_cells

_MOST_CELLS_SEARCHED = 7


def regular(matrix: Floats, rows: int) -> Floats:
    """A nearby correlation matrix that is safely positive definite."""
    values, vectors = np.linalg.eigh(matrix)
    matrix = (vectors * np.maximum(values, 1 / (rows + 2))) @ vectors.T
    scale = np.sqrt(np.diag(matrix))
    return matrix / np.outer(scale, scale)


def correlation_from_kendall(bins: Ints) -> Floats:
    """sin(pi tau / 2) for each two cells, over the rows that have both."""
    cells = bins.shape[1]
    matrix = np.eye(cells)
    for first, last in pair_cells(cells):
        a, b = bins[(bins[:, [first, last]] >= 0).all(axis=1)][:, [first, last]].T
        if len(a) > 2 and np.ptp(a) and np.ptp(b):
            tau = stats.kendalltau(a, b, method="asymptotic").statistic
            matrix[first, last] = matrix[last, first] = np.sin(np.pi * tau / 2)
    return regular(matrix, len(bins))


def partial_correlations(correlation: Floats) -> Floats:
    """Each pair's correlation given the cells between them."""
    values = []
    for first, last in pair_cells(len(correlation)):
        precision = np.linalg.inv(correlation[first : last + 1, first : last + 1])
        values.append(-precision[0, -1] / np.sqrt(precision[0, 0] * precision[-1, -1]))
    return np.array(values)


def strongest_path(correlation: Floats) -> list[int]:
    """The order of cells with the largest sum of |tau| between neighbours.

    Exact for few cells; otherwise the best of a greedy path from each cell, improved by reversals.
    """
    strength = np.abs(np.arcsin(np.clip(correlation, -1, 1))).tolist()
    cells = range(len(correlation))

    def total(path: list[int]) -> float:
        return sum(strength[a][b] for a, b in pairwise(path))

    def grown(start: int) -> list[int]:
        path = [start]
        while len(path) < len(cells):
            path.append(
                max((c for c in cells if c not in path), key=strength[path[-1]].__getitem__)
            )
        while True:
            turned = [
                path[:a] + path[a:b][::-1] + path[b:]
                for a in cells
                for b in range(a + 2, len(cells) + 1)
            ]
            better = max(turned, key=total)
            if total(better) <= total(path) + 1e-12:
                return path
            path = better

    exact = len(cells) <= _MOST_CELLS_SEARCHED
    best = max(map(list, permutations(cells)) if exact else map(grown, cells), key=total)
    return best if best[0] < best[-1] else best[::-1]
