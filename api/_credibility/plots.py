"""Plots of a credibility fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from lossbayes._credibility.digest import cover_name
from lossbayes._credibility.posterior import Posterior
from lossbayes._output.band import draw_var_band
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Floats
from lossbayes.risk._credibility.portfolio import PortfolioRisk
from lossbayes.risk._simulated import quantiles

_INK = "#20262e"
_MOST_NAMED = 30


def _named(text: str, risk: PortfolioRisk) -> str:
    return f"{text}, {cover_name(risk)}" if risk.covers else text


def _pairs(posterior: Posterior, own: Floats, pooled: Floats, names: tuple[str, str]) -> Figure:
    """Each series' figure by itself and with credibility: in rows if they are few."""
    panel = posterior.panel
    if len(own) <= _MOST_NAMED:
        figure, axes = new_figure(size=(7, 1.3 + 0.3 * len(own)))
        rows = np.arange(len(own))
        axes.set_yticks(rows, [label(name) for name in panel.labels])
        axes.hlines(rows, own, pooled, color=COLORS[-1], linewidth=1)
        axes.plot(own, rows, "o", color=COLORS[0], markerfacecolor="white", ms=8, label=names[0])
        axes.plot(pooled, rows, "o", color=_INK, markersize=5, label=names[1])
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
        [both.min(), both.max()], [both.min(), both.max()], color=_INK, lw=1, label="no change"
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
    return _pairs(posterior, alone, var, (f"{at} alone", _named(f"{at} with credibility", risk)))


def plot_tail(posterior: Posterior, risk: PortfolioRisk, level: float) -> Figure:
    figure, axes = new_figure(size=(8, 4))
    least, var = (1 - level) / 10, risk.measures([level]).var.value[0]
    chances = np.r_[np.geomspace(least, 0.5, 200), np.linspace(0.51, 0.995, 50)]
    curve = quantiles(risk.outcomes.total, 1 - chances)
    axes.plot(curve, chances, color=_INK, linewidth=2.2, label=cover_name(risk) or "portfolio")

    def interval(at: float, probability: float) -> tuple[float, float]:
        low, high = risk.interval(at, probability)
        return low, high

    draw_var_band(axes, interval, min(1 - level, 0.3), level)
    axes.axvline(var, color=_INK, linestyle=":", label=f"{percent(level)} VaR: {var:.4g}")
    axes.set(xlabel=f"{label(posterior.panel.name)} of the portfolio", yscale="log")
    axes.set(ylabel="chance of a higher value", ylim=(least, 1.2))
    figure.legend(loc="outside right center", frameon=False, fontsize=8.5)
    return figure


def plot_history(posterior: Posterior, risk: PortfolioRisk, level: float) -> Figure:
    figure, axes = new_figure(size=(8, 4))
    panel, end = posterior.panel, len(posterior.panel.periods)
    past = "past, gross" if risk.covers else "past"
    axes.plot(panel.history, "o-", color=COLORS[0], markersize=4, label=past)
    low, high = quantiles(risk.outcomes.total, np.array([0.05, 0.95]))
    var = risk.measures([level]).var.value[0]
    axes.vlines(end, low, high, color=COLORS[-1], linewidth=7, alpha=0.4, label="nine years in ten")
    axes.plot(end, risk.mean, "o", color=_INK, label=_named("mean", risk))
    axes.plot(end, var, "v", color=COLORS[1], label=f"{percent(level)} VaR: {var:.4g}")
    ticks = np.arange(end, -1, -(1 + end // 12))[::-1]
    names = [label(panel.periods[t]) if t < end else "next" for t in ticks]
    axes.set_xticks(ticks, names, rotation=30 if max(map(len, names)) > 5 else 0)
    axes.set_ylabel(f"{label(panel.name)} of the portfolio")
    figure.legend(loc="outside right center", frameon=False, fontsize=8.5)
    return figure


PLOTS = {"shrinkage": plot_shrinkage, "var": plot_var, "tail": plot_tail, "history": plot_history}
