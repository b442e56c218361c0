"""The losses of an event loss table: beta up to a maximum, or gamma where there is none.

A table can have tens of thousands of rows, too many to evaluate each on a whole grid. So each
loss is cut into pieces of even density, and a row gets more pieces the more it matters.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lossbayes.numerics._compound.losses import Pieces, flat_heights
from lossbayes.numerics._compound.payout import Payout
from lossbayes.numerics._types import Floats, Ints

# On the first grid, of _FIRST_SIZE cells: the pieces of the whole table, and the fewest of a row.
_FIRST_SIZE, _BUDGET, _FEWEST_PIECES = 4096, 2**18, 8
_BLOCK = 2**16


class Spreads:
    """Losses by their means, standard deviations and maxima, which may be infinite."""

    def __init__(self, means: Floats, sds: Floats, maxima: Floats) -> None:
        self.means, self.sds, self.maxima = means, sds, maxima
        self._beta = np.isfinite(maxima)
        share = means / maxima
        self._a = (1 - share) * (means / sds) ** 2 - share
        # A gamma is a beta with a vast second shape; the 1 here only stands in for that.
        self._b = np.where(self._beta, self._a * (1 - share) / np.where(self._beta, share, 1), 1.0)
        self._scale = np.where(self._beta, maxima, means / self._a)
        self._cut: dict[tuple[int, bytes], list[tuple[Ints, Floats, Floats]]] = {}

    def __len__(self) -> int:
        return len(self.means)

    def __reduce__(self) -> tuple[type, tuple[Floats, ...]]:
        return type(self), (self.means, self.sds, self.maxima)

    def select(self, rows: Ints) -> Spreads:
        return Spreads(self.means[rows], self.sds[rows], self.maxima[rows])

    def areas(self, edges: Floats, rates: Floats, detail: int) -> Floats:
        size, widths = len(edges), np.diff(edges)
        areas, ending, bends = np.zeros((3, size))
        for rows, cuts, chances in self._pieces(rates, detail):
            masses, cell = chances * rates[rows, None], _cells(edges, cuts)
            offset = cuts - edges[cell]
            # A piece within one cell acts as an atom at its middle.
            crosses = cell[:, 1:] > cell[:, :-1]
            atoms, first = np.where(crosses, 0.0, masses).ravel(), cell[:, :-1].ravel()
            ending += np.bincount(first, atoms, size)
            areas += np.bincount(first, atoms * (offset[:, 1:] + offset[:, :-1]).ravel() / 2, size)
            # The others have a head and a tail, which act so too, and whole cells between.
            low, high = cell[:, :-1][crosses], cell[:, 1:][crosses]
            start, tail = offset[:, :-1][crosses], offset[:, 1:][crosses]
            density, head = masses[crosses] / np.diff(cuts)[crosses], widths[low] - start
            for at, length, middle in ((low, head, start + head / 2), (high, tail, tail / 2)):
                ending += np.bincount(at, density * length, size)
                areas += np.bincount(at, density * length * middle, size)
            long = high > low + 1
            bends += np.bincount(high[long], density[long], size)
            bends -= np.bincount(low[long] + 1, density[long], size)
        whole = _sums_above(bends) * widths
        ending[:-1] += whole
        areas[:-1] += (_sums_above(ending) + whole / 2) * widths
        return areas

    def survival(self, loss: float) -> Floats:
        return self._above(loss, 0)

    def moments(self, order: int, payout: Payout) -> Floats:
        whole = [np.ones(len(self))]
        for n in range(order):
            factor = (self._a + n) / np.where(self._beta, self._a + self._b + n, 1)
            whole.append(whole[-1] * self._scale * factor)
        total = np.zeros(len(self))
        ends = (*payout.knots[1:], math.inf)
        for start, end, slope, height in zip(
            payout.knots, ends, payout.slopes, payout.heights, strict=True
        ):
            for n in range(order + 1):
                if (
                    factor := math.comb(order, n)
                    * slope**n
                    * (height - slope * start) ** (order - n)
                ):
                    total += factor * whole[n] * (self._above(start, n) - self._above(end, n))
        return total.clip(0)

    def pieces(self, edges: Floats, payout: Payout, rates: Floats, detail: int) -> Pieces:
        parts = []
        for rows, cuts, chances in self._pieces(rates, detail):
            paid = payout(cuts)
            low, high = paid[:, :-1].ravel(), paid[:, 1:].ravel()
            amounts = chances.ravel() * (low + high) / 2
            parts.append((np.repeat(rows, chances.shape[1]), low, high, amounts))
        return Pieces(*map(np.concatenate, zip(*parts, strict=True)))

    def atoms(self, payout: Payout) -> Floats:
        return flat_heights(payout)

    def draw(self, rows: Ints, rng: np.random.Generator) -> Floats:
        beta, values = self._beta[rows], np.empty(len(rows))
        values[beta] = rng.beta(self._a[rows[beta]], self._b[rows[beta]])
        values[~beta] = rng.standard_gamma(self._a[rows[~beta]])
        return values * self._scale[rows]

    def _above(self, loss: float, order: int) -> Floats:
        """The share of each row's moment of this order that comes from larger losses."""
        if loss in (0, math.inf):
            return np.full(len(self), float(loss == 0))
        beta, x, shares = self._beta, loss / self._scale, np.empty(len(self))
        shares[beta] = special.betainc(self._b[beta], self._a[beta] + order, (1 - x[beta]).clip(0))
        shares[~beta] = special.gammaincc(self._a[~beta] + order, x[~beta])
        return shares

    def _pieces(self, rates: Floats, detail: int) -> list[tuple[Ints, Floats, Floats]]:
        """Blocks of rows, with the ends of their pieces and the pieces' probabilities."""
        key = (detail, (rates / rates.max()).astype(np.float32).tobytes())
        if key not in self._cut:
            self._cut = {k: kept for k, kept in self._cut.items() if k[0] <= 2**15}
            size = self.means + 3 * self.sds
            weights = (rates / rates.max() * (size / size.max()) ** 2) ** (1 / 3)
            # Every row's count grows with the grid, so that comparing grids shows its error.
            shares = 2 ** (np.round(2 * np.log2(weights / weights.sum() + 1e-99)) / 2)
            wanted = np.maximum(_BUDGET * shares, _FEWEST_PIECES) * math.sqrt(detail / _FIRST_SIZE)
            counts = np.rint(wanted).clip(3, detail).astype(int)
            self._cut[key] = [
                (rows, *self._cut_rows(rows, count))
                for count in np.unique(counts).tolist()
                for kind in (self._beta, ~self._beta)
                if len(alike := np.flatnonzero((counts == count) & kind))
                for rows in np.array_split(alike, min(1 + len(alike) * count // _BLOCK, len(alike)))
            ]
        return self._cut[key]

    def _cut_rows(self, rows: Ints, count: int) -> tuple[Floats, Floats]:
        """Cut losses evenly on the scale t of the logit, for a beta, or of the logarithm."""
        a, b, beta = self._a[rows, None], self._b[rows, None], self._beta[rows[0]]
        reach = 2 * math.log(count)
        low, high = _log_range(a)
        if beta:
            other = _log_range(b)
            low = np.maximum(low - other[1], np.log(a / (a + b)) - reach)
            high = np.minimum(high - other[0], reach - np.log(b / (a + b)))
        else:
            low = np.maximum(low, np.log(a) - reach)
        step = (high - low) / count
        t = low + step * np.arange(count + 1)
        middle, sharpen = t[:, 1:] - step / 2, np.minimum(step, 1) ** 2 / 24
        # Giving a piece an even density widens the distribution. The shift of t undoes that.
        if beta:
            logs = a * middle - (a + b) * np.log1p(np.exp(middle))
            x = special.expit(t)
            shift = sharpen * (a - (a + b) * x - 2 * (1 - 2 * x))
            cuts = special.expit(t + shift.clip(-step, step))
            first = special.betainc(a, b, x[:, :1])
            last = special.betainc(b, a, special.expit(-high))
        else:
            logs = a * middle - np.exp(middle)
            cuts = np.exp(t + (sharpen * (a - np.exp(t) - 2)).clip(-step, step))
            first, last = special.gammainc(a, np.exp(low)), np.zeros_like(a)
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        chances *= (1 - first - last) / chances.sum(axis=1, keepdims=True)
        # The first and the last piece keep the means that a power law at the ends has.
        start = cuts[:, :1] * (a - 1).clip(0) / (a + 1)
        end = 1 - (1 - cuts[:, -1:]) * (b - 1).clip(0) / (b + 1) if beta else cuts[:, -1:]
        share_first, share_last = np.minimum(2 * a / (a + 1), 1), np.minimum(2 * b / (b + 1), 1)
        cuts = np.maximum.accumulate(np.hstack([start, start, cuts, end, end]), axis=1)
        ends = [first * (1 - share_first), first * share_first]
        chances = np.hstack([*ends, chances, last * share_last, last * (1 - share_last)])
        means = np.sum(chances * (cuts[:, 1:] + cuts[:, :-1]), axis=1) / 2
        return cuts * (self.means[rows] / means)[:, None], chances


def _log_range(shape: Floats) -> tuple[Floats, Floats]:
    """The logarithms of bounds that a standard gamma variable all but never passes."""
    root = np.sqrt(shape)
    return np.log(shape) - 7.5 / root - 28 / shape, np.log(shape + 7.5 * root + 28)


def _cells(edges: Floats, values: Floats) -> Ints:
    if len(edges) > 1 and np.array_equal(edges, edges[1] * np.arange(len(edges))):
        return np.minimum(values / edges[1], len(edges) - 1).astype(np.int64)
    return np.searchsorted(edges, values, "right") - 1


def _sums_above(values: Floats) -> Floats:
    """For each place but the last, the sum of the later values."""
    return np.cumsum(values[:0:-1])[::-1]
