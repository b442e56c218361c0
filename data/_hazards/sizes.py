"""How the losses of hazards vary: by a standard deviation and a maximum, or by a distribution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lossbayes.numerics._compound.losses import Amounts, Continuous, Losses
from lossbayes.numerics._compound.spreads import Spreads
from lossbayes.numerics._types import Bools, Floats, Ints

# A standard deviation below this share of the mean changes no figure.
_LEAST_SPREAD = 1e-7


@dataclass(frozen=True, eq=False)
class Sizes:
    """A row varies by its entry in `distributions`, or else by its `sds` and `maxima`."""

    sds: Floats
    maxima: Floats
    distributions: Mapping[int, Amounts | Continuous] = field(default_factory=dict)

    def spread(self, means: Floats) -> Bools:
        return self.sds > _LEAST_SPREAD * means

    def varying(self, means: Floats) -> Bools:
        rows = self.spread(means)
        rows[list(self.distributions)] = True
        return rows

    def kinds(self, means: Floats, active: Bools) -> list[tuple[Ints, Losses]]:
        """The active rows by kind of loss, with their places among those rows."""
        places = np.cumsum(active) - 1
        fixed, spread = active & ~self.varying(means), active & self.spread(means)
        kinds: list[tuple[Ints, Losses]] = [
            (places[fixed], Amounts(means[fixed])),
            (places[spread], Spreads(means[spread], self.sds[spread], self.maxima[spread])),
            *((places[[k]], losses) for k, losses in self.distributions.items() if active[k]),
        ]
        return [kind for kind in kinds if len(kind[0])]


def greatest_sd(means: Floats, maxima: Floats) -> Floats:
    """The largest possible standard deviation: sqrt(mean * (maximum - mean))."""
    with np.errstate(invalid="ignore"):
        return np.where(means > 0, np.sqrt(means * np.maximum(maxima - means, 0)), 0.0)


def distribution_to_saved(losses: Amounts | Continuous) -> dict[str, Any]:
    """Plain values that name a distribution. Nothing in them is run when they are loaded."""
    from scipy import stats

    if isinstance(losses, Amounts):
        return {"values": losses.values.tolist(), "chances": np.asarray(losses.chances).tolist()}
    frozen = losses.frozen
    family: Any = getattr(frozen, "dist", frozen)
    name = str(getattr(family, "name", ""))
    if type(getattr(stats, name, None)) is not type(family):
        raise ValueError(
            f"a loss of the class {type(family).__name__} cannot be saved, as only discrete "
            "distributions and SciPy's frozen ones, such as lognorm(2), can; write a report or "
            "CSV files instead"
        )
    options = {key: float(value) for key, value in frozen.kwds.items()}
    return {"name": name, "arguments": list(map(float, frozen.args)), "options": options}


def distribution_from_saved(saved: Mapping[str, Any]) -> Amounts | Continuous:
    from scipy import stats

    if "values" in saved:
        return Amounts(np.array(saved["values"], float), np.array(saved["chances"], float))
    family = getattr(stats, saved["name"])
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"{saved['name']!r} is not a distribution")
    return Continuous(family(*saved["arguments"], **saved["options"]))
