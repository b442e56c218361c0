"""Fit the events model to a log."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal

from lossbayes._events.inference import infer
from lossbayes._events.result import EventsFit
from lossbayes.data._events.log import read_log
from lossbayes.data._events.record import EventLog
from lossbayes.data._events.sums import Bound, MissingAmount
from lossbayes.data._hazards.table import check_horizon, check_timing
from lossbayes.data._margins.scenarios import Scenarios
from lossbayes.data._tables import TableLike
from lossbayes.models._events.prepare import given_priors, prepared
from lossbayes.numerics._checks import whole_seed
from lossbayes.numerics._types import Seed
from lossbayes.risk._events.checks import claim_warnings, log_warnings
from lossbayes.risk._events.predictive import Predictive

# The arguments that say how the log is to be read.
_READING = (
    *("date", "cell", "amount", "pool", "cap", "inflation", "scenarios", "below_threshold"),
    *("missing_amount", "missing_date", "exposure", "next_exposure", "limit", "is_open", "event"),
    *("reported", "valued"),
)


def fit_events(
    log: TableLike,
    threshold: Any = None,
    start: Bound = None,
    end: Bound = None,
    horizon: float | None = 1,
    discount: float = 0,
    *,
    date: Hashable | list[Hashable] | None = None,
    cell: Hashable | list[Hashable] | None = None,
    amount: Hashable | list[Hashable] | None = None,
    pool: bool = False,
    cap: float | Mapping[str, float] | None = None,
    inflation: Any = 0,
    scenarios: Scenarios = None,
    priors: Mapping[str, Any] | None = None,
    below_threshold: Literal["error", "drop"] = "error",
    missing_amount: MissingAmount = "error",
    draws: int | None = None,
    random_seed: Seed = None,
    tail: Literal["auto"] | None = "auto",
    trend: Literal["auto"] | None = "auto",
    exposure: Any = None,
    next_exposure: Any = None,
    limit: Hashable | None = None,
    is_open: Hashable | None = None,
    event: Hashable | None = None,
    reported: Hashable | None = None,
    valued: Hashable | None = None,
    missing_date: Literal["error", "drop", "keep"] = "error",
) -> EventsFit:
    """Learn the rate and the sizes of events from a log, and predict their total.

    Counts are Poisson or negative binomial. The large losses are lognormal, generalised Pareto or
    Weibull, and the small ones are as in the log. The rate and the size may move over the years.
    The result averages over all that, and is the total of the losses above the threshold.

    Parameters
    ----------
    log : table
        One row an event, with a date or a year, an amount, and perhaps a cell.
    threshold : float, dict, Series or label, optional
        The least loss that is reported: by cell, by year, or the column of each row's own. The
        total is of the losses above the lowest. By default zero or, with a warning, the smallest
        loss if the sizes evidently start there.
    start, end : date, str or int, optional
        The time that the log covers, both included, such as ``2015`` or ``"2024-06-30"``. By
        default it is read from the events, which misses any quiet years at either end.
    horizon : float or None
        The years ahead whose losses are added up. None is forever, and needs a discount.
    discount : float
        The yearly discount: 0.04 is 4%.
    date, cell, amount : label, optional
        The columns, as in `sum_events`. They are found if not given. Several amounts are added.
    pool : bool
        Fit all events as one cell.
    cap : float or dict, optional
        The largest possible loss of one event; a dict is by cell.
    inflation : float, dict or Series
        The yearly growth of losses, or a price index by year. Past losses, and the threshold that
        each had to pass, are brought to the prices at the end of the log, and future ones go on
        growing. So do the threshold, the cap and any layer on each event.
    scenarios : Scenario, list of them, table or path, optional
        Experts' views of large losses. Here a scenario's `period` is in years. One for a cell
        that the log lacks becomes a cell of its own.
    priors : dict, optional
        Your own, by the name of a variable such as ``rate``, ``pareto_shape`` or ``size_drift``: a
        number, a ``pm.X.dist(...)``, or a function from the name to a PyMC variable. A function
        that brings further variables is fitted by PyMC's samplers, which take minutes.
    below_threshold : {"error", "drop"}
        What to do with losses below the threshold.
    missing_amount : {"error", "zero", "drop"}
        What to do with events that have no amount, as in `sum_events`.
    draws : int, optional
        The posterior draws. More make the numerical error smaller. By default 2,048, or fewer with
        more than two cells.
    random_seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    tail : {"auto", None}
        With "auto", the tail is learnt from the large losses and from the other cells, heaps and
        limits are read for what they are, and the far tail bends so that the mean is finite.
        None fits one family to all of a cell's losses.
    trend : {"auto", None}
        With "auto", the rate and the size may drift and wander, as far as the log supports.
        None holds them constant. With both None, the model is that of release 0.2.
    exposure : dict, Series, DataFrame or label, optional
        What the rate is proportional to, by year; a DataFrame is by year and cell.
    next_exposure : float or dict, optional
        That of the years ahead. By default the latest.
    limit, is_open : label, optional
        The columns of each loss's limit, and of the claims that may yet grow. A loss at its limit,
        or open, counts as that much or more. The total is of losses before limits.
    event : label or False, optional
        The column that ties one event's rows together, so that it strikes their cells at once.
    reported : label or False, optional
        The column of dates of report, from which the claims not yet reported are estimated.
    valued : label or False, optional
        The column of dates of valuation. Each claim's latest row is kept. This and the last two
        are found if the log's values prove them, unless they are False.
    missing_date : {"error", "drop", "keep"}
        What to do with events that have no date.

    Returns
    -------
    EventsFit

    Examples
    --------
    >>> import lossbayes as lb
    >>> fit = fit_events(lb.example("breaches"), 500, start=2014, pool=True, cap=1e7, draws=256)
    >>> low, high = fit.var_interval(0.99)
    """
    given = dict(locals())
    reading = {name: given[name] for name in _READING}
    events = read_log(log, threshold, start, end, **reading)
    discount, horizon = check_timing(discount, 1)[0], check_horizon(horizon)
    if math.isinf(horizon) and discount <= events.inflation:
        raise ValueError(
            "with no horizon the discount must exceed inflation, or the sum is infinite"
        )
    check_timing(max((1 + discount) / (1 + events.inflation) - 1, -0.99), horizon)
    seed = whole_seed(random_seed)
    fit = fit_log(events, horizon, discount, seed, tail, trend, priors, draws)
    return fit._made_by("fit_events", given | {"random_seed": seed}, events.notes)


def fit_log(
    log: EventLog,
    horizon: float,
    discount: float,
    seed: int,
    tail: Any,
    trend: Any,
    priors: Any,
    draws: int | None,
    firmness: Mapping[str, float] | None = None,
) -> EventsFit:
    priors = given_priors(priors)
    log, design, sharing = prepared(log, tail, trend, priors)
    design = replace(design, firmness=firmness) if firmness else design
    fitted, doubts, groups = infer(log, design, priors, draws, seed)
    warnings = (*log.warnings, *doubts, *claim_warnings(log), *log_warnings(fitted))
    return EventsFit(
        Predictive(log, sharing, fitted, horizon, discount, seed), warnings, priors, groups
    )
