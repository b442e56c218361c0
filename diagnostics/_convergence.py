"""Reasons to doubt a sampler's draws, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from lossbayes.diagnostics._arviz import ArvizData
from lossbayes.diagnostics._parameters import Parameters, VarNames, parameters_of
from lossbayes.numerics._types import Floats

MOST_RHAT = 1.02
LEAST_ESS = 400
LEAST_DRAWS_PER_CHAIN = 100


def convergence_warnings(idata: ArvizData | xr.Dataset, var_names: VarNames = None) -> list[str]:
    """Say in plain words why a posterior sample may not be trusted.

    It looks for R-hat above 1.02, a bulk effective sample size under 400, a single chain, fewer
    than 100 draws a chain, a sampler that never moved, infinite draws, and divergences.

    Parameters
    ----------
    idata : ArviZ data
        What ``pm.sample`` returns, or ``fit.idata``.
    var_names : str or list of str, optional
        The variables to check; by default all.

    Returns
    -------
    list of str
        One message for each kind of trouble, naming the worst parameter. Empty if there is none.

    Examples
    --------
    >>> import xarray as xr
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000))
    >>> convergence_warnings(xr.Dataset({"mu": (("chain", "draw"), draws)}))
    []
    """
    return check_convergence(parameters_of(idata, var_names), MOST_RHAT)


def check_convergence(parameters: Parameters, most_rhat: float) -> list[str]:
    """Run the checks of `convergence_warnings` with a given limit on R-hat."""
    checks = (_standstill, _few_effective_draws, _divergences, _too_little)
    others = [message for check in checks for message in check(parameters)]
    return [*_disagreement(parameters, most_rhat), *others]


def mixing_ess(parameters: Parameters) -> Floats:
    """Return the bulk ESS over all draws, so that being seldom switched on is not poor mixing."""
    return parameters.chains.ess_bulk() / np.where(
        parameters.chains.varies, parameters.chains.share, 1
    )


def _disagreement(parameters: Parameters, most_rhat: float) -> Iterator[str]:
    rhat = parameters.chains.rhat()
    if count := int(np.sum(rhat > most_rhat)):
        worst = np.nanargmax(rhat)
        finding = (
            "they are stuck at different values"
            if np.isinf(rhat[worst])
            else f"R-hat is {rhat[worst]:.3f}, and should be at most {most_rhat}"
        )
        yield (
            f"The fit has not converged: the chains disagree about {parameters.labels[worst]} "
            f"({finding}){_others(count)}. Run more tuning steps and draws before relying on it."
        )


def _standstill(parameters: Parameters) -> Iterator[str]:
    chains, stats = parameters.chains, parameters.sample_stats
    for name, rows in parameters.rows.items():
        stuck = f"accept_{name}" in stats and not chains.varies[rows].any()
        # An indicator that the data settle beyond doubt rightly refuses every flip.
        if stuck and not parameters.is_discrete(name) and stats[f"accept_{name}"].max() == 0:
            yield f"The fit has not converged: every proposal for {name} was rejected."
    draws = [v.values for v in parameters.posterior.values() if v.dims[:2] == ("chain", "draw")]
    if chains.values.shape[2] > 1 and not chains.varies.any() and all(map(_is_frozen, draws)):
        yield "The fit has not converged: no parameter ever moved from its starting value."
    if (infinite := np.flatnonzero(np.isinf(chains.values).any(axis=(1, 2)))).size:
        yield (
            f"Some draws are infinite for {parameters.labels[infinite[0]]}"
            f"{_others(infinite.size)}, so convergence cannot be checked there."
        )


def _is_frozen(draws: np.ndarray) -> bool:
    return bool(((draws == draws[:, :1]) | (draws != draws)).all())


def _few_effective_draws(parameters: Parameters) -> Iterator[str]:
    ess = mixing_ess(parameters)
    if count := int(np.sum(ess < LEAST_ESS)):
        worst = np.nanargmin(ess)
        yield (
            f"The figures are imprecise: the effective sample size is under {LEAST_ESS} for "
            f"{parameters.labels[worst]} (only {int(ess[worst])}){_others(count)}. Run more draws."
        )


def _divergences(parameters: Parameters) -> Iterator[str]:
    diverging = parameters.sample_stats.get("diverging")
    if diverging is not None and (count := int(diverging.sum())):
        yield (
            f"{count:,} of {diverging.size:,} steps diverged: the sampler may have missed part of "
            "the posterior, which would bias the figures. Try more tuning. Or sample the model "
            "with pm.sample(target_accept=0.99), and pass those draws to with_posterior."
        )


def _too_little(parameters: Parameters) -> Iterator[str]:
    _, chains, draws = parameters.chains.values.shape
    if chains == 1:
        yield "There is only one chain, so convergence cannot be confirmed. Run at least two."
    if draws < LEAST_DRAWS_PER_CHAIN:
        yield (
            f"Too few draws to judge convergence: {draws} a chain. "
            f"Run at least {LEAST_DRAWS_PER_CHAIN}."
        )


def _others(count: int) -> str:
    return f" and {count - 1:,} other parameter{'s' if count > 2 else ''}" if count > 1 else ""
