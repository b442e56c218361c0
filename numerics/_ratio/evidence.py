"""Fit several families to one series, and weigh them by their evidence."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from lossbayes.numerics._checks import as_floats, check_choice
from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
from lossbayes.numerics._ratio.normal import PRIOR_POWERS, NormalPosterior
from lossbayes.numerics._ratio.posterior import FamilyPosterior
from lossbayes.numerics._ratio.shape import FrechetPosterior, GammaPosterior, WeibullPosterior
from lossbayes.numerics._types import Floats

CONJUGATE_FAMILIES = ("normal", "lognormal")
_SHAPE_FAMILIES: dict[str, Callable[[str, Floats], FamilyPosterior]] = {
    "gamma": GammaPosterior,
    "weibull": WeibullPosterior,
    "frechet": FrechetPosterior,
}
FAMILIES = (*CONJUGATE_FAMILIES, *_SHAPE_FAMILIES)
FEWEST_VALUES = 3

OwnFamily = Callable[[], Any]
Families = str | OwnFamily | Sequence[str | OwnFamily]
Evidence = Literal["auto", "fractional"]
Prior = Literal["jeffreys", "reference", "flat"] | NormalGammaPrior | Mapping[str, NormalGammaPrior]
Weights = Sequence[float] | Mapping[str, float] | None


@dataclass(frozen=True)
class Candidates:
    """The families to compare, with their priors and prior weights."""

    weights: dict[str, float]
    priors: dict[str, str | NormalGammaPrior]
    own: dict[str, OwnFamily]
    evidence: str

    @classmethod
    def from_arguments(
        cls, families: Families, prior: Prior, weights: Weights, evidence: str
    ) -> Candidates:
        """Check the arguments that fits, backtests and models share."""
        names, own = _name_families(families)
        method = check_choice(evidence, "evidence", ("auto", "fractional"))
        return cls(_check_weights(weights, names), _check_priors(prior, names), own, method)

    @property
    def seconds(self) -> float:
        """Roughly how long one short series takes to fit."""
        return 2e-4 + 5e-4 * len(self.weights.keys() & _SHAPE_FAMILIES) + len(self.own)


def _name_families(families: Families) -> tuple[list[str], dict[str, OwnFamily]]:
    names: list[str] = []
    own = {}
    for family in [families] if isinstance(families, str) or callable(families) else families:
        if callable(family):
            name = getattr(family, "__name__", "")
            if not name.isidentifier() or name in (*FAMILIES, "average"):
                raise ValueError(
                    "a family of your own takes its name from its function: define it with "
                    f"`def`, under a name that no built-in family has (got {name or family!r})"
                )
            own[name] = family
            names.append(name)
        else:
            name = check_choice(str(family).strip().lower(), "a family", (*FAMILIES, "all"))
            names.extend(FAMILIES if name == "all" else [name])
    if not names or len(set(names)) < len(names):
        raise ValueError(f"families must name one or more families, each once, got {names}")
    return names, own


def _check_weights(weights: Weights, names: list[str]) -> dict[str, float]:
    given: Any = weights
    if hasattr(given, "keys"):
        if set(given.keys()) != set(names):
            raise ValueError(f"weights must have one entry for each of {', '.join(names)}")
        given = [given[name] for name in names]
    values = np.ones(len(names)) if given is None else as_floats(given, "weights")
    if values.shape != (len(names),):
        raise ValueError(f"weights must have one entry for each of {', '.join(names)}")
    if not np.isfinite(values).all() or values.min() < 0 or values.sum() == 0:
        raise ValueError(f"weights must be finite, not negative and not all zero, got {values}")
    return dict(zip(names, (values / values.sum()).tolist(), strict=True))


def _check_priors(prior: Prior, names: list[str]) -> dict[str, str | NormalGammaPrior]:
    conjugate = [name for name in names if name in CONJUGATE_FAMILIES]
    if isinstance(prior, str):
        check_choice(prior, "prior", PRIOR_POWERS)
    if prior != "jeffreys" and not conjugate:
        raise ValueError("prior applies to the normal and lognormal families; neither is chosen")
    if isinstance(prior, str | NormalGammaPrior):
        return dict.fromkeys(conjugate, prior)
    if isinstance(prior, Mapping) and all(
        isinstance(prior.get(name), NormalGammaPrior) for name in conjugate
    ):
        return {name: prior[name] for name in conjugate}
    raise ValueError(
        "prior must be 'jeffreys', 'reference', 'flat', a NormalGammaPrior, or a dict with a "
        f"NormalGammaPrior for each of {', '.join(conjugate)}; got {prior!r}"
    )


def check_series(x: Floats) -> None:
    """Refuse a series from which no spread can be estimated."""
    if x.size < FEWEST_VALUES:
        raise ValueError(f"too few values: {x.size}, and a fit needs at least {FEWEST_VALUES}")
    size = np.abs(x).max()
    if np.ptp(x) <= 1e-7 * size:
        raise ValueError(f"the series is constant at {x[0]:g}, so it says nothing about spread")
    if not 1e-100 < size < 1e100:
        raise ValueError(f"the values reach {size:g}, too extreme to compute with; rescale them")


def fit_built_in(name: str, x: Floats, candidates: Candidates) -> FamilyPosterior | None:
    """Return a built-in family's posterior, or None if it cannot hold the data."""
    if name != "normal" and x.min() <= 0:
        return None
    if name in CONJUGATE_FAMILIES:
        return NormalPosterior(name, x, candidates.priors[name])
    return _SHAPE_FAMILIES[name](name, x)


def input_warnings(
    x: Floats, candidates: Candidates, fitted: Sequence[FamilyPosterior]
) -> list[str]:
    """Say which families were dropped, and where a prior does not suit the data."""
    messages = [message for family in fitted for message in family.warnings]
    kept = [family.name for family in fitted]
    if dropped := [name for name in candidates.weights if name not in kept]:
        cause = "zero or negative values" if x.min() <= 0 else "values outside their support"
        messages.append(f"Families dropped because the series has {cause}: {', '.join(dropped)}.")
    prior = candidates.priors.get("normal")
    if prior in ("reference", "flat") and {*CONJUGATE_FAMILIES} <= {*kept} and np.median(x) > 3:
        messages.append(
            f"The values look like percents, and under the {prior} prior the model probabilities "
            "depend on the units. Give fractions (0.52 for 52%), or use Jeffreys' prior."
        )
    return messages


@dataclass(frozen=True)
class Average:
    """The families that can hold the data, and their posterior probabilities."""

    families: list[FamilyPosterior]
    weights: Floats
    # The constant that the method gives each family's prior, in logs.
    log_constants: Floats
    log_probabilities: Floats
    # Standard errors of the log probabilities before they are normalised.
    log_errors: Floats
    method: str

    def probability_errors(self) -> Floats:
        """Numerical standard errors of the probabilities, by the delta method."""
        p = np.exp(self.log_probabilities)
        return np.sqrt((np.diag(p) - np.outer(p, p)) ** 2 @ self.log_errors**2)


def weigh(families: list[FamilyPosterior], candidates: Candidates) -> Average:
    """Turn evidence into probabilities.

    Marginal likelihoods compare directly if all priors are proper, or all share one constant.
    Otherwise O'Hagan's fractional Bayes factor, with a minimal sample's worth of the
    likelihood, sets the constants. Families that compare directly enter it as one composite
    model, so the odds among them are the same whatever else is in the comparison.
    """
    weights = np.array([candidates.weights[family.name] for family in families])
    if weights.sum() == 0:
        raise ValueError(
            "no chosen family with a positive weight can hold the data; "
            "of the built-in ones, only 'normal' holds zero and negative values"
        )
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    constants = np.zeros(len(families))
    errors = np.array([family.log_evidence_error for family in families])
    live = np.flatnonzero(weights)
    kinds = {families[i].improper for i in live}
    each_alone = candidates.evidence == "fractional"
    if live.size == 1:
        method = "none needed (one family)"
    elif len(kinds) == 1 and not each_alone:
        method = _DIRECT_METHODS.get(kinds.pop(), "marginal likelihoods under one improper prior")
    else:
        training = max(families[i].training_size for i in live)
        method = f"fractional Bayes factors (training fraction {training}/n)"
        groups: dict[object, list[int]] = {}
        for i in live.tolist():
            groups.setdefault(i if each_alone else families[i].improper, []).append(i)
        for group in groups.values():
            logs, extra = np.array([families[i].fractional_evidence(training) for i in group]).T
            inner = log_weights[group] - math.log(weights[group].sum())
            constants[group] = -np.logaddexp.reduce(inner + logs)
            errors[group] = np.hypot(errors[group], extra)
    scores = log_weights + constants + [family.log_evidence for family in families]
    scores -= scores.max()
    scores -= np.logaddexp.reduce(scores)
    return Average(families, weights / weights.sum(), constants, scores, errors, method)


_DIRECT_METHODS = {
    None: "marginal likelihoods under proper priors",
    "jeffreys": "marginal likelihoods under Jeffreys' prior, scaled by Fisher volume",
}
