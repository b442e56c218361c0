"""The predictive distribution of the vine's losses, with the parameters' uncertainty in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossbayes.data._margins.table import BinnedTable
from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine.bin_losses import bin_quantiles
from lossbayes.numerics._vine.binned import VineParameters
from lossbayes.numerics._vine.dvine import DVine

# From uniforms (rows x cells) and the draw's cdf to losses.
Quantiles = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class VineDraws:
    """Draws of the parameters along the first axis, chain after chain."""

    rho: Floats
    nu: Floats
    included: Bools
    cdf: Floats

    @classmethod
    def from_dataset(cls, draws: Any, included: Bools) -> VineDraws:
        """Read an ArviZ group; `included` serves where the group has no flags."""
        count = draws.sizes["chain"] * draws.sizes["draw"]
        rho, nu = (np.array(draws[name], dtype=float).reshape(count, -1) for name in ("rho", "nu"))
        flags = np.reshape(draws["included"].values, rho.shape) if "included" in draws else included
        cdf = np.array(draws["bin_cdf"], dtype=float, order="C")
        return cls(
            rho, nu, np.ones(rho.shape, bool) & (flags != 0), cdf.reshape(count, *cdf.shape[2:])
        )

    def __len__(self) -> int:
        return len(self.rho)

    def __getitem__(self, draw: int) -> VineParameters:
        return VineParameters(self.rho[draw], self.nu[draw], self.included[draw], self.cdf[draw])


def binned_quantiles(table: BinnedTable) -> Quantiles:
    lower, upper, power = map(table.padded, ("lower", "upper", "power"))
    return lambda uniforms, cdf: bin_quantiles(uniforms, cdf, lower, upper, power)


def simulate_losses(
    draws: VineDraws,
    counts: Ints,
    quantiles: Quantiles,
    rng: np.random.Generator,
    periods: int = 1,
    independent: bool = False,
) -> Floats:
    """Simulate `counts[d]` outcomes from draw d, each a sum of `periods` rows.

    The rows of one outcome share their draw: not knowing a parameter does not average out.
    """
    cells = draws.cdf.shape[1]
    losses = np.empty((counts.sum(), cells))
    for draw, place in _chunks(counts, periods):
        at = draws[draw]
        rows = (place.stop - place.start) * periods
        uniforms = (
            open_uniforms(rng, (rows, cells)) if independent else DVine(*at[:3]).rvs(rows, rng)
        )
        drawn = quantiles(uniforms, at.cdf)
        losses[place] = (
            drawn if periods == 1 else np.einsum("opc->oc", drawn.reshape(-1, periods, cells))
        )
    return losses


def _chunks(counts: Ints, periods: int) -> Iterator[tuple[int, slice]]:
    most = max(1, 100_000 // periods)
    stops = counts.cumsum().tolist()
    for draw in np.flatnonzero(counts).tolist():
        for start in range(stops[draw] - int(counts[draw]), stops[draw], most):
            yield draw, slice(start, min(start + most, stops[draw]))
