"""Plots of loss-ratio fits and backtests."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, PercentFormatter

from lossbayes._core.plots import INK
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.risk._covers import cover_name
from lossbayes.risk._ratio.answers import AVERAGE, Answers
from lossbayes.risk._ratio.outlook import Outlook

_MOST_NAMED = 30


def _styles(names: Iterable[str]) -> Iterator[dict[str, Any]]:
    """A colour for each family, dashes for its plug-in answer, and black for the average."""
    families: list[str] = []
    for name in names:
        if name == AVERAGE:
            yield {"color": INK, "linestyle": "-", "linewidth": 2.4}
            continue
        family, _, kind = name.partition(" ")
        if family not in families:
            families.append(family)
        color = COLORS[families.index(family) % len(COLORS)]
        yield {"color": color, "linestyle": "--" if kind == "plug-in" else "-", "linewidth": 1.1}


def _range(answers: Answers, level: float) -> Any:
    """Cover the data and the VaR, unless a heavy tail would squeeze the data out of sight."""
    x, average = answers.x, answers[AVERAGE]
    low = max(min(x.min(), average.ppf(0.005)), x.min() - 2 * np.ptp(x))
    high = min(max(x.max(), average.ppf(max(level, 0.9))), x.max() + 10 * np.ptp(x))
    return np.linspace(low - 0.05 * (high - low), high + 0.15 * (high - low), 400)


def plot_density(outlook: Outlook, level: float) -> Figure:
    """Each answer's density over a histogram of the data."""
    answers, var = outlook.answers, outlook.law().at(level)
    figure, axes = new_figure(size=(8, 4))
    x, y = answers.x, _range(answers, level)
    bins = int(np.clip(np.sqrt(x.size) + 2, 4, 60))
    bars = axes.hist(x, bins, density=True, color="#dde2e8", edgecolor="white", label="data")[0]
    axes.plot(x[:500], np.zeros(x[:500].size), "|", color=INK, markersize=14)
    peaks = [bars.max()]
    for (answer, predictive), style in zip(answers.items(), _styles(answers), strict=True):
        density = predictive.pdf(y)
        axes.plot(y, density, label=label(answer), **style)
        peaks.append(np.quantile(density, 0.99))
    axes.axvline(var, color=INK, linestyle=":", label=f"{percent(level)} VaR: {var:.4g}")
    axes.set(xlabel=label(outlook.name), xlim=(y[0], y[-1]), ylabel="density")
    axes.set_ylim(0, 1.08 * max(peaks))
    figure.legend(loc="outside right center", frameon=False, fontsize=8.5)
    return figure


def _rows(names: Iterable[Any]) -> tuple[Figure, Any]:
    labels = [label(name) for name in names]
    figure, axes = new_figure(size=(7, 1.3 + 0.3 * len(labels)))
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    return figure, axes


def plot_answers(outlook: Outlook, level: float) -> Figure:
    """Each answer's VaR, as a step from the observed mean."""
    if outlook.covers:
        return _plot_covered_answers(outlook, level)
    answers, name = outlook.answers, outlook.name
    figure, axes = _rows(answers)
    mean = answers.x.mean()
    for row, (answer, style) in enumerate(zip(answers.values(), _styles(answers), strict=True)):
        var = answer.value_at_risk(level)
        axes.plot([mean, var], [row, row], marker="o", markevery=[1], **style)
        axes.annotate(f"{var:.4g}", (var, row), (7, -3), textcoords="offset points", fontsize=8.5)
    axes.margins(x=0.1)
    axes.set_xlabel(f"{label(name)}: from the observed mean to the {percent(level)} VaR")
    return figure


def _plot_covered_answers(outlook: Outlook, level: float) -> Figure:
    answers, name, cover = outlook.answers, outlook.name, outlook.payout
    figure, axes = _rows(answers)
    gross = np.array([answer.value_at_risk(level) for answer in answers.values()])
    rows = np.arange(gross.size)
    axes.hlines(rows, cover(gross), gross, color=COLORS[-1], linewidth=1)
    axes.plot(gross, rows, "o", color=COLORS[0], markerfacecolor="white", ms=9, label="gross")
    axes.plot(cover(gross), rows, "o", color=INK, markersize=5, label=cover_name(outlook.covers))
    axes.set_xlabel(f"{label(name)}: {percent(level)} VaR")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def plot_many(answers: pd.DataFrame, level: float) -> Figure:
    """The first family's plug-in VaR and the average's, for each series."""
    plug_in, average, first = answers.iloc[:, 0], answers[AVERAGE], label(answers.columns[0])
    if len(answers) > _MOST_NAMED:
        figure, axes = new_figure(size=(6, 5))
        shown = (plug_in > 0) & (average > 0)
        axes.loglog(plug_in[shown], average[shown], "o", markersize=3, alpha=0.5)
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        ends = [plug_in[shown].min(), plug_in[shown].max()]
        axes.plot(ends, ends, color=INK, linewidth=1, label="no change")
        axes.set(xlabel=f"{percent(level)} VaR, {first}", ylabel=f"{percent(level)} VaR, average")
    else:
        figure, axes = _rows(answers.index)
        rows = np.arange(len(answers))
        axes.hlines(rows, plug_in, average, color=COLORS[-1], linewidth=1)
        axes.plot(plug_in, rows, "o", color=COLORS[0], markerfacecolor="white", label=first)
        axes.plot(average, rows, "o", color=INK, label="with parameter and model risk")
        axes.set_xlabel(f"{percent(level)} VaR")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def plot_backtest(summary: pd.DataFrame, level: float) -> Figure:
    """Each answer's rate of exceedance, with its interval."""
    figure, axes = _rows(summary.index)
    for row, (found, style) in enumerate(
        zip(summary.itertuples(), _styles(summary.index), strict=True)
    ):
        points = [found.lower, found.rate, found.upper]
        axes.plot(points, [row] * 3, marker="o", markevery=[1], clip_on=False, **style)
    axes.axvline(1 - level, color=INK, linestyle=":", label=f"stated rate, {percent(1 - level)}")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlim=(0, None), xlabel=f"exceedances of the {percent(level)} VaR, with 95% interval")
    figure.legend(loc="outside upper center", frameon=False, fontsize=9)
    return figure
