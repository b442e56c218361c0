"""Recurring hazards as a PyMC model."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from lossbayes.data._hazards.table import HazardTable, check_timing, hazard_table
from lossbayes.models._compat import new_model
from lossbayes.models._priors import Prior, register_prior
from lossbayes.numerics._types import Floats


def present_value_model(
    rates: ArrayLike | None = None,
    losses: ArrayLike | None = None,
    discount: float = 0.04,
    horizon: float | None = None,
    *,
    return_periods: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    years: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
    rate_prior: Prior = None,
    loss_prior: Prior = None,
    discount_prior: Prior = None,
) -> pm.Model:
    """Build the model of hazards that occur as Poisson processes.

    It holds ``rate`` and ``loss`` along the dimension ``hazard``, ``discount``, and
    ``expected_present_value``. With counts, ``counts ~ Poisson(rate * years)`` is observed.
    `lossbayes.simulate_present_value` turns its draws into predictive present values.

    Parameters
    ----------
    rates, losses, discount, horizon, return_periods, counts, years, names
        As in `lossbayes.present_value`.
    rate_prior, loss_prior, discount_prior : callable or unnamed distribution, optional
        A function from the name to a PyMC variable, or ``pm.X.dist(...)``. A prior replaces the
        given values, which are otherwise held fixed. With counts, the default for the rates is
        Jeffreys' prior, ``1 / sqrt(rate)``.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = present_value_model(
    ...     counts=[9, 3], years=40, losses=[2.5, 12], discount_prior=pm.Uniform.dist(0.02, 0.06)
    ... )
    """
    frequencies = {"rates": rates, "return_periods": return_periods, "counts": counts}
    table = hazard_table(losses, frequencies, years, names)
    discount, horizon = check_timing(discount, horizon)
    return build_model(table, discount, horizon, None, rate_prior, loss_prior, discount_prior)


def build_model(
    table: HazardTable,
    discount: float,
    horizon: float,
    gamma: tuple[Floats, Floats] | None,
    rate_prior: Prior = None,
    loss_prior: Prior = None,
    discount_prior: Prior = None,
) -> pm.Model:
    """Build the model from checked input. `gamma` is the rates' prior unless one is passed."""

    def variable(prior: Prior, name: str, fixed: ArrayLike, dims: str | None) -> pt.TensorVariable:
        if prior is None:
            return pm.Data(name, fixed, dims=dims)
        return register_prior(prior, name, dims=dims)

    with new_model({"hazard": table.names.tolist()}) as model:
        if table.kind == "counts" and rate_prior is None:
            rate = _gamma_rates(table, *(gamma or (np.array(0.5), np.array(0.0))))
        else:
            rate = variable(rate_prior, "rate", table.rates, "hazard")
        loss = variable(loss_prior, "loss", table.losses, "hazard")
        if table.sizes:
            pm.Data("loss_varies", table.sizes.varying(table.losses).astype(float), dims="hazard")
        force = pt.log1p(variable(discount_prior, "discount", discount, None))
        if table.kind == "counts":
            exposure = pm.Data("years", table.years, dims="hazard")
            pm.Poisson("counts", rate * exposure, observed=table.given.astype(int), dims="hazard")
        if math.isinf(horizon):
            annuity = 1 / force
        else:
            flat = pt.eq(force, 0)
            annuity = pt.switch(
                flat, horizon, -pt.expm1(-force * horizon) / pt.switch(flat, 1, force)
            )
        pm.Deterministic("expected_present_value", pt.sum(rate * loss) * annuity)
    return model


def _gamma_rates(table: HazardTable, shape: Floats, inverse_scale: Floats) -> pt.TensorVariable:
    if np.all(inverse_scale > 0):
        return pm.Gamma("rate", shape, inverse_scale, dims="hazard")
    # An improper prior has no distribution of its own.
    assert table.years is not None
    start = (table.given + shape) / (table.years + inverse_scale)
    rate = pm.HalfFlat("rate", dims="hazard", initval=start)
    pm.Potential("rate_prior", pt.sum((shape - 1) * pt.log(rate) - inverse_scale * rate))
    return rate
