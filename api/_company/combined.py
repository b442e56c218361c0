"""The total of several results."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from lossbayes._core.digest import common_digest
from lossbayes._core.result import ModelResult, Saved
from lossbayes._output.digest import Table
from lossbayes._vine.what_if import Condition, WhatIf
from lossbayes.numerics._checks import headline_level, one_level, percent, whole_seed
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._company import yardsticks
from lossbayes.risk._company.copula import Copula
from lossbayes.risk._company.total import DRAWS, Total
from lossbayes.risk._covers import cover_name, covers_from_saved, covers_to_saved
from lossbayes.risk._law import Law
from lossbayes.risk._vine.conditional import Range

if TYPE_CHECKING:
    from lossbayes._output.digest import Digest

_FEWEST_OUTCOMES = 20_000
_COMPARISON_NOTE = (
    "Capital is the VaR less the mean. The square-root formula joins the parts' capitals by the "
    "correlations. Adding the VaRs is not the worst case: that is the most that any dependence "
    "could give."
)


def combine(
    parts: Mapping[Any, ModelResult],
    *,
    correlation: Any,
    nu: float = 4,
    random_seed: Seed = None,
) -> CombinedResult:
    """Add results into one total. Each keeps its own distribution, and a t copula joins them.

    The copula joins the parts' outcomes given their parameters. The doubts about those are
    independent, since the parts were fitted apart.

    Parameters
    ----------
    parts : dict
        Results by name: fitted, loaded, scaled, net of cover, or combined already. They must be
        on one basis: all money, over one horizon and at one discount.
    correlation : float, matrix, prior or "independent"
        One number for all pairs; a DataFrame by name, or an array in the order of `parts`; or a
        prior on either, as ``pm.X.dist(...)``, a frozen SciPy distribution or a function that takes
        a name. Zero is not independence: a t copula still brings extremes together.
    nu : float
        The copula's degrees of freedom. Fewer bring more extremes together; ``math.inf`` is the
        Gaussian copula.
    random_seed : int or numpy.random.Generator, optional
        Makes the result repeatable.

    Returns
    -------
    CombinedResult

    Examples
    --------
    >>> motor = lb.fit_loss_ratio([0.61, 0.74, 0.58, 0.93, 0.66, 0.71]).scaled(200)
    >>> storm = lb.present_value([0.2, 0.02], [10, 80], discount=0, horizon=1)
    >>> company = combine({"motor": motor, "storm": storm}, correlation=0.25, random_seed=1)
    >>> company.value_at_risk(0.995) < motor.value_at_risk(0.995) + storm.value_at_risk(0.995)
    True
    """
    if not isinstance(parts, Mapping) or len(parts) < 2:
        raise ValueError("parts must be a dict of two or more results, as in {'motor': fit, ...}")
    for name, part in parts.items():
        if not isinstance(part, ModelResult):
            raise TypeError(f"the part {name!r} must be the result of one model, got {part!r:.60}")
    names, seed = [str(name) for name in parts], whole_seed(random_seed)
    if len(set(names)) < len(names):
        raise ValueError("two parts have names that read the same")
    results = dict(zip(names, parts.values(), strict=True))
    bases = {name: part._predictive.basis for name, part in results.items()}
    for (first, ours), (second, theirs) in itertools.combinations(bases.items(), 2):
        if remedy := ours.difference(theirs):
            raise ValueError(f"{first!r} is {ours}, but {second!r} is {theirs}; {remedy}")
    drawn = _prior_draws(correlation, seed)
    copula = Copula.checked(correlation if drawn is None else drawn, nu, names, drawn is not None)
    result = CombinedResult(results, copula, seed)
    warn_of(result._fit_warnings)
    return result


def _prior_draws(prior: Any, seed: int) -> np.ndarray | None:
    if hasattr(prior, "rvs"):
        return prior.rvs(size=DRAWS, random_state=np.random.default_rng(seed))
    if not (callable(prior) or hasattr(prior, "owner")):
        return None
    import pymc as pm

    from lossbayes.models._compat import new_model

    with new_model() as model:
        variable = prior("correlation") if callable(prior) else prior
    if model.potentials or model.observed_RVs:
        raise ValueError("the prior of the correlation is drawn from, so it can hold no Potential")
    return pm.draw(variable, DRAWS, random_seed=seed, mode="FAST_COMPILE")


class CombinedResult(ModelResult):
    """The total of several results. `combine` makes one.

    It has no PyMC model of its own. `summary` gives each part's share of the interval.
    """

    _kind, _remedy = "combined", "Ask for a lower level."
    _reviewer = "lossbayes._company.review:TotalReview"
    _predictive: Total

    def __init__(self, results: Mapping[str, ModelResult], copula: Copula, seed: int) -> None:
        self._results = dict(results)
        self._predictive = Total({k: x._for_money() for k, x in results.items()}, copula, seed)

    def given(self, conditions: Mapping[Any, Condition]) -> Self:
        """Return this total with every figure conditional on some parts' losses: a stress test.

        Parameters
        ----------
        conditions : dict
            By part, a value or a range ``(low, high)``, which is open where an end is None. They
            are on the parts as they were combined, before any layer on this total.
        """
        what_if = self._what_if.given(conditions, self.parts)
        result = self._seen_as(replace(self._predictive, conditions=what_if.conditions))
        if not result._predictive.joined[1]:
            raise ValueError(
                f"no simulated outcome has {what_if.conditions_in_words(self.parts)}; ease it"
            )
        warn_of(result._own_warnings)
        return result

    @property
    def condition_probability(self) -> float:
        """The chance of the conditions of `given`; 0 for a value that is no atom."""
        ordered, conditions = self._predictive.ordered, self._predictive.conditions.items()
        is_point = any(
            low == high and not (ordered[k] == low).any() for k, (low, high) in conditions
        )
        return 0.0 if is_point else self._predictive.joined[1]

    def comparison(self, level: float = 0.99) -> pd.DataFrame:
        """Set the VaR beside other ways of adding the parts, each with its capital above the mean.

        The rows are the stated dependence, independence, the square-root formula, the sum of the
        parts' VaRs, and the worst case. All are before this total's own layers and conditions.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.995.
        """
        return yardsticks.comparison(self._predictive, one_level(level))

    @property
    def _what_if(self) -> WhatIf:
        return WhatIf({k: Range(*ends) for k, ends in self._predictive.conditions.items()})

    def _summary(self, level: float) -> pd.DataFrame:
        frame = super()._summary(level)
        shares, correlation = yardsticks.interval_shares(self._predictive, level)
        frame.attrs["correlation_share"] = correlation
        finite = np.isfinite(frame["mean"])
        frame["capital"] = (frame["var"] - frame["mean"]).where(finite)
        return frame.assign(interval_share=[*shares, shares.sum() + correlation])

    def _refitted(self, changes: Mapping[str, Any]) -> Any:
        total, changes = self._predictive, dict(changes)
        for name in changes.keys() - {"parts", "data", "correlation", "nu", "random_seed"}:
            raise TypeError(f"refit() got {name!r}, which is not an argument of combine")
        parts = changes.pop("parts", changes.pop("data", self._results))
        arguments: dict[str, Any] = {"nu": total.copula.nu, "random_seed": total.seed} | changes
        matrices = total.copula.matrices
        if "correlation" not in changes and matrices is not None:
            if list(map(str, parts)) != self.parts and np.ptp(total.copula.pairs(), axis=1).any():
                raise ValueError("the parts have changed, so give their correlation too")
            same = list(map(str, parts)) == self.parts
            kept = matrices if same else total.copula.pairs()[:, 0]
            result = combine(parts, correlation="independent", **arguments)
            copula = Copula.checked(kept, arguments["nu"], result.parts, drawn=True)
            result._predictive = replace(result._predictive, copula=copula)
        else:
            result = combine(
                parts, correlation=arguments.pop("correlation", "independent"), **arguments
            )
        if parts is self._results and result._predictive.seed == total.seed:
            result._predictive = replace(result._predictive, _shared={"ordered": total.ordered})
        return self._viewed(result)

    @property
    def _plain(self) -> Self:
        total = self._predictive.gross
        return self._seen_as(replace(total, conditions={}) if total.conditions else total)

    @property
    def _conditions(self) -> dict[Any, tuple[Any, Any]]:
        return {self.parts[k]: ends for k, ends in self._predictive.conditions.items()}

    def _viewed(self, plain: Any) -> Any:
        return plain.given(self._conditions) if self._conditions else plain

    def _make_model(self) -> Any:
        raise AttributeError("a total has no PyMC model or draws of its own; each of its parts has")

    _make_idata = _make_model

    def _named(self, found: Mapping[str, Sequence[str]]) -> list[str]:
        return [f"{name}: {text}" for name, texts in found.items() for text in texts]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the total, and each part's own."""
        found = {name: part.warnings for name, part in self._results.items()}
        return (*self._own_warnings, *self._named(found))

    @property
    def _own_warnings(self) -> list[str]:
        total, found = self._predictive, []
        if total.basis.is_ratio:
            found.append(
                "The parts are ratios, and their sum is not the company's ratio. Turn each into "
                "money first, with scaled(premium)."
            )
        for name, part in total.results.items():
            unusual = total.basis.years not in (None, 1) or total.basis.discount
            if part.basis.years is None and ("row" in part.basis.span or unusual):
                found.append(
                    f"{name!r} is the total of {part.basis.span}, and does not say how long that "
                    f"is. It is taken to be {total.basis.over}; if it is not, bring the parts to "
                    "one horizon."
                )
            if not part.can_repeat:
                found.append(
                    f"{name!r} was saved without the code of its family, so the interval leaves "
                    "out the doubt about its parameters."
                )
        if total.conditions and (count := total.joined[2]) < _FEWEST_OUTCOMES:
            found.append(
                f"The conditions are so rare that the figures rest on about {count:,.0f} outcomes, "
                "and are rougher than their errors say. Ease the conditions."
            )
        return found

    @property
    def _fit_warnings(self) -> list[str]:
        found = {name: part._fit_warnings for name, part in self._results.items()}
        return [*self._own_warnings, *self._named(found)]

    def _level_warnings(self, levels: Sequence[float], place: int | None, tail: bool) -> list[str]:
        names = self.parts if place is None else [self.parts[place]]
        found = {name: self._results[name]._figure_warnings(levels, None, tail) for name in names}
        return [*self._named(found), *super()._level_warnings(levels, place, tail)]

    def _others(self) -> dict[str, Law]:
        total = self._predictive
        if total.conditions:
            return {"with no condition": replace(total, conditions={}).law()}
        apart = total.copula.matrices is not None and not total.covers
        return (
            {"if independent": yardsticks.independent(total).law()} if apart else super()._others()
        )

    def _assumptions(self) -> list[str]:
        found = {name: part._assumptions() for name, part in self._results.items()}
        for name, part in self._predictive.results.items():
            if part.basis.years is None:
                found[str(name)] = [
                    f"It is taken to be {self._predictive.basis.over}.",
                    *found[str(name)],
                ]
        return [
            str(self._predictive.copula),
            "The copula joins chance alone. Doubts about the parts' parameters are independent.",
            *self._named(found),
        ]

    def _model_digest(self, levels: Sequence[float]) -> Digest:
        level, total = headline_level(levels), self._predictive
        given = self._what_if.phrase(self.parts)
        covered = ", after the parts' layers" * any(x.covers for x in total.results.values())
        by_part = self._summary(level)[["mean", "var", "tvar", "capital", "interval_share"]]
        digest = common_digest(
            total,
            levels,
            title=f"The total of {len(self.parts)} parts",
            subject=f"the total {total.basis.over}{given}{covered}",
            layers=self.layers if total.covers else None,
            warnings=self._warnings_at(levels),
            assumptions=self._assumptions(),
            plots=self._report_plots(level),
            settings={"parts": self.parts, **total.copula.settings, "random_seed": total.seed},
            by_part=by_part,
        )
        before = ", before layers and conditions" * bool(total.covers or given)
        title = f"Ways to add the parts, at {percent(level)}{before}"
        ways = Table("comparison", title, lambda: self.comparison(level), _COMPARISON_NOTE)
        note = "Interval share is how much of the doubt about the total's true VaR a part causes."
        for name, part in total.results.items():
            if layers := "; ".join(dict.fromkeys(str(x) for c in part.covers for _, x in c.layers)):
                note += f" {name!r} is {cover_name(part.covers)}: {layers}."
        if (share := by_part.attrs.get("correlation_share", 0)) > 0:
            note += f" The correlation causes {share:.0%}."
        tables = [replace(x, note=note) if x.key == "summary" else x for x in digest.tables]
        return replace(digest, tables=[tables[0], ways, *tables[1:]])

    def _model_to_saved(self) -> Saved:
        from lossbayes._output.storage import nested_to_saved

        total, parts = self._predictive, {}
        groups: dict[str, xr.Dataset] = {}
        for k, (name, part) in enumerate(self._results.items()):
            own, parts[name] = nested_to_saved(part, f"part_{k}_")
            groups |= own
        if (matrices := total.copula.matrices) is not None:
            groups["copula"] = xr.Dataset({"correlation": (("draw", "row", "column"), matrices)})
        values = {"parts": parts, "nu": total.copula.nu, "random_seed": total.seed}
        conditions = [[k, *ends] for k, ends in total.conditions.items()]
        return groups, values | {"covers": covers_to_saved(total.covers), "conditions": conditions}

    @classmethod
    def _model_from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        from lossbayes._output.storage import nested_from_saved

        parts = {name: nested_from_saved(groups, part) for name, part in values["parts"].items()}
        matrices = groups["copula"]["correlation"].to_numpy() if "copula" in groups else None
        result = cls(parts, Copula(matrices, values["nu"]), values["random_seed"])
        conditions = {k: (low, high) for k, low, high in values["conditions"]}
        covers = covers_from_saved(values["covers"])
        result._predictive = replace(result._predictive, covers=covers, conditions=conditions)
        return result
