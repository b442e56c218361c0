"""The posterior of a present value's true VaR, which is the VaR that the true rates imply.

Solving for the VaR of every draw of the rates would take minutes. So the draws are only ranked by
a coarse VaR, found for all of them at once, and the draw at the wanted rank is solved for.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft, special

from lossbayes.numerics._compound.grid import Grid
from lossbayes.numerics._compound.payout import product
from lossbayes.numerics._hazards.process import Complexes, Hazards, annuity
from lossbayes.numerics._hazards.transform import DAMPING, PERIOD, fixed_rate_exponent, frequencies
from lossbayes.numerics._types import Floats
from lossbayes.risk._compound.interval import DrawnVaR
from lossbayes.risk._hazards.law import PresentValueLaw
from lossbayes.risk._hazards.varying import VaryingLaw

_DRAWS = 2048
# This many hazards, the most influential, get quasi-random rates. The rest get pseudo-random ones.
_QUASI_RANDOM = 24
# With more hazards than this, those whose losses differ by less than _ALIKE are merged.
_MOST_HAZARDS = 256
_ALIKE = 0.05
_COARSE_TERMS, _FINE_TERMS = 2**9, 2**15
# With more hazards than this, the atoms of an undiscounted total are too many to list quickly.
_FEW_HAZARDS = 8
_MOST_ZOOMS = 8
# Far below the error that comes from the number of draws.
_TOLERANCE = 1e-3


class TrueVaR:
    """The distribution of the VaR over the gamma-distributed rates of some hazards."""

    def __init__(self, hazards: Hazards, tolerance: float) -> None:
        self._hazards = _merged(hazards) if len(hazards) > _MOST_HAZARDS else hazards
        self._tolerance = tolerance if len(hazards) == 1 else _TOLERANCE
        self._cdfs: dict[int, Floats] = {}

    def __reduce__(self) -> tuple[type, tuple[Hazards, float]]:
        # Another process gets the definition, not the cached draws.
        return type(self), (self._hazards, self._tolerance)

    def interval(self, level: float, probability: float) -> tuple[float, float]:
        """The central range that holds the VaR at `level` with this probability."""
        low, high = sorted(self._quantile(level, (1 + s * probability) / 2) for s in (-1, 1))
        return low, high

    rough_interval = interval

    def _quantile(self, level: float, share: float) -> float:
        hazards = self._hazards
        assert hazards.shapes is not None
        if len(hazards) == 1:
            # The VaR rises with the rate, so it has its quantile where the rate has.
            rates = hazards.rates * special.gammaincinv(hazards.shapes, share) / hazards.shapes
        else:
            draw, top = self._draw_at(level, min(int(share * _DRAWS), _DRAWS - 1))
            rates = self._rates[draw]
            if top and len(hazards) > _FEW_HAZARDS:
                logs = fixed_rate_exponent(replace(hazards, rates=rates), top, _FINE_TERMS)
                return min(float(_crossing(_smoothed_cdfs(logs[None]), level)[0]), 1.0) * top
        # A gamma draw of a small shape can be all but zero.
        known = replace(hazards, rates=rates, shapes=None).select(rates > 1e-30 * hazards.rates)
        return PresentValueLaw(known, self._tolerance).at(level)

    @cached_property
    def _rates(self) -> Floats:
        return _rate_draws(self._hazards)

    def _draw_at(self, level: float, rank: int) -> tuple[int, float]:
        """Return the draw whose VaR has this rank, and a total that is not far above that VaR."""
        hazards, rates = self._hazards, self._rates
        unit = hazards.losses.max()
        mean, variance = (
            rates @ (hazards.losses / unit) ** n * annuity(n * hazards.force, hazards.horizon)
            for n in (1, 2)
        )
        # Cantelli's inequality bounds each draw's VaR.
        bounds = unit * (mean + np.sqrt(variance * level / (1 - level)))
        bounds[rates.sum(axis=1) <= -math.log(level) / hazards.horizon] = 0.0
        draw = int(np.argsort(bounds, kind="stable")[rank])
        if bounds[draw] == 0:
            return draw, 0.0
        power = seen = math.ceil(math.log2(bounds[draw] / 0.9))
        # The bound may be far too high, so zoom in until the VaR fills half the grid.
        for _ in range(_MOST_ZOOMS):
            coarse = np.where(bounds > 0, np.maximum(self._coarse(power, level), 1e-300), 0.0)
            found = int(np.lexsort((bounds, coarse))[rank])
            if math.isinf(coarse[found]):
                break
            draw, seen = found, power
            power += math.ceil(math.log2(max(coarse[found] / 0.9, 1 / 32)))
            if power >= seen:
                break
        return draw, 2.0**seen

    def _coarse(self, power: int, level: float) -> Floats:
        """Each draw's VaR as a share of ``2 ** power``, to about 0.01; infinite above one."""
        if power not in self._cdfs:
            per_rate = replace(self._hazards, rates=np.ones(len(self._hazards)))
            each = (per_rate.select([k]) for k in range(len(per_rate)))
            exponents = np.array([fixed_rate_exponent(h, 2.0**power, _COARSE_TERMS) for h in each])
            # The log of the Laplace transform is linear in the rates.
            self._cdfs[power] = _smoothed_cdfs((self._rates @ exponents.view(float)).view(complex))
        return _crossing(self._cdfs[power], level)


class VaryingTrueVaR:
    """The distribution of the true VaR, for hazards whose losses vary."""

    def __init__(self, law: VaryingLaw) -> None:
        self._law = law

    def __reduce__(self) -> tuple[type, tuple[VaryingLaw]]:
        return type(self), (self._law,)

    def interval(self, level: float, probability: float) -> tuple[float, float]:
        """The central range that holds the VaR at `level` with this probability."""
        law, shapes = self._law, self._law.hazards.shapes
        assert shapes is not None
        if len(shapes) > 1:
            return self._drawn.interval(level, probability)
        gammas = special.gammaincinv(shapes, (1 + np.array([-1, 1]) * probability) / 2) / shapes
        low, high = (law.known(law.hazards.rates * g).at(level) for g in gammas)
        return low, high

    rough_interval = interval

    @cached_property
    def _drawn(self) -> DrawnVaR:
        law, hazards = self._law, self._law.hazards
        rates = _rate_draws(hazards)

        def logs(grid: Grid) -> Complexes:
            exponents = np.array([exponent for exponent, _ in law.exponents(grid)])
            return (rates @ exponents.view(float)).view(complex)

        return DrawnVaR(
            logs,
            lambda draw: law.known(rates[draw]),
            np.exp(-product(rates @ law.paying, hazards.horizon)),
            float(law.rough_quantile(np.array([1 - (1 - law.zero_probability) / 100]))[0]) or 1.0,
            float(hazards.rates.sum() * annuity(hazards.force, hazards.horizon)),
        )


def _rate_draws(hazards: Hazards) -> Floats:
    """Draws of the rates, one a row. They are the same at every call."""
    from scipy.stats import qmc

    shapes = hazards.shapes
    assert shapes is not None
    gammas = np.random.default_rng(0).standard_gamma(shapes, (_DRAWS, len(hazards)))
    leading = np.argsort(-hazards.means / np.sqrt(shapes), kind="stable")[:_QUASI_RANDOM]
    points = qmc.Sobol(len(leading), rng=0).random(_DRAWS)
    gammas[:, leading] = special.gammaincinv(shapes[leading], points)
    return gammas * (hazards.rates / shapes)


def _smoothed_cdfs(logs: Complexes) -> Floats:
    """Turn each row's log transform into a CDF on an even grid from zero to its `top`.

    It is the CDF of the total plus a little normal noise, which keeps the series from rippling.
    """
    s, size = frequencies(logs.shape[1]), 2 * logs.shape[1]
    noise = 6.5 / s[-1].imag
    series = fft.irfft(np.exp(logs + (noise * s) ** 2 / 2) / s, size)[:, : size // PERIOD]
    x = np.arange(size // PERIOD) * PERIOD / size
    return np.maximum.accumulate(series * np.exp(DAMPING * x) * size / PERIOD, axis=1)


def _crossing(cdfs: Floats, level: float) -> Floats:
    """Where each CDF reaches the level, as a share of its grid; infinite if it does not."""
    rows, after = np.arange(len(cdfs)), (cdfs >= level).argmax(axis=1).clip(1)
    low, high = cdfs[rows, after - 1], cdfs[rows, after]
    place = after - ((high - level) / np.maximum(high - low, 1e-300)).clip(0, 1)
    return np.where(high >= level, place / cdfs.shape[1], np.inf)


def _merged(hazards: Hazards) -> Hazards:
    """Merge hazards that are alike in their loss and in the scale of their rate.

    Each group keeps its mean, its variance given the rates, and the variance of its mean.
    """
    assert hazards.shapes is not None
    scales = hazards.rates / hazards.shapes
    bins = np.floor([np.log(hazards.losses) / _ALIKE, np.log(scales)])
    group = np.unique(bins, axis=1, return_inverse=True)[1].ravel()
    costs = hazards.rates * hazards.losses
    total = np.bincount(group, costs)
    shares = costs / total[group]
    losses = np.bincount(group, shares * hazards.losses)
    shapes = 1 / np.bincount(group, shares**2 / hazards.shapes)
    return replace(hazards, rates=total / losses, losses=losses, shapes=shapes)
