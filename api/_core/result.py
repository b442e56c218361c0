"""The result of any model: its figures, its layers, and the PyMC model and draws behind them."""

from __future__ import annotations

import functools
import numbers
import pkgutil
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from lossbayes._core.call import Call
from lossbayes._core.figures import RiskFigures
from lossbayes._output.digest import Digest, Plot, Table
from lossbayes._output.provenance import Provenance
from lossbayes.data._wording import listing
from lossbayes.numerics._checks import check_choice, headline_level, one_level
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk import _tables as tables
from lossbayes.risk._covers import EVERY, Cover
from lossbayes.risk._law import Law, var_and_error
from lossbayes.risk._predictive import Predictive

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pymc as pm
    import xarray as xr
    from distributed import Client
    from matplotlib.figure import Figure

    from lossbayes._review.review import Review
    from lossbayes._review.validation import Validation
    from lossbayes.diagnostics._arviz import ArvizData

Layers = Layer | Sequence[Layer] | None
Each = Layers | Mapping[Any, Layers]
Saved = tuple[dict[str, "xr.Dataset"], dict[str, Any]]


class ModelResult(RiskFigures):
    """All that depends on the layers is in `_predictive`. The rest is shared with `net` results."""

    # The label of an axis of outcomes.
    _amount = "Total loss"
    # The potentials that stand for data. Any other counts as part of the prior.
    _likelihoods: ClassVar[Sequence[str]] = ()
    # How the fit was made. A model whose saved state says as much need not save the call too.
    _call: Call | None = None
    _saves_call: ClassVar[bool] = True
    # Whether `with_posterior` made this result.
    _own_draws = False
    # What `scaled` has multiplied the fit by.
    _factor = 1.0
    # The model's `Review`, by name, since it is loaded only when needed.
    _reviewer: ClassVar[str]

    @abstractmethod
    def _make_model(self) -> pm.Model: ...

    @abstractmethod
    def _make_idata(self) -> ArvizData: ...

    @abstractmethod
    def _model_digest(self, levels: Sequence[float]) -> Digest: ...

    @abstractmethod
    def _model_to_saved(self) -> Saved: ...

    @classmethod
    @abstractmethod
    def _model_from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        """Undo `_model_to_saved`."""

    def net(self, each: Each = None, total: Layers = None) -> Self:
        """Return this result net of cover: what is left after the layers have paid.

        It needs no refit. Its `model` and its ArviZ data still describe the gross losses.

        Parameters
        ----------
        each : Layer, list of Layer, or dict of those, optional
            A layer on each event, before discounting, or on each part of a row or panel. A list
            is a tower, whose layers all see the same loss. A dict is by part, and its key ``"*"``
            is for all parts that it does not name. One treaty counts the losses of all its parts.
        total : Layer or list of Layer, optional
            A layer on the sum of what `each` leaves, over the whole horizon. The parts share what
            it pays in proportion to their losses.
        """
        return self._covered(self._predictive.cover(each, total, ceded=False))

    def ceded(self, each: Each = None, total: Layers = None) -> Self:
        """Return this result for what the layers pay.

        Parameters
        ----------
        each, total : optional
            As in `net`. With the same layers, net and ceded add up to gross in every outcome.
        """
        return self._covered(self._predictive.cover(each, total, ceded=True))

    @property
    def layers(self) -> pd.DataFrame:
        """Each layer's terms, expected recovery, and chances of being reached and exhausted.

        The true ``pure_premium`` lies between ``premium_lower`` and ``premium_upper`` with 90%
        probability. ``runs_out`` is the chance that a treaty's reinstatements do so in some year.
        """
        if not self._predictive.covers:
            raise ValueError("this result has no layer; add one with net(...) or ceded(...)")
        return self._layer_table()

    def scaled(self, factor: float) -> ModelResult:
        """Return this result times a number: a ratio times its premium, or a change of currency.

        Its layers are scaled too, and further ones are in the new units. A panel's series become
        their parts of the whole premium.

        Parameters
        ----------
        factor : float
            Above zero.
        """
        if (
            isinstance(factor, bool)
            or not isinstance(factor, numbers.Real)
            or not 0 < float(factor) < np.inf
        ):
            raise ValueError(f"factor must be one finite number above zero, got {factor!r}")
        return self._derived(float(factor))

    def plot(self, kind: str = "exceedance", level: float = 0.99) -> Figure:
        """Plot the result.

        Parameters
        ----------
        kind : str
            "exceedance": the chance that the total exceeds each amount. "history": past periods
            beside the forecast. "allocation": each part's share.
        level : float
            The level of the VaR that is marked, or of the TVaR that is shared out.
        """
        available = self._plots(one_level(level))
        return available[check_choice(kind, "kind", available)].draw()

    @property
    def model(self) -> pm.Model:
        """The `pymc.Model`. After changing it, sample it and pass the draws to `with_posterior`."""
        if "model" not in self._built:
            model = self._make_model()
            self._built.update(model=model, names=set(model.named_vars))
        return self._built["model"]

    @property
    def idata(self) -> ArvizData:
        """The posterior draws of the variables of `model`, and its data, for ArviZ and PyMC."""
        if "idata" not in self._built:
            self._built["idata"] = self._make_idata()
        return self._built["idata"]

    def compute_log_likelihood(self) -> ArvizData:
        """Add the group that ``az.loo`` and ``az.compare`` need to `idata`, and return `idata`."""
        from lossbayes._core.draws import add_group, log_densities

        if not self.model.observed_RVs:
            raise ValueError("this model observes no data, so it has no likelihood")
        found = log_densities(self.model, self.idata, self.model.observed_RVs)
        return add_group(self.idata, "log_likelihood", found)

    def compute_log_prior(self) -> ArvizData:
        """Add the group that ``az.psense_summary`` needs to `idata`, and return `idata`."""
        from lossbayes._core.draws import add_group, log_densities

        if not (terms := self._prior_terms()):
            raise ValueError("nothing is uncertain in this model, so it has no prior")
        return add_group(
            self.idata, "log_prior", log_densities(self.model, self._draws_for_prior(), terms)
        )

    def with_posterior(self, idata: ArvizData) -> Self:
        """Return the same kind of result, with every figure made from your own draws.

        Parameters
        ----------
        idata : ArviZ data
            From ``pm.sample`` on `model`, which you may have changed, or on a model with the same
            variables and data.

        Examples
        --------
        >>> fit = lb.fit_loss_ratio([0.61, 0.74, 0.58, 0.93, 0.66], families="normal")
        >>> with fit.model as model:
        ...     belief = pm.Potential("belief", pm.logp(pm.Normal.dist(0.9, 0.02), model["mu"]))
        ...     idata = pm.sample(random_seed=1, progressbar=False)
        >>> fit.with_posterior(idata).value_at_risk(0.5) > fit.value_at_risk(0.5)
        True
        """
        from lossbayes._core.draws import checked_draws

        groups = checked_draws(idata, self._needed_draws(), self._observed(), lambda: self.model)
        result = self._from_draws(groups)
        result._own_draws, result._call = True, self._call
        result._built.update({key: x for key, x in self._built.items() if key != "idata"})
        result._record(self._provenance)
        warn_of(result._fit_warnings)
        return result

    def refit(self, **changes: Any) -> Self:
        """Fit again with some arguments changed. Any layers stay on.

        Parameters
        ----------
        **changes
            Any arguments of the function that made this fit, and ``data`` for other data.
        """
        self._refuse_edits("refit")
        return self._layered(self._refitted(changes))

    def validate(
        self,
        level: float = 0.99,
        *,
        backtest: bool = True,
        executor: Executor | Client | None = None,
        progressbar: bool = True,
    ) -> Validation:
        """Test how firm the VaR is, and say what it most depends on.

        Each prior is made firmer and weaker, and each family is taken alone. The largest loss is
        left out, and one of twice its size is added. The first period is left out, then the last,
        and the seed is changed. A total also has its dependence varied. A test reweights the
        draws where that is reliable, and fits again where it is not.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.995.
        backtest : bool
            Add the model's backtest, where the data allow one. It may take longer than the tests.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where to run the refits. By default they run here, one after another.
        progressbar : bool
            Show progress on standard error.

        Returns
        -------
        Validation

        Examples
        --------
        >>> fit = lb.fit_loss_ratio([0.61, 0.74, 0.58, 0.93, 0.66, 0.71])
        >>> tests = fit.validate(0.995, progressbar=False).summary()
        >>> bool(tests.loc["largest loss left out", "var"] < tests.loc["as fitted", "var"])
        True
        """
        from lossbayes._review.validation import validate

        return validate(self, one_level(level), bool(backtest), executor, progressbar)

    def _review(self) -> Review:
        return pkgutil.resolve_name(self._plain._reviewer)(self)

    @property
    def _plain(self) -> ModelResult:
        """This fit with no layer, condition or scale."""
        return self._seen_as(self._predictive.gross)

    @property
    def _conditions(self) -> dict[Any, tuple[Any, Any]]:
        """Those of `given`, by part."""
        return {}

    def _viewed(self, plain: Any) -> Any:
        """A plain fit with this result's conditions, periods and scale."""
        return plain

    def _dressed(self, plain: ModelResult, scale: float = 1) -> ModelResult:
        """A plain fit as this result shows its own, or `scale` times as large before the layers."""
        viewed = self._viewed(plain)
        return self._layered(viewed if scale == 1 else viewed.scaled(scale))

    def _layered(self, fit: Any) -> Any:
        """Another fit under this result's layers, which follow their parts by name."""
        for cover in self._predictive.covers:
            fit = fit._covered(
                fit._predictive.cover(self._each_of(cover), cover.total, cover.ceded)
            )
        return fit

    def _each_of(self, cover: Cover) -> Any:
        """The argument `each` that gives a cover. One layer on all parts is also on any new one."""
        each = {"*" if k == EVERY else self.parts[k]: x for k, x in cover.each.items()}
        layers = set(each.values())
        on_all = len(layers) == 1 and ("*" in each or len(each) == len(self.parts))
        return layers.pop() if on_all else each or None

    def __getstate__(self) -> dict[str, Any]:
        # A PyMC model does not pickle, and is built again when asked for.
        built = {"idata": self.idata} if self._own_draws else {}
        return {**vars(self), "_built": built}

    @functools.cached_property
    def _built(self) -> dict[str, Any]:
        """The model and the draws, once asked for."""
        return {}

    def _seen_as(self, predictive: Predictive, kind: type[Self] | None = None) -> Self:
        twin = object.__new__(kind or type(self))
        vars(twin).update(vars(self), _built=self._built, _predictive=predictive)
        return twin

    def _covered(self, cover: Cover) -> Self:
        predictive = self._predictive.after(cover)
        if type(predictive) is not type(self._predictive):
            return self._derived(1.0)._covered(cover)
        result = self._seen_as(predictive)
        warn_of(result._cover_warnings([cover]))
        return result

    def _derived(self, factor: float) -> Any:
        # By name, since that class is built on this one.
        return pkgutil.resolve_name("lossbayes._company.derived:DerivedResult")._of(self, factor)

    def _for_money(self) -> Predictive:
        """What `scaled` and `combine` start from."""
        return self._predictive

    def _cover_warnings(self, covers: Sequence[Cover]) -> list[str]:
        unpriced = [x for each in covers for _, x in each.layers if any(x._rates) and not x.premium]
        return [
            f"The treaty {layer} has no premium, so its reinstatements cost nothing here. Give its "
            "premium, or reinstatement_rates=0 if they are free."
            for layer in unpriced[:1]
        ]

    def _layer_table(self) -> pd.DataFrame:
        return tables.layer_table(self._predictive, self._predictive.index)

    def _needed_draws(self) -> xr.Dataset:
        """Any draws of the variables that the figures are made from, to show their layout."""
        from lossbayes.diagnostics._arviz import groups_of

        return groups_of(self.idata)["posterior"]

    def _from_draws(self, groups: Mapping[str, xr.Dataset]) -> Self:
        """The same result from these ArviZ groups, whose posterior has been checked."""
        raise ValueError(f"a {type(self).__name__} cannot be made from other draws")

    def _observed(self) -> xr.Dataset | None:
        from lossbayes.diagnostics._arviz import groups_of

        return groups_of(self.idata).get("observed_data")

    def _prior_terms(self) -> list[Any]:
        potentials = [x for x in self.model.potentials if x.name not in self._likelihoods]
        return [*self.model.free_RVs, *potentials]

    def _draws_for_prior(self) -> Any:
        return self.idata

    def _refuse_edits(self, what: str) -> None:
        """What builds a new model would lose the user's changes to this one."""
        built = self._built
        added = (
            sorted(built["model"].named_vars.keys() - built["names"]) if "names" in built else []
        )
        if added or self._own_draws:
            lost = f"what you added to the model ({listing(added)})" if added else "your own draws"
            raise ValueError(
                f"{what} would leave out {lost}; sample the model with pm.sample and pass the "
                "draws to with_posterior, or make the change with priors={...}"
            )

    def _refitted(self, changes: Mapping[str, Any]) -> Self:
        return (self._call or self._restored_call()).again(changes)

    def _restored_call(self) -> Call:
        """From the state of a fit whose file holds no call."""
        raise ValueError(
            "this fit was saved by release 0.2, which did not keep its table and arguments; "
            "fit it again from the table"
        )

    def _others(self) -> dict[str, Law]:
        """What the exceedance plot shows beside the result."""
        return {"gross": self._predictive.gross.law()} if self._predictive.covers else {}

    def _plots(self, level: float) -> dict[str, Plot]:
        """By kind, in the order of the report."""
        predictive = self._predictive

        def plot(name: str, caption: str, *arguments: Callable[[], Any]) -> Plot:
            def draw() -> Figure:
                from lossbayes._core import plots

                return getattr(plots, name)(predictive, level, *(each() for each in arguments))

            return Plot(caption, draw)

        found = {
            "exceedance": plot(
                "plot_exceedance",
                "The chance of exceeding each amount. Any band is the 90% interval of the true "
                "VaR at each level.",
                lambda: self._amount,
                self._others,
            ),
            "history": plot("plot_history", "The past beside the forecast.", lambda: self._amount),
            "allocation": plot(
                "plot_allocation",
                "Which parts make up the mean, and which the tail.",
                lambda: self._allocation(level).iloc[: len(self.parts)],
            ),
        }
        if predictive.history is None:
            del found["history"]
        return found

    def _report_plots(self, level: float, *left_out: str) -> list[Plot]:
        skipped = {*left_out, *["allocation"] * (len(self.parts) == 1)}
        return [plot for kind, plot in self._plots(level).items() if kind not in skipped]

    def _assumptions(self) -> Sequence[str]:
        """What a result that is made from this one has to repeat."""
        return self._digest([0.99]).assumptions

    def _warnings_at(self, levels: Sequence[float]) -> list[str]:
        """All that a digest shows."""
        found = [*self._fit_warnings, *self._figure_warnings(levels)]
        found += self._predictive.interval_warnings(headline_level(levels), None)
        return list(dict.fromkeys(found))

    def _digest(self, levels: Sequence[float]) -> Digest:
        predictive = self._predictive
        level, mean = headline_level(levels), float(self._for_money().law().mean)
        digest = replace(
            self._model_digest(levels),
            basis=str(predictive.basis),
            error=var_and_error(predictive.law(), level)[1],
            mean=mean if np.isfinite(mean) else None,
        )
        if (history := predictive.history) is not None:
            var = predictive.like_history.law().var(np.array(levels))[0]
            title = f"The past {history.unit}s beside the gross VaR"
            past = Table("history", title, history.table(levels, var), detail=True)
            digest = replace(digest, tables=[*digest.tables, past])
        if self._own_draws:
            own = "The figures come from the user's own draws, whose model may differ from this."
            digest = replace(digest, assumptions=[own, *digest.assumptions])
        return digest

    def _to_saved(self) -> Saved:
        groups, values = self._model_to_saved()
        if self._call is not None and self._saves_call:
            tables, values["call"] = self._call.to_saved([*self.notes, *self._fit_warnings])
            groups |= tables
        return groups, values | {"own_draws": self._own_draws}

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        own = {name: group for name, group in groups.items() if not name.startswith("call_")}
        result = cls._model_from_saved(own, values)
        result._own_draws = values.get("own_draws", False)
        if "call" in values:
            result._call = Call.from_saved(groups, values["call"])
        return result

    def _made_by(self, function: str, arguments: Mapping[str, Any], notes: Sequence[str]) -> Self:
        """Finish a fit: record how it was made, and raise its warnings."""
        self._call = Call.of(function, arguments)
        self._record(Provenance(notes=notes))
        warn_of(self._fit_warnings)
        return self
