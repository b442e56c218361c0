"""Fit the events model to a log."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np

from lossbayes._events.result import EventsFit
from lossbayes._output.provenance import Provenance
from lossbayes.data._events.log import read_log
from lossbayes.data._events.sums import Bound, MissingAmount
from lossbayes.data._hazards.table import check_horizon, check_timing
from lossbayes.data._margins.scenarios import Scenarios
from lossbayes.data._tables import TableLike
from lossbayes.numerics._checks import check_count, whole_seed
from lossbayes.numerics._events.posterior import fit_cell
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._events.checks import log_warnings
from lossbayes.risk._events.predictive import Predictive

_DRAWS, _FEWEST_DRAWS = 2048, 512


def fit_events(
    log: TableLike,
    threshold: float | Mapping[str, float] | None = None,
    start: Bound = None,
    end: Bound = None,
    horizon: float | None = 1,
    discount: float = 0,
    *,
    date: Hashable | list[Hashable] | None = None,
    cell: Hashable | list[Hashable] | None = None,
    amount: Hashable | None = None,
    pool: bool = False,
    cap: float | Mapping[str, float] | None = None,
    inflation: float = 0,
    scenarios: Scenarios = None,
    priors: Mapping[str, Any] | None = None,
    below_threshold: Literal["error", "drop"] = "error",
    missing_amount: MissingAmount = "error",
    draws: int | None = None,
    random_seed: Seed = None,
) -> EventsFit:
    """Learn the rate and the sizes of events from a log, and predict their total.

    Counts are Poisson or negative binomial. Sizes are lognormal, generalised Pareto or Weibull,
    truncated at the threshold. The result averages over those models and their parameters, and
    is the total of the losses above the threshold. Cells are independent.

    Parameters
    ----------
    log : table
        One row an event, with a date or a year, an amount, and perhaps a cell.
    threshold : float or dict, optional
        The least loss that is reported; a dict is by cell. By default zero or, with a warning,
        the smallest loss if the sizes evidently start there.
    start, end : date, str or int, optional
        The time that the log covers, both included, such as ``2015`` or ``"2024-06-30"``. By
        default it is read from the events, which misses any quiet years at either end.
    horizon : float or None
        The years ahead whose losses are added up. None is forever, and needs a discount.
    discount : float
        The yearly discount: 0.04 is 4%.
    date, cell, amount : label, optional
        The columns, as in `sum_events`. They are found if not given.
    pool : bool
        Fit all events as one cell.
    cap : float or dict, optional
        The largest possible loss of one event; a dict is by cell.
    inflation : float
        The yearly growth of losses. Past losses, and the threshold that each had to pass, are
        brought to the prices at the end of the log, and future ones go on growing. So do the
        threshold, the cap and any layer on each event.
    scenarios : Scenario, list of them, table or path, optional
        Experts' views of large losses. Here a scenario's `period` is in years.
    priors : dict, optional
        Your own priors, as ``pm.X.dist(...)``, for any of ``rate``, ``dispersion``, ``scale``,
        ``lognormal_sigma``, ``pareto_shape`` and ``weibull_shape``.
    below_threshold : {"error", "drop"}
        What to do with losses below the threshold.
    missing_amount : {"error", "zero", "drop"}
        What to do with events that have no amount, as in `sum_events`.
    draws : int, optional
        The sets of parameters for each cell. More make the numerical error smaller. By default
        2,048, or fewer with more than two cells.
    random_seed : int or numpy.random.Generator, optional
        Makes the result repeatable.

    Returns
    -------
    EventsFit

    Examples
    --------
    >>> import lossbayes as lb
    >>> fit = fit_events(lb.example("breaches"), 500, start=2014, pool=True, cap=1e7, draws=256)
    >>> low, high = fit.var_interval(0.99)
    """
    events = read_log(
        log,
        threshold,
        start,
        end,
        date=date,
        cell=cell,
        amount=amount,
        pool=pool,
        cap=cap,
        inflation=inflation,
        scenarios=scenarios,
        below_threshold=below_threshold,
        missing_amount=missing_amount,
    )
    discount, horizon = check_timing(discount, 1)[0], check_horizon(horizon)
    if math.isinf(horizon) and discount <= inflation:
        raise ValueError(
            "with no horizon the discount must exceed inflation, or the sum is infinite"
        )
    check_timing(max((1 + discount) / (1 + inflation) - 1, -0.99), horizon)
    cells, seed = events.cells, whole_seed(random_seed)
    if draws is None:
        draws = min(max(2 * _DRAWS // len(cells), _FEWEST_DRAWS), _DRAWS)
    size = -(-check_count(draws, "draws", 128) // 4) * 4
    densities: list[Any] = [{}] * len(cells)
    if priors:
        from lossbayes.models._events.model import prior_densities

        densities = prior_densities(priors, len(cells))
    each = zip(cells, densities, np.random.default_rng(seed).spawn(len(cells)), strict=True)
    posteriors = [fit_cell(data, own, size, rng) for data, own, rng in each]
    warnings = (*events.warnings, *log_warnings(events, posteriors, priors or {}))
    warn_of(warnings)
    fit = EventsFit(Predictive(events, posteriors, horizon, discount, seed), warnings, priors or {})
    fit._record(Provenance(notes=events.notes))
    return fit
