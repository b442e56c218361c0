"""The risk of one variable of a PyMC model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._core.digest import common_digest
from lossbayes._core.draws import UNCOMPILED, posterior_groups
from lossbayes._core.result import ModelResult, Saved
from lossbayes.data._wording import listing
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.diagnostics._convergence import convergence_warnings
from lossbayes.numerics._checks import as_floats, check_count, headline_level, whole_seed
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._covers import covers_from_saved, covers_to_saved
from lossbayes.risk._history import History
from lossbayes.risk._pool import Pool
from lossbayes.risk._pooled import Pooled

if TYPE_CHECKING:
    import pymc as pm

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData

_HEAVY = 0.6


def from_pymc(
    model: pm.Model,
    idata: ArvizData,
    variable: str,
    *,
    history: ArrayLike | None = None,
    size: int | None = None,
    random_seed: Seed = None,
) -> PyMCResult:
    """Make a full result of one variable of any PyMC model.

    The parameters that the data inform keep their posterior draws. Every other random variable
    is drawn afresh, many times for each of those draws, and counts as chance.

    Parameters
    ----------
    model : pymc.Model
        The model. `variable` may have been added to it after sampling.
    idata : ArviZ data
        Its posterior draws.
    variable : str
        The name of the future loss. A vector's entries are the parts, and their sum the total.
    history : array_like, optional
        Past values of the total, on the same basis. The VaR is checked against them.
    size : int, optional
        How many outcomes to simulate. By default up to 8 million, and fewer if each is costly.
    random_seed : int or numpy.random.Generator, optional
        Makes the result repeatable.

    Returns
    -------
    PyMCResult

    Examples
    --------
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", 0, 2)
    ...     past = pm.LogNormal("loss", mu, 0.5, observed=[2.1, 3.4, 1.8, 5.2, 2.9])
    ...     idata = pm.sample(random_seed=1, progressbar=False)
    ...     future = pm.LogNormal("next_loss", mu, 0.5)
    >>> 7 < from_pymc(model, idata, "next_loss", random_seed=1).value_at_risk(0.99) < 14
    True
    """
    from lossbayes._pymc.forward import draw_forward

    if not hasattr(model, "named_vars"):
        raise TypeError(f"model must be a pymc.Model, got {type(model).__name__}")
    if (name := getattr(variable, "name", variable)) not in model.named_vars:
        raise ValueError(f"the model has no variable {name!r}; it has {listing(model.named_vars)}")
    groups, seed = posterior_groups(idata), whole_seed(random_seed)
    size = None if size is None else check_count(size, "size", 10_000)
    pool, held, fresh = draw_forward(model, groups, model[name], size, seed)
    parameters = [rv.name for rv in model.free_RVs if rv.name in groups["posterior"]]
    checked = [each for each in parameters if each not in fresh]
    warnings = convergence_warnings(make_idata(groups), checked) if checked else []
    if not fresh and pool.weights.sum() == 1:
        warnings.append(
            f"Nothing in {name!r} is left to chance once the parameters are known, so the figures "
            "are of its posterior alone. If it is a mean or a rate, name the loss itself."
        )
    predictive = Pooled(pool, _labels(model, name, pool.losses.shape[2]), _history(history), seed)
    terms = {"variable": name, "held": held, "fresh": fresh, "size": size, "warnings": warnings}
    result = PyMCResult(predictive, groups, terms)
    result._built.update(model=model, names=set(model.named_vars))
    warn_of(warnings)
    return result


def _labels(model: pm.Model, name: str, count: int) -> list[Any]:
    if not model[name].ndim:
        return [name]
    coords = [model.coords.get(dim) or () for dim in model.named_vars_to_dims.get(name, ())]
    labels = list(itertools.product(*coords))
    if not coords or len(labels) != count or len(set(labels)) < count:
        return list(range(count))
    plain = (each[0].item() if isinstance(each[0], np.integer) else each[0] for each in labels)
    if len(coords) == 1:
        return [label if isinstance(label, int) else str(label) for label in plain]
    return [" / ".join(map(str, each)) for each in labels]


def _history(history: Any) -> History | None:
    if history is None:
        return None
    if (values := as_floats(history, "history")).ndim != 1:
        raise ValueError(f"history must be one total for each past period, got {values.shape}")
    labels = history.index if isinstance(history, pd.Series) else range(1, len(values) + 1)
    return History.of([str(label) for label in labels], values, "period")


class PyMCResult(ModelResult):
    """The distribution of one variable of a PyMC model. `from_pymc` makes one.

    It holds its simulated outcomes, so a saved one gives every figure without the model's code.
    `simulate` draws from those.
    """

    _kind = "pymc"
    _reviewer = "lossbayes._pymc.review:PyMCReview"
    _remedy = "Give from_pymc a larger size, or ask for a lower level."
    _predictive: Pooled

    def __init__(
        self, predictive: Pooled, groups: Mapping[str, xr.Dataset], terms: Mapping[str, Any]
    ) -> None:
        self._predictive, self._groups, self._terms = predictive, groups, terms
        self._amount = terms["variable"]

    def with_posterior(self, idata: ArvizData) -> Self:
        """Return the result of the same variable, from other draws of `model`.

        Parameters
        ----------
        idata : ArviZ data
            From ``pm.sample`` on `model`, which you may have changed.
        """
        return self.refit(idata=idata)

    def posterior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Return posterior draws, each with a replicate of the data, as ArviZ data.

        Parameters
        ----------
        draws : int
            How many draws to make, at most.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        import pymc as pm

        posterior = self._groups["posterior"]
        step = posterior.sizes["chain"] * posterior.sizes["draw"] // check_count(draws, "draws")
        some = posterior.isel(draw=slice(None, None, max(step, 1)))
        options = {"random_seed": random_seed, "progressbar": False, "compile_kwargs": UNCOMPILED}
        names = [variable.name for variable in self.model.observed_RVs]
        found = pm.sample_posterior_predictive(
            make_idata({"posterior": some}), self.model, var_names=names, **options
        )
        return make_idata({"posterior": some} | groups_of(found))

    def prior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Return prior draws, each with a replicate of the data, as ArviZ data.

        Parameters
        ----------
        draws, random_seed
            As in `posterior_predictive`.
        """
        import pymc as pm

        options = {"random_seed": random_seed, "compile_kwargs": UNCOMPILED}
        return pm.sample_prior_predictive(check_count(draws, "draws"), self.model, **options)

    def _refuse_edits(self, what: str) -> None:
        """A refit uses the model as it now stands."""

    def _refitted(self, changes: Mapping[str, Any]) -> Any:
        """``data`` is a dict for `pymc.set_data`. The model is then copied and sampled again."""
        history, changes = self._predictive.history, dict(changes)
        arguments = {
            "model": changes.get("model") or self.model,
            "idata": self._groups,
            "variable": self._terms["variable"],
            "history": history and pd.Series(history.values, history.labels),
            "size": self._terms["size"],
            "random_seed": self._predictive.seed,
        }
        for name in changes.keys() - {*arguments, "data"}:
            raise TypeError(f"refit() got {name!r}, which is not an argument of from_pymc")
        data = changes.pop("data", None)
        arguments |= changes
        if data is not None:
            arguments |= _sampled(arguments["model"], data, self._groups, arguments["random_seed"])
        return from_pymc(**arguments)

    def _make_model(self) -> pm.Model:
        raise ValueError(
            "a saved result does not hold the code of your model; build it again, and pass it "
            "to refit(model=...)"
        )

    def _make_idata(self) -> ArvizData:
        return make_idata(self._groups)

    def _prior_terms(self) -> list[Any]:
        """A variable that was added after sampling has no part in the posterior."""
        return [rv for rv in self.model.free_RVs if rv.name in self._groups["posterior"]]

    @property
    def _fit_warnings(self) -> Sequence[str]:
        return self._terms["warnings"]

    def _level_warnings(self, levels: Sequence[float], place: int | None, tail: bool) -> list[str]:
        return [*super()._level_warnings(levels, place, tail), *self._mean_warnings(place) * tail]

    def _mean_warnings(self, place: int | None) -> list[str]:
        """Outcomes cannot show that a mean is infinite, but their quantiles hint at it."""
        median, near, far = self._law(place).var(np.array([0.5, 0.999, 0.9999]))[0]
        if not (far - median) > 10**_HEAVY * (near - median) > 0:
            return []
        return [
            f"The tail is heavy, with a Pareto shape of about "
            f"{np.log10((far - median) / (near - median)):.2g}. Simulated means and TVaRs are then "
            "mostly too low, and from a shape of 1 the true ones are infinite. Use the VaR, or "
            "limit the loss in the model."
        ]

    def _model_digest(self, levels: Sequence[float]) -> Digest:
        terms, pool = self._terms, self._predictive.held
        held, fresh = (listing(terms[key]) or "none" for key in ("held", "fresh"))
        return common_digest(
            self._predictive,
            levels,
            title=f"{terms['variable']}, from a PyMC model",
            subject=terms["variable"],
            layers=self.layers if self._predictive.covers else None,
            warnings=self._warnings_at(levels),
            assumptions=[
                "The figures hold only if the user's model does.",
                f"Parameters, whose uncertainty makes the interval: {held}.",
                f"Left to chance, and drawn afresh for each outcome: {fresh}.",
            ],
            plots=self._report_plots(headline_level(levels)),
            by_part=self._summary(headline_level(levels))[["mean", "var", "tvar"]],
            settings={
                "draws": len(pool.losses),
                "outcomes": int(len(pool.losses) * pool.weights.sum()),
                "random_seed": self._predictive.seed,
            },
        )

    def _model_to_saved(self) -> Saved:
        predictive, history = self._predictive, self._predictive.history
        pool = {
            "loss": (("draw", "outcome", "part"), predictive.held.losses),
            "weight": ("outcome", predictive.held.weights),
        }
        values = {
            "terms": self._terms,
            "parts": predictive.names,
            "history": history and [history.labels, history.values],
            "random_seed": predictive.seed,
            "covers": covers_to_saved(predictive.covers),
        }
        return groups_of(self.idata) | {"outcomes": xr.Dataset(pool)}, values

    @classmethod
    def _model_from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        held, past = groups["outcomes"], values["history"]
        predictive = Pooled(
            Pool(held["loss"].to_numpy(), held["weight"].to_numpy()),
            values["parts"],
            past and History(past[0], np.array(past[1]), "period"),
            values["random_seed"],
            covers_from_saved(values["covers"]),
        )
        return cls(
            predictive, {k: x for k, x in groups.items() if k != "outcomes"}, values["terms"]
        )


def _sampled(model: pm.Model, data: Any, groups: Mapping[str, xr.Dataset], seed: Seed) -> Any:
    """A copy of the model with other data, and draws as many as `groups` hold."""
    import pymc as pm

    from lossbayes._sampling import Settings, sample

    if not isinstance(data, Mapping):
        raise TypeError("data must be a dict of the model's pm.Data variables, by name")
    model, sizes = model.copy(), groups["posterior"].sizes
    pm.set_data(dict(data), model=model)
    settings = Settings(sizes["draw"], 1000, sizes["chain"])
    return {"model": model, "idata": sample(model, settings, np.random.default_rng(seed))[0]}
