"""The vine's risk and allocation tables, from one fixed simulation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from lossbayes.data._margins.binning import Margin
from lossbayes.numerics._types import Floats
from lossbayes.risk._simulated import BATCHES, standard_error
from lossbayes.risk._vine.outcomes import Outcomes
from lossbayes.risk._vine.predictive import Quantiles, VineDraws
from lossbayes.risk._vine.scenario_control import ScenarioSteps

TOTAL, INDEPENDENT, SUM = "total", "total if independent", "sum of cells"
_OUTCOMES = 1_000_000
_FEWEST_OUTCOMES = 40_000
_ROWS = 12_000_000


def measure_columns(whole: Floats, parts: Floats) -> dict[str, Floats]:
    """The columns of a risk table, from rows x (VaR, TVaR) and the same by batch."""
    errors = standard_error(parts)
    return {
        "var": whole[:, 0],
        "var_mcse": errors[:, 0],
        "tvar": whole[:, 1],
        "tvar_mcse": errors[:, 1],
    }


class VineRisk:
    """Simulates on first use, so that every figure of a fit comes from the same outcomes.

    `margins` are the bins behind `quantiles`, if it has any, for the sake of their scenarios.
    """

    def __init__(
        self,
        draws: VineDraws,
        quantiles: Quantiles,
        names: Sequence[str],
        periods: int,
        seed: int,
        margins: Sequence[Margin] = (),
    ) -> None:
        self._draws, self._quantiles, self._periods, self._seed = draws, quantiles, periods, seed
        self._steps = ScenarioSteps.of(margins, draws.cdf)
        self.names = list(names)
        self.size = int(np.clip(_ROWS // periods, _FEWEST_OUTCOMES, _OUTCOMES)) // BATCHES * BATCHES
        self.total_name = TOTAL if TOTAL not in names else "total of all cells"

    def _simulate(self, independent: bool) -> Outcomes:
        rng = np.random.default_rng([self._seed, independent])
        return Outcomes.simulate(
            self._draws, self._quantiles, self._steps, self.size, rng, self._periods, independent
        )

    @cached_property
    def joint(self) -> Outcomes:
        return self._simulate(independent=False)

    @cached_property
    def independent(self) -> Outcomes:
        return self._simulate(independent=True)

    def table(self, levels: Floats) -> pd.DataFrame:
        """Mean, VaR and TVaR with errors, by level: each cell, the total, and two yardsticks."""
        by_cell = [self.joint.measures(cell, levels) for cell in range(len(self.names))]
        totals = [each.measures(None, levels) for each in (self.joint, self.independent)]
        summed = tuple(np.sum(values, axis=0) for values in zip(*by_cell, strict=True))
        whole, parts = (
            np.concatenate(np.stack(values, axis=1))
            for values in zip(*by_cell, *totals, summed, strict=True)
        )
        # The three totals have one mean, whatever the noise in their simulations.
        means = [*self.joint.means, *[self.joint.means.sum()] * 3]
        index = pd.MultiIndex.from_product(
            [levels, [*self.names, self.total_name, INDEPENDENT, SUM]], names=["level", "cell"]
        )
        columns = {"mean": np.tile(means, len(levels)), **measure_columns(whole, parts)}
        return pd.DataFrame(columns, index)

    def allocation(self, level: float) -> pd.DataFrame:
        """Each cell's Euler share of the total's TVaR, beside its TVaR alone."""
        shares, parts = self.joint.shares(level)
        alone = np.array(
            [self.joint.measures(cell, np.array([level]))[0][0, 1] for cell in range(len(shares))]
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
