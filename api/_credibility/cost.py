"""Refuse a panel that is too large, and say at once if one will be slow."""

from __future__ import annotations

import warnings

from lossbayes.data._credibility import Panel
from lossbayes.numerics._checks import check_memory

# One core's time for a draw of one series: so much a period, and so much for each pair of them.
_SECONDS, _PAIR_SECONDS = 6e-7, 4e-9
_SLOW = 300


def check_cost(panel: Panel, chains: int, draws: int, tune: int) -> None:
    """The sampler keeps three numbers for each series and draw, and one for each shock."""
    (series, periods), groups = panel.ratios.shape, len(panel.groups)
    size, length = f"{series:,} series x {periods:,} periods", chains * (draws + tune)
    remedy = "Give fewer draws= (--draws) or chains= (--chains), or merge small series."
    check_memory((3 * series + groups * periods) * length, f"{length:,} draws of {size}")
    seconds = length * periods * (series * (_SECONDS + _PAIR_SECONDS * periods))
    seconds += length * groups * _PAIR_SECONDS * periods**3 / 4
    if seconds > _SLOW:
        time = f"{seconds / 60:,.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
        warnings.warn(f"A fit of {size} will take about {time} of one core. {remedy}", stacklevel=4)
