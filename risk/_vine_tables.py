"""The vine's risk and allocation tables, from one fixed simulation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from lossbayes.numerics._checks import Floats
from lossbayes.risk._sample_measures import BATCHES, euler_shares, standard_error, tail_measures
from lossbayes.risk._vine_predictive import Quantiles, VineDraws, simulate_losses

TOTAL, INDEPENDENT, SUM = "total", "total if independent", "sum of cells"
_OUTCOMES = 1_000_000
_FEWEST_OUTCOMES = 40_000
_ROWS = 12_000_000


class VineRisk:
    """Simulates on first use, so that every figure of a fit comes from the same outcomes."""

    def __init__(
        self, draws: VineDraws, quantiles: Quantiles, names: Sequence[str], periods: int, seed: int
    ) -> None:
        self._draws, self._quantiles, self._periods, self._seed = draws, quantiles, periods, seed
        self.names = list(names)
        self.size = int(np.clip(_ROWS // periods, _FEWEST_OUTCOMES, _OUTCOMES)) // BATCHES * BATCHES
        self.total_name = TOTAL if TOTAL not in names else "total of all cells"

    def _simulate(self, independent: bool) -> Floats:
        rng = np.random.default_rng([self._seed, independent])
        counts = self._draws.evenly(self.size)
        return simulate_losses(
            self._draws, counts, self._quantiles, rng, self._periods, independent
        )

    @cached_property
    def losses(self) -> Floats:
        return self._simulate(independent=False)

    @cached_property
    def total(self) -> Floats:
        return self.losses.sum(axis=1)

    @cached_property
    def independent_total(self) -> Floats:
        return self._simulate(independent=True).sum(axis=1)

    def table(self, levels: Floats) -> pd.DataFrame:
        """Mean, VaR and TVaR with errors, by level: each cell, the total, and two yardsticks."""
        samples = [*self.losses.T, self.total, self.independent_total]
        whole, parts = map(
            list, zip(*(tail_measures(sample, levels) for sample in samples), strict=True)
        )
        cells = len(self.names)
        # The three totals have one mean, whatever the noise in their simulations.
        means = [*self.losses.mean(axis=0), *[self.total.mean()] * 3]
        values = np.stack([*whole, np.sum(whole[:cells], axis=0)], axis=1).reshape(-1, 2)
        errors = standard_error(np.stack([*parts, np.sum(parts[:cells], axis=0)], axis=1)).reshape(
            -1, 2
        )
        index = pd.MultiIndex.from_product(
            [levels, [*self.names, self.total_name, INDEPENDENT, SUM]], names=["level", "cell"]
        )
        columns = {
            "mean": np.tile(means, len(levels)),
            "var": values[:, 0],
            "var_mcse": errors[:, 0],
            "tvar": values[:, 1],
            "tvar_mcse": errors[:, 1],
        }
        return pd.DataFrame(columns, index)

    def allocation(self, level: float) -> pd.DataFrame:
        """Each cell's Euler share of the total's TVaR, beside its TVaR alone."""
        shares, parts = euler_shares(self.losses, level)
        alone = np.array(
            [tail_measures(cell, np.array([level]))[0][0, 1] for cell in self.losses.T]
        )
        shares, alone = np.r_[shares, shares.sum()], np.r_[alone, alone.sum()]
        with np.errstate(invalid="ignore", divide="ignore"):
            columns = {
                "tvar": shares,
                "tvar_mcse": standard_error(np.vstack([parts, parts.sum(axis=0)])),
                "share": shares / shares[-1],
                "tvar_alone": alone,
                "diversification": alone - shares,
            }
        return pd.DataFrame(columns, pd.Index([*self.names, self.total_name], name="cell"))
