"""What a loss-ratio fit has to say to a reader."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest, Plot, Table
from lossbayes._ratio.state import FitState
from lossbayes.data._columns.choice import name_key
from lossbayes.numerics._checks import headline_level, percent
from lossbayes.numerics._ratio.evidence import CONJUGATE_FAMILIES, FAMILIES, Candidates
from lossbayes.risk._ratio.answers import AVERAGE, CAP_MULTIPLE

ANSWERS_NOTE = (
    "Plug-in answers hold process risk alone, predictive ones add parameter risk, and the average "
    "adds model risk."
)
# A reader would take "net" for net of cover.
LESS_MEAN = {"var_net": "var_less_mean", "tvar_net": "tvar_less_mean"}
LESS_MEAN_NOTE = (
    "In Python, JSON and CSV, the columns less the mean are named var_net and tvar_net. "
    "That is net of the mean, not net of cover."
)


def describe_choices(candidates: Candidates) -> list[str]:
    """State the model's assumptions."""
    priors: dict[str, list[str]] = {}
    for name in candidates.weights:
        prior = candidates.priors.get(name, "jeffreys" if name in FAMILIES else "the user's own")
        priors.setdefault("Jeffreys'" if prior == "jeffreys" else str(prior), []).append(name)
    listed = "; ".join(f"{prior} for {', '.join(names)}" for prior, names in priors.items())
    return [
        "Past and future values of a series are independent draws from one distribution: "
        "no trend, cycle or change in the size of the portfolio.",
        f"Priors: {listed}.",
    ]


def describe_cap(cap: float | None, limit: float | None = None, capped: str = "outcome") -> str:
    """Say how means and TVaRs are capped. `limit` is the cap in force, if all share one."""
    if math.inf in (cap, limit):
        return "Means and TVaRs are not capped."
    default = f"{CAP_MULTIPLE} times the largest observation"
    size = f"{cap:g}" if cap else default if limit is None else f"{limit:.4g}, {default}"
    return (
        f"For means and TVaRs, the {capped} is capped at {size}; VaR is not capped. Without a cap, "
        "its mean is infinite for the built-in positive families once parameter risk is counted."
    )


def settings_of(candidates: Candidates, seed: int | None) -> dict[str, Any]:
    """The arguments, as plain values."""
    priors = {str(candidates.priors.get(name, "")) for name in CONJUGATE_FAMILIES} - {""}
    return {
        "families": list(candidates.weights),
        "weights": list(candidates.weights.values()),
        "prior": " and ".join(sorted(priors)) or "jeffreys",
        "evidence": candidates.evidence,
        "random_seed": seed,
    }


def fit_digest(
    state: FitState,
    cap: float | None,
    levels: Sequence[float],
    warnings: Sequence[str],
    plots: Sequence[Plot],
) -> Digest:
    """Collect one fit's figures."""
    answers, level, method = state.answers, headline_level(levels), state.answers.average.method
    at, limit = percent(level), answers.table_cap(cap)
    cap_note = describe_cap(cap, limit)
    summaries = {each: answers.summary(each, limit).drop(columns="cap") for each in levels}
    evidence, estimates = answers.evidence(state.candidates.weights), answers.estimates()
    tables = [
        Table(
            "summary",
            f"The answers at {at}",
            summaries[level],
            f"{ANSWERS_NOTE} {cap_note}",
            headings=LESS_MEAN,
        ),
        Table(
            "risk",
            "The average at each level",
            answers.risk(levels, limit).drop(columns="cap"),
            LESS_MEAN_NOTE,
            headings=LESS_MEAN,
        ),
        Table(
            "risk_sources",
            f"What each kind of risk adds to the {at} VaR",
            answers.sources(level),
            "Each row starts from one family and sums to the average's VaR. Model risk is negative "
            "where that family is more severe than the average.",
        ),
        Table(
            "model_probabilities",
            "Model probabilities",
            evidence[["prior_weight", "probability"]],
            f"Method: {method}.",
        ),
        Table("evidence", "Marginal likelihoods and their numerical errors", evidence, detail=True),
        Table("estimates", "Maximum-likelihood parameters", estimates.to_frame(), detail=True),
        Table(
            "answers",
            "All answers",
            pd.concat(summaries, names=["level"]),
            detail=True,
            headings=LESS_MEAN,
        ),
    ]
    unknown = answers.why_no_interval
    skipped = f"; {state.missing} missing were skipped" if state.missing else ""
    return Digest(
        title="Loss ratio" if name_key(state.name) == "loss ratio" else f"Loss ratio: {state.name}",
        headline=f"{at} value at risk, with parameter and model risk",
        value=answers[AVERAGE]._quantile(level),
        warnings=warnings,
        tables=tables,
        assumptions=[
            f"{state.x.size} values were used{skipped}.",
            *describe_choices(state.candidates),
        ],
        plots=plots,
        settings={
            "values": state.x.size,
            "missing": state.missing,
            **settings_of(state.candidates, state.seed),
            "method": method,
            "cap": limit if limit < math.inf else None,
        },
        interval=None if unknown else answers.interval(level, INTERVAL_PROBABILITY),
        interval_note=unknown,
    )
