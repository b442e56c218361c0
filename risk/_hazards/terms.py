"""Everything that defines a present value: hazards, discount, horizon and the rates' prior."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lossbayes.data._hazards.sizes import Sizes
from lossbayes.data._hazards.table import HazardTable, check_timing, per_hazard
from lossbayes.numerics._checks import percent
from lossbayes.numerics._compound.payout import Payout
from lossbayes.numerics._hazards.process import Hazards, annuity
from lossbayes.numerics._types import Bools, Floats
from lossbayes.risk._compound.layers import Payouts
from lossbayes.risk._compound.paths import Events, after_layers, years_that_count
from lossbayes.risk._covered import covered
from lossbayes.risk._covers import EVERY, Cover
from lossbayes.risk._hazards.events import Drawn, Kinds, hazard_events
from lossbayes.risk._hazards.law import PresentValueLaw
from lossbayes.risk._hazards.varying import VaryingLaw
from lossbayes.risk._law import Law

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
    # Draws of the parameters. They take the place of the table's values and of `prior`.
    drawn: Drawn | None = None
    # The seed of the figures that are simulated.
    seed: int = 0

    def __post_init__(self) -> None:
        if self.table.curve == "aggregate" and any(cover.each for cover in self.covers):
            raise ValueError(
                "an aggregate curve says nothing of single events, so a layer on each has no "
                "meaning; use the occurrence curve, or a layer on the total"
            )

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
        if self.drawn is not None:
            return self.drawn.rates.mean(axis=0)
        return self.table.rates if self.posterior is None else np.divide(*self.posterior)

    @cached_property
    def payouts(self) -> Payouts:
        return Payouts.of(self.covers)

    @property
    def fixed(self) -> bool:
        """Whether the total is a sum of events that each cost a fixed amount."""
        return self.table.sizes is None and self.payouts.kept is None and self.drawn is None

    @cached_property
    def losses(self) -> Floats:
        """Fixed losses after the layers on each event; for the others, their gross means."""
        if self.drawn is not None:
            return unit_losses(self.table)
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
        return sizes.kinds(self.losses, self.active)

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
        by_prior = self.jeffreys and self.drawn is None and np.isfinite(table.losses).all()
        if by_prior and self.posterior is not None:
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

    def law(self, tolerance: float) -> Law:
        """The distribution of the total, after all the layers."""
        payouts, hazards = self.payouts, self.hazards()
        if self.fixed or not len(hazards):
            return covered(PresentValueLaw(hazards, tolerance), payouts.total)
        payouts = self.counted(payouts)

        def summed(each: Mapping[int, Payout]) -> Law:
            least = 0.0 if each is payouts.each else 1e-4
            return VaryingLaw(hazards, self.kinds, each, max(tolerance, least))

        source, exact = partial(self.events, 1), self.drawn is None
        return after_layers(summed, payouts, source, self.count, 0, exact)

    @property
    def count(self) -> float:
        """The mean number of events in a simulated outcome."""
        force = abs(self.force) if self.drawn is None else self.drawn.force
        return float(self.rates[self.active].sum() * np.mean(years_that_count(force, self.horizon)))

    def events(self, repeats: int, draws: int, rng: np.random.Generator) -> Iterator[Events]:
        """The events of the active hazards, numbered among those. Repeats share one draw."""
        hazards, drawn = self.hazards(), None
        if self.drawn is not None:
            # In their order, so that the errors of the figures take in those of the chains.
            rows = ((np.arange(draws) + rng.random(draws)) * len(self.drawn.force) // draws).astype(
                int
            )
            rates, scales, force, _ = self.drawn
            drawn = Drawn(
                rates[:, self.active], scales[:, self.active], force, rows.repeat(repeats)
            )
        elif hazards.shapes is not None and repeats > 1:
            rates = rng.gamma(hazards.shapes, hazards.rates / hazards.shapes, (draws, len(hazards)))
            rows = np.arange(draws).repeat(repeats)
            drawn = Drawn(rates, np.ones_like(rates), np.full(draws, hazards.force), rows)
        return hazard_events(hazards, self.kinds, draws * repeats, rng, drawn)

    def counted(self, payouts: Payouts) -> Payouts:
        """By the places of the active hazards, as in `events`, with any growth of the losses."""
        places = {EVERY: EVERY} | {k: n for n, k in enumerate(np.flatnonzero(self.active).tolist())}
        each, kept = (
            {places[k]: payout for k, payout in (by_hazard or {}).items() if k in places}
            for by_hazard in (payouts.each, payouts.kept)
        )
        return replace(payouts, each=each, kept=kept or None).times(self.growth)

    @property
    def growth(self) -> float:
        # Losses that grow until the horizon are, read backwards in time, losses that shrink.
        return math.exp(-self.force * self.horizon) if self.force < 0 and not self.drawn else 1.0

    def hazards(self) -> Hazards:
        """The hazards that can cost anything."""
        force = abs(self.force) if abs(self.force) * self.horizon > 1e-15 else 0.0
        shapes = None if self.posterior is None else self.posterior[0]
        everything = Hazards(self.rates, self.losses * self.growth, force, self.horizon, shapes)
        return everything.select(self.active)


def unit_losses(table: HazardTable) -> Floats:
    """The losses that `Drawn.scales` multiply."""
    return np.where(table.losses > 0, table.losses, 1.0)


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
            "give any other as priors={'rate': ...}"
        )
    shape, rate = (0.5, 0.0) if jeffreys else prior
    shapes = per_hazard(shape, "the prior's shape", len(table.losses))
    rates = per_hazard(rate, "the prior's rate", len(table.losses))
    if not np.all((shapes > 0) & (rates >= 0) & np.isfinite(shapes + rates)):
        raise ValueError("the prior's shape must be positive and its rate zero or more")
    return shapes, rates
