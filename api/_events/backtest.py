"""How well the events model would have forecast a log's own years, beside a plain baseline."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from lossbayes._events.fit import fit_events, fit_log
from lossbayes._output.digest import Digest, Plot, Table
from lossbayes._output.progress import progress_bar
from lossbayes._output.provenance import Provenance
from lossbayes._result import Result
from lossbayes.data._events.log import read_log
from lossbayes.data._events.record import EventLog
from lossbayes.data._events.sums import Bound
from lossbayes.data._tables import TableLike
from lossbayes.data._wording import counted, listing
from lossbayes.numerics._checks import as_levels, check_count, one_level, percent, whole_seed
from lossbayes.numerics._types import Floats, Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._events.windows import FEWEST_EVENTS, FEWEST_YEARS, finished_years, window_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("events", "baseline")
SCORED = (0.5, 0.75, 0.9, 0.95, 0.99)
# Each forecast's VaR is kept at these levels, and interpolated between them.
_LEVELS = np.array([0.05, 0.25, 0.5, 0.6, 0.75, 0.85, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999])
_DRAWS = 512
_SURPRISE = 0.01


def backtest_events(
    log: TableLike,
    threshold: Any = None,
    start: Bound = None,
    end: Bound = None,
    window: int = 10,
    *,
    years: int = 12,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> EventsBacktest:
    """Forecast each of a log's last years from the years before it, and judge the forecasts.

    The baseline sees only the yearly totals. It takes log(total + threshold) as normal, and
    predicts with Student's t. A forecast needs at least five years and ten events.

    Parameters
    ----------
    log, threshold, start, end
        As in `fit_events`.
    window : int
        The years that each forecast is fitted to.
    years : int
        How many of the log's last whole years are forecast.
    random_seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    progressbar : bool
        Show the progress.
    **options
        Other arguments of `fit_events`, but for `horizon` and `discount`. By default each fit
        has 512 draws.

    Returns
    -------
    EventsBacktest

    Examples
    --------
    >>> import lossbayes as lb
    >>> test = lb.backtest_events(lb.example("breaches"), 500, pool=True, years=1)
    >>> list(test.summary(0.9).index)
    ['events', 'baseline']
    """
    allowed = inspect.signature(fit_events).parameters.keys() - {"horizon", "discount"}
    for name in options.keys() - allowed:
        raise TypeError(f"backtest_events() got {name!r}, which a forecast of one year cannot take")
    window, seed = check_count(window, "window", FEWEST_YEARS), whole_seed(random_seed)
    defaults = {"tail": "auto", "trend": "auto", "priors": None, "draws": None}
    model: dict[str, Any] = {name: options.pop(name, each) for name, each in defaults.items()}
    whole = read_log(log, threshold, start, end, **options)
    return backtest_log(whole, seed, model, window, years, progressbar)


def backtest_log(
    whole: EventLog,
    seed: int,
    model: Mapping[str, Any],
    window: int = 10,
    years: int = 12,
    progressbar: bool = True,
) -> EventsBacktest:
    """`model` holds ``tail``, ``trend``, ``priors`` and perhaps ``draws``."""
    model = {**model, "draws": model.get("draws") or _DRAWS}
    finished, notes = finished_years(whole)
    targets = finished[finished >= FEWEST_YEARS][-check_count(years, "years") :]
    windows = {int(year): window_of(whole, max(year - window, 0), year) for year in targets}
    kept = {year: found for year, found in windows.items() if found is not None}
    if not kept:
        raise ValueError(
            f"no year can be forecast: each needs {FEWEST_YEARS} years before it with "
            f"{FEWEST_EVENTS} events, and must be whole; the log covers "
            f"{listing(whole.year_labels)}"
        )
    if skipped := [whole.year_labels[year] for year in windows if year not in kept]:
        notes.append(f"Too few events came before {listing(skipped)} for a forecast.")
    shift, rows = float(whole.thresholds.min() or whole.amounts.min()), []
    means = []
    with progress_bar("Forecasting", len(kept), progressbar) as report:
        for past, totals, _ in kept.values():
            law = fit_log(past, 1.0, 0.0, seed, **model)._law()
            rows.append([law.quantile(_LEVELS)[0], _baseline(totals, shift)])
            means.append(law.mean)
            report(1)
    trials = xr.Dataset(
        {
            "var": (("year", "method", "level"), np.array(rows)),
            "outcome": ("year", [each.outcome for each in kept.values()]),
            "mean": ("year", means),
            "worst": ("year", [each.totals.max() for each in kept.values()]),
        },
        {"year": [whole.year_labels[k] for k in kept], "method": list(METHODS), "level": _LEVELS},
    )
    settings = {
        "window": window,
        **model,
        "priors": list(model["priors"] or ()),
        "random_seed": seed,
    }
    facts = {"shift": shift, "settings": settings, "warnings": list(whole.warnings)}
    backtest = EventsBacktest(trials, facts)
    backtest._record(Provenance(notes=(*whole.notes, *notes)))
    warn_of(backtest.warnings)
    return backtest


def _baseline(totals: Floats, shift: float) -> Floats:
    logs, count = np.log(totals + shift), len(totals)
    spread = logs.std(ddof=1) * np.sqrt(1 + 1 / count)
    return np.maximum(np.exp(logs.mean() + spread * special.stdtrit(count - 1, _LEVELS)) - shift, 0)


class EventsBacktest(Result):
    """Forecasts of a log's years, beside what happened. `backtest_events` makes one."""

    _kind = "events_backtest"

    def __init__(self, trials: xr.Dataset, facts: Mapping[str, Any]) -> None:
        self._trials, self._facts = trials, dict(facts)

    @property
    def score(self) -> float:
        """The model's quantile loss over the baseline's, averaged over 50, 75, 90, 95 and 99%."""
        return float(np.mean([self._summary(level).loc["events", "score"] for level in SCORED]))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the log, and levels at which the VaR was exceeded too often for chance."""
        found, count = list(self._facts["warnings"]), self._trials.sizes["year"]
        for level in SCORED[2:]:
            seen = int(self._summary(level).loc["events", "exceeded"])
            if seen and special.bdtrc(seen - 1, count, 1 - level) < _SURPRISE:
                found.append(f"The {percent(level)} VaR was exceeded in {seen} of {count} years.")
        return tuple(found)

    def forecasts(self, level: float = 0.99) -> pd.DataFrame:
        """Tabulate the ``outcome``, the ``worst`` year fitted, the model's ``mean`` and both VaRs.

        Parameters
        ----------
        level : float
            The confidence level, from 0.05 to 0.999.
        """
        level, trials, shift = one_level(level), self._trials, self._facts["shift"]
        if not _LEVELS[0] <= level <= _LEVELS[-1]:
            raise ValueError(f"level must lie between 0.05 and 0.999, got {level:g}")
        frame = trials[["outcome", "worst", "mean"]].to_pandas()
        scores = special.ndtri(trials["level"].values)
        for k, method in enumerate(METHODS):
            logs = np.log(trials["var"].values[:, k] + shift)
            found = np.exp([np.interp(special.ndtri(level), scores, each) for each in logs])
            frame[method] = np.where(found > shift * (1 + 1e-12), found - shift, 0.0)
        return frame

    def summary(self, level: ArrayLike = SCORED) -> pd.DataFrame:
        """Return how the model's VaR fared, and how the baseline's did.

        Parameters
        ----------
        level : float or sequence of float
            With several, the index gains a level.

        Returns
        -------
        pandas.DataFrame
            Of so many ``years``, those that ``exceeded`` the VaR and those ``expected`` to.
            ``quantile_loss`` is the mean of (level - [g < 0]) g, where g is the logarithm of
            (outcome + threshold) / (VaR + threshold). ``score`` is that over the baseline's.
        """
        frames = {each: self._summary(each) for each in as_levels(level)}
        return pd.concat(frames, names=["level"]) if np.ndim(level) else next(iter(frames.values()))

    def plot(self, level: float = 0.9) -> Figure:
        """Plot each year's outcome, beside the two forecasts of it.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        from lossbayes._events.plots import plot_backtest

        return plot_backtest(self.forecasts(level), self.forecasts(0.5)["events"], one_level(level))

    def _summary(self, level: float) -> pd.DataFrame:
        frame, shift = self.forecasts(level), self._facts["shift"]
        gaps = np.log(frame[list(METHODS)].add(shift).rdiv(frame["outcome"] + shift, axis=0))
        losses = ((level - (gaps < 0)) * gaps).mean()
        columns = {
            "years": len(frame),
            "exceeded": (gaps > 1e-12).sum(),
            "expected": len(frame) * (1 - level),
            "quantile_loss": losses,
            "score": losses / max(losses["baseline"], 1e-300),
        }
        return pd.DataFrame(columns).rename_axis("method")

    def _digest(self, levels: Sequence[float]) -> Digest:
        count, settings = self._trials.sizes["year"], self._facts["settings"]
        note = (
            "The score is the quantile loss over the baseline's, and punishes a VaR that is too "
            "high as well as one too low. Below 1 is better. So few years leave much to chance."
        )
        return Digest(
            title=f"Event log: backtest on {counted(count, 'year')}",
            headline="Score against the baseline, over the levels from 50 to 99%",
            value=self.score,
            warnings=self.warnings,
            tables=[
                Table("summary", "By level", self.summary(SCORED), note),
                Table("forecasts", "Each year, and its 90% VaRs", self.forecasts(0.9)),
            ],
            assumptions=[
                f"Each year is forecast from up to {settings['window']} years before it, with the "
                "amounts as they stand today.",
                "The baseline takes the logarithm of a year's total plus the threshold as normal, "
                "and predicts with Student's t.",
            ],
            plots=[Plot("Each year's total, and its 90% VaRs.", self.plot)],
            settings=settings,
        )

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        return {"trials": self._trials}, self._facts

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        return cls(groups["trials"], values)
