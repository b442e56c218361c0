"""Suzuki's update of the bins' cumulative probabilities."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from lossbayes.models._vine.parts import BinnedParts
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._compiled.normal import scores
from lossbayes.numerics._draws import draw_log_gamma
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import box_edges
from lossbayes.samplers._base import StatTypes
from lossbayes.samplers._gibbs.base import ThesisStep
from lossbayes.samplers._hmc.paths import accepts
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._vine.refresh import refresh_sparse


@kernel
def _scan(
    log_weights: Floats,
    prior: Floats,
    cdf: Floats,
    bins: Ints,
    uniforms: Floats,
    noise: Floats,
    upwards: bool,
) -> int:
    """Redraw each boundary of one cell in place; return how many moved.

    `noise` holds two logarithms of uniforms, and log-gammas for the bins below and above.
    """
    size = len(log_weights)
    lowest, highest = np.full(size, math.inf), np.full(size, -math.inf)
    for row in range(len(bins)):
        if bins[row] >= 0:
            lowest[bins[row]] = min(lowest[bins[row]], uniforms[row])
            highest[bins[row]] = max(highest[bins[row]], uniforms[row])
    moved = 0
    for count in range(size - 1):
        h = count if upwards else size - 2 - count
        start = cdf[h - 1] if h else 0.0
        span = cdf[h + 1] - start
        both = np.logaddexp(log_weights[h], log_weights[h + 1])
        # `below` and `above` are the two bins' log shares of their joint probability.
        change_below = change_above = 1.0
        if highest[h] < 0 and highest[h + 1] < 0:
            total = np.logaddexp(noise[2, h], noise[3, h + 1])
            below, above = noise[2, h] - total, noise[3, h + 1] - total
            change_below = change_above = 0.0
        elif highest[h] < 0:
            # An empty bin's prior has a pole at zero, so the proposal must have it too.
            below = math.log((lowest[h + 1] - start) / span) + noise[0, h] / prior[h]
            above, change_below = math.log1p(-math.exp(below)), 0.0
        elif highest[h + 1] < 0:
            above = math.log((cdf[h + 1] - highest[h]) / span) + noise[0, h] / prior[h + 1]
            below, change_above = math.log1p(-math.exp(above)), 0.0
        else:
            share = (
                highest[h] + math.exp(noise[0, h]) * (lowest[h + 1] - highest[h]) - start
            ) / span
            below, above = math.log(share), math.log1p(-share)
        log_ratio = change_below * (prior[h] - 1.0) * (both + below - log_weights[h])
        log_ratio += change_above * (prior[h + 1] - 1.0) * (both + above - log_weights[h + 1])
        if noise[1, h] < log_ratio:
            log_weights[h], log_weights[h + 1] = both + below, both + above
            cdf[h] = start + span * math.exp(below)
            moved += 1
    return moved


class BinGibbs(ThesisStep):
    """Redraw each cumulative probability between the latent uniforms on either side of it.

    At concentration 1 the draw is uniform and always accepted. It moves a boundary by about
    1 / rows where its posterior is 1 / sqrt(rows) wide, so it mixes very slowly. Under
    separate margins it draws from the Dirichlet posterior instead.

    Parameters
    ----------
    vars : list, optional
        The variable `bin_weight`, which is also the default.
    model, initial_point, compile_kwargs, rng, blocked
        As for PyMC's own step methods.

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", (2.11).
    """

    name = "bin_gibbs"
    stats_dtypes_shapes: ClassVar[StatTypes] = {"accept_bin_cdf": (np.float64, [])}

    def _own_variables(self, model: pm.Model, parts: BinnedParts) -> list[Any]:
        if (
            parts.weights is None
            or "scenario" in model.coords
            or parts.layout.group[-1] + 1 != parts.bins.shape[1]
        ):
            raise ValueError(
                "the thesis's sampler needs a Dirichlet prior on every cell's bins; with a "
                "bin_prior or a scenario, use sampler='auto'"
            )
        return [parts.weights]

    def _set_up(self, model: pm.Model, parts: BinnedParts, point: Point) -> None:
        self._bins = parts.bins
        # Under separate margins the latents do not hem the weights in.
        self._separate = parts.weights not in ancestors([parts.cdf])
        self._posterior = parts.layout.concentration + parts.layout.counts
        self._prior = parts.layout.concentration
        self._starts = np.r_[0, np.bincount(parts.layout.group).cumsum()]

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        """Return the next point, and the step's statistics.

        Parameters
        ----------
        point : dict
            The current value of each variable, by name.
        """
        target, rng, name = self._target, self.rng, self.vars[0].name
        x = target.space.ravel(point)
        log_prior, at = target.priors.forward(x, point)
        target.hold_latents(point)
        low, high = box_edges(self._bins, at.cdf)
        if self._separate:
            state, place = target.evaluate(x, point), target.space.slices[name]
            entries = np.arange(place.start, place.stop)
            new = refresh_sparse(target.evaluate, state, entries, self._posterior, rng)
            return {**point, name: new.x[place]}, [{"accept_bin_cdf": float(new is not state)}]
        uniforms = low + target.positions * (high - low)
        weights = x[target.space.slices[name]]
        gammas = [draw_log_gamma(self._prior, rng) for _ in range(2)]
        noise = np.array([*-rng.standard_exponential((2, len(weights))), *gammas])
        moved = 0
        # Scanning in a random direction makes the whole scan reversible.
        for cell, upwards in enumerate(rng.random(len(at.cdf)) < 0.5):
            own = slice(self._starts[cell], self._starts[cell + 1])
            bins, latents = self._bins[:, cell].copy(), uniforms[:, cell].copy()
            moved += _scan(
                weights[own],
                self._prior[own],
                at.cdf[cell],
                bins,
                latents,
                noise[:, own].copy(),
                upwards,
            )
        new_log_prior, at = target.priors.forward(x, point)
        # Whatever the model adds to the Dirichlet prior decides here; by default that is nothing.
        if not accepts(
            new_log_prior - log_prior - (self._prior * (weights - point[name])).sum(), rng
        ):
            return dict(point), [{"accept_bin_cdf": 0.0}]
        low, high = box_edges(self._bins, at.cdf)
        latent = scores(np.clip((uniforms - low) / (high - low), 2.0**-54, 1 - 2.0**-53))
        rate = moved / (len(weights) - len(at.cdf))
        return {**point, name: weights, target.latent: latent}, [{"accept_bin_cdf": rate}]
