"""How much work a table's draws are given, before tuning has seen how its chains mix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lossbayes.models._vine.default_priors import SparseRhoPrior
from lossbayes.models._vine.parts import BinnedParts
from lossbayes.numerics._vine.row_groups import unknown_share
from lossbayes.samplers._hmc.thinning import Thinning

# A draw gets at most work / (rows x pairs) sweeps, with that number kept in the range beside it.
# Wide bins have slow spells that tuning is too short to see, so they get a least number likewise.
_MOST_WORK, _MOST_SWEEPS = 80_000, (3, 20)
_LEAST_WORK, _LEAST_SWEEPS = 150_000, (2, 4)
# Narrow bins mix well, so a high estimate of the sweeps needed is mostly noise.
_NARROW_WORK, _NARROW_SWEEPS = 20_000, (2, 20)
# With this many rows for each pair, the posterior is close to Gaussian and has no slow spells.
_MANY_ROWS_PER_PAIR = 200
# Latents in narrow bins say little, so they are refreshed every k sweeps. k is the first number
# over the share of a cell's variance that lies within its bins, and at most the second.
_STALE_SHARE, _LONGEST_PERIOD = 0.12, 3
# The autocorrelation time, in draws, that a chain aims at when a rho near -1 or 1 moves alone. Its
# visits to the very end are slow spells, of which tuning sees few.
LAYER_TIME = 4.0


class Effort(NamedTuple):
    thinning: Thinning
    target_accept: float
    # The latents are refreshed in one sweep of this many.
    refresh_period: int = 1


def has_stiff_corners(parts: BinnedParts) -> bool:
    """Whether a uniform prior lets a sparse pair's rho reach -1 or 1, where no Gaussian fits."""
    default = parts.defaults.get("rho")
    if default is None or isinstance(default.prior, SparseRhoPrior):
        return False
    return bool((SparseRhoPrior(parts.bins, parts.trees).shapes > 1).any())


def leapfrog_effort(parts: BinnedParts, wide: bool) -> Effort:
    """For chains that move the bins' probabilities, jump between models, or meet stiff corners."""
    work = len(parts.bins) * parts.rho.type.shape[0]
    if not wide:
        return Effort(Thinning(1, int(np.clip(_NARROW_WORK // work, *_NARROW_SWEEPS))), 0.8)
    least = int(np.clip(_LEAST_WORK // work, *_LEAST_SWEEPS))
    return Effort(Thinning(least, max(least, int(np.clip(_MOST_WORK // work, *_MOST_SWEEPS)))), 0.8)


def split_effort(parts: BinnedParts, wide: bool) -> Effort:
    """For chains that follow a fitted Gaussian.

    An autocorrelation time of 10 draws would leave 400 effective draws of 4,000. The less that
    tuning's estimate of it can be trusted, the further below that it aims.
    """
    if not wide:
        period = int(np.clip(_STALE_SHARE / unknown_share(parts.bins), 1, _LONGEST_PERIOD))
        return Effort(Thinning(1, 20, time=6, whole=False), 0.65, period)
    if parts.families is not None:
        return Effort(Thinning(1.25, 20, time=4.5, whole=False), 0.55)
    if len(parts.bins) >= _MANY_ROWS_PER_PAIR * parts.rho.type.shape[0]:
        prior = getattr(parts.defaults.get("rho"), "prior", None)
        # The rho of two cells that exclude each other has slow spells, even in a long table.
        slow = isinstance(prior, SparseRhoPrior) and prior.has_exclusive_pair
        return Effort(Thinning(1.4 if slow else 1, 20, time=6, whole=False), 0.55, 2)
    return Effort(Thinning(1.25, 20, time=3, whole=False), 0.65)
