"""A log, its posterior, the timing and the layers: all that the predictive total depends on."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lossbayes.data._events.record import EventLog
from lossbayes.numerics._compound.grid import Grid
from lossbayes.numerics._compound.losses import flat_heights
from lossbayes.numerics._compound.payout import Payout
from lossbayes.numerics._events.design import Design
from lossbayes.numerics._events.sharing import Mixture, Sharing
from lossbayes.numerics._hazards.lattice import common_unit
from lossbayes.numerics._hazards.process import Complexes
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._basis import Basis
from lossbayes.risk._compound.interval import DrawnVaR
from lossbayes.risk._compound.layers import Payouts
from lossbayes.risk._compound.paths import Events, after_layers, blocks, years_that_count
from lossbayes.risk._compound.predictive import CompoundPredictive
from lossbayes.risk._covered import covered
from lossbayes.risk._covers import EVERY, Cover
from lossbayes.risk._events.fitted import Fitted, Group
from lossbayes.risk._events.law import EventsLaw, Part, Sizes, StreamTotals, Totals
from lossbayes.risk._events.outlook import (
    Period,
    Stream,
    Values,
    draw_rates,
    periods_of,
    rows_of,
    streams_of,
    weighted_points,
)
from lossbayes.risk._events.payouts import mixtures, payouts_of, split_key
from lossbayes.risk._events.windows import WHOLE_YEAR
from lossbayes.risk._history import History
from lossbayes.risk._law import Law
from lossbayes.risk._predictive import Shares
from lossbayes.risk._simulated import BATCHES, Outcomes
from lossbayes.risk._tables import shares_of

# A smaller probability of a tail with no mean is ignored in the mean and the TVaR.
NO_MEAN = 1e-4
_INTERVAL_DRAWS, _BEND_DRAWS = 1024, 96
# So many events are simulated, where the cells' shares of the tail need it.
_SHARED_EVENTS = 3e6


@dataclass(frozen=True, eq=False)
class Predictive(CompoundPredictive):
    """The total of the events above the threshold, over the horizon.

    The model's cells are called sources here. They are the log's, unless events are shared.
    """

    log: EventLog
    sharing: Sharing | None
    fitted: Fitted
    horizon: float
    discount: float
    seed: int
    covers: tuple[Cover, ...] = ()
    # Shared with the copies that have other covers.
    _cache: dict[Any, Any] = field(default_factory=dict)

    part_name = "cell"

    def __reduce__(self) -> tuple[Any, ...]:
        terms = (self.log, self.sharing, self.fitted, self.horizon, self.discount, self.seed)
        return type(self), (*terms, self.covers)

    @property
    def design(self) -> Design:
        return self.fitted.design

    @property
    def parts(self) -> list[str]:
        return self.log.names

    @property
    def basis(self) -> Basis:
        return Basis(False, self.horizon, self.discount, self.log.inflation)

    @property
    def history(self) -> History | None:
        """The whole years' totals, at the prices of the log's end and at next year's exposure."""
        log = self.log
        worth = log.amounts * (log.exposures[:, None] / log.weights)[log.years, log.codes]
        totals = np.bincount(log.years, worth, len(log.exposures)) * log.factors
        return History.of(
            log.year_labels, np.where(log.exposures > WHOLE_YEAR, totals, np.nan), "year"
        )

    @cached_property
    def like_history(self) -> Self:
        if (self.horizon, self.discount) == (1, 0):
            return self.gross
        return replace(self, horizon=1.0, discount=0.0, covers=(), _cache={})

    def under(self, covers: Sequence[Cover]) -> Self:
        return replace(self, covers=tuple(covers))

    def drawn(self, fitted: Fitted) -> Self:
        return replace(self, fitted=fitted, _cache={})

    @cached_property
    def periods(self) -> list[Period]:
        force = math.log1p(self.discount) - math.log1p(self.log.inflation)
        return periods_of(self.horizon, force, self.design.trend)

    @cached_property
    def payouts(self) -> Payouts:
        """Each event's, after its cap and its layers."""
        return payouts_of(self.covers, self.log.caps, self.sharing)

    def exact_law(self, part: int | None) -> Law:
        return self._whole if part is None else self.summed(cell=part)

    @cached_property
    def _whole(self) -> Law:
        def source(size: int, rng: np.random.Generator) -> Iterator[Events]:
            return self.events(size, 1, rng)

        return after_layers(
            lambda each: self.summed(each=each), self.payouts, source, self.count, self.seed
        )

    def shares(self, level: float) -> Shares:
        law, found = self.law(), super().shares(level)
        if self.sharing is not None and not self._keeps_splits:
            # A cell's share of a shared event then depends on the event's size.
            size = int(np.clip(_SHARED_EVENTS / self.count, 2000, 10**6)) // BATCHES * BATCHES
            outcomes = Outcomes(self.outcomes(size, 1, np.random.default_rng(self.seed)))
            tvar = shares_of(outcomes.shares(level).value) * found.tvar.sum()
            return found._replace(tvar=tvar) if np.isfinite(tvar).all() else found
        if isinstance(law, EventsLaw):
            return found._replace(var=law.parts_at(level))
        if self.payouts.kept is None:
            return found._replace(var=law.at(level) * shares_of(self.summed().parts_at(level)))
        return found

    def summed(
        self,
        family: int | None = None,
        plug_in: bool = False,
        cell: int | None = None,
        each: Mapping[int, Payout] | None = None,
    ) -> EventsLaw:
        """The total before any layer on it: of one family or their average, of one cell or all."""
        each = each or self.payouts.each
        key = ("law", family, plug_in, cell, tuple(each.items()))
        if key not in self._cache:
            paid = self._mixtures(each, cell)
            splitting = self._splitting(each) if cell is None else None
            self._cache[key] = self._law(self._groups(family, plug_in), paid, splitting)
        return self._cache[key]

    def true_var(self, part: int | None) -> DrawnVaR:
        """The VaR that each draw implies, before any layer on the total."""
        key = ("true", part, tuple(self.payouts.each.items()))
        if key not in self._cache:
            self._cache[key] = self._drawn_var(self._mixtures(self.payouts.each, part))
        return self._cache[key]

    def at_bend(self, place: float, part: int | None) -> Law:
        """A rough law, had every draw this place for its bend."""
        if (key := ("bend", place)) not in self._cache:
            rng = np.random.default_rng(self.seed)
            values = dict(weighted_points(self.design, self.fitted.values, _BEND_DRAWS, rng))
            values |= {"tail_bend": 0 * values["tail_bend"] + place, "batch": 0 * values["batch"]}
            self._cache[key] = [Group.of(self._streams(values))]
        law = self._law(self._cache[key], self._mixtures(self.payouts.each, part))
        law.tolerance = 0.2
        return law if part is not None else covered(law, self.payouts.total)

    def events(self, draws: int, repeats: int, rng: np.random.Generator) -> Iterator[Events]:
        groups = self._groups()
        rows = [rng.choice(len(g.kinds), draws, p=g.chances).repeat(repeats) for g in groups]
        each = zip(groups, rows, strict=True)
        return self._events_of(((stream, own) for g, own in each for stream in g.streams), rng)

    def events_under(self, values: Values, rng: np.random.Generator) -> Iterator[Events]:
        """Those of one outcome for each of these draws."""
        streams = streams_of(self.design, values, self.periods, int(rng.integers(2**32)))
        return self._events_of(((each, np.arange(len(values["rate"]))) for each in streams), rng)

    @cached_property
    def rates(self) -> Floats:
        """Each source's expected events next year."""
        first = [(g, s) for g in self._groups() for s in g.streams if s.period.start == 0]
        return np.array([group.chances @ stream.draws.rate for group, stream in first])

    @property
    def observed_means(self) -> Floats:
        """What each cell would cost over the horizon, at the pace of the log."""
        log = self.log
        losses = np.bincount(log.codes, log.amounts * log.factors[log.years], len(log.names))
        years = sum(period.timing.annuity * period.factor for period in self.periods)
        return np.asarray(losses / log.weights.sum(axis=0) * years)

    @property
    def count(self) -> float:
        return float(self.rates.sum() * years_that_count(abs(self.periods[0].force), self.horizon))

    @property
    def _keeps_splits(self) -> bool:
        by_cell = any(cover.each.keys() - {EVERY} for cover in self.covers)
        return not by_cell and bool(np.isinf(self.log.caps).all())

    @property
    def largest(self) -> float:
        return float((self.log.amounts * self.log.factors[self.log.years]).max())

    def _streams(self, values: Values) -> list[Stream]:
        return streams_of(self.design, values, self.periods, self.seed)

    def _groups(self, family: int | None = None, plug_in: bool = False) -> list[Group]:
        if (key := ("groups", family, plug_in)) not in self._cache:
            self._cache[key] = self.fitted.groups(self.periods, self.seed, family, plug_in)
        return self._cache[key]

    def _mixtures(self, each: Mapping[int, Payout], part: int | None) -> dict[int, Mixture]:
        return mixtures(each, self.design.cells, self.sharing, part, self.largest)

    def _splitting(self, each: Mapping[int, Payout]) -> Floats | None:
        """Each cell's share of each source's mean payout."""
        if (sharing := self.sharing) is None:
            return None
        shared, shares = self.design.cells - 1, sharing.chances @ sharing.splits
        if not self._keeps_splits:
            paid = {k: self._mixtures(each, k)[shared] for k in np.flatnonzero(shares).tolist()}
            means = np.array([self._law(self._groups(), {shared: p}).mean for p in paid.values()])
            if 0 < means.sum() < math.inf:
                shares[list(paid)] = means / means.sum()
        return np.vstack([np.eye(len(shares))[list(sharing.cells)], shares])

    def _totals(self, group: Group, paid: Mapping[int, Mixture]) -> Totals | None:
        """Kept by the identity of the draws, which the cache holds on to."""
        streams = [stream for stream in group.streams if stream.cell in paid]
        key = ("totals", *((id(stream.draws), paid[stream.cell]) for stream in streams))
        if streams and key not in self._cache:
            each = [StreamTotals(self._sizes(stream), paid[stream.cell]) for stream in streams]
            memo = self.fitted.memo if group is self._groups()[0] else None
            own = None if memo is None else memo.setdefault(tuple(paid.items()), {})
            self._cache[key] = Totals(each, group.kinds, len(group.probabilities), own)
        return self._cache.get(key)

    def _sizes(self, stream: Stream) -> Sizes:
        if (key := ("sizes", id(stream.draws))) not in self._cache:
            no_mean = self.fitted.no_mean[stream.cell] > NO_MEAN
            if len(stream.draws.rate) <= 3:
                no_mean = stream.draws.no_mean.any()
            self._cache[key] = Sizes(stream, self.design.severities[stream.cell], bool(no_mean))
        return self._cache[key]

    def _law(
        self, groups: list[Group], paid: Mapping[int, Mixture], splitting: Floats | None = None
    ) -> EventsLaw:
        found = ((self._totals(group, paid), group.probabilities) for group in groups)
        parts = [Part(totals, chances) for totals, chances in found if totals is not None]
        atoms = np.concatenate([flat_heights(p) for each in paid.values() for _, p in each])
        unit = common_unit(atoms[atoms > 0]) if atoms.any() and not self.periods[0].force else 0.0
        return EventsLaw(parts, self._scale, unit, splitting)

    @property
    def _scale(self) -> float:
        return 2 * (float(self.observed_means.sum()) + self.largest)

    def _drawn_var(self, paid: Mapping[int, Mixture]) -> DrawnVaR:
        if "draws" not in self._cache:
            count = len(self.fitted.values["rate"])
            rows = np.arange(min(count, _INTERVAL_DRAWS)) * self.fitted.stride(_INTERVAL_DRAWS)
            self._cache["draws"] = Group.of(self._streams(rows_of(self.fitted.values, rows)))
        group = self._cache["draws"]
        totals = self._totals(group, paid)
        assert totals is not None

        def logs(grid: Grid) -> Complexes:
            return np.concatenate([rows for _, rows in totals.logs(grid)])

        def known(draw: int) -> EventsLaw:
            one = [
                stream._replace(draws=stream.draws.take([draw])._replace(weight=np.ones(1)))
                for stream in group.streams
            ]
            return self._law([Group.of(one)], paid)

        return DrawnVaR(logs, known, totals.zero_probabilities, self._scale, self.count)

    def _events_of(
        self, streams: Iterable[tuple[Stream, Ints]], rng: np.random.Generator
    ) -> Iterator[Events]:
        """Each stream comes with the row of its draws that each outcome has."""
        sharing, numbered = self.sharing, 0
        for (source, period, draws), rows in streams:
            length, force = period.timing
            span = float(years_that_count(force, length))
            rates = draw_rates(draws, rows, period.timing.years, rng)
            for outcome in blocks(rng.poisson(rates * span)):
                size = len(outcome)
                logs = -rng.standard_exponential(size)
                losses = self.design.severities[source].size_at(draws, rows[outcome], logs)
                # Times that change no amount have a generator of their own, and so move no loss.
                clock = rng if force else np.random.default_rng(logs[:2].view(np.uint64))
                ages = span * clock.random(size)
                factors = period.factor * np.exp(-force * ages)
                times = period.end - ages if period.force < 0 else period.start + ages
                events = Events(outcome, np.zeros(0, int), losses, factors, time=times)
                if sharing is None or source < len(sharing.cells):
                    cell = source if sharing is None else sharing.cells[source]
                    yield events._replace(hazard=np.full(size, cell), key=cell)
                else:
                    yield from _split(
                        events._replace(event=numbered + np.arange(size)), sharing, rng
                    )
                    numbered += size


def _split(whole: Events, sharing: Sharing, rng: np.random.Generator) -> Iterator[Events]:
    """The cells' parts of some shared events, in a block for each split and cell."""
    assert whole.time is not None and whole.event is not None
    chosen = np.searchsorted(np.cumsum(sharing.chances)[:-1], rng.random(len(whole.loss)))
    order = np.argsort(chosen.astype(np.uint8), kind="stable")
    ends = np.cumsum(np.bincount(chosen, minlength=len(sharing.splits)))
    for row, own in enumerate(np.split(order, ends[:-1])):
        outcome, loss, factor = whole.outcome[own], whole.loss[own], whole.factor[own]
        when = (whole.time[own], whole.event[own])
        for cell in np.flatnonzero(split := sharing.splits[row]).tolist():
            key, cells = split_key(sharing, row, cell), np.full(len(own), cell)
            yield Events(outcome, cells, loss * split[cell], factor, key, *when)
