"""Margins that are bins alone. Every other kind of margin extends this class."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from lossbayes.data._margins.table import BinnedTable, by_column
from lossbayes.models._margins import bin_warnings
from lossbayes.models._margins.bin_plan import (
    BinPlan,
    WeightLayout,
    check_concentrations,
    cumulative,
    draw_bins,
    plan_bins,
    scenario_labels,
)
from lossbayes.numerics._margins.alignment import Block, aligned_orders
from lossbayes.numerics._margins.binned import BinnedDistribution
from lossbayes.numerics._types import Floats

DRAWS = ("chain", "draw")
# The names of the potentials that are likelihoods, and so have no part in the prior.
LIKELIHOODS = ("bin_counts", "tail_excesses")
_DIMS = {
    "bin_weight": ("bin_weight_dim_0",),
    "scenario_step": ("scenario",),
    "scenario_probability": ("scenario",),
    "bin_cdf": ("cell", "bin"),
}


@dataclass(frozen=True, eq=False)
class BinnedMargins:
    """The margins of all cells: their part of the model, quantiles, warnings and saved form."""

    table: BinnedTable
    # "separate", "estimated" or "empirical".
    method: str
    concentration: Any
    # Each cell's largest possible loss.
    caps: Sequence[float]
    # The user's own priors by argument. They are code, so a loaded fit has only their names.
    priors: Mapping[str, Any]

    kind: ClassVar[str] = "binned"

    @property
    def tail_names(self) -> list[str]:
        """The cells whose losses reach beyond their bins."""
        sized = zip(self.table.binnings, self.body_sizes, strict=True)
        return [binning.name for binning, size in sized if size < len(binning)]

    def tail_table(self, posterior: xr.Dataset) -> pd.DataFrame:
        """A row for each of those cells, with its `threshold`."""
        return pd.DataFrame()

    @cached_property
    def observed_cdf(self) -> Floats:
        counts = self.table.padded("counts")
        return cumulative(counts / counts.sum(axis=1, keepdims=True))

    @property
    def exact_variables(self) -> tuple[str, ...]:
        """The variables that `draw_exactly` gives, which need no chain."""
        return tuple(_DIMS) if self._bins_are_exact else ()

    @property
    def can_draw_again(self) -> bool:
        """Whether `draw_exactly` gives the whole of the margins, also once the fit is saved."""
        return self._bins_are_exact and "tail_prior" not in self.priors

    @property
    def _bins_are_exact(self) -> bool:
        return self.method == "separate" and "bin_prior" not in self.priors

    def _plan(self) -> tuple[BinPlan, WeightLayout, list[Any]]:
        own = by_column(self.priors.get("bin_prior"), self.table.names, "bin_prior", None)
        weighted = [self.method != "empirical" and prior is None for prior in own]
        concentrations = check_concentrations(self.table, self.concentration)
        return *plan_bins(self.table, weighted, concentrations), own

    def register(self, leave_out_exact: bool) -> tuple[Any, Any]:
        """Add the margins to the open model.

        Return the cdf at which the copula sees the bins, and its `DefaultPrior` if it has one.
        """
        import pymc as pm

        from lossbayes.models._margins.bin_prior import BinsPrior, register_bins
        from lossbayes.models._vine.default_priors import Fixed

        plan, layout, own = self._plan()
        if self.method != "separate":
            if "bin_prior" in self.priors:
                return register_bins(self.table, plan, layout, own)[1], None
            default = BinsPrior(self.table, plan, layout)
            return default.register(), default
        if not (leave_out_exact and self._bins_are_exact):
            probabilities, _ = register_bins(self.table, plan, layout, own)
            counts = self.table.padded("counts")
            seen = np.nonzero(counts)
            pm.Potential("bin_counts", (counts[seen] * pm.math.log(probabilities[seen])).sum())
        return self.observed_cdf, Fixed(self.observed_cdf)

    def draw_exactly(self, chains: int, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """Independent draws from the posterior of the `exact_variables`."""
        if not self._bins_are_exact:
            return xr.Dataset()
        drawn = xr.Dataset(
            {
                name: ((*DRAWS, *_DIMS[name]), values.reshape(chains, draws, *values.shape[1:]))
                for name, values in draw_bins(*self._plan()[:2], chains * draws, rng).items()
            }
        )
        labels = {"cell": self.table.names, "scenario": scenario_labels(self.table)}
        return drawn.assign_coords(
            {
                dim: labels.get(str(dim), np.arange(size))
                for dim, size in drawn.sizes.items()
                if dim not in DRAWS
            }
        )

    def aligned(self, posterior: xr.Dataset) -> xr.Dataset:
        """The posterior for prediction, in which separate margins err together as their rows do."""
        if self.method != "separate":
            return posterior
        blocks, size = self._blocks(posterior), posterior.sizes["chain"] * posterior.sizes["draw"]
        moved = {name: posterior[name].values.copy() for b in blocks for name in b.variables}
        for block, order in zip(blocks, aligned_orders(blocks), strict=True):
            for name in block.variables:
                draws = moved[name].reshape(size, *moved[name].shape[2:])
                draws[:, block.place] = draws[order, block.place]
        return posterior.assign({name: posterior[name].copy(data=x) for name, x in moved.items()})

    def _blocks(self, posterior: xr.Dataset) -> list[Block]:
        """Each cell's bins, sized by their mean. A tail counts as one bin."""
        cdf, blocks = posterior["bin_cdf"].values.reshape(-1, *self.observed_cdf.shape), []
        for cell, (binning, body) in enumerate(
            zip(self.table.binnings, self.body_sizes, strict=True)
        ):
            losses = self.table.losses[:, cell]
            codes, values = binning.locate(losses), np.minimum(binning.means, np.nanmax(losses))
            if (codes >= body).any():
                values[body:] = np.median(losses[codes >= body])
            shares = np.diff(cdf[:, cell, : len(binning)], prepend=0)
            influence = np.where(codes < 0, 0, values[codes] - values[codes[codes >= 0]].mean())
            blocks.append(Block(("bin_cdf",), cell, (shares * values).sum(axis=1), influence))
        return blocks

    def distributions(self, posterior: xr.Dataset) -> list[Any]:
        """Each cell's distribution under each draw, chain after chain."""
        cdf = posterior["bin_cdf"].values.reshape(-1, *self.observed_cdf.shape)
        return [
            BinnedDistribution(cdf[:, cell, : len(b)].copy(), b.lower, b.upper, b.power, cap)
            for cell, (b, cap) in enumerate(zip(self.table.binnings, self.caps, strict=True))
        ]

    @property
    def body_sizes(self) -> list[int]:
        """How many of each cell's bins say what its losses are, counting from the lowest."""
        return [len(binning) for binning in self.table.binnings]

    def _bodies(self, posterior: xr.Dataset) -> list[bin_warnings.Body]:
        cdf = posterior["bin_cdf"].values.mean(axis=(0, 1))
        return bin_warnings.bodies(self.table, cdf, self.body_sizes)

    def warnings(self, posterior: xr.Dataset) -> Iterator[str]:
        """Reasons to doubt the margins at any level."""
        yield from bin_warnings.departures(self._bodies(posterior), self.method)
        if self.method != "estimated":
            yield from bin_warnings.uneven_gaps(self.table)

    def mean_warnings(self, posterior: xr.Dataset, level: float) -> Iterator[str]:
        """Reasons to doubt the mean of the losses beyond a level."""
        return bin_warnings.moved_means(self._bodies(posterior), level)

    def beyond_the_rows(self, posterior: xr.Dataset, cells: Sequence[int]) -> str:
        """What a figure rests on where the rows give out. `cells` are those that decide it."""
        scenarios = any(self.table.binnings[cell].scenarios for cell in cells)
        return (
            "The figure rests on the few largest losses"
            + (" and on the scenarios" if scenarios else "")
            + ", and bins end at their top edge, so it may be far too low."
            + ("" if scenarios else " Fit with tail='pareto', or state larger losses as scenarios.")
        )

    def assumptions(self) -> Iterator[str]:
        """What a reader must accept of the margins."""
        yield {
            "separate": "Each cell's bins are fitted to its own column, so the dependence cannot "
            "bend them. Their uncertainty is in the figures.",
            "estimated": "The bins and the dependence are fitted together, so a copula that fits "
            "poorly can bend the margins.",
            "empirical": "The bins are held at the observed shares. Their uncertainty is not in "
            "the figures.",
        }[self.method]
        bounded = [
            (binning, min(cap, binning.upper[-1]))
            for binning, cap, size in zip(
                self.table.binnings, self.caps, self.body_sizes, strict=True
            )
            if size == len(binning)
        ]
        if bounded:
            tops = ", ".join(f"{binning.name} {top:,.10g}" for binning, top in bounded)
            yield f"With no tail, bins end at the top edge, so no row's loss exceeds it: {tops}."
        if any(binning.scenarios for binning, _ in bounded):
            yield (
                "A scenario gives the chance of its loss or more. With no tail, one beyond the "
                "bins is a loss of exactly that amount, and nothing falls in between."
            )

    def to_saved(self) -> dict[str, Any]:
        """JSON values for `from_saved`. The table and the fit's arguments are saved apart."""
        return {"kind": self.kind, "method": self.method, "caps": list(self.caps)}

    @classmethod
    def from_saved(cls, values: Mapping[str, Any], **fields: Any) -> Self:
        return cls(method=values["method"], caps=values["caps"], **fields)
