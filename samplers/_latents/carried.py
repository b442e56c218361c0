"""The binned likelihood with latents that move with the copula's parameters.

A row's held positions have the normal scores t. Its latents stand at the scores s = M t + c, where
the affine map (M, c) depends on the parameters, and the row's weight is multiplied by
|det M| phi(s) / phi(t). That is a change of variables, so the posterior is the same whatever the
map. A good map keeps the held positions from tying the parameters down.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lossbayes.numerics._compiled import normal
from lossbayes.numerics._compiled.elementary import fused
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._compiled.sums import dot, total_of
from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import BinnedLikelihood, ParameterGradient, VineParameters


class Transport(NamedTuple):
    """The maps, one for each class of rows.

    In the form that acts on (t, 1), a map is I + A + A²/2. That is close to exp(A), so a rotation
    stays a rotation. A is the sum of one term for each rho and nu, times that parameter's offset.
    The offsets are linear in rho and in 1 / nu, and to first order are the changes in atanh(rho)
    and log(nu).
    """

    # Each row's class, or -1 if it does not move.
    classes: Ints
    # Parameters x classes x (cells + 1) x (cells + 1), with a last row of zeros.
    terms: Floats
    # Where the offsets are zero.
    rho: Floats
    nu: Floats
    # Each offset levels off here, since far from the centre its term cannot be trusted.
    reach: Floats


class _Maps(NamedTuple):
    generators: Floats
    matrices: Floats
    # Each offset's derivative in its own parameter.
    slopes: Floats


class CarriedLikelihood(BinnedLikelihood):
    """`plain`, at positions that the transport has moved."""

    def __init__(self, plain: BinnedLikelihood, transport: Transport) -> None:
        vars(self).update(vars(plain))
        self._transport, classes = transport, transport.classes
        order = np.argsort(classes, kind="stable")
        self._rows = order[classes[order] >= 0]
        self._starts = np.searchsorted(classes[self._rows], np.arange(transport.terms.shape[1] + 1))
        self._identity = np.eye(self.bins.shape[1] + 1)
        self._positions = self._held = np.empty((0, 0))

    def take(self, rows: Ints) -> BinnedLikelihood:
        transport = self._transport._replace(classes=self._transport.classes[rows])
        return CarriedLikelihood(super().take(rows), transport)

    def log_weights(self, positions: Floats, at: VineParameters) -> Floats:
        moved, log_factors, _ = self._move(positions, self._maps(at).matrices)
        return super().log_weights(moved, at) + log_factors

    def gradient(self, positions: Floats, at: VineParameters) -> tuple[Floats, ParameterGradient]:
        maps, d_moved = self._maps(at), np.empty_like(positions)
        moved, log_factors, scores = self._move(positions, maps.matrices)
        rows, (d_rho, d_nu, d_cdf) = self.weighted_gradient(moved, at, None, d_moved)
        d_maps = _maps_vjp(self._held, scores, self._rows, self._starts, d_moved)
        d_maps += np.diff(self._starts)[:, None, None] * np.linalg.inv(maps.matrices).swapaxes(1, 2)
        turned = maps.generators.swapaxes(1, 2)
        d_generators = d_maps + 0.5 * (d_maps @ turned + turned @ d_maps)
        more = maps.slopes * np.einsum("kcij,cij->k", self._transport.terms, d_generators)
        d_rho, d_nu = d_rho + more[: len(d_rho)], d_nu + more[len(d_rho) :]
        return rows + log_factors, ParameterGradient(d_rho, d_nu, d_cdf)

    def from_marginal(self, positions: Floats, at: VineParameters) -> Floats:
        return self.from_plain(super().from_marginal(positions, at), at)

    def to_marginal(self, positions: Floats, at: VineParameters) -> Floats:
        return super().to_marginal(self.to_plain(positions, at), at)

    def from_plain(self, positions: Floats, at: VineParameters) -> Floats:
        return self._move(positions, np.linalg.inv(self._maps(at).matrices))[0]

    def to_plain(self, positions: Floats, at: VineParameters) -> Floats:
        return self._move(positions, self._maps(at).matrices)[0]

    def _maps(self, at: VineParameters) -> _Maps:
        return _Maps(*_build_maps(*self._transport[1:], at.rho, at.nu))

    def _move(self, positions: Floats, matrices: Floats) -> tuple[Floats, Floats, Floats]:
        # The same positions serve many values of the parameters, so their scores are kept.
        if not np.array_equal(positions, self._positions):
            self._positions = positions.copy()
            self._held = normal.scores(np.ascontiguousarray(positions.take(self._rows, axis=0).T))
        log_dets = np.linalg.slogdet(matrices)[1]
        return _move(self._held, self._rows, self._starts, matrices, log_dets, self._positions)


@kernel
def _build_maps(
    terms: Floats, central_rho: Floats, central_nu: Floats, reach: Floats, rho: Floats, nu: Floats
) -> tuple[Floats, Floats, Floats]:
    generators, slopes = np.zeros(terms.shape[1:]), np.empty(len(terms))
    flat, side = generators.reshape(-1), generators.shape[1]
    for k in range(len(terms)):
        if k < len(rho):
            slope = 1.0 / (1.0 - central_rho[k] ** 2)
            offset = slope * (rho[k] - central_rho[k])
        else:
            ratio = central_nu[k - len(rho)] / nu[k - len(rho)]
            offset, slope = 1.0 - ratio, ratio / nu[k - len(rho)]
        damping = (1.0 + (offset / reach[k]) ** 4) ** -0.25
        slopes[k], term = slope * damping**5, terms[k].reshape(-1)
        for i in range(len(flat)):
            flat[i] = fused(offset * damping, term[i], flat[i])
    matrices = np.empty_like(generators)
    for kind in range(len(generators)):
        a = generators[kind]
        for i in range(side):
            for j in range(side):
                total = a[i, j] + (i == j)
                for k in range(side):
                    total = fused(0.5 * a[i, k], a[k, j], total)
                matrices[kind, i, j] = total
    return generators, matrices, slopes


@kernel
def _move(
    held: Floats, rows: Ints, starts: Ints, matrices: Floats, log_dets: Floats, positions: Floats
) -> tuple[Floats, Floats, Floats]:
    """The new positions, each row's log factor, and the scores s.

    Scores are cells x `rows`, and the rows of class k begin at `starts[k]`.
    """
    cells, count = held.shape
    scores, uniforms, logs = np.empty(held.shape), np.empty(held.shape), np.zeros(count)
    for kind in range(len(matrices)):
        start, stop = starts[kind], starts[kind + 1]
        own_logs = logs[start:stop]
        for cell in range(cells):
            s, shift = scores[cell][start:stop], matrices[kind, cell, cells]
            for i in range(len(s)):
                s[i] = shift
            for other in range(cells):
                t, factor = held[other][start:stop], matrices[kind, cell, other]
                for i in range(len(s)):
                    s[i] = fused(factor, t[i], s[i])
            t, share = held[cell][start:stop], log_dets[kind] / cells
            for i in range(len(s)):
                own_logs[i] += fused(0.5 * (t[i] - s[i]), t[i] + s[i], share)
    normal.fill_probabilities(scores.reshape(-1), uniforms.reshape(-1))
    moved, log_factors = positions.copy(), np.zeros(len(positions))
    for i in range(count):
        row = np.uint64(rows[i])
        log_factors[row] = logs[i]
        for cell in range(cells):
            moved[row, cell] = uniforms[cell, i]
    return moved, log_factors, scores


@kernel
def _maps_vjp(held: Floats, scores: Floats, rows: Ints, starts: Ints, d_moved: Floats) -> Floats:
    """The gradient in the matrices, of the log-weights plus log phi(s)."""
    cells, count = held.shape
    d_maps, d_scores = np.zeros((len(starts) - 1, cells + 1, cells + 1)), np.empty(count)
    for cell in range(cells):
        s = scores[cell]
        for i in range(count):
            d_scores[i] = d_moved[np.uint64(rows[i]), cell]
        for i in range(count):
            d_scores[i] = fused(d_scores[i], normal.density(s[i]), -s[i])
        for kind in range(len(d_maps)):
            start, stop = starts[kind], starts[kind + 1]
            d_maps[kind, cell, cells] = total_of(d_scores[start:stop])
            for other in range(cells):
                d_maps[kind, cell, other] = dot(d_scores[start:stop], held[other][start:stop])
    return d_maps
