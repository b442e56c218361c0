"""The plot of how often pairs of cells are both large, in the rows and in the fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.risk._vine.joint_extremes import JointExtremes

_NAMED_PAIRS, _LONGEST_NAME = 12, 20


def plot_dependence(check: JointExtremes, names: Sequence[str]) -> Figure:
    """All pairs on the left; on the right, by name, those that the fit misses most."""
    figure, (every, worst) = new_figure(1, 2, size=(8.5, 4.0))
    if not len(check.seen):
        every.set_title("No two cells vary in the same rows", size=10)
        return figure
    colors = np.where(check.misfit, COLORS[1], COLORS[0])
    top = 1.08 * max(check.seen.max(), check.expected.max(), 1)
    every.plot([0, top], [0, top], color=COLORS[6], linewidth=0.8)
    size = 26 if len(colors) < 100 else 7
    for chosen, text in (~check.misfit, "no gap that matters"), (check.misfit, "misfit"):
        if chosen.any():
            x, y = check.expected[chosen], check.seen[chosen]
            every.scatter(x, y, size, colors[chosen], alpha=0.7, linewidths=0, label=text)
    every.set(xlim=(0, top), ylim=(-0.02 * top, top), xlabel="In the fit", ylabel="In the data")
    every.set_title("Rows in which both cells are large", size=10)
    every.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    every.legend(frameon=False, fontsize=9, loc="lower right")

    order = np.lexsort((-np.abs(check.score), ~check.misfit))[:_NAMED_PAIRS]
    rows, seen, expected = np.arange(len(order)), check.seen[order], check.expected[order]
    short = [x if len(x) <= _LONGEST_NAME else f"{x[:11]}…{x[-8:]}" for x in names]
    worst.hlines(rows, expected, seen, colors[order].tolist(), linewidth=1)
    worst.plot(expected, rows, "|", ms=11, mew=1.6, color="black", label="fit")
    worst.scatter(seen, rows, 26, colors[order], zorder=3, label="data")
    worst.set_yticks(
        rows, [label(f"{short[check.first[k]]}, {short[check.second[k]]}") for k in order]
    )
    worst.set(xlim=(-0.02 * top, top), ylim=(len(rows) + 0.4, -0.6), xlabel="Rows")
    worst.set_title("The least likely gaps first", size=10)
    worst.legend(frameon=False, fontsize=9, ncols=2, loc="lower right")
    return figure
