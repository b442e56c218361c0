"""The mass matrix of the Hamiltonian moves: a diagonal, corrected in a few directions.

A bin's log-weight is close to an independent log-gamma, whose curvature is its count. The copula
adds curvature only along smooth deformations of the margins, which it couples with each other and
with rho and nu. The covariance of the gradient, which is the mean curvature, measures that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._checks import Bools, Floats, Ints

_MODES_PER_CELL = 6
_MOST_COUPLED = 250
_FEWEST_GRADIENTS = 10
_MOST_GROWTH = 10.0


class Metric(NamedTuple):
    """In coordinates x / scale, the mass is 1 but along `directions`, where it is `masses`."""

    scale: Floats
    directions: Floats
    masses: Floats


def smooth_modes(shape: Floats, group: Ints) -> Floats:
    """Orthonormal polynomials in each group's normal scores, weighted by the bins' counts."""
    modes = []
    for number in np.unique(group[shape > 0]):
        inside = np.flatnonzero((group == number) & (shape > 0))
        weight = shape[inside]
        score = special.ndtri((weight.cumsum() - weight / 2) / weight.sum())
        powers = np.vander(score, min(_MODES_PER_CELL + 1, len(inside)), increasing=True)
        # The first column only scales the group, which the copula cannot see.
        for column in np.linalg.qr(powers * np.sqrt(weight)[:, None])[0].T[1:]:
            modes.append(np.zeros(len(shape)))
            modes[-1][inside] = column
    return np.reshape(modes, (len(modes), len(shape)))


def initial_metric(gradient: Floats, shape: Floats, others: Bools) -> Metric:
    """`shape` is positive at the log-weights that move; `others` marks what else moves."""
    scale = np.where(others, 1 / np.sqrt(1 + np.abs(gradient)), 0.0)
    scale[shape > 0] = shape[shape > 0] ** -0.5
    return Metric(scale, np.empty((0, len(scale))), np.empty(0))


def fit_metric(gradients: Floats, previous: Metric, others: Bools, modes: Floats) -> Metric:
    """Estimate the metric from gradients; NaN marks an entry that was not in use."""
    used = ~np.isnan(gradients)
    gradients = np.where(used, gradients, 0.0)
    # A visit to a stiff corner must not set the mass for everywhere else.
    sizes = np.sqrt(((gradients * previous.scale)[:, others] ** 2).sum(axis=1)) + 1e-300
    gradients *= np.minimum(1, 2.5 * np.quantile(sizes, 0.7) / sizes)[:, None]
    counts = used.sum(axis=0)
    scale = previous.scale.copy()
    known = others & (counts >= _FEWEST_GRADIENTS)
    curvature = (gradients[:, known] ** 2).sum(axis=0) / counts[known]
    scale[known] = np.maximum(curvature, (_MOST_GROWTH * scale[known]) ** -2.0) ** -0.5
    coupled = np.flatnonzero(known)[:_MOST_COUPLED]
    basis = np.zeros((len(coupled), len(scale)))
    basis[np.arange(len(coupled)), coupled] = 1
    basis = np.concatenate([basis, modes])
    if len(basis) == 0 or len(gradients) < _FEWEST_GRADIENTS:
        return previous._replace(scale=scale)
    # einsum, not BLAS: the digits must not depend on the number of threads.
    projected = np.einsum("nd,kd->nk", gradients * scale, basis)
    covariance = np.einsum("nk,nl->kl", projected, projected) / len(projected)
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-12))
    correlation = covariance / np.outer(spread, spread)
    np.fill_diagonal(correlation, 0)
    noise = len(basis) * (len(basis) - 1) / len(projected)
    correlation *= max(0.0, 1 - noise / max((correlation**2).sum(), 1e-12))
    np.fill_diagonal(correlation, 1)
    spread = np.maximum(spread, 1.0)
    masses, vectors = np.linalg.eigh(correlation * np.outer(spread, spread))
    masses = np.maximum(masses, 0.05)
    matters = np.abs(np.log(masses)) > 0.2
    return Metric(scale, np.einsum("kj,kd->jd", vectors[:, matters], basis), masses[matters])
