"""The tables of an events fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from lossbayes.numerics._compound.curve import sampling_error
from lossbayes.numerics._events.families import FAMILY_NAMES
from lossbayes.numerics._types import Floats
from lossbayes.risk._compound.law import Law, shares_of
from lossbayes.risk._events.law import EventsLaw
from lossbayes.risk._events.predictive import Predictive


def risk_table(law: Law, levels: Floats) -> pd.DataFrame:
    quantiles = law.quantile(levels)
    tail = law.tail_mean(levels, quantiles)
    columns = {
        "var": quantiles[0],
        "tvar": tail[0],
        "var_error": quantiles[1],
        "tvar_error": tail[1],
    }
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def summary_table(predictive: Predictive, level: float) -> pd.DataFrame:
    """Each cell alone, before any layer on the total, and then the total."""
    log, rows = predictive.log, []
    for cell, posterior in zip(log.cells, predictive.posteriors, strict=True):
        chances = posterior.points.weight * posterior.probabilities[posterior.points.family]
        rows.append([len(cell.losses), cell.losses.max(), chances @ posterior.points.rate])
    laws: list[Law] = [predictive.summed(cell=k) for k in range(len(rows))]
    names = [*log.names, "total" if "total" not in log.names else "total of all"]
    events, largest, rates = zip(*rows, strict=True)
    rows.append([sum(events), max(largest), sum(rates)])
    laws.append(predictive.law)
    kept = slice(-1 if len(log.names) == 1 else 0, None)
    for row, law in zip(rows[kept], laws[kept], strict=True):
        row += [law.mean, *risk_table(law, np.array([level])).iloc[0, :2]]
    columns = ["events", "largest", "rate", "mean", "var", "tvar"]
    return pd.DataFrame(rows[kept], pd.Index(names[kept], name="cell"), columns)


def allocation_table(predictive: Predictive, level: float) -> pd.DataFrame:
    law, frame = predictive.law, pd.DataFrame(index=pd.Index(predictive.log.names, name="cell"))
    parts = {"mean": law.means, "tvar": law.tail_contributions(level)[0]}
    if isinstance(law, EventsLaw):
        parts["var"] = law.parts_at(level)
    elif predictive.payouts.kept is None:
        var = law.quantile(np.array([level]))[0][0]
        parts["var"] = var * shares_of(predictive.summed().parts_at(level))
    for name, values in parts.items():
        frame[name], frame[f"{name}_share"] = values, shares_of(values)
    return frame


def sources_table(predictive: Predictive, level: float) -> pd.DataFrame:
    """The steps from the log's mean to the averaged VaR, by way of each family."""

    def var(law: Law) -> float:
        return float(law.quantile(np.array([level]))[0][0])

    mean, total, rows = float(predictive.observed_means.sum()), var(predictive.law), {}
    for k, name in enumerate(FAMILY_NAMES):
        fixed, free = (var(predictive.summed(k, plug_in)) for plug_in in (True, False))
        # What is left where one family has all the probability is rounding.
        free = total if abs(free - total) < 1e-6 * total else free
        rows[name] = [mean, fixed - mean, free - fixed, total - free, total]
    columns = ["observed_mean", "process", "parameter", "model", "var"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("family")


def family_table(predictive: Predictive) -> pd.DataFrame:
    """Each family's probability and evidence, and its parameters of greatest likelihood."""
    frames = {}
    for name, posterior in zip(predictive.log.names, predictive.posteriors, strict=True):
        fitted = posterior.estimates
        columns = {
            "probability": posterior.probabilities,
            "probability_error": sampling_error(special.softmax(posterior.evidence, axis=1)),
            "log_marginal_likelihood": posterior.log_evidence,
            **{key: getattr(fitted, key) for key in ("scale", "shape", "rate", "dispersion")},
        }
        frames[name] = pd.DataFrame(columns, pd.Index(FAMILY_NAMES, name="family"))
    return pd.concat(frames, names=["cell"]) if len(frames) > 1 else next(iter(frames.values()))


def probability_table(predictive: Predictive) -> pd.DataFrame:
    rows = [[*p.probabilities, p.overdispersed, p.no_mean] for p in predictive.posteriors]
    index = pd.Index(predictive.log.names, name="cell")
    return pd.DataFrame(rows, index, [*FAMILY_NAMES, "negative_binomial", "no_mean"])


def count_table(predictive: Predictive) -> pd.DataFrame:
    log = predictive.log
    columns = {
        "covered": log.exposures,
        "events": np.sum([cell.counts for cell in log.cells], axis=0),
        "loss": np.bincount(log.years, log.amounts, len(log.exposures)),
    }
    return pd.DataFrame(columns, pd.Index(log.year_labels, name="year"))
