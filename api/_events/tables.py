"""The tables of an events fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossbayes.numerics._events.families import FAMILY_NAMES
from lossbayes.numerics._types import Floats
from lossbayes.risk._events.predictive import Predictive
from lossbayes.risk._law import Law


def risk_table(law: Law, levels: Floats) -> pd.DataFrame:
    """With relative errors."""
    (var, var_error), (tvar, tvar_error) = law.var(levels), law.tvar(levels)
    columns = {"var": var, "tvar": tvar, "var_error": var_error, "tvar_error": tvar_error}
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def summary_table(predictive: Predictive, level: float) -> pd.DataFrame:
    """Each cell alone, before any layer on the total, and then the total."""
    log, rates, sharing = predictive.log, predictive.rates, predictive.sharing
    whole = [len(predictive.design.sizes), predictive.largest, rates.sum()]
    if sharing is not None:
        whole[1] = predictive.design.sizes.max()
        rates = rates[-1] * (sharing.chances @ (sharing.splits > 0))
        rates[list(sharing.cells)] += predictive.rates[:-1]
    losses = log.amounts * log.factors[log.years]
    rows = [
        [np.sum(log.codes == k), losses[log.codes == k].max(initial=0), rate]
        for k, rate in enumerate(rates)
    ]
    laws: list[Law] = [predictive.summed(cell=k) for k in range(len(rows))]
    names = [*log.names, "total" if "total" not in log.names else "total of all"]
    rows.append(whole)
    laws.append(predictive.law())
    kept = slice(-1 if len(log.names) == 1 else 0, None)
    for row, law in zip(rows[kept], laws[kept], strict=True):
        row += [law.mean, *risk_table(law, np.array([level])).iloc[0, :2]]
    columns = ["events", "largest", "rate", "mean", "var", "tvar"]
    return pd.DataFrame(rows[kept], pd.Index(names[kept], name="cell"), columns)


def sources_table(predictive: Predictive, level: float) -> pd.DataFrame:
    """The steps from the log's mean to the averaged VaR, by way of each family."""
    mean, total, rows = float(predictive.observed_means.sum()), predictive.law().at(level), {}
    for k, name in enumerate(FAMILY_NAMES):
        fixed, free = (predictive.summed(k, plug_in).at(level) for plug_in in (True, False))
        # What is left where one family has all the probability is rounding.
        free = total if abs(free - total) < 1e-6 * total else free
        rows[name] = [mean, fixed - mean, free - fixed, total - free, total]
    columns = ["observed_mean", "process", "parameter", "model", "var"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("family")


def family_table(predictive: Predictive) -> pd.DataFrame:
    """Each family's probability and evidence, and its parameters of greatest likelihood."""
    frames, fitted = {}, predictive.fitted
    each = zip(fitted.probabilities, fitted.probability_errors, fitted.log_evidence, strict=True)
    for k, (name, figures) in enumerate(zip(predictive.design.names, each, strict=True)):
        names, estimates = (
            ("probability", "probability_error", "log_marginal_likelihood"),
            fitted.estimates(k),
        )
        columns = dict(zip(names, figures, strict=True))
        columns |= {
            key: getattr(estimates, key) for key in ("scale", "shape", "rate", "dispersion")
        }
        frames[name] = pd.DataFrame(columns, pd.Index(FAMILY_NAMES, name="family"))
    return pd.concat(frames, names=["cell"]) if len(frames) > 1 else next(iter(frames.values()))


def probability_table(predictive: Predictive) -> pd.DataFrame:
    fitted = predictive.fitted
    rows = np.column_stack([fitted.probabilities, fitted.overdispersed, fitted.no_mean])
    index = pd.Index(predictive.design.names, name="cell")
    return pd.DataFrame(rows, index, [*FAMILY_NAMES, "negative_binomial", "no_mean"])


def count_table(predictive: Predictive) -> pd.DataFrame:
    log = predictive.log
    columns = {
        "covered": log.exposures,
        "events": predictive.design.counts.sum(axis=1),
        "loss": np.bincount(log.years, log.amounts, len(log.exposures)),
    }
    design = predictive.design
    if design.delays is not None or design.unfinished:
        columns["reported"] = design.reported(predictive.fitted.values).mean(axis=0)
    return pd.DataFrame(columns, pd.Index(log.year_labels, name="year"))
