"""What a credibility fit has to say to a reader."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossbayes._credibility.posterior import Posterior
from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest, Plot, Table
from lossbayes.data._credibility import LEAST_VOLUME
from lossbayes.data._wording import listing
from lossbayes.diagnostics._summary import summary
from lossbayes.numerics._checks import headline_level, percent
from lossbayes.numerics._credibility.parameters import NAMES
from lossbayes.risk._covers import in_words
from lossbayes.risk._credibility.portfolio import PortfolioRisk
from lossbayes.risk._tables import risk_table

_MOST_SHOWN = 25
_SERIES_NOTE = (
    "Observed is a series' past mean, and credibility the weight of its own past in its long-run "
    "level. Mean, VaR and TVaR are next period's; the true VaR lies between lower and upper with "
    "90% probability. VaR alone is from that series by itself, gross of any cover."
)
_HEADINGS = {"var_lower": "lower", "var_upper": "upper"}


def credibility_digest(
    posterior: Posterior,
    risk: PortfolioRisk,
    levels: Sequence[float],
    series: pd.DataFrame,
    warnings: Sequence[str],
    shares: pd.DataFrame,
    layers: pd.DataFrame | None,
    plots: Sequence[Plot],
) -> Digest:
    panel, level = posterior.panel, headline_level(levels)
    at, side = percent(level), in_words(risk.covers)
    by_level = risk_table(risk.law(), levels)
    many = len(series) > _MOST_SHOWN
    shown = [Table("risk", f"The portfolio's loss ratio{side}", by_level)]
    if layers is not None:
        note = "A recovery is a share of the volume of what the layer is on."
        long = len(layers) > _MOST_SHOWN
        shown.append(Table("layers", "The layers", layers, note, long, main=True))
    if len(panel.groups) > 1:
        shown.append(_groups(posterior, series, shares, at))
    if many:
        largest = series.nlargest(10, "weight")
        title = f"The first ten series by weight, at {at}"
        shown.append(Table("largest", title, largest, _SERIES_NOTE, False, _HEADINGS, main=True))
    note, each = "Parts of the portfolio's ratio, by Euler's rule.", f"Each series at {at}{side}"
    shown += [
        Table("summary", each, series, _SERIES_NOTE, many, _HEADINGS, main=not many),
        Table("allocation", f"Allocation of the {at} TVaR and VaR", shares, note, many),
    ]
    if names := [name for name in NAMES if name in posterior.draws]:
        parameters = summary(posterior.sampled, names)
        shown.append(Table("parameters", "Parameters, on the model's scale", parameters, "", True))
    low, high = risk.interval(np.array([level]), INTERVAL_PROBABILITY)[:, 0].tolist()
    converged = not posterior.convergence_warnings and not posterior.sampling_warnings
    return Digest(
        title=f"Credibility: {panel.name} of {len(series):,} series{side}",
        headline=f"{at} value at risk of the portfolio's ratio{side}",
        value=float(by_level.loc[level, "var"]),
        interval=(low, high),
        warnings=warnings,
        tables=shown,
        assumptions=_assumptions(posterior, risk),
        plots=plots,
        settings={
            "series": len(series),
            "periods": len(panel.periods),
            "groups": len(panel.groups),
            "volume": panel.volume_name,
            "transform": posterior.transform.name,
            **posterior.run,
        },
        convergence="The chains converged." if converged else "",
    )


def _groups(posterior: Posterior, series: pd.DataFrame, shares: pd.DataFrame, at: str) -> Table:
    panel = posterior.panel

    def summed(values: object) -> np.ndarray:
        return np.bincount(panel.group, np.asarray(values, float))

    weight = summed(panel.weights)
    columns = {
        "series": np.bincount(panel.group),
        "weight": weight,
        "mean": summed(panel.weights * series["mean"]) / np.where(weight > 0, weight, np.nan),
        "share": summed(shares["share"].iloc[:-1]),
    }
    frame = pd.DataFrame(columns, pd.Index(panel.groups, name="group"))
    note = f"Share is the group's part of the portfolio's {at} TVaR."
    return Table("groups", "The groups", frame, note, len(frame) > _MOST_SHOWN)


def _assumptions(posterior: Posterior, risk: PortfolioRisk) -> list[str]:
    panel, knot = posterior.panel, posterior.transform.knot
    found = [
        f"The forecast is for the period after {panel.periods[-1]}. The portfolio's ratio is the "
        "mean of the series' ratios, each by its weight.",
        f"{'A ratio' if knot is None else 'The cube root of a ratio'} is its series' level, plus "
        "a shock that its group shares, plus a deviation that lasts in part, plus an error. "
        "Levels and scales are pooled within groups. Series depend on each other only through "
        "the shocks, and there is no trend.",
    ]
    if knot is not None:
        found.append(f"Above a ratio of {knot:.3g}, a straight line takes the place of the root.")
        if panel.volume_name and np.nanmin(panel.volumes) < (
            least := LEAST_VOLUME * panel.median_volume
        ):
            found.append(f"A volume under {least:,.6g} is given the variance of that volume.")
    if posterior.fixed:
        held = (
            f"{name} = {listing(f'{each:.4g}' for each in np.atleast_1d(value))}"
            for name, value in posterior.fixed.items()
        )
        found.append(f"Held fixed: {'; '.join(held)}.")
    if posterior.replaced:
        found.append(f"The user gave the prior for {listing(posterior.replaced)}.")
    if risk.covers:
        found.append(
            "Figures are shares of the gross volume. The price of the cover is not in them, and "
            "every layer pays in full."
        )
    return found
