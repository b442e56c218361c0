"""Plots of the vine's predictive losses, its pairs and its models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from lossbayes._vine.selection import rank_models
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Bools, Floats
from lossbayes.numerics._vine.model_numbers import model_number
from lossbayes.numerics._vine.program import pair_cells

_RANKED_MODELS = 10
_LABELLED_CELLS = 12
_SELDOM = 0.05


def _exceedance(axes: Axes, losses: Floats, least: float, **style: Any) -> None:
    ordered = np.sort(losses)
    chances = np.geomspace(1, least, 500)
    axes.plot(ordered[((1 - chances) * (len(ordered) - 1)).astype(int)], chances, **style)


def _observed(axes: Axes, losses: Floats) -> None:
    ordered = np.sort(losses[~np.isnan(losses)])[::-1]
    if len(ordered):
        ranks = np.unique(np.geomspace(1, len(ordered), 150).round().astype(int))
        chances = (ranks - 0.5) / len(ordered)
        axes.plot(
            ordered[ranks - 1], chances, "o", ms=3, color=COLORS[1], label="observed", zorder=1
        )


def _loss_axes(axes: Axes, losses: Floats, least: float) -> None:
    axes.set(yscale="log", ylim=(least, 1.3))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda chance, _: f"{100 * chance:g}%"))
    positive = losses[losses > 0]
    if losses.min() >= 0 and len(positive) and positive.max() > 60 * np.median(positive):
        axes.set(xscale="log", xlim=(np.quantile(positive, 0.1), 1.5 * positive.max()))
    _short_numbers(axes)


def _short_numbers(axes: Axes) -> None:
    thousands = EngFormatter(sep="")
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: thousands(x).replace("G", "bn") if abs(x) >= 1e3 else f"{x:g}")
    )


def _least_chance(observed: Floats | None, level: float = 0.99) -> float:
    rows = 0 if observed is None else len(observed)
    return max(min((1 - level) / 10, 0.3 / (rows + 1)), 1e-5)


def plot_total(total: Floats, independent: Floats, observed: Floats | None, level: float) -> Figure:
    figure, axes = new_figure(size=(7.5, 4.2))
    least = _least_chance(observed, level)
    _exceedance(axes, total, least, color=COLORS[0], linewidth=2, label="predictive")
    _exceedance(axes, independent, least, color=COLORS[6], linestyle="--", label="if independent")
    if observed is not None:
        _observed(axes, observed.sum(axis=1))
    at_risk = np.quantile(total, level, method="inverted_cdf")
    axes.axvline(at_risk, color=COLORS[0], linestyle=":", label=f"{percent(level)} VaR")
    _loss_axes(axes, total, least)
    axes.set(xlabel="Total loss", ylabel="Chance of exceeding")
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    return figure


def plot_margins(losses: Floats, observed: Floats | None, names: Sequence[str]) -> Figure:
    columns = 2 if len(names) in (2, 4) else 3
    rows = -(-len(names) // columns)
    figure, panels = new_figure(rows, columns, (7.5, 0.6 + 2.0 * rows), sharey=True, squeeze=False)
    least = _least_chance(observed)
    for cell, axes in enumerate(panels.flat):
        if cell >= len(names):
            axes.remove()
            continue
        _exceedance(axes, losses[:, cell], least, color=COLORS[0], label="predictive")
        if observed is not None:
            _observed(axes, observed[:, cell])
        _loss_axes(axes, losses[:, cell], least)
        axes.set_title(label(names[cell]), size=10)
    panels[0, 0].legend(frameon=False, fontsize=8, loc="lower left")
    figure.supylabel("Chance of exceeding", size=10)
    return figure


def plot_allocation(shares: pd.DataFrame, level: float) -> Figure:
    figure, axes = new_figure(size=(7.5, 1.4 + 0.42 * len(shares)))
    rows = np.arange(len(shares))
    axes.barh(rows - 0.2, shares["tvar_alone"], 0.38, color=COLORS[5], label="alone")
    axes.barh(rows + 0.2, shares["tvar"], 0.38, color=COLORS[0], label="share of the total")
    axes.set_yticks(rows, [label(name) for name in shares.index])
    axes.invert_yaxis()
    axes.grid(visible=False, axis="y")
    axes.set_xlabel(f"{percent(level)} TVaR")
    _short_numbers(axes)
    axes.legend(frameon=False, fontsize=9)
    return figure


def plot_vine(rho: Floats, included: Bools, names: Sequence[str], by_inclusion: bool) -> Figure:
    """The pairs as a pyramid over the cells; `rho` and `included` are draws x pairs."""
    cells = len(names)
    figure, axes = new_figure(size=(7.5, min(1.6 + 0.5 * cells, 7.0)))
    probability = included.mean(axis=0)
    mean = np.where(included, rho, 0).sum(axis=0) / np.maximum(included.sum(axis=0), 1)
    shades = ScalarMappable(
        Normalize(0 if by_inclusion else -1, 1), colormaps["Blues" if by_inclusion else "RdBu"]
    )
    for pair, (first, last) in enumerate(pair_cells(cells)):
        x, y = (first + last) / 2, last - first
        value = probability[pair] if by_inclusion else mean[pair]
        axes.plot(
            [x - 0.5, x, x + 0.5], [y - 1, y, y - 1], color="#c9ced6", linewidth=0.8, zorder=1
        )
        axes.bar(
            x,
            0.6,
            0.72,
            y - 0.3,
            color=shades.to_rgba(np.array(value)),
            edgecolor="#9aa3ad",
            linewidth=0.5,
            zorder=2,
        )
        if cells <= _LABELLED_CELLS:
            text = f"{mean[pair]:z.2f}" if probability[pair] >= _SELDOM else "indep."
            axes.text(
                x,
                y,
                text,
                ha="center",
                va="center",
                size=9 if cells < 9 else 7.5,
                color="white" if abs(value) > 0.6 else "black",
            )
    crowded = cells * max(map(len, names)) > 62
    axes.set_xticks(
        range(cells), map(label, names), rotation=35 * crowded, ha="right" if crowded else "center"
    )
    axes.set_yticks(range(1, cells))
    axes.set(xlim=(-0.4, cells - 0.6), ylim=(0, cells - 0.5), ylabel="Tree")
    axes.grid(visible=False)
    meaning = (
        "Colour: probability of dependence\nFigures: rho, if dependent"
        if by_inclusion
        else "Posterior mean of rho"
    )
    figure.colorbar(shades, ax=axes, shrink=0.9).set_label(meaning, size=9)
    return figure


def plot_model_path(included: Bools) -> Figure:
    figure, (by_model, by_size) = new_figure(2, size=(7.5, 5.2), sharex=True, height_ratios=(3, 2))
    models, ranks = rank_models(included)
    numbers = [str(model_number(flags)) for flags in models[:_RANKED_MODELS]]
    names = [number if len(number) < 16 else f"{number[:6]}…{number[-6:]}" for number in numbers]
    names += ["others"] * (len(models) > _RANKED_MODELS)
    for chain, (path, flags) in enumerate(zip(ranks, included, strict=True)):
        color, offset = COLORS[chain % len(COLORS)], 0.6 * ((chain + 0.5) / len(ranks) - 0.5)
        by_model.plot(np.minimum(path, _RANKED_MODELS) + offset, "|", ms=3, color=color)
        by_size.plot(flags.sum(axis=1), linewidth=0.5, color=color, alpha=0.7)
    by_model.set_yticks(range(len(names)), names)
    by_model.set(ylabel="Model, by probability", ylim=(len(names) - 0.5, -0.5))
    by_model.set_title("One colour a chain", size=10)
    by_size.set(xlabel="Draw", ylabel="Dependent pairs")
    by_size.yaxis.get_major_locator().set_params(integer=True)
    return figure
