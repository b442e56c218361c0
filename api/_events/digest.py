"""What an events fit says in the terminal, in JSON and in the report."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lossbayes._events import tables
from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest, Plot, Table
from lossbayes.data._wording import counted, listing
from lossbayes.numerics._checks import headline_level, percent
from lossbayes.risk._compound.layers import LAYERS_NOTE, NO_INTERVAL
from lossbayes.risk._covers import in_words
from lossbayes.risk._events.checks import scenario_table
from lossbayes.risk._events.predictive import Predictive

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SOURCES_NOTE = (
    "Process risk is chance alone, at the parameters of greatest likelihood. Parameter risk is "
    "not knowing those, and model risk is not knowing the family. Each row sums to the VaR; model "
    "risk is negative where that family is more severe than the average."
)
_PROBABILITIES_NOTE = (
    "The first three are the families of sizes, and add up to one. Negative binomial is the "
    "probability that the rate varies from year to year, and no mean that of a Pareto tail too "
    "heavy to have one."
)


def digest(
    predictive: Predictive,
    risk: pd.DataFrame,
    layers: pd.DataFrame | None,
    warnings: Sequence[str],
    own_priors: Sequence[str],
    plot: Callable[..., Figure],
) -> Digest:
    """Lay out the figures of a fit, whose `risk` table sets the levels."""
    log, gross = predictive.log, predictive.under(()) if predictive.covers else predictive
    level = headline_level(risk.index.tolist())
    at, several = percent(level), len(log.names) > 1
    span = _span(predictive.horizon)
    note = "The errors are numerical, and relative to the figures."
    if math.isinf(predictive.law.mean):
        note += (
            " The log cannot rule out a tail so heavy that it has no mean, so the mean and the "
            "TVaR are infinite. Give a cap on the loss of one event to make them finite."
        )
    if predictive.covers:
        before = tables.risk_table(gross.law, risk.index.to_numpy())
        risk.insert(2, "gross_var", before["var"])
        risk.insert(3, "gross_tvar", before["tvar"])
    found = [
        Table("risk", f"Risk of the total{in_words(predictive.covers)}", risk, note),
        Table(
            "risk_sources",
            f"What each kind of risk adds to the {'gross ' * bool(predictive.covers)}{at} VaR",
            tables.sources_table(gross, level),
            _SOURCES_NOTE,
        ),
        Table(
            "summary",
            f"Each cell alone and the total, at {at}" if several else f"The total at {at}",
            tables.summary_table(predictive, level),
            "The rate is the expected number of events a year.",
        ),
        Table(
            "model_probabilities",
            "Model probabilities",
            tables.probability_table(predictive),
            _PROBABILITIES_NOTE,
        ),
    ]
    if layers is not None:
        found.insert(1, Table("layers", "The layers", layers, LAYERS_NOTE))
    if several:
        shares = tables.allocation_table(predictive, level)
        found.append(Table("allocation", f"Shares of the mean, and of the {at} risk", shares))
    if log.scenarios:
        stated = scenario_table(log, predictive.posteriors).drop(columns="chance_of_record")
        found.append(Table("scenarios", "Scenarios, with return periods in years", stated))
    found += [
        Table(
            "evidence",
            "Each family's evidence, and its parameters of greatest likelihood",
            tables.family_table(predictive),
            detail=True,
        ),
        Table("years", "The log by year", tables.count_table(predictive), detail=True),
    ]
    captions = {
        "exceedance": "The chance that the total exceeds each amount, and the true VaR's interval.",
        "sizes": "The share of events that exceed each loss: the log, and each family's fit.",
        "counts": "The events of each year, and the range in which the fit expects 90% of years.",
    }
    if several:
        captions["allocation"] = "Which cells make up the losses in the log, and which the risk."
    simulated = predictive.payouts.kept is not None
    return Digest(
        title="Total of future events",
        headline=f"{at} value at risk of the total {span}{in_words(predictive.covers)}",
        value=float(risk.loc[level, "var"]),
        warnings=warnings,
        tables=found,
        assumptions=_assumptions(predictive, own_priors),
        plots=[Plot(caption, partial(plot, kind, level)) for kind, caption in captions.items()],
        settings={
            "events": len(log.amounts),
            "years": round(float(log.exposures.sum()), 3),
            "threshold": _by_cell(log.names, log.thresholds),
            "cap": _by_cell(log.names, log.caps),
            "inflation": log.inflation,
            "horizon": "infinite" if math.isinf(predictive.horizon) else predictive.horizon,
            "discount": predictive.discount,
            "draws": len(predictive.posteriors[0].draws.rate),
            "random_seed": predictive.seed,
        },
        interval=None if simulated else predictive.interval(level, INTERVAL_PROBABILITY),
        interval_note=NO_INTERVAL if simulated else "",
    )


def _span(horizon: float) -> str:
    if math.isinf(horizon):
        return "over all future years"
    return "over one year" if horizon == 1 else f"over {horizon:g} years"


def _by_cell(names: list[str], values: np.ndarray) -> Any:
    plain = [None if math.isinf(value) else value for value in values.tolist()]
    return plain[0] if len(set(plain)) == 1 else dict(zip(names, plain, strict=True))


def _amounts(names: list[str], values: np.ndarray, digits: int = 12) -> str:
    # Rounding apart from the format keeps a large amount out of exponent notation.
    values = np.array([float(f"{value:.{digits}g}") for value in values])
    if len(set(values)) == 1:
        return f"{values[0]:,.12g}"
    each = zip(names, values, strict=True)
    return listing(f"{value:,.12g} for {name}" for name, value in each if value < math.inf)


def _assumptions(predictive: Predictive, own_priors: Sequence[str]) -> list[str]:
    log = predictive.log
    sentences = [
        "Future events are like those of the log: there is no trend in their number or their "
        "size, and sizes are independent of each other and of the number."
    ]
    if log.thresholds.any():
        least = _amounts(log.names, log.thresholds * log.factors[-1], 6 if log.inflation else 12)
        sentences.append(f"The total holds only losses from {least} on. Smaller ones are left out.")
    else:
        sentences.append("Every loss is taken to be reported, however small.")
    if len(log.names) > 1:
        sentences.append(
            f"The {len(log.names)} cells are independent. If their bad years come together, the "
            "total's risk is understated; the vine model measures that."
        )
    if np.isfinite(log.caps).any():
        sentences.append(f"One event costs at most {_amounts(log.names, log.caps)}.")
    if log.inflation:
        sentences.append(
            f"Losses {'grow' if log.inflation > 0 else 'fall'} by {percent(abs(log.inflation))} a "
            "year. Those of the log are brought to the prices at its end. From then, any "
            "threshold, cap or layer on events moves with them."
        )
    else:
        sentences.append("Past losses are taken as they stand, with no inflation.")
    if predictive.discount:
        sentences.append(f"Future losses are discounted at {percent(predictive.discount)} a year.")
    if any(cover.total for cover in predictive.covers):
        sentences.append("A layer on the total applies once, to the sum over the whole horizon.")
    if log.scenarios:
        sentences.append(
            f"The fit holds {counted(len(log.scenarios), 'scenario')}, whose effect counts as "
            "parameter risk."
        )
    own = f", but for your own on {listing(own_priors)}" if own_priors else ""
    return [*sentences, f"The families are equally likely at first. Priors are the defaults{own}."]
