"""Credibility in a backtest: the panel is fitted again for each period, from the earlier ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._credibility.posterior import Posterior
from lossbayes._output.progress import progress_bar
from lossbayes.data._columns.ratios import SeriesSet
from lossbayes.data._credibility import Panel
from lossbayes.data._credibility_table import read_panel
from lossbayes.diagnostics._convergence import check_convergence
from lossbayes.diagnostics._parameters import parameters_of
from lossbayes.numerics._types import Floats, Ints

_READING = ("volume", "group", "period", "divide")
# Fewer draws than a fit's: a rate of exceedance averages out their noise.
_RUN = {"draws": 500, "tune": 200, "chains": 4, "cores": None}
_OTHERS = {"transform": "cube-root", "priors": None, "progressbar": False}
_MOST_RHAT = 1.05


@dataclass(frozen=True)
class Refits:
    """A panel, and the options of `fit_credibility` that each fit takes."""

    panel: Panel
    options: dict[str, Any]

    @classmethod
    def read(cls, data: Any, column: Any, by: Any, options: Mapping[str, Any]) -> Refits:
        if unknown := options.keys() - {*_READING, *_RUN, *_OTHERS}:
            raise TypeError(f"backtest_loss_ratio does not take the argument {min(unknown)!r}")
        reading = {name: options[name] for name in _READING if name in options}
        return cls(read_panel(data, column, by, **reading), _RUN | _OTHERS | dict(options))

    @property
    def series(self) -> SeriesSet:
        """The same ratios, for the answers that fit each series alone."""
        panel = self.panel
        series = {
            key: pd.Series(row, panel.periods, name=name)
            for key, name, row in zip(panel.keys, panel.labels, panel.ratios, strict=True)
        }
        warnings = list(panel.warnings)
        return SeriesSet(panel.key_names, series, {}, list(panel.notes), warnings)

    def score(self, keys: list[Any], periods: Ints, seed: int) -> tuple[Floats, list[str]]:
        """Return each trial's chance of exceedance and log density, and any warnings."""
        from lossbayes._sampling import Settings

        options, scores, unsettled = self.options, np.empty((len(keys), 2)), []
        settings, tested = Settings(**{name: options[name] for name in _RUN}), np.unique(periods)
        ratios = dict(zip(self.panel.keys, self.panel.ratios, strict=True))
        with progress_bar("Refitting", tested.size, options["progressbar"]) as report:
            for period in tested.tolist():
                known, name = self.panel.before(period), self.panel.periods[period]
                try:
                    known.check()
                except ValueError as error:
                    raise ValueError(f"before {name}, {error}") from None
                posterior = Posterior.sample(
                    known, options["transform"], options["priors"], settings, seed + period
                )
                if posterior.sampling_warnings:
                    raise KeyboardInterrupt
                found = check_convergence(parameters_of(posterior.sampled), _MOST_RHAT)
                unsettled += [name] * any("not converged" in text for text in found)
                places = {key: i for i, key in enumerate(known.keys)}
                for trial in np.flatnonzero(periods == period):
                    x = ratios[keys[trial]][period]
                    predictive = posterior.forecast.series(places[keys[trial]])
                    # No VaR is below zero on the scale of roots, so a zero exceeds none.
                    is_least = x <= 0 and posterior.transform.knot is not None
                    scores[trial] = 1 if is_least else predictive.sf(x), predictive.log_density(x)
                report(1)
        if not unsettled:
            return scores, []
        return scores, [
            f"The credibility fits for {', '.join(unsettled)} have not converged. Give more draws "
            "with draws= (--draws)."
        ]
