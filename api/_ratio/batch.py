"""Fit many series of loss ratios at once."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest, Plot, Table
from lossbayes._output.provenance import Provenance
from lossbayes._ratio.digest import (
    ANSWERS_NOTE,
    LESS_MEAN,
    describe_cap,
    describe_choices,
    settings_of,
)
from lossbayes._ratio.jobs import (
    Labels,
    SeriesData,
    errors_frame,
    failure_warnings,
    key_from_json,
    key_index,
    run_series,
)
from lossbayes._ratio.result import LossRatioFit
from lossbayes._ratio.state import FitState, candidates_from_json, candidates_to_json, choose_seed
from lossbayes._result import DEFAULT_LEVELS, Result
from lossbayes.data._columns.ratios import describe_key, split_series
from lossbayes.numerics._checks import as_levels, headline_level, one_level, percent
from lossbayes.numerics._ratio.evidence import (
    CONJUGATE_FAMILIES,
    Candidates,
    Evidence,
    Families,
    Prior,
    Weights,
)
from lossbayes.numerics._types import Floats, Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._ratio.answers import AVERAGE, answer_names
from lossbayes.risk._ratio.predictive import check_cap

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client
    from matplotlib.figure import Figure

_MOST_SHOWN = 25


def fit_loss_ratios(
    data: SeriesData,
    prior: Prior = "jeffreys",
    families: Families = CONJUGATE_FAMILIES,
    *,
    column: Labels = None,
    by: Labels = None,
    weights: Weights = None,
    evidence: Evidence = "auto",
    cap: float | None = None,
    random_seed: Seed = None,
    executor: Executor | Client | None = None,
) -> LossRatioBatch:
    """Fit each of many series on its own. A series that fails does not stop the others.

    Parameters
    ----------
    data : pandas.DataFrame or dict
        A table, wide or long, or a dict of series.
    prior, families, weights, evidence, cap, random_seed
        As in `fit_loss_ratio`.
    column : label or list of labels, optional
        By default, the columns that hold ratios: not years, identifiers, premiums or totals.
    by : label or list of labels, optional
        The columns whose values define a series in a long table. By default they are detected,
        and stated in ``notes``. ``by=()`` pools all rows.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        By default a process pool, or this process for a job too short to repay starting one.
        The results do not depend on it.

    Returns
    -------
    LossRatioBatch

    Examples
    --------
    >>> data = {"motor": [0.61, 0.72, 0.66, 0.70, 0.58], "fire": [0.3, 0.8, 0.4, 0.5, 0.6]}
    >>> list(fit_loss_ratios(data))
    ['motor', 'fire']
    """
    candidates = Candidates.from_arguments(families, prior, weights, evidence)
    cap = None if cap is None else check_cap(cap)
    found, seed = split_series(data, column, by), choose_seed(candidates, random_seed)
    seconds = len(found.series) * candidates.seconds
    job = partial(_fit_one, candidates=candidates)
    states, errors = run_series(job, found, seconds, executor, seed)
    fits = {key: LossRatioFit(state, cap) for key, state in states.items()}
    batch = LossRatioBatch(fits, errors, found.key_names, seed)
    batch._record(Provenance(notes=tuple(found.notes)))
    batch._table_warnings = tuple(found.warnings)
    warn_of(batch.warnings)
    return batch


def _fit_one(job: tuple[str, Floats], candidates: Candidates, random_seed: int) -> FitState:
    return FitState.fit(*job, candidates, choose_seed(candidates, random_seed))


def _brief(messages: Mapping[Any, Sequence[str]], subject: str) -> list[str]:
    each = [f"{describe_key(key)}: {text}" for key, texts in messages.items() for text in texts]
    if len(each) <= 6:
        return each
    count = sum(map(bool, messages.values()))
    return [f"{count} series have warnings about {subject}. The first is {each[0]}"]


class LossRatioBatch(Result):
    """The fits of many series, by key: ``fits["motor"]`` is a `LossRatioFit`.

    Attributes
    ----------
    fits : dict
        The fit of each series that could be fitted.
    errors : dict
        Why each of the others could not.
    """

    _kind = "loss_ratio_batch"
    _table_warnings: tuple[str, ...] = ()

    def __init__(
        self,
        fits: dict[Any, LossRatioFit],
        errors: dict[Any, str],
        key_names: list[str],
        seed: int | None,
    ) -> None:
        self.fits, self.errors = fits, errors
        self._key_names, self._seed = key_names, seed
        self._first = next(iter(fits.values()))
        self._index = key_index(fits, key_names)

    def __getitem__(self, key: Hashable) -> LossRatioFit:
        if key in self.errors:
            raise KeyError(f"{describe_key(key)} could not be fitted: {self.errors[key]}")
        return self.fits[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Failures, and the series' own warnings: in full if few, and otherwise counted."""
        messages = {key: fit._fit_warnings for key, fit in self.fits.items()}
        return (
            *self._table_warnings,
            *failure_warnings(self.errors, len(self)),
            *_brief(messages, "their data or priors"),
        )

    @property
    def model_probabilities(self) -> pd.DataFrame:
        """Each family's probability, with a row for each series."""
        averages = (fit._state.average for fit in self.fits.values())
        rows = [
            {f.name: np.exp(log) for f, log in zip(a.families, a.log_probabilities, strict=True)}
            for a in averages
        ]
        names = list(self._first._state.candidates.weights)
        return pd.DataFrame(rows, self._index, names, dtype=float).fillna(0.0)

    def value_at_risk(self, level: float = 0.99) -> pd.Series:
        """Return each series' VaR, with parameter and model risk.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        level = one_level(level)
        warn_of(self._level_warnings([level], np.inf))
        values = [fit.predictive().value_at_risk(level) for fit in self.fits.values()]
        return pd.Series(values, self._index, name="var")

    def var_interval(
        self, level: float = 0.99, probability: float = 0.9
    ) -> tuple[pd.Series, pd.Series]:
        """Return the range in which each series' true value at risk lies, given the model.

        Parameters
        ----------
        level : float
            The confidence level of the VaR.
        probability : float
            The posterior probability that the true VaR lies in the range.

        Returns
        -------
        low, high : pandas.Series
        """
        ends = [fit.var_interval(level, probability) for fit in self.fits.values()]
        frame = pd.DataFrame(ends, self._index, ["low", "high"])
        return frame["low"], frame["high"]

    def answers(self, level: float = 0.99) -> pd.DataFrame:
        """Return the VaR of every answer, with a row for each series.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        level, names = one_level(level), answer_names(self._first._state.candidates.weights)
        rows = [
            {name: answer._quantile(level) for name, answer in fit._state.answers.items()}
            for fit in self.fits.values()
        ]
        return pd.DataFrame(rows, self._index, names, dtype=float)

    def summary(self, level: float = 0.99) -> pd.DataFrame:
        """Return each series' size, the average's figures and cap, and its count of warnings.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        level = one_level(level)
        warn_of(self._level_warnings([level], self._first._cap))
        return self._summary(level)

    def _summary(self, level: float) -> pd.DataFrame:
        rows = []
        for fit in self.fits.values():
            state, cap = fit._state, fit._state.answers.table_cap(fit._cap)
            rows.append(
                {"values": state.x.size, "missing": state.missing}
                | state.answers.row(AVERAGE, level, cap)
                | {"warnings": len(fit._warnings_at([level]))}
            )
        return pd.DataFrame(rows, self._index)

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS) -> pd.DataFrame:
        """Return `summary` at each level.

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        """
        warn_of(self._level_warnings(as_levels(levels), self._first._cap))
        return self._risk(as_levels(levels))

    def _risk(self, levels: Sequence[float]) -> pd.DataFrame:
        return pd.concat({each: self._summary(each) for each in levels}, names=["level"])

    def _level_warnings(self, levels: Sequence[float], cap: float | None) -> list[str]:
        messages = {
            key: [*fit._history_warnings(levels), *fit._cap_warnings(levels, cap)]
            for key, fit in self.fits.items()
        }
        return _brief(messages, "their figures")

    def plot(self, level: float = 0.99) -> Figure:
        """Plot each series' plug-in VaR against its VaR with parameter and model risk.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        from lossbayes._ratio.plots import plot_many

        answers = self.answers(level).set_axis([describe_key(key) for key in self.fits])
        return plot_many(answers, level)

    def _digest(self, levels: Sequence[float]) -> Digest:
        level, candidates = headline_level(levels), self._first._state.candidates
        at, risk, answers = percent(level), self._risk(levels), self.answers(level)
        top = int(answers[AVERAGE].to_numpy().argmax())
        messages = {key: fit._warnings_at(levels) for key, fit in self.fits.items()}
        listed = [(key, text) for key, texts in messages.items() for text in texts]
        many, cap_note = len(self) > _MOST_SHOWN, describe_cap(self._first._cap)
        methods = " or ".join(sorted({fit.method for fit in self.fits.values()}))
        summary = risk.loc[level]
        tables = [
            Table("summary", f"The average at {at}", summary, cap_note, many, LESS_MEAN),
            Table("answers", f"Each answer's {at} VaR", answers, ANSWERS_NOTE, many),
            Table(
                "model_probabilities",
                "Model probabilities",
                self.model_probabilities,
                f"Method: {methods}.",
                many,
            ),
            Table("risk", "The average at each level", risk, cap_note, True, LESS_MEAN),
        ]
        interval = None
        unknown = max(fit._state.answers.why_no_interval for fit in self.fits.values())
        if not unknown:
            low, high = self.var_interval(level, INTERVAL_PROBABILITY)
            interval = float(low.iloc[top]), float(high.iloc[top])
            title = f"The {INTERVAL_PROBABILITY:.0%} interval of each true {at} VaR"
            frame = pd.concat([summary["var"], low, high], axis=1)
            tables.insert(1, Table("intervals", title, frame, detail=many))
        if many:
            spread = answers.quantile([0.1, 0.25, 0.5, 0.75, 0.9], interpolation="nearest")
            spread.index = pd.Index(["10%", "25%", "median", "75%", "90%"])
            title = f"The {at} VaR across the {len(self)} series"
            first = summary.head(_MOST_SHOWN)[["values", "mean", "var", "tvar", "warnings"]]
            tables[:0] = [
                Table("across_series", title, spread.T.rename_axis("answer"), ANSWERS_NOTE),
                Table("first_series", f"The first {_MOST_SHOWN} series at {at}", first, cap_note),
            ]
        if self.errors:
            failed = errors_frame(self.errors, self._key_names)
            tables.append(Table("errors", "Errors", failed, detail=len(failed) > _MOST_SHOWN))
        if listed:
            index = key_index([key for key, _ in listed], self._key_names)
            frame = pd.DataFrame({"warning": [text for _, text in listed]}, index)
            tables.append(Table("series_warnings", "Warnings by series", frame, detail=True))
        return Digest(
            title=f"Loss ratios: {len(self)} series",
            headline=f"Highest {at} value at risk ({describe_key(list(self.fits)[top])})",
            value=float(answers[AVERAGE].iloc[top]),
            warnings=[*self.warnings, *self._level_warnings(levels, self._first._cap)],
            tables=tables,
            assumptions=["Each series is fitted on its own.", *describe_choices(candidates)],
            plots=[Plot(f"Each series' {at} VaR.", lambda: self.plot(level))],
            settings={
                "series": len(self),
                "failed": len(self.errors),
                **settings_of(candidates, self._seed),
                "cap": self._first._cap,
            },
            interval=interval,
            interval_note=unknown,
        )

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups: dict[str, xr.Dataset] = {}
        states = []
        for number, (key, fit) in enumerate(self.fits.items()):
            own, state = fit._state.to_saved(f"series_{number}_")
            groups |= own
            states.append({**state, "key": key, "size": fit._state.x.size})
        x = np.concatenate([fit._state.x for fit in self.fits.values()])
        return groups | {"observed_data": xr.Dataset({"x": ("observation", x)})}, {
            "states": states,
            "errors": list(self.errors.items()),
            "candidates": candidates_to_json(self._first._state.candidates),
            "key_names": self._key_names,
            "seed": self._seed,
            "cap": self._first._cap,
            "table_warnings": list(self._table_warnings),
        }

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        candidates, states = candidates_from_json(values["candidates"]), values["states"]
        ends = np.cumsum([state["size"] for state in states])
        series = np.split(groups["observed_data"]["x"].to_numpy(), ends[:-1])
        fits = {
            key_from_json(state["key"]): LossRatioFit(
                FitState.from_saved(x, candidates, groups, state), values["cap"]
            )
            for x, state in zip(series, states, strict=True)
        }
        errors = {key_from_json(key): reason for key, reason in values["errors"]}
        batch = cls(fits, errors, values["key_names"], values["seed"])
        batch._table_warnings = tuple(values.get("table_warnings", ()))
        return batch
