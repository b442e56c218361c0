"""Trace, density and autocorrelation plots of a posterior from any model."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lossbayes.diagnostics._arviz import ArvizData
from lossbayes.diagnostics._arviz_plots import draw_autocorrelation, draw_density, draw_trace
from lossbayes.diagnostics._convergence import mixing_ess
from lossbayes.diagnostics._parameters import Parameters, VarNames, parameters_of
from lossbayes.diagnostics._style import COLORS, label, new_figure
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._warnings import ignoring

_MOST_PANELS = 12
_COLUMNS = 3
_LAGS = 50
# A chain with no more distinct values than this is drawn as their shares, not as a curve.
_FEW_VALUES = 10


def plot_trace(
    idata: ArvizData | xr.Dataset, var_names: VarNames = None, *, max_panels: int = _MOST_PANELS
) -> Figure:
    """Plot each chain's draws in order. Chains that mix well overlap in one level band.

    Parameters
    ----------
    idata : ArviZ data
        What ``pm.sample`` returns, or ``fit.idata``.
    var_names : str or list of str, optional
        The variables to show; by default all. Constant parameters are left out.
    max_panels : int
        If there are more parameters than this, those that mix worst are shown.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each parameter, and one colour for each chain. Ticks mark divergences.
    """
    parameters = parameters_of(idata, var_names)
    diverging = parameters.sample_stats.get("diverging")

    def draw(axes: Axes, row: int) -> None:
        draw_trace(axes, parameters.chains.values[row])
        if diverging is not None and diverging.any():
            at = np.flatnonzero(diverging.any([dim for dim in diverging.dims if dim != "draw"]))
            axes.plot(at, np.full(len(at), 0.02), "k|", transform=axes.get_xaxis_transform())

    return _panels(parameters, max_panels, draw, "Draw")


def plot_density(
    idata: ArvizData | xr.Dataset, var_names: VarNames = None, *, max_panels: int = _MOST_PANELS
) -> Figure:
    """Plot each chain's posterior density. Chains that have converged give the same curve.

    Parameters
    ----------
    idata, var_names, max_panels
        As in `plot_trace`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each parameter. One with few distinct values shows their shares instead.
    """
    parameters = parameters_of(idata, var_names)

    def draw(axes: Axes, row: int) -> None:
        chains = parameters.chains.values[row]
        smooth = len(np.unique(chains[np.isfinite(chains)])) > _FEW_VALUES
        for number, chain in enumerate(chains):
            draws, color = chain[np.isfinite(chain)], COLORS[number % len(COLORS)]
            values, counts = np.unique(draws, return_counts=True)
            if not smooth:
                axes.plot(values, counts / len(draws), "o", color=color, alpha=0.7)
            elif len(values) > _FEW_VALUES:
                draw_density(axes, draws, color)
            else:
                for value in values:
                    axes.axvline(value, color=color, linewidth=1.3)
        axes.autoscale()
        axes.set_ylim(bottom=0)
        if smooth:
            axes.set_yticks([])

    return _panels(parameters, max_panels, draw, "Value")


def plot_autocorrelation(
    idata: ArvizData | xr.Dataset, var_names: VarNames = None, *, max_panels: int = _MOST_PANELS
) -> Figure:
    """Plot each chain's autocorrelation. The sooner it falls to zero, the better the mixing.

    Parameters
    ----------
    idata, var_names, max_panels
        As in `plot_trace`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each parameter. Independent draws would stay in the grey band at 95% of lags.
    """
    parameters = parameters_of(idata, var_names)
    draws = parameters.chains.values.shape[2]
    band = 1.96 / math.sqrt(draws)

    def draw(axes: Axes, row: int) -> None:
        axes.axhspan(-band, band, color=COLORS[-1], alpha=0.15, linewidth=0)
        chains = parameters.chains.filled[row]
        draw_autocorrelation(axes, chains - chains[:, :1], min(_LAGS, draws))
        for stuck in np.flatnonzero(np.ptp(chains, axis=1) == 0):
            axes.axhline(1, color=COLORS[stuck % len(COLORS)], linewidth=1.2)
        axes.set_ylim(min(axes.get_ylim()[0], -0.2), 1.05)

    return _panels(parameters, max_panels, draw, "Lag")


def _panels(
    parameters: Parameters, max_panels: int, draw: Callable[[Axes, int], None], x_label: str
) -> Figure:
    most = check_count(max_panels, "max_panels")
    rows = np.flatnonzero(parameters.chains.varies)
    if not rows.size:
        rows = np.flatnonzero(np.isfinite(parameters.chains.mean))[:most]
    if not rows.size:
        raise ValueError("there is nothing to plot: these parameters have no finite draws")
    total = len(rows)
    if total > most:
        rows = np.sort(rows[np.argsort(mixing_ess(parameters)[rows], kind="stable")[:most]])

    columns = 2 if len(rows) == 4 else min(len(rows), _COLUMNS)
    lines = math.ceil(len(rows) / columns)
    size = (3.6 + 2.0 * columns, 0.9 + 1.75 * lines)
    figure, grid = new_figure(lines, columns, size, squeeze=False)
    for place, (axes, row) in enumerate(zip(grid.flat, rows.tolist(), strict=False)):
        # ArviZ remarks on chains that are stuck or short, which the plot itself shows.
        with ignoring():
            draw(axes, row)
        title = textwrap.wrap(parameters.labels[row], 96 // columns, break_on_hyphens=False)
        axes.set_title("\n".join(map(label, title)), fontsize=10)
        axes.set_xlabel(x_label if place >= len(rows) - columns else "", fontsize=9)
        axes.tick_params(labelsize=8)
    for axes in grid.flat[len(rows) :]:
        axes.remove()
    if total > most:
        figure.suptitle(f"The {most} of {total:,} parameters that mix worst", fontsize=11)
    return figure
