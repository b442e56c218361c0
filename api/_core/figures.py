"""The risk figures of a result, with the warnings that belong to each."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lossbayes._result import DEFAULT_LEVELS, Result
from lossbayes.numerics._checks import (
    as_floats,
    as_levels,
    check_count,
    check_levels,
    check_memory,
    check_probability,
    one_level,
    percent,
)
from lossbayes.numerics._types import Floats, Seed, Values
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk import _tables as tables
from lossbayes.risk._law import Law
from lossbayes.risk._predictive import Predictive

# A relative error above this gives a warning.
_ROUGH = {"VaR": 0.05, "TVaR": 0.1}


def shaped(values: Floats, like: Floats) -> Values:
    """A number for a number, and an array for an array."""
    return np.array(values).reshape(like.shape) if like.ndim else float(values[0])


class RiskFigures(Result):
    """Every figure is of the total, unless a `part` is named."""

    _predictive: Predictive
    # What to do about a large numerical error.
    _remedy: ClassVar[str] = "Fit again with more draws, or ask for a lower level."
    # Whether `allocation` ends in a row for the total.
    _total_row: ClassVar[bool] = False

    @property
    def parts(self) -> list[Any]:
        """What the total is made of: the cells, series or hazards."""
        return list(self._predictive.parts)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit, or its 99% VaR. Each figure adds its own when asked for."""
        return (*self._fit_warnings, *self._history_warnings([0.99]))

    def value_at_risk(self, level: ArrayLike = 0.99, part: Hashable = None) -> Values:
        """Return the least amount that is exceeded with probability at most ``1 - level``.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        part : optional
            One of `parts`. By default, the total.
        """
        levels, place = check_levels(level), self._place(part)
        values = self._law(place).var(levels.ravel())[0]
        warn_of(self._figure_warnings(as_levels(level), place, tail=False))
        return shaped(values, levels)

    def tail_value_at_risk(self, level: ArrayLike = 0.99, part: Hashable = None) -> Values:
        """Return the mean of the worst ``1 - level`` of outcomes. It is infinite if the mean is.

        Parameters
        ----------
        level, part
            As in `value_at_risk`.
        """
        levels, place = check_levels(level), self._place(part)
        values = self._law(place).risk(levels.ravel()).tvar
        warn_of(self._figure_warnings(as_levels(level), place))
        return shaped(values, levels)

    def mean(self, part: Hashable = None) -> float:
        """Return the mean. It is infinite if the fit allows a tail too heavy to have one.

        Parameters
        ----------
        part : optional
            As in `value_at_risk`.
        """
        warn_of(self._mean_warnings(self._place(part)))
        return float(self._law(self._place(part)).mean)

    def var_interval(
        self, level: float = 0.99, probability: float = 0.9, part: Hashable = None
    ) -> tuple[float, float]:
        """Return the range in which the true value at risk lies, given the model.

        Each posterior draw implies a VaR, and this is the central range of those. `value_at_risk`
        allows for the same uncertainty, and need not be the centre of the range.

        Parameters
        ----------
        level : float
            The confidence level of the VaR.
        probability : float
            The posterior probability that the true VaR lies in the range.
        part : optional
            As in `value_at_risk`.

        Returns
        -------
        low, high : float
        """
        level, place, predictive = one_level(level), self._place(part), self._predictive
        ends = predictive.interval(np.array([level]), check_probability(probability), place)
        warn_of(self._interval_warnings(level, place))
        return float(ends[0, 0]), float(ends[1, 0])

    def sf(self, x: ArrayLike, part: Hashable = None) -> Values:
        """Return the probability of an outcome above `x`.

        Parameters
        ----------
        x : float or array_like
            The amounts.
        part : optional
            As in `value_at_risk`.
        """
        return self._chances(self._law(self._place(part)).sf, x)

    def cdf(self, x: ArrayLike, part: Hashable = None) -> Values:
        """Return the probability of an outcome of `x` or less.

        Parameters
        ----------
        x, part
            As in `sf`.
        """
        return self._chances(self._law(self._place(part)).cdf, x)

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS) -> pd.DataFrame:
        """Tabulate the ``mean``, the ``var`` and the ``tvar`` by level.

        ``var_mcse`` and ``tvar_mcse`` say how far the computation may be off, in the same units.
        They do not say how well a figure is known: `var_interval` does.

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        """
        frame = self._risk(as_levels(levels))
        warn_of(self._figure_warnings(as_levels(levels)))
        return frame

    def summary(self, level: float = 0.99) -> pd.DataFrame:
        """Tabulate the mean, the VaR and the TVaR of each part alone, and of the total.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        frame = self._summary(one_level(level))
        warn_of(self._figure_warnings([one_level(level)]))
        return frame

    def allocation(self, level: float = 0.99) -> pd.DataFrame:
        """Share the total's mean and TVaR among the parts, by Euler's rule.

        A part's ``tvar`` is what it adds, on average, in the total's worst outcomes, and
        ``tvar_share`` is that over the sum. ``mean`` and ``mean_share`` are of all outcomes. Where
        a model gives them, ``var`` is of the outcomes at the VaR, and ``diversification`` is what
        ``tvar`` falls short of ``tvar_alone``.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        frame = self._allocation(one_level(level))
        warn_of(self._share_warnings(one_level(level)))
        return frame

    def simulate(
        self, size: int = 100_000, random_seed: Seed = None, by_part: bool = False
    ) -> Floats | pd.DataFrame:
        """Return independent outcomes, each from a posterior draw of its own choosing.

        With one seed, net and ceded add up to gross in every outcome.

        Parameters
        ----------
        size : int
            How many outcomes to draw.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        by_part : bool
            Return what each part adds to those outcomes, as a DataFrame with a column a part.
        """
        size, predictive = check_count(size, "size"), self._predictive
        check_memory(size * (len(predictive.parts) if by_part else 1), f"{size:,} outcomes")
        rng = np.random.default_rng(random_seed)
        if by_part:
            return pd.DataFrame(predictive.outcomes(size, 1, rng), columns=predictive.index)
        return predictive.totals(size, 1, rng)

    def _place(self, part: Hashable) -> int | None:
        return None if part is None else self._predictive.place(part)

    def _law(self, place: int | None = None) -> Law:
        return self._predictive.law(place)

    def _chances(self, function: Callable[[Floats], Any], x: ArrayLike) -> Values:
        at = as_floats(x, "x")
        values, known = np.full(at.size, np.nan), ~np.isnan(at.ravel())
        values[known], errors = function(at.ravel()[known])
        warn_of(self._chance_warnings(at.ravel()[known], errors))
        return shaped(values, at)

    def _risk(self, levels: Sequence[float]) -> pd.DataFrame:
        return tables.risk_table(self._law(), levels)

    def _summary(self, level: float) -> pd.DataFrame:
        return tables.part_table(self._predictive, level)

    def _allocation(self, level: float) -> pd.DataFrame:
        shares = self._predictive.shares(level)
        return tables.allocation_table(self._predictive, shares, self._total_row)

    @property
    def _fit_warnings(self) -> Sequence[str]:
        """Those about the input, the sampler and the layers, which need no risk figure."""
        return ()

    def _figure_warnings(
        self, levels: Sequence[float], place: int | None = None, tail: bool = True
    ) -> list[str]:
        """Those about the VaR at these levels and, with `tail`, the TVaR."""
        past = self._history_warnings(levels) if place is None else []
        return [*past, *self._level_warnings(levels, place, tail)]

    def _history_warnings(self, levels: Sequence[float]) -> list[str]:
        if (history := self._predictive.history) is None:
            return []
        var = self._predictive.like_history.law().var(np.array(levels))[0]
        return history.warnings(levels, var)

    def _level_warnings(self, levels: Sequence[float], place: int | None, tail: bool) -> list[str]:
        """Warn of the worst numerical error of each measure, if it is large."""
        law, at = self._law(place), np.array(levels)
        found = {"VaR": law.var(at)}
        if tail:
            found["TVaR"] = law.tvar(at)
        return [
            f"The {percent(at[errors.argmax()])} {name} has a numerical error of up to "
            f"{f'{worst:.0%}' if worst < math.inf else 'its whole size'}. {self._remedy}"
            for name, (_, errors) in found.items()
            if (worst := errors.max()) > _ROUGH[name]
        ]

    def _interval_warnings(self, level: float, place: int | None) -> list[str]:
        return self._predictive.interval_warnings(level, place)

    def _share_warnings(self, level: float) -> list[str]:
        return self._figure_warnings([level])

    def _mean_warnings(self, place: int | None) -> Sequence[str]:
        return ()

    def _chance_warnings(self, x: Floats, errors: Floats) -> Sequence[str]:
        return ()


Figures = TypeVar("Figures", bound=type[RiskFigures])


def part_also_named(released: str) -> Callable[[Figures], Figures]:
    """Keep the name that `part` had in a class's released methods."""

    def keep(method: Any) -> Any:
        @functools.wraps(method)
        def either(*arguments: Any, **options: Any) -> Any:
            if (part := options.pop(released, None)) is not None:
                return method(*arguments, **options, part=part)
            return method(*arguments, **options)

        *others, part = inspect.signature(method).parameters.values()
        both = [part.replace(name=released), part.replace(kind=part.KEYWORD_ONLY)]
        either.__signature__ = inspect.Signature([*others, *both])  # type: ignore[attr-defined]
        either.__doc__ = _with_parameter(inspect.getdoc(method) or "", released)
        return either

    def decorate(cls: Figures) -> Figures:
        for name in ("value_at_risk", "tail_value_at_risk", "mean", "var_interval"):
            setattr(cls, name, keep(getattr(cls, name)))
        return cls

    return decorate


def _with_parameter(docstring: str, name: str) -> str:
    before, returns, after = docstring.partition("\n\nReturns")
    return f"{before}\n{name} : optional\n    The same as `part`.{returns}{after}"
