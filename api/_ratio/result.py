"""The fit of one series of loss ratios."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._ratio.covered import CoveredLossRatio, stop_loss
from lossbayes._ratio.digest import fit_digest
from lossbayes._ratio.state import FitState, fit_from_saved, fit_to_saved
from lossbayes._result import DEFAULT_LEVELS, Result
from lossbayes.numerics._checks import (
    as_levels,
    check_choice,
    check_count,
    check_probability,
    one_level,
)
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._ratio.cover import Programme
from lossbayes.numerics._ratio.evidence import (
    FAMILIES,
    Candidates,
    weigh,
)
from lossbayes.numerics._types import Floats, Seed, Values
from lossbayes.numerics._warnings import warn_of
from lossbayes.risk._ratio.answers import AVERAGE, answer_name
from lossbayes.risk._ratio.predictive import LossRatioPredictive, check_cap

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData


class LossRatioFit(Result):
    """The distribution of the next loss ratio. `fit_loss_ratio` makes one.

    Risk measures are those of the average over families; `predictive` gives any other answer.
    """

    _kind = "loss_ratio"

    def __init__(self, state: FitState, cap: float | None) -> None:
        self._state, self._cap = state, None if cap is None else check_cap(cap)
        self._models: dict[str | None, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_models": {}}

    @property
    def x(self) -> Floats:
        """The values that were fitted."""
        return self._state.x.copy()

    @property
    def missing(self) -> int:
        """How many missing values were skipped."""
        return self._state.missing

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit."""
        return (*self._state.table_warnings, *self._state.warnings)

    @property
    def method(self) -> str:
        """How the model probabilities were found."""
        return self._state.average.method

    @property
    def model_probabilities(self) -> pd.Series:
        """Each family's posterior probability; zero for one that cannot hold the data."""
        return self.evidence["probability"]

    @property
    def evidence(self) -> pd.DataFrame:
        """Each family's probability and log marginal likelihood, with their numerical errors.

        Under an improper prior, a marginal likelihood depends on that prior's constant.
        """
        return self._state.answers.evidence(self._state.candidates.weights)

    @property
    def estimates(self) -> pd.Series:
        """The maximum-likelihood parameters behind the plug-in answers."""
        return self._state.answers.estimates()

    def predictive(self, family: str | None = None, plug_in: bool = False) -> LossRatioPredictive:
        """Return one answer as a distribution, with ``pdf``, ``cdf``, ``value_at_risk`` and more.

        Parameters
        ----------
        family : str, optional
            By default, the average over families.
        plug_in : bool
            Hold the family's parameters at their maximum-likelihood values.
        """
        if family is None and plug_in:
            raise ValueError("a plug-in answer belongs to one family: name it")
        name = AVERAGE if family is None else answer_name(self._family(family).name, plug_in)
        return self._state.answers[name]

    def _family(self, name: str) -> Any:
        families = {family.name: family for family in self._state.average.families}
        return families[check_choice(name, "family", families)]

    def value_at_risk(self, level: ArrayLike = 0.99) -> Values:
        """Return the loss ratio that is exceeded with probability ``1 - level``.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        """
        warn_of(self._state.answers.level_warnings(as_levels(level), np.inf))
        return self.predictive().value_at_risk(level)

    def var_interval(self, level: float = 0.99, probability: float = 0.9) -> tuple[float, float]:
        """Return the range in which the true value at risk lies, given the model.

        Each family and value of its parameters implies a VaR, and this is the central range of
        those under the posterior. `value_at_risk` need not be its centre.

        Parameters
        ----------
        level : float
            The confidence level of the VaR.
        probability : float
            The posterior probability that the true VaR lies in the range.

        Returns
        -------
        low, high : float
        """
        return self._state.answers.interval(one_level(level), check_probability(probability))

    def tail_value_at_risk(self, level: ArrayLike = 0.99, cap: float | None = None) -> Values:
        """Return the mean beyond the VaR. With a positive family and no cap, it is infinite.

        Parameters
        ----------
        level : float or array_like
            The confidence level, such as 0.99, or several.
        cap : float, optional
            The largest possible outcome. By default, the fit's.
        """
        warn_of(self._state.answers.level_warnings(as_levels(level), np.inf))
        return self.predictive().tail_value_at_risk(level, self._cap_or_own(cap))

    def mean(self, cap: float | None = None) -> float:
        """Return the mean. With a positive family and no cap, it is infinite.

        Parameters
        ----------
        cap : float, optional
            The largest possible outcome. By default, the fit's.
        """
        return self.predictive().mean(self._cap_or_own(cap))

    def _cap_or_own(self, cap: float | None) -> float | None:
        return self._cap if cap is None else cap

    def simulate(self, size: int = 100_000, random_seed: Seed = None) -> Floats:
        """Return independent draws of the next loss ratio, with no cap.

        Parameters
        ----------
        size : int
            How many outcomes to draw.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        return np.asarray(self.predictive().rvs(check_count(size, "size"), random_seed))

    def summary(self, level: ArrayLike = 0.99, cap: float | None = None) -> pd.DataFrame:
        """Return every answer's mean, VaR and TVaR, and the last two less the mean.

        Those are `var_net` and `tvar_net`. For figures net of cover, see `net`.

        Parameters
        ----------
        level : float or sequence of float
            With several, the index gains a level.
        cap : float, optional
            For means and TVaRs, and shown in the table. By default the fit's, or else ten times
            the largest observation. ``math.inf`` removes it.
        """
        answers, levels, cap = self._state.answers, as_levels(level), self._cap_or_own(cap)
        frames = {each: answers.summary(each, answers.table_cap(cap)) for each in levels}
        warn_of(answers.level_warnings(levels, cap))
        return pd.concat(frames, names=["level"]) if np.ndim(level) else frames[levels[0]]

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS, cap: float | None = None) -> pd.DataFrame:
        """Return the average's row of `summary` at each level.

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        cap : float, optional
            As in `summary`.
        """
        answers, chosen, cap = self._state.answers, as_levels(levels), self._cap_or_own(cap)
        warn_of(answers.level_warnings(chosen, cap))
        return answers.risk(chosen, answers.table_cap(cap))

    def risk_sources(self, level: float = 0.99) -> pd.DataFrame:
        """Return what process, parameter and model risk each add to the VaR.

        Each row starts from the observed mean, goes by way of one family, and sums to the VaR.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        return self._state.answers.sources(one_level(level))

    def net(self, each: None = None, total: Layer | None = None) -> CoveredLossRatio:
        """Return the loss ratio net of cover: what is left after a stop loss has paid.

        Parameters
        ----------
        each : None
            Not for a loss ratio, which has one figure a year.
        total : Layer
            The stop loss, in the units of the data: ``Layer(0.8, 0.4)`` is 40% above 80%.

        Returns
        -------
        CoveredLossRatio
            It has the same risk measures, plots, report and saving, and a table `layers`.
        """
        step = stop_loss(each, total, "net")
        warn_of(self._state.answers.layer_warnings(step.layer, self._cap))
        return CoveredLossRatio(self._state, self._cap, Programme((step,)), self._provenance)

    def ceded(self, each: None = None, total: Layer | None = None) -> CoveredLossRatio:
        """Return what a stop loss pays, as a share of the gross premium.

        Parameters
        ----------
        each : None
            Not for a loss ratio, which has one figure a year.
        total : Layer
            The stop loss, in the units of the data: ``Layer(0.8, 0.4)`` is 40% above 80%.

        Returns
        -------
        CoveredLossRatio
            It has the same risk measures, plots, report and saving, and a table `layers`.
        """
        step = stop_loss(each, total, "ceded")
        warn_of(self._state.answers.layer_warnings(step.layer, self._cap))
        return CoveredLossRatio(self._state, self._cap, Programme((step,)), self._provenance)

    def plot(
        self, kind: Literal["density", "tail", "answers"] = "density", level: float = 0.99
    ) -> Figure:
        """Plot the answers over the data.

        Parameters
        ----------
        kind : {"density", "tail", "answers"}
            The densities, the chances of exceedance on a log scale, or each answer's VaR.
        level : float
            The level of the VaR that is marked.
        """
        from lossbayes._ratio.plots import PLOTS

        draw = PLOTS[check_choice(kind, "kind", PLOTS)]
        return draw(self._state.answers, self._state.name, one_level(level))

    @property
    def model(self) -> pm.Model:
        """The `pymc.Model` of all the families; see `lossbayes.models.loss_ratio_model`."""
        return self.family_model(None)

    def family_model(self, family: str | None) -> pm.Model:
        """Return the `pymc.Model` of one family alone.

        Parameters
        ----------
        family : str or None
            The family's name. None gives the model of all of them.
        """
        if family not in self._models:
            self._models[family] = self._build_model(family)
        return self._models[family]

    def _build_model(self, name: str | None) -> Any:
        from lossbayes.models._ratio.graph import own_family_model
        from lossbayes.models._ratio.model import average_model

        state = self._state
        families = state.average.families if name is None else [self._family(name)]
        own: list[Any] = [family for family in families if family.name not in FAMILIES]
        if not own:
            alone = Candidates({families[0].name: 1.0}, {}, {}, "auto")
            return average_model(state.x, state.average if name is None else weigh(families, alone))
        if len(families) > 1:
            raise ValueError(
                f"the family {own[0].name!r} has a PyMC model to itself: use family_model(name) or "
                "sample(family=name). posterior_predictive() draws from the whole average."
            )
        return own_family_model(own[0].code().family, state.x)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = 1,
        random_seed: Seed = None,
        progressbar: bool = False,
        *,
        family: str | None = None,
    ) -> ArvizData:
        """Sample the PyMC model, and return its ArviZ data.

        The data hold posterior predictive draws and the pointwise log-likelihood, on the scale of
        x in every family, so that ``az.compare`` can set families side by side.

        Parameters
        ----------
        draws, tune, chains, cores, random_seed, progressbar
            As in ``pm.sample``. Built-in families use `LossRatioStep`, and your own use NUTS.
        family : str, optional
            Sample this family alone.
        """
        from lossbayes._ratio.draws import sample_model
        from lossbayes._sampling import Settings

        settings = Settings(draws, tune, chains, cores, progressbar)
        model = self.family_model(family)
        idata, warnings = sample_model(model, self._state.x.size, settings, random_seed)
        warn_of(warnings)
        return idata

    def posterior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Return posterior draws, each with a replicate of the series, as ArviZ data.

        The draws are independent, and need no MCMC. A parameter is NaN in the draws of a family
        that lacks it.

        Parameters
        ----------
        draws : int
            How many draws to make.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        from lossbayes._ratio.draws import direct_draws

        x, average = self._state.x, self._state.average
        weights = np.exp(average.log_probabilities)
        return direct_draws("posterior", x, average.families, weights, draws, random_seed)

    def prior_predictive(self, draws: int = 1000, random_seed: Seed = None) -> ArvizData:
        """Return prior draws, each with a replicate of the series, as ArviZ data.

        An improper prior has no draws. Its stand-in, with a warning, is that prior updated by the
        likelihood tempered to the weight of a minimal sample, as in a fractional Bayes factor.

        Parameters
        ----------
        draws : int
            How many draws to make.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        from lossbayes._ratio.draws import direct_draws

        state, families = self._state, self._state.average.families
        if improper := ", ".join(family.name for family in families if family.improper):
            warn_of(
                [
                    f"An improper prior has no draws ({improper}). These come from the prior "
                    "updated by a minimal sample's worth of the data, so they are centred on it."
                ]
            )
        return direct_draws("prior", state.x, families, state.average.weights, draws, random_seed)

    def _warnings_at(self, levels: Sequence[float]) -> list[str]:
        return [*self.warnings, *self._state.answers.level_warnings(levels, self._cap)]

    def _digest(self, levels: Sequence[float]) -> Digest:
        return fit_digest(self._state, self._cap, levels, self._warnings_at(levels), self.plot)

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups, values = fit_to_saved(self._state)
        return groups, values | {"cap": self._cap}

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        return cls(fit_from_saved(groups, values), values["cap"])
