"""All that a loss-ratio fit knows: made from a series, and written to and read from a file."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from lossbayes.numerics._checks import whole_seed
from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
from lossbayes.numerics._ratio.evidence import (
    FAMILIES,
    Average,
    Candidates,
    check_series,
    fit_built_in,
    input_warnings,
    weigh,
)
from lossbayes.numerics._ratio.posterior import FamilyPosterior
from lossbayes.numerics._types import Floats, Seed
from lossbayes.risk._ratio.answers import Answers


def choose_seed(candidates: Candidates, random_seed: Seed) -> int | None:
    """Return a seed that can be recorded, or None where nothing is random."""
    return whole_seed(random_seed) if candidates.own else None


def fit_families(x: Floats, candidates: Candidates, seed: int | None) -> Average:
    """Fit each family that can hold the values, and weigh them."""
    check_series(x)
    fitted: list[FamilyPosterior | None] = []
    for name in candidates.weights:
        if name in candidates.own and (name not in FAMILIES[1:] or x.min() > 0):
            from lossbayes.models._ratio.own import OwnFit

            fitted.append(OwnFit(candidates.own[name], x, seed or 0).posterior())
        else:
            fitted.append(fit_built_in(name, x, candidates))
    return weigh([family for family in fitted if family], candidates)


@dataclass
class FitState:
    """One series, the choices made, and the fitted families."""

    name: str
    x: Floats
    missing: int
    candidates: Candidates
    seed: int | None
    average: Average
    # About the table that a lone series came from.
    table_warnings: tuple[str, ...] = ()
    # The families as the user's own draws have them. The figures are then made from these.
    drawn: Average | None = None

    @classmethod
    def fit(cls, name: str, values: Floats, candidates: Candidates, seed: int | None) -> FitState:
        """Fit values that may hold NaN."""
        x = values[~np.isnan(values)]
        missing = values.size - x.size
        try:
            return cls(name, x, missing, candidates, seed, fit_families(x, candidates, seed))
        except ValueError as error:
            if missing and x.size < 3:
                raise ValueError(f"{error} ({missing} more are missing)") from None
            raise

    @cached_property
    def answers(self) -> Answers:
        return Answers(self.x, self.drawn or self.average)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        found = input_warnings(self.x, self.candidates, self.average.families)
        if (error := self.average.probability_errors().max()) > 0.01:
            found.append(f"The model probabilities have a numerical error of up to {error:.2g}.")
        return (*found, *self.answers.series_warnings())

    def to_saved(self, prefix: str) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """Return groups for the user's own families, and JSON values. The caller saves `x`."""
        groups, own = _tables_to_saved(self.average, prefix)
        values = {"name": self.name, "missing": self.missing, "seed": self.seed, "own": own}
        if self.drawn is not None:
            tables, drawn = _tables_to_saved(self.drawn, f"{prefix}drawn_")
            shares = np.exp(self.drawn.log_probabilities).tolist()
            groups, values = groups | tables, values | {"drawn": drawn, "drawn_shares": shares}
        return groups, values

    @classmethod
    def from_saved(
        cls,
        x: Floats,
        candidates: Candidates,
        groups: Mapping[str, xr.Dataset],
        values: Mapping[str, Any],
    ) -> FitState:
        """Rebuild the state. Built-in families are functions of the data alone."""
        fitted: list[FamilyPosterior | None] = []
        for name in candidates.weights:
            if saved := values["own"].get(name):
                fitted.append(_table_from_saved(groups, saved, None))
            elif name in FAMILIES and not has_own_priors(candidates, name):
                fitted.append(fit_built_in(name, x, candidates))
        average, drawn = weigh([family for family in fitted if family], candidates), None
        if "drawn" in values:
            code = {f.name: f for f in average.families if not f.is_simulated}
            each = values["drawn"].items()
            families = [_table_from_saved(groups, saved, code.get(name)) for name, saved in each]
            drawn = drawn_average(families, np.array(values["drawn_shares"]), candidates)
        name, missing, seed = (values[key] for key in ("name", "missing", "seed"))
        return cls(name, x, missing, candidates, seed, average, drawn=drawn)


def has_own_priors(candidates: Candidates, family: str) -> bool:
    return str(candidates.priors.get(family)).startswith("the user's")


def drawn_average(
    families: list[FamilyPosterior], shares: Floats, candidates: Candidates
) -> Average:
    """Each family has the probability of its share of the draws."""
    weights, zeros = np.array([candidates.weights[f.name] for f in families]), np.zeros(len(shares))
    method = "each family's share of the user's own draws"
    return Average(families, weights / weights.sum(), zeros, np.log(shares), zeros, method)


def _tables_to_saved(average: Average, prefix: str) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    groups, own = {}, {}
    for number, family in enumerate(average.families):
        if family.is_simulated:
            fields = {f.name: getattr(family, f.name) for f in dataclasses.fields(family)}  # type: ignore[arg-type]
            table, draws, _ = (fields.pop(key) for key in ("table", "draws", "source"))
            fields["doubts"] = fields.pop("warnings")
            group = f"{prefix}family_{number}"
            groups[f"{group}_table"] = xr.Dataset({"table": (("quantity", "node"), table)})
            if (var_table := fields.pop("var_table")) is not None:
                groups[f"{group}_table"]["var_table"] = (("level", "rank"), var_table)
            groups[f"{group}_draws"] = draws_dataset(draws)
            own[family.name] = {"group": group, "fields": fields}
    return groups, own


def _table_from_saved(
    groups: Mapping[str, xr.Dataset], saved: Mapping[str, Any], source: FamilyPosterior | None
) -> FamilyPosterior:
    from lossbayes.numerics._ratio.tabulated import TabulatedPosterior

    draws, fields = groups[f"{saved['group']}_draws"], dict(saved["fields"])
    fields["warnings"] = tuple(fields.pop("doubts"))
    fields |= {str(key): x.to_numpy() for key, x in groups[f"{saved['group']}_table"].items()}
    parameters = {str(key): draws[key].to_numpy()[0] for key in draws.data_vars}
    return TabulatedPosterior(**fields, draws=parameters, source=source)


def fit_to_saved(state: FitState) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return the groups and JSON values of a file that holds one series."""
    groups, values = state.to_saved("")
    groups["observed_data"] = xr.Dataset({"x": ("observation", state.x)})
    choices = {"candidates": candidates_to_json(state.candidates)}
    return groups, {"state": values, "table_warnings": state.table_warnings, **choices}


def fit_from_saved(groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> FitState:
    """Undo `fit_to_saved`."""
    x, candidates = groups["observed_data"]["x"], candidates_from_json(values["candidates"])
    state = FitState.from_saved(x.to_numpy(), candidates, groups, values["state"])
    return dataclasses.replace(state, table_warnings=tuple(values.get("table_warnings", ())))


def draws_dataset(draws: Mapping[str, Any], chains: int = 1) -> xr.Dataset:
    """Lay out independent draws as ArviZ chains."""
    size = len(next(iter(draws.values()))) // chains
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{i}" for i in range(v.ndim - 1))),
            v.reshape(chains, size, *v.shape[1:]),
        )
        for name, v in draws.items()
    }
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(size)})


def candidates_to_json(candidates: Candidates) -> dict[str, Any]:
    """The choices as plain values, without the code of a user's families."""
    priors = {
        name: prior if isinstance(prior, str) else dataclasses.asdict(prior)
        for name, prior in candidates.priors.items()
    }
    return {"weights": candidates.weights, "priors": priors, "evidence": candidates.evidence}


def candidates_from_json(values: Mapping[str, Any]) -> Candidates:
    """Undo `candidates_to_json`."""
    priors: dict[str, str | NormalGammaPrior] = {
        name: prior if isinstance(prior, str) else NormalGammaPrior(**prior)
        for name, prior in values["priors"].items()
    }
    return Candidates(dict(values["weights"]), priors, {}, values["evidence"])
