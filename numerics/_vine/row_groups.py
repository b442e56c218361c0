"""Choose, for each row, how the sampler measures the positions of its latents in their bins.

Any choice is exact. A good one leaves the positions with little to say about the parameters, and
costs little: narrow bins are measured marginally, wide ones by the truncated conditional
distribution, and the recursion starts from the cell that lets it meet the row's narrow bins first.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.association import regular
from lossbayes.numerics._vine.binned import BinnedLikelihood, RowGroup
from lossbayes.numerics._vine.program import MARGINAL, TRUNCATED, TRUNCATED_ABOVE
from lossbayes.numerics._vine.replicates import POSITIONS, ReplicatedLikelihood
from lossbayes.numerics._vine.structure import count_pairs, outward_orders

# A bin is wide if the scores in it have this share of the cell's conditional variance.
_WIDE = 0.06
# A smaller group costs more in calls than it saves in arithmetic.
_FEWEST_ROWS = 96
# The fall in noise, summed over rows, that pays for the calls of one more order.
_LEAST_GAIN = 20.0
# Where noise is measured against the information in the bins: the fall needed for each row and
# pair, and the least information that a cell counts as having.
_LEAST_RELATIVE_GAIN, _LEAST_INFORMATION = 0.03, 0.02
# With less noise than this, over all rows, no row is worth averaging.
_LEAST_NOISE = 0.1
# Averaging over evenly spaced positions leaves about this share of a row's noise.
_NOISE_LEFT = 0.12
# A chain's autocorrelation time goes as its noise plus the first number. An evaluation's time goes
# as its rows plus the second.
_OTHER_NOISE, _CALLS = 0.03, 500


def _score_moments(bins: Ints) -> tuple[Floats, Floats]:
    """The mean and variance of the normal scores in each value's bin, at the observed shares."""
    means, variances = np.zeros(bins.shape), np.ones(bins.shape)
    for cell, codes in enumerate(bins.T):
        seen = codes >= 0
        if seen.any():
            counts = np.bincount(codes[seen])
            edges = np.clip(special.ndtri(np.r_[0, counts.cumsum()] / seen.sum()), -30, 30)
            density = np.exp(-0.5 * edges**2) / np.sqrt(2 * np.pi)
            share = counts[codes[seen]] / seen.sum()
            means[seen, cell] = mean = -np.diff(density)[codes[seen]] / share
            variances[seen, cell] = 1 - np.diff(edges * density)[codes[seen]] / share - mean**2
    return means, variances


def _precisions(means: Floats, trees: int) -> Floats:
    """Roughly, one over each cell's variance given the cells within `trees` of it."""
    covariance = np.einsum("ij,ik->jk", means, means) / len(means)
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-12))
    correlation = covariance / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    precisions = np.empty(len(correlation))
    for cell in range(len(correlation)):
        near = slice(max(cell - trees, 0), cell + trees + 1)
        inverse = np.linalg.inv(regular(correlation[near, near], len(means)))
        precisions[cell] = np.diag(inverse)[cell - near.start]
    return precisions


def unknown_share(bins: Ints) -> float:
    """The largest share of a cell's variance that its bins leave unknown, on the normal scale."""
    return float(_score_moments(bins)[1].mean(axis=0).max())


def suited_likelihood(
    bins: Ints, trees: int | None = None, for_copula: bool = False, replicate: bool = False
) -> BinnedLikelihood:
    """With `for_copula`, the orders serve the pairs' parameters alone, and not the margins too.

    With `replicate` as well, the noisiest rows are averaged over several positions.
    """
    trees = trees or bins.shape[1] - 1
    means, variances = _score_moments(bins)
    openness = variances * _precisions(means, trees)
    wide_cells = openness.mean(axis=0) > _WIDE
    if not wide_cells.any():
        return BinnedLikelihood.marginal(bins)
    orders = outward_orders(bins.shape[1], trees)
    measures = np.where(openness <= _WIDE, MARGINAL, np.where(bins > 0, TRUNCATED, TRUNCATED_ABOVE))
    unknown, known, least_gain = variances, 1 - variances, _LEAST_GAIN
    if for_copula:
        # A pair's score is about the product of its cells' normal scores. Its noise is set against
        # the information in the bins, so that a rare loss after a wide bin counts for much.
        information = np.maximum((means**2).mean(axis=0), _LEAST_INFORMATION)
        unknown, known = variances / information, means**2 / information
        least_gain = _LEAST_RELATIVE_GAIN * len(bins) * count_pairs(bins.shape[1], trees)
    noise = np.array([_noise(unknown[:, order], known[:, order], trees) for order in orders])
    chosen = _choose_orders(noise, least_gain)
    _, pattern, counts = np.unique(
        np.column_stack([measures, chosen]), axis=0, return_inverse=True, return_counts=True
    )
    # Rare patterns are pooled by their order.
    pattern = np.where(counts[pattern.ravel()] < _FEWEST_ROWS, -1 - chosen, pattern.ravel())
    groups = []
    for number in np.unique(pattern):
        rows = np.flatnonzero(pattern == number)
        alike = (measures[rows] == measures[rows[0]]).all(axis=0)
        shared = np.where(alike, measures[rows[0]], np.where(wide_cells, TRUNCATED, MARGINAL))
        groups.append(RowGroup(rows, tuple(shared.tolist()), orders[chosen[rows[0]]]))
    left = noise[chosen, np.arange(len(bins))] / (len(bins) * count_pairs(bins.shape[1], trees))
    if for_copula and replicate and left.sum() > _LEAST_NOISE and len(noisy := _noisy_rows(left)):
        return ReplicatedLikelihood(bins, groups, noisy)
    return BinnedLikelihood(bins, groups)


def _noisy_rows(noise: Floats) -> Ints:
    """The rows whose copies repay their time, from each row's noise over the information."""
    order, counts = np.argsort(-noise, kind="stable"), np.arange(len(noise) + 1)
    left = noise.sum() - (1 - _NOISE_LEFT) * np.r_[0, noise[order].cumsum()]
    time = len(noise) + _CALLS + (POSITIONS - 1) * counts
    return np.sort(order[: np.argmin(time * (_OTHER_NOISE + left))])


def _noise(unknown: Floats, known: Floats, trees: int) -> Floats:
    """For each row, how much the unknown positions in earlier cells blur what later cells say."""
    earlier = unknown.cumsum(axis=1) - unknown
    earlier[:, trees + 1 :] -= earlier[:, 1:-trees].copy()
    return (earlier * known).sum(axis=1)


def _choose_orders(noise: Floats, least_gain: float) -> Ints:
    """Each row's order, from orders x rows. An order is taken up only if it repays its calls."""
    taken = [int(noise.sum(axis=1).argmin())]
    while True:
        gains = np.maximum(noise[taken].min(axis=0) - noise, 0).sum(axis=1)
        if gains.max() < least_gain:
            return np.array(taken)[noise[taken].argmin(axis=0)]
        taken.append(int(gains.argmax()))
