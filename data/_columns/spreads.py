"""Finding the standard deviation and the maximum of each loss in an event loss table."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbayes.data._columns.choice import find_column, numeric_column
from lossbayes.data._columns.evidence import is_spread, spaced
from lossbayes.data._hazards.sizes import greatest_sd
from lossbayes.data._wording import counted, listing, quote
from lossbayes.numerics._types import Floats

# The spread of something other than the loss, or in another unit than the loss's.
_OTHER = r"\b(rates?|freq|frequency|counts?|years?|annual|aal|log|ln|percent|pct|ratio)\b"
_PARTS = (
    r"(dev|sd|std) ?i\b|\bind(ep|ependent)?\b|\b(un|non) ?corr?(elated)?\b|\bidiosyncratic\b",
    r"(dev|sd|std) ?c\b|(?<!un )(?<!non )\bcorr?(elated)?\b|\bsystem(at)?ic\b",
)
_WHOLE = r"(\b(sd|std|stdev|stddev|sdev|dev|standard|deviation|loss|of|total)\b| )*"
# In order of preference.
_MAXIMA = (
    r"^(max|maximum) (loss|cost|damage)|(loss|cost|damage) (max|maximum)$|^(max|maximum)$",
    r"^(exposure|exp ?value|exposure value|exposed value|tiv|sum insured|total insured value)\b",
    r"^(max impacted|footprint) exposure$",
)
# A spread that is impossible is lowered to this share of the greatest that is possible.
_NEARLY = 0.999
NONE = "none"


class SpreadColumns(NamedTuple):
    """The columns whose sum is the standard deviation, and that of the maximum."""

    sds: list[Any]
    maximum: Any
    named: bool

    @property
    def used(self) -> list[Any]:
        return [*self.sds, *([] if self.maximum is None else [self.maximum])]


def find_spreads(
    table: pd.DataFrame, free: list[Any], loss_sd: str | None, loss_max: str | None
) -> SpreadColumns:
    """Take the columns that are named, and look for the others among the `free` ones."""
    numeric = [c for c in free if pd.api.types.is_numeric_dtype(table[c])]
    if loss_sd is None:
        found = [c for c in numeric if is_spread(c) and not re.search(_OTHER, spaced(c))]
        sds = _one_spread(found)
        if not any((table[c].dropna() != 0).any() for c in sds):
            sds = []
    elif loss_sd.casefold() == NONE:
        sds = []
    else:
        names = [loss_sd] if loss_sd in map(str, table.columns) else loss_sd.split(",")
        sds = [find_column(table, name.strip()) for name in names]
    maximum = None
    if loss_max is not None and loss_max.casefold() != NONE:
        if not sds:
            raise ValueError("--loss-max needs a column of standard deviations, from --loss-sd")
        maximum = find_column(table, loss_max)
    elif sds and loss_max is None:
        likely = (c for pattern in _MAXIMA for c in numeric if re.search(pattern, spaced(c)))
        maximum = next((c for c in likely if (table[c] > 0).any()), None)
    return SpreadColumns(sds, maximum, loss_sd is not None)


def _one_spread(found: list[Any]) -> list[Any]:
    """A whole standard deviation, or its independent and its correlated part."""
    plain = [c for c in found if not re.search(r"\b(cv|variance)\b", spaced(c))] or found
    parts = [[c for c in plain if re.search(pattern, spaced(c))] for pattern in _PARTS]
    whole = [c for c in plain if c not in parts[0] + parts[1]]
    # Beside one part alone, another column may be the whole or the other part.
    unsure = whole and any(parts) and not all(parts) and not re.fullmatch(_WHOLE, spaced(whole[0]))
    if len(whole) > 1 or unsure or (not whole and max(map(len, parts)) > 1):
        raise ValueError(
            f"{listing(map(quote, plain))} could each be the spread of the loss; name the column "
            "with --loss-sd, or two parts to add as --loss-sd A,B, or give --loss-sd none"
        )
    return whole or parts[0] + parts[1]


def as_sd(table: pd.DataFrame, label: Any, means: Floats) -> Floats:
    """A column as standard deviations, with a blank as zero."""
    values, words = (
        np.nan_to_num(numeric_column(table, label), posinf=np.inf),
        spaced(label).split(),
    )
    if "variance" in words:
        return np.sign(values) * np.sqrt(np.abs(values))
    return values * means if "cv" in words else values


def possible_spreads(
    means: Floats, sds: Floats, maxima: Floats, rows: list[Any], columns: SpreadColumns
) -> tuple[dict[str, Floats], list[str]]:
    """Arguments for `present_value`, and a warning for each kind of row that had to be mended."""
    warnings = []

    def where(bad: Any) -> str:
        first = int(bad.argmax())
        return f"{counted(int(bad.sum()), 'row')}, first {rows[first]} (loss {means[first]:,.10g})"

    maxima = np.where(maxima > 0, maxima, np.inf)
    if (low := (maxima < means) & (sds > 0)).any():
        warnings.append(
            f"{quote(columns.maximum)} is below the mean loss in {where(low)}. Those losses are "
            "given no maximum. Correct the table, or choose another column with --loss-max."
        )
    maxima = np.where(maxima < means, np.inf, maxima)
    greatest = greatest_sd(means, maxima)
    wide = (sds >= greatest) & (sds > 0)
    if (matters := wide & (means > 0)).any():
        warnings.append(
            f"The spread is impossible for the mean and {quote(columns.maximum)} in "
            f"{where(matters)}. It is lowered to about the greatest possible, that of a loss "
            "which is nothing or the maximum. Give --loss-max none to keep the spread instead."
        )
    return {"loss_sd": np.where(wide, _NEARLY * greatest, sds), "loss_max": maxima}, warnings
