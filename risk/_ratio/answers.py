"""The answers that a fit sets side by side, as tables, and their warnings."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbayes.numerics._checks import percent
from lossbayes.numerics._compound.payout import WHOLE, Payout
from lossbayes.numerics._layer import Layer
from lossbayes.numerics._ratio.evidence import Average
from lossbayes.numerics._types import Floats
from lossbayes.risk._covered import covered
from lossbayes.risk._history import rank_trend
from lossbayes.risk._law import Law
from lossbayes.risk._ratio.law import AnswerLaw
from lossbayes.risk._ratio.predictive import LossRatioPredictive, check_cap

AVERAGE = "average"
CAP_MULTIPLE = 10
# A percent among fractions is 100 times too large; a lower factor allows for the series' spread.
_WIDEST_GAP = 20
# A series whose median is above this is taken to be in percent.
_LEAST_PERCENT = 5


def answer_name(family: str, plug_in: bool) -> str:
    """Name a family's answer at its fitted values, or with parameter risk."""
    return f"{family} {'plug-in' if plug_in else 'predictive'}"


def answer_names(families: Collection[str]) -> list[str]:
    """Name all the answers that these families give, in the order of the tables."""
    return [answer_name(f, plug_in) for plug_in in (True, False) for f in families] + [AVERAGE]


class Answers(dict[str, LossRatioPredictive]):
    """Each family at its fitted values, each with parameter risk, and then their average."""

    def __init__(self, x: Floats, average: Average) -> None:
        self.x, self.average = x, average
        self._laws: dict[tuple[str, float, Payout], Law] = {}
        self._default_cap = cap = CAP_MULTIPLE * float(np.abs(x).max())
        super().__init__(
            (answer_name(family.name, plug_in), LossRatioPredictive([family], [0.0], plug_in, cap))
            for plug_in in (True, False)
            for family in average.families
        )
        self[AVERAGE] = LossRatioPredictive(average.families, average.log_probabilities, False, cap)

    def table_cap(self, cap: float | None) -> float:
        """The cap that tables use: as given, or the default if some mean needs one."""
        if cap is not None:
            return check_cap(cap)
        finite = all(math.isfinite(family.mean(False)) for family in self.average.families)
        return math.inf if finite else self._default_cap

    def law(self, name: str, cap: float, payout: Payout = WHOLE) -> Law:
        """One answer, after any layers."""
        if (key := (name, cap, payout)) not in self._laws:
            self._laws[key] = covered(AnswerLaw(self[name], cap), payout)
        return self._laws[key]

    def row(self, name: str, level: float, cap: float, payout: Payout = WHOLE) -> dict[str, float]:
        """One answer's figures at one level. Its `var_net` is less the mean, with cover or not."""
        law = self.law(name, cap, payout)
        mean, (var, error, tvar, _) = law.mean, np.ravel(law.risk(np.array([level]))).tolist()
        row = {
            "mean": mean,
            "var": var,
            "tvar": tvar,
            "var_net": var - mean,
            "tvar_net": tvar - mean,
        }
        if any(family.is_simulated for family in self.average.families):
            row["var_error"] = error
        return row | {"cap": cap}

    def summary(self, level: float, cap: float, payout: Payout = WHOLE) -> pd.DataFrame:
        rows = [self.row(name, level, cap, payout) for name in self]
        return pd.DataFrame(rows, pd.Index(list(self), name="answer"))

    def risk(self, levels: Sequence[float], cap: float, payout: Payout = WHOLE) -> pd.DataFrame:
        rows = [self.row(AVERAGE, level, cap, payout) for level in levels]
        return pd.DataFrame(rows, pd.Index(levels, name="level"))

    @property
    def why_no_interval(self) -> str:
        """Why `interval` cannot answer, or nothing if it can."""
        for family in self.average.families:
            if not family.knows_var:
                return (
                    f"The family {family.name!r} was saved by an earlier release, without what "
                    "the VaR's interval needs. Fit it again."
                )
        return ""

    def interval(self, level: float, probability: float) -> tuple[float, float]:
        """The central range of the true VaR, over the families and their parameters."""
        if self.why_no_interval:
            raise ValueError(self.why_no_interval)
        low, high = (self[AVERAGE]._quantile((1 + s * probability) / 2, level) for s in (-1, 1))
        return low, high

    def sources(self, level: float) -> pd.DataFrame:
        """The steps from the data's mean to the averaged VaR, by way of each family."""
        mean, total = float(self.x.mean()), self[AVERAGE]._quantile(level)
        rows = {}
        for family in self.average.families:
            fixed, free = (
                self[answer_name(family.name, p)]._quantile(level) for p in (True, False)
            )
            rows[family.name] = [mean, fixed - mean, free - fixed, total - free, total]
        columns = ["observed_mean", "process", "parameter", "model", "var"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("family")

    def evidence(self, weights: dict[str, float]) -> pd.DataFrame:
        """A row for each chosen family; those that were dropped have no probability."""
        rows: dict[str, dict[str, Any]] = {
            name: {"prior_weight": weight, "probability": 0.0, "probability_error": 0.0}
            for name, weight in weights.items()
        }
        average = self.average
        figures = zip(np.exp(average.log_probabilities), average.probability_errors(), strict=True)
        for family, (probability, error) in zip(average.families, figures, strict=True):
            rows[family.name] |= {
                "probability": probability,
                "probability_error": error,
                "log_marginal_likelihood": family.log_evidence,
                "log_error": family.log_evidence_error,
                "proper_prior": family.improper is None,
                "integration": family.integration,
            }
        frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="family"))
        return frame.fillna({"integration": "dropped"})

    def estimates(self) -> pd.Series:
        """The maximum-likelihood parameters of each family."""
        families = self.average.families
        values = {(f.name, name): value for f in families for name, value in f.estimate().items()}
        index = pd.MultiIndex.from_tuples(list(values), names=["family", "parameter"])
        return pd.Series(list(values.values()), index, name="estimate", dtype=float)

    def series_warnings(self) -> list[str]:
        """Signs that the values are too few, or are not independent draws of one distribution."""
        x, n = self.x, self.x.size
        messages = []
        if n < 5:
            messages.append(
                f"With only {n} values, the tail comes from the prior and the families."
            )
        positive = np.sort(x[x > 0])
        for k in np.flatnonzero(positive[1:] > _WIDEST_GAP * positive[:-1])[-1:]:
            messages.append(
                f"The values jump from {positive[k]:.4g} to {positive[k + 1]:.4g} with none "
                "between. Check that fractions and percents are not mixed, and for typing errors."
            )
        trend, chance = rank_trend(x) if n >= 8 else (0.0, 1.0)
        if chance < 1e-3 and abs(trend) > 0.2:
            messages.append(
                f"The series {'rises' if trend > 0 else 'falls'} from first to last (rank "
                f"correlation {trend:.2f}), but the model has no trend. If the values are in "
                "order of time, bring them to today's level first."
            )
        return messages

    def level_warnings(self, levels: Sequence[float], cap: float | None) -> list[str]:
        """Reasons to doubt the average's VaR at these levels, and its TVaR under a default cap."""
        answer, limit = self[AVERAGE], self.table_cap(cap)
        found: dict[str, list[str]] = {}
        for level in levels:
            var, reasons = answer._quantile(level), []
            if answer._quantile_error(level) > 0.01 * abs(var):
                reasons.append("the VaR has a numerical error of more than 1%")
            if math.isinf(var):
                reasons.append("the VaR is too large for a floating-point number")
            elif var >= limit:
                reasons.append(f"the VaR is above the cap of {limit:.4g}, so the TVaR is the cap")
            elif cap is None and self._rests_on_cap(level, limit, WHOLE):
                reasons.append(f"doubling the cap of {limit:.4g} raises the TVaR by over 5%")
            for reason in reasons:
                found.setdefault(reason, []).append(percent(level))
        return _by_reason(found)

    def cap_warnings(
        self, levels: Sequence[float], cap: float | None, payout: Payout, name: str
    ) -> list[str]:
        """Where the cap on the gross ratio decides the TVaR after cover, which has this `name`."""
        limit, tvar = self.table_cap(cap), f"the TVaR ({name})"
        found: dict[str, list[str]] = {}
        for level in levels:
            if self.law(AVERAGE, limit, payout).at(level) > payout(limit):
                reason = f"the cap of {limit:.4g} on the gross ratio holds {tvar} below the VaR"
            elif cap is None and self._rests_on_cap(level, limit, payout):
                reason = f"doubling the cap of {limit:.4g} raises {tvar} by over 5%"
            else:
                continue
            found.setdefault(reason, []).append(percent(level))
        return _by_reason(found)

    def layer_warnings(self, layer: Layer, cap: float | None) -> list[str]:
        """Signs that a layer is not in the units of the data, or lies above the cap."""
        typical, far = float(np.median(np.abs(self.x))), self._default_cap
        in_percent = typical > _LEAST_PERCENT
        if not in_percent:
            # Quiet years do not make 0.8 a percentage, nor does one catastrophe make 80 a fraction.
            far = min(max(far, _LEAST_PERCENT), max(_WIDEST_GAP, self.x.max()))
        # A limit far beyond even a percentage is a way to write "no limit".
        if layer.attachment > far or (not in_percent and far < layer.limit < 1000):
            advice = "it is not an amount of money" if in_percent else "80% is 0.8, not 80"
        elif in_percent and 0 < (layer.attachment or layer.limit) < typical / _WIDEST_GAP:
            advice = "if they are in percent, 80% is 80, not 0.8"
        elif cap is not None and layer.attachment >= cap:
            return [f"The layer {layer} lies above the cap of {cap:g}, so no mean or TVaR sees it."]
        else:
            return []
        return [
            f"The layer {layer} is out of scale with ratios near {typical:.3g}. Give it in the "
            f"units of the data: {advice}."
        ]

    def _rests_on_cap(self, level: float, cap: float, payout: Payout) -> bool:
        if cap == math.inf:
            return False
        tvar, wider = (
            self.law(AVERAGE, c, payout).tvar(np.array([level]))[0][0] for c in (cap, 2 * cap)
        )
        return bool(wider - tvar > 0.05 * abs(tvar))


def _by_reason(levels: dict[str, list[str]]) -> list[str]:
    return [f"At {_and(at)}, {reason}." for reason, at in levels.items()]


def _and(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
