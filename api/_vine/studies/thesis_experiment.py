"""The simulation experiment of Suzuki's thesis."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossbayes.numerics._checks import check_count
from lossbayes.numerics._types import Seed
from lossbayes.numerics._vine.dvine import DVine
from lossbayes.numerics._vine.model_numbers import model_flags

_RHO = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, -0.2, -0.3, -0.4, -0.5)
_NU = 7.0
_MASS_BELOW_FIVE = (0.9, 0.8, 0.7, 0.8, 0.7)


def thesis_experiment(
    rows: int = 1000, model: int = 1023, random_seed: Seed = None
) -> pd.DataFrame:
    """Simulate the five cells of losses on which Suzuki tests his sampler.

    Each cell has 200 bins of width 0.05 on (0, 10). The first hundred share 70% to 90% of the
    probability, and losses are uniform within a bin.

    Parameters
    ----------
    rows : int
    model : int
        Which pairs are dependent, read as binary with the first pair highest. Chapter 2 uses
        1023, all ten; chapter 3 uses 960, 842 and 63.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``attrs["edges"]`` holds the bin edges, and ``attrs["truth"]`` the true `rho`, `nu` and
        `bin_cdf`, as `VineFit.summary` takes them.

    Examples
    --------
    >>> thesis_experiment(random_seed=1).shape
    (1000, 5)
    """
    included = model_flags(model, len(_RHO))
    uniforms = DVine(_RHO, _NU, included).rvs(check_count(rows, "rows"), random_seed)
    edges = np.linspace(0, 10, 201)
    table = pd.DataFrame(
        {
            f"cell{cell + 1}": np.interp(uniforms[:, cell], [0, mass, 1], [0, 5, 10])
            for cell, mass in enumerate(_MASS_BELOW_FIVE)
        }
    )
    table.attrs["edges"] = edges.tolist()
    table.attrs["truth"] = {
        "rho": np.where(included, _RHO, np.nan).tolist(),
        "nu": _NU,
        "bin_cdf": [
            np.interp(edges[1:], [0, 5, 10], [0, mass, 1]).tolist() for mass in _MASS_BELOW_FIVE
        ],
    }
    return table
