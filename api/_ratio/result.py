"""The fit of one series of loss ratios."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lossbayes._core.call import Call, Lost
from lossbayes._core.figures import RiskFigures
from lossbayes._core.result import ModelResult, Saved
from lossbayes._output.digest import Plot
from lossbayes._ratio.covered_digest import covered_digest
from lossbayes._ratio.digest import fit_digest
from lossbayes._ratio.state import FitState, fit_from_saved, fit_to_saved, has_own_priors
from lossbayes._result import DEFAULT_LEVELS
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.numerics._checks import as_levels, check_choice, headline_level, one_level, percent
from lossbayes.numerics._ratio.evidence import FAMILIES, Candidates, weigh
from lossbayes.numerics._types import Floats, Seed, Values
from lossbayes.numerics._warnings import RiskWarning, ignoring, warn_of
from lossbayes.risk._covers import Cover, cover_name, covers_from_saved, covers_to_saved
from lossbayes.risk._law import Law
from lossbayes.risk._ratio.answers import AVERAGE, answer_name
from lossbayes.risk._ratio.outlook import Outlook
from lossbayes.risk._ratio.predictive import LossRatioPredictive, check_cap

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData


class LossRatioFit(ModelResult):
    """The distribution of the next loss ratio. `fit_loss_ratio` makes one.

    Risk measures are those of the average over families; `predictive` gives any other answer.
    """

    _kind, _saves_call = "loss_ratio", False
    _reviewer = "lossbayes._ratio.review:RatioReview"
    _predictive: Outlook

    def __init__(self, state: FitState, cap: float | None, covers: Sequence[Cover] = ()) -> None:
        self._state, self._cap = state, None if cap is None else check_cap(cap)
        self._predictive = Outlook(state.answers, state.name, self._cap or math.inf, tuple(covers))
        self._amount = state.name
        # The ArviZ groups behind `state.drawn`.
        self._draws: Mapping[str, xr.Dataset] = {}

    @property
    def x(self) -> Floats:
        """The values that were fitted."""
        return self._state.x.copy()

    @property
    def missing(self) -> int:
        """How many missing values were skipped."""
        return self._state.missing

    @property
    def method(self) -> str:
        """How the model probabilities were found."""
        return self._state.answers.average.method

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
        """Return one gross answer as a distribution, with ``pdf``, ``value_at_risk`` and more.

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
        return self._state.answers[check_choice(name, "the answer", self._state.answers)]

    def _family(self, name: str) -> Any:
        families = {family.name: family for family in self._state.average.families}
        return families[check_choice(name, "family", families)]

    def tail_value_at_risk(  # type: ignore[override]
        self, level: ArrayLike = 0.99, cap: float | None = None, *, part: Hashable = None
    ) -> Values:
        """Return the mean beyond the VaR. With a positive family and no cap, it is infinite.

        Parameters
        ----------
        level, part
            As in `value_at_risk`.
        cap : float, optional
            The largest possible gross ratio. By default, the fit's.
        """
        return RiskFigures.tail_value_at_risk(self._capped(cap), level, part)

    def mean(self, cap: float | None = None, *, part: Hashable = None) -> float:  # type: ignore[override]
        """Return the mean. With a positive family and no cap, it is infinite.

        Parameters
        ----------
        cap, part
            As in `tail_value_at_risk`.
        """
        return RiskFigures.mean(self._capped(cap), part)

    def _cap_or_own(self, cap: float | None) -> float | None:
        return self._cap if cap is None else check_cap(cap)

    def _capped(self, cap: float | None, needed: bool = False) -> Self:
        """The same under this cap or, with a warning, under the default where one is needed."""
        limit, average = self._cap_or_own(cap) or math.inf, self._state.answers[AVERAGE]
        if limit == math.inf and (needed or self._predictive.needs_cap):
            warn_of([average._fallback_warning])
            limit = average._fallback_cap
        return self._seen_as(replace(self._predictive, cap=limit))

    def summary(self, level: ArrayLike = 0.99, cap: float | None = None) -> pd.DataFrame:
        """Return every answer's mean, VaR and TVaR, and the last two less the mean.

        Those are `var_net` and `tvar_net`, with layers or without.

        Parameters
        ----------
        level : float or sequence of float
            With several, the index gains a level.
        cap : float, optional
            For means and TVaRs, and shown in the table. By default the fit's, or else ten times
            the largest observation. ``math.inf`` removes it.
        """
        answers, levels, cap = self._state.answers, as_levels(level), self._cap_or_own(cap)
        payout = self._predictive.payout
        frames = {each: answers.summary(each, answers.table_cap(cap), payout) for each in levels}
        warn_of([*self._history_warnings(levels), *self._cap_warnings(levels, cap)])
        return pd.concat(frames, names=["level"]) if np.ndim(level) else frames[levels[0]]

    def risk(self, levels: ArrayLike = DEFAULT_LEVELS, cap: float | None = None) -> pd.DataFrame:
        """Return the average's row of `summary` at each level, with its errors (``_mcse``).

        Parameters
        ----------
        levels : float or sequence of float
            The confidence levels.
        cap : float, optional
            As in `summary`.
        """
        answers, chosen, cap = self._state.answers, as_levels(levels), self._cap_or_own(cap)
        warn_of([*self._history_warnings(chosen), *self._cap_warnings(chosen, cap)])
        limit, payout = answers.table_cap(cap), self._predictive.payout
        errors = self._seen_as(replace(self._predictive, cap=limit))._risk(chosen)
        return answers.risk(chosen, limit, payout).join(errors[["var_mcse", "tvar_mcse"]])

    def risk_sources(self, level: float = 0.99) -> pd.DataFrame:
        """Return what process, parameter and model risk each add to the gross VaR.

        Each row starts from the observed mean, goes by way of one family, and sums to the VaR.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.99.
        """
        return self._state.answers.sources(one_level(level))

    def plot(self, kind: str = "density", level: float = 0.99) -> Figure:
        """Plot the answers over the data.

        Parameters
        ----------
        kind : {"density", "exceedance", "history", "answers"}
            The densities, the chances of exceedance, the past beside the forecast, or each
            answer's VaR.
        level : float
            The level of the VaR that is marked.
        """
        return super().plot("exceedance" if kind == "tail" else kind, level)

    def family_model(self, family: str | None) -> pm.Model:
        """Return the `pymc.Model` of one family alone.

        Parameters
        ----------
        family : str or None
            The family's name. None gives the model of all of them.
        """
        if family is None:
            return self.model
        if (key := f"family {family}") not in self._built:
            self._built[key] = self._make_model(family)
        return self._built[key]

    def _make_model(self, name: str | None = None) -> pm.Model:
        from lossbayes.models._ratio.graph import own_family_model
        from lossbayes.models._ratio.model import average_model

        state = self._state
        families = state.average.families if name is None else [self._family(name)]
        own: list[Any] = [family for family in families if family.is_simulated]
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

        x, average = self._state.x, self._state.answers.average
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

    def compute_log_prior(self) -> ArvizData:
        """Add the group that ``az.psense_summary`` needs to `idata`, and return `idata`.

        Its ``z`` is the prior's density in the family's own parameters, such as mu and tau. In
        the coordinates that are sampled, Jeffreys' prior is flat, and would seem to do nothing.
        """
        from lossbayes._core.draws import add_group
        from lossbayes._ratio.draws import log_jacobians

        groups = groups_of(super().compute_log_prior())
        if (
            "z" not in (found := groups["log_prior"])
            or self._state.average.families[0].is_simulated
        ):
            return self.idata
        density = found["z"] - log_jacobians(self._state, groups["posterior"])
        return add_group(self.idata, "log_prior", found.assign(z=density))

    def _make_idata(self) -> ArvizData:
        from lossbayes._ratio.draws import posterior_data

        return make_idata(self._draws) if self._draws else posterior_data(self._state)

    def _needed_draws(self) -> xr.Dataset:
        families = self._state.average.families
        if len(families) > 1 and any(family.is_simulated for family in families):
            self._make_model()  # refuses, and says why
        posterior = groups_of(self.idata)["posterior"]
        if families[0].is_simulated:
            posterior = posterior.rename(_named_dims(self.model, posterior))
            return posterior.assign_coords({k: list(x) for k, x in self.model.coords.items() if x})
        return posterior.drop_vars("z", errors="ignore")

    def _from_draws(self, groups: Mapping[str, xr.Dataset]) -> Self:
        from lossbayes._ratio.draws import with_draws

        state = with_draws(self._state, groups["posterior"])
        result = type(self)(state, self._cap, self._predictive.covers)
        result._draws = dict(groups)
        return result

    def _restored_call(self) -> Call:
        state, candidates = self._state, self._state.candidates
        names, priors = list(candidates.weights), candidates.priors
        own = [name for name in names if has_own_priors(candidates, name)]
        usual = {name: prior for name, prior in priors.items() if name not in own}
        first = next(iter(usual.values()), "jeffreys")
        arguments = {
            "x": pd.Series(state.x, name=state.name),
            "prior": first if len(set(map(str, usual.values()))) < 2 else usual,
            "families": names if {*names} <= {*FAMILIES} else Lost(),
            "weights": None if len(set(candidates.weights.values())) == 1 else candidates.weights,
            "evidence": candidates.evidence,
            "cap": self._cap,
            "priors": Lost() if own else None,
            "random_seed": state.seed,
        }
        return Call("fit_loss_ratio", arguments)

    def _for_money(self) -> Outlook:
        """Means and TVaRs are capped as in the tables."""
        return replace(self._predictive, cap=self._state.answers.table_cap(self._cap))

    def _covered(self, cover: Cover) -> Any:
        covered = super()._covered(cover)
        return covered._seen_as(covered._predictive, CoveredLossRatio)

    def _layer_table(self) -> pd.DataFrame:
        unknown = any(paid.needs_cap for paid in self._predictive.recoveries())
        capped = self._capped(None, needed=True) if unknown else self
        frame = ModelResult._layer_table(capped)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="layer"))

    def _allocation(self, level: float) -> pd.DataFrame:
        limit = self._state.answers.table_cap(self._cap)
        return ModelResult._allocation(self._seen_as(replace(self._predictive, cap=limit)), level)

    @property
    def _fit_warnings(self) -> list[str]:
        found = [*self._state.table_warnings, *self._state.warnings]
        if self._draws:
            from lossbayes.diagnostics._convergence import convergence_warnings

            found += convergence_warnings(make_idata(self._draws))
        return [*found, *self._cover_warnings(self._predictive.covers)]

    def _cover_warnings(self, covers: Sequence[Cover]) -> list[str]:
        layers = (layer for cover in covers for _, layer in cover.layers)
        return [text for x in layers for text in self._state.answers.layer_warnings(x, self._cap)]

    def _level_warnings(self, levels: Sequence[float], place: int | None, tail: bool) -> list[str]:
        return self._cap_warnings(levels, self._predictive.cap if tail else math.inf)

    def _share_warnings(self, level: float) -> list[str]:
        return self._cap_warnings([level], self._cap)

    def _cap_warnings(
        self, levels: Sequence[float], cap: float | None, gross_cap: float | None = math.inf
    ) -> list[str]:
        """After layers, the gross TVaR's cap matters only where that TVaR is shown."""
        answers, predictive = self._state.answers, self._predictive
        if not predictive.covers:
            return answers.level_warnings(levels, cap)
        gross = answers.level_warnings(levels, gross_cap)
        return [
            *(f"Gross of cover: {text[0].lower()}{text[1:]}" for text in gross),
            *answers.cap_warnings(levels, cap, predictive.payout, cover_name(predictive.covers)),
        ]

    def _warnings_at(self, levels: Sequence[float]) -> list[str]:
        found = [*self._fit_warnings, *self._history_warnings(levels)]
        return [*found, *self._cap_warnings(levels, self._cap, self._cap)]

    def _others(self) -> dict[str, Law]:
        answers = self._state.answers
        names = [name for name in answers if name.endswith("predictive")]
        names = [next(iter(answers)), *names * (len(names) > 1)]
        return super()._others() or {name: answers.law(name, math.inf) for name in names}

    def _plots(self, level: float) -> dict[str, Plot]:
        def draw(name: str) -> Figure:
            from lossbayes._ratio import plots

            return getattr(plots, name)(self._predictive, level)

        found = {
            "density": Plot(
                "The next value's distribution, over the data.", lambda: draw("plot_density")
            ),
            **super()._plots(level),
            "answers": Plot(f"Each answer's {percent(level)} VaR.", lambda: draw("plot_answers")),
        }
        if self._predictive.covers:
            # A layer gives many years the very same outcome.
            del found["density"]
        return found

    def _model_digest(self, levels: Sequence[float]) -> Digest:
        plots = self._report_plots(headline_level(levels))
        gross = fit_digest(self._state, self._cap, levels, self._warnings_at(levels), plots)
        if not self._predictive.covers:
            return gross
        with ignoring(category=RiskWarning):
            return covered_digest(gross, self._predictive, self._cap, levels, self.layers)

    def _model_to_saved(self) -> Saved:
        groups, values = fit_to_saved(self._state)
        groups |= {f"own_{name}": group for name, group in self._draws.items()}
        return groups, values | {
            "cap": self._cap,
            "covers": covers_to_saved(self._predictive.covers),
        }

    @classmethod
    def _model_from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        # Format 2 listed each layer with its side.
        old = [
            {"ceded": x.pop("side") == "ceded", "layers": [[None, x]]}
            for x in values.get("layers", ())
        ]
        covers = covers_from_saved(values.get("covers", old))
        result = cls(fit_from_saved(groups, values), values["cap"], covers)
        result._draws = {k[4:]: group for k, group in groups.items() if k.startswith("own_")}
        return result


class CoveredLossRatio(LossRatioFit):
    """The next loss ratio net of cover, or the part that is ceded. `LossRatioFit.net` makes one.

    Every figure is a share of the gross premium, and the price of the cover is not in it. A `cap`
    limits the gross ratio, before any layer. A further layer applies to this result's outcome.
    """

    _kind = "loss_ratio_covered"

    def plot(self, kind: str = "tail", level: float = 0.99) -> Figure:
        """Plot the outcome beside the gross ratio.

        Parameters
        ----------
        kind : {"exceedance", "history", "answers"}
            As for `LossRatioFit`. "tail" is the same as "exceedance".
        level : float
            The level of the VaR that is marked.
        """
        return super().plot(kind, level)


def _named_dims(model: pm.Model, posterior: xr.Dataset) -> dict[str, str]:
    """The names that a family of the user's gives to the dimensions of its parameters."""
    return {
        f"{name}_dim_{k}": dim
        for name, dims in model.named_vars_to_dims.items()
        for k, dim in enumerate(dims)
        if dim and f"{name}_dim_{k}" in posterior.dims
    }
