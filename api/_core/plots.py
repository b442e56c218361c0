"""The plots that every model has: exceedance, history and allocation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    PercentFormatter,
)

from lossbayes._output.digest import INTERVAL_PROBABILITY
from lossbayes._output.format import format_within
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Floats
from lossbayes.risk._covers import cover_name
from lossbayes.risk._law import Law, var_and_error
from lossbayes.risk._predictive import Predictive

INK = "#1d2530"
_MOST_BARS, _MOST_JOINED = 12, 60
_OTHER_COLORS = (COLORS[6], *COLORS[2:6])


def short(value: float, _: object = None) -> str:
    """An amount as an axis shows it, such as 2.5m."""
    scales = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k"))
    unit, suffix = next((s for s in scales if s[0] <= abs(value) < 1e15), (1, ""))
    return f"{value / unit:z.4g}{suffix}"


def label_amounts(axis: Axis, ticks: int = 7) -> None:
    low, high = axis.get_view_interval()
    ratio = high / low if axis.get_scale() == "log" else 1
    steps = (1.0,) if ratio > 150 else (1.0, 3.0) if ticks < 7 else (1.0, 2.0, 5.0)
    linear = MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10])
    axis.set_major_locator(linear if ratio < 8 else LogLocator(subs=steps, numticks=ticks))
    axis.set_major_formatter(FuncFormatter(short))
    axis.set_minor_formatter(NullFormatter())


def label_chances(axes: Axes, least: float, most: float = 1.0) -> None:
    axes.set(yscale="log", ylim=(least, 1.3 * most))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def panels(titles: Sequence[str]) -> tuple[Figure, Iterator[Axes]]:
    """A grid with a panel for each title."""
    columns = 2 if len(titles) in (2, 4) else min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    size = (7.5, 4.0 if len(titles) == 1 else 0.8 + 2.2 * rows)
    figure, grid = new_figure(rows, columns, size, squeeze=False)
    for axes in grid.flat[len(titles) :]:
        axes.remove()
    for title, axes in zip(titles, grid.flat, strict=False):
        axes.set_title(title, size=9.5)
    return figure, iter(grid.flat[: len(titles)])


def least_chance(law: Law, level: float, seen: int = 0) -> float:
    """The lowest chance that a plot of exceedance shows."""
    paying = law.rough_sf(np.zeros(1))[0] or 1.0
    return max(min((1 - level) / 10, paying / 10, max(0.3 / (seen + 1), 1e-5)), 1e-10)


def draw_observed(axes: Axes, values: Floats, count: int | None = None) -> None:
    """The share of the values above each of the largest `count`."""
    ordered = np.sort(values[~np.isnan(values)])[::-1]
    if count := len(ordered) if count is None else count:
        ranks = np.unique(np.geomspace(1, count, 150).round().astype(int))
        style: dict[str, Any] = {"ms": 3.5, "color": COLORS[1], "label": "observed", "zorder": 1}
        axes.plot(ordered[ranks - 1], ranks / (len(ordered) + 1), "o", **style)


def draw_exceedance(
    axes: Axes,
    predictive: Predictive,
    part: int | None,
    chances: tuple[float, float],
    others: Mapping[str, Law],
    level: float = 0.99,
) -> None:
    """A law's curve and the band of its true VaR, between the most and the least of `chances`."""
    (most, least), law = chances, predictive.law(part)
    top = min(most, law.rough_sf(np.zeros(1))[0] or 1.0)
    levels = 1 - np.array([min(most, 0.995), 0.9 * top, top / 2, least])
    ends = np.array([each.quantile(levels)[0] for each in (law, *others.values())])
    ends = np.minimum(ends, 1e300)
    # Another curve may widen the axis, but not so far that the main one is lost.
    low, high = ends[:, 0].min(), min(ends[:, -1].max(), 20 * abs(ends[0, -1]) or math.inf)
    in_logs = low >= 0 and high > 12 * ends[0, 2] > 0
    if in_logs:
        low = max(0.8 * ends[:, 1][ends[:, 1] > 0].min(initial=ends[0, 2]), 1e-5 * high)
    margin = 0.04 * (high - low or abs(high) or 1.0)
    x = (np.geomspace if in_logs else np.linspace)(low - margin * (not in_logs), high + margin, 500)
    for k, (name, other) in enumerate(others.items()):
        color = _OTHER_COLORS[k % len(_OTHER_COLORS)]
        axes.plot(
            x, other.rough_sf(x).clip(least / 10), "--", color=color, lw=1.2, label=label(name)
        )
    name = cover_name(predictive.covers) or "predictive"
    axes.plot(x, law.rough_sf(x).clip(least / 10), color=COLORS[0], linewidth=2, label=name)
    shown = most * np.append(np.geomspace(least / most, 0.4, 17), [0.6, 0.8, 0.95, 0.99])
    shown = np.union1d(shown, np.clip(1 - level, least, 0.99 * most))
    if predictive.has_interval:
        lower, upper = predictive.rough_interval(1 - shown, INTERVAL_PROBABILITY, part)
        name = f"{percent(INTERVAL_PROBABILITY)} interval"
        axes.fill_betweenx(shown, lower, upper, color=COLORS[0], alpha=0.15, lw=0, label=name)
    axes.set(xscale="log" if in_logs else "linear", xlim=(x[0], x[-1]))
    label_chances(axes, least, most)
    label_amounts(axes.xaxis, 7 if part is None else 4)


def _var_label(law: Law, level: float) -> str:
    var, error = var_and_error(law, level)
    return f"{percent(level)} VaR: {format_within(var, error)}"


def plot_exceedance(
    predictive: Predictive, level: float, amount: str, others: Mapping[str, Law]
) -> Figure:
    figure, axes = new_figure(size=(7.5, 4.2))
    history = predictive.history if predictive.like_history is predictive else None
    if history is not None:
        draw_observed(axes, history.values)
    least = least_chance(predictive.law(), level, 0 if history is None else len(history.values))
    draw_exceedance(axes, predictive, None, (1.0, least), others, level)
    var = predictive.law().at(level)
    axes.axvline(var, color=INK, linestyle=":", label=_var_label(predictive.law(), level))
    axes.set(xlabel=label(amount), ylabel="Chance of exceeding")
    figure.legend(frameon=False, fontsize=9, loc="outside lower center", ncols=3)
    return figure


def plot_history(predictive: Predictive, level: float, amount: str) -> Figure:
    """The past periods, and after them the gross forecast of one more."""
    figure, axes = new_figure(size=(7.5, 4.0))
    history, law = predictive.history, predictive.like_history.law()
    assert history is not None
    count = len(history.values)
    style: dict[str, Any] = (
        {"ms": 4} if count <= _MOST_JOINED else {"ms": 2, "ls": "", "alpha": 0.5}
    )
    axes.plot(history.values, marker="o", color=COLORS[0], label=f"past {history.unit}s", **style)
    low, middle, high, var = law.quantile(np.array([0.05, 0.5, 0.95, level]))[0]
    end = count + count // 25
    axes.vlines(end, low, high, color=COLORS[6], lw=7, alpha=0.4, label="nine outcomes in ten")
    axes.plot(end, middle, "o", color=INK, label="median")
    name = f"{'gross ' * bool(predictive.covers)}{_var_label(law, level)}"
    axes.axhline(var, color=COLORS[1], linestyle=":", label=name)
    ticks = np.arange(0, count - count // 10, 1 + count // 10)
    names = [*(label(history.labels[k]) for k in ticks.tolist()), "next"]
    axes.set_xticks([*ticks, end], names, rotation=30 if max(map(len, names)) > 5 else 0)
    if min(history.values.min(), low) > 0 and var > 12 * middle:
        axes.set_yscale("log")
    label_amounts(axes.yaxis)
    axes.set_ylabel(label(amount))
    figure.legend(frameon=False, fontsize=9, loc="outside lower center", ncols=4)
    return figure


def plot_allocation(predictive: Predictive, level: float, table: pd.DataFrame) -> Figure:
    """Each part's share of the mean, beside its share of the tail."""
    columns = {"mean": "mean", "tvar": f"{percent(level)} TVaR", "var": f"{percent(level)} VaR"}
    if "var" in table and not np.isfinite(table["tvar"]).all():
        columns = {"var": columns["var"]}
    kinds = list(columns)[:2]
    shown = table.sort_values(f"{kinds[-1]}_share", ascending=False).iloc[:_MOST_BARS]
    figure, axes = new_figure(size=(7.5, 1.6 + 0.38 * len(shown)))
    rows = np.arange(len(shown))
    for kind, shift, color in zip(kinds[::-1], (0.2, -0.2), (COLORS[0], COLORS[5]), strict=False):
        axes.barh(rows + shift, shown[f"{kind}_share"], 0.38, color=color, label=columns[kind])
    for row in rows[np.isinf(shown[kinds[-1]])]:
        axes.text(0, row + 0.2, " infinite", va="center", size=9)
    names = [" / ".join(map(str, k)) if isinstance(k, tuple) else k for k in shown.index]
    axes.set_yticks(rows, [label(name) for name in names])
    axes.invert_yaxis()
    axes.grid(visible=False, axis="y")
    some = f", for the {len(shown)} largest of {len(table):,}" * (len(table) > len(shown))
    axes.set(xlabel=f"Share of the total{some}", ylabel=predictive.part_name)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(frameon=False, fontsize=9, loc="outside lower center", ncols=2, reverse=True)
    return figure
