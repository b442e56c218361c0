"""The mass matrix of the Hamiltonian moves: a diagonal, corrected in a few directions.

The curvature of an independent log-gamma is its shape. The rest of the density is taken to add
curvature only along smooth deformations of each group of log-gammas, which it couples with each
other and with the other entries. Tuning measures that from how the gradient changes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._compiled.elementary import fused
from lossbayes.numerics._compiled.jit import kernel, routine
from lossbayes.numerics._compiled.sums import dot
from lossbayes.numerics._types import Bools, Floats, Ints

_MODES_PER_GROUP = 6
_MOST_COUPLED = 250
_FEWEST_STEPS = 10
_MOST_GROWTH = 10.0


class Metric(NamedTuple):
    """In coordinates x / scale, the mass is 1 but along `directions`, where it is `masses`."""

    scale: Floats
    directions: Floats
    masses: Floats


@routine
def stretch(vector: Floats, directions: Floats, factors: Floats, out: Floats) -> None:
    """Multiply the components of `vector` along orthonormal directions by the factors."""
    for i in range(len(out)):
        out[i] = vector[i]
    for k in range(len(factors)):
        direction = directions[k]
        component = dot(direction, vector) * (factors[k] - 1.0)
        for i in range(len(out)):
            out[i] = fused(component, direction[i], out[i])


@kernel
def stretched(vector: Floats, directions: Floats, factors: Floats) -> Floats:
    out = np.empty(len(vector))
    stretch(vector, directions, factors, out)
    return out


def smooth_modes(shape: Floats, group: Ints) -> Floats:
    """Orthonormal polynomials in each group's normal scores, weighted by the gammas' shapes."""
    modes = []
    for number in np.unique(group[shape > 0]):
        inside = np.flatnonzero((group == number) & (shape > 0))
        weight = shape[inside]
        score = special.ndtri((weight.cumsum() - weight / 2) / weight.sum())
        powers = np.vander(score, min(_MODES_PER_GROUP + 1, len(inside)), increasing=True)
        # The first column only scales the group, which leaves its shares as they are.
        for column in np.linalg.qr(powers * np.sqrt(weight)[:, None])[0].T[1:]:
            modes.append(np.zeros(len(shape)))
            modes[-1][inside] = column
    return np.reshape(modes, (len(modes), len(shape)))


def initial_metric(gradient: Floats, shape: Floats, others: Bools) -> Metric:
    """`shape` is positive at the log-weights that move; `others` marks what else moves."""
    scale = np.where(others, 1 / np.sqrt(1 + np.abs(gradient)), 0.0)
    scale[shape > 0] = shape[shape > 0] ** -0.5
    return Metric(scale, np.empty((0, len(scale))), np.empty(0))


def fit_metric(secants: Floats, previous: Metric, others: Bools, modes: Floats) -> Metric:
    """Estimate the metric from steps x 2 x entries: changes in x and in the gradient.

    An entry that was not in use during a step has zeros there.
    """
    sizes = np.sqrt(((secants[:, 1] * previous.scale) ** 2).sum(axis=1))
    # A step may move nothing that is in use.
    secants, sizes = secants[sizes > 0], sizes[sizes > 0]
    if not len(secants):
        return previous
    # A visit to a stiff corner must not set the mass for everywhere else.
    secants = secants * np.minimum(1, 2.5 * np.quantile(sizes, 0.7) / sizes)[:, None, None]
    moves, changes = secants[:, 0], secants[:, 1]
    scale = previous.scale.copy()
    known = others & (np.count_nonzero(changes, axis=0) >= _FEWEST_STEPS)
    flatness = (moves[:, known] ** 2).sum(axis=0) / (changes[:, known] ** 2).sum(axis=0)
    scale[known] = np.minimum(flatness**0.25, _MOST_GROWTH * scale[known])
    coupled = np.flatnonzero(known)[:_MOST_COUPLED]
    basis = np.zeros((len(coupled), len(scale)))
    basis[np.arange(len(coupled)), coupled] = 1
    basis = np.concatenate([basis, modes])
    if len(basis) == 0 or len(secants) < _FEWEST_STEPS:
        return previous._replace(scale=scale)
    of_moves = _second_moments(moves / np.where(scale > 0, scale, 1), basis)
    of_changes = _second_moments(changes * scale, basis)
    # The mass M solves M (moves) M = (changes), which a constant curvature would satisfy exactly.
    root, inverse_root = _power(of_moves, 0.5), _power(of_moves, -0.5)
    masses, vectors = np.linalg.eigh(_around(inverse_root, _power(_around(root, of_changes), 0.5)))
    masses = np.maximum(masses, 0.02)
    matters = np.abs(np.log(masses)) > 0.2
    return Metric(scale, np.einsum("kj,kd->jd", vectors[:, matters], basis), masses[matters])


# Products use einsum and not BLAS, whose digits may depend on the number of threads.
def _second_moments(vectors: Floats, basis: Floats) -> Floats:
    projected = np.einsum("nd,kd->nk", vectors, basis)
    moments = np.einsum("nk,nl->kl", projected, projected)
    ridge = 1e-3 + 0.5 * (len(basis) / len(vectors)) ** 2
    return moments + np.diag(ridge * np.diag(moments) + 1e-12)


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.einsum("ik,jk->ij", vectors * np.maximum(values, 1e-30) ** exponent, vectors)


def _around(outer: Floats, inner: Floats) -> Floats:
    return np.einsum("ik,kj->ij", np.einsum("ik,kj->ij", outer, inner), outer)
