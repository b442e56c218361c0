"""A log, its posterior, the timing and the layers: all that the predictive total depends on."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lossbayes.data._events.log import EventLog
from lossbayes.numerics._compound.grid import Grid
from lossbayes.numerics._compound.losses import flat_heights
from lossbayes.numerics._compound.payout import WHOLE, Payout
from lossbayes.numerics._events.families import FAMILIES
from lossbayes.numerics._events.posterior import Draws, Posterior
from lossbayes.numerics._hazards.lattice import common_unit
from lossbayes.numerics._hazards.process import Complexes
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats
from lossbayes.risk._compound.covered import CoveredLaw
from lossbayes.risk._compound.interval import DrawnVaR
from lossbayes.risk._compound.law import Law
from lossbayes.risk._compound.layers import EVERY, Payouts
from lossbayes.risk._compound.paths import Events, SimulatedLaw, totals, years_that_count
from lossbayes.risk._covers import Cover
from lossbayes.risk._events.law import CellTotals, EventsLaw, Part, Timing, draw_events

# A smaller probability of a tail with no mean is ignored in the mean and the TVaR.
NO_MEAN = 1e-4
_INTERVAL_DRAWS = 1024


@dataclass(frozen=True, eq=False)
class Predictive:
    """The total of the events above the threshold, over the horizon."""

    log: EventLog
    posteriors: Sequence[Posterior]
    horizon: float
    discount: float
    seed: int
    covers: tuple[Cover, ...] = ()
    # Shared with the copies that have other covers.
    _totals: dict[Any, CellTotals] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        terms = (self.log, self.posteriors, self.horizon, self.discount, self.seed, self.covers)
        return type(self), terms

    def under(self, covers: Sequence[Cover]) -> Predictive:
        return replace(self, covers=tuple(covers))

    @property
    def force(self) -> float:
        """That of the discount, less that of inflation."""
        return math.log1p(self.discount) - math.log1p(self.log.inflation)

    @property
    def timing(self) -> Timing:
        return Timing(self.horizon, abs(self.force))

    @cached_property
    def payouts(self) -> Payouts:
        """Each event's, after its cap and its layers."""
        caps = {k: cap for k, cap in enumerate(self.log.caps) if cap < math.inf}
        payouts = Payouts.of(self.covers, {k: WHOLE.then(Layer(c), False) for k, c in caps.items()})
        # Losses that grow until the horizon are, read backwards in time, losses that shrink.
        growth = math.exp(-self.force * self.horizon) if self.force < 0 else 1.0

        def grown(each: Mapping[int, Payout]) -> dict[int, Payout]:
            return {k: payout.times(growth) for k, payout in each.items()}

        return replace(payouts, each=grown(payouts.each), kept=payouts.kept and grown(payouts.kept))

    @cached_property
    def law(self) -> Law:
        """The total, after all the layers."""
        payouts, summed = self.payouts, self.summed()
        if payouts.kept is None:
            return summed if payouts.total == WHOLE else CoveredLaw(summed, payouts.total)
        on_kept = CoveredLaw(self.summed(each=payouts.kept), payouts.on_kept)
        return SimulatedLaw(self.events, payouts, (summed, on_kept), self._count, self.seed)

    def summed(
        self,
        family: int | None = None,
        plug_in: bool = False,
        cell: int | None = None,
        each: Mapping[int, Payout] | None = None,
    ) -> EventsLaw:
        """The total before any layer on it: of one family or their average, of one cell or all."""
        each, parts = each or self.payouts.each, []
        for k, posterior in enumerate(self.posteriors):
            if cell not in (None, k):
                continue
            payout = each.get(k, each[EVERY])
            if (key := (k, plug_in, payout)) not in self._totals:
                draws = posterior.estimates if plug_in else posterior.points
                self._totals[key] = self._cell_totals(k, draws, payout)
            chances = posterior.probabilities if family is None else np.eye(len(FAMILIES))[family]
            parts.append(Part(self._totals[key], chances))
        return self._law(parts, each)

    @cached_property
    def true_var(self) -> DrawnVaR:
        """The VaR that each draw implies, before any layer on the total."""
        each = self.payouts.each
        cells = [
            self._cell_totals(k, p.draws.take(slice(_INTERVAL_DRAWS)), each.get(k, each[EVERY]))
            for k, p in enumerate(self.posteriors)
        ]

        def logs(grid: Grid) -> Complexes:
            found = (np.concatenate([part for _, part in cell.logs(grid)]) for cell in cells)
            return np.asarray(sum(found))

        def known(draw: int) -> EventsLaw:
            parts = []
            for k, cell in enumerate(cells):
                one = cell.draws.take([draw])._replace(weight=np.ones(1), batch=np.zeros(1, int))
                parts.append(Part(self._cell_totals(k, one, cell.payout), np.ones(len(FAMILIES))))
            return self._law(parts, each)

        zero = np.prod([cell.zero_probabilities for cell in cells], axis=0)
        return DrawnVaR(logs, known, zero, self._scale, self._count)

    def interval(self, level: float, probability: float) -> tuple[float, float]:
        low, high = self.payouts.total(np.array(self.true_var.interval(level, probability)))
        return float(low), float(high)

    def events(self, size: int, rng: np.random.Generator) -> Iterator[Events]:
        chosen = []
        for posterior in self.posteriors:
            points = posterior.points
            chances = points.weight * posterior.probabilities[points.family]
            chosen.append((points, rng.choice(len(chances), size, p=chances / chances.sum())))
        return draw_events(self.log.cells, chosen, self.timing, rng)

    def simulate(self, size: int, rng: np.random.Generator) -> Floats:
        return totals(self.events(size, rng), self.payouts, size)

    @property
    def observed_means(self) -> Floats:
        """What each cell would cost over the horizon, at the pace of the log."""
        yearly = np.array([cell.losses.sum() / cell.exposures.sum() for cell in self.log.cells])
        return yearly * self.timing.annuity * math.exp(max(-self.force * self.horizon, 0))

    @property
    def _count(self) -> float:
        years = years_that_count(self.timing.force, self.horizon)
        return float(sum(posterior.draws.rate.mean() for posterior in self.posteriors) * years)

    @property
    def _scale(self) -> float:
        largest = max(float(cell.losses.max()) for cell in self.log.cells)
        return 2 * (float(self.observed_means.sum()) + largest)

    def _cell_totals(self, k: int, draws: Draws, payout: Payout) -> CellTotals:
        no_mean = self.posteriors[k].no_mean > NO_MEAN
        if len(draws.rate) <= len(FAMILIES):
            no_mean = bool(draws.no_mean.any())
        return CellTotals(self.log.cells[k], draws, payout, self.timing, no_mean)

    def _law(self, parts: list[Part], each: Mapping[int, Payout]) -> EventsLaw:
        atoms = np.concatenate([flat_heights(payout) for payout in each.values()])
        unit = common_unit(atoms[atoms > 0]) if atoms.any() and not self.force else 0.0
        return EventsLaw(parts, self._scale, unit)
