"""SciPy's newer distribution objects, under the method names of its frozen ones."""

from __future__ import annotations

from typing import Any

import numpy as np


class Newer:
    """Wraps `scipy.stats.Uniform(a=1, b=2)`, a `Mixture`, or one from `make_distribution`."""

    def __init__(self, distribution: Any) -> None:
        self.dist = distribution
        self.cdf, self.sf, self.support = distribution.cdf, distribution.ccdf, distribution.support
        self.ppf, self.isf = distribution.icdf, distribution.iccdf

    @property
    def discrete(self) -> bool:
        # All of them have a `pmf`, and SciPy does not export the base classes.
        return any(base.__name__ == "DiscreteDistribution" for base in type(self.dist).__mro__)

    def rvs(self, size: int, random_state: np.random.Generator) -> Any:
        return self.dist.sample(size, rng=random_state)
