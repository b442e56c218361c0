"""What a vine fit keeps beside its draws, and how that is saved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from lossbayes.data._margins.binning import Margin
from lossbayes.data._margins.scenarios import Scenario
from lossbayes.data._margins.table import BinnedTable

_MARGIN_FIELDS = ("lower", "upper", "power", "counts")


@dataclass(frozen=True, eq=False)
class VineRecord:
    """The binned data in the vine's order, and the arguments of the fit."""

    table: BinnedTable
    # The user's column labels, in the user's order.
    columns: list[Any]
    # Arguments of `vine_model` and of sampling, as plain JSON values.
    model_arguments: dict[str, Any]
    run: dict[str, Any]
    bins: Any
    doubts: tuple[str, ...] = ()
    partial: bool = False
    # What a row is, such as "month", if known; and how many rows the risk figures sum.
    period: str = ""
    periods: int = 1
    # The user's own priors by argument. They are code, so a loaded fit has only their names.
    priors: Mapping[str, Any] = field(default_factory=dict)

    def to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        margins = self.table.margins
        variables: dict[str, Any] = {
            name: (("cell", "bin"), self.table.padded(name)) for name in _MARGIN_FIELDS
        }
        variables["size"] = ("cell", [len(margin) for margin in margins])
        variables["loss"] = (("row", "cell"), self.table.losses)
        values = {
            **{name: getattr(self, name) for name in ("columns", "model_arguments", "run", "bins")},
            **{name: getattr(self, name) for name in ("doubts", "partial", "period", "periods")},
            "priors": list(self.priors),
            "scenarios": [
                [asdict(scenario) for scenario in margin.scenarios] for margin in margins
            ],
        }
        return {"binning": xr.Dataset(variables, {"cell": self.table.names})}, values

    @classmethod
    def from_saved(cls, binning: xr.Dataset, values: Mapping[str, Any]) -> VineRecord:
        margins = []
        for cell, stated in enumerate(values["scenarios"]):
            size = int(binning["size"][cell])
            lower, upper, power, counts = (
                np.array(binning[name][cell, :size]) for name in _MARGIN_FIELDS
            )
            scenarios = tuple(Scenario(**scenario) for scenario in stated)
            name = str(binning["cell"].values[cell])
            margins.append(Margin(name, lower, upper, power, counts.astype(np.int64), scenarios))
        kept = {name: value for name, value in values.items() if name != "scenarios"}
        kept |= {"doubts": tuple(values["doubts"]), "priors": dict.fromkeys(values["priors"])}
        return cls(BinnedTable(np.array(binning["loss"]), tuple(margins)), **kept)

    def own_priors(self, replaced: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The user's priors, or an error where a saved file could not hold them."""
        lost = [
            name
            for name, prior in self.priors.items()
            if prior is None and name not in (replaced or {})
        ]
        if lost:
            raise ValueError(
                f"this fit was made with your own {' and '.join(lost)}, and a saved file holds no "
                f"code; pass it again, as in fit.refit({lost[0]}=...)"
            )
        return dict(self.priors)
