"""The present value with no discount, which takes only sums of the losses as its values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from lossbayes.numerics._hazards.inversion import Estimate, Inversion
from lossbayes.numerics._hazards.lattice import Lattice
from lossbayes.numerics._hazards.process import Complexes, Hazards
from lossbayes.numerics._hazards.series import CDF
from lossbayes.numerics._hazards.transform import atoms_transform, laplace_transform
from lossbayes.numerics._types import Floats

# Totals this close, relatively, are one total reached by sums in different orders.
SAME = 1e-13
_NEGLIGIBLE = 1e-17
_MOST_ATOMS = 2**16
_MOST_PAIRS = 2**19
_COMBINED_HAZARDS = 48
_REBUILT_HAZARDS = 12


class DiscreteLaw:
    """Lists every atom if it can; if not, the heaviest, with a series for the rest."""

    def __init__(self, hazards: Hazards, lattice: Lattice | None = None) -> None:
        self.hazards = hazards
        self._smooth = Inversion(hazards)
        self._lattice = lattice = lattice or Lattice.of(hazards)
        self.values, probabilities = lattice.atoms() if lattice else _heaviest_atoms(hazards)
        # Sums from the right keep the small tail probabilities accurate.
        self._above = np.append(np.cumsum(probabilities[::-1])[::-1], 0.0)
        self._excess = np.append(np.cumsum((probabilities * self.values)[::-1])[::-1], 0.0)
        missing = abs(1 - float(probabilities.sum()))
        self._error = 1e-12 + 1e-15 * float(hazards.rates.sum()) * hazards.horizon
        self._rest = None
        if lattice is None and missing > self._error:

            def rest(top: float, terms: int) -> Complexes:
                listed = atoms_transform(self.values, probabilities, top, terms)
                return laplace_transform(hazards, top, terms) - listed

            self._rest = Inversion(hazards, rest)
        self.term_counts = self._rest.term_counts if self._rest else (0,)

    def evaluate(
        self, x: Floats, order: int, tolerance: Any, most_terms: float = np.inf
    ) -> Estimate:
        """The CDF or its integral, as `Inversion.evaluate` gives them."""
        count = np.searchsorted(self.values, x * (1 + SAME), side="right")
        values = self._above[0] - self._above[count]
        errors = np.where(x < 0, 0.0, self._error)
        if order != CDF:
            values, errors = values * x - (self._excess[0] - self._excess[count]), errors * x
        if self._rest is not None:
            far = x > self.hazards.mean + 1e9 * self.hazards.std
            rows = (x >= self.hazards.losses.min()) & ~far
            within = np.broadcast_to(tolerance, x.shape)[rows]
            value, error = self._rest.evaluate(x[rows], order, within, most_terms)
            values[rows] += value
            errors[rows] += error
            values[far] = (x[far] - self.hazards.mean) ** (order - 1)
        return values, errors

    def given_event(self, k: int) -> DiscreteLaw | Inversion:
        """The law of the other events, given one of hazard `k`."""
        if self.hazards.shapes is None:
            return self
        if self._lattice:
            return DiscreteLaw(
                self.hazards.given_event(k), self._lattice.given_event(self.hazards, k)
            )
        if len(self.hazards) <= _REBUILT_HAZARDS:
            return DiscreteLaw(self.hazards.given_event(k))
        return self._smooth.given_event(k)

    def snap(self, x: Floats) -> Floats:
        """Move each total that is an atom but for rounding onto that atom."""
        index = np.searchsorted(self.values, x * (1 - 100 * SAME)).clip(max=len(self.values) - 1)
        return np.where(np.abs(self.values[index] - x) <= 100 * SAME * x, self.values[index], x)


def _count_probabilities(hazard: Hazards) -> Estimate:
    """The likely numbers of events of one hazard, and their probabilities."""
    mean = float(hazard.rates[0]) * hazard.horizon
    shape = math.inf if hazard.shapes is None else float(hazard.shapes[0])
    spread = 10 * math.sqrt(mean + mean**2 / shape) + 40 * (1 + mean / shape)
    start = max(0, math.floor(mean - min(spread, _MOST_PAIRS)))
    counts = np.arange(start, mean + min(spread, _MOST_PAIRS))
    logs = special.xlogy(counts, mean) - special.gammaln(counts + 1)
    if hazard.shapes is None:
        return counts, np.exp(logs - mean)
    rising = special.gammaln(shape + start) - special.gammaln(shape) - start * math.log(shape)
    rising += np.append(0.0, np.cumsum(np.log1p(counts[:-1] / shape)))
    logs += rising - (shape + counts) * math.log1p(mean / shape)
    return counts, np.exp(logs)


def _heaviest_atoms(hazards: Hazards) -> Estimate:
    """Combine the most frequent hazards one by one; of the others, list the lone events."""
    by_rate = np.argsort(-hazards.rates, kind="stable")
    values, probabilities = np.zeros(1), np.ones(1)
    for k in by_rate[:_COMBINED_HAZARDS]:
        counts, chances = _count_probabilities(hazards.select([k]))
        descending = np.argsort(-probabilities)
        values, probabilities = values[descending], probabilities[descending]
        least = _NEGLIGIBLE
        while True:
            kept = np.searchsorted(-probabilities, -least / np.maximum(chances, 1e-300))
            if kept.sum() <= _MOST_PAIRS:
                break
            least *= 4
        count = np.repeat(np.arange(len(kept)), kept)
        atom = np.arange(len(count)) - np.repeat(np.cumsum(kept) - kept, kept)
        values, probabilities = _merge(
            values[atom] + counts[count] * hazards.losses[k], probabilities[atom] * chances[count]
        )
        if len(values) > _MOST_ATOMS:
            heaviest = np.argpartition(-probabilities, _MOST_ATOMS)[:_MOST_ATOMS]
            values, probabilities = values[heaviest], probabilities[heaviest]

    others = hazards.select(by_rate[_COMBINED_HAZARDS:])
    odds = others.rates * hazards.horizon
    if others.shapes is not None:
        odds = odds / (1 + odds / others.shapes)
    positive = values > 0
    quiet = hazards.zero_probability
    return _merge(
        np.concatenate([[0.0], values[positive], others.losses]),
        np.concatenate([[quiet], probabilities[positive] * others.zero_probability, quiet * odds]),
    )


def _merge(values: Floats, probabilities: Floats) -> Estimate:
    """Sort atoms, and join those at the same total."""
    if not len(values):
        return values, probabilities
    order = np.argsort(values)
    values = values[order]
    starts = np.flatnonzero(np.diff(values, prepend=-1.0) > SAME * values)
    return values[starts], np.add.reduceat(probabilities[order], starts)
