"""How firm a VaR is: the figure under other priors, families, data and seeds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from lossbayes._output.digest import Digest, Plot, Table
from lossbayes._output.progress import progress_bar
from lossbayes._review.findings import CLEAR, Findings
from lossbayes._review.trials import SEED, Fit, Trial
from lossbayes.data._wording import listing
from lossbayes.numerics._checks import percent
from lossbayes.numerics._warnings import RiskWarning, ignoring, warn_of
from lossbayes.risk._covers import in_words
from lossbayes.risk._law import var_and_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lossbayes._result import Result

AS_FITTED = "as fitted"
_SHOWN = 10
_OPENINGS = ("The VaR depends most on", "It depends next on", "After that, it depends on")
# As shares of the VaR: a smaller change is no finding, and a larger one is named even if it may be
# noise.
_LEAST_CHANGE, _ROUGH = 0.005, 0.03
_NOTE = (
    "Each row changes one thing. An MCSE is the error of the computation, and a change within "
    "about twice its MCSE may be noise."
)
_ASSUMPTIONS = (
    "A firmer prior counts for twice as much information as the fit's, and a weaker one for half. "
    "Neither moves its centre.",
    "A reweighted test gives new weights to the fit's own draws. Where a few draws would take most "
    "of the weight, the model is fitted again instead.",
    "The tests change one thing at a time, within the model. They are no bound on its error.",
)


def validate(
    result: Fit, level: float, backtest: bool, executor: Any, progressbar: bool
) -> Validation:
    review = result._review()
    base, error = var_and_error(fitted := result._law(), level)
    rows, phrases = {AS_FITTED: (base, error, 0.0, 0.0, "", "")}, {}
    failed: dict[str, list[str]] = {}
    with ignoring(category=RiskWarning):
        for trial, made in _run(list(review.trials()), executor, progressbar):
            name = f"{trial.part}: " * bool(trial.part) + _label(trial.name)
            try:
                if isinstance(made, BaseException):
                    raise made
                law = trial.law(made) if trial.law else result._dressed(made)._law()
            except (ValueError, ChildProcessError) as reason:
                failed.setdefault(str(reason), []).append(name)
                continue
            var, own = var_and_error(law, level)
            own *= trial.inflation
            noise = (
                law.error_of_change(fitted, level, trial.paired) * trial.inflation * (var != base)
            )
            topic = trial.topic + f" in {trial.part}" * bool(trial.part)
            rows[name] = (var, own, var - base, noise, trial.method, topic)
            phrases[name] = trial.name
        others = (
            review.possible_backtests(executor=executor, progressbar=progressbar)
            if backtest
            else {}
        )
        doubts = result._warnings_at([level])
    columns = ["var", "var_mcse", "change", "change_mcse", "method", "topic"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("test")
    table.insert(4, "relative_change", table["change"] / (abs(base) or math.nan))
    own_doubts = [f"No figure for {listing(names)}: {why}" for why, names in failed.items()]
    own_doubts += [*review.notes, *_backtest_warnings(others)]
    facts = {
        "level": level,
        "covers": in_words(result._predictive.covers),
        "basis": str(result._predictive.basis),
        "warnings": [*own_doubts, *doubts],
        "backtest": backtest,
        "phrases": phrases,
    }
    validation = Validation(table, facts, others)
    validation._record(result._provenance)
    warn_of(own_doubts)
    return validation


def _label(name: str) -> str:
    """A test's name without its article, as a table shows it."""
    article, _, rest = name.partition(" ")
    return rest if article in ("a", "the") else name


def _run(
    trials: Sequence[Trial], executor: Any, progressbar: bool
) -> Iterator[tuple[Trial, Fit | BaseException]]:
    """Each test with its fit, or with why it has none."""
    sent: dict[int, Any] = {}
    if executor is not None:
        from lossbayes._batch.run import run_batch

        jobs = {k: trial.make for k, trial in enumerate(trials) if trial.portable}
        batch = run_batch(_call, jobs, executor=executor, progressbar=progressbar, warn=False)
        sent = {**batch.results, **batch.errors}
    with progress_bar("Testing", len(trials), progressbar) as advance:
        for k, trial in enumerate(trials):
            try:
                made = sent.pop(k) if k in sent else trial.make()
            except ValueError as reason:
                made = reason
            if getattr(made, "partial", False):
                raise KeyboardInterrupt
            yield trial, made
            advance(1)


def _call(make: Any) -> Any:
    return make()


def _backtest_warnings(backtests: dict[str, Any]) -> Iterator[str]:
    for part, backtest in backtests.items():
        yield from (f"Backtest{f' of {part}' * bool(part)}: {text}" for text in backtest.warnings)


class Validation(Findings):
    """A VaR under other priors, families, data and seeds. A result's `validate` makes one."""

    _kind = "validation"

    def summary(self) -> pd.DataFrame:
        """Return a row for the fit, and one for each test.

        Returns
        -------
        pandas.DataFrame
            The ``var`` and its ``change`` from the fit's, each with its numerical error
            (``_mcse``), the ``relative_change``, the ``method`` and the ``topic`` of the test.
            ``change_mcse`` is a standard error. ``var_mcse`` is as in the fit's `risk`, which for
            an event log is a bound of 2.5 standard errors.
        """
        return self._table.copy()

    @property
    def findings(self) -> tuple[str, ...]:
        """The things that the VaR most depends on, in words and from the largest."""
        if self._tests.empty:
            return ("No test could be made.",)
        tests = self._tests[~self._tests["topic"].str.startswith(SEED)]
        tests = tests[(tests["change"] != 0) & ~(tests["relative_change"].abs() < _LEAST_CHANGE)]
        clear = tests["change"].abs() > CLEAR * tests["change_mcse"]
        topics = [*tests[clear].groupby("topic", sort=False)][: len(_OPENINGS)]
        found = [
            f"{opening} {topic}. It {', and '.join(_moves(rows, self._facts['phrases']))}."
            for opening, (topic, rows) in zip(_OPENINGS, topics, strict=False)
        ]
        least = topics[-1][1]["change"].abs().max() if topics else 0
        rough = tests[~clear & (tests["change"].abs() > least)]
        rough = rough[~rough["topic"].isin([topic for topic, _ in topics])]
        if len(rough) and rough["relative_change"].abs().iloc[0] > _ROUGH:
            move = next(_moves(rough.head(1), self._facts["phrases"]))
            return (*found, f"The VaR {move}, but that may be noise. More draws would tell.")
        other = "other " * bool(found)
        rest = f"No {other}test moves the VaR by more than its noise, or by half a percent."
        return (*found, *[rest] * (len(found) < len(_OPENINGS)))

    @property
    def backtests(self) -> dict[str, Result]:
        """The model's backtest, under the name "", or those of a total's parts by their names."""
        return dict(self._others)

    def plot(self) -> Figure:
        """Plot the tornado: how far the tests of each topic move the VaR."""
        from lossbayes._review.plots import plot_tornado

        return plot_tornado(self._table.loc[AS_FITTED], self._tests, self.level)

    @property
    def _tests(self) -> pd.DataFrame:
        """From the largest change down."""
        tests = self._table.drop(AS_FITTED)
        return tests.sort_values("change", key=abs, ascending=False, kind="stable")

    def _digest(self, levels: Sequence[float]) -> Digest:
        fitted, tests, at = self._table.loc[AS_FITTED], self._tests, percent(self.level)
        some = f"The {_SHOWN} of {len(tests)} tests" if len(tests) > _SHOWN else "The tests"
        largest = tests.iloc[:_SHOWN][["var", "change", "change_mcse", "relative_change"]]
        each = self._table.drop(columns="topic")
        tables = [
            Table("largest_changes", f"{some} that move the {at} VaR most", largest, _NOTE),
            Table("validation", f"Each test of the {at} VaR", each, detail=True),
        ]
        for part, backtest in self._others.items():
            own = backtest._digest([0.9, 0.95, 0.99])
            first = next(table for table in own.tables if not table.detail)
            title = f"{part}: " * bool(part) + f"{own.title}. {first.title}"
            tables.append(
                replace(first, key=f"backtest_{part}".strip("_"), title=title, main=False)
            )
        unmade = self._facts["backtest"] and not self._others
        caption = "How far the tests of each topic move the VaR. A whisker is twice the MCSE."
        return Digest(
            title="How firm the figure is",
            headline=self._var_name,
            value=float(fitted["var"]),
            error=float(fitted["var_mcse"]),
            basis=self._facts["basis"],
            warnings=self.warnings,
            findings=self.findings,
            tables=tables,
            plots=[Plot(caption, self.plot)] * (not tests.empty),
            assumptions=[*_ASSUMPTIONS, *["The data allow no backtest."] * unmade],
            settings={"level": self.level},
        )

    def _added_to(self, digest: Digest) -> Digest:
        """The digest of the fit, led by these tests."""
        own = self._digest([self.level])
        first, *others = own.tables
        tables = [replace(table, main=False) for table in digest.tables]
        return replace(
            digest,
            warnings=list(dict.fromkeys([*digest.warnings, *own.warnings])),
            findings=own.findings,
            tables=[first, *tables, *others],
            plots=[*own.plots, *digest.plots],
            assumptions=[*digest.assumptions, *own.assumptions],
        )


def _moves(tests: pd.DataFrame, phrases: dict[Any, str]) -> Iterator[str]:
    """The largest rise and the largest fall, from tests in order of size."""
    for name, test in tests.groupby(tests["change"] > 0, sort=False).head(1).iterrows():
        share = abs(test["relative_change"])
        size = (
            f"{abs(test['change']):,.3g}"
            if math.isnan(share)
            else f"{share:.{int(share < 0.095)}%}"
        )
        yield f"{'rises' if test['change'] > 0 else 'falls'} by {size} with {phrases[name]}"
