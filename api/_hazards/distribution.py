"""The methods that make a present value a frozen distribution, as in SciPy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lossbayes._core.figures import RiskFigures
from lossbayes.numerics._checks import as_floats, check_count, check_levels
from lossbayes.numerics._hazards.process import Complexes
from lossbayes.numerics._types import Floats, Seed, Values
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._hazards.law import PresentValueLaw
from lossbayes.risk._hazards.predictive import HazardsPredictive
from lossbayes.risk._hazards.terms import Terms
from lossbayes.risk._simulated import SampleLaw


class PresentValueDistribution(RiskFigures):
    """Each method takes a number or an array, and returns the same."""

    _predictive: HazardsPredictive

    @property
    def _terms(self) -> Terms:
        return self._predictive.terms

    @property
    def zero_probability(self) -> float:
        """The chance of no loss at all, which is positive with a finite horizon."""
        return self._law().zero_probability

    def pdf(self, x: ArrayLike) -> Values:
        """Return the density. With a horizon its area is ``1 - zero_probability``.

        Parameters
        ----------
        x : float or array_like
            The outcomes at which to evaluate it.
        """
        if self._terms.fixed and self._terms.hazards().force == 0:
            raise ValueError(
                "with no discount the total takes only sums of the losses and has no density; "
                "use cdf, or differences of it"
            )
        return self._evaluate("density at", self._law().pdf, as_floats(x, "x"))

    def ppf(self, q: ArrayLike) -> Values:
        """Return the least `x` whose `cdf` is at least `q`, for `q` from 0 to 1.

        Parameters
        ----------
        q : float or array_like
            The probabilities.
        """
        levels = as_floats(q, "q")
        check_levels(np.append(levels[(levels != 0) & (levels != 1)], 0.5), "q")
        return self._evaluate("quantile at", self._law().quantile, levels)

    def characteristic_function(self, u: ArrayLike) -> complex | Complexes:
        """Return ``E exp(i u X)``, in closed form, for fixed losses.

        Parameters
        ----------
        u : float or array_like
            The frequencies.
        """
        at = as_floats(u, "u")
        if not isinstance(law := self._law(), PresentValueLaw):
            raise ValueError(
                "the characteristic function has a closed form only for fixed losses, with no "
                "layer on the total"
            )
        if not np.isfinite(at).all():
            raise ValueError("u must be finite")
        values = law.hazards.characteristic_function(at.ravel()).reshape(at.shape)
        return values if at.ndim else complex(values)

    def cumulants(self, order: int = 4) -> Floats:
        """Return the first `order` cumulants: the mean, the variance and so on.

        Parameters
        ----------
        order : int
            How many to return.
        """
        return self._law().cumulants(check_count(order, "order"))

    def std(self) -> float:
        """Return the standard deviation."""
        if isinstance(law := self._law(), PresentValueLaw):
            return law.hazards.std
        unit = self._law().mean
        if not 0 < unit < math.inf:
            return unit
        return math.sqrt(np.maximum(self._law().cumulants(2, unit)[1], 0)) * unit

    def skewness(self) -> float:
        """Return the skewness; NaN if no loss can occur, or the variance is infinite."""
        return self._standardised(3)

    def excess_kurtosis(self) -> float:
        """Return the kurtosis less 3; NaN if no loss can occur, or the variance is infinite."""
        return self._standardised(4)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Values:
        """Return random present values, with SciPy's arguments.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default it is one number.
        random_state : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        given = () if size is None else size if isinstance(size, tuple) else (size,)
        shape = [check_count(n, "size", 0) for n in given]
        values = self.simulate(math.prod(shape), random_state) if math.prod(shape) else np.empty(0)
        return values.reshape(shape) if shape else float(values[0])

    def _standardised(self, order: int) -> float:
        std = self.std()
        return float(self._law().cumulants(order, std)[-1]) if 0 < std < math.inf else math.nan

    def _evaluate(self, what: str, function: Any, at: Floats) -> Any:
        values = np.full(at.shape, np.nan)
        known = ~np.isnan(at)
        values[known], errors = function(at[known])
        warn_of(self._missed(what, at[known], errors))
        return values if at.ndim else float(values)

    def _level_warnings(self, levels: Sequence[float], place: int | None, tail: bool) -> list[str]:
        law, at = self._law(place), np.array(levels)
        if isinstance(law, SampleLaw):
            return super()._level_warnings(levels, place, tail)
        errors = np.maximum(law.var(at)[1], law.tvar(at)[1] if tail else 0)
        return self._missed(f"VaR{' or TVaR' * tail} at the level", at, errors)

    def _chance_warnings(self, x: Floats, errors: Floats) -> list[str]:
        simulated = isinstance(self._law(), SampleLaw)
        return [] if simulated else self._missed("probability at", x, errors, 0.01)

    def _missed(self, what: str, at: Any, errors: Floats, factor: float = 1) -> list[str]:
        """Describe the worst error, if it is above `factor` times the tolerance."""
        allowed = self._law().tolerance * factor
        if np.all(errors <= allowed):
            return []
        worst = int(np.argmax(errors))
        return [
            f"The estimated numerical error of the {what} {at[worst]:.12g} is "
            f"{errors[worst]:.1e}, above the tolerance of {allowed:.1e}."
        ]
