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
        if name in candidates.own:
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
        return Answers(self.x, self.average)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        found = input_warnings(self.x, self.candidates, self.average.families)
        if (error := self.average.probability_errors().max()) > 0.01:
            found.append(f"The model probabilities have a numerical error of up to {error:.2g}.")
        return (*found, *self.answers.series_warnings())

    def to_saved(self, prefix: str) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """Return groups for the user's own families, and JSON values. The caller saves `x`."""
        groups, own = {}, {}
        for number, family in enumerate(self.average.families):
            if family.name not in FAMILIES:
                fields = {f.name: getattr(family, f.name) for f in dataclasses.fields(family)}  # type: ignore[arg-type]
                table, draws, _ = (fields.pop(key) for key in ("table", "draws", "source"))
                fields["doubts"] = fields.pop("warnings")
                group = f"{prefix}family_{number}"
                groups[f"{group}_table"] = xr.Dataset({"table": (("quantity", "node"), table)})
                if (var_table := fields.pop("var_table")) is not None:
                    groups[f"{group}_table"]["var_table"] = (("level", "rank"), var_table)
                groups[f"{group}_draws"] = draws_dataset(draws)
                own[family.name] = {"group": group, "fields": fields}
        return groups, {"name": self.name, "missing": self.missing, "seed": self.seed, "own": own}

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
            if name in FAMILIES:
                fitted.append(fit_built_in(name, x, candidates))
            elif saved := values["own"].get(name):
                from lossbayes.numerics._ratio.tabulated import TabulatedPosterior

                draws, fields = groups[f"{saved['group']}_draws"], dict(saved["fields"])
                fields["warnings"] = tuple(fields.pop("doubts"))
                tables = groups[f"{saved['group']}_table"]
                fields |= {str(key): table.to_numpy() for key, table in tables.items()}
                fitted.append(
                    TabulatedPosterior(
                        **fields,
                        draws={str(key): draws[key].to_numpy()[0] for key in draws.data_vars},
                    )
                )
        average = weigh([family for family in fitted if family], candidates)
        return cls(values["name"], x, values["missing"], candidates, values["seed"], average)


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


def draws_dataset(draws: Mapping[str, Any]) -> xr.Dataset:
    """Lay out independent draws as one ArviZ chain."""
    variables = {
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(v.ndim - 1))), v[None])
        for name, v in draws.items()
    }
    size = len(next(iter(draws.values())))
    return xr.Dataset(variables, {"chain": [0], "draw": np.arange(size)})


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
