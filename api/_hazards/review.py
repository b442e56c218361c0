"""The inputs of a present value, and how they could have been different."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._hazards.fit import present_value
from lossbayes._hazards.result import PresentValue
from lossbayes._hazards.saved import terms_to_arguments
from lossbayes._review import trials as common
from lossbayes._review.review import Review
from lossbayes._review.trials import Trial, UnknownError
from lossbayes.data._hazards.sizes import distribution_from_saved, distribution_to_saved

_COLUMNS = ("rates", "return_periods", "counts", "years", "losses", "loss_sd", "loss_max")
_NEW_HAZARD = "a new hazard"


class HazardsReview(Review):
    """The data are a table of hazards, in which a distribution has its saved form."""

    subject = "a present value of hazards"
    fit: PresentValue

    def _arguments(self) -> dict[str, Any]:
        if any(prior is None for prior in self.fit._priors.values()):
            raise UnknownError(common.NO_CODE)
        try:
            given = terms_to_arguments(self.fit._terms)
        except ValueError:
            raise UnknownError("a loss has a distribution that cannot be copied") from None
        losses = [x if np.isscalar(x) else distribution_to_saved(x) for x in given["losses"]]
        columns = {name: given[name] for name in _COLUMNS if given.get(name) is not None}
        return {
            "data": pd.DataFrame(columns | {"losses": losses}, given["names"]),
            "curve": self.fit._terms.table.curve,
            "prior": _one_for_all(given["prior"]),
            "priors": self.fit._priors,
            "tolerance": self.fit._predictive.tolerance,
            "random_seed": self.fit._terms.seed,
        }

    def fitted(self, arguments: Mapping[str, Any]) -> PresentValue:
        options, terms = dict(arguments), self.fit._terms
        table = options.pop("data")
        columns: dict[str, Any] = {name: column.to_numpy() for name, column in table.items()}
        losses = [x if np.isscalar(x) else distribution_from_saved(x) for x in table["losses"]]
        if "return_periods" not in table:
            options["curve"] = "events"
        options |= columns | {"losses": losses, "names": table.index.tolist()}
        options["priors"] = options["priors"] or None
        horizon = None if np.isinf(terms.horizon) else terms.horizon
        return present_value(**options, discount=terms.discount, horizon=horizon)

    def data_steps(self, goal: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
        old, new = self.arguments["data"], goal["data"]
        by_place = all(_is_numbered(table.index) for table in (old, new))
        if self.fit._terms.table.curve != goal["curve"]:
            # An aggregate curve is held as the hazards that were fitted to it.
            yield "the kind of curve, and its points", {"data": new, "curve": goal["curve"]}
        elif by_place and len(old) != len(new):
            rows = [set(map(str, table.to_numpy().tolist())) for table in (old, new)]
            yield common.NEW if rows[0] <= rows[1] else "revised and new hazards", {"data": new}
        else:
            yield from super().data_steps(goal)

    def past(self, data: Any) -> Any:
        """Counts over more years are new data, and so is a new hazard. Other changes revise."""
        past = self.arguments["data"].copy()
        if list(past) != list(data):
            return data
        shared = past.index.intersection(data.index)
        longer = "years" in past and (data["years"][shared] != past["years"][shared]).any()
        revised = [name for name in past if not (longer and name in ("counts", "years"))]
        past.loc[shared, revised] = data.loc[shared, revised]
        return past

    def data_tests(self) -> Iterator[tuple[str, str, Any]]:
        table, hazards = self.arguments["data"], self.fit._terms.table
        if "return_periods" in table:
            table = table.drop(columns="return_periods").assign(rates=hazards.rates)
        kind = "counts" if "counts" in table else "rates"
        if not (occurs := table[kind].to_numpy() > 0).any():
            return
        row = int(np.where(occurs, hazards.losses, -np.inf).argmax())
        less, name = table.copy(), table.index[row]
        less.loc[name, kind] = max(table[kind].iloc[row] - 1, 0) if kind == "counts" else 0
        if kind == "counts" or occurs.sum() > 1:
            whole = f"the largest hazard ({name}) left out"
            yield common.LARGEST, common.WITHOUT_LARGEST if kind == "counts" else whole, less
        new = table.iloc[[row]].set_axis([_NEW_HAZARD])
        amounts = [column for column in ("losses", "loss_sd", "loss_max") if column in new]
        if not np.isscalar(new["losses"].iloc[0]):
            new["losses"] = hazards.losses[row]
        new[amounts] = 2 * new[amounts]
        # It is seen once or, where rates are given, it is as rare as the rarest.
        new[kind] = 1 if kind == "counts" else table[kind][occurs].min()
        varying = "a new hazard of twice the largest mean loss"
        yield (
            common.LARGEST,
            varying if hazards.sizes else common.TWICE_LARGEST,
            pd.concat([table, new]),
        )

    def again(self, **changes: Any) -> Any:
        prior, count = self.arguments["prior"], len(changes.get("data", ()))
        if not isinstance(prior, str) and count > np.size(prior[0]) > 1:
            # A new hazard takes the prior of the largest.
            row = self.fit._terms.table.losses.argmax()
            changes["prior"] = tuple(np.append(each, each[row]) for each in prior)
        return super().again(**changes)

    def prior_trials(self) -> Iterator[Trial]:
        terms = self.fit._terms
        if terms.prior is not None and "rate" not in self.fit._priors:
            for topic, name, firmness in common.prior_names("rate"):
                prior = tuple(firmness * each for each in terms.prior)
                yield Trial(topic, name, partial(self.again, prior=prior))
        if self.fit._priors:
            from lossbayes._review.tilts import prior_tilts

            yield from prior_tilts(self, lambda name: name != "rate" or name in self.fit._priors)


def _is_numbered(names: pd.Index) -> bool:
    return all(str(name).rpartition(" ")[2].isdigit() for name in names)


def _one_for_all(prior: Any) -> Any:
    """A gamma prior that all hazards share also serves any new one."""
    shared = not isinstance(prior, str) and not np.ptp(prior, axis=1).any()
    return (prior[0][0], prior[1][0]) if shared else prior
