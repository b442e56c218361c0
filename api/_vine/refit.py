"""Fit a vine's rows again with some arguments changed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lossbayes._output.provenance import Provenance
from lossbayes._vine.fit import fit_vine, refuse_by_pair
from lossbayes._vine.result import VineFit


def refit(fit: VineFit, model: int | str | None, changes: Mapping[str, Any]) -> VineFit:
    record, posterior = fit._fitted, fit._posterior
    table = pd.DataFrame(record.table.losses, columns=fit.cells)[list(map(str, record.columns))]
    table.columns = record.columns
    table.attrs = {"warnings": record.doubts, "period": record.period}
    run = dict(record.run)
    arguments = {
        "columns": record.columns,
        "order": fit.cells,
        "bins": record.bins,
        "scenarios": [scenario for margin in record.table.margins for scenario in margin.scenarios],
        "random_seed": run.pop("seed"),
        **run,
        **fit._running,
        **record.model_arguments,
        **record.own_priors(changes),
    }
    if model is not None and (posterior.selects or model != "best") and not changes.get("select"):
        arguments |= {"select": False, "included": posterior.flags_of(model)}
    if "order" in changes or "columns" in changes:
        arguments["order"] = "given"
        by_pair = ("included", "rho_prior", "nu_prior")
        refuse_by_pair(**{name: arguments.get(name) for name in by_pair if name not in changes})
    if changes.get("select"):
        arguments["included"] = None
    elif not changes.get("select", arguments["select"]):
        arguments |= {"model_prior": "uniform", "allow_empty": True}
    if changes.get("margins") == "empirical":
        arguments |= {"concentration": None, "bin_prior": None}
    result = fit_vine(table, **arguments | dict(changes))
    result._record(Provenance(fit._provenance.source, fit.notes))
    return result.over(record.periods) if record.periods > 1 else result
