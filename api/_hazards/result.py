"""The present value of losses that occur as Poisson processes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lossbayes._core.call import Call, Lost
from lossbayes._core.result import ModelResult, Saved
from lossbayes._hazards.distribution import PresentValueDistribution
from lossbayes._hazards.saved import (
    table_arguments,
    terms_from_saved,
    terms_to_arguments,
    terms_to_saved,
)
from lossbayes._output.digest import INTERVAL_PROBABILITY, Plot
from lossbayes._result import DEFAULT_LEVELS
from lossbayes.numerics._checks import check_count, headline_level
from lossbayes.numerics._types import Seed
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._hazards.predictive import HazardsPredictive
from lossbayes.risk._hazards.terms import Terms
from lossbayes.risk._law import Law

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData
    from lossbayes.models._priors import Prior


class PresentValue(PresentValueDistribution, ModelResult):
    """The distribution of discounted future losses, as `present_value` returns it.

    Figures are computed when asked for. One that misses the tolerance gives a `RiskWarning`. With
    uncertain rates, `risk` and `summary` set the plug-in figures beside the predictive ones.
    """

    _kind, _amount, _saves_call = "present_value", "Present value", False
    _reviewer = "lossbayes._hazards.review:HazardsReview"
    _remedy = "Ask for a lower level, or for a shorter horizon."
    _predictive: HazardsPredictive
    # What the command saw in the columns that it left out.
    _column_warnings: tuple[str, ...] = ()

    def __init__(self, terms: Terms, tolerance: float) -> None:
        self._predictive = HazardsPredictive(terms, tolerance)
        # The user's priors; one that a saved file did not hold is None.
        self._priors: dict[str, Any] = {}
        # The ArviZ groups behind `terms.drawn`.
        self._draws: Mapping[str, xr.Dataset] = {}

    @property
    def plug_in(self) -> PresentValue:
        """The result with each rate fixed at count / years; with known rates, this result."""
        if self._predictive.plug_in is self._predictive:
            return self
        result = PresentValue(self._predictive.plug_in.terms, self._predictive.tolerance)
        result._predictive = self._predictive.plug_in
        return result

    @property
    def numerical_error(self) -> float:
        """The largest estimated relative error of VaR and TVaR at the default levels."""
        return float(self._risk(DEFAULT_LEVELS)["numerical_error"].max())

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the input, or the figures at the default levels."""
        return (*self._fit_warnings, *self._figure_warnings(DEFAULT_LEVELS))

    def plot(self, kind: str = "density", level: float = 0.99) -> Figure:
        """Plot the distribution, or the hazards' shares of it.

        Parameters
        ----------
        kind : {"density", "exceedance", "allocation"}
            The density in total and by hazard, the exceedance curve, or each hazard's share.
        level : float
            The level of the VaR that is marked, or of the TVaR that is shared out.
        """
        return super().plot(kind, level)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        *,
        rate_prior: Prior = None,
        loss_prior: Prior = None,
        discount_prior: Prior = None,
    ) -> ArvizData:
        """Sample `model`, or the model with other priors. The result's figures do not change.

        Parameters
        ----------
        draws, tune, chains, cores, random_seed, progressbar
            As in `pymc.sample`.
        rate_prior, loss_prior, discount_prior : callable or unnamed distribution, optional
            As in `lossbayes.models.present_value_model`.

        Returns
        -------
        ArviZ data
            Its `posterior_predictive` group holds a `present_value` for each draw, and
            replicated `counts` if there are counts.
        """
        from lossbayes._hazards.draws import exact_draws, sample_model
        from lossbayes._sampling import Settings

        settings = Settings(draws, tune, chains, cores, progressbar)
        priors = {"rate": rate_prior, "loss": loss_prior, "discount": discount_prior}
        if any(prior is not None for prior in priors.values()):
            self._refuse_edits("sampling with other priors")
            model = self._model_with(priors)
        elif not self._predictive.has_interval and not (self._built and self.model.free_RVs):
            return exact_draws(self._gross, "posterior", chains, draws, random_seed)
        else:
            model = self.model
        idata, warnings = sample_model(self._gross, model, settings, random_seed)
        warn_of(warnings)
        return idata

    def prior_predictive(
        self,
        draws: int = 1000,
        random_seed: Seed = None,
        *,
        rate_prior: Prior = None,
        loss_prior: Prior = None,
        discount_prior: Prior = None,
    ) -> ArvizData:
        """Draw parameters from their priors, then counts and present values, as ArviZ data.

        Jeffreys' prior is improper, and cannot be drawn from.

        Parameters
        ----------
        draws : int
            How many draws to make.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        rate_prior, loss_prior, discount_prior : callable or unnamed distribution, optional
            As in `sample`.
        """
        from lossbayes._hazards.draws import prior_predictive

        priors = {"rate": rate_prior, "loss": loss_prior, "discount": discount_prior}
        own = {**self._priors, **{name: x for name, x in priors.items() if x is not None}}
        model = self._model_with(priors) if own else None
        return prior_predictive(self._gross, model, own, check_count(draws, "draws"), random_seed)

    def posterior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Draw parameters from their posterior, then counts and present values, as ArviZ data.

        Parameters
        ----------
        draws : int
            How many draws to make.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        from lossbayes._hazards.draws import exact_draws, replicates

        size = check_count(draws, "draws")
        if self._draws:
            return replicates(self._gross, self._draws, size, random_seed)
        return exact_draws(self._gross, "posterior", 1, size, random_seed)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_priors": dict.fromkeys(self._priors)}

    @property
    def _gross(self) -> Terms:
        return self._predictive.gross.terms

    def _make_model(self) -> pm.Model:
        return self._model_with({})

    def _model_with(self, priors: Mapping[str, Prior]) -> pm.Model:
        from lossbayes.models._hazards.model import build_model

        own, terms = self._priors | {k: x for k, x in priors.items() if x is not None}, self._terms
        if lost := [name for name, prior in own.items() if prior is None]:
            raise ValueError(
                f"a saved file does not hold the code of your prior for {lost[0]}; give it again, "
                "as in refit(priors={...})"
            )
        named = {f"{name}_prior": prior for name, prior in own.items()}
        return build_model(terms.table, terms.discount, terms.horizon, terms.prior, **named)

    def _make_idata(self) -> ArvizData:
        from lossbayes._hazards.draws import posterior_data

        return posterior_data(self._gross, self._draws)

    def _needed_draws(self) -> xr.Dataset:
        from lossbayes.diagnostics._arviz import groups_of

        posterior = groups_of(self.idata)["posterior"]
        return posterior[[name for name in ("rate", "loss", "discount") if name in posterior]]

    def _from_draws(self, groups: Mapping[str, xr.Dataset]) -> Self:
        from lossbayes._hazards.draws import drawn_parameters

        drawn = drawn_parameters(groups, self._terms)
        result = type(self)(replace(self._terms, drawn=drawn), self._predictive.tolerance)
        result._priors, result._draws = self._priors, dict(groups)
        result._column_warnings = self._column_warnings
        return result

    def _restored_call(self) -> Call:
        arguments = terms_to_arguments(self._terms) | {"tolerance": self._predictive.tolerance}
        return Call("present_value", arguments | {"priors": Lost() if self._priors else None})

    def _refitted(self, changes: Mapping[str, Any]) -> Self:
        changes, frequencies = dict(changes), ("rates", "return_periods", "counts", "years")
        if "data" in changes:
            changes = table_arguments(changes.pop("data")) | changes
        if changes.keys() & frequencies[:3]:
            changes = dict.fromkeys(frequencies[: 4 - ("counts" in changes)]) | changes
            return super()._refitted({"curve": "events"} | changes)
        fit, table = super()._refitted(changes), self._terms.table
        if self._call is None and table.curve == "aggregate":
            # A saved file holds the hazards that were fitted to the curve.
            terms = replace(fit._terms, table=replace(fit._terms.table, curve=table.curve))
            fit._predictive = HazardsPredictive(terms, fit._predictive.tolerance)
        return fit

    @property
    def _fit_warnings(self) -> list[str]:
        found = [*self._column_warnings, *self._terms.warnings()]
        if self._draws:
            from lossbayes._hazards.draws import sampling_warnings

            found += sampling_warnings(self._draws)
        return found

    def _share_warnings(self, level: float) -> list[str]:
        # Shares need fewer digits than the total that they divide.
        gap = np.array([self._predictive.contributions(level)[1]])
        return self._missed("TVaR shares at the level", [level], gap, 100)

    def _variants(self) -> dict[str, PresentValue]:
        if self._terms.prior is None:
            return {"total": self}
        return {"predictive": self, "plug-in": self.plug_in}

    def _moments(self) -> pd.DataFrame:
        rows = [
            (pv.mean(), pv.std(), pv.skewness(), pv.excess_kurtosis(), pv.zero_probability)
            for pv in self._variants().values()
        ]
        columns = ["mean", "sd", "skewness", "excess_kurtosis", "zero_probability"]
        return pd.DataFrame(rows, pd.Index(self._variants(), name="distribution"), columns)

    def _risk(self, levels: Sequence[float]) -> pd.DataFrame:
        at, common = np.array(levels), super()._risk(levels)
        frame, laws = common[["var", "tvar"]], [pv._law() for pv in self._variants().values()]
        for law in laws[1:]:
            frame = frame.assign(plug_in_var=law.var(at)[0], plug_in_tvar=law.tvar(at)[0])
        errors = np.max([[law.var(at)[1], law.tvar(at)[1]] for law in laws], axis=(0, 1))
        return frame.assign(numerical_error=errors).join(common.drop(columns=["var", "tvar"]))

    def _summary(self, level: float) -> pd.DataFrame:
        risks = pd.concat([pv._risk([level]) for pv in self._variants().values()])
        released = {"var_99": "var", "tvar_99": "tvar"} if level == 0.99 else {}
        columns = released | {name: name for name in ("numerical_error", "var", "tvar")}
        return self._moments().assign(
            **{new: risks[old].to_numpy() for new, old in columns.items()}
        )

    def _allocation(self, level: float) -> pd.DataFrame:
        frame, terms = super()._allocation(level), self._terms
        scales = 1.0 if terms.drawn is None else terms.drawn.scales.mean(axis=0)
        frame.insert(0, "rate", terms.rates)
        frame.insert(1, "loss", self._gross.losses * scales)
        return frame

    def _others(self) -> dict[str, Law]:
        plug_in = {"plug-in": self.plug_in._law()} if self._terms.prior else {}
        return super()._others() or plug_in

    def _plots(self, level: float) -> dict[str, Plot]:
        def density() -> Figure:
            from lossbayes._hazards.plots import plot_density

            variants = {name: pv._terms for name, pv in self._variants().items()}
            return plot_density(variants, level, self._law().at(level))

        caption = "How likely each present value is. Any coloured curve is one hazard alone."
        return {"density": Plot(caption, density), **super()._plots(level)}

    def _model_digest(self, levels: Sequence[float]) -> Digest:
        from lossbayes._hazards.digest import digest

        level, predictive = headline_level(levels), self._predictive
        risk, layers = self._risk(levels).loc[:, :"numerical_error"], None
        if predictive.covers:
            gross = predictive.gross.law().risk(np.array(levels))
            risk.insert(2, "gross_var", gross.var)
            risk.insert(3, "gross_tvar", gross.tvar)
            layers = self.layers
        low, high = predictive.interval(np.array([level]), INTERVAL_PROBABILITY)[:, 0].tolist()
        if not predictive.has_interval:
            low = high = float(risk.loc[level, "var"])
        return digest(
            self._terms,
            level,
            risk=risk,
            interval=(low, high),
            layers=layers,
            moments=self._moments(),
            shares=self._allocation(level),
            warnings=[*self._warnings_at(levels), *self._share_warnings(level)],
            plots=self._report_plots(level),
            tolerance=self._law().tolerance,
        )

    def _model_to_saved(self) -> Saved:
        groups, values = terms_to_saved(self._terms)
        groups |= {f"own_{name}": group for name, group in self._draws.items()}
        values |= {"tolerance": self._predictive.tolerance, "priors": list(self._priors)}
        return groups, values | {"column_warnings": list(self._column_warnings)}

    @classmethod
    def _model_from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        result = cls(terms_from_saved(groups, values), values["tolerance"])
        result._column_warnings = tuple(values.get("column_warnings", ()))
        result._priors = dict.fromkeys(values.get("priors", ()))
        own = {name[4:]: group for name, group in groups.items() if name.startswith("own_")}
        return result._from_draws(own) if own else result
