"""A log as it stood before one of its years, for a forecast of that year."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lossbayes.data._events.record import EventLog
from lossbayes.data._wording import listing
from lossbayes.numerics._events.thin import ends_thin
from lossbayes.numerics._types import Floats, Ints

FEWEST_YEARS, FEWEST_EVENTS = 5, 10
WHOLE_YEAR = 0.98
# A year counts as finished once it is older than this share of the log's delays.
_REPORTED = 0.9


class Window(NamedTuple):
    """The past, the totals of its whole years, and the total of the year after."""

    past: EventLog
    totals: Floats
    outcome: float


def finished_years(log: EventLog) -> tuple[Ints, list[str]]:
    """The places of the years whose totals are known, and a note of the others."""
    years = np.arange(len(log.exposures))
    finished = log.exposures >= WHOLE_YEAR
    if log.delays is not None and log.as_of is not None:
        finished &= log.as_of - years - 0.5 >= np.quantile(log.delays, _REPORTED)
    else:
        counts = np.bincount(log.years, minlength=len(years))
        finished[-1] &= not ends_thin(counts, log.weights.mean(axis=1))
    left = [log.year_labels[year] for year in years[~finished] if year >= FEWEST_YEARS]
    note = f"Years that are or may be unfinished are not forecast: {listing(left)}."
    return years[finished], [note] * bool(left)


def window_of(log: EventLog, first: int, year: int) -> Window | None:
    """None if the years from `first` up to `year` hold too few events."""
    past = replace(log.between(first, year), warnings=())
    if past.times is not None and past.delays is not None:
        as_of = float(year - first)
        past = replace(past.take(past.times + past.delays <= as_of), as_of=as_of)
    if log.volumes is not None:
        past = replace(past, next_volumes=log.volumes[year])
    if log.year_thresholds is not None and past.year_thresholds is not None:
        # Only the losses that both the past and the year could show can be compared.
        lowest = np.maximum(past.year_thresholds.min(axis=0), log.year_thresholds[year])
        past = replace(past, thresholds=lowest)
    least = past.thresholds * past.factors[-1]
    past = past.take(past.amounts * past.factors[past.years] >= least[past.codes] * (1 - 1e-12))
    if len(past.amounts) < FEWEST_EVENTS or len(np.unique(past.amounts[~past.censored])) < 3:
        return None
    counted = (log.years == year) & (
        log.amounts >= past.thresholds[log.codes] * (1 + log.inflation)
    )
    totals = np.bincount(past.years, past.amounts, year - first)[past.exposures >= WHOLE_YEAR]
    return Window(_without_thin_cells(past), totals, float(log.amounts[counted].sum()))


def _without_thin_cells(log: EventLog) -> EventLog:
    """A cell with too few losses for a fit joins the others in the cell of the lowest threshold."""
    cells = np.arange(len(log.names))
    final = np.array([len(np.unique(log.amounts[(log.codes == k) & ~log.censored])) for k in cells])
    stated = np.isin(log.names, [scenario.cell for scenario in log.scenarios])
    kept = (final >= 3) | (stated & ~np.isin(cells, log.codes))
    if kept.all():
        return log
    host = np.lexsort((-final, log.thresholds))[0]
    kept[host] = True
    places = np.where(kept, np.cumsum(kept) - 1, np.sum(kept[:host]))
    changes = {name: x[..., kept] for name, (dims, x) in log.arrays().items() if "cell" in dims}
    names = [name for name, keep in zip(log.names, kept, strict=True) if keep]
    caps = np.where(cells == host, log.caps[~kept | (cells == host)].max(), log.caps)
    return replace(
        log,
        names=names,
        codes=places[log.codes],
        thresholds=log.thresholds[kept],
        caps=caps[kept],
        scenarios=tuple(
            replace(s, cell=names[places[log.names.index(s.cell)]]) for s in log.scenarios
        ),
        **changes,
    )
