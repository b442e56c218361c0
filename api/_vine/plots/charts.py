"""Plots of the vine's pairs and its models."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from lossbayes._core.plots import label_amounts
from lossbayes._vine.selection import rank_models
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Bools, Floats, Ints
from lossbayes.numerics._vine.model_numbers import model_number
from lossbayes.numerics._vine.structure import count_trees, pair_cells

_RANKED_MODELS = 10
_LABELLED_CELLS = 12
_SELDOM = 0.05
# Where boxes are too small for a name. Triangles point to the tail that is tied.
_FAMILY_MARKERS = {
    "t": ("D", "black"),
    "gaussian": ("o", "white"),
    "frank": ("s", "white"),
    "gumbel": ("^", "black"),
    "joe": ("^", COLORS[3]),
    "survival_clayton": ("^", "white"),
    "survival_gumbel": ("v", "black"),
    "survival_joe": ("v", COLORS[3]),
    "clayton": ("v", "white"),
}
_NAMED_FAMILY_CELLS = 7


def plot_vine(
    rho: Floats,
    included: Bools,
    names: Sequence[str],
    by_inclusion: bool,
    families: Sequence[str] | None = None,
) -> Figure:
    """The pairs as a pyramid over the cells; `rho` and `included` are draws x pairs."""
    cells = len(names)
    trees = count_trees(rho.shape[1], cells)
    figure, axes = new_figure(size=(7.5, min(1.6 + (0.7 if families else 0.5) * (trees + 1), 7.0)))
    probability = included.mean(axis=0)
    mean = np.where(included, rho, 0).sum(axis=0) / np.maximum(included.sum(axis=0), 1)
    shades = ScalarMappable(
        Normalize(0 if by_inclusion else -1, 1), colormaps["Blues" if by_inclusion else "RdBu"]
    )
    ends = pair_cells(cells, trees)
    named = families is not None and cells <= _NAMED_FAMILY_CELLS
    marked = families is not None and not named
    for pair, (first, last) in enumerate(ends):
        x, y = (first + last) / 2, last - first
        value = probability[pair] if by_inclusion else mean[pair]
        axes.plot(
            [x - 0.5, x, x + 0.5], [y - 1, y, y - 1], color="#c9ced6", linewidth=0.8, zorder=1
        )
        axes.bar(
            x,
            0.6,
            0.9 if named else 0.72,
            y - 0.3,
            color=shades.to_rgba(np.array(value)),
            edgecolor="#9aa3ad",
            linewidth=0.5,
            zorder=2,
        )
        if cells <= _LABELLED_CELLS:
            text = f"{mean[pair]:z.2f}" if probability[pair] >= _SELDOM else "indep."
            if families and named and probability[pair] >= _SELDOM:
                text += "\n" + families[pair].replace("survival_", "surv. ")
            axes.text(
                x,
                y - 0.12 * marked,
                text,
                ha="center",
                va="center",
                size=9 if cells < (6 if named else 9) else 7.5,
                color="white" if abs(value) > 0.6 else "black",
            )
    if families and marked:
        shown = np.where(probability >= _SELDOM, families, "")
        _mark_families(figure, axes, np.array(ends), shown, cells)
    crowded = cells * max(map(len, names)) > 62
    axes.set_xticks(
        range(cells), map(label, names), rotation=35 * crowded, ha="right" if crowded else "center"
    )
    axes.set_yticks(range(1, trees + 1))
    axes.set(xlim=(-0.4, cells - 0.6), ylim=(0, trees + 0.5), ylabel="Tree")
    axes.grid(visible=False)
    meaning = (
        "Colour: probability of dependence\nFigures: rho, if dependent"
        if by_inclusion
        else "Posterior mean of rho"
    )
    figure.colorbar(shades, ax=axes, shrink=0.9).set_label(meaning, size=9)
    return figure


def _mark_families(
    figure: Figure, axes: Axes, ends: Ints, families: np.ndarray, cells: int
) -> None:
    x, y = ends.mean(axis=1), ends[:, 1] - ends[:, 0] + 0.16 * (cells <= _LABELLED_CELLS)
    size = min(5.0, 200 / cells)
    for name, (marker, fill) in _FAMILY_MARKERS.items():
        if (chosen := families == name).any():
            axes.plot(
                x[chosen], y[chosen], marker, ms=size, mfc=fill, mec="black", mew=0.4, label=name
            )
    if (families != "").any():
        figure.legend(
            loc="outside upper center", ncols=5, frameon=False, fontsize=8, markerscale=6 / size
        )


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


def plot_backtest(var: pd.DataFrame, truth: float, level: float) -> Figure:
    """`var` is samples x methods."""
    figure, axes = new_figure(size=(7.5, 2.8))
    # The golden ratio spreads the points evenly, and the same way each time.
    offsets = 0.6 * (np.arange(len(var)) * 0.618 % 1 - 0.5)
    for row, (_, values) in enumerate(var.items()):
        axes.plot(values, row + offsets, "o", ms=4, alpha=0.7, color=COLORS[row])
    axes.axvline(truth, color=COLORS[6], linestyle="--", label="the whole table's")
    axes.set_yticks(range(var.shape[1]), list(var))
    axes.set(xlabel=f"{percent(level)} VaR from each sample", ylim=(var.shape[1] - 0.5, -0.7))
    if 0 < 20 * var.min().min() < var.max().max():
        axes.set_xscale("log")
    axes.grid(visible=False, axis="y")
    label_amounts(axes.xaxis)
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    return figure
