"""Reasons to doubt a credibility fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lossbayes.data._credibility import Panel
from lossbayes.data._wording import counted, listing
from lossbayes.numerics._checks import percent
from lossbayes.numerics._types import Bools, Floats
from lossbayes.risk._covers import Cover
from lossbayes.risk._credibility.forecast import Forecast
from lossbayes.risk._credibility.portfolio import PortfolioRisk
from lossbayes.risk._history import rank_trend

_FEWEST = 5
# A series is small below this share of the median volume.
_SMALL = 0.3
# In scales from its series' level. Even a t error with 4 degrees is so far once in 1,800.
_WILD_SCORE = 10
_TREND_CHANCE = 0.001


def fit_warnings(forecast: Forecast) -> list[str]:
    """Those about the data, and about what the model makes of them."""
    panel = forecast.panel
    return [
        *panel.warnings,
        *_wild_values(forecast),
        *_bad_years(forecast),
        *_negative(forecast),
        *_only_zeros(panel),
        *_units(panel),
        *_too_little(panel),
        *_trends(forecast),
        *_heavy_errors(forecast),
    ]


def _values(panel: Panel, cells: Bools, order: Floats) -> str:
    """The worst few of some ratios, each with its place."""
    worst = np.argwhere(cells)[np.argsort(-order[cells])]
    return listing((f"{panel.ratios[i, t]:.4g} for {panel.place(i, t)}" for i, t in worst), 4)


def _high(panel: Panel) -> float:
    """A ratio that is high for the panel, but not wild."""
    sizes = np.abs(panel.ratios[panel.seen])
    return float(np.quantile(sizes[sizes > 0], 0.9, method="lower"))


def _wild_values(forecast: Forecast) -> Iterator[str]:
    panel, scores = forecast.panel, np.abs(forecast.scores)
    wild = (scores > _WILD_SCORE) | (np.abs(panel.ratios) > 20 * _high(panel))
    for i, bad in forecast.bad_years.items():
        wild[i, bad.periods] &= scores[i, bad.periods] > 2 * bad.score
    if count := int(wild.sum()):
        yield (
            f"{counted(count, 'ratio')} {'is' if count == 1 else 'are'} far out of line: "
            f"{_values(panel, wild, np.abs(panel.ratios))}. Correct any that is an error. A lone "
            "value of this kind gets little weight, so if it is a real loss that could come "
            "again, that series' VaR is too low."
        )


def _bad_years(forecast: Forecast) -> Iterator[str]:
    panel, cells = forecast.panel, np.zeros(forecast.panel.ratios.shape, bool)
    for i, bad in forecast.bad_years.items():
        cells[i, bad.periods] = True
    if cells.any():
        chances = [bad.chances.mean() for bad in forecast.bad_years.values()]
        yield (
            f"Bad years repeat for {panel.named(cells.any(axis=1))}, more than the tail that the "
            f"series share can explain: {_values(panel, cells, panel.ratios)}. The forecast gives "
            f"another a chance of {'up to ' * (len(chances) > 1)}{max(chances):.1%}, which "
            "rests on those few years. Correct any that is an error."
        )


def _negative(forecast: Forecast) -> Iterator[str]:
    panel = forecast.panel
    if forecast.transform.knot is not None and (negative := panel.ratios < 0).any():
        yield (
            f"Negative ratios are fitted as years with no loss: "
            f"{_values(panel, negative, -panel.ratios)}. To fit them as they are, give "
            "transform='none' (--transform none)."
        )


def _only_zeros(panel: Panel) -> Iterator[str]:
    if (empty := panel.seen.any(axis=1) & ~np.nan_to_num(panel.ratios).any(axis=1)).any():
        yield (
            f"Every ratio is zero for {panel.named(empty)}, so the VaR there may be near zero too. "
            "If a zero stands for a missing value, leave it blank. If losses are rare, the VaR "
            "may be too low: merge such series with others."
        )


def _units(panel: Panel) -> Iterator[str]:
    positive = pd.DataFrame(np.where(panel.ratios > 0, panel.ratios, np.nan))
    typical = positive.median(axis=1).where(positive.count(axis=1) == panel.seen.sum(axis=1))
    typical = typical.where(positive.count(axis=1) >= 3).dropna().sort_values()
    gaps = typical / typical.shift()
    if gaps.max() > 20:
        low, high = typical[typical < typical[gaps.idxmax()]], typical[gaps.idxmax()]
        fewer = typical.index[typical >= high] if 2 * len(low) > len(typical) else low.index
        yield (
            f"The series fall into two sets, with ratios up to {low.max():.3g} and from "
            f"{high:.3g}; the smaller set is {listing([panel.labels[i] for i in fewer], 3)}. If "
            "fractions and percents are mixed, put all in one unit; if not, fit the sets apart."
        )


def _too_little(panel: Panel) -> Iterator[str]:
    if (periods := int(panel.seen.any(axis=0).sum())) < _FEWEST:
        yield (
            f"With only {periods} periods, the size of the shared shock, and so the portfolio's "
            "VaR, rests much on its prior. Add earlier periods, or give a prior for 'shock'."
        )
    counts = np.bincount(panel.group, panel.seen.any(axis=1))
    if (small := counts < 3).any():
        named = listing(np.array(panel.groups)[small], 4)
        where, remedy = f"in {named}", "Join small groups to others that are like them."
        if len(panel.groups) == 1:
            where, remedy = "in the panel", "Add more series like them."
        yield (
            f"There are fewer than three series {where}, so they learn little from each other, "
            f"and their figures rest more on the priors. {remedy}"
        )


def _trends(forecast: Forecast) -> Iterator[str]:
    """In each group's median departure from its levels."""
    panel, found = forecast.panel, []
    away = forecast.data.values - np.median(forecast.draws["level"], axis=0)[:, None]
    for g, path in pd.DataFrame(away).groupby(panel.group).median().iterrows():
        t, y = path.dropna().index.to_numpy(float), path.dropna().to_numpy()
        trend, chance = rank_trend(y, t)
        if chance < _TREND_CHANCE:
            name = "the panel" if len(panel.groups) == 1 else panel.groups[g]
            found.append(f"{name} ({'rising' if trend > 0 else 'falling'})")
    if found:
        yield (
            f"There is a steady trend in {listing(found, 4)}. The forecast starts from the latest "
            "periods but does not carry a trend on, so a rising one makes the VaR too low. If it "
            "will go on, bring the past ratios to next period's level first."
        )


def _heavy_errors(forecast: Forecast) -> Iterator[str]:
    if (forecast.draws["nu"] <= 2).mean() > 0.01:
        yield (
            "Your prior lets nu be 2 or less, where errors have no variance, so means and TVaRs "
            "are imprecise. Keep nu above 2."
        )


def layer_warnings(panel: Panel, covers: Sequence[Cover]) -> list[str]:
    """Say so if a layer seems to be in other units than the ratios."""
    high = _high(panel)
    for layer in (layer for cover in covers for _, layer in cover.layers):
        top = layer.attachment + layer.limit
        if layer.attachment > 20 * high or (high > 20 and 0 < layer.attachment <= top < high / 20):
            return [
                f"The layer {layer} is far from the ratios, of which nine in ten are under "
                f"{high:.3g}. Give layers in the units of the ratios, not in money."
            ]
    return []


def level_warnings(risk: PortfolioRisk, levels: Sequence[float]) -> list[str]:
    """Say so if the simulation is too small for a level."""
    var = risk.sample.measures(None, np.array(levels)).var
    rough = [
        percent(level)
        for level, value, error in zip(levels, var.value, var.error, strict=True)
        if (1 - level) * risk.sample.total.size < 50
        or (not risk.covers and error > 0.03 * abs(value))
    ]
    if not rough:
        return []
    return [
        f"The portfolio's figures at {listing(rough)} are rough, since few simulated years reach "
        "so far. Use a lower level, or simulate() with a larger size."
    ]


def series_warnings(panel: Panel, summary: pd.DataFrame, level: float) -> list[str]:
    """Say so if a series' figures are far beyond what it and most others have shown."""
    largest, high = np.where(panel.seen, np.abs(panel.ratios), 0).max(axis=1), _high(panel)
    far = summary["var"].to_numpy() > 10 * np.maximum(largest, high)
    far |= summary["mean"].to_numpy() > np.fmax(3 * np.abs(panel.observed), 1.5 * high)
    found = list(_small_series(panel, summary["mean"].to_numpy()))
    if far.any():
        found.append(
            f"The mean or the {percent(level)} VaR is far above the past ratios for "
            f"{panel.named(far)}. That comes from the model's tail, which overstates the risk of a "
            "tiny volume: check the volume, or merge such series."
        )
    return found


def _small_series(panel: Panel, means: Floats) -> Iterator[str]:
    """Their means together, where a bias shows that chance would hide in each one."""
    least, known = _SMALL * panel.median_volume, panel.seen.any(axis=1)
    small = known & (panel.next_volume > 0) & (panel.next_volume < least)
    others = known & (panel.next_volume >= least)
    if panel.volume_name is None or small.sum() < _FEWEST or not others.any():
        return
    mean, past = means[small].mean(), panel.observed[small].mean()
    # Pooling may rightly lift them as far as the others.
    if mean > 1.2 * max(abs(past), abs(means[others].mean())):
        yield (
            f"The {small.sum():,} series with a volume under {least:,.6g} have means of {mean:.3g} "
            f"on average, against {past:.3g} in their past. The model overstates small series, "
            f"which here make up {panel.weights[small].sum():.1%} of the portfolio. Merge them "
            "before you use their own figures."
        )
