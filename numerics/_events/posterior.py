"""One cell's posterior, by quasi-random quadrature.

There are six candidate models: three families of sizes, each with Poisson or negative binomial
counts. None has more than four parameters, so no chain is needed. Each gets a Student's t that is
fitted to its posterior, and Sobol points from that, weighted by the ratio of the densities.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from lossbayes.numerics._events.families import FAMILIES, PARETO
from lossbayes.numerics._events.likelihood import Cell
from lossbayes.numerics._events.priors import (
    OVERDISPERSED,
    Default,
    Density,
    default_priors,
    firmer,
)
from lossbayes.numerics._events.severity import Draws, joined
from lossbayes.numerics._types import Floats, Ints

# Independent sets of points, whose spread gives the error of the quadrature.
BATCHES = 8
_ADAPTING, _POOL, _MOST_ROUNDS = 512, 1024, 40
_FEWEST, _BITS = 8, 30


@dataclass(frozen=True, eq=False)
class Posterior:
    """`points` reach far into the tails, and their weights add up to one within each family.

    `draws` are equally likely. `estimates` holds each family's parameters of greatest
    likelihood, and `evidence` its log marginal likelihood, by batch and family.
    """

    points: Draws
    draws: Draws
    estimates: Draws
    evidence: Floats
    overdispersed: float
    # The probability of a Pareto tail with no mean.
    no_mean: float

    @property
    def log_evidence(self) -> Floats:
        return special.logsumexp(self.evidence, axis=0) - math.log(BATCHES)

    @property
    def probabilities(self) -> Floats:
        return special.softmax(self.log_evidence)


class _Candidate:
    """One model, on coordinates that have no bounds and no funnel."""

    def __init__(
        self, cell: Cell, family: int, varies: bool, priors: Mapping[str, Default | Density]
    ) -> None:
        self.cell, self.family, self.varies, self.priors = cell, family, varies, priors
        self.centre = np.array([0.0, -0.5, 0.0, -1.5][: 3 + varies])
        self.factor = np.eye(len(self.centre))

    def adapt(self, rng: np.random.Generator) -> None:
        """Move the t to the posterior's mean and covariance, tempering weights that are uneven."""
        settled = 0
        for _ in range(_MOST_ROUNDS):
            x, _, logs = self._weighed(_ADAPTING, rng)
            if not np.isfinite(logs).any():
                raise ValueError("the priors rule out every likely value of the parameters")
            power, possible = 1.0, np.isfinite(logs).sum()
            while (weights := special.softmax(power * logs)) @ weights > 8 / possible:
                power /= 1.5
            self.centre = weights @ x
            covariance = (x - self.centre).T * weights @ (x - self.centre)
            self.factor = np.linalg.cholesky(covariance + 1e-3 * self.factor @ self.factor.T)
            if (settled := settled + (power == 1)) == 3:
                return

    def points(self, size: int, rng: np.random.Generator) -> Draws:
        """`size` points in each batch. Their `weight` is still the log of the ratio."""
        parts = []
        for batch in range(BATCHES):
            _, (scale, shape, rate, dispersion), logs = self._weighed(size, rng)
            logs -= math.log(size)
            family, batches = np.full(size, self.family), np.full(size, batch)
            parts.append(Draws(family, scale, shape, rate, dispersion, logs, batches))
        return joined(parts)

    def _weighed(self, size: int, rng: np.random.Generator) -> tuple[Floats, Any, Floats]:
        # Flipping the same bits of every point makes the set random, and keeps it even.
        flips = rng.integers(2**_BITS, size=len(self.centre))
        u = ((_sobol(size)[:, : len(flips)] ^ flips) + 0.5) / 2**_BITS
        # Student's t with four degrees of freedom has quantiles in closed form.
        root = np.sqrt(4 * u * (1 - u))
        t = 2 * np.sign(u - 0.5) * np.sqrt((np.cos(np.arccos(root) / 3) / root - 1).clip(0))
        log_t = np.sum(math.log(3 / 8) - 2.5 * np.log1p(t**2 / 4), axis=1)
        # The shape matters most, and so takes the first and most even of Sobol's dimensions.
        t[:, [0, 1]] = t[:, [1, 0]]
        x = self.centre + t @ self.factor.T
        with np.errstate(all="ignore"):
            parameters, logs = self._log_posterior(x)
        logs = np.where(np.isfinite(logs), logs, -np.inf)
        return x, parameters, logs - log_t + np.log(np.diag(self.factor)).sum()

    def _log_posterior(self, x: Floats) -> tuple[tuple[Floats, ...], Floats]:
        cell, priors = self.cell, self.priors
        scale, prior = (
            cell.median_excess * np.exp(x[:, 0]),
            priors[FAMILIES[self.family].shape_name],
        )
        shape = np.exp(x[:, 1]) if math.isinf(prior.upper) else prior.upper * special.expit(x[:, 1])
        sizes = cell.family(self.family, scale, shape)
        logs = cell.log_likelihood_of_sizes(sizes) + priors["scale"].log_density(scale)
        logs += prior.log_density(shape) + np.log(scale * shape * (1 - shape / prior.upper))

        dispersion = np.exp(x[:, 3]) if self.varies else np.zeros(len(x))
        width = np.sqrt(1 / len(cell.losses) + dispersion**2 / cell.exposures.sum())
        exposed = cell.exposed(sizes)
        rate = cell.likeliest_rate(exposed) * np.exp(width * x[:, 2])
        means = rate[:, None] * exposed
        logs += cell.log_likelihood_of_counts(means, dispersion if self.varies else None)
        logs += priors["rate"].log_density(rate) + np.log(rate * width)
        if self.varies:
            logs += priors["dispersion"].log_density(dispersion) + x[:, 3]
        logs += math.log(OVERDISPERSED if self.varies else 1 - OVERDISPERSED)
        logs += cell.log_likelihood_of_scenarios(sizes, rate)
        return (scale, shape, rate, dispersion), logs


@cache
def _sobol(size: int) -> Ints:
    from scipy.stats import qmc

    return (qmc.Sobol(4, bits=_BITS, rng=0).random(size) * 2**_BITS).astype(np.int64)


def fit_cell(
    cell: Cell,
    own_priors: Mapping[str, Density],
    size: int,
    rng: np.random.Generator,
    firmness: Mapping[str, float] | None = None,
) -> Posterior:
    """Weigh the six models, and give the cell `size` draws and points in proportion."""
    priors: dict[str, Any] = {
        **firmer(default_priors(cell.observed_rate, cell.median_excess), firmness or {}),
        **own_priors,
    }
    models = [_Candidate(cell, k, v, priors) for k in range(len(FAMILIES)) for v in (False, True)]
    for model in models:
        model.adapt(rng)
    pools = [model.points(_POOL, rng) for model in models]
    by_batch = np.array([special.logsumexp(p.weight.reshape(BATCHES, -1), axis=1) for p in pools])
    logs = special.logsumexp(by_batch, axis=1)
    chances, within = special.softmax(logs), special.softmax(logs.reshape(-1, 2), axis=1).ravel()

    # An unlikely model can still set the far tail, so it gets more than its share of the points.
    shares = np.sqrt(chances) * [2 if model.family == PARETO else 1 for model in models]
    # Few events leave a wide posterior, which needs more points.
    wanted = size * min(max(math.sqrt(200 / len(cell.losses)), 0.5), 4) * shares / shares.sum()
    counts = 2 ** np.round(np.log2(np.maximum(wanted / BATCHES, _FEWEST))).astype(int)
    points = [model.points(int(count), rng) for model, count in zip(models, counts, strict=True)]
    pool = _normalised(pools, chances)
    return Posterior(
        _normalised(points, within),
        _resampled(pool, size, rng),
        _estimates(cell),
        special.logsumexp(by_batch.reshape(-1, 2, BATCHES), axis=1).T,
        float(chances[1::2].sum()),
        float(pool.weight[pool.no_mean].sum()),
    )


def _normalised(parts: list[Draws], totals: Floats) -> Draws:
    """Join the models' points, with weights that add up to each model's total."""
    weighted = []
    for part, total in zip(parts, totals, strict=True):
        weights = special.softmax(part.weight)
        weighted.append(part._replace(weight=total * weights).take(weights > 1e-14))
    return joined(weighted)


def _resampled(pool: Draws, size: int, rng: np.random.Generator) -> Draws:
    """Equally likely draws, in random order, whose families and shapes are evenly spread."""
    pool = pool.take(np.lexsort((pool.shape, pool.family)))
    limits = np.cumsum(pool.weight)
    chosen = np.searchsorted(limits, (np.arange(size) + rng.random()) / size * limits[-1])
    return pool.take(rng.permutation(chosen))._replace(weight=np.full(size, 1 / size))


def _estimates(cell: Cell) -> Draws:
    rows = []
    for family in range(len(FAMILIES)):
        scale, shape, _ = cell.fit_sizes(family)
        sizes = cell.family(family, np.array([scale]), np.array([shape]))
        rows.append((family, scale, shape, *cell.fit_counts(sizes), 1.0, 0))
    return Draws(*map(np.array, zip(*rows, strict=True)))
