"""Everything that defines a present value: hazards, discount, horizon and the rates' prior."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lossbayes.data._hazards.sizes import Sizes
from lossbayes.data._hazards.table import HazardTable, check_timing, per_hazard
from lossbayes.numerics._checks import percent
from lossbayes.numerics._compound.payout import WHOLE, Payout
from lossbayes.numerics._hazards.process import Hazards, annuity
from lossbayes.numerics._types import Bools, Floats
from lossbayes.risk._compound.covered import CoveredLaw
from lossbayes.risk._compound.law import Distribution
from lossbayes.risk._compound.layers import EVERY, Payouts
from lossbayes.risk._compound.paths import SimulatedLaw
from lossbayes.risk._covers import Cover
from lossbayes.risk._hazards.events import Kinds, expected_events, hazard_events
from lossbayes.risk._hazards.law import PresentValueLaw
from lossbayes.risk._hazards.varying import VaryingLaw

_HIGH_DISCOUNT = 0.25


@dataclass(frozen=True, eq=False)
class Terms:
    """Checked terms. `prior` holds the gamma shapes and rates; Jeffreys' are 1/2 and 0."""

    table: HazardTable
    discount: float
    horizon: float
    prior: tuple[Floats, Floats] | None
    covers: tuple[Cover, ...] = ()
    # The place of one hazard, to leave all the others out.
    alone: int | None = None

    @property
    def force(self) -> float:
        return math.log1p(self.discount)

    @property
    def annuity(self) -> float:
        """The present value of one unit a year until the horizon."""
        return float(annuity(self.force, self.horizon))

    @property
    def jeffreys(self) -> bool:
        """Whether every rate has Jeffreys' prior."""
        return self.prior is not None and bool(
            np.all((self.prior[0] == 0.5) & (self.prior[1] == 0))
        )

    @cached_property
    def posterior(self) -> tuple[Floats, Floats] | None:
        """The gamma shape and rate of each hazard's rate, given the counts."""
        if self.prior is None or self.table.years is None:
            return None
        return self.prior[0] + self.table.given, self.prior[1] + self.table.years

    @cached_property
    def rates(self) -> Floats:
        """Expected events a year."""
        return self.table.rates if self.posterior is None else np.divide(*self.posterior)

    @cached_property
    def payouts(self) -> Payouts:
        return Payouts.of(self.covers)

    @property
    def fixed(self) -> bool:
        """Whether the total is a sum of events that each cost a fixed amount."""
        return self.table.sizes is None and self.payouts.kept is None

    @cached_property
    def losses(self) -> Floats:
        """Fixed losses after the layers on each event; for the others, their gross means."""
        if not (self.fixed and self.covers):
            return self.table.losses
        losses = np.array(self.payouts.each[EVERY](self.table.losses))
        for k in self.payouts.each.keys() - {EVERY}:
            losses[k] = self.payouts.each[k](self.table.losses[k])
        return losses

    @cached_property
    def active(self) -> Bools:
        active = (self.rates > 0) & (self.losses > 0)
        return active if self.alone is None else active & (np.arange(len(active)) == self.alone)

    @cached_property
    def kinds(self) -> Kinds:
        sizes = self.table.sizes or Sizes(*np.zeros((2, len(self.rates))))
        return sizes.kinds(self.table.losses, self.active)

    def warnings(self) -> list[str]:
        """Signs that the terms are not what the user meant."""
        table, messages = self.table, []
        if abs(self.discount) >= _HIGH_DISCOUNT:
            messages.append(
                f"The discount is {percent(self.discount)} a year. If you meant "
                f"{self.discount:g} percent, give {self.discount / 100:g}."
            )
        if table.kind == "return_periods" and table.given.max() < 1:
            messages.append(
                "Every return period is below one year. If these are yearly probabilities or "
                "rates, give their reciprocals."
            )
        if self.jeffreys and self.posterior is not None and np.isfinite(table.losses).all():
            shapes, worth = self.posterior[0], table.losses / self.posterior[1]
            # The prior's bias grows with the number of hazards, and the uncertainty only with its
            # square root, so in a long table the bias can be the larger.
            added, mean = float(worth.sum()) / 2, float(shapes @ worth)
            if added > max(math.sqrt(shapes @ worth**2), 0.05 * mean):
                messages.append(
                    "Jeffreys' prior adds half an event to every hazard, which makes up "
                    f"{added / mean:.0%} of the mean. Give a prior that holds what you know or, "
                    "if the rows come from a simulated catalogue, give rates in place of counts."
                )
        return messages

    def law(self, tolerance: float) -> Distribution:
        """The distribution of the total, after all the layers."""
        payouts, hazards = self.payouts, self.hazards()
        if self.fixed or not len(hazards):
            law: PresentValueLaw | VaryingLaw = PresentValueLaw(hazards, tolerance)
        else:
            law = VaryingLaw(hazards, self.kinds, self._as_counted(payouts.each), tolerance)
        if payouts.kept is None or not len(hazards):
            return law if payouts.total == WHOLE else CoveredLaw(law, payouts.total)
        each, kept = self._as_counted(payouts.each), self._as_counted(payouts.kept)
        on_kept = VaryingLaw(hazards, self.kinds, kept, max(tolerance, 1e-4))
        return SimulatedLaw(
            partial(hazard_events, hazards, self.kinds),
            replace(payouts, each=each, kept=kept),
            (law, CoveredLaw(on_kept, payouts.on_kept)),
            expected_events(hazards),
            seed=0,
        )

    def _as_counted(self, payouts: Mapping[int, Payout]) -> dict[int, Payout]:
        """Payouts by the places of the active hazards, with any growth of the losses."""
        places = np.cumsum(self.active) - 1
        return {
            k if k == EVERY else int(places[k]): payout.times(self._growth)
            for k, payout in payouts.items()
            if k == EVERY or self.active[k]
        }

    @property
    def _growth(self) -> float:
        # Losses that grow until the horizon are, read backwards in time, losses that shrink.
        return math.exp(-self.force * self.horizon) if self.force < 0 else 1.0

    def hazards(self) -> Hazards:
        """The hazards that can cost anything."""
        force = abs(self.force) if abs(self.force) * self.horizon > 1e-15 else 0.0
        shapes = None if self.posterior is None else self.posterior[0]
        everything = Hazards(self.rates, self.losses * self._growth, force, self.horizon, shapes)
        return everything.select(self.active)


def checked_terms(table: HazardTable, discount: Any, horizon: Any, prior: Any) -> Terms:
    """Check the discount, the horizon and the prior."""
    discount, horizon = check_timing(discount, horizon)
    terms = Terms(table, discount, horizon, _check_prior(prior, table))
    years = min(horizon, terms.annuity)
    if (events := terms.rates[terms.active].sum() * years) > 1e15:
        raise ValueError(f"these rates mean {events:.3g} events, and the limit is 1e15")
    return terms


def _check_prior(prior: Any, table: HazardTable) -> tuple[Floats, Floats] | None:
    jeffreys = isinstance(prior, str) and prior == "jeffreys"
    if table.kind != "counts":
        if not jeffreys:
            raise ValueError("a prior on the rates needs counts and years to update it")
        return None
    if not jeffreys and not (isinstance(prior, tuple | list) and len(prior) == 2):
        raise ValueError(
            f"prior must be 'jeffreys' or the (shape, rate) of a gamma prior, got {prior!r}; "
            "pass any other prior to sample(rate_prior=...)"
        )
    shape, rate = (0.5, 0.0) if jeffreys else prior
    shapes = per_hazard(shape, "the prior's shape", len(table.losses))
    rates = per_hazard(rate, "the prior's rate", len(table.losses))
    if not np.all((shapes > 0) & (rates >= 0) & np.isfinite(shapes + rates)):
        raise ValueError("the prior's shape must be positive and its rate zero or more")
    return shapes, rates
