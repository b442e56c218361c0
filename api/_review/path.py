"""The results that lie between an earlier one and a later one, a change at a time."""

from __future__ import annotations

from functools import cache, partial
from typing import TYPE_CHECKING, Any

from lossbayes._output.provenance import installed_versions
from lossbayes._review.trials import EXPOSURE, RELEASE, Make, Step, UnknownError

if TYPE_CHECKING:
    from lossbayes._core.result import ModelResult

UNSPLIT = "changes that cannot be split"


def check_comparable(old: ModelResult, new: ModelResult) -> None:
    if difference := difference_between(old, new):
        raise ValueError(difference)


def difference_between(old: ModelResult, new: ModelResult) -> str:
    """Why one result cannot lead to the other; nothing if it can."""
    kinds = [each._review().subject for each in (old, new)]
    if kinds[0] != kinds[1]:
        return f"the old result is {kinds[0]}, but the new one is {kinds[1]}; compare two of a kind"
    ours, theirs = (each._predictive.basis for each in (old, new))
    remedy = ours.difference(theirs)
    if not remedy and None in (ours.years, theirs.years) and ours.span != theirs.span:
        remedy = "give both one horizon, with over(periods)"
    return remedy and f"the old result is {ours}, but the new one is {theirs}; {remedy}"


def path_between(old: ModelResult, new: ModelResult) -> tuple[list[Step], list[str], bool]:
    """The steps, why any could not be split, and whether noise is left after the last."""
    before, after, notes = old._review(), new._review(), list[str]()
    release = old._provenance.versions.get("lossbayes")
    try:
        if _is_earlier(new):
            raise UnknownError("the later fit was made by an earlier release")
        fits, is_noisy = before.steps(after, _is_earlier(old))
    except UnknownError as reason:
        same = before.is_same_fit(after)
        fits, is_noisy = [Step(UNSPLIT, lambda: after.fit)] * (not same), False
        notes += [f"What changed in the fit cannot be split, since {reason}."] * (not same)
    if fits and fits[0].name == RELEASE:
        notes.append(
            f"The step '{RELEASE}' is from release {release} to this one, on the old inputs."
        )
    notes += before.notes
    if fits and not is_noisy:
        fits[-1] = fits[-1]._replace(make=lambda: after.fit)
    fits = [step._replace(make=cache(step.make)) for step in fits]
    last: Make = fits[-1].make if fits else lambda: before.fit
    steps = [step._replace(make=partial(_dressed, old, step.make)) for step in fits]
    if old._factor != new._factor:
        steps.append(
            Step(
                f"{EXPOSURE}: scale", partial(_dressed, old, last, new._factor / old._factor), True
            )
        )
    terms = _terms(old), _terms(new)
    if changed := [name for name, value in terms[0].items() if value != terms[1][name]]:
        steps.append(Step(" and ".join(changed), partial(_dressed, new, last), True))
    if steps and not is_noisy:
        steps[-1] = steps[-1]._replace(make=lambda: new)
    return [step._replace(make=cache(step.make)) for step in steps], notes, is_noisy


def _is_earlier(result: ModelResult) -> bool:
    made, now = result._provenance.versions.get("lossbayes", ""), installed_versions()["lossbayes"]
    return made.split(".")[:2] != now.split(".")[:2]


def _dressed(like: ModelResult, make: Make, scale: float = 1) -> ModelResult:
    return like._dressed(make(), scale)


def _terms(result: ModelResult) -> dict[str, Any]:
    """The layers and the conditions, with their parts by name."""
    covers = [(result._each_of(c), c.total, c.ceded) for c in result._predictive.covers]
    return {"cover": covers, "conditions": result._conditions}
