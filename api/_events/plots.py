"""Plots of an events fit, and of its backtest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lossbayes._core.plots import INK, label_amounts, label_chances, panels
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._events.design import Design
from lossbayes.numerics._events.families import FAMILY_NAMES
from lossbayes.numerics._types import Floats
from lossbayes.risk._events import past
from lossbayes.risk._events.outlook import rows_of
from lossbayes.risk._events.predictive import Predictive
from lossbayes.risk._events.windows import WHOLE_YEAR

if TYPE_CHECKING:
    import pandas as pd

_MOST_PANELS, _MOST_PATHS, _MOST_YEARS = 9, 4, 200
# A family with fewer draws than this has too rough a curve to show.
_FEWEST_DRAWS = 10


def plot_sizes(predictive: Predictive) -> Figure:
    """Each family's predictive survival function over the losses, on log scales."""
    design, fitted = predictive.design, predictive.fitted
    figure, grid = _costliest(design)
    start = "the tail starts" if design.cells == 1 else None
    for k, axes in grid:
        losses, severity = np.sort(design.sizes[design.codes == k]), design.severities[k]
        x = np.geomspace(losses[0], losses[-1] * min(3, (losses[-1] / losses[0]) ** 0.3), 120)
        seen = 1 - (np.arange(len(losses)) + 0.5) / len(losses)
        axes.plot(losses, seen, ".", color=INK, markersize=4, alpha=0.6, rasterized=True)
        for j, (name, color) in enumerate(zip(FAMILY_NAMES, COLORS, strict=False)):
            own = fitted.values["family"][:, k] == j
            curve = np.full(len(x), np.nan)
            if own.sum() >= _FEWEST_DRAWS:
                values = past.some(rows_of(fitted.values, own), 128)
                curve = past.share_above(design, values, k, x).mean(axis=0)
            axes.plot(x, curve, color=color, label=f"{name} {fitted.probabilities[k, j]:.0%}")
        if severity.has_body:
            axes.axvline(severity.splice, color=COLORS[-1], linestyle=":", label=start)
        axes.set(xscale="log")
        label_chances(axes, 0.1 / len(losses))
        label_amounts(axes.xaxis, 7 if design.cells == 1 else 4)
        axes.legend(frameon=False, fontsize=8 if start else 6.5, loc="upper right", handlelength=1)
    figure.supxlabel("Loss", size=10)
    figure.supylabel("Share of events above it", size=10)
    return figure


def plot_counts(predictive: Predictive) -> Figure:
    """The yearly counts, with their predictive mean and 90% range."""
    design, values = predictive.design, past.some(predictive.fitted.values, 2048)
    figure, grid = _costliest(design)
    years = np.arange(len(design.exposures))[-_MOST_YEARS:]
    counts = past.replicate_counts(design, values, np.random.default_rng(predictive.seed))
    means = past.expected_counts(design, values).mean(axis=0)
    for k, axes in grid:
        low, high = np.quantile(counts[:, years, k], [0.05, 0.95], axis=0)
        edges = np.append(years, years[-1] + 1) - 0.5
        axes.stairs(high, edges, baseline=low, fill=True, color=COLORS[0], alpha=0.15)
        axes.stairs(means[years, k], edges, baseline=None, color=COLORS[0])
        axes.plot(years, design.counts[years, k], "o", color=INK, markersize=4, clip_on=False)
        _years(axes, design.year_labels, years, 10 if design.cells == 1 else 5)
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    parts = np.flatnonzero(design.exposures < WHOLE_YEAR)
    partly = " and ".join(label(design.year_labels[k]) for k in parts)
    figure.supxlabel(f"Year ({partly} in part)" if partly else "Year", size=10)
    figure.supylabel("Events", size=10)
    return figure


def plot_trend(predictive: Predictive) -> Figure:
    """The rate and the median loss: each past year, the fitted path, and next year's."""
    design, values = predictive.design, past.some(predictive.fitted.values, 1024)
    shown, several = _by_cost(design, _MOST_PATHS), design.cells > 1
    figure, grid = new_figure(len(shown), 2, (8.5, 1.4 + 2.1 * len(shown)), squeeze=False)
    rates = values["rate"][:, None] * np.exp(past.levels(design, values, "rate"))
    # What the log shows of a year is scaled to a whole one, as the forecast counts it.
    seen = design.counts / (design.weights * past.seen_shares(design, values).mean(axis=0))
    for k, (left, right) in zip(shown, grid, strict=True):
        own, medians = design.codes == k, np.full(len(design.exposures), np.nan)
        for year in np.unique(design.years[own]).tolist():
            medians[year] = np.median(design.sizes[own & (design.years == year)])
        # A year with a higher floor has a higher median, which says nothing of the path.
        medians[design.floors[:, k] > 1.5 * design.severities[k].threshold] = np.nan
        name = f"{label(design.names[k])}: " * several
        _path(left, design, rates[..., k], seen[:, k], f"{name}events a year")
        _path(right, design, past.median_sizes(design, values, k), medians, f"{name}median loss")
        left.set_ylim(bottom=0)
        if np.nanmax(medians) > 12 * np.nanmin(medians):
            right.set_yscale("log")
        label_amounts(right.yaxis, 5)
    if len(shown) < design.seen.sum():
        figure.suptitle(f"The {len(shown)} costliest of {design.cells} cells", size=10)
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(*handles, frameon=False, fontsize=9, loc="outside lower center", ncols=3)
    return figure


def plot_backtest(forecasts: pd.DataFrame, medians: pd.Series, level: float) -> Figure:
    figure, axes = new_figure(size=(7.5, 4.2))
    years, at = np.arange(len(forecasts)), percent(level)
    style = {"marker": "_", "markersize": 14, "markeredgewidth": 2, "linestyle": ""}
    axes.vlines(years, medians, forecasts["events"], color=COLORS[0], linewidth=7, alpha=0.2)
    axes.plot(
        years, forecasts["events"], color=COLORS[0], label=f"{at} VaR, down to the median", **style
    )
    axes.plot(
        years, forecasts["baseline"], color=COLORS[1], label=f"the baseline's {at} VaR", **style
    )
    axes.plot(years, forecasts["outcome"], "o", color=INK, markersize=5, label="outcome")
    amounts = forecasts[["outcome", "events", "baseline"]].to_numpy()
    if amounts.max() > 12 * np.median(forecasts["outcome"]) and amounts.min() > 0:
        axes.set_yscale("log")
    _years(axes, list(forecasts.index), years, 12)
    label_amounts(axes.yaxis)
    axes.set_ylabel("Total loss")
    figure.legend(frameon=False, fontsize=9, loc="outside lower center", ncols=3)
    return figure


def _path(axes: Axes, design: Design, draws: Floats, seen: Floats, title: str) -> None:
    years = np.arange(len(seen))[-_MOST_YEARS:]
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    axes.plot(years, seen[years], "o", color=INK, markersize=3.5, label="the log", zorder=3)
    axes.fill_between(years, low[years], high[years], color=COLORS[0], alpha=0.15, linewidth=0)
    axes.plot(years, middle[years], color=COLORS[0], label="the path, and its 90% range")
    end = len(seen) + len(years) // 20
    axes.vlines(end, low[-1], high[-1], color=COLORS[1], linewidth=6, alpha=0.35)
    axes.plot(end, middle[-1], "o", color=COLORS[1], markersize=5, label="next year")
    ticks = years[: len(years) - len(years) // 7 : 1 + len(years) // 5]
    axes.set_xticks([*ticks, end], [*(label(design.year_labels[k]) for k in ticks), "next"])
    axes.set_title(title if design.cells > 1 else title.capitalize(), size=9.5)


def _years(axes: Axes, labels: Sequence[str], years: np.ndarray, most: int) -> None:
    ticks = years[:: math.ceil(len(years) / most)]
    axes.set_xticks(ticks, [label(labels[year]) for year in ticks])


def _by_cost(design: Design, most: int) -> list[int]:
    """The costliest cells that have events, in their own order."""
    costs = np.bincount(design.codes, design.sizes, design.cells)
    return sorted(k for k in np.argsort(-costs)[:most].tolist() if design.seen[k])


def _costliest(design: Design) -> tuple[Figure, Iterator[tuple[int, Axes]]]:
    shown = _by_cost(design, _MOST_PANELS)
    figure, grid = panels([label(design.names[k]) if design.cells > 1 else "" for k in shown])
    if len(shown) < design.seen.sum():
        figure.suptitle(f"The {len(shown)} costliest of {design.cells} cells", size=10)
    return figure, zip(shown, grid, strict=True)
