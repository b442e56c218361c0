"""One table of a posterior and of how well it was sampled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes.diagnostics._arviz import ArvizData
from lossbayes.diagnostics._geweke import geweke_of, nif_ceiling, nif_of
from lossbayes.diagnostics._mixing import Chains
from lossbayes.diagnostics._parameters import Parameters, VarNames, parameters_of
from lossbayes.numerics._checks import as_floats
from lossbayes.numerics._types import Floats

# From this share of its ceiling on, NIF says little more than that mixing is slow.
_NEAR_CEILING = 0.9


def summary(
    idata: ArvizData | xr.Dataset,
    var_names: VarNames = None,
    truth: Mapping[str, ArrayLike | Mapping[str, float]] | None = None,
    acceptance: Mapping[str, ArrayLike | Mapping[str, float]] | None = None,
) -> pd.DataFrame:
    """Summarise a posterior from any model, one row for each scalar parameter. Nothing is rounded.

    Parameters
    ----------
    idata : ArviZ data
        What ``pm.sample`` returns, or ``fit.idata``.
    var_names : str or list of str, optional
        The variables to show; by default all. ``"~name"`` leaves one out.
    truth : mapping, optional
        True values, by variable name or by row label. Adds the column ``divergence_ratio``.
    acceptance : mapping, optional
        Acceptance rates, by variable name or by row label. Others come from ``sample_stats``: the
        statistic ``accept_<variable>``, or PyMC's own where it is clear whose step that was.

    Returns
    -------
    pandas.DataFrame
        ``mean``, ``sd`` and ``mcse``, the Monte Carlo standard error of the mean; ``lower`` and
        ``upper``, the equal-tailed 95% interval; ``cd`` and ``geweke_z`` (see `geweke`); ``nif``
        and ``nif_near_ceiling`` (see `nif`); ``acceptance``; ``divergence_ratio``, which is
        abs(mean / truth - 1); ``r_hat``, ``ess_bulk`` and ``ess_tail``, as in ArviZ.

    Notes
    -----
    A constant parameter has no diagnostics. A draw of NaN means that the parameter was switched
    off, and its row describes the other draws.

    Examples
    --------
    >>> draws = np.random.default_rng(1).normal(2.0, 0.1, size=(4, 1000))
    >>> table = summary(xr.Dataset({"mu": (("chain", "draw"), draws)}), truth={"mu": 2.0})
    >>> bool(table.loc["mu", "divergence_ratio"] < 0.01)
    True
    """
    parameters = parameters_of(idata, var_names)
    chains = parameters.chains
    lower, upper = _interval(chains)
    cd, z = geweke_of(chains)
    nif = nif_of(chains)
    columns = {
        "mean": chains.mean,
        "sd": chains.sd,
        "mcse": chains.mcse_mean(),
        "lower": lower,
        "upper": upper,
        "cd": cd,
        "geweke_z": z,
        "nif": nif,
        "nif_near_ceiling": nif >= _NEAR_CEILING * nif_ceiling(chains.values.shape[2]),
        "acceptance": _by_row(parameters, acceptance or {}, _acceptance(parameters), "acceptance"),
    }
    if truth is not None:
        true = _by_row(parameters, truth, np.full(len(nif), np.nan), "truth")
        columns["divergence_ratio"] = np.abs(chains.mean / np.where(true == 0, np.nan, true) - 1)
    columns |= {
        "r_hat": chains.rhat(),
        "ess_bulk": chains.ess_bulk(),
        "ess_tail": chains.ess_tail(),
    }
    return pd.DataFrame(columns, pd.Index(parameters.labels, name="parameter"))


def _interval(chains: Chains) -> Floats:
    flat = chains.values.reshape(len(chains.values), -1)
    ends = np.full((2, len(flat)), np.nan)
    whole, partly = chains.share == 1, (chains.share > 0) & (chains.share < 1)
    with np.errstate(invalid="ignore"):
        for rows, quantile in ((whole, np.quantile), (partly, np.nanquantile)):
            if rows.any():
                ends[:, rows] = quantile(flat[rows], [0.025, 0.975], axis=1)
    return ends


def _by_row(parameters: Parameters, given: Mapping[str, Any], rows: Floats, what: str) -> Floats:
    """Write values given by variable, and then those given by row label, into `rows`."""
    places = {label: place for place, label in enumerate(parameters.labels)}
    for key, value in sorted(given.items(), key=lambda item: item[0] not in parameters.rows):
        name = f"{what}[{key!r}]"
        if key in parameters.rows:
            rows[parameters.rows[key]] = _elements(value, parameters.posterior[key], name)
        elif key in places:
            rows[places[key]] = _elements(value, xr.DataArray(), name)[0]
        else:
            variable = str(key).partition("[")[0]
            # Values for variables that `var_names` left out are harmless; a misspelling is not.
            if variable in parameters.rows or variable not in parameters.posterior:
                raise ValueError(
                    f"{name} names no variable or row; rows look like {parameters.labels[0]!r}"
                )
    return rows


def _elements(value: Any, variable: xr.DataArray, name: str) -> Floats:
    """Give a value for each element of a variable. Labelled values are matched by label."""
    one_draw = variable.isel(chain=0, draw=0, drop=True, missing_dims="ignore")
    if isinstance(value, Mapping | pd.Series) and one_draw.ndim == 1:
        value = xr.DataArray(pd.Series(value), dims=one_draw.dims)
    try:
        if isinstance(value, xr.DataArray):
            value = value.sel({d: one_draw[d] for d in value.indexes if d in one_draw.indexes})
            value = value.broadcast_like(one_draw).transpose(*one_draw.dims)
        return np.broadcast_to(as_floats(value, name), one_draw.shape).ravel()
    except (KeyError, ValueError):
        raise ValueError(
            f"{name} must be a number, or numbers with the shape {one_draw.shape} and its labels"
        ) from None


def _acceptance(parameters: Parameters) -> Floats:
    """Return each row's acceptance rate as `sample_stats` records it."""
    stats = parameters.sample_stats
    rates = np.full(len(parameters.labels), np.nan)
    for name, rows in parameters.rows.items():
        if f"accept_{name}" in stats:
            recorded = stats[f"accept_{name}"]
            if not set(recorded.dims) <= set(parameters.posterior[name].dims):
                recorded = recorded.mean()
            rate = recorded.mean([dim for dim in ("chain", "draw") if dim in recorded.dims])
            rates[rows] = _elements(rate, parameters.posterior[name], f"accept_{name}")
        else:
            shared = _pymc_acceptance(parameters, name)
            rates[rows] = np.where(parameters.chains.varies[rows], shared, np.nan)
    return rates


def _pymc_acceptance(parameters: Parameters, name: str) -> float:
    """PyMC does not record which step moved which variable, so answer only where it is clear."""
    stats = parameters.sample_stats
    if any(str(statistic).startswith("accept_") for statistic in stats):
        return np.nan
    statistic = "accepted"
    if "acceptance_rate" in stats and not parameters.is_discrete(name):
        # Metropolis beside NUTS is for the discrete variables, if there are any.
        discrete = any(parameters.is_discrete(str(other)) for other in parameters.posterior)
        if "accepted" in stats and not discrete:
            return np.nan
        statistic = "acceptance_rate"
    # Several steps of one kind add a dimension.
    if statistic not in stats or stats[statistic].ndim != 2:
        return np.nan
    return float(stats[statistic].mean())
