"""How often each answer's VaR was exceeded, out of sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._output.digest import Digest, Plot, Table
from lossbayes._output.provenance import Provenance
from lossbayes._ratio.digest import ANSWERS_NOTE, describe_choices, settings_of
from lossbayes._ratio.jobs import (
    Labels,
    SeriesData,
    errors_frame,
    failure_warnings,
    key_from_json,
    key_index,
    run_series,
)
from lossbayes._ratio.state import (
    candidates_from_json,
    candidates_to_json,
    choose_seed,
    fit_families,
)
from lossbayes._result import Result
from lossbayes.data._columns.ratios import counts_rows, split_series
from lossbayes.numerics._checks import (
    as_levels,
    check_choice,
    check_count,
    headline_level,
    one_level,
    percent,
    whole_seed,
)
from lossbayes.numerics._ratio.evidence import (
    CONJUGATE_FAMILIES,
    FEWEST_VALUES,
    Candidates,
    Evidence,
    Families,
    Prior,
    Weights,
    input_warnings,
)
from lossbayes.numerics._types import Floats, Ints, Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._ratio.answers import AVERAGE, answer_names
from lossbayes.risk._ratio.exceedance import exceedance_table, score_held_out

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client
    from matplotlib.figure import Figure

CREDIBILITY = "credibility"
_SCHEMES = {
    "leave-one-out": "Each value is predicted from all the other values of its series",
    "expanding": "Each value is predicted from the earlier values of its series",
}
_REFITS_NOTE = (
    "The credibility model is fitted again for each period, from all series' earlier ratios and "
    "that period's volumes. On cube roots, its log score leaves out ratios of zero or less."
)


def backtest_loss_ratio(
    data: SeriesData,
    prior: Prior = "jeffreys",
    families: Families = CONJUGATE_FAMILIES,
    *,
    column: Labels = None,
    by: Labels = None,
    scheme: Literal["leave-one-out", "expanding"] = "leave-one-out",
    min_train: int = 5,
    weights: Weights = None,
    evidence: Evidence = "auto",
    random_seed: Seed = None,
    executor: Executor | Client | None = None,
    credibility: bool = False,
    **options: Any,
) -> LossRatioBacktest:
    """Predict each value without seeing it, and count how often each answer's VaR is exceeded.

    Parameters
    ----------
    data : array_like, pandas.DataFrame or dict
        One series or many, as for `fit_loss_ratios`.
    prior, families, column, by, weights, evidence, random_seed, executor
        As in `fit_loss_ratios`.
    scheme : {"leave-one-out", "expanding"}
        Predict from all the other values, or from the earlier ones only. A table is put in the
        order of its numeric years or dates.
    min_train : int
        The fewest values to predict from.
    credibility : bool
        Add the answer of `fit_credibility`, which is fitted again for each period from all the
        series' earlier periods. The scheme is then always "expanding", for every answer.
    **options
        With `credibility`: ``volume``, ``group``, ``period``, ``divide``, ``transform``,
        ``priors``, ``draws`` (500 here), ``tune`` (200), ``chains``, ``cores`` and
        ``progressbar`` (off), as in `fit_credibility`.

    Returns
    -------
    LossRatioBacktest

    Examples
    --------
    >>> x = [0.33, 0.42, 0.37, 0.29, 0.31, 0.35, 0.42, 0.29, 0.23, 0.27]
    >>> int(backtest_loss_ratio(x).summary(0.95).loc["normal plug-in", "exceedances"])
    2
    """
    candidates = Candidates.from_arguments(families, prior, weights, evidence)
    check_choice(scheme, "scheme", _SCHEMES)
    min_train = check_count(min_train, "min_train", FEWEST_VALUES)
    refits, seed = None, choose_seed(candidates, random_seed)
    if credibility:
        from lossbayes._credibility.refits import Refits

        refits, scheme = Refits.read(data, column, by, options), "expanding"
        seed = whole_seed(random_seed) if seed is None else seed
    elif options:
        raise TypeError(
            f"backtest_loss_ratio does not take the argument {min(options)!r} without "
            "credibility=True"
        )
    found = refits.series if refits else split_series(data, column, by)
    seconds = sum(series.count() for series in found.series.values()) * candidates.seconds
    job = partial(_test_one, candidates=candidates, scheme=scheme, min_train=min_train)
    results, errors = run_series(job, found, seconds, executor, seed)
    rows, scores, skips, messages = zip(*results.values(), strict=True)
    held_out = [found.series[key].iloc[kept] for key, kept in zip(results, rows, strict=True)]
    stacked, answers = np.concatenate(scores), answer_names(candidates.weights)
    if refits:
        keys = [key for key, kept in zip(results, rows, strict=True) for _ in kept]
        pooled, warnings = refits.score(keys, np.concatenate(rows), seed or 0)
        stacked, answers = np.dstack([stacked, pooled]), [*answers, CREDIBILITY]
        found.warnings[:0] = warnings
    # With no years to go by, values at the same place in their series are taken to share one.
    periods = [
        [str(label) for label in (kept if counts_rows(part.index) else part.index)]
        for part, kept in zip(held_out, rows, strict=True)
    ]
    trials = xr.Dataset(
        {
            "series": ("trial", np.repeat(np.arange(len(rows)), [len(kept) for kept in rows])),
            "period": ("trial", [str(label) for part in held_out for label in part.index]),
            "shared": ("trial", pd.factorize(np.concatenate(periods))[0]),
            "x": ("trial", np.concatenate(held_out)),
            "sf": (("trial", "answer"), stacked[:, 0]),
            "log_density": (("trial", "answer"), stacked[:, 1]),
        },
        {"answer": answers},
    )
    backtest = LossRatioBacktest(
        trials,
        {
            "keys": list(results),
            "key_names": found.key_names,
            "errors": list(errors.items()),
            "candidates": candidates_to_json(candidates),
            "scheme": scheme,
            "min_train": min_train,
            "seed": seed,
            "missing": int(sum(found.series[key].isna().sum() for key in results)),
            "skipped": [reason for reasons in skips for reason in reasons],
            "doubts": list(dict.fromkeys(m for each in (found.warnings, *messages) for m in each)),
        },
    )
    backtest._record(Provenance(notes=tuple(found.notes)))
    warn_of(backtest.warnings)
    return backtest


def _test_one(
    job: tuple[str, Floats], candidates: Candidates, scheme: str, min_train: int, random_seed: int
) -> tuple[list[int], Floats, list[str], list[str]]:
    """Return the rows predicted, their scores, why others were skipped, and the fits' warnings."""
    rows = np.flatnonzero(~np.isnan(job[1]))
    x = job[1][rows]
    if x.size <= min_train:
        raise ValueError(f"too few values: {x.size}, and min_train={min_train} needs one more")
    names, kept, scores, skipped = answer_names(candidates.weights), [], [], []
    messages: dict[str, None] = {}
    for i in range(min_train if scheme == "expanding" else 0, x.size):
        training = x[:i] if scheme == "expanding" else np.delete(x, i)
        try:
            average = fit_families(training, candidates, random_seed)
        except ValueError as error:
            skipped.append(str(error))
            continue
        kept.append(int(rows[i]))
        scores.append(score_held_out(average, x[i], names))
        messages |= dict.fromkeys(input_warnings(training, candidates, average.families))
    if not kept:
        raise ValueError(skipped[0])
    return kept, np.array(scores), skipped, list(messages)


class LossRatioBacktest(Result):
    """Out-of-sample predictions of one series or many. `backtest_loss_ratio` makes one.

    Attributes
    ----------
    errors : dict
        Why each series that could not be tested could not.
    """

    _kind = "loss_ratio_backtest"

    def __init__(self, trials: xr.Dataset, facts: Mapping[str, Any]) -> None:
        self._trials, self._facts = trials, dict(facts)
        self._keys = [key_from_json(key) for key in facts["keys"]]
        self.errors = {key_from_json(key): reason for key, reason in facts["errors"]}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Series and values that were left out, and the warnings of the fits."""
        messages = [*failure_warnings(self.errors, len(self._keys)), *self._facts["doubts"][:5]]
        if (more := len(self._facts["doubts"]) - 5) > 0:
            messages.append(f"The fits gave {more} more warnings.")
        if skipped := self._facts["skipped"]:
            messages.append(
                f"{len(skipped)} of the values could not be predicted and are not counted. "
                f"For the first, without it {skipped[0]}."
            )
        if self._trials["sf"].isnull().any():
            messages.append("A dropped family makes no prediction, so the answers' trials differ.")
        return tuple(messages)

    @property
    def _shared(self) -> Ints | None:
        """Each trial's period, if some share one. Files of release 0.1.0 do not say."""
        if "shared" not in self._trials or len(self._keys) == 1:
            return None
        periods = self._trials["shared"].to_numpy()
        sizes = np.bincount(periods)
        # One period alone cannot show how much periods differ.
        return periods if sizes.size > 1 and sizes.max() > 1 else None

    def _frame(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(self._trials[name].to_numpy(), columns=self._trials.indexes["answer"])

    @property
    def predictions(self) -> pd.DataFrame:
        """Each held-out value `x`, and the probability that each answer gave to exceeding it."""
        keys = key_index(self._keys, self._facts["key_names"])[self._trials["series"].to_numpy()]
        frame = self._frame("sf").rename_axis(columns=None).set_axis(keys)
        frame.insert(0, "x", self._trials["x"].to_numpy())
        return frame.set_index(
            pd.Index(self._trials["period"].to_numpy(), name="held_out"), append=True
        )

    def summary(self, level: ArrayLike = 0.99) -> pd.DataFrame:
        """Return each answer's exceedances of its VaR, and whether they fit the level.

        Parameters
        ----------
        level : float or sequence of float
            With several, the index gains a level.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper`` are the 95% interval of ``rate``, and ``p_value`` is the
            two-sided test that the true rate is ``1 - level``. For one series they are exact
            binomial ones. For several, they allow for the periods that the series share, if at
            least two periods are tested.
            ``log_score`` is the mean log density; higher is better.
        """
        sf, log_density = self._frame("sf"), self._frame("log_density")
        frames = {
            each: exceedance_table(sf, log_density, each, self._shared) for each in as_levels(level)
        }
        return pd.concat(frames, names=["level"]) if np.ndim(level) else next(iter(frames.values()))

    def var_interval(self, level: float = 0.99, probability: float = 0.9) -> NoReturn:
        """Refuse: a backtest has a VaR for each trial, and none of its own.

        Parameters
        ----------
        level, probability : float
            As for the other results.
        """
        raise TypeError(
            "a backtest has no VaR of its own; summary() gives the interval of each rate of "
            "exceedance, and fit_loss_ratios(data).var_interval() that of each series' VaR"
        )

    def by_series(self, level: float = 0.99) -> pd.DataFrame:
        """Return the trials and each answer's exceedances, with a row for each series.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        groups = (self._frame("sf") < 1 - one_level(level)).groupby(self._trials["series"].values)
        counts = pd.concat([groups.size().rename("trials"), groups.sum()], axis=1)
        return counts.set_axis(key_index(self._keys, self._facts["key_names"]))

    def plot(self, level: float = 0.99) -> Figure:
        """Plot each answer's rate of exceedance, with its interval, against the stated rate.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        from lossbayes._ratio.plots import plot_backtest

        return plot_backtest(self.summary(one_level(level)), level)

    def _digest(self, levels: Sequence[float]) -> Digest:
        level, facts = headline_level(levels), self._facts
        at, everything = percent(level), self.summary(levels)
        summary, candidates = everything.loc[level], candidates_from_json(facts["candidates"])
        pooled = CREDIBILITY in summary.index
        whose = "credibility model's" if pooled else "average's"
        average, messages = summary.loc[CREDIBILITY if pooled else AVERAGE], list(self.warnings)
        if average["p_value"] < 0.05:
            messages.append(
                f"The {whose} {at} VaR was exceeded {average['rate']:.1%} of the time, which "
                f"does not fit the stated {percent(1 - level)} (p = {average['p_value']:.2g})."
            )
        elif average["expected"] < 5:
            messages.append(
                f"Only {average['expected']:.2g} exceedances are expected at {at}, "
                "so this backtest can show little."
            )
        interval = "The 95% interval and the test allow for the periods that series share."
        if self._shared is None:
            interval = (
                "The exact 95% interval and the test treat trials as independent; series that "
                "share bad years make them too narrow."
            )
        note = f"{ANSWERS_NOTE} {interval} A higher log score is better."
        tables = [
            Table("summary", f"Exceedances of the {at} VaR", summary, note),
            Table(
                "rates", "Rate of exceedance by level", everything["rate"].unstack(0, sort=False)
            ),
            Table("levels", "Exceedances at each level", everything, detail=True),
            Table(
                "by_series", f"Exceedances at {at} by series", self.by_series(level), detail=True
            ),
        ]
        if self.errors:
            failed = errors_frame(self.errors, facts["key_names"])
            tables.append(Table("errors", "Errors", failed, detail=len(failed) > 25))
        return Digest(
            title=f"Loss ratios: backtest of {len(self._keys)} series",
            headline=f"Rate at which the {whose} {at} value at risk was exceeded",
            value=float(average["rate"]),
            warnings=messages,
            tables=tables,
            assumptions=[
                f"{_SCHEMES[facts['scheme']]}, and from at least {facts['min_train']}.",
                *describe_choices(candidates),
                *[_REFITS_NOTE] * pooled,
            ],
            plots=[Plot(f"How often each {at} VaR was exceeded.", lambda: self.plot(level))],
            settings={
                "series": len(self._keys),
                "failed": len(self.errors),
                **{name: facts[name] for name in ("missing", "scheme", "min_train")},
                **settings_of(candidates, facts["seed"]),
            },
        )

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        return {"trials": self._trials}, self._facts

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        return cls(groups["trials"], values)
