"""The inputs of a credibility fit, and how they could have been different."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._core.call import Lost
from lossbayes._credibility.posterior import Posterior
from lossbayes._credibility.result import CredibilityFit
from lossbayes._ratio.backtest import backtest_loss_ratio
from lossbayes._result import Result
from lossbayes._review import trials as common
from lossbayes._review.review import Review
from lossbayes._review.trials import Trial, UnknownError
from lossbayes._sampling import Settings
from lossbayes.data._credibility import Panel
from lossbayes.numerics._credibility.parameters import NAMES, default_priors, unbounded

# The backtest forecasts so many of the last periods, each from at least so many before it.
_FORECAST, _FEWEST_BEFORE = 3, 5


class CredibilityReview(Review):
    """The data are the panel. Next period's volumes stand apart from it, as the exposure."""

    subject = "the fit of a panel of ratios"
    fit: CredibilityFit

    def _arguments(self) -> dict[str, Any]:
        posterior, panel = self.fit._posterior, self.fit._panel
        priors = self.fit._call.arguments["priors"] if self.fit._call else posterior.fixed
        if isinstance(priors, Lost) or not {*posterior.replaced} <= {*(priors or ())}:
            raise UnknownError(common.NO_CODE)
        # A series with no past has nothing but its volume.
        unseen = np.where(panel.seen.any(axis=1), 0, panel.next_volume)
        return {
            "data": replace(panel, next_volume=unseen, notes=(), warnings=()),
            "exposure": dict(zip(panel.keys, panel.next_volume, strict=True)),
            "transform": "none" if posterior.transform.knot is None else "cube-root",
            "priors": priors,
            **posterior.run,
        }

    def fitted(self, arguments: Mapping[str, Any]) -> CredibilityFit:
        panel = arguments["data"]
        each = zip(panel.keys, panel.next_volume, strict=True)
        panel = replace(panel, next_volume=np.array([arguments["exposure"].get(*x) for x in each]))
        if not panel.next_volume.any():
            raise ValueError("the two panels share no series")
        panel.check()
        settings = Settings(*(arguments[k] for k in ("draws", "tune", "chains")), None, False)  # type: ignore[call-arg]
        model = arguments["transform"], arguments["priors"]
        seed, firmness = arguments["random_seed"], arguments.get("firmness")
        return CredibilityFit(Posterior.sample(panel, *model, settings, seed, firmness))

    def past(self, data: Panel) -> Panel:
        own = self.arguments["data"]
        rows = pd.Index(data.labels).get_indexer(own.labels)
        columns = pd.Index(data.periods).get_indexer(own.periods)
        held, places = np.outer(rows >= 0, columns >= 0), np.ix_(rows, columns)
        fields = ("ratios", "volumes")
        return replace(
            own, **{k: np.where(held, getattr(data, k)[places], getattr(own, k)) for k in fields}
        )

    def data_tests(self) -> Iterator[tuple[str, str, Any]]:
        panel, weights = self.arguments["data"], self.fit._panel.weights
        # The largest loss is the ratio that would add most to the portfolio's, above its usual one.
        usual = pd.DataFrame(panel.ratios).median(axis=1).to_numpy()
        series, period = common.largest_place(weights[:, None] * (panel.ratios - usual[:, None]))
        latest = int(np.flatnonzero(panel.seen[series])[-1])

        def with_ratio(period: int, ratio: float) -> Panel:
            ratios = panel.ratios.copy()
            ratios[series, period] = ratio
            return replace(panel, ratios=ratios)

        def without(first: bool) -> Panel:
            kept = np.s_[1:] if first else np.s_[:-1]
            ratios, volumes = panel.ratios[:, kept], panel.volumes[:, kept]
            return replace(panel, periods=panel.periods[kept], ratios=ratios, volumes=volumes)

        name = f"the largest loss ({panel.place(series, period)}) left out"
        yield common.LARGEST, name, with_ratio(period, np.nan)
        name = f"twice that loss in {panel.periods[latest]}"
        yield common.LARGEST, name, with_ratio(latest, 2 * panel.ratios[series, period])
        if len(panel.periods) > 2:
            yield from common.period_tests("period", panel.periods, without)

    def prior_trials(self) -> Iterator[Trial]:
        posterior = self.fit._posterior
        table = default_priors(posterior.panel.design(posterior.transform).values)
        for variable, (centre, own, shared) in zip(NAMES, table, strict=True):
            if variable in posterior.fixed or variable in posterior.replaced:
                continue
            values = posterior.forecast.draws[variable]
            gaps = unbounded(variable, values.reshape(len(values), -1)) - centre
            covariance = own**2 * np.eye(gaps.shape[1]) + shared**2
            logs = -np.sum(gaps * np.linalg.solve(covariance, gaps.T).T, axis=1) / 2
            for topic, name, firmness in common.prior_names(variable):
                refit = partial(self.quickly, firmness={variable: firmness})
                yield self.reweighted(topic, name, (firmness - 1) * logs, refit)
        if posterior.replaced:
            from lossbayes._review.tilts import prior_tilts

            free = {"nu": "nu_excess"} | {k: f"log_{k}" for k in ("within", "between", "shock")}
            known = {free.get(name, name) for name in NAMES if name not in posterior.replaced}
            yield from prior_tilts(self, lambda name: name not in known)

    def _draws(self) -> Any:
        return self.fit._posterior.sampled

    def backtests(self, **running: Any) -> dict[str, Result]:
        panel, options = self.fit._panel, self.arguments
        if len(panel.periods) <= _FEWEST_BEFORE:
            return {}
        series, period = np.nonzero(panel.seen)
        table = pd.DataFrame(
            {
                "series": np.take(panel.labels, series),
                "group": np.take(panel.groups, panel.group[series]),
                "period": period + 1,
                "ratio": panel.ratios[panel.seen],
                "volume": panel.volumes[panel.seen],
            }
        )
        backtest = backtest_loss_ratio(
            table if panel.volume_name else table.drop(columns="volume"),
            column="ratio",
            by="series",
            min_train=max(len(panel.periods) - _FORECAST, _FEWEST_BEFORE),
            credibility=True,
            volume="volume" if panel.volume_name else False,
            group="group",
            period="period",
            divide=False,
            **{name: options[name] for name in ("transform", "priors", "random_seed")},
            **running,
        )
        return {"": backtest}
