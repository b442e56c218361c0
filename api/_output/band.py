"""The band of the true VaR on a plot of exceedance."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from lossbayes._output.digest import INTERVAL_PROBABILITY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lossbayes.numerics._types import Floats


def draw_var_band(
    axes: Axes,
    interval: Callable[[float, float], tuple[float, float]],
    least: float,
    level: float,
    through: Callable[[Floats], Floats] | None = None,
) -> None:
    """Shade `interval(level, probability)` at chances of exceedance from `least` to nearly one.

    `through` maps the ends, as a layer does.
    """
    chances = np.unique([*np.geomspace(least, 0.4, 16), 0.6, 0.8, 0.95, 0.99, 1 - level])
    low, high = np.transpose([interval(1 - chance, INTERVAL_PROBABILITY) for chance in chances])
    if through is not None:
        # A layer bends the band sharply, and so few points would cut the corners.
        coarse, chances = chances, np.geomspace(chances[0], chances[-1], 600)
        low, high = (through(np.interp(np.log(chances), np.log(coarse), e)) for e in (low, high))
    name = f"{INTERVAL_PROBABILITY:.0%} interval of\nthe true VaR"
    axes.fill_betweenx(chances, low, high, color="#1d2530", alpha=0.11, linewidth=0, label=name)
