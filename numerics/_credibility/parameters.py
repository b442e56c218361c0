"""The parameters that a panel's series share, and their default priors.

Each default is normal on a scale without bounds: the log of a standard deviation, the log odds
of a fraction. The PyMC model and the Gibbs sampler both read them here.
"""

from __future__ import annotations

import math

import numpy as np

from lossbayes.numerics._types import Floats

FRACTIONS = ("lasting", "carry", "power", "shock_carry", "shock_correlation", "stray")
BY_GROUP = ("within", "between", "shock", "collective")
NAMES = ("nu", *FRACTIONS, "spread", "level_nu", *BY_GROUP)
# Rows of the array of all parameters, which has a column for each group.
NU, LASTING, CARRY, POWER, SHOCK_CARRY, SHOCK_CORRELATION, STRAY, SPREAD, LEVEL_NU = range(9)
WITHIN, BETWEEN, SHOCK, COLLECTIVE = range(9, 13)
# Columns of the table of priors. OWN is the standard deviation of each group's own part, and COMMON
# that of the part which all groups share.
CENTRE, OWN, COMMON = range(3)
# A user's prior is tabulated at so many points, so far either side of the default's centre.
TABLE_SIZE, TABLE_REACH = 60_001, 20.0

# Near 2, a t error's variance is all but infinite, and a simulated TVaR does not settle.
LEAST_NU = 3.0
# These two are fixed by default: at the first value, or with normal errors at the second.
# `stray` is the chance that a value is a mistake, with a Cauchy error; forecasts leave it out.
# Without it, one wild value would lower nu, and with that change every series' VaR. Without heavy
# tails in the levels, a series that is steadily far from its group would be taken as volatile.
FIXED = {"stray": (0.001, 0.0), "level_nu": (4.0, math.inf)}


def default_priors(values: Floats) -> Floats:
    """Return a row for each of `NAMES`. The values set the units, so that units do not matter."""
    # Use the distinct values, since most values may be zero.
    distinct = np.unique(values[~np.isnan(values)])
    low, middle, high = np.quantile(distinct, [0.25, 0.5, 0.75])
    # A standard deviation from the quartiles, which a wild value cannot move.
    width = (high - low) / 1.35
    rows = dict.fromkeys(FRACTIONS, (0.0, 1.5, 0.0)) | {
        "nu": (math.log(4), 1.2, 0.0),
        "level_nu": (math.nan,) * 3,
        "spread": (math.log(0.4), 0.5, 0.0),
        "within": (math.log(width / 2), 0.7, 1.5),
        "between": (math.log(width / 2), 0.5, 1.0),
        "shock": (math.log(width / 4), 0.5, 1.0),
        "collective": (middle, max(abs(middle), 3 * width), 0.0),
    }
    return np.array([rows[name] for name in NAMES])


def unbounded(name: str, value: Floats) -> Floats:
    """Take a parameter to the scale on which its default prior is normal."""
    if name in FRACTIONS:
        return np.log(value) - np.log1p(-value)
    return value if name == "collective" else np.log(value - LEAST_NU * (name == "nu"))


def natural(name: str, value: Floats) -> Floats:
    """Undo `unbounded`."""
    if name in FRACTIONS:
        return 1 / (1 + np.exp(-value))
    return value if name == "collective" else np.exp(value) + LEAST_NU * (name == "nu")
