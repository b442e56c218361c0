"""Plots of one parameter's chains, on axes of ours and under either ArviZ."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from lossbayes.diagnostics._arviz import import_arviz, uses_datatree
from lossbayes.diagnostics._style import COLORS
from lossbayes.numerics._types import Floats


def draw_trace(axes: Axes, draws: Floats) -> None:
    """Draw each row of chain x draw against the draw's number."""
    # Every report of a vine has a trace, and ArviZ would take a second to import.
    for chain, color in zip(draws, _colors(draws), strict=True):
        axes.plot(chain, color=color, linewidth=0.6, alpha=0.75)


def draw_density(axes: Axes, draws: Floats, color: str) -> None:
    """Draw a kernel density estimate of one chain's draws."""
    if uses_datatree():
        off = dict.fromkeys(("credible_interval", "point_estimate", "point_estimate_text"), False)
        visuals = {"dist": {"color": color, "linewidth": 1.3}, "remove_axis": False, **off}
        _draw("plot_dist", axes, draws[None], kind="kde", visuals=visuals)
    else:
        style = {"color": color, "linewidth": 1.3}
        import_arviz().plot_kde(draws, ax=axes, plot_kwargs=style, show=False)


def draw_autocorrelation(axes: Axes, draws: Floats, lags: int) -> None:
    """Draw the autocorrelation of each row of chain x draw."""
    if uses_datatree():
        visuals = {"lines": {"linewidth": 1.2}, "credible_interval": False, "ref_line": False}
        _draw("plot_autocorr", axes, draws, max_lag=lags, visuals=visuals)
    else:
        # Its plot_autocorr gives each chain a panel of its own.
        for chain, color in zip(import_arviz().autocorr(draws), _colors(draws), strict=True):
            axes.plot(chain[:lags], color=color, linewidth=1.2)


def _colors(draws: Floats) -> list[str]:
    return [COLORS[chain % len(COLORS)] for chain in range(len(draws))]


def _posterior(draws: Floats) -> xr.Dataset:
    coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    return xr.Dataset({"x": (("chain", "draw"), draws)}, coords)


def _draw(plot: str, axes: Axes, draws: Floats, **options: Any) -> None:
    arviz, posterior = import_arviz(), _posterior(draws)
    targets = {"figure": np.array(axes.figure, dtype=object), "plot": np.array(axes, dtype=object)}
    by_chain = {"aes": {"color": ["chain"]}, "color": _colors(draws)} if plot != "plot_dist" else {}
    collection = arviz.PlotCollection(
        posterior, xr.DataTree(xr.Dataset(targets)), backend="matplotlib", **by_chain
    )
    getattr(arviz, plot)(
        xr.DataTree.from_dict({"posterior": posterior}), plot_collection=collection, **options
    )
