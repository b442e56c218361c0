"""The inefficiency factor and Geweke's test, as in appendix 2A of Suzuki's doctoral thesis."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes.diagnostics._arviz import ArvizData
from lossbayes.diagnostics._mixing import (
    LEAST_DRAWS,
    Chains,
    as_chains,
    autocovariance,
    standard_error,
)
from lossbayes.diagnostics._parameters import VarNames, parameters_of
from lossbayes.numerics._types import Floats, Values

FIRST, LAST = 0.1, 0.5


class Geweke(NamedTuple):
    """Geweke's statistic with two estimates of its standard error."""

    cd: Floats
    z: Floats


def nif(
    draws: ArvizData | xr.Dataset | ArrayLike, var_names: VarNames = None
) -> pd.Series | Values:
    r"""Numerical inefficiency factor: how much autocorrelation inflates the error of a mean.

    .. math:: \mathrm{NIF} = \sqrt{1 + 2 \sum_{l=1}^{L} (1 - l / (L + 1))\, r_l},
        \qquad L = \lfloor T^{1/3} \rfloor

    for chains of T draws with autocorrelations :math:`r_l`. It is 1 for independent draws, and
    cannot exceed :math:`\sqrt{L + 1}` however badly a chain mixes.

    Parameters
    ----------
    draws : ArviZ data or array_like
        An array is one chain, or chain x draw x .... Autocovariances are averaged over chains.
    var_names : str or list of str, optional
        The variables of ArviZ data to use; by default all.

    Returns
    -------
    pandas.Series, float or numpy.ndarray
        A Series by parameter for ArviZ data. A constant parameter gets NaN.

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", (2A.1).

    Examples
    --------
    >>> round(float(nif(np.random.default_rng(1).normal(size=100_000))), 1)
    1.0
    """
    if _is_arviz(draws):
        parameters = parameters_of(draws, var_names)
        return pd.Series(nif_of(parameters.chains), parameters.labels, name="nif")
    chains, shape = as_chains(draws)
    return nif_of(chains).reshape(shape)[()]


def geweke(
    draws: ArvizData | xr.Dataset | ArrayLike,
    var_names: VarNames = None,
    *,
    first: float = FIRST,
    last: float = LAST,
) -> pd.DataFrame | Geweke:
    r"""Geweke's test: the mean of the early draws less that of the late ones, in standard errors.

    .. math:: \mathrm{CD} = \frac{m_1 - m_2}
        {\sqrt{\mathrm{NIF}_1^2 s_1^2 / T_1 + \mathrm{NIF}_2^2 s_2^2 / T_2}}

    ``z`` takes the two errors from ArviZ's estimator of the Monte Carlo standard error instead.
    Both are about standard normal once chains have converged, but CD is too large where NIF is
    near its ceiling. Chains are pooled; pass one to test it alone.

    Parameters
    ----------
    draws : ArviZ data or array_like
        An array is one chain, or chain x draw x ....
    var_names : str or list of str, optional
        The variables of ArviZ data to use; by default all.
    first, last : float
        The shares of each chain that count as early and as late.

    Returns
    -------
    pandas.DataFrame or named tuple
        With ``cd`` and ``z``: a DataFrame by parameter for ArviZ data. They are NaN for a constant
        parameter, and where a part has fewer than 4 draws.

    References
    ----------
    Geweke (1992), "Evaluating the accuracy of sampling-based approaches to the calculation of
    posterior moments".
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", (2A.2).

    Examples
    --------
    >>> drifting = np.random.default_rng(1).normal(size=1000) + np.linspace(2, 0, 1000)
    >>> bool(geweke(drifting).z > 5)
    True
    """
    if not (first > 0 and last > 0 and first + last <= 1):
        raise ValueError(
            f"first and last must be positive and add up to at most 1, got {first} and {last}"
        )
    if _is_arviz(draws):
        parameters = parameters_of(draws, var_names)
        return pd.DataFrame(geweke_of(parameters.chains, first, last)._asdict(), parameters.labels)
    chains, shape = as_chains(draws)
    return Geweke(*(values.reshape(shape)[()] for values in geweke_of(chains, first, last)))


def nif_ceiling(draws: int) -> float:
    """Return the NIF of a chain of this length that does not mix at all."""
    return (_lags(draws) + 1) ** 0.5


def nif_of(chains: Chains) -> Floats:
    """Return each parameter's NIF."""
    return chains.each(_nif)


def geweke_of(chains: Chains, first: float = FIRST, last: float = LAST) -> Geweke:
    """Return each parameter's CD and z."""
    draws = chains.values.shape[2]
    early, late = (int(share * draws + 1e-9) for share in (first, last))

    def score(error: Callable[[Floats], Floats]) -> Floats:
        def statistic(x: Floats) -> Floats:
            x = x - x[:, :1, -1:]
            head, tail = x[:, :, :early], x[:, :, -late:]
            shift = head.mean(axis=(1, 2)) - tail.mean(axis=(1, 2))
            spread = np.hypot(error(head), error(tail))
            # Chains that never move have no drift to measure; R-hat is what shows them.
            return np.where(np.ptp(x, axis=2).any(axis=1), shift / spread, np.nan)

        if min(early, late) < LEAST_DRAWS:
            return np.full(len(chains.values), np.nan)
        return chains.each(statistic)

    return Geweke(score(_nif_error), score(standard_error))


def _is_arviz(draws: Any) -> bool:
    return isinstance(draws, Mapping | xr.DataTree)


def _lags(draws: int) -> int:
    # The floor of a cube root, which floating point puts at 9.999... for 1000.
    nearest = round(draws ** (1 / 3))
    return nearest - (nearest**3 > draws)


def _nif(x: Floats) -> Floats:
    lags = _lags(x.shape[2])
    covariance = autocovariance(x - x[:, :, :1])[:, : lags + 1]
    # A chain that never moves is perfectly correlated with itself.
    correlation = np.where(covariance[:, :1] > 0, covariance[:, 1:] / covariance[:, :1], 1.0)
    weights = 1 - np.arange(1, lags + 1) / (lags + 1)
    return np.sqrt(1 + 2 * correlation @ weights)


def _nif_error(x: Floats) -> Floats:
    return _nif(x) * np.sqrt(x.var(axis=2, ddof=1).mean(axis=1) / x[0].size)
