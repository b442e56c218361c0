"""Plots of the chance that each cell's loss exceeds each amount."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from lossbayes._core.plots import draw_exceedance, draw_observed, least_chance, panels
from lossbayes._vine.assessment import Assessment
from lossbayes._vine.plots import MOST_PANELS
from lossbayes.diagnostics._style import label
from lossbayes.numerics._types import Floats


def _shown(fit: Assessment, cells: Sequence[int], level: float) -> Sequence[int]:
    """The cells, or those with the largest VaR if they are many."""
    if len(cells) <= MOST_PANELS:
        return cells
    return sorted(cells, key=lambda k: -fit.law(k).at(level))[:MOST_PANELS]


def _finished(figure: Figure) -> Figure:
    figure.supylabel("Chance of exceeding", size=10)
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, frameon=False, fontsize=9, loc="outside lower center", ncols=3)
    return figure


def plot_margins(fit: Assessment, observed: Floats | None, level: float) -> Figure:
    cells = _shown(fit, range(len(fit.parts)), level)
    figure, grid = panels([label(fit.parts[cell]) for cell in cells])
    for cell, axes in zip(cells, grid, strict=True):
        if observed is not None:
            draw_observed(axes, observed[:, cell])
        least = least_chance(fit.law(cell), level, 0 if observed is None else len(observed))
        draw_exceedance(axes, fit, cell, (1.0, least), {})
    return _finished(figure)


def plot_tails(fit: Assessment, observed: Floats, tails: pd.DataFrame, level: float) -> Figure:
    cells = _shown(fit, [fit.parts.index(name) for name in tails.index], level)
    rows = list(tails.loc[[fit.parts[cell] for cell in cells]].itertuples())
    titles = (
        f"{label(t.Index)}\nshape {t.shape:z.2f} ({t.lower:z.2f} to {t.upper:z.2f})" for t in rows
    )
    figure, grid = panels(list(titles))
    for cell, tail, axes in zip(cells, rows, grid, strict=True):
        reached = (fit.sample.of(cell) > tail.threshold).mean() or 1.0
        least = min(least_chance(fit.law(cell), level, len(observed)), reached / 30)
        draw_observed(axes, observed[:, cell], int(tail.losses))
        draw_exceedance(axes, fit, cell, (reached, least), {})
    return _finished(figure)
