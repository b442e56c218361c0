"""The present value of hazards whose losses vary from event to event."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lossbayes.numerics._compound.curve import Curve
from lossbayes.numerics._compound.grid import Grid
from lossbayes.numerics._compound.losses import Losses
from lossbayes.numerics._compound.payout import Payout, product
from lossbayes.numerics._hazards.lattice import common_unit
from lossbayes.numerics._hazards.process import Complexes, Hazards, annuity, log1p
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._compound.law import GridLaw
from lossbayes.risk._covers import EVERY
from lossbayes.risk._hazards.events import Kinds

# With more events than this, a grid need not start at zero.
_MANY_EVENTS = 300
# Uncertain rates cost one FFT a hazard: this caps hazards times points.
_WORK = 2**23


class Group(NamedTuple):
    """Hazards, by their places, that have one kind of loss and one payout."""

    places: Ints
    losses: Losses
    payout: Payout

    def only(self, chosen: Ints) -> Group:
        return Group(self.places[chosen], self.losses.select(chosen), self.payout)

    def counts(self, grid: Grid, rates: Floats, hazards: Hazards) -> tuple[Floats, Floats]:
        """The discounted events that exceed each cell, and their mean total."""
        gross = partial(self.losses.areas, rates=rates[self.places], detail=grid.size)
        areas = self.payout.areas(gross, grid.edges(hazards.decay))
        return grid.discounted(areas, hazards.force, hazards.horizon)


def _grouped(kinds: Kinds, payouts: Mapping[int, Payout]) -> list[Group]:
    """Split each kind of loss by the payouts of its hazards."""
    groups = []
    for places, losses in kinds:
        own = np.isin(places, list(payouts))
        whole = Group(places, losses, payouts[EVERY])
        if not own.all():
            groups.append(whole.only(np.flatnonzero(~own)) if own.any() else whole)
        for k in np.flatnonzero(own):
            groups.append(whole.only(np.array([k]))._replace(payout=payouts[places[k]]))
    return groups


class VaryingLaw(GridLaw):
    """`hazards` gives the rates and the timing, and `kinds` the losses before their `payouts`."""

    def __init__(
        self, hazards: Hazards, kinds: Kinds, payouts: Mapping[int, Payout], tolerance: float
    ) -> None:
        super().__init__(tolerance)
        self.kinds, self.payouts, self.groups = kinds, payouts, _grouped(kinds, payouts)
        means = self._by_hazard(lambda group: group.losses.moments(1, group.payout))
        self.hazards = replace(hazards, losses=means)
        self.octaves = 1 if len(hazards) <= 2 else 2
        if hazards.shapes is not None:
            self.sizes = self.sizes[: 1 + sum(n * len(hazards) < _WORK for n in self.sizes)]

    @property
    def means(self) -> Floats:
        return self.hazards.means

    @property
    def mean(self) -> float:
        return self.hazards.mean

    @cached_property
    def paying(self) -> Floats:
        """Each hazard's chance that an event costs anything."""
        return self._by_hazard(lambda g: g.losses.survival(float(g.payout.inverse(0.0))))

    @cached_property
    def zero_probability(self) -> float:
        if math.isinf(self.hazards.horizon):
            return float(not self.paying.any())
        return math.exp(self.hazards.mix(-self.hazards.horizon * self.paying).sum())

    @cached_property
    def singles(self) -> list[Group]:
        """A group for each hazard, in their order."""
        each = [group.only(np.array([k])) for group in self.groups for k in range(len(group[0]))]
        return sorted(each, key=lambda group: group.places[0])

    def cumulants(self, order: int, unit: float = 1.0) -> Floats:
        def moment(n: int) -> Floats:
            return self._by_hazard(lambda g: g.losses.moments(n, g.payout.times(1 / unit)))

        moments = [moment(n) for n in range(1, order + 1)]
        return self.hazards.cumulants(order, moments=moments)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        rough = VaryingLaw(self.hazards, self.kinds, self.payouts, 1e-3)
        rough.sizes = rough.sizes[:5]
        return rough.quantile(rng.random(size))[0]

    def tail_contributions(self, level: float) -> tuple[Floats, float]:
        """Each hazard's mean in the tail, and the relative gap from their sum to the tail mean."""
        levels = np.array([level])
        if not self.at(level):
            return self.means / (1 - level), 0.0
        parts = self._parts(level, above=True) / (1 - level)
        if math.isinf(self.mean):
            return parts, 0.0
        ratio = self.tail_mean(levels, self.quantile(levels))[0][0] / parts.sum()
        return parts * ratio, abs(ratio - 1)

    def parts_below(self, level: float) -> Floats:
        if not self.at(level):
            return np.zeros(len(self.hazards))
        # Far in the tail, the part above the quantile is small, and computing it directly keeps
        # more digits.
        if level > 0.5 and self.mean < math.inf:
            return self.means - self.tail_contributions(level)[0] * (1 - level)
        return self._parts(level, above=False)

    def known(self, rates: Floats) -> VaryingLaw:
        """The law with these rates for certain."""
        hazards = replace(self.hazards, rates=np.maximum(rates, 1e-200), shapes=None)
        return VaryingLaw(hazards, self.kinds, self.payouts, max(self.tolerance, 1e-4))

    def exponents(self, grid: Grid) -> Iterator[tuple[Complexes, Floats]]:
        """Each hazard's log transform and mean at a rate of one."""
        ones = np.ones(len(self.hazards))
        for group in self.singles:
            counts, mean = group.counts(grid, ones, self.hazards)
            yield grid.exponent(counts), mean

    def _by_hazard(self, figure: Callable[[Group], Floats]) -> Floats:
        values = np.zeros(sum(len(group.places) for group in self.groups))
        for group in self.groups:
            values[group.places] = figure(group)
        return values

    @cached_property
    def _events(self) -> float:
        hazards = self.hazards
        return float(hazards.rates @ self.paying * annuity(hazards.force, hazards.horizon))

    @cached_property
    def _scale(self) -> float:
        means = self.means[self.means < math.inf]
        return (
            8 * float(means.sum()) / min(self._events, 1) if means.any() and self._events else 1.0
        )

    @cached_property
    def _unit(self) -> float:
        atoms = np.concatenate([group.losses.atoms(group.payout) for group in self.groups])
        if self.hazards.decay > 1e-9 or not atoms.any():
            return 0.0
        atoms = np.unique(atoms[atoms > 0])
        return common_unit(atoms) or common_unit(atoms / atoms[0]) * atoms[0]

    def _hidden(self, step: float) -> float:
        sizes, heights = self._ripples
        # Each event that lies between two points of the grid blurs the total a little.
        blurred = (sizes < 4 * step * math.sqrt(self._events)) & (self._unit < step)
        return super()._hidden(step) + float(np.max(sizes * heights * blurred, initial=0.0))

    @cached_property
    def _ripples(self) -> tuple[Floats, Floats]:
        """Losses that hardly vary, and how strongly the total gathers at their multiples."""
        hazards, means = self.hazards, self.hazards.losses
        if hazards.decay > 0.5 or self._events < 10 or math.isinf(self.mean):
            return np.zeros(0), np.zeros(0)
        squares = self._by_hazard(lambda group: group.losses.moments(2, group.payout))
        paying = np.maximum(self.paying, 1e-300)
        means, counts = means / paying, hazards.rates * paying * hazards.horizon
        variances = (squares / paying - means**2).clip(0) + (means * hazards.decay) ** 2 / 12
        narrow = np.flatnonzero(variances < (0.1 * means) ** 2)
        sizes = means[narrow[np.argsort(-counts[narrow])[:16]]]
        turns = 2 * np.pi / sizes[:, None]
        fading = (1 - np.cos(turns * means) * np.exp(-(turns**2) * variances / 2)) @ counts
        return sizes, np.exp(-fading) / 2

    def _floor(self, step: float) -> float:
        if self._events < _MANY_EVENTS or self.hazards.shapes is not None:
            return 0.0
        # A sum of positive losses has a left tail no heavier than a normal's.
        means, squares = self._capped_moments
        return max(float(np.max(means - 10 * np.sqrt(squares + step * means))), 0.0)

    @cached_property
    def _capped_moments(self) -> tuple[Floats, Floats]:
        """Bounds on the mean and the variance of the total, were each loss capped at some size."""
        hazards = self.hazards
        edges = np.append(0.0, self._scale * 2.0 ** np.arange(-70, 30))
        areas = sum(
            g.payout.areas(partial(g.losses.areas, rates=hazards.rates[g[0]], detail=4096), edges)
            for g in self.groups
        )
        inside = np.asarray(areas)[:-1] * annuity(hazards.force, hazards.horizon)
        return np.cumsum(inside), np.cumsum(2 * edges[1:] * inside)

    def _logs(self, grid: Grid) -> tuple[Complexes, float]:
        hazards = self.hazards
        if hazards.shapes is None:
            parts = [group.counts(grid, hazards.rates, hazards) for group in self.groups]
            counts, means = zip(*parts, strict=True)
            return grid.exponent(np.sum(counts, axis=0)), float(np.sum(means))
        logs, mean = np.zeros(grid.size + 1, complex), 0.0
        each = zip(hazards.rates, hazards.shapes, self.exponents(grid), strict=True)
        for rate, shape, (exponent, own) in each:
            logs, mean = logs - shape * log1p(-rate / shape * exponent), mean + rate * float(own)
        return logs, mean

    def _on_grid(self, grid: Grid) -> tuple[Floats, Floats]:
        logs, mean = self._logs(grid)
        return grid.survival(grid.complement(logs))[None], np.array([mean])

    def _parts(self, level: float, above: bool) -> Floats:
        """Each hazard's mean above or below a quantile, by Mecke's formula."""
        hazards, at = self.hazards, self.at(level)
        size = 2**12 if len(hazards) > 64 else 2**15
        curve = next(self._checked(np.array([at]), size))[0].fine
        grid, parts = curve.grid, np.zeros(len(hazards))
        # Only part of an atom at the quantile lies in the tail.
        sides = at * np.array([1 - 1e-10, 1 + 1e-10])
        more, less = curve.survival(sides)
        tied = float(np.clip((1 - level - less) / (more - less), 0, 1)) if more > less else 0.0
        for group, rest in self._given_event(curve):
            edges = np.linspace(0, min(at, grid.width), size + 1)
            edges = np.append(edges, edges[-1] * np.geomspace(1 + 1e-6, 1e9, 1000))
            pieces = group.losses.pieces(edges, group.payout, hazards.rates[group.places], size)
            weights = sum(
                share * self._tail_weights(rest, side, pieces.low, pieces.high)
                for side, share in zip(sides, (tied, 1 - tied), strict=True)
                if share > 1e-6
            )
            weights = weights if above else np.where(weights > 1 - 2e-6, 0.0, 1 - weights)
            parts[group.places] = np.bincount(pieces.row, product(pieces.amount, weights))
        return parts * hazards.rates * annuity(hazards.force, hazards.horizon)

    def _given_event(self, curve: Curve) -> Iterator[tuple[Group, Curve]]:
        """Groups, each with the curve of the other events once one of its own is known."""
        hazards, grid = self.hazards, curve.grid
        if hazards.shapes is None:
            yield from ((group, curve) for group in self.groups)
            return
        logs = self._logs(grid)[0]
        each = zip(self.singles, hazards.rates / hazards.shapes, self.exponents(grid), strict=True)
        for group, scale, (exponent, _) in each:
            cells = grid.survival(grid.complement(logs - log1p(-scale * exponent)))
            yield group, Curve(grid, cells[None], curve.means, curve.unit)

    def _tail_weights(self, rest: Curve, at: float, low: Floats, high: Floats) -> Floats:
        """The chance that an event of about this size and the others together exceed `at`."""
        decay, middle = self.hazards.decay, (low + high) / 2
        if decay > 1e-9:
            # Weighed by its worth, an event is equally likely to be worth any amount in a range.
            low, high = middle * math.exp(-decay), middle
        weights = np.where(middle > at, 1.0, rest.survival(at - (low + high) / 2))
        wide = high - low > rest.grid.step / 2
        low, high = low[wide], high[wide]
        weights[wide] = (rest.limited(at - low) - rest.limited(at - high)) / (high - low)
        return weights.clip(0, 1)
