"""The tornado of a validation, and the waterfall of a change."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lossbayes._core.plots import INK, label_amounts
from lossbayes._output.format import format_within
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent

_MOST_BARS = 10
_FALL, _RISE, _LEVEL = COLORS[0], COLORS[1], COLORS[6]


def plot_tornado(fitted: pd.Series, tests: pd.DataFrame, level: float) -> Figure:
    """`tests` are in order of size. A topic's bars reach its lowest VaR and its highest."""
    base = fitted["var"]
    topics = list(dict.fromkeys(tests["topic"]))
    some = f", for the {_MOST_BARS} largest of {len(topics)} topics" * (len(topics) > _MOST_BARS)
    topics, reach = topics[:_MOST_BARS], [base]
    figure, axes = _rows([topic.removeprefix("the ") for topic in topics])
    for sign, color in (-1, _FALL), (1, _RISE):
        moved = tests[(sign * tests["change"] > 0) & tests["topic"].isin(topics)]
        moved = moved.drop_duplicates("topic")
        rows, noise = [topics.index(topic) for topic in moved["topic"]], 2 * moved["change_mcse"]
        whiskers = {"xerr": noise, "error_kw": {"lw": 0.8, "ecolor": INK}}
        bars = axes.barh(rows, moved["change"], 0.6, left=base, color=color, **whiskers)
        shares = moved["relative_change"]
        texts = [f"{x:+.{int(abs(x) < 0.095)}%}" if abs(x) >= 5e-4 else "" for x in shares]
        axes.bar_label(bars, texts, padding=3, size=8.5)
        reach += [*(moved["var"] - noise), *(moved["var"] + noise)]
    axes.axvline(base, color=INK, lw=1)
    name = f"{percent(level)} VaR, from {format_within(base, fitted['var_mcse'])}{some}"
    _frame(axes, min(reach), max(reach), name)
    return figure


def plot_waterfall(start: Sequence[float], steps: pd.DataFrame, level: float) -> Figure:
    """`start` is the earlier VaR and its error. The axis spans the changes, and not zero."""
    figure, axes = _rows(["earlier VaR", *map(str, steps.index), "later VaR"])
    levels, rows = np.append(start[0], steps["var"]), np.arange(1, len(steps) + 1)
    colors = [*np.where(steps["change"] > 0, _RISE, _FALL)[:-1], _LEVEL]
    bars = axes.barh(rows, steps["change"], 0.6, left=levels[:-1], color=colors)
    texts = [
        "+" * (x > 0) + format_within(x, error)
        for x, error in steps.iloc[:, :2].to_numpy().tolist()
    ]
    axes.bar_label(bars, texts, padding=3, size=8.5)
    axes.vlines(levels, np.append(0, rows), np.append(rows, len(rows) + 1), color=INK, lw=0.7)
    for row, (value, error) in (0, start), (len(rows) + 1, steps.iloc[-1, 2:]):
        axes.plot(value, row, "D", color=INK, ms=6)
        text = format_within(value, error)
        axes.annotate(text, (value, row), (8, 0), textcoords="offset points", va="center", size=9)
    _frame(axes, levels.min(), levels.max(), f"{percent(level)} VaR")
    return figure


def _rows(names: Sequence[str]) -> tuple[Figure, Axes]:
    figure, axes = new_figure(size=(7.5, 1.0 + 0.36 * len(names)))
    axes.set_yticks(range(len(names)), [textwrap.fill(label(name), 36) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(visible=False, axis="y")
    return figure, axes


def _frame(axes: Axes, low: float, high: float, name: str) -> None:
    """Leave room for the labels at the bars' ends."""
    margin = 0.22 * (high - low or abs(high) or 1.0)
    axes.set(xlim=(low - margin, high + margin), xlabel=name)
    label_amounts(axes.xaxis, 6)
    if max(abs(low), abs(high)) < 1e6:
        axes.xaxis.set_major_formatter("{x:z,.6g}")
