"""The gamma, Weibull and Fréchet families under Jeffreys' prior.

In each, ``theta * (x / unit) ** power`` is a standard gamma variable, whose `order` and `power`
depend on the family's shape alone. Given the shape, `theta` is conjugate, so one quadrature over
the log shape gives the evidence and the predictive distribution.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lossbayes.numerics._draws import draw_log_gamma
from lossbayes.numerics._ratio.posterior import FamilyPosterior, Parameters, log_score_density
from lossbayes.numerics._types import Floats

_NODES = 97
# Shapes whose log density is this far below the peak are left out.
_DEPTH = 36.0
_LOG_2PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class ShapeGrid:
    """The posterior of the log shape on evenly spaced nodes."""

    nodes: Floats
    weights: Floats
    log_mass: float
    error: float

    @cached_property
    def _histogram(self) -> tuple[Floats, Floats, Floats]:
        """Edges, masses and running totals of narrow bins under a spline through the weights."""
        from scipy.interpolate import CubicSpline

        edges = np.linspace(self.nodes[0], self.nodes[-1], 4097)
        spline = CubicSpline(self.nodes, np.log(np.maximum(self.weights, 1e-300)))
        mass = special.softmax(spline((edges[1:] + edges[:-1]) / 2))
        return edges, mass, np.r_[0, mass.cumsum()]

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        edges, _, totals = self._histogram
        return np.interp(rng.random(size), totals, edges)

    def log_density(self, log_shape: float) -> float:
        edges, mass, _ = self._histogram
        index = np.clip(np.searchsorted(edges, log_shape) - 1, 0, mass.size - 1)
        return math.log(mass[index] / (edges[1] - edges[0]))


class ShapePosterior(FamilyPosterior):
    """A positive family with a shape and a scale."""

    positive = True
    improper = "jeffreys"
    integration = "quadrature"
    # The level last asked for, and the standard gamma variable's quantile there for each shape.
    _standard: tuple[float, Floats] = (math.nan, np.empty(0))

    def __init__(self, name: str, x: Floats) -> None:
        self.name, self.n = name, x.size
        logs = np.log(x)
        # The unit is the geometric mean, which makes everything below free of the data's units.
        self.centre, self.spread = float(logs.mean()), float(logs.std())
        self.logs = logs - self.centre
        self.grid = self._integrate(self.n)
        self.log_evidence, self.log_evidence_error = self.grid.log_mass, self.grid.error

    @abstractmethod
    def order_and_power(self, shape: Floats) -> tuple[Floats, Floats]:
        """The standard gamma variable's shape, and the power of x in it."""

    @abstractmethod
    def log_mean_power(self, shape: Floats) -> Floats:
        """Log of the data's mean of ``(x / unit) ** power``."""

    @abstractmethod
    def log_marginal(self, log_shape: Floats, size: int) -> Floats:
        """Log of prior times likelihood of ``x / unit``, with `theta` integrated out."""

    @abstractmethod
    def _best_shape(self) -> float:
        """The maximum-likelihood shape."""

    def _integrate(self, size: int) -> ShapeGrid:
        # Whatever the family and the data, the posterior lies well inside this range.
        low, high = min(0.0, -math.log(self.spread)) - 60, max(0, -2 * math.log(self.spread)) + 12
        while True:
            nodes = np.linspace(low, high, _NODES)
            values = self.log_marginal(nodes, size)
            inside = np.flatnonzero(values > values.max() - _DEPTH)
            if inside.size > 0.7 * _NODES:
                break
            low, high = nodes[max(inside[0] - 1, 0)], nodes[min(inside[-1] + 1, _NODES - 1)]
        weights = np.exp(values - values.max())
        total = weights.sum()
        log_mass = values.max() + math.log(total * (nodes[1] - nodes[0])) - size * self.centre
        # The change from using half the nodes, and the rounding of a sum of `size` terms.
        error = abs(math.log(2 * weights[::2].sum() / total)) + 1e-14 * (size + abs(log_mass))
        return ShapeGrid(nodes, weights / total, float(log_mass), error)

    def fractional_evidence(self, size: int) -> tuple[float, float]:
        grid = self._integrate(size)
        return grid.log_mass, grid.error

    @cached_property
    def score_axis(self) -> tuple[float, float]:
        """The posterior mean and standard deviation of the log shape."""
        mean = self.grid.weights @ self.grid.nodes
        return float(mean), math.sqrt(self.grid.weights @ (self.grid.nodes - mean) ** 2)

    def propose_scores(self, rng: np.random.Generator) -> Floats:
        """Draw the model's coordinates: the shape from its grid, then the conjugate theta."""
        (centre, width), log_shape = self.score_axis, self.grid.draw(1, rng)
        order = self.n * self.order_and_power(np.exp(log_shape))[0]
        level = (draw_log_gamma(order, rng) - np.log(order)) * np.sqrt(order)
        return np.r_[(log_shape - centre) / width, level]

    def at_scores(self, z: Floats) -> Parameters:
        """The parameters at the model's coordinates, which are draws x 2."""
        centre, width = self.score_axis
        shape = np.exp(centre + width * z[:, 0])
        order, power = self.order_and_power(shape)
        log_theta = np.log(order) - self.log_mean_power(shape) + z[:, 1] / np.sqrt(self.n * order)
        return {"shape": shape, "scale": np.exp(self.centre - log_theta / power)}

    def cdfs(self, parameters: Parameters, y: Floats) -> Floats:
        order, power = (each[:, None] for each in self.order_and_power(parameters["shape"]))
        with np.errstate(over="ignore"):
            standard = (y / parameters["scale"][:, None]) ** power
        return (special.gammainc if power[0, 0] > 0 else special.gammaincc)(order, standard)

    def log_proposal(self, z: Floats) -> float:
        """The log density of `propose_scores`."""
        centre, width = self.score_axis
        log_shape = centre + width * z[:1]
        order = self.n * self.order_and_power(np.exp(log_shape))[0][0]
        shape_part = self.grid.log_density(log_shape[0]) + math.log(width)
        return shape_part + log_score_density(z[1], order)

    @cached_property
    def _at_nodes(self) -> tuple[Floats, Floats, Floats]:
        shape = np.exp(self.grid.nodes)
        return *self.order_and_power(shape), self.log_mean_power(shape)

    @cached_property
    def _best(self) -> Floats:
        return np.array([self._best_shape()])

    @cached_property
    def _at_best(self) -> tuple[Floats, Floats, Floats]:
        return *self.order_and_power(self._best), self.log_mean_power(self._best)

    def _log_ratio(self, y: Floats, plug_in: bool) -> tuple[Floats, Floats, Floats]:
        """Log of ``y ** power`` over the data's mean of the same, for each y and each shape."""
        order, power, log_mean = self._at_best if plug_in else self._at_nodes
        return (np.log(y)[:, None] - self.centre) * power - log_mean, order, power

    def probability(self, y: Floats, upper: bool, plug_in: bool) -> Floats:
        ratio, order, power = self._log_ratio(y, plug_in)
        above = upper == (power[0] > 0)
        if plug_in:
            with np.errstate(over="ignore"):
                standard = order * np.exp(ratio[:, 0])
            return (special.gammaincc if above else special.gammainc)(order, standard)
        # Against the data's sum, the next value is beta prime with shapes order and n * order.
        odds = ratio - math.log(self.n)
        if (order == 1).all():
            log_above = -self.n * np.logaddexp(0, odds)
            return (np.exp(log_above) if above else -np.expm1(log_above)) @ self.grid.weights
        a, b, odds = (self.n * order, order, -odds) if above else (order, self.n * order, odds)
        # Where the beta variable would round to one, go by its complement.
        flip = odds > 8
        part = special.betainc(
            np.where(flip, b, a), np.where(flip, a, b), special.expit(np.where(flip, -odds, odds))
        )
        return np.where(flip, 1 - part, part) @ self.grid.weights

    @cached_property
    def _at_fine_nodes(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Nodes for a high VaR, which changes with the shape much faster than a probability."""
        nodes = np.linspace(self.grid.nodes[0], self.grid.nodes[-1], 6 * _NODES)
        shape, weights = np.exp(nodes), special.softmax(self.log_marginal(nodes, self.n))
        return *self.order_and_power(shape), self.log_mean_power(shape), weights

    def var_probability(self, y: Floats, level: float) -> Floats:
        # Given the shape, the VaR is monotone in theta, whose posterior is a gamma distribution.
        order, power, log_mean, weights = self._at_fine_nodes
        rising = power[0] > 0
        known, standard = self._standard
        if known != level:
            inverse = special.gammaincinv if rising else special.gammainccinv
            standard = inverse(order, level)
            self._standard = level, standard
        ratio = (np.log(y)[:, None] - self.centre) * power - log_mean
        with np.errstate(over="ignore", divide="ignore"):
            limit = self.n * np.exp(np.log(standard) - ratio)
        return (special.gammaincc if rising else special.gammainc)(self.n * order, limit) @ weights

    def log_density(self, y: Floats, plug_in: bool) -> Floats:
        ratio, order, power = self._log_ratio(y, plug_in)
        jacobian = np.log(np.abs(power)) - np.log(y)[:, None]
        if plug_in:
            with np.errstate(over="ignore"):
                kernel = order * (ratio - np.expm1(ratio)) + (np.log(order) - _LOG_2PI) / 2
            return (kernel - _stirling_remainder(order) + jacobian)[:, 0]
        odds, n = ratio - math.log(self.n), self.n
        kernel = order * (odds - (n + 1) * np.logaddexp(0, odds)) - special.betaln(order, n * order)
        return special.logsumexp(kernel + jacobian, b=self.grid.weights, axis=1)

    def mean(self, plug_in: bool) -> float:
        # The posterior always has some mass on shapes so small that the mean diverges.
        if not plug_in:
            return math.inf
        order, power, _ = self._at_best
        if order[0] + 1 / power[0] <= 0:
            return math.inf
        return self.estimate()["scale"] * float(special.poch(order[0], 1 / power[0]))

    def _parameters(self, shape: Floats, log_theta: Floats) -> Parameters:
        with np.errstate(over="ignore"):
            scale = np.exp(self.centre - log_theta / self.order_and_power(shape)[1])
        return {"shape": shape, "scale": scale}

    def estimate(self) -> dict[str, float]:
        order, _, log_mean = self._at_best
        best = self._parameters(self._best, np.log(order) - log_mean)
        return {name: float(value[0]) for name, value in best.items()}

    def _draw(self, grid: ShapeGrid, n: int, size: int, rng: np.random.Generator) -> Parameters:
        shape = np.exp(grid.draw(size, rng))
        total = draw_log_gamma(n * self.order_and_power(shape)[0], rng)
        return self._parameters(shape, total - math.log(n) - self.log_mean_power(shape))

    def draw(self, size: int, rng: np.random.Generator) -> Parameters:
        return self._draw(self.grid, self.n, size, rng)

    def draw_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        return self._draw(self._integrate(2), 2, size, rng)

    def replicate(self, parameters: Parameters, n: int, rng: np.random.Generator) -> Floats:
        order, power = self.order_and_power(parameters["shape"])
        standard = draw_log_gamma(np.repeat(order[:, None], n, axis=1), rng)
        with np.errstate(over="ignore", divide="ignore"):
            return np.exp(np.log(parameters["scale"])[:, None] + standard / power[:, None])


class GammaPosterior(ShapePosterior):
    """The gamma family: the order is the shape, and the power is one."""

    @cached_property
    def _gap(self) -> float:
        """Log of the arithmetic over the geometric mean, accurate for a narrow series too."""
        return math.log1p(float(np.mean(np.expm1(self.logs) - self.logs)))

    def order_and_power(self, shape: Floats) -> tuple[Floats, Floats]:
        return shape, np.ones_like(shape)

    def log_mean_power(self, shape: Floats) -> Floats:
        return np.full_like(shape, self._gap)

    def log_marginal(self, log_shape: Floats, size: int) -> Floats:
        # Written with Stirling's remainder, since the log gamma terms nearly cancel.
        shape = np.exp(log_shape)
        # shape * trigamma(shape) - 1, the Fisher determinant in (shape, log rate)
        determinant = np.where(
            shape > 1e4, (0.5 + 1 / (6 * shape)) / shape, shape * special.zeta(2, shape) - 1
        )
        return (
            (np.log(determinant) + (size + 1) * log_shape - math.log(size)) / 2
            - (size - 1) * _LOG_2PI / 2
            + _stirling_remainder(size * shape)
            - size * (_stirling_remainder(shape) + shape * self._gap)
        )

    def _best_shape(self) -> float:
        from scipy.optimize import brentq

        gap = self._gap
        if gap < 1e-5:
            return 0.5 / gap + 1 / 6
        return brentq(lambda a: math.log(a) - special.digamma(a) - gap, 0.4 / gap, 1 / gap)


class WeibullPosterior(ShapePosterior):
    """The Weibull family: the order is one, and the power is the shape."""

    sign = 1.0

    def order_and_power(self, shape: Floats) -> tuple[Floats, Floats]:
        return np.ones_like(shape), self.sign * shape

    def log_mean_power(self, shape: Floats) -> Floats:
        logs = self.sign * self.logs
        top = logs.max()
        blocks = np.array_split(shape, min(shape.size, 1 + shape.size * self.n // 2**20) or 1)
        means = [np.exp(np.outer(block, logs - top)).mean(axis=1) for block in blocks]
        return shape * top + np.log(np.concatenate(means))

    def log_marginal(self, log_shape: Floats, size: int) -> Floats:
        # Jeffreys' prior is pi / sqrt(6) in (log shape, log theta).
        constant = math.log(math.pi**2 / 6) / 2 + math.lgamma(size) - size * math.log(size)
        return constant + size * (log_shape - self.log_mean_power(np.exp(log_shape)))

    def _best_shape(self) -> float:
        from scipy.optimize import brentq

        logs = self.sign * self.logs
        top = logs.max()

        def score(t: float) -> float:
            weights = np.exp(math.exp(t) * (logs - top))
            return math.exp(-t) - weights @ logs / weights.sum()

        return math.exp(brentq(score, -math.log(top) - 1, -math.log(top) + 30))


class FrechetPosterior(WeibullPosterior):
    """The Fréchet family, whose reciprocal is Weibull. Its tail falls as ``x ** -shape``."""

    sign = -1.0


def _stirling_remainder(z: Floats) -> Floats:
    direct = special.gammaln(z) - (z - 0.5) * np.log(z) + z - _LOG_2PI / 2
    return np.where(z > 100, (1 - 1 / (30 * z * z)) / (12 * z), direct)
