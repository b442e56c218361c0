"""The kinds of margin, and the one that a fit's arguments ask for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from lossbayes.data._margins.table import BinnedTable, by_column
from lossbayes.data._margins.tails import Tail, check_caps, find_tail
from lossbayes.models._margins.bin_plan import check_concentrations
from lossbayes.models._margins.binned import BinnedMargins
from lossbayes.models._margins.pareto import AS_IN_0_2, TAIL_DIM, ParetoMargins, ShapePrior
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._tails.amounts import find_limit
from lossbayes.numerics._tails.shapes import SHAPES_OF_0_2, default_shapes

KINDS = {kind.kind: kind for kind in (BinnedMargins, ParetoMargins)}

Method = Literal["auto", "separate", "estimated", "empirical"]
TailChoice = Literal["auto", "pareto"] | None


def make_margins(
    table: BinnedTable,
    *,
    bins: Any,
    margins: str,
    tail: Any,
    cap: Any,
    concentration: Any,
    priors: Mapping[str, Any],
) -> BinnedMargins:
    """Check the arguments that describe the margins. `priors` are those that the user gave."""
    method = check_choice(margins, "margins", ("auto", "separate", "estimated", "empirical"))
    method = "separate" if method == "auto" else method
    if method == "empirical" and (concentration is not None or "bin_prior" in priors):
        raise ValueError("margins='empirical' takes no concentration or bin_prior: it has no prior")
    check_concentrations(table, concentration)
    caps, tails = check_caps(table, cap), []
    for cell in np.flatnonzero(_wants_tail(table, bins, method, tail)).tolist():
        binning, losses = table.binnings[cell], table.losses[:, cell]
        largest, limit = float(np.nanmax(losses)), find_limit(losses)
        # One loss at the user's cap may be where the cap came from, and says nothing more.
        at_limit = limit is not None or int((losses == caps[cell]).sum()) > 1
        if caps[cell] is None and not any(each.loss > largest for each in binning.scenarios):
            caps[cell] = limit
        if found := find_tail(cell, binning, losses, at_limit):
            tails.append(found)
    shared = table, method, concentration, [math.inf if c is None else c for c in caps], priors
    prior = priors.get("tail_prior")
    if isinstance(prior, str) and prior != AS_IN_0_2:
        raise ValueError(
            f"tail_prior must be a number, a distribution, a function or {AS_IN_0_2!r}, "
            f"got {prior!r:.60}"
        )
    if tails:
        return ParetoMargins(
            *shared, tails, _shape_prior(prior, table, tails), not isinstance(prior, str)
        )
    if prior is not None and not isinstance(prior, str):
        raise ValueError("tail_prior is given, but no cell has a tail; pass tail='pareto'")
    return BinnedMargins(*shared)


def _wants_tail(table: BinnedTable, bins: Any, method: str, tail: Any) -> list[bool]:
    wanted = []
    for name, setting, choice in zip(
        table.names,
        by_column(bins, table.names, "bins", "auto"),
        by_column(tail, table.names, "tail", "auto"),
        strict=True,
    ):
        if choice is not None and not (isinstance(choice, str) and choice in ("auto", "pareto")):
            raise ValueError(
                f"tail for column {name!r} must be 'auto', 'pareto' or None, got {choice!r:.60}"
            )
        by_default = isinstance(setting, str) and method != "empirical"
        wanted.append(by_default if choice == "auto" else choice == "pareto")
    return wanted


def _shape_prior(prior: Any, table: BinnedTable, tails: list[Tail]) -> ShapePrior:
    if prior is None:
        shared = default_shapes(table.losses[:, tail.cell] for tail in tails)
        return ShapePrior(shared.sd, bends=True, shared=shared)
    if isinstance(prior, str):
        return ShapePrior(SHAPES_OF_0_2.sd, name=prior, shared=SHAPES_OF_0_2)
    from lossbayes.models._margins.tail_prior import examine

    names = [table.names[tail.cell] for tail in tails]
    return ShapePrior(*examine(TAIL_DIM, names, prior), exact=not callable(prior))
