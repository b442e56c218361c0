"""R-hat, effective sample sizes and Monte Carlo errors, for many parameters at once.

These are the estimators of Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization,
folding, and localization". They give ArviZ's figures, without its loop over parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

from lossbayes.numerics._checks import as_floats
from lossbayes.numerics._types import Bools, Floats

LEAST_DRAWS = 4
# A spread this small beside the value is rounding, as in a cumulative sum that ends at 1.
_ROUNDING = 64 * np.finfo(np.float64).eps
# Parameters are taken in blocks of about this many draws, which stay in the processor's cache.
_BLOCK = 100_000


class Chains:
    """Draws laid out as parameter x chain x draw.

    A draw of NaN means that the parameter was switched off. Such draws are set to the
    mean of the others: to first order, the error of that mean is the error of the filled chain's
    mean divided by `share`.
    """

    def __init__(self, values: Floats) -> None:
        self.values = values
        size = values.shape[1] * values.shape[2]
        self.count, self.filled = np.full(len(values), size), values
        with np.errstate(invalid="ignore"):
            self.mean = values.sum(axis=(1, 2)) / size
            if np.isnan(self.mean).any():
                present = ~np.isnan(values)
                self.count = present.sum(axis=(1, 2))
                self.mean = values.sum(axis=(1, 2), where=present) / self.count
                self.filled = np.where(present, values, self.mean[:, None, None])
            self.varies = _varies(self.filled.reshape(-1, size))
        self.share = self.count / size

    def each(self, statistic: Callable[[Floats], Floats], *shape: int) -> Floats:
        """Apply a statistic of this shape to the parameters that vary; the others get NaN."""
        result = np.full((*shape, len(self.values)), np.nan)
        _, chains, draws = self.values.shape
        if draws >= LEAST_DRAWS:
            rows = np.flatnonzero(self.varies)
            step = max(1, _BLOCK // (chains * draws))
            with np.errstate(divide="ignore", invalid="ignore"):
                for start in range(0, len(rows), step):
                    block = rows[start : start + step]
                    result[..., block] = statistic(self.filled[block])
        return result

    @cached_property
    def sd(self) -> Floats:
        known = (self.count > 1) & np.isfinite(self.mean)
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = np.square(self.filled - self.mean[:, None, None]).sum(axis=(1, 2))
            spread = np.sqrt(squares / (self.count - 1))
        return np.where(known, np.where(self.varies, spread, 0.0), np.nan)

    @cached_property
    def _bulk(self) -> Floats:
        """R-hat and the effective sample size of the ranks, which take one sort for both."""

        def both(x: Floats) -> Floats:
            scores = _normal_scores(_split(x))
            return np.array([_plain_rhat(scores), _ess(scores)])

        return self.each(both, 2)

    def rhat(self) -> Floats:
        if self.values.shape[1] < 2:
            return np.full(len(self.values), np.nan)
        return np.fmax(self._bulk[0], self.each(_folded_rhat))

    def ess_bulk(self) -> Floats:
        return self.share * self._bulk[1]

    def ess_tail(self) -> Floats:
        return self.share * self.each(_tail_ess)

    def mcse_mean(self) -> Floats:
        return np.where(self.sd == 0, 0.0, self.each(standard_error) / self.share)


def as_chains(draws: ArrayLike) -> tuple[Chains, tuple[int, ...]]:
    """Lay out an array of chain x draw x ..., or one chain, and give the parameters' shape."""
    values = as_floats(draws, "draws")
    if values.ndim == 0 or 0 in values.shape[:2]:
        raise ValueError(f"draws must be one chain or chain x draw x ..., got shape {values.shape}")
    values = np.atleast_2d(values)
    flat = values.reshape(*values.shape[:2], -1)
    return Chains(np.ascontiguousarray(np.moveaxis(flat, 2, 0))), values.shape[2:]


def rhat(draws: ArrayLike) -> Floats:
    """Rank-normalised split R-hat of chain x draw x ...; NaN for a constant or one chain."""
    return _shaped(Chains.rhat, draws)


def ess_bulk(draws: ArrayLike) -> Floats:
    """Bulk effective sample size of chain x draw x ...; NaN for a constant."""
    return _shaped(Chains.ess_bulk, draws)


def ess_tail(draws: ArrayLike) -> Floats:
    """The lesser effective sample size of the 5% and 95% quantiles; NaN for a constant."""
    return _shaped(Chains.ess_tail, draws)


def mcse_mean(draws: ArrayLike) -> Floats:
    """Monte Carlo standard error of the mean of chain x draw x ...; zero for a constant."""
    return _shaped(Chains.mcse_mean, draws)


def _shaped(statistic: Callable[[Chains], Floats], draws: ArrayLike) -> Floats:
    chains, shape = as_chains(draws)
    return statistic(chains).reshape(shape)[()]


def _varies(x: Floats) -> Bools:
    """Tell, along the last axis, whether values differ by more than rounding."""
    low, high = x.min(axis=-1), x.max(axis=-1)
    return high - low > _ROUNDING * np.maximum(-low, high)


def autocovariance(x: Floats) -> Floats:
    """Autocovariance along the last axis at every lag, averaged over the axis before it."""
    draws = x.shape[-1]
    size = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(x - x.mean(axis=-1, keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
    return fft.irfft(power, size)[..., :draws] / draws


def standard_error(x: Floats) -> Floats:
    """Monte Carlo standard error of each parameter's mean over its chains."""
    return x.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(_split(x)))


def _split(x: Floats) -> Floats:
    half = x.shape[2] // 2
    return np.concatenate([x[:, :, :half], x[:, :, -half:]], axis=1)


def _normal_scores(x: Floats) -> Floats:
    """Replace each parameter's draws by the normal scores of their ranks; ties share a rank."""
    flat = x.reshape(len(x), -1)
    size = flat.shape[1]
    order = (np.argsort(flat, axis=1) + size * np.arange(len(x))[:, None]).ravel()
    ordered = flat.ravel()[order]
    # Each run of equal values gets the mean of its first and last rank.
    begins = np.r_[True, ordered[1:] != ordered[:-1]]
    begins[::size] = True
    table = _scores_by_half_rank(size)
    in_order = np.tile(table[::2], len(x))
    tied = np.flatnonzero(~begins | np.r_[~begins[1:], False])
    if tied.size:
        heads = np.flatnonzero(begins[tied])
        lengths = np.diff(heads, append=tied.size)
        in_order[tied] = np.repeat(table[2 * (tied[heads] % size) + lengths - 1], lengths)
    scores = np.empty(flat.size)
    scores[order] = in_order
    return scores.reshape(x.shape)


@lru_cache(maxsize=2)
def _scores_by_half_rank(size: int) -> Floats:
    return special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))


def _plain_rhat(x: Floats) -> Floats:
    draws = x.shape[2]
    between = x.mean(axis=2).var(axis=1, ddof=1)
    # Shifting makes a stuck chain's variance exactly zero, and its R-hat infinite.
    within = (x - x[:, :, :1]).var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (draws - 1) / draws)


def _folded_rhat(x: Floats) -> Floats:
    x = _split(x)
    # NumPy's sort is vectorised, and several times as fast as its median.
    ordered = np.sort(x.reshape(len(x), -1))
    half = ordered.shape[1] // 2
    median = (ordered[:, half - 1] + ordered[:, half]) / 2
    return _plain_rhat(_normal_scores(np.abs(x - median[:, None, None])))


def _tail_ess(x: Floats) -> Floats:
    cuts = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
    low, high = (_ess(_split((x <= cut).astype(np.float64))) for cut in cuts)
    return np.minimum(low, high)


def _ess(x: Floats) -> Floats:
    """Effective sample size of split chains, by Geyer's initial monotone sequence."""
    count, chains, draws = x.shape
    covariance = autocovariance(x)
    within = covariance[:, :1] * draws / (draws - 1)
    total = covariance[:, :1] + x.mean(axis=2).var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (within - covariance) / total
    rho[:, 0] = 1

    most = max((draws - 3) // 2, 0)
    pairs = rho[:, 0 : 2 * most + 1 : 2] + rho[:, 1 : 2 * most + 2 : 2]
    ended = pairs <= 0
    ended[:, most] = True
    end = ended.argmax(axis=1)
    kept = np.minimum.accumulate(pairs, axis=1).sum(
        axis=1, where=np.arange(most + 1) < end[:, None]
    )
    rows = np.arange(count)
    even = rho[rows, 2 * end]
    time = 2 * kept - 1 + np.where((even > 0) | (pairs[rows, end] >= 0), even, 0)

    size = chains * draws
    return np.where(total[:, 0] > 0, size / np.maximum(time, 1 / np.log10(size)), size)
