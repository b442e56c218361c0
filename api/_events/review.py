"""The inputs of an events fit, and how they could have been different."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._events.fit import fit_log
from lossbayes._events.result import EventsFit
from lossbayes._result import Result
from lossbayes._review import trials as common
from lossbayes._review.compare import is_same
from lossbayes._review.review import Review
from lossbayes._review.trials import Step, Trial, UnknownError
from lossbayes._review.weights import effective_share, smoothed
from lossbayes.data._events.log import read_log
from lossbayes.data._events.record import EventLog
from lossbayes.numerics._events.families import FAMILY_NAMES
from lossbayes.numerics._types import Floats
from lossbayes.risk._events.fitted import Drawn, Fitted
from lossbayes.risk._events.windows import FEWEST_YEARS

# Arguments of `fit_events`: those that go with the table, and the settings of how it is read.
_OF_TABLE = ("start", "end")
_READING = (
    *("date", "amount", "cell", "valued", "missing_amount", "missing_date", "threshold", "pool"),
    *("cap", "inflation", "limit", "is_open", "event", "reported"),
)
_AMOUNTS = ("amounts", "thresholds", "caps", "year_thresholds", "row_thresholds", "limits")


@dataclass(frozen=True)
class _Table:
    rows: Any
    options: Mapping[str, Any]

    def within(self, start: Any, end: Any) -> _Table:
        return replace(self, options={**self.options, "start": start, "end": end})


class EventsReview(Review):
    """The data are the user's table or, in the tests, the log as it was read."""

    subject = "the fit of an event log"
    fit: EventsFit

    def _arguments(self) -> dict[str, Any]:
        predictive, call = self.fit._predictive, self.fit._call
        log, design, priors = predictive.log, predictive.design, self.fit._priors
        if any(prior is None for prior in priors.values()):
            raise UnknownError(common.NO_CODE)
        given = {} if call is None else call.arguments
        ahead: Any = log.next_volumes
        if ahead is not None:
            ahead = dict(zip(log.names, ahead, strict=True)) if np.ptp(ahead) else ahead[0]
        return {
            "data": call and _Table(given["log"], {name: given[name] for name in _OF_TABLE}),
            "exposure": {"exposure": given.get("exposure"), "next_exposure": ahead},
            **{name: given.get(name) for name in _READING},
            "scenarios": log.scenarios,
            "tail": "auto" if design.tail else None,
            "trend": "auto" if design.trend else None,
            "priors": priors,
            "draws": len(predictive.fitted.values["rate"]) // (1 + bool(self.fit._sampled)),
            "random_seed": predictive.seed,
        }

    def again(self, **changes: Any) -> Any:
        return super().again(**{"data": self.fit._predictive.log} | changes)

    def fitted(self, arguments: Mapping[str, Any]) -> EventsFit:
        predictive = self.fit._predictive
        model = (arguments[name] for name in ("random_seed", "tail", "trend", "priors", "draws"))
        timing = predictive.horizon, predictive.discount
        return fit_log(_read(arguments), *timing, *model, arguments.get("firmness"))  # type: ignore[call-arg]

    def steps(self, new: Review, from_scratch: bool) -> tuple[list[Step], bool]:
        if self.fit._call is None or new.fit._call is None:
            raise UnknownError("a fit saved by release 0.2 does not hold its table")
        return super().steps(new, from_scratch)

    def data_steps(self, goal: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
        own, later = self.arguments, goal["data"]
        before, after = _read(own), _read(goal)
        data, (start, end) = own["data"], before.span
        raised = after.thresholds.min() > before.thresholds.min()
        if raised and np.isscalar(goal["threshold"]) and goal["threshold"] != own["threshold"]:
            # The later table may lack the smaller losses, and that is no revision of them.
            own = own | {"threshold": goal["threshold"]}
            yield "setting: threshold", {"threshold": goal["threshold"]}
        if _starts_later(after, before):
            start = after.span[0]
            yield "periods dropped", {"data": (data := data.within(start, end))}
        past = later if (start, end) == after.span else later.within(start, end)
        if not _same_events(own | {"data": data}, own | {"data": past}):
            yield common.REVISED, {"data": past}
        if (start, end) != after.span:
            # Values by year must reach into the new years. The earlier years keep theirs for now.
            by_year = {
                name: _extended(own[name], goal[name]) for name in ("threshold", "inflation")
            }
            volumes = _extended(own["exposure"]["exposure"], goal["exposure"]["exposure"])
            exposure = own["exposure"] | {"exposure": volumes}
            yield common.NEW, {"data": later, "exposure": exposure, **by_year}
        # What is left is another table of the same events, which later settings may need.
        yield "", {"data": later}

    def data_tests(self) -> Iterator[tuple[str, str, Any]]:
        log = self.fit._predictive.log
        row = int(np.argmax(log.amounts * log.factors[log.years]))
        events = np.arange(len(log.amounts)) if log.events is None else log.events
        yield common.LARGEST, common.WITHOUT_LARGEST, log.take(events != events[row])
        yield common.LARGEST, common.TWICE_LARGEST, _with_twice(log, row)
        if len(log.year_labels) > 2:
            yield from common.period_tests("year", log.year_labels, partial(_without_year, log))

    def prior_trials(self) -> Iterator[Trial]:
        fitted = self.fit._predictive.fitted
        fitted = replace(fitted, memo={}) if isinstance(fitted, Drawn) else fitted
        design = fitted.design
        for variable, prior in {**design.cell_priors, **design.common_priors}.items():
            if variable in design.own or variable in design.pooled:
                continue
            for topic, name, firmness in common.prior_names(variable):
                refit = partial(self.quickly, firmness={variable: firmness})
                if not isinstance(fitted, Drawn):
                    yield Trial(topic, name, refit)
                    continue
                values = fitted.points[variable]
                logs = prior.firmer(firmness).log_density(values) - prior.log_density(values)
                logs = logs.reshape(len(values), -1).sum(axis=1)
                if share := effective_share(logs, fitted.points["weight"]):
                    make = partial(self._with_weights, fitted, smoothed(logs)[0])
                    spread = math.sqrt(max(1 / share - 1, 0))
                    yield Trial(topic, name, make, common.REWEIGHTED, False, paired=spread)
                else:
                    yield Trial(topic, name, refit)
        if design.own:
            from lossbayes._review.tilts import prior_tilts

            known = {*design.cell_priors, *design.common_priors, *design.variables} - design.own
            yield from prior_tilts(self, lambda name: name not in known)

    def family_trials(self) -> Iterator[Trial]:
        predictive = self.fit._predictive
        for family, name in enumerate(FAMILY_NAMES):
            make = partial(self._drawn, predictive.fitted.alone(family, predictive.seed))
            yield Trial(common.FAMILY, f"the {name} alone", make, common.REWEIGHTED, False)

    def backtests(self, **running: Any) -> dict[str, Result]:
        from lossbayes._events.backtest import backtest_log

        log = self.fit._predictive.log
        if len(log.year_labels) <= FEWEST_YEARS:
            return {}
        model = {name: self.arguments[name] for name in ("tail", "trend", "priors")}
        seed = self.arguments["random_seed"]
        return {"": backtest_log(log, seed, model, progressbar=running["progressbar"])}

    def _with_weights(self, fitted: Drawn, logs: Floats) -> EventsFit:
        weights = fitted.points["weight"] * np.exp(logs - logs.max())
        return self._drawn(
            replace(fitted, points={**fitted.points, "weight": weights / weights.sum()})
        )

    def _drawn(self, fitted: Fitted) -> EventsFit:
        return self.fit._seen_as(self.fit._predictive.drawn(fitted))


def _read(arguments: Mapping[str, Any]) -> EventLog:
    data, scenarios = arguments["data"], tuple(arguments["scenarios"])
    if isinstance(data, EventLog):
        return replace(data, scenarios=scenarios)
    # A later table may hold smaller losses than an earlier threshold allows.
    options = {**data.options, "below_threshold": "drop", "scenarios": list(scenarios) or None}
    reading = {name: arguments[name] for name in _READING}
    return read_log(data.rows, **options, **reading, **arguments["exposure"])


def _starts_later(log: EventLog, earlier: EventLog) -> bool:
    first, labels = log.year_labels[0], earlier.year_labels
    shorter = len(labels) > 1 and log.exposures[0] < earlier.exposures[0] - 0.1
    return first in labels[1:] or (first == labels[0] and shorter)


def _same_events(*inputs: Mapping[str, Any]) -> bool:
    """Whether these give one log, whatever the order of its rows."""
    try:
        logs = [_read(each) for each in inputs]
    except ValueError:
        return False
    return is_same(*map(_in_order, logs))


def _in_order(log: EventLog) -> EventLog:
    """Events are numbered by their rows' order, so their totals stand in for their numbers."""
    events = np.arange(len(log.amounts)) if log.events is None else log.events
    totals = np.bincount(events, log.amounts)[events].astype(np.float32).astype(float)
    order = np.lexsort((totals, log.amounts, log.codes, log.years))
    return replace(log, notes=(), warnings=(), events=totals).take(order)


def _without_year(log: EventLog, first: bool) -> EventLog:
    """The forecast stays at the prices of the whole log's end."""
    if first:
        return log.between(1, len(log.exposures))
    shorter = log.between(0, len(log.exposures) - 1)
    factor = log.factors[0] / shorter.factors[0]
    amounts = {name: getattr(shorter, name) for name in _AMOUNTS}
    return replace(shorter, **{name: x * factor for name, x in amounts.items() if x is not None})


def _extended(old: Any, new: Any) -> Any:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return {key: old.get(key, value) for key, value in new.items()}
    if isinstance(old, pd.Series | pd.DataFrame) and type(old) is type(new):
        return old.reindex_like(new).fillna(new).astype(new.dtypes)
    return old


def _with_twice(log: EventLog, row: int) -> EventLog:
    """The log with one more event, in its last year: twice this row's loss, at today's prices."""
    longer = log.take(np.append(np.arange(len(log.amounts)), row))
    amount = 2 * log.amounts[row] * log.factors[log.years[row]] / log.factors[-1]
    last = len(log.exposures) - 1
    new = {"amounts": min(amount, log.caps[log.codes[row]]), "years": last}
    new |= {"limits": np.inf, "is_open": False, "events": len(log.amounts)}
    for name, value in new.items():
        if (values := getattr(longer, name)) is not None:
            values[-1] = value
    if log.times is not None and longer.times is not None and longer.delays is not None:
        longer.times[-1], longer.delays[-1] = log.times.max(), 0.0
    return longer
