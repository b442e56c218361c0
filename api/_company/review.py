"""How a total could have been different: in each of its parts, and in their dependence."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from lossbayes._company.combined import CombinedResult
from lossbayes._core.result import ModelResult
from lossbayes._result import Result
from lossbayes._review import trials as common
from lossbayes._review.path import UNSPLIT, difference_between, path_between
from lossbayes._review.review import Review
from lossbayes._review.trials import Make, Step, Trial
from lossbayes.numerics._types import Floats
from lossbayes.risk._company.copula import Copula
from lossbayes.risk._company.total import TotalLaw
from lossbayes.risk._covers import apply_covers
from lossbayes.risk._law import Law
from lossbayes.risk._scaled import scaled_law
from lossbayes.risk._simulated import Outcomes

DEPENDENCE = "how the parts move together"
# A changed part's outcomes are brought to its new law at these levels.
_LEVELS = special.expit(np.linspace(-4, 8, 49))


class TotalReview(Review):
    subject = "a total"
    fit: CombinedResult

    @cached_property
    def _reviews(self) -> dict[str, Review]:
        return {name: part._review() for name, part in self.fit._results.items()}

    def trials(self) -> Iterator[Trial]:
        total = self.fit._predictive
        for name, copula in _other_copulas(total.copula, len(total.parts)):
            make = partial(self._joined, copula)
            yield Trial(DEPENDENCE, name, make, portable=False)
        for part, review in self._reviews.items():
            for trial in review.trials():
                name = part + f": {trial.part}" * bool(trial.part)
                law = partial(self._law_with, part, trial)
                whole = partial(self._total_with, part, trial)
                yield trial._replace(part=name, law=law, whole=whole)
            self.notes += [f"{part}: {note}" for note in review.notes]
        make = partial(CombinedResult, self.fit._results, total.copula, total.seed + 1)
        yield Trial(common.SEED, "another seed", make, portable=False)

    def _joined(self, copula: Copula) -> CombinedResult:
        return self.fit._seen_as(replace(self.fit._predictive, copula=copula))

    def _total_with(self, name: str, trial: Trial, made: ModelResult) -> CombinedResult:
        part = self.fit._results[name]._dressed(trial.whole(made) if trial.whole else made)
        total = self.fit._seen_as(self.fit._predictive.with_part(name, part._for_money()))
        total._results = self.fit._results | {name: part}
        return total

    def _law_with(self, name: str, trial: Trial, made: ModelResult) -> Law:
        """The total's law, with one part changed. That part's outcomes keep their ranks."""
        shown = getattr(self.shown, "_source", self.shown)._predictive
        part, place = self.fit._results[name], self.fit.parts.index(name)
        law = trial.law(made) if trial.law else part._dressed(made)._for_money().law()
        old, new = self._quantiles[name], law.quantile(_LEVELS)[0]
        # Outcomes on an atom have no ranks to keep, and a condition would pick other ranks.
        if shown.conditions or np.diff([old, new]).min() <= 1e-9 * abs(old[-1]):
            return self.shown._dressed(self._total_with(name, trial, made))._law()
        laws = [each.law() for each in shown.results.values()]
        losses = shown.joined[0].reshape(-1, len(laws)).copy()
        losses[:, place] = _moved(losses[:, place], old, new)
        laws[place] = law
        scaled, covers = losses[:, None] * self.shown._factor, self.shown._predictive.covers
        errors = [scaled_law(each, self.shown._factor) for each in laws]
        return TotalLaw(Outcomes(apply_covers(covers, scaled).sum(axis=2)), errors)

    @cached_property
    def _quantiles(self) -> dict[Any, Floats]:
        return {k: x.law().quantile(_LEVELS)[0] for k, x in self.fit._predictive.results.items()}

    def backtests(self, **running: Any) -> dict[str, Result]:
        return {
            part + f": {inner}" * bool(inner): backtest
            for part, review in self._reviews.items()
            for inner, backtest in review.possible_backtests(**running).items()
        }

    def steps(self, new: Review, from_scratch: bool) -> tuple[list[Step], bool]:
        before, after = self.fit._predictive, new.fit._predictive
        parts: dict[str, Make] = {k: partial(_itself, x) for k, x in self.fit._results.items()}
        found, is_noisy = [], before.seed != after.seed
        for name in (name for name in list(parts) if name in new.fit._results):
            old_part, new_part = self.fit._results[name], new.fit._results[name]
            steps, notes, noisy = [Step(UNSPLIT, partial(_itself, new_part))], list[str](), False
            if not difference_between(old_part, new_part):
                steps, notes, noisy = path_between(old_part, new_part)
            self.notes += [f"{name}: {note}" for note in notes]
            is_noisy |= noisy
            for step in steps:
                parts = parts | {name: step.make}
                make = partial(_combined, parts, before.copula, before.seed)
                found.append(step._replace(name=f"{name}: {step.name}", make=make))
        if {*before.parts} != {*after.parts}:
            parts = {k: parts.get(k, partial(_itself, x)) for k, x in new.fit._results.items()}
            make = partial(_combined, parts, after.copula, before.seed)
            return [*found, Step("parts added or removed", make)], is_noisy
        order, copula = [after.parts.index(name) for name in before.parts], after.copula
        if copula.matrices is not None:
            copula = copula._replace(matrices=copula.matrices[:, order][:, :, order])
        if not _alike(before.copula, copula):
            found.append(Step("dependence", partial(_combined, parts, copula, before.seed)))
        # Parts in another order meet other random numbers.
        return found, is_noisy or before.parts != after.parts


def _itself(result: ModelResult) -> ModelResult:
    return result


def _combined(parts: Mapping[str, Make], copula: Copula, seed: int) -> CombinedResult:
    return CombinedResult({name: make() for name, make in parts.items()}, copula, seed)


def _moved(values: Floats, old: Floats, new: Floats) -> Floats:
    """From one law to another, by their quantiles. Beyond the last, they keep their proportion."""
    if old[0] > 0 and new[0] > 0:
        old, new = np.append(0, old), np.append(0, new)
    slope = new[-1] / old[-1] if old[-1] > 0 else 1.0
    beyond = np.minimum(values - old[0], 0) + slope * np.maximum(values - old[-1], 0)
    return np.interp(values, old, new) + beyond


def _other_copulas(copula: Copula, size: int) -> Iterator[tuple[str, Copula]]:
    matrices, nu = copula
    if matrices is None:
        yield "a correlation of 0.25", Copula(np.where(np.eye(size), 1, 0.25)[None], nu)
        return
    yield "independent parts", Copula(None, nu)
    if copula.pairs().any():
        yield "halved correlations", Copula((matrices + np.eye(size)) / 2, nu)
    yield "correlations halfway to 1", Copula((matrices + 1) / 2, nu)
    if nu < math.inf:
        yield "a Gaussian copula", Copula(matrices, math.inf)
    if nu >= 2:
        fewer = min(nu / 2, 4)
        yield f"nu = {fewer:g}", Copula(matrices, fewer)


def _alike(one: Copula, other: Copula) -> bool:
    """Two seeds give other draws of one prior, whose means and spreads agree within their error."""
    if one.matrices is None or other.matrices is None:
        return one.matrices is other.matrices
    ours, theirs = one.pairs(), other.pairs()
    slack = 4 * np.hypot(ours.std(axis=0), theirs.std(axis=0)) / math.sqrt(len(ours))
    gaps = [f(ours, axis=0) - f(theirs, axis=0) for f in (np.mean, np.std)]
    return one.nu == other.nu and len(ours) == len(theirs) and bool(np.all(np.abs(gaps) <= slack))
