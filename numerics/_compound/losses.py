"""The loss of one event: a few amounts, or any frozen distribution of SciPy's."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from lossbayes.numerics._compound.newer import Newer
from lossbayes.numerics._compound.panels import Panels, panel_points, refined_edges, rule
from lossbayes.numerics._compound.payout import WHOLE, Payout, product
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._warnings import ignoring

_NODES = 12
_NEGLIGIBLE = 1e-9
_MOST_AMOUNTS = 2**21
_CHANCES = np.array([1e-12, 1e-9, 1e-6, 1e-4, 0.01, 0.1, 0.3, 0.5])


class Pieces(NamedTuple):
    """Parts of losses, each between `low` and `high`, with what it adds to its `row`'s mean."""

    row: Ints
    low: Floats
    high: Floats
    amount: Floats


class Losses(Protocol):
    """The losses of one or more hazards, the rows. `detail` is the size of the grid in use."""

    def __len__(self) -> int: ...

    def select(self, rows: Ints) -> Losses: ...

    def areas(self, edges: Floats, rates: Floats, detail: int) -> Floats:
        """The areas between `edges` and beyond, under the survival functions summed by `rates`."""

    def survival(self, loss: float) -> Floats:
        """Each row's chance of a larger loss."""

    def moments(self, order: int, payout: Payout) -> Floats:
        """Each row's mean of a power of the payout."""

    def pieces(self, edges: Floats, payout: Payout, rates: Floats, detail: int) -> Pieces:
        """The payouts, in pieces that are about as fine as `edges`."""

    def atoms(self, payout: Payout) -> Floats:
        """The payouts that may have a probability of their own."""

    def draw(self, rows: Ints, rng: np.random.Generator) -> Floats: ...


class Amounts:
    """Fixed losses, one a row; or with `chances`, the values that one row's loss can take."""

    def __init__(self, values: Floats, chances: Floats | None = None) -> None:
        self.values, self.chances = values, chances
        self._rows = np.arange(len(values)) * (chances is None)
        self._chances = np.ones(len(values)) if chances is None else chances

    def __len__(self) -> int:
        return len(self.values) if self.chances is None else 1

    def select(self, rows: Ints) -> Amounts:
        return Amounts(self.values[rows]) if self.chances is None else self

    def areas(self, edges: Floats, rates: Floats, detail: int) -> Floats:
        masses = rates[self._rows] * self._chances
        cell = np.searchsorted(edges, self.values, side="right") - 1
        areas = np.bincount(cell, masses * (self.values - edges[cell]), len(edges))
        areas[:-1] += np.cumsum(np.bincount(cell, masses, len(edges))[:0:-1])[::-1] * np.diff(edges)
        return areas

    def survival(self, loss: float) -> Floats:
        return np.bincount(self._rows, self._chances * (self.values > loss))

    def moments(self, order: int, payout: Payout) -> Floats:
        return np.bincount(self._rows, self._chances * payout(self.values) ** order)

    def pieces(self, edges: Floats, payout: Payout, rates: Floats, detail: int) -> Pieces:
        paid = payout(self.values)
        return Pieces(self._rows, paid, paid, self._chances * paid)

    def atoms(self, payout: Payout) -> Floats:
        return payout(self.values)

    def draw(self, rows: Ints, rng: np.random.Generator) -> Floats:
        if self.chances is None:
            return self.values[rows]
        return rng.choice(self.values, len(rows), p=self.chances)


class Continuous:
    """One row with a continuous distribution. Past the last panel, its tail is a power law."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        edges, self._index = self._octaves()
        self._edges = refined_edges(self._survival, edges, _NODES, 1e-9)
        self._last = float(self._survival(edges[-1:])[0]) if self._index < math.inf else 0.0
        self._values = self._survival(panel_points(self._edges, _NODES))
        self._panels = Panels(self._edges, self._values, self._far(1, edges[-1]))

    def __len__(self) -> int:
        return 1

    def select(self, rows: Ints) -> Continuous:
        return self

    def areas(self, edges: Floats, rates: Floats, detail: int) -> Floats:
        areas, end = self._panels.areas(edges), self._edges[-1]
        if edges[-1] > end and self._last:
            logs = np.log(np.maximum(edges, end) / end)
            power = 1 - self._index or 1e-300
            far = np.diff(np.expm1(power * logs)) * (end * self._last / power)
            areas[:-1] += far
            areas[-1] -= far.sum()
        return rates[0] * areas

    def survival(self, loss: float) -> Floats:
        return self._survival(np.array([loss]))

    def moments(self, order: int, payout: Payout) -> Floats:
        if order == 1 and payout == WHOLE:
            return self._panels.areas(np.zeros(1))
        edges = np.union1d(self._edges, payout.knots)
        x = panel_points(edges, _NODES)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            # In logarithms, as the power may overflow where the product does not.
            chances = self._values if len(edges) == len(self._edges) else self._survival(x)
            logs = np.log(chances) + product(order - 1, np.log(payout(x)))
            rises = order * payout.slope(x) * np.exp(logs)
            inside = (rises @ rule(_NODES)[1]) @ np.diff(edges)
        far = product(payout.slopes[-1] ** order, self._far(order, edges[-1]))
        return np.array([inside + far])

    def pieces(self, edges: Floats, payout: Payout, rates: Floats, detail: int) -> Pieces:
        # Finer pieces near zero serve a loss that is small beside the grid's step.
        fine, atoms = edges[1] * 0.8 ** np.arange(1, 60), flat_heights(payout)
        edges = np.unique(np.concatenate([edges, fine, atoms]))
        areas = payout.areas(lambda cuts: self.areas(cuts, np.ones(1), detail), edges)
        chances = self._survival(payout.inverse(edges))
        amounts = areas - np.diff(edges * chances, append=0.0)
        high = np.append(edges[1:], edges[-1])
        # A flat stretch of the payout is an atom, which lies at the upper end of its piece.
        low = np.where(np.isin(high, atoms), high, edges)
        return Pieces(np.zeros(len(edges), np.int64), low, high, amounts.clip(0))

    def atoms(self, payout: Payout) -> Floats:
        return flat_heights(payout)

    def draw(self, rows: Ints, rng: np.random.Generator) -> Floats:
        return np.maximum(self.frozen.rvs(size=len(rows), random_state=rng), 0.0)

    def _survival(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"), ignoring():
            return np.nan_to_num(self.frozen.sf(x)).clip(0, 1)

    def _far(self, order: int, start: float) -> float:
        """What the power law beyond `start` adds to a moment."""
        if not self._last:
            return 0.0
        if self._index <= order * (1 + 1e-4):
            return math.inf
        log = math.log(self._last) - self._index * math.log(start / self._edges[-1])
        return order / (self._index - order) * math.exp(min(log + order * math.log(start), 709))

    def _octaves(self) -> tuple[Floats, float]:
        """The first edges, and the power with which the survival function falls at the last."""
        with np.errstate(all="ignore"), ignoring():
            low, high = self.frozen.support()
            marks = np.append(self.frozen.ppf(_CHANCES), self.frozen.isf(_CHANCES))
        x = marks[-1] * 2.0 ** np.arange(-50, 500)
        x = x[x < min(high, 1e250)]
        # A density that soars at zero needs panels far below the median.
        depth = math.log2(x[0] / max(marks[0], 1e-260)) if low <= 0 <= marks[0] < x[0] else 0
        small = x[0] * 0.5 ** np.arange(depth + 1)
        index, end = math.inf, high
        if math.isinf(high):
            chances = self._survival(x)
            # Stop where the values end, or stop falling as those of a failed integral do.
            falling = (chances[1:] < chances[:-1]) | (chances[1:] > 1e-6)
            count = 1 + int(np.argmin(np.append(falling & (chances[1:] > 1e-250), False)))
            end = x[min(count, len(x) - 1)]
            # Computed as 1 - CDF, the tail ends in rounding noise, so measure its power earlier.
            noisy = chances[count - 1] > 1e-17 and count < len(x)
            last = int(np.sum(chances[:count] > 1e-10)) - 1 if noisy else count - 1
            power = math.log2(chances[last - 1] / chances[last]) if last > 50 else math.inf
            if last > 50 and power < (6 if noisy else 50):
                index, end = power, x[last]
        edges = np.concatenate([[0.0, max(low, 0.0), end], small, x, marks[marks > x[0]]])
        return np.unique(edges[edges <= end]), index


def flat_heights(payout: Payout) -> Floats:
    """The payouts that a whole range of losses shares."""
    return payout.heights[np.equal(payout.slopes, 0)]


def from_frozen(frozen: Any) -> Amounts | Continuous:
    """Take a frozen distribution as a loss. An error says what is wrong with it."""
    if hasattr(frozen, "iccdf") and not isinstance(frozen, type):
        frozen = Newer(frozen)
    if not all(hasattr(frozen, name) for name in ("sf", "isf", "rvs", "support")):
        raise ValueError("must be a number or a frozen distribution, as scipy.stats.lognorm(2) is")
    if getattr(frozen, "numargs", 0):
        raise ValueError("has no parameters; freeze it with them, as in scipy.stats.lognorm(2)")
    family = getattr(frozen, "dist", frozen)
    with np.errstate(all="ignore"):
        low = frozen.support()[0]
        # SciPy's quantiles fail on some lists of values, and a list needs none.
        median = low if hasattr(family, "xk") else frozen.ppf(0.5)
    if np.ndim(median):
        raise ValueError("has arrays as parameters; give a list with one distribution a hazard")
    if not np.isfinite(median):
        raise ValueError("has parameters that SciPy does not allow")
    if low < 0 and (negative := frozen.cdf(-1e-300)) > _NEGLIGIBLE:
        raise ValueError(
            f"is negative with probability {negative:.2g}; truncate it at zero, or choose a "
            "distribution of positive values"
        )
    if not (frozen.discrete if isinstance(frozen, Newer) else hasattr(family, "pmf")):
        if not 1e-100 <= median <= 1e100:
            raise ValueError(f"has the median {median:g}, which is not from 1e-100 to 1e100")
        return Continuous(frozen)
    if hasattr(family, "xk"):
        values, chances = family.xk + (low - family.xk.min()), family.pk
    elif isinstance(frozen, Newer):
        values = _likely_values(frozen, median, low)
        chances = family.pmf(values)
    else:
        values = _likely_values(frozen, median, low)
        chances = family.pmf(np.rint(values - (shift := median % 1)), *_unshifted(frozen, shift))
    kept = (chances > 0) & (values >= 0)
    return Amounts(values[kept].astype(float), chances[kept] / chances[kept].sum())


def _unshifted(frozen: Any, shift: float) -> list[float]:
    """A discrete distribution's shapes and location, with the location made whole."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc"]
    given = {"loc": 0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return [*(given[name] for name in names[:-1]), round(given["loc"] - shift)]


def _likely_values(frozen: Any, median: float, low: float) -> Any:
    reach = 64
    while frozen.sf(median + reach) + frozen.cdf(median - reach) > 1e-15:
        reach *= 2
        if reach > _MOST_AMOUNTS:
            raise ValueError(
                "is discrete, with too many likely values to list; give a continuous distribution"
            )
    return median + np.arange(-min(reach, round(median - max(low, 0))), reach + 1)
