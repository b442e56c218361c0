"""One cell's events, and their likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from lossbayes.numerics._events.families import FAMILIES, Family
from lossbayes.numerics._events.priors import default_priors
from lossbayes.numerics._types import Bools, Floats, Ints

_BINS = 64


@dataclass(frozen=True, eq=False)
class Cell:
    """Losses at one level of prices, each with its year's place.

    `exposures` are the parts of those years that the log covers, and `thresholds` the least loss
    that each would have reported. A `censored` loss was at least as large as it stands.
    """

    losses: Floats
    years: Ints
    censored: Bools
    exposures: Floats
    thresholds: Floats
    # Expert scenarios: rows of a loss, its return period in years, and its strength.
    scenarios: Floats

    @cached_property
    def threshold(self) -> float:
        """The lowest threshold. The formulas need it positive, so zero becomes all but zero."""
        return max(float(self.thresholds.min()), 1e-100 * float(np.median(self.losses)))

    @cached_property
    def sizes(self) -> Floats:
        """The losses, with those on the threshold moved just above it.

        On it, several of them would give a Pareto of no width an infinite likelihood.
        """
        floors = self.thresholds[self.years]
        gaps = self.losses - floors
        return np.maximum(self.losses, floors + gaps[gaps > 0].min() / 4)

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.years, minlength=len(self.exposures))

    @property
    def median_excess(self) -> float:
        return float(np.median(self.sizes - self.threshold))

    @property
    def observed_rate(self) -> float:
        return len(self.losses) / float(self.exposures.sum())

    def family(self, family: int, scale: Floats, shape: Floats) -> Family:
        """The sizes under each pair of parameters, along the first axis."""
        return FAMILIES[family](self.threshold, scale[:, None], shape[:, None])

    def log_reported(self, sizes: Family, thresholds: Floats | None = None) -> Floats:
        """The log of the share of events that each year's threshold let through."""
        thresholds = self.thresholds if thresholds is None else thresholds
        return sizes.log_survival(np.maximum(thresholds, self.threshold))

    def log_likelihood_of_sizes(self, sizes: Family) -> Floats:
        points, weights = self._compressed
        counts, _, thresholds, repeats = self._kinds_of_year
        limits, ties = np.unique(self.sizes[self.censored], return_counts=True)
        total = sizes.log_density(points) @ weights + sizes.log_survival(limits) @ ties
        return total - self.log_reported(sizes, thresholds) @ (counts * repeats)

    def exposed(self, sizes: Family) -> Floats:
        """The years of observation of each kind of year, less what its threshold hid."""
        _, exposures, thresholds, _ = self._kinds_of_year
        return exposures * np.exp(self.log_reported(sizes, thresholds))

    def likeliest_rate(self, exposed: Floats) -> Floats:
        return len(self.losses) / (exposed @ self._kinds_of_year[3])

    def log_likelihood_of_counts(self, means: Floats, dispersion: Floats | None) -> Floats:
        """Poisson or negative binomial, with `means` for each kind of year on the last axis."""
        counts, exposures, _, repeats = self._kinds_of_year
        logs = special.xlogy(counts, means) - special.gammaln(counts + 1)
        if dispersion is None:
            return (logs - means) @ repeats
        shapes = exposures / np.maximum(dispersion[:, None], 1e-5) ** 2
        rising = special.gammaln(counts + shapes) - special.gammaln(shapes)
        logs += rising - counts * np.log(shapes) - (counts + shapes) * np.log1p(means / shapes)
        return logs @ repeats

    def log_likelihood_of_scenarios(self, sizes: Family, rate: Floats) -> Floats:
        """A scenario counts as `strength` such losses in `strength` return periods."""
        losses, periods, strengths = self.scenarios.T
        logs = np.log(rate[:, None] * periods) + sizes.log_survival(losses)
        return (logs - np.expm1(logs)) @ strengths

    def fit_sizes(self, family: int) -> tuple[float, float, float]:
        """The scale and the shape of greatest likelihood, and its logarithm."""
        prior = default_priors(1.0, 1.0)[FAMILIES[family].shape_name]
        centre = self.median_excess

        def loss(x: Floats) -> float:
            sizes = self.family(family, centre * np.exp(x[:1]), np.exp(x[1:]))
            with np.errstate(all="ignore"):
                return -float(np.nan_to_num(self.log_likelihood_of_sizes(sizes)[0], nan=-1e300))

        bounds = [(-12, 12), (-9, np.log(min(prior.upper, 1e4)))]
        start = min(
            (np.array([0, x]) for x in np.linspace(-5, min(bounds[1][1], 6) - 0.5, 9)), key=loss
        )
        simplex = start + np.array([[0, 0], [0.3, 0], [0, 0.3]])
        options = {"initial_simplex": simplex, "xatol": 3e-4, "fatol": 1e-5}
        found = optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options)
        return centre * float(np.exp(found.x[0])), float(np.exp(found.x[1])), -float(found.fun)

    def fit_counts(self, sizes: Family) -> tuple[float, float]:
        """The rate, and the dispersion of greatest likelihood, for one set of sizes."""
        exposed = self.exposed(sizes)
        rate, dispersions = self.likeliest_rate(exposed), np.geomspace(1e-3, 5, 1000)
        logs = self.log_likelihood_of_counts((rate * exposed).repeat(1000, axis=0), dispersions)
        return float(rate[0]), float(dispersions[logs.argmax()]) if logs.argmax() else 0.0

    @cached_property
    def _kinds_of_year(self) -> tuple[Floats, ...]:
        """The count, exposure and threshold of each kind of year, and how often it comes."""
        years = np.array([self.counts, self.exposures, self.thresholds])
        kinds, repeats = np.unique(years, axis=1, return_counts=True)
        return (*kinds, repeats.astype(np.float64))

    @cached_property
    def _compressed(self) -> tuple[Floats, Floats]:
        origin = self.threshold - min(self.threshold, self.median_excess / 100)
        return compressed(self.sizes[~self.censored], origin, _BINS)


def compressed(sizes: Floats, origin: float, most_bins: int) -> tuple[Floats, Floats]:
    """Weighted sizes that stand for all in a sum of any smooth function.

    Each bin of log(size - origin) gets two, which keep its first three moments.
    """
    if len(sizes) <= 2 * most_bins:
        return sizes, np.ones(len(sizes))
    logs = np.log(sizes - origin)
    edges = np.linspace(logs.min(), logs.max(), most_bins, endpoint=False)
    bins = np.unique(np.searchsorted(edges, logs, side="right"), return_inverse=True)[1]
    counts = np.bincount(bins)
    means = np.bincount(bins, logs) / counts
    second, third = (np.bincount(bins, (logs - means[bins]) ** n) / counts for n in (2, 3))
    second = np.maximum(second, 1e-24)
    lean = third / second / 2
    half = np.sqrt(second + lean**2)
    points = np.append(means + lean - half, means + lean + half)
    weights = np.append(1 + lean / half, 1 - lean / half) * np.tile(counts / 2, 2)
    return origin + np.exp(points), weights
