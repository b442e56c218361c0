"""What a present value says in the terminal, in JSON and in the report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lossbayes._output.digest import Digest, Plot, Table
from lossbayes.data._wording import counted, listing
from lossbayes.numerics._checks import percent
from lossbayes.risk._compound.layers import LAYERS_NOTE
from lossbayes.risk._covers import in_words
from lossbayes.risk._hazards.terms import Terms

if TYPE_CHECKING:
    import pandas as pd

_LISTED = 12
_KNOWN_RATES = (
    "The rates and losses are taken as known, so the model leaves no uncertainty about this VaR. "
    "Give counts and years to see what not knowing the rates adds."
)


def digest(
    terms: Terms,
    level: float,
    *,
    risk: pd.DataFrame,
    interval: tuple[float, float],
    layers: pd.DataFrame | None,
    moments: pd.DataFrame,
    shares: pd.DataFrame,
    warnings: Sequence[str],
    plots: Sequence[Plot],
    tolerance: float,
) -> Digest:
    """Lay out a present value's figures, with the headline at `level`."""
    at = percent(level)
    note = "The numerical error is an estimate, relative to the figures."
    if terms.prior is not None:
        note += " Plug-in figures fix each rate at count / years, and so leave out its uncertainty."
    if (risk["var"] < moments["mean"].iloc[0]).any() and moments["mean"].iloc[0] < math.inf:
        note += " A VaR below the mean misses losses that are rarer than its level: see the TVaR."
    if math.isinf(moments["mean"].iloc[0]):
        note += " A loss has no finite mean, so the mean and the TVaR are infinite."
    if terms.payouts.kept or terms.drawn:
        note += " These figures are simulated, and their error is one standard error."
    subject = f"the present value{in_words(terms.covers)}"
    tables = [
        Table("risk", f"Value at risk of {subject}", risk, note),
        Table("summary", "The distribution", moments),
    ]
    if layers is not None:
        tables.append(Table("layers", "The layers", layers, LAYERS_NOTE, main=True))
    title = f"Shares of the mean and of the {at} TVaR"
    if len(shares) > _LISTED:
        largest = shares.nlargest(_LISTED, "tvar")
        note = f"The {_LISTED} largest of {len(shares):,} hazards: "
        note += f"{largest['tvar_share'].sum():.1%} of the TVaR."
        tables.append(Table("largest_hazards", title, largest, note))
        tables.append(Table("allocation", f"{title}, for every hazard", shares, detail=True))
    else:
        tables.append(Table("allocation", title, shares))
    return Digest(
        title="Present value of recurring hazards",
        headline=f"{at} value at risk of {subject}",
        value=float(risk.loc[level, "var"]),
        warnings=warnings,
        tables=tables,
        assumptions=_assumptions(terms, shares["tvar_share"].to_numpy()),
        plots=plots,
        settings={
            "hazards": len(shares),
            "input": terms.table.kind,
            "discount": terms.discount,
            "horizon": "infinite" if math.isinf(terms.horizon) else terms.horizon,
            "tolerance": tolerance,
        },
        interval=interval,
        interval_note=_KNOWN_RATES * (terms.prior is None and terms.drawn is None),
    )


def _assumptions(terms: Terms, tail_shares: np.ndarray) -> list[str]:
    span = "forever" if math.isinf(terms.horizon) else f"over a horizon of {terms.horizon:g} years"
    forces = np.array([terms.force]) if terms.drawn is None else terms.drawn.force
    rate = (
        f"{percent(round(np.expm1(forces).mean(), 8))} a year{' on average' * bool(np.ptp(forces))}"
    )
    sentences = [
        f"Hazards occur independently, at rates that never change, and {_describe_losses(terms)}.",
        f"Losses are counted {span.replace(' 1 years', ' 1 year')}, and discounted at {rate}.",
    ]
    if terms.table.kind == "return_periods":
        rate = "1/T" if terms.table.curve == "events" else "-log(1 - 1/T)"
        sentences.append(
            f"Return periods are cumulative: each loss has the rate {rate} less that of the next "
            "longer period. Losses between two points count as the smaller, and none exceeds the "
            "last, so the figures are at the low end of what the curve allows."
        )
    if terms.table.curve == "aggregate":
        sentences.append(
            "The curve is of yearly totals. The hazards are not real: they are fitted so that "
            "their yearly total has that curve. Beyond its first and last points they extrapolate."
        )
    if terms.drawn is not None:
        rates, scales, force, _ = terms.drawn
        named = {"rates": rates, "losses": scales, "discount": force}
        varying = listing(name for name, draws in named.items() if np.ptp(draws, axis=0).any())
        sentences.append(f"These follow the draws of the user's own model: the {varying}.")
    elif terms.prior is None:
        sentences.append("The rates are taken as known. Their uncertainty is not in the figures.")
    else:
        sentences.append(f"The rates are uncertain, with {_describe_prior(terms, *terms.prior)}.")
        if (unseen := terms.active & (terms.table.given == 0)).any():
            sentences.append(
                f"Hazards that were never seen get their rates from the prior: {unseen.sum():,} "
                f"here, with {tail_shares[unseen].sum():.1%} of the TVaR."
            )
    if any(cover.each for cover in terms.covers):
        sentences.append("A layer on each event applies to its loss before discounting.")
    if any(cover.total for cover in terms.covers):
        sentences.append(
            "A layer on the total applies once, to the discounted sum over the whole horizon. The "
            "hazards share it in proportion to their losses."
        )
    if idle := int(np.sum((terms.rates == 0) | (terms.table.losses == 0))):
        sentences.append(f"Hazards with a zero rate or loss add nothing: {idle:,} here.")
    return sentences


def _describe_losses(terms: Terms) -> str:
    table, sizes = terms.table, terms.table.sizes
    if sizes is None:
        return "each costs the same every time"
    spread, bounded = sizes.spread(table.losses), np.isfinite(sizes.maxima)
    counts: dict[str, Any] = {
        "beta, up to a maximum": np.sum(spread & bounded),
        "gamma, with no maximum": np.sum(spread & ~bounded),
        "from a distribution that was given": len(sizes.distributions),
        "fixed": np.sum(~sizes.varying(table.losses)),
    }
    kinds = "; ".join(f"{kind}, for {counted(int(n), 'hazard')}" for kind, n in counts.items() if n)
    return f"each event draws its own loss. The loss is {kinds}"


def _describe_prior(terms: Terms, shapes: np.ndarray, rates: np.ndarray) -> str:
    if terms.jeffreys:
        return "Jeffreys' prior, which adds half an event to each count"
    if np.ptp(shapes) or np.ptp(rates):
        return "a gamma prior of its own for each"
    return f"a gamma prior of shape {shapes[0]:g} and rate {rates[0]:g} for each"
