"""What a vine fit keeps beside its draws, and how that is saved."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from lossbayes._vine.what_if import WhatIf
from lossbayes.data._margins.binning import Binning
from lossbayes.data._margins.scenarios import Scenario
from lossbayes.data._margins.table import BinnedTable
from lossbayes.models._margins.binned import BinnedMargins
from lossbayes.models._margins.kinds import KINDS
from lossbayes.numerics._pairs.registry import candidate_codes
from lossbayes.numerics._types import Ints

_BINNING_FIELDS = ("lower", "upper", "power", "counts")


@dataclass(frozen=True, eq=False)
class VineRecord:
    """The margins with their data, in the vine's order, and the arguments of the fit."""

    margins: BinnedMargins
    # The user's column labels, in the user's order.
    columns: list[Any]
    # Arguments of `vine_model` and of sampling, as plain JSON values.
    model_arguments: dict[str, Any]
    run: dict[str, Any]
    bins: Any
    input_warnings: tuple[str, ...] = ()
    partial: bool = False
    # What a row is, such as "month", if known; and how many rows the risk figures sum.
    period: str = ""
    periods: int = 1
    what_if: WhatIf = field(default_factory=WhatIf)
    # Whether the draws are the user's, whose margins cannot be drawn again.
    own_draws: bool = False
    # Whether the simulation is sized to its need. Older files keep the full one, and so their VaR.
    sized: bool = True
    # The share of that simulation which is run. It is less in a test, and is not saved.
    effort: float = 1

    @property
    def table(self) -> BinnedTable:
        return self.margins.table

    @property
    def priors(self) -> Mapping[str, Any]:
        return self.margins.priors

    @property
    def candidates(self) -> Ints:
        """The codes of the families that a pair may have."""
        return candidate_codes(self.model_arguments["families"])

    def to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        binnings = self.table.binnings
        variables: dict[str, Any] = {
            name: (("cell", "bin"), self.table.padded(name)) for name in _BINNING_FIELDS
        }
        variables["size"] = ("cell", [len(binning) for binning in binnings])
        variables["loss"] = (("row", "cell"), self.table.losses)
        values = {
            **{name: getattr(self, name) for name in ("columns", "model_arguments", "run", "bins")},
            **{name: getattr(self, name) for name in ("partial", "period", "periods", "sized")},
            "input_warnings": self.input_warnings,
            "margins": self.margins.to_saved(),
            "what_if": self.what_if.to_saved(),
            "priors": list(self.priors),
            "scenarios": [
                [asdict(scenario) for scenario in binning.scenarios] for binning in binnings
            ],
        }
        return {"binning": xr.Dataset(variables, {"cell": self.table.names})}, values

    @classmethod
    def from_saved(cls, binning: xr.Dataset, values: Mapping[str, Any]) -> VineRecord:
        values, binnings = _as_format_2(values), []
        for cell, stated in enumerate(values["scenarios"]):
            size = int(binning["size"][cell])
            lower, upper, power, counts = (
                np.array(binning[name][cell, :size]) for name in _BINNING_FIELDS
            )
            scenarios = tuple(Scenario(**scenario) for scenario in stated)
            name = str(binning["cell"].values[cell])
            binnings.append(Binning(name, lower, upper, power, counts.astype(np.int64), scenarios))
        margins = KINDS[values["margins"]["kind"]].from_saved(
            values["margins"],
            table=BinnedTable(np.array(binning["loss"]), tuple(binnings)),
            concentration=values["model_arguments"]["concentration"],
            priors=dict.fromkeys(values["priors"]),
        )
        plain = ("columns", "model_arguments", "run", "bins", "partial", "period", "periods")
        kept = {name: values[name] for name in plain}
        kept |= {name: values.get(name, False) for name in ("own_draws", "sized")}
        kept["what_if"] = WhatIf.from_saved(values["what_if"])
        return cls(margins, input_warnings=tuple(values["input_warnings"]), **kept)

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


def _as_format_2(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Format 1 knew no tails, caps, truncation or families, and a refit must not gain them."""
    if "margins" in values:
        return values
    arguments, cells = values["model_arguments"], len(values["scenarios"])
    return {
        **values,
        "model_arguments": arguments | {"tail": None, "cap": None, "trees": None, "families": "t"},
        "margins": {"kind": "binned", "method": arguments["margins"], "caps": [math.inf] * cells},
        "input_warnings": values["doubts"],
        "what_if": WhatIf().to_saved(),
    }
