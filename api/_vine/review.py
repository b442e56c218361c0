"""The inputs of a vine's fit, and how they could have been different."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._result import Result
from lossbayes._review import trials as common
from lossbayes._review.compare import past_rows
from lossbayes._review.review import Review
from lossbayes._review.trials import Trial, UnknownError
from lossbayes._vine.inference import arguments_of, infer, table_of
from lossbayes._vine.posterior import VinePosterior
from lossbayes._vine.result import VineFit
from lossbayes.data._margins.table import by_column
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.models._margins.bin_plan import check_concentrations
from lossbayes.models._margins.binned import BinnedMargins
from lossbayes.models._margins.pareto import ParetoMargins
from lossbayes.numerics._pairs.registry import NAMES
from lossbayes.numerics._types import Floats

# In a longer table one row says nothing of drift, so a tenth of the rows stands for a period. Such
# a table can also judge a backtest, which takes so many samples here.
_LONG, _SAMPLES = 500, 20
# A test states its own error, and simulates this share of the fit's outcomes.
_EFFORT = 0.4


def _lighter(fit: VineFit) -> VineFit:
    return VineFit(fit._posterior.seen_as(replace(fit._fitted, effort=_EFFORT)))


class VineReview(Review):
    subject = "the fit of a vine"
    fit: VineFit

    def _arguments(self) -> dict[str, Any]:
        record = self.fit._fitted
        if any(prior is None for prior in record.priors.values()):
            raise UnknownError(common.NO_CODE)
        arguments = arguments_of(record, {})
        del arguments["columns"]
        return {"data": table_of(record), **arguments}

    def fitted(self, arguments: Mapping[str, Any]) -> VineFit:
        table, running = arguments["data"], {"cores": None, "mp_ctx": None, **self.fit._running}
        options = {**arguments, **running, "columns": list(table), "progressbar": False}
        return VineFit._from_inference(infer(table, options))

    def quickly(self, **changes: Any) -> VineFit:
        return _lighter(super().quickly(**changes))

    def resampled(self, log_weights: Floats) -> VineFit:
        return _lighter(super().resampled(log_weights))

    def data_steps(self, goal: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
        old, new = self.arguments["data"], goal["data"]
        cells = {"data": new, "order": goal["order"]}
        if {*old} - {*new}:
            # The later table cannot show the earlier cells' new rows.
            same = len(old) == len(new) and all(old[k].equals(new[k]) for k in new if k in old)
            yield "setting: columns" if same else "data and columns", cells
            return
        past = pd.DataFrame(past_rows(old.to_numpy(), new[list(old)].to_numpy()), columns=list(old))
        past.attrs = old.attrs
        yield common.REVISED, {"data": past}
        yield common.NEW, {"data": new[list(old)]}
        if {*new} - {*old}:
            yield "setting: columns", cells

    def data_tests(self) -> Iterator[tuple[str, str, Any]]:
        table = self.arguments["data"]
        row, cell = common.largest_place(table.to_numpy())
        longer = table.iloc[[*range(len(table)), row]].reset_index(drop=True)
        twice, most = 2 * table.iloc[row, cell], self._most(str(table.columns[cell]))
        longer.iloc[-1, cell] = min(twice, most)
        yield common.LARGEST, common.WITHOUT_LARGEST, table.drop(index=row)
        yield (
            common.LARGEST,
            common.TWICE_LARGEST if twice <= most else "a new loss at the cap",
            longer,
        )
        count = len(table) // 10 if len(table) > _LONG else 1
        unit = "tenth of the rows" if count > 1 else self.fit._fitted.period or "row"
        yield from common.period_tests(
            unit, [""], lambda first: table.iloc[count:] if first else table.iloc[:-count]
        )

    def _most(self, name: str) -> float:
        """The largest loss that a cell's cap, or the edges that the user gave, allow."""
        record = self.fit._fitted
        cell = record.table.names.index(name)
        has_edges = np.ndim(by_column(record.bins, record.table.names, "bins", "auto")[cell])
        edge = record.table.binnings[cell].upper[-1] if has_edges else np.inf
        return float(min(record.margins.caps[cell], edge))

    def prior_trials(self) -> Iterator[Trial]:
        from lossbayes._review.tilts import prior_tilts

        margins, done = self.fit._fitted.margins, ["bin_weight", "scenario_step"]
        if isinstance(margins, ParetoMargins) and (shapes := margins.shape_prior.shared):
            done.append("tail_shape")
            for topic, name, firmness in common.prior_names("tail_shape"):
                firmer = shapes._replace(a=firmness * shapes.a, b=firmness * shapes.b)
                changed = replace(margins, shape_prior=margins.shape_prior._replace(shared=firmer))
                yield Trial(topic, name, partial(self._redrawn, changed))
        if margins.method != "empirical" and "bin_prior" not in margins.priors:
            counts = check_concentrations(margins.table, margins.concentration)
            for topic, name, firmness in common.prior_names("bin_probability"):
                each = zip(margins.table.names, counts, strict=True)
                firmer_bins = {cell: firmness * count for cell, count in each}
                make = partial(self.quickly, concentration=firmer_bins)
                if margins.method == "separate":
                    make = partial(self._redrawn, replace(margins, concentration=firmer_bins))
                yield Trial(topic, name, make)
        yield from prior_tilts(self, lambda name: name not in done)

    def _redrawn(self, margins: BinnedMargins) -> VineFit:
        """The copula's posterior does not depend on these priors, so no chain need run."""
        posterior = groups_of(self.fit.idata)["posterior"]
        posterior = posterior.drop_vars(["latent_score", "latent"], errors="ignore")
        record = replace(self.fit._fitted, margins=margins)
        redrawn = VinePosterior.from_sample(make_idata({"posterior": posterior}), record)
        return _lighter(VineFit(redrawn))

    def family_trials(self) -> Iterator[Trial]:
        candidates = self.fit._fitted.candidates
        for family in [NAMES[code] for code in candidates] * (len(candidates) > 1):
            own_nu = self.arguments["nu_prior"] if family == "t" else None
            make = partial(self.quickly, families=family, nu_prior=own_nu)
            yield Trial(common.FAMILY, f"the {family} copula alone", make)

    def backtests(self, **running: Any) -> dict[str, Result]:
        from lossbayes._vine.studies.backtest import backtest_vine

        options = {k: x for k, x in self.arguments.items() if k not in common.NOISE}
        table, seed = options.pop("data"), self.arguments["random_seed"]
        if np.sum(table.notna().all(axis=1)) <= _LONG:
            return {}
        options |= {"samples": _SAMPLES, "columns": list(table), "random_seed": seed}
        return {"": backtest_vine(table, **options, **running)}
