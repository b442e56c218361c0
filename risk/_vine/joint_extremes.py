"""A check of the dependence: how often two cells are both large, in the rows and in the fit.

Each pair of cells gives a 2 x 2 table of large and not large. The fit sets its odds ratio, and
given the table's margins the count then follows Fisher's noncentral hypergeometric distribution.
So neither atoms, nor missing values, nor the fit of the margins can raise an alarm by themselves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine.dvine import vine_at
from lossbayes.risk._vine.predictive import VineDraws

# "Large" takes in about so many of a cell's rows, but a share of them within these bounds.
_LARGE_ROWS, _LARGE_SHARES = 100, (0.02, 0.2)
_DRAWS, _SIMULATED_PER_ROW, _SIMULATED = 50, 40, (20_000, 100_000)
# The chance of any false alarm, over all pairs and both directions.
_FALSE_ALARM = 0.01
# A gap matters from this ratio, if it is also this share of the rows in which both could be large.
_LEAST_RATIO, _LEAST_SHARE = 1.25, 0.05


class JointExtremes(NamedTuple):
    """One entry for each pair of cells that can be checked."""

    first: Ints
    second: Ints
    seen: Floats
    expected: Floats
    # The chance of a count as far out on that side, as a normal score: positive if more were seen.
    score: Floats
    # Whether the gap is both beyond chance and large enough to matter.
    misfit: Bools


def _large(bins: Ints) -> Bools:
    """The values above the bin edge that comes nearest to the wanted share."""
    large = np.zeros(bins.shape, bool)
    for cell, codes in enumerate(bins.T):
        seen = codes[codes >= 0]
        above = (len(seen) - np.bincount(seen).cumsum()) / max(len(seen), 1)
        if len(edges := np.flatnonzero((above > 0) & (above < 1))):
            wanted = np.clip(_LARGE_ROWS / len(seen), *_LARGE_SHARES)
            large[:, cell] = codes > edges[np.abs(np.log(above[edges] / wanted)).argmin()]
    return large


def _fitted_log_odds(
    draws: VineDraws, shares: Floats, rows: int, rng: np.random.Generator
) -> Floats:
    each = int(np.clip(_SIMULATED_PER_ROW * rows, *_SIMULATED)) // _DRAWS
    both = np.zeros((len(shares), len(shares)))
    for draw in np.linspace(0, len(draws) - 1, _DRAWS).astype(int).tolist():
        uniforms = vine_at(draws[draw]).inverse_rosenblatt(open_uniforms(rng, (each, len(shares))))
        large = (uniforms > 1 - shares).astype(float)
        both += np.einsum("ri,rj->ij", large, large)
    alone = np.diag(both)[:, None] - both
    neither = each * _DRAWS - both - alone - alone.T
    # One more in each corner, so that the simulation rules nothing out.
    return np.log1p(both) + np.log1p(neither) - np.log1p(alone) - np.log1p(alone.T)


def _against_fit(seen: int, one: int, other: int, rows: int, log_odds: float) -> tuple[float, ...]:
    """The expected count, and the chances of as few and of as many as were seen."""
    count = np.arange(max(0, one + other - rows), min(one, other) + 1)
    corners = np.array([count, one - count, other - count, rows - one - other + count])
    log_chance = count * log_odds - special.gammaln(corners + 1).sum(axis=0)
    chance = np.exp(log_chance - log_chance.max())
    chance /= chance.sum()
    return (chance * count).sum(), chance[count <= seen].sum(), chance[count >= seen].sum()


def joint_extremes(bins: Ints, draws: VineDraws, rng: np.random.Generator) -> JointExtremes:
    """`bins` is rows x cells, with -1 for a missing value."""
    large, present = _large(bins).astype(np.int64), (bins >= 0).astype(np.int64)
    both, one, rows = large.T @ large, large.T @ present, present.T @ present
    log_odds = _fitted_log_odds(draws, np.diag(one) / np.maximum(np.diag(rows), 1), len(bins), rng)
    varies = (one > 0) & (one < rows)
    at = np.nonzero(np.triu(varies & varies.T, 1))
    tables = zip(both[at], one[at], one.T[at], rows[at], log_odds[at], strict=True)
    expected, as_few, as_many = np.reshape([_against_fit(*each) for each in tables], (-1, 3)).T
    seen, chance = both[at].astype(float), np.minimum(as_few, as_many)
    misfit = (
        (2 * len(seen) * chance < _FALSE_ALARM)
        & (np.maximum(seen, expected) >= _LEAST_RATIO * np.minimum(seen, expected))
        & (np.abs(seen - expected) >= _LEAST_SHARE * np.minimum(one, one.T)[at])
    )
    score = np.sign(expected - seen) * special.ndtri(np.clip(chance, 1e-300, 0.5))
    return JointExtremes(at[0], at[1], seen, expected, score, misfit)
