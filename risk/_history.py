"""A forecast beside its own past periods, and the test of a trend in those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lossbayes.data._wording import listing
from lossbayes.numerics._checks import percent
from lossbayes.numerics._ranks import ranks
from lossbayes.numerics._types import Floats

# Exceedances are too many if chance would give so many less often than this, and if they are
# also this many times as frequent as the level states.
_SURPRISE, _TOO_OFTEN = 0.01, 1.15
# A VaR up to 99.5% is far out beyond this multiple of the worst period. At higher levels the
# multiple grows as the return period does.
_FAR = 10


class History(NamedTuple):
    """Past periods, in order and on the basis of the forecast. `unit` is "year", "row" or so."""

    labels: Sequence[Any]
    values: Floats
    unit: str
    # What the user can try if the model understates these periods.
    remedy: str = ""

    @classmethod
    def of(cls, labels: Any, values: Floats, unit: str, remedy: str = "") -> History | None:
        """Leave out the periods that have no value. None if no period is left."""
        known = np.flatnonzero(~np.isnan(values))
        return cls([labels[k] for k in known], values[known], unit, remedy) if known.size else None

    def table(self, levels: Sequence[float], var: Floats) -> pd.DataFrame:
        columns = {
            "var": var,
            "periods": len(self.values),
            "exceeded": [int(np.sum(self.values > x + 1e-9 * abs(x))) for x in var],
            "expected": len(self.values) * (1 - np.array(levels)),
            "worst": self.values.max(),
        }
        return pd.DataFrame(columns, pd.Index(levels, name="level"))

    def warnings(self, levels: Sequence[float], var: Floats) -> list[str]:
        """Say where the past exceeds the VaR too often, or lies far below it."""
        count, worst = len(self.values), float(np.abs(self.values).max())
        found, far = [], []
        for level, at in zip(levels, var, strict=True):
            seen, expected = int(np.sum(self.values > at + 1e-9 * abs(at))), count * (1 - level)
            if (
                seen > _TOO_OFTEN * expected
                and special.bdtrc(seen - 1, count, 1 - level) < _SURPRISE
            ):
                found.append(
                    f"The model understates its own data: {seen:,} of {count:,} past {self.unit}s "
                    f"exceed the {percent(level)} VaR, where about {expected:.3g} should. "
                    f"{self.remedy}".strip()
                )
            elif 0 < worst * _FAR * max(1, 0.005 / (1 - level)) < at < math.inf:
                far.append(f"{at / worst:,.0f} times at {percent(level)}")
        if far:
            found.append(
                f"The VaR is over {_FAR} times the largest observation of {count:,} past "
                f"{self.unit}s: {listing(far)}. It rests on the fitted tail, so check that such a "
                "loss can happen, and read it with its interval."
            )
        return found


def rank_trend(values: Floats, times: Any = None) -> tuple[float, float]:
    """Spearman's correlation with time, and its two-sided p-value by the t approximation."""
    count = len(values)
    both = [ranks(np.arange(count) if times is None else times), ranks(values)]
    if count < 4 or not np.ptp(both, axis=1).all():
        return 0.0, 1.0
    correlation = float(np.ravel(np.corrcoef(both))[1])
    chance = float(special.betainc(count / 2 - 1, 0.5, max(1 - correlation**2, 0.0)))
    # A few values fall in order by chance more often than the approximation says.
    return correlation, max(chance, 2 / math.factorial(min(count, 20)))
