"""Plots of a present value. The first of the `variants` is the main one; a second is compared."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from lossbayes._output.band import draw_var_band
from lossbayes._output.shares import plot_shares
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import percent
from lossbayes.numerics._compound.payout import WHOLE
from lossbayes.numerics._types import Floats
from lossbayes.risk._compound.law import Law
from lossbayes.risk._hazards.interval import TrueVaR, VaryingTrueVaR
from lossbayes.risk._hazards.terms import Terms

# Finer than a picture can show, and much faster than the figures' own tolerance.
_TOLERANCE = 1e-3
_BINS = 400
_CURVES = len(COLORS)
_LINES: tuple[dict[str, Any], ...] = (
    {"color": "#1d2530", "linewidth": 2},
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
    if smooth and len(main.means) > 1:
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
    _finish(axes, var, level, edges)
    if main.zero_probability > 5e-4:
        axes.set_title(f"Not drawn: the {main.zero_probability:.1%} chance of no loss", size=10)
    return figure


def plot_exceedance(
    variants: Mapping[str, Terms],
    level: float,
    var: float,
    true_var: TrueVaR | VaryingTrueVaR | None,
) -> Figure:
    """The chance of exceeding each amount, on a log scale, with a band if rates are uncertain."""
    figure, axes = new_figure(size=(7.5, 4.2))
    laws = {name: terms.law(_TOLERANCE) for name, terms in variants.items()}
    main, on_total = next(iter(laws.values())), next(iter(variants.values())).payouts.total
    fixed = next(iter(variants.values())).fixed
    least = max(min(1e-4, (1 - level) / 10, (1 - main.zero_probability) / 10), 1e-10)
    low, high = _span(main, 1 - least)
    x = np.linspace(0 if low < high / 4 else low, high, 2 * _BINS)
    for (name, law), style in zip(laws.items(), _LINES, strict=False):
        chance = np.maximum(1 - law.cdf(x, least / 100 if fixed else math.inf)[0], least / 10)
        axes.plot(x, chance, label=name, **style)
    if true_var is not None:
        draw_var_band(
            axes, true_var.interval, least, level, None if on_total == WHOLE else on_total
        )
    axes.set(ylim=(least, 1.2), yscale="log", ylabel="Chance of exceeding")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    _finish(axes, var, level, x)
    return figure


def plot_allocation(shares: pd.DataFrame, level: float) -> Figure:
    """Each hazard's share of the mean beside its share of the TVaR."""
    columns = {"mean": shares["mean_share"], _named(level, "TVaR"): shares["tvar_share"]}
    return plot_shares(pd.DataFrame(columns).rename(index=_hazard), "hazards")


def _span(law: Law, level: float) -> tuple[float, float]:
    quiet = law.zero_probability
    if quiet == 1:
        return 0.0, 1.0
    levels = np.array([1e-4, min(max(level, quiet + 0.9 * (1 - quiet)), 1 - 1e-11)])
    low, high = law.quantile(levels)[0]
    return low, (high + 0.04 * (high - low or high)) or 1.0


def _finish(axes: Axes, at_risk: float, level: float, x: Floats) -> None:
    axes.axvline(at_risk, color=_LINES[0]["color"], linestyle=":", label=_named(level, "VaR"))
    scales = ((1e12, "trillions"), (1e9, "billions"), (1e6, "millions"), (0, ""))
    unit, words = next(scale for scale in scales if x[-1] >= 2 * scale[0])
    axes.set(xlim=(x[0], x[-1]), xlabel=f"Present value ({words})" if unit else "Present value")
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value / (unit or 1):,.10g}"))
    axes.figure.legend(frameon=False, fontsize=9, loc="outside right upper")


def _named(level: float, measure: str) -> str:
    return f"{percent(level)} {measure}"


def _hazard(name: object) -> str:
    return name if isinstance(name, str) else f"hazard {name}"
