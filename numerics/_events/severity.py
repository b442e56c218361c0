"""The law of one cell's sizes: a body, a family above it, and a year's tilt of the two.

Up to the splice, the cumulative hazard is the log's own, times a factor in each of a few bands.
Above it one family holds, so that the many small losses have no say in the tail. A year multiplies
the odds of exceeding every amount by one factor. That moves the median as inflation would, and
makes a Pareto tail more frequent without changing its shape, as inflation does too.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._events.families import FAMILIES, NO_MEAN_SHAPE, PARETO, Pareto
from lossbayes.numerics._tails.far import Bent
from lossbayes.numerics._types import Bools, Floats, Ints

BANDS = 5
_GROUPS = 16


class Draws(NamedTuple):
    """Sets of one cell's parameters. A `dispersion` of zero means Poisson counts."""

    family: Ints
    scale: Floats
    shape: Floats
    rate: Floats
    dispersion: Floats
    weight: Floats
    batch: Ints
    # The factor of each band, the log of the year's tilt, and the amount at which the tail bends.
    body: Any = None
    tilt: Any = None
    bend: Any = None

    @property
    def bent(self) -> Bools:
        return np.zeros(len(self.rate), bool) if self.bend is None else np.isfinite(self.bend)

    @property
    def no_mean(self) -> Bools:
        return (self.family == PARETO) & (self.shape >= NO_MEAN_SHAPE) & ~self.bent

    def take(self, index: Any) -> Draws:
        return Draws._make(None if column is None else column[index] for column in self)


def joined(parts: list[Draws]) -> Draws:
    columns = zip(*parts, strict=True)
    return Draws._make(None if each[0] is None else np.concatenate(each) for each in columns)


def tilted(log_survival: Any, tilt: Any, xp: Any = np) -> Any:
    """The log survival after its odds are multiplied by exp(`tilt`)."""
    return log_survival + tilt - xp.log1p(xp.expm1(tilt) * xp.exp(log_survival))


class Severity(NamedTuple):
    """What the law of a cell's sizes takes from the log.

    The body runs over the `knots`, at which the log's own survival function is `chances`. With no
    body there is one knot: the threshold. `typical` is the median excess over the last knot, and
    `largest` the largest loss that the log or a scenario speaks for.
    """

    knots: Floats
    chances: Floats
    typical: float
    largest: float

    @property
    def threshold(self) -> float:
        return float(self.knots[0])

    @property
    def splice(self) -> float:
        return float(self.knots[-1])

    @property
    def has_body(self) -> bool:
        return len(self.knots) > 1

    @property
    def bands(self) -> Floats:
        """The cumulative hazard at the bands' edges. The first are narrow, as they hold most."""
        return -math.log(self.chances[-1]) * np.linspace(0, 1, BANDS + 1) ** 1.5

    def hazards(self, x: Floats) -> Floats:
        """The log's cumulative hazard up to each amount, split by band on a last axis."""
        whole, bands = -np.log(np.interp(x, self.knots, self.chances)), self.bands
        return np.clip(whole[..., None] - bands[:-1], 0, np.diff(bands))

    def band(self, x: Floats) -> Ints:
        return np.maximum(np.sum(self.hazards(x) > 0, axis=-1) - 1, 0)

    def survival(self, draws: Draws, x: Floats) -> Floats:
        """Each draw's chance that an event exceeds each of these amounts."""
        at = np.maximum(x.ravel(), self.threshold)
        chances = np.zeros((len(draws.rate), x.size))
        above = np.flatnonzero(at >= self.splice)
        for rows, tail in self._tails(draws, np.arange(len(chances)), (slice(None), None)):
            with np.errstate(all="ignore"):
                chances[rows[:, None], above] = np.nan_to_num(
                    tail.log_survival(at[above]), nan=-np.inf
                )
        if self.has_body:
            chances -= draws.body @ self.hazards(at).T
        np.exp(chances, out=chances)
        if draws.tilt is not None:
            gain = np.expm1(draws.tilt)[:, None]
            chances *= (1 + gain) / (1 + gain * chances)
        return chances.reshape(-1, *x.shape)

    def size_at(self, draws: Draws, rows: Ints, logs: Floats) -> Floats:
        """The size that has each of these log survivals, under the draw in `rows`."""
        if draws.tilt is not None:
            logs = np.minimum(tilted(logs, -draws.tilt[rows]), 0)
        sizes, large = np.empty(len(rows)), np.arange(len(rows))
        if self.has_body:
            # The cumulative hazard of each draw, at the edges of the bands.
            ends = np.cumsum(draws.body * np.diff(self.bands), axis=1)
            band = sum(-logs > ends[rows, j] for j in range(BANDS - 1))
            own = self.bands[band + 1] - (ends[rows, band] + logs) / draws.body[rows, band]
            sizes = np.interp(-np.exp(-own), -self.chances, self.knots)
            logs = logs + ends[rows, -1]
            large = np.flatnonzero(logs < 0)
        families = draws.family[rows[large]]
        with np.errstate(all="ignore"):
            for k, kind in enumerate(FAMILIES):
                own, places = draws.family == k, large[families == k]
                tails = kind(self.splice, draws.scale[own], draws.shape[own])
                sizes[places] = tails.take(np.cumsum(own)[rows[places]] - 1).size_at(logs[places])
            # Few sizes pass the bend, and only those need its formulas.
            far = large[:0] if draws.bend is None else np.flatnonzero(sizes > draws.bend[rows])
            for places, tail in self._tails(draws, rows[far], slice(None)):
                sizes[far[places]] = tail.size_at(logs[far[places]])
        return sizes

    def above(self, draws: Draws, floors: Floats, rng: np.random.Generator) -> Floats:
        """For each draw, a random size that passed its own floor."""
        rows, logs = np.arange(len(floors)), np.zeros(len(floors))
        if (floors > self.threshold).any():
            for own, tail in self._tails(draws, rows, slice(None)):
                with np.errstate(all="ignore"):
                    logs[own] = tail.log_survival(np.maximum(floors[own], self.splice))
            if self.has_body:
                logs -= np.sum(draws.body * self.hazards(floors), axis=1)
            logs = logs if draws.tilt is None else tilted(logs, draws.tilt)
        return self.size_at(draws, rows, logs - rng.standard_exponential(len(rows)))

    def mean_beyond(self, draws: Draws, x: float) -> Floats:
        """E max(size - x, 0) for a far amount x. It is negligible but for an unbent Pareto."""
        beyond = np.zeros(len(draws.rate))
        far = (draws.family == PARETO) & ~draws.no_mean & ~draws.bent
        beyond[far] = Pareto(self.splice, draws.scale[far], draws.shape[far]).excess(x)
        if self.has_body:
            beyond *= np.exp(-draws.body @ np.diff(self.bands))
        return beyond if draws.tilt is None else beyond * np.exp(draws.tilt)

    def _tails(self, draws: Draws, rows: Ints, axes: Any) -> Any:
        """The law above the splice, for each set of places in `rows` that has one form of it."""
        forms = (2 * draws.family + draws.bent)[rows]
        for form in np.flatnonzero(np.bincount(forms)).tolist():
            places = np.flatnonzero(forms == form)
            own = rows[places]
            tail = FAMILIES[form // 2](self.splice, draws.scale[own][axes], draws.shape[own][axes])
            with np.errstate(all="ignore"):
                law = Bent(tail, draws.bend[own][axes]) if form % 2 else tail
            yield places, law


def body_of(
    sizes: Floats, censored: Bools, floors: Floats, threshold: float, splice: float
) -> tuple[Floats, Floats]:
    """The knots and chances of the log's own law from the threshold to the splice.

    It is Kaplan and Meier's estimate, for losses that each had to pass a floor. Between a few of
    its points it is straightened, in a way that keeps the mean.
    """
    values, ties = np.unique(sizes[~censored & (sizes <= splice)], return_counts=True)
    entered = np.searchsorted(np.sort(floors), values, side="right")
    at_risk = entered - np.searchsorted(np.sort(sizes), values)
    # One loss more than was seen keeps a small set at risk from ending the curve.
    survival = np.cumprod(1 - ties / (np.maximum(at_risk, ties) + 1))
    masses, hazard = -np.diff(survival, prepend=1.0), -np.log(survival)
    groups = np.ceil(_GROUPS * (hazard / hazard[-1]) ** (2 / 3))
    last = np.flatnonzero(np.diff(groups, append=np.inf))
    first = np.append(0, last[:-1] + 1)
    edges = np.concatenate([[threshold], (values[last[:-1]] + values[first[1:]]) / 2, [splice]])
    mass = np.add.reduceat(masses, first)
    place = (np.add.reduceat(masses * values, first) / mass - edges[:-1]) / np.diff(edges)
    # A knot at a group's mean, with the share 1 - place of its mass below, keeps that mean.
    place = place.clip(0.01, 0.99)
    knots = np.column_stack([edges[:-1] + place * np.diff(edges), edges[1:]])
    chances = np.column_stack([survival[last] + place * mass, survival[last]])
    return np.append(threshold, knots), np.append(1.0, chances)
