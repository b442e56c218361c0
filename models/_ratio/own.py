"""Fit a user's own family: its marginal likelihood, posterior draws and predictive distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.integrate import cumulative_simpson

from lossbayes.models._ratio.graph import FamilyGraph
from lossbayes.numerics._ratio.evidence import OwnFamily
from lossbayes.numerics._ratio.importance import REPLICATES, Integral, integrate, maximise
from lossbayes.numerics._ratio.posterior import Parameters, to_coordinate, to_outcome
from lossbayes.numerics._ratio.tabulated import TabulatedPosterior, table_nodes, tabulate_var
from lossbayes.numerics._types import Floats

_KEPT_DRAWS = 4000
_BLOCK = 2**20


@dataclass
class OwnFit:
    """A user's family and a series. It pickles without its compiled functions."""

    family: OwnFamily
    x: Floats
    seed: int
    compiled: FamilyGraph | None = None

    def __reduce__(self) -> tuple[type, tuple[OwnFamily, Floats, int]]:
        return OwnFit, (self.family, self.x, self.seed)

    @property
    def graph(self) -> FamilyGraph:
        self.compiled = self.compiled or FamilyGraph(self.family)
        return self.compiled

    def _log_likelihood(self, points: Floats) -> Floats:
        blocks = np.array_split(points, min(len(points), 1 + len(points) * self.x.size // _BLOCK))
        with np.errstate(all="ignore"):
            total = np.concatenate([self.graph.log_density(b, self.x).sum(axis=1) for b in blocks])
        return np.where(np.isfinite(total), total, -np.inf)

    def _integrate(self, size: int) -> Integral | None:
        """Integrate prior times likelihood, tempered to `size` observations, if it is not zero."""

        def target(points: Floats) -> Floats:
            with np.errstate(all="ignore"):
                log = self.graph.log_prior(points)
                log = log + size / self.x.size * self._log_likelihood(points)
            return np.where(np.isfinite(log), log, -np.inf)

        rng, start = np.random.default_rng([self.seed, size]), self.graph.start
        trials = start + rng.standard_cauchy((64, start.size))
        if self.graph.proper:
            trials = np.vstack([trials, self.graph.draw_prior(192, rng)])
        trials = np.vstack([start, trials[np.isfinite(trials).all(axis=1)]])
        heights = target(trials)
        order = np.argsort(-heights)[: np.isfinite(heights).sum()]
        if order.size == 0:
            return None
        # The best starts and some middling ones, which may lead to other peaks.
        ranks = np.unique(np.minimum([0, 1, 2, 4, 8, 16, 32, 64], order.size - 1))
        with np.errstate(all="ignore"):
            return integrate(target, trials[order[ranks]], rng)

    def _tempered(self, size: int) -> Integral:
        integral = self._integrate(size)
        if integral is None:
            raise ValueError(f"the family {self.family.__name__!r} cannot hold the data")
        return integral

    def fractional_evidence(self, size: int) -> tuple[float, float]:
        integral = self._tempered(size)
        return integral.log_value, integral.error

    @property
    def _training_size(self) -> int:
        return 2 if self.graph.proper else max(2, self.graph.start.size)

    def draw_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        if self.graph.proper:
            return self.graph.parameters(self.graph.draw_prior(size, rng))
        return self._resample(self._tempered(self._training_size), size, rng)

    def _resample(self, integral: Integral, size: int, rng: np.random.Generator) -> Parameters:
        return self.graph.parameters(rng.choice(integral.points, size, p=integral.weights))

    def replicate(self, parameters: Parameters, n: int, rng: np.random.Generator) -> Floats:
        return self.graph.replicate(parameters, n, rng)

    def cdfs(self, parameters: Parameters, y: Floats) -> Floats:
        positive = bool(y[0] > 0)
        logs = np.log(self.x) if positive else self.x
        axis = float(logs.mean()), float(logs.std()), positive
        return self._whole_cdfs(self.graph.points(parameters), to_coordinate(y, *axis), axis)

    def posterior(self) -> TabulatedPosterior | None:
        """Return the fitted family, or None if no parameters were found that hold the data."""
        name, x = self.family.__name__, self.x
        if x.size <= self._training_size:
            raise ValueError(f"too few values for the improper prior of the family {name!r}")
        integral = self._integrate(x.size)
        if integral is None:
            return None
        with np.errstate(all="ignore"):
            best = maximise(self._log_likelihood, integral.points[integral.weights.argmax()])[None]
        at_or_below_zero = -np.abs(x).max() * np.array([1e-9, 1e-3, 1.0])
        some = integral.points[np.argsort(-integral.weights)[::16]]
        positive = bool(
            x.min() > 0 and not np.isfinite(self.graph.log_density(some, at_or_below_zero)).any()
        )
        y = np.log(x) if positive else x
        axis = float(y.mean()), float(y.std()), positive
        nodes = table_nodes(axis[1], positive)
        table, lost = self._tabulate(integral, best, nodes, axis)
        # Systematic resampling, which adds less noise than drawing at random.
        ranks = (np.arange(_KEPT_DRAWS) + 0.5) / _KEPT_DRAWS
        kept = integral.points[integral.weights.cumsum().searchsorted(ranks)]
        return TabulatedPosterior(
            name,
            positive,
            *axis[:2],
            improper=None if self.graph.proper else f"own {name}",
            log_evidence=integral.log_value,
            log_evidence_error=integral.error,
            best={k: float(v[0]) for k, v in self.graph.parameters(best).items() if v.ndim == 1},
            table=table,
            draws=self._resample(integral, _KEPT_DRAWS, np.random.default_rng(self.seed)),
            training_size=self._training_size,
            warnings=_integration_warnings(name, integral, lost),
            source=self,
            var_table=tabulate_var(nodes, self._whole_cdfs(kept, nodes, axis)),
        )

    def _cdfs(self, points: Floats, nodes: Floats, axis: tuple[float, float, bool]) -> Floats:
        """Return the distribution function at the nodes, with a row for each point."""
        y = to_outcome(nodes, *axis)
        values = np.exp((self.graph.log_cdf or self.graph.log_density)(points, y))
        if self.graph.log_cdf is None:
            stretch = axis[1] * np.cosh(nodes) * (y if axis[2] else 1.0)
            density = np.nan_to_num(values, nan=0.0, posinf=0.0) * stretch
            return cumulative_simpson(density, x=nodes, initial=0)
        # A formula that breaks down far out in a tail is at its limit there.
        return np.where(np.isnan(values), nodes > 0, values)

    def _whole_cdfs(self, points: Floats, nodes: Floats, axis: tuple[float, float, bool]) -> Floats:
        """The same, scaled to end at one where they come from integrating the density."""
        cdfs = self._cdfs(points, nodes, axis)
        return cdfs if self.graph.log_cdf else cdfs / np.maximum(cdfs[:, -1:], 1e-300)

    def _tabulate(
        self, integral: Integral, best: Floats, nodes: Floats, axis: tuple[float, float, bool]
    ) -> tuple[Floats, float]:
        """Return the table of `TabulatedPosterior`, and the probability that it fails to cover."""

        def cdf(points: Floats, weights: Floats) -> Floats:
            return weights[weights > 0] @ self._cdfs(points[weights > 0], nodes, axis)

        weights = integral.weights.reshape(REPLICATES, -1)
        points = integral.points.reshape(*weights.shape, -1)
        blocks = np.array([cdf(p, w) for p, w in zip(points, weights, strict=True)])
        predictive, plug_in = blocks.sum(axis=0), cdf(best, np.ones(1))
        lost = max(abs(1 - f[-1]) + f[0] for f in (predictive, plug_in))
        masses = weights.sum(axis=1)
        if self.graph.log_cdf is None:
            predictive, plug_in = predictive / predictive[-1], plug_in / plug_in[-1]
            masses = blocks[:, -1]
        error = REPLICATES * stats.sem(blocks - np.outer(masses, predictive), axis=0)
        return np.array([nodes, predictive, error, plug_in]), lost


def _integration_warnings(name: str, integral: Integral, lost: float) -> tuple[str, ...]:
    messages = []
    if integral.effective_share < 0.05 or integral.error > 0.01:
        messages.append(
            f"The family {name!r} was hard to integrate: {integral.effective_share:.1%} of the "
            f"draws were effective, and the error of its log marginal likelihood, "
            f"{integral.error:.2g}, may be understated. Try tighter priors or fewer parameters."
        )
    if lost > 1e-4:
        messages.append(
            f"The table of the family {name!r} misses {lost:.2g} of its probability, "
            "so its figures far in the tail are unreliable."
        )
    return tuple(messages)
