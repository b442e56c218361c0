"""A user's prior as a table, so that the Gibbs sampler can move its parameter.

NUTS would have to hold the deviations fixed while it moved the parameter, and would crawl.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph

from lossbayes.models._compat import quiet_sampling
from lossbayes.models._credibility.model import Parts
from lossbayes.numerics._credibility.parameters import (
    BY_GROUP,
    CENTRE,
    FRACTIONS,
    NAMES,
    TABLE_REACH,
    TABLE_SIZE,
    natural,
)
from lossbayes.numerics._types import Floats

_SUITED = {*FRACTIONS, "spread", "within", "between", "shock"} - {"stray"}


class Table(NamedTuple):
    """A prior on the sampler's scale without bounds."""

    log_density: Floats
    # Where the density is positive: the grid, the same points on PyMC's scale, and their CDF.
    grid: Floats
    values: Floats
    cdf: Floats


def tabulate(parts: Parts, name: str) -> Table | None:
    """Return None unless the prior stands alone, is alike in all groups, and fits the grid."""
    model, rv = parts.model, parts.replaced[name]
    if name not in _SUITED or rv not in model.free_RVs or rv.dtype != "float64":
        return None
    if rvs_in_graph(rv.owner.inputs) or rv.owner.op.ndim_supp or rv.ndim != (name in BY_GROUP):
        return None
    grid = parts.priors[NAMES.index(name), CENTRE] + np.linspace(-1, 1, TABLE_SIZE) * TABLE_REACH
    x, transform = natural(name, grid), model.rvs_to_transforms[rv]
    column = pt.as_tensor(x[:, None])
    values = column if transform is None else transform.forward(column, *rv.owner.inputs)
    with quiet_sampling(), np.errstate(all="ignore"):
        logs, values = pytensor.function([], [pm.logp(rv, column), values], mode="FAST_COMPILE")()
    if (logs != logs[:, :1]).any():
        return None
    inside = np.isfinite(logs[:, 0] + values[:, 0])
    logs = np.where(inside, logs[:, 0] + np.log(x * (1 - x) if name in FRACTIONS else x), -np.inf)
    cdf = np.cumsum(np.exp(logs[inside])) * (grid[1] - grid[0])
    # A total other than 1 shows a prior that is improper, too narrow, or partly out of range.
    if not cdf.size or abs(cdf[-1] - 1) > 0.01 or (np.diff(values[inside, 0]) <= 0).any():
        return None
    return Table(logs, grid[inside], values[inside, 0], cdf)
