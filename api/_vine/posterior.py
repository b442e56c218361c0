"""A vine's ArviZ data, and what can be read from them without simulating losses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lossbayes._core.draws import add_group
from lossbayes._vine.dependence import family_warnings
from lossbayes._vine.record import VineRecord
from lossbayes._vine.selection import rank_models, selection_warnings
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.diagnostics._convergence import convergence_warnings
from lossbayes.diagnostics._summary import summary
from lossbayes.numerics._compiled.normal import probabilities
from lossbayes.numerics._types import Bools
from lossbayes.numerics._vine.binned import box_edges
from lossbayes.numerics._vine.dvine import check_included
from lossbayes.numerics._vine.model_numbers import model_flags
from lossbayes.numerics._vine.structure import pair_names
from lossbayes.risk._vine.conditional import Conditional, resample
from lossbayes.risk._vine.predictive import Predictive, VineDraws
from lossbayes.risk._vine.warnings import vague_pair_warnings

# What the model needs to predict from the trace, but nobody needs to read.
_WORKING_VARIABLES = ("bin_weight", "scenario_step", "tail_bend", "latent", "latent_score")
# Judged by how far the chains agree, and not by their means.
_DISCRETE = ("included", "family")
_TAILS = ("tail_shape", "tail_scale", "tail_bend")

# Draws x cells.
_MORE_MARGINS = 1_000_000
# How many draws of the margins each draw of the copula is then paired with.
_REPEATS = 3


@dataclass(eq=False)
class VinePosterior:
    """The draws, and the record of how they came about."""

    idata: Any
    record: VineRecord

    @classmethod
    def from_sample(cls, idata: Any, record: VineRecord) -> VinePosterior:
        """Add the exact draws, and blank what a pair does not use, which follows its prior."""
        groups = groups_of(idata)
        posterior, rng = groups["posterior"], np.random.default_rng([record.run["seed"], 2])
        if not record.own_draws:
            sizes = posterior.sizes["chain"], posterior.sizes["draw"]
            posterior = posterior.assign(record.margins.draw_exactly(*sizes, rng))
        raw = cls(make_idata({"posterior": posterior}), record)
        posterior = posterior.copy()
        for name, used in ("rho", raw.draws.included), ("nu", raw.draws.uses_nu):
            if "pair" in posterior[name].dims:
                posterior[name] = posterior[name].where(used.reshape(posterior[name].shape))
        if "latent_score" in posterior:
            latent = probabilities(np.array(posterior["latent_score"], order="C"))
            bins = record.table.bins
            for positions, cdf in zip(
                latent.reshape(-1, *bins.shape), raw._copula_draws.cdf, strict=True
            ):
                low, high = box_edges(bins, cdf)
                positions[:] = low + positions * (high - low)
            posterior["latent"] = posterior["latent_score"].copy(data=latent)
        if record.partial:
            posterior.attrs["partial"] = "sampling was interrupted"
        return cls(make_idata(groups | {"posterior": posterior}), record)

    def seen_as(self, record: VineRecord) -> VinePosterior:
        """The same draws under other layers, conditions or periods, sharing work done so far."""
        other = VinePosterior(self.idata, record)
        vars(other).update(draws=self.draws, _shared=self._shared)
        return other

    @cached_property
    def _shared(self) -> dict[str, Any]:
        return {}

    def once(self, name: str, make: Callable[[], Any]) -> Any:
        """A value that no layer, condition or number of periods changes."""
        if name not in self._shared:
            self._shared[name] = make()
        return self._shared[name]

    @property
    def dataset(self) -> xr.Dataset:
        return groups_of(self.idata)["posterior"]

    @property
    def statistics(self) -> xr.Dataset:
        return groups_of(self.idata).get("sample_stats", xr.Dataset())

    @property
    def pairs(self) -> list[str]:
        return pair_names(self.record.table.names, self.record.model_arguments["trees"])

    @property
    def selects(self) -> bool:
        return bool(self.record.model_arguments["select"])

    @property
    def fixed_flags(self) -> Bools:
        return check_included(self.record.model_arguments["included"], len(self.pairs))

    @cached_property
    def draws(self) -> VineDraws:
        return VineDraws.from_dataset(self.dataset, self.fixed_flags, self.record.candidates[0])

    @property
    def _copula_draws(self) -> VineDraws:
        """The draws, with the cdf at which the copula saw the bins."""
        margins, draws = self.record.margins, self.draws
        if margins.method != "separate":
            return draws
        return replace(draws, cdf=np.tile(margins.observed_cdf, (len(draws), 1, 1)))

    @cached_property
    def predictive(self) -> Predictive:
        margins = self.record.margins
        cells = self.once("cells", lambda: margins.distributions(margins.aligned(self.dataset)))
        what_if, periods = self.record.what_if, self.record.periods
        if what_if.conditions:
            conditional = Conditional(
                self.draws, cells, periods, what_if.covers, what_if.conditions
            )
            return self._with_more_margins(conditional)
        return Predictive(self.draws, cells, periods, what_if.covers)

    def _with_more_margins(self, conditional: Conditional) -> Conditional:
        """Far in a tail a few draws would decide all, but exact margins can be drawn afresh."""
        margins, size = self.record.margins, len(self.draws)
        is_far = conditional.effective_draws < size / 3 or conditional.is_rare
        can_draw = margins.can_draw_again and not self.record.own_draws
        if not (can_draw and is_far and conditional.effective_draws):
            return conditional
        many = int(np.clip(_MORE_MARGINS // len(conditional.cells), size, 50 * size))
        drawn = margins.draw_exactly(1, many, np.random.default_rng([self.record.run["seed"], 4]))
        drawn = margins.aligned(drawn)
        picked = resample(
            margins.distributions(drawn), conditional.conditions, many, _REPEATS * size
        )
        cells = margins.distributions(drawn.isel(draw=picked.sources))
        draws = self.draws.repeated(_REPEATS)
        return replace(conditional, draws=draws, cells=cells, resampled=picked)

    def flags(self) -> Bools:
        """Chains x draws x pairs, after selection."""
        if not self.selects:
            raise ValueError("this fit did not choose between models; fit with select=True")
        return self.draws.included.reshape(self.dataset["rho"].shape)

    def flags_of(self, model: int | str) -> Bools:
        if isinstance(model, str):
            if model != "best":
                raise ValueError(f"model must be a model's number or 'best', got {model!r}")
            return rank_models(self.flags())[0][0]
        return model_flags(model, len(self.pairs))

    @property
    def _exact_variables(self) -> tuple[str, ...]:
        return () if self.record.own_draws else self.record.margins.exact_variables

    @property
    def needed(self) -> xr.Dataset:
        """The variables that the figures are made from."""
        names = map(str, self.dataset)
        used = [
            n for n in names if n in ("rho", "nu", *_DISCRETE, "bin_cdf", "scenario_probability")
        ]
        return self.dataset[[*used, *(name for name in _TAILS if name in self.dataset)]]

    @property
    def sampling_warnings(self) -> tuple[str, ...]:
        return self.once("sampling warnings", self._sampling_warnings)

    def _sampling_warnings(self) -> tuple[str, ...]:
        posterior, found = self.dataset, []
        if self.record.partial:
            found.append(
                "This fit is partial: sampling was interrupted, and it holds "
                f"{posterior.sizes['draw']:,} draws from each of {posterior.sizes['chain']} of "
                f"the {self.record.run['chains']} chains."
            )
        skipped = [*_WORKING_VARIABLES, *_DISCRETE, *self._exact_variables]
        # What matters for risk is a pair's effect, which is nil while the pair is independent.
        watched = posterior.drop_vars(skipped, errors="ignore").fillna(0.0)
        if self.draws.families is not None:
            used = self.draws.uses_nu.reshape(watched["nu"].shape)
            watched = watched.assign(nu=watched["nu"].where(used, 0.0))
            watched = watched if used.any() else watched.drop_vars("nu")
        watched = watched.drop_vars(
            [name for name in watched if str(name).startswith("bin_probability")]
        )
        if not self.draws.included.any():
            watched = watched.drop_vars("rho")
        # With every parameter fixed, only the latents move, and nothing has to converge.
        moved = float(self.statistics.get("acceptance_rate", xr.DataArray(1.0)).min())
        if not moved or any((values != values[0, 0]).any() for values in watched.values()):
            unsettled = convergence_warnings(make_idata({"posterior": watched}))
            found += unsettled
            if unsettled and "rho_prior" not in self.record.priors:
                found += vague_pair_warnings(
                    np.where(self.draws.included, self.draws.rho, 0), self.pairs
                )
        if self.selects:
            found += selection_warnings(self.flags(), self.pairs)
        found += family_warnings(self.record, self.draws, self.pairs, posterior.sizes["chain"])
        return tuple(found)

    def summary(
        self, var_names: Any, truth: Mapping[str, Any] | None, model: int | str | None
    ) -> pd.DataFrame:
        posterior = self.dataset
        if var_names is None:
            hidden = (*_WORKING_VARIABLES, *_DISCRETE)
            var_names = [
                name
                for name in posterior
                if name not in hidden and not str(name).startswith("bin_")
            ]
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        if "pair" not in posterior["nu"].dims:
            in_use = self.draws.uses_nu.reshape(posterior["nu"].shape)
            posterior = posterior.assign(nu=posterior["nu"].where(in_use))
        if model is not None:
            visits = (self.flags() == self.flags_of(model)).all(axis=2)
            if not visits.any():
                raise ValueError(
                    f"the chains never visited model {model}; fit.refit({model}) fits it"
                )
            posterior = posterior.where(xr.DataArray(visits, dims=("chain", "draw")))
        if truth is not None:
            truth = {
                key: value for key, value in truth.items() if key in names or key not in posterior
            }
        rates = {name: rate for name, rate in self._acceptance().items() if name in names}
        table = summary(make_idata({"posterior": posterior}), names, truth, rates)
        # Within one model, an independent pair has no parameters to show.
        return table if self.selects and model is None else table[table["mean"].notna()]

    def _acceptance(self) -> dict[str, Any]:
        posterior, stats = self.dataset, self.statistics
        rates = {}
        for name in set(posterior) - {*_WORKING_VARIABLES, *self._exact_variables}:
            moves = posterior[name].diff("draw")
            if posterior.sizes["draw"] < 2 or name in _DISCRETE:
                continue
            # One Metropolis step a draw moves its parameter exactly when it is accepted.
            rate = ((moves != 0) & moves.notnull()).mean(("chain", "draw"))
            if "acceptance_rate" in stats and not (name == "bin_cdf" and "accept_bin_cdf" in stats):
                rate = (rate > 0) * float(stats["acceptance_rate"].mean())
            rates[str(name)] = rate.where(rate > 0).values
        return rates

    def bin_table(self) -> pd.DataFrame:
        shares = np.diff(self.draws.cdf.mean(axis=0), prepend=0)
        frames = {
            binning.name: pd.DataFrame(
                {
                    "lower": binning.lower,
                    "upper": binning.upper,
                    "mean": binning.means,
                    "count": binning.counts,
                    "probability": share[: len(binning)],
                    "in_tail": np.arange(len(binning)) >= body,
                }
            )
            for binning, share, body in zip(
                self.record.table.binnings, shares, self.record.margins.body_sizes, strict=True
            )
        }
        return pd.concat(frames, names=["cell", "bin"])

    def add_log_likelihood(self, tolerance: float = 0.02) -> Any:
        from lossbayes.numerics._vine.box_probability import log_box_probabilities

        if not 1e-6 <= tolerance <= 1:
            raise ValueError(f"tolerance must lie between 1e-6 and 1, got {tolerance!r}")
        posterior, rng = self.dataset, np.random.default_rng(self.record.run["seed"])
        bins, seen = self.record.table.bins, self._copula_draws
        values, error = log_box_probabilities(bins, seen, tolerance, rng)
        if seen is not self.draws:
            # ArviZ needs the terms whose product is the posterior: the copula's density at the
            # observed shares, times the draw's probabilities of the row's bins.
            for row, fitted, observed in zip(values, self.draws.cdf, seen.cdf, strict=True):
                widths = [np.subtract(*box_edges(bins, cdf)) for cdf in (fitted, observed)]
                row += np.log(widths[0] / widths[1]).sum(axis=1)
        variable = xr.DataArray(
            values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1),
            {
                "chain": posterior["chain"],
                "draw": posterior["draw"],
                "row": np.arange(values.shape[1]),
            },
            attrs={"standard_error": error},
        )
        return add_group(self.idata, "log_likelihood", xr.Dataset({"observed_bin": variable}))
