"""A loss ratio net of a stop loss, or ceded to one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._output.provenance import Provenance
from lossbayes._ratio.covered_digest import covered_digest
from lossbayes._ratio.state import FitState, fit_from_saved, fit_to_saved
from lossbayes._result import DEFAULT_LEVELS, Result
from lossbayes.numerics._checks import (
    as_levels,
    check_choice,
    check_count,
    check_levels,
    check_probability,
    one_level,
)
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._ratio.cover import Programme, Step
from lossbayes.numerics._types import Floats, Seed, Values
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._ratio.answers import AVERAGE
from lossbayes.risk._ratio.covered import Covered, layer_table, recoveries
from lossbayes.risk._ratio.predictive import check_cap, elementwise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest


def stop_loss(each: object, total: object, side: Literal["net", "ceded"]) -> Step:
    """Check the arguments of `net` or `ceded`."""
    if each is not None:
        raise ValueError(
            "a loss ratio has one figure a year, so there is nothing for `each` to apply to: "
            f"give the layer as `total`, as in {side}(total=layer)"
        )
    if total is None:
        raise ValueError(f"{side} needs a layer, as in {side}(total=Layer(0.8, 0.4))")
    if not isinstance(total, Layer):
        raise TypeError(f"total must be one Layer, such as Layer(0.8, 0.4), got {total!r}")
    return Step(total, side)


class CoveredLossRatio(Result):
    """The next loss ratio net of cover, or the part that is ceded. `LossRatioFit.net` makes one.

    Every figure is a share of the gross premium, and the price of the cover is not in it. A `cap`
    limits the gross ratio, before any layer.
    """

    _kind = "loss_ratio_covered"

    def __init__(
        self,
        state: FitState,
        cap: float | None,
        cover: Programme,
        provenance: Provenance | None = None,
    ) -> None:
        self._state, self._cap, self._cover = state, cap, cover
        self._average = Covered(state.answers[AVERAGE], cover)
        if provenance:
            self._record(provenance)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit or the layers."""
        found = (text for step in self._cover.steps for text in self._step_warnings(step))
        return (*self._state.table_warnings, *self._state.warnings, *found)

    def _step_warnings(self, step: Step) -> list[str]:
        return self._state.answers.layer_warnings(step.layer, self._cap)

    @property
    def layers(self) -> pd.DataFrame:
        """Each layer's terms, its expected recovery, and the chances `reached` and `exhausted`.

        The expected recovery is the `mean` of what the layer pays, so with no limit and no cap
        it is often infinite. The chances, like the VaR, are never capped.
        """
        gross, cap = self._average.gross, self._cap or math.inf
        if cap == math.inf and any(paid.needs_cap for paid in recoveries(gross, self._cover)):
            warn_of([gross._fallback_warning])
        return layer_table(gross, self._cover, cap)

    def net(self, each: None = None, total: Layer | None = None) -> CoveredLossRatio:
        """Return what is left of this result after a further layer has paid.

        Parameters
        ----------
        each : None
            Not for a loss ratio, which has one figure a year.
        total : Layer
            It applies to this result's outcome, not to the gross ratio.
        """
        step = stop_loss(each, total, "net")
        warn_of(self._step_warnings(step))
        return CoveredLossRatio(self._state, self._cap, self._cover.then(step), self._provenance)

    def ceded(self, each: None = None, total: Layer | None = None) -> CoveredLossRatio:
        """Return what a further layer pays on this result.

        Parameters
        ----------
        each : None
            Not for a loss ratio, which has one figure a year.
        total : Layer
            It applies to this result's outcome, not to the gross ratio.
        """
        step = stop_loss(each, total, "ceded")
        warn_of(self._step_warnings(step))
        return CoveredLossRatio(self._state, self._cap, self._cover.then(step), self._provenance)

    def value_at_risk(self, level: ArrayLike = 0.99) -> Values:
        """Return the least outcome that is exceeded with probability at most ``1 - level``.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        """
        warn_of(self._level_warnings(as_levels(level), math.inf))
        return elementwise(self._average._quantile, check_levels(level))

    def var_interval(self, level: float = 0.99, probability: float = 0.9) -> tuple[float, float]:
        """Return the range in which the true value at risk lies, given the model.

        It is the gross interval, passed through the layers. Where they give a range of gross
        ratios one outcome, it can hold more than `probability`, or be a single point.

        Parameters
        ----------
        level : float
            The confidence level of the VaR.
        probability : float
            The posterior probability that the true VaR lies in the range.

        Returns
        -------
        low, high : float
        """
        gross = self._state.answers.interval(one_level(level), check_probability(probability))
        low, high = self._cover(gross).tolist()
        return low, high

    def tail_value_at_risk(self, level: ArrayLike = 0.99, cap: float | None = None) -> Values:
        """Return the mean of the worst ``1 - level`` of outcomes. It is infinite if the mean is.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        cap : float, optional
            The largest possible gross ratio. By default, the fit's.
        """
        limit, messages = self._settle(cap)
        warn_of([*messages, *self._level_warnings(as_levels(level), limit)])
        return elementwise(lambda p: self._average._tail_mean(p, limit), check_levels(level))

    def mean(self, cap: float | None = None) -> float:
        """Return the mean. It is infinite only if the gross mean is, and the outcome has no bound.

        Parameters
        ----------
        cap : float, optional
            The largest possible gross ratio. By default, the fit's.
        """
        limit, messages = self._settle(cap)
        warn_of(messages)
        return self._average._mean(limit)

    def _cap_or_own(self, cap: float | None) -> float | None:
        return self._cap if cap is None else check_cap(cap)

    def _settle(self, cap: float | None) -> tuple[float, list[str]]:
        """The cap of a mean or TVaR, with a warning if the user did not choose it."""
        limit, gross = self._cap_or_own(cap) or math.inf, self._average.gross
        if limit == math.inf and self._average.needs_cap:
            return gross._fallback_cap, [gross._fallback_warning]
        return limit, []

    def simulate(self, size: int = 100_000, random_seed: Seed = None) -> Floats:
        """Return independent outcomes, with no cap. For one seed, net and ceded add up to gross.

        Parameters
        ----------
        size : int
            How many outcomes to draw.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        return self._cover(self._average.gross.rvs(check_count(size, "size"), random_seed))

    def summary(self, level: ArrayLike = 0.99, cap: float | None = None) -> pd.DataFrame:
        """Return every answer's mean, VaR and TVaR after the layers.

        The columns `var_net` and `tvar_net` are that VaR and TVaR less that mean.

        Parameters
        ----------
        level : float or sequence of float
            With several, the index gains a level.
        cap : float, optional
            On the gross ratio, for means and TVaRs, and shown in the table. By default the fit's,
            or else ten times the largest observation. ``math.inf`` removes it.
        """
        answers, levels, cap = self._state.answers, as_levels(level), self._cap_or_own(cap)
        frames = {p: answers.summary(p, answers.table_cap(cap), self._cover) for p in levels}
        warn_of(self._level_warnings(levels, cap))
        return pd.concat(frames, names=["level"]) if np.ndim(level) else frames[levels[0]]

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS, cap: float | None = None) -> pd.DataFrame:
        """Return the average's row of `summary` at each level.

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        cap : float, optional
            As in `summary`.
        """
        answers, chosen, cap = self._state.answers, as_levels(levels), self._cap_or_own(cap)
        warn_of(self._level_warnings(chosen, cap))
        return answers.risk(chosen, answers.table_cap(cap), self._cover)

    def plot(self, kind: Literal["tail", "answers"] = "tail", level: float = 0.99) -> Figure:
        """Plot the outcome beside the gross ratio.

        Parameters
        ----------
        kind : {"tail", "answers"}
            The chances of exceedance on a log scale, or each answer's VaR. There is no density,
            since a layer gives many years the very same outcome.
        level : float
            The level of the VaR that is marked.
        """
        from lossbayes._ratio.plots import COVERED_PLOTS

        draw = COVERED_PLOTS[check_choice(kind, "kind", COVERED_PLOTS)]
        return draw(self._state.answers, self._cover, self._state.name, one_level(level))

    def _level_warnings(
        self, levels: Sequence[float], cap: float | None, gross_cap: float | None = math.inf
    ) -> list[str]:
        """The gross TVaR's cap matters only where that TVaR is shown."""
        answers = self._state.answers
        gross = answers.level_warnings(levels, gross_cap)
        return [
            *(f"Gross of cover: {text[0].lower()}{text[1:]}" for text in gross),
            *answers.cap_warnings(levels, cap, self._cover),
        ]

    def _digest(self, levels: Sequence[float]) -> Digest:
        warnings = [*self.warnings, *self._level_warnings(levels, self._cap, self._cap)]
        return covered_digest(self._state, self._cap, self._cover, levels, warnings, self.plot)

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups, values = fit_to_saved(self._state)
        steps = [{"side": side, **dataclasses.asdict(layer)} for layer, side in self._cover.steps]
        return groups, values | {"cap": self._cap, "layers": steps}

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        steps = (
            Step(Layer(saved["attachment"], saved["limit"], saved["share"]), saved["side"])
            for saved in values["layers"]
        )
        return cls(fit_from_saved(groups, values), values["cap"], Programme(tuple(steps)))
