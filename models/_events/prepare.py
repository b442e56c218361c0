"""From a log as recorded to what the events model takes: limits, heaps, splices and delays."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lossbayes.data._events.record import EventLog
from lossbayes.data._wording import listing, option, quote
from lossbayes.models._events.shared import whole_events
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._events.design import Delays, Design, Scenarios
from lossbayes.numerics._events.severity import Severity, body_of
from lossbayes.numerics._events.sharing import Sharing
from lossbayes.numerics._events.thin import ends_thin
from lossbayes.numerics._tails.amounts import find_limit, spread_heaps
from lossbayes.numerics._types import Bools, Floats, Ints

# In a cell with at most this many losses, all are in the tail. In a longer one, the tail has at
# least a third of this number.
SHORT_LOG = 60
_GOLDEN = (5**0.5 - 1) / 2
_MONTHS = 12


def given_priors(priors: Any) -> dict[str, Any]:
    """A prior of None is the default, and is left out."""
    if not isinstance(priors, Mapping | None):
        raise TypeError(
            f"priors must be a dict, such as {{'size_drift': 0.03}}, got {priors!r:.60}"
        )
    return {name: prior for name, prior in (priors or {}).items() if prior is not None}


def prepared(
    log: EventLog, tail: Any, trend: Any, own: Collection[str]
) -> tuple[EventLog, Design, Sharing | None]:
    """The log with any limits that it shows, its design, and the split of any shared events."""
    for name, value in (("tail", tail), ("trend", trend)):
        if value is not None and not (isinstance(value, str) and value == "auto"):
            raise ValueError(f"{name} must be 'auto' or None, got {value!r}")
    log = with_evident_limits(log) if tail else log
    whole, sharing = whole_events(log)
    return log, with_own_priors(design_of(whole, bool(tail), bool(trend)), own), sharing


def with_own_priors(design: Design, own: Collection[str]) -> Design:
    """`own` names the variables that have a user's prior."""
    design = replace(design, own=frozenset(own))
    for name in own:
        check_choice(name, "each key of priors", [*design.cell_priors, *design.common_priors])
    return design


def design_of(log: EventLog, tail: bool, trend: bool) -> Design:
    factors, censored = log.factors[log.years], log.censored
    floors, row_floors = log.floors, log.floors[log.years, log.codes]
    if log.row_thresholds is not None:
        row_floors = np.maximum(row_floors, log.row_thresholds * factors)
    stated = [(log.names.index(s.cell), s.loss, s.period, s.strength) for s in log.scenarios]
    cell, *terms = np.reshape(stated, (-1, 4)).T
    scenarios = Scenarios(cell.astype(int), *terms)
    sizes, severities = log.amounts * factors, []
    for k in range(len(log.names)):
        rows, losses = np.flatnonzero(log.codes == k), scenarios.loss[scenarios.cell == k]
        if not len(rows):
            # Nothing is known of its smaller losses, so it has none far below the scenario's.
            start = max(losses.min() / 2, floors[:, k].min())
            severities.append(
                Severity(np.full(1, start), np.ones(1), losses.min() / 2, losses.max())
            )
            continue
        # The formulas need a positive threshold, so zero becomes all but zero.
        threshold = max(floors[:, k].min(), 1e-100 * np.median(sizes[rows]))
        if tail:
            known = rows[~censored[rows]]
            least = row_floors[known] / factors[known]
            sizes[known] = _spread(log.amounts[known], log.years[known], least) * factors[known]
            sizes[rows] = np.minimum(sizes[rows], log.caps[k] * factors[rows])
        # Several losses on a floor would give a Pareto of no width an infinite likelihood.
        gaps = sizes[rows] - row_floors[rows]
        sizes[rows] = np.maximum(sizes[rows], row_floors[rows] + gaps[gaps > 0].min() / 4)
        severity = _severity(sizes[rows], censored[rows], row_floors[rows], threshold, tail)
        severities.append(severity._replace(largest=max([severity.largest, *losses])))
    lowest = np.array([severity.threshold for severity in severities])
    delays, ceilings = _delays(log), log.caps[log.codes] * factors
    if log.limits is not None:
        ceilings = np.minimum(ceilings, log.limits * factors)
    counts = np.bincount(log.years, minlength=len(log.exposures))
    exposed = log.weights @ np.bincount(
        log.codes, 1 / log.weights.sum(axis=0)[log.codes], len(lowest)
    )
    rose = log.year_thresholds is not None and np.any(floors[-1] > floors.min(axis=0) * 1.01)
    return Design(
        log.names,
        log.year_labels,
        tuple(_with_shared_reach(severities, sizes, log) if tail else severities),
        sizes,
        log.codes,
        log.years,
        np.maximum(row_floors, lowest[log.codes]),
        np.where(censored, sizes, np.maximum(ceilings, np.nextafter(sizes, np.inf))),
        log.exposures,
        log.weights,
        np.maximum(floors, lowest),
        log.caps,
        scenarios,
        tail,
        trend,
        frozenset(),
        delays,
        trend and delays is None and not rose and ends_thin(counts, exposed),
    )


def with_evident_limits(log: EventLog) -> EventLog:
    """Losses that pile up at the largest amount have met a policy limit. Take it as the cap."""
    if log.limits is not None:
        return log
    caps, found = log.caps.copy(), dict[float, list[str]]()
    common = find_limit(log.amounts) if len(log.names) > 1 else None
    for k, name in enumerate(log.names):
        amounts = log.amounts[log.codes == k]
        if np.isfinite(caps[k]) or not len(amounts):
            continue
        limit = common if common == amounts.max() else find_limit(amounts)
        beyond = any(s.cell == name and s.loss > amounts.max() for s in log.scenarios)
        if limit is not None and not beyond and len(np.unique(amounts)) > 3:
            caps[k] = limit
            found.setdefault(limit, []).append(name)
    messages = []
    for limit, names in found.items():
        at_limit = int(np.sum((log.amounts == limit) & (caps[log.codes] == limit)))
        where = f" in {listing(map(quote, names))}" if len(log.names) > 1 else ""
        messages.append(
            f"The largest loss{where}, {limit:,.10g}, occurs {at_limit:,} times. It is taken as a "
            "policy limit, which no future loss passes. If larger losses are possible, give a "
            f"higher cap, or each loss's limit with {option('limit', 'COLUMN')}."
        )
    return replace(log, caps=caps, warnings=(*log.warnings, *messages))


def _spread(amounts: Floats, years: Ints, floors: Floats) -> Floats:
    """Heaps spread out, in an order that gives each year its share of the high and the low."""
    by_year = np.lexsort((amounts, years))
    order = by_year[np.argsort(np.arange(len(amounts)) * _GOLDEN % 1)]
    spread = np.empty(len(amounts))
    spread[order] = spread_heaps(amounts[order], min(floors.min(), amounts.min()))
    return np.where(spread < floors, amounts, spread)


def _severity(
    sizes: Floats, censored: Bools, floors: Floats, threshold: float, tail: bool
) -> Severity:
    known = np.sort(sizes[~censored])
    knots, chances = np.full(1, threshold), np.ones(1)
    if tail and len(known) > SHORT_LOG:
        below = known[: -max(round(len(known) ** (2 / 3)), SHORT_LOG // 3)]
        # The splice lies between two losses. Rounded amounts can leave no such place.
        if len(above := known[known > below[-1]]) >= 5:
            knots, chances = body_of(sizes, censored, floors, threshold, (below[-1] + above[0]) / 2)
    # If m losses were cut off at an amount, the largest was probably about m times that amount.
    cut = np.sort(sizes[censored])
    largest = max([known[-1], *(cut * np.arange(len(cut) + 1, 1, -1))[-len(known) // 10 :]])
    typical = np.median(sizes[sizes > knots[-1]] - knots[-1])
    return Severity(knots, chances, float(typical), float(largest))


def _with_shared_reach(severities: list[Severity], sizes: Floats, log: EventLog) -> list[Severity]:
    """A cell's losses may go as far beyond their median as another cell's have gone.

    Otherwise many small cells would each bend far below the largest loss of the log.
    """
    medians = {k: np.median(sizes[log.codes == k]) for k in np.unique(log.codes).tolist()}
    tops = {k: sizes[log.codes == k].max() for k in medians}
    reach = max(tops[k] / medians[k] for k in medians)
    return [
        each._replace(largest=max(each.largest, min(medians.get(k, 0) * reach, sizes.max())))
        for k, each in enumerate(severities)
    ]


def _delays(log: EventLog) -> Delays | None:
    """Delays by the month, or by the year if the dates are years."""
    if log.delays is None or log.times is None or log.as_of is None:
        return None
    years = np.arange(len(log.exposures))
    if np.ptp(log.times % 1) < 1e-9 and np.allclose(log.delays, np.rint(log.delays)):
        low, repeats = np.unique(np.rint(log.delays), return_counts=True)
        waits = np.floor(log.as_of - years - log.times[0] % 1 + 1e-9) + 1
        return Delays(low, low + 1, repeats, waits[:, None])
    # Only the first year can begin late.
    starts = years + np.where(years == 0, 1 - log.exposures, 0) * (len(years) > 1)
    starts = starts if len(years) > 1 else np.minimum(log.times.min(), 1 - log.exposures)
    times = starts[:, None] + log.exposures[:, None] * (np.arange(_MONTHS) + 0.5) / _MONTHS
    low, repeats = np.unique(np.floor(log.delays * _MONTHS) / _MONTHS, return_counts=True)
    return Delays(low, low + 1 / _MONTHS, repeats, log.as_of - times)
