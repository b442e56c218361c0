"""How well the vine's VaR holds when it is fitted to a few rows of a large table."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._batch.run import run_batch
from lossbayes._output.digest import Digest, Plot, Table
from lossbayes._output.provenance import Provenance
from lossbayes._result import Result
from lossbayes._vine.fit import fit_vine
from lossbayes.data._columns.cells import choose_cells
from lossbayes.data._margins.scenarios import as_scenarios
from lossbayes.data._margins.table import FEWEST_ROWS, OTHER_COLUMNS, bin_table, match_cell
from lossbayes.data._tables import TableLike, as_frame
from lossbayes.numerics._checks import (
    as_levels,
    check_count,
    headline_level,
    one_level,
    percent,
    whole_seed,
)
from lossbayes.numerics._types import Floats, Seed
from lossbayes.numerics._warnings import RiskWarning, ignoring, warn_of
from lossbayes.risk._simulated import quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODEL, PLAIN = "vine", "sample quantile"
# Each fit's VaR is kept at these levels, and interpolated between them.
_LEVELS = np.unique(np.r_[0.9, 0.95, 0.975, 0.99, 0.995, 0.999, 1 - np.geomspace(0.999, 1e-4, 150)])
_SOLVENCY_LEVEL = 0.995
# The noise of one short fit averages out over the samples.
_RUN = {"draws": 250, "tune": 200, "chains": 2}
_OUTCOMES = 200_000
_FEWEST_ROWS_BEYOND = 5
_TOO_OFTEN = 1.5


def backtest_vine(
    table: TableLike,
    rows: int = 50,
    *,
    samples: int = 60,
    columns: Sequence[Hashable] | None = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> VineBacktest:
    """Fit the vine to small samples of a table, and judge each VaR on the whole table.

    The table stands for the truth, so it should be many times as long as a sample. A cell that is
    constant in a sample, as one that seldom loses can be, stays at that value.

    Parameters
    ----------
    table : pandas.DataFrame or array_like
        One column a cell. Rows with a missing value are left out, since they have no total.
    rows : int
        The rows in each sample, drawn with replacement.
    samples : int
        The number of samples, and so of fits.
    columns : list, optional
        The cells, as in `fit_vine`.
    random_seed, executor, cores, progressbar
        As in `run_batch`.
    **options
        Other arguments of `fit_vine`. By default each fit has two chains of 250 draws.

    Returns
    -------
    VineBacktest

    Examples
    --------
    >>> import lossbayes as lb
    >>> test = lb.backtest_vine(lb.example("thesis"), samples=2, random_seed=1, progressbar=False)
    >>> list(test.summary(0.99).index)
    ['vine', 'sample quantile']
    """
    for name in options.keys() - inspect.signature(fit_vine).parameters.keys():
        raise TypeError(f"backtest_vine() got {name!r}, which is not an argument of fit_vine")
    frame, seed = as_frame(table), whole_seed(random_seed)
    choice = choose_cells(frame, columns)
    options["scenarios"] = as_scenarios(options.get("scenarios"))
    binned = bin_table(frame[choice.used], options.get("bins", "auto"), options["scenarios"])
    whole = pd.DataFrame(binned.losses, columns=binned.names).dropna()
    if check_count(rows, "rows", FEWEST_ROWS) >= len(whole):
        raise ValueError(
            f"rows must be well below the table's {len(whole):,} complete rows, got {rows:,}"
        )
    rng = np.random.default_rng(seed)
    drawn = rng.integers(len(whole), size=(check_count(samples, "samples", 2), rows))
    batch = run_batch(
        partial(_fit_sample, options=_RUN | options),
        {number: whole.iloc[chosen] for number, chosen in enumerate(drawn)},
        executor=executor,
        random_seed=seed,
        cores=cores,
        progressbar=progressbar,
        warn=False,
    )
    errors = [str(error) for error in batch.errors.values()]
    if len(batch.results) < 2:
        raise ValueError(f"{len(errors)} of the {samples} samples could not be fitted: {errors[0]}")
    totals = whole.to_numpy().sum(axis=1)
    trials = xr.Dataset(
        {
            "total": ("row", totals),
            "var": (("sample", "level"), list(batch.results.values())),
            "sample_total": (("sample", "sample_row"), totals[drawn[list(batch.results)]]),
        },
        {"level": _LEVELS},
    )
    plain = {
        k: v if isinstance(v, str | int | float | None) else "the user's own"
        for k, v in options.items()
        if k != "scenarios" or v
    }
    backtest = VineBacktest(
        trials,
        {
            "settings": {
                "rows": int(rows),
                "samples": int(samples),
                **_RUN,
                **plain,
                "random_seed": seed,
            },
            "errors": errors,
            "incomplete": len(frame) - len(whole),
            "input_warnings": list(frame.attrs.get("warnings", ())),
        },
    )
    backtest._record(Provenance(notes=(*frame.attrs.get("notes", ()), *choice.describe())))
    warn_of(backtest.warnings)
    return backtest


def _fit_sample(sample: pd.DataFrame, options: Mapping[str, Any], random_seed: int) -> Floats:
    """The total's VaR at each of the levels."""
    names = list(sample)
    stated = {match_cell(each.cell, names, "a scenario") for each in options["scenarios"]}
    cells = [name for name in names if sample[name].nunique() > 1 or name in stated]

    def is_fitted(key: Hashable, argument: str) -> bool:
        return key == OTHER_COLUMNS or match_cell(key, names, argument) in cells

    own = dict(options)
    for name, value in options.items():
        if isinstance(value, Mapping):
            own[name] = {key: item for key, item in value.items() if is_fitted(key, name)}
        elif name == "order" and not isinstance(value, str):
            own[name] = [key for key in value if is_fitted(key, name)]
    with ignoring(category=RiskWarning):
        fit = fit_vine(
            sample, columns=cells, random_seed=random_seed, cores=1, progressbar=False, **own
        )
    if fit.partial:
        raise KeyboardInterrupt
    totals = np.asarray(fit.simulate(_OUTCOMES, random_seed)).sum(axis=1)
    return quantiles(totals, _LEVELS) + sample.drop(columns=cells).iloc[0].sum()


class VineBacktest(Result):
    """The VaRs of small samples, set against their whole table. `backtest_vine` makes one."""

    _kind = "vine_backtest"

    def __init__(self, trials: xr.Dataset, facts: Mapping[str, Any]) -> None:
        self._trials, self._facts = trials, dict(facts)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the backtest at any level."""
        found = list(self._facts["input_warnings"])
        if errors := self._facts["errors"]:
            found.append(
                f"{len(errors)} of the samples could not be fitted, and are not counted. For the "
                f"first: {errors[0]}."
            )
        if count := self._facts["incomplete"]:
            found.append(f"Rows with a missing value ({count:,}) have no total, and are left out.")
        return tuple(found)

    def _var(self, level: float) -> pd.DataFrame:
        """Each sample's VaR by each method."""
        kept = self._trials["level"].values
        if not kept[0] <= level <= kept[-1] + 1e-12:
            raise ValueError(f"level must lie between {kept[0]:g} and {kept[-1]:g}, got {level:g}")
        return pd.DataFrame(
            {
                MODEL: [np.interp(level, kept, var) for var in self._trials["var"].values],
                PLAIN: np.quantile(self._trials["sample_total"].values, level, axis=1),
            }
        )

    def _summary(self, level: float) -> pd.DataFrame:
        totals, var = self._trials["total"].values, self._var(level)
        truth = float(quantiles(totals, level))

        def loss(value: float) -> float:
            return float(np.mean((level - (totals < value)) * (totals - value)))

        exceedance = var.map(lambda value: np.mean(totals > value) / (1 - level))
        score = var.map(loss) / loss(truth)
        columns = {
            "exceedance": exceedance.mean(),
            "exceedance_se": exceedance.sem(),
            "score": score.mean(),
            "score_se": score.sem(),
            "median_var": var.median(),
            "table_var": truth,
        }
        return pd.DataFrame(columns).rename_axis("method")

    def summary(self, level: ArrayLike = 0.99) -> pd.DataFrame:
        """Return how the vine's VaR fared, and how the sample's own quantile did.

        Parameters
        ----------
        level : float or sequence of float
            With several, the index gains a level.

        Returns
        -------
        pandas.DataFrame
            ``exceedance`` is how often the table's totals exceed the VaR, over how often they
            should; 1 is right. ``score`` is the VaR's quantile loss, over that of the table's own
            quantile ``table_var``; 1 is the least. Both are means over the samples.
        """
        frames = {each: self._summary(each) for each in as_levels(level)}
        warn_of(self._warnings_at(list(frames)))
        return pd.concat(frames, names=["level"]) if np.ndim(level) else next(iter(frames.values()))

    def var_interval(self, level: float = 0.99, probability: float = 0.9) -> NoReturn:
        """Refuse: a backtest has a VaR for each sample, and none of its own.

        Parameters
        ----------
        level, probability : float
            As for the other results.
        """
        raise TypeError("a backtest has no VaR of its own; fit_vine(table).var_interval() has one")

    def plot(self, level: float = 0.99) -> Figure:
        """Plot each sample's VaR by both methods, beside the table's own.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        from lossbayes._vine.plots.charts import plot_backtest

        level = one_level(level)
        return plot_backtest(
            self._var(level), float(quantiles(self._trials["total"].values, level)), level
        )

    def _warnings_at(self, levels: Sequence[float]) -> list[str]:
        found, rows = list(self.warnings), self._trials.sizes["row"]
        for level in levels:
            ours = self._summary(level).loc[MODEL]
            if rows * (1 - level) < _FEWEST_ROWS_BEYOND - 1e-9:
                found.append(
                    f"The table's {rows:,} rows are too few to stand for the truth at "
                    f"{percent(level)}: fewer than {_FEWEST_ROWS_BEYOND} lie beyond that level."
                )
            elif ours["exceedance"] > max(_TOO_OFTEN, 1 + 2 * ours["exceedance_se"]):
                found.append(
                    f"The vine's {percent(level)} VaR was exceeded {ours['exceedance']:.2g} times "
                    "as often as it states."
                )
        return found

    def _digest(self, levels: Sequence[float]) -> Digest:
        level, settings = headline_level(levels), self._facts["settings"]
        frames = {each: self._summary(each) for each in sorted({*levels, _SOLVENCY_LEVEL})}
        note = (
            "Exceedance is how often the table's totals exceed the VaR, over how often they "
            "should; 1 is right. The score also punishes a VaR that is too high; 1 is the least."
        )
        return Digest(
            title=f"Loss cells: backtest on samples of {settings['rows']:,} rows",
            headline=f"Exceedances of the {percent(level)} value at risk, over the stated number",
            value=float(frames[level].loc[MODEL, "exceedance"]),
            warnings=self._warnings_at(levels),
            tables=[Table("summary", "By level", pd.concat(frames, names=["level"]), note)],
            assumptions=[
                f"The table's {self._trials.sizes['row']:,} rows stand for the truth. Each sample "
                "is drawn from them with replacement, so their order in time plays no part."
            ],
            plots=[Plot(f"The {percent(level)} VaR from each sample.", lambda: self.plot(level))],
            settings=settings,
        )

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        return {"trials": self._trials}, self._facts

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        return cls(groups["trials"], values)
