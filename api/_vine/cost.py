"""Refuse a fit that is too large, and say at once if one will be slow."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from lossbayes.data._margins.table import BinnedTable
from lossbayes.numerics._pairs.registry import candidate_codes
from lossbayes.numerics._vine.structure import count_pairs

MOST_TRACE_BYTES = 4_000_000_000
MOST_ROW_PAIRS = 5_000_000
# One core's time for each draw of one row and pair, where rows are many and where they are few.
_SECONDS, _ROWS_A_PAIR = (1e-7, 1e-6), 200
# The same with joint margins, with several families, and with selection. Each has a time of its
# own, and together they add up.
_JOINT_SECONDS, _FAMILY_SECONDS, _SELECTION_SECONDS = 2e-6, 1e-6, 4e-6
# Cells that nearly exclude each other multiply the time by this.
_EXCLUSION = 6
# Two cells count as such if they lose together this share as often as independent ones would, or
# less, in a table where independent ones would do so at least the second number of times.
_JOINT_SHARE, _FEWEST_EXPECTED = 1 / 3, 30
_SLOW_SECONDS = 600
_HOUR = 3600
# Past this many cells, a slow full vine must be asked for by its number of trees.
_MANY_CELLS = 50


def _has_exclusive_cells(table: BinnedTable) -> bool:
    """Whether some two cells are above their lowest bins together far less often than by chance."""
    seen, losing = (table.bins >= 0).astype(float), (table.bins > 0).astype(float)
    losses = losing.T @ seen
    expected = losses * losses.T / np.maximum(seen.T @ seen, 1)
    return bool(
        ((losing.T @ losing < _JOINT_SHARE * expected) & (expected >= _FEWEST_EXPECTED)).any()
    )


def estimated_seconds(
    table: BinnedTable, pairs: int, draws: int, given: Mapping[str, Any]
) -> float:
    """Roughly, one core's time for all chains. `draws` counts those of tuning too."""
    rows = len(table.bins)
    joint = given["margins"] == "estimated" or (given["margins"], given["sampler"]) == (
        "auto",
        "gibbs",
    )
    each = max(
        _SECONDS[rows < _ROWS_A_PAIR * pairs],
        _JOINT_SECONDS * joint
        + _FAMILY_SECONDS * (len(candidate_codes(given["families"])) > 1)
        + _SELECTION_SECONDS * bool(given["select"]),
    )
    return each * rows * pairs * draws * (_EXCLUSION if _has_exclusive_cells(table) else 1)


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
    seconds = estimated_seconds(table, pairs, draws, given)
    if seconds > _SLOW_SECONDS:
        time = f"{seconds / _HOUR:,.1f} hours" if seconds > _HOUR else f"{seconds / 60:.0f} minutes"
        message = f"a fit of {size} may take {time} or more on one core. {remedy}"
        if seconds > _HOUR and trees is None and cells > _MANY_CELLS:
            raise ValueError(f"{message} To go ahead anyway, give trees={cells - 1}.")
        warnings.warn(f"A{message[1:]}", stacklevel=4)
