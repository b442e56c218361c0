"""Plots of an events fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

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
)

from lossbayes._events.tables import allocation_table
from lossbayes._output.band import draw_var_band
from lossbayes._output.shares import plot_shares
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._compound.payout import WHOLE
from lossbayes.numerics._events.families import FAMILY_NAMES
from lossbayes.risk._events.law import draw_rates, survival
from lossbayes.risk._events.predictive import Predictive

_INK = "#1d2530"
_MOST_PANELS = 9


def plot_exceedance(predictive: Predictive, level: float) -> Figure:
    """The predictive total, beside that of the likeliest family at its fitted parameters."""
    figure, axes = new_figure(size=(7.5, 4.2))
    law, on_total = predictive.law, predictive.payouts.total
    paying = max(1 - law.zero_probability, 1e-6)
    least = min(1e-3, (1 - level) / 2, paying / 10)
    low, var, high = law.quantile(np.array([1 - 0.9 * paying, level, 1 - least]))[0]
    high = high or 1.0
    x = np.geomspace(min(max(low, high / 1e4), high / 1.05), 1.02 * high, 400)
    axes.plot(x, 1 - law.cdf(x, math.inf)[0], color=_INK, linewidth=2, label="predictive")
    if predictive.payouts.kept is None:
        family = int(np.sum([p.probabilities for p in predictive.posteriors], axis=0).argmax())
        below = predictive.summed(family, plug_in=True).cdf(on_total.inverse(x), 1e-3)[0]
        axes.plot(x, 1 - below, "--", color=COLORS[-1], label=f"{FAMILY_NAMES[family]} plug-in")
        through = None if on_total == WHOLE else on_total
        draw_var_band(axes, predictive.true_var.rough_interval, least, level, through)
    axes.axvline(var, color=_INK, linestyle=":", label=f"{percent(level)} VaR")
    axes.set(xscale="log", xlim=(x[0], x[-1]), xlabel="Total", ylabel="Chance of exceeding")
    _chances(axes, least)
    _amounts(axes.xaxis, x[-1] / x[0])
    figure.legend(frameon=False, fontsize=9, loc="outside right upper")
    return figure


def plot_sizes(predictive: Predictive, level: float) -> Figure:
    """Each family's predictive survival function over the losses, on log scales."""
    figure, panels = _panels(predictive)
    for k, axes in panels:
        cell, posterior = predictive.log.cells[k], predictive.posteriors[k]
        losses, points = np.sort(cell.losses), posterior.points
        x = np.geomspace(losses[0], losses[-1] * min(3, (losses[-1] / losses[0]) ** 0.3), 120)
        # Each year's losses are those that passed its own threshold.
        floors, years = np.unique(cell.thresholds[cell.years], return_counts=True)
        above, reported = survival(cell, points, x), survival(cell, points, floors).clip(1e-300)
        chances = sum(
            count / len(losses) * np.minimum(above / reported[:, [j]], 1)
            for j, count in enumerate(years)
        )
        seen = 1 - (np.arange(len(losses)) + 0.5) / len(losses)
        axes.plot(losses, seen, ".", color=_INK, markersize=4, alpha=0.6, rasterized=True)
        for j, (name, color) in enumerate(zip(FAMILY_NAMES, COLORS, strict=False)):
            curve = (points.weight * (points.family == j)) @ chances
            axes.plot(x, curve, color=color, label=f"{name} {posterior.probabilities[j]:.0%}")
        axes.set(xscale="log")
        _chances(axes, 0.1 / len(losses))
        _amounts(axes.xaxis, x[-1] / x[0])
        axes.legend(frameon=False, fontsize=8, loc="lower left")
    figure.supxlabel("Loss", size=10)
    figure.supylabel("Share of events above it", size=10)
    return figure


def plot_counts(predictive: Predictive, level: float) -> Figure:
    """The yearly counts, with their predictive mean and 90% range."""
    figure, panels = _panels(predictive)
    log = predictive.log
    years = np.arange(len(log.exposures))[-200:]
    for k, axes in panels:
        cell, draws = log.cells[k], predictive.posteriors[k].draws
        rows = np.resize(np.arange(len(draws.rate)), 8000)
        exposed = log.exposures[years] * survival(cell, draws, cell.thresholds[years])[rows]
        # One seed for all years keeps the band level between years that are alike.
        counts = np.empty(exposed.shape)
        for j, exposure in enumerate(log.exposures[years]):
            rng = np.random.default_rng(predictive.seed)
            counts[:, j] = rng.poisson(draw_rates(draws, rows, exposure, rng) * exposed[:, j])
        low, high = np.quantile(counts, [0.05, 0.95], axis=0)
        edges = np.append(years, years[-1] + 1) - 0.5
        axes.stairs(high, edges, baseline=low, fill=True, color=COLORS[0], alpha=0.15)
        axes.stairs(counts.mean(axis=0), edges, baseline=None, color=COLORS[0])
        axes.plot(years, cell.counts[years], "o", color=_INK, markersize=4, clip_on=False)
        ticks = years[:: math.ceil(len(years) / (10 if len(log.names) == 1 else 5))]
        axes.set_xticks(ticks, [label(log.year_labels[year]) for year in ticks])
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    partly = " and ".join(label(log.year_labels[k]) for k in np.flatnonzero(log.exposures < 0.98))
    figure.supxlabel(f"Year ({partly} in part)" if partly else "Year", size=10)
    figure.supylabel("Events", size=10)
    return figure


def plot_allocation(predictive: Predictive, level: float) -> Figure:
    """Each cell's share of the log's losses, beside its share of the risk."""
    shares, seen = allocation_table(predictive, level), predictive.observed_means
    column, words = ("var_share", "VaR") if "var_share" in shares else ("tvar_share", "TVaR")
    columns = {"losses in the log": seen / seen.sum(), f"{percent(level)} {words}": shares[column]}
    return plot_shares(pd.DataFrame(columns), "cells")


def _panels(predictive: Predictive) -> tuple[Figure, Iterator[tuple[int, Axes]]]:
    """One panel for each of the costliest cells."""
    names = predictive.log.names
    shown = np.sort(np.argsort(-predictive.observed_means)[:_MOST_PANELS]).tolist()
    columns = min(len(shown), 2 if len(shown) < 5 else 3)
    rows = math.ceil(len(shown) / columns)
    size = (7.5, 4.0) if len(shown) == 1 else (9.0, 0.8 + 2.5 * rows)
    figure, grid = new_figure(rows, columns, size, squeeze=False)
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    if len(names) > 1:
        for k, axes in zip(shown, grid.flat, strict=False):
            axes.set_title(label(names[k]), size=10)
    if len(shown) < len(names):
        figure.suptitle(f"The {len(shown)} costliest of {len(names)} cells", size=10)
    return figure, zip(shown, grid.flat, strict=False)


def _chances(axes: Axes, least: float) -> None:
    axes.set(yscale="log", ylim=(least, 1.3))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _amounts(axis: Axis, ratio: float) -> None:
    """Label a log axis whose ends are in this ratio."""

    def short(value: float, _: object) -> str:
        scales = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k"))
        unit, suffix = next((s for s in scales if s[0] <= value < 1e15), (1, ""))
        return f"{value / unit:.4g}{suffix}"

    steps = (1.0,) if ratio > 150 else (1.0, 2.0, 5.0)
    axis.set_major_locator(MaxNLocator(5) if ratio < 8 else LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(FuncFormatter(short))
    axis.set_minor_formatter(NullFormatter())


PLOTS: dict[str, Callable[[Predictive, float], Figure]] = {
    "exceedance": plot_exceedance,
    "sizes": plot_sizes,
    "counts": plot_counts,
    "allocation": plot_allocation,
}
