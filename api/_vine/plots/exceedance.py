"""Plots of the chance that a loss exceeds each amount, with the band of the true VaR."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from lossbayes._output.digest import INTERVAL_PROBABILITY
from lossbayes._vine.plots.charts import short_numbers
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Floats
from lossbayes.risk._simulated import Outcomes, quantiles
from lossbayes.risk._vine.tables import VineRisk

MOST_PANELS = 12


def _curve(
    axes: Axes, outcomes: Outcomes, cell: int | None, chances: Floats, **style: Any
) -> Floats:
    amounts = quantiles(outcomes.of(cell), 1 - chances, outcomes.weights)
    axes.plot(amounts, chances, **style)
    return amounts


def _fitted(
    axes: Axes,
    risk: VineRisk,
    cell: int | None,
    most: float,
    least: float,
    name: str = "predictive",
) -> None:
    """The predictive curve and its band between two chances, on axes that suit them."""
    chances = np.geomspace(min(most, 0.999), least, 120)
    amounts = _curve(axes, risk.joint, cell, chances, color=COLORS[0], label=name)
    low, high = risk.by_draw.interval(cell, 1 - chances, INTERVAL_PROBABILITY)
    band = f"{percent(INTERVAL_PROBABILITY)} interval"
    axes.fill_betweenx(chances, low, high, color=COLORS[0], alpha=0.15, linewidth=0, label=band)
    axes.set(yscale="log", ylim=(least, 1.3 * most))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda chance, _: f"{100 * chance:g}%"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    # The curves that are there already must stay in view.
    for line in axes.lines:
        if line.get_linestyle() == "--":
            amounts = np.minimum(amounts, np.asarray(line.get_xdata(), dtype=float))
    positive = amounts[amounts > 0]
    if amounts.min() >= 0 and len(positive) and axes.dataLim.x1 > 8 * np.median(positive[:60]):
        axes.set_xscale("log")
        axes.set_xlim(left=max(0.8 * positive[0], 1e-5 * positive[-1]))
        narrow = np.ptp(np.log10(axes.get_xlim())) < 2
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if narrow else (1,), numticks=5))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(8 if cell is None else 4))
    short_numbers(axes)


def _observed(axes: Axes, losses: Floats, count: int | None = None) -> None:
    ordered = np.sort(losses[~np.isnan(losses)])[::-1]
    if count := len(ordered) if count is None else count:
        ranks = np.unique(np.geomspace(1, count, 150).round().astype(int))
        chances = (ranks - 0.5) / len(ordered)
        axes.plot(
            ordered[ranks - 1], chances, "o", ms=3, color=COLORS[1], label="observed", zorder=1
        )


def _least_chance(observed: Floats | None, level: float) -> float:
    rows = 0 if observed is None else len(observed)
    return max(min((1 - level) / 10, 0.3 / (rows + 1)), 1e-5)


def plot_total(stages: Mapping[str, VineRisk], observed: Floats | None, level: float) -> Figure:
    """The last of the `stages` is the main one. With no other, independence is the yardstick."""
    figure, axes = new_figure(size=(7.5, 4.2))
    least, (*earlier, (name, risk)) = _least_chance(observed, level), stages.items()
    if observed is not None:
        _observed(axes, observed.sum(axis=1))
    others = {key: each.joint for key, each in earlier} or {"if independent": risk.independent}
    for (key, outcomes), color in zip(others.items(), (COLORS[6], COLORS[1]), strict=False):
        _curve(
            axes,
            outcomes,
            None,
            np.geomspace(0.999, least, 120),
            color=color,
            linestyle="--",
            label=key,
        )
    _fitted(axes, risk, None, 1, least, name if earlier else "predictive")
    at_risk = risk.joint.measures(None, np.array([level])).var.value[0]
    axes.axvline(at_risk, color=COLORS[0], linestyle=":", label=f"{percent(level)} VaR")
    axes.set(xlabel="Total loss", ylabel="Chance of exceeding")
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    return figure


def _panels(
    risk: VineRisk, cells: Sequence[int], level: float
) -> tuple[Figure, Iterator[tuple[int, Axes]]]:
    """A panel for each cell, or for those with the largest VaR if they are many."""
    if len(cells) > MOST_PANELS:
        var = {k: risk.joint.measures(k, np.array([level])).var.value[0] for k in cells}
        cells = sorted(cells, key=lambda k: -var[k])[:MOST_PANELS]
    columns = 2 if len(cells) in (2, 4) else min(len(cells), 3)
    rows = -(-len(cells) // columns)
    figure, panels = new_figure(rows, columns, (7.5, 0.8 + 2.0 * rows), squeeze=False)
    for axes in panels.flat[len(cells) :]:
        axes.remove()
    figure.supylabel("Chance of exceeding", size=10)
    return figure, zip(cells, panels.flat, strict=False)


def _legend(figure: Figure) -> Figure:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, frameon=False, fontsize=9, loc="outside lower center", ncols=3)
    return figure


def plot_margins(risk: VineRisk, observed: Floats | None, level: float) -> Figure:
    figure, panels = _panels(risk, range(len(risk.names)), level)
    for cell, axes in panels:
        if observed is not None:
            _observed(axes, observed[:, cell])
        _fitted(axes, risk, cell, 1, _least_chance(observed, level))
        axes.set_title(label(risk.names[cell]), size=10)
    return _legend(figure)


def plot_tails(risk: VineRisk, observed: Floats, tails: pd.DataFrame, level: float) -> Figure:
    figure, panels = _panels(risk, [risk.names.index(name) for name in tails.index], level)
    for cell, axes in panels:
        tail, losses = tails.loc[risk.names[cell]], observed[:, cell]
        reached = (risk.joint.of(cell) > tail["threshold"]).mean() or 1.0
        _observed(axes, losses, int(tail["losses"]))
        _fitted(axes, risk, cell, reached, min(_least_chance(observed, level), reached / 30))
        shape = f"shape {tail['shape']:z.2f} ({tail['lower']:z.2f} to {tail['upper']:z.2f})"
        axes.set_title(f"{label(risk.names[cell])}\n{shape}", size=9)
    return _legend(figure)
