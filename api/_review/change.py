"""Why a VaR moved: a waterfall from one fit to another."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from lossbayes._core.result import ModelResult
from lossbayes._output.digest import Digest, Plot, Table
from lossbayes._output.format import format_within
from lossbayes._output.progress import progress_bar
from lossbayes._review.findings import CLEAR, Findings
from lossbayes._review.path import UNSPLIT, check_comparable, path_between
from lossbayes.data._wording import listing
from lossbayes.numerics._checks import one_level, percent
from lossbayes.numerics._warnings import RiskWarning, ignoring, warn_of
from lossbayes.risk._covers import in_words
from lossbayes.risk._law import Law, var_and_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOISE = "simulation noise"
_NAMED, _MOST_NOISE = 3, 5
_LOUD = (
    f"The simulation noise is over {_MOST_NOISE} times its standard error. So the fits may differ "
    "in a way that no step shows, or their chains may not have converged."
)
_NOTE = (
    "Each step keeps those above it, so the changes add up, but for rounding. Its VaR is the "
    "figure after it. An MCSE is the error of the computation, and a change within twice its MCSE "
    "may be noise."
)
_ASSUMPTIONS = (
    "The order is: revised past data, new data, exposure, each setting, each prior, cover, and "
    "last the noise. A total takes its parts in turn, and then their dependence. Changes that act "
    "together fall to the later step, so another order would share them out differently.",
    "A period that the later fit drops counts as new data, unless it has a step of its own.",
    "Every step uses the earlier fit's seed and number of draws. The last row is the effect of "
    "taking the later fit's instead.",
)


def explain_change(
    old: ModelResult, new: ModelResult, level: float = 0.99, *, progressbar: bool = True
) -> ChangeExplanation:
    """Split the change from one VaR to another into steps that add up to it.

    The steps are revised past data, new data, exposure, each changed setting or prior, and cover.
    Each takes a fit. Simulation noise is shown apart, and what cannot be split is one step.

    Parameters
    ----------
    old, new : result
        Two results of one model, or two totals, on one basis. They may have been loaded.
    level : float
        The confidence level, such as 0.995.
    progressbar : bool
        Show progress on standard error.

    Returns
    -------
    ChangeExplanation

    Examples
    --------
    >>> old = lb.fit_loss_ratio([0.61, 0.74, 0.58, 0.93, 0.66])
    >>> new = lb.fit_loss_ratio([0.61, 0.74, 0.58, 0.95, 0.66, 0.71])
    >>> list(explain_change(old, new, 0.995, progressbar=False).summary().index)
    ['revised past data', 'new data', 'simulation noise']
    """
    for name, result in ("old", old), ("new", new):
        if not isinstance(result, ModelResult):
            raise TypeError(
                f"{name} must be the result of one model or a total, got {result!r:.60}"
            )
    level = one_level(level)
    check_comparable(old, new)
    rows, waiting, before = {}, list[str](), old._law()

    def add(name: str, law: Law, same_draws: bool = False) -> None:
        nonlocal before
        (var, error), start = var_and_error(law, level), before.at(level)
        # On the same draws, a figure's error is about in proportion to the figure.
        share = abs(var - start) / (math.hypot(var, start) or 1) if same_draws else 1
        noise = law.error_of_change(before, level, share) * (var != start)
        rows[name], before = (var - start, noise, var, error), law

    with ignoring(category=RiskWarning):
        steps, notes, is_noisy = path_between(old, new)
        with progress_bar("Refitting", len(steps), progressbar) as advance:
            for name, make, same_draws in steps:
                waiting.append(name)
                try:
                    if getattr(made := make(), "partial", False):
                        raise KeyboardInterrupt
                    add(listing(waiting, 99), made._law(), same_draws and len(waiting) == 1)
                    waiting = []
                except ValueError as reason:
                    notes.append(f"The step '{name}' has no figure of its own: {reason}")
                advance(1)
        if waiting:
            add(listing(waiting, 99), new._law())
        if not is_noisy and new._law().at(level) != before.at(level):
            add(UNSPLIT if UNSPLIT not in rows else f"other {UNSPLIT}", new._law())
        add(NOISE, new._law())
        doubts = [f"The later fit: {text}" for text in new._warnings_at([level])]
    if abs(rows[NOISE][0]) > _MOST_NOISE * rows[NOISE][1] > 0:
        doubts.insert(0, _LOUD)
        warn_of([_LOUD])
    columns = ["change", "change_mcse", "var", "var_mcse"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("step")
    facts = {
        "level": level,
        "covers": in_words(new._predictive.covers),
        "basis": str(new._predictive.basis),
        "start": var_and_error(old._law(), level),
        "notes": notes,
        "warnings": doubts,
    }
    explanation = ChangeExplanation(table, facts, {})
    sources = [each._provenance.source for each in (old, new)]
    explanation._record(type(new._provenance)(" and ".join(dict.fromkeys(filter(None, sources)))))
    return explanation


class ChangeExplanation(Findings):
    """The steps from one VaR to another. `explain_change` makes one."""

    _kind = "change"

    def summary(self) -> pd.DataFrame:
        """Return a row for each step, in their order. The last is the simulation noise.

        Returns
        -------
        pandas.DataFrame
            The step's ``change``, and the ``var`` after it, each with its numerical error
            (``_mcse``). The changes add up to the new VaR less the old.
        """
        return self._table.copy()

    @property
    def findings(self) -> tuple[str, ...]:
        """The change and its largest steps in words, and why any step could not be split."""
        return (*self._in_words(), *self._facts["notes"])

    def plot(self) -> Figure:
        """Plot the waterfall from the old VaR to the new."""
        from lossbayes._review.plots import plot_waterfall

        return plot_waterfall(self._facts["start"], self._table, self.level)

    def _in_words(self) -> Iterator[str]:
        (old, error), last = self._facts["start"], self._table.iloc[-1]
        before, after = format_within(old, error), format_within(last["var"], last["var_mcse"])
        share = f", by {last['var'] / old - 1:+.1%}" if old > 0 else ""
        yield f"The {percent(self.level)} VaR went from {before} to {after}{share}."
        steps = self._table.drop(NOISE).sort_values("change", key=abs, ascending=False)
        steps = steps[steps["change"] != 0]
        for name, step in steps.head(_NAMED).iterrows():
            size = format_within(abs(step["change"]), step["change_mcse"])
            verb = "raised" if step["change"] > 0 else "lowered"
            unclear = ", which may be noise" * bool(
                abs(step["change"]) < CLEAR * step["change_mcse"]
            )
            yield f"The step '{name}' {verb} it by {size}{unclear}."
        if steps.empty and last["change"]:
            yield "The change is all simulation noise."

    def _digest(self, levels: Sequence[float]) -> Digest:
        (old, error), last = self._facts["start"], self._table.iloc[-1]
        return Digest(
            title="Why the figure moved",
            headline=f"Change in the {self._var_name}",
            value=float(last["var"] - old),
            error=math.hypot(error, last["var_mcse"]),
            basis=self._facts["basis"],
            warnings=self.warnings,
            findings=self.findings,
            tables=[Table("steps", "The steps, in their order", self._table, _NOTE)],
            plots=[Plot("From the earlier VaR to the later, step by step.", self.plot)],
            assumptions=_ASSUMPTIONS,
            settings={"level": self.level},
        )
