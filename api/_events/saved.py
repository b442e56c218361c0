"""The saved form of an events fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import xarray as xr

from lossbayes._events.draws import values_of
from lossbayes.data._events.record import EventLog
from lossbayes.data._margins.scenarios import Scenario
from lossbayes.models._events.prepare import design_of
from lossbayes.models._events.shared import whole_events
from lossbayes.numerics._events.chains import Families
from lossbayes.numerics._events.design import Design
from lossbayes.numerics._events.posterior import Posterior
from lossbayes.numerics._events.severity import Draws, Severity, joined
from lossbayes.risk._covers import covers_from_saved, covers_to_saved
from lossbayes.risk._events.fitted import Drawn, Fitted, Quadrature, filled
from lossbayes.risk._events.predictive import Predictive

Groups = Mapping[str, xr.Dataset]
_SETS = ("points", "draws", "estimates")
# The columns that quadrature gives its draws.
_COLUMNS = Draws._fields[:7]


def to_saved(
    predictive: Predictive, posterior: xr.Dataset
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    log, fitted, design = predictive.log, predictive.fitted, predictive.design
    data: dict[str, Any] = {
        "amount": ("event", log.amounts),
        "event_cell": ("event", log.codes),
        "event_year": ("event", log.years),
        "exposure": ("year", log.exposures),
        "threshold": ("cell", log.thresholds),
        "cap": ("cell", log.caps),
        **log.arrays(),
    }
    if isinstance(fitted, Quadrature):
        groups = _of_quadrature(fitted)
        data |= {
            "evidence": (("cell", "batch", "family"), [p.evidence for p in fitted.posteriors]),
            "overdispersed": ("cell", fitted.overdispersed),
            "no_mean": ("cell", fitted.no_mean),
        }
    else:
        groups = {
            "weighted": _arrays(fitted.points),
            "families": _arrays(fitted.families._asdict()),
        }
        # The draws belong to these splices and amounts, whatever a later release would choose.
        laws = {
            f"{name}_{k}": np.array(x)
            for k, s in enumerate(design.severities)
            for name, x in s._asdict().items()
        }
        groups["design"] = _arrays({**laws, "sizes": design.sizes, "ceilings": design.ceilings})
    constants = xr.Dataset(data, {"cell": log.names, "year": log.year_labels})
    return {"posterior": posterior, "constant_data": constants, **groups}, {
        "horizon": None if math.isinf(predictive.horizon) else predictive.horizon,
        "discount": predictive.discount,
        "inflation": log.inflation,
        "random_seed": predictive.seed,
        "scenarios": [astuple(scenario) for scenario in log.scenarios],
        "covers": covers_to_saved(predictive.covers),
        "tail": design.tail,
        "trend": design.trend,
        "unfinished": design.unfinished,
    }


def from_saved(groups: Groups, values: Mapping[str, Any]) -> Predictive:
    data = _read(groups["constant_data"])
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
        **EventLog.optional(data),
    )
    whole, sharing = whole_events(log)
    design = design_of(whole, values.get("tail", False), values.get("trend", False))
    design = replace(
        design, own=frozenset(values["priors"]), unfinished=values.get("unfinished", False)
    )
    fitted: Fitted
    if "weighted" in groups:
        fitted = _drawn(design, groups)
    else:
        fitted = _quadrature(design, groups, data, values["random_seed"])
    timing = (values["horizon"] or math.inf, values["discount"])
    covers = covers_from_saved(values["covers"])
    return Predictive(log, sharing, fitted, *timing, values["random_seed"], covers)


def _arrays(arrays: Mapping[str, Any]) -> xr.Dataset:
    return xr.Dataset({k: ([f"{k}_{j}_" for j in range(x.ndim)], x) for k, x in arrays.items()})


def _read(group: xr.Dataset) -> dict[str, Any]:
    return {str(name): array.values for name, array in group.variables.items()}


def _drawn(design: Design, groups: Groups) -> Drawn:
    kept, posterior = _read(groups["design"]), groups["posterior"]
    severities = (
        Severity._make(kept[f"{name}_{k}"][()] for name in Severity._fields)
        for k in range(design.cells)
    )
    design = replace(
        design, severities=tuple(severities), sizes=kept["sizes"], ceilings=kept["ceilings"]
    )
    points, families = _read(groups["weighted"]), Families(**_read(groups["families"]))
    return Drawn(design, values_of(design, posterior), posterior.sizes["chain"], points, families)


def _of_quadrature(fitted: Quadrature) -> dict[str, xr.Dataset]:
    groups = {}
    for name in _SETS:
        sets = [getattr(posterior, name) for posterior in fitted.posteriors]
        cells = np.repeat(np.arange(len(sets)), [len(each.rate) for each in sets])
        columns = dict(zip(_COLUMNS, joined(sets), strict=False)) | {"cell": cells}
        groups[name] = xr.Dataset({key: ("row", column) for key, column in columns.items()})
    return groups


def _quadrature(design: Design, groups: Groups, data: Mapping[str, Any], seed: int) -> Quadrature:
    def of_cell(name: str, k: int) -> Draws:
        columns = (groups[name][field].values for field in _COLUMNS)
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
        for k in range(design.cells)
    ]
    # Release 0.2 saved NaN where a draw did not use a variable; later ones saved a prior draw.
    kept = values_of(design, groups["posterior"])
    whole = all(np.isfinite(each).all() for each in kept.values())
    return Quadrature(design, posteriors, kept if whole else filled(design, posteriors, {}, seed))
