"""Plots of a credibility fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from lossbayes._core.plots import INK
from lossbayes._credibility.posterior import Posterior
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Floats
from lossbayes.risk._covers import in_words
from lossbayes.risk._credibility.portfolio import PortfolioRisk

_MOST_NAMED = 30


def _pairs(posterior: Posterior, own: Floats, pooled: Floats, names: tuple[str, str]) -> Figure:
    """Each series' figure by itself and with credibility: in rows if they are few."""
    panel = posterior.panel
    if len(own) <= _MOST_NAMED:
        figure, axes = new_figure(size=(7, 1.3 + 0.3 * len(own)))
        rows = np.arange(len(own))
        axes.set_yticks(rows, [label(name) for name in panel.labels])
        axes.hlines(rows, own, pooled, color=COLORS[-1], linewidth=1)
        axes.plot(own, rows, "o", color=COLORS[0], markerfacecolor="white", ms=8, label=names[0])
        axes.plot(pooled, rows, "o", color=INK, markersize=5, label=names[1])
        axes.set(xlabel=label(panel.name), ylim=(len(own) - 0.4, -0.6))
        figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
        return figure
    figure, axes = new_figure(size=(7.5, 5))
    areas = 8 + 150 * np.sqrt(panel.weights / panel.weights.max()) * (np.ptp(panel.weights) > 0)
    colored = 1 < len(panel.groups) <= len(COLORS)
    for g, name in enumerate(panel.groups if colored else ["series"]):
        chosen = panel.group == g if colored else slice(None)
        style = {"alpha": 0.6, "linewidths": 0, "color": COLORS[g], "label": label(name)}
        axes.scatter(own[chosen], pooled[chosen], areas[chosen], **style)
    both = np.r_[own[np.isfinite(own)], pooled]
    axes.plot(
        [both.min(), both.max()], [both.min(), both.max()], color=INK, lw=1, label="no change"
    )
    if both.min() >= 0 and both.max() > 5 * np.median(both) > 0:
        _log_axes(axes, both)
    axes.set(xlabel=f"{label(panel.name)}: {names[0]}", ylabel=names[1])
    title = "area grows\nwith weight" if np.ptp(panel.weights) else None
    legend = figure.legend(loc="outside right center", frameon=False, fontsize=9, title=title)
    for handle in legend.legend_handles[:-1]:
        handle.set_sizes([30])  # type: ignore[union-attr]
    return figure


def _log_axes(axes: Any, values: Floats) -> None:
    """Logarithmic, but straight near zero if a value is there."""
    floor = float(np.median(values)) / 30
    for axis, set_scale in (axes.xaxis, axes.set_xscale), (axes.yaxis, axes.set_yscale):
        if values.min() < floor:
            set_scale("symlog", linthresh=10 ** np.ceil(np.log10(floor)))
        else:
            set_scale("log")
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def plot_shrinkage(posterior: Posterior, risk: PortfolioRisk, level: float) -> Figure:
    observed = posterior.panel.observed
    means = np.array([posterior.forecast.pooled_mean(i) for i in range(observed.size)])
    pooled = "long-run mean with credibility" + ", gross" * bool(risk.covers)
    return _pairs(posterior, observed, means, ("own past mean", pooled))


def plot_var(posterior: Posterior, risk: PortfolioRisk, level: float) -> Figure:
    alone, at = posterior.var_alone(level), f"{percent(level)} VaR"
    var = np.array([risk.series_measures(i, level)[0] for i in range(alone.size)])
    return _pairs(
        posterior, alone, var, (f"{at} alone", f"{at} with credibility{in_words(risk.covers)}")
    )
