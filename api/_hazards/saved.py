"""A present value's terms in their saved form, and as arguments for a refit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lossbayes.data._hazards.sizes import distribution_from_saved, distribution_to_saved
from lossbayes.data._hazards.table import hazard_table
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._covers import covers_from_saved, covers_to_saved
from lossbayes.risk._hazards.terms import Terms, checked_terms

if TYPE_CHECKING:
    import xarray as xr

    from lossbayes.data._tables import TableLike


def terms_to_saved(terms: Terms) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    import xarray as xr

    table = terms.table
    columns = {"losses": table.losses, table.kind: table.given}
    horizon = None if math.isinf(terms.horizon) else terms.horizon
    values: dict[str, Any] = {"input": table.kind, "discount": terms.discount, "horizon": horizon}
    if terms.seed:
        values["random_seed"] = terms.seed
    if table.curve != "events":
        values["curve"] = table.curve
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
    table = replace(table, curve=values.get("curve", "events"))
    uncertain = "prior_shape" in data
    prior = (data["prior_shape"].values, data["prior_rate"].values) if uncertain else "jeffreys"
    terms = checked_terms(table, values["discount"], values["horizon"], prior)
    covers = covers_from_saved(values.get("covers", ()))
    terms = replace(terms, covers=covers, seed=values.get("random_seed", 0))
    return terms if uncertain else replace(terms, prior=None)


def terms_to_arguments(terms: Terms) -> dict[str, Any]:
    """The arguments of `present_value` that give these terms, gross."""
    table, sizes = terms.table, terms.table.sizes
    losses = table.losses.tolist()
    for k, distribution in sizes.distributions.items() if sizes else ():
        losses[k] = distribution_from_saved(distribution_to_saved(distribution))
    return {
        table.kind: table.given,
        "losses": losses,
        "discount": terms.discount,
        "horizon": None if math.isinf(terms.horizon) else terms.horizon,
        "years": table.years,
        "prior": "jeffreys" if terms.prior is None or terms.jeffreys else terms.prior,
        "names": table.names.tolist(),
        "curve": table.curve if table.kind == "return_periods" else "events",
        "loss_sd": sizes and sizes.sds,
        "loss_max": sizes and sizes.maxima,
        "random_seed": terms.seed or None,
    }


def table_arguments(table: TableLike) -> dict[str, Any]:
    """The arguments that a table of hazards stands for."""
    from lossbayes.data._columns.hazards import choose_hazard_columns
    from lossbayes.data._tables import as_frame

    columns = choose_hazard_columns(as_frame(table))
    warn_of(columns.warnings)
    return dict.fromkeys(("names", "loss_sd", "loss_max")) | columns.arguments
