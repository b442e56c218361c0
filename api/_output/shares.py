"""Bars of each part's share of a total."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from lossbayes.diagnostics._style import COLORS, label, new_figure

_MOST_BARS = 12


def plot_shares(shares: pd.DataFrame, parts: str) -> Figure:
    """Two columns, named for the legend: a share of what is usual, and one of the risk."""
    usual, risk = shares.columns
    shown = shares.sort_values(risk, ascending=False).iloc[:_MOST_BARS]
    figure, axes = new_figure(size=(7.5, 1.6 + 0.38 * len(shown)))
    rows = np.arange(len(shown))
    axes.barh(rows - 0.2, shown[usual], 0.38, color=COLORS[5], label=usual)
    axes.barh(rows + 0.2, shown[risk], 0.38, color=COLORS[0], label=risk)
    axes.set_yticks(rows, [label(name) for name in shown.index])
    axes.invert_yaxis()
    axes.grid(visible=False, axis="y")
    axes.set_xlabel("Share of the total")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(frameon=False, fontsize=9, loc="outside right upper")
    if len(shares) > len(shown):
        axes.set_title(f"The {len(shown)} largest of {len(shares):,} {parts}", size=10)
    return figure
