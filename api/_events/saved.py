"""The saved form of an events fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
import xarray as xr

from lossbayes._events.draws import parameters_of_draws
from lossbayes.data._events.log import EventLog
from lossbayes.data._margins.scenarios import Scenario
from lossbayes.numerics._events.posterior import Draws, Posterior, joined
from lossbayes.risk._covers import covers_from_saved, covers_to_saved
from lossbayes.risk._events.predictive import Predictive

_SETS = ("points", "draws", "estimates")


def to_saved(predictive: Predictive) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    log, posteriors = predictive.log, predictive.posteriors
    data = {
        "amount": ("event", log.amounts),
        "event_cell": ("event", log.codes),
        "event_year": ("event", log.years),
        "exposure": ("year", log.exposures),
        "threshold": ("cell", log.thresholds),
        "cap": ("cell", log.caps),
        "evidence": (("cell", "batch", "family"), np.array([p.evidence for p in posteriors])),
        "overdispersed": ("cell", [p.overdispersed for p in posteriors]),
        "no_mean": ("cell", [p.no_mean for p in posteriors]),
    }
    groups = {
        "posterior": parameters_of_draws(log, [p.draws for p in posteriors], chains=4),
        "constant_data": xr.Dataset(data, {"cell": log.names, "year": log.year_labels}),
    }
    for name in _SETS:
        sets = [getattr(posterior, name) for posterior in posteriors]
        cells = np.repeat(np.arange(len(sets)), [len(each.rate) for each in sets])
        columns = joined(sets)._asdict() | {"cell": cells}
        groups[name] = xr.Dataset({key: ("row", column) for key, column in columns.items()})
    return groups, {
        "horizon": None if math.isinf(predictive.horizon) else predictive.horizon,
        "discount": predictive.discount,
        "inflation": log.inflation,
        "random_seed": predictive.seed,
        "scenarios": [astuple(scenario) for scenario in log.scenarios],
        "covers": covers_to_saved(predictive.covers),
    }


def from_saved(groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Predictive:
    data = {str(name): array.values for name, array in groups["constant_data"].variables.items()}
    log = EventLog(
        data["cell"].tolist(),
        data["year"].tolist(),
        data["exposure"],
        data["amount"],
        data["event_cell"],
        data["event_year"],
        data["threshold"],
        data["cap"],
        values["inflation"],
        tuple(Scenario(*terms) for terms in values["scenarios"]),
    )

    def of_cell(name: str, k: int) -> Draws:
        columns = (groups[name][field].values for field in Draws._fields)
        return Draws(*columns).take(groups[name]["cell"].values == k)

    posteriors = [
        Posterior(
            of_cell("points", k),
            of_cell("draws", k),
            of_cell("estimates", k),
            data["evidence"][k],
            float(data["overdispersed"][k]),
            float(data["no_mean"][k]),
        )
        for k in range(len(log.names))
    ]
    timing = (values["horizon"] or math.inf, values["discount"])
    covers = covers_from_saved(values["covers"])
    return Predictive(log, posteriors, *timing, values["random_seed"], covers)
