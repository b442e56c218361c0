"""A sample of latents for each class of rows, on which tuning measures noise.

A change of parameters changes a row's log-weight by an amount that varies with the row's latents.
That variance, summed over rows, is the *noise*. For a change of one posterior standard deviation,
it is about half of the chain's autocorrelation time.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lossbayes.numerics._compiled import normal
from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import BinnedLikelihood, VineParameters

# A bin with this share of a cell's rows sets its rows apart as a class.
_WIDE_SHARE = 0.2
_MOST_CLASSES = 64
_POSITIONS_PER_ROW = 32
# The fewest and the most rows that are sampled from a class.
_SAMPLED_ROWS = (16, 128)


def row_classes(likelihood: BinnedLikelihood) -> Ints:
    """Rows are alike if they are measured alike, and lie in the same wide bins.

    Classes are numbered from the largest. Rows of the smallest may be left out, with the number -1.
    """
    labels = [likelihood.group_numbers]
    for codes in likelihood.bins.T + 1:
        wide = np.bincount(codes)[codes] >= _WIDE_SHARE * len(codes)
        labels.append(np.where(wide | (codes == 0), codes, -1))
    _, classes, counts = np.unique(labels, axis=1, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    return np.where(ranks < _MOST_CLASSES, ranks, -1)[classes.ravel()]


class LatentSample:
    """Rows at random positions, weighted to stand for the latents' posterior at `at`.

    An array of values has the sample's points along its last axis, class by class.
    """

    def __init__(
        self, plain: BinnedLikelihood, classes: Ints, at: VineParameters, rng: np.random.Generator
    ) -> None:
        self.at, self.counts = at, np.bincount(classes[classes >= 0])
        sizes = np.clip(self.counts // 2, *_SAMPLED_ROWS)
        rows = [
            np.resize(rng.permutation(np.flatnonzero(classes == kind)), size)
            for kind, size in enumerate(sizes)
        ]
        self.likelihood = plain.take(np.concatenate(rows).repeat(_POSITIONS_PER_ROW))
        self.classes = np.arange(len(sizes)).repeat(sizes * _POSITIONS_PER_ROW)
        starts = np.r_[0, sizes.cumsum()] * _POSITIONS_PER_ROW
        self.spans = list(map(slice, starts[:-1], starts[1:]))
        # How many of the table's rows each sampled row stands for.
        self._multiples = (self.counts / sizes).repeat(sizes)
        self.positions = open_uniforms(rng, self.likelihood.bins.shape)
        self._logs = self.likelihood.log_weights(self.positions, at)
        logs = np.maximum(_finite(self._logs, -np.inf), -1e300).reshape(-1, _POSITIONS_PER_ROW)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        self._shares = weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def scores(self) -> Floats:
        """The positions' normal scores, as cells x points."""
        return normal.scores(self.positions).T

    @cached_property
    def slopes(self) -> Floats:
        """The log-weights' gradient in those scores."""
        d_positions = np.empty_like(self.positions)
        self.likelihood.weighted_gradient(self.positions, self.at, None, d_positions)
        return _finite(d_positions.T) * np.exp(-0.5 * self.scores**2 - normal.LOG_SQRT_2PI)

    def change(self, at: VineParameters, likelihood: BinnedLikelihood | None = None) -> Floats:
        """What the log-weights gain on moving to other parameters."""
        return (likelihood or self.likelihood).log_weights(self.positions, at) - self._logs

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Each row's mean, and the deviations from it. Their squares sum to the table's totals."""
        values = _finite(values).reshape(len(values), -1, _POSITIONS_PER_ROW)
        means = np.einsum("krp,rp->kr", values, self._shares)
        deviations = (values - means[..., None]) * np.sqrt(self._shares * self._multiples[:, None])
        return means * np.sqrt(self._multiples), deviations.reshape(len(values), -1)

    def noise(self, changes: Floats) -> Floats:
        """Each class's mean noise over several changes."""
        squares = (self.split(changes)[1] ** 2).mean(axis=0)
        return np.array([squares[span].sum() for span in self.spans])


def _finite(values: Floats, otherwise: float = 0.0) -> Floats:
    return np.where(np.isfinite(values), values, otherwise)
