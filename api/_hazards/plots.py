"""The density of a present value. Of two `variants`, the first is the main one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lossbayes._core.plots import INK, label_amounts
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Floats
from lossbayes.risk._hazards.terms import Terms
from lossbayes.risk._law import Law

# Finer than a picture can show, and much faster than the figures' own tolerance.
_TOLERANCE = 1e-3
_BINS = 400
_CURVES = len(COLORS)
_LINES: tuple[dict[str, Any], ...] = (
    {"color": INK, "linewidth": 2},
    {"color": COLORS[-1], "linestyle": "--"},
)


def plot_density(variants: Mapping[str, Terms], level: float, var: float) -> Figure:
    """The density of the total, and of each of the largest hazards alone."""
    figure, axes = new_figure(size=(7.5, 4.2))
    laws = {name: terms.law(_TOLERANCE) for name, terms in variants.items()}
    terms, main = next(iter(variants.values())), next(iter(laws.values()))
    on_total = any(cover.total for cover in terms.covers)
    smooth = not on_total and (terms.hazards().force > 0 or not (terms.fixed or terms.covers))
    # Draw no single hazards if they would be spikes that hide the total, as in a long table.
    largest = np.zeros(0, int)
    if smooth and terms.drawn is None and len(main.means) > 1:
        largest = np.argsort(-main.means)[:_CURVES]
        largest = largest[: _CURVES * bool(main.means[largest].sum() >= main.mean / 2)]
    low, high = _span(main, max(level, 0.998))
    edges = np.linspace(0 if len(largest) or low < high / 4 else low, high, _BINS + 1)

    def draw(law: Law, name: str, **style: object) -> Floats:
        # Averages over narrow bins exist even where the density is infinite or there are atoms.
        heights = np.diff(law.cdf(edges, _TOLERANCE / (100 if terms.fixed else 1))[0]) / np.diff(
            edges
        )
        if not smooth:
            axes.stairs(heights, edges, label=label(name), **style)
        else:
            axes.plot((edges[1:] + edges[:-1]) / 2, heights, label=label(name), **style)
        return heights

    heights = [
        draw(law, name if name == "total" else f"total, {name}", zorder=3, **style)
        for (name, law), style in zip(laws.items(), _LINES, strict=False)
    ]
    for k, color in zip(np.flatnonzero(terms.active)[largest], COLORS, strict=False):
        alone = replace(terms, alone=int(k)).law(_TOLERANCE)
        heights.append(draw(alone, _hazard(terms.table.names[k]), color=color, linewidth=1.2))
    # Leave room for the body: a density can rise without bound at zero.
    body = [np.max(curve[_BINS // 40 :]) for curve in heights]
    peak = heights[0].max() if heights[0].argmax() else body[0]
    ceiling = 1.1 * max(peak, min(max(body), 3 * peak))
    axes.set(ylim=(0, ceiling or 1), ylabel="Density" if smooth else "Probability", yticks=[])
    axes.axvline(var, color=INK, linestyle=":", label=f"{percent(level)} VaR")
    axes.set(xlim=(edges[0], edges[-1]), xlabel="Present value")
    label_amounts(axes.xaxis)
    figure.legend(frameon=False, fontsize=9, loc="outside right upper")
    if main.zero_probability > 5e-4:
        axes.set_title(f"Not drawn: the {main.zero_probability:.1%} chance of no loss", size=10)
    return figure


def _span(law: Law, level: float) -> tuple[float, float]:
    quiet = law.zero_probability
    if quiet == 1:
        return 0.0, 1.0
    levels = np.array([1e-4, min(max(level, quiet + 0.9 * (1 - quiet)), 1 - 1e-11)])
    low, high = law.quantile(levels)[0]
    return low, (high + 0.04 * (high - low or high)) or 1.0


def _hazard(name: object) -> str:
    return name if isinstance(name, str) else f"hazard {name}"
