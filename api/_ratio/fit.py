"""Fit one series of loss ratios."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from lossbayes._ratio.result import LossRatioFit
from lossbayes._ratio.state import FitState, choose_seed
from lossbayes.data._columns.ratios import as_series
from lossbayes.data._tables import table_warnings
from lossbayes.numerics._ratio.evidence import (
    CONJUGATE_FAMILIES,
    Candidates,
    Evidence,
    Families,
    Prior,
    Weights,
)
from lossbayes.numerics._types import Seed


def fit_loss_ratio(
    x: ArrayLike,
    prior: Prior = "jeffreys",
    families: Families = CONJUGATE_FAMILIES,
    *,
    weights: Weights = None,
    evidence: Evidence = "auto",
    cap: float | None = None,
    priors: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
) -> LossRatioFit:
    """Find the distribution of the next loss ratio, with parameter and model risk.

    Parameters
    ----------
    x : array_like
        Three or more past loss ratios. Missing values are skipped and counted.
    prior : {"jeffreys", "reference", "flat"}, NormalGammaPrior or dict of NormalGammaPrior
        The prior of the normal and lognormal families; a dict gives each its own. The other
        built-in families always have Jeffreys'. "reference" and "flat" need fractions.
    families : str, function or sequence of them
        Any of "normal", "lognormal", "gamma", "weibull" and "frechet", or "all". A function
        without arguments is a family of your own: it declares PyMC priors, and returns one loss
        ratio's distribution as ``pm.X.dist(...)``.
    weights : sequence or dict, optional
        The families' prior weights; equal by default.
    evidence : {"auto", "fractional"}
        "auto" compares marginal likelihoods where the priors allow it, and uses fractional Bayes
        factors elsewhere. "fractional" uses those for every family.
    cap : float, optional
        The largest possible outcome, for means and TVaRs. Without it, tables use ten times the
        largest observation, and `mean` and `tail_value_at_risk` use no cap.
    priors : dict, optional
        For ``mu`` and ``tau`` (the precision) of the normal or the lognormal, and ``shape`` and
        ``scale`` of the others: a number to hold fixed, an unnamed ``pm.X.dist(...)``, or a
        function that takes the name and returns a PyMC variable. Where two of the families share
        a name, say which is meant, as in ``"lognormal_mu"``.
    random_seed : int or numpy.random.Generator, optional
        For families or priors of your own, which are integrated by simulation.

    Returns
    -------
    LossRatioFit

    References
    ----------
    Kondo and Saito (2012), "Bayesian assessment of parameter and model risk in non-life insurance".

    Examples
    --------
    >>> x = [0.33, 0.42, 0.37, 0.29, 0.31, 0.35, 0.42, 0.29, 0.23, 0.27]
    >>> round(fit_loss_ratio(x, prior="reference").value_at_risk(0.99), 3)
    0.558
    """
    given, candidates = (
        dict(locals()),
        Candidates.from_arguments(families, prior, weights, evidence),
    )
    if priors is not None:
        from lossbayes.models._ratio.with_priors import with_priors

        candidates = with_priors(candidates, priors)
    series, seed = as_series(x), choose_seed(candidates, random_seed)
    state = FitState.fit(str(series.name), series.to_numpy(), candidates, seed)
    fit = LossRatioFit(replace(state, table_warnings=tuple(table_warnings(series))), cap)
    return fit._made_by("fit_loss_ratio", given | {"random_seed": seed}, ())
