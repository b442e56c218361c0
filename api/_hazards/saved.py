"""The saved form of a present value's terms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lossbayes.data._hazards.sizes import distribution_from_saved, distribution_to_saved
from lossbayes.data._hazards.table import hazard_table
from lossbayes.risk._covers import covers_from_saved, covers_to_saved
from lossbayes.risk._hazards.terms import Terms, checked_terms

if TYPE_CHECKING:
    import xarray as xr


def terms_to_saved(terms: Terms) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    import xarray as xr

    table = terms.table
    columns = {"losses": table.losses, table.kind: table.given}
    horizon = None if math.isinf(terms.horizon) else terms.horizon
    values: dict[str, Any] = {"input": table.kind, "discount": terms.discount, "horizon": horizon}
    if table.years is not None:
        columns["years"] = table.years
    if terms.prior is not None:
        columns["prior_shape"], columns["prior_rate"] = terms.prior
    if sizes := table.sizes:
        columns["loss_sd"], columns["loss_max"] = sizes.sds, sizes.maxima
        each = sizes.distributions.items()
        values["distributions"] = [[k, distribution_to_saved(losses)] for k, losses in each]
    if terms.covers:
        values["covers"] = covers_to_saved(terms.covers)
    data = xr.Dataset(
        {name: ("hazard", column) for name, column in columns.items()},
        {"hazard": table.names.tolist()},
    )
    return {"constant_data": data}, values


def terms_from_saved(groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Terms:
    data, kind = groups["constant_data"], values["input"]
    years, sds, maxima = (
        np.asarray(data[name]) if name in data else None
        for name in ("years", "loss_sd", "loss_max")
    )
    losses = data["losses"].values.tolist()
    for k, saved in values.get("distributions", ()):
        losses[k] = distribution_from_saved(saved)
    names = data["hazard"].values.tolist()
    table = hazard_table(losses, {kind: data[kind].values}, years, names, sds, maxima)
    uncertain = "prior_shape" in data
    prior = (data["prior_shape"].values, data["prior_rate"].values) if uncertain else "jeffreys"
    terms = checked_terms(table, values["discount"], values["horizon"], prior)
    covers = covers_from_saved(values.get("covers", ()))
    return replace(terms, prior=terms.prior if uncertain else None, covers=covers)
