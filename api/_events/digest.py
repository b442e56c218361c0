"""What an events fit says in the terminal, in JSON and in the report."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lossbayes._events import tables
from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest, Plot, Table
from lossbayes.data._wording import counted, listing
from lossbayes.numerics._checks import headline_level, percent
from lossbayes.numerics._tails.far import bend_in_words
from lossbayes.risk._compound.layers import LAYERS_NOTE
from lossbayes.risk._covers import in_words
from lossbayes.risk._events.checks import scenario_table
from lossbayes.risk._events.outlook import DAMPING, PERIODS
from lossbayes.risk._events.past import trend_table
from lossbayes.risk._events.predictive import Predictive

if TYPE_CHECKING:
    import pandas as pd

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
_TRENDS_NOTE = (
    "The drift is the yearly growth: 0.05 is 5%. Next year is its level over the log's average. "
    "The size is the median excess over the threshold, after any inflation."
)
# With more cells than this, their trends are a detail.
_MOST_CELLS = 6


def digest(
    predictive: Predictive,
    risk: pd.DataFrame,
    layers: pd.DataFrame | None,
    warnings: Sequence[str],
    own_priors: Sequence[str],
    shares: Callable[[], pd.DataFrame] | None,
    plots: Sequence[Plot],
) -> Digest:
    """Lay out the figures of a fit, whose `risk` table sets the levels."""
    log, design, gross = predictive.log, predictive.design, predictive.gross
    level = headline_level(risk.index.tolist())
    at, several = percent(level), len(log.names) > 1
    span = _span(predictive.horizon)
    note = "The errors are numerical, and relative to the figures."
    if math.isinf(predictive.law().mean):
        note += (
            " The log cannot rule out a tail so heavy that it has no mean, so the mean and the "
            "TVaR are infinite. Give a cap on the loss of one event to make them finite."
        )
    if predictive.covers:
        before = tables.risk_table(gross.law(), risk.index.to_numpy())
        risk.insert(2, "gross_var", before["var"])
        risk.insert(3, "gross_tvar", before["tvar"])
    found = [
        Table("risk", f"Risk of the total{in_words(predictive.covers)}", risk, note),
        Table(
            "risk_sources",
            f"What each kind of risk adds to the {'gross ' * bool(predictive.covers)}{at} VaR",
            lambda: tables.sources_table(gross, level),
            _SOURCES_NOTE,
        ),
        Table(
            "summary",
            f"Each cell alone and the total, at {at}" if several else f"The total at {at}",
            lambda: tables.summary_table(predictive, level),
            "The rate is the expected number of events next year.",
            main=several,
        ),
        Table(
            "model_probabilities",
            "Model probabilities",
            tables.probability_table(predictive),
            _PROBABILITIES_NOTE,
        ),
    ]
    if design.trend:
        trends = trend_table(design, predictive.fitted.values)
        found.insert(
            3,
            Table(
                "trends",
                "Trends, with 90% intervals",
                trends,
                _TRENDS_NOTE,
                design.cells > _MOST_CELLS,
            ),
        )
    if layers is not None:
        found.insert(1, Table("layers", "The layers", layers, LAYERS_NOTE, main=True))
    if shares is not None:
        found.append(Table("allocation", f"Shares of the mean, and of the {at} risk", shares))
    if log.scenarios:
        stated = scenario_table(predictive.fitted).drop(columns="chance_of_record")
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
    low, high = predictive.interval(np.array([level]), INTERVAL_PROBABILITY)[:, 0].tolist()
    return Digest(
        title="Total of future events",
        headline=f"{at} value at risk of the total {span}{in_words(predictive.covers)}",
        value=float(risk.loc[level, "var"]),
        warnings=warnings,
        tables=found,
        assumptions=_assumptions(predictive, own_priors),
        plots=plots,
        settings={
            "events": len(log.amounts),
            "years": round(float(log.exposures.sum()), 3),
            "threshold": _by_cell(log.names, log.thresholds),
            "cap": _by_cell(log.names, log.caps),
            "inflation": log.inflation,
            "tail": "auto" if design.tail else None,
            "trend": "auto" if design.trend else None,
            "horizon": "infinite" if math.isinf(predictive.horizon) else predictive.horizon,
            "discount": predictive.discount,
            "draws": len(predictive.fitted.values["rate"]),
            "random_seed": predictive.seed,
        },
        interval=(low, high),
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
    sentences = [*_of_time(predictive), *_of_tail(predictive), *_of_cells(predictive)]
    if log.thresholds.any():
        least = _amounts(log.names, log.thresholds * log.factors[-1], 6 if log.inflation else 12)
        sentences.append(f"The total holds only losses from {least} on. Smaller ones are left out.")
    else:
        sentences.append("Every loss is taken to be reported, however small.")
    if np.isfinite(log.caps).any():
        sentences.append(f"One event costs at most {_amounts(log.names, log.caps)}.")
    if log.prices is not None:
        sentences.append(
            "Past losses are brought to the prices at the log's end by the index. From then, "
            f"losses and any threshold, cap or layer on events change by "
            f"{log.inflation:.1%} a year."
        )
    elif log.inflation:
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


def _of_time(predictive: Predictive) -> Iterator[str]:
    design, values = predictive.design, predictive.fitted.values
    if design.trend:
        yield (
            "The rate and the size of events may drift and wander from year to year, as far as the "
            "log supports. Given a year's levels, sizes are independent of each other and of the "
            "number."
        )
    else:
        yield (
            "Future events are like those of the log: there is no trend in their number or their "
            "size, and sizes are independent of each other and of the number."
        )
    if design.trend and predictive.horizon > 1:
        yield (
            f"After next year, each year keeps {DAMPING:.0%} of the drift of the year before, and "
            f"from {PERIODS[-1]} years on the rate and the size stay level."
        )
    if predictive.log.volumes is not None:
        yield "The rate is proportional to the exposure, which stays at next year's."
    if design.delays is not None:
        shares = design.reported(values)
        missing = np.median((1 / shares - 1) @ design.counts.sum(axis=1))
        yield (
            f"About {missing:,.0f} of the log's events are yet to be reported. Delays follow one "
            "Weibull distribution, whatever the year or the size of the loss. The total is of the "
            "events that happen within the horizon, whenever they are reported."
        )
    if design.unfinished:
        yield f"The log holds an unknown share of the events of {design.year_labels[-1]}."


def _of_tail(predictive: Predictive) -> Iterator[str]:
    design = predictive.design
    splices = np.array([s.splice if s.has_body else math.inf for s in design.severities])
    if design.has_body:
        yield (
            f"The tail is learnt from the losses above {_amounts(design.names, splices, 3)}. "
            "Smaller losses are spread as in the log."
        )
    if design.bends.any():
        yield bend_in_words()


def _of_cells(predictive: Predictive) -> Iterator[str]:
    design, count = predictive.design, len(predictive.parts)
    if predictive.sharing is not None:
        yield (
            "An event that strikes several cells is fitted as one loss, and is split as such "
            "events were in the log, whatever its size. A layer that names no cell is on the whole "
            "event."
        )
    if design.shares_tails:
        yield "The cells learn their tails from each other, as far as those are alike."
    if design.cells > 1 and design.trend:
        yield "The cells share good and bad years, as far as the log shows it."
    elif design.cells > 1 and predictive.sharing is None:
        yield (
            f"The {count} cells are independent. If their bad years come together, the total's "
            "risk is understated; trend='auto' or the vine model measures that."
        )
