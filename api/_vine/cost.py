"""Refuse a fit that is too large, and say at once if one will be slow."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from lossbayes.data._margins.table import BinnedTable
from lossbayes.numerics._pairs.registry import candidate_codes
from lossbayes.numerics._vine.structure import count_pairs

MOST_TRACE_BYTES = 4_000_000_000
MOST_ROW_PAIRS = 5_000_000
# One core's time for each draw of one row and pair, where rows are many and where they are few.
_SECONDS, _ROWS_A_PAIR = (1e-7, 1e-6), 200
# The same with joint margins, with several families, and with selection.
_JOINT_SECONDS, _FAMILY_SECONDS, _SELECTION_SECONDS = 2e-6, 1.5e-6, 4e-6
_HOUR = 3600
# Past this many cells, a slow full vine must be asked for by its number of trees.
_MANY_CELLS = 50


def check_cost(
    table: BinnedTable, trees: int | None, run: Mapping[str, Any], given: Mapping[str, Any]
) -> None:
    """`given` holds the arguments of `fit_vine`."""
    rows, cells = table.losses.shape
    pairs, draws = count_pairs(cells, trees), run["chains"] * (run["draws"] + run["tune"])
    remedy = "Sum the rows into longer periods, or merge cells."
    if pairs > (few := count_pairs(cells, 2)):
        remedy = f"With trees=2 and order='auto' (--trees 2 --order auto) it has {few:,} pairs."
    size = f"{rows:,} rows x {pairs:,} pairs"
    if rows * pairs > MOST_ROW_PAIRS:
        raise ValueError(f"{size} are too large to fit: the limit is {MOST_ROW_PAIRS:,}. {remedy}")
    per_draw = 2 * cells * max(map(len, table.binnings)) + 2 * pairs
    per_draw += 2 * rows * cells * run["keep_latents"] + rows * bool(given["log_likelihood"])
    if (needed := 8 * per_draw * draws) > MOST_TRACE_BYTES:
        raise ValueError(
            f"the draws would take {needed / 1e9:,.1f} GB, and the limit is "
            f"{MOST_TRACE_BYTES / 1e9:g} GB; ask for fewer draws, chains or bins"
            + (", or leave out keep_latents" if run["keep_latents"] else "")
        )
    each = max(
        _SECONDS[rows < _ROWS_A_PAIR * pairs],
        _JOINT_SECONDS * (given["margins"] == "estimated"),
        _FAMILY_SECONDS * (len(candidate_codes(given["families"])) > 1),
        _SELECTION_SECONDS * bool(given["select"]),
    )
    seconds = each * rows * pairs * draws
    if (hours := seconds / _HOUR) > 1:
        message = f"a fit of {size} may take {hours:,.0f} hours or more on one core. {remedy}"
        if trees is None and cells > _MANY_CELLS:
            raise ValueError(f"{message} To go ahead anyway, give trees={cells - 1}.")
        warnings.warn(f"A{message[1:]}", stacklevel=4)
