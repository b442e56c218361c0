"""Check the terms of recurring hazards, and make their present value."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from lossbayes._hazards.result import PresentValue
from lossbayes.data._hazards.table import check_number, hazard_table
from lossbayes.numerics._checks import whole_seed
from lossbayes.numerics._types import Seed
from lossbayes.risk._hazards.terms import checked_terms

VARYING_TOLERANCE = 1e-4


class _Default(float):
    """A default that can be told from the same number, given on purpose."""


DEFAULT_TOLERANCE = _Default(1e-6)


def present_value(
    rates: ArrayLike | None = None,
    losses: Any = None,
    discount: float = 0.04,
    horizon: float | None = None,
    *,
    return_periods: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    years: ArrayLike | None = None,
    prior: Literal["jeffreys"] | tuple[ArrayLike, ArrayLike] = "jeffreys",
    names: Sequence[Hashable] | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    loss_sd: ArrayLike | None = None,
    loss_max: ArrayLike | None = None,
    curve: Literal["events", "occurrence", "aggregate"] = "events",
    priors: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
) -> PresentValue:
    """Find the distribution of the discounted sum of all future losses.

    Each hazard occurs as a Poisson process. An event after ``t`` years is worth
    ``loss / (1 + discount) ** t``. Give one of `rates`, `return_periods` and `counts`. With
    ``discount=0, horizon=1`` the result is next year's compound Poisson total.

    Parameters
    ----------
    rates : float or array_like, optional
        Each hazard's events a year.
    losses : float, frozen distribution, or a sequence of them
        What one event of each hazard costs. With a frozen SciPy distribution, such as
        ``scipy.stats.lognorm(2)``, each event draws its own loss.
    discount : float
        The yearly discount: 0.04 is 4%. With a horizon it may be zero or negative.
    horizon : float, optional
        Count events only for so many years. The default is forever.
    return_periods : array_like, optional
        Points of one exceedance curve: each loss is reached or exceeded once in so many years.
        By default a loss gets the rate ``1 / T`` less that of the next longer period.
    counts : array_like, optional
        Events seen in `years`. The result then includes the uncertainty of the rates.
    years : float or array_like, optional
        How long the hazards were observed.
    prior : "jeffreys" or (shape, rate)
        With `counts`, the gamma prior of each rate: `shape` events in `rate` years. Each is one
        number, or one for each hazard.
    names : sequence, optional
        The hazards' names. The default is the index of a Series that was passed.
    tolerance : float
        The relative numerical error allowed in money figures and densities. Probabilities are
        allowed a hundredth of it, absolutely. A figure that misses it gives a `RiskWarning`.
        Where losses vary, the default is 1e-4.
    loss_sd : float or array_like, optional
        The standard deviation of each loss, as an event loss table gives it. `losses` are then
        the means of gamma distributions.
    loss_max : float or array_like, optional
        The largest that each loss can be, such as the exposure. Where it is not NaN, the loss is
        that maximum times a beta variable with the same mean and standard deviation.
    curve : {"events", "occurrence", "aggregate"}
        What `return_periods` are of. "events": the mean time between events of at least each
        loss. "occurrence" (OEP): in one year of T, the largest event reaches the loss.
        "aggregate" (AEP): in one year of T, the total does.
    priors : dict, optional
        For ``rate``, ``loss`` or ``discount``: a number to hold fixed, an unnamed
        ``pm.X.dist(...)``, or a function that takes the name and returns a PyMC variable. Each
        takes the place of the given values. With a distribution or a function, the model is
        sampled and the figures are simulated.
    random_seed : int or numpy.random.Generator, optional
        Makes that sampling repeatable. It also seeds the figures under a treaty, which are
        simulated; without it, those are the same at each call.

    Returns
    -------
    PresentValue

    References
    ----------
    O. Fujiki, "A consideration on how to calculate value at risk caused by randomly generated
    risk events".

    Examples
    --------
    >>> pv = present_value([0.1, 0.01], [5, 80], discount=0.04)
    >>> round(pv.mean(), 2)
    33.15
    """
    given, own = dict(locals()), {}
    frequencies = {"rates": rates, "return_periods": return_periods, "counts": counts}
    if priors is not None:
        from lossbayes.models._priors import is_fixed, named_priors

        own = named_priors(priors, ("rate", "loss", "discount"))
        fixed: dict[str, Any] = {name: own.pop(name) for name in list(own) if is_fixed(own[name])}
        losses, discount = fixed.get("loss", losses), fixed.get("discount", discount)
        if "rate" in fixed:
            frequencies, years, prior = {"rates": fixed["rate"]}, None, "jeffreys"
            curve = "events"
    table = hazard_table(losses, frequencies, years, names, loss_sd, loss_max, curve)
    if tolerance is DEFAULT_TOLERANCE and table.sizes:
        tolerance = VARYING_TOLERANCE
    if not 1e-10 <= check_number(tolerance, "tolerance") <= 0.01:
        raise ValueError(f"tolerance must lie between 1e-10 and 0.01, got {tolerance:g}")
    terms = checked_terms(table, discount, horizon, prior)
    if own or random_seed is not None:
        given["random_seed"] = whole_seed(random_seed)
        terms = replace(terms, seed=given["random_seed"])
    result = PresentValue(terms, float(tolerance))
    result._column_warnings, result._priors = table.warnings, own
    if own:
        from lossbayes._hazards.draws import sampled_groups

        result = result._from_draws(sampled_groups(result._make_model(), terms.seed))
    return result._made_by("present_value", given, ())
